"""Eigenpairs of sparse matrices, by SLEPc's Krylov–Schur method with a shift and an inverse."""

import contextlib
from collections.abc import Callable

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from felod_dolfinx.dynamics.krylov import too_few_modes
from felod_dolfinx.dynamics.modes import Inverse, Modes, ritz_pairs
from felod_dolfinx.dynamics.pencil import Pencil
from felod_dolfinx.dynamics.subspace import Subspace
from felod_dolfinx.linalg.ksp import LinearSolver, negative_pivots, petsc_matrix, reporting
from felod_dolfinx.linalg.options import SolverOptions
from felod_dolfinx.models.space import Space
from felod_dolfinx.runtime.arrays import Array, Sparse
from felod_dolfinx.runtime.exceptions import IndefiniteError, InputError, SolverError, require_whole
from felod_dolfinx.runtime.parallel import total
from felod_dolfinx.runtime.progress import Progress

#: The runs that may look for further copies of repeated eigenvalues.
_RUNS = 6
#: Eigenvalues that are this close to the highest wanted one may stand in for it.
_CLOSE = 1e-6


def basis_pairs(
    pencil: Pencil, space: Space, count: int, options: SolverOptions, advance: Progress
) -> tuple[Array, Array]:
    """Solve Bᵀ K B c = λ Bᵀ M B c on a localised basis, and return λ and c. Collective."""
    mass = space.galerkin_rows(pencil.mass_in(space.model))
    require_whole("count", count, 1, int(total(pencil.comm, (np.diff(mass.indptr) > 0).sum())))
    return _pairs(pencil, (space.stiffness_rows(), mass), count, options, advance, lambda _: 0)


def fine_modes(pencil: Pencil, count: int, options: SolverOptions, advance: Progress) -> Modes:
    """Return the fine problem's own modes. Collective."""

    def missed(values: Array) -> int:
        """Count the eigenvalues that were passed over, as copies of a repeated one can be."""
        limit = values[count - 1] - _CLOSE * abs(values[count - 1]) - pencil.shift / 100
        if abs(limit) <= pencil.shift or not (pencil.model.definite and pencil.can_factorise):
            return 0
        return pencil.count_below(limit) - int((values < limit).sum())

    rows = pencil.stiffness_rows(), pencil.rows_of(pencil.mass)
    values, vectors = _pairs(pencil, rows, count, options, advance, missed)
    space = Subspace(pencil)
    space.add(pencil.dofs.with_ghosts(vectors) * pencil.free[:, None])
    scale = 2 * np.abs(values).max() + pencil.shift
    values, noise, coefficients = ritz_pairs(space, count, scale)
    if len(values) < count:
        raise too_few_modes(count, len(values))

    def inverse() -> Inverse:
        return pencil.positive_factor(pencil.plan)[0].solve

    return Modes(values, np.zeros(count), noise, space, coefficients, 0, inverse)


def _pairs(
    pencil: Pencil,
    rows: tuple[Sparse, Sparse],
    count: int,
    options: SolverOptions,
    advance: Progress,
    missed: Callable[[Array], int],
) -> tuple[Array, Array]:
    """Return the lowest eigenvalues of the owned rows of K and M, and vectors with unit mass."""
    try:
        from slepc4py import SLEPc
    except ImportError:
        raise InputError(
            "These eigenpairs need slepc4py. Install the one that fits your PETSc."
        ) from None
    comm, (stiffness, mass), failures = pencil.comm, rows, list[Exception]()

    def monitor(_search: object, _step: int, done: int, *_: object) -> None:
        """Hold back what a user's function raises, as SLEPc does not survive it."""
        try:
            advance(min(done, count), count)
        except Exception as error:
            failures.append(error)

    with contextlib.ExitStack() as stack:
        # Shifting by a low eigenvalue makes a matrix with a null space regular. One with negative
        # eigenvalues takes a larger shift.
        unit = pencil.low_eigenvalue
        # Both matrices are divided by the largest mass, as SLEPc has absolute thresholds.
        largest = comm.allreduce(mass.data.max(initial=0.0), op=MPI.MAX)
        while True:
            shifted = petsc_matrix(comm, (stiffness / unit + mass) / largest)
            inverse = LinearSolver(
                shifted, name="the eigenproblem", options=options, definite=pencil.model.definite
            )
            if not negative_pivots(inverse.ksp):
                break
            shifted.destroy()
            inverse.ksp.destroy()
            if (unit := 8 * unit) > 8 * pencil.highest_ratio:
                raise IndefiniteError
        weights = petsc_matrix(comm, mass / largest)
        for item in (shifted, inverse.ksp, weights):
            stack.callback(item.destroy)
        values, vectors, wanted = list[float](), list[PETSc.Vec](), count
        for _ in range(_RUNS):
            search = SLEPc.EPS().create(comm)
            stack.callback(search.destroy)
            search.setOperators(shifted, weights)
            search.setProblemType(SLEPc.EPS.ProblemType.GHEP)
            search.setDimensions(wanted)
            search.setTolerances(1e-11)
            search.setTarget(0.0)
            search.setWhichEigenpairs(SLEPc.EPS.Which.TARGET_MAGNITUDE)
            search.getST().setType("sinvert")
            search.getST().setKSP(inverse.ksp)
            search.setMonitor(monitor)
            if vectors:
                search.setDeflationSpace(vectors)
            with reporting("the eigenproblem"):
                search.solve()
            if failures:
                raise failures[0]
            if (found := search.getConverged()) < wanted:
                raise SolverError(
                    f"The eigensolver did not converge: it found {found} of {wanted} pairs."
                )
            for index in range(wanted):
                vectors.append(weights.createVecRight())
                stack.callback(vectors[-1].destroy)
                values.append((search.getEigenpair(index, vectors[-1]).real - 1) * unit)
            order = np.argsort(values, kind="stable")[:count]
            # A run that finds nothing lower shows that round-off has misled the count.
            is_futile = order.max() < len(values) - wanted
            if is_futile or (wanted := missed(np.array(values)[order])) <= 0:
                columns = np.column_stack([vectors[index].array_r for index in order])
                return np.array(values)[order], columns / np.sqrt(largest)
    raise SolverError(f"The eigensolver has missed {wanted} of the lowest {count} modes.")
