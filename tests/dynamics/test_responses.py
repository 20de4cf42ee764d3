"""Harmonic responses, waves and reduced models, against closed forms and SciPy's solvers."""

import contextlib
import warnings

import dolfinx
import form_cases as cases
import numpy as np
import pytest
import scipy.signal
import scipy.sparse.linalg
import ufl
from form_cases import SELF
from support import TESTS, box, close, launch, rough, slope
from vibrations import (
    Fine,
    bump,
    problem_of,
    product,
    random_body,
    ricker,
    space_of,
    trace_errors,
    with_point_load,
)

import felod_dolfinx as felod
from felod_dolfinx import io
from felod_dolfinx.linalg import costs

long = pytest.mark.long
PROBES = [(0.75, 0.5), (0.76, 0.52), (0.2, 0.9)]


@pytest.fixture(autouse=True)
def however_small(monkeypatch):
    """These problems are so small that the fine one would often cost less."""
    monkeypatch.setattr(costs.VibrationCosts, "fine_response", lambda *_: np.inf)


def one(x):
    return 1 + 0 * x[0]


def bar(where=cases.left, value=None):
    """A bar of length, stiffness and density 1, with a unit force at its right end."""
    mesh = dolfinx.mesh.create_unit_interval(SELF, 500)
    return with_point_load(cases.poisson(mesh, 2, one, where, value), [1.0])


def membrane(where=cases.left, value=None):
    return with_point_load(cases.poisson(box([40, 40]), 1, rough, where, value), PROBES[0])


def relative(found, exact):
    assert found.shape == exact.shape
    return np.abs(found / exact - 1).max()


# Frequency sweeps --------------------------------------------------------------------------------


@pytest.mark.parametrize("solver", ["auto", "fine"])
def test_a_damped_bar_that_is_shaken_and_pushed(solver):
    omega, (alpha, beta), x = np.linspace(0.1, 40, 23), (0.05, 2e-4), np.array([0.3, 1.0])
    problem = problem_of(bar(value=lambda x: 0.2 + 0 * x[0]), solver=solver)
    found = felod.solve_harmonic(problem, omega, damping=(alpha, beta), probes=x[:, None])
    modulus = (1 + 1j * omega * beta)[:, None]
    k = np.sqrt((omega**2 - 1j * omega * alpha)[:, None] / modulus)
    exact = (np.sin(k * x) / (k * modulus) + 0.2 * np.cos(k * (1 - x))) / np.cos(k)
    assert relative(found.probes, exact) < 1e-3


def test_a_matched_dashpot_lets_the_wave_out():
    case, omega = bar(None), np.linspace(1, 30, 12)
    x = ufl.SpatialCoordinate(space_of(case).mesh)
    damping = product(case, 1 - x[0], ufl.ds)
    found = felod.solve_harmonic(problem_of(case), omega, damping=damping, probes=[[0.25]])
    assert relative(found.probes[:, 0], np.exp(-0.75j * omega) / (1j * omega)) < 5e-3


@pytest.mark.parametrize(
    "seed", [1, 9, *(pytest.param(s, marks=long) for s in (0, 2, 3, 4, 8, 15))]
)
def test_random_sweeps(seed):
    case = random_body(seed)
    dim = len(case.probes[0])
    with_point_load(case, [0.4] * dim)
    probes, top = (
        [*case.probes, case.point, case.point + 0.02],
        Fine(case, case.mass).eigenvalues(30),
    )
    omega = np.linspace(0.02, 0.97, 12) * np.sqrt(top[-1])
    damping = [(0, 0), (0.01 * omega[1], 0.01 / omega[-1]), product(case, 0.1, ufl.ds)][seed % 3]
    given = {"mass": case.mass, "damping": damping, "probes": probes}
    found, fine = (
        felod.solve_harmonic(problem_of(case), omega, fields=[3, -1], **given),
        Fine(case, **given),
    )
    exact = fine.harmonic(omega)
    assert relative(found.probes, fine.probed(exact)) <= found.error <= 0.02
    assert list(found.fields) == [3, 11]
    assert (
        max(fine.error(fine.K, pair, exact[i]) for i, pair in found.fields.items()) <= found.error
    )
    assert found.settings["size"] < len(fine.f) / 4


def test_a_tolerance_and_a_problem_too_large_to_factorise(monkeypatch):
    case, omega, given = membrane(), [0.0, 3.0, 7.1], {"damping": (0.1, 0), "probes": PROBES}
    fine = Fine(case, **given)
    exact = fine.probed(fine.harmonic(omega))
    found = felod.solve_harmonic(problem_of(case), omega, tolerance=1e-5, **given)
    assert relative(found.probes, exact) < 1e-5
    monkeypatch.setattr(costs, "MOST_FLOPS", 0)
    again = felod.solve_harmonic(problem_of(case, coarse=(10, 10)), omega, **given)
    assert relative(again.probes, exact) < 0.02
    assert found.settings["solver"] == again.settings["solver"] == "multiscale"


@pytest.mark.parametrize("solver", ["auto", "fine"])
def test_a_resonance_needs_damping(solver):
    case = membrane()
    problem, omega = problem_of(case, solver=solver), np.sqrt(Fine(case).eigenvalues(5)[-1])
    with pytest.raises(felod.InputError, match=f"{omega:.9g} lies on a resonance"):
        felod.solve_harmonic(problem, [1.0, omega])
    for frequency, damping in ((omega, (1e-3, 0)), (omega * 1.00001, (0, 0))):
        found = felod.solve_harmonic(problem, frequency, damping=damping, probes=PROBES)
        fine = Fine(case, None, damping, PROBES)
        assert relative(found.probes, fine.probed(fine.harmonic([frequency]))) < 0.02
    with pytest.raises(felod.InputError, match="rigid motions"):
        felod.solve_harmonic(problem_of(membrane(None), solver=solver), [0, 1], damping=(1, 1))


# Waves -------------------------------------------------------------------------------------------


def test_a_pulse_runs_along_a_bar_as_dalembert_says():
    times, force = np.linspace(0, 2.5, 2501), ricker(20.0)
    found = felod.solve_waves(problem_of(bar()), times, amplitude=force(times), probes=[[0.5]])

    def pushed(t):  # the integral of the force
        return (t - 0.35) * np.exp(-100 * (t - 0.35) ** 2) * (t > 0)

    exact = pushed(times - 0.5) - pushed(times - 1.5) - pushed(times - 2.5)
    assert trace_errors(found.probes[:, 0], exact) < 0.01
    assert np.ptp(found.energy[times > 0.8]) < 1e-7 * found.energy[-1]
    assert found.settings["modes"] < 40


@pytest.mark.parametrize("solver", ["auto", "fine"])
def test_steps_are_of_second_order_and_conserve_energy(solver):
    problem, errors, counts = problem_of(bar(), solver=solver), [], np.array([20, 40, 80])
    for count in counts:
        times = 3 * np.linspace(0, 1, count + 1) ** 1.2
        found = felod.solve_waves(
            problem,
            times,
            amplitude=0,
            initial=lambda x: np.sin(np.pi * x[0] / 2),
            initial_velocity=lambda x: np.pi / 2 * np.sin(np.pi * x[0] / 2),
            probes=[[1.0]],
        )
        exact = np.cos(np.pi * times / 2) + np.sin(np.pi * times / 2)
        errors.append(trace_errors(found.probes[:, 0], exact))
        close(found.energy, np.full(count + 1, np.pi**2 / 8), 1e-8)
    assert slope(1 / counts, errors) == pytest.approx(2, abs=0.05)


def test_an_ambient_level_hides_no_error():
    case = cases.poisson(box([40, 40]), 1, one, None)
    times, shape = np.arange(1, 201) * 0.02, bump((0.4, 0.5), 0.17)
    given = {"amplitude": lambda t: 0.0, "initial": lambda x: 300 + shape(x)}
    found = felod.solve_waves(problem_of(case), times, probes=PROBES, **given)
    fine = Fine(case, probes=PROBES)
    exact = fine.probed(fine.newmark(times, **given))
    assert trace_errors(found.probes - 300, exact - 300).max() < 0.02


@long
def test_long_steps_leave_stiff_modes_ringing_as_the_fine_ones_do():
    case, times = membrane(), np.arange(1, 201) * 0.5
    with warnings.catch_warnings(action="ignore"):
        found = felod.solve_waves(problem_of(case), times, amplitude=np.sin, probes=PROBES)
    fine = Fine(case, probes=PROBES)
    errors = trace_errors(found.probes, fine.probed(fine.newmark(times, np.sin)))
    assert errors.max() <= max(found.error, 1e-6)


def test_a_free_body_flies():
    case, times = cases.elasticity(box([16, 16]), where=None), np.geomspace(1, 1e4, 9)
    found = felod.solve_waves(problem_of(case), times, mass=2.0, probes=PROBES)
    close(found.probes, np.outer(times**2 / 4, [1, -2])[:, None].repeat(3, axis=1), 1e-6)


@pytest.mark.parametrize("seed", [3, *(pytest.param(s, marks=long) for s in (0, 4, 6, 9, 23))])
def test_random_runs(seed):
    case = random_body(seed)
    dim, size = len(case.probes[0]), space_of(case).dofmap.bs
    top = np.sqrt(Fine(case, case.mass).eigenvalues(30)[-1])
    times, amplitude, start = np.arange(1, 301) * 0.3 / top, ricker(top / 2.5), None
    if seed % 3 == 0:
        with_point_load(case, [0.4] * dim)
        case.probes.append(case.point + 0.02)
    elif seed % 3 == 1:
        amplitude = np.cos
    else:
        start = bump([0.4] * dim, 0.4, size * (size > 1))
    damping = [(0, 0), (0.01 * top, 0.01 / top), product(case, 0.1, ufl.ds)][seed // 3 % 3]
    given = {"mass": case.mass, "damping": damping, "probes": case.probes}
    with warnings.catch_warnings(action="ignore") if seed % 3 else contextlib.nullcontext():
        found = felod.solve_waves(
            problem_of(case), times, amplitude=amplitude, initial_velocity=start or 0, **given
        )
    fine = Fine(case, **given)
    exact = fine.newmark(times, amplitude, None, start)
    assert trace_errors(found.probes, fine.probed(exact)).max() < 0.02
    assert fine.error(fine.M, found.final.u, exact[-1]) < 0.02


def test_round_off_does_not_shape_a_run_from_rest():
    def run(level):
        problem = problem_of(membrane(value=lambda x: level + 0 * x[0]))
        return felod.solve_waves(problem, [0.1, 0.2], initial=level, probes=PROBES[:2])

    first, second = run(1.0), run(1.1)
    assert first.settings == second.settings
    assert first.error == pytest.approx(second.error, rel=1e-6)
    assert relative(first.probes - 1.0, second.probes - 1.1) < 1e-10


def test_fixed_values_stay_and_a_run_goes_on_from_its_result(tmp_path):
    case, times = membrane(value=lambda x: 300 + x[1]), np.arange(1, 201) * 0.02
    problem, force, seen = problem_of(case), ricker(4.0), {}
    rest = cases.by_dolfinx(cases.case(case.a, 1e-30 * case.L, case.bcs))
    given = {"probes": PROBES, "damping": (0.1, 0.001)}
    with io.write_series(tmp_path / "wave.xdmf", SELF) as write:

        def observer(time, solution):
            write(time, solution)
            seen[round(time / 0.02)] = solution

        whole = felod.solve_waves(
            problem,
            times,
            amplitude=force,
            initial=rest,
            observer=observer,
            observe_every=3,
            **given,
        )
    fine = Fine(case, **given)
    exact, level = fine.newmark(times, force, rest), fine.probed([rest.x.array])
    assert trace_errors(whole.probes - level, fine.probed(exact) - level).max() <= 0.02
    assert list(seen) == [*range(3, 200, 3), 200]
    close(seen[99].probe(PROBES), whole.probes[98], 1e-12)
    with io.extras.load_h5py().File(tmp_path / "wave.h5") as file:
        close(file["32/u"][:], seen[99].u.x.array)
    with pytest.raises(felod.InputError, match="A wave has no"):
        felod.estimate_error(whole.final)

    first = felod.solve_waves(problem, times[:100], amplitude=force, initial=rest, **given)
    state = {"initial": first.final.u, "initial_velocity": first.velocity}
    second = felod.solve_waves(
        problem, times[:100], amplitude=lambda t: force(t + 2), **state, **given
    )
    assert trace_errors(second.probes - level, fine.probed(exact[100:]) - level).max() <= 0.02
    assert second.settings["solver"] == "multiscale"


def test_a_band_that_is_too_high_takes_the_fine_problem():
    case, given = with_point_load(cases.poisson(box([12, 12])), PROBES[0]), {"probes": PROBES}
    problem, fine, times = problem_of(case), Fine(case, **given), np.arange(1, 200) * 0.005
    with pytest.warns(felod.FelodWarning, match="fine problem.*too high"):
        sweep = felod.solve_harmonic(problem, [50.0], fields=True, **given)
    assert fine.error(fine.K, sweep.fields[0], fine.harmonic([50.0])[0]) < 1e-9
    with pytest.warns(felod.FelodWarning, match="fine problem.*too high"):
        run = felod.solve_waves(problem, times, amplitude=ricker(40.0), **given)
    close(run.probes, fine.probed(fine.newmark(times, ricker(40.0))), 1e-7)
    with pytest.warns(felod.FelodWarning, match="fine problem.*too high"):
        model = felod.reduced_model(problem, band=50.0, **given)
    x = scipy.sparse.linalg.spsolve(model.stiffness - 50.0**2 * model.mass, model.input)
    close(model.output @ x, sweep.probes[0].real)
    close(model.field(x).x.array, sweep.fields[0][0].x.array)
    assert [each.settings["solver"] for each in (sweep, run, model)] == ["fine"] * 3


# Reduced models ----------------------------------------------------------------------------------


@pytest.mark.parametrize("is_form", [False, pytest.param(True, marks=long)])
def test_a_reduced_model_serves_scipy(is_form):
    case = membrane()
    given = {"damping": product(case, 0.2, ufl.ds) if is_form else (0.05, 1e-3), "probes": PROBES}
    model, fine = felod.reduced_model(problem_of(case), count=12, **given), Fine(case, **given)
    K, C, size = model.stiffness.toarray(), model.damping.toarray(), len(model.input)
    close(model.mass.toarray(), np.eye(size))
    assert K.diagonal()[:12] == pytest.approx(fine.eigenvalues(12), rel=1e-3)
    assert size < (70 if is_form else 35)
    omega = np.linspace(0, model.band, 15)
    x = [np.linalg.solve(K + 1j * w * C - w**2 * np.eye(size), model.input[:, 0]) for w in omega]
    exact = fine.harmonic(omega)
    assert relative(np.array(x) @ model.output.T, fine.probed(exact)) < 0.02
    assert fine.error(fine.K, (model.field(x[7].real), model.field(x[7].imag)), exact[7]) < 0.02

    times, force = np.linspace(0, 6, 1201), ricker(model.band / 3)
    A = np.block([[0 * K, np.eye(size)], [-K, -C]])
    B, out = np.vstack([0 * model.input, model.input]), np.hstack([model.output, 0 * model.output])
    _, traces, _ = scipy.signal.lsim((A, B, out, model.feedthrough), force(times), times)
    assert trace_errors(traces[1:], fine.probed(fine.newmark(times[1:], force))).max() < 0.02
    with pytest.raises(felod.InputError, match="real numbers"):
        model.field(x[7])


# Our own problems, and bad input -----------------------------------------------------------------


@pytest.mark.parametrize("dim", [2, pytest.param(3, marks=long)])
@pytest.mark.parametrize("scheme", ["P1", "volumes"])
def test_our_own_problems_with_a_well_as_the_source(scheme, dim):
    cells, place = (32 if dim == 2 else 12), (0.41, 0.37)
    given = {"boundary": {"xmin": felod.FixedValue(2.0), "default": felod.FixedFlux()}}
    given["wells"] = [felod.Well("w", place, 1e-4, rate=1.0)]
    if scheme == "P1":
        mesh = felod.TwoScaleMesh(
            box([4] * dim), cells // 4, felod.around(given["wells"], layers=0)
        )
        problem = felod.DiffusionProblem(mesh, lambda x: rough(x * [[1], [1], [0]]), 0.5, **given)
        solver, fine = felod.FELOD(problem), felod.ReferenceSolver(problem)
    else:
        grid = felod.Grid(np.ones([cells] * dim), bounds=[[0] * dim, [1] * dim])
        problem = felod.VolumeProblem(grid, 0.5, **given, comm=SELF)
        solver, fine = felod.VolumeSolver(problem, coarse=[4] * dim), felod.VolumeSolver(problem)
    probes, steady = [(0.412, 0.37, 0.5)[:dim], (0.9, 0.8, 0.3)[:dim]], fine.solve()
    found, exact = (
        felod.solve_harmonic(each, [0.0, 2.0, 5.0], damping=(0.2, 0), probes=probes)
        for each in (solver, fine)
    )
    assert relative(found.probes, exact.probes) < 0.02
    close(found.probes[0].real, steady.probe(probes), 1e-3 if dim == 2 else 0.01)
    for each in (solver, fine):
        model = felod.reduced_model(each, count=4, probes=probes)
        x = scipy.sparse.linalg.spsolve(model.stiffness, model.input)
        close(model.output @ x + model.offset + model.feedthrough[:, 0], exact.probes[0].real, 1e-3)
    # Under heavy damping a slowly rising load ends in the steady state.
    given = {"amplitude": lambda t: np.tanh(t / 3) ** 3, "damping": (2.0, 0), "initial": 2.0}
    found, exact = (
        felod.solve_waves(each, np.arange(1, 201) * 0.1, probes=probes, **given)
        for each in (solver, fine)
    )
    assert trace_errors(found.probes - 2, exact.probes - 2).max() < 0.02
    assert found.final.wells["w"].pressure == pytest.approx(steady.wells["w"].pressure, rel=0.01)
    close(found.final.probe(probes), found.probes[-1])
    if scheme == "P1":
        u, v = ufl.TrialFunction(mesh.space), ufl.TestFunction(mesh.space)
        by_forms = {"mass": 3 * u * v * ufl.dx, "damping": 0.6 * u * v * ufl.dx}
        found, exact = (
            felod.solve_harmonic(fine, [2.0], probes=probes, **each).probes
            for each in (by_forms, {"mass": 3, "damping": (0.2, 0)})
        )
        assert relative(found, exact) < 1e-9


def test_no_load_gives_no_motion():
    case = cases.poisson(box([16, 16]))
    case.L = dolfinx.fem.Constant(space_of(case).mesh, 0.0) * case.a.arguments()[0] * ufl.dx
    assert not felod.solve_harmonic(problem_of(case), [1.0], probes=PROBES).probes.any()
    assert not felod.solve_waves(problem_of(case), [1.0], probes=PROBES).probes.any()
    assert not felod.reduced_model(problem_of(case), count=3).input.any()


def test_bad_input():
    case = cases.poisson(box([12, 12]))
    problem, wells = problem_of(case), [felod.Well("w", (0.5, 0.5), 1e-4, pressure=0.0)]
    held = felod.ReferenceSolver(
        felod.DiffusionProblem(felod.TwoScaleMesh(box([4, 4]), 4), 1.0, wells=wells)
    )
    sweep, waves, model = felod.solve_harmonic, felod.solve_waves, felod.reduced_model
    for call, given, options, message in [
        (sweep, [[]], {}, "one at least"),
        (sweep, [[1j]], {}, "real numbers"),
        (sweep, [[1, np.inf]], {}, "finite"),
        (sweep, [[1, [2, 3]]], {}, "finite"),
        (sweep, [[-1.0]], {}, "negative"),
        (sweep, [[1]], {"fields": [1]}, "fields"),
        (sweep, [[1]], {"damping": 0.1}, "Rayleigh"),
        (sweep, [[1]], {"damping": (1, (2, 3))}, "finite number"),
        (sweep, [[1]], {"damping": (1, -1)}, "negative"),
        (sweep, [[1]], {"damping": product(case, -1.0, ufl.ds)}, "negative"),
        (sweep, [[1]], {"probes": [(2, 2)]}, "outside"),
        (sweep, [[1]], {"probes": (0.5, 0.5)}, "probe"),
        (sweep, [[1]], {"mass": 0}, "positive"),
        (waves, [[1, 1]], {}, "increase"),
        (waves, [[2, 1]], {}, "increase"),
        (waves, [[-1, 1]], {}, "increase"),
        (waves, [[0]], {}, "increase"),
        (waves, [[1, np.nan]], {}, "finite"),
        (waves, [[1, 2]], {"amplitude": [1, 2]}, "begin with 0"),
        (waves, [[1, 2]], {"amplitude": lambda t: np.nan}, "amplitude"),
        (waves, [[1]], {"initial": "none"}, "initial"),
        (waves, [[1]], {"observer": 3}, "observer"),
        (model, [], {"band": 1.0, "count": 1}, "not both"),
        (model, [], {"band": 0.0}, "positive"),
        (model, [], {"count": 1000}, "limit"),
    ]:
        with pytest.raises(felod.InputError, match=message):
            call(problem, *given, **options)
    with pytest.raises(felod.InputError, match="Give w a rate"):
        sweep(held, [1.0])
    with pytest.raises(felod.InputError, match="LinearProblem is needed"):
        waves(case.a, [1.0])


@long
def test_long_work_shows_a_bar_on_a_terminal():
    script = (
        "import sys, time; sys.path.insert(0, sys.argv[1]); from vibrations import *;"
        "felod.solve_waves(problem_of(cases.poisson(box([20, 20]))), np.arange(1, 71) / 10,"
        "observer=lambda *_: time.sleep(0.03))"
    )
    folder = TESTS
    assert "time steps" in launch("-c", script, folder, env={"FELOD_TERMINAL": "1"}).stderr
