"""Runs that choose their steps, against dense algebra and closed forms."""

import numpy as np
import pytest
import scipy.integrate
from aquifers import CLOSED, hantush, jacob_lohman, problem_of
from support import close, rough

import felod_dolfinx as felod
from felod_dolfinx.linalg import costs
from felod_dolfinx.stepping import resolvent, spans


def dense_history(problem, capacity, initial, times, source):
    """Integrate the finite volumes of a problem with no wells by Radau's method."""
    network = problem.network
    matrix, (one, two) = np.diag(network.diagonal), network.pairs.T
    for rows, columns, sign in ((one, one, 1), (two, two, 1), (one, two, -1), (two, one, -1)):
        np.add.at(matrix, (rows, columns), sign * network.links)
    terms = [term for term in network.terms if term.conductances is not None]
    load = sum(network.summed(term, term.conductances * term.levels) for term in terms)
    mass = capacity.ravel() * network.volumes

    def slope(t, u):
        return (load + network.volumes * source(network.x.T, t) - matrix @ u) / mass

    options = {"t_eval": times, "jac": -matrix / mass[:, None], "rtol": 1e-8, "atol": 1e-11}
    return scipy.integrate.solve_ivp(slope, (0, times[-1]), initial.ravel(), "Radau", **options).y.T


@pytest.mark.parametrize("seed", range(8))
def test_every_state_is_within_the_reported_error(seed):
    rng, shape = np.random.default_rng(seed), [(12, 10), (5, 5, 4)][seed % 2]
    k, capacity, initial = rng.lognormal(0, [[2], [1], [0.3]], (3, np.prod(shape))).reshape(
        3, *shape
    )
    grid = felod.Grid(k, bounds=np.outer([0, 1], np.ones(len(shape))))
    problem = felod.VolumeProblem(grid, boundary=CLOSED | {"xmin": felod.FixedValue(2.0)})
    end = 10 ** rng.uniform(-2, 0.5)
    times = [np.geomspace(1e-6, 1, 7), np.arange(1, 4) / 3][seed // 2 % 2] * end

    def source(x, t):  # its period is the interval of the output
        return (seed > 3) * np.sin(6 * np.pi * t / end + 4 * x[0]) / end

    found = []
    history = felod.solve_transient(
        problem,
        times,
        capacity=felod.Grid(capacity),
        initial=initial,
        source=source if seed > 3 else None,
        observer=lambda _, solution: found.append(solution.u.ravel()),
    )
    exact = dense_history(problem, capacity, initial, times, source)
    errors = np.abs(found - exact).max(axis=1) / np.ptp(exact, axis=1)
    assert errors.max() <= history.error <= 0.01
    assert sum(history.final.balance.values()) == pytest.approx(0, abs=1e-10 / end)


@pytest.mark.parametrize("kind", ["p1", "volumes"])
def test_a_field_that_dies_out_keeps_its_relative_error(kind):
    problem = problem_of(kind, [4, 4], 4, [1.0, 1.0], rough)
    times, options = [0.01, 0.6], {"initial": lambda x: x[0] + x[1] ** 2}
    found, exact = (
        felod.solve_transient(problem, times, **options, tolerance=t) for t in (None, 1e-9)
    )
    assert 1e-7 < np.abs(exact.final.values).max() < 1e-3
    assert felod.relative_errors(found.final, exact.final).energy < found.final.error <= 0.01


@pytest.mark.parametrize(
    ("width", "storativity", "skin"), [(100, 0.1, 0), (500, 1e-4, -2), (5, 0.2, 3)]
)
@pytest.mark.parametrize("dim", [2, 3])
def test_the_bore_of_finite_volumes_follows_theis_from_the_first_second(
    dim, width, storativity, skin
):
    times, size = np.geomspace(1, 28800, 10) / 86400, 61 * width
    grid = felod.Grid(np.full((61, 61, 2)[:dim], 460.0), bounds=[[0] * dim, (size, size, 1)[:dim]])
    well, given = ("w", (size / 2, size / 2), 0.1), (0.1 * np.exp(-skin), 460.0, storativity)

    def run(**control):
        problem, rates = (
            felod.VolumeProblem(
                grid, wells=[felod.Well(*well, skin=skin, **control)], boundary=CLOSED
            ),
            [],
        )
        options = {
            "capacity": storativity,
            "observer": lambda _, s: rates.append(s.wells["w"].rate),
        }
        return felod.solve_transient(problem, times, **options).pressures["w"], rates

    assert run(rate=1.0)[0] == pytest.approx(
        [hantush(given[0], t, *given[1:]) for t in times], rel=0.01
    )
    exact = [jacob_lohman(given[0], t, *given[1:]) for t in times]
    assert run(pressure=1.0)[1] == pytest.approx(exact, rel=0.02)


def with_a_limit(kind, dim=2):
    wells = [
        felod.Well("a", (0.3, 0.33), 1e-3, rate=-1.0, pressure_limit=-1.5 - 2 * (dim - 2)),
        felod.Well("b", (0.72, 0.66), 1e-3, pressure=0.2),
    ]
    return problem_of(
        kind, [4, 4, 2][:dim], 3, [1.0, 1.0, 0.4][:dim], rough, wells=wells, boundary=CLOSED
    )


def results(history):
    return np.array([history.rates["a"], history.rates["b"], history.pressures["a"]])


@pytest.mark.parametrize("kind", ["p1", "volumes"])
def test_long_intervals_give_the_volumes_of_short_steps(kind):
    problem, options = with_a_limit(kind), {"schedule": [{"start": 1.5, "pressures": {"b": 1.0}}]}
    found = felod.solve_transient(problem, [1.0, 2.0, 3.0], **options)
    short = results(
        felod.solve_transient(problem, np.arange(1, 3001) / 1e3, substeps=False, **options)
    )
    assert short[0].min() == -1 and short[0].max() > -0.95
    expected = np.vstack([short[:2].reshape(2, 3, -1).mean(axis=2), short[2, 999::1000]])
    assert results(found) == pytest.approx(expected, rel=found.error)
    assert found.error <= 0.01


def test_a_thousand_times_take_few_solves():
    wells = [felod.Well("w", (0.3, 0.4), 1e-3, rate=1.0)]
    problem = problem_of("p1", [8, 8], 8, [1.0, 1.0], rough, wells=wells)
    assert felod.solve_transient(problem, np.arange(1, 1001) / 1000).fine_steps < 25


@pytest.mark.parametrize(
    ("module", "name", "value"),
    [
        (costs, "SMALL", 0),
        (costs, "ITERATED_FROM", 0),
        (spans, "_MOST_FUNCTIONS", 20),
        (spans, "_WIDEST", 3),
    ],
)
def test_no_choice_of_solver_or_of_spans_changes_a_result(module, name, value, monkeypatch):
    times, made = [0.01, 0.1, 0.2, 1.0], []
    expected = results(felod.solve_transient(with_a_limit("p1", 3), times, substeps=False))
    monkeypatch.setattr(module, name, value)
    monkeypatch.setattr(
        resolvent.Resolvent,
        "lift",
        lambda self, *given, lift=resolvent.Resolvent.lift: made.append(self) or lift(self, *given),
    )
    found = felod.solve_transient(with_a_limit("p1", 3), times, substeps=False, tolerance=1e-5)
    close(results(found), expected, 1e-5)
    assert made[0].iterates == (name == "ITERATED_FROM")
    assert (len(made) > 1) == (module is spans)


def test_nothing_is_reported_that_is_not_estimated():
    problem = with_a_limit("volumes")
    assert felod.solve_transient(problem, [1.0], substeps=False).error is None
    solver = felod.VolumeSolver(problem, coarse=[4, 4])
    on_basis = felod.solve_transient(solver, [1.0], fine_steps=False)
    assert (on_basis.error, on_basis.final.error, on_basis.fine_steps) == (None, None, 0)
