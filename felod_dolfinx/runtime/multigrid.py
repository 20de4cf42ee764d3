"""Conjugate gradients with classical algebraic multigrid."""

from typing import Any

from petsc4py import PETSc

import numpy as np
import scipy.sparse

from felod_dolfinx.runtime.ksp import LinearSolver
from felod_dolfinx.runtime.options import SolverOptions
from felod_dolfinx.runtime.parallel import on_all_ranks


class _RugeStueben:
    """PyAMG's V-cycle as a PETSc PC. It is serial, so rank 0 applies it for all."""

    def __init__(self, matrix: PETSc.Mat) -> None:
        import pyamg  # its import is slow, and most runs do without

        self._comm = comm = matrix.comm.tompi4py()
        self._counts = np.diff(matrix.getOwnershipRanges())
        rows = scipy.sparse.csr_array(matrix.getValuesCSR()[::-1], matrix.getSizes()[0])
        parts = comm.gather(rows) if comm.size > 1 else [rows]
        with on_all_ranks(comm):
            if parts is not None:
                whole = scipy.sparse.vstack(parts, format="csr")
                # Without the second pass, channels take over a hundred iterations.
                self._cycle = pyamg.ruge_stuben_solver(
                    whole, CF=("RS", {"second_pass": True}), max_coarse=500, coarse_solver="splu"
                ).aspreconditioner()

    def apply(self, _pc: Any, x: Any, y: Any) -> None:
        whole = np.empty(self._counts.sum() * (self._comm.rank == 0))
        self._comm.Gatherv(x.array_r, [whole, self._counts])
        whole = self._cycle @ whole if self._comm.rank == 0 else whole
        self._comm.Scatterv([whole, self._counts], y.array)


def multigrid_solver(matrix: PETSc.Mat, *, name: str, options: SolverOptions) -> LinearSolver:
    """Return CG with hypre if PETSc has it, else with PyAMG, unless the options name a PC."""
    defaults, own = {"ksp_type": "cg", "ksp_rtol": 1e-9, "ksp_max_it": 1000}, None
    if PETSc.Sys.hasExternalPackage("hypre"):
        defaults["pc_type"] = "hypre"
    elif "pc_type" not in options.values:
        own = _RugeStueben(matrix)
    return LinearSolver(
        matrix, name=name, options=options.with_defaults(defaults), preconditioner=own
    )
