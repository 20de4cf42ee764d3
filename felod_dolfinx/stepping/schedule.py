"""The times of a run, and the controls, source and boundary data between them."""

import contextlib
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import numpy.typing as npt

from felod_dolfinx.models.data import Data
from felod_dolfinx.models.interface import DataInTime
from felod_dolfinx.problem.well import Well
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.exceptions import (
    InputError,
    require_choice,
    require_number,
    require_numbers,
)
from felod_dolfinx.wells.controls import Controls
from felod_dolfinx.wells.timeline import Periods


class Schedule:
    """The intervals between the given times, cut wherever something changes within one.

    Args:
        times: The given times.
        periods: The wells' controls.
        own: The problem's own data.
        data_at: Gives the data for a step's middle and end, if it varies. Collective.
        start: The time at which the first interval begins.
        knots: The times at which tables of data bend or jump.

    Attributes:
        starts, ends: Those of the intervals.
        all_controls: Those of each period.
        period: The number of the schedule's entry that holds during each; 0 before the first.
        ages: For each end, the time since the latest change.
        at_knot: Whether each begins at a knot.
    """

    def __init__(
        self,
        times: Array,
        periods: Periods,
        own: Data,
        data_at: DataInTime | None,
        start: float,
        knots: npt.ArrayLike,
    ) -> None:
        self.own = own
        self.data_at = data_at
        changes, self.all_controls = periods
        self._before = self.all_controls[np.searchsorted(changes, start) - 1]
        # A change within round-off of a given time needs no interval of its own.
        marks = np.append(start, times)
        within = np.union1d(changes, knots)
        within = within[(within > start) & (within < times[-1])]
        within = within[np.diff(within, prepend=-np.inf) > 1e-12 * np.abs(within)]
        after = np.searchsorted(marks, within)
        gaps = np.minimum(marks[after] - within, within - marks[after - 1])
        self.ends = np.union1d(times, within[gaps > 1e-9 * np.diff(marks)[after - 1]])
        self.starts = np.append(start, self.ends[:-1])

        middles = (self.starts + self.ends) / 2
        self.period = np.searchsorted(changes, middles, side="right") - 1
        self.at_knot = np.diff(np.searchsorted(np.sort(knots), middles), prepend=-1) > 0
        is_new = (np.diff(self.period, prepend=-1) > 0) | self.at_knot
        self.ages = self.ends - np.maximum.accumulate(np.where(is_new, self.starts, start))

    def __len__(self) -> int:
        """Return the number of intervals."""
        return len(self.ends)

    def controls(self, interval: int) -> Controls:
        """Return the wells' controls during an interval."""
        return self.all_controls[self.period[interval]]

    def data(self, middle: float, end: float) -> Data:
        """Return the sources and fluxes at one time, and the values at another. Collective."""
        return self.own if self.data_at is None else self.data_at(float(middle), float(end))

    def before_start(self) -> tuple[Data, Controls]:
        """Return the data at the start, and the controls up to it. Collective."""
        return self.data(self.starts[0], self.starts[0]), self._before


def checked_times(times: npt.ArrayLike, start: float) -> Array:
    """Return a user's ends of steps."""
    with contextlib.suppress(InputError):
        ends: Array = require_numbers("times", times)
        if (np.diff(ends, prepend=start) > 0).all():
            return ends
    raise InputError(f"times must be a list of ascending numbers above {start or 'zero'}.")


def periods_of(wells: Sequence[Well], schedule: Iterable[Mapping[str, Any]]) -> Periods:
    """Return when each set of controls begins; a change stays in force until the next."""
    starts, periods = [-np.inf], [Controls.of(wells)]
    for entry in schedule:
        if not isinstance(entry, Mapping) or "start" not in entry:
            raise InputError("A schedule's entry needs a start, and rates or pressures.")
        for key in entry:
            require_choice("A schedule's key", key, ("start", "rates", "pressures"))
        starts.append(require_number("schedule: start", entry["start"]))
        if starts[-1] <= starts[-2]:
            raise InputError(
                f"The schedule's starts must ascend, but {starts[-1]} follows {starts[-2]}."
            )
        periods.append(Controls.of(wells, entry.get("rates"), entry.get("pressures"), periods[-1]))
    return np.array(starts), periods
