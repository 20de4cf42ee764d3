"""Newton's method on the whole mesh, by DOLFINx's own SNES, with a check of where it stops."""

import contextlib
import dataclasses
import functools
import weakref
from collections.abc import Iterator, Sequence
from typing import Any

from petsc4py import PETSc

import numpy as np

from felod_dolfinx.forms.method import Method, Outcome
from felod_dolfinx.forms.system import FACTORISABLE, Owner, parts_of
from felod_dolfinx.linalg import ksp as ksps
from felod_dolfinx.linalg.costs import Costs
from felod_dolfinx.linalg.error_bound import DEFAULT_TOLERANCE, LEAST_STEP, Stalled
from felod_dolfinx.linalg.options import PetscOptions, SolverOptions
from felod_dolfinx.models.form.statement import Statement, blocks_of
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.exceptions import SolverError
from felod_dolfinx.runtime.libraries import load_dolfinx_petsc
from felod_dolfinx.runtime.parallel import total

NAME = "the nonlinear problem"
#: The methods whose steps are Newton's, so that a further one tells the error.
NEWTON = ("newtonls", "newtontr")
#: A further step must stay below this share of the tolerance, at every unknown.
MARGIN = 0.01
#: A smaller error counts as none, and a smaller residual as round-off.
_EXACT, _ROUND_OFF = 1e-8, 1e-10
#: How often SNES may go on after it has stopped too soon.
_ROUNDS = 4
_NOT_CONVERGED = 91  # PETSc's code of that error
_LARGEST = PETSc.NormType.INFINITY
_REASONS = {
    value: name for name, value in vars(PETSc.SNES.ConvergedReason).items() if name.isupper()
}


class NewtonError(SolverError, PETSc.Error):
    """A failure of Newton's method. A loop that cuts its steps may catch it as PETSc's error."""

    def __init__(self, message: str, history: Sequence[float] = ()) -> None:
        PETSc.Error.__init__(self, _NOT_CONVERGED)
        self.args, self.history = (message,), tuple(history)

    def __str__(self) -> str:
        """Return the message."""
        return str(self.args[0])


class Spread(Stalled):
    """No Ω₁ pays. `has_helped` tells whether u is a better start than it was."""

    def __init__(self, *, has_helped: bool) -> None:
        super().__init__("the problem is nonlinear in much of the mesh")
        self.has_helped = has_helped


def run(snes: PETSc.SNES, x: PETSc.Vec) -> None:
    """Solve, or raise `NewtonError` with the history of the residual. Collective."""
    raises = snes.getErrorIfNotConverged()
    snes.setErrorIfNotConverged(False)  # PETSc's own error would not tell the history
    snes.getKSP().setErrorIfNotConverged(False)
    snes.setConvergenceHistory(reset=True)
    try:
        with ksps.reporting(NAME):
            snes.solve(None, x)
    finally:
        snes.setErrorIfNotConverged(raises)
    if (reason := snes.getConvergedReason()) > 0:
        return
    history = snes.getConvergenceHistory()[0].tolist()
    if reason == PETSc.SNES.ConvergedReason.DIVERGED_FUNCTION_NANORINF:
        history.append(np.nan)
    norms = [f"{norm:.2e}" for norm in history]
    shown = norms if len(norms) <= 20 else [*norms[:10], "…", *norms[-10:]]
    raise NewtonError(
        f"Newton's method did not converge: {_REASONS[reason]} after {snes.getIterationNumber()} "
        f"steps. The residual's norm was {', '.join(shown)}. u has kept its values. Take a "
        "smaller load step, or check the start, the conditions and petsc_options.",
        history,
    )


@contextlib.contextmanager
def _tolerances(solver: PETSc.SNES | PETSc.KSP, **values: float) -> Iterator[None]:
    before = solver.getTolerances()
    solver.setTolerances(**values)
    try:
        yield
    finally:
        solver.setTolerances(*before)


def _with_direct_solver(given: SolverOptions, statement: Statement, kind: Any) -> SolverOptions:
    """Take MUMPS's LU, unless the user has named another method."""
    method, preconditioner = given.values.get("ksp_type"), given.values.get("pc_type")
    names_none = preconditioner is None and method in (None, "preonly") and statement.P is None
    has_matrix = kind in (None, "mpi", "aij", *FACTORISABLE) and "snes_mf" not in given.values
    takes_mumps = has_matrix and ksps.has_mumps()
    if not (takes_mumps and (names_none or preconditioner in ("lu", "cholesky"))):
        return given
    defaults = ksps.direct_options(False, statement.comm.size)
    if statement.P is not None:
        del defaults["ksp_type"]
    return given.with_defaults(defaults)


class WholeNewton(Owner, Method):
    """DOLFINx's `NonlinearProblem`. The constructor and the methods are collective.

    Attributes:
        snes: Its solver.
        options: What that was set up with.
        costs: Those of a factor of its tangent.
        lacks_tangent: Whether x was found without A, which its KSP then assembles on first use.
    """

    def __init__(self, statement: Statement, kind: Any, options: PetscOptions) -> None:
        given = dataclasses.replace(options.of("reference"), prefix=options.prefix)
        self.options = _with_direct_solver(given, statement, kind).with_defaults(
            {"snes_error_if_not_converged": True}
        )
        make = functools.partial(
            load_dolfinx_petsc().NonlinearProblem,
            statement.L,
            statement.u,
            bcs=statement.bcs,
            J=statement.a,
            P=statement.P,
            kind=kind,
            petsc_options_prefix=options.prefix,
        )
        with ksps.reporting(NAME), self.options.in_database():
            super().__init__(statement, make, reads_options=True)
        self.snes = self._problem.solver
        self.costs = Costs(0.0)
        if not statement.why_not_nodal():
            entries = self.A.getInfo()["nz_allocated"]
            self.costs = Costs.of(self.comm, statement.space, entries)
        if self.costs.flops and self.costs.wants_cheap_ordering:
            self.options = self.options.with_defaults({"mat_mumps_icntl_7": 2})
        self._callbacks = self._present_callbacks()
        self._has_solved = self._has_tangent = self.lacks_tangent = False
        owner = weakref.proxy(self)
        self.snes.getKSP().setPreSolve(lambda _ksp, _load, _x: owner.update_tangent())

    def _present_callbacks(self) -> list[Any]:
        snes = self.snes
        given = snes.getFunction()[1], snes.getJacobian()[2], snes.getUpdate()
        more = snes.getConvergenceTest(), snes.getObjective(), snes.getAttr("__precheck__")
        return [each and each[0] for each in (*given, *more)]

    def why_only_whole(self) -> str | None:
        """Say what the user has set that cannot be carried over to Ω₁, if anything."""
        snes = self.snes
        if snes.getType() not in NEWTON:
            return f"the SNES has the type {snes.getType()}"
        skips = self.options.values.get("snes_convergence_test") == "skip"
        is_own = self._present_callbacks() != self._callbacks or snes.hasNPC() or skips
        if self.comm.allreduce(is_own or snes.getUseMF() or snes.getUseFD()):
            return "the SNES has callbacks or methods of the user's own"
        return "A has a null space" if self.A.getNullSpace() else None

    def _flush(self) -> None:
        """Finish an assembly that Ctrl-C may have cut short."""
        for matrix in (self.A, self.P_mat or self.A):
            if not matrix.assembled:
                matrix.assemble(PETSc.Mat.AssemblyType.FLUSH)

    def update_tangent(self) -> None:
        """Assemble A at x, if that was found without it."""
        if self.lacks_tangent:
            self._flush()
            values = self._statement.u.x.array.copy()
            self.snes.computeJacobian(self.x, self.A, self.P_mat or self.A)
            self._statement.u.x.array[:], self.lacks_tangent = values, False

    def take_result(self, residual: Array, steps: int, history: list[float]) -> None:
        """Show in x, b and the SNES a solution in u that was found without them."""
        self.lacks_tangent = True
        self.snes.getKSP().setOperators(self.A, self.P_mat or self.A)
        self.snes.setConvergenceHistory(reset=True)
        for norm in history:
            self.snes.logConvergenceHistory(norm, 1)
        self.copy_u_to_x()
        self.b.array_w[:] = residual
        for vector in (self.x, self.b):
            vector.ghostUpdate(PETSc.InsertMode.INSERT, PETSc.ScatterMode.FORWARD)
        self.snes.setConvergedReason(PETSc.SNES.ConvergedReason.CONVERGED_FNORM_RELATIVE)
        self.snes.setIterationNumber(steps)
        self.snes.setFunctionNorm(self.b.norm())

    def keep_start(self) -> None:
        """Note the values of u before a solve."""
        self._start = [(f.x.array, f.x.array.copy()) for f in blocks_of(self._statement.u)]

    def restore_start(self) -> None:
        """Go back to them."""
        for array, values in self._start:
            array[:] = values

    def solve(self, tolerance: float | None) -> Outcome:
        """Solve from what an earlier method has left in u, or else from the start."""
        has_moved = self.comm.allreduce(not all(np.array_equal(*pair) for pair in self._start))
        if has_moved:
            with contextlib.suppress(SolverError):
                return self._solve(tolerance or DEFAULT_TOLERANCE)
            self.restore_start()
        return self._solve(tolerance or DEFAULT_TOLERANCE)

    def _solve(self, tolerance: float) -> Outcome:
        """Solve from u into u, and go on where the SNES has stopped too soon."""
        self._flush()
        # Sub-solvers read their options as late as the first solve.
        with contextlib.nullcontext() if self._has_solved else self.options.in_database():
            self.copy_u_to_x()
            before = self.x.norm(_LARGEST)
            self.lacks_tangent = False
            try:
                run(self.snes, self.x)
            except NewtonError:
                if not self._has_stopped_at_round_off(before):
                    raise
            steps, error = self.snes.getIterationNumber(), self._error(before)
        self._has_solved = self._has_tangent
        wanted = max(MARGIN * tolerance, _EXACT)
        for _ in range(_ROUNDS):
            if error is None or error <= wanted or not self._goes_on():
                break
            steps, error = steps + self.snes.getIterationNumber(), self._error(before)
        self.snes.setIterationNumber(steps)
        self.copy_x_to_u()
        warning = ""
        if error is not None and not error <= max(tolerance, _EXACT):
            warning = (
                f"SNES has converged, but a further Newton step would change u by {error:.0e} of "
                "its range. The tangent may be singular or far from the derivative of F."
            )
        if error is not None and error <= _EXACT:
            error = 0.0
        return Outcome("whole", self.snes.getType(), "", error, steps, (warning,))

    def _has_stopped_at_round_off(self, before: float) -> bool:
        """Tell whether a SNES that has failed leaves no step to take, and so has converged."""
        snes, reasons = self.snes, PETSc.SNES.ConvergedReason
        if snes.getConvergedReason() not in (reasons.DIVERGED_LINE_SEARCH, reasons.DIVERGED_MAX_IT):
            return False
        if (error := self._error(before)) is None or error > _EXACT:
            return False
        snes.setConvergedReason(reasons.CONVERGED_SNORM_RELATIVE)
        return True

    def _goes_on(self) -> bool:
        """Take further steps, and tell whether they have converged. If not, take them back."""
        snes, kept = self.snes, self._work
        reason, norm = snes.getConvergedReason(), snes.getFunctionNorm()
        self.x.copy(kept[0])
        self.b.copy(kept[1])
        try:
            with _tolerances(snes, rtol=MARGIN, atol=0.0, stol=_EXACT):
                run(snes, self.x)
        except SolverError:
            kept[0].copy(self.x)
            kept[1].copy(self.b)
            snes.setConvergedReason(reason)
            snes.setFunctionNorm(norm)
            return False
        return True

    @functools.cached_property
    def _work(self) -> list[PETSc.Vec]:
        return [self.own(self.b.duplicate()) for _ in range(2)]

    def _error(self, before: float) -> float | None:
        """Return the largest entry of a further step over the range of u, if that can be had.

        SNES's own test is blind to units: one step meets it if the fixed values swamp the rest.
        A constant u counts by its level, and one that goes back to rest by that `before`.
        """
        snes, ksp, (step, terms) = self.snes, self.snes.getKSP(), self._work
        self._has_tangent |= snes.getIterationNumber() > 0
        was_cut_short = snes.getConvergedReason() == PETSc.SNES.ConvergedReason.CONVERGED_ITS
        if snes.getType() not in NEWTON or was_cut_short:
            return None
        if snes.getFunctionNorm() == 0:
            return 0.0
        with ksps.reporting(NAME), _tolerances(ksp, rtol=0.1, atol=0.0):
            if not self._has_tangent:
                matrices = snes.getJacobian()[:2]
                snes.computeJacobian(self.x, *matrices)
                ksp.setOperators(*matrices)
                self._has_tangent = True
            step.set(0.0)
            ksp.solve(self.b, step)
        if ksps.divergence(ksp):
            return None
        largest = step.norm(_LARGEST)
        size = max(
            self.x.max()[1] - self.x.min()[1], LEAST_STEP * max(before, self.x.norm(_LARGEST))
        )
        if largest <= _EXACT * size:
            return 0.0
        # A singular tangent makes any step out of round-off, which is about ε |A| |x| in each row.
        step.setRandom()
        step.pointwiseMult(step, self.x)
        ksp.getOperators()[0].mult(step, terms)
        r, scale = (
            np.abs(np.concatenate([p.array_r for p in parts_of(v)])) for v in (self.b, terms)
        )
        if not total(self.comm, (r > _ROUND_OFF * scale).any()):
            return 0.0
        return largest / size if size else np.inf  # type: ignore[no-any-return]
