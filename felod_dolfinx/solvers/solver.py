"""What all solvers share: sources, well controls, and many right-hand sides."""

import functools
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from felod_dolfinx.ipcdg.loads import source_load
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.environment import one_blas_thread
from felod_dolfinx.runtime.exceptions import InputError, require_choice
from felod_dolfinx.runtime.parallel import total
from felod_dolfinx.solvers.controls import Controls, Coupling, WellResponse
from felod_dolfinx.solvers.engine import Engine, Field, Load
from felod_dolfinx.solvers.solution import Solution, State, WellResult

#: Right-hand sides in one block. More would gain little and cost a fine vector each.
BLOCK = 16


class _Scenario(NamedTuple):
    """A checked right-hand side. `inflow` is what enters a closed domain other than by wells."""

    controls: Controls
    own: bool
    source: Array | None
    inflow: float | None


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
        names = tuple(well.name for well in self.problem.wells)
        return WellResponse(names, self._coupling.matrix.copy(), self._coupling.offset(self._base))

    @functools.cached_property
    def _coupling(self) -> Coupling:
        identity = np.eye(len(self.engine.wells.well_of))
        samples = [np.empty((len(identity) + 1, 0))]
        for start in range(0, len(identity), BLOCK):
            rates = identity[:, start : start + BLOCK]
            zeros = np.zeros(rates.shape[1])
            samples.append(self.engine.solve(Load(rates, zeros, zeros)).samples)
        return Coupling(self.engine.wells, np.hstack(samples))

    @functools.cached_property
    def _base(self) -> Array:
        """The samples for the problem's source and boundary data, with no well flowing."""
        rates = np.zeros((len(self.engine.wells.well_of), 1))
        return self.engine.solve(Load(rates, np.ones(1), np.ones(1))).samples[:, 0]

    def _inflow(self, source: Array | None) -> tuple[float, float]:
        """Return what enters a closed domain other than by wells, and the scale of that sum."""
        mesh, outflows = self.problem.mesh, list(self.engine.system.boundary.outflows.values())
        cells = np.zeros(1) if source is None else source * mesh.volumes[: len(source)]
        scale = np.abs(cells).sum() + np.abs(self.engine.system.boundary.load).sum()
        net, scale = total(mesh.comm, [cells.sum(), scale])
        return net - sum(outflows), scale

    @functools.cached_property
    def _own_inflow(self) -> tuple[float, float]:
        return self._inflow(self.problem.source_values)

    def _parse(self, scenario: Mapping[str, Any]) -> _Scenario:
        problem, own = self.problem, scenario.get("source") is None
        controls = Controls.of(problem.wells, scenario.get("rates"), scenario.get("pressures"))
        source = problem.source_values if own else problem.sample_source(scenario["source"])
        if not problem.closed:
            return _Scenario(controls, own, source, None)
        inflow, scale = self._own_inflow if own else self._inflow(source)
        _require_balance(controls, inflow, scale)
        return _Scenario(controls, own, source, inflow)

    def _load(self, scenarios: list[_Scenario]) -> Load:
        """Return the right-hand sides with no well flowing."""
        own, other = np.array([scenario.own for scenario in scenarios], dtype=float), None
        if not own.all():
            loads = [source_load(self.problem.mesh, None if s.own else s.source) for s in scenarios]
            other = np.stack(loads, axis=1) if len(loads) > 1 else loads[0][:, None]
        return Load(
            np.zeros((len(self.engine.wells.well_of), len(own))), np.ones(len(own)), own, other
        )

    def _solve_block(self, given: list[Mapping[str, Any]]) -> list[Solution]:
        engine, scenarios = self.engine, [self._parse(scenario) for scenario in given]
        load, means, field = self._load(scenarios), np.zeros(len(scenarios)), None
        points = len(load.rates) == len(self.problem.wells)
        rates_known = points and not any(s.controls.by_pressure.any() for s in scenarios)
        if rates_known and not (engine.is_cheap and load.other is None):
            load.rates[:] = np.transpose([scenario.controls.values for scenario in scenarios])
            field = engine.solve(load)
            samples = field.samples
        else:  # the wells' response gives rates and pressures, and the field can wait
            base = (
                np.outer(self._base, load.own) if load.other is None else engine.solve(load).samples
            )
            for i, scenario in enumerate(scenarios):
                found = self._coupling.segment_rates(scenario.controls, base[:, i], scenario.inflow)
                load.rates[:, i], means[i] = found
            samples = base + self._coupling.response @ load.rates

        solutions = []
        for i, scenario in enumerate(scenarios):
            column, shift = load.column(i), float(means[i] - samples[-1, i])
            get = functools.cache(functools.partial(_field, engine, column, field))
            state = State(engine, column, scenario.source, get, 0 if field is None else i, shift)
            results = well_results(
                engine, scenario.controls, load.rates[:, i], samples[:-1, i] + shift
            )
            solutions.append(Solution(state, results))
        return solutions


def _field(engine: Engine, load: Load, solved: Field | None) -> Field:
    with one_blas_thread():
        return solved or engine.solve(load)


def _require_balance(controls: Controls, inflow: float, scale: float) -> None:
    imbalance = inflow + controls.values.sum()
    if not controls.by_pressure.any() and abs(imbalance) > 1e-9 * (
        scale + np.abs(controls.values).sum()
    ):
        raise InputError(
            "No boundary has a fixed value, so the rates must balance, but wells, source and "
            f"boundary fluxes leave an imbalance of {imbalance:.6g}. Change a rate by that much, "
            "put a well on pressure control, or fix a value on the boundary."
        )


def well_results(
    engine: Engine, controls: Controls, rates: Array, values: Array
) -> dict[str, WellResult]:
    """Return the wells' results from their segments' rates and the solution's values there."""
    wells, names = engine.wells, [well.name for well in engine.system.problem.wells]
    totals = np.bincount(wells.well_of, rates, len(names))
    pressures = np.zeros(len(names))
    pressures[wells.well_of] = values + wells.resistances * rates
    totals = np.where(controls.by_pressure, totals, controls.values).tolist()
    pressures = np.where(controls.by_pressure, controls.values, pressures).tolist()
    return {
        name: WellResult(name, *pair) for name, *pair in zip(names, totals, pressures, strict=True)
    }
