"""The steps of a transient run, and the controls, source and boundary data during each."""

import functools
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from felod_dolfinx.ipcdg.loads import BoundaryData, source_load
from felod_dolfinx.ipcdg.system import FineSystem
from felod_dolfinx.problem.boundary_values import sample_part
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.exceptions import InputError, require_choice, require_number
from felod_dolfinx.runtime.parallel import total
from felod_dolfinx.solvers.controls import Controls

#: A function of points with shape (3, n) and of the time.
InTime = Callable[[Array, float], Any]


@dataclass(frozen=True, eq=False)
class Data:
    """The source on the owned fine cells, the boundary data, and this rank's part of their load."""

    source: Array | None
    boundary: BoundaryData
    load: Array


class Schedule:
    """The given steps, cut wherever the schedule changes within one.

    Args:
        system: The fine problem.
        times: The ends of the given steps.
        entries: The changes of the wells' controls.
        source: Replaces the problem's source.
        boundary: Replaces the values of parts of the boundary, by name.

    Attributes:
        times: The ends of the given steps.
        ends: The ends of the steps to take.
        lengths: Their lengths.
        given: The given step that each belongs to.
        period: The number of the schedule's entry that holds during each; 0 before the first.
        own: The problem's own data.
    """

    def __init__(
        self,
        system: FineSystem,
        times: Any,
        entries: Iterable[Mapping[str, Any]],
        source: InTime | None,
        boundary: Mapping[str, InTime] | None,
    ) -> None:
        self._system, problem = system, system.problem
        self.times = _checked_times(times)
        starts, self._controls = _periods(system, entries)
        # A change within round-off of a step's end needs no step of its own.
        marks = np.append(0.0, self.times)
        within = starts[(starts > 0) & (starts < self.times[-1])]
        after = np.searchsorted(marks, within)
        gaps = np.minimum(marks[after] - within, within - marks[after - 1])
        self.ends = np.union1d(self.times, within[gaps > 1e-9 * np.diff(marks)[after - 1]])
        self.lengths = np.diff(self.ends, prepend=0.0)
        self.given = np.searchsorted(self.times, self.ends)
        self.period = np.searchsorted(starts, self.ends - self.lengths / 2, side="right") - 1

        if not isinstance(boundary, Mapping | None):
            raise InputError("boundary must map names of the boundary's parts to functions (x, t).")
        parts = {part.name: part for part in problem.parts}
        self._parts = [
            (parts[require_choice("boundary", name, parts)], f)
            for name, f in (boundary or {}).items()
        ]
        self._source = source
        if not all(
            map(callable, [f for _, f in self._parts] + ([] if source is None else [source]))
        ):
            raise InputError("A source or a boundary value in time must be a function of (x, t).")
        self.own = self._latest = Data(
            problem.source_values, system.boundary, (system.load + system.boundary.load)[:, None]
        )
        self.data = functools.lru_cache(maxsize=2)(self._data)

    def __len__(self) -> int:
        """Return the number of steps to take."""
        return len(self.ends)

    def controls(self, step: int) -> Controls:
        """Return the wells' controls during a step."""
        return self._controls[self.period[step]]

    def is_given_end(self, step: int) -> bool:
        """Tell whether a step ends at one of the given times."""
        return bool(self.ends[step] == self.times[self.given[step]])

    def _data(self, step: int) -> Data:
        """Return a step's data, as the same object while it stays the same. Collective.

        Fixed values are taken at the step's end. Sources and fluxes are taken at its middle, which
        makes their volumes exact if they are linear in time.
        """
        if self._source is None and not self._parts:
            return self.own
        problem, end = self._system.problem, float(self.ends[step])
        middle, source = end - float(self.lengths[step]) / 2, problem.source_values
        if (function := self._source) is not None:
            source = problem.sample_source(lambda x: function(x, middle))
        boundary = self._system.boundary
        if self._parts:
            given = dict(problem.boundary_values)
            for part, function in self._parts:
                at = functools.partial(_at_time, function, end if part.is_fixed else middle)
                given[part.name] = sample_part(problem.mesh, part, at)
            boundary = BoundaryData(problem, given)
        data = Data(source, boundary, (source_load(problem, source) + boundary.load)[:, None])
        for known in (self._latest, self.own):
            same = np.array_equal(known.load, data.load)
            same &= np.array_equal(known.boundary.values, boundary.values)
            if not total(self._system.comm, not same):
                data = known
                break
        self._latest = data
        return data


def _at_time(function: InTime, time: float, x: Array) -> Any:
    return function(x, time)


def _checked_times(times: Any) -> Array:
    ends = np.asarray(times)
    if not (
        ends.ndim == 1
        and ends.size
        and ends.dtype.kind in "iuf"
        and np.isfinite(ends).all()
        and (np.diff(ends, prepend=0) > 0).all()
    ):
        raise InputError("times must be a list of ascending numbers above zero.")
    return ends.astype(float)


def _periods(
    system: FineSystem, schedule: Iterable[Mapping[str, Any]]
) -> tuple[Array, list[Controls]]:
    """Return when each set of controls begins; a change stays in force until the next."""
    wells = system.problem.wells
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
