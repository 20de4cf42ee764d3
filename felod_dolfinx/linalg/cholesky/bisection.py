"""Recursive coordinate bisection of coarse cells.

One routine orders the cells for the ranks, forms the clusters, and gives a patch its elimination
tree. It measures in cell widths and cuts at whole multiples, so it follows the lines of a grid.
"""

import numba
import numpy as np

from felod_dolfinx.runtime.arrays import Array


@numba.njit(cache=True)
def _cut(lower: Array, upper: Array, cells: Array, width: float) -> tuple[int, float, int]:
    """Return the axis with most cells across, where to cut it, and how many parts it holds."""
    best, best_axis, position, parts = -1.0, 0, 0.0, 0
    for axis in range(lower.shape[1]):
        low, high, size = np.inf, -np.inf, 0.0
        for cell in cells:
            low = min(low, lower[cell, axis])
            high = max(high, upper[cell, axis])
            size += upper[cell, axis] - lower[cell, axis]
        across = (high - low) * len(cells) / size
        if across > best * (1 + 1e-6):  # the margins keep round-off from deciding a tie
            best, best_axis = across, axis
            parts = int(across / width + 0.499999)
            position = low + (high - low) * ((parts // 2) / max(parts, 1) + 1e-7)
    return best_axis, position, parts


@numba.njit(cache=True)
def bisect(lower: Array, upper: Array, width: float, to_cells: bool) -> tuple[Array, Array]:
    """Split cells, given by their bounding boxes, until each part is about `width` cells across.

    Args:
        lower: The boxes' lower corners.
        upper: Their upper corners.
        width: The width to reach.
        to_cells: Whether to go on halving the parts down to single cells.

    Returns:
        The order of the cells, and the tree's nodes with parents before children. A node is
        (start, stop, first child, depth); the second child follows the first; a leaf has -1.
    """
    order = np.arange(len(lower))
    spare = np.empty_like(order)
    nodes = np.full((max(2 * len(order), 1), 4), -1)
    nodes[0, 0], nodes[0, 1], nodes[0, 3] = 0, len(order), 0
    count, node = 1, 0
    while node < count:
        start, stop = nodes[node, 0], nodes[node, 1]
        middle = start
        if stop - start > 1:
            axis, position, parts = _cut(lower, upper, order[start:stop], width)
            if parts > 1:
                waiting = 0
                for at in range(start, stop):
                    cell = order[at]
                    if lower[cell, axis] + upper[cell, axis] < 2 * position:
                        order[middle] = cell
                        middle += 1
                    else:
                        spare[waiting] = cell
                        waiting += 1
                for at in range(waiting):
                    order[middle + at] = spare[at]
            if (to_cells or parts > 2) and not start < middle < stop:
                middle = (start + stop) // 2
        if start < middle < stop:
            nodes[node, 2] = count
            nodes[count, 0], nodes[count, 1] = start, middle
            nodes[count + 1, 0], nodes[count + 1, 1] = middle, stop
            nodes[count, 3] = nodes[count + 1, 3] = nodes[node, 3] + 1
            count += 2
        node += 1
    return order, nodes[:count]


def split_evenly(costs: Array, ranks: int) -> Array:
    """Return the ranges that give each rank consecutive items of about equal total cost."""
    centres = np.cumsum(costs) - costs / 2
    return np.searchsorted(centres, np.linspace(0, costs.sum(), ranks + 1))
