"""Newton's method in Ω₁, beside DOLFINx's on the whole mesh and closed forms."""

import itertools

import dolfinx
import hypothesis
import hypothesis.strategies as st
import numpy as np
import pytest
import scipy.optimize
import ufl
from nonlinear_cases import ball, cellwise, diffusion, follow, plasticity, radiating, side, square
from support import box, close, unstructured

import felod_dolfinx as felod
from felod_dolfinx.forms import responses
from felod_dolfinx.forms.newton.local import LocalNewton
from felod_dolfinx.linalg import costs
from felod_dolfinx.models.form.terms import FormTerms

ZONE, EVERYWHERE = ball(0.1), ball(9)


@pytest.fixture(autouse=True)
def as_if_large(monkeypatch):
    """Treat these meshes as large ones, where Ω₁ and the cells around it are a small share."""
    monkeypatch.setattr(costs, "SMALL", 2000)
    monkeypatch.setattr(LocalNewton, "_is_spent", False)


@pytest.fixture(params=["elimination", "compact"])
def way(request, monkeypatch):
    """Run a test as it is, and as if no factor would fit."""
    if request.param == "compact":
        monkeypatch.setattr(costs.Costs, "allows_elimination", False)
    return request.param


def local_errors(make, path, **options):
    """Each solve runs in Ω₁, and its bound lies between the true error and the tolerance."""
    for problem, error in follow(make, path, **options):
        assert problem.settings["solver"] == "local", problem.settings
        assert error <= problem.error + 1e-10 and problem.error <= options.get("tolerance", 0.01)
    return problem


def residual_of(case):
    """Return the norm that DOLFINx's SNES sees at u."""
    peer = case.theirs(snes_max_it=0, snes_convergence_test="skip")
    peer.solve()
    return peer.solver.getFunctionNorm()


@pytest.mark.parametrize(
    "options",
    [
        {"fine_region": ZONE},
        {"tolerance": 1e-8},
        {"fine_region": ZONE, "coarse": (8, 8), "layers": 1},
    ],
)
def test_loads_and_boundary_values_change(options, way):
    path = [{"f": 5}, {"f": 20}, {"right": 2}, {"left": -1, "f": -3}]
    problem = local_errors(lambda: diffusion(square(56), ZONE, softening=20), path, **options)
    assert problem.settings["method"] == way
    assert problem.patches_solved == 0


@pytest.mark.parametrize("zone", [ZONE, EVERYWHERE], ids=["strong in a spot", "weak everywhere"])
@pytest.mark.parametrize("rtol", [1e-5, 1e-10])
def test_the_true_residual_meets_the_tolerance_of_the_snes(zone, rtol, way):
    case = diffusion(square(56), zone, softening=20 if zone is ZONE else 0.05)
    problem = case.ours(fine_region=ZONE, petsc_options={"snes_rtol": rtol})
    for values in ({"f": 2}, {"f": 4}, {"right": 0.2}, {"f": -1}):
        before = residual_of(case.set(**values))
        problem.solve()
        assert problem.settings["solver"] == "local"
        after, history = residual_of(case), problem.solver.getConvergenceHistory()[0]
        assert after <= rtol * before and len(history) > 1
        assert [history[-1], problem.solver.norm] == pytest.approx([after] * 2, abs=1e-13)


def test_a_difference_quotient_is_that_of_dolfinx(way):
    slopes = []
    for make in (lambda case: case.ours(fine_region=ZONE), lambda case: case.theirs()):
        problem, means = make(case := diffusion(square(56), ZONE, f=5)), []
        problem.solver.setTolerances(rtol=1e-11)
        for value in (9.0, 9.0001):
            case.set(softening=value)
            means.append(problem.solve().x.array.mean())
        slopes.append(np.diff(means)[0])
    assert slopes[0] == pytest.approx(slopes[1], rel=1e-4)


@pytest.mark.parametrize("load", [1e-3, 1e-9])
def test_a_part_that_softens_outside_the_region_is_noticed(load, way):
    case, other = (diffusion(square(56), ZONE, softening=9) for _ in range(2))
    for each in (case, other):
        each.part = cellwise(each.u.function_space.mesh, ball(0.1, (0.25, 0.75, 0)))
        each.F -= (20 - (20 - load) * each.part) * each.F.arguments()[0] * ufl.dx
    problem = case.ours(fine_region=ZONE, tolerance=0.01)
    problem.solve()
    for each in (case, other):
        each.set(f=load).data["k"].x.array[each.part.x.array > 0] *= load / 1000
    problem.solve(), other.theirs().solve()
    close(case.u.x.array, other.u.x.array, 1e-4)


@pytest.mark.long
@pytest.mark.parametrize("options", [{}, {"tolerance": 0.01}])
def test_the_small_sway_of_a_column_is_amplified(options):
    """Beam theory gives the factor 3 (tan α - α) / α³, with α = π/2 √(P / Euler's load)."""
    mesh = box([60, 2], [30, 1], cell_type=dolfinx.mesh.CellType.quadrilateral)
    space = dolfinx.fem.functionspace(mesh, ("Lagrange", 2, (2,)))
    u, v = dolfinx.fem.Function(space), ufl.TestFunction(space)
    load, stretch = dolfinx.fem.Constant(mesh, (0.0, 1e-12)), ufl.Identity(2) + ufl.grad(u)
    stress = stretch * (stretch.T * stretch - ufl.Identity(2)) / 2
    at_tip = ufl.conditional(ufl.SpatialCoordinate(mesh)[0] > 30 - 1e-9, ufl.dot(load, v), 0.0)
    F = ufl.inner(stress, ufl.grad(v)) * ufl.dx - at_tip * ufl.ds
    given = {"bcs": [side(space, 0, np.zeros(2))], "fine_region": lambda x: x[0] < 1}
    problem, sways = felod.NonlinearProblem(F, u, **given, **options), []
    for share in (0.0, 0.3, 0.6):
        load.value[0] = -share * np.pi**2 / 12 / 60**2
        sways.append(problem.solve().x.array[1::2].max())
    alpha = np.pi / 2 * 0.6**0.5
    assert sways[-1] / sways[0] == pytest.approx(3 * (np.tan(alpha) - alpha) / alpha**3, rel=0.01)


@pytest.mark.parametrize("values", [{"rising": 20}, {"wind": 500}])
def test_the_tangent_may_be_unsymmetric(values, way):
    path = [{"right": 1, "f": 3}, {"right": 2}]
    problem = local_errors(lambda: diffusion(square(56), ZONE, **values), path, tolerance=1e-3)
    assert not problem.A.isSymmetric(1e-6)


@hypothesis.settings(max_examples=10)
@hypothesis.given(st.integers(0, 10**6))
def test_random_problems_are_within_their_bounds(seed):
    rng = np.random.default_rng(seed)
    grains = np.where(rng.random((16, 16)) < 0.2, 10 ** rng.uniform(0, 3), 1.0)
    zone = ball(rng.uniform(0.04, 0.12), rng.random(3))
    values = {"softening": 10 ** rng.uniform(-1, 1.5), "rising": rng.uniform(0, 5)}
    path = [{"f": rng.normal(0, 5), "right": rng.normal()} for _ in range(3)]

    def make():
        return diffusion(
            unstructured(2, 50, seed),
            zone,
            lambda x: grains[tuple((16 * x[:2]).astype(int))],
            **values,
        )

    local_errors(make, path, tolerance=10 ** rng.uniform(-6, -2))


def test_the_tolerance_holds_in_a_region_with_little_energy():
    def make():
        case = diffusion(square(90), ball(0.04), softening=20)
        case.energy = case.data["zone"] * case.energy.integrals()[0].integrand() * ufl.dx
        return case

    for _, error in follow(make, [{"right": k / 10} for k in range(1, 5)], fine_region=ball(0.04)):
        assert error <= 1e-7


def test_the_energy_of_a_penalty_hides_no_error(way):
    def make():
        case = diffusion(square(70), ZONE, f=1)
        u, v, held = case.u, case.F.arguments()[0], case.data["level"]
        case.F += 1e11 * case.data["zone"] * (u + u**3 - held) * v * ufl.dx(degree=2)
        return case

    local_errors(make, [{"level": level} for level in (0.3, 1.0, 2.0)], tolerance=0.01)


def test_kirchhoffs_closed_form():
    """With k = 1 + c u² in a strip, u + c u³/3 is linear there, and the flux q is constant."""
    case = diffusion(
        square(60), lambda x: abs(x[0] - 0.5) < 0.05, lambda x: 1, rising=3, right=None, flux=4
    )
    case.ours(tolerance=1e-5).solve()
    u_in = 4 * 0.45
    u_out = scipy.optimize.brentq(lambda u: u + u**3 - u_in - u_in**3 - 4 * 0.1, 0, 9)
    assert case.u.x.array.max() == pytest.approx(u_out + 4 * 0.45, rel=1e-5)


@pytest.mark.parametrize("where", ["strip", "everywhere"])
def test_a_yield_that_leaves_next_to_no_residual(where):
    """A bar is pulled 0.1% past its limit, where its stiffness falls to a thousandth."""
    zone, width = (
        (EVERYWHERE, 1) if where == "everywhere" else (lambda x: abs(x[0] - 0.5) < 0.05, 0.1)
    )
    case = diffusion(square(60), zone, lambda x: 1, right=None, limit=1, hardening=1e-3)
    problem = case.ours(tolerance=0.01)
    for flux, extension in ((0.9, 0.9), (1.001, 1.001 + 0.999 * width)):
        case.set(flux=flux)
        problem.solve()
        assert case.u.x.array.max() == pytest.approx(extension, rel=2e-3)


def test_neither_units_nor_a_level_matter(way):
    plain = diffusion(square(56), ZONE, softening=20, rising=2, right=2)
    plain.theirs().solve()
    for unit, level, options in itertools.product(
        (-1e-15, 1e11), (0, 300), ({}, {"tolerance": 0.01})
    ):
        values = {"unit": unit, "level": level, "left": level, "right": level + 2}
        case = diffusion(square(56), ZONE, softening=20, rising=2, **values)
        case.u.x.array[:] = level
        problem = case.ours(petsc_options={"snes_atol": 1e-8}, **options)
        problem.solve()
        assert case.error(plain.u.x.array + level) <= (problem.error + 1e-10 if options else 1e-3)


def test_plasticity_grows_the_region_and_solves_no_patch_again(way):
    pulls = [{"pull": pull} for pull in (0.1, 0.15, 0.2, 0.05, 0.22)]
    found = [
        (len(problem.fine_cells), problem.patches_solved, error, problem.settings["solver"])
        for problem, error in follow(lambda: plasticity(square(64)), pulls, fine_region=ball(0.02))
    ]
    cells, patches, errors, solvers = zip(*found, strict=True)
    assert set(solvers) == {"local"} and max(errors) < 1e-6
    assert 10 * cells[0] < cells[-1] < 0.3 * 2 * 64**2
    assert (patches[0] > 0) == (way == "compact") and not any(patches[1:])


@pytest.mark.long
def test_plasticity_in_a_cube():
    pulls = [{"pull": pull} for pull in (0.15, 0.2, 0.1)]
    for problem, error in follow(lambda: plasticity(box([14] * 3)), pulls, tolerance=0.01):
        assert problem.settings["solver"] == "local" and error < 1e-6


@pytest.mark.long
@pytest.mark.parametrize(
    ("make", "path"),
    [
        (lambda: diffusion(unstructured(3, 16), ZONE, softening=9), [{"f": 9}, {"right": 1}]),
        (lambda: diffusion(square(40), ZONE, degree=2, rising=9), [{"f": 9}, {"right": 1}]),
        (
            lambda: diffusion(
                square(60, cell_type=dolfinx.mesh.CellType.quadrilateral), ZONE, rising=9
            ),
            [{"f": 9}, {"right": 1}],
        ),
        (lambda: radiating(square(40)), [{"f": 3}, {"f": 6}]),
    ],
    ids=["tetrahedra", "degree 2", "quadrilaterals", "jumps and radiation"],
)
def test_other_elements_and_integrals(make, path, way):
    local_errors(make, path, tolerance=0.01)


def test_newton_assembles_the_whole_mesh_twice_in_a_solve(monkeypatch):
    case = diffusion(square(56), ZONE, softening=20, f=5)
    problem = case.ours(fine_region=ZONE)
    problem.solve()
    cells = {"assemble_vector": [], "assemble_matrix": []}
    for name, listed in cells.items():

        def counted(result, form, assemble=getattr(dolfinx.fem, name), listed=listed, **more):  # noqa: B008
            listed.append(len(form._cpp_object.domains(dolfinx.fem.IntegralType.cell, 0)))
            return assemble(result, form, **more)

        monkeypatch.setattr(dolfinx.fem, name, counted)
    case.set(f=20)
    problem.solve()
    inside = len(problem.fine_cells)
    assert problem.iterations > 2 and inside < 0.06 * 2 * 56**2
    assert set(cells["assemble_matrix"]) == {inside}
    assert [count for count in cells["assemble_vector"] if count != inside] == [2 * 56**2] * 2


def test_the_parts_of_a_form_add_up():
    case = radiating(square(6))
    case.u.interpolate(lambda x: 1 + x[0] * np.sin(9 * x[1]))
    statement = case.ours()._statement
    terms = FormTerms(statement.L, statement)
    whole, none, every = (
        dolfinx.fem.assemble_vector(form).array
        for form in (statement.L, *(terms.within(np.full(72, each)) for each in (False, True)))
    )
    assert not none.any() and np.allclose(every, whole, rtol=1e-13)


def test_many_steps_outlast_the_room_for_coarse_functions(monkeypatch):
    monkeypatch.setattr(costs.Costs, "allows_elimination", False)
    monkeypatch.setattr(responses, "_ROOM", 6)
    monkeypatch.setattr(responses, "_KEPT", 3)
    path = [{"f": 9 * np.sin(t), "right": np.cos(2 * t)} for t in range(1, 9)]
    local_errors(lambda: diffusion(square(56), ZONE, softening=9), path, fine_region=ZONE)


@pytest.mark.parametrize("options", [{"tolerance": 0.01}, {"fine_region": ZONE}])
def test_a_problem_that_is_nonlinear_everywhere(options):
    path = [{"f": 5}, {"f": 20}]
    for problem, error in follow(
        lambda: diffusion(square(56), EVERYWHERE, softening=20), path, **options
    ):
        assert error < 1e-6 and problem.error < 1e-6
        assert problem.settings["solver"] == "whole" and len(problem.fine_cells) == 2 * 56**2


def test_a_weak_nonlinearity_needs_no_region(way):
    path = [{"f": 2}, {"f": 4}]
    problem = local_errors(
        lambda: diffusion(square(56), EVERYWHERE, softening=0.05), path, tolerance=1e-4
    )
    assert len(problem.fine_cells) == 0


def test_other_coefficients_and_conditions_renew_the_tangent(way):
    case, other = (diffusion(square(56), ZONE, softening=9, f=5, right=1) for _ in range(2))
    problem = case.ours(fine_region=ZONE)
    problem.solve()
    for change in (lambda c: c.data["k"].x.array.__ipow__(-1.5), lambda c: c.bcs.pop()):
        change(case), change(other)
        problem.solve(), other.theirs().solve()
        assert problem.settings["solver"] == "local"
        assert case.error(other.u.x.array) <= problem.error + 1e-10 <= 0.01


def test_unasked_it_looks_for_a_region_once_that_pays(monkeypatch):
    case = diffusion(square(56), ZONE, softening=9)
    problem, solvers = case.ours(), []
    cost = problem._whole.costs.factorisation
    monkeypatch.setattr(costs, "WORTH_A_SEARCH", 2.5 * cost)
    for f in (2, 4, 6, 8):
        case.set(f=f)
        problem.solve()
        solvers.append(problem.settings["solver"])
    assert solvers == ["whole", "whole", "local", "local"]
    middles = dolfinx.mesh.compute_midpoints(square(56), 2, np.arange(2 * 56**2, dtype=np.int32))
    assert set(np.flatnonzero(ZONE(middles.T))) < set(problem.fine_cells)


@pytest.mark.parametrize("options", [{}, {"fine_region": ZONE}], ids=["whole", "local"])
def test_solutions_with_no_energy(options):
    case = diffusion(square(56), ZONE, softening=9)
    problem = case.ours(**options)
    for f, level in ((0, 0), (0, 2), (5, 2), (0, 0), (0, 0)):
        case.set(f=f, left=level, right=level)
        problem.solve()
        assert problem.settings["solver"] == ("local" if options else "whole")
        assert problem.error <= 0.01
        assert f or np.abs(case.u.x.array - level).max() < 1e-7


def test_the_errors_of_time_steps_do_not_add_up():
    def heat():
        case = diffusion(square(56), ZONE, rising=30)
        old, v = dolfinx.fem.Function(case.u.function_space), case.F.arguments()[0]
        case.F += (case.u - old) / 0.002 * v * ufl.dx
        case.commit = lambda: np.copyto(old.x.array, case.u.x.array)
        return case

    path = [{"f": 20 * np.sin(0.3 * step) + 5} for step in range(30)]
    *_, (problem, error) = follow(heat, path, fine_region=ZONE)
    assert problem.settings["solver"] == "local" and error < 1e-3


def test_a_region_that_costs_more_than_the_whole_mesh_is_given_up(monkeypatch):
    monkeypatch.undo()
    case = diffusion(square(56), ZONE, softening=9)
    problem = case.ours(fine_region=ball(0.6))
    for f in (3, -9, 20, -5):
        case.set(f=f)
        problem.solve()
    assert problem.settings["solver"] == "whole"
