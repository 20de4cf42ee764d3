"""The two multiscale solvers of a user's form, each made when it is first needed.

They take longer to load than a small problem takes to solve, so they are imported late.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from petsc4py import PETSc

from felod_dolfinx.linalg.error_bound import Stalled
from felod_dolfinx.linalg.options import PetscOptions
from felod_dolfinx.models.form.null_space import NullSpaceLike
from felod_dolfinx.models.form.statement import Statement
from felod_dolfinx.runtime.exceptions import IndefiniteError, SolverError
from felod_dolfinx.runtime.parallel import expect_all_ranks

if TYPE_CHECKING:
    from felod_dolfinx.forms.basis import MultiscaleSolver
    from felod_dolfinx.forms.cycle import CompactSolver
    from felod_dolfinx.lod.space import MultiscaleSpace
    from felod_dolfinx.models.interface import FineModel


class Bases:
    """The compact basis, which is the faster, and the one on wide patches, which serves all else.

    Args:
        statement: The problem.
        options: The PETSc options.
        null_space: Gives the present one, and a number that changes with it.
        tries_compact: Whether checked solves try the compact basis first.
        arguments: The keyword arguments of `MultiscaleSolver`.

    Attributes:
        tries_compact: It becomes false once that basis has failed.

    Note:
        The methods that take a `name` are collective only while what they return does not exist.
        They then warn of a rank that calls `LinearProblem.name` alone. The others are collective.
    """

    def __init__(
        self,
        statement: Statement,
        options: PetscOptions,
        null_space: Callable[[], tuple[NullSpaceLike, int]],
        tries_compact: bool,
        **arguments: Any,
    ) -> None:
        self._statement = statement
        self._options = options
        self._null_space = null_space
        self.tries_compact = tries_compact
        self._arguments = arguments
        self._handle = 0
        self._compact: CompactSolver | None = None
        self._wide: MultiscaleSolver | None = None

    def _present_null_space(self) -> NullSpaceLike:
        """Return it, and drop the solvers of another."""
        null_space, handle = self._null_space()
        if handle != self._handle:
            self._handle, self._compact, self._wide = handle, None, None
        return null_space

    def check_arguments(self) -> None:
        """Make the solver that runs first, which refuses what it cannot take."""
        if self.with_compact(lambda compact: compact) is None:
            self.wide()

    def wide(self) -> MultiscaleSolver:
        """Return the solver on wide patches."""
        from felod_dolfinx.forms.basis import MultiscaleSolver

        null_space = self._present_null_space()
        if self._wide is None:
            self._wide = MultiscaleSolver(
                self._statement, null_space, self._options, **self._arguments
            )
        return self._wide

    def with_compact[T](self, work: Callable[[CompactSolver], T]) -> T | None:
        """Do some work with the compact basis. Return None if that is not tried, or fails."""
        if not self.tries_compact:
            return None
        from felod_dolfinx.forms.cycle import CompactSolver

        null_space = self._present_null_space()
        region = self._arguments["fine_region"]
        if region is not None and null_space is not None:
            self.tries_compact = False
            return None
        if self._compact is None:
            self._compact = CompactSolver(self._statement, null_space, self._options, region)
        try:
            return work(self._compact)
        except (Stalled, SolverError, IndefiniteError):  # the other solvers tell what is wrong
            self.tries_compact, self._compact = False, None
            return None

    def new_patches(self) -> int:
        """Return how many patch problems were solved since the latest call. Not collective."""
        return sum(each.new_patches() for each in (self._compact, self._wide) if each)

    def _expect_all_ranks(self, name: str) -> None:
        expect_all_ranks(self._statement.comm, f"LinearProblem.{name}")

    def space(self, name: str) -> MultiscaleSpace:
        """Return the latest space on wide patches."""
        if self._wide is None or self._wide.space is None:
            self._expect_all_ranks(name)
            return self.wide().layer().solver.require_multiscale()
        return self._wide.space

    def model(self, name: str) -> FineModel:
        """Return that space's model. It needs no corrector, if no solve needs those."""
        if not self.tries_compact:
            return self.space(name).model
        if self._wide is None or self._wide.latest_model is None:
            self._expect_all_ranks(name)
            return self.wide().model()
        return self._wide.latest_model

    def ksp(self, name: str) -> PETSc.KSP:
        """Return the KSP of the coarse problem that solves use."""
        if self.tries_compact and not (self._compact and self._compact.ksp):
            self._expect_all_ranks(name)
            self.with_compact(lambda compact: compact.prepare())
        return self._compact.ksp if self._compact else self.space(name).solver.ksp
