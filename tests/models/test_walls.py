"""Inactive cells pass nothing, and each compartment is a domain of its own."""

import json

import dolfinx
import numpy as np
import pytest
import scipy.ndimage
import ufl
from hypothesis import given, settings
from hypothesis import strategies as st
from support import arrays_of, box, close, from_arrays, quiet, rough

import felod_dolfinx as felod
from felod_dolfinx import FixedFlux, FixedValue, Well
from felod_dolfinx.command.main import main

CLOSED = {"default": FixedFlux()}
DROP = {"xmin": FixedValue(1.0), "xmax": FixedValue(0.0)} | CLOSED
SOLVERS = {
    "default": felod.FELOD,
    "paper": lambda problem: felod.FELOD(problem, preset="paper"),
    "ideal": lambda problem: felod.FELOD(problem, layers="ideal"),
    "reference": felod.ReferenceSolver,
}


def grid_of(active):
    return felod.Grid(np.ones(active.shape), active=active)


def staircase(dim, count=8):
    """A wall of cells that touch only at corners or edges."""
    index = np.indices((count,) * dim)
    return index[0] != 1 + index[1:].sum(axis=0) // (dim - 1) * (count - 2) // count


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("dim", [2, 3])
def test_stepped_wall_passes_nothing(dim, solver):
    mesh = felod.TwoScaleMesh(box([4] * dim), 4, lambda x: (x[1] < 0.25) & (dim == 2))
    solution = SOLVERS[solver](
        felod.DiffusionProblem(mesh, grid_of(staircase(dim)), boundary=DROP)
    ).solve()
    assert np.abs(list(solution.boundary_flux.values())).max() < 1e-10
    close(solution.probe([(0.05, 0.9, 0.4)[:dim], (0.95, 0.1, 0.6)[:dim]]), [1, 0])
    assert np.abs(felod.darcy_flux(solution).x.array).max() < 1e-8


@quiet
@settings(max_examples=20)
@given(seed=st.integers(0, 999), dim=st.sampled_from([2, 3]))
def test_compartments_are_those_joined_by_faces(seed, dim):
    rng = np.random.default_rng(seed)
    active = rng.random((6 if dim == 2 else 4,) * dim) < (0.6 if dim == 2 else 0.4)
    labels, count = scipy.ndimage.label(active)
    mesh = felod.TwoScaleMesh(box([active.shape[0] // 2] * dim), 4, lambda x: x[0] + x[1] < 0.7)
    solution = felod.FELOD(felod.DiffusionProblem(mesh, grid_of(active), boundary=DROP)).solve()
    values = solution.probe((np.argwhere(active) + 0.5) / active.shape[0])
    left, right = (np.isin(labels[active], labels[end]) for end in (0, -1))
    assert values[~right] == pytest.approx(1.0 * left[~right], abs=1e-5)
    assert values[~left] == pytest.approx(0.0, abs=1e-5)
    assert (solution.boundary_flux["xmax"] > 1e-3) == (left & right).any()
    assert (left & right).any() or abs(solution.boundary_flux["xmax"]) < 1e-9
    floating = count - len(np.setdiff1d(labels[[0, -1]], [0]))
    assert solution.problem.compartments.floating.sum() == floating


@pytest.mark.filterwarnings("ignore:The wall of inactive cells")
def test_wall_with_a_gap_gives_the_flow_of_a_mesh_with_doubled_nodes():
    active = staircase(2)
    active[:, -1] = True
    x, cells = arrays_of(box([8, 8]))
    data = (8 * x[cells].mean(axis=1)).astype(int)
    kept = active[tuple(data.T)]
    cells, data = cells[kept], data[kept]
    # The cells right of the wall get nodes of their own, except in the open row.
    wall = np.append((~active[:, :-1]).argmax(axis=0), 8)
    doubled = (data[:, :1] > wall[data[:, 1:]]) & (x[cells, 1] < 0.87)
    apart = from_arrays(np.vstack([x, x]), cells + len(x) * doubled)
    exact = felod.solve_reference(
        felod.DiffusionProblem(felod.TwoScaleMesh(apart, 8), 1.0, boundary=DROP)
    )
    problem = felod.DiffusionProblem(
        felod.TwoScaleMesh(box([8, 8]), 8), grid_of(active), boundary=DROP
    )
    for solver in (felod.FELOD, felod.ReferenceSolver):
        found = solver(problem).solve().boundary_flux["xmax"]
        assert found == pytest.approx(exact.boundary_flux["xmax"], rel=2e-3)


def halves(wells, source=0.0, boundary=CLOSED, dim=2):
    active = np.ones((12,) + (1,) * (dim - 1), dtype=bool)
    active[6] = False
    mesh = felod.TwoScaleMesh(box([6, 6, 1][:dim]), 4, felod.around(wells, layers=0))
    return felod.DiffusionProblem(mesh, grid_of(active), source, wells=wells, boundary=boundary)


@pytest.mark.parametrize("solver", ["default", "reference"])
@pytest.mark.parametrize("dim", [2, 3])
def test_each_compartment_is_a_domain_of_its_own(dim, solver):
    left = [Well("a", (0.2, 0.2), 1e-3, rate=1.0), Well("b", (0.4, 0.8), 1e-3, rate=-1.0)]
    right = [Well("c", (0.8, 0.3), 1e-3, rate=2.0), Well("d", (0.9, 0.7), 1e-3, pressure=5.0)]
    found = SOLVERS[solver](halves(left + right, dim=dim)).solve()
    mesh = felod.TwoScaleMesh(
        box([3, 6, 1][:dim], [0.5, 1, 1][:dim]), 4, felod.around(left, layers=0)
    )
    alone = felod.solve_reference(felod.DiffusionProblem(mesh, 1.0, wells=left, boundary=CLOSED))
    close(
        [found.wells[name].pressure for name in "ab"],
        [alone.wells[name].pressure for name in "ab"],
        1e-3,
    )
    close(found.probe([(0.3, 0.1, 0.5)[:dim]]), alone.probe([(0.3, 0.1, 0.5)[:dim]]), 1e-3)
    assert found.wells["d"].rate == pytest.approx(-2.0, rel=1e-9)
    assert found.wells["c"].pressure > 5


@pytest.mark.parametrize("solver", SOLVERS)
def test_compartment_that_does_not_balance_is_refused_with_its_place(solver):
    wells = [Well("in", (0.25, 0.25), 1e-3, rate=1.0), Well("out", (0.75, 0.75), 1e-3, rate=-1.0)]
    with pytest.raises(
        felod.InputError, match=r"compartment at \(0\.0.*well 'in'.*imbalance of 1\."
    ):
        SOLVERS[solver](halves(wells)).solve()
    with pytest.raises(felod.InputError, match=r"compartment at \(0\.[5-9].*imbalance of 0.416667"):
        SOLVERS[solver](halves([], 1.0, {"xmin": FixedValue()} | CLOSED)).solve()


def test_well_through_sealed_layers_joins_them():
    grid = felod.Grid([[[1.0, 1.0, 1.0, 3.0]]], active=[[[True, True, False, True]]])
    wells = [Well("in", (0.3, 0.3), 1e-3, rate=5.0), Well("out", (0.7, 0.6), 1e-3, rate=-5.0)]
    mesh = felod.TwoScaleMesh(box([5, 5, 1]), 4, felod.around(wells))
    found = felod.FELOD(felod.DiffusionProblem(mesh, grid, wells=wells, boundary=CLOSED)).solve()
    close(found.inflow("in").rates, [1.0, 1.0, 3.0], 5e-3)
    flat = felod.DiffusionProblem(
        felod.TwoScaleMesh(box([5, 5]), 4), 1.25, wells=wells, boundary=CLOSED
    )
    expected = felod.solve_reference(flat).wells["in"].pressure
    assert found.wells["in"].pressure == pytest.approx(expected, rel=5e-3)


def test_storage_and_modes_stay_within_a_compartment():
    active, wells = staircase(2), [Well("w", (0.1, 0.8), 1e-3, rate=1.0)]
    mesh = felod.TwoScaleMesh(box([4, 4]), 4, felod.around(wells, layers=0))
    solver = felod.FELOD(
        felod.DiffusionProblem(mesh, grid_of(active), wells=wells, boundary=CLOSED)
    )
    history = felod.solve_transient(
        solver,
        [1.0, 1e3, 1e6],
        schedule=[{"start": 1.0, "rates": [0.0]}],
        probes=[(0.05, 0.3), (0.9, 0.3)],
    )
    volume = (scipy.ndimage.label(active)[0] == 1).mean()
    close(history.probes[-1], [1 / volume, 0.0], 1e-5)
    values = felod.lowest_eigenpairs(solver, 3)[0]
    assert np.abs(values[:2]).max() < 1e-8 * values[2]


def test_flux_is_conserved_beside_walls():
    mesh = felod.TwoScaleMesh(box([4, 4]), 6, lambda x: x[0] < 0.25)
    boundary = {"xmin": FixedValue(1.0), "xmax": FixedValue(0.0)} | CLOSED
    problem = felod.DiffusionProblem(mesh, grid_of(staircase(2)), rough, boundary=boundary)
    solution = felod.FELOD(problem).solve()
    flux, normal = felod.darcy_flux(solution), ufl.FacetNormal(mesh.fine)
    left = ufl.conditional(ufl.lt(ufl.SpatialCoordinate(mesh.fine)[0], 1e-9), 1.0, 0.0)
    outflow = dolfinx.fem.assemble_scalar(dolfinx.fem.form(left * ufl.dot(flux, normal) * ufl.ds))
    assert outflow == pytest.approx(solution.boundary_flux["xmin"], rel=1e-6)


def test_places_that_the_mesh_cannot_serve_are_named():
    pipes = np.indices((4, 4, 2))[:2].sum(axis=0) % 2 == 0
    with pytest.warns(felod.FelodWarning, match=r"Near \(.*Raise the refinement"):
        felod.DiffusionProblem(felod.TwoScaleMesh(box([2, 2, 1]), 2), grid_of(pipes))
    felod.DiffusionProblem(felod.TwoScaleMesh(box([2, 2, 1]), 4), grid_of(pipes))
    with pytest.warns(felod.FelodWarning, match=r"probe at \(0.55, 0.5\) is in an inactive cell"):
        felod.FELOD(halves([], boundary=DROP)).solve().probe([(0.55, 0.5)])


def test_thin_walls_are_tight_in_the_library_and_in_the_command(tmp_path):
    active = np.ones((64, 64), dtype=bool)
    for number, column in enumerate((13, 29, 45)):
        active[column, slice(6, None) if number % 2 else slice(-6)] = False
    ends = {"xmin": felod.FixedValue(1.0), "xmax": felod.FixedValue(), "default": felod.FixedFlux()}
    grid = felod.Grid(np.ones(active.shape), active=active)
    problem = felod.DiffusionProblem(felod.TwoScaleMesh(box([16, 16]), 4), grid, boundary=ends)
    found, exact = felod.FELOD(problem).solve(), felod.solve_reference(problem)
    assert felod.relative_errors(found, exact).energy <= found.error <= 0.01
    np.savez(tmp_path / "k.npz", k=grid.values, active=active.T)
    (tmp_path / "case.toml").write_text(
        '[mesh]\nsize = [1, 1]\ncells = [16, 16]\nrefinement = 4\n[coefficient]\nfile = "k.npz"\n'
        "[boundary]\nxmin.value = 1\nxmax.value = 0\ndefault.flux = 0\n"
    )
    assert main(["run", str(tmp_path / "case.toml"), "--out", str(tmp_path)]) == 0
    flows = json.loads((tmp_path / "summary.json").read_text())["boundary_flux"]
    assert flows == pytest.approx(exact.boundary_flux, rel=1e-4)
