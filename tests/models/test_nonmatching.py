"""Fine meshes that do not match on Γ."""

import json

import dolfinx
import numpy as np
import pytest
import ufl
from support import box, close, l_shape, quiet, rough, slope, tensor, unstructured
from theorem_cases import corner, norms

import felod_dolfinx as felod
from felod_dolfinx.command.main import main
from felod_dolfinx.linalg import costs
from felod_dolfinx.mesh import simplex

RATIOS = [(2, 4, 7), (2, 5, 1), (2, 3, 6), (3, 3, 4), (3, 4, 2)]
DROP = {"xmin": felod.FixedValue(1.0), "xmax": felod.FixedValue(), "default": felod.FixedFlux()}


def meshed(dim, outer, inner, graded=False):
    towards = {"refine_towards": [[0.4] * dim], "extra_levels": 2} if graded else {}
    coarse = unstructured(dim, 6 - dim - (dim == 3), seed=outer)
    return felod.TwoScaleMesh(coarse, outer, corner, fine_refinement=inner, **towards)


@pytest.mark.parametrize("preset", ["default", "paper"])
@pytest.mark.parametrize(
    ("dim", "outer", "inner", "graded"),
    [(*ratios, False) for ratios in RATIOS] + [(2, 4, 4, True), (3, 2, 3, True)],
)
def test_patch_test(dim, outer, inner, graded, preset):
    mesh, gradient = meshed(dim, outer, inner, graded), np.array([1.0, -2.0, 0.5])[:dim]
    assert not mesh.matches
    linear = {"default": felod.FixedValue(lambda x: gradient @ x[:dim])}
    problem = felod.DiffusionProblem(mesh, (0.3 * np.eye(dim) + 0.1).tolist(), boundary=linear)
    for solver in (
        felod.ReferenceSolver(problem, preset=preset),
        felod.FELOD(problem, preset=preset, layers=99),
    ):
        close(solver.solve().u.x.array, mesh.x @ gradient, 1e-11)


def test_grading_that_gives_both_sides_as_many_nodes():
    towards = {"refine_towards": "corners", "extra_levels": 6, "fine_refinement": 2}
    mesh = felod.TwoScaleMesh(l_shape(8), 4, felod.around("corners", layers=0), **towards)
    problem = felod.DiffusionProblem(
        mesh, 1.0, boundary={"default": felod.FixedValue(lambda x: x[0])}
    )
    close(felod.solve_reference(problem).u.x.array, mesh.x[:, 0])


@pytest.mark.parametrize(("dim", "outer", "inner"), RATIOS)
def test_the_pieces_cover_both_sides_once(dim, outer, inner):
    mesh = meshed(dim, outer, inner, graded=inner > 1)
    cut, edges = mesh.interface, mesh.interface.pieces[:, 1:] - mesh.interface.pieces[:, :1]
    areas = np.sqrt(np.linalg.det(edges @ edges.mT)) / (dim - 1)
    for cells, facets in zip(cut.cells.T, cut.facets.T, strict=True):
        names = cells * 4 + facets
        whole = simplex.facet_areas(mesh.x[mesh.cells[cells]])[np.arange(len(cells)), facets]
        close(np.bincount(names, areas)[names], whole, 1e-7)


@pytest.mark.parametrize(("dim", "outer", "inner"), [RATIOS[0], RATIOS[3]])
def test_proposition_1_and_both_patch_solvers(dim, outer, inner):
    problem = felod.DiffusionProblem(meshed(dim, outer, inner), tensor(dim), 1.0)
    reference = felod.solve_reference(problem)
    for layers in ("ideal", 99):
        errors = felod.relative_errors(felod.FELOD(problem, layers=layers).solve(), reference)
        assert errors.energy > 0.01
        assert max(errors.fine_region.energy, errors.fine_region.linf) < 1e-10
    close(
        *(
            felod.FELOD(problem, layers=1, patch_solver=kind).solve().u.x.array
            for kind in ("condensed", "submesh")
        )
    )


@pytest.mark.parametrize(
    ("dim", "factors"), [(2, (2, 4, 8)), pytest.param(3, (4, 6, 8), marks=pytest.mark.long)]
)
def test_optimal_rates(dim, factors):
    def manufactured(mesh):
        x = ufl.SpatialCoordinate(mesh)
        return np.prod([ufl.sin(np.pi * x[i]) for i in range(dim)]), 1 + x[0] * x[1]

    coarse, errors = unstructured(dim, 5 - dim), []
    exact, coefficient = manufactured(coarse)
    for n in factors:
        mesh = felod.TwoScaleMesh(coarse, 2 * n, corner, fine_refinement=3 * n)
        problem = felod.DiffusionProblem(mesh, coefficient, -ufl.div(coefficient * ufl.grad(exact)))
        errors.append(norms(felod.solve_reference(problem).u, manufactured(mesh.fine)[0]))
    assert (slope(1 / np.array(factors), errors) > [0.95, 1.85]).all()


@pytest.mark.parametrize("inner", [3, 7, 20])
def test_a_well_gives_the_closed_form(inner):
    wells = [felod.Well("w", (0.5, 0.5), 1e-4, rate=1.0)]
    mesh = felod.TwoScaleMesh(
        box([8, 8]), 6, felod.around(wells), fine_refinement=inner, refine_towards=wells
    )
    found = felod.FELOD(felod.DiffusionProblem(mesh, 1.0, wells=wells)).solve().wells["w"].pressure
    assert found == pytest.approx(np.log(0.5393526 / 1e-4) / (2 * np.pi), rel=2e-3)


def test_a_well_near_the_interface_is_right_or_refused():
    def pressure(x, **own):
        mesh = felod.TwoScaleMesh(box([4, 4]), 8, lambda x: x[0] < 0.5, **own)
        wells = [felod.Well("w", (x, 0.5), 1e-4, rate=1.0)]
        return felod.solve_reference(felod.DiffusionProblem(mesh, 1.0, wells=wells)).wells["w"]

    for x in (0.45, 0.57):
        assert pressure(x, fine_refinement=13).pressure == pytest.approx(pressure(x).pressure, 5e-3)
    with pytest.raises(felod.InputError, match="within a fine cell of Γ"):
        pressure(0.495, fine_refinement=13)


@pytest.mark.parametrize(("dim", "outer", "inner"), [RATIOS[0], RATIOS[4]])
def test_the_darcy_flux_is_conserved_across_the_interface(dim, outer, inner):
    mesh = meshed(dim, outer, inner)
    solution = felod.solve_reference(felod.DiffusionProblem(mesh, 2.0, boundary=DROP))
    error = felod.darcy_flux(solution) - ufl.as_vector(2 * np.eye(dim)[0])
    assert dolfinx.fem.assemble_scalar(dolfinx.fem.form(error**2 * ufl.dx)) < 1e-20

    flux = felod.darcy_flux(felod.FELOD(felod.DiffusionProblem(mesh, rough, 3.0)).solve())
    x, n = ufl.SpatialCoordinate(mesh.fine), ufl.FacetNormal(mesh.fine)
    within = ufl.conditional(np.prod([x[i] * (1 - x[i]) for i in range(dim)]) > 1e-12, 1.0, 0.0)
    forms = (ufl.div(flux) - 3) ** 2 * ufl.dx, within * ufl.dot(flux, n) * ufl.ds(degree=1)
    assert max(abs(dolfinx.fem.assemble_scalar(dolfinx.fem.form(f))) for f in forms) < 1e-11


@pytest.mark.parametrize(("gap", "flow"), [(0.0, 0.0), (1.0, 0.75)])
def test_walls_that_cross_the_interface(gap, flow):
    active = np.ones((8, 8), dtype=bool)
    active[(slice(None), [2, 5]) if gap else 3] = False
    mesh = felod.TwoScaleMesh(box([4, 4]), 4, corner, fine_refinement=6)
    problem = felod.DiffusionProblem(mesh, felod.Grid(1.0 * active, active=active), boundary=DROP)
    assert len(problem.compartments) == 2 + gap
    assert felod.FELOD(problem).solve().boundary_flux["xmax"] == pytest.approx(flow, abs=1e-6)


@quiet
def test_tolerance_time_steps_storage_and_multigrid(tmp_path, monkeypatch):
    problem = felod.DiffusionProblem(meshed(3, 3, 4), rough, 1.0)
    fine, solver = felod.ReferenceSolver(problem), felod.FELOD(problem, tolerance=1e-8)
    exact = fine.solve()
    assert felod.relative_errors(solver.solve(), exact).energy < 1e-8
    runs = (felod.solve_transient(s, [0.01, 0.02], substeps=False) for s in (solver, fine))
    close(*(run.final.u.x.array for run in runs), 1e-6)
    solver.save(tmp_path / "stage")
    close(
        felod.FELOD.load(tmp_path / "stage", problem).solve().u.x.array,
        felod.FELOD(problem).solve().u.x.array,
    )
    monkeypatch.setattr(costs, "ITERATED_FROM", 0)
    assert felod.relative_errors(felod.solve_reference(problem), exact).energy < 1e-7
    with pytest.raises(felod.InputError, match="match on Γ"):
        felod.flow_bounds(felod.DiffusionProblem(problem.mesh, 1.0, boundary=DROP))


def test_the_case_key(tmp_path):
    (tmp_path / "case.toml").write_text("""
        mesh = { size = [1, 1], cells = [4, 4], refinement = 3 }
        fine_region = { boxes = [[[0.25, 0.25], [0.75, 0.75]]], refinement = 5 }
        coefficient.value = 2
        output.darcy_flux = true
        boundary = { xmin.value = 1, xmax.value = 0, default.flux = 0 }""")
    assert main(["run", str(tmp_path / "case.toml"), "--out", str(tmp_path), "--reference"]) == 0
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["dofs"]["fine"] == 11 * 13 - 5**2 + 11**2
    assert summary["reference"]["boundary_flux"]["xmax"] == pytest.approx(2)
