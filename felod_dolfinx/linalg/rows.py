"""Summing the ranks' parts of a matrix into owned rows, without its fixed unknowns."""

from mpi4py import MPI

import numpy as np
import scipy.sparse

from felod_dolfinx.linalg.ksp import with_diagonal
from felod_dolfinx.runtime.arrays import Array, Sparse
from felod_dolfinx.runtime.indexing import LocalIndex
from felod_dolfinx.runtime.parallel import sum_rows


def free_rows(dofs: LocalIndex, local: Sparse, fixed: Array) -> Sparse:
    """Return the owned rows, with the rows and columns of a mask emptied. Collective."""
    if fixed.any():
        free = scipy.sparse.diags_array(1.0 * ~fixed)
        local = free @ local @ free
    return sum_rows(dofs.comm, local.tocsr(copy=True), dofs.numbers(), dofs.ranges)


def regular_rows(dofs: LocalIndex, local: Sparse, fixed: Array) -> Sparse:
    """Do the same, but keep their diagonal, and give one to each empty row. Collective."""
    rows = free_rows(dofs, local, fixed)
    own = dofs.summed(np.abs(local.diagonal()))
    typical = dofs.comm.allreduce(own.max(initial=0.0), op=MPI.MAX) or 1.0
    empty = np.flatnonzero(rows.diagonal(dofs.first) == 0)
    return with_diagonal(rows, dofs.first, empty, np.where(own[empty] > 0, own[empty], typical))
