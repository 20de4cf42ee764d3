"""Bore pressures against closed forms, and the wells' controls."""

import numpy as np
import pytest
import scipy.special
from support import box, close, from_arrays, l_shape, quiet, rough, unstructured

import felod_dolfinx as felod

RADIUS = 1e-5
CLOSED = felod.FixedFlux()
SLAB = {"zmin": CLOSED, "zmax": CLOSED}


def exact_pressure(point, radius=RADIUS, width=1.0):
    """The bore pressure of a unit rate in (0, width) x (0, 1), by the method of images."""
    x, y = point
    own = np.log(2 * np.sin(np.pi * y) / (np.pi * radius)) / (2 * np.pi)

    def strip(distance):
        cosh = np.cosh(np.pi * distance)
        return np.log((cosh - np.cos(2 * np.pi * y)) / (cosh - 1)) / (4 * np.pi)

    shifts = 2 * width * np.arange(-12, 13)
    return own + strip(shifts[shifts != 0]).sum() - strip(shifts + 2 * x).sum()


def solver_for(
    wells, coarse=None, refinement=16, coefficient=1.0, region=None, boundary=None, **options
):
    mesh = felod.TwoScaleMesh(
        coarse or box([8, 8]), refinement, felod.around(wells) if region is None else region
    )
    return felod.FELOD(
        felod.DiffusionProblem(mesh, coefficient, wells=wells, boundary=boundary), **options
    )


def pressure(well, **options):
    return solver_for([well], **options).solve().wells[well.name].pressure


def unit_well(position, radius=RADIUS, **options):
    return felod.Well("w", position, radius, rate=1.0, **options)


def test_the_closed_form_is_the_centre_wells():
    assert exact_pressure((0.5, 0.5)) == pytest.approx(
        np.log(0.5393526 / RADIUS) / (2 * np.pi), rel=1e-7
    )


@pytest.mark.parametrize("position", [(0.5, 0.5), (0.503, 0.498), (0.5, 0.504), (0.31, 0.62)])
@pytest.mark.parametrize("coarse", [box([8, 8]), box([7, 9]), unstructured(2, 8)])
def test_bore_pressure(position, coarse):
    assert pressure(unit_well(position), coarse=coarse) == pytest.approx(
        exact_pressure(position), rel=1e-3
    )


@quiet
@pytest.mark.parametrize("position", [(0.5, 0.5), (0.5, 0.51), (0.505, 0.5), (0.8, 0.3)])
def test_well_on_the_interface_or_outside(position):
    found = pressure(unit_well(position), region=lambda x: x[0] < 0.5)
    assert found == pytest.approx(exact_pressure(position), rel=1e-3)


def test_well_outside_the_fine_region_warns():
    with pytest.warns(felod.FelodWarning, match="outside the fine region.*: w"):
        pressure(unit_well((0.8, 0.3)), region=[], layers=2)


def test_peaceman_model():
    assert pressure(unit_well((0.5, 0.5)), well_model="peaceman") == pytest.approx(
        exact_pressure((0.5, 0.5)), rel=1e-3
    )


def test_well_in_a_closed_corner_is_a_quarter_of_the_centre_well():
    found = pressure(
        unit_well((0, 0)), coarse=box([4, 4], [0.5, 0.5]), boundary={"xmin": CLOSED, "ymin": CLOSED}
    )
    assert found == pytest.approx(4 * exact_pressure((0.5, 0.5)), rel=1e-3)


def test_coefficient_that_jumps_at_the_well():
    found = pressure(unit_well((0.5, 0.5)), coefficient=lambda x: np.where(x[0] < 0.5, 1.0, 9.0))
    assert found == pytest.approx(exact_pressure((0.5, 0.5)) / 5, rel=1e-3)


def test_anisotropy_and_skin():
    # Halving x makes A the identity, the square a rectangle, and the bore an ellipse.
    found = pressure(unit_well((0.5, 0.5), skin=2.0), coefficient=[4.0, 1.0])
    expected = (exact_pressure((0.25, 0.5), 0.75 * RADIUS, width=0.5) + 2.0 / (2 * np.pi)) / 2
    assert found == pytest.approx(expected, rel=1e-3)


def test_grading_resolves_a_ring_smaller_than_h():
    def coefficient(x):
        return np.where(np.hypot(x[0] - 0.5, x[1] - 0.5) < 0.004, 0.2, 1.0)

    well = unit_well((0.5, 0.5))
    mesh = felod.TwoScaleMesh(
        box([8, 8]), 8, felod.around([well]), refine_towards=[well], extra_levels=8
    )
    found = (
        felod.FELOD(felod.DiffusionProblem(mesh, coefficient, wells=[well]))
        .solve()
        .wells["w"]
        .pressure
    )
    assert found == pytest.approx(
        exact_pressure((0.5, 0.5)) + 4 * np.log(0.004 / RADIUS) / (2 * np.pi), rel=0.02
    )


@pytest.mark.parametrize("position", [(0.5, 0.5), (0.43, 0.52)])
def test_full_length_well_in_a_slab_gives_the_2d_pressure(position):
    found = pressure(
        unit_well(position), coarse=box([6, 6, 2], [1, 1, 0.25]), refinement=6, boundary=SLAB
    )
    assert 0.25 * found == pytest.approx(exact_pressure(position), rel=1e-3)


def test_layers_take_flow_in_proportion_to_their_permeability():
    layers = felod.Grid([[[1.0, 100.0, 10.0, 1.0]]])
    options = {
        "coarse": box([6, 6, 1], [1, 1, 0.25]),
        "refinement": 4,
        "boundary": SLAB,
        "layers": 2,
    }
    found = pressure(unit_well((0.5, 0.5)), coefficient=layers, **options)
    assert 0.25 * 28 * found == pytest.approx(exact_pressure((0.5, 0.5)), rel=1e-3)


@pytest.mark.long
def test_short_wells_in_open_space():
    """A sphere, and a slender rod, with the boundary held at their far field."""

    def far_field(x):
        return 1 / (4 * np.pi * np.linalg.norm(x - 0.5, axis=0))

    options = {
        "coarse": box([4, 4, 4]),
        "refinement": 6,
        "boundary": {"default": felod.FixedValue(far_field)},
    }
    sphere = pressure(unit_well((0.5, 0.5, 0.5), radius=0.05), **options)
    assert sphere == pytest.approx(1 / (4 * np.pi * 0.05), rel=5e-3)
    half = 1 / 6
    log = np.log(2 * half / RADIUS)  # Maxwell's series for the capacity of a thin cylinder
    rod = log / (4 * np.pi * half * (1 + (1 - np.log(2)) / log))
    upright = pressure(unit_well((0.5, 0.5), interval=(0.5 - half, 0.5 + half)), **options)
    step = half * np.array([2, 1, 2]) / 3
    slanted = pressure(unit_well(0.5 - step, end=0.5 + step), **options)
    assert (upright, slanted) == pytest.approx((rod, rod), rel=0.015)


@pytest.mark.parametrize("boundary", [{"xmin": felod.FixedValue(2.0)}, {"default": CLOSED}])
@pytest.mark.parametrize("dim", [2, 3])
def test_controls_are_consistent(dim, boundary):
    places = {"a": (0.25, 0.25), "b": (0.7, 0.3), "c": (0.5, 0.8)}
    rates = {"a": 3.0, "b": -1.0, "c": -2.0}
    wells = [felod.Well(name, places[name], 1e-3, rate=rates[name]) for name in places]
    solver = solver_for(wells, box([6, 6, 1][:dim]), 4, rough, boundary=boundary)
    first = solver.solve()
    pressures = {name: well.pressure for name, well in first.wells.items()}
    for names in ("a", "bc", "abc"):
        again = solver.solve(pressures={name: pressures[name] for name in names})
        close([again.wells[name].rate for name in rates], list(rates.values()))
        close([again.wells[name].pressure for name in rates], list(pressures.values()))
        close(again.u.x.array, first.u.x.array)
    response = solver.well_response()
    close(response.offset + response.matrix @ list(rates.values()), list(pressures.values()))


def test_a_block_equals_single_solves():
    wells = [
        felod.Well("a", (0.3, 0.3), 1e-3, rate=1.0),
        felod.Well("b", (0.7, 0.6), 1e-3, rate=0.5),
    ]
    solver = solver_for(
        wells, refinement=4, coefficient=rough, boundary={"xmin": felod.FixedValue(1.0)}
    )
    sources = [{"source": lambda x, k=k: np.sin(k * x[0])} for k in range(20)]
    scenarios = [{}, {"rates": [2.0, 0.0]}, *sources, {"source": 2.0, "pressures": {"b": 1.0}}]
    for scenario, solution in zip(scenarios, solver.solve_many(scenarios), strict=True):
        single = solver.solve(**scenario)
        close(solution.u.x.array, single.u.x.array)
        close(list(solution.boundary_flux.values()), list(single.boundary_flux.values()))
        assert solution.wells["a"].pressure == pytest.approx(single.wells["a"].pressure, rel=1e-10)


def test_theis_drawdown():
    well = unit_well((0.5, 0.5), radius=1e-3)
    solver = solver_for([well], box([16, 16]), 16, 2.0, boundary={"default": CLOSED})
    times = np.linspace(0, 0.01, 401)[1:]
    history = felod.solve_transient(
        solver,
        times,
        capacity=5.0,
        probes=[(0.55, 0.5)],
        schedule=[{"start": 0.005, "rates": {"w": 0.0}}],
    )

    def theis(r, t):
        return scipy.special.exp1(r**2 * 5 / (4 * 2 * np.maximum(t, 1e-300))) / (4 * np.pi * 2)

    for found, r in ((history.pressures["w"], 1e-3), (history.probes[:, 0], 0.05)):
        expected = theis(r, times) - theis(r, times - 0.005 - 1e-15)
        assert found[[100, 199, 399]] == pytest.approx(expected[[100, 199, 399]], rel=0.01)


@pytest.mark.parametrize(
    ("well", "cause"),
    [
        (lambda: unit_well((1.5, 0.5)), "outside the domain"),
        (lambda: unit_well((0.51, 0.49)), "outside the domain"),  # in the bounding box alone
        (lambda: unit_well((0.0, 0.3)), "fixed value"),
        (lambda: unit_well((0.2, 0.2, 0.2)), "in 2D"),
        (lambda: unit_well((0.2, 0.2), radius=0), "radius must be positive"),
        (lambda: felod.Well("w", (0.2, 0.2), 1e-3), "either a rate or a pressure"),
    ],
)
def test_bad_wells(well, cause):
    with pytest.raises(felod.InputError, match=cause):
        solver_for([well()], l_shape(4), 2)


def test_point_in_a_cells_bounding_box_but_outside_the_mesh():
    triangle = from_arrays(np.array([[0.0, 0], [1, 0], [0, 1]]), np.arange(3)[None])
    with pytest.raises(felod.InputError, match="outside the domain"):
        solver_for([unit_well((0.6, 0.6))], triangle, 4)
    with pytest.raises(felod.InputError, match="outside the domain"):
        solver_for([], triangle, 4).solve().probe([(0.6, 0.6)])


def test_bad_controls():
    solver = solver_for([felod.Well("producer", (0.5, 0.5), 1e-3, rate=1.0)], refinement=2)
    with pytest.raises(felod.InputError, match="Did you mean 'producer'"):
        solver.solve(rates={"prodcer": 1.0})
    with pytest.raises(felod.InputError, match="both a rate and a pressure"):
        solver.solve(rates=[1.0], pressures=[1.0])
