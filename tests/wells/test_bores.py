"""The bore model where a fine cell is large beside the bore, a neighbour or a boundary."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from potentials import LineSources, axisymmetric, on_circle, rectangle, wedge
from support import arrays_of, box, close, from_arrays, quiet, unstructured

import felod_dolfinx as felod
from felod_dolfinx import FixedFlux, FixedValue, Well

SIDES = "xmin", "xmax", "ymin", "ymax"
SLAB = {"zmin": FixedFlux(), "zmax": FixedFlux()}
#: The side of the square whose centre is as far from a zero rim as that of the unit disc.
SQUARE = 1 / 0.5393526


def solver_for(coarse, refinement, coefficient, wells, boundary=None, method=felod.FELOD):
    mesh = felod.TwoScaleMesh(coarse, refinement, felod.around(wells))
    return method(felod.DiffusionProblem(mesh, coefficient, wells=wells, boundary=boundary))


def solved(*arguments):
    return solver_for(*arguments, method=felod.ReferenceSolver).solve()


@pytest.mark.long
@settings(max_examples=30)
@given(
    position=st.tuples(*[st.sampled_from([0.0007, 0.003, 0.0121, 0.03, 0.5, 0.613])] * 2),
    closed=st.sampled_from([(0, 0, 0, 0), (1, 0, 0, 0), (1, 0, 1, 0), (0, 1, 1, 1)]),
    ratio=st.sampled_from([1.0, 1e-4, 1e-2, 30.0, 1e4]),
    cells=st.sampled_from([(8, 8), (2, 50), (100, 1)]),
    skin=st.sampled_from([0.0, -1.5, 3.0]),
)
def test_well_in_a_rectangle(position, closed, ratio, cells, skin):
    boundary = {
        name: FixedFlux() for name, is_closed in zip(SIDES, closed, strict=True) if is_closed
    }
    wells = [Well("w", position, 2e-7, rate=1.0, skin=skin)]
    found = solver_for(box(cells), 8, [ratio, 1.0], wells, boundary).solve()
    scale = np.array([ratio**-0.5, 1.0])
    exact = scale[0] * on_circle(
        lambda x: rectangle(position * scale, x, scale, closed),
        position * scale,
        2e-7 * np.exp(-skin) * scale,
    )
    assert found.wells["w"].pressure == pytest.approx(exact, rel=0.01)


MESHES = pytest.mark.parametrize(
    "coarse", [box([8, 8]), unstructured(2, 8)], ids=["grid", "shaken"]
)


def turned(ratio, angle):
    turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    return turn * [ratio, 1.0] @ turn.T


@MESHES
@pytest.mark.parametrize("angle", [0.3, np.pi / 4, -np.pi / 4])
def test_tensor_across_the_mesh(coarse, angle):
    tensor, wells = turned(100.0, angle), [Well("w", (0.47, 0.52), 1e-3, rate=1.0)]

    def exact(x):
        offsets = x[:2].T - wells[0].position
        return -np.log((offsets @ np.linalg.inv(tensor) * offsets).sum(axis=1)) / (40 * np.pi)

    found = solved(coarse, 8, tensor, wells, {"default": FixedValue(exact)})
    assert found.wells["w"].pressure == pytest.approx(-np.log(0.55e-3) / (20 * np.pi), rel=0.01)


@MESHES
@pytest.mark.parametrize("angle", [0.05, 0.3, -0.6])
def test_extreme_tensor_makes_the_square_a_strip(coarse, angle):
    tensor = turned(1e4, angle)
    found = solved(coarse, 8, tensor, [Well("w", (0.47, 0.52), 1e-3, rate=1.0)])
    reach = 2 * np.sin(0.47 * np.pi) / (np.pi * tensor[0, 0] ** 0.5)
    assert found.wells["w"].pressure == pytest.approx(
        np.log(reach / 0.505e-3) / (200 * np.pi), rel=0.01
    )


@pytest.mark.parametrize("gap", [0.0025, 0.01, 0.04, 0.12])
def test_close_wells_and_probes(gap):
    places = np.array([(0.503, 0.501), (0.503 + gap, 0.501), (0.503, 0.501 + gap)])
    rates = [1.0, -1.0, 0.3]
    wells = [Well(str(i), places[i], 5e-4, rate=rates[i]) for i in range(3)]
    solver = solver_for(box([8, 8]), 8, 1.0, wells)

    def exact(x):
        return sum(q * rectangle(place, x, (1, 1)) for q, place in zip(rates, places, strict=True))

    solution, probes = solver.solve(), places[0] + np.outer([1e-3, 0.007, 0.03, 0.2], [-0.8, 0.6])
    expected = [on_circle(exact, place, 5e-4) for place in places]
    close([well.pressure for well in solution.wells.values()], expected, 0.002)
    close(solution.probe(probes), [exact(point) for point in probes], 0.002)
    assert np.linalg.eigvalsh(solver.well_response().matrix).min() > 0


@pytest.mark.parametrize("closed", [False, True])
@pytest.mark.parametrize("degrees", [60, 135, 270])
@pytest.mark.parametrize("distance", [0.004, 0.015])
def test_well_in_a_corner_of_any_angle(distance, degrees, closed):
    angle, count = np.radians(degrees), degrees // 45
    x = np.vstack([[0, 0], [(np.cos(a), np.sin(a)) for a in np.linspace(0, angle, count + 1)]])
    fan = from_arrays(x, np.array([(0, i, i + 1) for i in range(1, count + 1)]))
    source = distance * np.exp(0.4j * angle)
    green = wedge(source, angle, closed)
    boundary = {
        "arc": FixedValue(
            lambda x: green(x[0] + 1j * x[1]), where=lambda x: x[0] ** 2 + x[1] ** 2 > 0.5
        ),
        "default": FixedFlux() if closed else FixedValue(),
    }
    found = solved(fan, 48, 1.0, [Well("w", (source.real, source.imag), 1e-4, rate=1.0)], boundary)
    exact = on_circle(
        lambda x: green(np.array([x[0] + 1j * x[1]])), (source.real, source.imag), 1e-4
    )
    assert found.wells["w"].pressure == pytest.approx(exact, rel=0.01)


@pytest.mark.parametrize("other", [1e-3, 50.0, None])
def test_well_beside_another_material_or_a_wall(other):
    place, k = np.array([0.497, 0.51]), other or 0.0
    reflected = (1 - k) / (1 + k)

    def exact(x):
        own, image = (
            -np.log(np.hypot(x[0] - a, x[1] - place[1])) / (2 * np.pi) for a in (0.497, 0.503)
        )
        return own + reflected * np.where(x[0] < 0.5, image, own)

    grid = felod.Grid([[1.0], [other or 1.0]], active=[[True], [bool(other)]])
    found = solved(
        box([8, 8]), 8, grid, [Well("w", place, 1e-4, rate=1.0)], {"default": FixedValue(exact)}
    )
    assert found.wells["w"].pressure == pytest.approx(on_circle(exact, place, 1e-4), rel=0.01)


@pytest.mark.parametrize(
    ("width", "skin", "layers", "ratio", "opened"),
    [
        (80.0, -3.0, [1.0] * 8, 1.0, range(4, 8)),
        (80.0, -2.98, [1.0] * 8, 1.0, range(2, 5)),
        (8000.0, 0.0, [1.0] * 8, 1.0, range(6, 8)),
        (8000.0, 2.0, [1.0] * 8, 1.0, range(3, 4)),
        (80.0, 0.0, [1.0] * 8, 1e-4, range(2, 5)),
        (800.0, 0.0, [1.0] * 8, 1e-2, range(5, 8)),
        (80.0, 0.0, [1.0] * 8, 1e4, range(5, 8)),
        (4000.0, 0.0, [1.0, 1.0, 1e-5, 1.0, 1.0, 1e-5, 1.0, 1.0], 1.0, range(3, 5)),
        (800.0, 0.0, [3.0, 0.01, 1.0, 20.0, 0.3, 2.0, 2.0, 5.0], 0.1, range(1, 6)),
        (800.0, -2.0, [1e3, 1e-3, 1.0, 20.0, 1e-2, 2e2, 2.0, 5.0], 1.0, range(8)),
    ],
)
@pytest.mark.long
def test_partial_well_against_an_axisymmetric_solve(width, skin, layers, ratio, opened):
    interval = 2.5 * opened.start, 2.5 * opened.stop
    wells = [Well("w", (width / 2,) * 2, 0.1, rate=1.0, skin=skin, interval=interval)]
    grid = felod.Grid(np.outer(layers, [1, 1, ratio])[None, None], diagonal=True)
    found = solved(box([8, 8, 2], [width, width, 20.0]), 4, grid, wells, SLAB)
    pressure, rates = axisymmetric(0.1 * np.exp(-skin), width / SQUARE, layers, 2.5, opened, ratio)
    assert found.wells["w"].pressure == pytest.approx(pressure, rel=0.05)
    assert found.inflow("w").rates == pytest.approx(rates[list(opened)], abs=0.07)


@pytest.mark.parametrize(
    ("width", "ends", "diagonal", "skin"),
    [
        (80.0, [((25, 41, 8), (55, 41, 8))], (1, 1, 1), 0.0),
        (80.0, [((25, 33, 19.5), (55, 47, 19.5))], (1, 1, 1), 0.0),
        (80.0, [((30, 35, 3), (50, 45, 20))], (1, 1, 1), -1.0),
        (80.0, [((30, 35, 3), (50, 45, 15))], (1, 4, 0.01), 0.0),
        (8000.0, [((3500, 4100, 7), (4600, 4100, 7))], (1, 1, 1), 0.0),
        (8000.0, [((3900, 4030, 0), (4100, 4100, 20))], (1, 1, 1), 0.0),
        (8000.0, [((3500, 4100, 7), (4600, 4300, 12))], (1, 1, 1e-4), 0.0),
        (80.0, [((40.3, 40, 4), (40.3, 40, 14)), ((41, 40.2, 8), (41, 40.2, 20))], (1, 1, 1), 0.0),
        (80.0, [((30, 40, 10), (50, 40, 10)), ((41, 30, 10.6), (41, 50, 10.6))], (1, 1, 1), 0.0),
    ],
)
@pytest.mark.long
def test_wells_against_line_sources(width, ends, diagonal, skin):
    rates = (1.0, -1.0)[: len(ends)]
    exact = LineSources(ends, 0.1 * np.exp(-skin), 20.0, diagonal, rates)
    wells = [Well(str(i), a, 0.1, rate=rates[i], end=b, skin=skin) for i, (a, b) in enumerate(ends)]
    # Any constant may be added, so take the one that makes the rim's mean zero.
    rim = exact(np.array([[0, width / 2, width], [width / 2, 0, width / 2], [10, 10, 10]])).mean()
    boundary = SLAB | {"default": FixedValue(lambda x: exact(x) - rim)}
    found = solved(box([8, 8, 2], [width, width, 20.0]), 4, list(diagonal), wells, boundary)
    close([well.pressure for well in found.wells.values()], exact.pressures - rim, 0.05)
    probe = np.mean(ends[0], axis=0) + [-0.3, 0.4, -0.2]
    assert abs(found.probe([probe])[0] - exact(probe[:, None])[0] + rim) < 0.05 * abs(
        exact.pressures[0] - rim
    )


@pytest.mark.parametrize("mirror", [1, -1])
def test_partial_well_beside_a_side_in_3d(mirror):
    ends = (0.4, 41.0, 5.0), (0.4, 41.0, 15.0)
    exact = LineSources([ends], 0.1, 20.0, mirror=mirror)
    rim = exact(np.array([[80.0], [40], [10]]))[0] * (mirror > 0)
    boundary = (
        SLAB
        | {"default": FixedValue(lambda x: exact(x) - rim)}
        | ({"xmin": FixedFlux()} if mirror > 0 else {})
    )
    found = solved(
        box([8, 8, 2], [80, 80, 20.0]),
        4,
        1.0,
        [Well("w", ends[0], 0.1, rate=1.0, end=ends[1])],
        boundary,
    )
    assert found.wells["w"].pressure == pytest.approx(exact.pressures[0] - rim, rel=0.05)


@pytest.mark.long
@quiet
@settings(max_examples=12)
@given(seed=st.integers(0, 999), dim=st.sampled_from([2, 3]), closed=st.booleans())
def test_response_is_positive_definite(seed, dim, closed):
    rng = np.random.default_rng(seed)
    grid = felod.Grid(np.exp(3 * rng.standard_normal((6,) * dim)))
    places = rng.uniform(0.3, 0.7, 2) + [[0, 0], [0.02, 0.01], [-0.1, 0.15]]
    wells = [Well(str(i), places[i], 1e-3, rate=0.0, skin=rng.uniform(-2, 2)) for i in range(3)]
    boundary = {"default": FixedFlux()} if closed else None
    matrix = (
        solver_for(box([3] * dim, [1, 1, 0.1][:dim]), 4, grid, wells, boundary)
        .well_response()
        .matrix
    )
    close(matrix, matrix.T, 1e-7)
    assert np.linalg.eigvalsh(matrix).min() > 0


@pytest.mark.parametrize(("position", "skin"), [((0.5, 0.5), -5.0), ((0.005, 0.5), 0.0)])
def test_bore_that_leaves_the_domain_is_refused(position, skin):
    with pytest.raises(felod.InputError, match="bore of well 'w' leaves the domain"):
        solver_for(box([4, 4]), 4, 1.0, [Well("w", position, 0.01, rate=1.0, skin=skin)])


def test_wide_bore_in_a_tight_spot_is_refused():
    def tight(x):
        return np.where(np.hypot(x[0] - 0.5, x[1] - 0.5) < 0.1, 1e-3, 1.0)

    wells = [Well("w", (0.5, 0.5), 0.01, rate=1.0, skin=-3.0)]
    with (
        pytest.warns(felod.FelodWarning, match="varies within its effective radius"),
        pytest.raises(felod.InputError, match="flow against its pressure.*stimulated zone"),
    ):
        solver_for(box([8, 8]), 8, tight, wells)


def test_outside_the_models_range_there_is_a_remedy():
    x, cells = arrays_of(box([4, 4, 1]))
    centres = x[cells].mean(axis=1)
    notched = from_arrays(x, cells[(centres[:, 0] < 0.5) | (centres[:, 1] > 0.5)])
    wells = [Well("w", (0.48, 0.52), 1e-3, rate=1.0)]
    with pytest.warns(felod.FelodWarning, match="no right angle.*Raise the refinement"):
        solved(notched, 2, 1.0, wells, SLAB)
    solved(notched, 14, 1.0, wells, SLAB)

    mesh = felod.TwoScaleMesh(box([4, 4]), 4, felod.around(wells))
    problem = felod.DiffusionProblem(mesh, [100.0, 1.0], wells=wells)
    with pytest.warns(felod.FelodWarning, match="Peaceman's model does not suit"):
        felod.FELOD(problem, well_model="peaceman")
