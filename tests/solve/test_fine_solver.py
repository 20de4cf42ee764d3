"""Multigrid with the wells in its matrix, against a factorisation and the segments' responses."""

import json
import os
import subprocess
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pyamg
import pytest
import scipy.sparse
from support import TESTS, box, close, quiet, rough

import felod_dolfinx as felod
from felod_dolfinx.command.main import main
from felod_dolfinx.linalg import costs, multigrid
from felod_dolfinx.linalg.ksp import has_mumps, petsc_matrix
from felod_dolfinx.linalg.options import SolverOptions
from felod_dolfinx.linalg.v_cycle import VCycle
from felod_dolfinx.models.space import FineSpace


@pytest.mark.parametrize(("closed", "skin"), [(False, 0.0), (True, 0.0), (True, -3.0)])
def test_one_solve_for_each_scenario(closed, skin, monkeypatch):
    wells = [
        felod.Well("a", (0.3, 0.3), 1e-3, rate=1.0, skin=skin),
        felod.Well("b", (0.7, 0.6), 1e-3, rate=-1.0, interval=(0.2, 0.7)),
    ]
    boundary = {"default": felod.FixedFlux()} | ({} if closed else {"zmin": felod.FixedValue(2.0)})
    mesh = felod.TwoScaleMesh(box([4, 4, 3]), 3, felod.around(wells[:1]))
    problem = felod.DiffusionProblem(mesh, rough, wells=wells, boundary=boundary)
    scenarios = [{}, {"pressures": {"b": -1.0}, "source": 3.0}]
    expected = felod.ReferenceSolver(problem).solve_many(scenarios)
    monkeypatch.setattr(costs, "ITERATED_FROM", 0)
    solver = felod.ReferenceSolver(problem, petsc_options={"ksp_rtol": 1e-11})
    for found, exact in zip(solver.solve_many(scenarios), expected, strict=True):
        close(found.u.x.array, exact.u.x.array, 1e-8)
        close(found.inflow("b").rates, exact.inflow("b").rates, 1e-8)
        assert found.balance == pytest.approx(exact.balance, abs=1e-8)
        assert found.wells["a"].pressure == pytest.approx(exact.wells["a"].pressure, rel=1e-8)
    assert solver.layer._responses is None


@pytest.mark.parametrize(
    ("dim", "keys", "solver"),
    [
        (2, "", "multiscale"),
        (2, 'method.solver = "fine"', "fine"),
        (3, "", "fine"),
        (3, "method.layers = 1", "multiscale"),
        (3, "time = { step = 1e9, steps = 2 }", "fine"),
        (3, 'method = { solver = "fine", layers = 1 }', None),
    ],
)
def test_the_command_says_which_solver_ran(dim, keys, solver, tmp_path, capsys):
    (tmp_path / "case.toml").write_text(f"""
        mesh = {{ size = {[1] * dim}, cells = {[3] * dim}, refinement = 2 }}
        coefficient.value = 2
        boundary = {{ xmin.value = 1, xmax.value = 0, default.flux = 0 }}
        {keys}""")
    status = main(["run", str(tmp_path / "case.toml"), "--out", str(tmp_path)])
    assert status == (0 if solver else 2)
    if solver:
        summary = json.loads((tmp_path / "summary.json").read_text())
        assert summary["settings"]["method"]["solver"] == solver
        assert f"{solver} solver" in capsys.readouterr().out
        assert summary["boundary_flux"]["xmax"] == pytest.approx(2, rel=1e-6)


def doublet(closed, region=True):
    wells = [
        felod.Well("a", (0.3, 0.3), 1e-3, rate=1.0),
        felod.Well("b", (0.7, 0.6), 1e-3, pressure=-1.0, interval=(0.2, 0.7)),
    ]
    boundary = {"default": felod.FixedFlux()} | ({} if closed else {"zmin": felod.FixedValue(2.0)})
    mesh = felod.TwoScaleMesh(box([5, 4, 3]), 3, felod.around(wells[:1]) if region else None)
    return felod.DiffusionProblem(mesh, lambda x: rough(x) ** 3, wells=wells, boundary=boundary)


@pytest.mark.parametrize(("closed", "iterated"), [(False, False), (True, False), (True, True)])
def test_the_wells_responses_make_their_results_exact(closed, iterated, monkeypatch, tmp_path):
    problem = doublet(closed, region=closed)
    scenarios = [{}, {"source": lambda x: 5 * x[0], "pressures": {"a": 2.0}, "rates": {"b": -1.0}}]
    expected = felod.ReferenceSolver(problem).solve_many(scenarios)
    monkeypatch.setattr(costs, "ITERATED_FROM", 0 if iterated else 10**9)
    felod.FELOD(problem).save(tmp_path / "stage")
    solver = felod.FELOD.load(tmp_path / "stage", problem)
    for found, exact in zip(solver.solve_many(scenarios), expected, strict=True):
        for name, well in exact.wells.items():
            close(
                [found.wells[name].rate, found.wells[name].pressure],
                [well.rate, well.pressure],
                1e-4,
            )
    if closed:
        assert felod.relative_errors(solver.solve(), expected[0]).energy < 1e-3
    with pytest.warns(felod.FelodWarning, match="outside the fine region"):
        plain = felod.FELOD(problem, layers=1, well_responses=False).solve()
    assert abs(plain.wells["a"].pressure / expected[0].wells["a"].pressure - 1) > 1e-4


@quiet
@pytest.mark.parametrize("with_wells", [False, True])
def test_the_boundary_response_makes_a_pressure_drop_exact(with_wells, monkeypatch):
    wells = doublet(closed=True).wells if with_wells else []
    drop = {
        "ymin": felod.FixedValue(301.0),
        "ymax": felod.FixedValue(300.0),
        "default": felod.FixedFlux(),
    }
    mesh = felod.TwoScaleMesh(box([4, 6, 3]), 3)
    problem = felod.DiffusionProblem(mesh, lambda x: rough(x) ** 4, wells=wells, boundary=drop)
    scenario = {"pressures": {"b": 300.4}, "rates": {"a": 0.01}} if with_wells else {}
    exact = felod.ReferenceSolver(problem).solve(**scenario)
    plain = felod.FELOD(problem, layers=1).solve(**scenario)
    assert felod.relative_errors(plain, exact).energy > 0.01
    monkeypatch.setattr(costs, "ITERATED_FROM", 0)
    solver = felod.FELOD(problem, layers=1)
    found = solver.solve(**scenario)
    assert felod.relative_errors(found, exact).energy < 1e-3
    assert found.boundary_flux["ymax"] == pytest.approx(exact.boundary_flux["ymax"], rel=1e-3)
    final = felod.solve_transient(solver, [1e6, 2e6], initial=300.0, fine_steps=False).final
    close(final.u.x.array, solver.solve().u.x.array, 1e-4)


DEBIAN_PETSC = sorted(Path("/usr/lib/petscdir").glob("petsc*/*-real"))


@pytest.mark.skipif(not DEBIAN_PETSC, reason="Debian's python3-petsc4py-real is absent")
@pytest.mark.parametrize(("ranks", "region"), [(1, False), (1, True), (2, True)])
def test_hypre_with_debians_petsc(ranks, region, tmp_path):
    solver = felod.ReferenceSolver(doublet(closed=False, region=region)).engine
    rows = FineSpace(solver.model, solver.options.of("reference")).stiffness_rows()
    exact = np.random.default_rng(0).random(rows.shape[0])
    arrays = {
        "data": rows.data,
        "indices": rows.indices,
        "indptr": rows.indptr,
        "load": rows @ exact,
    }
    if region:
        arrays["vertices"] = solver.model.vertices_on_interface
    np.savez(tmp_path / "system.npz", **arrays)
    script = TESTS / "with_hypre.py"
    launcher = ["mpirun", "--allow-run-as-root", "--oversubscribe", "-n", str(ranks)]
    output = subprocess.run(
        [*launcher, "python3", script, tmp_path / "system.npz", tmp_path / "found.npy"],
        env={"PATH": "/usr/bin", "HOME": os.fspath(tmp_path), "PETSC_DIR": DEBIAN_PETSC[-1]},
        capture_output=True,
        text=True,
        timeout=120,
    )
    if "ModuleNotFoundError" in output.stderr:
        pytest.skip("Debian's Python lacks petsc4py, mpi4py or SciPy")
    assert output.returncode == 0, output.stderr
    kind, steps, _ = json.loads(output.stdout)
    assert kind == "hypre" and steps < 60
    close(np.load(tmp_path / "found.npy"), exact, 1e-6)


def channels(seed, cells=12):
    """Return a two-point matrix of a cube whose conductances span eight decades."""
    at = np.arange(cells**3).reshape((cells,) * 3)
    ends = np.hstack([[np.delete(at, i, axis).ravel() for i in (0, -1)] for axis in range(3)])
    values = 10 ** np.random.default_rng(seed).uniform(-4, 4, ends.shape[1])
    links = scipy.sparse.csr_array((values, tuple(ends)), (at.size,) * 2)
    links += links.T
    return (scipy.sparse.diags_array(links.sum(axis=1) + 1e-2) - links).tocsr()


@pytest.mark.parametrize(("columns", "unit"), [(1, 1.0), (3, 1e-18), (5, 1.0), (10, 1e15)])
def test_multigrid_on_a_block_of_loads(columns, unit):
    rows = unit * channels(columns)
    loads = np.random.default_rng(0).normal(size=(rows.shape[0], columns))
    loads *= np.append(10.0 ** (-3 * np.arange(columns - 1)), columns == 1)  # the last is zero
    matrix = petsc_matrix(MPI.COMM_SELF, rows)
    solver = multigrid.multigrid_solver(matrix, name="it", options=SolverOptions())
    exact = np.linalg.solve(rows.toarray(), loads)
    assert (np.abs(solver.solve(loads) - exact) <= 1e-7 * np.abs(exact).max(axis=0)).all()
    with pytest.raises(felod.SolverError, match="did not converge"):
        solver.solve(loads * np.nan)


def test_the_cycle_is_that_of_pyamg():
    rows, loads = channels(0), np.random.default_rng(0).normal(size=(12**3, 3))
    rows.indices, rows.indptr = np.int32(rows.indices), np.int32(rows.indptr)
    peer = pyamg.ruge_stuben_solver(
        rows,
        strength=("classical", {"theta": 0.5, "norm": "min"}),
        CF=("RS", {"second_pass": True}),
        presmoother=("gauss_seidel", {"sweep": "forward"}),
        postsmoother=("gauss_seidel", {"sweep": "backward"}),
        max_coarse=500,
        coarse_solver="splu",
    )
    assert len(peer.levels) > 2
    close(VCycle(rows, None)(loads), peer.aspreconditioner() @ loads, 1e-9)


def test_pyamg_gets_short_indices():
    rows = scipy.sparse.eye_array(3, format="csr")

    class Long:
        getSize = staticmethod(lambda: (3, 3))
        getValuesCSR = staticmethod(
            lambda: (np.int64(rows.indptr), np.int64(rows.indices), rows.data)
        )

    found = multigrid._as_pyamg_takes(Long)
    assert found.indices.dtype == found.indptr.dtype == np.int32


@quiet
def test_multigrid_serves_the_tolerance_the_estimate_and_the_steps(monkeypatch):
    problem, times = doublet(closed=True), [0.01, 0.02]
    fine = felod.ReferenceSolver(problem)
    exact, stepped = (
        fine.solve(source=1.0),
        felod.solve_transient(fine, times, substeps=False).final,
    )
    monkeypatch.setattr(costs, "ITERATED_FROM", 0)
    iterated, plain = (
        felod.FELOD(problem, tolerance=1e-6),
        felod.FELOD(problem, layers=1).solve(source=1.0),
    )
    for solver in (iterated, felod.FELOD(problem, layers="ideal", source_correctors=True)):
        assert felod.relative_errors(solver.solve(source=1.0), exact).energy < 1e-6
    assert solver.layer._responses is None
    error = felod.relative_errors(plain, exact).energy
    assert felod.estimate_error(plain).energy == pytest.approx(error, rel=0.2)
    for solver in (iterated, felod.ReferenceSolver(problem)):
        assert (
            felod.relative_errors(
                felod.solve_transient(solver, times, substeps=False).final, stepped
            ).energy
            < 1e-6
        )


@quiet
@pytest.mark.parametrize("volumes", [False, True])
def test_the_wells_responses_serve_time_steps(volumes):
    problem, times = doublet(closed=True), [0.02, 0.05, 0.2, 1e5, 2e5]
    if volumes:
        values = felod.lognormal_field((30, 24, 9), variance=4, lengths=(0.1,) * 3, seed=1).values
        grid = felod.Grid(values, bounds=[[0] * 3, [1] * 3])
        closed = {"default": felod.FixedFlux()}
        problem = felod.VolumeProblem(grid, wells=problem.wells, boundary=closed)
    solvers = (
        [felod.VolumeSolver(problem, coarse=(10, 8, 3), layers=1), felod.VolumeSolver(problem)]
        if volumes
        else [felod.FELOD(problem), felod.ReferenceSolver(problem)]
    )
    found, exact = (
        felod.solve_transient(s, times, fine_steps=False, substeps=False).pressures["a"]
        for s in solvers
    )
    close(found, exact, 1e-3)
    close(found[-1], exact[-1], 1e-7)


@pytest.mark.skipif(not has_mumps(), reason="this PETSc has no MUMPS")
def test_a_factorisation_that_runs_out_of_workspace_is_repeated():
    problem = felod.DiffusionProblem(felod.TwoScaleMesh(box([8, 8]), 16), rough, 1.0)
    cramped = felod.solve_reference(problem, petsc_options={"mat_mumps_icntl_14": -90})
    close(cramped.u.x.array, felod.solve_reference(problem).u.x.array)
