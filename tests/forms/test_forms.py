"""A user's own form, against DOLFINx's solution, dense algebra and closed forms."""

import functools

from petsc4py import PETSc

import dolfinx
import form_cases as cases
import numpy as np
import pytest
import scipy.linalg
import ufl
from form_cases import by_dolfinx, energy_error, matrix_of
from plain_forms import ALL, problem_of, refused
from support import box, close, quiet, rough, unstructured

import felod_dolfinx as felod


@functools.cache
def solved(name):
    case = ALL[name]()
    return case, by_dolfinx(case)


def error_of(name, **options):
    case, exact = solved(name)
    return energy_error(case.a, problem_of(case, **options).solve(), exact)


def dense(form, bcs=()):
    return matrix_of(form, bcs).convert("dense").getDenseArray().copy()


@pytest.mark.parametrize("name", ALL)
def test_default_error_its_estimate_and_the_tolerance(name):
    case, exact = solved(name)
    problem = problem_of(case, layers=None)
    error = energy_error(case.a, problem.solve(), exact)
    assert problem.patches_solved > 1
    assert problem.dofs["coarse"] < problem.dofs["fine"] / 4
    assert error <= problem.error <= min(0.01, 3 * error)
    assert felod.estimate_error(problem).energy == pytest.approx(error, rel=0.1)
    assert error_of(name, tolerance=1e-8) < 1e-8


@pytest.mark.parametrize("name", cases.ON_DISC)
def test_error_decays_exponentially_with_the_layers(name):
    errors = np.array([error_of(name, layers=layers) for layers in (1, 3, 5, 7)])
    assert (errors[1:] < 0.3 * errors[:-1]).all(), errors
    assert errors[-1] < errors[0] / 500


@pytest.mark.parametrize("name", ["DG", "rollers", "tags", "curved", "fine region"])
def test_patches_that_cover_the_domain_are_exact(name):
    assert error_of(name, layers=50) < 1e-10


def test_ideal_method_is_that_of_dense_algebra():
    case = cases.poisson(box([12, 12]), coarse=(3, 3))
    space = case.a.arguments()[0].ufl_function_space()
    x, free = space.tabulate_dof_coordinates(), ~cases.left(space.tabulate_dof_coordinates().T)
    hats = np.maximum(0, 1 - abs(3 * x[:, :2, None] - np.arange(4)))
    hats = (hats[:, 0, :, None] * hats[:, 1, None]).reshape(-1, 16)
    matrix, mass = dense(case.a)[free][:, free], dense(ufl.inner(*case.a.arguments()) * ufl.dx)
    basis = np.linalg.solve(matrix, mass[free] @ hats)
    rough_load = ufl.sin(17 * ufl.SpatialCoordinate(space.mesh)[0]) * case.a.arguments()[0] * ufl.dx
    load = dolfinx.fem.assemble_vector(dolfinx.fem.form(rough_load)).array[free]
    expected = basis @ np.linalg.solve(basis.T @ matrix @ basis, basis.T @ load)
    case.L = rough_load
    close(problem_of(case, layers=4, source_correctors=False).solve().x.array[free], expected)


@pytest.mark.parametrize("measure", [ufl.ds, ufl.dx])
@pytest.mark.parametrize("degree", [1, 2])
def test_error_does_not_grow_with_an_ambient_level(measure, degree):
    case = cases.poisson(mesh := unstructured(2, 32), degree, where=None, coarse=(8, 8), layers=1)
    (v, u), level = case.a.arguments(), dolfinx.fem.Constant(mesh, 0.0)
    case.a, case.L = case.a + 20 * u * v * measure, case.L + 20 * level * v * measure
    at_zero, level.value = problem_of(case).solve().x.array.copy(), 300.0
    close(problem_of(case).solve().x.array - 300, at_zero, 1e-6)


def test_each_solve_takes_the_present_values():
    mesh = unstructured(2, 48)
    case = cases.poisson(mesh, coarse=(16, 16), layers=1)
    (coefficient,), (v, _) = case.a.coefficients(), case.a.arguments()
    strength, source = dolfinx.fem.Constant(mesh, 1.0), cases.cellwise(mesh, rough)
    case.L = strength * source * v * ufl.dx
    holder = dolfinx.fem.Function(v.ufl_function_space())
    problem = problem_of(case, u=holder)

    def patches_for_fresh_result():
        assert problem.solve() is holder
        close(holder.x.array, problem_of(case).solve().x.array)
        return problem.patches_solved

    assert patches_for_fresh_result() == 16
    strength.value = -3.0
    assert patches_for_fresh_result() == 0
    source.interpolate(lambda x: 1.0 * (x[0] + x[1] < 0.2))
    assert patches_for_fresh_result() == 1
    case.bcs[0].g.x.array[:] = 2.0
    assert patches_for_fresh_result() == 4
    source.interpolate(rough)
    problem = problem_of(case, u=holder)
    problem.solve()
    coefficient.interpolate(lambda x: rough(x) * (1 + 5 * (x[0] + x[1] > 1.9)))
    assert patches_for_fresh_result() == 1
    problem.bcs[:] = case.bcs[:] = [cases.fixed(v.ufl_function_space(), lambda x: x[1] < 1e-9)]
    assert patches_for_fresh_result() == 16


@pytest.mark.parametrize("vector", [False, True])
def test_null_space(vector):
    mesh = unstructured(2, 36)
    case = (cases.elasticity if vector else cases.poisson)(mesh, where=None, coarse=(9, 9))
    v, x = case.a.arguments()[0], ufl.SpatialCoordinate(mesh)
    case.L = (x[0] - 0.5) * (v[0] if vector else v) * ufl.dx
    motions = [lambda x: 1 + 0 * x[0]]
    if vector:
        motions = [lambda x: [1 + 0 * x[0], 0 * x[0]], lambda x: [0 * x[0], 1 + 0 * x[0]]]
        motions.append(lambda x: [-x[1], x[0]])
    null = [dolfinx.fem.Function(v.ufl_function_space()) for _ in motions]
    for function, motion in zip(null, motions, strict=True):
        function.interpolate(lambda x, motion=motion: np.array(motion(x)))
    columns = np.column_stack([function.x.array for function in null])
    load = dolfinx.fem.assemble_vector(dolfinx.fem.form(case.L)).array
    exact = null[0].copy()
    exact.x.array[:] = np.linalg.solve(dense(case.a) + columns @ columns.T, load)

    given = null if vector else PETSc.NullSpace().create(constant=True, comm=mesh.comm)
    assert energy_error(case.a, problem_of(case, nullspace=given).solve(), exact) < 0.02
    close(problem_of(case, nullspace=given, tolerance=1e-9).solve().x.array, exact.x.array, 1e-7)
    with pytest.raises(felod.InputError, match="singular.*nullspace"):
        problem_of(case, nullspace=null[:-1]).solve()
    case.L += (v[0] if vector else v) * ufl.dx
    with pytest.warns(felod.FelodWarning, match="does not balance"):
        problem_of(case, nullspace=given).solve()


@pytest.mark.parametrize("name", ["elasticity", "DG"])
def test_preconditioner(name):
    case, exact = solved(name)
    ksp, found = PETSc.KSP().create(cases.SELF), exact.copy()
    ksp.setOperators(matrix := matrix_of(case.a, case.bcs))
    ksp.setType("cg")
    ksp.setTolerances(rtol=1e-10)
    problem_of(case).set_preconditioner(ksp.pc)
    ksp.solve(matrix * exact.x.petsc_vec, found.x.petsc_vec)
    assert ksp.getConvergedReason() > 0 and ksp.its < 35
    assert energy_error(case.a, found, exact) < 1e-8


@pytest.mark.parametrize("make", [cases.poisson, cases.elasticity])
def test_eigenpairs(make):
    case = make(unstructured(2, 24), coarse=(8, 8))
    v, u = case.a.arguments()
    free = ~cases.left(u.ufl_function_space().tabulate_dof_coordinates().T)
    free = free.repeat(u.ufl_function_space().dofmap.bs)
    stiffness, mass = (dense(form)[free][:, free] for form in (case.a, ufl.inner(u, v) * ufl.dx))
    exact = scipy.linalg.eigh(stiffness, 2 * mass, subset_by_index=(0, 3), eigvals_only=True)
    values, modes = felod.lowest_eigenpairs(problem_of(case), 4, capacity=2.0)
    assert (values >= exact).all()
    assert values == pytest.approx(exact, rel=2e-3)
    assert 2 * modes[1].x.array[free] @ mass @ modes[1].x.array[free] == pytest.approx(1)


@pytest.mark.parametrize(("tolerance", "bound"), [(None, 0.01), (1e-9, 1e-7)])
@pytest.mark.parametrize("make", [cases.poisson, cases.elasticity])
def test_time_steps_are_backward_euler(make, tolerance, bound):
    case = make(mesh := unstructured(2, 24), coarse=(8, 8), tolerance=tolerance)
    (v, u), strength = case.a.arguments(), dolfinx.fem.Constant(mesh, 1.0)
    case.L = ufl.Form([i.reconstruct(strength * i.integrand()) for i in case.L.integrals()])
    times, state = 0.05 * np.arange(1, 7), dolfinx.fem.Function(u.ufl_function_space())

    def update(time):
        strength.value = np.cos(3 * time)
        case.bcs[0].g.x.array[:] = time

    history = felod.solve_transient(
        problem_of(case), times, capacity=2.0, update=update, substeps=False, probes=[(0.7, 0.4)]
    )
    step = cases.case(
        case.a + 40 * ufl.inner(u, v) * ufl.dx, case.L + 40 * ufl.inner(state, v) * ufl.dx, case.bcs
    )
    for time in times:
        update(time)
        state.x.array[:] = by_dolfinx(step).x.array
    close(history.final.u.x.array, state.x.array, bound)
    assert history.probes.shape == (6, 1, *u.ufl_shape)
    tree, point = dolfinx.geometry.bb_tree(mesh, 2), np.array([[0.7, 0.4, 0.0]])
    near = dolfinx.geometry.compute_collisions_points(tree, point)
    cell = dolfinx.geometry.compute_colliding_cells(mesh, near, point).links(0)[:1]
    close(history.probes[-1].ravel(), history.final.u.eval(point, cell).ravel())


def test_save_and_load(tmp_path):
    case = cases.elasticity(unstructured(2, 36), coarse=(12, 12))
    problem = problem_of(case)
    problem.save(path := tmp_path / "stage")
    loaded = felod.LinearProblem.load(path, case.a, case.L, bcs=case.bcs, coarse=(12, 12))
    close(loaded.solve().x.array, problem.solve().x.array, 1e-12)
    assert loaded.patches_solved == 0
    with pytest.raises(felod.InputError, match="mesh"):
        felod.LinearProblem.load(path, case.a, case.L, bcs=case.bcs, coarse=(12, 11))
    case.a.coefficients()[0].x.array[77] *= 1.01
    with pytest.raises(felod.InputError, match="form"):
        felod.LinearProblem.load(path, case.a, case.L, bcs=case.bcs, coarse=(12, 12))


def test_solver_options_reach_the_ksps():
    options = {
        "patch_pc_type": "cholesky",
        "ksp_type": "cg",
        "pc_type": "jacobi",
        "ksp_rtol": 1e-13,
    }
    case, _ = solved("cubic")
    problem = problem_of(case, petsc_options=options, petsc_options_prefix="own_")
    close(problem.solve().x.array, problem_of(case).solve().x.array, 1e-8)
    assert problem.with_basis.multiscale.solver.ksp.getType() == "cg"


def test_what_it_cannot_take_is_refused():
    for cause, case in refused(unstructured(2, 24)):
        with pytest.raises(felod.InputError, match=cause):
            problem_of(case).solve()


@quiet
@pytest.mark.parametrize("seed", range(12))
def test_any_coarse_grid_gives_a_galerkin_solution(seed):
    """Grids that are too fine, too coarse or long leave hats that are dependent or empty."""
    rng = np.random.default_rng(seed)
    mesh = cases.disc(36) if seed % 2 else unstructured(2, int(rng.integers(2, 14)), seed)
    make = cases.elasticity if seed % 3 == 0 else cases.poisson
    coarse = tuple(int(count) for count in np.exp(rng.uniform(0, 3.7, 2)))
    case = make(mesh, where=cases.rim if seed % 2 else cases.left, coarse=coarse)
    exact, matrix = by_dolfinx(case), matrix_of(case.a)
    found = problem_of(case, layers=1, source_correctors=False).solve()
    image = (matrix * found.x.petsc_vec).array
    assert image @ (exact.x.array - found.x.array) == pytest.approx(0, abs=1e-9)
    assert energy_error(case.a, problem_of(case, tolerance=1e-8).solve(), exact) < 1e-8
