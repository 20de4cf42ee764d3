"""Running a case: the solves that it asks for, and their summary."""

import contextlib
import dataclasses
import os
import sys
from pathlib import Path
from typing import Any

import tqdm

from felod_dolfinx.command.case import Case
from felod_dolfinx.command.choice import solver_for
from felod_dolfinx.command.schema import under
from felod_dolfinx.command.timing import Stopwatch, transient_arguments
from felod_dolfinx.io import MeshFile, write_series
from felod_dolfinx.linalg.options import PetscOptions
from felod_dolfinx.mesh.locate import checked_points, probe_matrix
from felod_dolfinx.models.ipcdg.darcy import darcy_flux
from felod_dolfinx.models.ipcdg.fine_error import fine_mesh_error
from felod_dolfinx.models.ipcdg.wells.validity import on_axis
from felod_dolfinx.problem.diffusion import DiffusionProblem
from felod_dolfinx.problem.walls import thin_wall
from felod_dolfinx.results.bounds import fixed_levels, flow_bounds
from felod_dolfinx.results.eigen import lowest_eigenpairs
from felod_dolfinx.results.errors import relative_errors
from felod_dolfinx.results.estimate import ErrorEstimate, estimate_error
from felod_dolfinx.results.permeability import effective_permeability
from felod_dolfinx.results.transient import solve_transient
from felod_dolfinx.runtime.exceptions import (
    InputError,
    place,
    require_point,
    require_whole,
    warn,
)
from felod_dolfinx.runtime.parallel import from_root
from felod_dolfinx.solve.felod import FELOD
from felod_dolfinx.solve.reference import ReferenceSolver
from felod_dolfinx.solve.solution import Solution
from felod_dolfinx.solve.solver import Solver
from felod_dolfinx.stepping.history import History
from felod_dolfinx.wells.controls import Controls

#: The tolerance that a run takes by itself if thin walls would leak in the multiscale space.
_WALL_TOLERANCE = 1e-4
#: The estimated error of the fine mesh from which a run warns.
_FINE_SHARE = 0.05


class Run:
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
        self._case, self._output, self._folder = case, case["output"], folder
        self._options = {k: v for k, v in case["method"].items() if k not in ("scheme", "solver")}
        self._petsc = self._options["petsc_options"] = PetscOptions(
            self._options.get("petsc_options")
        )
        self._offline_file = self._options.pop("offline_file", None)
        self._probes, self._timed = self._output.get("probes", []), Stopwatch(case.comm)
        self.reference: Solution | None = None
        self.estimate: ErrorEstimate | None = None
        self.flux = self.basis_function = None
        self.scenarios: dict[str, Solution] = {}

        with self._timed("data"):
            case.coefficient_files()
        with self._timed("mesh"):
            coarse = case.given_mesh()
        with self._timed("data"):
            coefficient = case.coefficient(coarse)
        scenarios = case.scenarios(case.wells)
        self._kind = solver_for(case, coarse.mesh.topology.dim, len(scenarios), reference)
        self.problem = self._problem_for(coarse, coefficient)
        if (
            self._kind == "fine" != case["method"].get("solver")
            and self.problem.compartments.is_split
        ):
            self._kind = "multiscale"  # multigrid does not take sealed compartments
            self.problem = self._problem_for(coarse, coefficient)
        with self._timed("offline"):
            self._check_requests(self.problem)
            solver: Any = (
                self._offline(self.problem)
                if self._kind == "multiscale"
                else ReferenceSolver(self.problem, **self._options)
            )
        self._warn_of_probes_in_wells(solver)
        with self._timed("solve"):
            self.solution, self.history = self._solve(solver, self._output.get("series"))
            self.solution.u  # noqa: B018  (building the fine field is part of the solve)
        self.summary: dict[str, Any] = {"dofs": solver.dofs}
        self.summary |= self._results_of(self.solution) | {"seconds": self._timed.seconds}
        self.summary["pressure_controlled"] = self._pressure_controlled()
        self._derive(solver, scenarios, coefficient)
        self.summary["settings"] = self._settings(solver)
        if reference:
            self._compare(solver.settings)
        else:
            self._petsc.waive("reference")
        self._petsc.warn_of_unused(case.comm)

    def _problem_for(self, coarse: MeshFile, coefficient: Any) -> DiffusionProblem:
        with self._timed("mesh"):
            mesh = self._case.two_scale_mesh(coarse, coefficient, at_wells=self._kind != "fine")
        with self._timed("offline"):
            return self._case.problem(coarse, mesh, coefficient)

    def _check_requests(self, problem: DiffusionProblem) -> None:
        """Check what is needed late before the offline stage."""
        case = self._case
        with under("output.probes"):
            probe_matrix(problem.mesh, checked_points(problem.mesh, self._probes))
        if "basis_function" in self._output:
            require_point(
                "output.basis_function", self._output["basis_function"], (problem.mesh.dim,)
            )
        if "time" in case.tables:
            self._transient = transient_arguments(case)
        if self._output.get("bounds") and not self._output.get("effective_permeability"):
            with under("output.bounds"):
                fixed_levels(problem)
        if self._output.get("bounds") and "time" in case.tables:
            raise InputError("output.bounds is for steady runs. Remove it or the time table.")
        if "series" in self._output:
            require_whole("output.series", self._output["series"], 1)
            if "time" not in case.tables:
                raise InputError("output.series is for transient runs. Remove it, or add [time].")

    def _warn_of_probes_in_wells(self, solver: Solver) -> None:
        points = checked_points(self.problem.mesh, self._probes)
        for part in solver.engine.wells.completions:
            for point in points[on_axis(part, points)]:
                warn(
                    f"The probe at {place(point)} is on the axis of well '{part.well.name}'. It "
                    "gives the value on the fine mesh, which depends on h. Read the bore pressure."
                )

    def _offline(self, problem: DiffusionProblem) -> FELOD:
        comm = self._case.comm
        on_basis = "eigenvalues" in self._output or self._case["time"].get("fine_steps") is False
        chosen = on_basis or {"layers", "tolerance"} & set(self._options)
        if not (chosen or problem.compartments.is_split) and thin_wall(problem) is not None:
            self._options["tolerance"] = _WALL_TOLERANCE
        path = None if self._offline_file is None else self._case.path(self._offline_file)
        if path is not None and from_root(comm, lambda: os.path.exists(path)):
            with under("method.offline_file"):
                return FELOD.load(path, problem, **{"preset": "default"} | self._options)
        # mpirun hides the terminal from its ranks, so ./run tells them of it.
        visible = comm.rank == 0 and (sys.stderr.isatty() or "FELOD_TERMINAL" in os.environ)
        with tqdm.tqdm(desc="correctors", unit=" patches", leave=False, disable=not visible) as bar:

            def progress(done: int, count: int) -> None:
                bar.total = count
                bar.update(done - bar.n)

            with under("method"):
                solver = FELOD(problem, progress=progress, **self._options)
        if path is not None:
            solver.save(path)
        return solver

    def _solve(self, solver: Solver, series: int | None = None) -> tuple[Solution, History | None]:
        if "time" not in self._case.tables:
            return solver.solve(), None
        writing = write_series(self._folder / "series.xdmf", self._case.comm)
        with writing if series else contextlib.nullcontext() as observer, under("time"):
            history = solve_transient(
                solver,
                **self._transient,
                probes=self._probes,
                observer=observer,
                observe_every=series or 1,
                petsc_options=self._petsc,
            )
        return history.final, history

    def _pressure_controlled(self) -> list[str]:
        """Return the wells whose pressure is given, at the end if the run is transient."""
        wells, controls = self.problem.wells, Controls.of(self.problem.wells)
        for entry in self._case["time"].get("schedule", ()):
            if self.history is not None and entry["start"] < self.history.times[-1] * (1 - 1e-12):
                controls = Controls.of(wells, entry.get("rates"), entry.get("pressures"), controls)
        found = self.solution.wells
        return [
            well.name
            for well, given in zip(wells, controls.by_pressure, strict=True)
            if given or found[well.name].pressure == well.pressure_limit
        ]

    def _results_of(self, solution: Solution) -> dict[str, Any]:
        return {
            "wells": [dataclasses.asdict(well) for well in solution.wells.values()],
            "probes": solution.probe(self._probes).tolist() if self._probes else [],
            "boundary_flux": solution.boundary_flux,
            "balance": solution.balance,
        }

    def _derive(self, solver: FELOD, scenarios: dict[str, Any], coefficient: Any) -> None:
        output, summary = self._output, self.summary
        if solver.settings["tolerance"] is not None:
            summary["iterations"] = self.solution.iterations
        if self.history is not None:
            summary["fine_steps"] = self.history.fine_steps
        if scenarios:
            with self._timed("scenarios"), under("output.scenarios"):
                self.scenarios = dict(
                    zip(scenarios, solver.solve_many(scenarios.values()), strict=True)
                )
        if output.get("estimate", True) and not solver.engine.system.indefinite:
            with self._timed("estimate"):
                self.estimate = (
                    estimate_error(self.solution) if self._kind == "multiscale" else None
                )
            with self._timed("fine_mesh_error"):
                share = fine_mesh_error(self.solution)
            summary["error_estimate"] = {
                "energy": self.estimate.energy if self.estimate else 0.0,
                "fine_mesh": share,
            }
            if share > _FINE_SHARE:
                warn(
                    f"The fine mesh itself leaves about {share:.0%} of error in the flows and the "
                    "wells' results; P1 lets too much through. Raise mesh.refinement. For gridded "
                    'data, method.scheme = "finite_volume" gives the simulator\'s answer, which '
                    "errs the other way."
                )
        if output.get("bounds"):
            with self._timed("bounds"), under("output.bounds"):
                summary["bounds"] = self._bounds(coefficient)
        if output.get("darcy_flux"):
            with self._timed("darcy_flux"):
                self.flux = darcy_flux(self.solution, petsc_options=self._petsc)
        if output.get("effective_permeability"):
            with under("output.effective_permeability"):
                found = effective_permeability(self.problem.mesh, coefficient, **self._options)
            summary["effective_permeability"] = found.tolist()
        if "eigenvalues" in output:
            capacity = self._case.data(self._case["time"].get("capacity", 1.0), "time.capacity")
            with under("output.eigenvalues"):
                summary["eigenvalues"] = lowest_eigenpairs(
                    solver, output["eigenvalues"], capacity=capacity, petsc_options=self._petsc
                )[0].tolist()
        if "basis_function" in output:
            with under("output.basis_function"):
                self.basis_function = solver.basis_function(output["basis_function"])

    def _bounds(self, coefficient: Any) -> dict[str, Any]:
        """Bound the flow, and the effective permeability if that is asked for."""
        found: dict[str, Any] = {}
        if self._output.get("effective_permeability"):
            bounds = effective_permeability(self.problem.mesh, coefficient, bounds=True)
            found["effective_permeability"] = bounds.tolist()
            try:
                fixed_levels(self.problem)
            except InputError:
                return found
        return found | {"boundary_flux": flow_bounds(self.problem).boundary_flux}

    def _compare(self, settings: dict[str, Any]) -> None:
        shared = {key: settings[key] for key in ("preset", "penalty", "well_model")}
        with self._timed("reference"):
            solver = ReferenceSolver(self.problem, **shared, petsc_options=self._petsc)
            self.reference, _ = self._solve(solver)
            self.summary["reference"] = self._results_of(self.reference)
        errors = dataclasses.asdict(relative_errors(self.solution, self.reference))
        if errors["fine_region"] is not None:
            del errors["fine_region"]["fine_region"]
        self.summary["errors"] = errors

    def _settings(self, solver: FELOD) -> dict[str, Any]:
        """Return the case's tables with the defaults filled in."""
        case, mesh = self._case, self.problem.mesh
        box = (
            {"diagonal": "right"}
            if mesh.dim == 2 and not {"file", "fine_file"} & set(case["mesh"])
            else {}
        )
        chosen = {"boxes", "around", "groups"} & set(case["fine_region"])
        needs_none = self._kind == "fine" and not case["fine_region"]
        region = {"extra_levels": 0} | (
            {} if chosen or needs_none else {"around": ["wells"], "layers": 3 - mesh.dim}
        )
        return case.tables | {
            "mesh": box | case["mesh"],
            "coefficient": {"scale": 1.0} | case["coefficient"],
            "source": case["source"] or {"value": 0.0},
            "boundary": {"default": {"value": 0.0}} | case["boundary"],
            "fine_region": region | case["fine_region"] | {"coarse_cells": int(mesh.inside.sum())},
            "wells": [dataclasses.asdict(well) for well in case.wells],
            "method": {"petsc_options": {}}
            | case["method"]
            | solver.settings
            | {"scheme": "p1", "solver": self._kind},
            "output": {"probes": [], "estimate": True} | self._output,
            "ranks": case.comm.size,
        }
