"""Global numbers of fine nodes, which every rank can compute and no rank count changes."""

import numpy as np

from felod_dolfinx.mesh.lattice import Lattice
from felod_dolfinx.runtime.arrays import Array, offsets_of


class Numbering:
    """Numbers the nodes in the coarse entities, one entity after the other.

    An entity belongs to the first cell that contains it. As ranks own consecutive cells, they
    own consecutive nodes.

    Args:
        keys: For each cell and subset of its corners, the entity.
        counts: The number of nodes in each entity.

    Attributes:
        start: For each cell and subset, the first node of the entity.
        cell_offsets: The first node that belongs to each cell, and last the number of nodes.
    """

    def __init__(self, keys: Array, counts: Array) -> None:
        _, first = np.unique(keys[:, 1:], return_index=True)
        first.sort()
        self._keys = keys[:, 1:].ravel()[first]
        self._offsets = offsets_of(counts[self._keys])
        start_of = np.zeros(len(counts), dtype=np.int64)
        start_of[self._keys] = self._offsets[:-1]
        self.start = start_of[keys]
        cells = first // (keys.shape[1] - 1)
        self.cell_offsets = self._offsets[np.searchsorted(cells, np.arange(len(keys) + 1))]
        self.size = int(self._offsets[-1])

    def of_lattice(self, cells: Array, lattice: Lattice) -> Array:
        """Return the numbers of the lattice's nodes in some coarse cells."""
        return self.start[cells][..., lattice.subset] + lattice.rank

    def keys_of(self, nodes: Array) -> Array:
        """Return the entity that each node lies in."""
        return self._keys[np.searchsorted(self._offsets, nodes, side="right") - 1]

    def count_before(self, chosen: Array, nodes: Array) -> Array:
        """Count the nodes of the chosen entities that have a lower number than each node."""
        at = np.searchsorted(self._offsets, nodes, side="right") - 1
        taken = np.append(chosen[self._keys], False)
        before = offsets_of(np.diff(self._offsets) * taken[:-1])
        return before[at] + taken[at] * (nodes - self._offsets[at])


class LocalIndex:
    """A rank's own range of global numbers, followed by its ghosts.

    Args:
        ranges: The ranges of all ranks.
        rank: This rank.
        used: Global numbers in use here; those outside the own range become the ghosts.
    """

    def __init__(self, ranges: Array, rank: int, used: Array) -> None:
        self.ranges = ranges
        self.first, stop = int(ranges[rank]), int(ranges[rank + 1])
        self.owned = stop - self.first
        self.ghosts = np.unique(used[(used < self.first) | (used >= stop)]).astype(np.int64)
        self.size = self.owned + len(self.ghosts)

    def local(self, numbers: Array) -> Array:
        """Turn global numbers into local ones."""
        result = numbers - self.first
        foreign = (result < 0) | (result >= self.owned)
        result[foreign] = self.owned + np.searchsorted(self.ghosts, numbers[foreign])
        return result.astype(np.int32)

    def numbers(self) -> Array:
        """Return the global number of each local one."""
        return np.concatenate([self.first + np.arange(self.owned), self.ghosts])

    def numbers_of(self, local: Array) -> Array:
        """Turn local numbers into global ones."""
        result = local.astype(np.int64) + self.first
        ghost = local >= self.owned
        result[ghost] = self.ghosts[local[ghost] - self.owned]
        return result
