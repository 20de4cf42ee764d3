"""Convergence rates, Proposition 1, and invariance under changes of units."""

import numpy as np
import pytest
import ufl
from support import box, close, l_shape, rough, slope, tensor, unstructured
from theorem_cases import corner, norms

import felod_dolfinx as felod


@pytest.mark.parametrize("preset", ["default", "paper"])
@pytest.mark.parametrize(("dim", "refinements"), [(2, (4, 8, 16)), (3, (8, 12, 16))])
@pytest.mark.long
def test_reference_converges_at_the_optimal_rates(dim, refinements, preset):
    def manufactured(mesh):
        x = ufl.SpatialCoordinate(mesh)
        skew = ufl.as_matrix(np.eye(dim) + 0.3 * np.ones((dim, dim)))
        return np.prod([ufl.sin(np.pi * x[i]) for i in range(dim)]), (
            0.5 + 0.2 * x[0] * x[1]
        ) * skew

    coarse, errors = unstructured(dim, 5 - dim), []
    exact, coefficient = manufactured(coarse)
    for refinement in refinements:
        mesh = felod.TwoScaleMesh(coarse, refinement, corner)
        problem = felod.DiffusionProblem(mesh, coefficient, -ufl.div(coefficient * ufl.grad(exact)))
        errors.append(
            norms(felod.solve_reference(problem, preset=preset).u, manufactured(mesh.fine)[0])
        )
    energy, l2 = slope(1 / np.array(refinements), errors)
    assert energy > 0.95
    assert l2 > 1.85


@pytest.mark.parametrize("dim", [2, 3])
def test_ideal_solution_equals_the_reference_in_the_fine_region(dim):
    mesh = felod.TwoScaleMesh(unstructured(dim, 3), 4, corner)
    problem = felod.DiffusionProblem(mesh, tensor(dim), 1.0)
    reference = felod.solve_reference(problem)
    for layers in ("ideal", 99):  # the second builds the ideal basis itself
        errors = felod.relative_errors(felod.FELOD(problem, layers=layers).solve(), reference)
        assert errors.energy > 0.01
        assert max(errors.fine_region.energy, errors.fine_region.linf) < 1e-10


def test_ideal_errors_fall_like_h_and_h_squared():
    counts, errors = np.array([4, 8, 16]), []
    for count in counts:
        mesh = felod.TwoScaleMesh(
            box([count, count]), 96 // count, felod.in_boxes([[[0.25] * 2, [0.5] * 2]])
        )
        problem = felod.DiffusionProblem(mesh, rough, 1.0)
        found = felod.relative_errors(
            felod.FELOD(problem, layers="ideal").solve(), felod.solve_reference(problem)
        )
        errors.append((found.energy, found.l2))
    assert (slope(1 / counts, errors) > [1, 2]).all()


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.long
def test_units_change_no_relative_error(dim):
    def results(length, factor):
        wells = [
            felod.Well("a", np.array([0.3, 0.4]) * length, 1e-3 * length, rate=1.0),
            felod.Well("b", np.array([0.75, 0.75]) * length, 1e-3 * length, pressure=0.0),
        ]
        coarse = box([12, 9] if dim == 2 else [6, 6, 1], [length] * dim)
        mesh = felod.TwoScaleMesh(coarse, 4, felod.around(wells))
        boundary = {"xmin": felod.FixedFlux(), "ymax": felod.FixedFlux()}
        problem = felod.DiffusionProblem(
            mesh, lambda x: factor * rough(x / length) ** 3, wells=wells, boundary=boundary
        )
        solution = felod.FELOD(problem, layers=1).solve()
        errors = felod.relative_errors(solution, felod.solve_reference(problem))
        pressure = solution.wells["a"].pressure * factor * length ** (dim - 2)
        return (
            errors.energy,
            errors.l2,
            errors.linf,
            felod.estimate_error(solution, warn_above=1).energy,
            pressure,
        )

    assert results(1.0, 1e-15) == pytest.approx(results(1.0, 1.0), rel=1e-7)
    assert results(1000.0, 1.0) == pytest.approx(results(1.0, 1.0), rel=1e-7)


def test_fine_region_everywhere_is_plain_fem():
    problem = felod.DiffusionProblem(
        felod.TwoScaleMesh(box([3, 3]), 4, lambda x: x[0] > -1), rough, 1.0
    )
    solution = felod.FELOD(problem).solve()
    close(solution.u.x.array, felod.solve_reference(problem).u.x.array)
    assert felod.estimate_error(solution).energy < 1e-10


def test_grading_pays_at_a_reentrant_corner():
    def exact(x):
        angle = np.mod(np.arctan2(x[1] - 0.5, x[0] - 0.5) + 1e-9, 2 * np.pi) - 1e-9
        return np.hypot(x[0] - 0.5, x[1] - 0.5) ** (2 / 3) * np.sin(2 * angle / 3)

    def error(**grading):
        mesh = felod.TwoScaleMesh(l_shape(8), 8, felod.around("corners"), **grading)
        problem = felod.DiffusionProblem(mesh, 1.0, boundary={"default": felod.FixedValue(exact)})
        return np.abs(felod.FELOD(problem).solve().u.x.array - exact(mesh.x.T)).max()

    assert error(refine_towards="corners", extra_levels=6) < error() / 8


def test_paper_penalty_that_is_too_small_is_reported():
    mesh = felod.TwoScaleMesh(box([4, 4]), 4, corner)
    problem = felod.DiffusionProblem(mesh, lambda x: 100 * rough(x), 1.0)
    with pytest.warns(felod.FelodWarning, match="penalty .* not positive definite"):
        solutions = [
            felod.FELOD(problem, preset="paper", patch_solver=kind).solve()
            for kind in ("condensed", "submesh")
        ]
    close(solutions[0].u.x.array, solutions[1].u.x.array, 1e-8)
    felod.FELOD(problem).solve()
