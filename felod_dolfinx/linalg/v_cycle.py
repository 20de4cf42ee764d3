"""A V-cycle with Gauss-Seidel sweeps on PyAMG's levels, for several columns at once.

A sweep waits for each unknown before it can take the next. Further columns fill that time, so that
four cost about as much as two.
"""

from dataclasses import dataclass

import numba
import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from felod_dolfinx.linalg.vectors import Rows, Size, row_times
from felod_dolfinx.runtime.arrays import Array, Sparse, offsets_of

#: The numbers of columns that the kernels are compiled for.
LANES = 1, 4, 8


def blocks_of(columns: Array) -> list[Array]:
    """Split columns into blocks that the kernels take at once."""
    return np.hsplit(columns, range(LANES[-1], columns.shape[1], LANES[-1]))


@numba.njit(cache=True)
def _sweep(size: Size, parts: tuple[Rows, ...], inverse: Array, load: Array, x: Array) -> None:
    """Set x = D⁻¹ (ℓ - Σ parts x) row by row: forwards with one part, backwards with two."""
    sums, rest, count = np.empty(len(size)), np.empty(len(size)), len(inverse)
    for step in range(count):
        row = np.uint64(step if len(parts) == 1 else count - 1 - step)
        for lane in range(len(size)):
            rest[lane] = load[row, lane]
        for part in parts:
            row_times(part, ((0,), size), row, x, sums)
            for lane in range(len(size)):
                rest[lane] -= sums[lane]
        for lane in range(len(size)):
            x[row, lane] = inverse[row] * rest[lane]


@numba.njit(cache=True)
def _add_product(size: Size, rows: Rows, x: Array, y: Array) -> None:
    sums = np.empty(len(size))
    for row in range(len(y)):
        row_times(rows, ((0,), size), row, x, sums)
        for lane in range(len(size)):
            y[row, lane] += sums[lane]


def _rows(matrix: Sparse) -> Rows:
    offsets, columns = (np.asarray(each, np.int32) for each in (matrix.indptr, matrix.indices))
    return offsets, columns, matrix.data


def _kept(matrix: Sparse, mask: Array) -> Rows:
    offsets = offsets_of(mask)[matrix.indptr].astype(np.int32)
    return offsets, np.asarray(matrix.indices[mask], np.int32), matrix.data[mask]


@dataclass(frozen=True)
class _Splitting:
    """A = L + D + U, with the prolongation P from the next level, and -Pᵀ."""

    lower: Rows
    inverse_diagonal: Array
    upper: Rows
    prolongation: Rows
    restriction: Rows

    @classmethod
    def of(cls, matrix: Sparse, prolongation: Sparse) -> "_Splitting":
        rows = np.arange(matrix.shape[0], dtype=np.int32).repeat(np.diff(matrix.indptr))
        lower, upper = _kept(matrix, matrix.indices < rows), _kept(matrix, matrix.indices > rows)
        diagonal = matrix.diagonal()
        inverse = np.divide(1, diagonal, out=np.zeros(len(diagonal)), where=diagonal != 0)
        return cls(lower, inverse, upper, _rows(prolongation), _rows(-prolongation.T.tocsr()))


class VCycle:
    """A symmetric positive approximation of A⁻¹, on one rank.

    Args:
        matrix: A, with 32-bit indices.
        joining: The prolongation from the first coarse level, if that is given.
    """

    def __init__(self, matrix: Sparse, joining: Sparse | None) -> None:
        import pyamg  # its import is slow, and most runs do without

        self._levels = []
        if joining is not None:
            self._levels.append(_Splitting.of(matrix, joining))
            matrix = joining.T.tocsr() @ matrix @ joining
        # Without the second pass, channels take over a hundred iterations.
        *upper, last = pyamg.ruge_stuben_solver(
            matrix,
            strength=("classical", {"theta": 0.5, "norm": "min"}),
            CF=("RS", {"second_pass": True}),
            max_coarse=500,
        ).levels
        self._levels += [_Splitting.of(level.A, level.P) for level in upper]
        self._coarsest = scipy.sparse.linalg.splu(last.A.tocsc())

    def __call__(self, load: Array) -> Array:
        """Return about A⁻¹ times each column."""
        if (count := load.shape[1]) in LANES:
            return self._cycle(0, np.require(load, float, ["C", "W"]))
        if count > LANES[-1]:
            return np.hstack([self(each) for each in blocks_of(load)])
        padded = np.zeros((len(load), min(lanes for lanes in LANES if lanes > count)))
        padded[:, :count] = load
        return self._cycle(0, padded)[:, :count]

    def _cycle(self, depth: int, load: Array) -> Array:
        if depth == len(self._levels):
            return np.ascontiguousarray(self._coarsest.solve(load))
        level, size = self._levels[depth], (0,) * load.shape[1]
        x, image = np.empty(load.shape), np.zeros(load.shape)
        # (D + L) x = ℓ, which leaves the residual -U x.
        _sweep(size, (level.lower,), level.inverse_diagonal, load, x)
        _add_product(size, level.upper, x, image)
        # x += P (Pᵀ A P)⁻¹ Pᵀ (-U x).
        coarse = np.zeros((len(level.restriction[0]) - 1, len(size)))
        _add_product(size, level.restriction, image, coarse)
        _add_product(size, level.prolongation, self._cycle(depth + 1, coarse), x)
        # (D + U) x_new = ℓ - L x.
        _sweep(size, (level.lower, level.upper), level.inverse_diagonal, load, x)
        return x
