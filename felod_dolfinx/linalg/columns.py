"""Arithmetic on a block of columns, in one pass each. NumPy is slow along such short rows."""

import numba
import numpy as np

from felod_dolfinx.runtime.arrays import Array

#: Single precision is slow with far smaller numbers, which count for nothing beside one.
_NEGLIGIBLE = 1e-20


@numba.njit(cache=True, fastmath={"contract"})
def dots(x: Array, y: Array) -> Array:
    """Return x·y for each column."""
    sums = np.zeros(x.shape[1])
    for row in range(len(x)):
        for j in range(len(sums)):
            sums[j] += x[row, j] * y[row, j]
    return sums


@numba.njit(cache=True, fastmath={"contract"})
def add(x: Array, factors: Array, y: Array, out: Array) -> Array:
    """Return x + factor · y in `out`."""
    for row in range(len(x)):
        for j in range(len(factors)):
            out[row, j] = x[row, j] + factors[j] * y[row, j]
    return out


@numba.njit(cache=True)
def scaled(x: Array, factors: Array, out: Array) -> Array:
    """Return factor · x in `out`. One of the two has single precision, and entries of size one."""
    least = 0.0 if out.itemsize == 8 else _NEGLIGIBLE
    if len(factors) == 1:  # the lanes then run along the column
        given, into = x.reshape(-1), out.reshape(-1)
        for row in range(len(x)):
            value = given[row] * factors[0]
            into[row] = 0.0 if abs(value) < least else value
        return out
    for row in range(len(x)):
        for j in range(len(factors)):
            value = x[row, j] * factors[j]
            out[row, j] = 0.0 if abs(value) < least else value
    return out


@numba.njit(cache=True)
def peaks(x: Array, counted: Array) -> Array:
    """Return each column's largest absolute value in some rows. It ignores what is not a number."""
    found = np.zeros(x.shape[1])
    for row in range(len(x)):
        for j in range(len(found) * counted[row]):
            size = abs(x[row, j])
            found[j] = size if size > found[j] else found[j]
    return found


@numba.njit(cache=True, fastmath={"contract"})
def weighted_squares(x: Array, weights: Array) -> Array:
    """Return Σ weight · x² for each column."""
    sums = np.zeros(x.shape[1])
    for row in range(len(x)):
        for j in range(len(sums)):
            sums[j] += weights[row] * x[row, j] ** 2
    return sums


@numba.njit(cache=True)
def taken(x: Array, chosen: Array, out: Array) -> Array:
    """Return some columns as the rows of `out`."""
    for start in range(0, len(x), 256):
        for at, j in enumerate(chosen):
            for row in range(start, min(start + 256, len(x))):
                out[at, row] = x[row, j]
    return out
