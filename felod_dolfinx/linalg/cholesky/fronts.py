"""The numeric half of a nested dissection: dense fronts in LAPACK, and the sweeps over them."""

import numba
import numpy as np

from felod_dolfinx.linalg.cholesky import blas
from felod_dolfinx.linalg.cholesky.tree import NONE, Fronts
from felod_dolfinx.runtime.arrays import Array

#: CSR matrices, each with a factor and with the unknown of its first column.
type Terms = tuple[tuple[Array, Array, Array, float, int], ...]
type Memory = tuple[Array, Array]
#: All lists of terms are as long, so that the kernels are compiled once.
NO_TERMS: Terms = ((np.empty(0, np.int32), np.empty(0, np.int32), np.empty(0), 0.0, 0),) * 3
#: The columns that are eliminated together where pivots may be negative.
_WIDTH = 48


@numba.njit(cache=True)
def _add_child(
    source: Array,
    width: int,
    rows: Array,
    columns: Array,
    low: int,
    high: int,
    target: Array,
    height: int,
) -> None:
    """Add a symmetric matrix's lower triangle to those columns of a front that are in [low, high).

    Entry i of the child, whose matrix is `width` wide, is its row `rows[i]` and the front's row
    `columns[i]`; the latter ascend. The `target` starts at the front's entry (low, low).
    """
    count = np.uint64(len(columns))
    for j in range(count):
        if low <= columns[j] < high:
            start = np.uint64(rows[j] * width)
            shift = np.uint64((columns[j] - low) * height - low)
            for i in range(j, count):
                target[shift + columns[i]] += source[start + rows[i]]


@numba.njit(cache=True)
def _add_terms(
    f: Fronts, front: int, terms: Terms, where: Array, panel: Array, height: int
) -> None:
    """Add the entries that join each pivot of a front to itself and to later unknowns."""
    for indptr, indices, data, weight, first in terms:
        for place in range(f.pivots[front], f.pivots[front + 1] * (weight != 0)):
            row, column = f.order[place], (place - f.pivots[front]) * height
            for entry in range(np.uint64(indptr[row]), np.uint64(indptr[row + 1])):
                other = f.position[np.uint64(first + indices[entry])]
                if other >= place:
                    panel[np.uint64(column + where[np.uint64(other)])] += weight * data[entry]


@numba.njit(cache=True, fastmath={"contract"})
def _signed_cholesky(panel: Array, own: int, height: int, signs: Array, ints: Array) -> bool:
    """Overwrite the pivots' block with the L of L S Lᵀ, where S has the `signs`."""
    top, a = blas.address(panel, 0), panel.reshape(own, height)  # a[j, i] is in column j
    for start in range(0, own, _WIDTH):
        stop = min(start + _WIDTH, own)
        width, corner = stop - start, top + 8 * start * (height + 1)
        if start:
            rows = a[:start, start:stop] * signs[:start].reshape(start, 1)
            left = top + 8 * start, height, blas.address(rows, 0), width
            blas.multiply(ints, True, own - start, width, start, *left, 1.0, corner)
            rows[0, 0] = 0.0  # keeps the array alive through the call, which sees its address alone
        for j in range(start, stop):
            if not 0 < abs(a[j, j]) < np.inf:
                return False
            signs[j] = np.sign(a[j, j])
            column, scale = a[j, :stop], signs[j] / np.sqrt(abs(a[j, j]))
            for i in range(np.uint64(j), np.uint64(stop)):
                column[i] *= scale
            for k in range(j + 1, stop):
                target, value = a[k], signs[j] * column[k]
                for i in range(np.uint64(k), np.uint64(stop)):
                    target[i] -= value * column[i]
        if stop < own:
            blas.divide(ints, True, own - stop, width, corner, height, corner + 8 * width, height)
            for j in range(start, stop):
                if signs[j] < 0:
                    a[j, stop:own] *= -1.0
    return True


@numba.njit(cache=True)
def _eliminate(
    panel: Array, own: int, others: int, update: Array, signed: bool, ints: Array
) -> int:
    """Turn [A; B] into [L; B L⁻ᵀ], set the update to -B A⁻¹ Bᵀ, and count the negative pivots."""
    height, top, signs = own + others, blas.address(panel, 0), np.ones(own)
    if signed:
        if not _signed_cholesky(panel, own, height, signs, ints):
            return -1
    elif not blas.cholesky(ints, own, top, height):
        return -1
    negative = np.flatnonzero(signs < 0)
    if others:
        below, result = top + 8 * own, blas.address(update, 0)
        blas.divide(ints, True, others, own, top, height, below, height)
        blas.add_square(ints, -1.0, others, own, below, height, 0.0, result)
        if len(negative):
            columns = np.ascontiguousarray(panel.reshape(own, height)[negative, own:])
            at = blas.address(columns, 0)
            blas.add_square(ints, 2.0, others, len(negative), at, others, 1.0, result)
            columns[0, 0] = 0.0  # keeps it alive
    return len(negative)


@numba.njit(cache=True)
def factorise(
    f: Fronts, cells: tuple[Array, Array], terms: Terms, memory: Memory, signed: bool, ints: Array
) -> int:
    """Eliminate the pivots of a sum of the cells' dense matrices and of sparse terms.

    Args:
        f: The plan.
        cells: Their symmetric matrices, one after the other, and where each begins.
        terms: The sparse terms, of which the pivots' rows are read.
        memory: That of the factor, and the two stacks. If the first is too small for all fronts,
            each overwrites the one before.
        signed: Whether to go on past a negative pivot. The factor is then of no use for solves.
        ints: Scratch for BLAS.

    Returns:
        The number of negative pivots, or -1 if it could not go on.
    """
    (entries, starts), (factor, stacks) = cells, memory
    size, negative, keeps = len(f.order), 0, len(factor) >= f.panels[-1]
    where = np.zeros(size, dtype=np.uint32)
    longest = size + len(f.unknowns)
    rows, columns = np.empty((2, longest), dtype=np.uint32), np.empty((2, longest), dtype=np.uint32)
    counts, node_at = np.zeros(2, dtype=np.int64), np.full(size, -1)
    for front in range(len(f.children)):
        own, others = f.pivots[front + 1] - f.pivots[front], f.starts[front + 1] - f.starts[front]
        height = own + others
        for i in range(own):
            where[f.pivots[front] + i] = i
        for i in range(others):
            where[f.updates[f.starts[front] + i]] = own + i
        for side in range(2):
            child, count = f.children[front, side], 0
            if child >= 0:
                for count in range(1, f.starts[child + 1] - f.starts[child] + 1):
                    rows[side, count - 1] = count - 1
                    columns[side, count - 1] = where[f.updates[f.starts[child] + count - 1]]
            elif child != NONE:
                for node, unknown in enumerate(
                    f.unknowns[f.offsets[-1 - child] : f.offsets[-child]]
                ):
                    if unknown >= 0:
                        node_at[where[unknown]] = node
                for i in range(height):
                    if node_at[i] >= 0:
                        rows[side, count], columns[side, count], node_at[i] = node_at[i], i, -1
                        count += 1
            counts[side] = count

        panel = factor[f.panels[front] * keeps :][: own * height]
        update = stacks[f.parity[front], f.stack[front] : f.stack[front] + others * others]
        for phase in range(2):
            if phase == 0 or own == 0:
                cleared = panel if phase == 0 else update
                for i in range(len(cleared)):
                    cleared[i] = 0.0
            else:
                _add_terms(f, front, terms, where, panel, height)
                found = _eliminate(panel, own, others, update, signed, ints)
                if found < 0:
                    return -1
                negative += found
            for side in range(2):
                child, count = f.children[front, side], counts[side]
                if count == 0:
                    continue
                if child >= 0:
                    source, width = stacks[f.parity[child], f.stack[child] :], count
                else:
                    source = entries[starts[-1 - child] :]
                    width = f.offsets[-child] - f.offsets[-1 - child]
                at = rows[side, :count], columns[side, :count]
                if phase == 0:
                    _add_child(source, width, at[0], at[1], 0, own, panel, height)
                else:
                    _add_child(source, width, at[0], at[1], own, height, update, others)
    return negative


@numba.njit(cache=True, fastmath={"contract", "reassoc"})
def _substitute(panel: Array, own: int, height: int, x: Array, forward: bool) -> None:
    """Take one column through a front. BLAS would copy the panel first, which doubles the time."""
    for step in range(own):
        j = step if forward else own - 1 - step
        column, later = panel[j * height + j + 1 : (j + 1) * height], x[j + 1 : height]
        if forward:
            value = x[j] = x[j] / panel[j * height + j]
            for i in range(np.uint64(len(later))):
                later[i] -= column[i] * value
        else:
            value = 0.0
            for i in range(np.uint64(len(later))):
                value += column[i] * later[i]
            x[j] = (x[j] - value) / panel[j * height + j]


@numba.njit(cache=True)
def sweep(f: Fronts, factor: Array, x: Array, forward: bool, is_zero: bool, ints: Array) -> None:
    """Substitute forwards or backwards, in place. `x` has a row for each unknown.

    With `is_zero` the pivots' rows are taken as zero, whatever they hold. The rows of `x` are
    columns to BLAS, so it solves from the right.
    """
    width, count = x.shape[1], len(f.children)
    work = np.empty(((np.diff(f.pivots) + np.diff(f.starts)).max(), width))
    head, column, is_single = blas.address(work, 0), work.reshape(-1), width == 1 and not is_zero
    for step in range(count):
        front = step if forward else count - 1 - step
        own, others = f.pivots[front + 1] - f.pivots[front], f.starts[front + 1] - f.starts[front]
        top, height = blas.address(factor, f.panels[front]), own + others
        pivots, updates = f.order[f.pivots[front] :], f.updates[f.starts[front] :]
        for i in range(np.uint64(own * (not is_zero))):
            for j in range(np.uint64(width)):
                work[i, j] = x[pivots[i], j]
        if own == 0 or (forward and not work[:own].any()):
            continue
        rest, tail, below = work[own:], head + 8 * own * width, top + 8 * own
        if forward:
            if is_single:
                column[own:height] = 0.0
                _substitute(factor[f.panels[front] :], own, height, column, True)
            else:
                blas.divide(ints, True, width, own, top, height, head, width)
                blas.multiply(ints, True, width, others, own, head, width, below, height, 0.0, tail)
            for i in range(np.uint64(others)):
                row = f.order[updates[i]]
                for j in range(np.uint64(width)):
                    x[row, j] += rest[i, j]
        else:
            for i in range(np.uint64(others)):
                row = f.order[updates[i]]
                for j in range(np.uint64(width)):
                    rest[i, j] = x[row, j]
            if is_single:
                _substitute(factor[f.panels[front] :], own, height, column, False)
            else:
                keep = 0.0 if is_zero else 1.0
                blas.multiply(
                    ints, False, width, own, others, tail, width, below, height, keep, head
                )
                blas.divide(ints, False, width, own, top, height, head, width)
        for i in range(np.uint64(own)):
            for j in range(np.uint64(width)):
                x[pivots[i], j] = work[i, j]


def remainder(f: Fronts, stacks: Array) -> Array:
    """Return the lower triangle of what the elimination leaves on the last front's `updates`."""
    count, start = int(f.starts[-1] - f.starts[-2]), f.stack[-2]
    return np.tril(stacks[0, start : start + count**2].reshape(count, count).T)
