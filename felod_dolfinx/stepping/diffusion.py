"""A diffusion problem in time."""

import functools
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import scipy.sparse

from felod_dolfinx.linalg.options import SolverOptions
from felod_dolfinx.lod.iteration import SteadyLevels
from felod_dolfinx.mesh.locate import checked_points
from felod_dolfinx.models.ipcdg.loads import BoundaryData, source_load
from felod_dolfinx.problem.boundary import Conductance
from felod_dolfinx.problem.boundary_values import sample_part
from felod_dolfinx.problem.diffusion import DiffusionProblem
from felod_dolfinx.problem.sampling import scalar_at
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.exceptions import InputError, require_choice
from felod_dolfinx.runtime.parallel import total
from felod_dolfinx.solve.engine import Field, Load, galerkin_engine
from felod_dolfinx.solve.iterated import IteratedEngine
from felod_dolfinx.solve.multiscale import MultiscaleEngine
from felod_dolfinx.solve.solution import Solution, State, probe_weights, well_results
from felod_dolfinx.solve.solver import Solver
from felod_dolfinx.stepping.galerkin import GalerkinStepper, Moment
from felod_dolfinx.stepping.history import Closer
from felod_dolfinx.stepping.schedule import Data, Schedule

#: A function of points with shape (3, n) and of the time.
InTime = Callable[[Array, float], Any]


class DiffusionEvolution:
    """The `Evolution` of a solver; the arguments are those of `solve_transient`. Collective."""

    def __init__(
        self,
        solver: Solver,
        times: Any,
        capacity: Any,
        initial: Any,
        schedule: Iterable[Mapping[str, Any]],
        probes: Iterable[Any],
        source: InTime | None,
        boundary: Mapping[str, InTime] | None,
    ) -> None:
        self._solver, self._system, problem = solver, solver.engine.system, solver.problem
        self.levels: SteadyLevels | None = None
        self.tolerance: float | None = None
        if isinstance(solver.engine, IteratedEngine):
            self._engine, self.levels = solver.engine.multiscale, solver.engine.levels
            self.tolerance = solver.engine.tolerance
        else:
            self._engine = galerkin_engine(solver.engine)
            if isinstance(self._engine, MultiscaleEngine) and not self._system.indefinite:
                self.levels = SteadyLevels(self._engine, layers=1)

        if not isinstance(boundary, Mapping | None):
            raise InputError("boundary must map names of the boundary's parts to functions (x, t).")
        parts, self._source = {part.name: part for part in problem.parts}, source
        self._parts = [
            (parts[require_choice("boundary", name, parts)], f)
            for name, f in (boundary or {}).items()
        ]
        if any(
            isinstance(p.condition, Conductance) or p.name in problem.inner_names
            for p, _ in self._parts
        ):
            raise InputError("A level, or a value in inner cells, cannot vary in time.")
        functions = [f for _, f in self._parts] + ([] if source is None else [source])
        if not all(map(callable, functions)):
            raise InputError("A source or a boundary value in time must be a function of (x, t).")
        own, data_at = (
            self._data(problem.source_values, self._system.boundary),
            self._data_at if functions else None,
        )
        self._schedule = Schedule(self._system.comm, problem.wells, times, schedule, own, data_at)
        self._capacities, self._points = (
            self._system.capacity(capacity),
            checked_points(problem.mesh, probes),
        )
        self.initial = scalar_at(problem.mesh, initial, problem.mesh.x, "initial value")[:, None]

    def _data(self, source: Array | None, boundary: BoundaryData) -> Data:
        return Data(
            source, boundary, (source_load(self._system.problem, source) + boundary.load)[:, None]
        )

    def _data_at(self, middle: float, end: float) -> Data:
        """Take fixed values at a step's end, and sources and fluxes at its middle.

        That makes their volumes exact if they are linear in time.
        """
        problem, boundary = self._system.problem, self._system.boundary
        source = problem.source_values
        if self._source is not None:
            source = problem.sample_source(functools.partial(_at_time, self._source, middle))
        if self._parts:
            given = dict(problem.boundary_values)
            for part, function in self._parts:
                at = functools.partial(_at_time, function, end if part.is_fixed else middle)
                given[part.name] = sample_part(problem.mesh, part, at)
            boundary = BoundaryData(problem, given)
        return self._data(source, boundary)

    def stepper(self, options: SolverOptions) -> GalerkinStepper:
        """Set up the steps on the basis."""
        probes = self._points, _probe_loads(self._system.problem, self._points)
        mass = self._system.mass(self._capacities)
        return GalerkinStepper(
            self._engine, self._schedule, mass, self._capacities, probes, options
        )

    def solution(
        self, stepper: GalerkinStepper, before: Moment, moment: Moment, closer: Closer
    ) -> Solution:
        """Return a moment as a steady solution whose source includes what the storage releases."""
        problem, capacities, data = (
            self._system.problem,
            self._capacities,
            self._schedule.data(moment.step),
        )
        values, flow = moment.values(), moment.flow
        change = (values - before.values()) / self._schedule.lengths[moment.step]
        at_corners = change[problem.mesh.cells[: len(capacities)], 0]
        released = at_corners.mean(axis=1)
        pinched, shares = problem.pinches.shares(len(capacities))
        released[pinched] = (shares * at_corners[pinched]).sum(axis=1)

        loads = data.load + stepper.wells.loads @ flow.rates[:, None] - stepper.mass @ change
        outflows = self._engine.outflows(loads, values)
        field = Field(np.empty(0), lambda: values, lambda: outflows, moment.iterations)
        sums = [(data.load[:, 0] - data.boundary.load).sum(), (stepper.mass @ change).sum()]
        source, stored = total(self._system.comm, sums).tolist()
        state = State(
            self._solver.engine,
            Load(flow.rates[:, None], np.ones(1), np.ones(1)),
            (0.0 if data.source is None else data.source) - capacities * released,
            data.boundary,
            lambda: field,
            near_field=functools.partial(stepper.delay.at_points, moment.memory),
            closer=closer,
            supplied=(source, 0.0 - stored),
        )
        controls = flow.controls or self._schedule.controls(moment.step)
        return Solution(state, well_results(stepper.wells, controls, flow.rates, flow.pressures))


def _at_time(function: InTime, time: float, x: Array) -> Any:
    return function(x, time)


def _probe_loads(problem: DiffusionProblem, points: Array) -> Any:
    """Return the sparse columns that take this rank's part of u at points."""
    mesh, entries = problem.mesh, probe_weights(problem, points).tocoo()
    cells, corners = np.divmod(entries.col, mesh.dim + 1)
    weights = entries.data[:, None] * np.eye(mesh.dim + 1)[corners]
    at = mesh.cells[cells].ravel(), entries.row.repeat(mesh.dim + 1)
    weights = problem.pinches.nodal_weights(cells, weights).ravel()
    return scipy.sparse.csc_array((weights, at), (mesh.dofs.size, len(points)))
