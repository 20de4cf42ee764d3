"""Time steps against closed forms, mass balances and the fine steps."""

import numpy as np
import pytest
import scipy.special
from support import box, close, quiet, rough, unstructured

import felod_dolfinx as felod
from felod_dolfinx import FixedFlux, FixedValue, Well
from felod_dolfinx.models.ipcdg.wells.delay import DelayedNearField

CLOSED = {"default": FixedFlux()}
DIMS = pytest.mark.parametrize("dim", [2, 3])


def problem_on(dim, boundary, source=0.0, wells=(), region=None, coefficient=1.0):
    coarse = box([8, 8]) if dim == 2 else box([8, 1, 1], [1, 0.2, 0.01])
    mesh = felod.TwoScaleMesh(
        coarse, 8 if dim == 2 else 6, felod.around(wells) if region is None else region
    )
    return felod.DiffusionProblem(
        mesh, coefficient, source, wells=wells, boundary=boundary | CLOSED
    )


def along_x(dim, x):
    return [(place, 0.1, 0.005)[:dim] for place in x]


def test_volumes_are_exact_whenever_the_schedule_changes():
    rng, wells = np.random.default_rng(0), [Well("w", (0.4, 0.5), 1e-3, rate=0.0)]
    solver = felod.FELOD(problem_on(2, {}, wells=wells, coefficient=1e4))
    starts, rates = np.sort(rng.uniform(0, 8, 7)), np.append(rng.normal(size=6), 0.0)
    schedule = [{"start": t, "rates": [q]} for t, q in zip(starts, rates, strict=True)]
    history = felod.solve_transient(
        solver, np.arange(1.0, 11), capacity=0.1, schedule=schedule, probes=[(0.9, 0.9)]
    )
    pumped = np.diff(np.minimum(starts, history.times[:, None]), axis=1) @ rates[:-1]
    close(np.cumsum(history.rates["w"]), pumped, 1e-12)
    assert history.probes[-1, 0] == pytest.approx(pumped[-1] / 0.1, rel=1e-6)


@DIMS
def test_sudden_rise_at_the_boundary(dim):
    x, times = np.array([0.03, 0.0625, 0.125, 0.1875]), np.linspace(0, 2e-3, 61)[1:]
    solver = felod.FELOD(problem_on(dim, {"xmin": FixedValue(1.0)}))
    history = felod.solve_transient(solver, times, probes=along_x(dim, x), substeps=False)
    exact = scipy.special.erfc(x / (2 * np.sqrt(times[30:, None])))
    assert np.abs(history.probes[30:] - exact).max() < 0.01
    area = 1.0 if dim == 2 else 0.002
    assert -history.final.boundary_flux["xmin"] == pytest.approx(
        area / np.sqrt(np.pi * 2e-3), rel=0.02
    )


@DIMS
@pytest.mark.parametrize("corrected", [False, True])
@pytest.mark.long
def test_recharge_from_the_first_moment_to_the_steady_state(dim, corrected):
    problem = problem_on(dim, {"xmin": FixedValue(), "xmax": FixedValue()}, 1.0)
    x, times = (
        np.array([0.0625, 0.1, 0.3, 0.5]),
        np.cumsum(np.repeat(5e-5 * 5.0 ** np.arange(5), 30)),
    )
    history = felod.solve_transient(
        felod.FELOD(problem, source_correctors=corrected), times, probes=along_x(dim, x)
    )
    waves = np.pi * np.arange(1, 999, 2)[:, None]
    exact = (4 / waves**3 * -np.expm1(-(waves**2) * times)).T @ np.sin(waves * x)
    assert (np.abs(history.probes - exact).max(axis=1) < 0.015 * exact[:, -1])[15:].all()
    assert 0 < history.fine_steps < len(times)


@quiet
@pytest.mark.parametrize("control", ["rate", "pressure"])
def test_well_outside_the_fine_region(control):
    wells = [Well("w", (0.5, 0.53), 1e-3, **{control: 1.0})]
    problem = problem_on(2, {"xmin": FixedValue()}, wells=wells, region=[], coefficient=rough)
    times = np.cumsum(np.repeat([1e-4, 1e-2, 1e3], 12))
    solver, probes = felod.FELOD(problem), [(0.55, 0.5), (0.7, 0.7)]
    found, fine = (
        felod.solve_transient(s, times, probes=probes)
        for s in (solver, felod.ReferenceSolver(problem))
    )
    assert found.pressures["w"] == pytest.approx(fine.pressures["w"], rel=0.005)
    assert found.rates["w"] == pytest.approx(fine.rates["w"], rel=0.005)
    close(found.probes, fine.probes, 0.005)
    assert found.pressures["w"][-1] == pytest.approx(solver.solve().wells["w"].pressure, rel=1e-4)


@pytest.mark.parametrize("position", [(0.5, 0.5), (0.503, 0.492)])
@DIMS
@pytest.mark.long
def test_theis_from_the_first_step(dim, position):
    wells = [Well("w", position, 1e-5, rate=-1.0)]
    mesh = felod.TwoScaleMesh(
        box([8, 8, 1][:dim]), 8 if dim == 2 else 4, felod.around(wells, layers=1)
    )
    solver = felod.FELOD(felod.DiffusionProblem(mesh, 2.0, wells=wells, boundary=CLOSED))
    times, probe = np.cumsum(np.repeat(1e-8 * 6.0 ** np.arange(7), 8)), np.add(position, [1e-4, 0])
    history = felod.solve_transient(solver, times, capacity=3.0, probes=[(*probe, 0.5)[:dim]])

    def theis(r):
        return -scipy.special.exp1(r**2 * 3 / (8 * times)) / (8 * np.pi)

    assert history.pressures["w"] == pytest.approx(theis(1e-5), rel=0.02)
    close(history.probes[:, 0], theis(1e-4), 0.025)
    assert history.final.probe([(*probe, 0.5)[:dim]]) == pytest.approx(history.probes[-1])


def test_data_that_varies_in_time():
    def exact(x, t):
        return np.exp(-t) * np.cos(2 * x[0]) + t * x[1]

    boundary = {
        "xmin": FixedValue(),
        "xmax": FixedValue(),
        "ymin": FixedFlux(),
        "ymax": FixedFlux(),
    }
    solver = felod.FELOD(
        felod.DiffusionProblem(felod.TwoScaleMesh(box([4, 4]), 8), 1.0, boundary=boundary)
    )
    seen = []
    history = felod.solve_transient(
        solver,
        np.linspace(0, 0.5, 51)[1:],
        initial=lambda x: exact(x, 0.0),
        source=lambda x, t: 3 * np.exp(-t) * np.cos(2 * x[0]) + x[1],
        boundary={"xmin": exact, "xmax": exact, "ymin": lambda x, t: t, "ymax": lambda x, t: -t},
        observer=lambda t, solution: seen.append((t, solution.u.x.array)),
        observe_every=20,
    )
    close([t for t, _ in seen], [0.2, 0.4, 0.5])
    for t, values in seen:
        close(values, exact(solver.problem.mesh.x.T, t), 0.005)
    assert history.final.boundary_flux["ymin"] == pytest.approx(0.5)


def test_after_a_step_in_the_data_the_multiscale_space_takes_over_again():
    problem = problem_on(2, {"xmin": FixedValue(), "xmax": FixedValue()}, coefficient=rough)
    options = {
        "boundary": {"xmin": lambda x, t: 1.0 * (t > 0.105)},
        "probes": along_x(2, [0.1, 0.5]),
    }
    found, fine = (
        felod.solve_transient(solver(problem), np.arange(1, 101) / 100, **options)
        for solver in (felod.FELOD, felod.ReferenceSolver)
    )
    close(found.probes, fine.probes, 0.005)
    assert found.fine_steps < 30


CASES = {
    "river": ({"xmin": FixedValue(1.0)}, 0.0, 1e-5, ()),
    "late river": ({"xmin": FixedValue(1.0)}, 0.0, 2e-2, ()),
    "recharge": ({"xmin": FixedValue()}, 1.0, 1e-3, ()),
    "steady recharge": ({"xmin": FixedValue()}, 1.0, 1.0, ()),
    "drawdown": ({}, 0.0, 1e-3, ()),
    "early drawdown": ({}, 0.0, 1e-5, ()),
    "shut-in": ({"xmin": FixedValue()}, 0.0, 1e-2, [{"start": 0.185, "rates": [0.0]}]),
}


@quiet
@pytest.mark.parametrize("options", [{}, {"tolerance": 1e-4}, {"fine_steps": False}], ids=str)
@pytest.mark.parametrize("case", CASES)
@pytest.mark.long
def test_tolerance_and_estimate(case, options):
    boundary, source, step, schedule = CASES[case]
    wells = [Well("w", (0.4, 0.55), 1e-3, rate=-1.0)] * ("drawdown" in case or bool(schedule))
    mesh = felod.TwoScaleMesh(unstructured(2, 8), 4, felod.around(wells, layers=0))
    problem = felod.DiffusionProblem(mesh, rough, source, wells=wells, boundary=boundary | CLOSED)
    times, solver = (
        step * np.arange(1, 21),
        felod.FELOD(problem, tolerance=options.get("tolerance")),
    )
    found = felod.solve_transient(
        solver, times, schedule=schedule, fine_steps=options.get("fine_steps", True)
    ).final
    fine = felod.solve_transient(problem, times, schedule=schedule, tolerance=1e-8).final
    error = felod.relative_errors(found, fine).energy
    assert error < options.get("tolerance", 0.01 if not options else np.inf)
    assert 1 / 3 < felod.estimate_error(found).energy / error < 3


def test_bad_requests():
    solver = felod.FELOD(problem_on(2, {"xmin": FixedValue()}), tolerance=1e-3)
    for options, cause in (
        ({"fine_steps": False}, "need fine_steps"),
        ({"boundary": {"xmim": lambda x, t: t}}, "Did you mean 'xmin'"),
        ({"source": 1.0}, r"function of \(x, t\)"),
        ({"source": lambda x: x[0]}, "raised TypeError"),
    ):
        with pytest.raises(felod.InputError, match=cause):
            felod.solve_transient(solver, [1.0], **options)


@pytest.mark.filterwarnings("ignore::felod_dolfinx.FelodWarning")
def test_a_pressure_in_rough_layers_builds_up_without_overshoot():
    k = np.exp(np.random.default_rng(0).normal(0, 4, (8, 8, 8)))
    wells = [
        felod.Well("i", (0.55, 0.55), 1e-3, rate=1.0),
        felod.Well("p", (0.1, 0.1), 1e-3, pressure=0.0),
    ]
    problem = felod.DiffusionProblem(
        felod.TwoScaleMesh(box([4, 4, 4], [1, 1, 0.1]), 2),
        felod.Grid(k[..., None] * [1, 1, 1e-4], diagonal=True),
        wells=wells,
        boundary={"default": felod.FixedFlux()},
    )
    solver = felod.ReferenceSolver(problem)
    found = felod.solve_transient(solver, np.logspace(-7, 7, 15)).pressures["i"]
    assert (np.diff(found) > -1e-6 * found[-1]).all()
    assert found[-1] == pytest.approx(solver.solve().wells["i"].pressure)

    # That holds in any rock if what the near fields still lack is a positive matrix at all times.
    model = solver.engine.wells
    near = DelayedNearField(model, np.ones(problem.mesh.cell_index.owned)).at_bores_and(
        np.empty((0, 3))
    )
    scale = model.resistances.diagonal() ** -0.5
    for step in np.logspace(-7, 3, 6):
        lacking = scale * (model.resistances - near.matrix(step)) * scale[:, None]
        assert np.abs(lacking - lacking.T).max() < 1e-10
        assert np.linalg.eigvalsh(lacking).min() > -1e-10
