"""Conjugate gradients with classical algebraic multigrid."""

from typing import Any

from petsc4py import PETSc

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from felod_dolfinx.linalg.ksp import LinearSolver
from felod_dolfinx.linalg.options import SolverOptions
from felod_dolfinx.runtime.arrays import Array, Sparse
from felod_dolfinx.runtime.parallel import on_all_ranks

#: From so many unknowns in 3D, multigrid is cheaper than a factorisation or exact patch solves.
ITERATED_FROM = 30_000
_HYPRE = {"coarsen_type": "HMIS", "interp_type": "ext+i", "P_max": 4, "strong_threshold": 0.25}


def pays(dim: int, unknowns: int) -> bool:
    """Tell whether multigrid is the cheapest way to solve a scalar problem of low order."""
    return dim == 3 and unknowns >= ITERATED_FROM


def without_round_off(rows: Sparse, first: int) -> Sparse:
    """Drop the entries that right angles leave of zeros, as they slow every sweep."""
    sizes = np.abs(rows.diagonal(first)).repeat(np.diff(rows.indptr))
    rows.data[np.abs(rows.data) < 1e-15 * sizes] = 0.0
    rows.eliminate_zeros()
    return rows


class _RugeStueben:
    """A V-cycle on PyAMG's levels as a PETSc PC. It is serial, so rank 0 applies it for all.

    A jump penalty misleads the coarsening. So the first coarse level joins the unknowns with the
    same vertex, which gives the conforming problem, and leaves the jumps to the smoother.
    """

    def __init__(self, vertices: Array | None) -> None:
        self._vertices = vertices
        self._levels: list[tuple[Any, Any, Any]] = []

    def setUp(self, pc: PETSc.PC) -> None:
        matrix = pc.getOperators()[1]
        self._comm = comm = matrix.comm.tompi4py()
        self._counts = np.diff(matrix.getOwnershipRanges())
        own = (
            scipy.sparse.csr_array(matrix.getValuesCSR()[::-1], matrix.getSizes()[0]),
            self._vertices,
        )
        parts = comm.gather(own) if comm.size > 1 else [own]
        with on_all_ranks(comm):
            if parts is not None:
                rows, vertices = zip(*parts, strict=True)
                whole = scipy.sparse.vstack(rows, format="csr") if comm.size > 1 else rows[0]
                self._coarsen(whole, None if self._vertices is None else np.concatenate(vertices))

    def _coarsen(self, matrix: Sparse, vertices: Array | None) -> None:
        import pyamg  # its import is slow, and most runs do without

        self._levels = []
        self._smooth = pyamg.relaxation.relaxation.gauss_seidel
        if vertices is not None:
            joined = np.unique(vertices, return_inverse=True)[1].astype(matrix.indices.dtype)
            starts = np.arange(len(vertices) + 1, dtype=joined.dtype)
            glue = scipy.sparse.csr_array((np.ones(len(vertices)), joined, starts))
            self._levels.append((matrix, glue, glue.T.tocsr()))
            matrix = self._levels[0][2] @ matrix @ glue
        # Without the second pass, channels take over a hundred iterations.
        *upper, last = pyamg.ruge_stuben_solver(
            matrix,
            strength=("classical", {"theta": 0.5, "norm": "min"}),
            CF=("RS", {"second_pass": True}),
            max_coarse=500,
        ).levels
        self._levels += [(level.A, level.P, level.R) for level in upper]
        self._coarsest = scipy.sparse.linalg.splu(last.A.tocsc())

    def _cycle(self, level: int, residual: Array) -> Array:
        if level == len(self._levels):
            return self._coarsest.solve(residual)  # type: ignore[no-any-return]
        (matrix, prolongation, restriction), x = self._levels[level], np.zeros(len(residual))
        self._smooth(matrix, x, residual, sweep="forward")
        x += prolongation @ self._cycle(level + 1, restriction @ (residual - matrix @ x))
        self._smooth(matrix, x, residual, sweep="backward")
        return x

    def apply(self, _pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        whole = np.empty(self._counts.sum() * (self._comm.rank == 0))
        self._comm.Gatherv(x.array_r, [whole, self._counts])
        whole = self._cycle(0, whole) if self._comm.rank == 0 else whole
        self._comm.Scatterv([whole, self._counts], y.array)


def multigrid_solver(
    matrix: PETSc.Mat,
    *,
    name: str,
    options: SolverOptions,
    vertices: Array | None = None,
    tolerance: float = 1e-9,
) -> LinearSolver:
    """Return CG with hypre if PETSc has it, else with PyAMG, unless the options name a PC.

    Args:
        matrix: The operator.
        name: What an error message calls the system.
        options: PETSc options.
        vertices: A number for each owned unknown, the same for those that a penalty ties together.
            hypre cannot use them, so they select PyAMG.
        tolerance: The relative residual to reach.
    """
    defaults: dict[str, Any] = {"ksp_type": "cg", "ksp_rtol": tolerance, "ksp_max_it": 1000}
    own = None
    if "pc_type" not in options.values:
        if PETSc.Sys.hasExternalPackage("hypre") and vertices is None:
            defaults["pc_type"] = "hypre"
            defaults |= {f"pc_hypre_boomeramg_{key}": value for key, value in _HYPRE.items()}
        else:
            own = _RugeStueben(vertices)
    return LinearSolver(
        matrix, name=name, options=options.with_defaults(defaults), preconditioner=own
    )
