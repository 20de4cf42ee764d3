"""`LinearProblem` on the compact basis, which small problems get only here, against DOLFINx."""

import basix.ufl
import dolfinx
import form_cases as cases
import numpy as np
import pytest
import ufl
from dolfinx import fem
from hard_forms import HARD, ITERATED, errors_of, negated, voxels
from random_forms import random_case
from support import arrays_of, box, close, quiet, unstructured

import felod_dolfinx as felod
from felod_dolfinx.linalg import costs
from felod_dolfinx.multilevel import cycle, method


@pytest.fixture(autouse=True)
def as_if_large(monkeypatch):
    monkeypatch.setattr(costs, "SMALL", 0)
    monkeypatch.setattr(cycle, "_DIRECT", 100)


def problem_of(case, **options):
    return felod.LinearProblem(case.a, case.L, bcs=case.bcs, **{"solver": "multiscale"} | options)


def require_right(case, problem, way="compact", exact=None):
    energy, largest = errors_of(case, problem.solve(), exact)
    assert energy < 0.01 and largest < 0.03 and problem.error <= 0.01
    assert problem.settings["method"] == way


def composite(cells=36):
    return cases.elasticity(box([cells] * 2), 1, voxels(12, 0.2, 100.0))


@pytest.mark.parametrize("name", [*cases.OTHERS, "elasticity", "Robin"])
def test_any_mesh_element_and_term(name):
    case = (cases.OTHERS | cases.ON_DISC)[name]()
    require_right(case, problem_of(case))


@quiet
@pytest.mark.parametrize("seed", [0, 2, 13, 9, 14, 17, 26])
def test_any_contrast_units_and_sign(seed):
    case = random_case(seed)
    require_right(case, problem_of(case))


@pytest.mark.parametrize("name", ["lattice", "high wall", "sealed rooms"])
def test_where_the_theory_is_weak(name):
    require_right(case := HARD[name](), problem_of(case))


@pytest.mark.parametrize(
    ("estimate", "way"),
    [
        ({"flops": 1e12}, "compact"),
        ({"flops": 1.0}, "factor"),
        ({"flops": 1.0, "fits": False}, "compact"),
    ],
)
def test_a_slow_cycle_goes_on_only_where_a_factor_would_cost_more(estimate, way, monkeypatch):
    monkeypatch.setattr(costs.Costs, "of", lambda _comm, _space, n: costs.Costs(n, **estimate))
    monkeypatch.setattr(method, "LOCKING", np.inf)
    problem = problem_of(case := cases.elasticity(box([36, 36]), 1, voxels(18, 0.3, 1e5)))
    require_right(case, problem, way)
    assert ("has not converged" in problem.settings["reason"]) == (way == "factor")
    assert (problem.dofs["coarse"] == 0) == (way == "factor")


def test_the_solves_of_a_slow_cycle_add_up_to_a_factor(monkeypatch):
    monkeypatch.setattr(costs.Costs, "of", lambda _comm, _space, n: costs.Costs(n, 1e4 * n))
    monkeypatch.setattr(method, "LOCKING", np.inf)
    case = cases.elasticity(mesh := box([36, 36]), 1, voxels(18, 0.3, 1e5))
    wave, methods = fem.Constant(mesh, 0.0), []
    case.L = ufl.sin(wave * ufl.SpatialCoordinate(mesh)[0]) * case.a.arguments()[0][1] * ufl.dx
    problem = problem_of(case)
    for wave.value in range(3, 99, 8):
        assert errors_of(case, problem.solve())[0] < 0.01
        methods.append(problem.settings["method"])
    assert methods == sorted(methods) and set(methods) == {"compact", "factor"}


def test_wide_patches_take_over_where_neither_the_cycle_nor_a_factor_can(monkeypatch):
    monkeypatch.setattr(costs.Costs, "of", lambda _comm, _space, n: costs.Costs(n, fits=False))
    monkeypatch.setattr(method, "_CROWDING", 0)
    require_right(case := composite(), problem_of(case), "iterated")


@pytest.mark.parametrize("is_solved", [False, True])
def test_the_basis_that_is_shown_is_the_one_that_solves(is_solved):
    problem = problem_of(case := composite())
    if is_solved:
        problem.solve()
    assert problem.dofs == {"fine": 2 * 36 * 37, "coarse": 2 * 13**2}
    basis = problem.basis
    weights, values = basis.createVecs()
    assert weights.size == problem.dofs["coarse"]
    weights.array[:] = np.random.default_rng(0).normal(size=weights.size)
    basis.mult(weights, values)
    assert not values.array[case.bcs[0].dof_indices()[0]].any()
    image = weights.duplicate()
    basis.multTranspose(cases.matrix_of(case.a) * values, image)
    close((problem.coarse_matrix * weights).array, image.array, 1e-9)
    function = problem.basis_function((0.5, 0.25))
    x = function.function_space.tabulate_dof_coordinates()[:, :2].repeat(2, axis=0)
    assert 0 < abs(x[function.x.array != 0] - (0.5, 0.25)).max() < 2 / 12


def test_steps_do_not_grow_with_the_mesh():
    steps = []
    for cells in (32, 256):
        problem = problem_of(cases.poisson(box([cells] * 2)), tolerance=1e-8)
        problem.solve()
        steps.append(problem.iterations)
    assert steps[1] <= steps[0] + 2 <= 16


def test_closed_form_of_layers():
    """Linear elements are exact at the nodes where the layers follow the mesh."""
    values = 10 ** np.random.default_rng(0).uniform(0, 3, 48)
    case = cases.poisson(box([48, 20]), 1, lambda x: values[(48 * x[0]).astype(int)])
    v = case.a.arguments()[0]
    case.bcs.append(cases.fixed(v.ufl_function_space(), lambda x: x[0] > 1 - 1e-9, lambda x: x[0]))
    case.L = fem.Constant(v.ufl_function_space().mesh, 0.0) * case.L
    found, heads = problem_of(case, tolerance=1e-9).solve(), np.append(0, np.cumsum(1 / values))
    x = found.function_space.tabulate_dof_coordinates()[:, 0]
    close(found.x.array, heads[np.rint(48 * x).astype(int)] / heads[-1], 1e-8)


def test_a_small_change_keeps_the_basis_and_a_large_one_renews_it():
    problem, rng = problem_of(case := composite()), np.random.default_rng(0)
    k = case.a.coefficients()[0].x.array
    require_right(case, problem)
    assert problem.patches_solved == 12**2
    for factor in (rng.uniform(0.95, 1.05, len(k)), 1e-9):
        k *= factor
        require_right(case, problem)
        assert problem.patches_solved == 0
    k[:] = rng.permutation(k)
    require_right(case, problem)
    assert problem.patches_solved == 12**2


def test_new_loads_values_and_fixed_unknowns():
    case = composite()
    v = case.a.arguments()[0]
    space = v.ufl_function_space()
    weight = cases.cellwise(space.mesh, lambda x: x[0])
    case.L = weight * v[1] * ufl.dx
    problem = problem_of(case)
    for wave in range(1, 12):
        weight.interpolate(lambda x, wave=wave: np.sin(7 * wave * x[0] + 3 * x[1]))
        require_right(case, problem)
        assert problem.patches_solved == 0 or wave == 1
    case.bcs[0] = cases.fixed(space, cases.left, lambda x: 1e-3 * x[:2] ** 2)
    require_right(case, problem)
    case.bcs.append(cases.fixed(space, lambda x: x[1] > 1 - 1e-9))
    require_right(case, problem)
    assert problem.patches_solved > 0


def test_a_combination_of_earlier_loads_needs_no_step():
    case = cases.poisson(mesh := box([40, 40]))
    factors, x = fem.Constant(mesh, [1.0, 0.0]), ufl.SpatialCoordinate(mesh)
    case.L = (factors[0] + factors[1] * ufl.sin(9 * x[1])) * case.a.arguments()[0] * ufl.dx
    problem = problem_of(case, tolerance=1e-6)
    for values in ([1, 0], [0, 1], [2, -3]):
        factors.value = values
        problem.tolerance = 1e-3 if values[0] == 2 else 1e-6
        assert errors_of(case, problem.solve())[0] <= problem.error
    assert problem.iterations == 0


def test_a_floating_body():
    case, exact, _ = ITERATED["floating"]()
    require_right(case, problem := problem_of(case, **case.options), exact=exact)
    assert abs(problem.u.x.array.sum()) < 1e-9


def test_a_surface_in_space():
    x, cells = arrays_of(box([40, 40]))
    x = np.column_stack([x[:, 0], np.cos(4 * x[:, 1]), np.sin(4 * x[:, 1])]) / [1, 4, 4]
    domain = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 1, shape=(3,)))
    case = cases.poisson(dolfinx.mesh.create_mesh(cases.SELF, cells.astype(np.int64), domain, x))
    require_right(case, problem_of(case))


def test_a_moved_mesh():
    problem = problem_of(case := cases.elasticity(mesh := unstructured(2, 30)))
    problem.solve()
    mesh.geometry.x[:, 1] *= 1 + 3 * mesh.geometry.x[:, 0]
    require_right(case, problem)


def test_the_result_goes_where_a_solution_does(tmp_path):
    problem = problem_of(case := composite())
    error = errors_of(case, problem.solve())[0]
    assert felod.estimate_error(problem).energy == pytest.approx(error, rel=0.1)
    assert felod.relative_errors(problem, felod.solve_reference(problem)).energy == pytest.approx(
        error, rel=0.01
    )
    assert problem.solver.getConvergedReason() > 0
    assert (problem.A * problem.x - problem.b).norm() < problem.b.norm()
    problem.save(tmp_path / "stage")
    loaded = felod.LinearProblem.load(
        tmp_path / "stage", case.a, case.L, bcs=case.bcs, solver="multiscale"
    )
    require_right(case, loaded, "iterated")


def test_options_reach_the_patches_and_the_coarse_problem():
    plain = problem_of(case := composite()).solve()
    options = {"patch_pc_type": "lu", "coarse_pc_type": "jacobi", "coarse_ksp_rtol": 1e-13}
    problem = problem_of(case, petsc_options=options)
    close(problem.solve().x.array, plain.x.array, 1e-6)
    assert problem.settings["method"] == "compact"  # and no option has been warned of as unused


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ("convection", "not symmetric"),
        ("waves", "not positive definite"),
        ("no wall", "singular"),
        ("coefficient", "not finite"),
        ("load", "not finite"),
        ("null space", "energy"),
    ],
)
def test_faults_are_named(fault, message):
    case = cases.poisson(mesh := box([32, 32]), where=None if fault == "no wall" else cases.left)
    (v, u), options = case.a.arguments(), {}
    if fault == "convection":
        case.a += 1e-3 * u.dx(0) * v * ufl.dx
    elif fault == "waves":
        case.a -= 30 * u * v * ufl.dx
    elif fault == "coefficient":
        case.a.coefficients()[0].x.array[5] = np.nan
    elif fault == "load":
        case.L = fem.Constant(mesh, np.inf) * case.L
    elif fault == "null space":
        options["nullspace"] = [np.ones(33**2)]
    with pytest.raises(felod.InputError, match=message):
        problem_of(case, **options).solve()


# In "auto" ---------------------------------------------------------------------------------------


@pytest.fixture
def iterating(monkeypatch):
    monkeypatch.setattr(costs.Costs, "affordable_steps", lambda *_: 150)
    monkeypatch.setattr(costs.Costs, "excess", lambda *_: 0.0)


@pytest.mark.parametrize("sign", [lambda case: case, negated])
def test_auto_takes_it_from_the_first_solve_and_stays_exact(sign, iterating):
    case = sign(cases.elasticity(box([12, 6, 6]), 1, voxels(6, 0.2, 100.0)))
    problem, k = problem_of(case, solver="auto"), case.a.coefficients()[0].x.array
    for new in (k.copy(), 1.05 * k, np.random.default_rng(0).permutation(k**2)):
        k[:] = new
        assert max(errors_of(case, problem.solve())) < 1e-6
        assert problem.settings["method"] == "compact" and problem.patches_solved == 0
    problem = problem_of(case, solver="fine")
    problem.solve()
    problem.solve()
    assert problem.settings["solver"] == "fine"


def test_auto_does_without_a_basis_that_does_not_fit(iterating, monkeypatch):
    monkeypatch.setenv("FELOD_MEMORY_GB", "1e-4")
    problem = problem_of(case := cases.elasticity(box([12, 6, 6])), solver="auto")
    problem.solve()
    assert max(errors_of(case, problem.solve())) < 1e-6
    assert problem.settings["method"] == "multigrid"
    with pytest.raises(felod.InputError, match="GB of memory"):
        problem_of(case).solve()


def test_auto_takes_it_for_the_block_but_not_for_the_plate():
    for cells, expected in (([32] * 3, True), ([400] * 2, False)):
        kind = (
            dolfinx.mesh.CellType.hexahedron
            if len(cells) == 3
            else dolfinx.mesh.CellType.quadrilateral
        )
        space = fem.functionspace(box(cells, cell_type=kind), ("P", 1, (len(cells),)))
        entries = len(cells) ** 2 * np.prod(3 * np.array(cells) + 1)
        assert costs.Costs.of(cases.SELF, space, entries).pays("compact") == expected
