"""What the public solver classes share."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

from petsc4py import PETSc

import numpy.typing as npt

from felod_dolfinx.linalg.costs import BLOCK
from felod_dolfinx.runtime.atomic import PathLike
from felod_dolfinx.runtime.environment import one_blas_thread
from felod_dolfinx.runtime.exceptions import InputError, require_choice

if TYPE_CHECKING:  # a `LinearProblem` loads the multiscale method only if it needs it
    from felod_dolfinx.lod.storage import Header
    from felod_dolfinx.models.interface import FineModel
    from felod_dolfinx.models.view import UserField
    from felod_dolfinx.solve.scenarios import WellLayer
    from felod_dolfinx.solve.solution import Solution
    from felod_dolfinx.solve.solver import Solver
    from felod_dolfinx.solve.superposition import Scenario
    from felod_dolfinx.wells.coupling import WellResponse


class Request(NamedTuple):
    """What a solver's arguments ask of vibrations and waves.

    Attributes:
        model: That of the present problem, which gives K and M.
        is_fine: Whether they ask for the fine problem.
        is_plain: Whether they ask for the plain method on the solver's own basis.
        tolerance: The one that they give.
        with_basis: Gives the solver on wide patches, which it may have to build. Collective.
    """

    model: FineModel
    is_fine: bool
    is_plain: bool
    tolerance: float | None
    with_basis: Callable[[], Solver]


class BaseSolver:
    """What time steps, vibrations and plots need of a public solver. All methods are collective."""

    #: The solver under its wells' controls, for the problem as it is now.
    layer: WellLayer

    @property
    def engine(self) -> Solver:
        """The solver."""
        return self.layer.solver

    @property
    def with_basis(self) -> Solver:
        """The solver on wide patches."""
        return self.engine

    def _coarse_level(self) -> Any:
        """Return the basis that solves: a `Solver`, or a cycle's first level."""
        return self.with_basis

    def present_model(self) -> FineModel:
        """Return the fine model of the problem as it is now."""
        return self.engine.model

    @property
    def solution(self) -> Solution:
        """The latest solution, if it keeps one."""
        raise InputError(f"A solution is needed, not the {type(self).__name__}. Give its solve().")

    def request(self) -> Request:
        """Return what the arguments ask of vibrations and waves."""
        engine = self.engine
        engine.require_galerkin()
        is_fine = engine.multiscale is None
        is_plain = not is_fine and engine.tolerance is None
        return Request(engine.model, is_fine, is_plain, engine.settings.tolerance, lambda: engine)

    def _header(self) -> Header:
        """Return that of an offline file."""
        return {}, {}

    def _scenario(self, scenario: Mapping[str, Any]) -> Scenario:
        model, source = self.engine.model, scenario.get("source")
        data = model.present_data() if source is None else model.data_with(source)
        return self.layer.scenario(data, scenario.get("rates"), scenario.get("pressures"))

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
                solutions += self.layer.solve([self._scenario(scenario) for scenario in block])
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
        return self._coarse_level().coarse_matrix()

    @property
    def basis(self) -> PETSc.Mat:
        """The basis as a shell matrix from coarse to fine vectors, with its transpose."""
        return self._coarse_level().basis()

    def basis_function(self, point: npt.ArrayLike) -> UserField:
        """Return the basis function whose node is nearest to a point."""
        return self._coarse_level().basis_function(point)

    def set_preconditioner(self, pc: PETSc.PC) -> None:
        """Make a PC apply the two-level preconditioner, for a matrix on the fine unknowns."""
        self.with_basis.set_preconditioner(pc)
