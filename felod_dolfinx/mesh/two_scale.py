"""The two-scale mesh."""

import math
from collections.abc import Iterable
from itertools import pairwise
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np
import scipy.sparse

from felod_dolfinx.decomposition.coarse_grid import CoarseLike
from felod_dolfinx.linalg.cholesky.bisection import split_evenly
from felod_dolfinx.mesh import construct, simplex
from felod_dolfinx.mesh.children import Children
from felod_dolfinx.mesh.coarse import CoarseMesh
from felod_dolfinx.mesh.edge_bisection import MAX_GRADED_CELLS
from felod_dolfinx.mesh.fine import FineMesh, Interface
from felod_dolfinx.mesh.fitted import FittedMesh
from felod_dolfinx.mesh.grading import grade
from felod_dolfinx.mesh.lattice import lattice_of
from felod_dolfinx.mesh.numbering import Numbering
from felod_dolfinx.mesh.overlaps import overlaps
from felod_dolfinx.mesh.regions import RegionLike, select_cells
from felod_dolfinx.mesh.split import SplitMesh, split_space
from felod_dolfinx.runtime.arrays import Array, Sparse, ranges_of
from felod_dolfinx.runtime.environment import require_memory, require_real_petsc
from felod_dolfinx.runtime.exceptions import InputError, require_whole
from felod_dolfinx.runtime.indexing import LocalIndex


def require_room(comm: MPI.Comm, dim: int, coarse_cells: int, refinement: int) -> None:
    """Refuse a mesh too large to solve on, before any of it is made. Collective.

    The bytes per fine and per coarse cell are a little below those of the leanest measured runs.
    """
    fine_cells = float(coarse_cells) * refinement**dim
    # Condensing a coarse cell takes its interior nodes times those on its facets.
    one_cell = 8.0 * (dim + 1) * refinement ** (2 * dim - 1) / math.factorial(dim) / (dim - 1)
    needed = 160.0 * dim * fine_cells / comm.size + 500.0 * dim * coarse_cells + one_cell
    what = f"A mesh of {fine_cells:.3g} fine cells"
    require_memory(comm, needed, what, "Lower the refinement or the number of coarse cells.")


class TwoScaleMesh(FineMesh):
    """A coarse simplex mesh, its refinement, and the split into Ω₁ and Ω₂.

    Args:
        coarse: Any triangle or tetrahedron mesh. Its partition and ghost layer do not matter.
        refinement: The ratio H/h, a whole number from 2.
        fine_region: Ω₁, as a `Region`, a marker function of the cells' midpoints, local cell
            indices, or ``(cell_tags, value)``. None gives plain LOD.
        refine_towards: Wells and points towards which Ω₁ is refined beyond h. The word
            "corners" stands for all re-entrant corners.
        extra_levels: The smallest cells there are ``h / 2**extra_levels`` across.
        fine_refinement: The ratio H/h in Ω₁, any whole number. With it, Ω₁'s mesh need not match
            that of Ω₂ on Γ, and the grading runs up to Γ. Default: `refinement`, and they match.

    Attributes:
        coarse: The mesh that was given.
        fine: The fine DOLFINx mesh, with a layer of ghost cells.
        space: The fine space V_hh: P1 on `fine`, with separate unknowns on the two sides of Γ.
        refinement, fine_refinement: The ratio H/h in Ω₂, and in Ω₁.

    Note:
        The constructor is collective.
    """

    topology: CoarseMesh
    has_jumps = True

    def __init__(
        self,
        coarse: dolfinx.mesh.Mesh,
        refinement: int,
        fine_region: RegionLike = None,
        *,
        refine_towards: Iterable[object] = (),
        extra_levels: int = 4,
        fine_refinement: int | None = None,
    ) -> None:
        require_real_petsc()
        self.refinement = require_whole("refinement", refinement, 2)
        require_whole("extra_levels", extra_levels, 0, 20)
        is_free = fine_refinement is not None
        self.fine_refinement = require_whole(
            "fine_refinement", fine_refinement if is_free else refinement, 1
        )
        self.coarse = coarse
        self.topology = topology = CoarseMesh(coarse)
        self.comm = topology.comm
        self.dim = topology.dim
        require_room(self.comm, self.dim, len(topology.cells), self.refinement)
        self.inside = select_cells(topology, fine_region)
        self.lattice = lattice_of(self.dim, self.refinement)

        targets = [refine_towards] if isinstance(refine_towards, str) else refine_towards
        segments = [np.empty((0, 2, self.dim)), *map(topology.segments_of, targets)]
        self._number_nodes(np.concatenate(segments), extra_levels, is_free)

        self.cell_ranges = split_evenly(self.children.counts, self.comm.size)
        self.owned = np.arange(*self.cell_ranges[self.comm.rank : self.comm.rank + 2])
        #: The owned coarse cells of Ω₂.
        self.outer = self.owned[~self.inside[self.owned]]
        self._ratios = np.where(self.inside, self.fine_refinement, self.refinement)
        self.fine_widths = ((topology.upper - topology.lower) / self._ratios[:, None]).max(axis=0)
        share = (
            math.factorial(self.dim)
            * topology.volumes.mean()
            / np.ptp(topology.bounds, axis=0).prod()
        )
        self.relative_width = share ** (1 / self.dim)
        self._build_local_cells()
        self.interface = self._find_interface()
        self._build_dolfinx_objects()

    @staticmethod
    def from_fine(
        fine: dolfinx.mesh.Mesh, coarse: CoarseLike = None, fine_region: RegionLike = None
    ) -> FineMesh:
        """Take a fine mesh that resolves the coefficient, and lay coarse cells over it.

        The fine space is conforming P1 on that mesh, in its own partition. Ω₁ and Ω₂ share their
        unknowns on Γ. Tags and cell indices, here and in boundary conditions, refer to it.

        Args:
            fine: Any triangle or tetrahedron mesh.
            coarse: The cells of a box grid along each axis of the bounding box, or a DOLFINx mesh
                that covers the domain. Neither need fit `fine`. Default: chosen from its size.
            fine_region: Ω₁, as for the constructor. It has each coarse cell with a chosen fine one.

        Note:
            Collective.
        """
        return FittedMesh(fine, coarse, fine_region)

    def function_space(self, element: Any) -> dolfinx.fem.FunctionSpace:
        """Return a space on `fine` with separate unknowns on the two sides of Γ.

        `LinearProblem` joins the two sides of any form on it by the terms (2.5) on Γ.

        Args:
            element: A continuous Lagrange element, scalar or vector, in any form that
                ``dolfinx.fem.functionspace`` takes, such as ``("Lagrange", 2, (2,))``.

        Note:
            Collective.
        """
        return split_space(self, element)

    def _number_nodes(self, segments: Array, extra_levels: int, is_free: bool) -> None:
        """Refine Ω₁, and number the unknowns and the vertices."""
        topology = self.topology
        inside = self.inside
        ratios = (self.refinement, self.fine_refinement)
        # The nodes in each coarse entity, on the side of Ω₂ and on that of Ω₁.
        per_entity = [[math.comb(n - 1, dim) for n in ratios] for dim in range(self.dim + 1)]
        counts = np.array(per_entity)[topology.entity_dims]
        if ratios[0] != ratios[1] and inside.sum() * ratios[1] ** self.dim > MAX_GRADED_CELLS:
            raise InputError(
                f"Ω₁ would pass the limit of {MAX_GRADED_CELLS} cells. Lower its refinement."
            )
        listed = grade(topology, inside, ratios[1], segments, extra_levels, counts[:, 1], is_free)
        if ratios[0] != ratios[1] and inside.any():
            own = Children(topology, lattice_of(self.dim, ratios[1]), listed)
            listed = own.describe(own.of(np.flatnonzero(inside)))
        self.children = Children(topology, self.lattice, listed)
        #: The key of a node's entity is twice the entity, plus one on the side of Ω₁.
        self.numbering = Numbering(2 * topology.entities + inside[:, None], counts.ravel())

        sides = np.zeros(counts.shape, dtype=bool)
        sides[topology.entities[:, 1:], 1 * inside[:, None]] = True
        # Grading may give a coarser side as many nodes on Γ as the other has, but not the same.
        on_both = counts[sides.all(axis=1)]
        self.matches = not (
            len(on_both) and (ratios[0] != ratios[1] or np.ptp(on_both, axis=1).any())
        )
        shared = Numbering(topology.entities, np.where(sides[:, 1], counts[:, 1], counts[:, 0]))
        self.vertex_numbering = shared if self.matches else self.numbering

    def _ghost_cells(self) -> Array:
        """Return the other ranks' fine cells that have a facet on an owned coarse cell."""
        owned = np.zeros(len(self.topology) + 1, dtype=bool)  # the last entry is for -1
        owned[self.owned] = True
        return self.children.on_facets(
            *np.nonzero(owned[self.topology.neighbours] & ~owned[:-1, None])
        )[1]

    def _build_local_cells(self) -> None:
        """Number the local fine cells and unknowns, and fill the arrays that describe them."""
        topology, children, lattice = self.topology, self.children, self.lattice
        self.cell_index = LocalIndex.using(
            self.comm, children.offsets[self.cell_ranges], self._ghost_cells()
        )

        # The regular coarse cells hold the lattice. Graded and ghost cells are listed one by one.
        is_graded = children.is_graded[self.owned]
        regular = self.owned[~is_graded]
        numbers = np.concatenate([children.of(self.owned[is_graded]), self.cell_index.ghosts])
        listed = children.describe(numbers)
        regular_at, listed_at = self.fine_cells_of(regular), self.cell_index.local(numbers)

        # Their unknowns, first by global and then by local numbers.
        regular_dofs = self.numbering.of_lattice(regular, lattice)
        listed_dofs = self.numbering.start[listed.parent[:, None], listed.subset] + listed.number
        used = np.concatenate([regular_dofs[:, lattice.interior :].ravel(), listed_dofs.ravel()])
        self.dofs = LocalIndex.using(self.comm, self.numbering.cell_offsets[self.cell_ranges], used)
        regular_dofs, listed_dofs = self.dofs.local(regular_dofs), self.dofs.local(listed_dofs)
        #: The local unknowns of the lattice in each cell of `outer`.
        self.outer_dofs = regular_dofs[~self.inside[regular]]

        # What each fine cell has.
        self.cells = np.empty((self.cell_index.size, self.dim + 1), dtype=np.int32)
        self.cells[regular_at] = regular_dofs[:, lattice.cells].reshape(-1, self.dim + 1)
        self.cells[listed_at] = listed_dofs
        self.volumes = np.empty(self.cell_index.size)
        self.volumes[regular_at] = topology.volumes[regular].repeat(len(lattice.cells)) / len(
            lattice.cells
        )
        self.volumes[listed_at] = simplex.volumes(listed.corners)
        self.parent = np.empty(self.cell_index.size, dtype=np.int32)
        self.parent[regular_at] = regular.repeat(len(lattice.cells))
        self.parent[listed_at] = listed.parent

        # What each unknown has.
        self.x = np.empty((self.dofs.size, self.dim))
        self.x[listed_dofs] = listed.corners
        self.x[regular_dofs] = lattice.weights @ topology.corners[regular]
        self.dof_keys = self.numbering.keys_of(self.dofs.numbers()).astype(np.int32)
        self.vertices = np.empty(self.dofs.size, dtype=np.int64)
        self.vertices[regular_dofs] = self.vertex_numbering.of_lattice(regular, lattice)
        starts = self.vertex_numbering.start[listed.parent[:, None], listed.subset]
        self.vertices[listed_dofs] = starts + listed.number

    def _find_interface(self) -> Interface:
        across = self.topology.neighbours[self.outer]
        rows, corners = np.nonzero((across >= 0) & self.inside[across])
        outer, inner = self.outer[rows], across[rows, corners]
        back = (self.topology.neighbours[inner] == outer[:, None]).argmax(axis=1)
        sides, none = [], np.empty((0, self.dim, self.dim))
        for parents, opposite in ((inner, back), (outer, corners)):
            index, numbers, facets = self.children.on_facets(parents, opposite)
            cells = self.cell_index.local(numbers)
            names = np.sort(self.vertices[self.facet_dofs(cells, facets)], axis=1)
            order = np.lexsort((*names.T, index))
            sides.append(
                (cells[order], facets[order], np.searchsorted(index, np.arange(len(outer) + 1)))
            )
        (cells_1, facets_1, starts_1), (cells_2, facets_2, starts_2) = sides
        first = second = np.arange(len(cells_2))
        pieces = np.empty((len(cells_2), 0, self.dim))
        if not self.matches:
            found = [(first[:0], first[:0], none)]
            for (a, b), (c, d) in zip(pairwise(starts_1), pairwise(starts_2), strict=True):
                facets = self.x[self.facet_dofs(cells_1[a:b], facets_1[a:b])]
                i, j, pieces = overlaps(facets, self.x[self.cells[cells_2[c:d]]], facets_2[c:d])
                found.append((a + i, c + j, pieces))
            first, second, pieces = map(np.concatenate, zip(*found, strict=True))
        cells = np.column_stack([cells_1[first], cells_2[second]])
        facets = np.column_stack([facets_1[first], facets_2[second]])
        return Interface(self.parent[cells[:, 1]], cells, facets, pieces)

    def _build_dolfinx_objects(self) -> None:
        ranges = self.vertex_numbering.cell_offsets[self.cell_ranges]
        index = LocalIndex.using(self.comm, ranges, self.vertices)
        local = index.local(self.vertices)
        x = np.empty((index.size, self.dim))
        x[local] = self.x
        fine = construct.distributed_mesh(self.comm, x, local[self.cells], index, self.cell_index)
        self.fine = SplitMesh(fine, self)
        self.space = construct.linear_space(self.fine, self.cells, self.dofs)
        self._blank = dolfinx.fem.Function(self.space)

    @property
    def entities(self) -> Array:
        """The coarse vertex, edge, face or cell that each local unknown lies in."""
        return self.dof_keys // 2

    @property
    def in_fine_region(self) -> Array:
        """The mask of the local unknowns of Ω₁."""
        return self.dof_keys % 2 == 1

    def first_fine_cells(self, parents: Array) -> Array:
        """Return the first local fine cell of each of some owned coarse cells."""
        return self.children.offsets[parents] - self.cell_index.first

    def fine_cells_of(self, parents: Array) -> Array:
        """Return all their local fine cells."""
        return ranges_of(self.first_fine_cells(parents), self.children.counts[parents])

    def fine_cells_in(self, parents: Array) -> Array:
        """Return the owned fine cells of a mask of coarse cells, ascending."""
        return self.fine_cells_of(self.owned[parents[self.owned]])

    def lattice_nodes(self, cells: Array) -> Array:
        """Return the lattice's nodes at the corners of owned fine cells that are not graded."""
        return self.lattice.cells[cells - self.first_fine_cells(self.parent[cells])]

    def is_interior(self, dofs: Array) -> Array:
        """Tell which local unknowns lie inside a coarse cell of Ω₂."""
        entities, sides = np.divmod(self.dof_keys[dofs], 2)
        return (self.topology.entity_dims[entities] == self.dim) & (sides == 0)

    def dofs_on(self, mask: Array) -> Array:
        """Return the local unknowns on a mask of coarse facets."""
        return np.flatnonzero(self.topology.closure(mask)[self.entities])

    def shapes_along(self, start: Array, end: Array) -> tuple[Array, Array]:
        """Return the coarse cells at a segment, and around it, shrunk to the size of fine ones."""
        met, corners = self.topology.touching(start, end), self.topology.corners
        return tuple(
            corners[at] / self._ratios[at, None, None] for at in (met, self.topology.grow(met, 1))
        )  # type: ignore[return-value]

    def hats(self, cells: Array, *, first_node: int = 0) -> Sparse:
        """Return the sparse matrix that interpolates linearly between coarse vertices.

        Args:
            cells: Positions in `outer` of the coarse cells whose nodes get a row. The columns are
                the local unknowns at the coarse vertices.
            first_node: The lattice nodes before this one get no row.
        """
        dofs, weights = self.outer_dofs[cells], self.lattice.weights
        rows, first = np.unique(dofs[:, first_node:], return_index=True)
        cell, node = np.divmod(first, self.lattice.size - first_node)
        node += first_node
        entry, corner = np.nonzero(weights[node])
        at = rows[entry], dofs[cell[entry], self.lattice.corners[corner]]
        return scipy.sparse.csr_array((weights[node[entry], corner], at), (self.dofs.size,) * 2)

    def boundary_facets(self, mask: Array) -> tuple[Array, Array]:
        """Return the owned fine cells and their corners for a mask of coarse facets."""
        rows, corners = np.nonzero(mask[self.owned])
        _, numbers, facets = self.children.on_facets(self.owned[rows], corners)
        return self.cell_index.local(numbers), facets


TwoScaleMesh.register(FittedMesh)  # what from_fine returns counts as one
