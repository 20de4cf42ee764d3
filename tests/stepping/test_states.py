"""Where time steps start, what varies during them, and what a datum or a unit may change."""

import functools

import numpy as np
import pytest
from aquifers import CLOSED, KINDS, solver_of
from hypothesis import given, settings
from hypothesis import strategies as st
from support import close, rough

import felod_dolfinx as felod
from felod_dolfinx import Conductance, FixedFlux, FixedValue, Series
from felod_dolfinx.linalg import costs
from felod_dolfinx.linalg.costs import FACTORISED

PROBES = np.array([(0.32, 0.36), (0.7, 0.2)])
SOME = ["p1 multiscale", "volumes fine"]
ALL = [kind if kind in SOME else pytest.param(kind, marks=pytest.mark.long) for kind in KINDS]


def valley(kind, options=(), dim=2, datum=0.0, length=1.0, head=1.0, k=1.0):
    """Two wells, one at its limit, with a river, leakage and recharge."""
    rate, leak = k * head * length ** (dim - 2), k / length**2
    wells = [
        felod.Well("a", np.array([0.3, 0.33]) * length, 1e-3 * length, rate=-0.5 * rate),
        felod.Well(
            "b",
            np.array([0.72, 0.66]) * length,
            1e-3 * length,
            rate=-9 * rate,
            pressure_limit=datum - 0.4 * head,
        ),
    ]
    strip = Conductance(
        datum + 0.3 * head, 90 * leak, where=lambda x: abs(x[1] / length - 0.9) < 0.01
    )
    return solver_of(
        kind,
        [4, 4, 2][:dim],
        6 - dim,
        [length, length, 0.3 * length][:dim],
        lambda x: k * rough(x / length),
        0.2 * head * leak,
        options,
        wells=wells,
        boundary=CLOSED
        | {"xmin": Conductance(datum + 0.1 * head, 50 * k / length), "xmax": FixedValue(datum)},
        inner={"river": strip, "leakage": Conductance(datum, 3 * leak)},
    )


def records(history, steps=slice(None)):
    return np.column_stack([history.pressures["a"], history.rates["b"], history.probes])[steps]


@pytest.mark.parametrize(
    ("kind", "dim"),
    [
        *((kind, 2) for kind in SOME),
        *(pytest.param(kind, 2, marks=pytest.mark.long) for kind in KINDS if kind not in SOME),
        *(pytest.param(kind, 3, marks=pytest.mark.long) for kind in ("p1 fine", "volumes fine")),
    ],
)
def test_a_steady_state_stays(kind, dim):
    solver, probes = (
        valley(kind, dim=dim),
        np.pad(PROBES, ((0, 0), (0, dim - 2)), constant_values=0.1),
    )
    steady = solver.solve()
    expected = [steady.wells["a"].pressure, steady.wells["b"].rate, *steady.probe(probes)]
    for initial in (steady, steady.u, "steady", steady.u.copy()):
        history = felod.solve_transient(solver, [1e-5, 1e-3, 1.0], initial=initial, probes=probes)
        # A copy has lost the wells' state, which is then read off its cones.
        tolerance = (
            1e-7 if initial is steady or initial is steady.u or type(initial) is str else 0.05
        )
        close(records(history), np.tile(expected, (3, 1)), tolerance)
        close(
            [history.initial_pressures["a"], *history.initial_probes],
            np.delete(expected, 1),
            tolerance,
        )


@pytest.mark.parametrize("kind", ALL)
def test_a_continued_run_equals_the_unbroken_one(kind):
    solver, times = valley(kind, {"tolerance": 1e-8}), 2e-4 * np.arange(1, 9)
    given = {
        "probes": PROBES,
        "substeps": False,
        "schedule": [{"start": 5e-4, "rates": {"a": -2.0}}, {"start": 1.2e-3, "rates": {"a": 0}}],
        "boundary": {"river": Series([0, 7e-4, 1], [0.3, 2.0, 0.0])},
        "source": lambda x, t: 1e3 * t * x[0],
    }
    whole = felod.solve_transient(solver, times, **given)
    first = felod.solve_transient(solver, times[:4], **given)
    for initial in (first.final, first.final.u):
        rest = felod.solve_transient(solver, times[4:], initial=initial, start=times[3], **given)
        close(records(rest), records(whole, slice(4, None)), 1e-6)
        close(rest.initial_probes, first.probes[-1], 1e-6)


@pytest.mark.parametrize("kind", ALL)
def test_tables_give_their_volumes_and_levels_whatever_the_steps(kind):
    """In a closed basin with no gradient, c u' = recharge + leakage (level - u)."""
    inner = {"l": Conductance(0.0, 2.0)}
    solver = solver_of(kind, [2, 2], 2, [1.0, 1.0], boundary=CLOSED, inner=inner)
    rain = Series([0, 0.3, 0.4, 0.95], [1.0, 50.0, 0.0, 2.0], stepwise=True)
    level = Series([0, 0.5, 1], [1.0, 3.0, 2.0], offset=felod.Grid(np.full((2, 2), 4.0)), scale=2)
    history = felod.solve_transient(
        solver,
        [0.45, 1.0],
        initial="steady",
        source=rain,
        boundary={"l": level},
        probes=[(0.3, 0.3)],
        substeps=False,
    )
    u, found, ends = 6.5, [], [0, 0.3, 0.4, 0.45, 0.5, 0.95, 1.0]
    for end, step, supply in zip(ends[1:], np.diff(ends), [1, 50, 0, 0, 0, 2], strict=True):
        stage = 4 + 2 * np.interp(end, [0, 0.5, 1], [1, 3, 2])
        found.append(u := (u / step + supply + 2 * stage) / (1 / step + 2))
    assert history.initial_probes == pytest.approx([6.5])
    assert history.probes[:, 0] == pytest.approx([found[2], found[-1]], rel=1e-6)
    with pytest.raises(felod.InputError, match="Extend the table"):
        felod.solve_transient(solver, [1.1], boundary={"l": level})
    with pytest.raises(felod.InputError, match="Did you mean 'xmin'"):
        felod.solve_transient(solver, [1.0], boundary={"xmn": level})


@pytest.mark.parametrize("kind", ALL)
@pytest.mark.parametrize("side", [FixedValue(), FixedFlux(), Conductance(0.0, 3.0)])
def test_a_tide_enters_an_aquifer_as_ferris_found(kind, side):
    """With ω = 2 the wave is exp(2it - (1 + i) x), times what the condition lets in."""
    solver = solver_of(kind, [8, 1], 8, [8.0, 1.0], boundary=CLOSED | {"xmin": side})
    factor = {FixedValue: 1, FixedFlux: -1 / (1 + 1j), Conductance: 3 / (4 + 1j)}[type(side)]

    def exact(x, t):
        return (factor * np.exp(2j * t - (1 + 1j) * x[0])).real

    history = felod.solve_transient(
        solver,
        0.01 * np.arange(1, 61),
        initial=lambda x: exact(x, 0),
        boundary={"xmin": lambda _, t: np.cos(2 * t)},
        probes=[(0.5625, 0.5)],
    )
    assert history.probes[:, 0] == pytest.approx(exact([0.5625], history.times), abs=8e-3)


def findings(kind, options, time=1.0, **units):
    """Return results, estimates and the solver's choices, with the datum and the units removed."""
    datum, length, head, k = {"datum": 0.0, "length": 1.0, "head": 1.0, "k": 1.0}.__or__(
        units
    ).values()
    solver = valley(kind, options, **units)
    history = felod.solve_transient(
        solver,
        time * 0.01 * np.arange(1, 7),
        capacity=k * time / length**2,
        initial=datum,
        probes=PROBES * length,
    )
    found = [
        *(records(history, -1) - np.array([datum, 0, datum, datum])) / [head, k * head, head, head]
    ]
    estimates, choices = [], [history.fine_steps]
    for each in (solver.solve(), history.final):
        found += [each.balance["river"] / (k * head), (each.wells["a"].pressure - datum) / head]
        estimates += [felod.estimate_error(each, warn_above=-1).energy]
        estimates += [] if "volumes" in kind else [felod.fine_mesh_error(each)]
        choices.append(each.iterations)
    return found, estimates, choices


@pytest.mark.parametrize("kind", ALL)
@settings(max_examples=3)
@given(
    st.sampled_from([1e3, -4e4]),
    st.sampled_from([{}, {"tolerance": 1e-4}]),
    st.lists(st.sampled_from([1.0, 1e-3, 3e3]), min_size=4, max_size=4),
)
def test_neither_a_datum_nor_a_unit_changes_anything_else(kind, datum, options, scales):
    units = dict(zip(("length", "head", "k", "time"), scales, strict=True))
    found, estimates, choices = findings(kind, options, datum=datum * units["head"], **units)
    plain = findings(kind, options)
    close(found, plain[0], 1e-5)
    assert estimates == pytest.approx(plain[1], rel=0.02, abs=1e-7)
    assert choices == plain[2]


@pytest.mark.parametrize("kind", ["p1 fine", "volumes fine"])
def test_multigrid_is_as_accurate_under_any_datum(kind, monkeypatch):
    monkeypatch.setattr(costs, "ITERATED_FROM", 0)
    monkeypatch.setitem(FACTORISED, 3, 0)
    found = []
    for datum in (0.0, 1e5):
        solver = valley(kind, dim=3, datum=datum)
        assert solver.engine.fine.iterates
        history = felod.solve_transient(solver, [0.01, 0.02], initial=datum)
        found.append([solver.solve().wells["a"].pressure - datum, *history.pressures["a"] - datum])
    close(*found, 1e-7)


def test_a_state_from_another_mesh_is_doubted():
    wells = [felod.Well("w", (0.3, 0.4), 1e-3, rate=1.0)]
    coarse, fine = (solver_of("p1 fine", [2, 2], n, [1.0, 1.0], wells=wells) for n in (2, 4))
    with pytest.warns(felod.FelodWarning, match="another fine mesh"):
        felod.solve_transient(fine, [1.0], initial=coarse.solve().u)


@pytest.mark.parametrize("kind", ["p1 fine", "volumes fine"])
def test_the_near_fields_travel_with_a_solution_its_field_and_copies_of_that(kind):
    wells = [felod.Well("w", (0.3, 0.4), 1e-3, rate=1.0)]
    solver = solver_of(kind, [4, 4], 4, [1.0, 1.0], wells=wells)
    run = functools.partial(felod.solve_transient, solver, tolerance=1e-9)
    unbroken, first = run([1e-4, 2e-4]).pressures["w"][-1], run([1e-4]).final
    for initial in (first, first.u, first.u.copy()):
        continued = run([2e-4], initial=initial, start=1e-4)
        assert continued.pressures["w"][0] == pytest.approx(unbroken, rel=1e-9)
    if kind == "volumes fine":
        assert type(2 * first.u) is np.ndarray and type(first.u.max()) is np.float64
