"""What files and pictures show of whatever a user gives them."""

from typing import TypeGuard

from felod_dolfinx.forms.linear_problem import LinearProblem
from felod_dolfinx.forms.nonlinear_problem import NonlinearProblem
from felod_dolfinx.models.form.mixed import MixedModel
from felod_dolfinx.models.view import View
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.exceptions import InputError
from felod_dolfinx.solve.problem_solver import Solved, solution_of
from felod_dolfinx.solve.reference import Problem, model_of


def _lacks_solution(item: object) -> TypeGuard[LinearProblem | NonlinearProblem]:
    """Tell whether it is a problem with a `u` alone: nonlinear, mixed or complex."""
    is_outside = isinstance(item, LinearProblem) and item._statement.why_not_nodal()
    return bool(is_outside) or isinstance(item, NonlinearProblem)


def view_of(problem: Problem | NonlinearProblem) -> View:
    """Return the view of any kind of problem, or of a solver's. Collective."""
    if _lacks_solution(problem):
        return MixedModel(problem._statement).view
    return model_of(problem).view  # type: ignore[arg-type]


def shown(solved: Solved | NonlinearProblem) -> tuple[View, Array]:
    """Return the view of a solution or of a solved problem, and its values there. Collective."""
    if not _lacks_solution(solved):
        found = solution_of(solved)  # type: ignore[arg-type]
        return found.view, found.held
    if solved.settings["solver"] is None:
        raise InputError("The problem has no solution yet. Call solve() first.")
    view = view_of(solved)
    return view, view.held_of(solved.u)
