"""Well controls, as a layer over the solver."""

import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from felod_dolfinx.models.data import Data, Load
from felod_dolfinx.models.space import BLOCK
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.environment import one_blas_thread
from felod_dolfinx.solve.bores import Bores, bores_in
from felod_dolfinx.solve.solution import Solution
from felod_dolfinx.solve.solver import Result, Solver
from felod_dolfinx.wells.controls import ByWell, Controls
from felod_dolfinx.wells.coupling import Coupling, Flow, Vessels, WellResponse

_KEPT_LAYERS = 4


class Scenario(NamedTuple):
    """A checked right-hand side. `inflows` enter the floating compartments other than by wells."""

    data: Data
    controls: Controls
    inflows: Array


class WellLayer:
    """Finds the segments' rates that meet the wells' controls, and solves for them.

    The constructor finishes the offline stage. It and all methods are collective.
    """

    def __init__(self, solver: Solver) -> None:
        self.solver = solver
        self._model = model = solver.model
        self._wells = wells = model.wells
        self._vessels = Vessels(wells, model.compartments)
        self._superposition = _Superposition(solver)
        self._responses: Coupling | None = None
        self._with_shut = dict[bytes, WellLayer]()
        self._own_inflows = self._inflows(model.data)

        # With multigrid, one solve for a scenario costs less than one for each segment.
        self.bores: Bores | None = None
        is_split = model.compartments is not None and model.compartments.is_split
        if wells.listed and solver.is_exact_for(None) and solver.fine.iterates and not is_split:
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
            identity = np.eye(len(self._wells.well_of))
            samples = [np.empty((len(identity) + self._model.null_space.count, 0))]
            for start in range(0, len(identity), BLOCK):
                load = Load.of_wells(identity[:, start : start + BLOCK])
                samples.append(self.solver.solve(load).samples)
            wells = self._wells
            coupling = Coupling(wells, self._vessels, np.hstack(samples), wells.resistances)
            if not self._model.indefinite:
                coupling.require_definite()
            self._responses = coupling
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
            raise self._model.lacks("wells")
        return self._coupling().well_response(self._own_at_rest[:, 0], self._own_inflows[0])

    def _inflows(self, data: Data) -> Array:
        """Return what enters each floating compartment other than by wells, and its scale."""
        if self._vessels.count == 0:
            return np.empty((2, 0))
        sizes = np.abs(data.boundary.load) + (0.0 if data.source is None else np.abs(data.source))
        return self._model.null_space.sums(np.column_stack([data.load, sizes])).T

    def checked(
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
        if self.solver.settings.keeps_responses and count > len(self._wells.well_of) > 0:
            self._coupling()

    def blocks[T](self, scenarios: Sequence[T]) -> Iterator[tuple[T, ...]]:
        """Give scenarios in the blocks that `solve` takes best."""
        return itertools.batched(scenarios, BLOCK)

    def solve(self, scenarios: Sequence[Scenario]) -> list[Solution]:
        """Solve for a block of scenarios."""
        return list(map(self._with_shut_ins, scenarios, self._solve(scenarios)))

    def _with_shut_ins(self, scenario: Scenario, solution: Solution) -> Solution:
        """Solve again if the problem shuts wells that have stopped. The latest layers are kept."""
        if (timeline := self._model.timeline) is None:
            return solution
        (data, controls, _), held = scenario, solution.flow.controls
        if (closing := timeline.after_steady(controls, held)) is None:
            return solution
        stopped = controls.stopped_in(held)
        if (layer := self._with_shut.get(stopped.tobytes())) is None:
            if len(self._with_shut) == _KEPT_LAYERS:
                self._with_shut.clear()
            layer = WellLayer(self.solver.updated(self._model.with_problem(closing())))
            self._with_shut[stopped.tobytes()] = layer
        data = layer._model.data_like(self._model, data)
        return layer.solve([layer.balanced(data, controls.without(stopped))])[0]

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
        return Solution(self.solver, data, flow, lambda: result)

    def _by_responses(self, scenarios: Sequence[Scenario]) -> list[Solution]:
        """Take the rates and pressures from the wells' system. The fields can wait."""
        segments, data = len(self._wells.well_of), [scenario.data for scenario in scenarios]
        all_own = all(each is self._model.data for each in data)
        rates_known = segments == len(self._wells.listed) and not any(
            s.controls.by_pressure.any() or s.controls.limits is not None for s in scenarios
        )
        if rates_known and not (self.solver.is_cheap and all_own):
            return self._for_rates(scenarios)
        at_rest = self._own_at_rest.repeat(len(data), axis=1) if all_own else self._at_rest(data)
        solutions, coupling = [], self._coupling()
        for scenario, samples in zip(scenarios, at_rest.T, strict=True):
            flow = coupling.flow(scenario.controls, samples, scenario.inflows)
            shifts = flow.means - samples[segments:] - coupling.response[segments:] @ flow.rates
            result = self._deferred(Load(flow.rates[:, None], [scenario.data]))
            solutions.append(Solution(self.solver, scenario.data, flow, result, shifts=shifts))
        return solutions

    def _for_rates(self, scenarios: Sequence[Scenario]) -> list[Solution]:
        """Solve where every segment's rate is given, and set the means to their levels."""
        rates = np.column_stack([scenario.controls.values for scenario in scenarios])
        result = self.solver.solve(Load(rates, [scenario.data for scenario in scenarios]))
        if self._model.comm.size > 1:
            result.settled()
        at_wells, means = np.split(result.samples, [len(rates)])
        if self._vessels.count:
            means = means - self._vessels.levels[:-1, None]
        # p = Sᵀu - mean + R q. The compartments with a fixed value take the padded zero.
        pressures = at_wells - np.pad(means, ((0, 1), (0, 0)))[self._vessels.of_segments]
        pressures += self._wells.resistances @ rates
        solutions = []
        for column, (data, controls, _) in enumerate(scenarios):
            flow = Flow(rates[:, column], pressures[:, column], 0 * means[:, column], controls)
            shifts = -means[:, column]
            solutions.append(Solution(self.solver, data, flow, lambda: result, column, shifts))
        return solutions

    def _deferred(self, load: Load) -> Callable[[], Result]:
        """Return what solves for one column. With several ranks, all exchanges happen now."""
        solver = self.solver
        result = functools.cache(one_blas_thread()(lambda: solver.solve(load)))
        if self._model.comm.size > 1:
            if solver.is_cheap and load.data[0] is self._model.data:
                return self._superposition.result_for(load.rates[:, 0])
            result().settled()
        return result


class _Superposition:
    """The field of the first scenario, and of each direction in which later ones' rates differ.

    The scenarios share the problem's own data. So they need at most one field more than there are
    wells, and a rank can combine those by itself.
    """

    def __init__(self, solver: Solver) -> None:
        self._solver = solver
        self._results: list[Result] = []
        self._first = np.empty(0)
        self._directions = np.empty((len(solver.wells.well_of), 0))

    def result_for(self, rates: Array) -> Callable[[], Result]:
        """Return what builds the field of these rates. Collective, which the result is not."""
        solver = self._solver
        if not self._results:
            self._first = rates.copy()
            self._results.append(solver.solve(Load(rates[:, None], [solver.model.data])).settled())
        change = rest = rates - self._first
        for _ in range(2):  # the second pass removes the round-off of the first
            rest = rest - self._directions @ (self._directions.T @ rest)
        if solver.model.comm.bcast(np.linalg.norm(rest) > 1e-13 * np.linalg.norm(rates)):
            self._directions = np.column_stack([self._directions, rest / np.linalg.norm(rest)])
            self._results.append(solver.solve(Load.of_wells(self._directions[:, -1:])).settled())
        terms = list(zip([1.0, *self._directions.T @ change], self._results, strict=True))

        def combined(part: Callable[[Result], Array]) -> Callable[[], Array]:
            return functools.cache(lambda: np.asarray(sum(w * part(each) for w, each in terms)))

        result = Result(
            np.empty(0), combined(lambda r: r.values()), combined(lambda r: r.outflows())
        )
        return lambda: result
