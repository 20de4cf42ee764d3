"""From a case file, or from a deck alone, to a finite volume problem."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from felod_dolfinx.analysis.permeability import effective_permeability
from felod_dolfinx.command.case import Case
from felod_dolfinx.command.mesh_keys import following
from felod_dolfinx.command.schema import Table, required, under
from felod_dolfinx.command.scheme import Scheme
from felod_dolfinx.command.timing import Stopwatch
from felod_dolfinx.io.deck import DeckProblem, read_deck
from felod_dolfinx.mesh.regions import in_boxes
from felod_dolfinx.models.volumes.fields import midpoints_of
from felod_dolfinx.models.volumes.problem import VolumeProblem, diagonal_at
from felod_dolfinx.problem.grid import Grid
from felod_dolfinx.problem.inputs import FieldLike
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.environment import require_memory
from felod_dolfinx.runtime.exceptions import InputError, require_whole, warn
from felod_dolfinx.solve.problem_solver import ProblemSolver
from felod_dolfinx.solve.solution import Solution
from felod_dolfinx.solve.volume_solver import VolumeSolver
from felod_dolfinx.stepping.evolution import History

_IN_THE_DECK = ("coefficient", "source", "boundary", "inner", "leakage", "wells")


def _refuse_other_keys(case: Case) -> None:
    if (key := case.key_for_p1()) == "fine_region.around":
        raise InputError("With finite volumes, fine_region has boxes, or around = ['wells'].")
    if key is not None:
        raise InputError(f"{key} is for the scheme 'p1'. Remove it.")
    if "deck" in case.tables:
        given = [name for name in _IN_THE_DECK if name in case.tables]
        if given := given + [f"mesh.{key}" for key in case["mesh"] if key != "cells"]:
            raise InputError(f"{given[0]} cannot go with a deck, which gives the model. Remove it.")


def _grid(case: Case) -> Grid:
    """Sample the coefficient in the fine cells, which follow uneven data if they can."""
    (origin, size), cells = case.box(), case["mesh"]["cells"]
    ratios = case["mesh"].get("refinement", 1)
    ratios = ratios if isinstance(ratios, list) else [ratios] * len(size)
    if len(ratios) != len(cells):
        raise InputError("A list in mesh.refinement needs an entry for each of mesh.cells.")
    shape = [
        require_whole("mesh.cells", count, 1) * require_whole("mesh.refinement", ratio, 1)
        for count, ratio in zip(cells, ratios, strict=True)
    ]
    require_memory(case.comm, 600.0 * math.prod(shape), "The grid", "Lower mesh.refinement.")
    given, bounds = case.coefficient(None), np.array([origin, origin + size])
    parts = [
        part.in_dimension(len(size)) if isinstance(part, Grid) else part
        for part in (given if isinstance(given, list) else [given])
    ]
    widths = [np.ones(count) for count in shape]
    for data in (part for part in parts if isinstance(part, Grid)):
        if data.bounds is not None and not np.allclose((data.bounds - bounds) / size, 0, atol=1e-6):
            continue  # the box is a window on the data
        is_layered = case.layered_grid() is not None
        if any(np.mod(shape, data.shape)) and not is_layered:
            warn(f"The {shape} cells do not divide the data's {list(data.shape)}. Make them fit.")
        else:
            widths = [following(*each) for each in zip(data.widths, shape, strict=True)]
    shape = [len(each) for each in widths]
    faces = Grid(np.empty(shape), widths=widths).edges(bounds)
    values, active = diagonal_at(parts, midpoints_of(faces), bounds)
    return Grid(
        values.reshape(*shape, -1),
        diagonal=True,
        widths=widths,
        active=active.reshape(shape),
        bounds=bounds,
        provenance=getattr(parts[0], "provenance", None),
    )


def _problem(case: Case) -> VolumeProblem:
    """Put the problem together. Collective."""
    _refuse_other_keys(case)
    if "deck" in case.tables:
        path = case.path(required(case["deck"], "deck", "file"))
        is_plain = "time" not in case.tables and "scenarios" not in case["output"]
        date = case["deck"].get("date", "first" if is_plain else None)
        deck = read_deck(path, case.comm, date=date, ignore=case["deck"].get("ignore", ()))
        wells = len(deck.field.schedule.steps[-1].wells)
        case.report(f"{path}: a deck with {wells} well{'s' * (wells != 1)}; {deck.coefficient}")
        return deck
    dim = len(case.box()[1])
    boundary = {n: case.condition(f"boundary.{n}", e, dim) for n, e in case["boundary"].items()}
    inner, source = case.inner(dim), case.source()
    return VolumeProblem(
        _grid(case), source, wells=case.wells, boundary=boundary, inner=inner, comm=case.comm
    )


def _solver_options(case: Case) -> Table:
    """Return the arguments of `VolumeSolver`, but for PETSc's."""
    method, region = case["method"], case["fine_region"]
    options: dict[str, Any] = {
        key: method[key] for key in ("solver", "layers", "tolerance") if key in method
    }
    if region:
        boxes = region.get("boxes")
        options["fine_region"] = (
            in_boxes(boxes) if boxes else "wells" if "around" in region else None
        )
    if "offline_file" in method or "basis_function" in case["output"]:
        if options.get("solver") == "fine":
            raise InputError(
                "The fine solver has no offline_file and no basis_function. Remove one."
            )
        options["solver"] = "multiscale"
    multiscale = (
        options.get("solver") == "multiscale" or set(options) - {"solver"} or "deck" in case.tables
    )
    if multiscale and "cells" in case["mesh"] and case["mesh"].get("refinement") != 1:
        options["coarse"] = (
            case["mesh"]["cells"] if "deck" in case.tables or "refinement" in case["mesh"] else None
        )
    return options


class VolumeScheme(Scheme):
    """Builds the `VolumeProblem`. With a deck, pressures go in and out with gravity."""

    problem: VolumeProblem
    solver_class: Any = VolumeSolver

    def __init__(self, case: Case, timed: Stopwatch, reference: bool) -> None:
        super().__init__(case, timed, reference)
        with timed("data"):
            self.problem = problem = _problem(case)
            self.dim = problem.dim
            with under("output.probes"):
                self._heads = problem.network.on_nodes(problem.cell_heads)[
                    problem.nodes_at(self.probes)
                ]
            self.scenarios = case.scenarios(problem.wells)
        if "deck" in case.tables and "time" in case.tables:
            for key in ("capacity", "initial"):
                if key in case["time"] or getattr(problem, key) is None:
                    raise InputError(
                        f"time.{key} must come from the deck: PORO, PVTW, ROCK, EQUIL or PRESSURE."
                    )
            if "date" in case["deck"] and "schedule" not in case["time"]:
                raise InputError("Time steps follow the whole schedule. Remove the deck's date.")
        self.options = _solver_options(case)
        chosen = {key for key, value in self.options.items() if value is not None} - {"solver"}
        self.is_multiscale = bool(chosen) or self.options.get("solver") == "multiscale"
        self.options["petsc_options"] = self.petsc

    def capacity(self) -> FieldLike:
        """Return the deck's, or the case's."""
        return super().capacity() if self.problem.capacity is None else self.problem.capacity

    def _in_potentials(self, given: Mapping[str, Any]) -> Table:
        heads = self.problem.heads
        pressures = {
            name: p - heads.get(name, 0.0) for name, p in given.get("pressures", {}).items()
        }
        return {"rates": {}, **given, "pressures": pressures}

    def steady(
        self, solver: ProblemSolver, scenarios: Sequence[Mapping[str, Any]]
    ) -> list[Solution]:
        """Solve for some scenarios, whose pressures are bottom-hole ones with a deck."""
        return solver.solve_many(map(self._in_potentials, scenarios))

    def in_time(self, solver: ProblemSolver, **arguments: Any) -> History:
        """Take the time steps, and return bottom-hole pressures with a deck."""
        if not isinstance(deck := self.problem, DeckProblem):
            return super().in_time(solver, **arguments)
        schedule = [self._in_potentials(entry) for entry in arguments["schedule"]]
        history = super().in_time(
            solver, **arguments | {"schedule": schedule, "initial": deck.initial}
        )
        self._end = float(history.times[-1])
        heads = {
            n: deck.heads[n] if schedule else deck.heads_at(n, history.times) for n in history.rates
        }
        return dataclasses.replace(
            history,
            pressures={name: p + heads[name] for name, p in history.pressures.items()},
            probes=history.probes + self._heads,
            initial_pressures={
                name: p + np.ravel(heads[name])[0] for name, p in history.initial_pressures.items()
            },
            initial_probes=history.initial_probes + self._heads,
        )

    def report_times(self) -> Array:
        """Return the ends of a deck's report steps."""
        return self.problem.times if isinstance(self.problem, DeckProblem) else np.empty(0)

    def at_probes(self, solution: Solution) -> Array:
        """Return u, or a deck's pressure."""
        return solution.probe(self.probes) + self._heads  # type: ignore[no-any-return]

    def assumed_sides(self) -> list[str]:
        """Return those that have the value 0 as the case leaves them out."""
        conditions = self.problem.conditions
        terms = [] if conditions is None else conditions.terms
        names = (
            term.name for term in terms if len(term.cells) and term.name not in self.case["inner"]
        )
        return self._left_out(name for name in names if name != "leakage")

    def effective_permeability(self) -> Array:
        """Return that of the case's grid."""
        return effective_permeability(self.problem, **self.options)

    def findings(self, solution: Solution, timed: Stopwatch) -> Table:
        """Name a deck's units, and what it has run without."""
        if not isinstance(deck := self.problem, DeckProblem):
            return {}
        findings = deck.field.contents.findings
        found = {"units": deck.units, "ignored": deck.ignored, "left_out": findings.left_out()}
        if "time" in self.case.tables:
            return found | {"end_date": deck.field.schedule.date_of(self._end)}
        if not solution.varies():
            warn(f"Nothing flows steadily with the wells of {deck.date}. Ask for time steps.")
        elif not solution.flow.controls.by_pressure.any():
            warn(
                "All wells meet their rates, so the level of the steady pressure is arbitrary."
                + " It is set by the water that is initially in place." * (deck.initial is not None)
            )
        return found | {"date": deck.date}

    def settings(self, solver: ProblemSolver) -> Table:
        """Return the case's tables with the solver's settings."""
        method = {"scheme": "finite_volume"} | self.case["method"] | solver.settings
        return self.case.tables | {"method": method}
