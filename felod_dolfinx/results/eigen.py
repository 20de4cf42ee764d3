"""The lowest eigenpairs of a(u, v) = λ (c u, v) on a solver's basis."""

import contextlib
import functools
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np

from felod_dolfinx.decomposition.interface import FineModel, Operator
from felod_dolfinx.linalg.ksp import LinearSolver, petsc_matrix
from felod_dolfinx.linalg.options import Options, SolverOptions, petsc_options_of
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.environment import one_blas_thread
from felod_dolfinx.runtime.exceptions import InputError, SolverError, require_whole
from felod_dolfinx.runtime.parallel import total
from felod_dolfinx.solve.engine import GalerkinEngine, galerkin_engine
from felod_dolfinx.solve.fine import FineEngine
from felod_dolfinx.solve.linear_problem import LinearProblem
from felod_dolfinx.solve.solution import as_function
from felod_dolfinx.solve.solver import Solver


def lowest_eigenpairs(
    solver: Solver | LinearProblem,
    count: int,
    *,
    capacity: Any = 1.0,
    petsc_options: Options | None = None,
    petsc_options_prefix: str | None = None,
) -> tuple[Array, list[dolfinx.fem.Function]]:
    """Return the lowest eigenvalues and their functions, with ∫ c u² = 1. Needs slepc4py.

    The boundary data is taken as zero, and the wells play no part.

    Args:
        solver: A `FELOD`, a `ReferenceSolver` or a `LinearProblem`.
        count: How many pairs.
        capacity: c, as for `solve_transient`.
        petsc_options: Options of the KSP in the shift-and-invert steps.
        petsc_options_prefix: As for `FELOD`.

    Note:
        Collective.
    """
    mass: Operator
    with one_blas_thread():
        if isinstance(solver, LinearProblem):
            engine, mass = (
                galerkin_engine(None if solver.tolerance else solver.engine),
                solver.mass(capacity),
            )
            function = solver.new_function
        else:
            engine, system = solver.engine, solver.engine.system
            if system.is_split and not isinstance(engine, FineEngine):
                # The multiscale basis would tie the compartments together.
                engine = FineEngine(system, engine.wells, SolverOptions())
            engine, mass = galerkin_engine(engine), system.mass(system.capacity(capacity))
            function = functools.partial(as_function, system.mesh)
        with petsc_options_of(engine.model.comm, petsc_options, petsc_options_prefix) as options:
            values, modes = _lowest(engine, mass, count, options.of("coarse"))
    return values, [function(mode, f"mode_{number}") for number, mode in enumerate(modes, start=1)]


def _low_eigenvalue(model: FineModel, mass: Operator) -> float:
    """Return about the size of a low eigenvalue: the least on the diagonal, times (h/length)²."""
    dofs, dim = model.dofs, model.decomposition.cells.corners.shape[2]
    stiffness, masses = dofs.summed(
        np.column_stack([model.stiffness.diagonal(), mass.diagonal()])
    ).T
    counted = (masses > 0) & model.active_dofs[: dofs.owned]
    least = model.comm.allreduce(
        (stiffness[counted] / masses[counted]).min(initial=np.inf), op=MPI.MIN
    )
    return float(least / 10 / dofs.global_size ** (2 / dim))


def _lowest(
    engine: GalerkinEngine, operator: Operator, count: int, options: SolverOptions
) -> tuple[Array, list[Array]]:
    """Solve Bᵀ A B c = λ Bᵀ M B c, and return λ and B c. Collective."""
    try:
        from slepc4py import SLEPc
    except ImportError:
        raise InputError(
            "Eigenpairs need slepc4py. Install the one that fits your PETSc."
        ) from None
    comm, mass = engine.model.comm, engine.volume_rows(operator)
    with contextlib.ExitStack() as stack:
        require_whole("count", count, 1, int(total(comm, (np.diff(mass.indptr) > 0).sum())))
        # Shifting by a low eigenvalue makes a matrix with a null space regular.
        unit = _low_eigenvalue(engine.model, operator)
        # Both matrices are divided by the largest mass, as SLEPc has absolute thresholds.
        largest = comm.allreduce(mass.data.max(initial=0.0), op=MPI.MAX)
        shifted = petsc_matrix(comm, (engine.stiffness_rows() / unit + mass) / largest)
        inverse = LinearSolver(
            shifted, name="the eigenproblem", options=options, definite=engine.model.definite
        )
        weights, search = petsc_matrix(comm, mass / largest), SLEPc.EPS().create(comm)
        vector = weights.createVecRight()
        for item in (shifted, inverse.ksp, weights, search, vector):
            stack.callback(item.destroy)
        search.setOperators(shifted, weights)
        search.setProblemType(SLEPc.EPS.ProblemType.GHEP)
        search.setDimensions(count)
        search.setTolerances(1e-11)
        search.setTarget(0.0)
        search.setWhichEigenpairs(SLEPc.EPS.Which.TARGET_MAGNITUDE)
        search.getST().setType("sinvert")
        search.getST().setKSP(inverse.ksp)
        with inverse.reporting():
            search.solve()
        if (found := search.getConverged()) < count:
            raise SolverError(
                f"The eigensolver did not converge: it found {found} of {count} pairs."
            )
        values, functions = [], []
        for index in range(count):
            values.append((search.getEigenpair(index, vector).real - 1) * unit)
            fine = engine.expand(vector.array_r[:, None] / np.sqrt(largest))[:, 0]
            functions.append(fine)
    return np.array(values), functions
