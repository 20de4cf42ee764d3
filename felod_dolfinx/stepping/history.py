"""Taking all steps of any model, and recording them."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from felod_dolfinx.linalg.options import SolverOptions
from felod_dolfinx.lod.iteration import SteadyLevels
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.exceptions import InputError
from felod_dolfinx.solve.solution import well_results
from felod_dolfinx.stepping.galerkin import GalerkinStepper, Moment
from felod_dolfinx.stepping.marching import Marcher, on_basis
from felod_dolfinx.wells.coupling import Flow

Closer = Callable[[], Array]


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
    """

    times: Array
    rates: dict[str, Array]
    pressures: dict[str, Array]
    probes: Array
    final: Any
    fine_steps: int = 0


class Evolution(Protocol):
    """A model in time.

    Attributes:
        initial: u at t = 0, as one column.
        levels: The steady problem's two levels, if fine steps are possible.
        tolerance: That of every step, if it has one.
    """

    initial: Array
    levels: SteadyLevels | None
    tolerance: float | None

    def stepper(self, options: SolverOptions) -> GalerkinStepper:
        """Set up the steps on the basis. Collective."""

    def solution(
        self, stepper: GalerkinStepper, before: Moment, moment: Moment, closer: Closer
    ) -> Any:
        """Return a moment as the user gets it. Collective."""


def _unavailable() -> Array:
    raise InputError("In time, the error is estimated for the final multiscale solution alone.")


def evolve(
    evolution: Evolution,
    options: SolverOptions,
    fine_steps: bool,
    observer: Callable[[float, Any], None] | None,
    observe_every: int,
) -> History:
    """Take all steps; the arguments are those of `solve_transient`. Collective."""
    if evolution.tolerance is not None and not fine_steps:
        raise InputError("A tolerance, and thin walls, need fine_steps. Leave it on.")
    stepper = evolution.stepper(options)
    steps, wells = stepper.schedule, stepper.wells
    at_rest = Flow(np.zeros(len(wells.well_of)), np.empty(0), np.empty(0))
    start = before = Moment(
        -1, lambda: evolution.initial, at_rest, np.empty(0), stepper.delay.at_rest()
    )
    marcher = evolution.levels and Marcher(stepper, evolution.levels, evolution.tolerance)

    rates, pressures = np.zeros((2, len(wells.completions), len(steps.times)))
    probes, count = np.empty((len(steps.times), stepper.sampled.shape[1] - len(wells.well_of))), 0
    for moment in marcher.moments(start) if marcher and fine_steps else on_basis(stepper, start):
        step, at, flow = moment.step, steps.given[moment.step], moment.flow
        found = well_results(
            wells, flow.controls or steps.controls(step), flow.rates, flow.pressures
        ).values()
        share = steps.lengths[step] / (steps.times[at] - (steps.times[at - 1] if at else 0.0))
        rates[:, at] += [share * well.rate for well in found]
        pressures[:, at], probes[at] = [well.pressure for well in found], moment.probes
        count += moment.iterations > 0
        last = step + 1 == len(steps)
        if last or (observer and steps.is_given_end(step) and (at + 1) % observe_every == 0):
            closer: Closer = _unavailable
            if last and marcher:
                closer = functools.partial(
                    marcher.closer, before, moment, None if fine_steps else start
                )
            solution = evolution.solution(stepper, before, moment, closer)
            if observer is not None:
                observer(float(steps.ends[step]), solution)
        before = moment
    names = [part.well.name for part in wells.completions]
    series = (dict(zip(names, rows, strict=True)) for rows in (rates, pressures))
    return History(steps.times, next(series), next(series), probes, solution, count)
