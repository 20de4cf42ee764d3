"""Layered data: its scheme, its mesh, its recharge, and what a MODFLOW model has besides."""

import json

import numpy as np
import pytest
from aquifers import CLOSED, problem_of
from modflow_cases import run_case, write_model
from support import ROOT, close, quiet

import felod_dolfinx as felod
from felod_dolfinx.command.main import main
from felod_dolfinx.io import read_grid

THICKNESS, K = [30, 3, 20, 2, 15], [25, 0.01, 10, 0.005, 15]


@pytest.fixture
def flopy():
    return pytest.importorskip("flopy")


def run(folder, keys, sides="zmin.value = 1, zmax.value = 0, default.flux = 0"):
    rows = {"DX": [100] * 5, "DY": [100] * 5, "DZ": THICKNESS, "PERMX": K}
    arrays = "".join(f"{name}\n{' '.join(f'4*{v}' for v in row)} /\n" for name, row in rows.items())
    (folder / "layers.grdecl").write_text(f"DIMENS\n2 2 5 /\n{arrays}")
    text = f'coefficient.file = "layers.grdecl"\nboundary = {{ {sides} }}\n{keys}'
    (folder / "case.toml").write_text(text)
    assert main(["run", str(folder / "case.toml"), "--out", str(folder)]) == 0
    return json.loads((folder / "summary.json").read_text())


@pytest.mark.parametrize(
    ("keys", "scheme"),
    [
        ("mesh = { cells = [1, 1, 3], refinement = 4 }", "finite_volume"),
        ("mesh.cells = [1, 1, 1]", "finite_volume"),
        ('mesh = { cells = [1, 1, 3], refinement = 4 }\nmethod.scheme = "p1"', "p1"),
        ("mesh = { cells = [1, 1, 1], refinement = [2, 2, 3] }\noutput.bounds = true", "p1"),
        (
            'mesh = { cells=[1, 1, 3], refinement=2 }\nmethod.penalty = 20\nmethod.solver="fine"',
            "p1",
        ),
    ],
)
def test_flat_aquitards_give_the_resistances_in_series(keys, scheme, tmp_path):
    summary = run(tmp_path, keys)
    assert summary["settings"]["method"]["scheme"] == scheme
    exact = 200**2 / np.divide(THICKNESS, K).sum()
    assert summary["boundary_flux"]["zmax"] == pytest.approx(exact, rel=1e-8)


@pytest.mark.parametrize("scheme", ["p1", "finite_volume"])
def test_a_run_says_what_it_assumed_and_what_it_has_not_estimated(scheme, tmp_path, capsys):
    keys = f'mesh = {{ cells = [1, 1, 5], refinement = 2 }}\nmethod.scheme = "{scheme}"'
    summary, printed = run(tmp_path, keys, "zmin.value = 1, xmax.flux = 0"), capsys.readouterr().out
    assert list(summary["assumed_boundary"]) == ["xmin", "ymin", "ymax", "zmax"]
    assert "the value 0 on xmin, ymin, ymax, zmax" in printed
    assert 0 not in summary["error_estimate"].values()
    assert ("not estimated" in printed) == (scheme == "finite_volume")
    assert run(tmp_path, keys)["assumed_boundary"] == {}


@quiet
@pytest.mark.parametrize("kind", ["p1", "from_fine", "volumes"])
@pytest.mark.parametrize("zone", [None, lambda x: (x[2] > 2.999) & (x[1] < 2.001)])
def test_recharge_reaches_the_top_active_cell_of_each_column(kind, zone):
    active = np.ones((4, 4, 3), dtype=bool)
    active[2:, :, 2] = active[3, :, 1] = active[1, 3] = False
    rain = {"zmax" if zone is None else "rain": felod.FixedFlux(lambda x: -x[0], where=zone)}
    boundary = CLOSED | rain | {"xmin": felod.FixedValue()}
    grid = felod.Grid(np.ones(active.shape), active=active)
    problem = problem_of(kind, [4, 4, 3], 2, [4.0, 4.0, 3.0], grid, boundary=boundary)
    solution, expected = felod.solve_reference(problem), 4 * 8 - 1.5 if zone is None else 2 * 8
    close(
        [solution.balance[name] for name in (*rain, "xmin")],
        [expected, -expected],
        1e-3 if zone else 1e-7,
    )
    flux = felod.darcy_flux(solution)
    if kind == "volumes":
        assert flux.flows[2][6, 0, 2] == pytest.approx(-3.25 / 4)


def test_a_default_run_gives_the_heads_of_modflow_6(flopy, tmp_path):
    write_model(flopy, tmp_path, 0)
    _, heads, summary = run_case(tmp_path)
    close(
        heads - 80,
        np.array(json.loads((ROOT / "tests/stored/modflow.json").read_text())) - 80,
        0.003,
    )
    assert summary["balance"]["zmax"] == pytest.approx(1e-3 * 2100**2)
    assert 0 < summary["error_estimate"]["time"] <= 0.01


def test_a_water_table_stops_a_run_once_it_is_drawn_down(flopy, tmp_path, capsys):
    write_model(flopy, tmp_path, 0)
    assert run_case(tmp_path, rate=-1e5)[0] == 2
    assert "--ignore ICELLTYPE" in capsys.readouterr().err
    assert run_case(tmp_path, "--ignore", "ICELLTYPE", rate=-1e5)[2]["ignored"] == ["ICELLTYPE"]


@quiet
@pytest.mark.parametrize("kind", ["p1", "volumes"])
def test_so_it_does_a_steady_solve_in_a_script(kind, flopy, tmp_path):
    write_model(flopy, tmp_path, 0)

    def solve(level, **options):
        grid = read_grid(tmp_path / "mfsim.nam", layer=3, **options)
        boundary = {"default": felod.FixedValue(level)}
        if kind == "volumes":
            return felod.VolumeSolver(felod.VolumeProblem(grid, boundary=boundary)).solve()
        return felod.solve_reference(
            problem_of(kind, [3, 3], 7, [2100.0] * 2, grid, boundary=boundary)
        )

    assert solve(37.0).values == pytest.approx(37.0)
    assert solve(36.0, confined=True).values == pytest.approx(36.0)
    with pytest.raises(felod.InputError, match="the head is 1 below the top"):
        solve(36.0)


@quiet
def test_barriers_and_other_means_are_refused_together(flopy, tmp_path):
    simulation = write_model(flopy, tmp_path, 0, alternative_cell_averaging="logarithmic")
    flopy.mf6.ModflowGwfhfb(
        simulation.get_model(), stress_period_data=[((2, 3, 3), (2, 3, 4), 1e-3)]
    )
    simulation.write_simulation(silent=True)
    with pytest.raises(felod.InputError, match="--ignore HFB,AVERAGING "):
        read_grid(tmp_path / "mfsim.nam")
    assert read_grid(tmp_path / "mfsim.nam", ignore="all").provenance.ignored == (
        "HFB",
        "AVERAGING",
        "ICELLTYPE",
    )
    simulation.get_model().npf.k = 3.0  # all means of equal values agree
    simulation.write_simulation(silent=True)
    assert read_grid(tmp_path / "mfsim.nam", ignore="HFB").provenance.ignored == ("HFB",)
