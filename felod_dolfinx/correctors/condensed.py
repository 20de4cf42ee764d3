"""The fast patch solver: a KSP on the condensed cells' facets and the multipliers."""

from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numba
import numpy as np
import scipy.sparse

from felod_dolfinx.correctors.condensation import CondensedCells
from felod_dolfinx.correctors.frontal import FrontalFactor
from felod_dolfinx.correctors.fronts import analyse
from felod_dolfinx.correctors.patches import Patch
from felod_dolfinx.runtime.arrays import Array, distinct
from felod_dolfinx.runtime.ksp import (
    LinearSolver,
    petsc_matrix,
    saddle_point_matrix,
    saddle_point_scaling,
)
from felod_dolfinx.runtime.options import SolverOptions


@numba.njit(cache=True, fastmath={"contract", "reassoc"})
def _multiply(matrices: Array, slots: Array, index: Array, x: Array, y: Array) -> None:
    local = np.empty(index.shape[1])
    for cell in range(len(index)):
        matrix = matrices[slots[cell]]
        for i, unknown in enumerate(index[cell]):
            local[i] = x[unknown] if unknown >= 0 else 0.0
        for i, unknown in enumerate(index[cell]):
            if unknown >= 0:
                value = 0.0
                for j in range(len(local)):
                    value += matrix[i, j] * local[j]
                y[unknown] += value


class _CellSum:
    """The patch matrix as a PETSc shell: a sum of cell matrices that is never formed."""

    def __init__(self, matrices: Array, slots: Array, index: Array, norm_bound: float) -> None:
        self._arrays = matrices, slots, index
        self.norm_bound = norm_bound

    def mult(self, _matrix: Any, x: Any, y: Any) -> None:
        y.set(0.0)
        _multiply(*self._arrays, np.array(x.array_r), y.array)


def _assembled(matrices: Array, patch: Patch) -> Any:
    rows, columns = np.broadcast_arrays(patch.index[:, :, None], patch.index[:, None])
    kept = (rows >= 0) & (columns >= 0)
    matrix = scipy.sparse.csr_array(
        (matrices[kept], (rows[kept], columns[kept])), (patch.size,) * 2
    )
    fine = len(patch.dofs)
    return saddle_point_matrix(matrix[:fine, :fine], matrix[fine:, :fine], matrix[fine:, fine:])


def patch_ksp(
    cells: CondensedCells, patch: Patch, options: SolverOptions, *, keep: bool = False
) -> LinearSolver:
    """Set up the KSP of a patch, with nested dissection as its PC unless the user chose one.

    Without `keep` it is valid until the next one is set up on the same cells.
    """
    coarse, slots = cells.condenser.mesh.topology, cells.slots[patch.cells]
    name = f"the patch of cluster {patch.cluster}"
    diagonals, skeleton = np.einsum("cii->ci", cells.matrices)[slots], cells.condenser.skeleton
    diagonals = np.abs(diagonals)
    stiffness = float(np.median(diagonals[:, :skeleton:4]))
    scaling = saddle_point_scaling(stiffness, len(patch.dofs), len(patch.vertices))
    options = options.for_saddle_point()
    if "pc_type" not in options.values and not patch.floating:
        boxes = coarse.lower[patch.cells], coarse.upper[patch.cells]
        fronts = analyse(*boxes, patch.index, len(patch.dofs), patch.size)
        factor = FrontalFactor(fronts, cells.matrices, slots, cells.workspace, keep)
        if factor.definite:
            largest = max(
                diagonals[:, :skeleton].max() / stiffness, diagonals[:, skeleton:].max() * stiffness
            )
            shell = _CellSum(cells.matrices, slots, patch.index, 10 * largest)
            matrix = PETSc.Mat().createPython((patch.size,) * 2, shell, comm=PETSc.COMM_SELF)
            return LinearSolver(
                matrix,
                name=name,
                options=options,
                definite=False,
                preconditioner=factor,
                scaling=scaling,
            )
    matrix = petsc_matrix(MPI.COMM_SELF, _assembled(cells.matrices[slots], patch))
    return LinearSolver(matrix, name=name, options=options, definite=False, scaling=scaling)


class CondensedPatchSolver:
    """Solves patch problems on condensed cells."""

    def __init__(self, cells: CondensedCells, options: SolverOptions) -> None:
        self._cells, self._options = cells, options

    def solve(self, patch: Patch) -> tuple[Array, Array]:
        """Return the numbers of the cluster's functions, and a corrector for each."""
        sides = [self._cells.right_hand_sides[cell] for cell in patch.centre.tolist()]
        numbers = distinct(np.concatenate([own for own, _ in sides]))
        rhs = np.zeros((patch.size + 1, len(numbers)), order="F")  # the last row takes index -1
        centre = patch.index[np.searchsorted(patch.cells, patch.centre)]
        for rows, (own, values) in zip(centre, sides, strict=True):
            rhs[rows[:, None], np.searchsorted(numbers, own)] += values
        if len(numbers) == 0:
            return numbers, rhs[:-1]
        return numbers, patch_ksp(self._cells, patch, self._options).solve(rhs[:-1])
