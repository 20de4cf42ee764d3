"""A case with P1 elements."""

import dataclasses
from pathlib import Path
from typing import Any, cast

from felod_dolfinx.analysis.bounds import fixed_levels, flow_bounds
from felod_dolfinx.analysis.estimate import fine_mesh_error
from felod_dolfinx.analysis.permeability import effective_permeability
from felod_dolfinx.command.case import Case
from felod_dolfinx.command.schema import Table, under
from felod_dolfinx.command.scheme import Scheme
from felod_dolfinx.command.timing import Stopwatch
from felod_dolfinx.io.meshes import MeshFile
from felod_dolfinx.linalg import costs
from felod_dolfinx.mesh.locate import checked_points, probe_matrix
from felod_dolfinx.models.ipcdg.system import FineSystem
from felod_dolfinx.models.ipcdg.wells.validity import on_axis
from felod_dolfinx.problem.diffusion import DiffusionProblem
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.exceptions import InputError, place, require_choice, warn
from felod_dolfinx.solve.felod import FELOD
from felod_dolfinx.solve.problem_solver import ProblemSolver
from felod_dolfinx.solve.reference import ReferenceSolver
from felod_dolfinx.solve.solution import Solution

#: The settings that the fine solver has too.
_SHARED_SETTINGS = ("preset", "penalty", "well_model", "petsc_options")
#: The estimated error of the fine mesh from which a run warns.
_FINE_SHARE = 0.05


def _solver_for(case: Case, dim: int, scenarios: int, reference: bool) -> str:
    """Return "multiscale" or "fine": what the case asks for, or else the cheaper."""
    method, output = case["method"], case["output"]
    own = [f"method.{key}" for key in method if key not in (*_SHARED_SETTINGS, "scheme", "solver")]
    own += [f"output.{key}" for key in ("basis_function",) if key in output]
    own += [
        f"method.petsc_options.{key}"
        for key in method.get("petsc_options", ())
        if key.startswith(("patch_", "coarse_")) and "time" not in case.tables
    ]
    given = require_choice(
        "method.solver", method.get("solver", "auto"), ("auto", "multiscale", "fine")
    )
    if given == "fine" and own:
        raise InputError(f"{own[0]} is for the multiscale solver. Remove it, or method.solver.")
    if given != "auto":
        return given
    if "time" in case.tables and case["time"].get("fine_steps", True):  # it needs no basis
        return "multiscale" if own or "eigenvalues" in output else "fine"
    many = "time" in case.tables or "eigenvalues" in output or scenarios > costs.FEW_SCENARIOS
    chosen = own or reference or "preset" in method or "fine_region" in case.tables
    # A pressure limit costs a solve for each segment.
    limited = any(well.pressure_limit is not None for well in case.wells)
    return "fine" if dim == 3 and not (chosen or many or limited) else "multiscale"


class P1Scheme(Scheme):
    """Builds the two-scale mesh and the `DiffusionProblem`."""

    problem: DiffusionProblem

    def __init__(self, case: Case, timed: Stopwatch, reference: bool) -> None:
        super().__init__(case, timed, reference)
        with timed("data"):
            case.coefficient_files()
        with timed("mesh"):
            coarse = case.given_mesh()
        with timed("data"):
            self._coefficient = case.coefficient(coarse)
        self.scenarios = case.scenarios(case.wells)
        self.dim = coarse.mesh.topology.dim
        chosen = _solver_for(case, self.dim, len(self.scenarios), reference)
        self.is_multiscale = chosen == "multiscale"
        self.problem = self._problem_on(coarse, timed)
        if chosen == "fine" != case["method"].get("solver") and self.problem.compartments.is_split:
            self.is_multiscale = True  # multigrid does not take sealed compartments
            self.problem = self._problem_on(coarse, timed)
        self.solver_class = FELOD if self.is_multiscale else ReferenceSolver
        own = ("scheme", "solver", "offline_file")
        self.options = {key: value for key, value in case["method"].items() if key not in own}
        self.options["petsc_options"] = self.petsc
        with timed("offline"):
            self._check_requests()

    def _problem_on(self, coarse: MeshFile, timed: Stopwatch) -> DiffusionProblem:
        with timed("mesh"):
            mesh = self.case.two_scale_mesh(coarse, self._coefficient, at_wells=self.is_multiscale)
        with timed("offline"):
            return self.case.problem(coarse, mesh, self._coefficient)

    def _check_requests(self) -> None:
        """Check what is needed late before the offline stage."""
        mesh, output = self.problem.mesh, self.case["output"]
        with under("output.probes"):
            probe_matrix(mesh, checked_points(mesh.dim, self.probes))
        if output.get("bounds") and not output.get("effective_permeability"):
            with under("output.bounds"):
                fixed_levels(self.problem)
        if output.get("bounds") and "time" in self.case.tables:
            raise InputError("output.bounds is for steady runs. Remove it or the time table.")

    def _loaded(self, path: Path, options: dict[str, Any]) -> FELOD:
        """Require the case's preset of the file."""
        return FELOD.load(path, self.problem, **{"preset": "default"} | options)

    def assumed_sides(self) -> list[str]:
        """Return those that have the value 0 as the case leaves them out."""
        return self._left_out(part.name for part in self.problem.parts if not part.is_inner)

    def effective_permeability(self) -> Array:
        """Return that of the case's mesh and coefficient."""
        return effective_permeability(self.problem.mesh, self._coefficient, **self.options)

    def findings(self, solution: Solution, timed: Stopwatch) -> Table:
        """Estimate or bound the error of the fine mesh."""
        found, output = dict[str, Any](), self.case["output"]
        points = checked_points(self.problem.mesh.dim, self.probes)
        for part in cast(FineSystem, solution.model).wells.completions:
            for point in points[on_axis(part, points)]:
                warn(
                    f"The probe at {place(point)} is on the axis of well '{part.well.name}'. It "
                    "gives the value on the fine mesh, which depends on h. Read the bore pressure."
                )
        if output.get("estimate", True) and not solution.model.indefinite:
            with timed("fine_mesh_error"):
                found["error_estimate"] = {"fine_mesh": (share := fine_mesh_error(solution))}
            if share > _FINE_SHARE:
                warn(
                    f"The fine mesh itself leaves about {share:.0%} of error in the flows and the "
                    "wells' results; P1 lets too much through. Raise mesh.refinement. For gridded "
                    'data, method.scheme = "finite_volume" gives the simulator\'s answer, which '
                    "errs the other way."
                )
        if output.get("bounds"):
            with timed("bounds"), under("output.bounds"):
                found["bounds"] = self._bounds()
        return found

    def _bounds(self) -> Table:
        """Bound the flow, and the effective permeability if that is asked for."""
        found: dict[str, Any] = {}
        if self.case["output"].get("effective_permeability"):
            bounds = effective_permeability(self.problem.mesh, self._coefficient, bounds=True)
            found["effective_permeability"] = bounds.tolist()
            try:
                fixed_levels(self.problem)
            except InputError:
                return found
        return found | {"boundary_flux": flow_bounds(self.problem).boundary_flux}

    def settings(self, solver: ProblemSolver) -> Table:
        """Return the case's tables with the defaults filled in."""
        case, mesh = self.case, self.problem.mesh
        box = (
            {"diagonal": "right"}
            if mesh.dim == 2 and not {"file", "fine_file"} & set(case["mesh"])
            else {}
        )
        chosen = {"boxes", "around", "groups"} & set(case["fine_region"])
        needs_none = not (self.is_multiscale or case["fine_region"])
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
            | {"scheme": "p1", "solver": "multiscale" if self.is_multiscale else "fine"},
            "output": {"probes": [], "estimate": True} | case["output"],
        }
