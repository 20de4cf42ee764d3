"""An exact solve on the stiff part of a body, for contrasts at which grains lock the coarse space.

A grain that is far stiffer than its surroundings moves as a whole for next to no energy. There are
more such grains than coarse functions. But the stiff part alone falls apart into small pieces, so
its factor is cheap, and a solve with it before and after the cycle sets them free.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse

from felod_dolfinx.linalg.blocks import BlockMatrix
from felod_dolfinx.linalg.cholesky.whole import Dissection, Factor
from felod_dolfinx.multilevel.cycle import SHIFT_WITH_PORES, FineMatrix
from felod_dolfinx.multilevel.voxels import Voxels
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.environment import memory_per_rank
from felod_dolfinx.runtime.exceptions import SolverError
from felod_dolfinx.runtime.parallel import total

#: A node is stiff if its diagonal is so many times that of a soft one, and so is a link.
_NODE, _LINK = 10.0, 3.0
#: Above this contrast on the diagonal, grains may lock the coarse space.
LOCKING = 300.0
#: The factor may take so many operations for each entry of A, which is the time of 200 cycles,
#: and this share of the memory.
_FLOPS, _MEMORY = 10_000, 0.25


def extremes(matrix: FineMatrix, free: Array) -> tuple[float, float]:
    """Return the size of the diagonal at a soft node and at a stiff one. Collective.

    A tenth of the nodes are softer than the first, and a thousandth stiffer than the second.
    """
    traces = (matrix.diagonal * free).sum(axis=1)[free.any(axis=1)]
    bins = np.clip(np.rint(4 * np.log2(traces)), -400, 400).astype(int) + 400
    counts = total(matrix.columns.comm, np.bincount(bins, minlength=801)).cumsum()
    soft, stiff = 2 ** ((np.searchsorted(counts, counts[-1] * np.array([0.1, 0.999])) - 400) / 4)
    return float(soft), float(stiff)


def _near_stiff_nodes(matrix: Voxels, is_stiff: Array) -> BlockMatrix:
    """Assemble the cells at those."""
    nodes, corners = matrix.columns, matrix.grid.corners
    is_near = np.zeros(nodes.size, bool)
    is_near[corners[nodes.with_ghosts(is_stiff)[corners].any(axis=1)]] = True
    part = matrix.assembled(nodes.anywhere(is_near)[: nodes.owned] | is_stiff)
    return part.plus_diagonal(SHIFT_WITH_PORES * matrix.grid.has_pores * part.diagonal)


def stiff_part(
    matrix: FineMatrix, free: Array, x: Array, soft: float
) -> tuple[Factor, BlockMatrix] | None:
    """Return a factor of some K ≥ A on the stiff nodes, and A's rows there. Collective.

    It is None if the factor costs too much.

    Args:
        matrix: A.
        free: The mask of the owned nodes' free unknowns.
        x: Their positions.
        soft: The size of the diagonal at a soft node.
    """
    if isinstance(matrix, Voxels):
        matrix = _near_stiff_nodes(matrix, matrix.diagonal.sum(axis=1) > _NODE * soft)
    nodes, rows, columns, n = matrix.columns, matrix.owners, matrix.indices, free.shape[1]
    is_stiff = nodes.with_ghosts(free & (matrix.diagonal.sum(axis=1) > _NODE * soft)[:, None])
    sizes = np.sqrt(np.einsum("nij,nij->n", matrix.blocks, matrix.blocks))
    within = is_stiff.any(axis=1)[rows] & is_stiff.any(axis=1)[columns]
    # The soft links would join all grains. Their sizes go to the diagonal instead.
    kept = within & (sizes > _LINK * soft)
    dropped = np.bincount(rows, sizes * (within & ~kept), nodes.owned)
    blocks = matrix.blocks * kept[:, None, None]
    blocks[rows == columns] += dropped[rows[rows == columns], None, None] * np.eye(n)
    dofs, part = replace(matrix, blocks=blocks).without_zeros().symmetric_part()

    no_mass, no_loads = (scipy.sparse.csr_array((dofs.size, count)) for count in (dofs.size, 0))
    plan = Dissection(dofs, part, no_mass, is_stiff.ravel(), nodes.with_ghosts(x), n).plan(no_loads)
    most = _FLOPS * total(nodes.comm, matrix.blocks.size)
    if plan.flops > most or plan.nbytes > _MEMORY * memory_per_rank(nodes.comm):
        return None
    try:
        factor = plan.factor(0.0, keep=True)
    except SolverError:  # a stiff piece floats
        return None
    own = replace(matrix, blocks=matrix.blocks * is_stiff.any(axis=1)[rows, None, None])
    return None if factor.negative else (factor, own.without_zeros())
