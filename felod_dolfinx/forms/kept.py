"""A form's matrix in blocks, kept up to date with a preconditioner and its calibration."""

from dataclasses import dataclass
from typing import Protocol

import dolfinx
import numpy as np

from felod_dolfinx.forms.compact_offline import AGEING
from felod_dolfinx.forms.owned import OnOwnedRows
from felod_dolfinx.linalg.blocks import BlockMatrix
from felod_dolfinx.linalg.error_bound import BoundedCG, Stalled
from felod_dolfinx.linalg.ksp import LinearSolver
from felod_dolfinx.models.form.null_space import NullSpaceLike, null_space_of
from felod_dolfinx.models.form.snapshot import Snapshot
from felod_dolfinx.models.form.statement import Statement
from felod_dolfinx.models.null_space import NullSpace
from felod_dolfinx.multilevel.method import Nodes
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.environment import one_blas_thread
from felod_dolfinx.runtime.indexing import LocalIndex
from felod_dolfinx.runtime.parallel import total

#: The steps after which the calibration counts as stalled, and a solve.
_MOST_IN_CALIBRATION, _MOST = 80, 400
#: A smaller eigenvalue of P A may belong to a form that is singular.
_LOWEST = 1e-3


class Inverse(Protocol):
    """A symmetric positive approximation of A⁻¹, with the KSP of its coarsest level."""

    solver: LinearSolver

    def apply(self, load: Array) -> Array:
        """Apply it to a load with a row for each owned node. Collective."""


class Builder(Protocol):
    """Builds an `Inverse` for the present values of a form, as `Offline` does."""

    nodes: Nodes

    def cycle(self, matrix: BlockMatrix, scale: float, fixed: Array) -> Inverse:
        """Return it, given A / scale and the mask of the local fixed unknowns. Collective."""

    def new_patches(self) -> int:
        """Return how many patch problems were solved since the latest call."""


class Unsuitable(Stalled):
    """The matrix itself is at fault, whatever the preconditioner."""


class Unsymmetric(Unsuitable):
    """The matrix differs from its transpose, in a `share` of its rows."""

    def __init__(self, share: float) -> None:
        super().__init__("needs a symmetric matrix")
        self.share = share


class Assembler:
    """Assembles forms with one sparsity, with no conditions. It is collective throughout."""

    def __init__(self, statement: Statement, form: dolfinx.fem.Form) -> None:
        self._components = statement.space.dofmap.bs
        self._assembled = dolfinx.fem.create_matrix(form)
        self._columns = LocalIndex.of_map(statement.comm, self._assembled.index_map(1))
        offsets = np.array(self._assembled.indptr[: self._columns.owned + 1])
        self._pattern = offsets, np.array(self._assembled.indices[: offsets[-1]])

    def matrix(self, form: dolfinx.fem.Form) -> BlockMatrix:
        """Return the owned rows. The next call overwrites them."""
        assembled, n = self._assembled, self._components
        assembled.set_value(0.0)
        dolfinx.fem.assemble_matrix(assembled, form)
        assembled.scatter_reverse()
        blocks = assembled.data.reshape(-1, n, n)[: len(self._pattern[1])]
        return BlockMatrix(*self._pattern, blocks, self._columns)


class BlockOperator(OnOwnedRows):
    """A / scale with a cycle, on the owned unknowns. The scale has the sign of the form.

    Attributes:
        cycle: The preconditioner, which may be that of an earlier matrix.
        fixed: The mask of the fixed unknowns.
    """

    cycle: Inverse

    def __init__(self, matrix: BlockMatrix, fixed: Array, null_space: NullSpace) -> None:
        comm, diagonal = matrix.columns.comm, matrix.diagonal.ravel()
        trace, count = total(comm, [diagonal.sum(), len(diagonal)])
        self.scale = float(trace / count)
        if not 0 < abs(self.scale) < np.inf:
            raise Unsuitable("needs a finite matrix")
        if total(comm, not (fixed[:, 0] | (diagonal / self.scale > 0)).all()):
            raise Unsuitable("needs a positive diagonal")
        super().__init__(comm, ~fixed, diagonal / self.scale, null_space)
        self.matrix = matrix.divided(self.scale)
        self._to_apply = self.matrix.without_zeros()
        self.fixed = fixed
        self._fixed_rows = np.flatnonzero(fixed)

    def _by_nodes(self, x: Array) -> Array:
        return x.reshape(-1, len(self.matrix.size))

    def apply(self, x: Array) -> Array:
        """Apply A / scale, fixed unknowns included."""
        return self._to_apply.times(self._by_nodes(x)).reshape(-1, 1)

    def precondition(self, load: Array) -> Array:
        """Apply the cycle."""
        return self.without_null_space(self.cycle.apply(self._by_nodes(load)).reshape(-1, 1))

    def balanced(self, load: Array) -> Array:
        """Leave out the fixed unknowns, in place, and the null space."""
        load[self._fixed_rows] = 0.0
        return self.without_null_space(load)

    def require_suitable(self, irregular: Array) -> None:
        """Test the symmetry and the null space."""

        def transposed(x: Array) -> Array:
            return self.matrix.transposed_times(self._by_nodes(x)).reshape(-1, 1)

        uneven = ~(self.asymmetry(irregular, self.apply, transposed) <= 1)
        count, rows = total(self.comm, [int(uneven.sum()), len(uneven)])
        if count:
            raise Unsymmetric(count / rows)
        if self.has_wrong_null_space():
            raise Unsuitable("has a wrong null space")


@dataclass(frozen=True)
class Prepared:
    """The matrix for some values of the coefficients, checked.

    Attributes:
        irregular: Irregular values between 1 and 2 at the free unknowns.
        first_steps: Those of the calibration when the cycle was new.
    """

    values: Snapshot
    operator: BlockOperator
    cg: BoundedCG
    irregular: Array
    first_steps: int


class KeptMatrix:
    """Keeps the matrix up to date with the form, and renews the cycle when that has aged.

    Attributes:
        dofs: The unknowns.
        null_space: That of the form.
        latest: The latest result of `prepare`, or None.

    Note:
        The constructor and the methods are collective.
    """

    def __init__(self, statement: Statement, nullspace: NullSpaceLike, builder: Builder) -> None:
        self.statement = statement
        self.builder = builder
        self._comm = comm = statement.comm
        dofmap = statement.space.dofmap
        self.dofs = LocalIndex.of_map(comm, dofmap.index_map, dofmap.bs)
        self.null_space = null_space_of(nullspace, self.dofs)
        self._assembler = Assembler(statement, statement.a)
        self.latest: Prepared | None = None

    def _fixed(self) -> Array:
        return self.dofs.anywhere(self.statement.fixed())[:, None]

    def with_same_conditions(self) -> Prepared | None:
        """Return the latest matrix, unless other unknowns are fixed now."""
        old, fixed = self.latest, self._fixed()[: self.dofs.owned]
        return (
            None if old is None or total(self._comm, (old.operator.fixed != fixed).any()) else old
        )

    @one_blas_thread()
    def prepare(self) -> Prepared:
        """Assemble A if it has changed, and run its calibration with the old cycle or a new one."""
        old, form = self.with_same_conditions(), self.statement.a
        if old and not total(self._comm, not old.values.is_current()):
            return old
        values, fixed = Snapshot(form), self._fixed()
        matrix = self._assembler.matrix(form)
        operator = BlockOperator(matrix, fixed[: self.dofs.owned], self.null_space)
        irregular = self.builder.nodes.irregular.reshape(-1, 1) * ~operator.fixed
        operator.require_suitable(irregular)
        if old:
            operator.cycle = old.operator.cycle
            try:
                cg = _cg(operator, irregular, int(AGEING * old.first_steps) + 1)
                self.latest = Prepared(values, operator, cg, irregular, old.first_steps)
                return self.latest
            except Stalled:
                del operator.cycle
        operator.cycle = self.builder.cycle(operator.matrix, operator.scale, fixed)
        cg = _cg(operator, irregular, _MOST_IN_CALIBRATION)
        self.latest = Prepared(values, operator, cg, irregular, cg.calibration_steps)
        return self.latest


def _cg(operator: BlockOperator, irregular: Array, most: int) -> BoundedCG:
    cg = BoundedCG(operator, operator.diagonal, irregular, _MOST, len(operator.matrix.size), most)
    if cg.lowest < _LOWEST:
        raise Stalled("has met a mode with next to no energy")
    return cg
