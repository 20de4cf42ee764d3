"""The steps of a transient run, and the controls, source and boundary data during each."""

import contextlib
import functools
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from mpi4py import MPI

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
from felod_dolfinx.runtime.parallel import total
from felod_dolfinx.wells.controls import Controls
from felod_dolfinx.wells.timeline import Periods


class Schedule:
    """The given steps, cut wherever the schedule changes within one.

    Args:
        comm: The ranks.
        times: The ends of the given steps.
        periods: The wells' controls.
        own: The problem's own data.
        data_at: Gives the data for a step's middle and end, if it varies. Collective.
        start: The time at which the first step begins.
        knots: Further times at which to cut the steps.

    Attributes:
        ends: The ends of the steps to take.
        lengths: Their lengths.
        period: The number of the schedule's entry that holds during each; 0 before the first.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        times: Array,
        periods: Periods,
        own: Data,
        data_at: DataInTime | None,
        start: float = 0.0,
        knots: npt.ArrayLike = (),
    ) -> None:
        self._comm = comm
        self._data_at = data_at
        self.start = start
        starts, self._controls = periods
        self._before = self._controls[np.searchsorted(starts, start) - 1]
        # A change within round-off of a step's end needs no step of its own.
        marks = np.append(start, times)
        within = np.union1d(starts, knots)
        within = within[(within > start) & (within < times[-1])]
        within = within[np.diff(within, prepend=-np.inf) > 1e-12 * np.abs(within)]
        after = np.searchsorted(marks, within)
        gaps = np.minimum(marks[after] - within, within - marks[after - 1])
        self.ends = np.union1d(times, within[gaps > 1e-9 * np.diff(marks)[after - 1]])
        self.lengths = np.diff(self.ends, prepend=start)
        self.period = np.searchsorted(starts, self.ends - self.lengths / 2, side="right") - 1
        self.own = self._latest = own
        self.data = functools.lru_cache(maxsize=2)(self._data)

    def __len__(self) -> int:
        """Return the number of steps to take."""
        return len(self.ends)

    def controls(self, step: int) -> Controls:
        """Return the wells' controls during a step."""
        return self._controls[self.period[step]]

    def before_start(self) -> tuple[Data, Controls]:
        """Return the data at the start, and the controls up to it. Collective."""
        data = self.own if self._data_at is None else self._data_at(self.start, self.start)
        return data, self._before

    def _data(self, step: int) -> Data:
        """Return a step's data, as the same object while it stays the same. Collective."""
        if self._data_at is None:
            return self.own
        end = float(self.ends[step])
        data = self._data_at(end - float(self.lengths[step]) / 2, end)
        for known in (self._latest, self.own):
            same = np.array_equal(known.load, data.load)
            same &= np.array_equal(known.boundary.values, data.boundary.values)
            if not total(self._comm, not same):
                data = known
                break
        self._latest = data
        return data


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
