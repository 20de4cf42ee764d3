"""The public call for c ∂u/∂t - ∇·(A∇u) = f."""

import functools
import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import dolfinx
import numpy as np
import numpy.typing as npt
import scipy.sparse
import ufl

from felod_dolfinx.linalg.error_bound import DEFAULT_TOLERANCE
from felod_dolfinx.linalg.options import Options, PetscOptions
from felod_dolfinx.lod.settings import Settings
from felod_dolfinx.mesh.locate import checked_points
from felod_dolfinx.models.interface import FineModel, VaryingData
from felod_dolfinx.models.volumes.problem import VolumeProblem
from felod_dolfinx.problem.diffusion import DiffusionProblem
from felod_dolfinx.problem.inputs import FieldLike
from felod_dolfinx.problem.series import InTime, Series
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.exceptions import (
    InputError,
    require_flag,
    require_number,
    require_tolerance,
    warn,
    warn_of_no_effect,
)
from felod_dolfinx.solve.base import BaseSolver
from felod_dolfinx.solve.problem_solver import require_solver, solving
from felod_dolfinx.solve.reference import Problem, model_of
from felod_dolfinx.solve.scenarios import WellLayer
from felod_dolfinx.solve.solution import Solution
from felod_dolfinx.solve.solver import Solver
from felod_dolfinx.stepping.evolution import EXACT, Evolution, History
from felod_dolfinx.stepping.observers import Observer, checked_observer
from felod_dolfinx.stepping.schedule import Schedule, checked_times, periods_of
from felod_dolfinx.stepping.spans import Setting
from felod_dolfinx.stepping.start import first_moment, initial_state
from felod_dolfinx.wells.timeline import Periods, Stage

#: The Krylov spaces have this share of the tolerance: beside the steps, and where those are exact.
_OF_SPACE = 0.5, 0.95
#: Near a bore the steps converge slowly, so a tighter tolerance than this would take very many.
_TIGHTEST_STEPS = 1e-3


@dataclass(frozen=True)
class _Run:
    """The checked arguments of `solve_transient`. The `periods` are None for the problem's own."""

    times: Array
    start: float
    capacity: FieldLike | ufl.Form
    initial: FieldLike | Solution | str
    periods: Periods | None
    changes: VaryingData | None
    knots: list[float]
    probes: Array
    substeps: bool
    tolerance: float

    def setting(self, model: FineModel, schedule: Schedule, operator: Any) -> Setting:
        """Return what the spans of a stage share. Collective."""
        storage = model.storage(self.capacity)
        near_fields, points = storage.near_fields(), self.probes
        sampled = scipy.sparse.hstack([model.wells.loads, model.view.probes(points)], format="csc")
        observer = near_fields.at_bores_and(points.repeat(math.prod(model.view.shape), axis=0))
        is_exact = not (operator or self.changes) and all(
            map(model.wells.take_given_rates, schedule.all_controls)
        )
        of_space = max(_OF_SPACE[is_exact] * self.tolerance, EXACT)
        of_steps = max(self.tolerance, _TIGHTEST_STEPS) if self.substeps else None
        return Setting(
            schedule, storage, sampled, near_fields, observer, operator, of_space, of_steps
        )

    def take(self, own: Solver, steady: Callable[[], WellLayer] | None, run: Evolution) -> None:
        """Take all stages in a solver's space. `steady` gives another solver for a steady start."""
        solver, model, initial, operator = own, own.model, self.initial, None
        stage = Stage(model.problem, math.inf, self.periods or periods_of(model.wells.listed, ()))
        if model.timeline is not None:
            operator = model.timeline.operator(None if self.substeps else self.times, self.periods)
        while run.time < self.times[-1]:
            stage = stage if operator is None else operator.stage(run.time)
            is_own = stage.problem is own.model.problem
            solver = own if is_own else solver.updated(solver.model.with_problem(stage.problem))
            model = solver.model
            data_at = self.changes and model.data_in_time(self.changes)
            times, data = run.times_until(stage.end), model.present_data()
            schedule = Schedule(times, stage.periods, data, data_at, run.time, self.knots)
            setting = self.setting(model, schedule, operator)
            layer = steady if steady and is_own else functools.partial(WellLayer, solver)
            values, state, error = initial_state(model, layer, schedule, initial)
            run.run(solver, setting, values, first_moment(model, setting, values, state, error))
            initial = run.solution if run.time > self.start else initial
        if operator is not None:
            operator.finish()


def _fine_solver(model: FineModel, options: PetscOptions) -> Solver:
    """Return one that has factorised nothing yet."""
    if model.indefinite:
        raise InputError("Time steps need a coercive form. Use the default preset.")
    return Solver.of(model, Settings(keeps_responses=model.wells.are_nodes), options)


def solve_transient(
    solver: Problem,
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
    substeps: bool = True,
    tolerance: float | None = None,
    fine_steps: bool = True,
    observer: Observer | None = None,
    observe_every: int = 1,
    petsc_options: Options | None = None,
    petsc_options_prefix: str | None = None,
) -> History:
    """Solve in time, with steps of its own choice, and record the results at the given times.

    Args:
        solver: A problem, or a solver of one. A run needs no offline stage, so give the problem
            unless you have a solver anyway.
        times: The times of the output.
        capacity: c, in any form that a source may have. For a `LinearProblem`: a number, a UFL
            expression, or the whole bilinear form of the mass.
        initial: u at the start: a number, a function of x, a Function, a `Grid`, an earlier
            `Solution` or its `u`. "steady" solves for the data at the start, with the wells'
            controls as they are before it.
        start: The time at which the first step begins, as to continue an earlier run.
        schedule: Changes of the wells' controls, as dicts with a "start" and with "rates" or
            "pressures" as for `solve`. Default: a
            deck's own schedule, in which the time counts from START.
        source: A `Series` or a function of (x, t), in place of the problem's source.
        boundary: The same in place of values, fluxes or levels, by their names in the problem's
            `boundary` or `inner`.
        update: For a `LinearProblem`, in place of those two: called with a time, to set the
            constants and functions in L and in the Dirichlet conditions. The run chooses the times.
        probes: Points at which to record the solution.
        substeps: False takes one step of backward Euler to each of the `times`, and to each change.
        tolerance: The relative error of heads, rates and volumes. Default: the solver's, or 1%.
        fine_steps: False keeps to a multiscale solver's basis, whatever the error.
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
    require_tolerance(tolerance)
    require_flag("substeps", substeps)
    request = None
    if not isinstance(solver, DiffusionProblem | VolumeProblem):
        request = require_solver(solver).request()
    engine = solver.engine if isinstance(solver, BaseSolver) and not fine_steps else None
    on_basis = engine if engine and engine.multiscale else None
    model = on_basis.model if on_basis else model_of(solver)
    tolerance = tolerance or (request and request.tolerance)
    if on_basis and (tolerance or model.leaks):
        raise InputError("A tolerance, and thin walls, need fine_steps. Leave it on.")
    warn_of_no_effect("the solver is the fine one", fine_steps=not (fine_steps or on_basis))
    observer = checked_observer(model.comm, observer, observe_every)
    ends, entries = checked_times(times, start := require_number("start", start)), list(schedule)
    for name, table in tables.items():
        table.require_span(start, ends[-1], name)
    if model.timeline is not None and isinstance(capacity, float) and capacity == 1.0:
        warn("The capacity is 1, and not the deck's. Give its `capacity` and its `initial`.")
    if model.timeline is not None and entries:
        model.timeline.warn_if_replaced(start, ends[-1])
    is_exact = not substeps and (on_basis or getattr(solver, "tolerance", None) is None)
    run = _Run(
        ends,
        start,
        capacity,
        initial.copy() if isinstance(initial, dolfinx.fem.Function | np.ndarray) else initial,
        periods_of(model.wells.listed, entries) if entries else None,
        changes if varying else None,
        [time for table in tables.values() for time in table.times],
        checked_points(model.dim, probes),
        substeps,
        tolerance or (EXACT if is_exact else DEFAULT_TOLERANCE),
    )
    # The plain method's steady state is not that of the fine mesh, and would drift there.
    has_layer = request is not None and (on_basis or not request.is_plain)
    steady = functools.partial(getattr, solver, "layer") if has_layer else None
    with solving(model.comm, petsc_options, petsc_options_prefix) as options:
        own = on_basis or _fine_solver(model, options)
        evolution = Evolution(ends, start, observer, observe_every, options.of("coarse"))
        run.take(own, steady, evolution)

    def improved() -> Array:
        """Run again on the fine mesh, with a far smaller error."""
        again = Evolution(ends, start, None, 1, options.of("coarse"))
        with solving(model.comm, options, None):
            tighter = replace(run, tolerance=run.tolerance / 100)
            tighter.take(_fine_solver(own.model, options), steady, again)
        return again.solution.values[:, None]

    return evolution.history(improved)
