"""A model in time: taking all steps, and recording them."""

import dataclasses
import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from felod_dolfinx.models.data import Load
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.exceptions import InputError
from felod_dolfinx.runtime.parallel import total
from felod_dolfinx.solve.solution import Solution
from felod_dolfinx.solve.solver import Result, Solver
from felod_dolfinx.stepping.galerkin import GalerkinStepper, Moment
from felod_dolfinx.stepping.marching import Marcher, on_basis
from felod_dolfinx.stepping.schedule import Schedule
from felod_dolfinx.wells.segments import Wells
from felod_dolfinx.wells.timeline import Controller


@dataclass(frozen=True)
class History:
    """The results of time stepping, the same on every rank.

    Attributes:
        times: The ends of the given steps.
        rates: Each well's mean rate during each, by name. Times the step, that is its volume.
        pressures: Its bore pressure at each time.
        probes: The solution at each time and probe.
        final: The solution at the last time.
        fine_steps: How many steps were taken on the fine mesh, in place of the multiscale space.
        start: The time at which the run began.
        initial_pressures: Each well's bore pressure then. Less `pressures`, it is the drawdown.
        initial_probes: The solution at the probes then.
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


def _no_estimate() -> Array:
    raise InputError("In time, the error is estimated for the final multiscale solution alone.")


def _solution(
    solver: Solver,
    stepper: GalerkinStepper,
    before: Moment,
    moment: Moment,
    improve: Callable[[], Array],
    is_checked: bool,
) -> Solution:
    """Return a moment as a steady solution whose source includes what the storage releases."""
    data, storage, values = stepper.schedule.data(moment.step), stepper.storage, moment.values()
    change = (values - before.values()) / stepper.schedule.lengths[moment.step]
    stored = storage.mass @ change
    density = None
    if storage.in_cells is not None:
        density = (0.0 if data.density is None else data.density) - storage.in_cells(change)
    data = dataclasses.replace(data, load=data.load - stored, density=density)
    loads = Load(moment.flow.rates[:, None], [data]).vectors(solver.wells)
    outflows = stepper.space.outflows(loads, values)
    result = Result(np.empty(0), lambda: values, lambda: outflows, moment.iterations)
    return Solution(
        solver.model,
        data,
        moment.flow,
        lambda: result,
        solver.accepted(sum(moment.errors)) if is_checked else solver.error,
        solver,
        stored=float(total(solver.model.comm, stored.sum())),
        near_fields=functools.partial(stepper.near_fields.at_points, moment.memory),
        improve=improve,
        in_time=stepper.near_fields.state(
            moment.flow.rates, solver.model.dofs.global_size, moment.memory
        ),
    )


class Evolution:
    """Takes the steps of a run in one stage or several, and records them. All is collective.

    The arguments are those of `solve_transient`.

    Attributes:
        time: The time that has been reached.
        solution: The solution then, once a stage has been run.
    """

    solution: Solution

    def __init__(
        self,
        times: Array,
        start: float,
        fine_steps: bool,
        observer: Callable[[float, Solution], None] | None,
        observe_every: int,
    ) -> None:
        self.times = times
        self.time = start
        self._marks = np.append(start, times)
        self._fine_steps = fine_steps
        self._observer = observer
        self._observe_every = observe_every
        self._first: Moment | None = None
        self._count = 0
        self._errors = 0.0, 0.0

    def times_until(self, end: float) -> Array:
        """Return the steps' ends up to a time. One within round-off of a given end is that."""
        ahead = self.times[self.times > self.time]
        near = np.abs(ahead - end) <= 1e-9 * np.diff(ahead, prepend=self.time)
        end = ahead[near][0] if near.any() else min(end, ahead[-1])
        return np.append(ahead[ahead < end], end)

    def _record(self, steps: Schedule, moment: Moment, wells: Wells) -> bool:
        """Add a step to the given one that it belongs to. Tell whether that is to be observed."""
        self.time = float(steps.ends[moment.step])
        at, found = int(np.searchsorted(self.times, self.time)), moment.flow.results(wells).values()
        share = steps.lengths[moment.step] / (self._marks[at + 1] - self._marks[at])
        self._rates[:, at] += [share * well.rate for well in found]
        self._pressures[:, at] = [well.pressure for well in found]
        self._probes[at] = moment.probes
        self._count += moment.iterations > 0
        self._errors = moment.errors
        is_due = (at + 1) % self._observe_every == 0 or at + 1 == len(self.times)
        return bool(self._observer and self.time == self.times[at] and is_due)

    def run(
        self, solver: Solver, stepper: GalerkinStepper, start: Moment, operator: Controller | None
    ) -> None:
        """Take a stepper's steps, or as many as there are before an operator shuts a well in."""
        steps, wells, checked = stepper.schedule, solver.wells, self._fine_steps
        if self._first is None:
            self._first, self._errors = start, start.errors
            self._rates, self._pressures = np.zeros((2, len(wells.listed), len(self.times)))
            self._probes = np.empty((len(self.times), len(start.probes)))
        marcher = None
        if solver.multiscale is not None and (solver.tolerance or not solver.model.indefinite):
            marcher = Marcher(stepper, solver, max(len(steps), len(self.times)))
        is_checked = bool(marcher and checked and solver.tolerance)
        before = start = dataclasses.replace(start, errors=self._errors)

        earlier = start
        for moment in marcher.moments(start) if marcher and checked else on_basis(stepper, start):
            stopped = steps.controls(moment.step).stopped_in(moment.flow.controls)
            if operator and stopped.any() and operator.shuts_in(stopped, steps.ends[moment.step]):
                if before is not start:  # the next stage takes this step again
                    self.solution = _solution(
                        solver, stepper, earlier, before, _no_estimate, is_checked
                    )
                return
            is_observed, last = self._record(steps, moment, wells), moment.step + 1 == len(steps)
            if last or is_observed:
                improve = moment.values if solver.multiscale is None else _no_estimate
                if last and marcher:
                    unchecked = None if checked else start
                    improve = functools.partial(marcher.improved, before, moment, unchecked)
                self.solution = _solution(solver, stepper, before, moment, improve, is_checked)
            if is_observed and self._observer is not None:
                self._observer(self.time, self.solution)
            earlier, before = before, moment

    def history(self) -> History:
        """Return what has been recorded."""
        assert self._first is not None
        names = [well.name for well in self.solution.model.wells.listed]
        shape, probes = self.solution.view.shape, self._probes
        probes = probes.reshape(len(probes), probes.shape[1] // math.prod(shape), *shape)
        return History(
            self.times,
            dict(zip(names, self._rates, strict=True)),
            dict(zip(names, self._pressures, strict=True)),
            probes,
            self.solution,
            self._count,
            float(self._marks[0]),
            dict(zip(names, self._first.flow.pressures.tolist(), strict=True)),
            self._first.probes.reshape(probes.shape[1:]),
        )
