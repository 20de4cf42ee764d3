"""Sparse Cholesky factors of the many small diagonal blocks of one matrix.

A library's factorisation would serve each block, but not the sweeps with a block's dense
right-hand sides that static condensation spends its time in.
"""

import numba
import numpy as np

from felod_dolfinx.runtime.arrays import Array, Sparse, offsets_of

_LEAF = 6


@numba.njit(cache=True)
def dissect(
    indptr: Array, indices: Array, x: Array, offsets: Array, leaf: int
) -> tuple[Array, Array]:
    """Order each block: two halves in space, each in the same way, and then their separator.

    Returns:
        The order, and a row for each part, parents first: where the nodes begin that no child of
        it has, and its parent's row or -1. A part of at most `leaf` nodes has no children.
    """
    size, dim = x.shape
    order, spare = np.arange(size), np.empty(size, dtype=np.int64)
    # Bit a of `side` is a node's half along axis a. Bit a of `cut` says that it touches the other.
    side, cut = np.zeros(size, dtype=np.uint8), np.zeros(size, dtype=np.uint8)
    member, stamp = np.full(size, -1), 0
    waiting = [(offsets[block], offsets[block + 1], -1) for block in range(len(offsets) - 1)]
    parts, count = np.empty((2 * size + len(offsets), 2), dtype=np.int64), 0
    mean, counts = np.empty(dim), np.empty((dim, 2, 2), dtype=np.int64)
    while waiting:
        start, stop, parent = waiting.pop()
        parts[count, 0], parts[count, 1], count = start, parent, count + 1
        if stop - start <= leaf:
            continue
        mean[:], counts[:], stamp = 0.0, 0, stamp + 1
        for at in range(start, stop):
            for axis in range(dim):
                mean[axis] += (x[order[at], axis] - x[order[start], axis]) / (stop - start)
        for at in range(start, stop):
            member[order[at]], side[order[at]] = stamp, 0
            for axis in range(dim):
                if x[order[at], axis] - x[order[start], axis] > mean[axis] + 1e-6 * abs(mean[axis]):
                    side[order[at]] |= 1 << axis
        for at in range(start, stop):
            node, differing = order[at], 0
            for entry in range(indptr[node], indptr[node + 1]):
                if member[indices[entry]] == stamp:
                    differing |= side[node] ^ side[indices[entry]]
            cut[node] = differing
            for axis in range(dim):
                counts[axis, side[node] >> axis & 1, differing >> axis & 1] += 1

        # The separator is the rim of one half: the smallest beside the smaller half that is left.
        best, best_axis, best_half = np.inf, -1, 0
        for axis in range(dim):
            for half in range(2):
                smaller = min(
                    counts[axis, half, 0], counts[axis, 1 - half, 0] + counts[axis, 1 - half, 1]
                )
                if smaller and counts[axis, half, 1] / smaller < best:
                    best, best_axis, best_half = counts[axis, half, 1] / smaller, axis, half
        if best_axis < 0:
            continue
        second = start + counts[best_axis, best_half, 0]
        last = stop - counts[best_axis, best_half, 1]
        a, b, c = start, second, last
        for at in range(start, stop):
            node = order[at]
            if side[node] >> best_axis & 1 != best_half:
                spare[b], b = node, b + 1
            elif cut[node] >> best_axis & 1:
                spare[c], c = node, c + 1
            else:
                spare[a], a = node, a + 1
        for at in range(start, stop):
            order[at] = spare[at]
        parts[count - 1, 0] = last
        waiting.append((start, second, count - 1))
        waiting.append((second, last, count - 1))
    return order, parts[:count]


@numba.njit(cache=True)
def _column_counts(indptr: Array, indices: Array) -> tuple[Array, Array]:
    """Return the elimination tree, and the number of entries in each column of the factor."""
    size = len(indptr) - 1
    parent, seen = np.full(size, -1, dtype=np.int32), np.full(size, -1, dtype=np.int32)
    counts = np.ones(size, dtype=np.int64)
    for row in range(size):
        seen[row] = row
        for entry in range(indptr[row], indptr[row + 1]):
            column = indices[entry]
            while column < row and seen[column] != row:
                if parent[column] < 0:
                    parent[column] = row
                seen[column] = row
                counts[column] += 1
                column = parent[column]
    return parent, counts


@numba.njit(cache=True, fastmath={"contract"}, error_model="numpy")
def _factorise(
    indptr: Array,
    indices: Array,
    data: Array,
    parent: Array,
    starts: Array,
    rows: Array,
    factor: Array,
) -> bool:
    """Fill in L row by row. Each column is led by the reciprocal of its diagonal entry."""
    size = len(parent)
    work, filled = np.zeros(size), starts[:-1] + 1
    seen, path = np.full(size, -1, dtype=np.int32), np.empty(size, dtype=np.int32)
    for row in range(size):
        # The row's columns are those on the tree's paths from the matrix's entries up to it.
        seen[row], top = row, size
        for entry in range(indptr[row], indptr[row + 1]):
            column, length = indices[entry], 0
            if column <= row:
                work[column] = data[entry]
                while seen[column] != row:
                    path[length], seen[column], length = column, row, length + 1
                    column = parent[column]
                while length:
                    top, length = top - 1, length - 1
                    path[top] = path[length]
        pivot = diagonal = work[row]
        work[row] = 0.0
        for column in path[top:]:
            value, work[column] = work[column] * factor[starts[column]], 0.0
            for entry in range(np.uint64(starts[column] + 1), np.uint64(filled[column])):
                work[rows[entry]] -= factor[entry] * value
            rows[filled[column]], factor[filled[column]] = row, value
            filled[column] += 1
            pivot -= value * value
        if not pivot > 1e-15 * diagonal:
            return False
        rows[starts[row]], factor[starts[row]] = row, 1 / np.sqrt(pivot)
    return True


@numba.njit(cache=True, fastmath={"contract", "reassoc"})
def _forward(starts: Array, rows: Array, factor: Array, x: Array, first: int) -> None:
    width, shift = np.uint64(x.shape[1]), np.uint64(first)
    for column in range(np.uint64(len(x))):
        lead = np.uint64(starts[shift + column])
        stop = np.uint64(starts[first + np.int64(column) + 1])
        size = 0.0
        for j in range(width):
            x[column, j] *= factor[lead]
            size += abs(x[column, j])
        if width == 1:
            value = x[column, 0]
            for entry in range(lead + np.uint64(1), stop):
                x[np.uint64(rows[entry]) - shift, 0] -= factor[entry] * value
        elif size:
            source = x[column]
            for entry in range(lead + np.uint64(1), stop):
                target, value = x[np.uint64(rows[entry]) - shift], factor[entry]
                for j in range(width):
                    target[j] -= value * source[j]


@numba.njit(cache=True, fastmath={"contract", "reassoc"})
def _backward(starts: Array, rows: Array, factor: Array, x: Array, first: int) -> None:
    width, shift = np.uint64(x.shape[1]), np.uint64(first)
    for column in range(len(x) - 1, -1, -1):
        lead, stop = np.uint64(starts[first + column]), np.uint64(starts[first + column + 1])
        if width == 1:
            value = x[column, 0]
            for entry in range(lead + np.uint64(1), stop):
                value -= factor[entry] * x[np.uint64(rows[entry]) - shift, 0]
            x[column, 0] = value * factor[lead]
            continue
        target = x[column]
        for entry in range(lead + np.uint64(1), stop):
            source, value = x[np.uint64(rows[entry]) - shift], factor[entry]
            for j in range(width):
                target[j] -= value * source[j]
        for j in range(width):
            target[j] *= factor[lead]


class BlockCholesky:
    """L Lᵀ of a block diagonal part of a symmetric matrix.

    Args:
        matrix: The CSR matrix.
        rows: The rows and columns of the part, block after block.
        offsets: Where each block starts among them, and last where they end.
        x: A position for each, which guides the order of elimination.

    Attributes:
        order: The place in `rows` of each row of L. The blocks keep their places.
        definite: False if the part is not positive definite. The object is then of no use.
    """

    def __init__(self, matrix: Sparse, rows: Array, offsets: Array, x: Array) -> None:
        part = matrix[rows][:, rows]
        self.order, _ = dissect(part.indptr, part.indices, np.ascontiguousarray(x), offsets, _LEAF)
        part = part[self.order]
        part.indices = np.argsort(self.order).astype(part.indices.dtype)[part.indices]
        parent, counts = _column_counts(part.indptr, part.indices)
        starts = offsets_of(counts)
        self._factor = starts, np.empty(starts[-1], dtype=np.uint32), np.empty(starts[-1])
        self.definite = _factorise(part.indptr, part.indices, part.data, parent, *self._factor)

    def forward(self, x: Array, first: int) -> None:
        """Overwrite the rows of some whole blocks, from the row `first` on, with L⁻¹ times them."""
        _forward(*self._factor, x, int(first))

    def backward(self, x: Array, first: int) -> None:
        """Do the same with L⁻ᵀ."""
        _backward(*self._factor, x, int(first))
