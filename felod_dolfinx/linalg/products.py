"""Products of sparse matrices of small square blocks, row by row as Gustavson takes them.

SciPy's loop over a block's entries does not know their number, and takes three times as long.
"""

import numba
import numpy as np

from felod_dolfinx.linalg.vectors import Rows, Size, add_block_product
from felod_dolfinx.runtime.arrays import Array


@numba.njit(cache=True)
def _offsets(left: Rows, right: Rows, width: int) -> Array:
    offsets, seen_in = np.zeros(len(left[0]), np.int64), np.full(width, -1, np.int32)
    for row in range(len(offsets) - 1):
        count = 0
        for inner in left[1][left[0][row] : left[0][row + 1]]:
            for column in right[1][right[0][inner] : right[0][inner + 1]]:
                count += seen_in[np.uint32(column)] != row
                seen_in[np.uint32(column)] = row
        offsets[row + 1] = offsets[row] + count
    return offsets


@numba.njit(cache=True)
def _fill(size: Size, left: Rows, right: Rows, width: int, result: Rows) -> None:
    offsets, columns, data = result
    place = np.full(width, -1, np.int64)
    for row in range(len(offsets) - 1):
        first = used = offsets[row]
        for entry in range(left[0][row], left[0][row + 1]):
            inner = left[1][entry]
            for other in range(right[0][inner], right[0][inner + 1]):
                column = np.uint32(right[1][np.uint64(other)])
                if place[column] < first:
                    place[column], columns[used] = used, column
                    used += 1
                add_block_product(
                    size, (data, place[column]), (left[2], entry), (right[2], other), 0
                )


def product(size: Size, left: Rows, right: Rows, width: int) -> Rows:
    """Multiply two matrices, of which the second has so many columns of blocks."""
    offsets = _offsets(left, right, width)
    result = offsets, np.empty(offsets[-1], np.int32), np.zeros(offsets[-1] * len(size) ** 2)
    _fill(size, left, right, width, result)
    return result


@numba.njit(cache=True)
def transposed(size: Size, rows: Rows, width: int) -> Rows:
    """Transpose a matrix with so many columns of blocks."""
    offsets, columns, data = rows
    n, ends = len(size), np.zeros(width + 2, np.int64)
    for column in columns:
        ends[column + 2] += 1
    ends, found, blocks = np.cumsum(ends), np.empty_like(columns), np.empty_like(data)
    for row in range(len(offsets) - 1):
        for entry in range(offsets[row], offsets[row + 1]):
            at = ends[columns[entry] + 1]
            found[at], ends[columns[entry] + 1] = row, at + 1
            for i in range(n):
                for j in range(n):
                    blocks[n * (n * at + j) + i] = data[n * (n * entry + i) + j]
    return ends[:-1], found, blocks
