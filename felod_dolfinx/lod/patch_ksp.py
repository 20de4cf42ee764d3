"""The KSP of a patch: the sum of its condensed cells, on their skeletons and the multipliers."""

from mpi4py import MPI
from petsc4py import PETSc

import numba
import numpy as np
import scipy.sparse

from felod_dolfinx.linalg.cholesky.dense import FrontalFactor
from felod_dolfinx.linalg.cholesky.tree import analyse
from felod_dolfinx.linalg.ksp import (
    LinearSolver,
    petsc_matrix,
    saddle_point_matrix,
    saddle_point_scaling,
)
from felod_dolfinx.linalg.options import SolverOptions
from felod_dolfinx.lod.cell_store import CellStore
from felod_dolfinx.lod.patches import Patch
from felod_dolfinx.runtime.arrays import Array, Sparse, ranges_of
from felod_dolfinx.runtime.exceptions import IndefiniteError


@numba.njit(cache=True, fastmath={"contract", "reassoc"})
def _multiply(
    entries: Array, starts: Array, offsets: Array, index: Array, x: Array, y: Array
) -> None:
    local = np.empty(len(index))
    for at in range(len(index)):
        local[at] = x[index[at]] if index[at] >= 0 else 0.0
    for cell in range(len(starts)):
        first = offsets[cell]
        size = offsets[cell + 1] - first
        values = local[first : first + size]
        for i in range(size):
            unknown = index[first + i]
            if unknown >= 0:
                row = entries[starts[cell] + i * size : starts[cell] + (i + 1) * size]
                value = 0.0
                for j in range(size):
                    value += row[j] * values[j]
                y[unknown] += value


class _CellSum:
    """The patch matrix as a PETSc shell: a sum of cell matrices that is never formed."""

    def __init__(self, store: CellStore, patch: Patch, norm_bound: float) -> None:
        self._arrays = (
            store.entries,
            store.starts[patch.cells],
            patch.index.offsets,
            patch.index.values,
        )
        self.norm_bound = norm_bound

    def mult(self, _matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.set(0.0)
        _multiply(*self._arrays, np.array(x.array_r), y.array)


def _assembled(store: CellStore, patch: Patch) -> Sparse:
    index, sizes = patch.index, patch.index.counts
    rows = index.values.repeat(sizes.repeat(sizes))
    columns = index.values[ranges_of(index.offsets[:-1].repeat(sizes), sizes.repeat(sizes))]
    entries = store.entries[ranges_of(store.starts[patch.cells], sizes**2)]
    kept = (rows >= 0) & (columns >= 0)
    matrix = scipy.sparse.csr_array((entries[kept], (rows[kept], columns[kept])), (patch.size,) * 2)
    fine = len(patch.dofs)
    stiffness = matrix[:fine, :fine]
    if patch.floating and len(patch.constraints) == 0:  # the null space is the coarse level's job
        stiffness = stiffness + scipy.sparse.diags_array(1e-10 * stiffness.diagonal())
    return saddle_point_matrix(stiffness, matrix[fine:, :fine], matrix[fine:, fine:])


def patch_ksp(
    store: CellStore,
    patch: Patch,
    options: SolverOptions,
    *,
    keep: bool = False,
    definite: bool = False,
) -> LinearSolver:
    """Set up the KSP of a patch, with nested dissection as its PC unless the user chose one.

    Args:
        store: The condensed cells.
        patch: The patch.
        options: PETSc options.
        keep: Without it, the KSP is valid until the next one is set up from the same store.
        definite: Whether an A that is not positive on the patch is an error.
    """
    typical, largest, largest_multiplier = store.scales[patch.cells].T
    stiffness = (
        float(np.median(typical)) or float(largest.max()) or 1 / (largest_multiplier.max() or 1.0)
    )
    options = options.for_saddle_point()
    factor = None
    if "pc_type" not in options.values and not patch.floating:
        lower, upper = (corners[patch.cells] for corners in store.cells.boxes)
        tree = analyse(lower, upper, patch.index, len(patch.dofs), patch.size)
        factor = FrontalFactor(
            tree, store.entries, store.starts[patch.cells], store.workspace, keep
        )
        if definite and not factor.definite:
            raise IndefiniteError
    if factor is not None and factor.definite:
        bound = 10 * max(largest.max() / stiffness, largest_multiplier.max() * stiffness)
        matrix = PETSc.Mat().createPython(
            (patch.size,) * 2, _CellSum(store, patch, bound), comm=PETSc.COMM_SELF
        )
    else:
        matrix, factor = petsc_matrix(MPI.COMM_SELF, _assembled(store, patch)), None
    return LinearSolver(
        matrix,
        name=f"the patch of cluster {patch.cluster}",
        options=options,
        definite=False,
        preconditioner=factor,
        scaling=saddle_point_scaling(stiffness, len(patch.dofs), len(patch.constraints)),
    )
