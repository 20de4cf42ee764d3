"""Errors against another solution."""

from dataclasses import dataclass, replace

import dolfinx
import numpy as np

from felod_dolfinx.models.view import UserField, View
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.exceptions import InputError
from felod_dolfinx.solve.problem_solver import Solved, solution_of
from felod_dolfinx.solve.solution import Solution


@dataclass(frozen=True)
class Errors:
    """Relative errors. With P1 the energy norm has no jump term. Inactive cells do not count.

    Attributes:
        energy: In the norm of A^½ ∇u, or in that of a user's form.
        l2: In L².
        linf: In L∞.
        fine_region: The same on Ω₁, relative to the norms there; None if Ω₁ is empty.
    """

    energy: float
    l2: float
    linf: float
    fine_region: "Errors | None" = None


def compared(solution: Solution, reference: Solved | UserField) -> tuple[View, Array, Array]:
    """Return the view to measure in, a solution's error, and the reference. Collective."""
    view = solution.view
    found = view.comparable(solution.held)
    if isinstance(reference, dolfinx.fem.Function | np.ndarray):
        error = view.minus_field(solution.held, reference)
        return view, error, found - error
    other = solution_of(reference)
    if not other.view.has_cells_of(view):
        raise InputError("The two solutions are on different fine meshes. Solve both on one.")
    exact = other.view.comparable(other.held)
    other.view.warn_if_unlike(view)
    return other.view if len(other.model.inside) > 1 else view, found - exact, exact


def relative_errors(solution: Solved, reference: Solved | UserField) -> Errors:
    """Return the errors of a solution against a reference on the same fine mesh. Collective.

    Args:
        solution: A solution, or a solved `LinearProblem`.
        reference: The same, or a field like the solution's `u`. With finite volumes that has no
            bores, so the error of the drop between a well and its cell does not count.
    """
    found = solution_of(solution)
    view, error, exact = compared(found, reference)
    energies = view.energies(error, exact, found.data)
    others = [solution_of(reference)] if isinstance(reference, Solved) else []
    if others and not (found.varies() or others[0].varies()):
        energies[:] = 0.0  # both are constant, and their energies are round-off
    squares, peaks = np.stack([view.sizes(error), view.sizes(exact)], axis=1)

    def measure(cells: Array) -> Errors:
        norms = [
            np.abs(energies @ cells) ** 0.5,
            np.abs(squares @ cells) ** 0.5,
            (peaks * cells).max(axis=1),
        ]
        energy, l2, linf = (float(e / size) if size else np.inf if e else 0.0 for e, size in norms)
        return Errors(energy, l2, linf)

    inside = view.model.inside
    return replace(measure(inside | True), fine_region=measure(inside) if inside.any() else None)
