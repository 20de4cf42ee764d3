"""What all solvers share: sources, well controls, and many right-hand sides."""

import functools
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from felod_dolfinx.models.ipcdg.loads import source_load
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.environment import one_blas_thread
from felod_dolfinx.runtime.exceptions import InputError, require_choice
from felod_dolfinx.runtime.parallel import total
from felod_dolfinx.solve.bores import BoreSolver
from felod_dolfinx.solve.engine import BLOCK, Engine, Field, Load, segment_responses
from felod_dolfinx.solve.solution import Solution, State, well_results
from felod_dolfinx.solve.superposition import Superposition
from felod_dolfinx.wells.controls import Controls
from felod_dolfinx.wells.coupling import Coupling, Plumbing, WellResponse


class _Scenario(NamedTuple):
    """A checked right-hand side. `inflows` enter the floating compartments other than by wells."""

    controls: Controls
    own: bool
    source: Array | None
    inflows: Array


class Solver:
    """A method that has done its offline work.

    Attributes:
        problem: The problem.

    Note:
        All methods are collective, and take the same arguments on every rank.
    """

    def __init__(self, engine: Engine) -> None:
        self.engine = engine
        self.problem = engine.system.problem
        self._plumbing = Plumbing(engine.wells, engine.system.null_space)
        self._superposition = Superposition(engine)
        fine: Any = getattr(engine, "fine", engine)  # a method may end at the fine solution
        self._bores = BoreSolver(fine) if BoreSolver.suits(fine) else None

    def solve(self, *, source: Any = None, rates: Any = None, pressures: Any = None) -> Solution:
        """Solve the problem, or the same with another source or other well controls.

        Args:
            source: Replaces the problem's source.
            rates: Rates by well name, or one for each well. These wells go on rate control.
            pressures: The same for bore pressures. Wells named in neither keep their control.
        """
        return self.solve_many([{"source": source, "rates": rates, "pressures": pressures}])[0]

    def solve_many(self, scenarios: Iterable[Mapping[str, Any]]) -> list[Solution]:
        """Solve for many right-hand sides, in blocks. Each scenario maps arguments of `solve`."""
        listed = list(scenarios)
        for scenario in listed:
            if not isinstance(scenario, Mapping):
                raise InputError(
                    "A scenario must be a dict with the keys source, rates, pressures."
                )
            for key in scenario:
                require_choice("A scenario's key", key, ("source", "rates", "pressures"))
        with one_blas_thread():
            blocks = [
                self._solve_block(listed[i : i + BLOCK]) for i in range(0, len(listed), BLOCK)
            ]
        return [solution for block in blocks for solution in block]

    def well_response(self) -> WellResponse:
        """Return the matrix that maps the wells' rates to their bore pressures."""
        return self._coupling.well_response(self._base, self._own_inflows[0])

    @functools.cached_property
    def _coupling(self) -> Coupling:
        engine, wells = self.engine, self.engine.wells
        coupling = Coupling(wells, self._plumbing, segment_responses(engine), wells.resistances)
        if not engine.system.indefinite:
            coupling.require_definite()
        return coupling

    @functools.cached_property
    def _base(self) -> Array:
        """The samples for the problem's source and boundary data, with no well flowing."""
        rates = np.zeros((len(self.engine.wells.well_of), 1))
        return self.engine.solve(Load(rates, np.ones(1), np.ones(1))).samples[:, 0]

    def _inflows(self, source: Array | None) -> Array:
        """Return what enters each floating compartment other than by wells, and its scale."""
        system = self.engine.system
        if system.null_space.count == 0:
            return np.empty((2, 0))
        load, given = source_load(self.problem, source), system.boundary.load
        return system.null_space.sums(
            np.column_stack([load + given, np.abs(load) + np.abs(given)])
        ).T

    @functools.cached_property
    def _own_inflows(self) -> Array:
        return self._inflows(self.problem.source_values)

    def _supply(self, source: Array | None) -> float:
        mesh = self.problem.mesh
        return (
            0.0 if source is None else float(total(mesh.comm, source @ mesh.volumes[: len(source)]))
        )

    @functools.cached_property
    def _own_supply(self) -> float:
        return self._supply(self.problem.source_values)

    def _parse(self, scenario: Mapping[str, Any]) -> _Scenario:
        problem, own = self.problem, scenario.get("source") is None
        controls = Controls.of(problem.wells, scenario.get("rates"), scenario.get("pressures"))
        source = problem.source_values if own else problem.sample_source(scenario["source"])
        inflows, scales = self._own_inflows if own else self._inflows(source)
        if len(inflows):
            self._plumbing.require_balance(controls, inflows, scales)
        return _Scenario(controls, own, source, inflows)

    def _load(self, scenarios: list[_Scenario]) -> Load:
        """Return the right-hand sides with no well flowing."""
        own, other = np.array([scenario.own for scenario in scenarios], dtype=float), None
        if not own.all():
            loads = [source_load(self.problem, None if s.own else s.source) for s in scenarios]
            other = np.stack(loads, axis=1) if len(loads) > 1 else loads[0][:, None]
        return Load(
            np.zeros((len(self.engine.wells.well_of), len(own))), np.ones(len(own)), own, other
        )

    def _solve_block(self, given: list[Mapping[str, Any]]) -> list[Solution]:
        engine, wells, scenarios = self.engine, self.engine.wells, [self._parse(s) for s in given]
        load, segments, field = self._load(scenarios), len(wells.well_of), None
        exact = getattr(engine, "is_exact_for", lambda _: True)
        if self._bores and all(s.controls.limits is None and exact(s.source) for s in scenarios):
            return [self._with_bores(self._bores, scenario) for scenario in scenarios]
        rates_known = segments == len(self.problem.wells) and not any(
            s.controls.by_pressure.any() or s.controls.limits is not None for s in scenarios
        )
        if rates_known and not (engine.is_cheap and load.other is None):
            load.rates[:] = np.transpose([scenario.controls.values for scenario in scenarios])
            field = engine.solve(load)
            means = np.pad(field.samples[segments:], ((0, 1), (0, 0)))
            pressures = field.samples[:segments] - means[self._plumbing.of_segments]
            pressures, shifts = (pressures + wells.resistances @ load.rates).T, -means[:-1].T
        else:  # the wells' response gives rates and pressures, and the field can wait
            base = (
                np.outer(self._base, load.own) if load.other is None else engine.solve(load).samples
            )
            flows = [
                self._coupling.flow(s.controls, base[:, i], s.inflows)
                for i, s in enumerate(scenarios)
            ]
            rates, pressures, means = (np.array([flow[k] for flow in flows]) for k in range(3))
            scenarios = [
                s._replace(controls=flow.controls or s.controls)
                for s, flow in zip(scenarios, flows, strict=True)
            ]
            load.rates[:] = rates.T
            shifts = means - (base[segments:] + self._coupling.response[segments:] @ load.rates).T

        solutions = []
        for i, scenario in enumerate(scenarios):
            column, boundary = load.column(i), engine.system.boundary
            get = self._field_getter(column, field)
            state = State(
                engine,
                column,
                scenario.source,
                boundary,
                get,
                0 if field is None else i,
                shifts[i],
                supplied=(self._own_supply if scenario.own else self._supply(scenario.source), 0.0),
            )
            solutions.append(
                Solution(
                    state, well_results(wells, scenario.controls, load.rates[:, i], pressures[i])
                )
            )
            if engine.system.comm.size > 1 and not engine.is_cheap and get().values().ndim > 2:
                solutions[-1].u  # noqa: B018  (making its space is collective)
        return solutions

    def _with_bores(self, bores: BoreSolver, scenario: _Scenario) -> Solution:
        engine, load = self.engine, self._load([scenario])
        field, flow = bores.solve(load, scenario.controls)
        supplied = self._supply(scenario.source), 0.0
        state = State(
            engine, load, scenario.source, engine.system.boundary, lambda: field, supplied=supplied
        )
        return Solution(
            state, well_results(engine.wells, scenario.controls, flow.rates, flow.pressures)
        )

    def _field_getter(self, load: Load, solved: Field | None) -> Callable[[], Field]:
        """Return what gives a solution's field. With several ranks, all exchanges happen now."""
        get = functools.cache(functools.partial(_field, self.engine, load, solved))
        if self.engine.system.comm.size > 1:
            if solved is None and self.engine.is_cheap and load.own[0]:
                return self._superposition.field_of(load.rates[:, 0])
            get().settled()
        return get


def _field(engine: Engine, load: Load, solved: Field | None) -> Field:
    with one_blas_thread():
        return solved or engine.solve(load)
