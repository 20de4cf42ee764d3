"""Sparse Cholesky factors of the unknowns inside each coarse cell.

All cells share one sparsity, so the pattern is found once and a cell's factor is a row of values.
"""

import functools
from typing import NamedTuple

import numba
import numpy as np

from felod_dolfinx.mesh.lattice import Lattice
from felod_dolfinx.runtime.arrays import Array, offsets_of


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


@numba.njit(cache=True, fastmath={"contract", "reassoc"}, error_model="numpy")
def factorise(p: Pattern, stencils: Array, cells: Array, factors: Array) -> bool:
    """Fill in the factors of some cells; return whether all are positive definite."""
    size = len(p.column_starts) - 1
    work = np.zeros(len(p.indptr))
    for cell in cells:
        stencil, factor = stencils[cell], factors[cell]
        for row in range(size):
            for entry in range(p.indptr[row], p.indptr[row + 1]):
                if p.indices[entry] <= row:
                    work[p.indices[entry]] = stencil[entry]
            pivot, work[row] = work[row], 0.0
            for at in range(p.row_starts[row], np.uint32(p.row_starts[row + 1] - 1)):
                column, own = p.row_columns[at], p.row_entries[at]
                value = work[column] * factor[p.column_starts[column]]
                work[column] = 0.0
                for entry in range(np.uint32(p.column_starts[column] + 1), own):
                    work[p.rows[entry]] -= factor[entry] * value
                factor[own] = value
                pivot -= value * value
            if not pivot > 0:
                return False
            factor[p.column_starts[row]] = 1 / np.sqrt(pivot)
    return True


@numba.njit(cache=True, fastmath={"contract", "reassoc"})
def _solve_one(p: Pattern, factor: Array, x: Array) -> None:
    size = len(p.column_starts) - 1
    for column in range(size):
        value = x[column] * factor[p.column_starts[column]]
        x[column] = value
        for entry in range(np.uint32(p.column_starts[column] + 1), p.column_starts[column + 1]):
            x[p.rows[entry]] -= factor[entry] * value
    for column in range(size - 1, -1, -1):
        value = x[column]
        for entry in range(np.uint32(p.column_starts[column] + 1), p.column_starts[column + 1]):
            value -= factor[entry] * x[p.rows[entry]]
        x[column] = value * factor[p.column_starts[column]]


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
    if x.shape[1] == 1:
        _solve_one(p, factor, x.reshape(-1))
        return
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


@numba.njit(cache=True, fastmath={"contract", "reassoc"})
def sweep(
    p: Pattern,
    stencils: Array,
    factors: Array,
    dofs: Array,
    moments: Array,
    weights: Array,
    load: Array,
    state: Array,
    transposed: bool,
) -> None:
    """Fill the interiors of `state`, or with `transposed` move their load to its other rows."""
    size, width, corners = len(p.column_starts) - 1, state.shape[1], len(moments)
    x = np.empty((size, width))
    for cell in range(len(dofs)):
        stencil, nodes = stencils[cell], dofs[cell]
        first = len(state) - corners * (len(dofs) - cell)
        for j in range(width):
            for node in range(size):
                x[node, j] = load[np.uint32(nodes[node]), j]
        if transposed:
            solve_rows(p, factors[cell], x)
        for j in range(width):
            for node in range(size, len(nodes)):
                value = 0.0 if transposed else state[nodes[node], j]
                for entry in range(p.indptr[node], p.indptr[node + 1]):
                    if p.indices[entry] < size and transposed:
                        value += stencil[entry] * x[p.indices[entry], j]
                    elif p.indices[entry] < size:
                        x[p.indices[entry], j] -= stencil[entry] * value
                if transposed:
                    state[nodes[node], j] -= value
            for corner in range(corners):
                value = 0.0 if transposed else weights[cell] * state[first + corner, j]
                if transposed:
                    for node in range(size):
                        value += moments[corner, node] * x[node, j]
                    state[first + corner, j] -= weights[cell] * value
                else:
                    for node in range(size):
                        x[node, j] -= moments[corner, node] * value
        if not transposed:
            solve_rows(p, factors[cell], x)
        for j in range(width):
            for node in range(size):
                state[np.uint32(nodes[node]), j] = x[node, j]
