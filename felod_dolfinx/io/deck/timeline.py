"""How a deck's wells are operated: steadily on one date, and in time.

As in a simulator, a well that would flow backwards is stopped. Unless WELSPECS says STOP, it is
then shut, so that no water crosses between layers through its bore. In time it stays so until the
schedule controls it again.
"""

import functools
import math
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from felod_dolfinx.io.deck.schedule import ReportStep
from felod_dolfinx.io.deck.wells import WellNow
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.exceptions import warn
from felod_dolfinx.wells.controls import Controls
from felod_dolfinx.wells.timeline import Stage

if TYPE_CHECKING:
    from felod_dolfinx.io.deck.problem import DeckProblem

_MOST_NAMED = 8
_SHUT = WellNow(0, 0.0, 0.0, True, math.nan, (0, 0), {}, True, 0)


def listed(names: list[str]) -> str:
    """Return some names for a message."""
    more = f" and {len(names) - _MOST_NAMED} more" * (len(names) > _MOST_NAMED)
    return ", ".join(f"'{name}'" for name in names[:_MOST_NAMED]) + more


def with_shut(step: ReportStep, names: list[str]) -> ReportStep:
    """Return a step in which some wells are shut."""
    shut = {name: step.wells[name]._replace(sense=0, rate=0.0) for name in names}
    return step._replace(wells=step.wells | shut)


def _flow_of(step: ReportStep, name: str) -> tuple[object, ...]:
    """Return all that bears on a well's flow."""
    well = step.wells.get(name, _SHUT)
    return (well.sense, well.rate, well.pressure, well.depth, well.factors) if well.sense else ()


def _matrix_of(step: ReportStep) -> tuple[object, ...]:
    """Return all that a stage keeps."""
    return step.changes, {n: (w.factors, w.depth) for n, w in step.wells.items() if w.sense}


class DeckTimeline:
    """The `Timeline` of a deck's problem."""

    def __init__(self, problem: "DeckProblem") -> None:
        self._problem = problem

    def operator(self) -> "DeckOperator":
        """Begin a run in time."""
        return DeckOperator(self._problem)

    def _changes(self, start: float, stop: float) -> str:
        """Say what differs from the problem's own date between two times, if anything does."""
        schedule = self._problem.field.schedule
        own = schedule.steps[schedule.step_at(self._problem.time)]
        steps = [step for step in schedule.steps[schedule.step_at(start) :] if step.start < stop]
        names = [
            name
            for name in schedule.steps[-1].wells
            if any(_flow_of(step, name) != _flow_of(own, name) for step in steps)
        ]
        parts = [f"the wells {listed(names)}"] * bool(names)
        parts += ["transmissibilities"] * any(step.changes != own.changes for step in steps)
        return " and ".join(parts)

    @functools.cached_property
    def _later_changes(self) -> str:
        return self._changes(self._problem.time, math.inf)

    def warn_if_replaced(self, start: float, stop: float) -> None:
        """Say so if a user's own schedule leaves out changes between two times."""
        if changes := self._changes(start, stop):
            warn(
                f"The given schedule replaces the deck's, and starts from its wells of "
                f"{self._problem.date}. The deck's changes to {changes} are left out."
            )

    def after_steady(self, asked: Controls, held: Controls) -> "Callable[[], DeckProblem] | None":
        """Check a steady flow. If it shuts wells in, return what makes the problem without them."""
        problem, names = self._problem, np.array([well.name for well in self._problem.wells])
        wells = [problem.step.wells.get(name, _SHUT) for name in names]
        stopped = asked.stopped_in(held)
        for at in np.flatnonzero(stopped):
            fate = "shut" if wells[at].shuts else "stopped"
            warn(f"Well '{names[at]}' would flow backwards at its pressure limit, and is {fate}.")
        crossing = stopped & [well.shuts and len(well.factors) > 1 for well in wells]
        if crossing.any():
            step = with_shut(problem.step, names[crossing].tolist())
            return lambda: problem.during(step)

        if not problem.is_dated and self._later_changes:
            warn(
                f"The steady flow is that of {problem.date}. Later, the schedule changes "
                f"{self._later_changes}. Ask for another date, or for time steps."
            )
        if problem.field.aquifers:
            warn(
                "In a steady flow the aquifers keep their initial pressures. In time they run down."
            )
        by_default = held.by_pressure & ~asked.by_pressure & [not w.has_own_pressure for w in wells]
        if by_default.any():
            warn(
                f"The wells {listed(names[by_default].tolist())} cannot keep their rates for ever, "
                "and stand at the format's default limit of pressure. Ask for time steps."
            )
        return None


class DeckOperator:
    """The `Operator` of one run."""

    def __init__(self, problem: "DeckProblem") -> None:
        self._own = problem
        self._schedule = problem.field.schedule
        self._whole = problem.with_all_wells()
        #: The wells that have been shut in, with the number of the record that had controlled each.
        self._shut_in = dict[str, int]()

    def _as_operated(self, step: ReportStep) -> ReportStep:
        shut = [name for name, orders in self._shut_in.items() if step.wells[name].orders == orders]
        return with_shut(step, shut)

    def stage(self, start: float) -> Stage:
        """Return the stage that begins at a time."""
        steps = map(self._as_operated, self._schedule.steps[self._schedule.step_at(start) :])
        first, end = next(steps), math.inf
        problem, matrix = self._whole.during(first), _matrix_of(first)
        starts, wells = [-math.inf], [problem.wells]
        for step in steps:
            if _matrix_of(step) != matrix:
                end = step.start
                break
            if (now := problem.wells_during(step)) != wells[-1]:
                starts.append(step.start)
                wells.append(now)
        periods = np.array(starts), [Controls.of(each) for each in wells]
        return Stage(self._own if self._own.has_matrix_of(problem) else problem, end, periods)

    def shuts_in(self, stopped: Array, time: float) -> bool:
        """Note the wells that the step to a time has stopped. If some are shut, it starts anew."""
        step, ends = self._schedule.step_to(time), False
        for name in (self._whole.wells[at].name for at in np.flatnonzero(stopped)):
            if name not in self._shut_in:
                fate = "shut until it is controlled anew" if step.wells[name].shuts else "stopped"
                warn(
                    f"Well '{name}' would flow backwards at its pressure limit, first on "
                    f"{self._schedule.date_of(time)}, and is {fate}."
                )
            self._shut_in[name] = step.wells[name].orders if step.wells[name].shuts else -1
            ends |= step.wells[name].shuts
        return ends
