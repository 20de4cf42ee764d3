"""Solving a user's fine problem in the fastest way, or as DOLFINx does if it is not definite."""

import functools
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from petsc4py import PETSc

import numpy as np

from felod_dolfinx.forms import ksp as methods
from felod_dolfinx.forms.costs import Costs, suits_compact, suits_multigrid
from felod_dolfinx.forms.inspection import NOT_DEFINITE, FreeMatrix, Traits
from felod_dolfinx.forms.owner import free_dropped
from felod_dolfinx.forms.residual import direct_error, relative_residual
from felod_dolfinx.linalg import ksp as ksps
from felod_dolfinx.linalg.error_bound import DEFAULT_TOLERANCE, BoundedCG, Stalled
from felod_dolfinx.linalg.options import PetscOptions
from felod_dolfinx.models.form.null_space import NullSpaceLike
from felod_dolfinx.models.form.statement import NOT_SYMMETRIC, Statement
from felod_dolfinx.models.null_space import UNBALANCED
from felod_dolfinx.runtime.exceptions import InputError, SingularError, SolverError

if TYPE_CHECKING:  # it takes longer to load than a small problem takes to solve
    from felod_dolfinx.forms.compact_offline import CompactPC

IS_SINGULAR = "is singular"
#: Iteration goes so far that errors neither add up in a loop nor hide a rate of convergence.
_TOLERANCE = 1e-8
#: Above this relative residual, a matrix with new values is inspected.
_AS_BEFORE = 1e-10
_ITERATIONS = ("jacobi", "multigrid", "compact")
_REASONS = {
    "factor": "a kept factor is the fastest way for this matrix",
    "jacobi": "the matrix is like a mass matrix, which takes few steps",
    "multigrid": "a factor of this matrix would cost far more",
    "compact": "a factor or multigrid would cost more",
}


@dataclass(frozen=True)
class Outcome:
    """How a solve went.

    Attributes:
        solver: "fine", "multiscale" or "dolfinx"; for Newton's method, "local" or "whole".
        method: What that solver used.
        reason: Why.
        error: The estimated relative energy error, or None if there is no estimate.
        iterations: The steps that it took.
        outside: Why the form lies outside the method, if it does.
        warning: What else the user should know.
        patches: The patch problems that it took.
    """

    solver: str
    method: str
    reason: str
    error: float | None = None
    iterations: int = 0
    outside: str | None = None
    warning: str | None = None
    patches: int = 0


class FineSolver:
    """Solves DOLFINx's system into its x. The constructor and `solve` are collective.

    Args:
        statement: The problem.
        options: The PETSc options.
        kind: That of the matrix.
        nullspace: What the user has given as that argument.
        may_build_basis: Whether the compact basis may precondition the iteration.
    """

    #: A as it was last inspected. A problem that is outside the method by its kind has none.
    _matrix: FreeMatrix

    def __init__(
        self,
        statement: Statement,
        options: PetscOptions,
        kind: Any,
        nullspace: NullSpaceLike,
        may_build_basis: bool,
    ) -> None:
        self._statement = statement
        self.ksp = methods.ConfiguredKSP(statement, kind, options)
        self.system = self.ksp.system
        self._nullspace = nullspace
        self._prepared: tuple[int, ...] | None = None
        self._cg: BoundedCG | None = None
        self._method = self._reason = ""
        self._outside = statement.outside
        self._has_stalled = self._has_iterated = False
        self._regular: Traits | None = None  # those of the latest matrix that was found regular
        self._excess = 0.0  # what iterating on this matrix has cost beyond back-substitutions
        self._options = options
        self._may_build_basis = may_build_basis
        self._basis: CompactPC | None = None

    @functools.cached_property
    def _costs(self) -> Costs:
        comm, matrix = self._statement.comm, self.system.A
        return Costs.of(comm, self._statement.space, max(1.0, matrix.getInfo()["nz_used"]))

    def solve(self) -> Outcome:
        """Assemble what has changed, and solve."""
        system = self.system
        if system.version == 0:
            self.ksp.begin()
        system.assemble()
        state, earlier = self._state(), self._prepared
        if state != earlier:
            self._prepared = None
            if earlier and state[1:] == earlier[1:] and self._serves_as_before():
                self._prepared = state
                return self._outcome(0.0)
            self._prepare()
        elif self._method == "multigrid" and self._wants_basis():
            self._choose()
        elif self._costs_more_than_a_factor():
            self._factorise("the solves with this matrix have added up to the cost of a factor")
        if self._outside is None:
            outcome = self._solve(self._matrix.balanced_load())
            system.x.array_w[:] = self._matrix.without_null_space(system.x.array_r[:, None])[:, 0]
        else:
            outcome = self._as_dolfinx(system.b)
        self._prepared = self._state()
        return outcome

    def _state(self) -> tuple[int, ...]:
        """Return what the choice of the method rests on, with the matrix's values first."""
        system = self.system
        conditions, null_space = system.version_of_conditions, system.A.getNullSpace().handle
        return system.version, conditions, null_space, self.ksp.is_users

    def _serves_as_before(self) -> bool:
        """Try the latest factorisation on a small matrix with new values, with no inspection.

        That would take as long as the solve. A matrix that has lost its symmetry shows in the
        residual, and one that is no longer definite in the pivots.
        """
        system, ksp = self.system, self.system.ksp
        if self._method != "factor" or self._costs.flops or ksp.getOperators()[1] != system.A:
            return False
        if system.A.getNullSpace() or self._outside not in (None, NOT_SYMMETRIC):
            return False
        if self.ksp.solve(system.b) or (self._outside is None and not self._is_definite()):
            return False
        return relative_residual(system, system.b) <= _AS_BEFORE

    # Choosing ------------------------------------------------------------------------------------

    def _prepare(self) -> None:
        """Find out what kind of matrix it is, and choose the method."""
        statement = self._statement
        free_dropped(statement.comm)
        self._cg = None
        self._excess = 0.0
        self._outside = statement.outside
        null_space = self.system.take_null_space(self._nullspace)
        if self._outside is None:
            self._matrix = FreeMatrix(statement, self.system, null_space)
            self._outside = self._matrix.traits.outside
        if self._outside is not None:
            self._hand_over(self._outside)
        elif self.ksp.is_users:
            self.ksp.use_given()
            self._method = "given"
            self._reason = "the user has chosen it"
            self._offer_rigid_motions()
        else:
            self._choose()

    def _choose(self) -> None:
        """Set the fastest of our methods that has not failed."""
        self._cg = None
        if (method := self._iteration_to_try()) is None:
            self._factorise(self._reason if self._has_stalled else _REASONS["factor"])
            return
        if method == "compact" and not self._has_basis():
            self._may_build_basis, method = False, "multigrid"
        steps, sign = self._costs.affordable_steps(method), self._matrix.traits.sign
        if method == "compact":
            self._matrix.expect_positive_pc()
            self.ksp.use(methods.iteration(method, steps, sign), self.system.A)
            self.system.ksp.pc.setPythonContext(self._basis)
        else:
            matrix = self._matrix.for_preconditioner(positive=True)
            self.ksp.use(methods.iteration(method, steps, sign), matrix)
        self._method = method
        self._reason = _REASONS[method]
        self._offer_rigid_motions()

    def _has_basis(self) -> bool:
        """Build the compact basis unless the kept one serves, and tell whether that has worked."""
        from felod_dolfinx.forms.compact_offline import CompactPC

        matrix, conditions = self._matrix, self._state()[1:3]
        try:
            self._basis = basis = self._basis or CompactPC(self._statement, self._options)
            if not basis.serves(conditions):
                basis.renew(
                    matrix.for_preconditioner(positive=True), matrix.traits.sign, conditions
                )
        except (Stalled, SolverError, InputError):
            self._basis = None
        return self._basis is not None

    def _iteration_to_try(self) -> str | None:
        if self._has_stalled:
            return None
        if self._costs.pays("jacobi") and self._matrix.is_like_a_mass():
            return "jacobi"
        if self._costs.pays("multigrid") and suits_multigrid(self._statement.space):
            return "compact" if self._wants_basis() else "multigrid"
        return None

    def _wants_basis(self) -> bool:
        """In elasticity it costs about one solve by multigrid. For a scalar it gains little.

        It waits for multigrid to work, since that gives up sooner where neither would.
        """
        if not (self._may_build_basis and self._has_iterated and self._costs.pays("compact")):
            return False
        return self._statement.space.dofmap.bs > 1 and suits_compact(self._statement)

    def _costs_more_than_a_factor(self) -> bool:
        iterates = self._method in _ITERATIONS
        return iterates and self._costs.fits and self._excess > self._costs.factorisation

    def _factorise(self, reason: str) -> None:
        options = methods.symmetric_factor(self._costs, self._statement.comm.size)
        self.ksp.use(options, self._matrix.for_preconditioner(positive=False))
        self._method = "factor"
        self._reason = reason

    def _hand_over(self, outside: str) -> None:
        """Set the user's method, or else an LU factorisation."""
        self._outside = outside
        if self.ksp.is_users:
            self.ksp.use_given()
            self._method = "given"
            return
        is_singular = outside == IS_SINGULAR or bool(self.system.A.getNullSpace())
        options = methods.general_factor(self._statement.comm.size, is_singular=is_singular)
        self.ksp.use(options, self.system.factorisable())
        self._method = "factor"

    def _offer_rigid_motions(self) -> None:
        space, matrix = self._statement.space, self.system.ksp.getOperators()[1]
        wanted = self.system.ksp.pc.getType() == "gamg" and not matrix.getNearNullSpace().handle
        if wanted and space.dofmap.bs > 1 and suits_multigrid(space):
            matrix.setNearNullSpace(methods.rigid_motions(self.system, space))

    # Solving -------------------------------------------------------------------------------------

    def _solve(self, load: PETSc.Vec) -> Outcome:
        """Solve with a symmetric matrix that may yet turn out to be singular or indefinite."""
        right = load
        if self._method in _ITERATIONS:
            # The fixed values would swamp the residual, and their rows may have the other sign.
            right = self.system.work[2]
            right.array_w[:] = load.array_r * self._matrix.free[:, 0]
        failure = self.ksp.solve(right)
        if not failure and self.ksp.means_another_matrix(self._matrix.is_like_a_mass):
            return self._outcome(None)
        if self._method == "factor" or (self.ksp.is_direct and not failure):
            return self._by_factor(load, failure)
        try:
            if failure:
                raise Stalled(failure.removeprefix("it "))
            return self._checked(load)
        except Stalled as stall:
            cause, is_users = f"the iteration {stall}", self._method == "given"
            if is_users and not failure and (stall.indefinite or not self._costs.fits):
                self._outside = NOT_DEFINITE if stall.indefinite else None
                warning = f"The result of the given solver is unchecked: in the check, {cause}."
                return self._outcome(None, warning)
        self._after_stall(cause)
        outcome = self._solve(load)
        if is_users and failure:
            warning = f"With the given PETSc options {cause}. A factorisation has taken its place."
            return self._outcome(outcome.error, warning)
        return outcome

    def _after_stall(self, cause: str) -> None:
        """Go from an old basis to a new one, from that to multigrid, and from that to a factor."""
        if self._method == "compact" and self._basis is not None:
            self._may_build_basis = self._basis.give_up()
            self._basis = self._basis if self._may_build_basis else None
            self._choose()
            return
        self._has_stalled, self._basis = True, None
        self._factorise(cause)

    def _checked(self, load: PETSc.Vec) -> Outcome:
        """Bound the error of what the KSP has left in x, and go on from there if that is large."""
        matrix, x, steps = self._matrix, self.system.x, self.system.ksp.getIterationNumber()
        most = max(200, self._costs.affordable_steps("multigrid"))
        if self._method != "given":
            most = self._costs.affordable_steps(self._method)
        if self._method in ("multigrid", "compact") and steps:
            # A calibration that takes longer has met hidden modes.
            most = min(most, steps + 10)
        with ksps.reporting(methods.NAME):
            size = self._statement.space.dofmap.bs
            self._cg = self._cg or BoundedCG(matrix, matrix.diagonal, matrix.scrambled, most, size)
            right = matrix.traits.sign * load.array_r[:, None] * matrix.free
            found = self._cg.solve(right, x.array_r[:, None] * matrix.free, _TOLERANCE)
        if found.error > DEFAULT_TOLERANCE:
            raise Stalled("is spoilt by round-off")
        x.array_w[:] = np.where(matrix.free[:, 0], found.values[:, 0], load.array_r)
        steps += found.steps
        self._has_iterated |= self._method == "multigrid"
        if self._method != "given":
            self._excess += self._costs.excess(self._method, steps)
        if self._method == "compact" and self._basis:
            self._basis.record(steps)
        return self._outcome(found.error, steps=steps)

    def _by_factor(self, load: PETSc.Vec, failure: str | None) -> Outcome:
        """Read from a new factor whether the matrix is definite, and check the residual."""
        matrix = self._matrix
        if self._method == "factor":
            if failure or (matrix.traits != self._regular and matrix.is_singular()):
                self._hand_over(IS_SINGULAR)
                return self._as_dolfinx(load)
            self._regular = matrix.traits
            if not self._is_definite():
                self._outside = NOT_DEFINITE  # this factor pivots, and serves as well as LU
        return self._outcome(self._verified(load))

    def _is_definite(self) -> bool:
        """Tell by Sylvester's law: D has as many negative entries as A has negative eigenvalues."""
        traits = self._matrix.traits
        expected = traits.free_count * (traits.sign < 0)
        return not ksps.has_mumps() or ksps.negative_pivots(self.system.ksp) == expected

    def _as_dolfinx(self, load: PETSc.Vec) -> Outcome:
        """Solve with the KSP as it is, and check what can be checked."""
        if failure := self.ksp.solve(load):
            raise self._failure(failure)
        if self.ksp.means_another_matrix(lambda: False):
            return self._outcome(None)
        if self._method == "factor" or self.system.ksp.getType() == "preonly":
            return self._outcome(self._verified(load))
        return self._outcome(None, steps=self.system.ksp.getIterationNumber())

    def _verified(self, load: PETSc.Vec) -> float | None:
        """Return the relative error of a direct solve, or None if it is only known to be small."""
        misfit, error = direct_error(self.system, load)
        if error is not None and error <= DEFAULT_TOLERANCE:
            return error if error > _TOLERANCE else 0.0
        # The load of a singular problem may balance only as well as its quadrature does.
        if error is None and self._outside and misfit <= UNBALANCED:
            return None
        raise self._failure(f"it did not converge: relative residual {misfit:.1e}")

    def _failure(self, cause: str) -> Exception:
        if self._outside == IS_SINGULAR:
            return SingularError()
        return ksps.failure(methods.NAME, cause)

    def _outcome(self, error: float | None, warning: str | None = None, steps: int = 0) -> Outcome:
        ksp, outside = self.system.ksp, self._outside
        method = self._method
        if method == "given":
            method = f"{ksp.getType()} with {ksp.pc.getType()}"
        if outside:
            return Outcome("dolfinx", method, f"the form a {outside}", error, steps, outside)
        solver = "multiscale" if method == "compact" else "fine"
        patches = self._basis.offline.new_patches() if self._basis else 0
        return Outcome(solver, method, self._reason, error, steps, None, warning, patches)
