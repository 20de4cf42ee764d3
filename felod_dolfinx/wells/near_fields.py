"""The wells' near fields in time, as the time steps see them."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.wells.segments import Wells


class WellState(NamedTuple):
    """What a field lacks of the state: the wells' singular parts.

    Attributes:
        segments: The well's name for each segment.
        rates: The segments' present rates.
        unknowns: The number of those of the fine mesh, whose own singular parts they complete.
        memory: That of the `NearFields`, with the `decay` of its columns; None in a steady state.
    """

    segments: tuple[str, ...]
    rates: Array
    unknowns: int
    memory: Array | None = None
    decay: Array = np.empty(0)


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
        np.subtract.at(result, self.entries, self.weights @ np.exp(-self.decay * step))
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

    def state(self, rates: Array, unknowns: int, memory: Array) -> WellState:
        """Return the singular parts, for another run to start from."""
        return WellState(self._wells.segment_names, rates, unknowns, memory, self._decay)

    def memory_of(self, state: WellState) -> Array:
        """Return the memory that holds a state. Another capacity has other wave numbers."""
        if state.memory is None or state.memory.size == 0:
            return np.outer(state.rates, np.ones(len(self._decay)))
        return np.array([np.interp(self._decay, state.decay, row) for row in state.memory])

    def advanced(self, memory: Array, rates: Array, step: float) -> Array:
        """Return the memory after a step."""
        return rates[:, None] + (memory - rates[:, None]) * np.exp(-self._decay * step)
