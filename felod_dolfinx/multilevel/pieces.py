"""Coarse functions that know the material: hats, cut into the pieces that hold together.

A plain hat ties all that lies under it, across any pore and any soft gap. Here each node takes the
stiffest node that reaches it under the hat, along links that are strong for the node they lead to.
Those that take the same one make a piece, which is a function of its own. So two grains under a hat
move apart freely, while the pieces still add up to the hat.
"""

from dataclasses import dataclass

import numba
import numpy as np

from felod_dolfinx.linalg.blocks import BlockMatrix
from felod_dolfinx.mesh.voxels import corner_steps
from felod_dolfinx.multilevel.voxels import VoxelGrid, Voxels
from felod_dolfinx.runtime.arrays import Array, offsets_of, ranges_of
from felod_dolfinx.runtime.indexing import LocalIndex
from felod_dolfinx.runtime.parallel import bounding_box, rank_ranges, total

#: A link is strong for a node if it has this share of the node's strongest.
_STRONG = 0.1
#: An axis is coarsened if its cells are at most so many times longer than the shortest.
_STRETCH = 1.8
#: A label is a node's stiffness times this, plus the number of its entry.
_ENTRIES = 2**40


@numba.njit(cache=True)
def _hats(places: Array, widths: Array, periods: Array, strides: Array) -> tuple[Array, ...]:
    """Return the offsets of the nodes' rows, the numbers of their vertices, and the values."""
    offsets = np.zeros(len(places) + 1, np.int64)
    for node in range(len(places)):
        count = 1
        for axis in range(len(widths)):
            count *= 1 + (places[node, axis] % widths[axis] > 0)
        offsets[node + 1] = offsets[node] + count
    vertices, values = np.zeros(offsets[-1], np.int32), np.ones(offsets[-1], np.float32)
    for node in range(len(places)):
        first, count = offsets[node], 1
        for axis, width in enumerate(widths):
            lower, beyond = divmod(places[node, axis], width)
            wraps = 0 < periods[axis] <= (lower + 1) * width
            share = beyond / (periods[axis] - lower * width if wraps else width)
            for at in range(first, first + count):
                if beyond:
                    vertices[at + count] = vertices[at] + (not wraps) * (lower + 1) * strides[axis]
                    values[at + count] = values[at] * share
                vertices[at] += lower * strides[axis]
                values[at] *= 1 - share
            count *= 1 + (beyond > 0)
    return offsets, vertices, values


@numba.njit(cache=True)
def _strongest(groups: Array, strengths: Array, levels: Array) -> None:
    for group in range(len(groups)):
        for node in groups[group]:
            levels[node] = max(levels[node], strengths[group])


@numba.njit(cache=True)
def _spread(
    groups: Array, strengths: Array, least: Array, hats: tuple[Array, Array], labels: Array
) -> bool:
    """Pass the greater label of each hat along the links, until none moves. Tell if any has."""
    offsets, vertices = hats
    best = np.zeros(vertices.max() + 1 if len(vertices) else 0, labels.dtype)
    moved, sweep = np.zeros(len(least), np.int32), 0  # the sweep in which a node has last moved
    has_moved = True
    while has_moved:
        has_moved, sweep = False, sweep + 1
        for step in range(len(groups)):
            group, latest = len(groups) - 1 - step if sweep % 2 else step, 0
            for a in range(groups.shape[1]):
                latest = max(latest, moved[groups[group, a]])
            if latest < sweep - 1:
                continue
            for stage in range(3):
                for a in range(groups.shape[1]):
                    node = groups[group, a]
                    for entry in range(np.uint64(offsets[node]), np.uint64(offsets[node + 1])):
                        vertex = np.uint32(vertices[entry])
                        if stage == 0:
                            best[vertex] = 0
                        elif stage == 1:
                            best[vertex] = max(best[vertex], labels[entry])
                        elif labels[entry] < best[vertex] and strengths[group] >= least[node]:
                            labels[entry], moved[node], has_moved = best[vertex], sweep, True
    return sweep > 1


@dataclass(frozen=True)
class CutHats:
    """The functions B of a level. The methods are collective.

    Attributes:
        grid: The fine cells.
        lengths: Their size along each axis, as the material sees it.
        widths: How many of them a coarse cell has along each.
        functions: The values, as columns.
        indices: Those of the fine node at which each owned function has its vertex.
    """

    grid: VoxelGrid
    lengths: Array
    widths: Array
    functions: BlockMatrix
    indices: Array

    @property
    def places(self) -> Array:
        """Where those vertices sit."""
        return self.grid.positions(self.indices)

    @property
    def vertices(self) -> Array:
        """Whole numbers that order the owned functions."""
        return np.arange(len(self.indices)) + self.functions.columns.first

    @classmethod
    def on(cls, matrix: Voxels, free: Array) -> "CutHats":
        """Return those of the first level, where each cell links its corners."""
        grid, n = matrix.grid, len(matrix.size)
        # A cell is the shorter along an axis, the more energy a slope along that has.
        slopes = np.kron(corner_steps(grid.dim) - 0.5, np.eye(n)).reshape(-1, grid.dim, n)
        energies = np.einsum("ian,ktij,jan->akt", slopes, matrix.table, slopes)
        sums = total(grid.nodes.comm, [matrix.per_cell(each).sum() for each in energies])
        links = grid.corners, matrix.strengths.astype(np.float32)
        lengths, widths = sums.clip(1e-300) ** -0.5, np.ones(grid.dim, np.int64)
        return cls._cut(grid, lengths, widths, grid.nodes, grid.places, links, free)

    def coarsened(self, matrix: BlockMatrix, free: Array) -> "CutHats":
        """Return those of the next level, given the Galerkin matrix of these."""
        rows, numbers = matrix.owners, matrix.columns.numbers()
        once = np.flatnonzero(numbers[matrix.indices] < numbers[rows])
        squares = np.einsum("nij,nij->n", matrix.blocks, matrix.blocks)
        strengths = np.sqrt(squares[once]).astype(np.float32)
        links = np.column_stack([rows[once], matrix.indices[once]]), strengths
        places = matrix.columns.with_ghosts(self.indices)
        return self._cut(self.grid, self.lengths, self.widths, matrix.columns, places, links, free)

    @classmethod
    def _cut(
        cls,
        grid: VoxelGrid,
        lengths: Array,
        widths: Array,
        nodes: LocalIndex,
        places: Array,
        links: tuple[Array, Array],
        free: Array,
    ) -> "CutHats":
        """Lay hats of twice the width over some nodes, and cut them.

        Args:
            grid: The fine cells.
            lengths: As the attribute.
            widths: The distances between the nodes.
            nodes: Their numbering.
            places: The indices of the local ones.
            links: Groups of local nodes that hold together, and how strongly.
            free: The mask of the owned ones' free unknowns.
        """
        comm, n = nodes.comm, free.shape[1]
        last = bounding_box(comm, places.max(axis=0, initial=0)[None] * 1.0)[1].astype(np.int64)
        sizes = np.where(last >= 2 * widths, lengths * widths, np.inf)
        widths = widths << ((sizes <= _STRETCH * sizes.min()) & np.isfinite(sizes))
        counts = last // widths + 2
        strides = np.cumprod([1, *counts[:-1]])
        offsets, vertices, values = _hats(places, widths, grid.periods, strides)

        # An entry is a hat at a node. Its first label is its own.
        used, per_node = int(offsets[nodes.owned]), np.diff(offsets)
        ranges = rank_ranges(comm, used)
        starts = nodes.at_ghosts(ranges[comm.rank] + offsets[: nodes.owned])
        entries = LocalIndex(comm, ranges, ranges_of(starts, per_node[nodes.owned :]))
        levels = np.zeros(nodes.size, np.float32)
        _strongest(*links, levels)
        levels = nodes.largest(levels)
        ranks = (np.log2(levels.clip(1e-37)) + 128).astype(np.int64) * _ENTRIES
        labels = ranks.repeat(per_node) + entries.numbers()
        while True:
            has_moved = _spread(*links, _STRONG * levels, (offsets, vertices), labels)
            labels, before = entries.largest(labels), labels
            if comm.size == 1 or not total(comm, has_moved or (labels != before).any()):
                break

        # Each piece with a free unknown is a function, of the rank that has its stiffest entry.
        is_kept = free.any(axis=1).repeat(per_node[: nodes.owned])
        roots, index, columns = entries.compressed(labels[:used][is_kept] % _ENTRIES)
        per_node = per_node[: nodes.owned] * free.any(axis=1)
        blocks = np.zeros((len(columns), n, n), np.float32)
        np.einsum("eii->ei", blocks)[:] = values[:used][is_kept, None] * free.repeat(per_node, 0)
        functions = BlockMatrix(offsets_of(per_node), columns, blocks, index)
        indices = vertices[roots, None] // strides % counts * widths
        return cls(grid, lengths, widths, functions, indices.astype(places.dtype))
