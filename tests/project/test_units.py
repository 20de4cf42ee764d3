"""No relative result depends on the units of A, of length, of pressure or of time."""

import functools

import dolfinx
import numpy as np
import pytest
import ufl
from hypothesis import example, given, settings
from hypothesis import strategies as st
from support import arrays_of, box, close, from_arrays, quiet, rough, tensor, unstructured

import felod_dolfinx as felod
from felod_dolfinx.comparison import FEOMsPGM, GMsFEM

METHODS = [
    {},
    {"layers": "ideal"},
    {"tolerance": 1e-9},
    {"patch_solver": "submesh", "layers": 1, "source_correctors": True},
    {"preset": "paper", "layers": 1},
    {"layers": 1, "petsc_options": {"patch_pc_type": "lu", "coarse_pc_type": "gamg"}},
]


def results(dim, refinement, method, walls, k=1.0, length=1.0, time=1.0, pressure=1.0):
    """Return what the public functions give, each divided by its unit."""
    rate = k * pressure * length ** (dim - 2)
    x, cells = arrays_of(unstructured(dim, 4 if dim == 2 else 2))
    wells = [
        felod.Well("a", np.array([0.3, 0.32]) * length, 1e-3 * length, rate=rate, skin=-1.0),
        felod.Well("b", np.array([0.02, 0.8]) * length, 1e-3 * length, pressure=0.2 * pressure),
    ]
    mesh = felod.TwoScaleMesh(
        from_arrays(x * length, cells), refinement, felod.around(wells, layers=0)
    )
    other = box([3] * dim, [length] * dim)
    source = dolfinx.fem.Function(dolfinx.fem.functionspace(other, ("DG", 1)))
    source.interpolate(
        lambda x: rough(x / length) * (x[0] < 0.5 * length) * k * pressure / length**2
    )

    def coefficient(x):
        return 0.2 * k * tensor(dim)(x / length)

    if walls:
        active = np.array([[True, True], [True, False], [False, True], [True, True]])
        active = active if dim == 2 else active[..., None]
        coefficient = felod.Grid(np.full(active.shape, k), active=active)
    boundary = {
        "xmax": felod.FixedValue(lambda x: pressure * x[1] / length),
        "ymin": felod.FixedFlux(0.3 * k * pressure / length),
    }
    problem = felod.DiffusionProblem(
        mesh, coefficient, source * ufl.as_ufl(2.0), wells=wells, boundary=boundary
    )
    shared = {"preset": "paper", "penalty": 30 * k} if "preset" in method else {}
    solver, reference = (
        felod.FELOD(problem, **method | shared),
        felod.ReferenceSolver(problem, **shared),
    )
    points = np.array([[0.31, 0.32, 0.5], [0.9, 0.4, 0.2]])[:, :dim] * length
    found = {}
    for name, solution in (("method", solver.solve()), ("reference", reference.solve())):
        found[f"{name} wells"] = [
            solution.wells["a"].pressure / pressure,
            solution.wells["b"].rate / rate,
        ]
        found[f"{name} probes"] = solution.probe(points) / pressure
        found[f"{name} flows"] = np.array(list(solution.boundary_flux.values())) / rate
    errors = felod.relative_errors(solver.solve(), solution)
    found["errors"] = [1.0, errors.energy, errors.l2, felod.estimate_error(solver.solve()).energy]
    found["flux"] = np.sort(np.abs(felod.darcy_flux(solution).x.array)) / rate
    found["response"] = solver.well_response().matrix * rate / pressure
    found["permeability"] = felod.effective_permeability(mesh, coefficient, **method | shared) / k
    capacity = k * time / length**2
    stepping = {"reference": reference, "method": solver}
    for name, each in list(stepping.items())[: 1 if method.get("layers") == "ideal" else 2]:
        schedule = [{"start": 0.015 * time, "rates": {"a": 0.0}}]
        history = felod.solve_transient(
            each,
            np.array([1e-4, 0.01, 0.02]) * time,
            capacity=capacity,
            schedule=schedule,
            probes=points,
        )
        found[f"{name} in time"] = np.append(history.pressures["a"], history.probes) / pressure
        if "tolerance" not in method:
            values, modes = felod.lowest_eigenpairs(each, 2, capacity=capacity)
            found[f"{name} eigenvalues"] = values * time
            found[f"{name} mode"] = np.abs(modes[0].x.array).max(keepdims=True) * np.sqrt(
                capacity * length**dim
            )
    if dim == 2 and not walls:
        plain = felod.DiffusionProblem(
            felod.TwoScaleMesh(mesh.coarse, refinement, felod.around(wells[:1])),
            coefficient,
            source,
            wells=wells[:1],
        )
        found["others"] = [
            each(plain).solve().wells["a"].pressure / pressure for each in (FEOMsPGM, GMsFEM)
        ]
    return found


in_plain_units = functools.cache(
    lambda dim, refinement, method, walls: results(dim, refinement, METHODS[method], walls)
)


def powers(low, high):
    return st.sampled_from([low, high]) | st.integers(low, high)


@quiet
@pytest.mark.parametrize(
    ("method", "shape", "exponents"),
    [
        (0, (3, 3, False), (-20, -6, 9, 7)),
        (0, (2, 4, True), (12, 6, -9, -6)),
        pytest.param(1, (2, 2, False), (-20, 6, 0, 0), marks=pytest.mark.long),
    ],
)
def test_extreme_units_change_nothing(method, shape, exponents):
    compare(method, shape, exponents)


@quiet
@pytest.mark.long
@pytest.mark.parametrize("method", range(len(METHODS)))
@settings(max_examples=4, phases=["explicit", "generate"])
@given(
    shape=st.sampled_from(
        [(2, 2, False), (2, 7, True), (3, 4, True), (2, 5, False), (3, 2, False)]
    ),
    exponents=st.tuples(powers(-20, 12), powers(-6, 6), powers(-9, 9), powers(-6, 8)),
)
@example(shape=(2, 4, True), exponents=(-20, -6, 9, 7))
def test_no_units_change_anything(method, shape, exponents):
    compare(method, shape, exponents)


def compare(method, shape, exponents):
    dim, refinement, walls = shape
    expected = in_plain_units(dim, refinement, method, walls)
    found = results(dim, refinement, METHODS[method], walls, *1.3 * 10.0 ** np.array(exponents))
    for name in expected:
        close(found[name], expected[name], 1e-5)


def test_the_papers_penalty_has_a_unit_and_says_so():
    problem = felod.DiffusionProblem(
        felod.TwoScaleMesh(box([4, 4]), 4, lambda x: x[0] < 0.3), 1e-12
    )
    with pytest.warns(felod.FelodWarning, match="scale the penalty with the coefficient"):
        felod.ReferenceSolver(problem, preset="paper")
