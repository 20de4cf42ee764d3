"""From a user's form to the cycle on the compact basis, also as the PC of DOLFINx's KSP."""

from collections.abc import Iterator

from petsc4py import PETSc

import scipy.sparse

from felod_dolfinx.linalg.blocks import BlockMatrix
from felod_dolfinx.linalg.options import PetscOptions
from felod_dolfinx.lod.compact.cycle import Cycle
from felod_dolfinx.lod.compact.method import Nodes, build_cycle
from felod_dolfinx.models.form.statement import Statement
from felod_dolfinx.models.form.terms import FormTerms
from felod_dolfinx.runtime.arrays import Array, unrolled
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
        self._dofmap = statement.space.dofmap
        self._options = options
        self._terms = FormTerms(statement.a, statement)
        self.nodes = Nodes.of(statement.comm, statement.space)

    def cycle(self, matrix: BlockMatrix, scale: float, fixed: Array) -> tuple[Cycle, int]:
        """Return the cycle and its number of patches, given A / scale and the local fixed mask."""
        free = ~fixed.reshape(len(self.nodes.x), self.nodes.components)
        return build_cycle(self.nodes, matrix, free, self._scaled_terms(scale), self._options)

    def _scaled_terms(self, scale: float) -> Iterator[tuple[Array, Array]]:
        n, pairs = self.nodes.components, self._terms.pairs
        dofs = unrolled(self._dofmap.list, n)
        of_pairs = dofs[pairs].reshape(len(pairs), 2 * dofs.shape[1])
        for rows, matrices in self._terms.matrices([dofs, of_pairs]):
            matrices *= 1 / scale
            yield rows[:, ::n] // n, matrices


class CompactPC:
    """The cycle as the context of a Python PC. The constructor is collective.

    Args:
        statement: The problem.
        matrix: Its positive matrix in the AIJ format, with the conditions.
        sign: -1 if that is the negative of the form's.
        options: The PETSc options.

    Attributes:
        patches: The number of patch problems that it took.
        steps: Those of each solve so far, which its user lists.
    """

    @one_blas_thread()
    def __init__(
        self, statement: Statement, matrix: PETSc.Mat, sign: float, options: PetscOptions
    ) -> None:
        offline, self._components = Offline(statement, options), statement.space.dofmap.bs
        index = offline.nodes.index
        fixed = index.anywhere(statement.fixed().reshape(index.size, self._components))
        rows = scipy.sparse.csr_array(matrix.getValuesCSR()[::-1], matrix.getSizes()[0])
        blocks = BlockMatrix.of_sparse(rows, self._components, index)
        del rows
        diagonal = blocks.diagonal[~fixed[: index.owned]]
        trace, count = total(statement.comm, [diagonal.sum(), len(diagonal)])
        self._scale = trace / count
        blocks = blocks.divided(self._scale)
        self._cycle, self.patches = offline.cycle(blocks, sign * self._scale, fixed)
        self.steps: list[int] = []

    @property
    def has_aged(self) -> bool:
        """Whether the matrix has changed so much that a new cycle pays."""
        return bool(self.steps) and self.steps[-1] > AGEING * self.steps[0]

    @one_blas_thread()
    def apply(self, _pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Precondition a residual that is zero at the fixed unknowns."""
        load = x.array_r.reshape(-1, self._components) / self._scale
        y.array_w[:] = self._cycle.apply(load).ravel()
