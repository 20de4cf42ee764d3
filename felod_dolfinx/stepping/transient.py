"""Time stepping for c ∂u/∂t - ∇·(A∇u) = f."""

import functools
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from felod_dolfinx.mesh.locate import checked_points
from felod_dolfinx.problem.diffusion import DiffusionProblem
from felod_dolfinx.problem.sampling import scalar_at
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.environment import one_blas_thread
from felod_dolfinx.runtime.exceptions import InputError, require_whole
from felod_dolfinx.runtime.options import Options, petsc_options_of
from felod_dolfinx.solvers.coupling import Flow
from felod_dolfinx.solvers.engine import Field, Load, galerkin_engine
from felod_dolfinx.solvers.iteration import IteratedEngine, SteadyLevels
from felod_dolfinx.solvers.multiscale import MultiscaleEngine
from felod_dolfinx.solvers.solution import Solution, State, probe_weights, well_results
from felod_dolfinx.solvers.solver import Solver
from felod_dolfinx.stepping.galerkin import GalerkinStepper, Moment
from felod_dolfinx.stepping.marching import Marcher, on_basis
from felod_dolfinx.stepping.schedule import InTime, Schedule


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
    final: Solution
    fine_steps: int = 0


def solve_transient(
    solver: Solver,
    times: Any,
    *,
    capacity: Any = 1.0,
    initial: Any = 0.0,
    schedule: Iterable[Mapping[str, Any]] = (),
    source: InTime | None = None,
    boundary: Mapping[str, InTime] | None = None,
    probes: Iterable[Any] = (),
    fine_steps: bool = True,
    observer: Callable[[float, Solution], None] | None = None,
    observe_every: int = 1,
    petsc_options: Options | None = None,
    petsc_options_prefix: str | None = None,
) -> History:
    """Step from t = 0 by backward Euler, with a `FELOD` or a `ReferenceSolver`.

    Args:
        solver: Gives the problem and the basis. With a `tolerance`, every step is iterated to it.
        times: The ends of the steps. Each change of the step's length costs a factorisation.
        capacity: c, in any form that a source may have.
        initial: u at t = 0: a number, a function of x or a Function.
        schedule: Changes of the wells' controls, as dicts with a "start" and with "rates" or
            "pressures" as for `solve`. A step is cut in two at a start within it.
        source: A function of (x, t) in place of the problem's source.
        boundary: Such functions in place of the values or fluxes of boundary parts, by name.
        probes: Points at which to record the solution.
        fine_steps: Check that the multiscale space can follow, and take fine steps where it cannot,
            as after sudden changes. False keeps to that space, whatever the error.
        observer: Called as ``observer(time, solution)`` on every rank, as to write a time series.
        observe_every: It is called after every so many of the `times`, and after the last.
        petsc_options: Options of the steps' KSP, which is the ``coarse_`` one.
        petsc_options_prefix: As for `FELOD`.

    Note:
        Collective.
    """
    iterated = solver.engine if isinstance(solver.engine, IteratedEngine) else None
    engine = galerkin_engine(iterated.levels.engine if iterated else solver.engine)
    system, problem, wells = engine.system, solver.problem, engine.wells
    require_whole("observe_every", observe_every, 1)
    if iterated and not fine_steps:
        raise InputError("A tolerance, and sealed compartments, need fine_steps. Leave it on.")
    steps, capacities = (
        Schedule(system, times, schedule, source, boundary),
        system.capacity(capacity),
    )
    points = checked_points(problem.mesh, probes)
    values = scalar_at(problem.mesh, initial, problem.mesh.x, "initial value")[:, None]

    given = petsc_options_of(system.comm, petsc_options, petsc_options_prefix)
    with one_blas_thread(), given as options:
        sampled = points, _probe_loads(problem, points)
        stepper = GalerkinStepper(engine, steps, capacities, sampled, options.of("coarse"))
        at_rest = Flow(np.zeros(len(wells.well_of)), np.empty(0), np.empty(0))
        start = before = Moment(-1, lambda: values, at_rest, np.empty(0), stepper.delay.at_rest())
        marcher = None
        if isinstance(engine, MultiscaleEngine) and (iterated or not system.indefinite):
            levels = iterated.levels if iterated else SteadyLevels(engine, layers=1)
            marcher = Marcher(stepper, levels, iterated.tolerance if iterated else None)

        volumes, pressures = np.zeros((2, len(problem.wells), len(steps.times)))
        probed, count = np.empty((len(steps.times), len(points))), 0
        for moment in (
            marcher.moments(start) if marcher and fine_steps else on_basis(stepper, start)
        ):
            step, at, flow = moment.step, steps.given[moment.step], moment.flow
            found = well_results(wells, steps.controls(step), flow.rates, flow.pressures)
            share = steps.lengths[step] / (steps.times[at] - (steps.times[at - 1] if at else 0.0))
            volumes[:, at] += [share * well.rate for well in found.values()]
            pressures[:, at], probed[at] = [w.pressure for w in found.values()], moment.probes
            count += moment.iterations > 0
            last = step + 1 == len(steps)
            observed = observer and steps.is_given_end(step) and (at + 1) % observe_every == 0
            if last or observed:
                closer = _unavailable
                if last and marcher:
                    closer = functools.partial(
                        marcher.closer, before, moment, None if fine_steps else start
                    )
                solution = Solution(
                    _state(solver, stepper, capacities, before, moment, closer), found
                )
                if observer is not None:
                    observer(float(steps.ends[step]), solution)
            before = moment
    names = [well.name for well in problem.wells]
    series = (dict(zip(names, rows, strict=True)) for rows in (volumes, pressures))
    return History(steps.times, next(series), next(series), probed, solution, count)


def _unavailable() -> Array:
    raise InputError("In time, the error is estimated for the final solution of a FELOD alone.")


def _probe_loads(problem: DiffusionProblem, points: Array) -> Any:
    """Return the sparse columns that take this rank's part of u at points."""
    mesh, entries = problem.mesh, probe_weights(problem, points).tocoo()
    cells, corners = np.divmod(entries.col, mesh.dim + 1)
    weights = entries.data[:, None] * np.eye(mesh.dim + 1)[corners]
    at = mesh.cells[cells].ravel(), entries.row.repeat(mesh.dim + 1)
    weights = problem.pinches.nodal_weights(cells, weights).ravel()
    return scipy.sparse.csc_array((weights, at), (mesh.dofs.size, len(points)))


def _state(
    solver: Solver,
    stepper: GalerkinStepper,
    capacities: Array,
    before: Moment,
    moment: Moment,
    closer: Callable[[], Array],
) -> State:
    """Describe a moment as a steady solution whose source includes what the storage releases."""
    system, mesh, data = stepper.system, stepper.system.mesh, stepper.schedule.data(moment.step)
    values, rates = moment.values(), moment.flow.rates[:, None]
    change = (values - before.values()) / stepper.schedule.lengths[moment.step]
    at_corners = change[mesh.cells[: len(capacities)], 0]
    released = at_corners.mean(axis=1)
    pinched, shares = system.problem.pinches.shares(len(capacities))
    released[pinched] = (shares * at_corners[pinched]).sum(axis=1)
    source = (0.0 if data.source is None else data.source) - capacities * released

    loads = data.load + stepper.wells.loads @ rates - stepper.mass @ change
    outflows = stepper.engine.outflows(loads, values)
    field = Field(np.empty(0), lambda: values, lambda: outflows, moment.iterations)
    return State(
        solver.engine,
        Load(rates, np.ones(1), np.ones(1)),
        source,
        data.boundary,
        lambda: field,
        near_field=functools.partial(stepper.delay.at_points, moment.memory),
        closer=closer,
    )
