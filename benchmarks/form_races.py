"""The part of run.py that races users' forms."""

import argparse
import tempfile
from pathlib import Path
from typing import Any

import matplotlib.figure
import numpy as np
from launching import Rows, measure, ratio, strongest

_TITLES = {"plate": "Plate, 400²", "rock": "Rock, 700²"}
#: Of the first solve, a new load and a change, against MUMPS.
_TARGETS = {"plate": (1, 1, 0.33), "rock": (1, 1, 0.33)}
#: For each solver, the seconds of the first solve and of each further one.
Times = dict[str, tuple[float, float]]


def _median(rows: list[dict[str, float]], key: str) -> float:
    return float(np.median([row[key] for row in rows]))


def _times(options: argparse.Namespace, found: dict[str, Any], path: str) -> Times:
    names = {"FE-LOD": "ours", "MUMPS": "MUMPS", "GAMG": "GAMG"}
    times = {
        name: (found["first"][key], _median(found["loads"], key)) for name, key in names.items()
    }
    for name in ("CHOLMOD", "BoomerAMG"):
        rival = strongest(options, "loads", kind=name.lower(), path=path)
        each = _median(found["loads"], "assembly") + rival["solve"]
        times[name] = found["assembly"] + rival["setup"] + each, each
    return times


def _draw(path: Path, times: dict[str, Times]) -> None:
    figure, solves = (
        matplotlib.figure.Figure((9, 3.9), layout="constrained"),
        np.geomspace(1, 1000),
    )
    for axes, (name, own) in zip(figure.subplots(1, 2, sharey=True), times.items(), strict=True):
        for solver, (first, each) in own.items():
            width = 3.0 if solver == "FE-LOD" else 1.3
            style = "--" if "AMG" in solver else "-"
            axes.loglog(solves, first + (solves - 1) * each, style, label=solver, linewidth=width)
        axes.set(title=_TITLES[name], xlabel="solves, each with a new load", xlim=(1, 1000))
        axes.xaxis.set_major_formatter("{x:g}")
        axes.yaxis.set_major_formatter("{x:g}")
        axes.grid(alpha=0.3)
    figure.axes[0].set_ylabel("total seconds, with assembly")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside right center")
    figure.savefig(path, dpi=100)


def forms(options: argparse.Namespace) -> Rows:
    """The multiscale solver on two users' forms, with the plot of time against solves."""
    rows, times = [], {}
    for name, (first, load, change) in _TARGETS.items():
        with tempfile.TemporaryDirectory() as folder:
            found = measure("forms.py", "race", name=name, path=(path := f"{folder}/system.npz"))
            found["first"]["ours"] = measure("forms.py", "first", name=name)["seconds"]
            times[name] = _times(options, found, path)
        ours, own = times[name]["FE-LOD"], []
        for solver, theirs in list(times[name].items())[1:]:
            targets = [f"≤ {first}", f"≤ {load}"] if solver == "MUMPS" else ["", ""]
            own.append(ratio(f"first solve ÷ {solver}", ours[0], theirs[0], targets[0]))
            own.append(ratio(f"new load ÷ {solver}", ours[1], theirs[1], targets[1]))
        for solver in ("MUMPS", "MUMPS, analysis kept", "old factor in CG"):
            pair = (_median(found["changes"], key) for key in ("ours", solver))
            own.append(ratio(f"change ÷ {solver}", *pair, f"≤ {change}" * (solver == "MUMPS")))
        errors = [row["error"] for row in [found["first"], *found["loads"], *found["changes"]]]
        own.append({"what": "largest energy error", "ratio": max(errors), "target": "≤ 0.01"})
        rows += [{"problem": name} | row for row in own]
    _draw(options.out / "time_against_solves.png", times)
    return rows
