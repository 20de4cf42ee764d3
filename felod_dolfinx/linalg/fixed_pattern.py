"""A matrix whose entries change often within one sparsity, with its direct solver."""

import functools
from typing import NamedTuple

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from felod_dolfinx.linalg import costs
from felod_dolfinx.linalg import ksp as ksps
from felod_dolfinx.linalg.blocks import BlockMatrix
from felod_dolfinx.linalg.options import SolverOptions
from felod_dolfinx.runtime.arrays import Array, ranges_of
from felod_dolfinx.runtime.exceptions import IndefiniteError
from felod_dolfinx.runtime.parallel import total

_NAME = "the coarse problem"


class Sparsity(NamedTuple):
    """The global row and column of some entries."""

    rows: Array
    columns: Array


def places_of(matrix: BlockMatrix, numbers: Array) -> tuple[Sparsity, Array]:
    """Return the entries between numbered unknowns, and where the blocks have them. Collective.

    Args:
        matrix: A square one.
        numbers: A global number for each owned unknown, or -1.
    """
    n = len(matrix.size)
    own = numbers.reshape(-1, n)
    nodes = np.flatnonzero((own >= 0).any(axis=1))
    counts = np.diff(matrix.offsets)[nodes]
    blocks = ranges_of(matrix.offsets[nodes], counts)
    rows = own[nodes.repeat(counts)].repeat(n, axis=1).ravel()
    columns = np.tile(matrix.columns.with_ghosts(own)[matrix.indices[blocks]], n).ravel()
    entries = (n**2 * blocks[:, None] + np.arange(n**2)).ravel()
    kept = (rows >= 0) & (columns >= 0)
    return Sparsity(rows[kept], columns[kept]), entries[kept]


def _keep_or_renew(ksp: PETSc.KSP, _load: PETSc.Vec, _x: PETSc.Vec) -> None:
    is_fast = ksp.getConvergedReason() > 0 and ksp.getIterationNumber() <= costs.STEPS_ON_OLD_FACTOR
    ksp.pc.setReusePreconditioner(is_fast)


class ReducedMatrix:
    """A PETSc matrix with a fixed sparsity, whose factor keeps its analysis.

    Args:
        comm: The ranks.
        size: The number of owned rows.
        places: Groups of this rank's entries. Those at one place add up.
        symmetric: Whether it is symmetric, and then it must be definite. Else it is a tangent of
            Newton's method, and an earlier factor preconditions GMRES while that is fast.

    Note:
        The constructor, the methods and the first use of `ksp` are collective.
    """

    def __init__(self, comm: MPI.Comm, size: int, places: list[Sparsity], symmetric: bool) -> None:
        self._comm = comm
        self._symmetric = symmetric
        # Destroying a parallel factor is collective, so here all ranks free what all have dropped.
        if comm.size > 1:
            PETSc.garbage_cleanup(comm)
        self.mat = PETSc.Mat().create(comm)
        self.mat.setSizes([(size, PETSc.DETERMINE)] * 2)
        self.mat.setType("aij")
        rows, columns = (np.concatenate(each) for each in zip(*places, strict=True))
        self.mat.setPreallocationCOO(rows.astype(PETSc.IntType), columns.astype(PETSc.IntType))
        self._right, self._result = self.mat.createVecs()
        self._entries = np.full(len(rows), np.nan)

    def set(self, entries: Array) -> None:
        """Take those of all groups. The factor stays if they are as they were."""
        if total(self._comm, not np.array_equal(entries, self._entries)):
            self._entries = np.empty(0)
            self.mat.setValuesCOO(entries)
            self._entries = entries

    @functools.cached_property
    def ksp(self) -> PETSc.KSP:
        """A direct solver. The matrix must have entries before its first use."""
        values = ksps.direct_options(self._symmetric, self._comm.size)
        # The last front stays with MUMPS, which then counts all negative pivots.
        values |= {"ksp_rtol": 1e-13, "ksp_atol": 0.0, "mat_mumps_icntl_13": 1}
        if not self._symmetric:
            values |= {"ksp_type": "gmres", "ksp_pc_side": "right"}
        options, ksp = SolverOptions(values=values), PETSc.KSP().create(self._comm)
        ksp.setOperators(self.mat)
        ksp.setOptionsPrefix(options.prefix)
        with ksps.reporting(_NAME), options.in_database():
            ksp.setFromOptions()
            ksp.setUp()
        if not self._symmetric:
            ksp.setPreSolve(_keep_or_renew)
        return ksp

    def solve(self, load: Array) -> Array:
        """Solve for the owned rows."""
        self._right.array_w[:] = load
        with ksps.reporting(_NAME):
            self.ksp.solve(self._right, self._result)
        if cause := ksps.divergence(self.ksp):
            raise ksps.failure(_NAME, cause)
        if ksps.negative_pivots(self.ksp):
            raise IndefiniteError
        return self._result.array_r.copy()  # type: ignore[no-any-return]
