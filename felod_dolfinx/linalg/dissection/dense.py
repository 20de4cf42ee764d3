"""The numeric half of a patch's nested dissection: dense Cholesky fronts in LAPACK.

The fine unknowns are eliminated front by front. The multipliers stay to the root, where their
Schur complement is negative semidefinite; pivoting there drops constraints that depend on others.
"""

from petsc4py import PETSc

import numba
import numpy as np
import scipy.linalg.lapack

from felod_dolfinx.linalg.dissection import blas
from felod_dolfinx.linalg.dissection.tree import NONE, Fronts
from felod_dolfinx.runtime.arrays import Array


@numba.njit(cache=True)
def _add_child(
    source: Array,
    width: int,
    rows: Array,
    columns: Array,
    low: int,
    high: int,
    target: Array,
    height: int,
) -> None:
    """Add a symmetric matrix's lower triangle to those columns of a front that are in [low, high).

    Entry i of the child, whose matrix is `width` wide, is its row `rows[i]` and the front's row
    `columns[i]`; the latter ascend. The `target` starts at the front's entry (low, low).
    """
    count = np.uint64(len(columns))
    for j in range(count):
        if low <= columns[j] < high:
            start = np.uint64(rows[j] * width)
            shift = np.uint64((columns[j] - low) * height - low)
            for i in range(j, count):
                target[shift + columns[i]] += source[start + rows[i]]


@numba.njit(cache=True)
def _factorise(
    f: Fronts, entries: Array, starts: Array, factor: Array, stacks: Array, ints: Array
) -> bool:
    size = len(f.position)
    where = np.zeros(size, dtype=np.uint32)
    longest = size + len(f.unknowns)
    rows, columns = np.empty((2, longest), dtype=np.uint32), np.empty((2, longest), dtype=np.uint32)
    counts, node_at = np.zeros(2, dtype=np.int64), np.full(size, -1)
    for front in range(len(f.children)):
        own, others = f.pivots[front + 1] - f.pivots[front], f.starts[front + 1] - f.starts[front]
        height = own + others
        for i in range(own):
            where[f.pivots[front] + i] = i
        for i in range(others):
            where[f.updates[f.starts[front] + i]] = own + i
        for side in range(2):
            child, count = f.children[front, side], 0
            if child >= 0:
                for count in range(1, f.starts[child + 1] - f.starts[child] + 1):
                    rows[side, count - 1] = count - 1
                    columns[side, count - 1] = where[f.updates[f.starts[child] + count - 1]]
            elif child != NONE:
                for node, unknown in enumerate(
                    f.unknowns[f.offsets[-1 - child] : f.offsets[-child]]
                ):
                    if unknown >= 0:
                        node_at[where[unknown]] = node
                for i in range(height):
                    if node_at[i] >= 0:
                        rows[side, count], columns[side, count], node_at[i] = node_at[i], i, -1
                        count += 1
            counts[side] = count

        panel = factor[f.panels[front] : f.panels[front + 1]]
        update = stacks[f.parity[front], f.stack[front] : f.stack[front] + others * others]
        for phase in range(2):
            if phase == 0 or own == 0:
                cleared = panel if phase == 0 else update
                for i in range(len(cleared)):
                    cleared[i] = 0.0
            else:
                top = blas.address(panel, 0)
                if not blas.cholesky(ints, own, top, height):
                    return False
                if others:
                    blas.divide(ints, True, others, own, top, height, top + 8 * own, height)
                    blas.minus_square(
                        ints, others, own, top + 8 * own, height, blas.address(update, 0)
                    )
            for side in range(2):
                child, count = f.children[front, side], counts[side]
                if count == 0:
                    continue
                if child >= 0:
                    source, width = stacks[f.parity[child], f.stack[child] :], count
                else:
                    source = entries[starts[-1 - child] :]
                    width = f.offsets[-child] - f.offsets[-1 - child]
                at = rows[side, :count], columns[side, :count]
                if phase == 0:
                    _add_child(source, width, at[0], at[1], 0, own, panel, height)
                else:
                    _add_child(source, width, at[0], at[1], own, height, update, others)
    return True


@numba.njit(cache=True)
def _substitute(
    f: Fronts, factor: Array, x: Array, work: Array, ints: Array, forward: bool
) -> None:
    """Sweep over the fronts. The rows of `x` are columns to BLAS, so it solves from the right."""
    width, count = x.shape[1], len(f.children)
    spare = blas.address(work, 0)
    for step in range(count):
        front = step if forward else count - 1 - step
        own, others = f.pivots[front + 1] - f.pivots[front], f.starts[front + 1] - f.starts[front]
        top, height = blas.address(factor, f.panels[front]), own + others
        pivots, updates = blas.address(x, f.pivots[front] * width), f.updates[f.starts[front] :]
        if own == 0 or (forward and not x[f.pivots[front] : f.pivots[front + 1]].any()):
            continue
        if forward:
            blas.divide(ints, True, width, own, top, height, pivots, width)
            if others:
                blas.multiply(
                    ints, True, width, others, own, pivots, top + 8 * own, height, 0.0, spare
                )
            for i in range(np.uint64(others)):
                row = updates[i]
                for j in range(np.uint64(width)):
                    x[row, j] += work[i, j]
        else:
            for i in range(np.uint64(others)):
                row = updates[i]
                for j in range(np.uint64(width)):
                    work[i, j] = x[row, j]
            if others:
                blas.multiply(
                    ints, False, width, own, others, spare, top + 8 * own, height, 1.0, pivots
                )
            blas.divide(ints, False, width, own, top, height, pivots, width)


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
        self.definite = _factorise(fronts, entries, starts, self._factor, stacks, self._ints)
        self._root = np.empty((0, 0))
        if self.definite and (count := int(fronts.starts[-1] - fronts.starts[-2])):
            start = fronts.stack[-2]
            schur = -np.tril(stacks[0, start : start + count**2].reshape(count, count).T)
            diagonal = schur.diagonal()
            scale = (diagonal > 0) / np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
            root, order, rank, _ = scipy.linalg.lapack.dpstrf(
                schur * np.outer(scale, scale), 1e-13, 1
            )
            self._root = root[:rank, :rank]
            self._kept = order[:rank] - 1
            self._scale = scale[self._kept, None]

    def solve(self, rhs: Array) -> Array:
        """Solve for each column."""
        fronts = self._fronts
        x = np.empty(rhs.shape)
        x[fronts.position] = rhs
        work = np.empty((np.diff(fronts.starts).max(), x.shape[1]))
        _substitute(fronts, self._factor, x, work, self._ints, True)
        multipliers = x[fronts.pivots[-1] :]
        residual, multipliers[:] = multipliers.copy(), 0.0
        if len(self._root):
            scaled = scipy.linalg.lapack.dpotrs(self._root, self._scale * residual[self._kept], 1)[
                0
            ]
            multipliers[self._kept] = -self._scale * scaled
        _substitute(fronts, self._factor, x, work, self._ints, False)
        return x[fronts.position]

    def apply(self, _pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Solve for a PETSc vector."""
        y.array[:] = self.solve(x.array_r[:, None])[:, 0]

    def matApply(self, _pc: PETSc.PC, x: PETSc.Mat, y: PETSc.Mat) -> None:
        """Solve for a dense PETSc matrix."""
        y.getDenseArray()[:] = self.solve(x.getDenseArray())
