"""Leakage, conductances and rivers in both schemes, against closed forms."""

import json

import numpy as np
import pytest
import scipy.integrate
import scipy.special
from aquifers import CLOSED, with_all_terms
from support import box, close, rough

import felod_dolfinx as felod
from felod_dolfinx.command.main import main


def leaky_aquifer(kind):
    """T = 1 and a leakage factor of 0.1, so that the square's edges are five of those away."""
    wells = [felod.Well("w", (0.5, 0.5), 1e-4, rate=2 * np.pi)]
    terms = {"wells": wells, "inner": {"leakage": felod.Conductance(0.0, 100.0)}}
    if kind == "p1":
        mesh = felod.TwoScaleMesh(box([16, 16]), 8, felod.around(wells))
        return felod.FELOD(felod.DiffusionProblem(mesh, 1.0, **terms))
    grid = felod.Grid(np.ones((125, 125)), bounds=[(0, 0), (1, 1)])
    return felod.VolumeSolver(felod.VolumeProblem(grid, **terms), solver=kind)


@pytest.mark.parametrize("kind", ["fine", "multiscale", "p1"])
def test_de_glee_and_hantush_jacob(kind):
    solver = leaky_aquifer(kind)
    found = solver.solve()
    assert found.wells["w"].pressure == pytest.approx(scipy.special.k0(1e-3), rel=3e-3)
    assert found.probe([(0.62, 0.5)])[0] == pytest.approx(scipy.special.k0(1.2), rel=3e-3)
    history = felod.solve_transient(solver, 1e-4 * np.arange(1, 101), probes=[(0.58, 0.5)])
    for radius, value in ((1e-4, history.pressures["w"][-1]), (0.08, history.probes[-1, 0])):
        exact = scipy.integrate.quad(
            lambda s, r=radius: np.exp(-np.exp(s) - 25 * r**2 * np.exp(-s)) / 2,
            np.log(radius**2 / 0.04),
            5,
        )[0]
        assert value == pytest.approx(exact, rel=1e-2)
    balance = history.final.balance
    assert balance["storage"] < 0 and balance["leakage"] < 0
    assert sum(balance.values()) == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize("solver", [felod.FELOD, felod.ReferenceSolver])
@pytest.mark.parametrize("dim", [2, 3])
def test_river_with_a_bed_between_two_leaky_banks(dim, solver):
    """The bed, and each half with its bank, are resistances of 1/4 and 1/4 + 1/2."""
    bank = felod.Conductance(10.0, 2.0)
    river = felod.Conductance(15.0, 4.0, where=lambda x: np.isclose(x[0], 0.5))
    mesh = felod.TwoScaleMesh(box([4] * dim), 3, lambda x: (x[0] < 0.5) & (x[1] < 0.3))
    boundary = {"xmin": bank, "xmax": bank, "river": river} | CLOSED
    found = solver(felod.DiffusionProblem(mesh, 2.0, boundary=boundary)).solve()
    assert found.boundary_flux["river"] == pytest.approx(-8, rel=2e-3)
    assert found.boundary_flux["xmax"] == pytest.approx(4, rel=2e-3)
    assert felod.fine_mesh_error(found) < 0.01


@pytest.mark.parametrize("fitted", [False, True])
def test_all_terms_together(fitted, tmp_path):
    problem = with_all_terms(fitted)
    exact, solver = felod.solve_reference(problem), felod.FELOD(problem)
    found = solver.solve()
    assert felod.relative_errors(found, exact).energy <= found.error <= 0.01
    close(list(found.balance.values()), list(exact.balance.values()), 2e-3)
    for each in (found, exact, solver.solve(rates=[2.0], source=lambda x: x[0])):
        assert sum(each.balance.values()) == pytest.approx(0, abs=1e-9)
    assert felod.relative_errors(felod.FELOD(problem, tolerance=1e-8).solve(), exact).energy < 1e-8
    close(
        felod.FELOD(with_all_terms(fitted, 1000.0)).solve().u.x.array - 1000, found.u.x.array, 1e-7
    )
    changed = felod.FELOD(problem.with_coefficient(2.0), **solver.settings)
    close(solver.with_coefficient(2.0).solve().u.x.array, changed.solve().u.x.array)

    solver.save(tmp_path / "stage")
    close(felod.FELOD.load(tmp_path / "stage", problem).solve().u.x.array, found.u.x.array)
    other = felod.DiffusionProblem(problem.mesh, rough, boundary=problem.boundary)
    with pytest.raises(felod.InputError, match="made for another"):
        felod.FELOD.load(tmp_path / "stage", other)
    with pytest.raises(felod.InputError, match="cannot go with leakage"):
        felod.darcy_flux(found)


def test_leakage_holds_a_sealed_compartment():
    active = np.arange(8)[:, None] != 3
    inner = {"leakage": felod.Conductance(lambda x: 1.0 + (x[0] > 0.45), 2.0)}
    mesh, grid = felod.TwoScaleMesh(box([4, 4]), 4), felod.Grid(np.ones((8, 1)), active=active)
    problem = felod.DiffusionProblem(mesh, grid, 1.0, boundary=CLOSED, inner=inner)
    close(felod.FELOD(problem).solve().probe([(0.1, 0.5), (0.9, 0.5)]), [1.5, 2.5], 1e-6)


@pytest.mark.parametrize("scheme", ["p1", "finite_volume"])
def test_case_file_with_leakage_from_a_file(scheme, tmp_path):
    np.save(tmp_path / "c.npy", np.full((2, 2), 9.0))
    (tmp_path / "case.toml").write_text(f"""
        mesh = {{ size = [1, 1], cells = [8, 8], refinement = 8 }}
        coefficient.value = 1
        leakage = {{ coefficient = {{ file = "c.npy" }}, level = 100 }}
        boundary = {{ xmin = {{ level = 101, conductance = 2 }}, default.flux = 0 }}
        method.scheme = "{scheme}"
        """)
    assert main(["run", str(tmp_path / "case.toml"), "--out", str(tmp_path)]) == 0
    balance = json.loads((tmp_path / "summary.json").read_text())["balance"]
    assert balance["xmin"] == pytest.approx(1 / (1 / 2 + 1 / (3 * np.tanh(3))), rel=1e-3)
    assert balance["leakage"] == pytest.approx(-balance["xmin"], rel=1e-8)


@pytest.mark.parametrize("volumes", [False, True])
def test_a_tolerance_does_not_depend_on_the_datum(volumes):
    values = felod.lognormal_field((60, 60), variance=3, lengths=(0.05, 0.05), seed=0).values
    grid, level = felod.Grid(values, bounds=[[0, 0], [1, 1]]), 1e4
    ends = {"xmin": felod.Conductance(level + 1, 50.0), "xmax": felod.Conductance(level, 50.0)}
    boundary = ends | {"default": felod.FixedFlux()}
    if volumes:
        problem = felod.VolumeProblem(grid, boundary=boundary)
        found = felod.VolumeSolver(problem, coarse=(15, 15), layers=1, tolerance=1e-5).solve()
        error = felod.relative_errors(found, felod.VolumeSolver(problem).solve()).energy
    else:
        problem = felod.DiffusionProblem(
            felod.TwoScaleMesh(box([15, 15]), 4), grid, boundary=boundary
        )
        found = felod.FELOD(problem, layers=1, tolerance=1e-5).solve()
        error = felod.relative_errors(found, felod.solve_reference(problem)).energy
    assert error < 1e-5
