"""Conforming refinement of simplices to a wanted size.

An edge is bisected when it is longer than the size wanted at its midpoint, and each cell bisects
the longest such edge first. Both rules look at the edge alone, so the mesh stays conforming.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.exceptions import InputError

#: Every rank holds the graded cells, so their number is bounded.
MAX_GRADED_CELLS = 5_000_000


@dataclass(frozen=True)
class Refinement:
    """A refined mesh. A subset is a bit mask of the corners of a cell's parent.

    Attributes:
        x: The nodes, the given ones first.
        cells: The nodes of each cell.
        parent: Its parent.
        subset: For each of its corners, the parent's sub-simplex that it lies in.
        new_parent: For each added node, a parent that holds it.
        new_subset: Its sub-simplex there.
    """

    x: Array
    cells: Array
    parent: Array
    subset: Array
    new_parent: Array
    new_subset: Array


def bisect_edges(
    x: Array,
    cells: Array,
    parent: Array,
    subset: Array,
    size: Callable[[Array], Array],
    smallest: float,
) -> Refinement:
    """Bisect edges until none is longer than `size` at its midpoint, which is at least `smallest`.

    The first four arguments are as in `Refinement`.
    """
    ends = np.array(list(itertools.combinations(range(cells.shape[1]), 2)))
    given, midpoint_of = len(x), dict[int, int]()
    done, added = [], []
    while len(parent):
        # Set aside the cells that are small enough.
        pairs = np.sort(cells[:, ends], axis=2)
        first, second = x[pairs[..., 0]], x[pairs[..., 1]]
        length = np.linalg.norm(first - second, axis=2)
        marked = length > size((first + second) / 2)
        split = marked.any(axis=1)
        done.append((cells[~split], parent[~split], subset[~split]))
        if len(done) > 500 or 2 * split.sum() + len(midpoint_of) > MAX_GRADED_CELLS:
            raise InputError(
                f"The grading passes the limit of {MAX_GRADED_CELLS} cells. Lower extra_levels."
            )
        parent, subset, cells = parent[split], subset[split], cells[split]

        # Choose each other cell's longest marked edge; the edge's name decides a tie.
        names = (pairs[..., 0] * 2**31 + pairs[..., 1])[split]
        score = np.where(marked, np.round(length / smallest * 2**12), -1)[split]
        edge = np.where(score == score.max(axis=1, keepdims=True), names, -1).argmax(axis=1)
        rows, (a, b) = np.arange(len(edge)), ends[edge].T
        joined = subset[rows, a] | subset[rows, b]

        # Add the midpoints that are new.
        edges, sample, inverse = np.unique(
            names[rows, edge], return_index=True, return_inverse=True
        )
        middle = np.array(
            [midpoint_of.setdefault(name, given + len(midpoint_of)) for name in edges.tolist()], int
        )
        new = sample[middle >= len(x)]
        x = np.vstack([x, (x[cells[new, a[new]]] + x[cells[new, b[new]]]) / 2])
        added.append((parent[new], joined[new]))

        # Each half has the midpoint in place of one end.
        halves = np.concatenate([rows, rows + len(rows)]), np.concatenate([a, b])
        parent, subset, cells = np.tile(parent, 2), np.tile(subset, (2, 1)), np.tile(cells, (2, 1))
        subset[halves], cells[halves] = np.tile(joined, 2), np.tile(middle[inverse], 2)
    columns = [*zip(*done, strict=True), *zip(*added, strict=True)]
    return Refinement(x, *(np.concatenate(column) for column in columns))
