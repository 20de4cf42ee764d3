"""`TwoScaleMesh.from_fine`: all of `DiffusionProblem` on a user's fine mesh."""

import json

import dolfinx
import form_cases as cases
import meshio
import numpy as np
import pytest
import scipy.special
import ufl
from support import arrays_of, box, close, quiet, tensor, unstructured

import felod_dolfinx as felod
from felod_dolfinx.command.main import main
from felod_dolfinx.comparison import GMsFEM

CLOSED = felod.FixedFlux()


def problem_on(dim, region=True, **options):
    wells = [
        felod.Well("in", (0.31, 0.33), 1e-3, rate=1.0),
        felod.Well("out", (0.7, 0.62), 1e-3, pressure=-1.0),
    ]
    fine, coarse = (unstructured(2, 48), (12, 10)) if dim == 2 else (unstructured(3, 12), (5, 4, 2))
    mesh = felod.TwoScaleMesh.from_fine(
        fine, coarse, felod.around(wells, layers=0) if region else None
    )
    boundary = {"xmin": felod.FixedValue(lambda x: x[1]), "ymax": felod.FixedFlux(0.3)}
    options = {"wells": wells, "boundary": boundary | {"default": CLOSED}} | options
    return felod.DiffusionProblem(mesh, tensor(dim), 1.0, **options)


def test_reference_is_dolfinxs_solution():
    case = cases.ON_DISC["P1"]()
    exact = cases.by_dolfinx(case)
    mesh = felod.TwoScaleMesh.from_fine(exact.function_space.mesh, coarse=(16, 16))
    boundary = {"rim": felod.FixedValue(0.0, where=cases.rim), "default": CLOSED}
    problem = felod.DiffusionProblem(mesh, case.a.coefficients()[0], 1.0, boundary=boundary)
    assert isinstance(mesh, felod.TwoScaleMesh)
    close(felod.solve_reference(problem).u.x.array, exact.x.array)
    found = felod.FELOD(problem, source_correctors=True).solve()
    assert cases.energy_error(case.a, found.u, exact) < 0.02
    area = dolfinx.fem.assemble_scalar(dolfinx.fem.form(1 * ufl.dx(mesh.fine)))
    assert found.boundary_flux["rim"] == pytest.approx(area, rel=1e-3)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:These wells lie outside")
@pytest.mark.parametrize("region", [True, False])
@pytest.mark.parametrize("dim", [2, 3])
def test_every_method_approaches_the_reference(dim, region):
    problem = problem_on(dim, region)
    reference = felod.solve_reference(problem)

    def error(**options):
        return felod.relative_errors(felod.FELOD(problem, **options).solve(), reference).energy

    found = felod.FELOD(problem).solve()
    assert 1e-8 < error() < 0.05
    assert felod.estimate_error(found).energy == pytest.approx(error(), rel=0.15)
    assert found.wells["out"].rate == pytest.approx(reference.wells["out"].rate, rel=2e-3)
    assert error(tolerance=1e-8) < 1e-8
    assert error(layers=20, source_correctors=True) < 1e-9
    assert error(layers="ideal") < 0.03


def plain_disc(count):
    x, cells = arrays_of(unstructured(2, count))
    s, t = 2 * x.T - 1
    x = np.column_stack([s * np.sqrt(1 - t**2 / 2), t * np.sqrt(1 - s**2 / 2)])
    return cases.from_arrays(x, cells)


def test_well_in_a_disc_has_thiems_pressure_and_theis_drawdown():
    wells = [felod.Well("w", (0.0, 0.0), 1e-3, rate=2 * np.pi)]
    mesh = felod.TwoScaleMesh.from_fine(plain_disc(64), fine_region=felod.around(wells))
    solver = felod.FELOD(felod.DiffusionProblem(mesh, 1.0, wells=wells))
    found = solver.solve()
    assert found.wells["w"].pressure == pytest.approx(np.log(1e3), rel=1e-3)
    assert found.probe([(0.3, 0.4)])[0] == pytest.approx(np.log(2), rel=3e-3)
    history = felod.solve_transient(solver, 1e-3 * np.arange(1, 51))
    theis = scipy.special.exp1(1e-6 / (4 * 0.05)) / 2
    assert history.pressures["w"][-1] == pytest.approx(theis, rel=3e-3)
    values, _ = felod.lowest_eigenpairs(solver, 1)
    assert values[0] == pytest.approx(scipy.special.jn_zeros(0, 1)[0] ** 2, rel=2e-3)


def test_flux_and_permeability_of_layers():
    mesh = felod.TwoScaleMesh.from_fine(box([30, 40]), (7, 9))
    layers = np.random.default_rng(0).lognormal(0, 1, (1, 40))
    found = felod.effective_permeability(mesh, felod.Grid(layers), tolerance=1e-9)
    close(found, [layers.mean(), 1 / (1 / layers).mean()], 1e-8)
    drop = {"ymin": felod.FixedValue(1.0), "ymax": felod.FixedValue(0.0), "default": CLOSED}
    problem = felod.DiffusionProblem(mesh, felod.Grid(layers), boundary=drop)
    flux = felod.darcy_flux(felod.FELOD(problem, tolerance=1e-9).solve())
    misfit = flux - ufl.as_vector([0, found[1]])
    assert dolfinx.fem.assemble_scalar(dolfinx.fem.form(misfit**2 * ufl.dx)) < 1e-12


def test_closed_domain_with_a_wall_of_inactive_cells():
    active = np.ones((32, 32), dtype=bool)
    active[15, :25] = False
    wells = [felod.Well(n, (x, 0.2), 1e-3, rate=q) for n, x, q in (("a", 0.3, 1), ("b", 0.7, -1))]
    grid, drops = felod.Grid(np.ones((32, 32)), active=active), []
    for mesh in (
        felod.TwoScaleMesh.from_fine(box([64, 64]), (7, 7), felod.around(wells)),
        felod.TwoScaleMesh(box([8, 8]), 8, felod.around(wells)),
    ):
        problem = felod.DiffusionProblem(mesh, grid, wells=wells, boundary={"default": CLOSED})
        found = felod.FELOD(problem, tolerance=1e-6).solve().wells
        drops.append(found["a"].pressure - found["b"].pressure)
    assert drops[0] == pytest.approx(drops[1], rel=2e-3)


def test_reuse(tmp_path):
    problem = problem_on(2)
    solver = felod.FELOD(problem, layers=1)
    solver.save(tmp_path / "stage")
    loaded = felod.FELOD.load(tmp_path / "stage", problem)
    close(loaded.solve().u.x.array, solver.solve().u.x.array, 1e-12)
    assert loaded.patches_solved == 0

    def changed(x):
        return tensor(2)(x) * (1 + (x[0] + x[1] > 1.9))

    updated, fresh = solver.with_coefficient(changed), problem.with_coefficient(changed)
    close(updated.solve().u.x.array, felod.FELOD(fresh, layers=1).solve().u.x.array)
    assert 0 < updated.patches_solved < solver.patches_solved / 2
    assert solver.basis_function((0.5, 0.1)).x.array.max() > 0.5


def test_what_needs_a_lattice_says_so():
    problem = problem_on(2)
    for call in (lambda: felod.FELOD(problem, patch_solver="submesh"), lambda: GMsFEM(problem)):
        with pytest.raises(felod.InputError, match="user's fine mesh"):
            call()
    with pytest.raises(felod.InputError, match="quadrilateral"):
        felod.TwoScaleMesh.from_fine(box([4, 4], cell_type=cases.Cell.quadrilateral))


def run(text, folder):
    (folder / "case.toml").write_text(text)
    assert main(["run", str(folder / "case.toml"), "--out", str(folder), "--reference"]) == 0
    return json.loads((folder / "summary.json").read_text())


WELL = '[[wells]]\nname = "w"\nposition = [{}]\nradius = 1e-3\nrate = 6.283185307179586\n'


def test_case_with_a_fine_file(tmp_path):
    x, cells = arrays_of(plain_disc(48))
    meshio.write_points_cells(tmp_path / "disc.xdmf", x, [("triangle", cells)])
    text = '[mesh]\nfine_file = "disc.xdmf"\ncells = [8, 8]\n[coefficient]\nvalue = 1\n'
    output = "[output]\ndarcy_flux = true\nbasis_function = [0.5, 0.5]\n"
    summary = run(text + WELL.format("0, 0") + output, tmp_path)
    assert summary["wells"][0]["pressure"] == pytest.approx(np.log(1e3), rel=2e-3)
    assert summary["errors"]["energy"] < 0.02


@quiet
@pytest.mark.parametrize("refinement", ["[6, 3]", "[4, 2, 3]"])
def test_case_with_a_ratio_for_each_axis(refinement, tmp_path):
    ratios = json.loads(refinement)
    dim = len(ratios)
    mesh = f"[mesh]\nsize = {[1] * dim}\ncells = {[4] * dim}\nrefinement = {refinement}\n"
    ends = "[boundary]\nxmin.value = 1\nxmax.value = 0\ndefault.flux = 0\n"
    summary = run(mesh + '[coefficient]\nexpression = "1 + 3 * (x > 0.5)"\n' + ends, tmp_path)
    nodes = 4 * np.array(ratios) + 1
    assert summary["dofs"]["fine"] == nodes[1:].prod() * (nodes[0] - 2)
    assert summary["boundary_flux"]["xmax"] == pytest.approx(1.6, rel=1e-3)
