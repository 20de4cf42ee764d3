"""A checked solver in place of DOLFINx's `NonlinearProblem`."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from petsc4py import PETSc

import dolfinx
import numpy as np
import ufl

from felod_dolfinx.forms.fine import Outcome
from felod_dolfinx.forms.newton.whole import WholeNewton
from felod_dolfinx.linalg.error_bound import DEFAULT_TOLERANCE, Stalled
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

#: Unasked, it looks for Ω₁ once a factor for each solve so far has this cost, in the unit of
#: `Costs`. A search that fails then takes little time beside those solves.
_WORTH_A_SEARCH = 6e8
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


class NonlinearProblem:
    """Solves F(u; v) = 0 in place of `dolfinx.fem.petsc.NonlinearProblem`, and checks the result.

    Newton's method assembles and factorises only the region Ω₁ where the problem is nonlinear.
    The rest keeps its first tangent and that tangent's multiscale basis. Each solve ends with the
    true residual on the whole mesh, and Ω₁ grows where that asks for it. A problem that is
    nonlinear everywhere, mixed, or not symmetric and definite outside Ω₁ is solved on the whole
    mesh.

    Args:
        F: The residual, as in DOLFINx.
        u: The function in F, with the start of each solve and then its result.
        bcs: Dirichlet conditions. Later changes to this list count.
        J: The tangent. Default: the derivative of F. In Ω₁ it need not be symmetric.
        fine_region: Ω₁ at first, in any form that `LinearProblem` takes. Default: the problem finds
            it, unless it is too small to gain and none of the next three arguments is given.
        coarse: As for `LinearProblem`. This or `layers` asks for the basis on wide patches.
        layers: The rings of coarse cells around each cluster. The result is checked all the same.
        tolerance: The relative energy error against the fine solution. Default: 0.01.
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
        error: The bound of the relative energy error of the latest `solve`. After Newton's method
            on the whole mesh it is the largest entry of a further step over the range of u, or 0.0
            if that is below 10⁻⁸. It is None for a SNES of another type.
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
            layers = None if layers is None else require_whole("layers", layers, 1)
            self._options = PetscOptions(petsc_options, petsc_options_prefix)
        self.u = u
        self._whole = WholeNewton(statement, kind, self._options)
        self.b, self.x, self.solver = self._whole.b, self._whole.x, self._whole.snes
        self.error: float | None = None
        self.settings: dict[str, Any] = dict.fromkeys(("solver", "method", "reason"))
        self.patches_solved = self.iterations = 0
        self._is_asked = any(each is not None for each in (fine_region, coarse, layers, tolerance))
        self._solves = 0
        self._has_tangent = True
        self._local: LocalNewton | None = None
        #: Why Newton's method runs on the whole mesh from now on.
        self._set_aside = (reason := statement.why_not_nodal()) and f"the form J {reason}"
        if self._is_asked and self._set_aside:
            warn(f"Newton's method runs on the whole mesh, as {self._set_aside}.")
        elif self._is_asked:
            self._local = self._local_newton(fine_region, coarse, layers)

    F = property(lambda problem: problem._statement.L, doc="The compiled residual.")
    J = property(lambda problem: problem._statement.a, doc="The compiled tangent.")
    preconditioner = property(lambda problem: problem._statement.P, doc="That of `P`, or None.")

    @property
    def A(self) -> PETSc.Mat:
        """The fine tangent."""
        return self._with_tangent("A").A

    @property
    def P_mat(self) -> PETSc.Mat | None:
        """The matrix of `P`, or None."""
        return None if self.preconditioner is None else self._with_tangent("P_mat").P_mat

    def _with_tangent(self, name: str) -> WholeNewton:
        """Return DOLFINx's objects with their matrices, which a solve in Ω₁ does without."""
        if not self._has_tangent:
            expect_all_ranks(self._statement.comm, f"NonlinearProblem.{name}")
            self._whole.assemble_tangent()
            self._has_tangent = True
        return self._whole

    @property
    def fine_cells(self) -> Array:
        """The local cells on which Newton's method has assembled."""
        if self._local is None or self.settings["solver"] == "whole":
            return np.arange(len(self._statement.space.mesh.geometry.dofmaps[0]), dtype=np.int32)
        return np.flatnonzero(self._local.cells).astype(np.int32)

    def solve(self) -> Any:
        """Solve from the present values of `u` and of all data, and return `u`.

        If Newton's method fails, every rank gets a `SolverError` with the `history` of the
        residual, and `u` has its values from before the call.
        """
        self._statement.require_conditions()
        tolerance = require_tolerance(self.tolerance) or DEFAULT_TOLERANCE
        start = [(each.x.array, each.x.array.copy()) for each in blocks_of(self.u)]

        def go_back() -> None:
            for array, values in start:
                array[:] = values

        self._solves += 1
        try:
            outcome = self._solved(tolerance, go_back)
        except BaseException:
            go_back()
            raise
        is_first = self.settings["solver"] is None
        self.error, self.iterations = outcome.error, outcome.iterations
        self.settings = {key: getattr(outcome, key) for key in self.settings}
        self.patches_solved = outcome.patches
        self._has_tangent = outcome.solver == "whole"
        if outcome.warning:
            warn(outcome.warning)
        if is_first:
            self._warn_of_unused_options(has_run_ksp=self._has_tangent and outcome.iterations > 0)
        return self.u

    def _warn_of_unused_options(self, *, has_run_ksp: bool) -> None:
        for role in ("patch", "coarse", *(() if has_run_ksp else _READ_BY_A_SOLVE)):
            self._options.waive(role)
        self._options.warn_of_unused(self._statement.comm)

    def _solved(self, tolerance: float, go_back: Callable[[], None]) -> Outcome:
        """Try Newton's method in Ω₁. Whatever that cannot solve is left to the whole mesh."""
        if reason := self._set_aside or self._whole.why_only_whole() or self._why_not_yet():
            return self._whole.solve(tolerance, reason)
        from felod_dolfinx.forms.newton.local import Spread

        has_helped, is_lasting = False, True
        try:
            self._local = self._local or self._local_newton(None, None, None)
            return self._local.solve(tolerance)
        except SolverError:
            reason = "Newton's method has failed in Ω₁"
            is_lasting = reason == self.settings["reason"]  # for the second time running
        except Spread as spread:
            reason, has_helped = "the problem is nonlinear in much of the mesh", spread.has_helped
        except Stalled as stall:
            reason = f"the multiscale iteration {stall}"
        except InputError as error:
            reason = f"the multiscale solver has refused it: {error}"
        outcome = None
        if has_helped:
            with contextlib.suppress(SolverError):
                outcome = self._whole.solve(tolerance, reason)
        if outcome is None:
            go_back()
            outcome = self._whole.solve(tolerance, reason)
        if is_lasting:  # only now is it known that the data were not at fault
            self._set_aside, self._local = reason, None
        return outcome

    def _why_not_yet(self) -> str | None:
        costs = self._whole.costs
        has_paid = costs.flops > 0 and self._solves * costs.factorisation >= _WORTH_A_SEARCH
        if self._is_asked or has_paid:
            return None
        return "the problem is too small to gain by a region"

    def _local_newton(
        self, fine_region: RegionLike, coarse: CoarseLike, layers: int | None
    ) -> LocalNewton:
        from felod_dolfinx.forms.newton.local import LocalNewton
        from felod_dolfinx.forms.newton.tangent import KeptTangent

        kept = KeptTangent(self._statement, self._options, coarse, layers)
        return LocalNewton(self._statement, self._whole, kept, fine_region, coarse)
