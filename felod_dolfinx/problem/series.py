"""Data that varies in time: tables, and functions of (x, t)."""

import numbers
from collections.abc import Callable
from typing import cast

import numpy as np
import numpy.typing as npt

from felod_dolfinx.problem.grid import Grid
from felod_dolfinx.problem.inputs import FieldLike
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.exceptions import InputError, require_numbers


class Series:
    """A table s(t), as a source, a boundary value or a level: ``offset + scale * s(t)``.

    Time steps are cut at its times, so a long step misses no flood and no rain.

    Args:
        times: The times, which ascend.
        values: The value at each. Between them it is linear.
        stepwise: Let each value hold from its time until the next, and the last one for ever.
        offset: A number, a function of x or a `Grid`, such as a river's bed under a gauge.
        scale: The same, such as a map of recharge. Two grids must have the same cells.
    """

    def __init__(
        self,
        times: npt.ArrayLike,
        values: npt.ArrayLike,
        *,
        stepwise: bool = False,
        offset: FieldLike = 0.0,
        scale: FieldLike = 1.0,
    ) -> None:
        self.times = require_numbers("The times of a Series", times)
        self.values = require_numbers("The values of a Series", values)
        if len(self.times) != len(self.values) or (np.diff(self.times) <= 0).any():
            raise InputError("A Series needs times that ascend, and one value for each.")
        self.stepwise = stepwise
        self._fields = offset, scale
        maps = [each for each in self._fields if not isinstance(each, numbers.Real)]
        if not (all(map(callable, maps)) or _are_alike(maps)):
            raise InputError(
                "A Series' offset and scale must be numbers, and either functions of x or scalar "
                "Grids with the same cells."
            )

    def require_span(self, start: float, end: float, name: str) -> None:
        """Refuse a run that reaches beyond the table."""
        first, last = self.times[0], np.inf if self.stepwise else self.times[-1]
        if min(start - first, last - end) < -1e-9 * (end - start):
            raise InputError(
                f"The table of {name} has the times {first:g} to {self.times[-1]:g}, but the run "
                f"goes from {start:g} to {end:g}. Extend the table."
            )

    def at(self, time: float) -> FieldLike:
        """Return the number, the function of x or the `Grid` at a time."""
        value = float(np.interp(time, self.times, self.values))
        if self.stepwise:
            value = float(self.values[max(0, np.searchsorted(self.times, time, "right") - 1)])
        if grids := [each for each in self._fields if isinstance(each, Grid)]:
            offset, scale = (cast(Array, getattr(each, "values", each)) for each in self._fields)
            return grids[0].with_values(offset + scale * value, grids[0].active & grids[-1].active)

        def function(x: Array) -> Array:
            offset, scale = (cast(Array, f(x) if callable(f) else f) for f in self._fields)
            return offset + scale * value

        return function if any(map(callable, self._fields)) else float(function(np.empty(0)))


def _are_alike(maps: list[FieldLike]) -> bool:
    first, last = maps[0], maps[-1]
    if not (isinstance(first, Grid) and isinstance(last, Grid)) or first.diagonal or last.diagonal:
        return False
    unit = np.outer([0.0, 1.0], np.ones(len(first.shape)))
    one, other = (np.concatenate(grid.edges(unit)) for grid in (first, last))
    return first.shape == last.shape and np.array_equal(one, other)


#: A table, or a function of points with shape (3, n) and of the time.
InTime = Series | Callable[[Array, float], npt.ArrayLike]


def during(given: InTime, middle: float, time: float) -> FieldLike:
    """Return the field at a time of the step with this middle. A stepwise table is taken there."""
    if isinstance(given, Series):
        return given.at(middle if given.stepwise else time)
    return lambda x: given(x, time)
