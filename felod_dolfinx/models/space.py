"""Spaces in which Galerkin's method solves a fine model, and the fine space itself."""

import abc
import functools
from collections.abc import Callable

from petsc4py import PETSc

import numpy as np
import scipy.sparse

from felod_dolfinx.decomposition.interface import Operator
from felod_dolfinx.linalg.costs import BLOCK
from felod_dolfinx.linalg.definite import definite_solver
from felod_dolfinx.linalg.ksp import LinearSolver, petsc_matrix, with_diagonal
from felod_dolfinx.linalg.multigrid import multigrid_solver, without_round_off
from felod_dolfinx.linalg.options import SolverOptions
from felod_dolfinx.linalg.rows import free_rows, regular_rows
from felod_dolfinx.models.data import Load
from felod_dolfinx.models.interface import FineModel
from felod_dolfinx.runtime.arrays import Array, Sparse
from felod_dolfinx.runtime.parallel import rank_ranges, total


class Space(abc.ABC):
    """The functions p + B c, where the basis B vanishes at the fixed values and p has them.

    Galerkin's method, as in (2.7) and (3.17), finds the c with Bᵀ A B c = Bᵀ (ℓ - A p).
    Coefficients are distributed by rows. All methods and properties are collective.

    Attributes:
        model: The fine model.
        options: Those of the KSP of Bᵀ A B.
        name: What an error message calls that system.
    """

    name: str

    def __init__(self, model: FineModel, options: SolverOptions) -> None:
        self.model = model
        self.options = options

    @abc.abstractmethod
    def prolong(self, coefficients: Array) -> Array:
        """Return B c at the local unknowns."""

    @abc.abstractmethod
    def restrict(self, load: Array) -> Array:
        """Apply Bᵀ to this rank's part of loads."""

    @abc.abstractmethod
    def stiffness_rows(self) -> Sparse:
        """Return the owned rows of Bᵀ A B."""

    @abc.abstractmethod
    def galerkin_rows(self, operator: Operator) -> Sparse:
        """Return the owned rows of Bᵀ M B, for a volume term M."""

    @abc.abstractmethod
    def particular(self, load: Load) -> Array | None:
        """Return p for each right-hand side, or None if all are zero."""

    @abc.abstractmethod
    def solve(self, rhs: Array) -> Array:
        """Solve with Bᵀ A B."""

    def restricted(self, loads: Sparse) -> Array:
        """Apply Bᵀ to sparse loads, a few at a time."""
        starts = range(0, max(1, loads.shape[1]), BLOCK)
        return np.hstack([self.restrict(loads[:, i : i + BLOCK].toarray()) for i in starts])

    @property
    def restricted_wells(self) -> Array:
        """Bᵀ S."""
        return self.restricted(self.model.wells.loads)

    def apply(self, values: Array) -> Array:
        """Return this rank's part of A u."""
        return self.model.sealed.stiffness @ values

    def correction(self, residual: Array) -> Array:
        """Return B c for this rank's part of the residual ℓ - A p."""
        return self.prolong(self.solve(self.restrict(residual)))

    def solution(self, load: Load) -> Array:
        """Return p + B c."""
        vectors, particular = load.vectors(self.model.wells), self.particular(load)
        if particular is None:
            return self.correction(vectors)
        return particular + self.correction(vectors - self.apply(particular))

    @property
    def flow_tests(self) -> Array | Sparse:
        """For each `measured` part, the function on which a residual is what its flow lacks."""
        boundary = self.model.data.boundary
        return scipy.sparse.hstack([boundary.shares, 0 * boundary.conductances])

    def outflows(self, loads: Array, values: Array) -> Array:
        """Return the flows through the `measured` parts: the tested residual, plus c u."""
        conductances = self.model.data.boundary.conductances
        flows = self.flow_tests.T @ (loads - self.apply(values))
        flows[len(flows) - conductances.shape[1] :] += conductances.T @ values
        return total(self.model.comm, flows)

    def ksp(self, matrix: PETSc.Mat, name: str, options: SolverOptions) -> LinearSolver:
        """Set up the kind of KSP that suits this space's matrices."""
        return LinearSolver(matrix, name=name, options=options, definite=self.model.definite)

    def _held_ksp(self, rows: Sparse, springs: Callable[[Array], Array] | None) -> LinearSolver:
        """Set up a KSP for owned rows, whose diagonal is doubled at the `springs`.

        A balanced load then gives the solution that vanishes there. Any other drains into them.
        """
        comm = self.model.comm
        first = int(rank_ranges(comm, rows.shape[0])[comm.rank])
        diagonal = rows.diagonal(first)
        at = springs(diagonal) if springs and self.model.null_space.count else np.empty(0, int)
        matrix = petsc_matrix(comm, with_diagonal(rows, first, at, diagonal[at]))
        if self.model.must_be_definite:
            return definite_solver(matrix, diagonal, at, self.name, self.options)
        return self.ksp(matrix, self.name, self.options)


class FineSpace(Space):
    """V_{h,h} of (2.4): B is the identity on the free unknowns, and p has the fixed values.

    Args:
        model: The fine model.
        options: PETSc options.
        tolerance: The relative residual that multigrid reaches.
        operator: The matrix of a time step, to stand in for A.
        multigrid: True to take multigrid whatever the size.

    Attributes:
        iterates: Whether it solves by multigrid, and not by a factorisation.
    """

    name = "the reference problem"

    def __init__(
        self,
        model: FineModel,
        options: SolverOptions,
        *,
        tolerance: float = 1e-9,
        operator: Operator | None = None,
        multigrid: bool = False,
    ) -> None:
        super().__init__(model, options)
        method, preconditioner = options.values.get("ksp_type"), options.values.get("pc_type")
        direct = method == "preonly" or preconditioner in ("lu", "cholesky")
        self.iterates = multigrid or (model.is_too_large_to_factorise and not direct)
        self.tolerance = tolerance if method is None and preconditioner is None else 1e-12
        self._operator = operator
        self._free = ~model.fixed[:, None]

    @functools.cached_property
    def local(self) -> Sparse:
        """This rank's part of the matrix."""
        if self._operator is None and not self.iterates:
            return self.model.to_factorise()
        return (self._operator or self.model.sealed.stiffness).to_sparse()

    def apply(self, values: Array) -> Array:
        """Return this rank's part of A u."""
        return (self._operator or self.local) @ values  # type: ignore[no-any-return]

    def prolong(self, coefficients: Array) -> Array:
        """Return the values at the local unknowns."""
        return self.model.dofs.with_ghosts(coefficients) * self._free

    def restrict(self, load: Array) -> Array:
        """Return the owned rows of loads, zero at the fixed unknowns."""
        return self.model.dofs.summed(load * self._free)

    def stiffness_rows(self, held: Array | bool = False) -> Sparse:
        """Return the owned rows of A; at fixed and `held` unknowns, the diagonal alone."""
        return regular_rows(self.model.dofs, self.local, self.model.fixed | held)

    def galerkin_rows(self, operator: Operator) -> Sparse:
        """Return the owned rows of a volume term; those of fixed unknowns are empty."""
        return free_rows(self.model.dofs, operator.to_sparse(), self.model.fixed)

    def particular(self, load: Load) -> Array:
        """Return the fixed values."""
        return load.fixed_values(self.model.dofs.size)

    def ksp(self, matrix: PETSc.Mat, name: str, options: SolverOptions) -> LinearSolver:
        """Set up multigrid, or a factorisation."""
        if not self.iterates:
            return super().ksp(matrix, name, options)
        ties = self.model.vertices_on_interface
        solver = multigrid_solver(
            matrix, name=name, options=options, vertices=ties, tolerance=self.tolerance
        )
        if self.model.compartments is not None:
            solver.start_from_constants()
        return solver

    def ksp_of(self, rows: Sparse, *, floating: bool) -> LinearSolver:
        """Set up a KSP for a relative of A, which has its null space if it is `floating`."""
        if self.iterates:
            rows = without_round_off(rows, self.model.dofs.first)
        springs = functools.partial(self.model.null_space.springs, coefficients=None)
        return self._held_ksp(rows, springs if floating else None)

    @functools.cached_property
    def solver(self) -> LinearSolver:
        """The KSP of the matrix."""
        return self.ksp_of(self.stiffness_rows(), floating=self._operator is None)

    def solve(self, rhs: Array) -> Array:
        """Solve with the matrix."""
        return self.solver.solve(rhs)
