"""Conjugate gradients with algebraic multigrid."""

import functools
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from felod_dolfinx.linalg.ksp import LinearSolver
from felod_dolfinx.linalg.options import SolverOptions
from felod_dolfinx.runtime.arrays import Array, Sparse
from felod_dolfinx.runtime.halo import Halo
from felod_dolfinx.runtime.parallel import rank_ranges

#: From so many unknowns in 3D, multigrid is cheaper than a factorisation or exact patch solves.
ITERATED_FROM = 30_000
_HYPRE = {
    "pc_type": "hypre",
    "pc_hypre_boomeramg_coarsen_type": "HMIS",
    "pc_hypre_boomeramg_interp_type": "ext+i",
    "pc_hypre_boomeramg_P_max": 4,
    "pc_hypre_boomeramg_strong_threshold": 0.25,
}
#: The estimate of the largest eigenvalue can be too low, which would make the cycle indefinite.
_SMOOTHER = {"mg_levels_ksp_chebyshev_esteig": "0,0.1,0,1.4", "mg_levels_esteig_ksp_max_it": 20}
#: Without a threshold, channels take hundreds of steps. One that stays fills the coarse levels in.
_GAMG = {"pc_type": "gamg", "pc_gamg_threshold": 0.02, "pc_gamg_threshold_scale": 0.1} | _SMOOTHER
#: Two levels, of which the second is multigrid on the problem with the two sides of Γ joined.
_JOINED = {"pc_type": "mg", "pc_mg_galerkin": "both", "mg_coarse_ksp_type": "preonly"} | _SMOOTHER


def pays(dim: int, unknowns: int) -> bool:
    """Tell whether multigrid is the cheapest way to solve a scalar problem of low order."""
    return dim == 3 and unknowns >= ITERATED_FROM


def without_round_off(rows: Sparse, first: int) -> Sparse:
    """Drop the entries that right angles leave of zeros, as they slow every sweep."""
    sizes = np.abs(rows.diagonal(first)).repeat(np.diff(rows.indptr))
    rows.data[np.abs(rows.data) < 1e-15 * sizes] = 0.0
    rows.eliminate_zeros()
    return rows


def _joining(matrix: PETSc.Mat, vertices: Array) -> PETSc.Mat:
    """Return the matrix that gives the one or two unknowns at a vertex one value. Collective."""
    comm, dofs = matrix.comm.tompi4py(), matrix.getOwnershipRanges()
    own = np.arange(dofs[comm.rank], dofs[comm.rank + 1])
    size = comm.allreduce(int(vertices.max(initial=0)), op=MPI.MAX) + 1
    halo = Halo(comm, size * np.arange(comm.size + 1) // comm.size, vertices)
    counts, sums = halo.fetch(halo.add(np.column_stack([np.ones(len(own)), own]))).T
    first = np.where(counts == 2, np.minimum(own, sums - own), own).astype(np.int64)
    ranges = rank_ranges(comm, int((first == own).sum()))
    columns = Halo(comm, dofs, first).fetch(ranges[comm.rank] + np.cumsum(first == own) - 1)
    csr = np.arange(len(own) + 1, dtype=PETSc.IntType), columns.astype(PETSc.IntType)
    sizes = matrix.getSizes()[0], (ranges[comm.rank + 1] - ranges[comm.rank], ranges[-1])
    return PETSc.Mat().createAIJ(sizes, csr=(*csr, np.ones(len(own))), comm=matrix.comm)


def _as_pyamg_takes(matrix: PETSc.Mat) -> Sparse:
    """Return a serial matrix with 32-bit indices. Before version 5.4 PyAMG takes no others."""
    offsets, columns, entries = matrix.getValuesCSR()
    arrays = entries, columns.astype(np.int32, copy=False), offsets.astype(np.int32, copy=False)
    return scipy.sparse.csr_array(arrays, matrix.getSize())


class _RugeStueben:
    """A V-cycle on PyAMG's levels as a PETSc PC, for one rank."""

    def __init__(self, joining: PETSc.Mat | None) -> None:
        self._joining = joining
        self._levels: list[tuple[Any, Any, Any]] = []

    def setUp(self, pc: PETSc.PC) -> None:
        import pyamg  # its import is slow, and most runs do without

        matrix, self._levels = _as_pyamg_takes(pc.getOperators()[1]), []
        self._smooth = pyamg.relaxation.relaxation.gauss_seidel
        if self._joining is not None:
            joining = _as_pyamg_takes(self._joining)
            self._levels.append((matrix, joining, joining.T.tocsr()))
            matrix = self._levels[0][2] @ matrix @ joining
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
        y.array[:] = self._cycle(0, np.array(x.array_r))


def multigrid_solver(
    matrix: PETSc.Mat,
    *,
    name: str,
    options: SolverOptions,
    vertices: Array | None = None,
    tolerance: float = 1e-9,
) -> LinearSolver:
    """Return CG with multigrid, unless the options name a PC. Collective.

    That is hypre if PETSc has it. Otherwise it is PyAMG on one rank, and GAMG on several.

    Args:
        matrix: The operator.
        name: What an error message calls the system.
        options: PETSc options.
        vertices: A number for each owned unknown, the same for two that a penalty ties together.
            The penalty misleads the coarsening. So the first coarse level joins them, which gives
            the conforming problem, and leaves the jumps to the smoother.
        tolerance: The relative residual to reach.
    """
    defaults: dict[str, Any] = {"ksp_type": "cg", "ksp_rtol": tolerance, "ksp_max_it": 1000}
    solver = functools.partial(LinearSolver, matrix, name=name)
    if "pc_type" in options.values:
        return solver(options=options.with_defaults(defaults))
    joining = None if vertices is None else _joining(matrix, vertices)
    has_hypre = PETSc.Sys.hasExternalPackage("hypre")
    if not has_hypre and matrix.comm.size == 1 and matrix.getInfo()["nz_used"] < 2**31:
        return solver(options=options.with_defaults(defaults), preconditioner=_RugeStueben(joining))
    method = _HYPRE if has_hypre else _GAMG
    if joining is not None:
        method = _JOINED | {f"mg_coarse_{key}": value for key, value in method.items()}
    return solver(options=options.with_defaults(defaults | method), interpolation=joining)
