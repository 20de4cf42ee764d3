"""Eigenpairs against closed forms and dense algebra."""

import dolfinx
import form_cases as cases
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import scipy.sparse
import ufl
from form_cases import SELF
from support import arrays_of, box, close, from_arrays, rough, unstructured
from vibrations import Fine, problem_of, product, random_body, require_modes, rock, soft_spots

import felod_dolfinx as felod
from felod_dolfinx.linalg.cholesky.whole import Dissection
from felod_dolfinx.runtime.indexing import LocalIndex
from felod_dolfinx.solve.solver import Solver

long = pytest.mark.long


def one(x):
    return 1 + 0 * x[0]


def everywhere(x):
    return np.full(x.shape[1], True)


@pytest.mark.parametrize("seed", range(4))
def test_the_dissection_is_dense_algebra(seed):
    rng, components = np.random.default_rng(seed), 1 + seed % 2
    x = rng.random((300, 2))
    near = np.linalg.norm(x[:, None] - x, axis=2) < (0.15, 0.15, 0.05, 2)[seed]  # 2 falls apart
    links = np.kron(near, np.ones((components,) * 2)) * rng.random((300 * components,) * 2)
    K, size = np.diag((links + links.T).sum(axis=1) + 0.1) - links - links.T, len(links)
    M, free = np.diag(rng.uniform(1, 2, size)), rng.random(size) > 0.1
    F = rng.normal(size=(size, 7)) * (rng.random((size, 7)) < 0.1) * (np.arange(7) != 3)
    sparse = [scipy.sparse.csr_array(each) for each in (K, M, F)]
    dofs = LocalIndex(SELF, np.array([0, size]), np.empty(0))
    plan = Dissection(dofs, *sparse[:2], free, x, components).plan(sparse[2])
    K, M, F = K[free][:, free], M[free][:, free], F[free]
    values = scipy.linalg.eigvalsh(K, M)
    for count in (5, 150):
        shift = values[count - 1 : count + 1].mean()
        factor = plan.factor(shift, keep=False)
        assert factor.negative == count
        close(factor.flexibility, np.tril(F.T @ np.linalg.solve(K - shift * M, F)), 1e-7)
    factor, load, weights = plan.factor(0, keep=True), rng.random((size, 2)), rng.random((7, 3))
    close(factor.solve(load)[free], np.linalg.solve(K, load[free]))
    close(factor.responses(weights)[free], np.linalg.solve(K, F @ weights))
    assert not factor.solve(load)[~free].any()


def test_a_rectangle_has_all_its_repeated_modes():
    mesh = box([36, 18], [2.0, 1.0], cell_type=dolfinx.mesh.CellType.quadrilateral)
    pairs = felod.lowest_eigenpairs(problem_of(cases.poisson(mesh, 2, one, everywhere)), 30, mass=4)
    m, n = np.mgrid[1:20, 1:20].reshape(2, -1)
    exact = np.sort(np.pi**2 * (m**2 / 4 + n**2) / 4)[:30]
    assert np.sqrt(pairs.values) == pytest.approx(np.sqrt(exact), rel=3e-3)
    assert (np.diff(exact) < 1e-9).sum() >= 4
    assert pairs.settings["solver"] == "multiscale"


@pytest.mark.parametrize(
    ("where", "roots"),
    [(cases.left, [1.875104, 4.694091, 7.854757]), (None, [0, 0, 0, 4.730041, 7.853205])],
)
def test_a_slender_beam_bends_as_euler_and_bernoulli_say(where, roots):
    height = 0.005
    mesh = box([150, 2], [1.0, height], cell_type=dolfinx.mesh.CellType.quadrilateral)
    pairs = felod.lowest_eigenpairs(problem_of(cases.elasticity(mesh, 2, one, where)), len(roots))
    modulus = 8 / 3  # in plane strain, for λ = μ = 1
    exact = np.array(roots) ** 2 * np.sqrt(modulus * height**2 / 12)
    assert np.sqrt(pairs.values) == pytest.approx(exact, rel=2e-3, abs=0)


def test_a_layered_bar_has_rytovs_dispersion():
    """With P periods between free ends of equal kind, kP/π counts the modes of the first band."""
    periods, (stiffness, density) = 30, (9.0, 4.0)
    mesh = dolfinx.mesh.create_interval(SELF, 24 * periods, [0, periods])

    def layered(value):
        return lambda x: np.where(np.abs(x[0] % 1 - 0.5) < 0.25, value, 1.0)

    case = cases.poisson(mesh, 2, layered(stiffness), None)
    values, _ = felod.lowest_eigenpairs(problem_of(case), periods + 2, mass=layered(density))
    speed, impedance = np.sqrt(stiffness / density), np.sqrt(stiffness * density)

    def half_trace(omega):
        soft, stiff = omega / 2, omega / 2 / speed
        mean = (impedance + 1 / impedance) / 2
        return np.cos(soft) * np.cos(stiff) - mean * np.sin(soft) * np.sin(stiff)

    exact = [
        scipy.optimize.brentq(lambda w, k=k: half_trace(w) - np.cos(k), 0, 3.5)
        for k in np.pi * np.arange(1, periods) / periods
    ]
    assert values[0] == 0
    assert np.sqrt(values[1:periods]) == pytest.approx(exact, rel=1e-3)
    assert np.sqrt(values[-1] / values[periods - 1]) > 2  # the band gap


@pytest.mark.parametrize("seed", [1, 2, *(pytest.param(s, marks=long) for s in range(6, 17))])
def test_random_bodies_have_bounds_that_hold(seed):
    case = random_body(seed)
    fine, count = Fine(case, case.mass), 8 + 7 * (seed % 5)
    pairs = felod.lowest_eigenpairs(problem_of(case), count, mass=case.mass)
    require_modes(pairs, fine.eigenvalues(count))
    x = np.array([mode.x.array for mode in pairs.modes]).T
    close(x.T @ (fine.M @ x), np.eye(count))
    close(x.T @ (fine.K @ x), np.diag(pairs.values), 1e-6)
    assert not x[~fine.free].any()


def test_a_solvers_looser_tolerance_changes_nothing_and_no_solver_is_built(monkeypatch):
    monkeypatch.setattr(Solver, "__init__", None)
    case = cases.poisson(box([40, 40]), 1, soft_spots)
    usual, loose = (
        felod.lowest_eigenpairs(felod.LinearProblem(case.a, case.L, bcs=case.bcs, **given), 10)
        for given in ({}, {"tolerance": 0.05})
    )
    assert loose.settings == usual.settings and (loose.values == usual.values).all()


@pytest.mark.parametrize("tolerance", [None, 1e-4, 1e-9])
def test_local_resonances_are_not_missed(tolerance):
    case = cases.poisson(box([40, 40]), 1, soft_spots)
    pairs = felod.lowest_eigenpairs(problem_of(case), 10, tolerance=tolerance)
    require_modes(pairs, Fine(case).eigenvalues(10), tolerance or 0.005)
    assert pairs.settings["solver"] == ("fine" if tolerance else "multiscale")  # the cheaper


@pytest.mark.parametrize("solver", ["auto", "fine"])
def test_loose_parts_and_many_equal_modes(solver):
    """Six equal free squares have each eigenvalue six or twelve times."""
    x, cells = arrays_of(box([10, 10]))
    parts = [(x + [1.2 * i, 0], cells + i * len(x)) for i in range(6)]
    case = cases.poisson(from_arrays(*map(np.vstack, zip(*parts, strict=True))), 1, one, None)
    require_modes(
        felod.lowest_eigenpairs(problem_of(case, solver=solver), 20), Fine(case).eigenvalues(20)
    )


@pytest.mark.parametrize("make", [cases.interior_penalty, cases.robin, cases.rollers])
@long
def test_other_forms_with_a_mass_on_the_boundary(make):
    case = make(unstructured(2, 16))
    mass = product(case, 2.0) + product(case, 0.3, ufl.ds)
    pairs = felod.lowest_eigenpairs(problem_of(case), 12, mass=dolfinx.fem.form(mass))
    require_modes(pairs, Fine(case, mass).eigenvalues(12))


@pytest.mark.parametrize("dim", [2, pytest.param(3, marks=long)])
def test_our_own_problems_are_checked_too(dim):
    cells = 40 if dim == 2 else 12
    mesh = felod.TwoScaleMesh(box([4] * dim), cells // 4, felod.around([(0.4,) * dim], layers=0))
    problem = felod.DiffusionProblem(mesh, rock(0, 3 / dim, cells))
    values = felod.lognormal_field(
        [cells] * dim, variance=2.0 if dim == 2 else 0.2, lengths=[0.1] * dim, seed=0
    ).values
    grid = felod.Grid(values, bounds=[[0] * dim, [1] * dim])
    well = felod.Well("w", (0.3, 0.6), 1e-4, rate=0.0)
    volumes = felod.VolumeProblem(grid, wells=[well], comm=SELF)
    for solver, fine in (
        (felod.FELOD(problem), felod.ReferenceSolver(problem)),
        (felod.VolumeSolver(volumes, coarse=[4] * dim), felod.VolumeSolver(volumes)),
    ):
        pairs, exact = (
            felod.lowest_eigenpairs(each, 50 // dim**2, mass=rough) for each in (solver, fine)
        )
        require_modes(pairs, exact.values)
        assert (pairs.settings["solver"], exact.settings["solver"]) == ("multiscale", "fine")
    plain = felod.FELOD(problem, layers=1)
    assert felod.lowest_eigenpairs(plain, 5).errors is None
    assert felod.lowest_eigenpairs(plain, 5, tolerance=0.005).errors.max() <= 0.005


def test_units_change_nothing():
    found = []
    for length, modulus, density in ((1, 1, 1), (1e-6, 2e11, 7800.0), (1e4, 1e-15, 1e-9)):
        mesh = box([24, 24], [length] * 2)
        case = cases.elasticity(mesh, 1, lambda x: modulus * rough(x / length), None)  # noqa: B023
        values, _ = felod.lowest_eigenpairs(problem_of(case), 9, mass=density)
        found.append(values * density * length**2 / modulus)
    close(found[1], found[0], 1e-6)
    close(found[2], found[0], 1e-6)


def test_round_off_is_reported():
    case = cases.poisson(box([30, 30]), 1, lambda x: np.where(cases.inclusions(x) > 1, 1e12, 1))
    with pytest.warns(felod.FelodWarning, match="Round-off may change the frequency of mode 1"):
        pairs = felod.lowest_eigenpairs(problem_of(case), 3)
    rigid = cases.poisson(box([30, 30]), 1, lambda x: np.where(cases.inclusions(x) > 1, 1e7, 1))
    assert (np.abs(np.sqrt(pairs.values / Fine(rigid).eigenvalues(3)) - 1) < pairs.errors).all()


def test_round_off_does_not_make_a_free_body_indefinite():
    case = cases.elasticity(
        box([20, 20]), 1, lambda x: np.where(cases.inclusions(x) > 1, 1e10, 1), None
    )
    stiff = cases.elasticity(
        box([20, 20]), 1, lambda x: np.where(cases.inclusions(x) > 1, 1e6, 1), None
    )
    values, _ = felod.lowest_eigenpairs(problem_of(case), 8)
    assert not values[:3].any()
    assert values[3:] == pytest.approx(Fine(stiff).eigenvalues(8)[3:], rel=0.01)


def test_too_many_modes_take_the_fine_problem():
    case, calls = cases.poisson(box([5, 5])), []
    with pytest.warns(felod.FelodWarning, match="fine problem.*too high"):
        pairs = felod.lowest_eigenpairs(problem_of(case), 30, progress=lambda *at: calls.append(at))
    close(pairs.values, Fine(case).eigenvalues(30))
    assert calls[-1] == (30, 30)


def test_bad_input():
    case = cases.poisson(box([12, 12]))
    v, u = case.a.arguments()
    problem, x = problem_of(case), ufl.SpatialCoordinate(u.ufl_function_space().mesh)
    for options, message in [
        ({"count": 157}, "limit of 156"),
        ({"count": 0}, "whole number"),
        ({"mass": 0.0}, "mass must be positive"),
        ({"mass": -1}, "mass must be positive"),
        ({"mass": np.nan}, "finite"),
        ({"mass": x[0] - 0.5}, "mass must be positive"),
        ({"mass": u * v * ufl.ds, "count": 40}, "limit of 35"),
        ({"mass": (u * v - 1e-3 * u.dx(0) * v.dx(0)) * ufl.dx}, "negative somewhere"),
        ({"mass": (u * v + u.dx(0) * v) * ufl.dx}, "not symmetric"),
        ({"mass": v * ufl.dx}, "bilinear"),
        ({"mass": product(cases.poisson(box([3, 3])))}, "space of the solution"),
        ({"mass": "heavy"}, "must be a number"),
        ({"mass": 2.0, "capacity": 3.0}, "one of them"),
        ({"tolerance": 0}, "tolerance"),
        ({"progress": True}, "progress"),
    ]:
        with pytest.raises(felod.InputError, match=message):
            felod.lowest_eigenpairs(problem, **{"count": 2} | options)
    case.a = (x[0] - 0.3) * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    for solver in ("auto", "fine"):
        with pytest.raises(felod.InputError, match="not positive definite"):
            felod.lowest_eigenpairs(problem_of(case, solver=solver), 2)


def test_a_clamped_foil_has_a_frequency_and_a_pinned_plate_may_turn():
    def strip(thickness, count, held, solver="auto"):
        mesh = box([count, 2], [1, thickness], cell_type=dolfinx.mesh.CellType.quadrilateral)
        space = dolfinx.fem.functionspace(mesh, ("Lagrange", 2, (2,)))
        u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
        a = ufl.inner(ufl.sym(ufl.grad(u)), ufl.grad(v)) * ufl.dx
        bc = dolfinx.fem.dirichletbc(
            np.zeros(2), dolfinx.fem.locate_dofs_geometrical(space, held), space
        )
        return felod.LinearProblem(a, v[1] * ufl.dx, bcs=[bc], solver=solver)

    with pytest.warns(felod.FelodWarning, match="Round-off may change the frequency of mode 1"):
        foil = felod.lowest_eigenpairs(strip(3e-4, 500, lambda x: x[0] < 1e-9), 1)
    assert np.sqrt(foil.values[0]) == pytest.approx(1.8751**2 * 3e-4 / np.sqrt(12), rel=0.01)
    for solver in ("auto", "fine"):
        pinned = felod.lowest_eigenpairs(strip(0.2, 20, lambda x: x[0] + x[1] < 1e-9, solver), 2)
        assert pinned.values[0] == 0 < pinned.values[1]
