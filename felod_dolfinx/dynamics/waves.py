"""Time steps for M ü + C u̇ + K u = a(t) f."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np
import numpy.typing as npt

from felod_dolfinx.dynamics import enrichment
from felod_dolfinx.dynamics.equation import Damping, DampingLike, Equation
from felod_dolfinx.dynamics.job import Job, Vibrating
from felod_dolfinx.dynamics.newmark import FineOscillator, Oscillator, ReducedOscillator
from felod_dolfinx.dynamics.pencil import MassLike, Pencil
from felod_dolfinx.dynamics.run import AmplitudeLike, WaveRun
from felod_dolfinx.linalg.options import Options
from felod_dolfinx.models.view import UserField
from felod_dolfinx.problem.inputs import FieldLike
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.exceptions import InputError
from felod_dolfinx.runtime.parallel import total
from felod_dolfinx.runtime.progress import Progress
from felod_dolfinx.solve.solution import Solution
from felod_dolfinx.solve.solver import Result
from felod_dolfinx.stepping.observers import checked_observer
from felod_dolfinx.wells.controls import Controls
from felod_dolfinx.wells.coupling import Flow


@dataclass(frozen=True)
class Waves:
    """The result of `solve_waves`. All but the fields is the same on every rank.

    Attributes:
        times: The given times.
        probes: u by time, probe and component.
        energy: ½ u̇ᵀ M u̇ + ½ uᵀ K u at each time. An exchange counts with u less its level,
            up to a constant.
        final: The solution at the last time.
        velocity: The field u̇ at that time.
        error: The estimated largest relative error against the same steps on the fine mesh.
        settings: As for a `Response`.
    """

    times: Array
    probes: Array
    energy: Array
    final: Any
    velocity: Any
    error: float
    settings: dict[str, Any]


def _only_steady() -> NoReturn:
    raise InputError("A wave has no flows or estimate of this kind. Its result has `error`.")


def _solution(equation: Equation, values: Array, amplitude: float, number: int) -> Solution:
    """Return a moment as a solution. Collective."""
    pencil, wells, rates = equation.pencil, equation.model.wells, amplitude * equation.rates
    if wells.listed and wells.are_nodes:
        # A bore has no mass, so its pressure follows its cells and its rate at once.
        residual = pencil.dofs.summed(
            amplitude * equation.inputs[:, number] - pencil.stiffness @ values
        )
        change = np.divide(residual, pencil.springs, out=0 * residual, where=pencil.masses == 0)
        values = values + pencil.dofs.with_ghosts(change) * pencil.free
    bores = total(pencil.comm, wells.loads.T @ values) + wells.resistances @ rates
    pressures = np.bincount(wells.well_of, bores) / np.bincount(wells.well_of)
    controls = Controls.of(wells.listed, np.bincount(wells.well_of, rates))
    result = Result(np.empty(0), lambda: values[:, None], _only_steady)
    flow = Flow(rates, pressures, np.empty(0), controls)
    return Solution(equation.model, equation.data, flow, lambda: result, None, improve=_only_steady)


def _recorded(
    job: Job,
    run: WaveRun,
    number: int,
    system: Oscillator,
    observer: Callable[[float, Solution], None] | None,
    every: int,
) -> tuple[Array, Array, Solution, UserField]:
    """Take all steps for one load. Return the probes, energy, final solution and velocity."""
    amplitudes = run.amplitudes[number]
    equation, advance, last = system.equation, job.begin("time steps"), len(run.lengths)
    skipped, lift = len(run.moments) - len(run.times), 0.0 if system.lift is None else system.lift
    probes, energies, waiting = [], [], dict[int, Array]()
    for moment, state in enumerate(system.states(run.lengths, amplitudes, run.starts(system.lift))):
        probes.append(system.at_probes(state.position))
        energies.append(state.energy)
        if moment == last or (observer and moment >= skipped and moment % every == 0):
            waiting[moment] = state.position
        if len(waiting) == system.group or moment == last:
            for at, x in zip(waiting, system.each(list(waiting.values())), strict=True):
                solution = _solution(equation, x + lift, amplitudes[at], number)
                if observer is not None:
                    observer(float(run.moments[at]), solution)
            waiting.clear()
        advance(moment, last)
    traces = np.array(probes).T + np.outer(equation.near_fields, amplitudes)
    velocity = equation.field(next(system.each([state.velocity])), "velocity")
    recorded = equation.shaped(traces[:, skipped:]), np.array(energies[skipped:])
    return *recorded, solution, velocity


def solve_waves(
    problem: Vibrating,
    times: npt.ArrayLike,
    *,
    mass: MassLike = 1.0,
    damping: DampingLike = None,
    damping_ratio: float = 0.0,
    loads: Sequence[Any] | None = None,
    amplitude: AmplitudeLike = 1.0,
    initial: FieldLike = 0.0,
    initial_velocity: FieldLike = 0.0,
    probes: Iterable[npt.ArrayLike] = (),
    observer: Callable[[float, Solution], None] | None = None,
    observe_every: int = 1,
    tolerance: float | None = None,
    progress: Progress | None = None,
    petsc_options: Options | None = None,
    petsc_options_prefix: str | None = None,
) -> Waves:
    """Step M ü + C u̇ + K u = a(t) f from t = 0, by Newmark's average acceleration method.

    That is of second order, and conserves energy exactly where there is no damping and no load.
    The load f is the problem's own. Its fixed values and levels stay as they are.

    Args:
        problem: As for `lowest_eigenpairs`. A fine solver takes the steps on the fine mesh.
        times: The ends of the steps. The first may be 0, which records the start.
        mass: A density or a bilinear form, as for `lowest_eigenpairs`.
        damping: As for `solve_harmonic`.
        damping_ratio: Likewise. A loss factor has no meaning in time.
        loads: Likewise. Each has a run of its own, from the same start and with no `observer`. So
            `probes` and `energy` have a first axis for them, and `final` and `velocity` are lists.
        amplitude: a(t): a function, a number, or its values at `times` that begin with 0. With
            `loads`, it may be a list of functions, one for each.
        initial: u at t = 0: a number, a function of x or a Function.
        initial_velocity: u̇ at t = 0, likewise.
        probes: Points at which to record u.
        observer: Called as ``observer(time, solution)`` on every rank, as to write a time series.
        observe_every: It is called after every so many steps, and after the last.
        tolerance: The relative error against the same steps on the fine mesh: of each probe's
            trace, and of the field in the norm of the mass. Default: the solver's, or else 0.02.
        progress: As for `lowest_eigenpairs`.
        petsc_options: Options of the KSP, if the fine problem is solved.
        petsc_options_prefix: As for `FELOD`.

    Returns:
        `Waves`, with `times`, `probes`, `energy`, `final`, `velocity`, `error` and `settings`.

    Note:
        Collective.
    """
    with Job.of(problem, tolerance, progress, petsc_options, petsc_options_prefix) as job:
        watch = checked_observer(job.model.comm, observer, observe_every)
        pencil, given = Pencil(job.model, mass), Damping(damping, damping_ratio)
        equation = job.equation(pencil, given, probes, loads, needs_load=False)
        if watch and equation.inputs.shape[1] > 1:
            raise InputError("An observer follows one run, and there are several loads.")
        run = WaveRun(equation, times, amplitude, (initial, initial_velocity))

        def reduced(tolerance: float) -> tuple[list[Oscillator], float, dict[str, object]]:
            finder = job.finder(pencil)
            found = enrichment.checked_motion(finder, equation, run, run.count(finder), tolerance)
            systems = [ReducedOscillator(motion.model) for motion in found.motions]
            return list(systems), found.error, found.settings

        def fine(reason: str) -> tuple[list[Oscillator], float, dict[str, object]]:
            systems = (FineOscillator(equation, job.options, j) for j in range(len(run.amplitudes)))
            return list(systems), 0.0, enrichment.fine_settings(reason)

        systems, *how = job.response(equation, reduced, fine)
        runs = [_recorded(job, run, *each, watch, observe_every) for each in enumerate(systems)]
        if loads is None:
            return Waves(run.times, *runs[0], *how)  # type: ignore[arg-type]
        traces, energies, finals, velocities = map(list, zip(*runs, strict=True))
        return Waves(run.times, np.array(traces), np.array(energies), finals, velocities, *how)  # type: ignore[arg-type]
