"""Sparse matrices of small square blocks, with their rows spread over the ranks.

PETSc has one precision. A preconditioner's matrices may be stored in single precision, which halves
the time of a product. All sums are in double precision, so the products stay linear.
"""

import functools
from dataclasses import dataclass, replace

import numba
import numpy as np
import scipy.sparse

from felod_dolfinx.linalg.vectors import Rows, Size, row_times, times_row
from felod_dolfinx.runtime.arrays import Array, Sparse, offsets_of, ranges_of, unrolled
from felod_dolfinx.runtime.indexing import LocalIndex
from felod_dolfinx.runtime.parallel import exchange, owners_of, sum_rows


@numba.njit(cache=True)
def _product(rows: Rows, size: Size, x: Array, sign: float, base: Array | None, y: Array) -> None:
    n, sums = len(size), np.empty(len(size))
    for row in range(len(rows[0]) - 1):
        row_times(rows, size, row, x, sums)
        for i in range(n):
            at = np.uint64(n * row + i)
            y[at] = sign * sums[i] if base is None else base[at] + sign * sums[i]


@numba.njit(cache=True)
def _add_transposed(rows: Rows, size: Size, x: Array, y: Array) -> None:
    n = len(size)
    for row in range(len(rows[0]) - 1):
        times_row(rows, size, row, x[n * row :], y)


@numba.njit(cache=True)
def _add_restricted(rows: Rows, size: Size, matrix: Rows, x: Array, load: Array, y: Array) -> None:
    n, factors = len(size), np.empty(len(size))
    for row in range(len(rows[0]) - 1):
        row_times(matrix, size, row, x, factors)
        for i in range(n):
            factors[i] = load[np.uint64(n * row + i)] - factors[i]
        times_row(rows, size, row, factors, y)


@numba.njit(cache=True)
def _add_square(rows: Rows, size: Size, x: Array, y: Array) -> None:
    factors = np.empty(len(size))
    for row in range(len(rows[0]) - 1):
        row_times(rows, size, row, x, factors)
        times_row(rows, size, row, factors, y)


@numba.njit(cache=True)
def _diagonal(offsets: Array, columns: Array, blocks: Array) -> Array:
    diagonal = np.zeros((len(offsets) - 1, blocks.shape[1]))
    for row in range(len(diagonal)):
        for entry in range(offsets[row], offsets[row + 1]):
            if columns[entry] == row:
                for i in range(blocks.shape[1]):
                    diagonal[row, i] = blocks[entry, i, i]
    return diagonal


@dataclass(frozen=True)
class BlockMatrix:
    """A rank's rows. Vectors have an owned node in each row, and a column for each component.

    Attributes:
        offsets: Where each row starts, and last where they all end.
        indices: The local column of each block.
        blocks: The entries.
        columns: The numbering of the columns.

    Note:
        The methods that take a vector or a numbering are collective, and so is `galerkin`.
    """

    offsets: Array
    indices: Array
    blocks: Array
    columns: LocalIndex

    @classmethod
    def of_sparse(cls, rows: Sparse, n: int, like: LocalIndex) -> "BlockMatrix":
        """Take CSR rows with global columns, whose nodes are owned as in `like`. Collective."""
        blocks = rows.tobsr((n, n))
        columns = LocalIndex.using(like.comm, like.ranges, blocks.indices)
        local = columns.local(blocks.indices)
        return cls(blocks.indptr.astype(np.int64), local, blocks.data, columns)

    @property
    def size(self) -> Size:
        """The size of a block, in the form that kernels take."""
        return (0,) * self.blocks.shape[1]

    @property
    def rows(self) -> Rows:
        """The arrays, in the form that kernels take."""
        return self.offsets, self.indices, self.blocks.reshape(-1)

    def divided(self, divisor: float) -> "BlockMatrix":
        """Return a copy over a number."""
        return replace(self, blocks=self.blocks * (1 / divisor))

    def rounded(self, factor: float = 1.0) -> "BlockMatrix":
        """Return a multiple in single precision, `without_zeros`."""
        blocks = np.multiply(self.blocks, factor, out=np.empty(self.blocks.shape, np.float32))
        return replace(self, blocks=blocks).without_zeros()

    def without_zeros(self) -> "BlockMatrix":
        """Return it without the blocks that are zero, if they are many enough to matter."""
        kept = np.einsum("nij,nij->n", self.blocks, self.blocks, dtype=np.float64) != 0
        if np.count_nonzero(kept) >= 0.95 * len(kept):
            return self
        offsets, blocks = offsets_of(kept)[self.offsets], self.blocks.compress(kept, 0)
        return BlockMatrix(offsets, self.indices[kept], blocks, self.columns)

    @functools.cached_property
    def diagonal(self) -> Array:
        """That of a square matrix."""
        return _diagonal(self.offsets, self.indices, self.blocks)  # type: ignore[no-any-return]

    def times(self, x: Array, sign: float = 1.0, base: Array | None = None) -> Array:
        """Return base ± M x."""
        y = np.empty((len(self.offsets) - 1, x.shape[1]))
        whole, start = self.columns.with_ghosts(x), None if base is None else base.ravel()
        _product(self.rows, self.size, whole.ravel(), sign, start, y.ravel())
        return y

    def transposed_times(self, x: Array) -> Array:
        """Return Mᵀ x."""
        y = np.zeros((self.columns.size, x.shape[1]))
        _add_transposed(self.rows, self.size, x.ravel(), y.ravel())
        return self.columns.summed_in_place(y)

    def of_residual(self, matrix: "BlockMatrix", x: Array, load: Array) -> Array:
        """Return Mᵀ (ℓ - A x), in one pass over both matrices."""
        y, whole = np.zeros((self.columns.size, x.shape[1])), matrix.columns.with_ghosts(x)
        _add_restricted(self.rows, self.size, matrix.rows, whole.ravel(), load.ravel(), y.ravel())
        return self.columns.summed_in_place(y)

    def squared_times(self, x: Array, base: Array | None = None) -> Array:
        """Return base + Mᵀ M x, in one pass over M. It may overwrite `base`."""
        if base is None or len(self.columns.ghosts):
            y = np.zeros((self.columns.size, x.shape[1]))
            if base is not None:
                y[: len(x)] = base
        else:
            y = base
        _add_square(self.rows, self.size, self.columns.with_ghosts(x).ravel(), y.ravel())
        return self.columns.summed_in_place(y)

    def with_rows(self, nodes: LocalIndex) -> Rows:
        """Return the own rows and then those of some ghosts, with global columns."""
        comm, owners = nodes.comm, owners_of(nodes.ranges, nodes.ghosts)
        numbers, counts = self.columns.numbers(), np.diff(self.offsets)
        if comm.size == 1:
            return self.offsets, self.indices, self.blocks
        asked = {rank: nodes.ghosts[owners == rank] for rank in np.unique(owners).tolist()}
        answers = {}
        for rank, wanted in exchange(comm, asked).items():
            rows = wanted - nodes.first
            at = ranges_of(self.offsets[rows], counts[rows])
            answers[rank] = counts[rows], numbers[self.indices[at]], self.blocks[at]
        parts = [(counts[:0], numbers[:0], self.blocks[:0]), *exchange(comm, answers).values()]
        sizes, columns, blocks = (np.concatenate(each) for each in zip(*parts, strict=True))
        # The answers come rank by rank.
        order = np.argsort(np.argsort(owners, kind="stable"))
        at = ranges_of(offsets_of(sizes)[order], sizes[order])
        return (
            offsets_of(np.append(counts, sizes[order])),
            np.append(numbers[self.indices], columns[at]),
            np.concatenate([self.blocks, blocks[at]]),
        )

    def among(self, nodes: LocalIndex) -> Rows:
        """Return the rows of all local nodes, as kernels take them. Other columns become -1."""
        offsets, numbers, blocks = self.with_rows(nodes)
        columns = numbers if nodes.comm.size == 1 else nodes.local_if_here(numbers)
        return offsets, columns, blocks.reshape(-1)

    def global_rows(self) -> Sparse:
        """Return the owned rows in CSR, with global columns. Not collective."""
        columns = self.columns.numbers()[self.indices]
        return _bsr(
            self.offsets, columns, self.blocks.astype(float), self.columns.global_size
        ).tocsr()

    def symmetric_part(self) -> tuple[LocalIndex, Sparse]:
        """Return the unknowns of a symmetric matrix, and a symmetric part on them. Collective.

        The entries between two ranks go to the earlier one, so that one layer of nodes parts them.
        """
        nodes, n = self.columns, len(self.size)
        dofs = LocalIndex(nodes.comm, n * nodes.ranges, unrolled(nodes.ghosts[:, None], n).ravel())
        rows = _bsr(self.offsets, self.indices, self.blocks, nodes.size).tocsr()
        rows.resize(dofs.size, dofs.size)
        if len(dofs.ghosts):
            is_later = scipy.sparse.diags_array(1.0 * (dofs.numbers() >= dofs.first + dofs.owned))
            is_own = scipy.sparse.diags_array(1.0 * (np.arange(dofs.size) < dofs.owned))
            rows = (rows @ (is_own + is_later) + (rows @ is_later).T).tocsr()
        return dofs, rows

    def galerkin(self, basis: "BlockMatrix") -> Sparse:
        """Return the owned rows of Bᵀ M B for a symmetric M, in CSR with global columns."""
        n, (offsets, numbers, blocks) = len(self.size), basis.with_rows(self.columns)
        coarse = LocalIndex.using(self.columns.comm, basis.columns.ranges, numbers)
        whole = _bsr(offsets, coarse.local(numbers), blocks, coarse.size)
        count = len(basis.indices)
        owned = _bsr(basis.offsets, whole.indices[:count], blocks[:count], coarse.size)
        # M = L + Lᵀ, where L has the blocks below the diagonal and half of those on it.
        rows = np.arange(self.columns.owned).repeat(np.diff(self.offsets))
        below = self.columns.numbers()[self.indices] <= self.columns.first + rows
        lower, columns = self.blocks.compress(below, 0), self.indices[below]
        lower[columns == rows[below]] /= 2
        half = _bsr(offsets_of(below)[self.offsets], columns, lower, self.columns.size)
        half = owned.T @ (half @ whole)
        unknowns = unrolled(coarse.numbers()[:, None], n).ravel()
        return sum_rows(coarse.comm, (half + half.T).tocsr(), unknowns, n * coarse.ranges)


def _bsr(offsets: Array, columns: Array, blocks: Array, width: int) -> Sparse:
    n, kind = blocks.shape[1], np.int32 if blocks.size < 2**31 else np.int64
    arrays = blocks, columns.astype(kind, copy=False), offsets.astype(kind)
    return scipy.sparse.bsr_array(arrays, (n * (len(offsets) - 1), n * width))
