"""A KSP for a matrix that a user has promised to be positive definite."""

from petsc4py import PETSc

import numpy as np

from felod_dolfinx.linalg.ksp import LinearSolver, negative_pivots
from felod_dolfinx.linalg.options import SolverOptions
from felod_dolfinx.runtime.arrays import Array, scrambled
from felod_dolfinx.runtime.exceptions import IndefiniteError, InputError, SingularError, SolverError
from felod_dolfinx.runtime.parallel import rank_ranges, total

#: Up to this size, a matrix is factorised to check it, whatever solver the user has chosen.
_CHECKED_SIZE = 100_000


def definite_solver(
    matrix: PETSc.Mat, diagonal: Array, springs: Array, name: str, options: SolverOptions
) -> LinearSolver:
    """Set up a KSP, and refuse a matrix that is singular or indefinite. Collective.

    Args:
        matrix: The matrix, with its diagonal doubled at the springs.
        diagonal: Its owned diagonal before that.
        springs: The owned rows that hold its null space.
        name: What an error message calls the system.
        options: PETSc options.
    """
    chosen = None
    if {"ksp_type", "pc_type"} & set(options.values):
        chosen, options = LinearSolver(matrix, name=name, options=options), SolverOptions()
        if matrix.getSize()[0] > _CHECKED_SIZE:
            return chosen
    try:
        direct = LinearSolver(matrix, name=name, options=options)
        if matrix.getSize()[0]:
            _require_definite(direct, diagonal, springs)
    except SolverError as error:
        raise IndefiniteError from error
    return chosen or direct


def _require_definite(solver: LinearSolver, diagonal: Array, springs: Array) -> None:
    comm, first = solver.matrix.comm.tompi4py(), solver.matrix.getOwnershipRange()[0]
    # Inverse iteration finds the lowest mode at once if that has no energy.
    load = (scrambled((first + np.arange(len(diagonal))) ** 2) * np.abs(diagonal))[:, None]
    x = solver.solve(load)[:, 0]
    energy, size = total(comm, [x @ load[:, 0], x**2 @ np.abs(diagonal)])
    if abs(energy) < 1e-14 * size:
        raise SingularError
    if energy < 0 or negative_pivots(solver.ksp):
        raise IndefiniteError

    # A load at one spring must go into that spring alone.
    ranges = rank_ranges(comm, len(springs))
    loads = np.zeros((len(diagonal), ranges[-1]))
    loads[springs, ranges[comm.rank] + np.arange(len(springs))] = 1.0
    forces = total(comm, loads.T @ (diagonal[:, None] * solver.solve(loads)))
    if np.abs(forces.diagonal() - 1).max(initial=0.0) > 1e-4:
        raise InputError(
            "The coarse space does not hold the functions in nullspace. They must be "
            "constants or linear functions, such as rigid motions."
        )
