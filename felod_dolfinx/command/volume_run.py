"""Running a finite volume case or a deck: the solves, their summary and their files."""

import dataclasses
from pathlib import Path
from typing import Any

import meshio
import numpy as np

from felod_dolfinx.command.case import Case
from felod_dolfinx.command.schema import under
from felod_dolfinx.command.timing import Stopwatch, transient_arguments
from felod_dolfinx.command.volume_case import solver_options, volume_problem
from felod_dolfinx.io.deck import DeckProblem
from felod_dolfinx.io.tables import write_history, write_rows
from felod_dolfinx.linalg.options import PetscOptions
from felod_dolfinx.models.volumes.solution import VolumeSolution, probe_nodes
from felod_dolfinx.plots.volumes import draw_volumes
from felod_dolfinx.results.estimate import estimate_error
from felod_dolfinx.results.transient import solve_transient
from felod_dolfinx.runtime.exceptions import InputError, warn
from felod_dolfinx.runtime.parallel import from_root
from felod_dolfinx.solve.volume_solver import VolumeSolver
from felod_dolfinx.stepping.history import History


class VolumeRun:
    """Does all that a case asks for. With a deck, pressures go in and out with gravity.

    Attributes:
        summary: The content of summary.json, but for its format.

    Note:
        The constructor and `write` are collective.
    """

    def __init__(self, case: Case, *, reference: bool) -> None:
        self._case, self._probes, timed = (
            case,
            case["output"].get("probes", []),
            Stopwatch(case.comm),
        )
        self._petsc = PetscOptions(case["method"].get("petsc_options"))
        with timed("data"):
            self._problem = problem = volume_problem(case)
            self._deck = problem if isinstance(problem, DeckProblem) else None
            self._heads = (
                np.zeros(problem.network.shape) if self._deck is None else self._deck.cell_heads
            )
            with under("output.probes"):
                self._at_probes = self._heads.flat[
                    problem.network.cells[probe_nodes(problem, self._probes)]
                ]
            self._transient = self._in_time()
            scenarios = case.scenarios(problem.wells)
        with timed("offline"), under("method"):
            solver = VolumeSolver(problem, **solver_options(case), petsc_options=self._petsc)
        with timed("solve"):
            self._solution, self._history = self._solve(solver)
            if len(scenarios) > len(problem.wells):
                solver.superpose()
            self._scenarios = {
                name: self._steady(solver, given) for name, given in scenarios.items()
            }
        self.summary = {"dofs": solver.dofs, "seconds": timed.seconds} | self._results_of(
            self._solution
        )
        self.summary["pressure_controlled"] = [
            w.name
            for w in problem.wells
            if self._solution.wells[w.name].pressure in (w.pressure, w.pressure_limit)
        ]
        method = {"scheme": "finite_volume"} | case["method"] | solver.settings
        self.summary["settings"] = case.tables | {"method": method, "ranks": case.comm.size}
        if self._deck is not None:
            self.summary["units"] = self._deck.units
            self._deck.check_water(self._solution.u)
        if solver.levels is not None and case["output"].get("estimate", True):
            with timed("estimate"):
                self.summary["error_estimate"] = {"energy": estimate_error(self._solution).energy}
        if reference:
            with timed("reference"):
                fine = (
                    solver
                    if solver.levels is None
                    else VolumeSolver(problem, petsc_options=self._petsc)
                )
                exact = self._solve(fine)[0]
            self.summary["reference"] = self._results_of(exact)
            self.summary["errors"] = {"energy": self._solution.distance_from(exact.values)}
        self._petsc.warn_of_unused(case.comm)

    def _in_potentials(self, given: dict[str, Any]) -> dict[str, Any]:
        if self._deck is None or "pressures" not in given:
            return given
        return given | {"pressures": self._deck.potentials(given["pressures"])}

    def _in_time(self) -> dict[str, Any] | None:
        if "time" not in self._case.tables:
            return None
        arguments = transient_arguments(self._case)
        for key in ("capacity", "initial") if self._deck else ():
            if key in self._case["time"] or getattr(self._deck, key) is None:
                raise InputError(f"time.{key} must come from the deck: PORO, PVTW, ROCK, PRESSURE.")
            arguments[key] = getattr(self._deck, key)
        return arguments | {"schedule": list(map(self._in_potentials, arguments["schedule"]))}

    def _steady(self, solver: VolumeSolver, given: dict[str, Any]) -> VolumeSolution:
        """Solve. As in a simulator, a deck's well that would flow backwards stops."""
        given = {"rates": {}, "pressures": {}} | self._in_potentials(given)
        while True:
            solution = solver.solve(**given)
            signs = self._deck.signs if self._deck else {}
            rates = {
                n: sign * solution.wells[n].rate
                for n, sign in signs.items()
                if n not in given["rates"]
            }
            if min(rates.values(), default=0.0) >= -1e-9 * max(rates.values(), default=0.0):
                return solution
            name = min(rates, key=rates.__getitem__)
            warn(f"Well '{name}' would flow backwards at its pressure limit, and is stopped.")
            given["rates"] = given["rates"] | {name: 0.0}
            given["pressures"] = {key: p for key, p in given["pressures"].items() if key != name}

    def _solve(self, solver: VolumeSolver) -> tuple[VolumeSolution, History | None]:
        if self._transient is None:
            solution = self._steady(solver, {})
            wells = self._problem.wells
            if self._deck and all(
                np.isclose(solution.wells[w.name].rate, w.rate or np.nan) for w in wells
            ):
                warn(
                    "All wells meet their rates, so the level of the steady pressure is arbitrary."
                )
            return solution, None
        with under("time"):
            history = solve_transient(
                solver, **self._transient, probes=self._probes, petsc_options=self._petsc
            )
        for name, sign in self._deck.signs.items() if self._deck else ():
            if (sign * history.rates[name] < 0).any():
                warn(f"Well '{name}' flows backwards in some steps; a simulator would stop it.")
        heads = self._deck.heads if self._deck else {}
        pressures = {name: p + heads.get(name, 0.0) for name, p in history.pressures.items()}
        probes = history.probes + self._at_probes
        return history.final, dataclasses.replace(history, pressures=pressures, probes=probes)

    def _wells_of(self, solution: VolumeSolution) -> list[tuple[str, float, float]]:
        """Return each well's name, rate and pressure. A deck's shut wells have zeros."""
        heads, rows = self._deck.heads if self._deck else {}, []
        for name in self._deck.names if self._deck else solution.wells:
            well = solution.wells.get(name)
            rows.append(
                (name, well.rate, well.pressure + heads.get(name, 0.0))
                if well
                else (name, 0.0, 0.0)
            )
        return rows

    def _results_of(self, solution: VolumeSolution) -> dict[str, Any]:
        return {
            "wells": [
                dict(zip(("name", "rate", "pressure"), row, strict=True))
                for row in self._wells_of(solution)
            ],
            "probes": (solution.probe(self._probes) + self._at_probes).tolist(),
            "boundary_flux": solution.boundary_flux,
            "balance": solution.balance,
        }

    def write(self, folder: Path) -> None:
        """Write all files but the summary."""
        from_root(self._case.comm, lambda: self._write(folder))

    def _write(self, folder: Path) -> None:
        solution, header = self._solution, ("name", "rate", "pressure")
        name, values = "u" if self._deck is None else "pressure", solution.u + self._heads
        _write_cells(folder / "solution.vtu", solution, name, values)
        title = f"pressure, {self._deck.units['pressure']}" if self._deck else "solution"
        draw_volumes(folder / "solution.png", self._problem, title, values, depth=bool(self._deck))
        if solution.wells:
            write_rows(folder / "wells.csv", header, self._wells_of(solution))
            rows = [
                (n, *(cell + 1), rate)
                for n in solution.wells
                for cell, rate in zip(*solution.inflow(n), strict=True)
            ]
            write_rows(
                folder / "well_inflow.csv", ("name", *"ijk"[: self._problem.dim], "rate"), rows
            )
        if self._scenarios:
            rows = [
                (key, *row) for key, each in self._scenarios.items() for row in self._wells_of(each)
            ]
            write_rows(folder / "scenario_wells.csv", ("scenario", *header), rows)
        if self._history is not None:
            write_history(folder / "history.csv", self._history)


def _write_cells(path: Path, solution: VolumeSolution, name: str, values: Any) -> None:
    """Write the active cells for ParaView."""
    network, grid = solution.problem.network, solution.problem.coefficient
    dim, nodes = len(network.shape), np.add(network.shape, 1)
    points = np.stack(np.meshgrid(*network.faces, indexing="ij"), axis=-1).reshape(-1, dim)
    ring = [(0, 0), (1, 0), (1, 1), (0, 1)]
    corners = np.array(ring if dim == 2 else [(*pair, k) for k in (0, 1) for pair in ring])
    first = np.ravel_multi_index(np.unravel_index(network.cells, network.shape), nodes)
    cells = first[:, None] + np.ravel_multi_index(tuple(corners.T), nodes)
    coefficient = grid.values.reshape(grid.active.size, -1)[network.cells]
    fields = {name: [values.flat[network.cells]], "coefficient": [coefficient]}
    kind = "quad" if dim == 2 else "hexahedron"
    mesh = meshio.Mesh(np.pad(points, ((0, 0), (0, 3 - dim))), [(kind, cells)], cell_data=fields)
    mesh.write(path, compression=None)
