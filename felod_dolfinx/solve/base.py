"""What the public solver classes share. Each only turns its arguments into a model and settings."""

from __future__ import annotations

import abc
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

from petsc4py import PETSc

import numpy.typing as npt

from felod_dolfinx.runtime.atomic import PathLike
from felod_dolfinx.runtime.environment import one_blas_thread
from felod_dolfinx.runtime.exceptions import InputError, require_choice

if TYPE_CHECKING:  # a `LinearProblem` loads the multiscale method only if it needs it
    from felod_dolfinx.models.view import UserField
    from felod_dolfinx.solve.scenarios import WellLayer
    from felod_dolfinx.solve.solution import Solution
    from felod_dolfinx.solve.solver import Solver
    from felod_dolfinx.solve.superposition import Scenario
    from felod_dolfinx.wells.coupling import WellResponse

#: The settings that an offline file depends on, and defaults for others.
Header = tuple[dict[str, object], dict[str, object]]


class Wishes(NamedTuple):
    """What a door's arguments ask of vibrations and waves.

    Attributes:
        solver: A solver of the present problem, for its model and to hold solutions.
        fine: Whether they ask for the fine problem.
        plain: Whether they ask for the plain method on the door's own basis.
        tolerance: The tolerance that they give.
    """

    solver: Solver
    fine: bool
    plain: bool
    tolerance: float | None


class BaseSolver(abc.ABC):
    """A public class that leads to the one `Solver`. All methods are collective."""

    #: The solver under its wells' controls, for the problem as it is now.
    layer: WellLayer

    @property
    def engine(self) -> Solver:
        """The solver."""
        return self.layer.solver

    @property
    def with_basis(self) -> Solver:
        """The solver to ask for the basis."""
        return self.engine

    @property
    def solution(self) -> Solution:
        """The latest solution, if it keeps one."""
        raise InputError(f"A solution is needed, not the {type(self).__name__}. Give its solve().")

    def wishes(self) -> Wishes:
        """Return what the arguments ask of vibrations and waves."""
        engine, settings = self.engine, self.engine.settings
        engine.require_galerkin()
        plain = engine.multiscale is not None and engine.tolerance is None
        return Wishes(engine, engine.multiscale is None, plain, settings.tolerance)

    @abc.abstractmethod
    def _header(self) -> Header:
        """Return that of an offline file."""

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
            for block in self.layer.blocks(listed):
                solutions += self.layer.solve([self._checked(scenario) for scenario in block])
        return solutions

    def well_response(self) -> WellResponse:
        """Return the matrix that maps the wells' rates to their bore pressures."""
        with one_blas_thread():
            return self.layer.well_response()

    def save(self, path: PathLike) -> None:
        """Write the offline stage to one file, which any number of ranks can load."""
        self.with_basis.save(path, self._header)

    @property
    def coarse_matrix(self) -> PETSc.Mat:
        """The Galerkin matrix. In a closed domain its largest diagonal entry is doubled."""
        return self.with_basis.require_multiscale().solver.matrix

    @property
    def basis(self) -> PETSc.Mat:
        """The basis as a shell matrix from coarse to fine vectors, with its transpose."""
        return self.with_basis.basis_matrix()

    def basis_function(self, point: npt.ArrayLike) -> UserField:
        """Return the basis function whose node is nearest to a point."""
        return self.with_basis.basis_function(point)

    def set_preconditioner(self, pc: PETSc.PC) -> None:
        """Make a PC apply the two-level preconditioner, for a matrix on the fine unknowns."""
        preconditioner = self.with_basis.preconditioner()
        pc.setType("python")
        pc.setPythonContext(preconditioner)
