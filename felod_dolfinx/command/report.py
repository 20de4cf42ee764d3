"""The files and the table that a run leaves."""

import json
import math
from pathlib import Path
from typing import Any

import numpy as np

from felod_dolfinx.command.run import Run
from felod_dolfinx.io import write_solution, write_wells
from felod_dolfinx.io.tables import write_rows
from felod_dolfinx.plots import plot_error, plot_estimate, plot_function, plot_solution
from felod_dolfinx.runtime.atomic import staged
from felod_dolfinx.runtime.parallel import from_root
from felod_dolfinx.solvers.transient import History


def _write_history(path: Path, history: History) -> None:
    columns = {"time": history.times}
    for name in history.rates:
        columns |= {
            f"{name}.rate": history.rates[name],
            f"{name}.pressure": history.pressures[name],
        }
    columns |= {
        f"probe {number}": values for number, values in enumerate(history.probes.T, start=1)
    }
    write_rows(path, list(columns), np.array(list(columns.values())).T.tolist())


def _as_json(value: Any) -> Any:
    """Turn what JSON cannot hold into null or text."""
    if isinstance(value, dict):
        return {key: _as_json(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_as_json(entry) for entry in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if isinstance(value, str | int | None) else str(value)


def write_results(run: Run, folder: Path) -> None:
    """Write all files. None replaces an earlier one until all are complete. Collective."""
    comm, solution, history = run.problem.mesh.comm, run.solution, run.history
    with staged(comm, folder, last="summary.json") as scratch:
        write_solution(scratch / "solution.xdmf", solution, flux=run.flux, estimate=run.estimate)
        plot_solution(scratch / "solution.png", solution)
        if solution.wells:
            write_wells(scratch / "wells.csv", solution)
        if run.scenarios:
            write_wells(scratch / "scenario_wells.csv", run.scenarios)
        if history is not None:
            from_root(comm, lambda: _write_history(scratch / "history.csv", history))
        if run.estimate is not None:
            plot_estimate(scratch / "estimate.png", solution, run.estimate)
        if run.reference is not None:
            plot_error(scratch / "error.png", solution, run.reference)
        if run.basis_function is not None:
            through = run.summary["settings"]["output"]["basis_function"]
            plot_function(
                scratch / "basis_function.png", run.problem, run.basis_function, through=through
            )

        def finish() -> None:
            files = {"files": sorted(path.name for path in scratch.iterdir())}
            (scratch / "summary.json").write_text(
                json.dumps(_as_json(run.summary | files), indent=2) + "\n"
            )

        from_root(comm, finish)


def table(summary: dict[str, Any]) -> str:
    """Return the main results as a few lines of text."""
    dofs, method, wells = summary["dofs"], summary["settings"]["method"], summary["wells"]
    sizes = f"{dofs['fine']} fine unknowns, {dofs['coarse']} coarse"
    lines = [f"{sizes}; preset {method['preset']}, layers {method['layers']}"]
    if wells:
        width, others = (
            max(4, *(len(w["name"]) for w in wells)),
            summary.get("reference", {}).get("wells"),
        )
        lines.append(
            f"\n{'well':{width}}{'rate':>15}{'bore pressure':>16}"
            + (f"{'reference':>16}" if others else "")
        )
        for index, well in enumerate(wells):
            other = f"{others[index]['pressure']:16.8g}" if others else ""
            lines.append(
                f"{well['name']:{width}}{well['rate']:15.7g}{well['pressure']:16.8g}{other}"
            )
    lines.append("")

    def add(label: str, values: Any, style: str = ".6g") -> None:
        pairs = (
            values.items() if isinstance(values, dict) else (("", value) for value in values or ())
        )
        words = [
            f"{name} {value:{style}}".strip() for name, value in pairs if isinstance(value, float)
        ]
        lines.extend([f"{label:24}{', '.join(words)}"] if words else [])

    add("outflow", summary["boundary_flux"])
    for key in ("probes", "effective_permeability", "eigenvalues"):
        add(key.replace("_", " "), summary.get(key))
    add("estimated error", summary.get("error_estimate"), ".2e")
    add("error against reference", summary.get("errors"), ".2e")
    add("seconds", summary["seconds"], ".2f")
    return "\n".join(lines)
