"""Runs of equal steps, in which recycling spares most solves, against a solve at every step."""

from mpi4py import MPI

import numpy as np
import pytest
from support import box, close, quiet, rough

import felod_dolfinx as felod
from felod_dolfinx.linalg.ksp import LinearSolver
from felod_dolfinx.linalg.recycled import RecycledMap
from felod_dolfinx.stepping import galerkin


@pytest.mark.parametrize("capacity", [3, 200])
@pytest.mark.parametrize("seed", range(3))
def test_a_memo_follows_an_iteration_in_any_units(seed, capacity):
    rng, size, calls = np.random.default_rng(seed), 300, []
    units, modes = 10 ** rng.uniform(-12, 12, size), np.linalg.qr(rng.normal(size=(size, size)))[0]
    matrix = units[:, None] * (modes / (1 + np.geomspace(1e-2, 1e3, size))) @ modes.T / units
    recycled = RecycledMap(
        MPI.COMM_SELF, lambda x: calls.append(0) or matrix @ x, 1 / units, capacity
    )
    load = (units * rng.normal(size=size))[:, None]
    found = exact = np.zeros((size, 1))
    for _ in range(1000):
        found, exact = load + recycled(found), load + matrix @ exact
        close(found[:, 0] / units, exact[:, 0] / units, 1e-8)
    # To within ε, a polynomial of degree √(n log(1/ε)) gives xⁿ on [0, 1]: 180 at round-off.
    assert capacity < 200 or len(calls) < 200


def test_a_memo_hides_no_overflow():
    recycled = RecycledMap(MPI.COMM_SELF, lambda x: 2 * x, np.ones(3), 2)
    for bad in (np.nan, np.inf):
        with np.errstate(invalid="ignore"):
            assert not np.isfinite(recycled(np.array([[1.0], [bad], [0.0]]))).all()


@quiet
@pytest.mark.parametrize("fine_steps", [False, True])
@pytest.mark.long
def test_equal_steps_need_few_solves(fine_steps, monkeypatch):
    wells = [
        felod.Well("in", (0.3, 0.3), 1e-3, rate=1.0, pressure_limit=300.9),
        felod.Well("out", (0.7, 0.6), 1e-3, pressure=300.0),
    ]
    mesh = felod.TwoScaleMesh(box([10, 10]), 3, felod.around(wells[:1], layers=0))
    problem = felod.DiffusionProblem(
        mesh, rough, wells=wells, boundary={"default": felod.FixedFlux()}
    )
    solver, solve, calls = felod.FELOD(problem, layers=2), LinearSolver.solve, []
    monkeypatch.setattr(
        LinearSolver, "solve", lambda self, rhs: calls.append(self._name) or solve(self, rhs)
    )
    times = np.append(0.01 * np.arange(1, 501), 5 + 0.1 * np.arange(1, 101))
    options = {"initial": 300.0, "probes": [(0.9, 0.1)], "fine_steps": fine_steps}
    options["schedule"] = [{"start": 3.005, "rates": {"in": 0.1}}]
    histories, counts = [], []
    for least in (1, 10**9):
        monkeypatch.setattr(galerkin, "_LEAST_RECYCLED", least)
        histories.append(felod.solve_transient(solver, times, **options))
        counts.append(calls.count("a time step"))
        calls.clear()
    found, exact = histories
    assert counts[0] < counts[1] - 300
    assert exact.pressures["in"].max() == pytest.approx(300.9, abs=1e-9)
    close(found.probes - 300, exact.probes - 300, 1e-8)
    close(found.final.u.x.array - 300, exact.final.u.x.array - 300, 1e-8)
    for name in ("in", "out"):
        close(found.rates[name], exact.rates[name], 1e-8)
