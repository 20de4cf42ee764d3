"""The two-scale mesh."""

import functools
import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np
import scipy.sparse

from felod_dolfinx.mesh import construct, simplex
from felod_dolfinx.mesh.bisection import split_evenly
from felod_dolfinx.mesh.children import Children
from felod_dolfinx.mesh.coarse import CoarseMesh
from felod_dolfinx.mesh.grading import grade
from felod_dolfinx.mesh.lattice import lattice_of
from felod_dolfinx.mesh.numbering import LocalIndex, Numbering
from felod_dolfinx.mesh.regions import segments_of, select_cells
from felod_dolfinx.runtime.arrays import Array, ranges_of
from felod_dolfinx.runtime.environment import require_memory, require_real_petsc
from felod_dolfinx.runtime.exceptions import require_whole
from felod_dolfinx.runtime.parallel import Halo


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


@dataclass(frozen=True)
class Interface:
    """The fine facets on Γ of the coarse cells of Ω₂ that a rank owns, in order of those cells.

    Attributes:
        parent: The coarse cell of Ω₂.
        cells: The two local fine cells, that of Ω₁ first.
        facets: Their corners opposite the facet.
    """

    parent: Array
    cells: Array
    facets: Array


class TwoScaleMesh:
    """A coarse simplex mesh, its refinement, and the split into Ω₁ and Ω₂.

    Args:
        coarse: Any triangle or tetrahedron mesh. Its partition and ghost layer do not matter.
        refinement: The ratio H/h, a whole number from 2.
        fine_region: Ω₁, as a `Region`, a marker function of the cells' midpoints, local cell
            indices, or ``(cell_tags, value)``. None gives plain LOD.
        refine_towards: Wells and points towards which Ω₁ is refined beyond h. The word
            "corners" stands for all re-entrant corners.
        extra_levels: The smallest cells there are ``h / 2**extra_levels`` across.

    Attributes:
        coarse: The mesh that was given.
        fine: The fine DOLFINx mesh, with a layer of ghost cells.
        space: The fine space V_hh: P1 on `fine`, with separate unknowns on the two sides of Γ.
        refinement: The ratio H/h.

    Note:
        The constructor is collective.
    """

    def __init__(
        self,
        coarse: dolfinx.mesh.Mesh,
        refinement: int,
        fine_region: Any = None,
        *,
        refine_towards: Iterable[Any] = (),
        extra_levels: int = 4,
    ) -> None:
        require_real_petsc()
        self.refinement = require_whole("refinement", refinement, 2)
        require_whole("extra_levels", extra_levels, 0, 20)
        self.coarse = coarse
        self.topology = topology = CoarseMesh(coarse)
        self.comm, self.dim = topology.comm, topology.dim
        require_room(self.comm, self.dim, len(topology.cells), self.refinement)
        self.inside = select_cells(topology, fine_region)
        self.lattice = lattice_of(self.dim, self.refinement)

        per_entity = [math.comb(self.refinement - 1, dim) for dim in range(self.dim + 1)]
        counts = np.array(per_entity)[topology.entity_dims]
        targets = [refine_towards] if isinstance(refine_towards, str) else refine_towards
        segments = segments_of(targets, topology)
        graded = grade(topology, self.inside, self.refinement, segments, extra_levels, counts)
        self.children = Children(topology, self.lattice, graded)
        #: The key of a node's entity is twice the entity, plus one on the side of Ω₁.
        self.numbering = Numbering(2 * topology.entities + self.inside[:, None], counts.repeat(2))
        self.vertex_numbering = Numbering(topology.entities, counts)

        self.cell_ranges = split_evenly(self.children.counts, self.comm.size)
        self.owned = np.arange(*self.cell_ranges[self.comm.rank : self.comm.rank + 2])
        #: The owned coarse cells of Ω₂.
        self.outer = self.owned[~self.inside[self.owned]]
        self._build_local_cells()
        self._ghost_dofs = Halo(self.comm, self.dofs.ranges, self.dofs.ghosts)
        self._ghost_cells = Halo(self.comm, self.cell_index.ranges, self.cell_index.ghosts)
        self.interface = self._find_interface()
        self._build_dolfinx_objects()

    def _build_local_cells(self) -> None:
        """Fill `cells` with the local unknowns of the local fine cells, and `x` with theirs."""
        topology, children, lattice, rank = (
            self.topology,
            self.children,
            self.lattice,
            self.comm.rank,
        )
        owned = np.zeros(len(topology.cells) + 1, dtype=bool)  # the last entry is for -1
        owned[self.owned] = True
        ghosts = children.on_facets(*np.nonzero(owned[topology.neighbours] & ~owned[:-1, None]))[1]
        self.cell_index = LocalIndex(children.offsets[self.cell_ranges], rank, ghosts)

        is_graded = children.is_graded[self.owned]
        regular = self.owned[~is_graded]
        numbers = np.concatenate([children.of(self.owned[is_graded]), self.cell_index.ghosts])
        others = children.describe(numbers)
        other_dofs = self.numbering.start[others.parent[:, None], others.subset] + others.rank
        regular_dofs = self.numbering.of_lattice(regular, lattice)
        used = np.concatenate([regular_dofs[:, lattice.interior :].ravel(), other_dofs.ravel()])
        self.dofs = LocalIndex(self.numbering.cell_offsets[self.cell_ranges], rank, used)
        regular_dofs, other_dofs = self.dofs.local(regular_dofs), self.dofs.local(other_dofs)
        #: The local unknowns of the lattice in each cell of `outer`.
        self.outer_dofs = regular_dofs[~self.inside[regular]]

        self.cells = np.empty((self.cell_index.size, self.dim + 1), dtype=np.int32)
        self.volumes = np.empty(self.cell_index.size)
        at, other_at = self.fine_cells_of(regular), self.cell_index.local(numbers)
        self.cells[at] = regular_dofs[:, lattice.cells].reshape(-1, self.dim + 1)
        self.cells[other_at] = other_dofs
        self.volumes[at] = (topology.volumes[regular] / len(lattice.cells)).repeat(
            len(lattice.cells)
        )
        self.volumes[other_at] = simplex.volumes(others.corners)
        parents = self.owned.repeat(children.counts[self.owned])
        ghost_parents = others.parent[len(numbers) - len(self.cell_index.ghosts) :]
        #: The coarse cell of each local fine cell, in the order of `topology`.
        self.parent = np.concatenate([parents, ghost_parents]).astype(np.int32)

        self.x = np.empty((self.dofs.size, self.dim))
        self.x[other_dofs] = others.corners
        self.x[regular_dofs] = lattice.weights @ topology.corners[regular]
        self.dof_keys = self.numbering.keys_of(self.dofs.numbers()).astype(np.int32)
        #: The global vertex of the fine mesh at each local unknown.
        self.vertices = np.empty(self.dofs.size, dtype=np.int64)
        self.vertices[regular_dofs] = self.vertex_numbering.of_lattice(regular, lattice)
        starts = self.vertex_numbering.start[others.parent[:, None], others.subset]
        self.vertices[other_dofs] = starts + others.rank

    def _find_interface(self) -> Interface:
        across = self.topology.neighbours[self.outer]
        rows, corners = np.nonzero((across >= 0) & self.inside[across])
        outer, inner = self.outer[rows], across[rows, corners]
        back = (self.topology.neighbours[inner] == outer[:, None]).argmax(axis=1)
        sides = []
        for parents, opposite in ((inner, back), (outer, corners)):
            index, numbers, facets = self.children.on_facets(parents, opposite)
            cells = self.cell_index.local(numbers)
            names = np.sort(self.vertices[self.facet_dofs(cells, facets)], axis=1)
            order = np.lexsort((*names.T, index))
            sides.append((cells[order], facets[order]))
        cells, facets = (np.stack(pair, axis=1) for pair in zip(*sides, strict=True))
        return Interface(self.parent[cells[:, 1]], cells, facets)

    def _build_dolfinx_objects(self) -> None:
        ranges = self.vertex_numbering.cell_offsets[self.cell_ranges]
        index = LocalIndex(ranges, self.comm.rank, self.vertices)
        local = index.local(self.vertices)
        x = np.empty((index.size, self.dim))
        x[local] = self.x
        self.fine = construct.distributed_mesh(
            self.comm, x, local[self.cells], index, self.cell_index
        )
        self.space = construct.linear_space(self.fine, self.cells, self.dofs)
        self._blank = dolfinx.fem.Function(self.space)

    def new_function(self, name: str) -> dolfinx.fem.Function:
        """Return a zero function in `space`. Unlike its constructor, this is not collective."""
        function = self._blank.copy()
        function.name = name
        return function

    @functools.cached_property
    def midpoints(self) -> Array:
        """The midpoints of the owned fine cells, with shape (3, cells). Read-only."""
        points = simplex.midpoints(self.x, self.cells[: self.cell_index.owned])
        points[self.dim :] = self.topology.height
        points.flags.writeable = False
        return points

    @property
    def entities(self) -> Array:
        """The coarse vertex, edge, face or cell that each local unknown lies in."""
        return self.dof_keys // 2

    @property
    def in_fine_region(self) -> Array:
        """The mask of the local unknowns of Ω₁."""
        return self.dof_keys % 2 == 1

    def at_same_vertex(self, dofs: Array) -> Array:
        """Mark the local unknowns at the vertices of those that any rank names. Collective."""
        marks = np.zeros(self.dofs.size)
        marks[dofs] = 1.0
        marked = self.with_ghosts(self.summed(marks)) > 0
        twins = self.cells[self.interface.cells].ravel()  # Γ has two unknowns at each vertex
        marks[twins] = np.isin(self.vertices[twins], self.vertices[marked])
        return marked | (self.with_ghosts(self.summed(marks)) > 0)

    def fine_cells_of(self, parents: Array) -> Array:
        """Return the local fine cells of owned coarse cells."""
        first = self.children.offsets[parents] - self.cell_index.first
        return ranges_of(first, self.children.counts[parents])

    def facet_dofs(self, cells: Array, facets: Array) -> Array:
        """Return the local unknowns on the facets opposite the given corners of fine cells."""
        others = np.arange(self.dim) + (np.arange(self.dim) >= facets[:, None])
        return self.cells[cells[:, None], others]

    def is_interior(self, dofs: Array) -> Array:
        """Tell which local unknowns lie inside a coarse cell of Ω₂."""
        entities, sides = np.divmod(self.dof_keys[dofs], 2)
        return (self.topology.entity_dims[entities] == self.dim) & (sides == 0)

    def hats(self, cells: Array, *, first_node: int = 0) -> Any:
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

    def with_ghost_cells(self, owned: Array) -> Array:
        """Extend values on the owned fine cells to the ghost cells. Collective."""
        ghosts = self._ghost_cells.fetch(owned)
        return np.concatenate([owned, ghosts]) if len(ghosts) else owned

    def with_ghosts(self, owned: Array) -> Array:
        """Extend values of the owned unknowns to the ghosts. Collective."""
        ghosts = self._ghost_dofs.fetch(owned)
        return np.concatenate([owned, ghosts]) if len(ghosts) else owned

    def summed(self, parts: Array) -> Array:
        """Sum the ranks' parts of a load into the owned rows. Collective."""
        return self._ghost_dofs.add(parts[self.dofs.owned :], parts[: self.dofs.owned].copy())

    def as_parts(self, owned: Array) -> Array:
        """Return this rank's part of a load that is given by its owned rows."""
        return np.concatenate([owned, np.zeros((len(self.dofs.ghosts), *owned.shape[1:]))])
