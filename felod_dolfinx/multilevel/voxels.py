"""The matrix of degree 1 on equal boxes, which is never assembled.

A cell's element matrix is Σ w_t K_t, with a few weights of its own and K_t from a small table. That
stays in the cache, so a product reads 40 bytes for a cell, where a matrix would have 2000.
"""

import functools
from dataclasses import dataclass, replace

import basix
import numba
import numpy as np
import scipy.sparse

from felod_dolfinx.linalg.blocks import BlockMatrix, as_bsr
from felod_dolfinx.linalg.vectors import Rows, Size, add_cell_products, folded
from felod_dolfinx.runtime.arrays import Array, Sparse, offsets_of
from felod_dolfinx.runtime.indexing import LocalIndex
from felod_dolfinx.runtime.parallel import bounding_box, total

#: The cells' corners, kinds and weights, and the table.
type _Cells = tuple[Array, Array, Array, Array]
#: The rows of a Galerkin matrix are computed in parts of so many entries.
_PART = 2**24


@dataclass(frozen=True)
class VoxelGrid:
    """A rank's cells of a grid. The methods are collective.

    Attributes:
        nodes: The numbering of their nodes.
        corners: The local nodes of each cell, with the first axis running fastest.
        places: The indices of each local node along the axes.
        periods: The number of cells after which each axis begins again, or zero if it does not.
        origin, edges: The position of the node with the indices 0, and a cell's edges as rows.
    """

    nodes: LocalIndex
    corners: Array
    places: Array
    periods: Array
    origin: Array
    edges: Array

    @property
    def dim(self) -> int:
        """The number of axes."""
        return len(self.edges)

    @functools.cached_property
    def has_pores(self) -> bool:
        """Whether any cells of the grid are left out."""
        last = bounding_box(self.nodes.comm, self.places.max(axis=0, initial=0)[None] * 1.0)[1]
        return bool(
            total(self.nodes.comm, len(self.corners)) < np.maximum(last, self.periods).prod()
        )

    def positions(self, indices: Array) -> Array:
        """Return those of nodes."""
        return self.origin + indices @ self.edges  # type: ignore[no-any-return]


def element_matrices(
    edges: Array, tensors: Array, rule: tuple[Array, Array] | None = None
) -> Array:
    """Return those of a box, for each C of ∇v : C ∇u or each M of v · M u. Default: exactly."""
    cell = basix.CellType.quadrilateral if len(edges) == 2 else basix.CellType.hexahedron
    points, weights = rule or basix.make_quadrature(cell, 2)
    table = basix.create_element(basix.ElementFamily.P, cell, 1).tabulate(1, points)[..., 0]
    if tensors.ndim == 3:
        shapes, tensors = table[:1], tensors[:, :, None, :, None]
    else:
        shapes = np.tensordot(np.linalg.inv(edges), table[1:], 1)
    products = np.einsum("q,aqp,bqr->apbr", abs(np.linalg.det(edges)) * weights, shapes, shapes)
    size = table.shape[2] * tensors.shape[1]
    return np.einsum("apbr,kiajb->kpirj", products, tensors).reshape(-1, size, size)  # type: ignore[no-any-return]


@numba.njit(cache=True)
def _add_product(cells: _Cells, shape: tuple[Size, ...], x: Array, y: Array) -> None:
    add_cell_products(shape, cells[:3], cells[3], x, y)


@numba.njit(cache=True)
def _add_rows(cells: _Cells, y: Array) -> None:
    """Add each cell's weighted vectors at its corners. The table has one in place of each K_t."""
    corners, kinds, weights, table = cells
    n = y.shape[1]
    for cell in range(len(corners)):
        for t in range(weights.shape[1]):
            for a in range(corners.shape[1]):
                for i in range(n):
                    entry = table[kinds[cell], t, n * a + i]
                    y[corners[cell, a], i] += weights[cell, t] * entry


@numba.njit(cache=True)
def _around(corners: Array, count: int) -> tuple[Array, Array]:
    """Return the offsets of each node's entries in the flat table of corners, and those."""
    ends = np.zeros(count + 2, np.int64)
    for node in corners:
        ends[node + 2] += 1
    ends, entries = ends.cumsum(), np.empty(len(corners), np.uint32)
    for at, node in enumerate(corners):
        entries[ends[node + 1]] = at
        ends[node + 1] += 1
    return ends[:-1], entries


@numba.njit(cache=True, fastmath={"contract"})
def _galerkin_rows(
    cells: _Cells,
    around: tuple[Array, Array],
    basis: Rows,
    functions: Rows,
    size: Size,
    first: int,
) -> Rows:
    """Return the rows of Bᵀ A B from `first` on, as many as make a part.

    Args:
        cells: A, with the table in blocks.
        around: The offsets and the entries of `corners` at each node.
        basis: B, whose blocks are diagonal.
        functions: Bᵀ.
        size: That of a block.
        first: The first row.
    """
    (corners, kinds, weights, table), n = cells, len(size)
    width, count, terms = np.uint32(corners.shape[1]), len(functions[0]) - 1, weights.shape[1]
    room = min(_PART // n**2, 64 * count) + count
    offsets, indices = np.zeros(count - first + 1, np.int64), np.empty(room, np.int32)
    data, place = np.zeros((room, n, n)), np.full(count, -1, np.int32)
    longest = np.diff(functions[0]).max() * 3 ** int(np.log2(width))
    slot, nodes = np.full(len(around[0]), -1, np.int32), np.empty(longest, np.int32)
    image, scaled, used = np.zeros((longest, n, n)), np.empty(n), 0
    for row in range(first, count):
        # φᵀ A, at the nodes that it reaches.
        reached = 0
        for entry in range(functions[0][row], functions[0][row + 1]):
            node = functions[1][entry]
            for at in around[1][around[0][node] : around[0][node + 1]]:
                cell, corner = np.uint32(at) // width, np.uint32(at) % width
                for t in range(terms):
                    for i in range(n):
                        scaled[i] = weights[cell, t] * functions[2][n * (n * entry + i) + i]
                    start = ((np.int64(kinds[cell]) * terms + t) * width + corner) * width
                    for b in range(width):
                        other = np.uint32(corners[cell, b])
                        if slot[other] < 0:
                            slot[other], nodes[reached], reached = reached, other, reached + 1
                        to, of = np.uint32(slot[other]), np.uint64(start + b)
                        for i in range(n):
                            for j in range(n):
                                image[to, i, j] += scaled[i] * table[of, i, j]
        # (φᵀ A) B.
        begin = used
        for p in range(reached):
            node = nodes[p]
            for entry in range(np.uint64(basis[0][node]), np.uint64(basis[0][node + 1])):
                column = np.uint32(basis[1][entry])
                if place[column] < begin:
                    place[column], indices[used], used = used, column, used + 1
                at = np.uint32(place[column])
                for j in range(n):
                    value = basis[2][np.uint64(n * n * np.int64(entry) + j * (n + 1))]
                    for i in range(n):
                        data[at, i, j] += image[p, i, j] * value
            slot[node] = -1
        image.reshape(-1)[: n * n * reached] = 0.0
        offsets[row - first + 1] = used
        if used > room - count:
            break
    return offsets[: row - first + 2], indices[:used], data[:used].reshape(-1)


@dataclass(frozen=True)
class Voxels:
    """A symmetric matrix with the methods of a `BlockMatrix`. They are collective.

    Attributes:
        grid: The cells.
        kinds: The row of the table for each.
        weights: The w_t of each.
        table: The K_t of each kind. An unknown's number is that of its corner and its component.
        rest: What terms on facets add: some local unknowns, and this rank's part between them.
    """

    grid: VoxelGrid
    kinds: Array
    weights: Array
    table: Array
    rest: tuple[Array, Sparse] | None = None

    @property
    def columns(self) -> LocalIndex:
        """The numbering of the nodes."""
        return self.grid.nodes

    @property
    def size(self) -> Size:
        """The components at a node, in the form that kernels take."""
        return (0,) * (self.table.shape[-1] >> self.grid.dim)

    def _cells(self, table: Array) -> _Cells:
        return self.grid.corners, self.kinds, self.weights, np.ascontiguousarray(table)

    @functools.cached_property
    def _folded(self) -> Array:
        """The table for products. It begins on a cache line, which saves a quarter."""
        entries = folded(self.table, 2**self.grid.dim).ravel()
        room = np.empty(len(entries) + 16, entries.dtype)
        table = room[-room.ctypes.data % 64 // room.itemsize :][: len(entries)]
        table[:] = entries
        return table

    def summed_rows(self, vectors: Array) -> Array:
        """Assemble Σ w_t f_t at the owned nodes, given a vector f_t in place of each K_t."""
        rows = np.zeros((self.columns.size, len(self.size)))
        _add_rows(self._cells(vectors), rows)
        return self.columns.summed_in_place(rows)

    def per_cell(self, numbers: Array) -> Array:
        """Return Σ w_t c_t for each cell, given a number c_t in place of each K_t."""
        return np.einsum("ct,ct->c", self.weights, numbers[self.kinds])  # type: ignore[no-any-return]

    @functools.cached_property
    def strengths(self) -> Array:
        """The trace of each cell's matrix."""
        return self.per_cell(np.einsum("ktii->kt", self.table))

    @functools.cached_property
    def diagonal(self) -> Array:
        """That of the owned rows."""
        diagonal = self.summed_rows(np.einsum("ktii->kti", self.table))
        if self.rest is None:
            return diagonal
        more = np.zeros((self.columns.size, len(self.size)))
        more.ravel()[self.rest[0]] = self.rest[1].diagonal()
        return diagonal + self.columns.summed_in_place(more)

    def divided(self, divisor: float) -> "Voxels":
        """Return a copy over a number."""
        rest = self.rest and (self.rest[0], self.rest[1] / divisor)
        return replace(self, weights=self.weights / divisor, rest=rest)

    def rounded(self) -> "Voxels":
        """Return it in single precision."""
        return replace(
            self, weights=self.weights.astype(np.float32), table=self.table.astype(np.float32)
        )

    def times(self, x: Array, sign: float = 1.0, base: Array | None = None) -> Array:
        """Return base ± A x."""
        whole, n = self.columns.with_ghosts(x), len(self.size)
        y, count = np.zeros(whole.shape, x.dtype), x.shape[1] // n
        shape = (0,) * 2**self.grid.dim, self.size, (0,) * count, (0,) * self.weights.shape[1]
        _add_product(self._cells(self._folded), shape, whole.ravel(), y.ravel())
        if self.rest is not None:
            rows, part = self.rest
            y.reshape(-1, count)[rows] += part @ whole.reshape(-1, count)[rows]
        y = self.columns.summed_in_place(y)
        if base is None:
            return y if sign > 0 else -y
        return (np.add if sign > 0 else np.subtract)(base, y, out=y)

    def assembled(self, chosen: Array | None = None) -> BlockMatrix:
        """Return the blocks between the owned nodes of a mask, or all."""
        chosen = np.ones(self.columns.owned, bool) if chosen is None else chosen
        own, unit = np.flatnonzero(chosen).astype(np.int32), np.eye(len(self.size), dtype="f4")
        units = np.tile(unit, (len(own), 1, 1))
        return self.galerkin(BlockMatrix(offsets_of(chosen), own, units, self.columns))

    def part(self) -> Sparse:
        """Assemble this rank's part, on its local unknowns. Not collective."""
        count, unit = self.columns.size, np.eye(len(self.size), dtype=np.float32)
        nodes = np.arange(count + 1)
        part = self._projected(
            nodes, nodes[:-1].astype(np.int32), np.tile(unit, (count, 1, 1)), count
        )
        part.sort_indices()
        (rows := part.tocsr()).eliminate_zeros()
        return rows

    def galerkin(self, basis: BlockMatrix) -> BlockMatrix:
        """Return Bᵀ A B, if the blocks of B are diagonal."""
        offsets, numbers, blocks = basis.with_rows(self.columns)
        coarse = LocalIndex.using(self.columns.comm, basis.columns.ranges, numbers)
        part = self._projected(offsets, coarse.local(numbers), blocks, coarse.size)
        return BlockMatrix.of_parts(part, coarse)

    def _projected(self, offsets: Array, columns: Array, blocks: Array, count: int) -> Sparse:
        """Return this rank's part of that, given B's rows at all local nodes and its width."""
        n, corners = len(self.size), self.grid.corners
        basis, flipped = (
            (offsets, columns, blocks.reshape(-1)),
            as_bsr(offsets, columns, blocks, count).T,
        )
        functions = flipped.indptr, flipped.indices, flipped.data.reshape(-1)
        around, shape = _around(corners.ravel(), self.columns.size), (corners.shape[1], n)
        table = self.table.reshape(-1, *shape, *shape).transpose(0, 1, 3, 2, 4).reshape(-1, n, n)
        starts, indices, data = [np.zeros(1, np.int64)], [np.empty(0, np.int32)], [np.empty(0)]
        while (first := sum(map(len, starts)) - 1) < count:
            part = _galerkin_rows(self._cells(table), around, basis, functions, self.size, first)
            starts.append(starts[-1][-1] + part[0][1:])
            indices.append(part[1])
            data.append(part[2])
        rows = [np.concatenate(each) if len(each) > 2 else each[-1] for each in (indices, data)]
        matrix = as_bsr(np.concatenate(starts), rows[0], rows[1].reshape(-1, n, n), count)
        if self.rest is not None:
            near = flipped.T.tocsr()[self.rest[0]]
            matrix += scipy.sparse.bsr_array(near.T @ self.rest[1] @ near, blocksize=(n, n))
        return matrix
