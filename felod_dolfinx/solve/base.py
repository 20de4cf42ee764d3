"""What the public solver classes share."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

from petsc4py import PETSc

import dolfinx
import numpy.typing as npt

from felod_dolfinx.linalg.costs import BLOCK
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.atomic import PathLike
from felod_dolfinx.runtime.environment import one_blas_thread
from felod_dolfinx.runtime.exceptions import InputError, require_choice

if TYPE_CHECKING:  # a `LinearProblem` loads the multiscale method only if it needs it
    from felod_dolfinx.lod.storage import Header
    from felod_dolfinx.models.interface import FineModel
    from felod_dolfinx.models.view import UserField
    from felod_dolfinx.solve.parts import CellCorrectors, Parts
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
        with_basis: Gives the solver on wide patches, if there can be one. Collective.
        is_tangent: Whether K is a tangent, whose vibrations have no load and no fixed values.
    """

    model: FineModel
    is_fine: bool
    is_plain: bool
    tolerance: float | None
    with_basis: Callable[[], Solver] | None = None
    is_tangent: bool = False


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
        """Return the basis that solves: its `Parts`, or a cycle's first level."""
        return self.with_basis.parts

    def _parts(self) -> Parts:
        """Return the same, if it is on wide patches."""
        if not hasattr(level := self._coarse_level(), "patch"):
            raise InputError("The compact basis has no wide patches. Give `coarse` or `layers`.")
        return level  # type: ignore[no-any-return]

    def _unknowns(self) -> Any:
        """Return the fine space, or its `Nodes`."""
        from felod_dolfinx.multilevel.nodes import Nodes

        model = self.engine.model
        return Nodes.at(model.dofs, model.nodes, 1)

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
        """The Galerkin matrix Bᵀ A B of (3.17). In a closed domain it is singular, as A is."""
        return self._coarse_level().coarse_matrix()

    @property
    def basis(self) -> PETSc.Mat:
        """The basis as a shell matrix from coarse to fine vectors, with its transpose."""
        return self._coarse_level().basis()

    def sparse_basis(self) -> PETSc.Mat:
        """Return the basis B of (3.16) as a sparse matrix, fine × coarse."""
        return self._coarse_level().sparse_basis()

    @property
    def coarse_points(self) -> Array:
        """The vertex or the node of each coarse function that this rank owns, a row for each."""
        return self._coarse_level().coarse_points()  # type: ignore[no-any-return]

    @property
    def hats(self) -> PETSc.Mat:
        """The sparse matrix P, fine × coarse, of the coarse functions without their correctors."""
        return self._parts().hats()

    @property
    def interpolation(self) -> PETSc.Mat:
        """The sparse matrix C of (3.3), coarse × fine, up to the scale of its rows."""
        return self._parts().interpolation()

    def patch(self, cell: int | npt.ArrayLike) -> dolfinx.mesh.Mesh:
        """Return the fine cells of a coarse cell's patch, which its whole cluster shares.

        Args:
            cell: A point in the cell, or its global number in the coarse mesh. The cells of a box
                grid are counted with the last axis fastest.

        Returns:
            A submesh of the fine mesh, whose `entity_map` leads to that one's cells. Finite volumes
            give a mesh with no such map.
        """
        return self._parts().patch(cell)

    def correctors(self, cell: int | npt.ArrayLike) -> CellCorrectors:
        """Return the correctors (3.14) of a coarse cell, which is given as for `patch`.

        They are a list of fields in the fine space, whose `columns` says which column of `hats`
        each corrects. B is P less the correctors of all cells.
        """
        return self._parts().correctors(cell)

    def basis_function(self, point: npt.ArrayLike) -> UserField:
        """Return the basis function whose node is nearest to a point."""
        return self._coarse_level().basis_function(point)

    def set_preconditioner(self, pc: PETSc.PC) -> None:
        """Make a PC a `Preconditioner`, for any definite matrix on the fine unknowns."""
        from felod_dolfinx.multilevel.preconditioner import Preconditioner

        pc.setType("python")
        pc.setPythonContext(Preconditioner(self._unknowns()))
