"""A grid of equal boxes that is a few fine cells wide, and its hats at the fine nodes.

A node lies in the *home* of its nearest grid vertex: the box of one cell's size around that vertex.
A cell's patch is the homes of its corners. So a node is in the patches of the 2ᵈ cells around its
vertex, and the basis functions of the 3ᵈ vertices of those cells can reach it: its *window*.
"""

import functools
from dataclasses import dataclass

from mpi4py import MPI

import numba
import numpy as np

from felod_dolfinx.linalg.blocks import BlockMatrix
from felod_dolfinx.runtime.arrays import Array, distinct, offsets_of
from felod_dolfinx.runtime.indexing import LocalIndex
from felod_dolfinx.runtime.parallel import bounding_box, total

#: A point on a grid line goes to the upper side, whatever round-off says.
NUDGE = 1.3e-6
#: Smaller values of a function are what round-off leaves of zeros.
_NEGLIGIBLE = 1e-12
#: The vertices beyond the bounding box on each side, which keep all their numbers positive.
_MARGIN = 2


@dataclass(frozen=True)
class LevelGrid:
    """The boxes. A vertex has a number by its place, and a cell that of its lowest corner.

    Attributes:
        lower: The vertex with the indices 0.
        widths: The size of a cell along each axis.
        counts: The number of vertices along each, margins included.
    """

    lower: Array
    widths: Array
    counts: Array

    @classmethod
    def over(cls, bounds: Array, widths: Array) -> "LevelGrid":
        """Cover a box, from its lower corner on."""
        counts = (np.ptp(bounds, axis=0) / widths + NUDGE).astype(np.int64) + 2 * _MARGIN + 1
        return cls(bounds[0] - _MARGIN * widths, widths, counts)

    def coarsened(self, factor: int) -> "LevelGrid":
        """Return a grid with wider cells, which covers all vertices of this one."""
        first = self.lower + (_MARGIN - factor * _MARGIN) * self.widths
        return LevelGrid.over(
            np.array([first, self.lower + self.counts * self.widths]), factor * self.widths
        )

    @functools.cached_property
    def strides(self) -> Array:
        """What a step along each axis adds to a number."""
        return np.cumprod([1, *self.counts[:-1]])

    def steps(self, count: int) -> Array:
        """Return the indices of a box of count^d vertices, in the order of their numbers."""
        return np.array(list(np.ndindex((count,) * len(self.counts))))[:, ::-1]

    def scaled(self, x: Array) -> Array:
        """Return positions in units of cells."""
        return (x - self.lower) / self.widths  # type: ignore[no-any-return]

    def cells_at(self, scaled: Array) -> Array:
        """Return the indices of the cell at each scaled position."""
        return (scaled + NUDGE).astype(np.int64)

    def homes_at(self, scaled: Array) -> Array:
        """Return the indices of the nearest vertex."""
        return self.cells_at(scaled + 0.5)

    def places_of(self, numbers: Array) -> Array:
        """Return the positions of vertices."""
        return self.lower + self.widths * (numbers[:, None] // self.strides % self.counts)  # type: ignore[no-any-return]

    def basis(
        self, comm: MPI.Comm, x: Array, free: Array, windows: Array | None
    ) -> tuple[BlockMatrix, Array]:
        """Number the functions that are not zero everywhere, and round them. Collective.

        Args:
            comm: The ranks.
            x: The positions of the owned nodes.
            free: The mask of their free unknowns.
            windows: What is added to each hat of a node's window at that node, if anything.

        Returns:
            The functions as the columns of a matrix, and the numbers of the owned ones' vertices.
        """
        nearest = self.homes_at(scaled := self.scaled(x))
        homes, home_of = np.unique(nearest @ self.strides, return_inverse=True)
        vertices = (homes[:, None] + (self.steps(3) - 1) @ self.strides).ravel()
        offsets, places, blocks = _compressed(scaled - nearest, free, windows, home_of)
        is_used = np.zeros(len(vertices), dtype=bool)
        is_used[places] = True
        # A vertex belongs to the first rank that uses it.
        used = comm.allgather(distinct(vertices[is_used]))
        known, first = np.unique(np.concatenate(used), return_index=True)
        owners = np.arange(comm.size).repeat([len(each) for each in used])[first]
        numbers = np.argsort(np.argsort(owners, kind="stable"))
        wanted = numbers[np.searchsorted(known, vertices[is_used])]
        columns = LocalIndex.using(
            comm, offsets_of(np.bincount(owners, minlength=comm.size)), wanted
        )
        local = np.zeros(len(vertices), dtype=np.int32)
        local[is_used] = columns.local(wanted)
        return BlockMatrix(offsets, local[places], blocks, columns), known[owners == comm.rank]


@numba.njit(cache=True)
def _hats(from_home: Array, values: Array) -> None:
    """Compute the hats of a node's window."""
    values[0], count = 1.0, 1
    for distance in from_home:
        away = distance * (abs(distance) > NUDGE)
        for at in range(count):
            values[2 * count + at] = values[at] * max(away, 0.0)
            values[count + at] = values[at] * (1 - abs(away))
            values[at] *= max(-away, 0.0)
        count *= 3


@numba.njit(cache=True)
def _compressed(
    from_home: Array, free: Array, windows: Array | None, home_of: Array
) -> tuple[Array, Array, Array]:
    """Return the rows' offsets, and the blocks that are not zero with their places in all homes."""
    (nodes, dim), n = from_home.shape, free.shape[1]
    hats, room = np.empty(3**dim), 1 + nodes * (2 if windows is None else 3) ** dim
    offsets, places = np.zeros(nodes + 1, np.int64), np.empty(room, np.int32)
    blocks, used = np.empty((room, n, n), np.float32), 0
    for node in range(nodes):
        _hats(from_home[node], hats)
        for at, hat in enumerate(hats):
            places[used], is_kept = home_of[node] * len(hats) + at, False
            for i in range(n):
                for j in range(n):
                    value = hat * (i == j) * free[node, i]
                    if windows is not None:
                        value += windows[node, at, i, j]
                    blocks[used, i, j] = value
                    is_kept |= abs(value) > _NEGLIGIBLE
            used += is_kept
        offsets[node + 1] = used
    return offsets, places[:used], blocks[:used]


@numba.njit(cache=True)
def neighbourhoods(offsets: Array, columns: Array, x: Array) -> tuple[Array, Array]:
    """Return the lower corner of each row's neighbours, and their reach along each axis."""
    lower, reaches = x[: len(offsets) - 1].copy(), np.zeros((len(offsets) - 1, x.shape[1]))
    for node in range(len(lower)):
        for axis in range(x.shape[1]):
            least = most = x[node, axis]
            for entry in range(offsets[node], offsets[node + 1]):
                least, most = (
                    min(least, x[columns[entry], axis]),
                    max(most, x[columns[entry], axis]),
                )
            lower[node, axis] = least
            reaches[node, axis] = max(x[node, axis] - least, most - x[node, axis])
    return lower, reaches


def grid_for(comm: MPI.Comm, x: Array, reaches: Array, ratio: float) -> LevelGrid:
    """Return a grid whose cells hold about ratio^d nodes, and are shaped as the fine ones.

    Args:
        comm: The ranks.
        x: The positions of the owned nodes.
        reaches: How far each one's neighbours lie along each axis.
        ratio: H/h.

    Note:
        Collective.
    """
    bounds, dim = bounding_box(comm, x), x.shape[1]
    # A surface in space has no reach across itself.
    reaches = np.maximum(reaches, 1e-3 * reaches.max(axis=1, keepdims=True))
    logarithms = np.log(reaches[reaches[:, 0] > 0])
    *sums, count = total(comm, [*logarithms.sum(axis=0), len(logarithms)])
    grid = LevelGrid.over(bounds, ratio * np.exp(np.array(sums) / max(count, 1)))
    # Simplices and higher degrees put more nodes into a box of their cells' size.
    cells, counts = np.unique(grid.cells_at(grid.scaled(x)) @ grid.strides, return_counts=True)
    cells, counts = (
        np.concatenate(each) for each in zip(*comm.allgather((cells, counts)), strict=True)
    )
    counts = np.sort(np.bincount(np.unique(cells, return_inverse=True)[1], counts))
    typical = counts[np.searchsorted(counts.cumsum(), counts.sum() / 2)]
    return LevelGrid.over(bounds, grid.widths * min(1.0, ratio / typical ** (1 / dim)))


def keys_of(bounds: Array, x: Array) -> Array:
    """Return whole numbers below 2⁵³ that order points by their last axis, and then the others."""
    bits = min(24, 52 // x.shape[1])
    steps = ((x - bounds[0]) / np.ptp(bounds, axis=0) * (2**bits - 1) + 0.37).astype(np.int64)
    return steps @ (1 << bits * np.arange(x.shape[1]))  # type: ignore[no-any-return]
