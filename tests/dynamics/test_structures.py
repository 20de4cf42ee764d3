"""What a structural code has, against closed forms and dense algebra."""

import basix.ufl
import dolfinx
import form_cases as cases
import numpy as np
import pytest
import scipy.linalg
import ufl
from dolfinx import fem
from form_cases import SELF
from support import box, close, quiet, rough
from vibrations import Fine, beam, column, problem_of, product, ricker, space_of

import felod_dolfinx as felod
from felod_dolfinx.linalg import costs

solvers = pytest.mark.parametrize("solver", ["auto", "fine"])
PROBES = [(0.75, 0.5), (0.2, 0.9)]


@pytest.fixture
def however_small(monkeypatch):
    monkeypatch.setattr(costs.VibrationCosts, "fine_response", lambda *_: np.inf)


def one(x):
    return 1 + 0 * x[0]


def on_boundary(space):
    topology = space.mesh.topology
    topology.create_connectivity(topology.dim - 1, topology.dim)
    rim = dolfinx.mesh.exterior_facet_indices(topology)
    return [
        fem.dirichletbc(
            fem.Function(space), fem.locate_dofs_topological(space, topology.dim - 1, rim)
        )
    ]


# Other spaces, masses and stiffnesses ------------------------------------------------------------


@solvers
@pytest.mark.parametrize("is_blocked", [False, True])
def test_a_cantilever_has_its_frequencies_and_effective_masses(however_small, solver, is_blocked):
    problem, mass, loads = beam(is_blocked=is_blocked, solver=solver)
    pairs = felod.lowest_eigenpairs(problem, 4, mass=mass)
    assert pairs.values**0.25 == pytest.approx([1.87510, 4.69409, 7.85476, 10.9955], rel=1e-3)
    assert pairs.effective_masses[:, 0] == pytest.approx([0.6131, 0.1883, 0.0647, 0.0331], abs=2e-4)
    assert (
        len(pairs.modes[0]) == 2
        if is_blocked
        else pairs.modes[0].function_space.num_sub_spaces == 2
    )
    # The tip's deflection and slope under a uniform load and under a moment.
    static = felod.solve_harmonic(problem, [0.0], mass=mass, loads=loads, probes=[[1.0]])
    close(static.probes[:, 0, 0].real, [[1 / 8, 1 / 6], [1 / 2, 1]], 1e-4)
    times, first = np.linspace(0, 1, 401), pairs.modes[0]
    waves = felod.solve_waves(
        problem, times, mass=mass, amplitude=0.0, initial=first, probes=[[1.0]]
    )
    close(np.abs(waves.probes[:, 0, 0]), np.abs(2 * np.cos(1.87510**2 * times)), 2e-3)


@quiet
@solvers
def test_a_clamped_plate(solver):
    """Reissner and Mindlin's, so thin that it has Kirchhoff's frequencies, as Leissa lists them."""
    mesh = box([14, 14], cell_type=dolfinx.mesh.CellType.quadrilateral)
    parts = [
        basix.ufl.element("Lagrange", "quadrilateral", 3, shape=shape) for shape in (None, (2,))
    ]
    space = fem.functionspace(mesh, basix.ufl.mixed_element(parts))
    (w, turn), (v, eta) = ufl.TrialFunctions(space), ufl.TestFunctions(space)
    bending = 0.7 * ufl.inner(ufl.sym(ufl.grad(turn)), ufl.grad(eta)) + 0.3 * ufl.div(
        turn
    ) * ufl.div(eta)
    a = (bending + 2e5 * ufl.inner(ufl.grad(w) - turn, ufl.grad(v) - eta)) * ufl.dx
    problem = felod.LinearProblem(a, v * ufl.dx, bcs=on_boundary(space), solver=solver)
    pairs = felod.lowest_eigenpairs(problem, 4, mass=w * v * ufl.dx)
    assert np.sqrt(pairs.values) == pytest.approx([35.985, 73.394, 73.394, 108.22], rel=3e-3)


@solvers
def test_nedelec_elements(however_small, solver):
    space = fem.functionspace(box([12, 12]), ("N1curl", 2))
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    y = ufl.SpatialCoordinate(space.mesh)[1]
    a = (ufl.curl(u) * ufl.curl(v) + 30 * ufl.inner(u, v)) * ufl.dx
    problem = felod.LinearProblem(
        a, ufl.sin(np.pi * y) * v[0] * ufl.dx, bcs=on_boundary(space), solver=solver
    )
    assert felod.lowest_eigenpairs(problem, 3).values == pytest.approx(
        [30] * 3, rel=5e-3
    )  # gradients
    found = felod.solve_harmonic(problem, omega := np.array([2.0, 4.0]), probes=[(0.3, 0.52)])
    close(found.probes[:, 0, 0].real, np.sin(0.52 * np.pi) / (np.pi**2 + 30 - omega**2), 0.01)


@solvers
def test_a_mass_on_the_boundary_alone_gives_steklovs_eigenvalues(solver):
    case = cases.poisson(box([24, 24]), 2, one)
    x = ufl.SpatialCoordinate(space_of(case).mesh)
    mass = product(case, ufl.conditional(x[0] > 1 - 1e-9, 1.0, 0.0), ufl.ds)
    found = felod.lowest_eigenpairs(problem_of(case, solver=solver), 4, mass=mass)
    waves = np.pi * np.arange(1, 4)
    assert found.values == pytest.approx([1, *waves / np.tanh(waves)], rel=5e-3)


@solvers
def test_a_negative_potential(however_small, solver):
    case = cases.poisson(dolfinx.mesh.create_interval(SELF, 400, [-10, 10]), 2, one, None)
    x = ufl.SpatialCoordinate(space_of(case).mesh)[0]
    case.a += product(case, x**2 - 4)
    problem = problem_of(case, solver=solver)
    assert felod.lowest_eigenpairs(problem, 4).values == pytest.approx([-3, -1, 1, 3], rel=1e-5)
    given = {"damping": (0.1, 0), "probes": [[0.5]]}
    fine = Fine(case, **given)
    close(
        abs(felod.solve_harmonic(problem, [1.0, 2.0], **given).probes),
        abs(fine.probed(fine.harmonic([1.0, 2.0]))),
        1e-6,
    )


def test_a_nonlinear_problem_vibrates_about_its_state(however_small):
    """A string whose tension 1 + 3 u'² comes from its stretch u' = 2."""
    space = fem.functionspace(dolfinx.mesh.create_unit_interval(SELF, 300), ("Lagrange", 1))
    u, v = fem.Function(space), ufl.TestFunction(space)
    ends = [
        fem.locate_dofs_geometrical(space, lambda x, at=at: np.isclose(x[0], at)) for at in (0, 1)
    ]
    bcs = [fem.dirichletbc(value, at, space) for value, at in zip((0.0, 2.0), ends, strict=True)]
    problem = felod.NonlinearProblem((u.dx(0) + u.dx(0) ** 3) * v.dx(0) * ufl.dx, u, bcs=bcs)
    state = problem.solve().x.array.copy()
    close(felod.lowest_eigenpairs(problem, 3).values, 13 * (np.pi * np.arange(1, 4)) ** 2, 1e-2)
    found = felod.solve_harmonic(problem, [0.0], loads=[v * ufl.dx], probes=[[0.5]])
    assert found.probes.item() == pytest.approx(1 / 8 / 13, rel=1e-3) and (u.x.array == state).all()
    with pytest.raises(felod.InputError, match="Give `loads`"):
        felod.solve_harmonic(problem, [1.0])


# Damping and loads -------------------------------------------------------------------------------


def membrane(value=None):
    case = cases.poisson(box([24, 24]), 1, rough, value=value)
    v, x = case.a.arguments()[0], ufl.SpatialCoordinate(space_of(case).mesh)
    return case, [
        case.L,
        1e-6 * ufl.exp(-300 * ((x[0] - 0.7) ** 2 + x[1] ** 2)) * v * ufl.dx,
        x[0] * v * ufl.ds,
    ]


@solvers
def test_a_damping_ratio_is_that_of_each_mode(solver):
    case, omega = membrane()[0], np.linspace(0.5, 9, 30)
    fine, given = Fine(case, probes=PROBES), {"damping_ratio": 0.03, "probes": PROBES}
    values, modes = scipy.linalg.eigh(*(fine.inner(each).toarray() for each in (fine.K, fine.M)))
    shapes = np.zeros((len(values), len(fine.f)))
    shapes[:, fine.free] = modes.T
    weights = (shapes @ fine.f)[:, None] * fine.probed(shapes)
    exact = 1 / (values + 0.06j * np.outer(omega, values**0.5) - omega[:, None] ** 2) @ weights
    found = felod.solve_harmonic(problem := problem_of(case, solver=solver), omega, **given)
    assert np.abs(found.probes / exact - 1).max() <= (0.02 if solver == "auto" else 2e-4)
    times = np.linspace(0, 6, 1201)
    first = felod.lowest_eigenpairs(problem, 1, tolerance=1e-6).modes[0]
    waves = felod.solve_waves(problem, times, amplitude=0.0, initial=first, **given)
    phase, damped = values[0] ** 0.5 * times, np.sqrt(1 - 0.03**2)
    decay = np.exp(-0.03 * phase) * (
        np.cos(damped * phase) + 0.03 / damped * np.sin(damped * phase)
    )
    close(waves.probes[:, 0] / waves.probes[0, 0], decay, 1e-3)


@solvers
def test_a_loss_factor_makes_the_modulus_complex(however_small, solver):
    case = cases.poisson(
        dolfinx.mesh.create_unit_interval(SELF, 300), 2, one, value=lambda x: 0.2 + 0 * x[0]
    )
    case.L, omega = case.a.arguments()[0] * ufl.dx, np.linspace(0.3, 20, 15)
    given = {"loss_factor": 0.05, "probes": [[1.0]]}
    found = felod.solve_harmonic(problem_of(case, solver=solver), omega, **given)
    exact = (0.2 + 1 / omega**2) / np.cos(omega / np.sqrt(1 + 0.05j)) - 1 / omega**2
    assert np.abs(found.probes[:, 0] / exact - 1).max() < 5e-3
    model = felod.reduced_model(problem_of(case, solver=solver), band=5.0, **given)
    x = np.linalg.solve((model.stiffness - 4 * model.mass).toarray(), model.input)
    assert (model.output @ x).item() == pytest.approx(
        (1 / np.cos(2 / np.sqrt(1 + 0.05j)) - 1) / 4, rel=0.01
    )


@solvers
@pytest.mark.parametrize("value", [None, lambda x: 0.01 * x[1]])
def test_each_of_several_loads_has_its_own_response(however_small, solver, value):
    (case, loads), omega, times = membrane(value), np.linspace(0.5, 7, 8), np.arange(1, 200) / 40
    problem, given = problem_of(case, solver=solver), {"damping": (0.1, 1e-3), "probes": PROBES}
    pulses = [ricker(peak) for peak in (3.0, 4.0, 2.0)]
    sweep = felod.solve_harmonic(problem, omega, loads=loads, fields=[2], **given)
    model = felod.reduced_model(problem, band=7.0, loads=loads, **given)
    waves = value or felod.solve_waves(problem, times, loads=loads, amplitude=pulses, **given)
    dynamic = (
        model.stiffness + 1j * omega[3] * model.damping - omega[3] ** 2 * model.mass
    ).toarray()
    for number, case.L in enumerate(loads):
        fine = Fine(case, **given)
        exact = fine.harmonic(omega)
        assert np.abs(sweep.probes[number] / fine.probed(exact) - 1).max() <= 0.02
        assert fine.error(fine.K, sweep.fields[number][2], exact[2]) <= 0.02
        if value is None:
            own = model.output @ np.linalg.solve(dynamic, model.input[:, number])
            assert own == pytest.approx(fine.probed(exact)[3], rel=0.02)
            close(waves.probes[number], fine.probed(fine.newmark(times, pulses[number])), 0.02)


def test_the_fine_problem_is_taken_where_it_costs_less():
    case = cases.poisson(box([48, 48]), 1, rough)
    few, many = (
        felod.solve_harmonic(problem_of(case), np.linspace(1, 15, n), damping=(0.1, 0))
        for n in (2, 400)
    )
    assert (few.settings["solver"], many.settings["solver"]) == ("fine", "multiscale")


# Buckling ----------------------------------------------------------------------------------------


@pytest.mark.parametrize("most_flops", [costs.MOST_FLOPS, pytest.param(0, marks=pytest.mark.long)])
def test_eulers_column(monkeypatch, most_flops):
    monkeypatch.setattr(costs, "MOST_FLOPS", most_flops)
    case, geometric = column()
    values, modes = found = felod.buckling_loads(problem_of(case), geometric, 2)
    assert values == pytest.approx(np.array([1, 9]) * np.pi**2 / 4 * 0.04**3 / 12, rel=0.01)
    x = space_of(case).tabulate_dof_coordinates()[:, 0]
    close(modes[0].x.array[1::2], 1 - np.cos(np.pi * x / 2), 5e-3)
    assert found.errors.max() <= 1e-4


def test_buckling_under_tension_and_compression_agrees_with_dense_algebra():
    case = cases.elasticity(box([10, 10]), 1, rough)
    (v, u), x = case.a.arguments(), ufl.SpatialCoordinate(space_of(case).mesh)
    geometric = (x[1] - 0.3) * ufl.inner(u.dx(0), v.dx(0)) * ufl.dx
    fine = Fine(case)
    inverses = scipy.linalg.eigvalsh(
        *(fine.inner(each).toarray() for each in (-fine.matrix(geometric), fine.K))
    )
    close(felod.buckling_loads(problem_of(case), geometric, 7).values, 1 / inverses[::-1][:7], 1e-4)
    with pytest.raises(felod.InputError, match="has 0 buckling loads"):
        felod.buckling_loads(problem_of(case), ufl.inner(u.dx(0), v.dx(0)) * ufl.dx, 1)
    with pytest.raises(felod.InputError, match="singular"):
        felod.buckling_loads(felod.LinearProblem(case.a, case.L), geometric, 1)
    with pytest.raises(felod.InputError, match="must be a bilinear form"):
        felod.buckling_loads(problem_of(case), 1.0, 1)
