"""The cycle as a method: conjugate gradients on a user's form, with no matrix of DOLFINx's."""

import dolfinx
import numpy as np

from felod_dolfinx.forms.kept import Cycles, KeptMatrix, Prepared
from felod_dolfinx.forms.loop import KeptData, Loop, outcome_of
from felod_dolfinx.forms.method import Method, Outcome
from felod_dolfinx.forms.region import CellMasks, RegionTerms
from felod_dolfinx.forms.responses import RegionChanges, Responses
from felod_dolfinx.linalg import costs
from felod_dolfinx.linalg.error_bound import DEFAULT_TOLERANCE, BoundedCG, Stalled
from felod_dolfinx.linalg.options import PetscOptions
from felod_dolfinx.mesh.regions import RegionLike
from felod_dolfinx.models.form.null_space import NullSpaceLike
from felod_dolfinx.models.form.statement import NOT_FINITE, Statement
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.environment import one_blas_thread
from felod_dolfinx.runtime.exceptions import IndefiniteError, InputError, SolverError
from felod_dolfinx.runtime.parallel import total


class CycleMethod(Method):
    """Keeps the matrix, its cycle and the earlier solutions. It is collective throughout.

    Whatever it cannot vouch for is a stall. The next method names the fault of a form that lies
    outside the multiscale method.

    Args:
        statement: The problem.
        nullspace: As for `LinearProblem`.
        options: The PETSc options.
        fine_region: As for `LinearProblem`. With a null space, every change is assembled whole.
    """

    subject = "the multiscale iteration "
    is_multiscale = True

    def __init__(
        self,
        statement: Statement,
        nullspace: NullSpaceLike,
        options: PetscOptions,
        fine_region: RegionLike,
    ) -> None:
        self._statement = statement
        cells = None if fine_region is None else CellMasks(statement).named(fine_region)
        self._cells = cells if nullspace is None else None
        self._kept = KeptMatrix(statement, nullspace, Cycles(statement, options))
        self._data = KeptData[tuple[Array, Array]](statement, self._kept.dofs)
        self._loop = Loop(statement, lambda owned: owned)
        self._region: tuple[Prepared, RegionChanges] | None = None
        #: The latest solve's matrices and values, and what a slow cycle has cost on that matrix.
        self._latest: tuple[Prepared, BoundedCG, Array] | None = None
        self._excess = 0.0

    @one_blas_thread()
    def solve(self, tolerance: float | None) -> Outcome:
        """Iterate towards the fine solution."""
        tolerance, dofs, latest = tolerance or DEFAULT_TOLERANCE, self._kept.dofs, self._latest
        try:
            prepared, cg = self._present_matrix()
            if latest is None or latest[1] is not cg:
                self._excess = 0.0
            if self._kept.costs.is_outweighed(self._excess):
                raise Stalled("is slow, and its solves have added up to the cost of a factor")
            assemble = self._assembled_data
            load, boundary = self._data.get(assemble) if self._region else assemble()
            load = load / prepared.operator.scale
            found = self._loop.solve(cg, load, prepared.operator.fixed, boundary, tolerance)
        except (SolverError, IndefiniteError) as error:
            raise Stalled("has a patch or a coarse problem that could not be solved") from error
        size = self._kept.builder.new_patches(), prepared.coarse_size
        outcome = outcome_of("compact", cg, load, found, tolerance, size, dofs.with_ghosts)

        if prepared.first_steps > costs.SLOW_CYCLE:
            self._excess += self._kept.costs.excess("compact", found.steps)
        if self._region and latest is not None and found.steps:
            self._region[1].learn(found.values - latest[2])
        self._latest = prepared, cg, found.values
        self._statement.u.x.array[:] = dofs.with_ghosts(found.values)[:, 0]
        return outcome

    def coarse_level(self) -> Prepared:
        """Return the cycle's first one, with the whole present matrix."""
        return self._kept.prepare()

    def precondition(self, load: Array) -> Array:
        """Apply the preconditioner of the latest solve."""
        prepared, cg = self._latest[:2] if self._latest else self._present_matrix()
        values = cg.system.precondition(cg.system.balanced(load / prepared.operator.scale))
        return np.where(prepared.operator.fixed, load, values)

    def _present_matrix(self) -> tuple[Prepared, BoundedCG]:
        """Return the kept matrix, and the iteration on the present one, which may differ in Ω₁."""
        if self._region and self._region[0] is self._kept.with_same_conditions():
            prepared, changes = self._region
            if changes.update():
                return prepared, changes.cg()
        prepared = self._kept.prepare()
        if self._cells is None:
            return prepared, prepared.cg
        part = RegionTerms(self._statement, self._cells, prepared.values, prepared.operator.scale)
        self._region = prepared, RegionChanges(Responses(part, prepared, symmetric=True))
        return prepared, self._region[1].cg()

    def _assembled_data(self) -> tuple[Array, Array]:
        """Return the owned rows of ℓ and of the Dirichlet values."""
        dofs, null_space = self._kept.dofs, self._kept.null_space
        load = dolfinx.fem.assemble_vector(self._statement.L).array[:, None]
        if total(dofs.comm, not np.isfinite(load).all()):
            raise InputError(NOT_FINITE)
        if null_space.count:
            load = null_space.balanced(load)
        return dofs.summed_in_place(load), self._statement.fixed_values(dofs)[: dofs.owned, None]
