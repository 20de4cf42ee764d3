"""A run in time: its spans one after the other, and the record of their results."""

import dataclasses
import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from felod_dolfinx.linalg.options import SolverOptions
from felod_dolfinx.models.data import Load
from felod_dolfinx.models.space import FineSpace
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.exceptions import InputError
from felod_dolfinx.runtime.parallel import total
from felod_dolfinx.solve.solution import Solution
from felod_dolfinx.solve.solver import Result, Solver
from felod_dolfinx.stepping.observers import Observer
from felod_dolfinx.stepping.reduced import Moment
from felod_dolfinx.stepping.resolvent import Resolvent
from felod_dolfinx.stepping.spans import Setting, TimeSpan, planned

#: A Krylov space with this tolerance is as exact as a direct solver.
EXACT = 1e-10


@dataclass(frozen=True)
class History:
    """The results of a run in time, the same on every rank.

    Attributes:
        times: The given times.
        rates: Each well's mean rate since the time before, by name.
        pressures: Its bore pressure at each time.
        probes: The solution at each time and probe.
        final: The solution at the last time.
        fine_steps: How many solves on the fine mesh the run took.
        start: The time at which the run began.
        initial_pressures: Each well's bore pressure then. Less `pressures`, it is the drawdown.
        initial_probes: The solution at the probes then.
        error: The estimate of the largest relative error of the heads, rates and volumes, against
            short steps on the fine mesh. It is None if `substeps` or `fine_steps` is off.
    """

    times: Array
    rates: dict[str, Array]
    pressures: dict[str, Array]
    probes: Array
    final: Solution
    fine_steps: int = 0
    start: float = 0.0
    initial_pressures: dict[str, float] = dataclasses.field(default_factory=dict)
    initial_probes: Array = dataclasses.field(default_factory=lambda: np.empty(0))
    error: float | None = None


def _no_estimate() -> Array:
    raise InputError("In time, the error is estimated for the final solution alone.")


def _solution(solver: Solver, span: TimeSpan, moment: Moment, error: float | None) -> Solution:
    """Return a moment as a steady solution whose source includes what the storage releases."""
    model, storage, near_fields = solver.model, span.setting.storage, span.setting.near_fields
    values, change, data = span.values(moment), span.change(moment), span.data(moment)
    stored, space = storage.mass @ change, solver.space
    if solver.multiscale is None:  # the storage takes up the residual, so that the flows balance
        space = FineSpace(model, SolverOptions(), operator=model.sealed.stiffness)
        loads = Load(moment.flow.rates[:, None], [data]).vectors(solver.wells)
        stored = np.where(model.fixed[:, None], stored, loads - space.apply(values))
    density = None
    if storage.in_cells is not None:
        density = (0.0 if data.density is None else data.density) - storage.in_cells(change)
    data = dataclasses.replace(data, load=data.load - stored, density=density)
    loads = Load(moment.flow.rates[:, None], [data]).vectors(solver.wells)
    outflows = space.outflows(loads, values)
    result = Result(np.empty(0), lambda: values, lambda: outflows)
    return Solution(
        model,
        data,
        moment.flow,
        lambda: result,
        error,
        solver,
        stored=float(total(model.comm, stored.sum())),
        near_fields=functools.partial(near_fields.at_points, moment.memory),
        improve=_no_estimate,
        in_time=near_fields.state(moment.flow.rates, model.dofs.global_size, moment.memory),
    )


class Evolution:
    """Takes a run in one stage or several, and records it. All methods are collective.

    Args:
        times, start, observer, observe_every: As for `solve_transient`.
        options: Those of the steps' KSP.

    Attributes:
        time: The time that has been reached.
        solution: The solution then, once a stage has got anywhere.
    """

    solution: Solution

    def __init__(
        self,
        times: Array,
        start: float,
        observer: Observer | None,
        observe_every: int,
        options: SolverOptions,
    ) -> None:
        self.times = times
        self.time = start
        self._marks = np.append(start, times)
        self._observer = observer
        self._observe_every = observe_every
        self._options = options
        self._first: Moment | None = None
        self._solves = 0
        #: The largest errors so far: of the Krylov spaces, of the wells' steps, and of the data's.
        self._errors = np.zeros(3)
        self._changes, self._peaks = np.zeros(2), (0.0, 0.0)

    def times_until(self, end: float) -> Array:
        """Return the given times up to an end. One within round-off of a given time is that."""
        ahead = self.times[self.times > self.time]
        near = np.abs(ahead - end) <= 1e-9 * np.diff(ahead, prepend=self.time)
        end = ahead[near][0] if near.any() else min(end, ahead[-1])
        return np.append(ahead[ahead < end], end)

    def run(self, solver: Solver, setting: Setting, values: Array, moment: Moment) -> None:
        """Take a stage from a state, up to its end or until its operator acts."""
        if self._first is None:
            self._first, self._errors[0] = moment, moment.error
            self._rates, self._pressures = np.zeros((2, len(solver.wells.listed), len(self.times)))
            self._probes = np.empty((len(self.times), len(moment.probes)))
        self._setting, self._is_fine = setting, solver.multiscale is None
        first, resolvent, most = 0, None, len(setting.schedule)
        while first < len(setting.schedule):
            stop, shift = planned(setting, first)
            if resolvent is None or not 0.5 < shift / resolvent.shift < 2:
                resolvent = span = None  # makes room for the new factor
                resolvent = Resolvent(
                    solver, setting.storage, shift, self._options, setting.of_space
                )
            begin = dataclasses.replace(moment, peaks=self._peaks)
            span = TimeSpan(setting, resolvent, values, begin, self._first, self._changes)
            fits = span.take(first, stop := min(stop, first + most))
            self._solves, resolvent.solves = self._solves + resolvent.solves, 0
            if not fits:
                most = (stop - first) // 2
                continue
            self._follow(solver, span)
            if setting.operator and span.event:
                return setting.operator.act(span.glance(span.event))
            moment, values = span.moments[-1], self.solution.values[:, None]
            first = moment.piece.interval + 1
        return None

    def _follow(self, solver: Solver, span: TimeSpan) -> None:
        """Record a span's moments, and show them to the operator and to the observer."""
        operator, self._changes = span.setting.operator, span.changes
        for moment, error in zip(span.moments, span.errors, strict=False):
            self._errors = np.maximum(self._errors, [error, moment.error, span.forcing.error])
            self._peaks, is_observed = moment.peaks, self._record(solver, moment)
            if solver.model.may_drain:
                solver.model.require_confined(span.values(moment)[:, 0])
            if operator:
                operator.note(span.glance(moment))
            if is_observed or moment is span.moments[-1]:
                bound = float(self._errors.sum()) * (span.setting.of_space > EXACT)
                self.solution = _solution(solver, span, moment, bound if self._is_fine else None)
            if is_observed and self._observer is not None:
                self._observer(self.time, self.solution)

    def _record(self, solver: Solver, moment: Moment) -> bool:
        """Add a piece to the given interval that it lies in. Tell whether it is to be observed."""
        self.time, piece, flow = moment.piece.end, moment.piece, moment.flow
        at = int(np.searchsorted(self.times, self.time))
        share = (piece.end - piece.start) / (self._marks[at + 1] - self._marks[at])
        given, by_pressure = flow.controls.values, flow.controls.by_pressure
        rates = np.bincount(solver.wells.well_of, moment.means, len(given))
        self._rates[:, at] += share * np.where(by_pressure | moment.switched, rates, given)
        self._pressures[:, at] = np.where(by_pressure, given, flow.pressures)
        self._probes[at] = moment.probes
        is_due = (at + 1) % self._observe_every == 0 or at + 1 == len(self.times)
        return bool(self._observer and self.time == self.times[at] and is_due)

    def history(self, improve: Callable[[], Array]) -> History:
        """Return what has been recorded, with what gives better values for the last time."""
        assert self._first is not None
        names = [well.name for well in self.solution.model.wells.listed]
        shape, probes = self.solution.view.shape, self._probes
        probes = probes.reshape(len(probes), probes.shape[1] // math.prod(shape), *shape)
        is_estimated = self._is_fine and self._setting.of_steps is not None
        return History(
            self.times,
            dict(zip(names, self._rates, strict=True)),
            dict(zip(names, self._pressures, strict=True)),
            probes,
            dataclasses.replace(self.solution, improve=improve),
            self._solves,
            float(self._marks[0]),
            dict(zip(names, self._first.flow.pressures.tolist(), strict=True)),
            self._first.probes.reshape(probes.shape[1:]),
            max(float(self._errors.sum()), EXACT) if is_estimated else None,
        )
