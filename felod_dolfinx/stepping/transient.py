"""Time stepping for c ∂u/∂t - ∇·(A∇u) = f."""

import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy.typing as npt
import ufl

from felod_dolfinx.linalg.options import Options
from felod_dolfinx.mesh.locate import checked_points
from felod_dolfinx.models.interface import VaryingData
from felod_dolfinx.problem.inputs import FieldLike
from felod_dolfinx.problem.series import InTime, Series
from felod_dolfinx.runtime.exceptions import InputError, require_number, warn, warn_of_no_effect
from felod_dolfinx.solve.base import BaseSolver
from felod_dolfinx.solve.problem_solver import require_solver, solving
from felod_dolfinx.solve.solution import Solution
from felod_dolfinx.stepping.evolution import Evolution, History
from felod_dolfinx.stepping.galerkin import GalerkinStepper
from felod_dolfinx.stepping.observers import checked_observer
from felod_dolfinx.stepping.schedule import Schedule, checked_times, periods_of
from felod_dolfinx.stepping.start import first_moment, initial_state
from felod_dolfinx.wells.timeline import Stage


def solve_transient(
    solver: BaseSolver,
    times: npt.ArrayLike,
    *,
    capacity: FieldLike | ufl.Form = 1.0,
    initial: FieldLike | Solution | str = 0.0,
    start: float = 0.0,
    schedule: Iterable[Mapping[str, Any]] = (),
    source: InTime | None = None,
    boundary: Mapping[str, InTime] | None = None,
    update: Callable[[float], None] | None = None,
    probes: Iterable[npt.ArrayLike] = (),
    fine_steps: bool = True,
    observer: Callable[[float, Solution], None] | None = None,
    observe_every: int = 1,
    petsc_options: Options | None = None,
    petsc_options_prefix: str | None = None,
) -> History:
    """Step by backward Euler, with any solver that has a basis, or a `LinearProblem`.

    Args:
        solver: Gives the problem and the basis. Its tolerance holds against fine steps.
        times: The ends of the steps. Each change of the step's length costs a factorisation.
        capacity: c, in any form that a source may have. For a `LinearProblem`: a number, a UFL
            expression, or the whole bilinear form of the mass.
        initial: u at the start: a number, a function of x, a Function, a `Grid`, an earlier
            `Solution` or its `u`. "steady" solves for the data at the start, with the wells'
            controls as they are before it.
        start: The time at which the first step begins, as to continue an earlier run.
        schedule: Changes of the wells' controls, as dicts with a "start" and with "rates" or
            "pressures" as for `solve`. A step is cut in two at a start within it. Default: a
            deck's own schedule, in which the time counts from START.
        source: A `Series` or a function of (x, t), in place of the problem's source.
        boundary: The same in place of values, fluxes or levels, by their names in the problem's
            `boundary` or `inner`.
        update: For a `LinearProblem`, in place of those two: called with each step's end, to set
            the constants and functions in L and in the Dirichlet conditions.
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
    if not isinstance(boundary, Mapping | None):
        raise InputError("boundary must map names of the boundary's parts to functions (x, t).")
    changes = VaryingData(source, boundary or {}, update)
    named = {"the source": source, "update": update, **changes.boundary}
    tables = {name: each for name, each in named.items() if isinstance(each, Series)}
    varying = [each for each in named.values() if each is not None]
    if sum(map(callable, varying)) + len(tables) < len(varying) or "update" in tables:
        raise InputError("Data in time must be a function of (x, t), or a Series.")
    layer = require_solver(solver).layer
    engine, model = layer.solver, layer.solver.model
    if not fine_steps and engine.multiscale and (engine.settings.tolerance or model.leaks):
        raise InputError("A tolerance, and thin walls, need fine_steps. Leave it on.")
    if engine.multiscale is None:
        warn_of_no_effect("the solver is the fine one", fine_steps=not fine_steps)
    observer = checked_observer(model.comm, observer, observe_every)
    start, entries = require_number("start", start), list(schedule)
    run = Evolution(checked_times(times, start), start, fine_steps, observer, observe_every)
    for name, table in tables.items():
        table.require_span(start, run.times[-1], name)
    knots = [time for table in tables.values() for time in table.times]
    points, operator = checked_points(model.dim, probes), None
    stage = Stage(model.problem, math.inf, periods_of(model.wells.listed, entries))
    if model.timeline is not None and isinstance(capacity, float) and capacity == 1.0:
        warn("The capacity is 1, and not the deck's. Give its `capacity` and its `initial`.")
    if model.timeline is not None and entries:
        model.timeline.warn_if_replaced(start, run.times[-1])
    elif model.timeline is not None:
        operator = model.timeline.operator()

    with solving(model.comm, petsc_options, petsc_options_prefix) as options:
        while run.time < run.times[-1]:
            stage = stage if operator is None else operator.stage(run.time)
            if stage.problem is layer.solver.model.problem:
                engine = layer.solver
            else:
                engine = engine.updated(engine.model.with_problem(stage.problem))
            model = engine.model
            steps = Schedule(
                model.comm,
                run.times_until(stage.end),
                stage.periods,
                model.present_data(),
                model.data_in_time(changes) if varying else None,
                run.time,
                knots,
            )
            storage = model.storage(capacity)
            begin = initial_state(engine, layer, steps, initial)
            space = engine.space_for_steps(storage.mass, steps.lengths)
            stepper = GalerkinStepper(space, steps, storage, points, options.of("coarse"))
            run.run(engine, stepper, first_moment(stepper, *begin), operator)
            initial = run.solution if run.time > start else initial
    return run.history()
