"""Tanks of water, such as aquifers, as wells on pressure control that run down.

A tank that stores C per pressure has given the volume V when its node stands at p - V/C. So V/C is
a near field on its bore, and the matrix stays as it is.
"""

from dataclasses import dataclass

import numpy as np

from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.wells.near_fields import NearFields, Observer, WellState
from felod_dolfinx.wells.segments import Wells


@dataclass(frozen=True)
class _Levels(Observer):
    """Its `steady` has 1/C for each tank, and its memory is V."""

    def matrix(self, step: float) -> Array:
        return self.steady * step

    def remembered(self, memory: Array, step: float) -> Array:
        return self.steady @ memory[:, 0]  # type: ignore[no-any-return]


class Tanks(NearFields):
    """The fall of each tank's level.

    Args:
        wells: The wells.
        storages: C for each, or infinity for a well that is no tank.
    """

    def __init__(self, wells: Wells, storages: Array) -> None:
        super().__init__(wells)
        self._falls = np.diag(1 / storages)

    def at_bores_and(self, points: Array) -> Observer:
        """Return that on the bores, and zero at points."""
        return _Levels(
            np.pad(self._falls, [(0, len(points)), (0, 0)]), (), np.empty(0), self._decay
        )

    def memory_of(self, state: WellState) -> Array:
        """Return the volumes given so far, which are none in a steady state."""
        return np.zeros((len(state.rates), 1)) if state.memory is None else state.memory

    def advanced(self, memory: Array, rates: Array, step: float) -> Array:
        """Return them after a step."""
        return memory + step * rates[:, None]
