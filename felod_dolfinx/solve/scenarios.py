"""Well controls, as a layer over the solver."""

import functools
from collections.abc import Callable, Hashable, Sequence

import numpy as np

from felod_dolfinx.linalg.costs import BLOCK
from felod_dolfinx.linalg.error_bound import DEFAULT_TOLERANCE
from felod_dolfinx.linalg.options import SolverOptions
from felod_dolfinx.models.data import Data, Load
from felod_dolfinx.models.space import FineSpace
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.environment import one_blas_thread
from felod_dolfinx.solve.bores import Bores, bores_in
from felod_dolfinx.solve.checked_sums import CheckedSums
from felod_dolfinx.solve.solution import Solution
from felod_dolfinx.solve.solver import Result, Solver
from felod_dolfinx.solve.superposition import PlainSums, Scenario
from felod_dolfinx.wells.controls import ByWell, Controls
from felod_dolfinx.wells.coupling import Coupling, Vessels, WellResponse
from felod_dolfinx.wells.timeline import Glance

_KEPT_LAYERS = 4


def _coupling_of(solver: Solver, vessels: Vessels) -> Coupling:
    """Return the wells' system for a solver's unchecked solutions. Collective."""
    wells, identity = solver.wells, np.eye(len(solver.wells.well_of))
    samples = [np.empty((len(identity) + solver.model.null_space.count, 0))]
    for start in range(0, len(identity), BLOCK):
        samples.append(solver.solve(Load.of_wells(identity[:, start : start + BLOCK])).samples)
    coupling = Coupling(wells, vessels, np.hstack(samples), wells.resistances)
    if not solver.model.indefinite:
        coupling.require_definite()
    return coupling


def improved(solution: Solution) -> Array:
    """Return values whose distance from a solution's is most of its error. Collective."""
    solver, model, data, flow = solution.solver, solution.model, solution.data, solution.flow
    if solution.improve is not None:
        return solution.improve()[:, 0]
    if solution.error == 0.0:
        return solution.values
    if solver is None or solver.multiscale is None:
        fine = FineSpace(model, SolverOptions()) if solver is None else solver.fine
        return fine.solution(Load(flow.rates[:, None], [data]))[:, 0]
    # The rates of wells on pressure control are part of the error, so all is solved again.
    vessels = Vessels(model.wells, model.compartments)
    inflows = model.null_space.sums(data.load)[: vessels.count, 0]
    plain = _coupling_of(solver, vessels) if solver.is_cheap else None
    sums = CheckedSums(
        solver, vessels, plain, solution.error / 10 if solution.error else DEFAULT_TOLERANCE
    )
    return sums.improved(Scenario(data, flow.controls, inflows), solution.values[:, None])[:, 0]


class WellLayer:
    """Finds the segments' rates that meet the wells' controls, and solves for them.

    The constructor finishes the offline stage. It and all methods are collective.
    """

    def __init__(self, solver: Solver) -> None:
        self.solver = solver
        self._model = model = solver.model
        self._wells = wells = model.wells
        self._vessels = Vessels(wells, model.compartments)
        self._plain_sums = PlainSums(solver)
        self._responses: Coupling | None = None
        self._with_shut = dict[Hashable, WellLayer]()
        self._own_inflows = self._inflows(model.data)

        # With multigrid, one solve for a scenario costs less than one for each segment.
        self.bores: Bores | None = None
        is_split = model.compartments is not None and model.compartments.is_split
        self._checked: CheckedSums | None = None
        if solver.tolerance is not None:
            plain = self._coupling() if solver.is_cheap else None
            self._checked = CheckedSums(solver, self._vessels, plain, solver.tolerance)
            if solver.settings.keeps_responses:
                self._checked.complete()
        elif wells.listed and solver.is_exact_for(None) and solver.fine.iterates and not is_split:
            self.bores = bores_in(solver.fine)
            if solver.space is solver.fine:
                self.bores.solver(Controls.of(wells.listed).by_pressure)
        elif solver.is_cheap:
            self.well_response()
        elif wells.listed and solver.settings.keeps_responses:
            self._coupling()
        elif solver.multiscale is None and solver.is_conforming:
            solver.fine.solver  # noqa: B018

    def _coupling(self) -> Coupling:
        """Return the wells' system, which takes a solve for each segment on first use."""
        if self._responses is None:
            self._responses = _coupling_of(self.solver, self._vessels)
        return self._responses

    def _at_rest(self, data: Sequence[Data]) -> Array:
        """Return the samples with no well flowing."""
        return self.solver.solve(
            Load(np.zeros((len(self._wells.well_of), len(data))), data)
        ).samples

    @functools.cached_property
    def _own_at_rest(self) -> Array:
        return self._at_rest([self._model.data])

    def well_response(self) -> WellResponse:
        """Return the matrix that maps the wells' rates to their bore pressures."""
        if not self._model.takes_wells:
            raise self._model.unsupported("wells")
        if self._checked is not None:
            return self._checked.well_response(self._own_inflows[0])
        return self._coupling().well_response(self._own_at_rest[:, 0], self._own_inflows[0])

    def _inflows(self, data: Data) -> Array:
        """Return what enters each floating compartment other than by wells, and its scale."""
        if self._vessels.count == 0:
            return np.empty((2, 0))
        sizes = np.abs(data.boundary.load) + (0.0 if data.source is None else np.abs(data.source))
        return self._model.null_space.sums(np.column_stack([data.load, sizes])).T

    def scenario(
        self, data: Data, rates: ByWell | None = None, pressures: ByWell | None = None
    ) -> Scenario:
        """Return a scenario whose flows can balance, from a user's controls."""
        return self.balanced(data, Controls.of(self._wells.listed, rates, pressures))

    def balanced(self, data: Data, controls: Controls) -> Scenario:
        """Return a scenario whose flows can balance."""
        inflows, scales = self._own_inflows if data is self._model.data else self._inflows(data)
        if len(inflows):
            self._vessels.require_balance(controls, inflows, scales)
        return Scenario(self._model.solvable(data), controls, inflows)

    def expect(self, count: int) -> None:
        """Solve for each segment now, if that costs less than so many scenarios one by one."""
        keeps = self.solver.settings.keeps_responses and self._checked is None
        if keeps and count > len(self._wells.well_of) > 0:
            self._coupling()

    def solve(self, scenarios: Sequence[Scenario], share: float = 1.0) -> list[Solution]:
        """Solve for a block of scenarios, to a share of the solver's tolerance if it has one."""
        found = self._checked.solve(scenarios, share) if self._checked else self._solve(scenarios)
        for solution in found if self._model.may_drain else ():
            self._model.require_confined(solution.values)
        return [self._with_shut_ins(*each, share) for each in zip(scenarios, found, strict=True)]

    def _with_shut_ins(self, scenario: Scenario, solution: Solution, share: float) -> Solution:
        """Solve again if the problem shuts wells or connections. The latest layers are kept."""
        if (timeline := self._model.timeline) is None:
            return solution
        data, controls, _ = scenario
        glance = Glance(
            np.nan, np.nan, controls, solution.flow, solution.wells, lambda: solution.held
        )
        if (revision := timeline.after_steady(glance)) is None:
            return solution
        if (layer := self._with_shut.get(revision.key)) is None:
            if len(self._with_shut) == _KEPT_LAYERS:
                self._with_shut.clear()
            layer = WellLayer(self.solver.updated(self._model.with_problem(revision.problem())))
            self._with_shut[revision.key] = layer
        data = layer._model.data_like(self._model, data)
        return layer.solve([layer.balanced(data, controls.without(revision.shut))], share)[0]

    def _solve(self, scenarios: Sequence[Scenario]) -> list[Solution]:
        if self.bores is None or not all(self.solver.is_exact_for(s.data) for s in scenarios):
            return self._by_responses(scenarios)
        return [self._at_once(self.bores, s) or self._by_responses([s])[0] for s in scenarios]

    def _at_once(self, bores: Bores, scenario: Scenario) -> Solution | None:
        """Solve with the wells in the matrix, unless a limit holds or the responses are at hand."""
        data, controls, inflows = scenario
        if self._responses is not None or self._vessels.relieving(controls, inflows).any():
            return None
        values, flow = bores.solve(data, Controls(controls.values, controls.by_pressure))
        if not controls.by_pressure.any() and (level := self._vessels.levels[0]):
            values, flow = values + level, flow._replace(pressures=flow.pressures + level)
        if controls.limits is not None:
            rates = np.bincount(self._wells.well_of, flow.rates)
            past_limit = np.where(controls.by_pressure, -rates, flow.pressures - controls.limits)
            if (controls.signs * past_limit > 0).any():
                return None
        loads = Load(flow.rates[:, None], [data]).vectors(self._wells)
        outflows = bores.space.outflows(loads, values)
        steps = bores.solver(controls.by_pressure).ksp.getIterationNumber()
        result = Result(np.empty(0), lambda: values, lambda: outflows, steps)
        return Solution(self._model, data, flow, lambda: result, self.solver.error, self.solver)

    def _by_responses(self, scenarios: Sequence[Scenario]) -> list[Solution]:
        """Take the rates and pressures from the wells' system. The fields can wait."""
        segments, data = len(self._wells.well_of), [scenario.data for scenario in scenarios]
        all_own = all(each is self._model.data for each in data)
        rates_known = all(self._wells.take_given_rates(each.controls) for each in scenarios)
        if rates_known and not (self.solver.is_cheap and all_own):
            return self._for_rates(scenarios)
        at_rest = self._own_at_rest.repeat(len(data), axis=1) if all_own else self._at_rest(data)
        solver, solutions, coupling = self.solver, [], self._coupling()
        for scenario, samples in zip(scenarios, at_rest.T, strict=True):
            flow = coupling.flow(scenario.controls, samples, scenario.inflows)
            shifts = flow.means - samples[segments:] - coupling.response[segments:] @ flow.rates
            result = self._deferred(Load(flow.rates[:, None], [scenario.data]))
            solutions.append(
                Solution(self._model, scenario.data, flow, result, solver.error, solver, 0, shifts)
            )
        return solutions

    def _for_rates(self, scenarios: Sequence[Scenario]) -> list[Solution]:
        """Solve where every segment's rate is given, and set the means to their levels."""
        rates = np.column_stack([scenario.controls.values for scenario in scenarios])
        result = self.solver.solve(Load(rates, [scenario.data for scenario in scenarios]))
        if self._model.comm.size > 1:
            result.settled()
        solutions = []
        for column, (data, controls, _) in enumerate(scenarios):
            flow = self._vessels.flow_at_rates(controls, result.samples[:, column])
            solutions.append(
                Solution.of(self.solver, data, flow, result, self.solver.error, column)
            )
        return solutions

    def _deferred(self, load: Load) -> Callable[[], Result]:
        """Return what solves for one column. With several ranks, all exchanges happen now."""
        solver = self.solver
        result = functools.cache(one_blas_thread()(lambda: solver.solve(load)))
        if self._model.comm.size > 1:
            if solver.is_cheap and load.data[0] is self._model.data:
                found = self._plain_sums.result_for(load.rates[:, 0])
                return lambda: found
            result().settled()
        return result
