"""A `where` means the region that it describes, and a raster's gaps mean no data."""

import numpy as np
import pytest
from aquifers import CLOSED, KINDS, SCHEMES, problem_of, solver_of
from hypothesis import given, settings
from hypothesis import strategies as st
from support import close

import felod_dolfinx as felod
from felod_dolfinx import Conductance, FixedFlux, FixedValue

FINE = [f"{scheme} fine" for scheme in SCHEMES]
SQUARE = [4, 4], 4, [8.0, 8.0]


def conductance_of(kind, shape, **terms):
    """Under a level of 1, a faint term feeds an aquifer at 0 by its whole conductance."""
    return solver_of(kind, *shape, 1e9, **terms).solve().balance["r"]


@settings(max_examples=12)
@given(st.sampled_from(FINE), st.floats(0, 0.7), st.floats(0.01, 1.5), st.floats(2, 2.5))
def test_a_strip_of_any_width_and_angle_keeps_its_conductance(kind, slope, width, start):
    river = Conductance(
        1.0, 1.0, where=lambda x: abs(x[1] - start - slope * x[0] * 0.8) < width / 2
    )
    assert conductance_of(kind, SQUARE, inner={"r": river}) == pytest.approx(8 * width, rel=0.01)


@pytest.mark.parametrize("kind", FINE)
def test_a_ball_a_patch_and_a_bent_line_in_three_dimensions(kind):
    shape = [2, 2, 2], 2, [4.0] * 3
    ball = Conductance(1.0, 1.0, where=lambda x: np.linalg.norm(x - 1.9, axis=0) < 0.7)
    line = Conductance(1.0, 1.0, along=[(-1, 1, 1), (3, 1, 1), (3, 2.2, 2.6)])
    for term, size in ((ball, 4 / 3 * np.pi * 0.7**3), (line, 5.0)):
        assert conductance_of(kind, shape, inner={"r": term}) == pytest.approx(size, rel=3e-3)
    disc = FixedFlux(-1.0, where=lambda x: (x[2] > 3.999) & (np.hypot(*(x[:2] - 1.7)) < 1.1))
    assert conductance_of(kind, shape, boundary={"r": disc}) == pytest.approx(np.pi * 1.21, 3e-3)


@pytest.mark.parametrize("kind", KINDS)
def test_a_part_of_the_boundary_keeps_its_length(kind):
    for where, length in (
        (lambda x: (x[1] > 7.99) & (x[0] > 1.3) & (x[0] < 4.6), 3.3),
        (lambda x: (x[1] > 7.99) & (x[0] > 2.6) & (x[0] < 2.7), 0.1),
        (lambda x: (x[1] > 7.99) & (abs(x[0] - 3) > 0.5), 7.0),
        (lambda x: (x[1] > 7.25) & (x[0] > 4), 4.75),
        (lambda x: x[1] > 7.99, 8.0),
    ):
        found = solver_of(kind, *SQUARE, boundary={"r": FixedFlux(-1.0, where=where)}).solve()
        assert found.balance["r"] == pytest.approx(length, rel=1e-3)
        assert sum(found.balance.values()) == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize("rest", [FixedFlux(), FixedValue(2.0)])
def test_values_that_end_within_coarse_facets_are_those_of_a_fitted_mesh(rest):
    def gate(x):
        return (x[1] > 7.999) & (x[0] > 0.999) & (x[0] < 5.001)

    boundary = {
        "r": FixedValue(lambda x: 3 + x[0], where=gate),
        "ymin": FixedValue(),
        "default": rest,
    }
    fitted, cut, multiscale = (
        solver_of(kind, *SQUARE, boundary=boundary).solve()
        for kind in ("from_fine fine", "p1 fine", "p1 multiscale")
    )
    points = [(1.5, 7.5), (5.5, 8.0), (4.0, 3.0)]
    close(cut.probe(points), fitted.probe(points), 1e-5)
    close(multiscale.probe(points), fitted.probe(points), 0.01)
    assert cut.balance == pytest.approx(fitted.balance, rel=1e-4, abs=1e-4)
    assert multiscale.balance == pytest.approx(fitted.balance, rel=0.02, abs=0.05)
    fluxes = [felod.darcy_flux(each).x.array for each in (cut, fitted)]
    assert np.abs(fluxes[0]).sum() == pytest.approx(np.abs(fluxes[1]).sum(), rel=1e-3)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("bed", [None, 0.5])
def test_a_river_between_two_banks(kind, bed):
    """The flow is along x, and linear on each side."""
    sides = CLOSED | {"xmin": FixedValue(), "xmax": FixedValue()}
    ways = [{"along": [[(2, 0), (2, 3.3)], [(2, 3.3), (2, 8)]]}]
    ways += [{"where": lambda x, at=at: abs(x[0] - at) < 1e-3} for at in (2, 2.5)]
    for way, at in zip(ways, (2, 2, 2.5), strict=True):
        river = {"r": Conductance(1.0, bed, **way) if bed else FixedValue(1.0, **way)}
        terms = (
            {"boundary": sides, "inner": river} if "along" in way else {"boundary": sides | river}
        )
        found = solver_of(kind, *SQUARE, options={"tolerance": 1e-7}, **terms).solve()
        assert found.balance["r"] == pytest.approx(
            8 / (at - at**2 / 8 + (1 / bed if bed else 0)), rel=1e-4
        )


@pytest.mark.parametrize("kind", FINE)
def test_what_would_do_nothing_is_refused(kind):
    rock = felod.Grid(np.ones((4, 1)), active=[[False], [True], [True], [True]])
    nowhere = felod.Grid(np.ones((4, 1)), active=[[True], [False], [False], [False]])
    for terms, cause in (
        ({"boundary": {"xmin": FixedValue(1.0)}}, "xmin touches no active cell"),
        ({"boundary": {"xmin": FixedFlux(1.0)}}, "xmin touches no active cell"),
        ({"inner": {"r": Conductance(1, 1, where=lambda x: x[0] < 1)}}, "no active cell"),
        ({"inner": {"r": Conductance(nowhere, 1)}}, "no active cell"),
        ({"inner": {"r": FixedValue(along=[(9, 0), (9, 8)])}}, "no active cell"),
        ({"inner": {"r": FixedValue(along=[(3, 0)])}}, "two or more points"),
        ({"inner": {"r": Conductance(1, 1, where=lambda x: x[0] > 9)}}, "no part of a cell"),
        ({"boundary": {"r": FixedValue(where=lambda x: abs(x[0] - 4.7) < 0.01)}}, "along"),
        ({"boundary": {"r": FixedValue(along=[(3, 0), (3, 8)])}}, "Move it to `inner`"),
        ({"boundary": {"xmax": FixedValue(nowhere)}}, "has no data at"),
    ):
        with pytest.raises(felod.InputError, match=cause):
            problem_of(kind, *SQUARE, rock, **terms)
    problem_of(kind, *SQUARE, rock, boundary={"xmin": FixedFlux()})


@pytest.mark.parametrize("kind", KINDS)
def test_no_data_is_never_a_level_of_zero(kind):
    """By the maximum principle, the only level that is given holds everywhere."""
    known = np.array([[False, True], [True, True], [True, False], [True, True]])
    level, points = felod.Grid(np.where(known, 50.0, -9999), active=known), [(3, 3), (7, 7)]
    cases = [
        {"boundary": CLOSED, "inner": {"r": Conductance(level, 1.0)}},
        {"boundary": {"default": Conductance(level, 1.0)}},
        {"k": level, "boundary": {"default": FixedValue(level)}},
    ]
    cases += [] if "p1" in kind else [{"boundary": CLOSED, "inner": {"r": FixedValue(level)}}]
    for terms in cases:
        solver = solver_of(kind, *SQUARE, options={"tolerance": 1e-6}, **terms)
        assert solver.solve().probe(points) == pytest.approx([50, 50], abs=1e-5)
        if "k" in terms:
            history = felod.solve_transient(solver, [1.0], initial=level, probes=points)
            assert history.probes[0] == pytest.approx([50, 50], abs=1e-5)
        else:
            with pytest.raises(felod.InputError, match="initial value has no data"):
                felod.solve_transient(solver, [1.0], initial=level)
