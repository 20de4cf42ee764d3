"""From a user's form to the cycle on the compact basis, also as the PC of DOLFINx's KSP."""

from collections.abc import Iterator

from petsc4py import PETSc

import scipy.sparse

from felod_dolfinx.linalg.blocks import BlockMatrix
from felod_dolfinx.linalg.options import PetscOptions
from felod_dolfinx.models.form.statement import Statement
from felod_dolfinx.models.form.terms import FormTerms
from felod_dolfinx.multilevel.cycle import Cycle
from felod_dolfinx.multilevel.method import Nodes, build_cycle
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.environment import one_blas_thread
from felod_dolfinx.runtime.parallel import total

#: A cycle serves a changed matrix while it takes at most so many times its first steps.
AGEING = 1.5


class Offline:
    """Builds cycles for the present values of a form. The constructor and `cycle` are collective.

    Attributes:
        nodes: Those of its space.
    """

    def __init__(self, statement: Statement, options: PetscOptions) -> None:
        self._options = options
        self._terms = FormTerms(statement.a, statement)
        self.nodes = Nodes.of(statement.comm, statement.space)
        self._new_patches = 0

    def cycle(self, matrix: BlockMatrix, scale: float, fixed: Array) -> Cycle:
        """Return the cycle, given A / scale and the mask of the local fixed unknowns."""
        free = ~fixed.reshape(len(self.nodes.x), self.nodes.components)
        terms = self._scaled_terms(scale)
        cycle, patches = build_cycle(self.nodes, matrix, free, terms, self._options)
        self._new_patches += patches
        return cycle

    def new_patches(self) -> int:
        """Return how many patch problems were solved since the latest call."""
        count, self._new_patches = self._new_patches, 0
        return count

    def _scaled_terms(self, scale: float) -> Iterator[tuple[Array, Array]]:
        n = self.nodes.components
        for rows, matrices in self._terms.matrices(self._terms.unknowns()):
            matrices *= 1 / scale
            yield rows[:, ::n] // n, matrices


class CompactPC:
    """Keeps a cycle, as the context of a Python PC. The constructor and `renew` are collective.

    Attributes:
        offline: What builds it.
    """

    def __init__(self, statement: Statement, options: PetscOptions) -> None:
        self._statement = statement
        self.offline = Offline(statement, options)
        self._conditions: tuple[int, ...] | None = None
        self._first_steps = self._latest_steps = 0

    def serves(self, conditions: tuple[int, ...]) -> bool:
        """Tell whether the cycle is for these conditions, and the matrix has changed but little."""
        return conditions == self._conditions and self._latest_steps <= AGEING * self._first_steps

    def record(self, steps: int) -> None:
        """Note the steps that a solve has taken."""
        if steps:
            self._first_steps, self._latest_steps = self._first_steps or steps, steps

    def give_up(self) -> bool:
        """Stop serving after a stall. Tell whether it had worked before, so that a new one may."""
        self._conditions = None
        return self._first_steps > 0

    @one_blas_thread()
    def renew(self, matrix: PETSc.Mat, sign: float, conditions: tuple[int, ...]) -> None:
        """Build the cycle.

        Args:
            matrix: The positive matrix in the AIJ format, with the conditions.
            sign: -1 if that is the negative of the form's.
            conditions: What tells the Dirichlet conditions and the null space from others.
        """
        index, components = self.offline.nodes.index, self.offline.nodes.components
        fixed = index.anywhere(self._statement.fixed().reshape(index.size, components))
        rows = scipy.sparse.csr_array(matrix.getValuesCSR()[::-1], matrix.getSizes()[0])
        blocks = BlockMatrix.of_sparse(rows, components, index)
        del rows
        diagonal = blocks.diagonal[~fixed[: index.owned]]
        trace, count = total(index.comm, [diagonal.sum(), len(diagonal)])
        self._scale = trace / count
        blocks = blocks.divided(self._scale)
        self._cycle = self.offline.cycle(blocks, sign * self._scale, fixed)
        self._conditions, self._first_steps, self._latest_steps = conditions, 0, 0

    @one_blas_thread()
    def apply(self, _pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Precondition a residual that is zero at the fixed unknowns."""
        load = x.array_r.reshape(-1, self.offline.nodes.components) / self._scale
        y.array_w[:] = self._cycle.apply(load).ravel()
