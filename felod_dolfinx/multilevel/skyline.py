"""L D Lᵀ within a matrix's envelope, as a PETSc PC for many small banded systems in one matrix.

It does not pivot. That is sound for a definite matrix, and for a saddle point matrix whose
multipliers follow their unknowns.
"""

from petsc4py import PETSc

import numba
import numpy as np

from felod_dolfinx.linalg import vectors
from felod_dolfinx.linalg.vectors import Size
from felod_dolfinx.runtime.arrays import Array, Sparse, offsets_of


@numba.njit(cache=True, fastmath={"contract", "reassoc"}, error_model="numpy")
def _factorise(offsets: Array, columns: Array, data: Array, ends: Array, factor: Array) -> Array:
    """Fill the rows of L, each of which ends at the diagonal, and return D⁻¹."""
    inverse = np.empty(len(ends) - 1)
    for i in range(len(inverse)):
        row = factor[ends[i] : ends[i + 1]]
        first, pivot = i - len(row), 0.0
        for entry in range(offsets[i], offsets[i + 1]):
            if columns[entry] < i:
                row[columns[entry] - first] = data[entry]
            elif columns[entry] == i:
                pivot = data[entry]
        # First the row of L D, which is that of A less the earlier columns' part.
        for j in range(len(row)):
            end = ends[first + j + 1]
            count = min(j, end - ends[first + j])
            own, other, product = np.uint64(j - count), np.uint64(end - count), 0.0
            for k in range(np.uint64(count)):
                product += row[own + k] * factor[other + k]
            row[j] -= product
        pivots = inverse[first:i]
        for j in range(len(row)):
            pivot -= row[j] ** 2 * pivots[j]
            row[j] *= pivots[j]
        inverse[i] = 1 / pivot
    return inverse


@numba.njit(cache=True, fastmath={"contract"})
def _substitute(ends: Array, factor: Array, inverse: Array, size: Size, x: Array) -> None:
    """Overwrite rows as long as `size` with the solutions."""
    for i in range(len(inverse)):
        first = i - (ends[i + 1] - ends[i])
        vectors.subtract_rows(size, factor[ends[i] : ends[i + 1]], x, first, i)
    for i in range(len(inverse)):
        for k in range(len(size)):
            x[len(size) * i + k] *= inverse[i]
    for i in range(len(inverse) - 1, -1, -1):
        first = i - (ends[i + 1] - ends[i])
        vectors.subtract_from_rows(size, factor[ends[i] : ends[i + 1]], x, first, i)


def _envelope(matrix: Sparse) -> Array:
    """Return how many entries of L each row has, for a CSR matrix with sorted, nonempty rows."""
    return np.maximum(0, np.arange(matrix.shape[0]) - matrix.indices[matrix.indptr[:-1]])


class SkylineFactor:
    """The factor of a symmetric CSR matrix with sorted rows, as the context of a Python PC.

    Attributes:
        negative: The mask of the rows whose pivot is not positive.
    """

    def __init__(self, matrix: Sparse) -> None:
        self._ends = offsets_of(_envelope(matrix))
        self._factor = np.zeros(self._ends[-1])
        arrays = matrix.indptr, matrix.indices, matrix.data
        self._inverse = _factorise(*arrays, self._ends, self._factor)
        self.negative = ~((self._inverse > 0) & np.isfinite(self._inverse))

    def _solved(self, loads: Array) -> Array:
        x = np.array(loads, order="C")
        _substitute(self._ends, self._factor, self._inverse, (0,) * x.shape[1], x.ravel())
        return x

    def apply(self, _pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Solve for one load."""
        y.array[:] = self._solved(x.array_r[:, None])[:, 0]

    def matApply(self, _pc: PETSc.PC, x: PETSc.Mat, y: PETSc.Mat) -> None:
        """Solve for a block of loads."""
        y.getDenseArray()[:] = self._solved(x.getDenseArray(readonly=True))
