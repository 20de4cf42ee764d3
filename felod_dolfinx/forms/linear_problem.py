"""A checked solver in place of DOLFINx's `LinearProblem`."""

from __future__ import annotations

import dataclasses
import functools
import weakref
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NoReturn, Self

from petsc4py import PETSc

import dolfinx
import numpy as np

from felod_dolfinx.forms.bases import Bases
from felod_dolfinx.forms.costs import suits_compact
from felod_dolfinx.forms.fine import IS_SINGULAR, FineSolver, Outcome
from felod_dolfinx.forms.values import Values
from felod_dolfinx.linalg.cg import round_off_warning
from felod_dolfinx.linalg.error_bound import DEFAULT_TOLERANCE, Stalled
from felod_dolfinx.linalg.options import PetscOptions
from felod_dolfinx.models.form.statement import Conditions, FormLike, Statement, Unknown, refusal
from felod_dolfinx.runtime.atomic import PathLike
from felod_dolfinx.runtime.exceptions import (
    IndefiniteError,
    InputError,
    SingularError,
    SolverError,
    require_choice,
    require_flag,
    require_tolerance,
    require_whole,
    warn,
    warn_of_no_effect,
)
from felod_dolfinx.runtime.parallel import expect_all_ranks, on_all_ranks
from felod_dolfinx.solve.base import BaseSolver, Header, Wishes

if TYPE_CHECKING:  # these take longer to load than a small problem takes to solve
    from felod_dolfinx.decomposition.coarse_grid import CoarseLike
    from felod_dolfinx.mesh.regions import RegionLike
    from felod_dolfinx.models.form.model import UserForm
    from felod_dolfinx.models.form.null_space import NullSpaceLike
    from felod_dolfinx.problem.inputs import FieldLike
    from felod_dolfinx.solve.scenarios import WellLayer
    from felod_dolfinx.solve.solution import Solution
    from felod_dolfinx.solve.solver import Solver


def _present_null_space(problem: LinearProblem) -> tuple[NullSpaceLike, int]:
    """Return the argument or else that of `A`, and a number that changes with it."""
    fine = problem._fine
    if problem._nullspace is None and fine and (on_a := fine.system.A.getNullSpace()):
        return on_a, on_a.handle
    return problem._nullspace, 0


def _of_system(name: str, meaning: str) -> property:
    """Return a property that gives one of the PETSc objects of DOLFINx's class."""
    return property(lambda problem: getattr(problem._shown_fine(name).system, name), doc=meaning)


class LinearProblem(BaseSolver):
    """Solves a(u, v) = L(v) in place of `dolfinx.fem.petsc.LinearProblem`, and checks the result.

    Each `solve` takes the present values of all coefficients, constants and conditions, and keeps
    the work that they leave valid. A problem that is not real, symmetric and definite on one space
    goes to DOLFINx's solver with a warning, or is refused if the multiscale solver was asked for.

    Args:
        a: The bilinear form, as in DOLFINx: in UFL or compiled, whole or in blocks.
        L: The linear form, likewise.
        bcs: Dirichlet conditions. Later changes to this list count.
        u: The function to hold the solution. Default: a new one.
        solver: "auto" takes the fastest way, unless one of the next four arguments is given, which
            ask for "multiscale". That iterates to 1% in energy and 3% of the solution's range at
            every node. "fine" solves the fine problem, with a kept factor or by multigrid.
        coarse: The cells of a box grid along each axis of the mesh's bounding box, or a DOLFINx
            mesh that covers the domain. Neither need fit the mesh. Default: chosen from its size.
            With neither this nor `layers`, large problems take the compact basis.
        fine_region: Ω₁, as a `Region`, a marker function of the fine cells' midpoints, local cell
            indices, or ``(cell_tags, value)``. It has the chosen fine cells with their neighbours,
            or on wide patches their coarse cells. A change of a in there needs no new corrector,
            and is assembled there alone.
        layers: The rings of coarse cells around each cluster. With no `tolerance`, it asks for the
            plain method, with no check. Default: 2, and in 2D more for a high contrast.
        tolerance: The relative energy error against the fine solution to iterate to.
        source_correctors: Whether the plain method corrects L's integrals over cells, as it does
            the others and the Dirichlet values. Each new load then costs a pass over the patches
            that hold it. False spares that, and leaves an error of the order of H.
        nullspace: The functions that have no energy, as a `PETSc.NullSpace`, or a list of Functions
            or vectors. The solution's vector is orthogonal to them. Default: that of `A`.
        P: The form of a preconditioner, for an iterative method in `petsc_options`.
        kind: That of `A`, `b` and `x`, as in DOLFINx.
        petsc_options: KSP options. On the fine problem an iterative method is kept and checked, and
            a direct one gives way to the fastest. The multiscale solver takes them as `FELOD` does.
        petsc_options_prefix: Their prefix in PETSc's database. Default: ``"felod_"``.
        form_compiler_options: As in DOLFINx.
        jit_options: As in DOLFINx.
        entity_maps: As in DOLFINx.

    Attributes:
        u, bcs: The solution, and the list of conditions.
        a, L, preconditioner: The compiled forms.
        A, P_mat, b, x: The fine system's PETSc objects, as in DOLFINx.
        solver: The KSP of the fine problem, or of the coarse one if the multiscale solver runs.
        dofs: The numbers of "fine" and "coarse" unknowns. Its first use builds the basis that
            `save` stores, or only counts it if the compact one solves.
        error: The estimated relative energy error of the latest `solve`, and 0.0 after an exact
            one. It is None for the plain method, and for an iteration that was left to DOLFINx.
        settings: A dict that names the "solver" of that solve, its "method", and the "reason".
        iterations: How many iterations it took.
        patches_solved: How many patch problems it took.

    Note:
        The constructor and the methods are collective. So is the first use of a property that
        needs the basis, and with the multiscale solver that of `A`, `b` or `x`.
    """

    def __init__(
        self,
        a: FormLike,
        L: FormLike,
        *,
        bcs: Conditions | None = None,
        u: Unknown | None = None,
        solver: str = "auto",
        coarse: CoarseLike = None,
        fine_region: RegionLike = None,
        layers: int | None = None,
        tolerance: float | None = None,
        source_correctors: bool = True,
        nullspace: NullSpaceLike = None,
        P: FormLike | None = None,
        kind: str | Sequence[Sequence[str]] | None = None,
        petsc_options: Mapping[str, object] | None = None,
        petsc_options_prefix: str | None = None,
        form_compiler_options: Mapping[str, object] | None = None,
        jit_options: Mapping[str, object] | None = None,
        entity_maps: Sequence[dolfinx.mesh.EntityMap] | None = None,
    ) -> None:
        asks = any(each is not None for each in (coarse, fine_region, layers, tolerance))
        self._wants_multiscale = solver == "multiscale" or (solver == "auto" and asks)
        self._wants_fine = solver == "fine"
        compiler = {
            "form_compiler_options": form_compiler_options,
            "jit_options": jit_options,
            "entity_maps": entity_maps,
        }
        self._statement = statement = Statement(a, L, P, u, bcs, compiler, self._wants_multiscale)
        with on_all_ranks(statement.comm):
            require_choice("solver", solver, ("auto", "multiscale", "fine"))
            require_flag("source_correctors", source_correctors)
            self.tolerance = require_tolerance(tolerance)
            self._layers = None if layers is None else require_whole("layers", layers, 1)
            self._options = PetscOptions(petsc_options, petsc_options_prefix)
        self.error: float | None = None
        self.settings: dict[str, Any] = dict.fromkeys(("solver", "method", "reason"))
        self.patches_solved = self.iterations = 0
        self._kind = kind
        self._nullspace = nullspace
        self._fine: FineSolver | None = None
        is_shaped = coarse is not None or layers is not None
        self._bases = Bases(
            statement,
            self._options,
            functools.partial(_present_null_space, weakref.proxy(self)),
            self._wants_multiscale and not is_shaped and suits_compact(statement),
            coarse=coarse,
            fine_region=fine_region,
            layers=self._layers,
            source_correctors=source_correctors,
            tolerance=tolerance,
        )
        self._result: Solution | Values | None = None
        self._warned: set[str] = set()
        #: Why the multiscale solver does not run, although it was asked for.
        self._set_aside: str | None = None
        if not self._wants_multiscale:
            unused = {"tolerance": tolerance, "source_correctors": not source_correctors}
            warn_of_no_effect("the fine problem is solved", **unused)
            self._warn_if_outside(statement.outside)
            self._fine_solver()
        else:
            self._bases.check_arguments()
            if not statement.couples_cells:
                self._set_aside = "the form couples no cells, so it has no coarse scale"

    # What DOLFINx's class offers -----------------------------------------------------------------

    a = property(lambda problem: problem._statement.a, doc="The compiled bilinear form.")
    L = property(lambda problem: problem._statement.L, doc="The compiled linear form.")
    preconditioner = property(lambda problem: problem._statement.P, doc="That of `P`, or None.")
    A = _of_system("A", "The fine matrix, as DOLFINx assembles it.")
    b = _of_system("b", "The right-hand side.")
    x = _of_system("x", "The solution's vector, which shares no memory with `u`.")
    P_mat = _of_system("P_mat", "The matrix of `P`, or None.")

    @property
    def u(self) -> Any:
        """The solution: a Function, or a list with one for each block."""
        return self._statement.u

    @u.setter
    def u(self, function: Unknown) -> None:
        self._statement.u = function

    @property
    def bcs(self) -> Any:
        """The Dirichlet conditions."""
        return self._statement.bcs

    @bcs.setter
    def bcs(self, conditions: Conditions | None) -> None:
        self._statement.bcs = conditions

    @property
    def solver(self) -> PETSc.KSP:
        """The KSP of the fine problem, or that of the coarse one if the multiscale solver runs."""
        if self._runs_multiscale:
            return self._bases.ksp("solver")
        return self._fine_solver().ksp.show()

    def solve(self) -> Any:
        """Solve with the present values of all data, and return `u`."""
        self._statement.require_conditions()
        outcome = self._by_multiscale() if self._runs_multiscale else self._by_fine()
        is_first = self.settings["solver"] is None
        self.error, self.iterations = outcome.error, outcome.iterations
        self.settings = {key: getattr(outcome, key) for key in self.settings}
        self.patches_solved = outcome.patches + self._bases.new_patches()
        self._warn_if_outside(outcome.outside)
        if outcome.warning:
            self._warn_once(outcome.warning)
        if is_first:
            self._warn_of_unused_options()
        return self.u

    # The two solvers -----------------------------------------------------------------------------

    @property
    def _runs_multiscale(self) -> bool:
        return self._wants_multiscale and self._set_aside is None

    def _fine_solver(self) -> FineSolver:
        if self._fine is None:
            is_auto = not (self._wants_fine or self._wants_multiscale)
            given = self._statement, self._options, self._kind, self._nullspace
            self._fine = FineSolver(*given, may_build_basis=is_auto)
        return self._fine

    def _shown_fine(self, name: str) -> FineSolver:
        """Return the fine solver for its PETSc objects, which the multiscale one does without."""
        if self._fine is None:
            expect_all_ranks(self._statement.comm, f"LinearProblem.{name}")
            self._fine_solver()
            if self._result is not None:
                self._fill_system()
        return self._fine_solver()

    def _fill_system(self) -> None:
        if self._fine is not None:
            self._fine.system.assemble()
            self._fine.system.copy_u_to_x()

    def _by_fine(self) -> Outcome:
        fine = self._fine_solver()
        outcome = fine.solve()
        if outcome.outside and self._wants_multiscale:
            raise SingularError() if outcome.outside == IS_SINGULAR else refusal(outcome.outside)
        fine.system.copy_x_to_u()
        values = np.empty(0) if self._statement.outside else self.u.x.array.copy()
        self._result = Values(values, outcome.error)
        return dataclasses.replace(outcome, reason=self._set_aside or outcome.reason)

    def _by_multiscale(self) -> Outcome:
        if self._layers is not None and self.tolerance is None:
            multiscale = self._bases.wide()
            self._take(multiscale.plain_in_region() or multiscale.plain())
            return Outcome("multiscale", "plain", "layers asks for it")
        tolerance = require_tolerance(self.tolerance) or DEFAULT_TOLERANCE
        if found := self._bases.with_compact(lambda compact: compact.solve(tolerance)):
            return self._iterated("compact", found, tolerance)
        multiscale = self._bases.wide()
        if found := multiscale.checked_in_region(tolerance):
            return self._iterated("iterated", found, tolerance)
        multiscale.model()  # refuses what is plainly outside the method
        try:
            return self._iterated("iterated", multiscale.checked(tolerance), tolerance)
        except Stalled as stall:
            return self._finished_on_fine(f"the multiscale iteration {stall}")
        except (SolverError, IndefiniteError, SingularError):
            return self._finished_on_fine("a patch or the coarse problem could not be solved")

    def _iterated(self, method: str, found: Values, tolerance: float) -> Outcome:
        error = found.error or 0.0
        if error > max(tolerance, DEFAULT_TOLERANCE):
            return self._finished_on_fine("the multiscale iteration is spoilt by round-off")
        self._take(found)
        warning = round_off_warning(error, tolerance) if error > tolerance else None
        return Outcome(
            "multiscale", method, "it was asked for", error, found.steps, warning=warning
        )

    def _take(self, solution: Solution | Values) -> None:
        self._result = solution
        self.u.x.array[:] = solution.values
        self._fill_system()

    def _finished_on_fine(self, cause: str) -> Outcome:
        """Solve the fine problem, whose factor tells whether the form or the method has failed."""
        outcome = self._by_fine()
        self._set_aside = cause
        warning = f"The fine problem is solved from now on, as {cause}."
        return dataclasses.replace(outcome, reason=cause, warning=warning)

    def _warn_once(self, message: str) -> None:
        if message not in self._warned:
            self._warned.add(message)
            warn(message)

    def _warn_if_outside(self, reason: str | None) -> None:
        if reason:
            self._warn_once(f"The form a {reason}. DOLFINx's own solver takes this problem.")

    def _warn_of_unused_options(self) -> None:
        for role in ("reference",) if self._runs_multiscale else ("patch", "coarse"):
            self._options.waive(role)
        self._options.warn_of_unused(self._statement.comm)

    # What every door offers ----------------------------------------------------------------------

    @property
    def form(self) -> UserForm:
        """The forms with their coarse cells."""
        return self._bases.wide().form

    @property
    def layer(self) -> WellLayer:  # type: ignore[override]
        """The solver for the present form a."""
        multiscale = self._bases.wide()
        return multiscale.layer() if self._runs_multiscale else multiscale.fine_layer()

    @property
    def with_basis(self) -> Solver:
        """The solver on wide patches, which the first use builds."""
        return self._bases.wide().layer().solver

    def wishes(self) -> Wishes:
        """Return what the arguments ask of vibrations and waves. That builds no basis."""
        self._statement.require_conditions()
        plain = self._layers is not None and self.tolerance is None and not self._wants_fine
        return Wishes(self._bases.wide().bare(), self._wants_fine, plain, self.tolerance)

    @property
    def dofs(self) -> dict[str, int]:
        """The numbers of "fine" and "coarse" unknowns. Its first use builds the basis."""
        model = self._bases.model("dofs")
        return {"fine": model.free_size, "coarse": model.decomposition.function_count}

    @property
    def solution(self) -> Solution:
        """The result of the latest `solve`."""
        if self._result is None:
            raise InputError("The problem has no solution yet. Call solve() first.")
        if isinstance(self._result, Values):
            self._result = self._bases.wide().as_solution(self._result)
        return self._result

    def with_coefficient(self, coefficient: FieldLike, *, within: RegionLike = None) -> NoReturn:
        """Refuse: the next `solve` takes the present values of the coefficients in a."""
        from felod_dolfinx.models.form.model import FormModel

        raise FormModel.unsupported(
            "coefficient of its own", "Set the values in a, and solve again."
        )

    def _header(self) -> Header:
        settings = self.with_basis.settings
        shape = {"layers": settings.layers, "cluster_size": settings.cluster_size}
        return {"model": "form", **shape}, {}

    @classmethod
    def load(cls, path: PathLike, a: FormLike, L: FormLike, **options: Any) -> Self:
        """Make a problem with a saved offline stage; the other arguments are the constructor's.

        The form a, its Dirichlet unknowns, `coarse` and `fine_region` must be as they were.
        """
        problem = cls(a, L, **options)
        problem._bases.tries_compact = False
        problem._bases.wide().layer(path)
        return problem
