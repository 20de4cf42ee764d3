"""Coarse cells that are laid over a user's fine mesh: each is a set of its cells."""

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any

from mpi4py import MPI

import basix
import dolfinx
import numba
import numpy as np

from felod_dolfinx.decomposition.algebraic import AlgebraicDecomposition, Positions
from felod_dolfinx.decomposition.coarse_grid import (
    CoarseGrid,
    CoarseLike,
    coarse_grid,
    order_keys,
)
from felod_dolfinx.decomposition.partition import Partition
from felod_dolfinx.mesh import simplex
from felod_dolfinx.mesh.cells import CellTable
from felod_dolfinx.mesh.coarse import CoarseMesh
from felod_dolfinx.mesh.regions import Region, RegionLike, listed_cells, marked, select_cells
from felod_dolfinx.runtime.arrays import Array, Sparse, components, unrolled
from felod_dolfinx.runtime.indexing import LocalIndex, Ragged
from felod_dolfinx.runtime.parallel import bounding_box, on_all_ranks, own_communicator

_CHUNK = 2**14  # fine cells whose temporaries fit the cache


@numba.njit(cache=True)
def _add_to_unknowns(values: Array, cell_dofs: Array, sums: Array) -> None:
    for cell in range(len(values)):
        for dof in cell_dofs[cell]:
            sums[dof] += values[cell]


def _mass_terms(
    element: Any, sizes: Array, copies: Array, components: int
) -> Iterator[tuple[Array, Array]]:
    """Give chunks of the mass matrix up to a factor, with each cell taken as affine."""
    points, weights = basix.make_quadrature(element.cell_type, 2 * element.embedded_superdegree)
    table = element.tabulate(0, points)[0, :, :, 0]
    reference = table.T * weights @ table
    step = 2**21 // reference.size + 1
    for start, component in itertools.product(range(0, len(sizes), step), range(components)):
        part = slice(start, start + step)
        yield copies[part, component::components], sizes[part, None, None] * reference


class Cover(CellTable):
    """Sorts the cells of a function space's mesh by the grid cell that holds their midpoint.

    Args:
        space: The fine space.
        coarse: The cells of a box grid along each axis, a mesh, or None for the default.
        coupled: Pairs of local cells whose unknowns are coupled, as across interior facets.
        is_split: Whether those lie across Γ. A pair then goes to its second cell, that of Ω₂.

    Attributes:
        grid: The coarse grid.
        dofs: The space's unknowns, with its blocks unrolled.
        cell_dofs: The unknowns of each local cell.
        x: The coordinates of each local node.
        cell_index: The numbering of the fine cells.
        partition: Its groups of terms are the owned cells, and the `coupled` pairs.

    Note:
        The constructor is collective.
    """

    def __init__(
        self,
        space: dolfinx.fem.FunctionSpace,
        coarse: CoarseLike | CoarseGrid,
        coupled: Array | None = None,
        *,
        is_split: bool = False,
    ) -> None:
        self.source = mesh = space.mesh
        self.comm = own_communicator(mesh.comm)
        self.dim = mesh.topology.dim
        size = space.dofmap.bs
        self.dofs = LocalIndex.of_map(self.comm, space.dofmap.index_map, size)
        self.cell_index = LocalIndex.of_map(self.comm, mesh.topology.index_map(self.dim))
        self.components, self._element = size, space.element.basix_element
        owned = self.cell_index.owned
        self.cell_dofs = unrolled(space.dofmap.list, size)
        self.x = space.tabulate_dof_coordinates()
        corner_count = len(basix.geometry(mesh.basix_cell()))
        self._corner_nodes = mesh.geometry.dofmaps[0][:, :corner_count]
        bounds = bounding_box(self.comm, mesh.geometry.x)
        self.bounds = bounds[:, : mesh.geometry.dim]
        self.height = 0.0

        midpoints = simplex.midpoints(mesh.geometry.x, self._corner_nodes).T
        extents = self._extent_sums() if coarse is None else np.zeros(3)
        with_nodes = space.dofmap.index_map.size_global
        self.grid = coarse_grid(coarse, bounds, extents, with_nodes)
        with on_all_ranks(self.comm):
            boxes = self.grid.cells_at(midpoints)
        terms = [(boxes[:owned], self.cell_dofs[:owned])]
        if coupled is not None:
            pairs = self.cell_dofs[coupled].reshape(len(coupled), 2 * self.cell_dofs.shape[1])
            terms.append((boxes[coupled[:, 1]] if is_split else boxes[coupled].min(axis=1), pairs))

        # Unknowns at one place differ in their component, or in the cells around them.
        unit = np.ptp(bounds, axis=0).max()
        around = self.spread(order_keys((midpoints[:owned] - bounds[0]) / unit)) / self.spread(
            np.ones(owned)
        )
        keys = 0.99 * order_keys((self.x - bounds[0]) / unit).repeat(size) + 0.01 * around
        keys += 1e5 * (np.arange(self.dofs.size) % size)
        self.partition = Partition(self.dofs, keys, self.grid.corners, terms)
        self.from_local = self.cell_index.with_ghosts(
            self.partition.cell_of[self.partition.copies[0][:, 0]]
        )
        self.corners = self.grid.corners[self.partition.boxes]

    def spread(self, values: Array) -> Array:
        """Sum values on the owned cells into each of their unknowns, over all ranks."""
        sums = np.zeros(self.dofs.size)
        _add_to_unknowns(values, self.cell_dofs, sums)
        return self.dofs.with_ghosts(self.dofs.summed(sums))

    def _fine_boxes(self, cells: Array | slice) -> tuple[Array, Array]:
        """Return the lower and the upper corners of the boxes around some owned fine cells."""
        nodes = self._corner_nodes[: self.cell_index.owned][cells]
        corners = [
            self.source.geometry.x.take(column, 0)[:, : self.bounds.shape[1]] for column in nodes.T
        ]
        return functools.reduce(np.minimum, corners), functools.reduce(np.maximum, corners)

    def sizes(self) -> Array:
        """Return the volume that the edges at each owned fine cell's first corner span."""
        kind = self.source.topology.cell_type.name
        ends = {"quadrilateral": [1, 2], "hexahedron": [1, 2, 4], "pyramid": [1, 2, 4]}.get(
            kind, range(1, self.dim + 1)
        )
        sizes, x = np.empty(self.cell_index.owned), self.source.geometry.x
        for start in range(0, len(sizes), _CHUNK):
            nodes = self._corner_nodes[start : min(start + _CHUNK, len(sizes))]
            edges = [x.take(nodes[:, end], 0) - x.take(nodes[:, 0], 0) for end in ends]
            spanned = edges[0] if self.dim == 1 else np.cross(edges[0], edges[1])
            spanned = spanned if self.dim < 3 else (spanned * edges[2]).sum(axis=1, keepdims=True)
            sizes[start : start + len(nodes)] = np.linalg.norm(spanned, axis=1)
        return sizes

    def decomposition(
        self, fixed: Array, in_fine_region: Array, may_float: bool, as_published: bool = False
    ) -> AlgebraicDecomposition:
        """Sort the unknowns into the coarse cells; see `AlgebraicDecomposition`. Collective."""
        x = self.x[:, : self.bounds.shape[1]].repeat(self.components, axis=0)
        sizes, step = self.sizes(), self.components
        mass = functools.partial(_mass_terms, self._element, sizes, self.partition.copies[0], step)
        positions = Positions(
            x, np.arange(len(x)) % step, self.spread(sizes), mass=mass, as_published=as_published
        )
        return AlgebraicDecomposition(
            self.partition, self.grid, positions, fixed, in_fine_region, may_float
        )

    def _extent_sums(self) -> Array:
        sums = np.zeros(3)
        for start in range(0, self.cell_index.owned, _CHUNK):
            lower, upper = self._fine_boxes(slice(start, start + _CHUNK))
            sums[: lower.shape[1]] += np.einsum("ca->a", upper - lower)
        return self.comm.allreduce(sums)  # type: ignore[no-any-return]

    @functools.cached_property
    def children(self) -> Ragged:
        """The owned fine cells of each coarse cell."""
        owned = self.cell_index.owned
        return Ragged.of_pairs(self.from_local[:owned], np.arange(owned), len(self))

    def measure(self) -> Array:
        """Set `lower` and `upper`, and return the fine cells' largest extents. Collective."""
        lower, upper = self._fine_boxes(slice(None))
        ends = np.full((2, len(self), lower.shape[1]), np.inf)
        for end, values in zip(ends, (lower, -upper), strict=True):
            np.minimum.at(end, self.from_local[: len(lower)], values)
        self.comm.Allreduce(MPI.IN_PLACE, ends, op=MPI.MIN)
        self.lower = ends[0]
        self.upper = -ends[1]
        return np.max(self.comm.allgather((upper - lower).max(axis=0, initial=0.0)), axis=0)  # type: ignore[no-any-return]

    @functools.cached_property
    def incidence(self) -> Sparse:
        """The sparse boolean matrix of cells by the grid's vertices."""
        vertices = self.grid.vertices
        return Ragged.of_rows(vertices[self.partition.boxes]).incidence(vertices.max() + 1)

    @functools.cached_property
    def surface(self) -> CoarseMesh:
        """The fine cells that touch the boundary, gathered. Collective."""
        bodies = components(self.partition.neighbours[0], self.partition.neighbours[1], len(self))[
            1
        ]
        return CoarseMesh.of_surface(self.source, bodies[self.from_local])

    def with_midpoints(self, test: Callable[[Array], Array]) -> Array:
        """Return the mask of the cells with any fine cell whose midpoint passes a test."""
        return self.cell_mask(np.flatnonzero(test(self._midpoints())))

    def _midpoints(self) -> Array:
        nodes, columns = self._corner_nodes[: self.cell_index.owned], self.bounds.shape[1]
        return simplex.midpoints(self.source.geometry.x, nodes)[:columns].T

    def chosen_fine_cells(self, region: RegionLike) -> Array:
        """Return the mask of the local fine cells that a `fine_region` names. Collective."""
        if isinstance(region, Region):
            return select_cells(self, region)[self.from_local]  # type: ignore[no-any-return]
        if callable(region):
            cells: Any = np.flatnonzero(marked(self, region, self._midpoints(), "fine_region"))
        else:
            cells = listed_cells(self, region)
        mask = np.zeros(self.cell_index.size, dtype=bool)
        mask[self.checked_cells(cells)] = True
        return self.cell_index.anywhere(mask)

    def _near(self, start: Array, end: Array) -> Array:
        """Return the owned fine cells whose boxes a segment or a point touches."""
        if not hasattr(self, "lower"):
            self.measure()
        near = self.in_box(np.minimum(start, end), np.maximum(start, end))
        cells = self.children.take(np.flatnonzero(near)).values
        lower, upper = self._fine_boxes(cells)
        margin, step = 1e-6 * (upper - lower), np.where(end == start, 1e-200, end - start)
        entries, exits = np.sort(
            [(lower - margin - start) / step, (upper + margin - start) / step], 0
        )
        return cells[entries.max(axis=1, initial=0.0) <= exits.min(axis=1, initial=1.0)]

    def touching(self, start: Array, end: Array) -> Array:
        """Return the mask of the cells that a segment or a point touches, or nearly."""
        return self.cell_mask(self._near(start, end))

    def simplices_along(self, start: Array, end: Array) -> Array:
        """Return the corners of the fine simplices that a segment or a point touches."""
        corners = self.source.geometry.x[self._corner_nodes[self._near(start, end)]][
            ..., : self.dim
        ]
        low, high = simplex.clip(corners, start, end)
        return np.concatenate(self.comm.allgather(corners[low <= high]))
