"""The tolerance, the preconditioner, the error estimate, time steps and eigenpairs."""

from petsc4py import PETSc

import numpy as np
import pytest
from support import box, close, rough, slope, unstructured

import felod_dolfinx as felod


def streaks(contrast):
    noise = felod.lognormal_field((96, 96), variance=1, lengths=(0.15, 0.02), angle=0.4, seed=1)
    return felod.Grid(np.where(noise.values > 2, contrast, 1.0))


def make_problem(contrast=1e4, dim=2, **options):
    wells = [felod.Well("w", (0.3, 0.6), 1e-4, rate=0.2)]
    mesh = felod.TwoScaleMesh(
        box([16, 16] if dim == 2 else [6, 6, 3]), 12 - 3 * dim, felod.around(wells)
    )
    return felod.DiffusionProblem(
        mesh, streaks(contrast) if dim == 2 else rough, 1.0, wells=wells, **options
    )


@pytest.mark.parametrize(("contrast", "dim"), [(1.0, 2), (1e3, 2), (1e6, 2), (1.0, 3)])
def test_tolerances_are_met(contrast, dim):
    problem = make_problem(contrast, dim, boundary={"xmin": felod.FixedValue(lambda x: x[1])})
    reference = felod.solve_reference(problem)
    for tolerance in (1e-2, 1e-5, 1e-8):
        solution = felod.FELOD(problem, tolerance=tolerance).solve()
        assert felod.relative_errors(solution, reference).energy < tolerance
        assert sum(solution.boundary_flux.values()) == pytest.approx(1.2, rel=1e-7)
    assert solution.iterations <= 30


def test_tolerance_below_round_off_warns():
    with pytest.warns(felod.FelodWarning, match="round-off"):
        felod.FELOD(make_problem(1e10), tolerance=1e-10).solve()


def test_preconditioner_serves_a_users_ksp():
    problem = make_problem()
    matrix = felod.ReferenceSolver(problem).matrix
    exact, load = matrix.createVecs()
    exact.array[:] = np.random.default_rng(0).random(exact.size)
    matrix.mult(exact, load)
    ksp = PETSc.KSP().create(matrix.comm)
    ksp.setOperators(matrix)
    ksp.setType("cg")
    ksp.setTolerances(rtol=1e-10)
    felod.FELOD(problem).set_preconditioner(ksp.pc)
    found = exact.duplicate()
    ksp.solve(load, found)
    assert 0 < ksp.getIterationNumber() <= 35
    close(found.array, exact.array, 1e-7)


@pytest.mark.parametrize(
    "options",
    [{}, {"layers": 1}, {"layers": "ideal"}, {"source_correctors": True}, {"tolerance": 1e-4}],
)
@pytest.mark.parametrize("contrast", [1.0, 1e6])
def test_estimate_is_near_the_true_error(contrast, options):
    problem = make_problem(contrast)
    solution = felod.FELOD(problem, **options).solve()
    estimate = felod.estimate_error(solution, warn_above=1)
    assert (
        0.7
        < estimate.energy / felod.relative_errors(solution, felod.solve_reference(problem)).energy
        < 1.3
    )
    assert np.linalg.norm(estimate.map.x.array) == pytest.approx(estimate.energy)


def test_large_estimate_names_a_setting():
    problem = felod.DiffusionProblem(felod.TwoScaleMesh(box([3, 3]), 6), rough, 1.0)
    with pytest.warns(felod.FelodWarning, match="source_correctors"):
        felod.estimate_error(felod.FELOD(problem, layers=2).solve())


def test_eigenvalues_converge_like_h_to_the_fourth():
    counts, errors = np.array([4, 8, 16]), []
    for count in counts:
        mesh = felod.TwoScaleMesh(
            box([count, count]), 64 // count, felod.in_boxes([[[0.25] * 2, [0.5] * 2]])
        )
        problem = felod.DiffusionProblem(mesh, rough)
        fine, _ = felod.lowest_eigenpairs(felod.ReferenceSolver(problem), 3)
        found, _ = felod.lowest_eigenpairs(felod.FELOD(problem, layers=6), 3)
        errors.append(found / fine - 1)
    assert (np.array(errors) > 0).all()
    assert (slope(1 / counts, errors) > 4).all()


def test_eigenpairs_of_the_square():
    mesh = felod.TwoScaleMesh(box([8, 8]), 8)
    values, modes = felod.lowest_eigenpairs(
        felod.FELOD(felod.DiffusionProblem(mesh, 3e-15)), 3, capacity=1e-9
    )
    close(values, 3e-6 * np.pi**2 * np.array([2, 5, 5]), 5e-3)
    close(np.abs(modes[0].x.array), 2 * np.sin(np.pi * mesh.x).prod(axis=1) / np.sqrt(1e-9), 0.02)
    closed = felod.DiffusionProblem(mesh, 1.0, boundary={"default": felod.FixedFlux()})
    close(felod.lowest_eigenpairs(felod.FELOD(closed), 2)[0], [0, np.pi**2], 2e-3)


@pytest.mark.parametrize(("dim", "responses"), [(2, False), (3, False), (3, True)])
@pytest.mark.long
def test_time_steps_follow_the_fine_ones_and_reach_the_steady_state(dim, responses):
    wells = [
        felod.Well("a", (0.3, 0.3), 1e-3, rate=1.0),
        felod.Well("b", (0.7, 0.6), 1e-3, pressure=0.5),
    ]
    mesh = felod.TwoScaleMesh(
        unstructured(2, 8) if dim == 2 else box([6, 6, 1]), 4, felod.around(wells)
    )
    boundary = {"xmin": felod.FixedValue(1.0), "default": felod.FixedFlux(0.1)}
    problem = felod.DiffusionProblem(mesh, rough, 0.3, wells=wells, boundary=boundary)
    times = np.append(np.linspace(0.01, 0.2, 20), [1.0, 1e3, 1e6, 1e9])
    options = {
        "capacity": lambda x: 1 + x[0],
        "initial": 1.0,
        "schedule": [{"start": 0.1, "rates": {"a": 2.0}}],
    }
    solver = felod.FELOD(problem, layers=2, well_responses=responses)
    found = felod.solve_transient(solver, times, fine_steps=False, **options)
    fine = felod.solve_transient(problem, times, tolerance=1e-8, **options)
    close(found.pressures["a"], fine.pressures["a"], 2e-3)
    close(found.rates["b"], fine.rates["b"], 2e-3)
    assert found.rates["a"][[9, 10]].tolist() == [1.0, 2.0]
    steady = solver.solve(rates={"a": 2.0})
    if responses:
        # The steps' space contains the steady one, and both give Galerkin solutions. So in energy
        # ‖fine − steady‖² = ‖fine − final‖² + ‖final − steady‖².
        exact, last, own = (s.u.x.array for s in (fine.final, found.final, steady))
        sides = np.column_stack([exact - own, exact - last, last - own])
        whole, left, gained = np.einsum("ij,ij->j", sides, solver.engine.model.stiffness @ sides)
        close(left + gained, whole)
    else:
        close(found.final.u.x.array, steady.u.x.array)
    close(found.final.wells["a"].pressure, steady.wells["a"].pressure)
    close(found.final.wells["b"].rate, steady.wells["b"].rate)
    assert found.final.boundary_flux == pytest.approx(steady.boundary_flux)
    with pytest.raises(felod.InputError, match="ascending"):
        felod.solve_transient(solver, [0.2, 0.1])
