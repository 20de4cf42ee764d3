"""A checked solver in place of DOLFINx's `NonlinearProblem`."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from petsc4py import PETSc

import dolfinx
import numpy as np
import ufl

from felod_dolfinx.forms.method import Method, Methods, Outcome
from felod_dolfinx.forms.newton.whole import NewtonError, Spread, WholeNewton
from felod_dolfinx.linalg.error_bound import Stalled
from felod_dolfinx.linalg.options import PetscOptions
from felod_dolfinx.models.form.statement import (
    Conditions,
    FormLike,
    Statement,
    Unknown,
    blocks_of,
    spaces_of,
)
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.exceptions import (
    InputError,
    SolverError,
    require_tolerance,
    require_whole,
    warn,
)
from felod_dolfinx.runtime.parallel import expect_all_ranks, on_all_ranks

if TYPE_CHECKING:  # these take longer to load than a small problem takes to solve
    from felod_dolfinx.decomposition.coarse_grid import CoarseLike
    from felod_dolfinx.forms.newton.local import LocalNewton
    from felod_dolfinx.mesh.regions import RegionLike
    from felod_dolfinx.solve.base import Request

#: How the options begin that the KSP of the whole mesh reads only when it runs.
_READ_BY_A_SOLVE = ("mat", "pc", "sub", "mg", "fieldsplit")


def _tangent_of(F: FormLike, u: Unknown) -> FormLike:
    """Return the derivative of F with respect to u."""
    forms, functions = list(blocks_of(F)), list(blocks_of(u))
    for form in forms or [None]:
        spaces_of(form, 1, "F", "u's space")
    if not all(isinstance(form, ufl.Form) for form in forms):
        raise InputError("A compiled F cannot be differentiated. Give J too.")
    if isinstance(F, Sequence) != isinstance(u, Sequence):
        raise InputError("F and u must both have blocks, or neither.")
    known = {each for form in forms for each in form.coefficients()}
    if not any(each in known for each in functions):
        raise InputError("F does not depend on u. Write it with that Function, not a trial one.")
    return dolfinx.fem.forms.derivative_block(F, u)  # type: ignore[no-any-return]


class _InRegion(Method):
    """Newton's method in Ω₁, which `make` loads late. A stall leaves u as the best known start."""

    subject = ""

    def __init__(self, make: Callable[[], LocalNewton], whole: WholeNewton, is_asked: bool) -> None:
        self._make, self._whole = make, whole
        self.newton = make() if is_asked else None
        self._solves, self._has_failed = 0, False

    def solve(self, tolerance: float | None) -> Outcome:
        """Solve, unless the problem is too small or its SNES is too much the user's own."""
        self._solves += 1
        if reason := self._whole.why_only_whole():
            raise Stalled(reason, lasting=False)
        if self.newton is None and not self._whole.costs.search_pays(self._solves):
            raise Stalled("the problem is too small to gain by a region", lasting=False)
        had_failed, self._has_failed = self._has_failed, False
        try:
            self.newton = self.newton or self._make()
            return self.newton.solve(tolerance)
        except Spread as spread:
            if not spread.has_helped:
                self._whole.restore_start()
            raise
        except SolverError:
            reason, self._has_failed = "Newton's method has failed in Ω₁", True
        except (Stalled, InputError) as error:
            reason = f"the multiscale solver has refused it: {error}"
        self._whole.restore_start()
        raise Stalled(reason, lasting=had_failed or not self._has_failed)


class NonlinearProblem:
    """Solves F(u; v) = 0 in place of `dolfinx.fem.petsc.NonlinearProblem`, and checks the result.

    Newton's method assembles and factorises only the region Ω₁ where the problem is nonlinear.
    The rest keeps its first tangent, and is eliminated, or met by the multiscale cycle where no
    factor fits. Each solve meets the tolerances of the SNES in the true residual on the whole mesh,
    and Ω₁ grows where that asks for it. A problem that is nonlinear everywhere, mixed, or not
    symmetric and definite outside Ω₁ is solved on the whole mesh.

    Args:
        F: The residual, as in DOLFINx.
        u: The function in F, with the start of each solve and then its result.
        bcs: Dirichlet conditions. Later changes to this list count.
        J: The tangent. Default: the derivative of F. In Ω₁ it need not be symmetric.
        fine_region: Ω₁ at first, in any form that `LinearProblem` takes. Default: the problem finds
            it, unless it is too small to gain and none of the next three arguments is given.
        coarse: The coarse cells by which a `Region` chooses Ω₁, as for `LinearProblem`.
        layers: Any number asks for Newton's method in Ω₁, which needs no layers.
        tolerance: The `error` at which a solve in Ω₁ may stop. Default: the SNES's tolerances hold.
        P: The form of a preconditioner, for an iterative method on the whole mesh.
        kind: That of `A`, `b` and `x`, as in DOLFINx.
        petsc_options: SNES options, and KSP options for the whole mesh. The default KSP is MUMPS's
            LU. Options that start with `patch_` or `coarse_` reach the multiscale solver.
        petsc_options_prefix: Their prefix in PETSc's database. Default: ``"felod_"``.
        form_compiler_options: As in DOLFINx.
        jit_options: As in DOLFINx.
        entity_maps: As in DOLFINx.

    Attributes:
        u: The solution.
        F, J, preconditioner: The compiled forms.
        A, P_mat, b, x: The fine system's PETSc objects, as in DOLFINx.
        solver: The SNES. Its settings hold in Ω₁ too, and it tells how the latest solve has ended.
        error: The largest entry of a further step over the range of u, or 0.0 at round-off. In Ω₁
            it is a hundred times that, for the worst component, and so bounds the relative energy
            error. It is None for a SNES that is not Newton's, and after a failure.
        settings: A dict that names the "solver" of that solve, which is "local" or "whole", its
            "method", and the "reason".
        iterations: How many Newton steps it took.
        patches_solved: How many patch problems it took.
        fine_cells: The local cells of Ω₁ after it, or all of them if it ran on the whole mesh.

    Note:
        The constructor and `solve` are collective. So is the first use of `A` or `P_mat` after a
        solve in Ω₁, which assembles them.
    """

    def __init__(
        self,
        F: FormLike,
        u: Unknown,
        *,
        bcs: Conditions | None = None,
        J: FormLike | None = None,
        fine_region: RegionLike = None,
        coarse: CoarseLike = None,
        layers: int | None = None,
        tolerance: float | None = None,
        P: FormLike | None = None,
        kind: str | Sequence[Sequence[str]] | None = None,
        petsc_options: Mapping[str, object] | None = None,
        petsc_options_prefix: str | None = None,
        form_compiler_options: Mapping[str, object] | None = None,
        jit_options: Mapping[str, object] | None = None,
        entity_maps: Sequence[dolfinx.mesh.EntityMap] | None = None,
    ) -> None:
        if not all(isinstance(each, dolfinx.fem.Function) for each in list(blocks_of(u)) or [None]):
            raise InputError(
                "u must be the Function that F is written with, or one for each block."
            )
        compiler = {
            "form_compiler_options": form_compiler_options,
            "jit_options": jit_options,
            "entity_maps": entity_maps,
        }
        tangent = _tangent_of(F, u) if J is None else J
        self._statement = statement = Statement(tangent, F, P, u, bcs, compiler, False, ("J", "F"))
        with on_all_ranks(statement.comm):
            self.tolerance = require_tolerance(tolerance)
            if layers is not None:
                require_whole("layers", layers, 1)
            self._options = options = PetscOptions(petsc_options, petsc_options_prefix)
        self.u = u
        self._whole = whole = WholeNewton(statement, kind, options)
        self.b, self.x, self.solver = self._whole.b, self._whole.x, self._whole.snes
        self.error: float | None = None
        self.settings: dict[str, Any] = dict.fromkeys(("solver", "method", "reason"))
        self.patches_solved = self.iterations = 0

        def local_newton() -> LocalNewton:
            from felod_dolfinx.forms.newton.local import LocalNewton

            return LocalNewton(statement, whole, options, fine_region, coarse)

        is_asked = any(each is not None for each in (fine_region, coarse, layers, tolerance))
        methods: list[Method] = [whole]
        if not (reason := statement.why_not_nodal()):
            methods.insert(0, _InRegion(local_newton, whole, is_asked))
        elif is_asked:
            warn(f"Newton's method runs on the whole mesh, as the form J {reason}.")
        self._methods = Methods(methods, reason and f"the form J {reason}")

    F = property(lambda problem: problem._statement.L, doc="The compiled residual.")
    J = property(lambda problem: problem._statement.a, doc="The compiled tangent.")
    preconditioner = property(lambda problem: problem._statement.P, doc="That of `P`, or None.")
    A = property(lambda problem: problem._with_tangent("A").A, doc="The fine tangent.")

    @property
    def P_mat(self) -> PETSc.Mat | None:
        """The matrix of `P`, or None."""
        return None if self.preconditioner is None else self._with_tangent("P_mat").P_mat

    def _with_tangent(self, name: str) -> WholeNewton:
        """Return DOLFINx's objects with their matrices, which a solve in Ω₁ does without."""
        if self._whole.lacks_tangent:
            expect_all_ranks(self._statement.comm, f"NonlinearProblem.{name}")
            self._whole.update_tangent()
        return self._whole

    @property
    def fine_cells(self) -> Array:
        """The local cells on which Newton's method has assembled."""
        method = self._methods.leading
        if isinstance(method, _InRegion) and method.newton is not None:
            return np.flatnonzero(method.newton.cells).astype(np.int32)
        return np.arange(len(self._statement.space.mesh.geometry.dofmaps[0]), dtype=np.int32)

    def request(self) -> Request:
        """Return what vibrations about the present state need. That assembles nothing."""
        from felod_dolfinx.forms.requests import tangent_request

        self._statement.require_conditions()
        return tangent_request(self._statement)

    def solve(self) -> Any:
        """Solve from the present values of `u` and of all data, and return `u`.

        If Newton's method fails, every rank gets an error that is both a `SolverError` and a
        `PETSc.Error`. It has the `history` of the residual, and `u` has its values from before the
        call. If `snes_error_if_not_converged` was turned off, `u` has the last iterate, and
        `solver.getConvergedReason()` is negative, as in DOLFINx.
        """
        self._statement.require_conditions()
        tolerance = require_tolerance(self.tolerance)
        self._whole.keep_start()
        try:
            outcome = self._methods.solve(tolerance)
        except NewtonError:
            if self.solver.getErrorIfNotConverged():
                self._whole.restore_start()
                raise
            self._whole.copy_x_to_u()
            steps = self.solver.getIterationNumber()
            outcome = Outcome("whole", self.solver.getType(), "it has not converged", None, steps)
        except BaseException:
            self._whole.restore_start()
            raise
        is_first = self.settings["solver"] is None
        self.error, self.iterations = outcome.error, outcome.iterations
        self.settings = outcome.settings
        self.patches_solved = outcome.patches
        for message in filter(None, outcome.warnings):
            warn(message)
        if is_first:
            has_run_ksp = outcome.solver == "whole" and self.iterations > 0
            for role in ("patch", "coarse", *(() if has_run_ksp else _READ_BY_A_SOLVE)):
                self._options.waive(role)
            self._options.warn_of_unused(self._statement.comm)
        return self.u
