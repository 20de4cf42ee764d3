"""The comparison methods, each on its own terms."""

import dolfinx.fem.petsc
import numpy as np
import pytest
import ufl
from support import box, close, rough, unstructured

import felod_dolfinx as felod
from felod_dolfinx.comparison import FEOMsPGM, GMsFEM

METHODS = pytest.mark.parametrize("method", [FEOMsPGM, GMsFEM])


@METHODS
def test_constant_coefficient_gives_the_p1_solution(method):
    coarse = unstructured(2, 5)
    solver = method(felod.DiffusionProblem(felod.TwoScaleMesh(coarse, 4), 3.0, 1.0))
    assert np.abs(solver.engine.functions - solver.problem.mesh.lattice.weights).max() < 1e-12
    space = dolfinx.fem.functionspace(coarse, ("Lagrange", 1))
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    rim = dolfinx.fem.locate_dofs_geometrical(
        space, lambda x: np.minimum(x, 1 - x)[:2].min(axis=0) < 1e-9
    )
    expected = dolfinx.fem.petsc.LinearProblem(
        3 * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx,
        v * ufl.dx,
        bcs=[dolfinx.fem.dirichletbc(0.0, rim, space)],
        petsc_options={"ksp_type": "preonly", "pc_type": "lu"},
        petsc_options_prefix="p1_",
    ).solve()
    close(solver.solve().probe(space.tabulate_dof_coordinates()[:, :2]), expected.x.array)


@METHODS
@pytest.mark.long
def test_convergence_on_a_periodic_problem(method):
    def periodic(x):
        return 1 / np.prod(2 + 1.5 * np.sin(64 * np.pi * x[:2]), axis=0)

    wells, errors = [felod.Well("w", (0.5, 0.5), 1e-5, rate=0.02)], []
    for count in (4, 8, 16):
        mesh = felod.TwoScaleMesh(
            box([count, count]), 256 // count, felod.in_boxes([[[0.25] * 2, [0.75] * 2]])
        )
        problem = felod.DiffusionProblem(mesh, periodic, 1.0, wells=wells)
        solution, reference = (
            method(problem, well_model="green").solve(),
            felod.solve_reference(problem),
        )
        found = felod.relative_errors(solution, reference)
        errors.append((found.energy, found.l2))
    assert (np.array(errors[:-1]) / errors[1:] > [1.4, 2.0]).all()
    assert solution.wells["w"].pressure == pytest.approx(reference.wells["w"].pressure, rel=0.01)
    assert solution.u.x.array.max() == pytest.approx(reference.u.x.array.max(), rel=0.02)


@pytest.mark.long
@METHODS
def test_fine_region_everywhere_gives_the_fine_solution_for_wells(method):
    wells = [felod.Well("w", (0.4, 0.5), 1e-5, rate=1.0)]
    problem = felod.DiffusionProblem(
        felod.TwoScaleMesh(box([3, 3]), 4, lambda x: x[0] > 0), rough, wells=wells
    )
    assert (
        felod.relative_errors(method(problem).solve(), felod.solve_reference(problem)).energy
        < 1e-10
    )


@METHODS
def test_three_dimensions_are_refused(method):
    with pytest.raises(felod.InputError, match="2D"):
        method(
            felod.DiffusionProblem(felod.TwoScaleMesh(box([1, 1, 1]), 2), 1.0), well_model="green"
        )
