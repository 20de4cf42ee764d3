"""The check of each solve: against dense algebra, DOLFINx's solutions, and closed forms."""

import functools

import dolfinx.fem.petsc
import form_cases as cases
import numpy as np
import pytest
import scripts
import ufl
from dolfinx import fem
from hard_forms import HARD, ITERATED, errors_of, voxels
from random_forms import random_case
from support import box, quiet, slope

import felod_dolfinx as felod
from felod_dolfinx.forms import basis
from felod_dolfinx.linalg import costs
from felod_dolfinx.linalg.cg import Preconditioned
from felod_dolfinx.linalg.error_bound import BoundedCG, Stalled


def problem_of(case, **options):
    return felod.LinearProblem(case.a, case.L, bcs=case.bcs, **case.options | options)


class Chain(Preconditioned):
    """Springs in a row between two walls, with Jacobi's preconditioner."""

    def __init__(self, springs):
        super().__init__(cases.SELF)
        differences = np.diff(np.eye(len(springs) + 1)[:, 1:-1], axis=0)
        self.matrix = differences.T @ (springs[:, None] * differences)
        self.diagonal = self.matrix.diagonal()

    def apply(self, x):
        return self.matrix @ x

    def precondition(self, load):
        return load / self.diagonal[:, None]


@pytest.mark.parametrize("seed", range(8))
def test_bound_holds_where_a_small_residual_misleads(seed):
    """A stiff part floats between two weak springs. Only they pull it to its level."""
    rng = np.random.default_rng(seed)
    springs = rng.uniform(1, 2, 21)
    springs[[6, 14]] *= 10 ** -rng.uniform(7, 9)
    chain, load = Chain(springs), np.eye(20, 1)
    exact = np.linalg.solve(chain.matrix, load)
    steps = chain.iterates(load, 0 * load)
    plain = next(each for each in steps if each.product / each.lowest < 1e-12 * each.energy)
    assert abs(plain.values - exact).max() > 0.2 * exact.max()

    check = BoundedCG(chain, chain.diagonal, rng.uniform(1, 2, (20, 1)), 200, 1)
    found = check.solve(load, 0 * load, 0.01)
    error = found.values - exact
    assert np.sqrt(np.vdot(error, chain.apply(error)) / np.vdot(exact, load)) <= found.error <= 0.01
    assert abs(error).max() < 0.03 * exact.max()


def test_trial_gives_up_only_below_the_least_eigenvalue_asked_for():
    chain, start = Chain(np.ones(21)), np.random.default_rng(0).uniform(1, 2, (20, 1))
    lowest = 1 - np.cos(np.pi / 21)
    assert 0.7 * lowest < BoundedCG(chain, chain.diagonal, start, 200, 1, least=0.7 * lowest).lowest
    with pytest.raises(Stalled, match="too low a mode"):  # the whole trial takes 20 steps
        BoundedCG(chain, chain.diagonal, start, 12, 1, least=3 * lowest)


def test_indefinite_matrix_stalls_the_trial():
    chain = Chain(np.ones(21))
    chain.matrix = chain.matrix - 0.1 * np.eye(20)
    with pytest.raises(Stalled, match="negative energy"):
        BoundedCG(chain, chain.diagonal, np.random.default_rng(0).uniform(1, 2, (20, 1)), 200, 1)


@pytest.mark.parametrize("name", ["fibres", "sealed rooms", "lattice", "ambient air", "high wall"])
def test_where_the_theory_is_weak(name):
    problem = problem_of(case := HARD[name](), solver="multiscale")
    energy, largest = errors_of(case, problem.solve())
    assert energy < 0.01 and largest < 0.03
    assert problem.settings["solver"] == "multiscale"


@quiet
@pytest.mark.parametrize("seed", [100, 101, 110, 111, 120, 121])
def test_any_contrast_and_conditions_with_one_layer(seed):
    problem = problem_of(case := random_case(seed), layers=1, tolerance=0.01)
    energy, largest = errors_of(case, problem.solve())
    assert energy < 0.01 and largest < 0.03 and problem.error <= 0.01


def test_a_stalled_iteration_ends_on_the_fine_problem(monkeypatch):
    monkeypatch.setattr(basis, "MOST_STEPS", 5)
    case = HARD["pores"]()
    assert errors_of(case, problem_of(case, layers=1).solve())[1] > 0.1
    problem = problem_of(case, layers=1, tolerance=0.01)
    with pytest.warns(felod.FelodWarning, match="fine problem is solved.*multiscale iteration"):
        problem.solve()
    assert max(errors_of(case, problem.solve())) < 1e-5
    assert (problem.settings["solver"], problem.error) == ("fine", 0.0)
    assert "multiscale iteration" in problem.settings["reason"]


@pytest.mark.parametrize("make", [cases.poisson, cases.elasticity])
def test_a_solution_with_no_energy(make):
    case = make(mesh := box([24, 24]), coarse=(8, 8))
    case.L = fem.Constant(mesh, 0.0) * case.L
    problem = problem_of(case)
    motions = [lambda x: 0 * x[0], lambda x: 7 + 0 * x[0]]
    if make is cases.elasticity:
        motions = [lambda x: np.array([1 - x[1], x[0]])]
    for motion in motions:
        case.bcs[0] = cases.fixed(problem.u.function_space, cases.left, motion)
        assert abs(problem.solve().x.array - case.bcs[0].g.x.array).max() < 1e-9
        assert problem.error <= 0.01


def test_new_data_costs_no_patch_and_the_same_data_no_step():
    case = cases.poisson(box([48, 48]), coarse=(16, 16))
    source = case.a.coefficients()[0].copy()
    case.L = source * case.a.arguments()[0] * ufl.dx
    problem = problem_of(case)
    problem.solve()
    source.interpolate(lambda x: np.sin(40 * x[0]))
    found = problem.solve().x.array.copy()
    assert errors_of(case, problem.u)[0] <= problem.error <= 0.01
    assert problem.patches_solved == 0 < problem.iterations
    assert (problem.solve().x.array == found).all()


# The fine solver's iterations --------------------------------------------------------------------


@pytest.fixture
def iterating(monkeypatch):
    monkeypatch.setattr(costs, "SMALL", 0)
    monkeypatch.setattr(costs.Costs, "affordable_steps", lambda *_: 150)


def test_the_fine_solver_changes_its_mind_as_the_solves_add_up(iterating):
    case, exact, _ = ITERATED["cube"]()
    problem, methods = problem_of(case, solver="fine"), []
    for _ in range(12):
        assert max(errors_of(case, problem.solve(), exact)) < 1e-6
        methods.append(problem.settings["method"])
    assert methods == sorted(methods, reverse=True) and set(methods) == {"multigrid", "factor"}
    assert "added up" in problem.settings["reason"] and problem.error == 0.0
    case.a.coefficients()[0].x.array[::2] *= 2
    assert max(errors_of(case, problem.solve())) < 1e-6
    assert problem.settings["method"] == "multigrid"


def test_multigrid_is_not_believed_behind_thin_walls(iterating):
    problem = problem_of(case := HARD["sealed rooms"]())
    assert max(errors_of(case, problem.solve())) < 1e-5


@pytest.mark.parametrize(
    ("cells", "expected"), [([200, 200], False), ([40] * 3, True), ([400, 9, 9], False)]
)
def test_multigrid_is_for_thick_bodies(cells, expected):
    kind = cases.Cell.hexahedron if len(cells) == 3 else cases.Cell.quadrilateral
    space = fem.functionspace(box(cells, cells, cell_type=kind), ("P", 1))
    entries = 3 ** len(cells) * space.dofmap.index_map.size_global
    assert costs.Costs.of(cases.SELF, space, entries).pays("multigrid") == expected


# Errors neither add up nor hide convergence ------------------------------------------------------


@pytest.mark.long
def test_convergence_study_shows_the_rate():
    errors = []
    for found in scripts.convergence_study(felod.LinearProblem, cases.SELF, 2 ** (1 / 0.7)):
        x = ufl.SpatialCoordinate(found.function_space.mesh)
        exact = ufl.sin(np.pi * x[0]) * ufl.sin(np.pi * x[1])
        errors.append(fem.assemble_scalar(fem.form((found - exact) ** 2 * ufl.dx)) ** 0.5)
    assert slope([8, 4, 2, 1], errors) == pytest.approx(3, abs=0.03)


def own_loop(Problem, scheme, dt):
    """Return u after 1000 steps of implicit Euler, or of Newmark for u or for its acceleration."""
    case = cases.poisson(mesh := box([32, 32]), 1, voxels(16, 0.2, 30.0))
    (v, trial), step = case.a.arguments(), fem.Constant(mesh, dt)
    state = u, speed, acceleration = [fem.Function(v.ufl_function_space()) for _ in range(3)]
    u.interpolate(lambda x: x[0] * np.exp(-30 * ((x[0] - 0.5) ** 2 + (x[1] - 0.4) ** 2)))
    predicted = u + step * speed + step**2 / 4 * acceleration
    weight, L = {
        "Euler": (step, u * v * ufl.dx),
        "Newmark": (step**2 / 4, predicted * v * ufl.dx),
        "acceleration": (step**2 / 4, -ufl.replace(case.a, {trial: predicted})),
    }[scheme]
    problem = Problem(trial * v * ufl.dx + weight * case.a, L, bcs=case.bcs, **scripts.MUMPS)
    u, speed, acceleration = (each.x.array for each in state)
    for _ in range(1000):
        found, predicted = problem.solve().x.array, u + dt * speed + dt**2 / 4 * acceleration
        if scheme == "Euler":
            u[:] = found
            continue
        new = found if scheme == "acceleration" else 4 * (found - predicted) / dt**2
        u[:] = predicted + dt**2 / 4 * new
        speed += dt / 2 * (acceleration + new)
        acceleration[:] = new
    return u


@pytest.mark.long
@pytest.mark.parametrize(
    ("scheme", "dt"), [("Euler", 1e-4), ("Newmark", 1e-4), ("acceleration", 0.03)]
)
def test_a_thousand_steps_of_a_users_loop(scheme, dt, monkeypatch):
    expected = own_loop(dolfinx.fem.petsc.LinearProblem, scheme, dt)
    for options, bound in (({}, 1e-8), ({"coarse": (12, 12)}, 0.02)):
        found = own_loop(functools.partial(felod.LinearProblem, **options), scheme, dt)
        assert abs(found - expected).max() < bound * abs(expected).max()
    monkeypatch.setattr(costs, "SMALL", 0)  # for the compact basis
    found = own_loop(functools.partial(felod.LinearProblem, solver="multiscale"), scheme, dt)
    assert abs(found - expected).max() < 0.02 * abs(expected).max()
