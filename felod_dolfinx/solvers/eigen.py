"""The lowest eigenpairs of -∇·(A∇u) = λ c u on a solver's basis."""

import contextlib
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np

from felod_dolfinx.problem.coefficient import magnitudes
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.environment import one_blas_thread
from felod_dolfinx.runtime.exceptions import InputError, SolverError, require_whole
from felod_dolfinx.runtime.ksp import LinearSolver, petsc_matrix
from felod_dolfinx.runtime.options import Options, SolverOptions, petsc_options_of
from felod_dolfinx.runtime.parallel import total
from felod_dolfinx.solvers.engine import galerkin_engine
from felod_dolfinx.solvers.fine import FineEngine
from felod_dolfinx.solvers.solution import as_function
from felod_dolfinx.solvers.solver import Solver


def lowest_eigenpairs(
    solver: Solver,
    count: int,
    *,
    capacity: Any = 1.0,
    petsc_options: Options | None = None,
    petsc_options_prefix: str | None = None,
) -> tuple[Array, list[dolfinx.fem.Function]]:
    """Return the lowest eigenvalues and their functions, with ∫ c u² = 1. Needs slepc4py.

    The boundary data is taken as zero, and the wells play no part.

    Args:
        solver: A `FELOD` or a `ReferenceSolver`.
        count: How many pairs.
        capacity: c, in any form that a source may have.
        petsc_options: Options of the KSP in the shift-and-invert steps.
        petsc_options_prefix: As for `FELOD`.

    Note:
        Collective.
    """
    try:
        from slepc4py import SLEPc
    except ImportError:
        raise InputError(
            "Eigenpairs need slepc4py. Install the one that fits your PETSc."
        ) from None
    given = petsc_options_of(solver.engine.system.comm, petsc_options, petsc_options_prefix)
    engine = solver.engine
    if solver.problem.compartments.is_split and not isinstance(engine, FineEngine):
        # The multiscale basis would tie the compartments together.
        engine = FineEngine(engine.system, engine.wells, SolverOptions())
    engine = galerkin_engine(engine)
    system, mesh, comm = engine.system, engine.system.mesh, engine.system.comm
    capacities = system.capacity(capacity)
    with one_blas_thread(), contextlib.ExitStack() as stack:
        mass = engine.volume_rows(system.mass(capacities))
        require_whole("count", count, 1, int(total(comm, (np.diff(mass.indptr) > 0).sum())))
        # The unit is a low eigenvalue's size. Shifting by it makes a closed domain regular.
        levels = np.log(
            magnitudes(system.problem.coefficient_values[: len(capacities)], mesh.dim) / capacities
        )
        least = comm.allreduce(levels.min(initial=np.inf), op=MPI.MIN)
        unit = np.exp(least) / (np.ptp(mesh.topology.x, axis=0) ** 2).sum()
        # Both matrices are divided by the largest mass, as SLEPc has absolute thresholds.
        largest = comm.allreduce(mass.data.max(initial=0.0), op=MPI.MAX)
        shifted = petsc_matrix(comm, (engine.stiffness_rows() / unit + mass) / largest)
        with given as options:
            inverse = LinearSolver(
                shifted,
                name="the eigenproblem",
                options=options.of("coarse"),
                definite=system.definite,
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
            functions.append(as_function(mesh, fine, f"mode_{index + 1}"))
    return np.array(values), functions
