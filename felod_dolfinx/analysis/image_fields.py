"""The fields in an image under a mean strain or a mean gradient."""

import functools
from dataclasses import dataclass

import basix
import numpy as np

from felod_dolfinx.mesh.image import Slab
from felod_dolfinx.mesh.voxels import corner_steps
from felod_dolfinx.models.view import OutputMesh
from felod_dolfinx.multilevel.voxels import VoxelGrid
from felod_dolfinx.problem.phases import Phases
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.parallel import total


@dataclass(frozen=True, eq=False, repr=False)
class ImageFields:
    """What `EffectiveTensor.fields` returns. `write_solution` and `plot_solution` take it.

    Note:
        `stress` and `flux` are collective, and give the whole image to every rank.
    """

    slab: Slab
    phases: Phases
    grid: VoxelGrid
    #: The mean of ∇u.
    gradient: Array
    #: The rest of u, at the owned nodes.
    fluctuation: Array

    @property
    def stress(self) -> Array:
        """C ε at the voxels' centres, indexed as the image and then in Mandel's notation."""
        whole = np.zeros((*self.slab.shape, len(self.phases.gradients)))
        whole[*self.slab.indices.T] = self.in_voxels
        return total(self.slab.comm, whole)

    @property
    def flux(self) -> Array:
        """-K ∇u at the voxels' centres, indexed as the image and then by its axes."""
        return -self.stress

    @property
    def is_elastic(self) -> bool:
        """Whether u is a displacement."""
        return len(self.gradient) > 1

    def _at_corner(self, corner: int) -> Array:
        return self._local[self.grid.corners[:, corner]]  # type: ignore[no-any-return]

    @functools.cached_property
    def _local(self) -> Array:
        return self.grid.nodes.with_ghosts(self.fluctuation.reshape(-1, len(self.gradient)))

    @functools.cached_property
    def in_voxels(self) -> Array:
        """C ε or K ∇u in this rank's solid voxels. Collective."""
        steps, units = corner_steps(self.grid.dim), self.phases.gradients
        slopes = (2 * steps - 1) / self.grid.edges.diagonal() / (len(steps) / 2)
        strains = np.tensordot(units, self.gradient, 2) + sum(
            self._at_corner(corner) @ (units @ slope).T for corner, slope in enumerate(slopes)
        )
        kinds = self.phases.kinds(self.slab.phases)
        rows = self.phases.matrices.transpose(1, 0, 2)
        return np.column_stack([np.einsum("cm,cm->c", row[kinds], strains) for row in rows])

    @property
    def sizes(self) -> Array:
        """Von Mises's stress there, or the size of the flux. In 2D, σ₃₃ is left out. Collective."""
        squares = (self.in_voxels**2).sum(axis=1)
        if self.is_elastic:
            squares = 1.5 * squares - self.in_voxels[:, : self.grid.dim].sum(axis=1) ** 2 / 2
        return np.sqrt(squares.clip(0))  # type: ignore[no-any-return]

    def output(self) -> tuple[OutputMesh, Array]:
        """Return the solid voxels as cells, and u at their owned points. Collective."""
        nodes, corners, places = self.slab.nodes(is_periodic=False)
        x, sums = self.grid.positions(places), np.zeros((nodes.size, len(self.gradient) + 1))
        for corner, own in enumerate(corners.T):
            sums[own, :-1], sums[own, -1] = self._at_corner(corner), 1.0
        sums = nodes.summed_in_place(sums)
        u = x[: nodes.owned] @ self.gradient.T + sums[:, :-1] / sums[:, -1:]
        cell = basix.CellType.quadrilateral if self.grid.dim == 2 else basix.CellType.hexahedron
        x = np.pad(x, ((0, 0), (0, 3 - self.grid.dim)))
        mesh = OutputMesh(nodes, x, corners, cell, np.zeros(len(corners), int))
        return mesh, u if self.is_elastic else u[:, 0]
