"""Conjugate gradients with algebraic multigrid."""

import functools
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import scipy.sparse

from felod_dolfinx.linalg.cg import Preconditioned
from felod_dolfinx.linalg.ksp import LinearSolver
from felod_dolfinx.linalg.options import SolverOptions
from felod_dolfinx.linalg.v_cycle import VCycle, blocks_of
from felod_dolfinx.runtime.arrays import Array, Sparse
from felod_dolfinx.runtime.halo import Halo
from felod_dolfinx.runtime.parallel import rank_ranges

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
    """A `VCycle` as a PETSc PC."""

    def __init__(self, joining: PETSc.Mat | None) -> None:
        self._joining = None if joining is None else _as_pyamg_takes(joining)

    def setUp(self, pc: PETSc.PC) -> None:
        self.matrix = _as_pyamg_takes(pc.getOperators()[1])
        self.cycle = VCycle(self.matrix, self._joining)

    def apply(self, _pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array_w[:] = self.cycle(x.array_r[:, None])[:, 0]


class _InBlocks(Preconditioned):
    def __init__(self, context: _RugeStueben) -> None:
        super().__init__(MPI.COMM_SELF)
        self._context = context

    def apply(self, x: Array) -> Array:
        return self._context.matrix @ x  # type: ignore[no-any-return]

    def precondition(self, load: Array) -> Array:
        return self._context.cycle(load)


class _BlockSolver(LinearSolver):
    """Runs the KSP's CG on several columns at once, as `_RugeStueben` is then far faster."""

    def _precondition(self, rhs: Array) -> Array:
        return self.ksp.pc.getPythonContext().cycle(rhs)  # type: ignore[no-any-return]

    def _solve(self, rhs: Array) -> Array:
        return np.hstack([self._solve_block(np.ascontiguousarray(each)) for each in blocks_of(rhs)])

    def _solve_block(self, rhs: Array) -> Array:
        """Stop as the KSP does, by the norm of P r. Leave a failure to the KSP, which names it."""
        system, wanted = _InBlocks(self.ksp.pc.getPythonContext()), None
        if rhs.shape[1] > 1:
            for iterate in system.iterates(rhs, np.zeros(rhs.shape), self.ksp.max_it):
                squares = system.dot(iterate.correction, iterate.correction)
                wanted = self.ksp.rtol**2 * squares if wanted is None else wanted
                if not (np.isfinite(squares) & (iterate.curvature >= 0)).all():
                    break
                if (squares <= wanted).all():
                    return iterate.values
        return super()._solve(rhs)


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
        # Only the KSP itself heeds the user's options.
        kind, context = LinearSolver if options.values else _BlockSolver, _RugeStueben(joining)
        return kind(
            matrix, name=name, options=options.with_defaults(defaults), preconditioner=context
        )
    method = _HYPRE if has_hypre else _GAMG
    if joining is not None:
        method = _JOINED | {f"mg_coarse_{key}": value for key, value in method.items()}
    return solver(options=options.with_defaults(defaults | method), interpolation=joining)
