"""A smoother Gᵀ G ≈ A⁻¹, the factorised sparse approximate inverse of Kolotilina and Yeremin.

The rows of G at a node are the last rows of L⁻¹, where L Lᵀ is the part of A on the node and its
earlier neighbours. Unlike an incomplete factor, G exists for every definite A, and is the same on
any number of ranks.
"""

import numba
import numpy as np

from felod_dolfinx.linalg.blocks import BlockMatrix
from felod_dolfinx.linalg.vectors import Rows, Size
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.exceptions import IndefiniteError
from felod_dolfinx.runtime.parallel import total

#: A node keeps at most so many earlier neighbours, the most strongly coupled ones.
_NEIGHBOURS = 16
#: The share by which the diagonal grows. It keeps G A Gᵀ bounded if A is rounded or singular.
_SHIFT = 1e-5


@numba.njit(cache=True)
def _pattern(
    rows: Rows, size: Size, order: Array, scales: Array, owned: int
) -> tuple[Array, Array]:
    """Return the offsets and the columns of G. Each row ends in its own node."""
    offsets, columns, data = rows
    area = len(size) ** 2
    starts, found = np.zeros(owned + 1, np.int64), np.empty(offsets[owned] + owned, np.int32)
    strengths = np.empty(_NEIGHBOURS + 1, np.float32)
    for node in range(owned):
        row, count = found[starts[node] :], 0
        for entry in range(offsets[node], offsets[node + 1]):
            other = columns[entry]
            if order[other] >= order[node]:
                continue
            square = 0.0
            for i in range(area):
                square += data[area * entry + i] ** 2
            strength, at = np.float32(square * scales[node] * scales[other]), count
            while at and (strengths[at - 1], order[row[at - 1]]) < (strength, order[other]):
                strengths[at], row[at] = strengths[at - 1], row[at - 1]
                at -= 1
            strengths[at], row[at] = strength, other
            count = min(count + 1, _NEIGHBOURS)
        row[count] = node
        starts[node + 1] = starts[node] + count + 1
    return starts, found[: starts[owned]].copy()


@numba.njit(cache=True, fastmath={"contract", "reassoc"})
def _fill(rows: Rows, size: Size, free: Array, starts: Array, found: Array, blocks: Array) -> bool:
    """Compute the blocks of G, and tell whether all the small matrices were definite."""
    offsets, columns, data = rows
    n = len(size)
    place = np.full(len(offsets), -1, np.int32)  # the last entry takes the column -1
    factor = np.empty((n * (_NEIGHBOURS + 1), n * (_NEIGHBOURS + 1)))
    row = np.empty(len(factor))
    for node in range(len(starts) - 1):
        nodes = found[starts[node] : starts[node + 1]]
        width = n * len(nodes)
        factor[:width, :width] = 0.0
        for p, other in enumerate(nodes):
            place[other] = p
            for entry in range(offsets[other], offsets[other + 1]):
                q = place[columns[entry]]
                if q >= 0:
                    for i in range(n):
                        for j in range(n):
                            is_free = free[other, i] & free[columns[entry], j]
                            factor[n * p + i, n * q + j] = data[n * (n * entry + i) + j] * is_free
            for i in range(n):
                at = n * p + i
                factor[at, at] = factor[at, at] * (1 + _SHIFT) if free[other, i] else 1.0
        for other in nodes:
            place[other] = -1
        # Cholesky's factor, with the reciprocals on its diagonal.
        for i in range(width):
            for j in range(i + 1):
                rest = factor[i, j]
                for k in range(j):
                    rest -= factor[i, k] * factor[j, k]
                if j == i and not rest > 0:
                    return False
                factor[i, j] = rest * factor[j, j] if j < i else rest**-0.5
        # A row g of L⁻¹ solves Lᵀ g = e.
        for i in range(n):
            row[:width] = 0.0
            row[width - n + i] = free[node, i]
            for j in range(width - 1, -1, -1):
                row[j] *= factor[j, j]
                for k in range(j):
                    row[k] -= factor[j, k] * row[j]
                blocks[starts[node] + j // n, i, j % n] = row[j]
    return True


def approximate_inverse(matrix: BlockMatrix, free: Array, keys: Array) -> BlockMatrix:
    """Return G, with no entries at fixed unknowns. Collective.

    Args:
        matrix: A.
        free: The mask of the owned unknowns that are not fixed.
        keys: A whole number below 2⁵³ for each owned node, which gives their order.
    """
    nodes, rows = matrix.columns, matrix.among(matrix.columns)
    order = nodes.places_by(keys)
    traces = np.abs(matrix.diagonal).sum(axis=1)
    scales = nodes.with_ghosts(1 / np.where(traces > 0, traces, 1.0))
    starts, found = _pattern(rows, matrix.size, order, scales, nodes.owned)
    blocks = np.empty((len(found), *matrix.blocks.shape[1:]))
    if total(
        nodes.comm, not _fill(rows, matrix.size, nodes.with_ghosts(free), starts, found, blocks)
    ):
        raise IndefiniteError
    return BlockMatrix(starts, found, blocks, nodes)
