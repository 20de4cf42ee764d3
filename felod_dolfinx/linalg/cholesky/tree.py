"""The symbolic half of a nested dissection: which unknowns each dense front holds."""

from typing import NamedTuple

import numba
import numpy as np

from felod_dolfinx.linalg.cholesky.bisection import bisect
from felod_dolfinx.runtime.arrays import Array, offsets_of
from felod_dolfinx.runtime.indexing import Ragged


class Fronts(NamedTuple):
    """The fronts of a binary tree, children before parents.

    Attributes:
        position: Each unknown's place in the order of elimination, or -1 if it takes no part.
        order: The unknown at each place.
        unknowns: The cells' unknowns in terms of those places, or -1.
        offsets: Where each cell's begin among them.
        children: Each front's two children: a front, or ``-1 - cell``, or `NONE`.
        parity: Its depth modulo 2, which picks the stack for its update matrix.
        pivots: The place of its first pivot; the last entry is the number of all pivots.
        starts: Where in `updates` its other unknowns begin.
        updates: The places of those unknowns, ascending for each front.
        panels: Where its columns of the factor begin.
        stack: Where in the stacks its update matrix begins; the last entry is their size.
    """

    position: Array
    order: Array
    unknowns: Array
    offsets: Array
    children: Array
    parity: Array
    pivots: Array
    starts: Array
    updates: Array
    panels: Array
    stack: Array


NONE = -(2**30)


@numba.njit(cache=True)
def _homes(index: Array, offsets: Array, parent: Array, above: Array, size: int) -> Array:
    """Return the lowest front that holds all cells of each unknown."""
    home = np.full(size, -1)
    for cell in range(len(above)):
        for unknown in index[offsets[cell] : offsets[cell + 1]]:
            if 0 <= unknown < size:
                first, second = above[cell], above[cell] if home[unknown] < 0 else home[unknown]
                while first != second:
                    if first < second:
                        first = parent[first]
                    else:
                        second = parent[second]
                home[unknown] = first
    return home


@numba.njit(cache=True)
def _updates(
    index: Array, offsets: Array, children: Array, pivots: Array, size: int
) -> tuple[Array, Array]:
    starts = np.zeros(len(children) + 1, dtype=np.int64)
    updates = np.empty(4 * size, dtype=np.uint32)
    seen = np.zeros(size, dtype=np.uint8)
    for front in range(len(children)):
        for child in children[front]:
            if child >= 0:
                for at in range(starts[child], starts[child + 1]):
                    seen[updates[at]] = 1
            elif child != NONE:
                for unknown in index[offsets[-1 - child] : offsets[-child]]:
                    if unknown >= 0:
                        seen[unknown] = 1
        count = starts[front]
        if count + size > len(updates):
            grown = np.empty(2 * len(updates), dtype=np.uint32)
            for at in range(count):
                grown[at] = updates[at]
            updates = grown
        for unknown in range(pivots[front + 1], size):
            if seen[unknown]:
                seen[unknown] = 0
                updates[count] = unknown
                count += 1
        starts[front + 1] = count
    return starts, updates


@numba.njit(cache=True)
def _stack_offsets(children: Array, parity: Array, sizes: Array) -> Array:
    """Place each update matrix; a parent's is never on its children's stack, so none moves."""
    offsets = np.zeros(len(sizes) + 1, dtype=np.int64)
    tops = np.zeros(2, dtype=np.int64)
    for front in range(len(sizes)):
        offsets[front] = tops[parity[front]]
        tops[parity[front]] += sizes[front]
        offsets[-1] = max(offsets[-1], tops[parity[front]])
        for child in children[front]:
            if child >= 0:
                tops[parity[child]] -= sizes[child]
    return offsets


def _tree(lower: Array, upper: Array) -> tuple[Array, Array]:
    """Halve the cells again and again; return the fronts' `children` and `parity`."""
    order, nodes = bisect(lower, upper, 1.0, True)
    stop, first_child, depth = nodes[:, 1:].T
    inner = np.flatnonzero(first_child >= 0)
    if len(inner) == 0:
        return np.array([[-1, NONE]]), np.zeros(1, dtype=np.int64)
    inner = inner[np.lexsort((-depth[inner], stop[inner]))]  # children before their parents
    names = -1 - order[nodes[:, 0]]
    names[inner] = np.arange(len(inner))
    return names[first_child[inner, None] + [0, 1]], depth[inner] % 2


def analyse(lower: Array, upper: Array, index: Ragged, eliminated: int, size: int) -> Fronts:
    """Plan the elimination of a patch's leading unknowns; the others stay to the end.

    Args:
        lower: The lower corners of the cells' bounding boxes.
        upper: Their upper corners.
        index: The unknowns of each cell, or -1.
        eliminated: The number of leading unknowns.
        size: The number of all unknowns.
    """
    children, parity = _tree(lower, upper)
    front, child = np.arange(children.size) // 2, children.ravel()
    parent, above = np.zeros(len(children), dtype=np.int64), np.zeros(len(index), dtype=np.int64)
    is_cell = (child < 0) & (child != NONE)
    parent[child[child >= 0]], above[-1 - child[is_cell]] = front[child >= 0], front[is_cell]

    # An unknown is a pivot of the lowest front that holds all its cells.
    home = _homes(index.values, index.offsets, parent, above, eliminated)
    position = np.append(np.arange(size, dtype=np.int32), np.int32(-1))
    position[np.argsort(home, kind="stable")] = np.arange(eliminated)
    pivots = offsets_of(np.bincount(home, minlength=len(children)))

    placed = Ragged(index.offsets, position[index.values])
    updates = Ragged(*_updates(placed.values, index.offsets, children, pivots, size))
    return planned(position[:-1], placed, children, parity, pivots, updates)


def planned(
    position: Array, cells: Ragged, children: Array, parity: Array, pivots: Array, updates: Ragged
) -> Fronts:
    """Lay out the memory. A front passes on a matrix for its `updates`, which are pivots later."""
    own, others = np.diff(pivots), updates.counts
    panels, stack = offsets_of(own * (own + others)), _stack_offsets(children, parity, others**2)
    used = np.flatnonzero(position >= 0)
    order = np.empty(len(used), dtype=np.uint32)
    order[position[used]] = used
    tree = children, parity, pivots, updates.offsets, updates.values
    return Fronts(position, order, cells.values, cells.offsets, *tree, panels, stack)
