"""The methods for the fine problem as PETSc options, and putting them on DOLFINx's KSP."""

import dataclasses
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import dolfinx
import numpy as np

from felod_dolfinx.forms.system import FACTORISABLE, System
from felod_dolfinx.linalg import ksp as ksps
from felod_dolfinx.linalg.costs import Costs
from felod_dolfinx.linalg.options import PetscOptions, SolverOptions
from felod_dolfinx.linalg.shell import Shell
from felod_dolfinx.models.form.statement import Statement

NAME = "the fine problem"
_DIRECT = ("lu", "cholesky")
_PACKAGE = "pc_factor_mat_solver_type"
_FIRST_STEPS, _RESTART = 4, 100
#: Conjugate gradients speed up as they go, so the steps that are left count this many times.
_PATIENCE = 1.5
#: When our methods stop. The error for a failure is ours too, once the alternatives have failed.
_STOPPING = {
    "ksp_rtol": 1e-12,
    "ksp_atol": 0.0,
    "ksp_max_it": 1000,
    "ksp_error_if_not_converged": False,
}
#: Options that only tune a direct solver, and so are no fault where another method runs.
_OF_FACTORS = ("pc_factor_", "mat_")
#: Options of a Krylov method that ours may not take.
_OF_KRYLOV = ("ksp_initial_guess_nonzero", "ksp_norm_type", "ksp_pc_side")


def general_factor(ranks: int, *, is_singular: bool) -> dict[str, Any]:
    """Return the options of the LU factorisation that DOLFINx's manual advises."""
    options = ksps.direct_options(False, ranks)
    if ranks == 1:  # spare workspace costs time, and one rank seldom needs it
        options.pop("mat_mumps_icntl_14", None)
    if is_singular and ksps.has_mumps():
        options["mat_mumps_icntl_24"] = 1  # sets null pivots aside
    return options


def symmetric_factor(costs: Costs, ranks: int) -> dict[str, Any]:
    """Return the options of L D Lᵀ, which counts the negative eigenvalues if MUMPS makes it."""
    options = general_factor(ranks, is_singular=False)
    if ksps.has_mumps():
        options["pc_type"] = "cholesky"
        options["mat_mumps_icntl_13"] = 1  # ScaLAPACK would leave the last front out of the count
        options["mat_mumps_icntl_12"] = 1  # a diagonal with no zeros needs no search for pivots
        if costs.wants_cheap_ordering:
            options["mat_mumps_icntl_7"] = 2
    return options


def iteration(method: str, steps: int, sign: float) -> dict[str, Any]:
    """Return the options of "jacobi" or "multigrid", for a matrix of this sign."""
    return {
        "ksp_type": "cg" if sign > 0 else "minres",  # PETSc's CG stops at a negative matrix
        "ksp_rtol": 1e-9,
        "ksp_max_it": steps,
        "pc_type": "gamg" if method == "multigrid" else method,
        "pc_use_amat": False,
    }


@contextmanager
def _keeping_pace(ksp: PETSc.KSP) -> Iterator[None]:
    """Stop an iteration as soon as its mean rate shows that its steps will not suffice."""
    tolerance, _, _, most = ksp.getTolerances()
    reasons, norms = PETSc.KSP.ConvergedReason, []

    def test(_ksp: PETSc.KSP, step: int, norm: float) -> int:
        norms.append(norm)
        if norm <= tolerance * norms[0]:
            return int(reasons.CONVERGED_RTOL)
        # The first steps only remove what the smoother sees, and tell nothing of the rate.
        if step >= 2 * _FIRST_STEPS:
            rate = (min(norms) / norms[_FIRST_STEPS]) ** (1 / (step - _FIRST_STEPS))
            if not min(norms) * rate ** (_PATIENCE * (most - step)) <= tolerance * norms[0]:
                return int(reasons.DIVERGED_MAX_IT)
        return int(reasons.ITERATING)

    ksp.setConvergenceTest(test)
    try:
        yield
    finally:
        ksp.setConvergenceTest(None)


def rigid_motions(system: System, space: dolfinx.fem.FunctionSpace) -> PETSc.NullSpace:
    """Return the near null space of an elastic body. Collective."""
    positions = system.own(system.A.createVecRight())
    count, dim = space.dofmap.index_map.size_local, space.dofmap.bs
    x = space.tabulate_dof_coordinates()[:count, :dim]
    positions.array_w[:] = np.ravel(x)
    return system.own(PETSc.NullSpace().createRigidBody(positions))


def multiscale_ksp(comm: MPI.Comm, rows: int, given: PetscOptions, A: Shell, B: Shell) -> PETSc.KSP:
    """Return a KSP for a user's further solves with A, such as adjoints. Collective.

    Unless the user has named CG it takes GMRES, as the fixed rows make a negated A indefinite.
    """
    ksp = PETSc.KSP().create(comm)
    ksp.setOptionsPrefix(given.prefix)
    ksp.setOperators(A.matrix(comm, rows, rows))
    ksp.setType("cg" if given.of("reference").values.get("ksp_type") == "cg" else "gmres")
    ksp.setGMRESRestart(_RESTART)
    ksp.setTolerances(rtol=_STOPPING["ksp_rtol"], atol=0.0)
    ksp.setErrorIfNotConverged(True)
    ksp.pc.setType("python")
    ksp.pc.setPythonContext(B)
    return ksp


def show_result(ksp: PETSc.KSP, steps: int) -> None:
    """Let a KSP tell of a solve that has run without it."""
    ksp.setConvergedReason(PETSc.KSP.ConvergedReason.CONVERGED_RTOL)
    ksp.setIterationNumber(steps)


def _is_other_package(name: str | None, ranks: int) -> bool:
    """Tell whether this PETSc has a direct solver of that name, and it is not MUMPS."""
    if name in (None, "mumps", "petsc"):
        return name == "petsc" and ranks == 1
    names = (name, "suitesparse") if name in ("umfpack", "cholmod", "klu") else (name,)
    return any(map(PETSc.Sys.hasExternalPackage, names))


def _reuses(values: Mapping[str, Any]) -> bool:
    reuse = str(values.get("ksp_reuse_preconditioner", False))
    return reuse.lower() not in ("false", "0", "no", "off")


def method_in(values: Mapping[str, Any], statement: Statement) -> tuple[bool, bool]:
    """Tell whether options name a factor, and whether our methods may stand for what they name."""
    method, preconditioner = values.get("ksp_type"), values.get("pc_type")
    is_exact = preconditioner in _DIRECT and (method == "preonly" or statement.P is None)
    is_other = _reuses(values) or _is_other_package(values.get(_PACKAGE), statement.comm.size)
    names_none = preconditioner is None and method in (None, "preonly")
    return preconditioner in _DIRECT, (is_exact and not is_other) or names_none


class ConfiguredKSP:
    """Makes the system, and knows whose method its KSP has: ours, or one that the user has chosen.

    Our factor stands for a direct solver in `petsc_options` that is MUMPS's or names no package.
    Any other method is the user's. So is one that is to be reused, that the user has had in hand
    before the first solve, or that they set on the KSP at any time.

    Attributes:
        system: DOLFINx's objects.
        names_direct: Whether the options name a factor.
        reuses: Whether they ask to keep the preconditioner of an earlier matrix.

    Note:
        The constructor and all methods but `show` are collective.
    """

    def __init__(self, statement: Statement, kind: Any, options: PetscOptions) -> None:
        given = dataclasses.replace(options.of("reference"), prefix=options.prefix)
        self.names_direct, is_ours = method_in(given.values, statement)
        self.reuses = _reuses(given.values)
        self._has_read = not is_ours
        self._given = self._active = given
        self._ours: tuple[str | None, ...] = (None, None)
        self._is_fresh = True  # sub-solvers read their options as late as the first solve
        with ksps.reporting(NAME), given.in_database() if self._has_read else nullcontext():
            self.system = System(statement, kind, options.prefix, reads_options=self._has_read)
        self._ksp = self.system.ksp
        self._is_shown = False
        self._purpose: tuple[object, ...] = ()
        if statement.comm.size > 1:  # it is collective, and `show` must not be
            self._read_direct()

    @property
    def types(self) -> tuple[str | None, ...]:
        """Those of the KSP and of its PC."""
        return self._ksp.getType(), self._ksp.pc.getType()

    @property
    def is_users(self) -> bool:
        """Whether the user has chosen the method."""
        return self.types != self._ours

    @property
    def is_direct(self) -> bool:
        """Whether the KSP has a factor of A itself."""
        is_factor = self._ksp.pc.getType() in _DIRECT and not self.reuses
        return is_factor and self._ksp.getOperators()[1] != self.system.P_mat

    def holds(self, method: str, state: tuple[object, ...]) -> bool:
        """Tell whether it is set up for a method, and a matrix in some state."""
        return self._purpose == (method, state)

    def claim(self, method: str, state: tuple[object, ...]) -> bool:
        """Note that it is going to be, and tell whether that is new."""
        is_new, self._purpose = not self.holds(method, state), (method, state)
        return is_new

    def _read_direct(self) -> None:
        if self.names_direct and not self._has_read:
            takes_mumps = ksps.has_mumps() and self.system.A.getType() in FACTORISABLE
            self._read(self._given.with_defaults({_PACKAGE: "mumps"} if takes_mumps else {}))
            self._ours = self.types

    def show(self) -> PETSc.KSP:
        """Return the KSP to a user, who expects it to have the method of `petsc_options`."""
        self._read_direct()
        self._is_shown = True
        return self._ksp

    def take(self, ksp: PETSc.KSP) -> None:
        """Let a KSP with a method of the user's stand for DOLFINx's."""
        ksp.setOperators(*self._ksp.getOperators())
        ksp.setErrorIfNotConverged(False)
        self._ksp = self.system.ksp = ksp
        self._ours, self._has_read = (None, None), True

    def begin(self) -> None:
        """Before the first solve, leave the method to a user who may have tuned it on any rank."""
        if self.system.comm.allreduce(self._is_shown):
            self._ours = None, None

    def use_given(self) -> None:
        """Complete the user's method with their options, unless the KSP has read some."""
        if not self._has_read:
            self._read(self._given)

    def use(self, values: dict[str, Any], matrix: PETSc.Mat) -> None:
        """Set one of our methods, with the matrix that its PC is made from."""
        given = self._given
        tuning = {key: value for key, value in given.values.items() if key.startswith("mat_")}
        kept = {key: value for key, value in given.values.items() if key not in _OF_KRYLOV}
        wanted = {**kept, **_STOPPING, **values, **tuning}
        self._ksp.setOperators(self.system.A, matrix)
        if wanted != self._active.values or self.is_users:
            self._start_over(wanted)
            replaced = _OF_FACTORS + (("ksp_",) if self.names_direct else _OF_KRYLOV)
            given.used.update(name for key, name in given.names.items() if key.startswith(replaced))

    def _start_over(self, values: dict[str, Any]) -> None:
        self._ksp.pc.setType("none")  # drops the earlier factor or hierarchy
        self._read(dataclasses.replace(self._given, values=values))
        self._ours = self.types

    def _read(self, options: SolverOptions) -> None:
        self._active = options
        self._has_read = self._is_fresh = True
        with ksps.reporting(NAME), options.in_database():
            self._ksp.setFromOptions()

    def solve(self, right: PETSc.Vec) -> str | None:
        """Solve into the system's x, and say why that has failed if it has."""
        iterates = not self.is_users and self._ksp.getType() in ("cg", "minres")
        with _keeping_pace(self._ksp) if iterates else nullcontext():
            self._run(right)
        for percent in ksps.MORE_WORKSPACE:
            if not self.is_users and ksps.ran_out_of_workspace(self._ksp):
                self._start_over({**self._active.values, "mat_mumps_icntl_14": percent})
                self._run(right)
        return ksps.divergence(self._ksp)

    def _run(self, right: PETSc.Vec) -> None:
        with ksps.reporting(NAME), self._active.in_database() if self._is_fresh else nullcontext():
            self._ksp.solve(right, self.system.x)
        self._is_fresh = False
