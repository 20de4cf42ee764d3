"""The error of the fine mesh: its bounds and its estimate, against exact flows."""

import json

import numpy as np
import pytest
from support import box, unstructured

import felod_dolfinx as felod
from felod_dolfinx.command.main import main

DROP = {"xmin": felod.FixedValue(3.0), "xmax": felod.FixedValue(2.0), "default": felod.FixedFlux()}


def problem_of(mesh, coefficient):
    return felod.DiffusionProblem(mesh, coefficient, boundary=DROP)


def checkerboard(contrast, count=4):
    return felod.Grid(1.0 + (contrast - 1) * (np.indices((count, count)).sum(axis=0) % 2))


@pytest.mark.parametrize("seed", range(10))
def test_bounds_hold_for_fields_that_are_their_own_dual(seed):
    """If a quarter turn takes k to 1/k, the flow is 1 (Keller and Dykhne)."""
    rng = np.random.default_rng(seed)
    logs = rng.normal(0, 0.3 * (seed + 1), (4, 4))
    logs = sum((-1) ** turns * np.rot90(logs, turns) for turns in range(4)) / 2
    mesh = felod.TwoScaleMesh(box([4, 4]), int(rng.integers(2, 6)), lambda x: x[0] < 0.4)
    low, high = felod.flow_bounds(problem_of(mesh, felod.Grid(np.exp(logs)))).boundary_flux["xmax"]
    assert 0 < low < 1 < high


@pytest.mark.filterwarnings("ignore:.*(narrow|passage)")
@pytest.mark.parametrize("seed", range(6))
def test_bounds_of_finer_meshes_lie_within(seed):
    rng, dim = np.random.default_rng(seed), 2 + seed % 2
    active = (rng.uniform(size=(3,) * dim) > 0.15) | (np.indices((3,) * dim)[1] == 0)
    grid = felod.Grid(rng.lognormal(0, 1.5, (*active.shape, dim)), diagonal=True, active=active)
    (a, b), (c, d) = (
        felod.flow_bounds(problem_of(felod.TwoScaleMesh(box([3] * dim), n), grid)).boundary_flux[
            "xmin"
        ]
        for n in (2, 4)
    )
    assert a < c < d < b < 0


def test_bounds_are_tight_for_a_smooth_field():
    def smooth(x):
        return np.exp(np.sin(7 * x[0]) * np.cos(6 * x[1]))

    for mesh in (
        felod.TwoScaleMesh(box([8, 8]), 6),
        felod.TwoScaleMesh.from_fine(unstructured(2, 48)),
    ):
        low, high = felod.effective_permeability(mesh, smooth, bounds=True).T
        assert (low < high).all() and (high < 1.01 * low).all()


def test_grading_towards_the_named_corners_narrows_the_gap():
    even = felod.flow_bounds(problem_of(felod.TwoScaleMesh(box([4, 4]), 4), checkerboard(10)))
    corners = list(even.corners[:9])
    assert np.allclose(4 * even.corners[:9], np.rint(4 * even.corners[:9]))
    mesh = felod.TwoScaleMesh(
        box([4, 4]), 4, lambda x: x[0] > 0, refine_towards=corners, extra_levels=8
    )
    low, high = felod.flow_bounds(problem_of(mesh, checkerboard(10))).boundary_flux["xmax"]
    assert low < np.sqrt(10) < high
    assert high - low < np.ptp(even.boundary_flux["xmax"]) / 4


@pytest.mark.parametrize("contrast", [2, 10, 100])
def test_estimate_is_within_a_factor_of_the_true_error(contrast):
    found = felod.solve_reference(
        problem_of(felod.TwoScaleMesh(box([4, 4]), 8), checkerboard(contrast))
    )
    error = 1 - np.sqrt(contrast) / found.boundary_flux["xmax"]
    assert 0.4 < felod.fine_mesh_error(found) / error < 2.5


@pytest.mark.parametrize("dim", [2, 3])
def test_estimate_sees_no_error_in_a_linear_solution_and_little_at_a_well(dim):
    wells = [felod.Well("w", (0.5, 0.5), 1e-3, rate=1.0)]
    mesh = felod.TwoScaleMesh(box([4] * dim), 4, felod.around(wells, layers=0))
    assert felod.fine_mesh_error(felod.solve_reference(problem_of(mesh, 2.0))) < 1e-20
    problem = felod.DiffusionProblem(mesh, 1.0, wells=wells)
    assert felod.fine_mesh_error(felod.solve_reference(problem)) < 0.01
    with pytest.raises(felod.InputError, match="two parts"):
        felod.flow_bounds(problem)


def test_parts_that_touch_are_refused():
    corner = {
        "xmin": felod.FixedValue(1.0),
        "ymin": felod.FixedValue(),
        "default": felod.FixedFlux(),
    }
    with pytest.raises(felod.InputError, match="touch"):
        felod.flow_bounds(
            felod.DiffusionProblem(felod.TwoScaleMesh(box([2, 2]), 2), 1.0, boundary=corner)
        )


def test_command_warns_on_a_checkerboard_and_bounds_its_flow(tmp_path):
    (tmp_path / "case.toml").write_text("""
        mesh = { size = [1, 1], cells = [8, 8], refinement = 4 }
        coefficient.expression = "1 + 99 * ((floor(8 * x) + floor(8 * y)) % 2)"
        boundary = { xmin.value = 1, xmax.value = 0, default.flux = 0 }
        output = { bounds = true, effective_permeability = true }""")
    assert main(["run", str(tmp_path / "case.toml"), "--out", str(tmp_path)]) == 0
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["error_estimate"]["fine_mesh"] > 0.2
    assert "fine mesh itself" in summary["warnings"][0]
    for low, high in (
        summary["bounds"]["boundary_flux"]["xmax"],
        *summary["bounds"]["effective_permeability"],
    ):
        assert low < 10 < high


@pytest.mark.long
@pytest.mark.parametrize("rock", ["lognormal", "binary", "lens"])
def test_the_fine_mesh_estimate_in_rough_3d_rock(rock):
    """The truth is that of finite volumes which are graded towards the faces of the data."""
    normal = np.random.default_rng(3).standard_normal((6, 6, 4))
    k = np.exp(2.3 * normal) if rock == "lognormal" else np.where(normal > 0.5, 1e3, 1.0)
    if rock == "lens":
        k = np.pad(np.full((2, 2, 2), 1e-3), ((2, 2), (2, 2), (0, 2)), constant_values=1.0)
    drop = {"xmin": felod.FixedValue(1.0), "xmax": felod.FixedValue(), "default": felod.FixedFlux()}
    graded = felod.Grid(
        k[np.ix_(*(np.arange(count).repeat(8) for count in k.shape))],
        widths=[np.tile([1, 3, 9, 27, 27, 9, 3, 1], count) for count in k.shape],
        bounds=[(0, 0, 0), (60, 60, 12)],
    )
    true = felod.solve_reference(felod.VolumeProblem(graded, boundary=drop)).balance["xmin"]
    estimates = []
    for ratio in (2, 4, 8):
        mesh = felod.TwoScaleMesh(box([3, 3, 2], [60.0, 60.0, 12.0]), ratio)
        found = felod.solve_reference(felod.DiffusionProblem(mesh, felod.Grid(k), boundary=drop))
        estimates.append(felod.fine_mesh_error(found))
        assert 0.6 < estimates[-1] / (1 - true / found.balance["xmin"]) < 2.5
    assert estimates == sorted(estimates, reverse=True)
