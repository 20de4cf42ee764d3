"""What a run needs of a case, whichever fine discretisation it has."""

import abc
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from felod_dolfinx.command.case import SOURCE, Case
from felod_dolfinx.command.schema import Table
from felod_dolfinx.command.timing import Stopwatch
from felod_dolfinx.linalg.error_bound import DEFAULT_TOLERANCE
from felod_dolfinx.linalg.options import PetscOptions
from felod_dolfinx.models.volumes.problem import VolumeProblem
from felod_dolfinx.problem.diffusion import DiffusionProblem
from felod_dolfinx.problem.inputs import FieldLike
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.solve.problem_solver import ProblemSolver
from felod_dolfinx.solve.solution import Solution
from felod_dolfinx.stepping.evolution import History
from felod_dolfinx.stepping.transient import solve_transient


class Scheme(abc.ABC):
    """A case's problem and solver. The constructor and the methods are collective.

    Args:
        case: The case.
        timed: Adds up the seconds of the stages.
        reference: Whether the fine problem is to be solved too.

    Attributes:
        solver_class: The class of its solver.
        options: The arguments of that class, but for the problem.
        scenarios: The table of well controls, by name.
        is_multiscale: Whether the solver is to have an offline stage.
    """

    problem: DiffusionProblem | VolumeProblem
    dim: int
    solver_class: Any
    options: dict[str, Any]
    scenarios: dict[str, Any]
    is_multiscale: bool

    def __init__(self, case: Case, timed: Stopwatch, reference: bool) -> None:
        self.case = case
        self.probes = case["output"].get("probes", [])
        self.petsc = PetscOptions(case["method"].get("petsc_options"))

    def _loaded(self, path: Path, options: dict[str, Any]) -> ProblemSolver:
        return self.solver_class.load(path, self.problem, **options)  # type: ignore[no-any-return]

    def load(self, path: Path) -> ProblemSolver:
        """Make the solver from an offline file. The case alone says whether the method is plain."""
        solver = self._loaded(path, self.options)
        is_plain = "layers" in self.options or self.options.get("preset") == "paper"
        if solver.tolerance is None and not is_plain:
            return self._loaded(path, self.options | {"tolerance": DEFAULT_TOLERANCE})
        return solver

    def capacity(self) -> FieldLike:
        """Return c, of the time steps and the eigenvalues."""
        return self.case.data(self.case["time"].get("capacity", 1.0), "time.capacity")  # type: ignore[no-any-return]

    def steady(
        self, solver: ProblemSolver, scenarios: Sequence[Mapping[str, Any]]
    ) -> list[Solution]:
        """Solve for some scenarios."""
        return solver.solve_many(scenarios)

    def in_time(self, solver: ProblemSolver, **arguments: Any) -> History:
        """Take the time steps."""
        varying = dict(self.case.varying)
        arguments |= {"source": varying.pop(SOURCE, None), "boundary": varying}
        return solve_transient(solver, capacity=self.capacity(), **arguments)

    def report_times(self) -> Array:
        """Return the ends of the steps that the problem itself has."""
        return np.empty(0)

    def at_probes(self, solution: Solution) -> Array:
        """Return the values to report at the probes."""
        return solution.probe(self.probes)

    def _left_out(self, parts: Iterable[str]) -> list[str]:
        named = self.case["boundary"]
        return (
            []
            if "default" in named
            else [name for name in dict.fromkeys(parts) if name not in named]
        )

    @abc.abstractmethod
    def assumed_sides(self) -> list[str]:
        """Return the parts of the boundary that have the value 0, as the case leaves them out."""

    @abc.abstractmethod
    def effective_permeability(self) -> Array:
        """Return that of the case's domain and coefficient."""

    @abc.abstractmethod
    def findings(self, solution: Solution, timed: Stopwatch) -> Table:
        """Return what this scheme alone adds to the summary, and warn of what it alone can see."""

    @abc.abstractmethod
    def settings(self, solver: ProblemSolver) -> Table:
        """Return the case's tables with the defaults filled in."""
