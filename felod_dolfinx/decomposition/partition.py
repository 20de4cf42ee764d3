"""Sorting the terms of a fine operator into coarse cells.

A term is a small matrix on some unknowns, as that of a fine cell or facet, and lies in one cell of
a coarse grid. The terms in a grid cell may fall apart, across a slit or a wall. Each connected
part is then a coarse cell of its own, and so is each connected part of a hat's support.
"""

import functools
from collections.abc import Sequence

import numba
import numpy as np

from felod_dolfinx.linalg.cholesky.bisection import bisect, split_evenly
from felod_dolfinx.runtime.arrays import (
    Array,
    components,
    distinct,
    find,
    label_rows,
    offsets_of,
    ranges_of,
)
from felod_dolfinx.runtime.indexing import LocalIndex, Ragged
from felod_dolfinx.runtime.parallel import rank_ranges


@numba.njit(cache=True)
def _root(joined: Array, node: int) -> int:
    while joined[node] != node:
        joined[node] = joined[joined[node]]
        node = joined[node]
    return node


@numba.njit(cache=True)
def _add_copies(
    boxes: Array, dofs: Array, latest: Array, table: Array, count: int, copies: Array
) -> int:
    """Give each unknown of each term its copy for the term's grid cell, and join those copies.

    A row of `table` has a copy's unknown, its grid cell, the unknown's copy before it, and a copy
    that it is joined to. `latest` has each unknown's last copy. Returns the number of rows.
    """
    joined = table[:, 3]
    for term in range(len(dofs)):
        for k in range(dofs.shape[1]):
            copy = latest[dofs[term, k]]
            while copy >= 0 and table[copy, 1] != boxes[term]:
                copy = table[copy, 2]
            if copy < 0:
                if count == len(table):
                    return -1
                copy, count = count, count + 1
                table[copy, 0], table[copy, 1] = dofs[term, k], boxes[term]
                table[copy, 2], table[copy, 3] = latest[dofs[term, k]], copy
                latest[dofs[term, k]] = copy
            copies[term, k] = copy
            first, second = _root(joined, copies[term, 0]), _root(joined, copy)
            joined[max(first, second)] = min(first, second)
    for copy in range(count):
        joined[copy] = joined[joined[copy]]
    return count


class Partition:
    """The coarse cells of some terms. Each has its own *copy* of the unknowns that it touches.

    Args:
        dofs: The numbering of the unknowns.
        keys: A number for each local unknown that orders them and that no partition changes.
        corners: The corners of the grid's cells.
        terms: Groups of this rank's terms: the grid cell of each, and a row with its unknowns.

    Attributes:
        boxes: The grid cell of each coarse cell. Neighbours in space are close in order.
        ranges: The ranks' runs of coarse cells, with about equally many unknowns.
        copies: For each group, the copies that its terms couple.
        dof_of, cell_of: The local unknown and the coarse cell of each copy.

    Note:
        The constructor is collective.
    """

    def __init__(
        self, dofs: LocalIndex, keys: Array, corners: Array, terms: Sequence[tuple[Array, Array]]
    ) -> None:
        self.dofs = dofs
        self.keys = keys
        comm = dofs.comm
        table = self._make_copies(terms)
        self.dof_of = table[:, 0].copy()

        # The parts on this rank, joined with the other ranks' where they share an unknown.
        is_root = table[:, 3] == np.arange(len(table))
        part, boxes = (np.cumsum(is_root) - 1)[table[:, 3]], table[is_root, 1]
        first = rank_ranges(comm, len(boxes))[comm.rank]
        least = np.full(len(boxes), np.inf)
        np.minimum.at(least, part, keys[self.dof_of])
        shared = (dofs.with_ghosts(dofs.summed(np.ones(dofs.size))) > 1)[self.dof_of]
        links = [first + part[shared], table[shared, 1], dofs.numbers_of(self.dof_of[shared])]
        found = comm.allgather((boxes, least, np.bincount(part), np.column_stack(links)))
        boxes, least, sizes, linked = map(np.concatenate, zip(*found, strict=True))
        nodes, count = label_rows(linked[:, 1:])
        _, whole = components(linked[:, 0], len(boxes) + nodes, len(boxes) + count)

        # Order the coarse cells by their grid cells, and within one by their least keys.
        used = np.unique(boxes)
        order = bisect(corners[used].min(axis=1), corners[used].max(axis=1), 1.0, True)[0]
        by_place = np.lexsort((least, np.argsort(order)[np.searchsorted(used, boxes)]))
        _, leading, whole = np.unique(whole[by_place], return_index=True, return_inverse=True)
        numbers = np.empty(len(boxes), dtype=np.int32)
        numbers[by_place] = np.argsort(np.argsort(leading))[whole]
        self.boxes = boxes[by_place][np.sort(leading)]
        self.cell_of = numbers[first + part]
        self.ranges = split_evenly(np.bincount(numbers, sizes), comm.size)

    def _make_copies(self, terms: Sequence[tuple[Array, Array]]) -> Array:
        self.copies = [np.empty(dofs.shape, dtype=np.int32) for _, dofs in terms]
        room, count = 3 * self.dofs.size // 2, -1
        while count < 0:
            table, latest = np.empty((room, 4), np.int32), np.full(self.dofs.size, -1, np.int32)
            room, count = 2 * room + 1, 0
            for (boxes, dofs), copies in zip(terms, self.copies, strict=True):
                if count >= 0:
                    boxes, dofs = (np.ascontiguousarray(a, dtype=np.int32) for a in (boxes, dofs))
                    count = _add_copies(boxes, dofs, latest, table, count, copies)
        return table[:count]

    def __len__(self) -> int:
        """Return the number of coarse cells."""
        return len(self.boxes)

    @functools.cached_property
    def cells_of_dofs(self) -> Ragged:
        """The coarse cells of each owned unknown, ascending. Collective."""
        dofs, ghost = self.dofs, self.dof_of >= self.dofs.owned
        pairs = self.dof_of[~ghost].astype(np.int64) * len(self) + self.cell_of[~ghost]
        foreign = dofs.numbers_of(self.dof_of[ghost]) * len(self) + self.cell_of[ghost]
        arrived = np.concatenate(dofs.comm.allgather(foreign)) - dofs.first * len(self)
        arrived = arrived[(arrived >= 0) & (arrived < dofs.owned * len(self))]
        rows, cells = np.divmod(distinct(np.concatenate([pairs, arrived])), len(self))
        return Ragged(offsets_of(np.bincount(rows, minlength=dofs.owned)), cells.astype(np.int32))

    @functools.cached_property
    def neighbours(self) -> Array:
        """All pairs of coarse cells that share an unknown, as two rows. Collective."""
        shared = self.cells_of_dofs.take(np.flatnonzero(self.cells_of_dofs.counts > 1))
        incidence = shared.incidence(len(self))
        pairs = np.array((incidence.T @ incidence).nonzero())
        return np.unique(np.hstack(self.dofs.comm.allgather(pairs)), axis=1)

    def split_vertices(self, cells: Array, vertices: Array) -> tuple[Array, int]:
        """Label distinct pairs of a cell and a grid vertex by the part of the hat's support.

        Returns:
            The part of each pair, in the order of the parts' first pairs, and their number.
        """
        first, second = self.neighbours
        width = int(vertices.max(initial=0)) + 1
        names = cells.astype(np.int64) * width + vertices
        order = np.argsort(names)
        starts = np.searchsorted(cells[order], np.arange(len(self) + 1))
        counts = np.diff(starts)[first]
        own = order[ranges_of(starts[first], counts)]
        other = find(names[order], second.repeat(counts).astype(np.int64) * width + vertices[own])
        count, parts = components(own[other >= 0], order[other[other >= 0]], len(cells))
        return parts, count
