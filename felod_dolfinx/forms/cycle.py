"""Solving a user's form by conjugate gradients, with the compact basis in the preconditioner.

Whatever this solver cannot vouch for raises `Stalled`, and is left to the basis on wide patches.
That one also names the fault of a form that lies outside the method.
"""

from petsc4py import PETSc

import dolfinx
import numpy as np

from felod_dolfinx.forms.compact_offline import Offline
from felod_dolfinx.forms.kept import KeptMatrix, Prepared
from felod_dolfinx.forms.loop import KeptData, Loop
from felod_dolfinx.forms.region.cells import CellMasks
from felod_dolfinx.forms.region.changes import RegionChanges
from felod_dolfinx.forms.region.part import RegionTerms
from felod_dolfinx.forms.region.responses import Responses
from felod_dolfinx.forms.values import Values
from felod_dolfinx.linalg.error_bound import DEFAULT_TOLERANCE, BoundedCG, Stalled
from felod_dolfinx.linalg.options import PetscOptions
from felod_dolfinx.mesh.regions import RegionLike
from felod_dolfinx.models.form.null_space import NullSpaceLike
from felod_dolfinx.models.form.statement import NOT_FINITE, Statement
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.environment import one_blas_thread
from felod_dolfinx.runtime.exceptions import InputError
from felod_dolfinx.runtime.parallel import total


class CompactSolver:
    """Solves with the present values of the forms.

    Args:
        statement: The problem.
        nullspace: As for `LinearProblem`.
        options: The PETSc options.
        fine_region: As for `LinearProblem`. It excludes a null space.

    Note:
        The constructor and the methods are collective, except where they say otherwise.
    """

    def __init__(
        self,
        statement: Statement,
        nullspace: NullSpaceLike,
        options: PetscOptions,
        fine_region: RegionLike,
    ) -> None:
        self._statement = statement
        self._cells = None if fine_region is None else CellMasks(statement).named(fine_region)
        self._kept = KeptMatrix(statement, nullspace, Offline(statement, options))
        self._data = KeptData[tuple[Array, Array]](statement, self._kept.dofs)
        self._loop = Loop(statement, lambda owned: owned)
        self._region: tuple[Prepared, Responses, RegionChanges] | None = None
        self._latest: Array | None = None

    @property
    def ksp(self) -> PETSc.KSP | None:
        """That of the cycle's last level, if there is one yet. Not collective."""
        latest = self._kept.latest
        return None if latest is None else latest.operator.cycle.solver.ksp

    def new_patches(self) -> int:
        """Return how many patch problems were solved since the latest call. Not collective."""
        return self._kept.builder.new_patches()

    def prepare(self) -> Prepared:
        """Bring the whole matrix and its cycle up to date."""
        return self._kept.prepare()

    @one_blas_thread()
    def solve(self, tolerance: float) -> Values:
        """Iterate towards the fine solution."""
        (prepared, cg), dofs = self._present_matrix(), self._kept.dofs
        assemble = self._assembled_data
        load, boundary = self._data.get(assemble) if self._region else assemble()
        load = load / prepared.operator.scale
        found = self._loop.solve(cg, load, prepared.operator.fixed, boundary, tolerance)
        if found.error > max(tolerance, DEFAULT_TOLERANCE):
            raise Stalled("is spoilt by round-off")
        if self._region and self._latest is not None and found.steps:
            self._region[1].add(found.values - self._latest)
            self._region[1].remember(found.values - self._latest)
        self._latest = found.values
        return Values.of(cg, load, found, dofs.with_ghosts)

    def _present_matrix(self) -> tuple[Prepared, BoundedCG]:
        """Return the kept matrix, and the check of the present one, which may differ in Ω₁."""
        if self._region and self._region[0] is self._kept.with_same_conditions():
            prepared, _, changes = self._region
            if changes.update():
                return prepared, changes.cg()
        prepared = self.prepare()
        if self._cells is None:
            return prepared, prepared.cg
        operator = prepared.operator
        part = RegionTerms(self._statement, self._cells, prepared.values, operator.scale)
        responses = Responses(part, prepared, symmetric=True)
        self._region = prepared, responses, RegionChanges(responses)
        return prepared, self._region[2].cg()

    def _assembled_data(self) -> tuple[Array, Array]:
        """Return the owned rows of ℓ and of the Dirichlet values."""
        dofs, null_space = self._kept.dofs, self._kept.null_space
        load = dolfinx.fem.assemble_vector(self._statement.L).array[:, None]
        if total(dofs.comm, not np.isfinite(load).all()):
            raise InputError(NOT_FINITE)
        if null_space.count:
            load = null_space.balanced(load)
        return dofs.summed_in_place(load), self._statement.fixed_values(dofs)[: dofs.owned, None]
