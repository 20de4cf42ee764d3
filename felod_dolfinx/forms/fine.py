"""The methods that solve DOLFINx's own system: iterations, the user's KSP, and a factor."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING

from petsc4py import PETSc

import numpy as np

from felod_dolfinx.forms import ksp as options
from felod_dolfinx.forms.inspection import (
    IS_SINGULAR,
    NOT_DEFINITE,
    FineProblem,
    FreeMatrix,
    Traits,
    suits_cycle,
    suits_multigrid,
)
from felod_dolfinx.forms.method import Method, Outcome
from felod_dolfinx.linalg import costs
from felod_dolfinx.linalg import ksp as ksps
from felod_dolfinx.linalg.error_bound import (
    DEFAULT_TOLERANCE,
    BoundedCG,
    Stalled,
    round_off_warning,
)
from felod_dolfinx.models.form.null_space import NullSpaceLike
from felod_dolfinx.models.form.statement import NOT_SYMMETRIC, outside_warning
from felod_dolfinx.models.null_space import UNBALANCED
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.environment import one_blas_thread
from felod_dolfinx.runtime.exceptions import InputError, SingularError, SolverError

if TYPE_CHECKING:  # it takes longer to load than a small problem takes to solve
    from felod_dolfinx.forms.kept import KeptMatrix, Prepared

#: Iteration goes so far that errors neither add up in a loop nor hide a rate of convergence.
TOLERANCE = 1e-8
#: A solution's range counts as at least this share of its level.
_LEAST_SHARE = 1e-5
#: Above this relative residual, a matrix with new values is inspected.
_AS_BEFORE = 1e-10
#: With a factor, a mode with a smaller share of the diagonal's energy has none.
_NO_ENERGY = 1e-15
_REASONS = {
    "factor": "a kept factor is the fastest way for this matrix",
    "jacobi": "the matrix is like a mass matrix, which takes few steps",
    "multigrid": "a factor of this matrix would cost far more",
    "compact": "a factor or multigrid would cost more",
    "given": "the user has chosen it",
}


class _OnSystem(Method):
    """A method that solves into DOLFINx's x, to the fine solution whatever the tolerance."""

    def __init__(self, fine: FineProblem, name: str) -> None:
        self._fine = fine
        self._name = name
        self._cg: BoundedCG | None = None

    def _takes_ksp(self, *more: str | None) -> bool:
        """Tell whether the KSP has yet to be set up for this method and the present matrix."""
        if is_new := self._fine.ksp.claim(self._name, self._fine.state + more):
            self._cg = None
        return is_new

    def _offer_rigid_motions(self) -> None:
        space, system = self._fine.statement.space, self._fine.system
        matrix = system.ksp.getOperators()[1]
        wanted = system.ksp.pc.getType() == "gamg" and not matrix.getNearNullSpace().handle
        if wanted and space.dofmap.bs > 1 and suits_multigrid(space):
            matrix.setNearNullSpace(options.rigid_motions(system, space))

    def _bounded(self, matrix: FreeMatrix, load: PETSc.Vec, most: int) -> tuple[float, int]:
        """Go on from what the KSP has left in x, and return the error and the steps."""
        system, size = self._fine.system, self._fine.statement.space.dofmap.bs
        with ksps.reporting(options.NAME):
            self._cg = self._cg or BoundedCG(matrix, matrix.diagonal, matrix.scrambled, most, size)
            right = matrix.traits.sign * load.array_r[:, None] * matrix.free
            found = self._cg.solve(right, system.x.array_r[:, None] * matrix.free, TOLERANCE)
        self._take(matrix, load, found.values, found.error)
        return found.error, system.ksp.getIterationNumber() + found.steps

    def _take(self, matrix: FreeMatrix, load: PETSc.Vec, values: Array, error: float) -> None:
        round_off_warning(error, DEFAULT_TOLERANCE)
        self._fine.system.x.array_w[:] = np.where(matrix.free[:, 0], values[:, 0], load.array_r)

    def _finished(
        self,
        matrix: FreeMatrix | None,
        outside: str | None,
        error: float | None,
        steps: int = 0,
        warning: str = "",
    ) -> Outcome:
        """Give x to the user."""
        system, method = self._fine.system, self._name
        if self._fine.allowed(outside) is None and matrix is not None:
            system.x.array_w[:] = matrix.without_null_space(system.x.array_r[:, None])[:, 0]
        system.copy_x_to_u()
        if method == "given":
            method = f"{system.ksp.getType()} with {system.ksp.pc.getType()}"
        if outside:
            warnings = outside_warning(outside), warning
            return Outcome("dolfinx", method, f"the form a {outside}", error, steps, warnings)
        return Outcome("fine", method, _REASONS[self._name], error, steps, (warning,))


class Iteration(_OnSystem):
    """Conjugate gradients with "jacobi" or "multigrid"."""

    def suits(self) -> bool:
        """Tell whether the user has left the choice to us, and it costs less than a factor."""
        fine, name = self._fine, self._name
        if not fine.costs.pays(name) or fine.ksp.is_users or fine.ksp.holds("factor", fine.state):
            return False
        if (fine.ksp.names_direct and fine.costs.fits) or (matrix := fine.inspect()[0]) is None:
            return False
        if fine.costs.is_outweighed(fine.excess):
            return False
        return matrix.is_like_a_mass if name == "jacobi" else suits_multigrid(fine.statement.space)

    def solve(self, tolerance: float | None) -> Outcome:
        """Iterate by PETSc's KSP, and then bound the error."""
        fine, name, matrix = self._fine, self._name, self._fine.inspect()[0]
        assert matrix is not None
        most, load, right = fine.costs.affordable_steps(name), fine.load(), fine.system.work[2]
        if self._takes_ksp():
            values = options.iteration(name, most, matrix.traits.sign)
            fine.ksp.use(values, matrix.for_preconditioner(positive=True))
            self._offer_rigid_motions()
        # The fixed values would swamp the residual, and their rows may have the other sign.
        right.array_w[:] = load.array_r * matrix.free[:, 0]
        if failure := fine.ksp.solve(right):
            raise Stalled(failure.removeprefix("it "))
        if name == "multigrid" and (steps := fine.system.ksp.getIterationNumber()):
            most = min(most, steps + 10)  # a calibration that takes longer has met hidden modes
        error, steps = self._bounded(matrix, load, most)
        fine.charge(name, steps)
        return self._finished(matrix, None, error, steps)


class AssembledCycle(Iteration):
    """Conjugate gradients with the cycle, on the matrix that DOLFINx has assembled."""

    def __init__(self, fine: FineProblem, nullspace: NullSpaceLike) -> None:
        super().__init__(fine, "compact")
        self._nullspace = nullspace
        self._kept: KeptMatrix | None = None
        #: Many loads come with no lifting, so they need the columns that DOLFINx has set to zero.
        self._whole: KeptMatrix | None = None

    def suits(self) -> bool:
        """Tell as for multigrid, if the cycle can take the space."""
        return suits_cycle(self._fine.statement) and super().suits()

    def _new(self, assembled: PETSc.Mat | None) -> KeptMatrix:
        from felod_dolfinx.forms.kept import KeptMatrix

        return KeptMatrix(self._fine.statement, self._nullspace, self._fine.options, assembled)

    def _prepared(self, kept: KeptMatrix, steps: float = 0) -> Prepared:
        try:
            return kept.prepare(steps, self._fine.costs.affordable_steps("compact"))
        except (SolverError, InputError) as error:
            raise Stalled(f"could not be set up ({error})") from None

    def for_loads(self, count: int) -> Prepared | None:
        """Return the cycle, unless a factor would cost less."""
        estimate = self._fine.costs
        if not self.suits() or estimate.is_outweighed(estimate.excess_in_blocks(count)):
            return None
        self._whole = self._whole or self._new(None)
        return self._prepared(self._whole, costs.steps_in_blocks(count))

    @one_blas_thread()
    def solve(self, tolerance: float | None) -> Outcome:
        """Bring the cycle up to date, and iterate."""
        fine, matrix = self._fine, self._fine.inspect()[0]
        assert matrix is not None
        self._kept = self._kept or self._new(fine.system.A)
        prepared, load = self._prepared(self._kept), fine.load()
        right = load.array_r[:, None] * matrix.free / prepared.operator.scale
        found = prepared.cg.solve(right, 0 * right, TOLERANCE)
        # This matrix sees a jump to zero at the fixed unknowns. It must not ease the tolerance.
        scale, whole = prepared.cg.scale, np.where(matrix.free, found.values, load.array_r[:, None])
        if (extent := 2 * scale.peak(scale.varying(whole))) < found.sizes[1] / 2:
            share = max(extent / found.sizes[1], _LEAST_SHARE)
            more = prepared.cg.solve(right, found.values, share * TOLERANCE)
            found = dataclasses.replace(
                more, error=more.error / share, steps=found.steps + more.steps
            )
        self._take(matrix, load, found.values, found.error)
        fine.charge("compact", found.steps)
        options.show_result(fine.system.ksp, found.steps)
        outcome = self._finished(matrix, None, found.error, found.steps)
        patches, coarse = self._kept.new_patches(), prepared.coarse_size
        return dataclasses.replace(outcome, solver="multiscale", patches=patches, coarse=coarse)

    def coarse_level(self) -> Prepared | None:
        """Return the cycle's first one."""
        return None if self._kept is None else self._kept.latest


class Given(_OnSystem):
    """The user's own method, as DOLFINx would run it, and checked where that means the same."""

    def suits(self) -> bool:
        """Tell whether there is one."""
        return self._fine.system is not None and self._fine.ksp.is_users

    def solve(self, tolerance: float | None) -> Outcome:
        """Run the KSP, and find out what can be known of its result."""
        fine, ksp = self._fine, self._fine.ksp
        (matrix, outside), load = fine.inspect(), fine.load()
        ksp.use_given()
        if self._takes_ksp(*ksp.types) and matrix is not None:
            self._offer_rigid_motions()
        failure, error = ksp.solve(load), None
        if ksp.is_direct:
            error, failure = _verified(fine, load, failure, outside)
        if failure and outside and not ksp.is_direct:
            raise ksps.failure(options.NAME, failure)
        if failure:
            cause = failure.removeprefix("it ")
            warning = f"The given solver {cause}. A factorisation has taken its place."
            raise Stalled(cause, lasting=False, warning=warning)
        if ksp.is_direct:
            return self._finished(matrix, outside, error)
        if fine.system.ksp.getType() == "preonly":
            return self._finished(matrix, outside, None, warning=self._of_one_step(matrix, load))
        if matrix is None:
            return self._finished(None, outside, None, fine.system.ksp.getIterationNumber())
        return self._improved(matrix, load)

    def _of_one_step(self, matrix: FreeMatrix | None, load: PETSc.Vec) -> str:
        """Warn of a preconditioner that is applied once, unless it is known to be meant so."""
        is_lumped = matrix is not None and matrix.is_like_a_mass
        if is_lumped or self._fine.ksp.reuses:
            return ""
        if self._fine.system.relative_residual(load) <= UNBALANCED:
            return ""
        return (
            'With ksp_type "preonly" the given preconditioner is applied once, as in DOLFINx, and '
            "u does not solve the equation. For its solution, leave out petsc_options."
        )

    def _improved(self, matrix: FreeMatrix, load: PETSc.Vec) -> Outcome:
        estimate = self._fine.costs
        try:
            found = self._bounded(matrix, load, max(200, estimate.affordable_steps("multigrid")))
        except Stalled as stall:
            if estimate.fits and not stall.indefinite:
                raise Stalled(str(stall), lasting=False) from None
            warning = (
                f"The result of the given solver is unchecked: in the check, the iteration {stall}."
            )
            outside = NOT_DEFINITE if stall.indefinite else None
            return self._finished(matrix, outside, None, warning=warning)
        return self._finished(matrix, None, *found)


class Direct(_OnSystem):
    """A kept factor: L D Lᵀ if the matrix is symmetric, and else the LU that DOLFINx advises."""

    def __init__(self, fine: FineProblem) -> None:
        super().__init__(fine, "factor")
        self._outside: str | None = None
        self._has_null_pivots = False
        #: The traits of the latest matrix that was found regular, and the latest that was solved.
        self._regular: Traits | None = None
        self._solved: tuple[tuple[int, ...], FreeMatrix | None] = (), None

    def solve(self, tolerance: float | None) -> Outcome:
        """Factorise if the matrix is new, and check the residual."""
        fine = self._fine
        if self._serves_as_before():
            return self._finished(None, self._outside, 0.0)
        (matrix, outside), load = fine.inspect(), fine.load()
        if self._takes_ksp() or fine.ksp.is_users:
            self._outside = outside
            self._use(matrix)
        self._solved = (), None
        failure = fine.ksp.solve(load)
        if matrix is not None and self._outside != IS_SINGULAR:
            self._outside = fine.allowed(IS_SINGULAR if failure else self._kind_of(matrix))
            failure = self._with_null_pivots(load) if self._outside == IS_SINGULAR else None
        error, failure = _verified(fine, load, failure, self._outside)
        if error is None and outside and not self._has_null_pivots:  # as in an enclosed flow
            error, failure = _verified(fine, load, self._with_null_pivots(load), outside)
            self._has_null_pivots = not failure
        if failure:
            is_singular = self._outside == IS_SINGULAR
            raise SingularError() if is_singular else ksps.failure(options.NAME, failure)
        self._solved = fine.state, matrix
        outcome = self._finished(matrix, self._outside, error)
        if self._outside is None and fine.costs.is_outweighed(fine.excess):
            reason = "the solves with this matrix have added up to the cost of a factor"
            return dataclasses.replace(outcome, reason=reason)
        return outcome

    def _use(self, matrix: FreeMatrix | None, *, is_singular: bool = False) -> None:
        fine, ranks = self._fine, self._fine.statement.comm.size
        if matrix is not None:
            values = options.symmetric_factor(fine.costs, ranks)
            fine.ksp.use(values, matrix.for_preconditioner(positive=False))
        else:
            is_singular |= self._has_null_pivots or bool(fine.system.A.getNullSpace())
            values = options.general_factor(ranks, is_singular=is_singular)
            fine.ksp.use(values, fine.system.factorisable())

    def _with_null_pivots(self, load: PETSc.Vec) -> str | None:
        """Solve again with those set aside, and say why that has failed if it has."""
        self._use(None, is_singular=True)
        return self._fine.ksp.solve(load)

    def _kind_of(self, matrix: FreeMatrix) -> str | None:
        """Read from the factor why a symmetric matrix lies outside the method, if it does."""
        if matrix.traits != self._regular and matrix.is_singular(matrix.scrambled, _NO_ENERGY):
            return IS_SINGULAR
        self._regular = matrix.traits
        return None if self._is_definite(matrix) else NOT_DEFINITE  # the factor pivots, and serves

    def _is_definite(self, matrix: FreeMatrix) -> bool:
        """Tell by Sylvester's law: D has as many negative entries as A has negative eigenvalues."""
        expected = matrix.traits.free_count * (matrix.traits.sign < 0)
        return not ksps.has_mumps() or ksps.negative_pivots(self._fine.system.ksp) == expected

    def _serves_as_before(self) -> bool:
        """Solve as for the latest matrix, if this one is small and only its values may differ.

        An inspection would take as long as the solve. A matrix that has lost its symmetry shows in
        the residual, and one that is no longer definite in the pivots.
        """
        fine, system, (state, matrix) = self._fine, self._fine.system, self._solved
        if fine.costs.flops or fine.ksp.is_users or fine.state[1:] != state[1:]:
            return False
        if fine.state == state:  # it has been inspected
            return False
        if system.A.getNullSpace() or self._outside not in (None, NOT_SYMMETRIC):
            return False
        if system.ksp.getOperators()[1] != system.A or fine.ksp.solve(system.b):
            return False
        is_alike = matrix is None or self._is_definite(matrix)
        return is_alike and system.relative_residual(system.b) <= _AS_BEFORE


def _verified(
    fine: FineProblem, load: PETSc.Vec, failure: str | None, outside: str | None
) -> tuple[float | None, str | None]:
    """Return the relative error of a direct solve if that is known, and why it has failed if so."""
    if failure:
        return None, failure
    misfit, error = fine.system.direct_error(load)
    if error is not None and error <= DEFAULT_TOLERANCE:
        return error if error > TOLERANCE else 0.0, None
    # The load of a singular problem may balance only as well as its quadrature does.
    if outside and misfit <= UNBALANCED:
        return None, None
    return None, f"it did not converge: relative residual {misfit:.1e}"
