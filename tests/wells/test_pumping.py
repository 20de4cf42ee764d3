"""Wells whose cells are too wide for them, and streams, against closed forms."""

import numpy as np
import pytest
import scipy.special
from aquifers import CLOSED, KINDS, SCHEMES, hantush, hunt, jacob_lohman, solver_of
from support import close

import felod_dolfinx as felod

FINE = [f"{scheme} fine" for scheme in SCHEMES]
SOME = ["p1 multiscale", "volumes fine"]
ALL = [kind if kind in SOME else pytest.param(kind, marks=pytest.mark.long) for kind in KINDS]


def de_glee(r, length):
    return scipy.special.k0(np.divide(r, length)) / (2 * np.pi)


@pytest.mark.parametrize("kind", ALL)
@pytest.mark.parametrize("length", [0.1, 0.4, 1.5])
def test_de_glee_with_a_leakage_length_near_the_cell_size_or_below(kind, length):
    place, distances = np.array([12.3, 12.6]), np.array([0.05, 0.2, 0.7, 1.9])
    wells, leakage = [felod.Well("w", place, 1e-3, rate=1.0)], felod.Conductance(0.0, length**-2)
    found = solver_of(kind, [6, 6], 4, [24.0, 24.0], wells=wells, inner={"l": leakage}).solve()
    assert found.wells["w"].pressure == pytest.approx(de_glee(1e-3, length), rel=3e-3)
    probes = found.probe(place + np.outer(distances, [0.8, -0.6]))
    assert probes == pytest.approx(de_glee(distances, length), abs=2e-3)


@pytest.mark.parametrize("kind", ALL)
@pytest.mark.parametrize("leakage", [0.0, 0.3, 6.0])
def test_theis_and_hantush_within_a_cell_of_the_well(kind, leakage):
    wells, distances = [felod.Well("w", (16.0, 16.0), 1e-3, rate=1.0)], [0.4, 0.8]
    inner = {"l": felod.Conductance(0.0, leakage)} if leakage else {}
    solver = solver_of(kind, [8, 8], 4, [32.0, 32.0], wells=wells, inner=inner)
    times = np.geomspace(1e-3, 8.0, 28 * 4)
    history = felod.solve_transient(
        solver, times, probes=[(16 + r, 16.0) for r in distances], substeps=False
    )
    # While t < c h² / T, the probes of P1 lag a little.
    for step in (55, 90, 111):
        exact = [hantush(r, times[step], 1.0, 1.0, leakage) for r in (1e-3, *distances)]
        if step > 55 or "volumes" in kind:
            assert history.probes[step] == pytest.approx(exact[1:], abs=4e-3)
        assert history.pressures["w"][step] == pytest.approx(exact[0], rel=0.01)
    close(history.final.probe([(16 + r, 16.0) for r in distances]), history.probes[-1], 1e-6)


@pytest.mark.parametrize("kind", ALL)
def test_jacob_and_lohman(kind):
    wells = [felod.Well("w", (16.4, 16.3), 0.01, pressure=1.0)]
    times = np.geomspace(0.01, 30.0, 70)
    history = felod.solve_transient(solver_of(kind, [8, 8], 4, [32.0, 32.0], wells=wells), times)
    exact = [jacob_lohman(0.01, t, 1.0, 1.0) for t in times[50:]]
    assert history.rates["w"][50:] == pytest.approx(exact, rel=0.01)


RIVERS = {
    "narrow": {
        "inner": {"r": felod.Conductance(0.0, 0.0432, where=lambda x: abs(x[0] - 812.5) < 5)}
    },
    "very narrow": {
        "inner": {"r": felod.Conductance(0.0, 0.864, where=lambda x: abs(x[0] - 812.5) < 0.25)}
    },
    "line": {"inner": {"r": felod.Conductance(0.0, 0.432, along=[(812.5, -9), (812.5, 2e3)])}},
    "on faces": {"inner": {"r": felod.Conductance(0.0, 0.432, along=[(800, 0), (800, 1600)])}},
}


@pytest.mark.parametrize("kind", ALL)
@pytest.mark.parametrize("river", RIVERS)
def test_hunt(kind, river):
    wells = [felod.Well("w", (1062.5, 812.5), 0.2, rate=-1.0)]
    solver = solver_of(kind, [8, 8], 8, [1600.0, 1600.0], 43.2, wells=wells, **RIVERS[river])
    found = felod.solve_transient(solver, np.arange(1, 101), capacity=0.1, substeps=False).final
    exact = hunt(262.5 if river == "on faces" else 250, 100, 43.2, 0.1, 0.432)
    assert found.balance["r"] == pytest.approx(exact, rel=0.015)


@pytest.mark.parametrize("kind", ["p1 fine", "volumes fine"])
@pytest.mark.parametrize("through", ["cells", "top", "aquitard"])
def test_de_glee_in_three_dimensions(kind, through):
    """The aquifer has T = 1 and B = 0.4, and is so thin that its head does not vary with z."""
    height, rock, terms = 0.03, 1 / 0.03, {"boundary": CLOSED}
    if through == "cells":
        terms["inner"] = {"l": felod.Conductance(0.0, 6.25 / 0.03)}
    elif through == "top":
        terms["boundary"] = CLOSED | {"zmax": felod.Conductance(0.0, 6.25)}
    else:
        height, rock = 0.04, felod.Grid(np.array([[[rock, rock, rock, 0.0625]]]))
        terms["boundary"] = CLOSED | {"zmax": felod.FixedValue()}
    wells = [felod.Well("w", (6.3, 6.6), 1e-3, rate=1.0, interval=(0, 0.03))]
    found = solver_of(kind, [6, 6, 2], 2, [12.0, 12.0, height], rock, wells=wells, **terms).solve()
    assert found.wells["w"].pressure == pytest.approx(de_glee(1e-3, 0.4), rel=5e-3)
    assert found.probe([(6.5, 6.6, 0.014)])[0] == pytest.approx(de_glee(0.2, 0.4), rel=0.03)


@pytest.mark.parametrize("kind", FINE)
@pytest.mark.parametrize("upper", [1.0, 5.0])
def test_a_well_at_rest_in_two_aquifers_takes_their_mean_head_by_transmissivity(kind, upper):
    """Sokol's formula, for the heads of MODFLOW 6's example maw-p01 (Neville and Tonkin)."""
    values = np.array([1, 1, 1, 1, upper])[None, None, :, None] * [1, 1, 1e-16]
    wells = [felod.Well("w", (781.0, 781.0), 0.15, rate=0.0)]
    rock, size = felod.Grid(values, diagonal=True), [1704.0, 1704.0, 464.5]
    solver = solver_of(kind, [4, 4, 5], 3, size, rock, wells=wells, boundary=CLOSED)
    history = felod.solve_transient(
        solver,
        [0.1, 1.0],
        capacity=felod.Grid(1e-4 * values[..., 0]),
        initial=lambda x: np.where(x[2] > 371.6, 3.05, 9.14),
    )
    exact = (upper * 3.05 + 4 * 9.14) / (upper + 4)
    assert history.pressures["w"] == pytest.approx([exact] * 2, abs=0.01)


@pytest.mark.parametrize("kind", ALL)
def test_a_pump_stops_at_its_limit_and_a_limit_waits_for_a_rate(kind):
    def solver(rate, limit, boundary):
        wells = [felod.Well("w", (4.3, 4.4), 0.01, rate=rate, pressure_limit=limit)]
        return solver_of(kind, [4, 4], 2, [8.0, 8.0], wells=wells, boundary=boundary)

    level = {"default": felod.FixedValue(10.0)}
    for rate, limit in ((-5.0, 12.0), (5.0, 8.0)):
        well = solver(rate, limit, level).solve().wells["w"]
        assert (well.rate, well.pressure) == (0.0, pytest.approx(10.0))
    # The boundary falls below the limit, and comes back.
    fall = felod.Series([0, 200, 400], [10.0, 5.0, 10.0], stepwise=True)
    history = felod.solve_transient(
        solver(0.0, 8.0, level),
        100 * np.arange(1, 9),
        capacity=1e-3,
        initial="steady",
        boundary=dict.fromkeys(("xmin", "xmax", "ymin", "ymax"), fall),
        schedule=[{"start": 100, "rates": {"w": -5.0}}, {"start": 600, "rates": {"w": 5.0}}],
    )
    limited = solver(-5.0, 8.0, level).solve().wells["w"].rate
    assert -5 < limited < -1
    assert history.rates["w"] == pytest.approx([0, limited, 0, 0, limited, limited, 5, 5], rel=1e-3)
    assert history.pressures["w"][:6] == pytest.approx([10, 8, 5, 5, 8, 8], rel=1e-3)


def test_a_stopped_pump_cannot_feed_a_closed_aquifer():
    wells = [felod.Well("w", (4.3, 4.4), 0.01, rate=-1.0, pressure_limit=0.0)]
    solver = solver_of("volumes fine", [4, 4], 2, [8.0, 8.0], wells=wells, boundary=CLOSED)
    assert solver.solve(source=0.01).wells["w"].rate == pytest.approx(-0.64)
    with pytest.raises(felod.InputError, match="must balance"):
        solver.solve(source=-0.01)


@pytest.mark.parametrize(
    ("ledges", "graded"),
    [
        ((4, 4, 4, 2, 2, 2), (1.138, 1.150, 1.181, 1.248, 1.273, 1.281)),
        pytest.param((0, 0, 4, 0, 0, 0), None, marks=pytest.mark.long),
    ],
)
def test_inflow_beside_a_ledge_of_inactive_cells_has_no_spike(ledges, graded):
    """The reference is finite volumes on cells that are up to 15 times narrower."""
    active = np.arange(9)[:, None, None] >= np.tile(ledges, (9, 1))
    k = np.ones((9, 9, 6, 3)) * [1, 1, 0.1]
    terms = {
        "wells": [felod.Well("w", (36.0, 36.0), 0.1, pressure=1.0)],
        "boundary": {"zmin": felod.FixedFlux(), "zmax": felod.FixedFlux()},
    }
    if graded is None:
        counts = np.array([2, 2, 3, 8, 15, 8, 3, 2, 2])
        at = np.ix_(*[np.arange(9).repeat(counts)] * 2, np.arange(6).repeat(3))
        widths, bounds = [*[1 / counts.repeat(counts)] * 2, np.ones(18)], [(0, 0, 0), (72, 72, 8)]
        grid = felod.Grid(k[at], diagonal=True, active=active[at], widths=widths, bounds=bounds)
        found = felod.solve_reference(felod.VolumeProblem(grid, **terms))
        graded = found.inflow("w").rates.reshape(6, 3).sum(axis=1)
    rock = felod.Grid(k, diagonal=True, active=active)
    found = solver_of("p1 fine", [3, 3, 2], 3, [72.0, 72.0, 8.0], rock, **terms).solve()
    assert found.inflow("w").rates == pytest.approx(graded, rel=0.025)


def test_a_thin_aquifer_of_few_cells_is_a_plane_one():
    wells = [felod.Well("w", (6.3, 6.6), 1e-4, rate=1.0)]
    plane = solver_of("p1 fine", [6, 6], 2, [12.0, 12.0], wells=wells).solve()
    terms = {"wells": wells, "boundary": {"zmin": felod.FixedFlux(), "zmax": felod.FixedFlux()}}
    found = solver_of("p1 fine", [6, 6, 1], 2, [12.0, 12.0, 0.02], 50.0, **terms).solve()
    assert found.wells["w"].pressure == pytest.approx(plane.wells["w"].pressure, rel=3e-3)
    with pytest.warns(felod.FelodWarning, match="times thinner than a fine cell"):
        solver_of("p1 fine", [6, 6, 1], 2, [12.0, 12.0, 0.002], **terms)


@pytest.mark.long
@pytest.mark.parametrize("length", [0.7, 3.0, 10.0])
def test_a_leaky_well_beside_a_wall_has_its_image(length):
    places = np.array([(0.6, 8.3), (-0.6, 8.3)])
    terms = {"wells": [felod.Well("w", places[0], 1e-3, rate=1.0)]}
    terms["inner"] = {"l": felod.Conductance(0.0, length**-2)}

    def exact(x):
        return sum(
            de_glee(np.maximum(np.hypot(x[0] - a, x[1] - b), 1e-3), length) for a, b in places
        )

    for cells, size in (([4, 8], [8.0, 16.0]), ([4, 8, 1], [8.0, 16.0, 1.0])):
        boundary = CLOSED | dict.fromkeys(("xmax", "ymin", "ymax"), felod.FixedValue(exact))
        found = solver_of("p1 fine", cells, 2, size, boundary=boundary, **terms).solve()
        assert found.wells["w"].pressure == pytest.approx(exact(places[0]), rel=0.01)
