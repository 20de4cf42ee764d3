"""The two-scale mesh as the multiscale method sees it."""

import functools
from typing import Any

import numpy as np
import scipy.sparse

from felod_dolfinx.decomposition.interface import CoarseCells, Decomposition, Element
from felod_dolfinx.decomposition.interpolation import Interpolation, own_shares
from felod_dolfinx.mesh.coarse import CoarseMesh
from felod_dolfinx.mesh.lattice import Lattice
from felod_dolfinx.mesh.numbering import Numbering
from felod_dolfinx.mesh.two_scale import TwoScaleMesh
from felod_dolfinx.models.ipcdg.lattice.condensation import LatticeCondensation
from felod_dolfinx.models.ipcdg.lattice.elements import combined_elements
from felod_dolfinx.runtime.arrays import NONE, Array, Sparse
from felod_dolfinx.runtime.indexing import Ragged


def coarse_cells(
    coarse: CoarseMesh,
    lattice: Lattice,
    numbering: Numbering,
    inside: Array,
    fixed: Array,
    ranges: Array,
) -> CoarseCells:
    """Return the tables of a coarse mesh. Its vertices, edges and facets are the faces.

    Args:
        coarse: The coarse mesh.
        lattice: That of its cells.
        numbering: That of the fine unknowns.
        inside: The mask of Ω₁.
        fixed: The mask of the coarse entities with a fixed value.
        ranges: The ranks' runs of cells.
    """
    faces = coarse.entities[:, 1:-1]
    sizes = np.bincount(lattice.subset, minlength=coarse.entities.shape[1])
    face_starts, face_sizes = np.zeros((2, len(fixed)), dtype=np.int64)
    face_starts[faces[~inside]], face_sizes[faces] = numbering.start[~inside, 1:-1], sizes[1:-1]
    on_interface = ((coarse.neighbours >= 0) & inside[coarse.neighbours]).sum(axis=1)
    vertices = np.arange(len(coarse.x))
    return CoarseCells(
        corners=coarse.corners,
        given=coarse.given,
        in_fine_region=inside,
        ranges=ranges,
        first_dofs=numbering.cell_offsets,
        vertices=coarse.incidence,
        faces=Ragged.of_rows(faces),
        face_starts=face_starts,
        face_sizes=face_sizes,
        face_is_free=~fixed,
        constraints=Ragged.of_rows(coarse.cells),
        vertex_of=np.where(fixed[vertices], -1, vertices),
        anchored=fixed[faces].any(axis=1) | (on_interface > 0),
        nodal_functions=on_interface
        * 2
        * lattice.refinement ** (coarse.dim - 1)
        / (coarse.dim - 1),
    )


class LatticeDecomposition(Decomposition):
    """The coarse functions are those of V_hH: the free unknowns of Ω₁ and free vertices of Ω₂.

    Args:
        mesh: The two-scale mesh.
        fixed: The mask of the coarse entities with a fixed value.

    Attributes:
        function_at: Has the hats too, at their vertices.
        elements: The combined elements of the owned cells on Γ.
    """

    def __init__(self, mesh: TwoScaleMesh, fixed: Array) -> None:
        self.mesh = mesh
        self._fixed = fixed
        self.dofs = self.model_dofs = mesh.dofs
        self.outer = mesh.outer
        is_vertex = mesh.topology.entity_dims == 0
        chosen = np.stack([is_vertex, np.ones_like(is_vertex)], axis=1)  # in Ω₂, and in Ω₁
        chosen = (chosen & ~fixed[:, None]).ravel()
        self.function_ranges = mesh.numbering.count_before(chosen, mesh.dofs.ranges)
        dofs = np.flatnonzero(chosen[mesh.dof_keys])
        self.function_at = np.full(mesh.dofs.size, -1, dtype=np.int32)
        self.function_at[dofs] = mesh.numbering.count_before(chosen, mesh.dofs.numbers_of(dofs))
        self._hats = self.function_at[mesh.outer_dofs[:, mesh.lattice.corners]]
        self.elements = combined_elements(mesh)
        is_free = ~fixed[mesh.entities]
        self.is_nodal = is_free & mesh.in_fine_region
        self.is_corrected = is_free & ~mesh.in_fine_region
        volumes = mesh.topology.volumes
        self._clement = volumes[mesh.outer] / volumes.mean(), mesh.lattice.moments[None]
        self.cells = coarse_cells(
            mesh.topology, mesh.lattice, mesh.numbering, mesh.inside, fixed, mesh.cell_ranges
        )

    def element(self, position: int) -> Element:
        """Return a cell's nodes and coarse functions."""
        lattice = self.mesh.lattice
        hats = self._hats[position]
        nodes = self.mesh.outer_dofs[position]
        combined = self.elements.get(self.outer[position])
        if combined is None and hats.min() >= 0:
            return Element(nodes, lattice.interior, hats, lattice.weights)
        neighbours = nodes[:0] if combined is None else combined.neighbours
        numbers = np.concatenate([hats, self.function_at[neighbours]])
        values = np.zeros((len(nodes) + len(neighbours), len(numbers)))
        values[: len(nodes), : len(hats)] = lattice.weights
        values[len(nodes) :, len(hats) :] = np.eye(len(neighbours))
        return Element(
            np.append(nodes, neighbours),
            lattice.interior,
            numbers[numbers >= 0],
            values[:, numbers >= 0],
        )

    def retained(self, position: int) -> Array:
        """Return the rows of a cell's condensed matrix in a condensed vector."""
        skeleton = self.mesh.outer_dofs[position, self.mesh.lattice.interior :]
        rows = [skeleton, np.arange(*self.multiplier_starts[position : position + 2])]
        if combined := self.elements.get(self.outer[position]):
            rows.append(combined.neighbours)
        return np.concatenate(rows)

    def holding(self, dofs: Array) -> Array:
        """Return the mask of the positions whose nodes include any in a mask of local unknowns."""
        result = dofs[self.mesh.outer_dofs].any(axis=1)
        for cell, combined in self.elements.items():
            result[np.searchsorted(self.outer, cell)] |= dofs[combined.neighbours].any()
        return result

    def is_interior(self, dofs: Array) -> Array:
        """Tell which local unknowns lie inside a coarse cell of Ω₂."""
        return self.mesh.is_interior(dofs)

    def function_places(self) -> Array:
        """Return the node of each owned coarse function."""
        return self.mesh.x[np.flatnonzero(self.function_at[: self.dofs.owned] >= 0)]

    def skeleton_values(self) -> Sparse:
        """Return the sparse values of all coarse functions, with no rows for interior unknowns."""
        return self._skeleton_values

    @functools.cached_property
    def _skeleton_values(self) -> Sparse:
        mesh, numbers = self.mesh, self.function_at
        hats = mesh.hats(np.arange(len(self.outer)), first_node=mesh.lattice.interior).tocoo()
        free, nodal = numbers[hats.col] >= 0, np.flatnonzero(self.is_nodal)
        at = np.append(hats.row[free], nodal), numbers[np.append(hats.col[free], nodal)]
        entries = np.append(hats.data[free], np.ones(len(nodal)))
        return scipy.sparse.coo_array((entries, at), (self.dofs.size, self.function_count))

    def _shares_of(self, interpolation: Interpolation | None) -> tuple[Array, Array]:
        """Return a factor for each cell, and one matrix for all cells or one for each."""
        weights, moments = self._clement  # (3.1) has the coefficients (v, Φ_z) / (1, Φ_z)
        if callable(interpolation):
            shares = own_shares(self, interpolation) or moments
            return np.ones(len(weights)), np.array(shares)
        if interpolation == "projection":  # the cell's L² projection is M_T⁻¹ (v, Φ)_T
            mass = moments[0] @ self.mesh.lattice.weights
            return np.ones(len(weights)), np.linalg.solve(mass, moments)
        return weights, moments

    def constrained(self, position: int) -> tuple[Array, Array]:
        """Return a cell's lattice, and the hat at each of its corners."""
        return self.mesh.outer_dofs[position], self._hats[position]

    def constraints(self, position: int) -> Array:
        """Return its share of C."""
        weights, moments = self.prepare_constraints()
        return weights[position] * moments[position % len(moments)]  # type: ignore[no-any-return]

    def condensation(
        self, operator: Any, previous: Any = None, changed: Array = NONE
    ) -> LatticeCondensation:
        """Factorise the interiors; `previous` serves outside the `changed` cells. Collective."""
        return LatticeCondensation(
            self.mesh, self.elements, self.prepare_constraints(), operator, previous, changed
        )
