"""Boundary data, flows through the boundary, and the conservative flux."""

import dolfinx
import numpy as np
import pytest
import ufl
from support import arrays_of, box, close, from_arrays, quiet, rough, tensor, unstructured

import felod_dolfinx as felod
from felod_dolfinx import FixedFlux, FixedValue
from felod_dolfinx.models.ipcdg.darcy import cell_velocities

CLOSED = {"default": FixedFlux()}


def corner(x):
    return x[0] + x[1] < 0.7


@pytest.mark.parametrize(
    "options", [{"layers": 99}, {"layers": "ideal"}, {"layers": 99, "patch_solver": "submesh"}]
)
@pytest.mark.parametrize("dim", [2, 3])
def test_linear_solution_is_exact(dim, options):
    def exact(x):
        return 1 + 2 * x[0] - 3 * x[1]

    mesh = felod.TwoScaleMesh(unstructured(dim, 3), 3, corner)
    boundary = {
        "xmin": FixedValue(exact),
        "ymin": FixedValue(exact),
        "xmax": FixedFlux(-4.0),
        "ymax": FixedFlux(6.0),
    }
    solution = felod.FELOD(
        felod.DiffusionProblem(mesh, 2.0, boundary=boundary | CLOSED), **options
    ).solve()
    close(solution.u.x.array, exact(mesh.x.T))
    close(solution.probe([[0.3, 0.4, 0.5][:dim]]), [0.4])
    flux = felod.darcy_flux(solution)
    close(cell_velocities(mesh, flux), np.tile([-4.0, 6.0, 0.0][:dim], (len(mesh.cells), 1)))
    close(flux.eval(mesh.midpoints[:, :1].T, [0]), [-4.0, 6.0, 0.0][:dim])


def test_rough_boundary_data_loses_no_accuracy():
    mesh = felod.TwoScaleMesh(box([12, 12]), 6)
    boundary = {
        "xmin": FixedValue(lambda x: np.sin(60 * x[1])),
        "xmax": FixedFlux(lambda x: 50 * np.cos(70 * x[1])),
    }
    smooth = {"xmin": FixedValue(lambda x: np.sin(np.pi * x[1]))}

    def error(conditions, layers):
        problem = felod.DiffusionProblem(mesh, rough, boundary=conditions)
        return felod.relative_errors(
            felod.FELOD(problem, layers=layers).solve(), felod.solve_reference(problem)
        ).energy

    assert error(boundary, 2) < 2 * error(smooth, 2)
    assert error(boundary, 5) < error(boundary, 2) / 20


def test_sides_markers_and_tags_agree():
    coarse = unstructured(2, 4)
    mesh = felod.TwoScaleMesh(coarse, 3)

    def left(x):
        return np.isclose(x[0], 0)

    tags = dolfinx.mesh.meshtags(
        coarse, 1, np.sort(dolfinx.mesh.locate_entities_boundary(coarse, 1, left)), 5
    )
    flows = []
    for name, where in (("xmin", None), ("inlet", left), ("inlet", (tags, 5))):
        problem = felod.DiffusionProblem(mesh, rough, boundary={name: FixedValue(1.0, where=where)})
        flows.append(felod.FELOD(problem).solve().boundary_flux[name])
    assert flows == pytest.approx([flows[0]] * 3, rel=1e-12)
    for boundary, cause in (
        ({"xmn": FixedValue()}, "Did you mean 'xmin'"),
        ({"xmin": FixedValue(), "b": FixedFlux(where=left)}, "overlaps"),
        ({"b": FixedFlux(where=lambda x: x[0] > 2)}, "no whole boundary facet"),
        ({"xmin": 1.0}, "FixedValue"),
    ):
        with pytest.raises(felod.InputError, match=cause):
            felod.DiffusionProblem(mesh, 1.0, boundary=boundary)


@pytest.mark.parametrize("dim", [2, 3])
def test_layered_media_give_the_arithmetic_and_harmonic_means(dim):
    layers = np.array([1.0, 30.0, 0.2, 5.0, 2.0, 0.5])
    mesh = felod.TwoScaleMesh(box([2] * dim, [2.0, 3.0, 0.5][:dim]), 3)
    found = felod.effective_permeability(mesh, felod.Grid(layers.reshape([1] * (dim - 1) + [6])))
    close(found, [layers.mean()] * (dim - 1) + [1 / (1 / layers).mean()])


@pytest.mark.parametrize(
    "options", [{"layers": 1}, {"layers": 99}, {"layers": "ideal"}, {"tolerance": 1e-6}]
)
@pytest.mark.parametrize("region", [None, corner])
def test_closed_reservoir(options, region):
    mesh = felod.TwoScaleMesh(box([8, 8]), 6, region)
    problem = felod.DiffusionProblem(
        mesh, 1.0, lambda x: np.pi**2 * np.cos(np.pi * x[0]), boundary=CLOSED
    )
    solver = felod.FELOD(problem, **options)
    u = solver.solve().u
    close(u.x.array, np.cos(np.pi * mesh.x[:, 0]), 0.01)
    assert abs(dolfinx.fem.assemble_scalar(dolfinx.fem.form(u * ufl.dx))) < 1e-12
    with pytest.raises(felod.InputError, match="imbalance of 0.25"):
        solver.solve(source=0.25)


@quiet
@pytest.mark.parametrize("closed", [False, True])
@pytest.mark.parametrize("dim", [2, 3])
def test_mass_is_conserved(dim, closed):
    wells = [
        felod.Well("a", (0.21, 0.23), 1e-3, rate=2.0),
        felod.Well("b", (0.7, 0.6), 1e-3, pressure=0.0),
    ]
    mesh = felod.TwoScaleMesh(unstructured(dim, 12 - 3 * dim), 3, corner)
    boundary = {"xmax": FixedFlux(lambda x: x[1])} | (
        CLOSED if closed else {"ymin": FixedValue(1.0)}
    )
    problem = felod.DiffusionProblem(mesh, tensor(dim), 3.0, wells=wells, boundary=boundary)
    solution = felod.FELOD(problem, layers=1, cluster_size=2).solve()
    assert solution.boundary_flux["xmax"] == pytest.approx(0.5)
    assert sum(solution.boundary_flux.values()) == pytest.approx(
        5 + solution.wells["b"].rate, abs=1e-9
    )

    cells = dolfinx.fem.functionspace(mesh.fine, ("DG", 0))
    excess = (ufl.div(felod.darcy_flux(solution)) - 3.0) * ufl.TestFunction(cells) * ufl.dx
    excess = dolfinx.fem.assemble_vector(dolfinx.fem.form(excess)).array[cells.dofmap.list[:, 0]]
    away = np.ones(len(excess), dtype=bool)
    for well in wells:
        near = np.hypot(*(mesh.midpoints[:2].T - well.position).T) < 0.15
        assert excess[near].sum() == pytest.approx(solution.wells[well.name].rate, rel=1e-10)
        away &= ~near
    assert np.abs(excess[away]).max() < 1e-12


def test_inactive_cells_act_as_a_hole():
    active = np.ones((8, 8), dtype=bool)
    active[2:5, 3:] = False
    boundary = {"xmin": FixedValue(1.0), "xmax": FixedValue(0.0)} | CLOSED
    x, cells = arrays_of(box([8, 8]))
    holed = from_arrays(x, cells[active[tuple((8 * x[cells].mean(axis=1)).astype(int).T)]])
    exact = felod.solve_reference(
        felod.DiffusionProblem(felod.TwoScaleMesh(holed, 4), 2.0, 1.0, boundary=boundary)
    )
    grid, mesh = (
        felod.Grid(np.where(active, 2.0, np.nan), active=active),
        felod.TwoScaleMesh(box([4, 4]), 8),
    )
    solution = felod.FELOD(
        felod.DiffusionProblem(mesh, grid, 1.0, boundary=boundary), tolerance=1e-7
    ).solve()
    assert solution.boundary_flux["xmax"] == pytest.approx(exact.boundary_flux["xmax"], rel=1e-6)
    with pytest.raises(felod.InputError, match="inactive"):
        felod.FELOD(
            felod.DiffusionProblem(mesh, grid, wells=[felod.Well("w", (0.4, 0.8), 1e-3, rate=1.0)])
        )


def test_domain_in_two_pieces():
    x, cells = arrays_of(box([5, 2]))
    mesh = felod.TwoScaleMesh(
        from_arrays(x, cells[np.abs(x[cells].mean(axis=1)[:, 0] - 0.5) > 0.1]), 3
    )
    boundary = {"xmin": FixedValue(1.0), "xmax": FixedValue(2.0)} | CLOSED
    solution = felod.FELOD(felod.DiffusionProblem(mesh, rough, boundary=boundary)).solve()
    close(solution.u.x.array, 1.0 + (mesh.x[:, 0] > 0.5))
    with pytest.raises(felod.InputError, match="2 pieces.*no fixed value"):
        felod.DiffusionProblem(mesh, 1.0, boundary={"xmin": FixedValue(1.0)} | CLOSED)


def test_flux_warns_of_anisotropy_across_the_diagonal():
    mesh = felod.TwoScaleMesh(box([4, 4]), 4)
    along, across = (
        felod.solve_reference(felod.DiffusionProblem(mesh, [[50.5, xy], [xy, 50.5]], 1.0))
        for xy in (49.5, -49.5)
    )
    felod.darcy_flux(along)
    with pytest.warns(felod.FelodWarning, match="crosses the edges of 100%"):
        felod.darcy_flux(across)
