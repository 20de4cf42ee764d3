"""PETSc options: which solver gets which, and which were never used."""

import contextlib
import copy
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

from felod_dolfinx.runtime.exceptions import InputError, warn

DEFAULT_PREFIX = "felod_"
_ROLES = ("patch", "coarse", "reference")
#: Preconditioners that cannot serve a saddle point problem, or hardly.
_APPROXIMATE = {
    "gamg",
    "hypre",
    "ml",
    "mg",
    "icc",
    "ilu",
    "sor",
    "asm",
    "bjacobi",
    "jacobi",
    "none",
}


@dataclass(frozen=True)
class SolverOptions:
    """The options of one KSP.

    Attributes:
        prefix: Its prefix in PETSc's database.
        names: For each option, the name under which the user gave it.
        values: Their values, by the same keys. None sets a flag.
        used: The user's names that PETSc has read, shared by all solvers of one call.
    """

    prefix: str = f"{DEFAULT_PREFIX}local_"
    names: Mapping[str, str] = field(default_factory=dict)
    values: Mapping[str, Any] = field(default_factory=dict)
    used: set[str] = field(default_factory=set)

    def with_defaults(self, defaults: Mapping[str, object]) -> "SolverOptions":
        """Add options that hold unless the user has chosen otherwise."""
        return SolverOptions(self.prefix, self.names, {**defaults, **self.values}, self.used)

    def for_saddle_point(self) -> "SolverOptions":
        """Drop a choice of method that was meant for the positive definite systems.

        Such a choice stays if its names address the patches, where all systems are indefinite.
        """
        method, preconditioner = self.values.get("ksp_type"), self.values.get("pc_type")
        if method != "cg" and (method == "preonly" or preconditioner not in _APPROXIMATE):
            return self
        names = {key: name for key, name in self.names.items() if name.startswith("patch_")}
        return SolverOptions(self.prefix, names, {k: self.values[k] for k in names}, self.used)

    @contextlib.contextmanager
    def in_database(self) -> Iterator[None]:
        """Put the options into PETSc's database for the block, and note which it reads."""
        database = PETSc.Options(self.prefix)
        before = {key: database.getString(key) for key in self.values if key in database}
        try:
            for key, value in self.values.items():
                del database[key]  # asking for it has marked it as used
                if not (value is False and _is_viewer(key)):
                    database[key] = None if value is True else value
            yield
        finally:
            for key in self.values:
                # `used` ignores a prefix of the database's own.
                is_given = key in self.names
                if is_given and (PETSc.Options().used(self.prefix + key) or key not in database):
                    self.used.add(self.names[key])
                del database[key]
            for key, value in before.items():
                database[key] = value or None
                database.hasName(key)  # or PETSc would list it as unused at exit


def _is_viewer(key: str) -> bool:
    """Tell whether an option's value names a file, so that "false" would not turn it off."""
    return any(word in key for word in ("_view", "_monitor", "_converged_reason"))


class PetscOptions:
    """The options of one call: `petsc_options`, over those that PETSc's database has.

    Args:
        given: The user's options, with no prefix.
        prefix: The prefix of all solvers. A solver's own is this and its role, as "felod_coarse_".
    """

    def __init__(
        self, given: Mapping[str, object] | None = None, prefix: str | None = None
    ) -> None:
        if not isinstance(given, Mapping | None):
            raise InputError(f"petsc_options must map option names to values, not be {given!r}.")
        self.prefix = DEFAULT_PREFIX if prefix is None else prefix
        if not isinstance(self.prefix, str) or not re.fullmatch(r"[^\W\d]\S*", self.prefix):
            raise InputError(
                f"petsc_options_prefix must start with a letter and have no spaces, as 'mine_', "
                f"not {prefix!r}."
            )
        self._given = {str(key).lstrip("-"): value for key, value in (given or {}).items()}
        for key in self._given:
            if not key[:1].isalpha() or not key.isascii() or len(key.split()) != 1:
                raise InputError(f"petsc_options: {key!r} is not the name of an option.")
        database = PETSc.Options()
        self._values = {
            key.removeprefix(self.prefix): database.getString(key) or None
            for key in database.getAll()
            if key.startswith(self.prefix)
        } | self._given
        self._offered = set(self._given)
        self._used = set[str]()

    def of(self, role: str) -> SolverOptions:
        """Select the options of one solver: those with no role in front, and those with its own."""
        names = {name: name for name in self._values if name.split("_")[0] not in _ROLES}
        names |= {n.removeprefix(f"{role}_"): n for n in self._values if n.startswith(f"{role}_")}
        self._offered |= set(names.values())
        values = {key: self._values[name] for key, name in names.items()}
        return SolverOptions(f"{self.prefix}{role}_", names, values, self._used)

    def only_for(self, role: str) -> SolverOptions:
        """Select those with a solver's own role alone."""
        found = self.of(role)
        names = {key: name for key, name in found.names.items() if name != key}
        return replace(found, names=names, values={key: found.values[key] for key in names})

    def with_roles_only(self) -> "PetscOptions":
        """Return those with a role in front, which still count as used here."""
        other = copy.copy(self)
        other._values = {n: value for n, value in self._values.items() if n.split("_")[0] in _ROLES}
        return other

    def waive(self, role: str) -> None:
        """Count a solver's own options as used, where it is no fault that it does not run."""
        self._used |= {name for name in self._values if name.startswith(f"{role}_")}

    def warn_of_unused(self, comm: MPI.Comm) -> None:
        """Warn of the options that no solver has read on any rank. Collective."""
        offered, used = (set().union(*comm.allgather(n)) for n in (self._offered, self._used))
        if unused := sorted(offered - used):
            warn(
                f"No solver used these PETSc options: {', '.join(unused)}. Check their spelling, "
                "and that they belong to a solver that runs."
            )


#: What the public functions take as `petsc_options`.
Options = Mapping[str, Any] | PetscOptions


@contextlib.contextmanager
def petsc_options_of(
    comm: MPI.Comm, given: Options | None, prefix: str | None
) -> Iterator[PetscOptions]:
    """Give the options for a block that sets up solvers, then warn of unused ones. Collective.

    A caller that passes a `PetscOptions` shares it between several calls, and warns by itself.
    """
    if isinstance(given, PetscOptions):
        yield given
        return
    options = PetscOptions(given, prefix)
    yield options
    options.warn_of_unused(comm)
