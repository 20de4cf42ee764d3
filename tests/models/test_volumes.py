"""Finite volumes, against closed forms and dense algebra."""

import itertools
import json

import numpy as np
import pytest
from support import box, close
from volume_cases import CLOSED, SELF, grid_of, walled

import felod_dolfinx as felod
from felod_dolfinx.command.main import main
from felod_dolfinx.linalg.costs import FACTORISED


def energy_error(found, exact):
    return felod.relative_errors(found, exact).energy


@pytest.mark.parametrize("dim", [2, 3])
def test_layers_in_series_with_a_conductance(dim):
    rng = np.random.default_rng(0)
    k, widths = rng.lognormal(0, 2, 9), rng.dirichlet(np.ones(9))
    values = k.reshape(9, *[1] * (dim - 1)) * np.ones((9, 3, 2)[:dim])
    grid = grid_of(values, widths=[widths, [1, 2, 3], [2, 1]][:dim])
    ends = {"xmin": felod.FixedValue(3.0), "xmax": felod.Conductance(1.0, 0.25)} | CLOSED
    found = felod.VolumeSolver(felod.VolumeProblem(grid, boundary=ends, comm=SELF)).solve()
    assert found.boundary_flux["xmax"] == pytest.approx(2 / (widths @ (1 / k) + 4), rel=1e-12)


def test_second_order_for_a_smooth_solution():
    errors = []
    for count in (16, 32):
        problem = felod.VolumeProblem(
            grid_of(np.ones((count, count))), lambda x: 2 * np.pi**2 * np.sin(np.pi * x[:2]).prod(0)
        )
        exact = np.sin(np.pi * problem.midpoints).prod(axis=1)
        errors.append(np.abs(felod.VolumeSolver(problem).solve().u.ravel() - exact).max())
    assert errors[0] / errors[1] == pytest.approx(4, rel=0.02)


@pytest.mark.parametrize("axis", [None, 0, 1, 2])
def test_peacemans_index_gives_the_bore_pressure_of_a_square(axis):
    well, shape = felod.Well("w", (0.5, 0.5), 1e-3, rate=1.0, skin=1.0), [41, 41]
    if axis is not None:
        ends = [np.insert([0.5, 0.5], axis, end) for end in (0.0, 1.0)]
        well = felod.Well("w", ends[0], 1e-3, rate=1.0, skin=1.0, end=ends[1])
        shape.insert(axis, 3)
    closed = (
        {} if axis is None else {"xyz"[axis] + end: felod.FixedFlux() for end in ("min", "max")}
    )
    problem = felod.VolumeProblem(grid_of(np.ones(shape)), wells=[well], boundary=closed)
    found = felod.VolumeSolver(problem).solve()
    exact = (np.log(0.5393526 / 1e-3) + 1) / (2 * np.pi)
    assert found.wells["w"].pressure == pytest.approx(exact, rel=1e-3)
    assert found.inflow("w")[1].sum() == pytest.approx(1)


@pytest.mark.parametrize("dim", [2, 3])
def test_every_solver_approaches_the_factorised_one(dim, monkeypatch):
    problem = walled(dim)
    exact = felod.VolumeSolver(problem).solve()
    assert exact.wells["limited"].pressure == -2.0
    assert -50 < exact.wells["limited"].rate < 0

    # In 3D the default patches would cover this small grid, and leave no error to estimate.
    coarse = None if dim == 2 else [count // 2 for count in problem.network.shape]
    found = felod.VolumeSolver(problem, solver="multiscale", coarse=coarse).solve()
    error = energy_error(found, exact)
    assert 1e-8 < error < 0.01
    assert felod.estimate_error(found).energy == pytest.approx(error, rel=0.15)
    close(list(found.balance.values()), list(exact.balance.values()), 1e-3)
    assert sum(found.balance.values()) == pytest.approx(0, abs=1e-9)
    assert found.wells["in"].pressure == pytest.approx(exact.wells["in"].pressure, rel=1e-3)
    for options in ({"layers": 30, "fine_region": "wells"}, {"tolerance": 1e-8}):
        assert energy_error(felod.VolumeSolver(problem, **options).solve(), exact) < 1e-8

    scenario = {"source": lambda x: x[1] * (x[0] < 0.3), "pressures": {"in": 2.0}}
    other = felod.VolumeSolver(problem).solve_many([scenario])[0]
    assert energy_error(felod.VolumeSolver(problem, layers=3).solve(**scenario), other) < 0.01
    with pytest.raises(felod.InputError, match="must balance"):
        felod.VolumeSolver(problem).solve(rates={"in": 2.0})
    monkeypatch.setitem(FACTORISED, dim, 0)
    solver = felod.VolumeSolver(problem)
    assert energy_error(solver.solve(), exact) < 1e-7
    assert 1 < solver.engine.fine.solver.ksp.its < 25


@pytest.mark.parametrize("dim", [2, 3])
def test_multiscale_steps_follow_the_fine_ones(dim):
    problem, times = walled(dim), 2e-3 * np.arange(1, 31)
    schedule = [{"start": 0.03, "rates": {"in": 3.0}}]
    found, exact = (
        felod.solve_transient(felod.VolumeSolver(problem, solver=kind), times, schedule=schedule)
        for kind in ("multiscale", "fine")
    )
    close(found.pressures["in"], exact.pressures["in"], 2e-3)
    close(found.rates["limited"], exact.rates["limited"], 2e-3)
    assert energy_error(found.final, exact.final) < 0.03


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("scheme", ["p1", "finite_volume"])
def test_each_well_meets_its_rate_or_its_limit(scheme, seed):
    rng, boundary = np.random.default_rng(seed), CLOSED if seed % 2 else {}
    places, signs = [(0.2, 0.3), (0.7, 0.8), (0.8, 0.3), (0.3, 0.7)], np.array([1, 1, -1, -1])
    rates, limits = signs * rng.uniform(0.3, 2, 4), signs * rng.uniform(0.5, 2, 4)
    wells = [
        felod.Well(str(i), places[i], 1e-3, rate=rates[i], pressure_limit=limits[i])
        for i in range(4)
    ]
    if scheme == "p1":
        mesh = felod.TwoScaleMesh(box([4, 4]), 4)
        solver = felod.ReferenceSolver(
            felod.DiffusionProblem(mesh, 1.0, wells=wells, boundary=boundary)
        )
    else:
        grid = grid_of(rng.lognormal(size=(9, 9)))
        solver = felod.VolumeSolver(felod.VolumeProblem(grid, wells=wells, boundary=boundary))
    found = np.array([(well.rate, well.pressure) for well in solver.solve().wells.values()])
    slack = signs[:, None] * (np.column_stack([rates, limits]) - found)
    assert (slack > -1e-9).all()
    assert (slack.min(axis=1) < 1e-9).all()
    if boundary:
        assert found[:, 0].sum() == pytest.approx(0, abs=1e-9)
    held = dict(itertools.compress(zip("0123", limits, strict=True), slack[:, 1] == 0))
    close([(w.rate, w.pressure) for w in solver.solve(pressures=held).wells.values()], found)


def test_limit_in_time_with_p1():
    wells = [felod.Well("w", (0.5, 0.5), 1e-3, rate=-1.0, pressure_limit=-0.9)]
    mesh = felod.TwoScaleMesh(box([8, 8]), 4, felod.around(wells))
    solver = felod.FELOD(felod.DiffusionProblem(mesh, 1.0, wells=wells))
    history = felod.solve_transient(solver, 0.005 * np.arange(1, 101))
    assert history.rates["w"][0] == -1 and history.pressures["w"].min() == -0.9
    steady = -0.9 * 2 * np.pi / np.log(0.5393526 / 1e-3)
    assert history.rates["w"][-1] == pytest.approx(steady, rel=3e-3)


def test_multiscale_solution_does_not_depend_on_the_datum():
    grid, fields = grid_of(np.random.default_rng(0).lognormal(size=(50, 50))), []
    for datum in (0.0, 1000.0):
        ends = {"xmin": felod.FixedValue(datum + 1), "default": felod.FixedValue(datum)}
        problem = felod.VolumeProblem(
            grid, boundary=ends, inner={"c": felod.Conductance(datum, 9.0)}
        )
        fields.append(felod.VolumeSolver(problem, layers=1).solve().u - datum)
    close(*fields, 1e-8)


def test_bad_input():
    grid, well = grid_of(np.ones((4, 4))), felod.Well("w", (0.5, 0.5), 0.2, rate=1.0)
    for cause, arguments in {
        "bounds": {"coefficient": felod.Grid(np.ones((4, 4)))},
        "not positive": {"coefficient": grid_of(np.eye(4))},
        "Peaceman": {"wells": [well]},
        "outside": {"wells": [felod.Well("w", (1.5, 0.5), 1e-3, rate=1.0)]},
        "needs `where`": {"boundary": {"river": felod.FixedValue()}},
        "negative": {"inner": {"leak": felod.Conductance(0.0, -1.0)}},
        "finite": {"source": lambda x: np.log(x[0] - 0.5)},
        "name of its own": {"inner": {"source": felod.Conductance(0.0, 1.0)}},
    }.items():
        with pytest.raises(felod.InputError, match=cause):
            felod.VolumeProblem(**{"coefficient": grid} | arguments)


@pytest.mark.parametrize("method", ["", 'solver = "multiscale"'])
def test_case_file_with_a_river_and_data_files(method, tmp_path):
    np.save(tmp_path / "rain.npy", np.full((3, 5), 4.0))
    (tmp_path / "case.toml").write_text(f"""
        mesh = {{ size = [1, 1], cells = [11, 4], refinement = [5, 4] }}
        coefficient.value = [1, 7]
        source.value = {{ file = "rain.npy", scale = 0.5 }}
        boundary = {{ ymin.flux = 0, ymax.flux = 0 }}
        inner.river = {{ value = 1, where = "abs(x - 0.5) < 0.005" }}
        leakage = {{ coefficient = 0, level = 3 }}
        output.probes = [[0.5, 0.5]]
        [method]
        scheme = "finite_volume"
        {method}""")
    assert main(["run", str(tmp_path / "case.toml"), "--out", str(tmp_path), "--reference"]) == 0
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["settings"]["method"]["solver"] == ("multiscale" if method else "fine")
    assert summary["probes"] == pytest.approx([1])
    assert summary["boundary_flux"]["xmax"] == pytest.approx(2.5, rel=1e-3)
    assert summary["balance"]["river"] == pytest.approx(3, rel=1e-3)


def test_a_source_in_a_closed_box_reaches_its_well():
    """The wells' responses are iterated in 3D, and must drain where the source's does."""
    grid = felod.Grid(np.ones((12, 12, 6)), bounds=[(0, 0, 0), (120, 120, 60)])
    wells, walls = [felod.Well("w", (35, 35), 0.1, pressure=0.0)], {"default": felod.FixedFlux()}
    problem = felod.VolumeProblem(grid, 1e-4, wells=wells, boundary=walls)
    found = felod.VolumeSolver(problem, solver="multiscale").solve()
    assert felod.relative_errors(found, felod.VolumeSolver(problem).solve()).energy < 1e-3
