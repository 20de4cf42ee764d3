"""Solving a user's form by conjugate gradients, with the compact basis in the preconditioner.

Whatever this solver cannot vouch for raises `Stalled`, and is left to the basis on wide patches.
That one also names the fault of a form that lies outside the method.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

from petsc4py import PETSc

import dolfinx
import numpy as np

from felod_dolfinx.linalg.blocks import BlockMatrix
from felod_dolfinx.linalg.checked import DEFAULT_TOLERANCE, Check, Checked, Stalled
from felod_dolfinx.linalg.options import PetscOptions
from felod_dolfinx.lod.compact.cycle import Cycle
from felod_dolfinx.models.form.null_space import NullSpaceLike, null_space_of
from felod_dolfinx.models.form.statement import NOT_FINITE, Snapshot, Statement
from felod_dolfinx.models.null_space import NullSpace
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.environment import one_blas_thread
from felod_dolfinx.runtime.exceptions import InputError
from felod_dolfinx.runtime.indexing import LocalIndex
from felod_dolfinx.runtime.parallel import total
from felod_dolfinx.solve.form.compact_offline import AGEING, Offline
from felod_dolfinx.solve.form.loop import Loop
from felod_dolfinx.solve.form.owned import OnOwnedRows

#: The steps after which the trial counts as stalled, and a solve.
_MOST_IN_TRIAL, _MOST = 80, 400
#: A smaller eigenvalue of P A may belong to a form that is singular.
_LOWEST = 1e-3


class _Operator(OnOwnedRows):
    """A / scale with a cycle, on the owned unknowns. The scale has the sign of the form.

    Attributes:
        cycle: The preconditioner, which may be that of an earlier matrix.
        fixed: The mask of the fixed unknowns.
    """

    cycle: Cycle

    def __init__(self, matrix: BlockMatrix, fixed: Array, null_space: NullSpace) -> None:
        comm, diagonal = matrix.columns.comm, matrix.diagonal.ravel()
        trace, count = total(comm, [diagonal.sum(), len(diagonal)])
        self.scale = float(trace / count)
        if not 0 < abs(self.scale) < np.inf:
            raise Stalled("needs a finite matrix")
        if total(comm, not (fixed[:, 0] | (diagonal / self.scale > 0)).all()):
            raise Stalled("needs a positive diagonal")
        super().__init__(comm, ~fixed, diagonal / self.scale, null_space)
        self.matrix = matrix.divided(self.scale)
        self._to_apply = self.matrix.without_zeros()
        self.fixed = fixed
        self._fixed_rows = np.flatnonzero(fixed)

    def _by_nodes(self, x: Array) -> Array:
        return x.reshape(-1, len(self.matrix.size))

    def apply(self, x: Array) -> Array:
        return self._to_apply.times(self._by_nodes(x)).reshape(-1, 1)

    def precondition(self, load: Array) -> Array:
        return self.without_null_space(self.cycle.apply(self._by_nodes(load)).reshape(-1, 1))

    def balanced(self, load: Array) -> Array:
        """Leave out the fixed unknowns, in place, and the null space."""
        load[self._fixed_rows] = 0.0
        return self.without_null_space(load)

    def require_suitable(self, irregular: Array) -> None:
        """Test the symmetry and the null space."""

        def transposed(x: Array) -> Array:
            return self.matrix.transposed_times(self._by_nodes(x)).reshape(-1, 1)

        if total(self.comm, not (self.asymmetry(irregular, self.apply, transposed) <= 1).all()):
            raise Stalled("needs a symmetric matrix")
        if self.has_wrong_null_space():
            raise Stalled("has a wrong null space")


@dataclass(frozen=True)
class _Prepared:
    """The matrix for some values of the coefficients, checked.

    Attributes:
        first_steps: Those of the trial when the cycle was new.
    """

    values: Snapshot
    operator: _Operator
    check: Check
    first_steps: int


class CompactSolver:
    """Keeps the matrix up to date with the form, and renews the cycle when that has aged.

    The constructor and the methods are collective, except where they say otherwise.
    """

    def __init__(
        self, statement: Statement, nullspace: NullSpaceLike, options: PetscOptions
    ) -> None:
        self._statement = statement
        self._comm = comm = statement.comm
        dofmap = statement.space.dofmap
        self._dofs = LocalIndex.of_map(comm, dofmap.index_map, dofmap.bs)
        self._null_space = null_space_of(nullspace, self._dofs)
        self._offline = Offline(statement, options)
        self._assembled = dolfinx.fem.create_matrix(statement.a)
        self._columns = LocalIndex.of_map(comm, self._assembled.index_map(1))
        offsets = np.array(self._assembled.indptr[: self._columns.owned + 1])
        self._pattern = offsets, np.array(self._assembled.indices[: offsets[-1]])
        self._prepared: _Prepared | None = None
        self._loop = Loop(statement, lambda owned: owned)

    @property
    def ksp(self) -> PETSc.KSP | None:
        """That of the cycle's last level, if there is one yet. Not collective."""
        return None if self._prepared is None else self._prepared.operator.cycle.solver.ksp

    def new_patches(self) -> int:
        """Return how many patch problems were solved since the latest call. Not collective."""
        return self._offline.new_patches()

    @one_blas_thread()
    def solve(self, tolerance: float) -> tuple[Checked, Callable[[], Array]]:
        """Return the result on the local unknowns, and what iterates further for an estimate."""
        prepared, dofs = self.prepare(), self._dofs
        operator, check = prepared.operator, prepared.check
        load = dolfinx.fem.assemble_vector(self._statement.L).array[:, None]
        if total(self._comm, not np.isfinite(load).all()):
            raise InputError(NOT_FINITE)
        if self._null_space.count:
            load = self._null_space.balanced(load)
        load = dofs.summed_in_place(load)
        load /= operator.scale
        boundary = self._statement.fixed_values(dofs)[: dofs.owned, None]
        found = self._loop.solve(check, load, operator.fixed, boundary, tolerance)
        if found.error > max(tolerance, DEFAULT_TOLERANCE):
            raise Stalled("is spoilt by round-off")

        def improve() -> Array:
            return dofs.with_ghosts(check.solve(load, found.values, found.error / 10).values)

        return replace(found, values=dofs.with_ghosts(found.values)), improve

    @one_blas_thread()
    def prepare(self) -> _Prepared:
        """Assemble A if it has changed, and run its trial with the old cycle or else a new one."""
        old, fixed = self._prepared, self._dofs.anywhere(self._statement.fixed())[:, None]
        if old and total(self._comm, (old.operator.fixed != fixed[: self._dofs.owned]).any()):
            old = None
        if old and not total(self._comm, not old.values.is_current()):
            return old
        values, operator = Snapshot(self._statement.a), self._operator(fixed[: self._dofs.owned])
        trial = self._offline.nodes.irregular.reshape(-1, 1) * ~operator.fixed
        operator.require_suitable(trial)
        if old:
            operator.cycle = old.operator.cycle
            try:
                check = self._check(operator, trial, int(AGEING * old.first_steps) + 1)
                self._prepared = _Prepared(values, operator, check, old.first_steps)
                return self._prepared
            except Stalled:
                del operator.cycle
        operator.cycle = self._offline.cycle(operator.matrix, operator.scale, fixed)
        check = self._check(operator, trial, _MOST_IN_TRIAL)
        self._prepared = _Prepared(values, operator, check, check.trial_steps)
        return self._prepared

    def _check(self, operator: _Operator, trial: Array, most: int) -> Check:
        check = Check(operator, operator.diagonal, trial, _MOST, len(operator.matrix.size), most)
        if check.lowest < _LOWEST:
            raise Stalled("has met a mode with next to no energy")
        return check

    def _operator(self, fixed: Array) -> _Operator:
        """Assemble A with no conditions, and scale its mean diagonal entry to one."""
        assembled, n = self._assembled, self._statement.space.dofmap.bs
        assembled.set_value(0.0)
        dolfinx.fem.assemble_matrix(assembled, self._statement.a)
        assembled.scatter_reverse()
        blocks = assembled.data.reshape(-1, n, n)[: len(self._pattern[1])]
        return _Operator(
            BlockMatrix(*self._pattern, blocks, self._columns), fixed, self._null_space
        )
