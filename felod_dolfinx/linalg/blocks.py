"""Sparse matrices of small square blocks, with their rows spread over the ranks.

PETSc has one precision. A preconditioner's matrices may be stored in single precision, which halves
the time of a product. Sums have the precision of the vectors.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace

from petsc4py import PETSc

import numba
import numpy as np
import scipy.sparse

from felod_dolfinx.linalg.cg import asymmetry
from felod_dolfinx.linalg.costs import BLOCK
from felod_dolfinx.linalg.vectors import Rows, Shape, Size, add_product, row_times, times_row
from felod_dolfinx.runtime.arrays import Array, Sparse, offsets_of, ranges_of, unrolled
from felod_dolfinx.runtime.indexing import LocalIndex
from felod_dolfinx.runtime.parallel import exchange, owners_of

#: So many columns are faster one by one than in a `BLOCK`.
_FEW = 3


def in_lanes(function: Callable[[Array], Array], x: Array, n: int) -> Array:
    """Apply a function of a `BlockMatrix`'s vectors to any number of columns, with rows by unknown.

    The kernels are compiled for one column and for a `BLOCK` of them.
    """
    count = x.shape[1]
    if count in (1, BLOCK):
        return function(np.ascontiguousarray(x).reshape(-1, n * count)).reshape(-1, count)
    if _FEW < count < BLOCK:
        return in_lanes(function, np.pad(x, ((0, 0), (0, BLOCK - count))), n)[:, :count].copy()
    width = BLOCK if count > BLOCK else 1
    return np.hstack([in_lanes(function, x[:, j : j + width], n) for j in range(0, count, width)])


@numba.njit(cache=True)
def _product(rows: Rows, shape: Shape, x: Array, sign: float, base: Array | None, y: Array) -> None:
    width = len(shape[0]) * len(shape[1])
    sums, factor = np.empty(width, x.dtype), x.dtype.type(sign)
    for row in range(len(rows[0]) - 1):
        row_times(rows, shape, row, x, sums)
        for i in range(width):
            at = np.uint64(width * row + i)
            y[at] = factor * sums[i] if base is None else base[at] + factor * sums[i]


@numba.njit(cache=True)
def _add_transposed(rows: Rows, shape: Shape, x: Array, y: Array) -> None:
    for row in range(len(rows[0]) - 1):
        times_row(rows, shape, row, x[len(shape[0]) * len(shape[1]) * row :], y)


@numba.njit(cache=True)
def _add_restricted(
    rows: Rows, shape: Shape, matrix: Rows, x: Array, load: Array, y: Array
) -> None:
    width = len(shape[0]) * len(shape[1])
    factors = np.empty(width, x.dtype)
    for row in range(len(rows[0]) - 1):
        row_times(matrix, shape, row, x, factors)
        for i in range(width):
            factors[i] = load[np.uint64(width * row + i)] - factors[i]
        times_row(rows, shape, row, factors, y)


@numba.njit(cache=True)
def _add_square(rows: Rows, shape: Shape, x: Array, y: Array) -> None:
    factors = np.empty(len(shape[0]) * len(shape[1]), x.dtype)
    for row in range(len(rows[0]) - 1):
        row_times(rows, shape, row, x, factors)
        times_row(rows, shape, row, factors, y)


@numba.njit(cache=True, fastmath={"contract"})
def _multiply(left: Rows, right: Rows, size: Size, width: int) -> Rows:
    """Return the product of two matrices, the second of which has `width` columns of blocks."""
    n, count = len(size), len(left[0]) - 1
    offsets, place = np.zeros(count + 1, np.int64), np.full(width, -1, np.int64)
    for row in range(count):
        used = offsets[row]
        for middle in left[1][left[0][row] : left[0][row + 1]]:
            for column in right[1][right[0][middle] : right[0][middle + 1]]:
                used += place[column] != row
                place[column] = row
        offsets[row + 1] = used
    indices, data = np.empty(offsets[-1], np.int32), np.zeros((offsets[-1], n, n))
    place[:], used, firsts, seconds = -1, 0, left[2].reshape(-1, n, n), right[2].reshape(-1, n, n)
    for row in range(count):
        for entry in range(np.uint64(left[0][row]), np.uint64(left[0][row + 1])):
            middle = left[1][entry]
            for other in range(np.uint64(right[0][middle]), np.uint64(right[0][middle + 1])):
                column = np.uint32(right[1][other])
                if place[column] < offsets[row]:
                    place[column], indices[used], used = used, column, used + 1
                add_product(size, (firsts, entry), (seconds, other), data, place[column])
    return offsets, indices, data.reshape(-1)


@numba.njit(cache=True)
def _in_blocks(csr: Rows, size: Size, width: int) -> Rows:
    """Gather CSR rows, whose columns number the unknowns of `width` nodes, into blocks."""
    starts, columns, data = csr
    n = np.uint32(len(size))
    offsets, place = np.zeros((len(starts) - 1) // n + 1, np.int64), np.full(width, -1, np.int64)
    indices, used = np.empty(len(data), np.int32), 0
    for node in range(len(offsets) - 1):
        for entry in range(np.uint64(starts[n * node]), np.uint64(starts[n * node + n])):
            other = np.uint32(columns[entry]) // n
            if place[other] < offsets[node]:
                place[other], indices[used], used = used, other, used + 1
        offsets[node + 1] = used
    blocks = np.zeros(used * n * n)
    for node in range(len(offsets) - 1):
        for at in range(offsets[node], offsets[node + 1]):
            place[indices[at]] = n * n * at
        for i in range(n):
            for entry in range(
                np.uint64(starts[n * node + i]), np.uint64(starts[n * node + i + 1])
            ):
                column = np.uint32(columns[entry])
                blocks[np.uint64(place[column // n] + n * i + column % n)] = data[entry]
    return offsets, indices[:used].copy(), blocks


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
    """A rank's rows. A vector has an owned node in each row, with its components side by side.

    So it may be a `BLOCK` of columns, with that many entries for each component.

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
        local = rows.indices - int(n * like.first)
        foreign = np.flatnonzero((local < 0) | (local >= n * like.owned))
        nodes, components = np.divmod(rows.indices[foreign], n)
        columns = LocalIndex.using(like.comm, like.ranges, nodes)
        local[foreign] = n * columns.local(nodes) + components
        csr = rows.indptr.astype(np.int64), local.astype(np.int32, copy=False), rows.data
        offsets, indices, blocks = _in_blocks(csr, (0,) * n, columns.size)
        return cls(offsets, indices, blocks.reshape(-1, n, n), columns)

    @classmethod
    def of_parts(cls, part: Sparse, nodes: LocalIndex) -> "BlockMatrix":
        """Sum the ranks' BSR matrices on their local nodes. Collective."""
        comm, numbers, ends = nodes.comm, nodes.numbers(), part.indptr
        owners, counts, outgoing = owners_of(nodes.ranges, nodes.ghosts), np.diff(ends), {}
        for rank in np.unique(owners).tolist():
            rows = nodes.owned + np.flatnonzero(owners == rank)
            at = ranges_of(ends[rows], counts[rows])
            outgoing[rank] = numbers[rows], counts[rows], numbers[part.indices[at]], part.data[at]
        arrived = exchange(comm, outgoing).values()
        used = np.concatenate([nodes.ghosts, *(each[2] for each in arrived)])
        columns, own = LocalIndex.using(comm, nodes.ranges, used), slice(ends[nodes.owned])
        indices = columns.local(numbers)[part.indices[own]]
        whole = as_bsr(ends[: nodes.owned + 1], indices, part.data[own], columns.size)
        for rows, counts, others, blocks in arrived:  # ghosts ascend, and so do these rows
            offsets = offsets_of(np.bincount(rows - nodes.first, counts, nodes.owned).astype(int))
            whole = whole + as_bsr(offsets, columns.local(others), blocks, columns.size)
        indices = whole.indices.astype(np.int32, copy=False)
        return cls(whole.indptr.astype(np.int64), indices, whole.data, columns)

    @classmethod
    def of_petsc(cls, matrix: PETSc.Mat, n: int, like: LocalIndex) -> "BlockMatrix":
        """Do the same for a PETSc matrix. Collective."""
        is_plain = matrix.getType() in ("seqaij", "mpiaij")
        plain = matrix if is_plain else matrix.convert("aij", PETSc.Mat())
        rows = scipy.sparse.csr_array(plain.getValuesCSR()[::-1], plain.getSizes()[0])
        if not is_plain:
            plain.destroy()
        return cls.of_sparse(rows, n, like)

    @property
    def size(self) -> Size:
        """The size of a block, in the form that kernels take."""
        return (0,) * self.blocks.shape[1]

    def _shape(self, x: Array) -> Shape:
        return self.size, (0,) * (x.shape[1] // len(self.size))

    @property
    def rows(self) -> Rows:
        """The arrays, in the form that kernels take."""
        return self.offsets, self.indices, self.blocks.reshape(-1)

    def divided(self, divisor: float) -> "BlockMatrix":
        """Return a copy over a number."""
        return replace(self, blocks=self.blocks * (1 / divisor))

    def plus_diagonal(self, values: Array) -> "BlockMatrix":
        """Add to the diagonal of a square matrix. That spends this one, whose blocks it takes."""
        at = np.flatnonzero(self.indices == (rows := self.owners))
        np.einsum("nii->ni", self.blocks)[at] += values[rows[at]]
        return replace(self)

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
        y = np.empty((len(self.offsets) - 1, x.shape[1]), x.dtype)
        whole, start = self.columns.with_ghosts(x), None if base is None else base.ravel()
        _product(self.rows, self._shape(x), whole.ravel(), sign, start, y.ravel())
        return y

    def transposed_times(self, x: Array) -> Array:
        """Return Mᵀ x."""
        y = np.zeros((self.columns.size, x.shape[1]), x.dtype)
        _add_transposed(self.rows, self._shape(x), x.ravel(), y.ravel())
        return self.columns.summed_in_place(y)

    def uneven_rows(self, irregular: Array, diagonal: Array | None = None) -> Array:
        """Return the mask of the rows that differ from Mᵀ's, given the arguments of `asymmetry`."""
        methods, n = (self.times, self.transposed_times), len(self.size)
        times, transposed = (functools.partial(in_lanes, each, n=n) for each in methods)
        sizes = self.diagonal.ravel() if diagonal is None else diagonal
        return ~(asymmetry(times, transposed, sizes, irregular) <= 1)

    def of_residual(self, matrix: "BlockMatrix", x: Array, load: Array) -> Array:
        """Return Mᵀ (ℓ - A x), in one pass over both matrices."""
        y, whole = np.zeros((self.columns.size, x.shape[1]), x.dtype), matrix.columns.with_ghosts(x)
        _add_restricted(
            self.rows, self._shape(x), matrix.rows, whole.ravel(), load.ravel(), y.ravel()
        )
        return self.columns.summed_in_place(y)

    def squared_times(self, x: Array, base: Array | None = None) -> Array:
        """Return base + Mᵀ M x, in one pass over M. It may overwrite `base`."""
        if base is None or len(self.columns.ghosts):
            y = np.zeros((self.columns.size, x.shape[1]), x.dtype)
            if base is not None:
                y[: len(x)] = base
        else:
            y = base
        _add_square(self.rows, self._shape(x), self.columns.with_ghosts(x).ravel(), y.ravel())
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

    @property
    def owners(self) -> Array:
        """The row of each block."""
        return np.arange(len(self.offsets) - 1, dtype=np.int32).repeat(np.diff(self.offsets))

    def global_rows(self) -> Sparse:
        """Return the owned rows in CSR, with global columns. Not collective."""
        columns = self.columns.numbers()[self.indices]
        return as_bsr(
            self.offsets, columns, self.blocks.astype(float), self.columns.global_size
        ).tocsr()

    def symmetric_part(self) -> tuple[LocalIndex, Sparse]:
        """Return the unknowns of a symmetric matrix, and a symmetric part on them. Collective.

        The entries between two ranks go to the earlier one, so that one layer of nodes parts them.
        """
        nodes, n = self.columns, len(self.size)
        dofs = LocalIndex(nodes.comm, n * nodes.ranges, unrolled(nodes.ghosts[:, None], n).ravel())
        rows = as_bsr(self.offsets, self.indices, self.blocks, nodes.size).tocsr()
        rows.resize(dofs.size, dofs.size)
        if len(dofs.ghosts):
            is_later = scipy.sparse.diags_array(1.0 * (dofs.numbers() >= dofs.first + dofs.owned))
            is_own = scipy.sparse.diags_array(1.0 * (np.arange(dofs.size) < dofs.owned))
            rows = (rows @ (is_own + is_later) + (rows @ is_later).T).tocsr()
        return dofs, rows

    def galerkin(self, basis: "BlockMatrix") -> "BlockMatrix":
        """Return Bᵀ M B for a symmetric M."""
        offsets, numbers, blocks = basis.with_rows(self.columns)
        coarse = LocalIndex.using(self.columns.comm, basis.columns.ranges, numbers)
        whole = as_bsr(offsets, coarse.local(numbers), blocks, coarse.size)
        count = len(basis.indices)
        owned = as_bsr(basis.offsets, whole.indices[:count], blocks[:count], coarse.size)
        # M = L + Lᵀ, where L has the blocks below the diagonal and half of those on it.
        rows = self.owners
        below = self.columns.numbers()[self.indices] <= self.columns.first + rows
        lower, columns = self.blocks.compress(below, 0), self.indices[below]
        lower[columns == rows[below]] /= 2
        half = as_bsr(offsets_of(below)[self.offsets], columns, lower, self.columns.size)
        half = _times(owned.T, _times(half, whole))
        return BlockMatrix.of_parts(half + half.T, coarse)


def _times(left: Sparse, right: Sparse) -> Sparse:
    """Multiply two BSR matrices. SciPy takes over twice as long."""
    n = left.blocksize[0]
    rows = [
        (
            each.indptr.astype(np.int64),
            np.asarray(each.indices, np.int32),
            np.asarray(each.data, float).ravel(),
        )
        for each in (left, right)
    ]
    offsets, columns, data = _multiply(*rows, (0,) * n, right.shape[1] // n)
    return as_bsr(offsets, columns, data.reshape(-1, n, n), right.shape[1] // n)


def as_bsr(offsets: Array, columns: Array, blocks: Array, width: int) -> Sparse:
    """Return rows of blocks, with so many columns of those, as SciPy's matrix."""
    n, kind = blocks.shape[1], np.int32 if blocks.size < 2**31 else np.int64
    arrays = blocks, columns.astype(kind, copy=False), offsets.astype(kind)
    return scipy.sparse.bsr_array(arrays, (n * (len(offsets) - 1), n * width))
