"""The methods for the fine problem as PETSc options, and putting them on DOLFINx's KSP."""

import contextlib
import dataclasses
from collections.abc import Iterator
from typing import Any

from petsc4py import PETSc

import dolfinx
import numpy as np

from felod_dolfinx.linalg import ksp as ksps
from felod_dolfinx.linalg.options import PetscOptions
from felod_dolfinx.solve.form.costs import Costs
from felod_dolfinx.solve.form.system import System

NAME = "the fine problem"
_DIRECT = ("lu", "cholesky")
#: Options that only tune a direct solver, and so are no fault where another method runs.
_OF_FACTORS = ("pc_factor_", "mat_")


def symmetric_factor(costs: Costs, ranks: int) -> dict[str, Any]:
    """Return the options of L D Lᵀ, which counts the negative eigenvalues if MUMPS makes it."""
    options = ksps.direct_options(False, ranks)
    if ksps.has_mumps():
        # ScaLAPACK would leave the last front out of that count.
        options |= {"pc_type": "cholesky", "mat_mumps_icntl_13": 1}
        if costs.wants_cheap_ordering:
            options["mat_mumps_icntl_7"] = 2
    return options


def iteration(method: str, steps: int) -> dict[str, Any]:
    """Return the options of conjugate gradients with "jacobi" or "multigrid"."""
    preconditioner = "gamg" if method == "multigrid" else method
    return {"ksp_type": "cg", "pc_type": preconditioner, "ksp_rtol": 1e-9, "ksp_max_it": steps}


def rigid_motions(system: System, space: dolfinx.fem.FunctionSpace) -> PETSc.NullSpace:
    """Return the near null space of an elastic body. Collective."""
    positions = system.own(system.A.createVecRight())
    count, dim = space.dofmap.index_map.size_local, space.dofmap.bs
    x = space.tabulate_dof_coordinates()[:count, :dim]
    positions.array_w[:] = np.ravel(x)
    return system.own(PETSc.NullSpace().createRigidBody(positions))


class Configurator:
    """Keeps track of whose method the KSP has: ours, or one that the user has chosen.

    A direct solver in `petsc_options` is no choice, as nearly every script names one only to get an
    exact result. Any other method is, and so is whatever the user sets on the KSP itself.
    """

    def __init__(self, system: System, options: PetscOptions) -> None:
        self._system = system
        self._ksp = system.ksp
        self._given = dataclasses.replace(options.of("reference"), prefix=options.prefix)
        self._active = self._given
        self._is_fresh = True  # sub-solvers read their options as late as the first solve
        self._ours: tuple[str | None, ...] = (None, None)
        self._has_given = False
        method, preconditioner = (self._given.values.get(key) for key in ("ksp_type", "pc_type"))
        self._names_any = bool(method or preconditioner)
        self._names_direct = preconditioner in _DIRECT
        is_exact = self._names_direct and (method == "preonly" or system.P_mat is None)
        self._names_other = not is_exact and (method, preconditioner) not in (
            (None, None),
            ("preonly", None),
        )

    def _types(self) -> tuple[str | None, ...]:
        return self._ksp.getType(), self._ksp.pc.getType()

    @property
    def is_users(self) -> bool:
        """Whether the user has chosen the method."""
        return self._names_other or self._types() != self._ours

    @property
    def is_direct(self) -> bool:
        """Whether the KSP has a factor of A itself."""
        pc = self._ksp.pc
        return (
            pc.getType() in (*_DIRECT, "redundant") and pc.getOperators()[1] != self._system.P_mat
        )

    def show(self) -> PETSc.KSP:
        """Return the KSP to a user, who expects it to have the method of `petsc_options`."""
        if self._names_any and self._types() == (None, None):
            self.use_given()
        return self._ksp

    def use_given(self) -> None:
        """Set the user's options, once, so that what they set later on the KSP holds."""
        if not self._has_given and (self._types() != self._ours or self._ours == (None, None)):
            defaults = {"pc_factor_mat_solver_type": "mumps"} if ksps.has_mumps() else {}
            self._active = self._given.with_defaults(defaults if self._names_direct else {})
            self._read_options()
        self._has_given = True

    def use(self, values: dict[str, Any], matrix: PETSc.Mat) -> None:
        """Set one of our methods, with the matrix that its PC is made from."""
        fixed = {"ksp_rtol": 1e-12, "ksp_atol": 0.0, "ksp_max_it": 1000}
        fixed |= {
            "ksp_error_if_not_converged": False
        }  # we raise, once the alternatives have failed
        tuned = {key: value for key, value in self._given.values.items() if key.startswith("mat_")}
        wanted = {**self._given.values, **fixed, **values, **tuned}
        if wanted != self._active.values or self._types() != self._ours:
            self._ksp.pc.setType("none")  # drops the earlier factor or hierarchy
            self._active = dataclasses.replace(self._given, values=wanted)
            self._read_options()
            self._ours, self._names_other, self._has_given = self._types(), False, True
            names = self._given.names
            self._given.used.update(names[key] for key in names if key.startswith(_OF_FACTORS))
            if self._names_any:  # the options of the method that this replaces
                self._given.used.update(names[key] for key in names if key.startswith("ksp_"))
        self._ksp.setOperators(self._system.A, matrix)

    def _read_options(self) -> None:
        self._is_fresh = True
        with ksps.reporting(NAME), self._active.in_database():
            self._ksp.setFromOptions()

    @contextlib.contextmanager
    def _running(self) -> Iterator[None]:
        options = self._active.in_database() if self._is_fresh else contextlib.nullcontext()
        with ksps.reporting(NAME), options:
            yield

    def solve(self, right: PETSc.Vec, result: PETSc.Vec) -> str | None:
        """Solve, and say why that has failed if it has. Collective."""
        for percent in (None, *ksps.MORE_WORKSPACE):
            if percent is not None:
                values = {**self._active.values, "mat_mumps_icntl_14": percent}
                self._active = dataclasses.replace(self._active, values=values)
                self._ksp.pc.setType("none")
                self._read_options()
            with self._running():
                self._ksp.solve(right, result)
            if self.is_users or not ksps.ran_out_of_workspace(self._ksp):
                break
        self._is_fresh = False
        return ksps.divergence(self._ksp)
