"""The wells' near fields in time, as the time steps see them."""

from dataclasses import dataclass

import numpy as np

from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.wells.segments import Wells


@dataclass(frozen=True)
class Observer:
    """The near fields at some places, which have a row each, while the segments have the columns.

    Attributes:
        steady: Their steady values per unit rate.
        entries: The rows and the columns where those are not zero.
        weights: How each such entry is split among the wave numbers.
        decay: The wave numbers' rates of decay.
    """

    steady: Array
    entries: tuple[Array, ...]
    weights: Array
    decay: Array

    def matrix(self, step: float) -> Array:
        """Return the near fields at the end of a step, per unit rate during it."""
        result = self.steady.copy()
        result[self.entries] -= self.weights @ np.exp(-self.decay * step)
        return result

    def remembered(self, memory: Array, step: float) -> Array:
        """Return what the earlier rates leave of them at the end of a step."""
        slow = np.searchsorted(self.decay * step, 40.0)
        left = memory[:, :slow] * np.exp(-self.decay[:slow] * step)
        parts = np.einsum("em,em->e", self.weights[:, :slow], left[self.entries[1]])
        return np.bincount(self.entries[0], parts, len(self.steady))


class NearFields:
    """The near fields of wells for a history of rates. This class serves where they have none.

    Their memory is an array of segments by wave numbers: the rates, each smoothed over the time
    that the wave number takes.
    """

    def __init__(self, wells: Wells) -> None:
        self._wells = wells
        self._decay = np.empty(0)

    def at_bores_and(self, points: Array) -> Observer:
        """Return the near fields on the segments' bores, and then at points."""
        steady = np.vstack([self._wells.resistances, self._wells.near_field(points)])
        return Observer(steady, np.nonzero(steady), np.empty((0, 0)), self._decay)

    def at_points(self, memory: Array, points: Array) -> Array:
        """Return their present values at points."""
        return np.zeros(len(points))

    def at_rest(self) -> Array:
        """Return the memory of wells that have not flowed."""
        return np.zeros((len(self._wells.well_of), len(self._decay)))

    def advanced(self, memory: Array, rates: Array, step: float) -> Array:
        """Return the memory after a step."""
        return rates[:, None] + (memory - rates[:, None]) * np.exp(-self._decay * step)
