"""A user's fine simplex mesh as the fine mesh of a diffusion problem."""

import dolfinx
import numpy as np

from felod_dolfinx.decomposition.coarse_grid import CoarseLike
from felod_dolfinx.mesh import simplex
from felod_dolfinx.mesh.coarse import require_simplices
from felod_dolfinx.mesh.cover import Cover
from felod_dolfinx.mesh.fine import FineMesh, Interface
from felod_dolfinx.mesh.regions import RegionLike, select_cells
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.environment import require_real_petsc
from felod_dolfinx.runtime.exceptions import InputError, place
from felod_dolfinx.runtime.parallel import on_all_ranks


class FittedMesh(FineMesh):
    """What `TwoScaleMesh.from_fine` returns. Its space is conforming, and keeps its partition.

    Note:
        The constructor is collective.
    """

    topology: Cover
    has_jumps = False

    def __init__(
        self, fine: dolfinx.mesh.Mesh, coarse: CoarseLike, fine_region: RegionLike
    ) -> None:
        require_real_petsc()
        require_simplices(fine, "fine")
        if fine.geometry.dim != fine.topology.dim:
            raise InputError("The fine mesh has a z column. Create or read it with gdim=2.")
        self.fine = fine
        self.coarse = coarse if isinstance(coarse, dolfinx.mesh.Mesh) else None
        self.space = dolfinx.fem.functionspace(fine, ("Lagrange", 1))
        self._blank = dolfinx.fem.Function(self.space)
        self.topology = cover = Cover(self.space, coarse)
        self.comm = cover.comm
        self.dim = cover.dim
        self.dofs = cover.dofs
        self.cell_index = cover.cell_index
        self.cells = cover.cell_dofs
        self.parent = cover.from_local
        self.vertices = cover.dofs.numbers()
        self.x = np.empty((self.dofs.size, self.dim))
        self.x[self.cells] = fine.geometry.x[fine.geometry.dofmaps[0], : self.dim]
        self.x = self.dofs.with_ghosts(self.x[: self.dofs.owned])
        self.volumes = simplex.volumes(self.x[self.cells])
        with on_all_ranks(self.comm):
            if not (self.volumes > 0).all():
                where = self.x[self.cells[self.volumes.argmin()]].mean(axis=0)
                raise InputError(f"The fine cell at {place(where)} has no volume. Repair the mesh.")
        self.fine_widths = cover.measure()
        widths = np.ptp(cover.corners, axis=1).mean(axis=0) / np.ptp(cover.bounds, axis=0)
        self.relative_width = float(widths.prod() ** (1 / self.dim))
        self.refinement = max(1.0, self.dofs.global_size / len(cover)) ** (1 / self.dim)
        pairs = np.empty((0, 2), dtype=int)
        self.interface = Interface(np.empty(0, dtype=int), pairs, pairs, np.empty((0, 0, self.dim)))

        # The owned cells at the boundary, and which of the surface's corners each of theirs is.
        surface, owned = cover.surface, self.cell_index.owned
        self._rim = np.flatnonzero(surface.from_local[:owned] >= 0)
        same = (
            self.x[self.cells[self._rim], None]
            == surface.corners[surface.from_local[self._rim], None]
        )
        self._rim_corners = same.all(axis=3).argmax(axis=2)

        self.inside = np.zeros(len(cover), dtype=bool)
        self.inside = select_cells(cover.with_fine_mesh(self), fine_region)
        marked = np.zeros(self.dofs.size, dtype=bool)
        marked[self.cells[self.inside[self.parent]]] = True
        self._in_fine_region = self.dofs.anywhere(marked)

    @property
    def in_fine_region(self) -> Array:
        """The mask of the local unknowns of Ω₁, its rim included."""
        return self._in_fine_region

    def fine_cells_in(self, parents: Array) -> Array:
        """Return the owned fine cells of a mask of coarse cells, ascending."""
        return np.sort(self.topology.children.take(np.flatnonzero(parents)).values)

    def boundary_facets(self, mask: Array) -> tuple[Array, Array]:
        """Return the owned fine cells and their corners for a mask of the surface's facets."""
        rows, corners = np.nonzero(
            mask[self.topology.surface.from_local[self._rim, None], self._rim_corners]
        )
        return self._rim[rows], corners

    def dofs_on(self, mask: Array) -> Array:
        """Return the local unknowns on a mask of the surface's facets. Collective."""
        return np.flatnonzero(self.at_same_vertex(self.facet_dofs(*self.boundary_facets(mask))))

    def shapes_along(self, start: Array, end: Array) -> tuple[Array, Array]:
        """Return the fine simplices at a segment, and those within their width of it."""
        shapes = self.topology.simplices_along(start, end)
        width = np.ptp(shapes, axis=1).max(axis=0)
        lower, upper = shapes.min(axis=(0, 1)) - width, shapes.max(axis=(0, 1)) + width
        corners = self.x[self.cells[self.fine_cells_in(self.topology.in_box(lower, upper))]]
        middles = corners.mean(axis=1) / width
        around = np.concatenate(
            self.comm.allgather(
                corners[simplex.distances(middles, start / width, end / width) < 1.37]
            )
        )
        return shapes, around if len(around) else shapes
