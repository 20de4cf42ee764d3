"""Many equal time steps: their system for the rivals, and our error over the whole run.

The Laplace transform of a flow that wells drive from rest solves (A + s M) û = their load.
Galerkin's method on the Krylov vectors of a few shifts s converges exponentially, and uniformly in
time. That gives the fine solution from a few solves.
"""

from typing import Any

from harness import export

import numpy as np
import scipy.sparse

import felod_dolfinx as felod
from felod_dolfinx.linalg.options import SolverOptions
from felod_dolfinx.lod.enriched import of_unit_energy
from felod_dolfinx.models.data import Data
from felod_dolfinx.models.space import FineSpace, Space
from felod_dolfinx.solve.bores import bores_in, unit_pressure_flows
from felod_dolfinx.solve.problem_solver import ProblemSolver
from felod_dolfinx.solve.solver import Solver
from felod_dolfinx.stepping.evolution import History
from felod_dolfinx.wells.controls import Controls

_SHIFTS, _POWERS = 3, 6


class _Span(Space):
    """The span of some fine functions, on one rank."""

    name = "the Krylov space"

    def __init__(self, model: Any, functions: np.ndarray) -> None:
        super().__init__(model, SolverOptions())
        free = functions.any(axis=1)  # nearly dependent columns would get values at fixed unknowns
        self._basis = np.zeros_like(functions)
        self._basis[free] = np.linalg.qr(functions[free])[0]

    def prolong(self, coefficients: np.ndarray) -> np.ndarray:
        return self._basis @ coefficients

    def restrict(self, load: np.ndarray) -> np.ndarray:
        return self._basis.T @ load

    def galerkin_rows(self, operator: Any) -> scipy.sparse.csr_array:
        return scipy.sparse.csr_array(self.restrict(operator @ self._basis))

    def stiffness_rows(self) -> scipy.sparse.csr_array:
        return self.galerkin_rows(self.model.stiffness)

    def particular(self, load: Any) -> None:
        return None

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        return np.linalg.solve(self.stiffness_rows().toarray(), rhs)


def _fine_histories(solver: Any, times: np.ndarray, capacity: float) -> list[History]:
    """Return the history in a multiscale solver's fine space, and one from fewer vectors."""
    engine = solver.engine
    model, controls = engine.model, Controls.of(engine.wells.listed)
    mass, at_rest = (
        model.storage(capacity).mass,
        Controls(0 * controls.values, controls.by_pressure),
    )
    units, powers = None, [[] for _ in range(_POWERS)]
    for length in np.geomspace(times[0], times[-1] / 5, _SHIFTS):
        operator = model.stiffness.plus(1 / length, mass)
        bores = bores_in(FineSpace(model, SolverOptions(), tolerance=1e-6, operator=operator))
        if units is None:  # they give each bore a pressure of its own
            units = unit_pressure_flows(bores, len(controls.values))[0]
        u = bores.solve(None, controls)[0]
        powers[0].append(u)
        for same in powers[1:]:
            stored = Data.of(model.comm, (mass @ u)[:, 0] / length, model.data.boundary)
            u = bores.solve(stored, at_rest)[0]
            same.append(u)
    histories = []
    for count in (_POWERS, _POWERS - 2):
        functions = np.hstack([units, *(u for same in powers[:count] for u in same)])
        space = _Span(model, of_unit_energy(model, functions, model.stiffness))
        stepped = ProblemSolver(Solver(space, engine.settings, engine.options), solver.settings)
        histories.append(felod.solve_transient(stepped, times, capacity=capacity))
    return histories


def _errors(found: History, exact: History) -> dict[str, float]:
    """Return the largest errors at any step and well, and that of the last field in energy."""
    pressures = [
        np.abs(found.pressures[w] / p - 1).max() for w, p in exact.pressures.items() if p.any()
    ]
    rates = [np.abs(found.rates[w] - q).max() / np.abs(q).max() for w, q in exact.rates.items()]
    field = felod.relative_errors(found.final, exact.final).energy
    return {"pressures": float(max(pressures)), "rates": float(max(rates)), "last field": field}


def errors_in_time(solver: Any, history: History, capacity: float) -> dict[str, float]:
    """Return a history's errors, and about those of the reference. A rate's counts on its peak."""
    exact, rougher = _fine_histories(solver, history.times, capacity)
    pairs = ("in time", history), ("of the reference", rougher)
    return {
        f"{what} {label}": error
        for label, found in pairs
        for what, error in _errors(found, exact).items()
    }


def export_steps(path: str, rows: Any, u: np.ndarray, storage: np.ndarray) -> None:
    """Write a step's system, given A, the steady solution, and the lumped M/τ."""
    export(path, rows + scipy.sparse.diags_array(storage), rows @ u, storage=storage)
