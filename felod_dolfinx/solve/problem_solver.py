"""The public solver of a problem that does not change, and what stands for a solution."""

import contextlib
import functools
from collections.abc import Iterator, Mapping
from typing import Any, Self

from mpi4py import MPI

from felod_dolfinx.linalg.options import Options, PetscOptions, petsc_options_of
from felod_dolfinx.lod.storage import OfflineFile
from felod_dolfinx.mesh.regions import RegionLike
from felod_dolfinx.problem.inputs import FieldLike
from felod_dolfinx.runtime.environment import one_blas_thread
from felod_dolfinx.runtime.exceptions import InputError
from felod_dolfinx.solve.base import BaseSolver
from felod_dolfinx.solve.scenarios import WellLayer
from felod_dolfinx.solve.solution import Solution
from felod_dolfinx.solve.solver import Solver
from felod_dolfinx.wells.controls import ByWell


class ProblemSolver(BaseSolver):
    """A solver that has done its offline work, for a problem that does not change.

    Attributes:
        problem: The problem.
        settings: The settings in force, as a dict.
        dofs: The numbers of free "fine" and "coarse" unknowns.
        patches_solved: How many patch problems it took to make this solver.
    """

    _file: OfflineFile | None = None
    _prepares = True

    def __init__(self, engine: Solver, settings: Mapping[str, Any]) -> None:
        model, space = engine.model, engine.multiscale
        self._engine = engine
        if self._prepares or space is not None:
            self.layer  # noqa: B018
        self.problem: Any = model.problem
        self.tolerance = engine.tolerance
        self.settings = {**settings, "tolerance": engine.tolerance}
        is_fine = space is None and engine.is_galerkin
        coarse = 0 if is_fine else model.decomposition.function_count
        self.dofs = {"fine": model.free_size, "coarse": coarse}
        self.patches_solved = 0 if space is None else space.stage.solved

    @property
    def engine(self) -> Solver:
        """The solver."""
        return self._engine

    @functools.cached_property
    def layer(self) -> WellLayer:  # type: ignore[override]
        """The solver under its wells' controls."""
        return WellLayer(self._engine)

    @classmethod
    def _unprepared(cls, problem: object, **options: Any) -> Self:
        """Run the constructor, but leave a fine solver's factor to its first steady solve."""
        solver = cls.__new__(cls)
        solver._prepares = False
        cls.__init__(solver, problem, **options)  # type: ignore[arg-type]
        return solver

    @classmethod
    def _loaded(cls, file: OfflineFile, problem: object, options: Mapping[str, Any]) -> Self:
        """Run the constructor, which reads its offline stage from a file."""
        solver = cls.__new__(cls)
        solver._file = file
        cls.__init__(solver, problem, **{k: v for k, v in options.items() if v is not None})  # type: ignore[arg-type]
        return solver

    def solve(
        self,
        *,
        source: FieldLike | None = None,
        rates: ByWell | None = None,
        pressures: ByWell | None = None,
    ) -> Solution:
        """Solve the problem, or the same with another source or other well controls.

        Args:
            source: Replaces the problem's source.
            rates: Rates by well name, or one for each well. These wells go on rate control.
            pressures: The same for bore pressures. Wells named in neither keep their control.
        """
        return self.solve_many([{"source": source, "rates": rates, "pressures": pressures}])[0]

    def with_coefficient(self, coefficient: FieldLike, *, within: RegionLike = None) -> Self:
        """Return the solver for another coefficient, solving only the patches that see a change.

        The settings stay, and this solver and its solutions stay valid.

        Args:
            coefficient: The new one.
            within: Coarse cells, in any form that `fine_region` takes, outside which the old
                coefficient stays. This spares evaluating the new one on the whole fine mesh. With
                finite volumes it picks the grid's own cells.
        """
        with one_blas_thread():
            model = self.engine.model.with_coefficient(coefficient, within)
            other = object.__new__(type(self))
            ProblemSolver.__init__(other, self.engine.updated(model), self.settings)
        return other


@contextlib.contextmanager
def solving(comm: MPI.Comm, given: Options | None, prefix: str | None) -> Iterator[PetscOptions]:
    """Give the PETSc options for a block that sets up solvers, on one BLAS thread. Collective."""
    with one_blas_thread(), petsc_options_of(comm, given, prefix) as options:
        yield options


def require_solver(solver: BaseSolver) -> BaseSolver:
    """Return what a user gives as a solver, if it is one."""
    if not isinstance(solver, BaseSolver):
        raise InputError(f"A solver or a LinearProblem is needed, not {type(solver).__name__}.")
    return solver


#: A solved `LinearProblem` stands wherever a solution does.
Solved = Solution | BaseSolver


def solution_of(solved: Solved) -> Solution:
    """Return the solution behind whatever a user gives as one."""
    if not isinstance(solved, Solution | BaseSolver):
        raise InputError(f"A solution is needed, not {type(solved).__name__}.")
    return solved if isinstance(solved, Solution) else solved.solution
