"""One call for modes or a response: its arguments, and the choice between coarse and fine."""

import contextlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import numpy.typing as npt
import scipy.sparse

from felod_dolfinx.dynamics.equation import Damping, Equation
from felod_dolfinx.dynamics.finder import ModeFinder
from felod_dolfinx.dynamics.modes import Modes, Unsuited
from felod_dolfinx.dynamics.pencil import Pencil
from felod_dolfinx.dynamics.shift_invert import fine_modes
from felod_dolfinx.forms.nonlinear_problem import NonlinearProblem
from felod_dolfinx.linalg.ksp import LinearSolver, petsc_matrix
from felod_dolfinx.linalg.options import Options, SolverOptions
from felod_dolfinx.models.interface import FineModel
from felod_dolfinx.runtime.exceptions import IndefiniteError, InputError, require_tolerance, warn
from felod_dolfinx.runtime.progress import Progress, Stages, stages
from felod_dolfinx.solve.base import BaseSolver, Request
from felod_dolfinx.solve.problem_solver import require_solver, solving

#: The relative error of a response, unless the user gives another.
_RESPONSE_TOLERANCE = 0.02
#: That which stands for the fine problem's, where a response needs modes.
_AS_FINE = 1e-4
#: A smaller tolerance than this is left to the fine problem.
_LEAST_COARSE = 1e-5

type Vibrating = BaseSolver | NonlinearProblem


@dataclass(frozen=True)
class Job:
    """What all the calls share. The methods are collective.

    Attributes:
        request: What the user's problem or solver asks for.
        tolerance: The call's, or else that one's.
        options: Those of the KSP, if one runs.
        begin: Begins a stage of the progress.
    """

    request: Request
    tolerance: float | None
    options: SolverOptions
    begin: Stages

    @classmethod
    @contextlib.contextmanager
    def of(
        cls,
        problem: Vibrating,
        tolerance: float | None,
        progress: Progress | None,
        petsc_options: Options | None = None,
        prefix: str | None = None,
    ) -> Iterator["Job"]:
        """Give the job for a block that does it, from the arguments of the call."""
        is_nonlinear = isinstance(problem, NonlinearProblem)
        request = (problem if is_nonlinear else require_solver(problem)).request()  # type: ignore[arg-type]
        comm, tolerance = request.model.comm, require_tolerance(tolerance) or request.tolerance
        with solving(comm, petsc_options, prefix) as options, stages(comm, progress) as begin:
            yield cls(request, tolerance, options.of("coarse"), begin)

    @property
    def model(self) -> FineModel:
        """The fine model."""
        return self.request.model

    @property
    def response_tolerance(self) -> float:
        """The tolerance in force for a response."""
        return self.tolerance or _RESPONSE_TOLERANCE

    def finder(self, pencil: Pencil) -> ModeFinder:
        """Return what finds the lowest modes of a pencil."""
        return ModeFinder(pencil, self.begin)

    def fine_modes(self, pencil: Pencil, count: int) -> Modes:
        """Return the fine problem's own modes."""
        return fine_modes(pencil, count, self.options, self.begin(f"{count} fine modes"))

    def either[T](self, coarse: Callable[[], T], fine: Callable[[str], T]) -> T:
        """Do the work in a coarse space if that is allowed and pays. Else tell `fine` why not."""
        if self.request.is_fine:
            return fine("it was asked for")
        if (self.tolerance or 1.0) < _LEAST_COARSE:
            return fine("the tolerance asks for it")
        if self.model.indefinite:
            return fine("the form is not coercive")
        try:
            result = coarse()
        except Unsuited as cause:
            reason = str(cause)
            if cause.is_usual:
                return fine(reason)
        except IndefiniteError:
            return fine("the stiffness is not positive")
        else:
            self._read_options()
            return result
        warn(f"The fine problem is solved, as {reason}.")
        return fine(reason)

    def equation(
        self,
        pencil: Pencil,
        damping: Damping,
        probes: Iterable[npt.ArrayLike],
        loads: Sequence[Any] | None,
        *,
        needs_load: bool = True,
    ) -> Equation:
        """Return the equation of motion."""
        if self.request.is_tangent and loads is None and needs_load:
            raise InputError("A NonlinearProblem's own load is in balance. Give `loads`.")
        return Equation(pencil, damping, probes, loads, self.request.is_tangent)

    def response[T](
        self, equation: Equation, reduced: Callable[[float], T], fine: Callable[[str], T]
    ) -> T:
        """Do as `either`, with the tolerance. Modal damping exists only among modes."""
        if not equation.ratio:
            return self.either(lambda: reduced(self.response_tolerance), fine)
        try:
            return reduced(
                self.tolerance or (_AS_FINE if self.request.is_fine else _RESPONSE_TOLERANCE)
            )
        except Unsuited as cause:
            raise InputError(f"damping_ratio needs modes, and {cause}. Give `damping`.") from None

    def _read_options(self) -> None:
        """Let a KSP read the options that only the fine problem needs, to find misspelt ones."""
        if self.options.values:
            comm = self.model.comm
            row = scipy.sparse.csr_array(np.eye(1, comm.size, comm.rank))
            LinearSolver(petsc_matrix(comm, row), name="the eigenproblem", options=self.options)
