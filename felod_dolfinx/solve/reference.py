"""The reference solver: IPCDG on the fine mesh."""

from typing import Any

from petsc4py import PETSc

from felod_dolfinx.linalg.options import Options, petsc_options_of
from felod_dolfinx.models.ipcdg.forms import Penalty
from felod_dolfinx.models.ipcdg.on_fitted import fine_system
from felod_dolfinx.models.ipcdg.wells.model import WellModel
from felod_dolfinx.problem.diffusion import DiffusionProblem
from felod_dolfinx.runtime.environment import one_blas_thread
from felod_dolfinx.solve.fine import FineEngine
from felod_dolfinx.solve.solution import Solution
from felod_dolfinx.solve.solver import Solver
from felod_dolfinx.wells.controls import Controls


class ReferenceSolver(Solver):
    """Solves the fine IPCDG problem, and keeps its factorisation for further right-hand sides.

    Args:
        problem: The problem.
        preset: The interface terms, "default" or "paper". Use that of the solver to compare with.
        penalty: γ₀.
        well_model: "green" or "peaceman".
        petsc_options: Options of the KSP. The default is a direct solver, and for large
            problems in 3D classical multigrid.
        petsc_options_prefix: As for `FELOD`.

    Attributes:
        settings, dofs: As for `FELOD`.
    """

    def __init__(
        self,
        problem: DiffusionProblem,
        *,
        preset: str = "default",
        penalty: float = 10.0,
        well_model: str = "green",
        petsc_options: Options | None = None,
        petsc_options_prefix: str | None = None,
    ) -> None:
        system = fine_system(problem, Penalty(preset, penalty))
        given = petsc_options_of(system.comm, petsc_options, petsc_options_prefix)
        with one_blas_thread(), given as options:
            self._fine = FineEngine(system, WellModel(system, well_model), options.of("reference"))
            super().__init__(self._fine)
            if self._bores is None:
                self._fine.solver  # noqa: B018  (its set-up is the offline stage)
            else:
                self._bores.solver(Controls.of(problem.wells).by_pressure)
        self.dofs = {"fine": system.free_size, "coarse": 0}
        self.settings = {
            "preset": preset,
            "penalty": penalty,
            "well_model": well_model,
            "tolerance": None,
        }

    @property
    def matrix(self) -> PETSc.Mat:
        """The matrix on the mesh's `space`. The rows of fixed unknowns hold the diagonal alone."""
        return self._fine.solver.matrix


def solve_reference(problem: DiffusionProblem, **options: Any) -> Solution:
    """Solve the fine IPCDG problem once, with the options of `ReferenceSolver`. Collective."""
    return ReferenceSolver(problem, **options).solve()
