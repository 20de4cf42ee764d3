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
        solver,
        data,
        moment.flow,
        lambda: result,
        stored=float(total(solver.model.comm, stored.sum())),
        near_fields=functools.partial(stepper.near_fields.at_points, moment.memory),
        improve=improve,
        in_time=stepper.near_fields.state(
            moment.flow.rates, solver.model.dofs.global_size, moment.memory
        ),
    )


def evolve(
    solver: Solver,
    stepper: GalerkinStepper,
    start: Moment,
    fine_steps: bool,
    observer: Callable[[float, Solution], None] | None,
    observe_every: int,
) -> History:
    """Take all steps; the last three arguments are those of `solve_transient`. Collective."""
    steps, wells, model = stepper.schedule, solver.wells, solver.model
    before = start
    marcher = None
    if solver.multiscale is not None and not model.indefinite:
        marcher = Marcher(stepper, solver.two_level, solver.tolerance)

    rates, pressures = np.zeros((2, len(wells.listed), len(steps.times)))
    probes = np.empty((len(steps.times), stepper.sampled.shape[1] - len(wells.well_of)))
    count = 0
    for moment in marcher.moments(start) if marcher and fine_steps else on_basis(stepper, start):
        step, at = moment.step, steps.given[moment.step]
        found = moment.flow.results(wells).values()
        share = steps.lengths[step] / (
            steps.times[at] - (steps.times[at - 1] if at else steps.start)
        )
        rates[:, at] += [share * well.rate for well in found]
        pressures[:, at] = [well.pressure for well in found]
        probes[at] = moment.probes
        count += moment.iterations > 0
        last = step + 1 == len(steps)
        if last or (observer and steps.is_given_end(step) and (at + 1) % observe_every == 0):
            improve = moment.values if solver.multiscale is None else _no_estimate
            if last and marcher:
                unchecked = None if fine_steps else start
                improve = functools.partial(marcher.improved, before, moment, unchecked)
            solution = _solution(solver, stepper, before, moment, improve)
            if observer is not None:
                observer(float(steps.ends[step]), solution)
        before = moment
    names, shape = [well.name for well in wells.listed], model.view.shape
    series = (dict(zip(names, rows, strict=True)) for rows in (rates, pressures))
    probes = probes.reshape(len(probes), probes.shape[1] // math.prod(shape), *shape)
    return History(
        steps.times,
        next(series),
        next(series),
        probes,
        solution,
        count,
        steps.start,
        dict(zip(names, start.flow.pressures.tolist(), strict=True)),
        start.probes.reshape(probes.shape[1:]),
    )
