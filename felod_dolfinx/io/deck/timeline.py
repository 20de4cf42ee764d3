"""How a deck's wells are operated: steadily on one date, and in time.

As in a simulator, a well that would flow backwards is stopped. Unless WELSPECS says STOP, it is
then shut, so that no water crosses between layers through its bore. In time it stays so until the
schedule controls it again.
"""

import collections
import functools
import itertools
import math
from collections.abc import Callable, Collection
from typing import TYPE_CHECKING

import numpy as np

from felod_dolfinx.io.deck.crossflow import Closed, backward, with_closed
from felod_dolfinx.io.deck.omissions import FieldState, acting
from felod_dolfinx.io.deck.schedule import ReportStep
from felod_dolfinx.io.deck.wells import WellNow
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.exceptions import warn
from felod_dolfinx.wells.controls import Controls
from felod_dolfinx.wells.timeline import Glance, Periods, Revision, Stage

if TYPE_CHECKING:
    from felod_dolfinx.io.deck.problem import DeckProblem

_MOST_NAMED = 8
#: After so many solves of one flow, connections only close. That ends any cycle.
_MOST_REVISIONS = 10
#: An aquifer's changes in this share of the first report step are passed over.
_TOO_EARLY = 0.01
#: A run's error may put a pressure past its limit by this share of the pressures' range.
_UNCLEAR = 0.003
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


def _potentials(problem: "DeckProblem", glance: Glance) -> Callable[[], Array]:
    """Return what gives u in all cells, and gathers it once. That call is collective."""
    return functools.cache(lambda: problem.network.on_grid(glance.held()))


def _state(
    problem: "DeckProblem", glance: Glance, step: ReportStep, time: float, shut_in: Collection[str]
) -> FieldState:
    """Return a flow as the tests of what is not modelled take it."""
    potentials = _potentials(problem, glance)
    is_steady = math.isnan(glance.end)
    return FieldState(problem.field, time, step, glance.wells, shut_in, potentials, is_steady)


def _spread(problem: "DeckProblem", glance: Glance) -> float:
    """Return the range of the wells' potentials and the initial ones, as the scale of errors."""
    return float(np.ptp([*glance.flow.pressures, *problem.field.water.initial_range]))


def _to_close(
    problem: "DeckProblem", glance: Glance, step: ReportStep, closed: Closed, revisions: int
) -> tuple[Closed, list[str]]:
    """Return the connections that a flow closes, and the wells that it stops. Collective."""
    asked, found, stopped = glance.asked, dict(closed), []
    potentials = _potentials(problem, glance)
    for at, ((name, result), is_stopped) in enumerate(
        zip(glance.wells.items(), glance.stopped, strict=True)
    ):
        well, before = step.wells.get(name, _SHUT), closed.get(name, frozenset())
        if not well.has_crossflow and well.sense and name not in problem.shut:
            # A well that has stopped may flow at its limit through some connections, or do so once
            # its crossflow has ended.
            bores = [asked.limits[at]] if is_stopped and asked.limits is not None else []
            for bore in (*bores, result.pressure):
                sense, spread = np.sign(asked.rates[at]) or well.sense, _spread(problem, glance)
                cells = backward(well, before, sense, bore, potentials(), spread)
                cells |= before if revisions >= _MOST_REVISIONS else frozenset()
                if len(cells) < len(well.factors):
                    found |= {name: cells} if cells != before else {}
                    break
        stopped += [name] * bool(is_stopped and found.get(name, before) == before)
    return found, stopped


class DeckTimeline:
    """The `Timeline` of a deck's problem."""

    def __init__(self, problem: "DeckProblem") -> None:
        self._problem = problem

    def operator(self, steps: Array | None, replaced: Periods | None) -> "DeckOperator":
        """Begin a run in time, which may have fixed steps, and a user's own controls."""
        return DeckOperator(self._problem, steps, replaced)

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

    def after_steady(self, glance: Glance) -> Revision | None:
        """Check a steady flow. Tell if it closes connections, or shuts wells in."""
        problem, names = self._problem, np.array(list(glance.wells))
        schedule, (closed, revisions) = problem.field.schedule, problem.closed
        planned = schedule.steps[schedule.step_at(problem.time)]
        wells = [problem.step.wells.get(name, _SHUT) for name in names]
        now, stopped = _to_close(problem, glance, planned, closed, revisions)
        shut = [name for name in stopped if planned.wells[name].shuts and now == closed]
        for name in stopped if now == closed else ():
            fate = "shut" if name in shut else "stopped"
            warn(f"Well '{name}' would flow backwards at its pressure limit, and is {fate}.")
        earlier = [name for name in problem.shut if planned.wells.get(name, _SHUT).sense]
        if now != closed or any(len(problem.step.wells[name].factors) > 1 for name in shut):

            def revised() -> "DeckProblem":
                other = problem.during(with_shut(with_closed(planned, now), earlier + shut))
                other.closed = now, revisions + 1
                return other

            return Revision((frozenset(now.items()), tuple(shut)), revised, np.isin(names, shut))

        causes = acting(_state(problem, glance, planned, problem.time, earlier + stopped))
        problem.field.contents.findings.ignoring.require_waived(causes)
        asked, held = glance.asked, glance.flow.controls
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
    """The `Controller` of one run. The arguments are those of `DeckTimeline.operator`."""

    def __init__(
        self, problem: "DeckProblem", steps: Array | None, replaced: Periods | None
    ) -> None:
        self._own = problem
        self._schedule = problem.field.schedule
        self._replaced = replaced
        self._whole = self._present = problem if replaced else problem.with_all_wells()
        changes = np.unique(np.concatenate([[], *(a.changes for a in problem.field.aquifers)]))
        changes = changes[changes > _TOO_EARLY * problem.times[:1].sum()]
        if steps is not None:  # as in a simulator, a step has the aquifers of its end
            changes = steps[np.searchsorted(steps, changes[changes > steps[0]], "right") - 1]
        self._aquifers_change = np.append(changes, math.inf)
        self._steps = steps
        #: The wells that have been shut in, with the number of the record that had controlled each.
        self._shut_in = dict[str, int]()
        self._closed: Closed = {}
        #: How often the connections have changed at each time.
        self._revisions = collections.Counter[float]()
        self._causes = dict[str, str]()

    def _as_operated(self, step: ReportStep) -> ReportStep:
        shut = [name for name, orders in self._shut_in.items() if step.wells[name].orders == orders]
        closed = {n: cells for n, cells in self._closed.items() if not step.wells[n].has_crossflow}
        return with_shut(with_closed(step, closed), shut)

    def _planned(self, glance: Glance) -> ReportStep:
        return self._own.step if self._replaced else self._schedule.step_to(glance.end)

    def stage(self, start: float) -> Stage:
        """Return the stage that begins at a time."""
        later = (
            [self._own.step]
            if self._replaced
            else self._schedule.steps[self._schedule.step_at(start) :]
        )
        steps = map(self._as_operated, later)
        first = next(steps)
        end = self._aquifers_change[
            np.searchsorted(self._aquifers_change, start + 1e-9 * abs(start), "right")
        ]
        time = (
            end
            if self._steps is None
            else self._steps[np.searchsorted(self._steps, start, "right")]
        )
        problem, matrix = self._whole.during(first, time), _matrix_of(first)
        starts, wells = [-math.inf], [problem.wells]
        for step in steps:
            if step.start >= end or _matrix_of(step) != matrix:
                end = min(end, step.start)
                break
            if (now := problem.wells_during(step)) != wells[-1]:
                starts.append(step.start)
                wells.append(now)
        periods = self._replaced or (np.array(starts), [Controls.of(each) for each in wells])
        self._present = problem
        return Stage(self._own if self._own.has_matrix_of(problem) else problem, end, periods)

    def _due(self, glance: Glance) -> tuple[Closed, list[str]]:
        """Return the connections to have closed, and the wells to shut in."""
        step, revisions = self._planned(glance), self._revisions[glance.start]
        closed, stopped = _to_close(self._present, glance, step, self._closed, revisions)
        stopped = [name for name in self._backwards(glance) if name in stopped]
        return closed, [n for n in stopped if closed == self._closed and step.wells[n].shuts]

    def _backwards(self, glance: Glance) -> list[str]:
        """Return the wells that are stopped by more than a run's error.

        One that has drained its reservoir down to its limit has a rate of zero, with either sign.
        """
        if glance.asked.limits is None or self._replaced:
            return []
        pressures, limits = glance.flow.pressures, glance.asked.limits
        initial = self._own.field.water.initial_range
        spread = np.maximum(
            _spread(self._own, glance), np.abs(limits - np.mean(initial or pressures))
        )
        is_clear = np.abs(pressures - limits) > _UNCLEAR * spread * (self._steps is None)
        return list(itertools.compress(glance.wells, glance.stopped & is_clear))

    def must_act(self, glance: Glance) -> bool:
        """Tell whether a piece should have had other wells or connections open."""
        return self._due(glance) != (self._closed, [])

    def act(self, glance: Glance) -> None:
        """Make it so, for a stage from the piece's start."""
        self._closed, shut = self._due(glance)
        self._revisions[glance.start] += 1
        for name in shut:
            self._stop(name, glance, "shut until it is controlled anew")
            self._shut_in[name] = self._planned(glance).wells[name].orders

    def _stop(self, name: str, glance: Glance, fate: str) -> None:
        if name not in self._shut_in:
            warn(
                f"Well '{name}' would flow backwards at its pressure limit, first on "
                f"{self._schedule.date_of(glance.end)}, and is {fate}."
            )
        self._shut_in[name] = -1

    def note(self, glance: Glance) -> None:
        """Take note of the wells that a piece stops, and of what would have acted on it."""
        for name in self._backwards(glance):
            self._stop(name, glance, "stopped")
        time = self._own.time if self._replaced else (glance.start + glance.end) / 2
        state = _state(self._present, glance, self._planned(glance), time, self._shut_in)
        self._causes |= acting(state, self._causes)

    def finish(self) -> None:
        """Refuse the run if something that is not modelled would have acted."""
        self._own.field.contents.findings.ignoring.require_waived(self._causes)
