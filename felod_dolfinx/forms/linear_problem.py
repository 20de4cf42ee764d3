"""A checked solver in place of DOLFINx's `LinearProblem`."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import operator
import weakref
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NoReturn, Self

from petsc4py import PETSc

import dolfinx
import numpy as np

from felod_dolfinx.forms.choice import Arguments, methods_for
from felod_dolfinx.forms.fine import TOLERANCE
from felod_dolfinx.forms.inspection import FineProblem
from felod_dolfinx.forms.ksp import multiscale_ksp, show_result
from felod_dolfinx.forms.method import Outcome
from felod_dolfinx.forms.system import System
from felod_dolfinx.linalg.error_bound import DEFAULT_TOLERANCE, Stalled
from felod_dolfinx.linalg.options import PetscOptions
from felod_dolfinx.linalg.shell import Shell
from felod_dolfinx.models.form.statement import (
    Conditions,
    FormLike,
    Statement,
    Unknown,
    outside_warning,
)
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.atomic import PathLike
from felod_dolfinx.runtime.environment import one_blas_thread
from felod_dolfinx.runtime.exceptions import (
    IndefiniteError,
    InputError,
    SolverError,
    require_choice,
    require_flag,
    require_tolerance,
    require_whole,
    warn,
    warn_of_no_effect,
)
from felod_dolfinx.runtime.parallel import expect_all_ranks, on_all_ranks
from felod_dolfinx.solve.base import BaseSolver, Request

if TYPE_CHECKING:  # these take longer to load than a small problem takes to solve
    from felod_dolfinx.decomposition.coarse_grid import CoarseLike
    from felod_dolfinx.decomposition.interpolation import Interpolation
    from felod_dolfinx.forms.basis import BasisMethod
    from felod_dolfinx.lod.storage import Header
    from felod_dolfinx.mesh.fine import FineMesh
    from felod_dolfinx.mesh.regions import RegionLike
    from felod_dolfinx.models.form.coupling import PenaltyCoupling
    from felod_dolfinx.models.form.model import FormModel
    from felod_dolfinx.models.form.null_space import NullSpaceLike
    from felod_dolfinx.models.ipcdg.forms import Forms
    from felod_dolfinx.problem.inputs import FieldLike
    from felod_dolfinx.solve.scenarios import WellLayer
    from felod_dolfinx.solve.solution import Solution
    from felod_dolfinx.solve.solver import Solver


def _of_system(name: str, meaning: str) -> property:
    """Return a property that gives one of the PETSc objects of DOLFINx's class."""
    return property(lambda problem: getattr(problem._system(name), name), doc=meaning)


def _of_statement(name: str, meaning: str) -> Any:
    """Return a property that a user may set too."""
    get = operator.attrgetter(f"_statement.{name}")
    return property(get, lambda problem, new: setattr(problem._statement, name, new), doc=meaning)


def _coupling(preset: str, penalty: float, statement: Statement) -> PenaltyCoupling:
    from felod_dolfinx.models.form.coupling import PenaltyCoupling
    from felod_dolfinx.models.ipcdg.forms import Penalty

    return PenaltyCoupling(statement, Penalty(preset, penalty))


class LinearProblem(BaseSolver):
    """Solves a(u, v) = L(v) in place of `dolfinx.fem.petsc.LinearProblem`, and checks the result.

    Each `solve` takes the present values of all coefficients, constants and conditions, and keeps
    the work that they leave valid. A problem that is not real, symmetric and definite on one space
    goes to DOLFINx's solver with a warning, or is refused if the multiscale solver was asked for.

    A form of degree 1 on equal boxes, with a material that is constant in each, needs no matrix.
    On a space from `TwoScaleMesh.function_space`, the terms (2.5) on Γ are derived from the forms,
    and every solver has them.

    Args:
        a: The bilinear form, as in DOLFINx: in UFL or compiled, whole or in blocks.
        L: The linear form, likewise.
        bcs: Dirichlet conditions. Later changes to this list count.
        u: The function to hold the solution. Default: a new one.
        solver: "auto" takes the fastest way, unless one of the next six arguments is given, which
            ask for "multiscale". That iterates to 1% in energy and 3% of the solution's range at
            every node. "fine" solves the fine problem, with a kept factor or by multigrid.
        coarse: The cells of a box grid along each axis of the mesh's bounding box, or a DOLFINx
            mesh that covers the domain. Neither need fit the mesh. Default: chosen from its size.
            The `TwoScaleMesh` of the forms gives its coarse mesh and its Ω₁, as it does by default.
            With nothing that shapes the patches, other large problems take the compact basis.
        fine_region: Ω₁, as a `Region`, a marker function of the fine cells' midpoints, local cell
            indices, or ``(cell_tags, value)``. It has the chosen fine cells with their neighbours,
            or on wide patches their coarse cells. A change of a in there needs no new corrector.
            With the compact basis it is assembled there alone.
        layers: The rings of coarse cells around each cluster, or "ideal" for no localisation. With
            no `tolerance`, it asks for the plain method, with no check. Default: 2, and in 2D more
            for a high contrast.
        tolerance: The relative energy error against the fine solution to iterate to.
        interpolation: The C of (3.3), as for `FELOD`.
        preset: "paper" for the terms on Γ, the patches and the layers as published, with no check.
        penalty: γ₀.
        source_correctors: Whether the plain method corrects L's integrals over cells, as it does
            the others and the Dirichlet values. Each new load then costs a pass over the patches
            that hold it. False spares that, and leaves an error of the order of H, as the paper's
            preset always does.
        nullspace: The functions that have no energy, as a `PETSc.NullSpace`, or a list of Functions
            or vectors. The solution's vector is orthogonal to them. Default: that of `A`.
        P: The form of a preconditioner, for an iterative method in `petsc_options`.
        kind: That of `A`, `b` and `x`, as in DOLFINx.
        petsc_options: KSP options. On the fine problem an iterative method is kept and checked, and
            a direct one is a kept factor. The multiscale solver takes them as `FELOD` does.
        petsc_options_prefix: Their prefix in PETSc's database. Default: ``"felod_"``.
        form_compiler_options: As in DOLFINx.
        jit_options: As in DOLFINx.
        entity_maps: As in DOLFINx.

    Attributes:
        u, bcs: The solution, and the list of conditions.
        a, L, preconditioner: The compiled forms. The terms on Γ are in `A`, `b` and `forms` alone.
        A, P_mat, b, x: The fine system's PETSc objects, as in DOLFINx.
        solver: A KSP for A, with which further systems and their transposes can be solved.
        dofs: The numbers of free "fine" unknowns, and of "coarse" functions in the basis that
            solves. The second is zero if no basis does.
        error: The estimated relative energy error of the latest `solve`, and 0.0 after an exact
            one. It is None for the plain method, and for an iteration that was left to DOLFINx.
        settings: A dict that names the "solver" of that solve, its "method", and the "reason".
        iterations: How many iterations it took.
        patches_solved: How many patch problems it took.

    Note:
        The constructor and the methods are collective. So are the properties of the basis, `dofs`
        before the first solve, and on voxels or with the multiscale solver the first use of `A`,
        `b` or `x`.
    """

    def __init__(
        self,
        a: FormLike,
        L: FormLike,
        *,
        bcs: Conditions | None = None,
        u: Unknown | None = None,
        solver: str = "auto",
        coarse: CoarseLike | FineMesh = None,
        fine_region: RegionLike = None,
        layers: int | str | None = None,
        tolerance: float | None = None,
        interpolation: Interpolation = "clement",
        preset: str = "default",
        penalty: float = 10.0,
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
        corrects = source_correctors and preset != "paper"
        given = Arguments(
            solver,
            coarse,
            fine_region,
            layers,
            tolerance,
            corrects,
            nullspace,
            interpolation,
            preset,
        )
        is_asked = given.asks_for_multiscale
        compiler = {
            "form_compiler_options": form_compiler_options,
            "jit_options": jit_options,
            "entity_maps": entity_maps,
        }
        couple = functools.partial(_coupling, preset, penalty)
        self._statement = statement = Statement(a, L, P, u, bcs, compiler, is_asked, couple=couple)
        with on_all_ranks(statement.comm):
            require_choice("solver", solver, ("auto", "multiscale", "fine"))
            require_flag("source_correctors", source_correctors)
            require_choice("preset", preset, ("default", "paper"))
            self.tolerance = require_tolerance(tolerance)
            if layers is not None and str(layers) != "ideal":
                layers = require_whole('layers, unless "ideal",', layers, 1)
            self._options = PetscOptions(petsc_options, petsc_options_prefix)
        self.error: float | None = None
        self.settings: dict[str, Any] = dict.fromkeys(("solver", "method", "reason"))
        self.patches_solved = self.iterations = 0
        self._given = dataclasses.replace(given, layers=layers)
        self._fine = FineProblem(statement, self._options, kind, nullspace, is_asked)
        self._result: Solution | tuple[Array, Outcome] | None = None
        self._dofs: dict[str, int] | None = None
        self._warned = {""}
        self._null_space_handle = 0
        self._basis: BasisMethod | None = None
        self._methods = methods_for(self._given, self._fine, self._on_basis)
        if statement.coupling is None:
            warn_of_no_effect("the space is not cut along Γ", penalty=penalty != 10)
        if is_asked or not self._methods.first.has_system:
            self._ksp = self._multiscale_ksp()
            self._types = self._ksp.getType(), self._ksp.pc.getType()
        if is_asked:
            return
        unused = {"tolerance": tolerance, "source_correctors": not source_correctors}
        warn_of_no_effect("the fine problem is solved", **unused)
        if statement.outside:
            self._warn_once(outside_warning(statement.outside))
        if self._methods.first.has_system:
            self._fine.ksp  # noqa: B018
            self._fine.is_wanted = True

    # What DOLFINx's class offers -----------------------------------------------------------------

    a = property(lambda problem: problem._statement.a, doc="The compiled bilinear form.")
    L = property(lambda problem: problem._statement.L, doc="The compiled linear form.")
    preconditioner = property(lambda problem: problem._statement.P, doc="That of `P`, or None.")
    A = _of_system("A", "The fine matrix, as DOLFINx assembles it.")
    b = _of_system("b", "The right-hand side.")
    x = _of_system("x", "The solution's vector, which shares no memory with `u`.")
    P_mat = _of_system("P_mat", "The matrix of `P`, or None.")
    u = _of_statement("u", "The solution: a Function, or a list with one for each block.")
    bcs = _of_statement("bcs", "The Dirichlet conditions.")

    @property
    def solver(self) -> PETSc.KSP:
        """A KSP for A. If the multiscale solver runs, it has that solver's preconditioner."""
        is_dolfinxs = self._methods.leading.has_system and not self._methods.is_multiscale
        return self._fine.ksp.show() if is_dolfinxs else self._ksp

    # Scripts that subclass DOLFINx's class read these.
    _A, _b, _x, _P_mat, _solver, _a, _L, _u = (
        property(operator.attrgetter(name))
        for name in ("A", "b", "x", "P_mat", "solver", "a", "L", "u")
    )

    def solve(self) -> Any:
        """Solve with the present values of all data, and return `u`."""
        self._statement.require_conditions()
        self._follow_null_space()
        self._follow_ksp()
        self._fine.expire()
        outcome = self._methods.solve(require_tolerance(self.tolerance))
        self._result = np.empty(0) if self._statement.outside else self.u.x.array.copy(), outcome
        if not self._methods.leading.has_system:
            show_result(self._ksp, outcome.iterations)
            if self._fine.exists:
                self._fine.show_result()

        is_first, self.settings = self.settings["solver"] is None, outcome.settings
        self.error, self.iterations = outcome.error, outcome.iterations
        self.patches_solved = outcome.patches
        self._dofs = {"fine": self._statement.free_count(), "coarse": outcome.coarse}
        for message in outcome.warnings:
            self._warn_once(message)
        if is_first:
            for role in ("patch", "coarse") if self._methods.leading.has_system else ("reference",):
                self._options.waive(role)
            self._options.warn_of_unused(self._statement.comm)
        return self.u

    @one_blas_thread()
    def solve_many(self, scenarios: Iterable[Mapping[str, Any]]) -> list[Solution]:
        """Solve for many loads in blocks, each given as ``{"load": b}``, and leave `u` as it is.

        A load is a linear form, or an assembled PETSc vector with no lifting applied. All take the
        problem's Dirichlet values, and are checked as `solve` is.
        """
        from felod_dolfinx.forms import many_loads

        self._statement.require_conditions()
        self._fine.expire()
        basis, methods = self._on_basis(), self._methods
        loads = many_loads.loads_of(basis.form, list(scenarios))
        if methods.first is basis:
            return many_loads.by_layer(basis.layer(), loads)
        asked = require_tolerance(self.tolerance) or DEFAULT_TOLERANCE
        with contextlib.suppress(Stalled, SolverError, IndefiniteError):
            if kept := methods.for_loads(len(loads)):
                tolerance = asked if methods.is_multiscale else TOLERANCE
                self._warn_once(kept.warning)
                return many_loads.by_cycle(basis.form, kept, loads, tolerance)
        return many_loads.by_layer(basis.fine_layer(), loads)

    def _warn_once(self, message: str) -> None:
        if message not in self._warned:
            self._warned.add(message)
            warn(message)

    def _system(self, name: str) -> System:
        """Return DOLFINx's objects, which the multiscale solver does without."""
        fine, is_matrix = self._fine, name not in ("b", "x")
        if not fine.exists:
            expect_all_ranks(self._statement.comm, f"LinearProblem.{name}")
            fine.is_wanted |= is_matrix or fine.voxels is None
            if self._result is not None:
                fine.show_result()
        elif is_matrix and not fine.is_wanted:
            expect_all_ranks(self._statement.comm, f"LinearProblem.{name}")
            fine.is_wanted = True
            if self._result is not None:  # b stays as it is, since a KSP may be reading it
                fine.ksp.system.assemble_matrices()
        return fine.ksp.system

    def _multiscale_ksp(self) -> PETSc.KSP:
        problem, dofmap = weakref.proxy(self), self._statement.space.dofmap

        def times(x: Array) -> Array:
            if (image := problem._methods.leading.times(x)) is not None:
                return image  # type: ignore[no-any-return]
            system = problem._system("solver")
            given, image = system.work[:2]
            given.array_w[:] = x[:, 0]
            system.A.mult(given, image)
            return image.array_r[:, None]  # type: ignore[no-any-return]

        def precondition(load: Array) -> Array:
            try:
                return problem._methods.leading.precondition(load)  # type: ignore[no-any-return]
            except Stalled as stall:
                raise SolverError(
                    f"The multiscale iteration {stall}. Call solve() first."
                ) from None

        rows, shells = dofmap.index_map.size_local * dofmap.bs, map(Shell, (times, precondition))
        return multiscale_ksp(self._statement.comm, rows, self._options, *shells)

    # The methods ---------------------------------------------------------------------------------

    def _follow_null_space(self) -> None:
        """Choose anew if `A` has another null space, and the user gave none as an argument."""
        if not self._fine.exists or not (self._given.nullspace is None or self._null_space_handle):
            return
        on_a = self._fine.ksp.system.A.getNullSpace()
        if on_a.handle != self._null_space_handle:
            self._null_space_handle, self._basis = on_a.handle, None
            self._given = dataclasses.replace(self._given, nullspace=on_a or None)
            self._methods = methods_for(self._given, self._fine, self._on_basis)

    def _follow_ksp(self) -> None:
        """Leave the solve to the KSP of the voxels, if the user has set another method there."""
        if self._methods.is_multiscale or self._methods.leading.has_system:
            return
        is_changed = (self._ksp.getType(), self._ksp.pc.getType()) != self._types
        if self._statement.comm.allreduce(is_changed):
            self._fine.ksp.take(self._ksp)

    def _on_basis(self) -> BasisMethod:
        """Return the method on wide patches, which also serves files, time steps and results."""
        from felod_dolfinx.forms.basis import BasisMethod

        self._follow_null_space()
        self._basis = self._basis or BasisMethod(self._statement, self._options, self._given)
        return self._basis

    def _solving_level(self) -> Any:
        """Return the basis of the method that solves, if it has one."""
        self._follow_null_space()
        try:
            return self._methods.leading.coarse_level()
        except Stalled:  # the next solve gives way
            return None

    # What every solver offers --------------------------------------------------------------------

    @property
    def layer(self) -> WellLayer:  # type: ignore[override]
        """The solver for the present form a."""
        basis = self._on_basis()
        return basis.layer() if self._methods.is_multiscale else basis.fine_layer()

    @property
    def with_basis(self) -> Solver:
        """The solver on wide patches, which the first use builds."""
        return self._on_basis().layer().solver

    def _unknowns(self) -> dolfinx.fem.FunctionSpace:
        return self._statement.space

    def _coarse_level(self) -> Any:
        expect_all_ranks(self._statement.comm, "a property of LinearProblem's basis")
        return self._solving_level() or self.with_basis.parts

    @property
    def forms(self) -> Forms:
        """The UFL forms on the submeshes as for `FELOD`, with the terms on Γ at present values."""
        if self._statement.coupling is None:
            raise InputError(
                "The space is not cut along Γ, so the forms are a and L as they were given."
            )
        return self._statement.coupling.forms()

    def present_model(self) -> FormModel:
        """Return the fine model of the present forms."""
        from felod_dolfinx.models.form.model import FormModel

        return FormModel(self._on_basis().form).checked()

    def request(self) -> Request:
        """Return what the arguments ask of vibrations and waves. That assembles nothing."""
        from felod_dolfinx.forms.requests import mixed_request
        from felod_dolfinx.models.form.model import FormModel

        self._statement.require_conditions()
        is_fine = self._given.solver == "fine"
        if self._statement.why_not_nodal():
            return mixed_request(self._statement, is_fine)
        basis = self._on_basis()
        has_patches = self._given.is_plain and self._given.layers != "ideal"
        is_plain = has_patches and self.tolerance is None and not is_fine
        model = FormModel(basis.form, is_positive=True)
        return Request(model, is_fine, is_plain, self.tolerance, lambda: basis.layer().solver)

    @property
    def dofs(self) -> dict[str, int]:
        """The numbers of "fine" and "coarse" unknowns. Before a solve, it builds the basis."""
        if self._dofs is None:
            comm = self._statement.comm
            expect_all_ranks(comm, "LinearProblem.dofs")
            if self._given.layers == "ideal" and self._methods.is_multiscale:
                coarse = self._on_basis().model().decomposition.function_count
            else:
                level = self._solving_level()
                coarse = 0 if level is None else comm.allreduce(len(level.coarse_points()))
            self._dofs = {"fine": self._statement.free_count(), "coarse": coarse}
        return self._dofs

    @property
    def solution(self) -> Solution:
        """The result of the latest `solve`."""
        if self._result is None:
            raise InputError("The problem has no solution yet. Call solve() first.")
        if isinstance(self._result, tuple):
            self._result = self._on_basis().solution(*self._result)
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
        return {"model": "form", **shape}, {"preset": self._given.preset}

    @classmethod
    def load(cls, path: PathLike, a: FormLike, L: FormLike, **options: Any) -> Self:
        """Make a problem with a saved offline stage; the other arguments are the constructor's.

        The form a, its Dirichlet unknowns, `coarse`, `fine_region`, `preset`, `penalty` and a
        function as `interpolation` must be as they were.
        """
        problem = cls(a, L, **options)
        problem._on_basis().load(path)
        problem._methods = methods_for(problem._given, problem._fine, problem._on_basis, True)
        return problem
