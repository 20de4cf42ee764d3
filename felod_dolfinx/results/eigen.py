"""The lowest eigenpairs of a(u, v) = λ (c u, v) on a solver's basis."""

import contextlib

from mpi4py import MPI

import numpy as np
import ufl

from felod_dolfinx.decomposition.interface import Operator
from felod_dolfinx.linalg.ksp import LinearSolver, petsc_matrix, reporting
from felod_dolfinx.linalg.options import Options, SolverOptions
from felod_dolfinx.models.interface import FineModel
from felod_dolfinx.models.space import Space
from felod_dolfinx.models.view import UserField
from felod_dolfinx.problem.inputs import FieldLike
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.exceptions import InputError, SolverError, require_whole
from felod_dolfinx.runtime.parallel import total
from felod_dolfinx.solve.door import Door
from felod_dolfinx.solve.doors import engine_of, solving


def lowest_eigenpairs(
    solver: Door,
    count: int,
    *,
    capacity: FieldLike | ufl.Form = 1.0,
    petsc_options: Options | None = None,
    petsc_options_prefix: str | None = None,
) -> tuple[Array, list[UserField]]:
    """Return the lowest eigenvalues and their functions, with ∫ c u² = 1. Needs slepc4py.

    The boundary data is taken as zero, and the wells play no part. With finite volumes a bore
    still joins its cells, as that of a well at rest does.

    Args:
        solver: Any solver that has a basis, or a `LinearProblem`. With a `tolerance`, the pairs
            are those of the fine problem.
        count: How many pairs.
        capacity: c, as for `solve_transient`.
        petsc_options: Options of the KSP in the shift-and-invert steps.
        petsc_options_prefix: As for `FELOD`.

    Note:
        Collective.
    """
    engine = engine_of(solver)
    engine.require_galerkin()
    model, view = engine.model, engine.model.view
    # A basis would miss a tolerance, and tie sealed compartments together.
    space = engine.multiscale if engine.multiscale and engine.tolerance is None else engine.fine
    with solving(model.comm, petsc_options, petsc_options_prefix) as options:
        values, modes = _lowest(space, model.storage(capacity).mass, count, options.of("coarse"))
    return values, [view.field(view.hold(mode), f"mode_{n}") for n, mode in enumerate(modes, 1)]


def _low_eigenvalue(model: FineModel, mass: Operator) -> float:
    """Return about the size of a low eigenvalue: the least on the diagonal, times (h/length)²."""
    dofs = model.dofs
    stiffness, masses = dofs.summed(
        np.column_stack([model.stiffness.diagonal(), mass.diagonal()])
    ).T
    counted = (masses > 0) & model.active_dofs[: dofs.owned]
    least = model.comm.allreduce(
        (stiffness[counted] / masses[counted]).min(initial=np.inf), op=MPI.MIN
    )
    return float(least / 10 / dofs.global_size ** (2 / model.dim))


def _lowest(
    space: Space, operator: Operator, count: int, options: SolverOptions
) -> tuple[Array, list[Array]]:
    """Solve Bᵀ A B c = λ Bᵀ M B c, and return λ and B c. Collective."""
    try:
        from slepc4py import SLEPc
    except ImportError:
        raise InputError(
            "Eigenpairs need slepc4py. Install the one that fits your PETSc."
        ) from None
    comm, mass = space.model.comm, space.galerkin_rows(operator)
    with contextlib.ExitStack() as stack:
        require_whole("count", count, 1, int(total(comm, (np.diff(mass.indptr) > 0).sum())))
        # Shifting by a low eigenvalue makes a matrix with a null space regular.
        unit = _low_eigenvalue(space.model, operator)
        # Both matrices are divided by the largest mass, as SLEPc has absolute thresholds.
        largest = comm.allreduce(mass.data.max(initial=0.0), op=MPI.MAX)
        shifted = petsc_matrix(comm, (space.stiffness_rows() / unit + mass) / largest)
        inverse = LinearSolver(
            shifted, name="the eigenproblem", options=options, definite=space.model.definite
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
        with reporting("the eigenproblem"):
            search.solve()
        if (found := search.getConverged()) < count:
            raise SolverError(
                f"The eigensolver did not converge: it found {found} of {count} pairs."
            )
        values, functions = [], []
        for index in range(count):
            values.append((search.getEigenpair(index, vector).real - 1) * unit)
            fine = space.prolong(vector.array_r[:, None] / np.sqrt(largest))[:, 0]
            functions.append(fine)
    return np.array(values), functions
