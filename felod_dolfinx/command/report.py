"""The files and the table that a run leaves."""

import json
import math
from collections.abc import Mapping, Sequence
from pathlib import Path

from felod_dolfinx.command.run import CaseRun
from felod_dolfinx.command.schema import Table
from felod_dolfinx.io import write_inflow, write_wells
from felod_dolfinx.io.tables import write_history
from felod_dolfinx.io.xdmf import solution_datasets, write_datasets
from felod_dolfinx.plots import (
    plot_error,
    plot_estimate,
    plot_function,
    plot_history,
    plot_solution,
)
from felod_dolfinx.plots.inflow import line_wells, plot_inflow
from felod_dolfinx.runtime.parallel import from_root


def _as_json(value: object) -> object:
    """Turn what JSON cannot hold into null or text."""
    if isinstance(value, dict):
        return {key: _as_json(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_as_json(entry) for entry in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if isinstance(value, str | int | None) else str(value)


def write_results(run: CaseRun, folder: Path) -> None:
    """Write all files but the summary. Collective."""
    solution, history = run.solution, run.history
    datasets = solution_datasets(solution.view, solution.held, run.flux, run.estimate)
    write_datasets(folder / f"solution{solution.view.suffix}", solution.model.comm, *datasets)
    output = run.summary["settings"].get("output", {})
    style = {"units": output.get("units"), "downwards": output.get("depth")}
    plot_solution(folder / "solution.png", solution, probes=run.probes, **style)
    if solution.wells:
        write_wells(folder / "wells.csv", solution)
    if line_wells(solution) or (solution.wells and solution.model.wells.are_nodes):
        write_inflow(folder / "well_inflow.csv", solution)
    if line_wells(solution):
        plot_inflow(folder / "well_inflow.png", solution, reference=run.reference, **style)
    if run.scenarios:
        write_wells(folder / "scenario_wells.csv", run.scenarios)
    if history is not None:
        from_root(solution.model.comm, lambda: write_history(folder / "history.csv", history))
        if history.rates or run.probes:
            plot_history(
                folder / "history.png", history, measured=run.measured, units=style["units"]
            )
    if run.estimate is not None:
        plot_estimate(folder / "estimate.png", solution, run.estimate, **style)
    if run.reference is not None:
        plot_error(folder / "error.png", solution, run.reference, **style)
    if run.basis_function is not None:
        through = output["basis_function"]
        plot_function(
            folder / "basis_function.png", run.solver, run.basis_function, through=through, **style
        )


def write_summary(summary: Table, folder: Path) -> None:
    """Write the summary with the names of the folder's files, on this rank."""
    files = {"files": sorted(path.name for path in folder.iterdir())}
    (folder / "summary.json").write_text(json.dumps(_as_json(summary | files), indent=2) + "\n")


def _well_lines(summary: Table) -> list[str]:
    """Return the wells' table. The reference stands beside whatever was unknown at each."""
    wells, others = summary["wells"], summary.get("reference", {}).get("wells")
    width = max(4, *(len(well["name"]) for well in wells))
    heading = f"{'well':{width}}{'rate':>15}{'bore pressure':>16}"
    lines = [heading + (f"{'reference':>26}{'difference':>12}" if others else "")]
    for index, well in enumerate(wells):
        line = f"{well['name']:{width}}{well['rate']:15.7g}{well['pressure']:16.8g}"
        if others:
            unknown = "rate" if well["name"] in summary["pressure_controlled"] else "pressure"
            exact = others[index][unknown]
            relative = f"{well[unknown] / exact - 1:12.1e}" if exact else ""
            line += f"{unknown:>10}{exact:16.8g}{relative}"
        lines.append(line)
    return lines


def table(summary: Table) -> str:
    """Return the main results as a few lines of text."""
    dofs, method = summary["dofs"], summary["settings"]["method"]
    lines = [f"{dofs['fine']} fine unknowns; scheme {method['scheme']}, {method['solver']} solver"]
    if method["solver"] == "multiscale":
        preset = f", preset {method['preset']}" if "preset" in method else ""
        lines.append(f"{dofs['coarse']} coarse unknowns; layers {method['layers']}{preset}")
    if "units" in summary:
        lines.append("surface rates in {rate}, pressures in {pressure}".format(**summary["units"]))
    if "date" in summary:
        lines.append(f"steady flow with the wells of {summary['date']}")
    if "end_date" in summary:
        lines.append(f"the wells at the end of the time steps, on {summary['end_date']}")
    if "fine_steps" in summary:
        lines.append(f"the run in time took {summary['fine_steps']} solves on the fine mesh")
    if sides := summary["assumed_boundary"]:
        lines.append(f"assumed: the value 0 on {', '.join(sides)}, which the case leaves out")
    if "other phases" in summary.get("left_out", ()):
        lines.append("oil and gas run as water")
    if summary["ignored"]:
        lines.append(f"ignored: {', '.join(summary['ignored'])}")
    lines += ["", *_well_lines(summary), ""] if summary["wells"] else [""]

    def add(
        label: str, values: Mapping[str, object] | Sequence[object] | None, style: str = ".6g"
    ) -> None:
        pairs = (
            values.items() if isinstance(values, dict) else (("", value) for value in values or ())
        )
        words = [
            f"{name} {value:{style}}".strip() for name, value in pairs if isinstance(value, float)
        ]
        lines.extend([f"{label:24}{', '.join(words)}"] if words else [])

    add("outflow", summary["boundary_flux"])
    if set(balance := summary["balance"]) - {
        "wells",
        "source",
        "storage",
        *summary["boundary_flux"],
    }:
        add("inflow by term", {name: flow for name, flow in balance.items() if flow})
    for key in ("probes", "effective_permeability", "eigenvalues"):
        add(key.replace("_", " "), summary.get(key))
    bounds = summary.get("bounds", {})
    for name, ends in bounds.get("boundary_flux", {}).items():
        add(f"bounds, {name}", ends)
    for axis, ends in zip("xyz", bounds.get("effective_permeability", ()), strict=False):
        add(f"bounds, k{axis}", ends)
    if summary["error"] is not None and method["solver"] == "multiscale":
        add("error bound", [summary["error"]], ".2e")
    names = {"energy": "multiscale, in energy", "fine_mesh": "fine mesh, in flows"}
    names["time"] = "time steps"
    estimates = summary.get("error_estimate", {})
    add("estimated error", {names[key]: value for key, value in estimates.items() if value}, ".2e")
    unknown = {"fine_mesh": "the cells' size", "time": "the time steps"}
    if unknown := {key: words for key, words in unknown.items() if estimates.get(key, 0) is None}:
        lines.append(f"{'not estimated':24}the error from {' and '.join(unknown.values())}")
    add("error against reference", summary.get("errors"), ".2e")
    add("seconds", summary["seconds"], ".2f")
    return "\n".join(lines)
