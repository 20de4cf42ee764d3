"""A smoother Gᵀ G ≈ A⁻¹, the factorised sparse approximate inverse of Kolotilina and Yeremin.

The rows of G at a node are the last rows of L⁻¹, where L Lᵀ is the part of A on the node and its
earlier neighbours. Unlike an incomplete factor, G exists for every definite A, and is the same on
any number of ranks.
"""

import numba
import numpy as np

from felod_dolfinx.linalg.blocks import BlockMatrix
from felod_dolfinx.linalg.vectors import Rows, Size, less_dot, less_product
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.exceptions import IndefiniteError
from felod_dolfinx.runtime.parallel import total

#: A node keeps at most so many earlier neighbours, the most strongly coupled ones.
_NEIGHBOURS = 16
#: The share by which the diagonal grows. It keeps G A Gᵀ bounded if A is rounded or singular.
_SHIFT = 1e-5
#: So many nodes' small matrices are factorised together, one in each lane.
_LANES = (0,) * 8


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


@numba.njit(cache=True)
def _gather(
    rows: Rows,
    size: Size,
    free: Array,
    nodes: Array,
    place: Array,
    lower: Array,
    lane: int,
    first: int,
) -> None:
    """Copy the part of A on some nodes into a lane of a packed triangle, from row `first` on."""
    (offsets, columns, data), n = rows, len(size)
    for p, node in enumerate(nodes):
        place[node] = first + n * p
        for entry in range(np.uint64(offsets[node]), np.uint64(offsets[node + 1])):
            other = columns[entry]
            if place[other] < 0:
                continue
            for i in range(n):
                row = place[node] + i
                for j in range(n):
                    if free[node, i] and free[other, j] and place[other] + j <= row:
                        at = np.uint64(row * (row + 1) // 2 + place[other] + j)
                        lower[at, lane] = data[np.uint64(n * (n * np.int64(entry) + i) + j)]
    for node in nodes:
        place[node] = -1


@numba.njit(cache=True, error_model="numpy")
def _fill(rows: Rows, size: Size, free: Array, starts: Array, found: Array, blocks: Array) -> bool:
    """Compute the blocks of G, and tell whether all the small matrices were definite."""
    n, lanes, most = len(size), len(_LANES), len(size) * (_NEIGHBOURS + 1)
    place = np.full(len(rows[0]), -1, np.int32)  # the last entry takes the column -1
    begins = np.arange(most + 1).cumsum()
    one, counts = begins[-1], starts[1:] - starts[:-1]
    lower, g, order = (
        np.ones((one + 1, lanes)),
        np.empty((most, lanes)),
        np.argsort(counts, kind="mergesort"),
    )
    for start in range(0, len(order), lanes):
        # A smaller matrix follows rows of the identity, and fixed unknowns have such rows too.
        nodes = order[start : start + lanes]
        width = n * counts[nodes[-1]]
        lower[: begins[width]] = 0.0
        for i in range(width):
            lower[begins[i] + i] = 1.0
        for lane, node in enumerate(nodes):
            own = found[starts[node] : starts[node + 1]]
            _gather(rows, size, free, own, place, lower, lane, width - n * len(own))
        # Cholesky's factor, with the reciprocals on its diagonal.
        for j in range(width):
            pivot = begins[j] + j
            for lane in range(lanes):
                lower[pivot, lane] *= 1 + _SHIFT
            less_dot(_LANES, (lower, begins[j]), begins[j], j, one)
            for lane in range(lanes):
                if not lower[pivot, lane] > 0:
                    return False
                lower[pivot, lane] = 1 / np.sqrt(lower[pivot, lane])
            for i in range(j + 1, width):
                less_dot(_LANES, (lower, begins[i]), begins[j], j, pivot)
        # A row g of L⁻¹ solves Lᵀ g = e.
        for i in range(n):
            g[:width] = 0.0
            g[width - n + i] = 1.0
            for j in range(width - 1, -1, -1):
                for lane in range(lanes):
                    g[j, lane] *= lower[begins[j] + j, lane]
                for k in range(j):
                    less_product(_LANES, (g, k), (lower, begins[j] + k), (g, j), ())
            for lane, node in enumerate(nodes):
                for p in range(counts[node]):
                    for j in range(n):
                        value = g[width - n * (counts[node] - p) + j, lane]
                        blocks[starts[node] + p, i, j] = value * free[node, i]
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


@numba.njit(cache=True)
def relaxed(
    inverse: Array, weight: float, load: Array, image: Array | None, x: Array | None
) -> Array:
    """Return Jacobi's x + ω D⁻¹ (ℓ - A x), given A x, whose place it takes. Both may be None."""
    out = np.empty_like(load) if image is None else image
    y, right, count = out.reshape(-1), load.reshape(-1), load.size // max(1, len(inverse))
    start, factor = right if x is None else x.reshape(-1), load.dtype.type(weight)
    # The lanes run along a single column, or across several.
    for row in range(1 if count == 1 else len(inverse)):
        first = np.uint64(row * count)
        for j in range(np.uint64(len(inverse) if count == 1 else count)):
            i, share = first + j, factor * (inverse[j] if count == 1 else inverse[row])
            y[i] = share * right[i] if x is None else start[i] + share * (right[i] - y[i])
    return out
