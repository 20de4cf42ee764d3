"""The reference solver: the fine problem itself."""

from typing import Any, cast

from petsc4py import PETSc

from felod_dolfinx.linalg.options import Options
from felod_dolfinx.lod.settings import Settings
from felod_dolfinx.models.form.model import FormModel, UserForm
from felod_dolfinx.models.interface import FineModel
from felod_dolfinx.models.ipcdg.forms import Penalty
from felod_dolfinx.models.ipcdg.on_fitted import fine_system, warn_of_unused
from felod_dolfinx.models.ipcdg.system import FineSystem
from felod_dolfinx.models.volumes.model import VolumeModel
from felod_dolfinx.models.volumes.problem import VolumeProblem
from felod_dolfinx.problem.diffusion import DiffusionProblem
from felod_dolfinx.runtime.exceptions import warn_of_no_effect
from felod_dolfinx.solve.base import BaseSolver
from felod_dolfinx.solve.problem_solver import ProblemSolver, solving
from felod_dolfinx.solve.solution import Solution
from felod_dolfinx.solve.solver import Solver

Problem = DiffusionProblem | VolumeProblem | BaseSolver


def model_of(
    problem: Problem, penalty: Penalty | None = None, well_model: str = "green"
) -> FineModel:
    """Return the fine model of any kind of problem, or of a solver's. Collective."""
    if isinstance(problem, UserForm):
        return FormModel(problem).checked()
    if isinstance(problem, BaseSolver):
        return problem.present_model()
    if isinstance(problem, VolumeProblem):
        return VolumeModel(problem)
    return fine_system(problem, penalty or Penalty(), well_model)


class ReferenceSolver(ProblemSolver):
    """Solves the fine problem (2.7), and keeps its factorisation for further right-hand sides.

    Args:
        problem: A `DiffusionProblem`, a `VolumeProblem`, or a `LinearProblem` at its present
            values. The next three arguments are for the first.
        preset: The interface terms, "default" or "paper". Use that of the solver to compare with.
        penalty: γ₀.
        well_model: "green" or "peaceman".
        petsc_options: Options of the KSP. The default is a direct solver, and for large
            problems in 3D algebraic multigrid.
        petsc_options_prefix: As for `FELOD`.

    Attributes:
        settings, dofs: As for `FELOD`.
    """

    def __init__(
        self,
        problem: Problem,
        *,
        preset: str = "default",
        penalty: float = 10.0,
        well_model: str = "green",
        petsc_options: Options | None = None,
        petsc_options_prefix: str | None = None,
    ) -> None:
        model = model_of(problem, Penalty(preset, penalty), well_model)
        shown = {"preset": preset, "penalty": penalty, "well_model": well_model}
        if isinstance(problem, DiffusionProblem):
            warn_of_unused(cast(FineSystem, model))
        else:
            given = {"preset": preset != "default", "well_model": well_model != "green"}
            warn_of_no_effect(f"the problem has {model.name}", penalty=penalty != 10, **given)
        settings = Settings(keeps_responses=model.wells.are_nodes)
        with solving(model.comm, petsc_options, petsc_options_prefix) as options:
            super().__init__(Solver.of(model, settings, options), shown)

    @property
    def matrix(self) -> PETSc.Mat:
        """The matrix on the fine unknowns. The rows of fixed ones hold the diagonal alone."""
        return self.engine.fine.solver.matrix


def solve_reference(problem: Problem, **options: Any) -> Solution:
    """Solve the fine problem once, with the options of `ReferenceSolver`. Collective."""
    return ReferenceSolver(problem, **options).solve()
