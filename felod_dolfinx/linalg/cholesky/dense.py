"""The factor of a patch, which is a sum of its cells' dense matrices.

The fine unknowns are eliminated front by front. The multipliers stay to the root, where their
Schur complement is negative semidefinite; pivoting there drops constraints that depend on others.
"""

from petsc4py import PETSc

import numpy as np
import scipy.linalg.lapack

from felod_dolfinx.linalg.cholesky import blas
from felod_dolfinx.linalg.cholesky.fronts import NO_TERMS, factorise, remainder, sweep
from felod_dolfinx.linalg.cholesky.tree import Fronts
from felod_dolfinx.runtime.arrays import Array


def pivoted_root(matrix: Array, least: float) -> tuple[Array, Array, Array]:
    """Factorise a semidefinite matrix, given its lower triangle, until the pivots are that small.

    Returns:
        The L of L Lᵀ in a lower triangle, the rows that it has kept, and a column of the factors
        that have scaled those to a unit diagonal.
    """
    diagonal = matrix.diagonal()
    scale = (diagonal > 0) / np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
    root, order, rank, _ = scipy.linalg.lapack.dpstrf(matrix * np.outer(scale, scale), least, 1)
    kept = order[:rank] - 1
    return root[:rank, :rank], kept, scale[kept, None]


class Workspace:
    """Memory that one factorisation after another uses, as fresh pages cost more than the work."""

    def __init__(self) -> None:
        self._memory = np.empty(0)

    def take(self, size: int) -> Array:
        """Return so many numbers. What was taken before is lost."""
        if size > len(self._memory):
            self._memory = np.empty(0)
            self._memory = np.empty(size)
        return self._memory[:size]


class FrontalFactor:
    """The factorisation of a sum of condensed cell matrices, and a PETSc PC that applies it.

    Args:
        fronts: The plan of the elimination.
        entries: Dense symmetric matrices, one after the other.
        starts: Where that of each cell begins.
        workspace: Holds the temporaries, and the factor too unless it is to be kept.
        keep: Whether the factor must outlast the workspace's next use.

    Attributes:
        definite: False if the block of the fine unknowns is not positive definite. The object
            is then of no use.
        nbytes: The memory that the factor takes.
    """

    def __init__(
        self, fronts: Fronts, entries: Array, starts: Array, workspace: Workspace, keep: bool
    ) -> None:
        self._fronts = fronts
        self._ints = blas.scratch()
        size, stack = int(fronts.panels[-1]), int(fronts.stack[-1])
        memory = workspace.take(2 * stack + (0 if keep else size))
        stacks = memory[: 2 * stack].reshape(2, stack)
        self._factor = np.empty(size) if keep else memory[2 * stack :]
        self.nbytes = self._factor.nbytes
        given = (entries, starts), NO_TERMS, (self._factor, stacks)
        self.definite = factorise(fronts, *given, False, self._ints) == 0
        self._root = np.empty((0, 0))
        if self.definite and len(schur := remainder(fronts, stacks)):
            self._root, self._kept, self._scale = pivoted_root(-schur, 1e-13)

    def solve(self, rhs: Array) -> Array:
        """Solve for each column."""
        fronts = self._fronts
        x = np.array(rhs, dtype=float, order="C")
        sweep(fronts, self._factor, x, True, False, self._ints)
        multipliers = x[fronts.pivots[-1] :]
        residual, multipliers[:] = multipliers.copy(), 0.0
        if len(self._root):
            scaled = scipy.linalg.lapack.dpotrs(self._root, self._scale * residual[self._kept], 1)[
                0
            ]
            multipliers[self._kept] = -self._scale * scaled
        sweep(fronts, self._factor, x, False, False, self._ints)
        return x

    def apply(self, _pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Solve for a PETSc vector."""
        y.array[:] = self.solve(x.array_r[:, None])[:, 0]

    def matApply(self, _pc: PETSc.PC, x: PETSc.Mat, y: PETSc.Mat) -> None:
        """Solve for a dense PETSc matrix."""
        y.getDenseArray()[:] = self.solve(x.getDenseArray())
