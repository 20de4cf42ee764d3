"""No default result lies outside the bound that it reports."""

import dolfinx
import form_cases
import numpy as np
import pytest
import ufl
from hard_media import direct, drawn, errors_of, refined_solve, round_off, solution_of, sparse_of
from support import box, close, quiet, rough

import felod_dolfinx as felod
from felod_dolfinx.linalg.error_bound import BoundedCG, Stalled


def within_bound(solution, exact=None, tolerance=0.01, contrast=1e6):
    exact = direct(solution) if exact is None else exact
    energy, at_nodes = errors_of(solution, exact)
    slack = round_off(contrast, exact)
    assert solution.error <= tolerance
    assert energy <= solution.error + slack
    assert at_nodes <= 3 * solution.error + slack


def seeds(quick, every):
    return [pytest.param(n, marks=[] if n in quick else [pytest.mark.long]) for n in range(every)]


@pytest.mark.parametrize("seed", seeds(range(32), 160))
def test_hard_media(seed):
    within_bound(solution_of(case := drawn(seed)), contrast=case.contrast)


@pytest.mark.parametrize("seed", [0, 5, 10, 24])
def test_a_block_of_sources_is_checked_column_by_column(seed):
    solver = drawn(seed).solver
    sources = [1.0, lambda x: 1e6 * (abs(x[0] - 0.52) < 0.02), lambda x: 1e-6 * np.sin(50 * x[1])]
    together = solver.solve_many([{"source": source} for source in sources])
    for source, solution in zip(sources, together, strict=True):
        within_bound(solution)
        if not solution.wells:
            close(solver.solve(source=source).values, solution.values, 1e-6)


def neighbours(scheme, closed=False, **options):
    """Three wells in rough rock, two of them so near that opposite rates almost cancel."""
    places = {"a": (0.51, 0.51), "b": (0.531, 0.51), "c": (0.2, 0.8)}
    wells = [felod.Well(name, at, 1e-4, rate=0.0) for name, at in places.items()]
    given = {
        "wells": wells,
        "boundary": {"default": felod.FixedFlux() if closed else felod.FixedValue(50.0)},
    }
    grid = felod.lognormal_field((48, 48), variance=9.0, lengths=(0.3, 0.02), seed=1)
    if scheme == "volumes":
        problem = felod.VolumeProblem(felod.Grid(grid.values, bounds=[(0, 0), (1, 1)]), **given)
        return felod.VolumeSolver(problem, coarse=(12, 12), **options)
    mesh = felod.TwoScaleMesh(box([12, 12]), 4, felod.around(wells[:2], layers=0))
    grid = felod.Grid(grid.values, bounds=[(0, 0), (1, 1)])
    return felod.FELOD(felod.DiffusionProblem(mesh, grid, **given), cluster_size=1, **options)


@pytest.mark.parametrize("scheme", ["p1", "volumes"])
def test_sums_that_cancel_stay_within_the_bound_and_then_take_no_fine_work(scheme, monkeypatch):
    solver, rng = neighbours(scheme), np.random.default_rng(0)
    scenarios = [{"rates": rates} for rates in ([1, 0, 0], [0, 1, 0], [0, 0, 1], [1, -1, 0])]
    scenarios += [{"pressures": {"a": 50.001, "c": 50.0}}, {"rates": [1e-6, 0, 0]}]
    for scenario in scenarios:
        within_bound(solver.solve(**scenario))
    close(solver.solve(rates=[0, 0, 0]).values, np.full(solver.engine.model.dofs.size, 50.0), 1e-9)

    scenarios += [{"rates": rates} for rates in rng.standard_normal((20, 3))]
    solver.solve_many(scenarios[-1:])
    monkeypatch.setattr(type(solver.engine.two_level), "apply", None)
    for solution in solver.solve_many(scenarios):
        assert solution.iterations == 0
        within_bound(solution)


@pytest.mark.parametrize("scheme", ["p1", "volumes"])
def test_sums_in_a_closed_reservoir_and_the_wells_response(scheme):
    solver = neighbours(scheme, closed=True)
    fine = felod.ReferenceSolver(solver.problem)
    for scenario in ({"rates": [1, -1, 0]}, {"rates": [1, 1, -2]}, {"pressures": [9, 9.01, 9]}):
        within_bound(solver.solve(**scenario), fine.solve(**scenario).values)
    found, exact = solver.well_response(), fine.well_response()
    for rates in ([1, -1, 0], [0, 1, -1]):
        close(found.matrix @ rates + found.offset, exact.matrix @ rates + exact.offset, 1e-4)


@quiet
def test_what_each_argument_asks_for():
    problem = drawn(4).problem
    for plain in ({"layers": 2}, {"preset": "paper"}, {"layers": "ideal"}):
        assert felod.FELOD(problem, **plain).solve().error is None
    assert felod.solve_reference(problem).error == 0.0
    within_bound(felod.FELOD(problem, layers=1, tolerance=1e-4).solve(), tolerance=1e-4)
    volumes = drawn(6).problem
    assert felod.VolumeSolver(volumes, layers=2).solve().error is None
    assert felod.VolumeSolver(volumes).solve().error == 0.0


@pytest.mark.parametrize("seed", [4, 6])
@quiet
def test_an_offline_file_keeps_the_check_or_the_plain_method(seed, tmp_path):
    case = drawn(seed)
    kind = type(case.solver)
    for solver in (case.solver, kind(case.problem, layers=2)):
        solver.save(tmp_path / "stage")
        loaded = kind.load(tmp_path / "stage", case.problem)
        assert (loaded.tolerance, loaded.patches_solved) == (solver.tolerance, 0)
        close(loaded.solve().values, solver.solve().values)


def test_an_interrupted_solve_spoils_no_later_one(monkeypatch):
    def interrupt(*_arguments):
        raise KeyboardInterrupt

    solver = neighbours("p1")
    solver.solve(rates=[1, 0, 0])
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(BoundedCG, "solve_all", interrupt)
        solver.solve(rates=[0, 1, 0])
    within_bound(solver.solve(rates=[0, 1, 0]))


def test_a_factor_takes_over_where_the_iteration_stalls(monkeypatch):
    def stall(*_arguments, **_options):
        raise Stalled("has not converged")

    case, times = drawn(8), [0.01, 0.02, 0.03]
    exact = felod.solve_transient(felod.ReferenceSolver(case.problem), times).final
    for name in ("solve_all", "_calibrate"):
        monkeypatch.setattr(BoundedCG, name, stall)
        solver = felod.FELOD(case.problem)
        assert solver.solve().error < 1e-8
        within_bound(solver.solve())
        within_bound(felod.solve_transient(solver, times).final, exact.values)


def test_the_default_layers_grow_and_spare_the_papers_problem_the_iteration():
    def a_1(x):
        return 1 / ((2 + 1.5 * np.sin(40 * np.pi * x[0])) * (2 + 1.5 * np.sin(40 * np.pi * x[1])))

    layers = []
    for count in (8, 16, 32):
        mesh = felod.TwoScaleMesh(box([count, count]), 128 // count)
        solver = felod.FELOD(felod.DiffusionProblem(mesh, a_1, 1.0))
        layers.append(solver.settings["layers"])
        assert solver.solve().iterations == 0
    assert layers == [2, 3, 4]


@quiet
@pytest.mark.parametrize("seed", seeds([0, 1, 2, 8, 10, 12, 16], 48))
def test_the_estimate_is_within_a_quarter(seed):
    case = drawn(seed, scheme=["lattice", "from_fine", "volumes"][seed % 4 % 3])
    exact, kind = felod.solve_reference(case.problem), type(case.solver)
    for solution in (case.solver.solve(), kind(case.problem, layers=1).solve()):
        error = felod.relative_errors(solution, exact).energy
        assert felod.estimate_error(solution).energy == pytest.approx(
            error, 0.25, 10 * round_off(case.contrast, exact.values)
        )


@pytest.mark.parametrize(("shape", "level"), [(None, 0.0), (None, 1e4), ((2,), 0.0), ((2,), 1e4)])
def test_a_penalty_hides_nothing_from_the_error(shape, level):
    space = dolfinx.fem.functionspace(mesh := box([40, 40]), ("P", 1, shape))
    u, v, x = ufl.TrialFunction(space), ufl.TestFunction(space), ufl.SpatialCoordinate(mesh)
    wanted = level + x[0] if shape is None else ufl.as_vector([level + x[0], x[0] * x[1]])
    inner = form_cases.cellwise(mesh, rough) ** 4 * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    a, L = inner + 1e10 * ufl.inner(u, v) * ufl.ds, 1e10 * ufl.inner(wanted, v) * ufl.ds
    load = dolfinx.fem.assemble_vector(dolfinx.fem.form(L)).array
    exact, gradient = refined_solve(sparse_of(a), load), sparse_of(inner)
    problem = felod.LinearProblem(a, L, coarse=(10, 10), layers=1, tolerance=0.01)
    error = problem.solve().x.array - exact
    found = np.sqrt(error @ gradient @ error / (exact @ gradient @ exact))
    assert problem.error / 10 < found <= problem.error <= 0.01


def states_of(solver, times, **arguments):
    states = []
    felod.solve_transient(solver, times, observer=lambda _, now: states.append(now), **arguments)
    return states


@pytest.mark.parametrize("seed", seeds([0, 1, 6, 8, 10, 13, 20, 22, 56], 96))
def test_time_steps_keep_the_bound(seed):
    case = drawn(seed, scheme=["lattice", "from_fine", "volumes"][seed % 4 % 3])
    rng, wells = np.random.default_rng(seed), case.problem.wells
    times = [np.linspace(0.002, 0.1, 50), np.geomspace(1e-4, 100, 19), np.arange(1, 31.0)][seed % 3]
    arguments = {"initial": [np.nanmin(case.solver.solve().values), "steady"][rng.integers(2)]}
    if wells:
        arguments["schedule"] = [{"start": times[len(times) // 2], "rates": {"a": 0.0}}]
    elif rng.random() < 0.5:
        arguments["source"] = lambda x, t: np.cos(9 * x[0]) * (t < times[10])
    exact = states_of(felod.ReferenceSolver(case.problem), times, tolerance=1e-5, **arguments)
    for found, fine in zip(states_of(case.solver, times, **arguments), exact, strict=True):
        if np.ptp(fine.values) > 1e-4 * max(np.ptp(each.values) for each in exact):
            within_bound(found, fine.values, contrast=case.contrast)


def test_a_linear_problem_steps_on_the_fine_mesh_unless_asked():
    case = form_cases.poisson(box([30, 30]), coefficient=form_cases.inclusions)
    u, v = (
        ufl.TrialFunction(space := case.a.arguments()[0].ufl_function_space()),
        ufl.TestFunction(space),
    )
    stiffness, mass = sparse_of(case.a), sparse_of(u * v * ufl.dx)
    load, exact = dolfinx.fem.assemble_vector(dolfinx.fem.form(case.L)).array, np.zeros(31**2)
    free = np.setdiff1d(np.arange(31**2), case.bcs[0].dof_indices()[0])
    for _ in range(5):
        after = np.zeros(31**2)
        case.bcs[0].set(after)
        rest = load + mass @ exact / 0.01 - (stiffness + mass / 0.01) @ after
        after[free] = refined_solve((stiffness + mass / 0.01).tocsr()[free][:, free], rest[free])
        exact = after
    finals = [
        felod.solve_transient(
            felod.LinearProblem(case.a, case.L, bcs=case.bcs, **given),
            np.arange(1, 6) / 100,
            substeps=False,
        ).final
        for given in ({}, {"coarse": (6, 6)})
    ]
    close(finals[0].values, exact)
    assert finals[0].error == 0.0
    within_bound(finals[1], exact)
