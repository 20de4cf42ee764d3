"""Telling a rigid motion from a mode whose energy is merely below the round-off of K.

A slender body bends with so little strain that x·K x is lost in the rounding of K's entries. The
differences of x between linked nodes keep what the values lose.
"""

import numpy as np

from felod_dolfinx.dynamics.pencil import Pencil
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.parallel import total

#: A row sum below this share of the diagonal is round-off.
_NO_SUM = 1e-13
#: In the mean, a rigid motion stretches the links by less than this share of its displacement.
_NO_STRETCH = 1e-9


class Links:
    """The entries of K, by the pairs of nodes that they join. All methods are collective."""

    def __init__(self, pencil: Pencil) -> None:
        self._pencil = pencil
        self._entries = pencil.stiffness.tocoo()
        n, diagonal = pencil.components, np.abs(pencil.stiffness.diagonal())
        sums = pencil.stiffness @ np.tile(np.eye(n), (len(diagonal) // n, 1))
        self._sums = sums * (np.abs(sums) > _NO_SUM * diagonal[:, None])
        self._has_supports = bool(total(pencil.comm, self._sums.any() or not pencil.free.all()))

    def is_rigid(self, mode: Array) -> bool:
        """Tell that of a mode that has no more energy than round-off gives."""
        pencil, n = self._pencil, self._pencil.components
        if not self._has_supports:
            return True
        first, second = (index // n for index in self._entries.coords)
        at_nodes, places = mode.reshape(-1, n), pencil.x
        moved = at_nodes[second] - at_nodes[first]
        if n == places.shape[1] > 1:  # a displacement may also turn a link
            along = places[second] - places[first]
            lengths = np.linalg.norm(along, axis=1)
            moved = (moved * along).sum(axis=1) / np.where(lengths > 0, lengths, 1.0)
        squares = [np.sum(moved**2), np.sum(at_nodes[first] ** 2)]
        stretch, size = total(pencil.comm, squares)
        return bool(stretch <= _NO_STRETCH**2 * size)

    def energy(self, mode: Array) -> float:
        """Return x·K x as Σ x_i K_ij (x_j - x_i), plus the terms of the row sums."""
        n, (rows, columns) = self._pencil.components, self._entries.coords
        differences = mode[columns] - mode[rows // n * n + columns % n]
        of_links = np.sum(mode[rows] * self._entries.data * differences)
        of_sums = np.sum(mode[:, None] * self._sums * mode.reshape(-1, n).repeat(n, axis=0))
        return float(total(self._pencil.comm, of_links + of_sums))
