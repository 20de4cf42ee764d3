"""The parts of the method as a researcher gets them. Everything here is collective."""

import functools
import numbers
from collections.abc import Iterable

from petsc4py import PETSc

import dolfinx
import numpy as np
import numpy.typing as npt

from felod_dolfinx.decomposition import interpolation
from felod_dolfinx.decomposition.coarse_grid import holds
from felod_dolfinx.linalg.ksp import petsc_matrix
from felod_dolfinx.linalg.shell import Shell
from felod_dolfinx.lod import parts
from felod_dolfinx.lod.space import MultiscaleSpace
from felod_dolfinx.models.view import UserField
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.environment import one_blas_thread
from felod_dolfinx.runtime.exceptions import InputError, place, require_point
from felod_dolfinx.runtime.parallel import nearest, on_all_ranks


class CellCorrectors(list[UserField]):
    """The correctors of a coarse cell.

    Attributes:
        columns: For each, the column of `hats` that it corrects.
    """

    def __init__(self, fields: Iterable[UserField], columns: Array) -> None:
        super().__init__(fields)
        self.columns = columns


class Parts:
    """Those of a basis on wide patches; see `BaseSolver` for what each is."""

    def __init__(self, space: MultiscaleSpace) -> None:
        self._space = space
        self._model = space.model
        self._cells = space.model.decomposition

    def hats(self) -> PETSc.Mat:
        """Return P."""
        return interpolation.hats(self._cells)

    def interpolation(self) -> PETSc.Mat:
        """Return C."""
        columns = interpolation.constraint_columns(self._cells, with_fine_region=True)
        return interpolation.fine_by_coarse(self._cells, columns).transpose(PETSc.Mat())

    def basis(self) -> PETSc.Mat:
        """Return B as a shell matrix."""
        space, dofs = self._space, self._model.dofs
        shell = Shell(
            lambda c: space.prolong(c)[: dofs.owned],
            lambda load: space.restrict(dofs.as_parts(load)),
        )
        return shell.matrix(dofs.comm, dofs.owned, len(self.coarse_points()))

    @one_blas_thread()
    def sparse_basis(self) -> PETSc.Mat:
        """Return B."""
        return parts.sparse_basis(self._space.stage)

    @functools.cached_property
    def _coarse_matrix(self) -> PETSc.Mat:
        return petsc_matrix(self._model.comm, self._model.sign * self._space.stiffness_rows())

    def coarse_matrix(self) -> PETSc.Mat:
        """Return Bᵀ A B."""
        return self._coarse_matrix

    def coarse_points(self) -> Array:
        """Return where each owned function of the basis sits."""
        return self._cells.function_places()

    def _field(self, values: Array, name: str) -> UserField:
        view = self._model.view
        return view.field(view.hold(values), name)

    def basis_function(self, point: npt.ArrayLike) -> UserField:
        """Return the basis function whose node is nearest to a point."""
        where = require_point("point", point, (self._model.dim,))
        coefficients = nearest(self._model.comm, self.coarse_points(), where)
        return self._field(self._space.prolong(coefficients)[:, 0], "basis_function")

    def _cell(self, given: int | npt.ArrayLike) -> int:
        """Return our own number of the coarse cell of Ω₂ that a user names."""
        cells, comm = self._cells.cells, self._model.comm
        with on_all_ranks(comm):
            if isinstance(given, numbers.Integral):
                name, found = str(given), np.flatnonzero(cells.given == given).tolist()
            else:
                x = np.array(require_point("cell, unless a number,", given, (self._model.dim,)))
                name, x = f"at {place(x)}", x[None, : cells.corners.shape[2]]
                near = ((cells.boxes[0] <= x) & (x <= cells.boxes[1])).all(axis=1)
                found = [at for at in np.flatnonzero(near) if holds(cells.corners[at], x)]
            if not found:
                raise InputError(f"There is no coarse cell {name}.")
            if cells.in_fine_region[found].all():
                raise InputError(f"The coarse cell {name} lies in Ω₁, and so has no patch.")
        cell = int(found[cells.in_fine_region[found].argmin()])
        if len(set(comm.allgather(cell))) > 1:
            raise InputError("cell differs between the ranks. Give all its global number.")
        return cell

    def patch(self, cell: int | npt.ArrayLike) -> dolfinx.mesh.Mesh:
        """Return the fine cells of a coarse cell's patch."""
        layout = self._space.stage.correctors.layout.of_cell(self._cell(cell))
        return self._model.view.submesh(layout.patches.toarray()[0])

    @one_blas_thread()
    def correctors(self, cell: int | npt.ArrayLike) -> CellCorrectors:
        """Return its correctors."""
        columns, values = parts.cell_correctors(self._space.stage, self._cell(cell))
        return CellCorrectors((self._field(each, "corrector") for each in values.T), columns)
