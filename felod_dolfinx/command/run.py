"""Running a case: the solves that it asks for, and their summary."""

import contextlib
import dataclasses
import itertools
import math
from pathlib import Path
from typing import Any

from felod_dolfinx.analysis.errors import relative_errors
from felod_dolfinx.analysis.estimate import ErrorEstimate, estimate_error
from felod_dolfinx.analysis.flux import darcy_flux
from felod_dolfinx.command.case import Case
from felod_dolfinx.command.p1_case import P1Scheme
from felod_dolfinx.command.schema import Table, under
from felod_dolfinx.command.timing import Stopwatch, transient_arguments
from felod_dolfinx.command.volume_case import VolumeScheme
from felod_dolfinx.dynamics.eigenpairs import lowest_eigenpairs
from felod_dolfinx.io.columns import read_measured
from felod_dolfinx.io.xdmf import write_series
from felod_dolfinx.models.view import Flux, UserField
from felod_dolfinx.runtime.exceptions import InputError, require_point, require_whole
from felod_dolfinx.runtime.parallel import from_root, on_all_ranks
from felod_dolfinx.runtime.progress import stages
from felod_dolfinx.solve.problem_solver import ProblemSolver
from felod_dolfinx.solve.reference import ReferenceSolver
from felod_dolfinx.solve.solution import Solution
from felod_dolfinx.stepping.evolution import EXACT, History

#: The tolerance of a reference in time.
_OF_REFERENCE = 1e-4
_SCHEMES: dict[str, type[P1Scheme | VolumeScheme]] = {"p1": P1Scheme, "finite_volume": VolumeScheme}


class CaseRun:
    """Does all that a case asks for, and holds the results.

    Args:
        case: The case.
        folder: Where a time series is written, as it is computed.
        reference: Whether to solve the fine problem too.

    Attributes:
        summary: The content of summary.json, but for its format.

    Note:
        The constructor is collective.
    """

    def __init__(self, case: Case, folder: Path, *, reference: bool) -> None:
        self._case = case
        self._output = case["output"]
        self._folder = folder
        self._timed = timed = Stopwatch(case.comm)
        self.reference: Solution | None = None
        self.estimate: ErrorEstimate | None = None
        self.flux: Flux | None = None
        self.basis_function: UserField | None = None
        self.scenarios: dict[str, Solution] = {}

        self._check_requests()
        with timed("data"):
            scheme_class = _SCHEMES[case.scheme]
        self._scheme = scheme = scheme_class(case, timed, reference)
        self.probes = scheme.probes
        if "time" in case.tables:
            self._transient = transient_arguments(case, scheme.report_times())
        self.measured = None
        if "measured" in self._output:
            names = list(
                getattr(scheme.problem, "heads", ()) or (w.name for w in scheme.problem.wells)
            )
            with under("output.measured"), on_all_ranks(case.comm):
                path = case.path(self._output["measured"])
                self.measured = read_measured(path, names, len(self.probes))
        if "basis_function" in self._output:
            require_point("output.basis_function", self._output["basis_function"], (scheme.dim,))
        with timed("offline"):
            self.solver = solver = self._offline()
        with timed("solve"):
            self.solution, self.history = self._solve(solver, self._output.get("series"))
            self.solution.u  # noqa: B018  (building the fine field is part of the solve)
        given = self.solution.flow.controls.by_pressure
        self.summary: dict[str, Any] = {"dofs": solver.dofs, **self._results_of(self.solution)}
        self.summary["seconds"] = timed.seconds
        self.summary["pressure_controlled"] = list(itertools.compress(self.solution.wells, given))
        self.summary["settings"] = scheme.settings(solver) | {"ranks": case.comm.size}
        self._derive(solver)
        if reference:
            self._compare(solver)
        else:
            scheme.petsc.waive("reference")
        scheme.petsc.warn_of_unused(case.comm)

    def _check_requests(self) -> None:
        """Check what is needed late before the offline stage."""
        if "series" in self._output:
            require_whole("output.series", self._output["series"], 1)
        for key in ("series", "measured"):
            if key in self._output and "time" not in self._case.tables:
                raise InputError(f"output.{key} is for transient runs. Remove it, or add [time].")

    def _offline(self) -> ProblemSolver:
        scheme, comm, name = self._scheme, self._case.comm, self._case["method"].get("offline_file")
        path = None if name is None else self._case.path(name)
        if path is not None and from_root(comm, path.exists):
            with under("method.offline_file"):
                return scheme.load(path)
        with stages(comm, delay=0 if scheme.is_multiscale else math.inf) as begin:
            progress = begin("correctors")
            options = scheme.options | ({"progress": progress} if scheme.is_multiscale else {})
            with under("method"):
                make = scheme.solver_class
                make = make._unprepared if "time" in self._case.tables else make
                solver: ProblemSolver = make(scheme.problem, **options)
        if path is not None:
            solver.save(path)
        return solver

    def _solve(
        self, solver: ProblemSolver, series: int | None = None, tolerance: float | None = None
    ) -> tuple[Solution, History | None]:
        if "time" not in self._case.tables:
            return self._scheme.steady(solver, [{}])[0], None
        writing = write_series(self._folder / "series.xdmf", self._case.comm)
        with writing if series else contextlib.nullcontext() as observer, under("time"):
            history = self._scheme.in_time(
                solver,
                **self._transient
                | ({"tolerance": tolerance, "fine_steps": True} if tolerance else {}),
                probes=self._scheme.probes,
                observer=observer,
                observe_every=series or 1,
                petsc_options=self._scheme.petsc,
            )
        return history.final, history

    def _results_of(self, solution: Solution) -> Table:
        return {
            "wells": [dataclasses.asdict(well) for well in solution.view.reported(solution.wells)],
            "probes": self._scheme.at_probes(solution).tolist() if self._scheme.probes else [],
            "boundary_flux": solution.boundary_flux,
            "balance": solution.balance,
        }

    def _derive(self, solver: ProblemSolver) -> None:
        scheme, output, summary, timed = self._scheme, self._output, self.summary, self._timed
        summary["error"] = self.solution.error
        if solver.tolerance is not None:
            summary["iterations"] = self.solution.iterations
        if self.history is not None:
            summary["fine_steps"] = self.history.fine_steps
        summary["ignored"] = self._case.ignored
        summary["assumed_boundary"] = {name: {"value": 0.0} for name in scheme.assumed_sides()}
        if scheme.scenarios:
            with timed("scenarios"), under("output.scenarios"):
                solutions = scheme.steady(solver, list(scheme.scenarios.values()))
            self.scenarios = dict(zip(scheme.scenarios, solutions, strict=True))
        summary |= scheme.findings(self.solution, timed)
        if output.get("estimate", True) and not self.solution.model.indefinite:
            with timed("estimate"):
                self.estimate = estimate_error(self.solution) if scheme.is_multiscale else None
            known = summary.get("error_estimate", {})
            summary["error_estimate"] = {
                "energy": self.estimate and self.estimate.energy,
                "fine_mesh": None,
            } | known
        if self.history is not None:
            summary.setdefault("error_estimate", {})["time"] = self.history.error
        if output.get("darcy_flux"):
            with timed("darcy_flux"):
                self.flux = darcy_flux(self.solution, petsc_options=scheme.petsc)
        if output.get("effective_permeability"):
            with under("output.effective_permeability"):
                summary["effective_permeability"] = scheme.effective_permeability().tolist()
        if "eigenvalues" in output:
            count, capacity = output["eigenvalues"], scheme.capacity()
            with under("output.eigenvalues"):
                found = lowest_eigenpairs(
                    solver, count, capacity=capacity, petsc_options=scheme.petsc
                )
            summary["eigenvalues"] = found[0].tolist()
        if "basis_function" in output:
            with under("output.basis_function"):
                self.basis_function = solver.basis_function(output["basis_function"])

    def _compare(self, solver: ProblemSolver) -> None:
        shared = {
            k: v for k, v in solver.settings.items() if k in ("preset", "penalty", "well_model")
        }
        with self._timed("reference"):
            if self._scheme.is_multiscale:
                solver = ReferenceSolver._unprepared(
                    solver.problem, **shared, petsc_options=self._scheme.petsc
                )
            is_chosen = self.history is not None and self._transient["substeps"]
            self.reference, _ = self._solve(solver, None, _OF_REFERENCE if is_chosen else EXACT)
            self.summary["reference"] = self._results_of(self.reference)
        errors = dataclasses.asdict(relative_errors(self.solution, self.reference))
        if errors["fine_region"] is not None:
            del errors["fine_region"]["fine_region"]
        self.summary["errors"] = errors
