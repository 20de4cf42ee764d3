"""Time stepping for c ∂u/∂t - ∇·(A∇u) = f on a solver's basis."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from felod_dolfinx.ipcdg.operators import FineOperator, mass_element
from felod_dolfinx.mesh.locate import probe_matrix
from felod_dolfinx.problem.sampling import scalar_at
from felod_dolfinx.problem.well import Well
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.environment import one_blas_thread
from felod_dolfinx.runtime.exceptions import InputError, require_choice, require_number
from felod_dolfinx.runtime.ksp import LinearSolver, Options, options_for, petsc_matrix
from felod_dolfinx.runtime.parallel import Halo, total
from felod_dolfinx.solvers.controls import Controls, Coupling
from felod_dolfinx.solvers.engine import Field, GalerkinEngine, Load, galerkin_engine
from felod_dolfinx.solvers.solution import Solution, State
from felod_dolfinx.solvers.solver import BLOCK, Solver, well_results


@dataclass(frozen=True)
class History:
    """The results of time stepping, the same on every rank.

    Attributes:
        times: The ends of the steps.
        rates: Each well's rate during each step, by name.
        pressures: Its bore pressure at each time.
        probes: The solution at each time and probe.
        final: The solution at the last time.
    """

    times: Array
    rates: dict[str, Array]
    pressures: dict[str, Array]
    probes: Array
    final: Solution


def _periods(
    wells: Sequence[Well], schedule: Iterable[Mapping[str, Any]]
) -> tuple[Array, list[Controls]]:
    """Return when each set of controls begins; a change stays in force until the next."""
    starts, periods = [-np.inf], [Controls.of(wells)]
    for entry in schedule:
        if not isinstance(entry, Mapping) or "start" not in entry:
            raise InputError("A schedule's entry needs a start, and rates or pressures.")
        for key in entry:
            require_choice("A schedule's key", key, ("start", "rates", "pressures"))
        starts.append(require_number("schedule: start", entry["start"]))
        if starts[-1] <= starts[-2]:
            raise InputError(
                f"The schedule's starts must ascend, but {starts[-1]} follows {starts[-2]}."
            )
        periods.append(Controls.of(wells, entry.get("rates"), entry.get("pressures"), periods[-1]))
    return np.array(starts), periods


class _Stepper:
    """The Galerkin matrices, and the factorisation of M/Δt + A for the latest Δt."""

    def __init__(
        self, engine: GalerkinEngine, mass: FineOperator, sampled: Any, options: Options
    ) -> None:
        self._engine, self._options = engine, options
        comm = engine.system.comm
        self._stiffness, self._mass = engine.stiffness_rows(), engine.volume_rows(mass)
        used = np.unique(self._mass.indices)
        self._halo = Halo(comm, np.cumsum([0, *comm.allgather(self._mass.shape[0])]), used)
        self._local_mass = self._mass[:, used]
        chunks = range(0, sampled.shape[1], BLOCK)
        parts = [engine.restrict(sampled[:, i : i + BLOCK].toarray()) for i in chunks]
        self.sampler = np.hstack([np.empty((self._mass.shape[0], 0)), *parts])
        self.step = np.nan

    def stored(self, coefficients: Array) -> Array:
        return self._local_mass @ self._halo.fetch(coefficients)

    def use(self, step: float) -> None:
        if abs(step - self.step) <= 1e-9 * step:
            return
        system, wells, self.step = self._engine.system, self._engine.wells, step
        matrix = petsc_matrix(system.comm, self._stiffness + self._mass / step)
        self.solver = LinearSolver(
            matrix, name="a time step", options=self._options, definite=system.definite
        )
        loads = self.sampler[:, : len(wells.well_of)]
        self.responses = self.solver.solve(loads)
        self.sampled_responses = total(system.comm, self.sampler.T @ self.responses)
        self.coupling = Coupling(
            wells, np.pad(self.sampled_responses[: loads.shape[1]], ((0, 1), (0, 0)))
        )


def _checked_times(times: Any) -> Array:
    ends = np.asarray(times)
    if not (
        ends.ndim == 1
        and ends.size
        and ends.dtype.kind in "iuf"
        and np.isfinite(ends).all()
        and (np.diff(ends, prepend=0) > 0).all()
    ):
        raise InputError("times must be a list of ascending numbers above zero.")
    return ends.astype(float)


def solve_transient(
    solver: Solver,
    times: Any,
    *,
    capacity: Any = 1.0,
    initial: Any = 0.0,
    schedule: Iterable[Mapping[str, Any]] = (),
    probes: Iterable[Any] = (),
    petsc_options: Options | None = None,
) -> History:
    """Step from t = 0 by backward Euler, on the basis of a `FELOD` or a `ReferenceSolver`.

    Args:
        solver: Gives the problem and the basis. Its source and boundary data stay constant.
        times: The ends of the steps. Each change of the step's length costs a factorisation.
        capacity: c, in any form that a source may have.
        initial: u at t = 0: a number, a function of x or a Function.
        schedule: Changes of the wells' controls, as dicts with a "start" and with "rates" or
            "pressures" as for `solve`. A step takes the controls in force at its middle.
        probes: Points at which to record the solution.
        petsc_options: Options of the steps' KSP.

    Note:
        Collective.
    """
    engine, times = galerkin_engine(solver.engine), _checked_times(times)
    system, mesh, wells = engine.system, solver.problem.mesh, engine.wells
    starts, periods = _periods(solver.problem.wells, schedule)
    capacities, segments = system.capacity(capacity), len(wells.well_of)
    at_probes = probe_matrix(mesh, probes).tocoo()
    at = mesh.cells.ravel()[at_probes.col], at_probes.row
    probe_loads = scipy.sparse.csc_array((at_probes.data, at), (mesh.dofs.size, at_probes.shape[0]))
    sampled = scipy.sparse.hstack([wells.loads, probe_loads], format="csc")
    start = scalar_at(mesh, initial, mesh.x, "initial value")[:, None]

    with one_blas_thread():
        mass = FineOperator.of_volume(mesh, mass_element, capacities[:, None])
        stepper = _Stepper(engine, mass, sampled, options_for("coarse", petsc_options))
        lifted, ones = engine.lifted(), np.ones(1)
        steady = Load(np.zeros((segments, 1)), ones, ones).vectors(system, wells)
        constant = engine.restrict(steady - system.stiffness @ lifted)
        offset = total(mesh.comm, sampled.T @ lifted)[:, 0]
        stored, states = engine.restrict(mass @ (start - lifted)), list[Array]()
        records, probed = [], []
        for end, step in zip(times, np.diff(times, prepend=0), strict=True):
            stepper.use(step)
            controls = periods[np.searchsorted(starts, end - step / 2, side="right") - 1]
            free = stepper.solver.solve(constant + stored / stepper.step)
            samples = offset + total(mesh.comm, stepper.sampler.T @ free)[:, 0]
            rates, _ = stepper.coupling.segment_rates(
                controls, np.append(samples[:segments], 0), None
            )
            states = [*states[-1:], free + stepper.responses @ rates[:, None]]
            samples += stepper.sampled_responses @ rates
            stored = stepper.stored(states[-1])
            records.append(well_results(engine, controls, rates, samples[:segments]))
            probed.append(samples[segments:])
        values = lifted + engine.expand(states[-1])
        change = (values - (lifted + engine.expand(states[0]) if len(states) > 1 else start)) / step

    # The last state solves a steady problem whose source includes what the storage releases.
    load = Load(rates[:, None], ones, ones, -(mass @ change))
    source = -capacities * change[mesh.cells[: len(capacities)], 0].mean(axis=1)
    source += 0 if solver.problem.source_values is None else solver.problem.source_values
    field = Field(samples[:, None], lambda: values, lambda: engine.outflows(load, values))
    final = Solution(State(engine, load, source, lambda: field, 0, 0.0), records[-1])
    series = [
        {name: np.array([getattr(record[name], key) for record in records]) for name in records[0]}
        for key in ("rate", "pressure")
    ]
    return History(times, series[0], series[1], np.array(probed), final)
