"""What the public solver classes share. Each only turns its arguments into a model and settings."""

import abc
import contextlib
import itertools
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, Self

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import numpy.typing as npt

from felod_dolfinx.linalg.options import Options, PetscOptions, petsc_options_of
from felod_dolfinx.lod import storage
from felod_dolfinx.lod.iteration import Preconditioner, SteadyTwoLevel
from felod_dolfinx.lod.operator import basis_operator
from felod_dolfinx.mesh.regions import RegionLike
from felod_dolfinx.models.space import BLOCK
from felod_dolfinx.models.view import UserField
from felod_dolfinx.problem.inputs import FieldLike
from felod_dolfinx.runtime.atomic import PathLike
from felod_dolfinx.runtime.environment import one_blas_thread
from felod_dolfinx.runtime.exceptions import InputError, require_choice, require_point
from felod_dolfinx.solve.scenarios import Scenario, WellLayer
from felod_dolfinx.solve.solution import Solution
from felod_dolfinx.solve.solver import Solver
from felod_dolfinx.wells.controls import ByWell
from felod_dolfinx.wells.coupling import WellResponse


class Door(abc.ABC):
    """A public class that leads to the one `Solver`. All methods are collective."""

    #: The solver under its wells' controls, for the problem as it is now.
    layer: WellLayer

    @property
    def engine(self) -> Solver:
        """The solver."""
        return self.layer.solver

    @property
    def solution(self) -> Solution:
        """The latest solution, if it keeps one."""
        raise InputError(f"A solution is needed, not the {type(self).__name__}. Give its solve().")

    @abc.abstractmethod
    def _header(self) -> tuple[dict[str, object], dict[str, object]]:
        """Return the settings that an offline file depends on, and defaults for others."""

    def _checked(self, scenario: Mapping[str, Any]) -> Scenario:
        model, source = self.engine.model, scenario.get("source")
        data = model.present_data() if source is None else model.data_with(source)
        return self.layer.checked(data, scenario.get("rates"), scenario.get("pressures"))

    def solve_many(self, scenarios: Iterable[Mapping[str, Any]]) -> list[Solution]:
        """Solve for many right-hand sides, in blocks. Each scenario maps arguments of `solve`."""
        listed, solutions = list(scenarios), []
        for scenario in listed:
            if not isinstance(scenario, Mapping):
                raise InputError(
                    "A scenario must be a dict with the keys source, rates, pressures."
                )
            for key in scenario:
                require_choice("A scenario's key", key, ("source", "rates", "pressures"))
        with one_blas_thread():
            self.layer.expect(sum(scenario.get("source") is None for scenario in listed))
            for block in itertools.batched(listed, BLOCK):
                solutions += self.layer.solve([self._checked(scenario) for scenario in block])
        return solutions

    def well_response(self) -> WellResponse:
        """Return the matrix that maps the wells' rates to their bore pressures."""
        with one_blas_thread():
            return self.layer.well_response()

    def save(self, path: PathLike) -> None:
        """Write the offline stage to one file, which any number of ranks can load."""
        storage.save(path, self.engine.require_multiscale().stage, *self._header())

    @property
    def coarse_matrix(self) -> PETSc.Mat:
        """The Galerkin matrix. In a closed domain its largest diagonal entry is doubled."""
        return self.engine.require_multiscale().solver.matrix

    @property
    def basis(self) -> PETSc.Mat:
        """The basis as a shell matrix from coarse to fine vectors, with its transpose."""
        return basis_operator(self.engine.require_multiscale())

    def basis_function(self, point: npt.ArrayLike) -> UserField:
        """Return the basis function whose node is nearest to a point."""
        space = self.engine.require_multiscale()
        model, parts = space.model, space.model.decomposition
        where = np.array(require_point("point", point, (model.dim,)))
        if parts.function_count == 0:
            raise InputError("The coarse space is empty. Use more coarse cells.")
        distances = np.linalg.norm(parts.function_places() - where, axis=1)
        coefficients = np.zeros((len(distances), 1))
        if np.argmin(model.comm.allgather(distances.min(initial=np.inf))) == model.comm.rank:
            coefficients[distances.argmin()] = 1.0
        held = model.view.hold(space.prolong(coefficients)[:, 0])
        return model.view.field(held, "basis_function")

    def set_preconditioner(self, pc: PETSc.PC) -> None:
        """Make a PC apply the two-level preconditioner, for a matrix on the fine unknowns."""
        engine = self.engine
        space = engine.require_multiscale()
        two_level = engine.two_level if engine.tolerance else SteadyTwoLevel(space)
        pc.setType("python")
        pc.setPythonContext(Preconditioner(two_level))


class ProblemSolver(Door):
    """A solver that has done its offline work, for a problem that does not change.

    Attributes:
        problem: The problem.
        settings: The settings in force, as a dict.
        dofs: The numbers of free "fine" and "coarse" unknowns.
        patches_solved: How many patch problems it took to make this solver.
    """

    def __init__(self, engine: Solver, settings: Mapping[str, Any]) -> None:
        model, space = engine.model, engine.multiscale
        self.layer = WellLayer(engine)
        self.problem: Any = model.problem
        self.tolerance = engine.tolerance
        self.settings = {**settings, "tolerance": engine.tolerance}
        is_fine = space is None and engine.is_galerkin
        coarse = 0 if is_fine else model.decomposition.function_count
        self.dofs = {"fine": model.free_size, "coarse": coarse}
        self.patches_solved = 0 if space is None else space.stage.solved

    @classmethod
    def _around(cls, engine: Solver, settings: Mapping[str, Any]) -> Self:
        """Make one from a finished engine, with no offline stage."""
        door = cls.__new__(cls)
        ProblemSolver.__init__(door, engine, settings)
        return door

    def _header(self) -> tuple[dict[str, object], dict[str, object]]:
        return {}, {}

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
            return self._around(self.engine.updated(model), self.settings)


@contextlib.contextmanager
def solving(comm: MPI.Comm, given: Options | None, prefix: str | None) -> Iterator[PetscOptions]:
    """Give the PETSc options for a block that sets up solvers, on one BLAS thread. Collective."""
    with one_blas_thread(), petsc_options_of(comm, given, prefix) as options:
        yield options


def engine_of(solver: Door) -> Solver:
    """Return the solver behind whatever a user gives as one. Collective."""
    if not isinstance(solver, Door):
        raise InputError(f"A solver or a LinearProblem is needed, not {type(solver).__name__}.")
    return solver.engine


#: A solved `LinearProblem` stands wherever a solution does.
Solved = Solution | Door


def solution_of(solved: Solved) -> Solution:
    """Return the solution behind whatever a user gives as one."""
    if not isinstance(solved, Solution | Door):
        raise InputError(f"A solution is needed, not {type(solved).__name__}.")
    return solved if isinstance(solved, Solution) else solved.solution
