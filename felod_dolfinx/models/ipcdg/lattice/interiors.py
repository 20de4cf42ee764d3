"""Sparse Cholesky factors of the unknowns inside each coarse cell.

All cells share one sparsity, so the pattern is found once. The factors are indexed [group of cells,
entry, cell in the group], which lets vector instructions work on a group's cells at once.
"""

import functools
from typing import NamedTuple

import numba
import numpy as np

from felod_dolfinx.linalg.vectors import Size, less_product
from felod_dolfinx.mesh.lattice import Lattice
from felod_dolfinx.runtime.arrays import Array, offsets_of

_GROUP = 32


class Pattern(NamedTuple):
    """The pattern of the lattice's matrix, and that of the factor L of its interior block.

    L is stored by columns, each led by the reciprocal of its diagonal entry.
    """

    indptr: Array
    indices: Array
    column_starts: Array
    rows: Array
    row_starts: Array
    row_columns: Array
    row_entries: Array


class Shares(NamedTuple):
    """The cells' matrices and unknowns, and C = weight · moments, which they may all share."""

    stencils: Array
    dofs: Array
    weights: Array
    moments: Array


@functools.lru_cache(maxsize=8)
def pattern_of(lattice: Lattice) -> Pattern:
    """Factorise the lattice's interior block symbolically."""
    size = lattice.interior
    inherited: list[set[int]] = [set() for _ in range(size)]
    columns = []
    for node in range(size):
        linked = lattice.indices[lattice.indptr[node] : lattice.indptr[node + 1]].tolist()
        column = sorted(inherited[node].union(other for other in linked if node <= other < size))
        if len(column) > 1:
            inherited[column[1]].update(column[1:])
        columns.append(column)
    counts = np.array([len(column) for column in columns], dtype=int)
    rows = np.array([row for column in columns for row in column], dtype=int)
    by_rows = np.argsort(rows, kind="stable")
    arrays = (
        lattice.indptr,
        lattice.indices,
        offsets_of(counts),
        rows,
        offsets_of(np.bincount(rows, minlength=size)),
        np.repeat(np.arange(size), counts)[by_rows],
        by_rows,
    )
    return Pattern(*(array.astype(np.uint32) for array in arrays))


def empty_factors(p: Pattern, cells: int) -> Array:
    """Return room for the factors of so many cells."""
    width = _GROUP if cells >= _GROUP else 1  # each width has a kernel of its own
    return np.empty((-(-cells // width), len(p.rows), width))


@numba.njit(cache=True, fastmath={"contract"}, inline="always")
def _less_product(x: Array, row: int, factor: Array, entry: int, y: Array, other: int) -> None:
    for lane in range(np.uint64(x.shape[1])):
        x[np.uint64(row), lane] -= factor[np.uint64(entry), lane] * y[np.uint64(other), lane]


@numba.njit(cache=True, fastmath={"contract"}, error_model="numpy")
def factorise(p: Pattern, stencils: Array, cells: Array, factors: Array) -> bool:
    """Fill in the factors of the groups of some cells; return whether all are positive definite."""
    size, width = len(p.column_starts) - 1, factors.shape[2]
    work = np.zeros((len(p.indptr), width))
    for group in np.unique(cells // width):
        factor = factors[group]
        for row in range(size):
            for entry in range(p.indptr[row], p.indptr[row + 1]):
                if p.indices[entry] <= row:
                    for lane in range(width):  # the last cell fills up its group
                        cell = min(group * width + lane, len(stencils) - 1)
                        work[p.indices[entry], lane] = stencils[cell, entry]
            for at in range(p.row_starts[row], np.uint32(p.row_starts[row + 1] - 1)):
                column, own = p.row_columns[at], p.row_entries[at]
                for lane in range(np.uint64(width)):
                    factor[own, lane] = work[column, lane] * factor[p.column_starts[column], lane]
                    work[column, lane] = 0.0
                for entry in range(np.uint32(p.column_starts[column] + 1), np.uint32(own + 1)):
                    _less_product(work, p.rows[entry], factor, entry, factor, own)
            for lane in range(width):
                if not work[row, lane] > 0:
                    return False
                factor[p.column_starts[row], lane] = 1 / np.sqrt(work[row, lane])
                work[row, lane] = 0.0
    return True


@numba.njit(cache=True, fastmath={"contract"})
def _solve_group(p: Pattern, lanes: Size, factor: Array, x: Array, own: Array) -> None:
    """Overwrite a column of `x` for each cell of a group with A_II⁻¹ times it."""
    size = len(p.column_starts) - 1
    for column in range(size):
        diagonal = p.column_starts[column]
        for lane in range(len(lanes)):
            own[0, lane] = x[column, lane] = x[column, lane] * factor[diagonal, lane]
        for entry in range(diagonal + 1, p.column_starts[column + 1]):
            less_product(lanes, (x, p.rows[entry]), (factor, entry), (own, 0), lanes)
    for row in range(size - 1, -1, -1):
        diagonal = p.column_starts[row]
        for lane in range(len(lanes)):
            own[0, lane] = x[row, lane]
        for entry in range(diagonal + 1, p.column_starts[row + 1]):
            less_product(lanes, (own, 0), (factor, entry), (x, p.rows[entry]), ())
        for lane in range(len(lanes)):
            x[row, lane] = own[0, lane] * factor[diagonal, lane]


@numba.njit(cache=True, fastmath={"contract", "reassoc"}, inline="always")
def _eliminate(x: Array, row: int, rows: Array, values: Array, count: int, scale: float) -> None:
    """Subtract multiples of other rows from a row, four in one pass, and scale it."""
    for at in range(0, count, 4):
        a, b, c, d = rows[at], rows[at + 1], rows[at + 2], rows[at + 3]
        first, second, third, fourth = values[at], values[at + 1], values[at + 2], values[at + 3]
        factor = scale if at + 4 >= count else 1.0
        for j in range(np.uint64(x.shape[1])):
            others = first * x[a, j] + second * x[b, j] + third * x[c, j] + fourth * x[d, j]
            x[np.uint64(row), j] = factor * (x[np.uint64(row), j] - others)
    if count == 0:
        for j in range(np.uint64(x.shape[1])):
            x[np.uint64(row), j] *= scale


@numba.njit(cache=True, fastmath={"contract", "reassoc"})
def solve_rows(p: Pattern, factor: Array, x: Array) -> None:
    """Overwrite the leading rows of `x` with A_II⁻¹ times them."""
    size = len(p.column_starts) - 1
    rows, values = np.empty(size + 4, dtype=np.uint32), np.empty(size + 4)
    for step in range(2 * size):
        row, count = step if step < size else 2 * size - 1 - step, 0
        if step < size:
            for at in range(p.row_starts[row], np.uint32(p.row_starts[row + 1] - 1)):
                rows[count], values[count] = p.row_columns[at], factor[p.row_entries[at]]
                count += 1
        else:
            for at in range(np.uint32(p.column_starts[row] + 1), p.column_starts[row + 1]):
                rows[count], values[count] = p.rows[at], factor[at]
                count += 1
        for at in range(count, count + 3):
            rows[at], values[at] = rows[0], 0.0
        _eliminate(x, row, rows, values, count, factor[p.column_starts[row]])


@numba.njit(cache=True, fastmath={"contract", "reassoc"}, inline="always")
def _from_retained(p: Pattern, cells: Shares, cell: int, state: Array, j: int, own: Array) -> None:
    """Subtract A_IS u_S + C_Iᵀ μ from the load `own` on a cell's interior."""
    size, corners, kind = len(own), cells.moments.shape[1], cell % len(cells.moments)
    first = len(state) - corners * (len(cells.dofs) - cell)  # the row of its first multiplier
    for node in range(size, cells.dofs.shape[1]):
        value = state[cells.dofs[cell, node], j]
        for entry in range(p.indptr[node], p.indptr[node + 1]):
            if p.indices[entry] < size:
                own[p.indices[entry]] -= cells.stencils[cell, entry] * value
    for corner in range(corners):
        value = cells.weights[cell] * state[first + corner, j]
        for node in range(size):
            own[node] -= cells.moments[kind, corner, node] * value


@numba.njit(cache=True, fastmath={"contract", "reassoc"}, inline="always")
def _to_retained(p: Pattern, cells: Shares, cell: int, state: Array, j: int, own: Array) -> None:
    """Subtract A_SI x from a cell's skeleton and C_I x from its multipliers, for x = `own`."""
    size, corners, kind = len(own), cells.moments.shape[1], cell % len(cells.moments)
    first = len(state) - corners * (len(cells.dofs) - cell)
    for node in range(size, cells.dofs.shape[1]):
        row = cells.dofs[cell, node]
        for entry in range(p.indptr[node], p.indptr[node + 1]):
            if p.indices[entry] < size:
                state[row, j] -= cells.stencils[cell, entry] * own[p.indices[entry]]
    for corner in range(corners):
        value = 0.0
        for node in range(size):
            value += cells.moments[kind, corner, node] * own[node]
        state[first + corner, j] -= cells.weights[cell] * value


@numba.njit(cache=True, fastmath={"contract", "reassoc"})
def sweep(
    p: Pattern,
    lanes: Size,
    cells: Shares,
    factors: Array,
    load: Array,
    state: Array,
    transposed: bool,
) -> None:
    """Fill the interiors of `state`, or with `transposed` move their load to its other rows.

    A `load` with no rows stands for zero.
    """
    size, width = len(p.column_starts) - 1, len(lanes)
    x, spare, own = np.zeros((size, width)), np.empty((1, width)), np.empty(size)
    for group in range(len(factors)):
        members = range(group * width, min(group * width + width, len(cells.dofs)))
        for j in range(state.shape[1]):
            # A_II x = ℓ_I - A_IS u_S - C_Iᵀ μ, or A_II x = ℓ_I in the transpose
            for lane, cell in enumerate(members):
                for node in range(size):
                    own[node] = load[np.uint32(cells.dofs[cell, node]), j] if len(load) else 0.0
                if not transposed:
                    _from_retained(p, cells, cell, state, j, own)
                for node in range(size):
                    x[node, lane] = own[node]
            x[:, len(members) :] = 0.0
            _solve_group(p, lanes, factors[group], x, spare)
            for lane, cell in enumerate(members):
                for node in range(size):
                    own[node] = state[np.uint32(cells.dofs[cell, node]), j] = x[node, lane]
                if transposed:
                    _to_retained(p, cells, cell, state, j, own)
