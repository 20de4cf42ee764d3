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
        return self.start[cells][..., lattice.subset] + lattice.number

    def keys_of(self, nodes: Array) -> Array:
        """Return the entity that each node lies in."""
        return self._keys[np.searchsorted(self._offsets, nodes, side="right") - 1]

    def count_before(self, chosen: Array, nodes: Array) -> Array:
        """Count the nodes of the chosen entities that have a lower number than each node."""
        at = np.searchsorted(self._offsets, nodes, side="right") - 1
        taken = np.append(chosen[self._keys], False)
        before = offsets_of(np.diff(self._offsets) * taken[:-1])
        return before[at] + taken[at] * (nodes - self._offsets[at])
