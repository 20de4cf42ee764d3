"""One call for modes or a response: its arguments, and the choice between coarse and fine."""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import scipy.sparse

from felod_dolfinx.dynamics.ideal import ideal_modes
from felod_dolfinx.dynamics.iterated import iterated_modes
from felod_dolfinx.dynamics.modes import Modes, Unsuited
from felod_dolfinx.dynamics.pencil import Pencil
from felod_dolfinx.dynamics.shift_invert import fine_modes
from felod_dolfinx.linalg.ksp import LinearSolver, petsc_matrix
from felod_dolfinx.linalg.options import Options, SolverOptions
from felod_dolfinx.models.interface import FineModel
from felod_dolfinx.runtime.exceptions import require_tolerance, warn
from felod_dolfinx.runtime.progress import Progress, Stages, stages
from felod_dolfinx.solve.base import BaseSolver, Request
from felod_dolfinx.solve.problem_solver import require_solver, solving

#: The relative errors of each frequency and of a response, unless the user gives others.
FREQUENCY_TOLERANCE, _RESPONSE_TOLERANCE = 5e-3, 0.02
#: A smaller tolerance than this is left to the fine problem.
_LEAST_COARSE = 1e-5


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
        problem: BaseSolver,
        tolerance: float | None,
        progress: Progress | None,
        petsc_options: Options | None = None,
        prefix: str | None = None,
    ) -> Iterator["Job"]:
        """Give the job for a block that does it, from the arguments of the call."""
        request = require_solver(problem).request()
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

    def modes(self, pencil: Pencil, count: int, tolerance: float = FREQUENCY_TOLERANCE) -> Modes:
        """Return the lowest modes, checked; the fine ones if a coarse space needs too many hats.

        Raises:
            Unsuited: If no coarse space pays.
        """
        if count > pencil.most_modes():
            raise Unsuited(
                f"the band is too high for a coarse space to pay: it has {count} of the "
                f"{pencil.size} modes"
            )
        if not pencil.can_factorise:
            return iterated_modes(pencil, self.request.with_basis(), count, tolerance, self.begin)
        return ideal_modes(pencil, count, tolerance, self.begin) or self.fine_modes(pencil, count)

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
        else:
            self._read_options()
            return result
        warn(f"The fine problem is solved, as {reason}.")
        return fine(reason)

    def _read_options(self) -> None:
        """Let a KSP read the options that only the fine problem needs, to find misspelt ones."""
        if self.options.values:
            comm = self.model.comm
            row = scipy.sparse.csr_array(np.eye(1, comm.size, comm.rank))
            LinearSolver(petsc_matrix(comm, row), name="the eigenproblem", options=self.options)
