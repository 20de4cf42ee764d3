"""Estimates of the error: against the fine solution, and of the fine solution itself."""

from dataclasses import dataclass

import numpy as np

from felod_dolfinx.mesh.regions import ErrorMap
from felod_dolfinx.models.interface import FineModel
from felod_dolfinx.models.view import UserField
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.environment import one_blas_thread
from felod_dolfinx.runtime.exceptions import InputError, place, warn
from felod_dolfinx.solve.problem_solver import Solved, solution_of
from felod_dolfinx.solve.scenarios import improved


@dataclass(frozen=True)
class ErrorEstimate(ErrorMap):
    """An estimate of the relative energy error against the fine solution.

    Attributes:
        energy: The estimate.
        map: Its part in each coarse cell, on the mesh that was given: the coarse one, a user's
            fine one, or the grid. The squares over the coarse cells add up to that of `energy`.
        cells: The same for all coarse cells, in the solver's order.
    """

    energy: float
    map: UserField

    def in_cells_of(self, model: FineModel) -> Array:
        """Return `cells`, if the model has as many."""
        if len(self.cells) != len(model.inside):
            raise InputError("The estimate belongs to another solver. Give this solution's.")
        return self.cells


def estimate_error(solution: Solved, *, warn_above: float = 0.05) -> ErrorEstimate:
    """Estimate the error of an FE-LOD solution by a few steps of CG towards the fine one.

    Args:
        solution: A solution, a solved `LinearProblem`, or the final state of time steps. That of a
            fine solver has the error zero.
        warn_above: A larger estimate gives a warning that says which setting to change.

    Note:
        Collective.
    """
    found = solution_of(solution)
    model, view = found.model, found.view
    if not found.is_conforming:
        raise InputError("The comparison methods have no estimate. Use relative_errors.")
    with one_blas_thread():
        better = improved(found)
        error, whole = (
            view.comparable(view.hold(each)) for each in (better - found.values, better)
        )
        errors, sizes = view.energies(error, whole, found.data)
    # With jump terms a cell's share may be negative. Where u has no energy, all is round-off.
    shares = np.maximum(errors, 0.0) * model.varies(np.column_stack([better, found.values])).any()
    shares *= abs(errors.sum()) / (shares.sum() or 1.0)
    parts = np.sqrt(shares / (abs(sizes.sum()) or 1.0))
    energy = float(np.linalg.norm(parts))
    if energy > warn_above >= 0:
        worst = model.coarse_corners[parts.argmax()].mean(axis=0)
        advice = "Raise `layers`"
        is_corrected = found.solver is None or found.solver.settings.source_correctors
        if found.data.source is not None and not is_corrected:
            advice = "Turn on `source_correctors`, raise `layers`"  # the error is then like H
        warn(
            f"The estimated energy error is {energy:.1%}, and largest near {place(worst)}. "
            f"{advice}, extend the fine region there, or set a `tolerance`."
        )
    return ErrorEstimate(parts, model.coarse_corners, energy, view.coarse_field(parts))


def fine_mesh_error(solution: Solved) -> float:
    """Estimate the relative error of P1's flows and well results against the exact ones.

    It takes no solve. It is an estimate, and least sure where it is large; see `flow_bounds`.

    Note:
        Collective.
    """
    found = solution_of(solution)
    return found.view.mesh_error(found.held, found.data, found.flow.rates)
