"""The parts of run.py that race the strongest solvers."""

import argparse
import functools
import tempfile
from pathlib import Path

import matplotlib.figure
import matplotlib.ticker
import numpy as np
from launching import Rows, at_error, break_even, measure, ratio, strongest

_STEPS = 1000


def _rivals(options: argparse.Namespace, dim: int, cells: int, kinds: list[str]) -> dict[str, dict]:
    found = {}
    with tempfile.TemporaryDirectory() as folder:
        measure("rivals.py", "write", dim=dim, cells=cells, path=(path := f"{folder}/system.npz"))
        for name in kinds:
            if name in ("MUMPS", "GAMG"):
                found[name] = measure("rivals.py", "solve", kind=name.lower(), dim=dim, cells=cells)
            else:
                found[name] = strongest(options, "solve", kind=name.lower(), path=path, repeats=3)
    return found


def _draw(path: Path, rows: Rows, rivals: dict[str, dict]) -> None:
    figure = matplotlib.figure.Figure((10.5, 4.4), layout="constrained")
    titles = "Set-up and the first solves", "Each further solve"
    for axes, title, once in zip(figure.subplots(1, 2, sharey=True), titles, (1, 0), strict=True):
        points = [
            (once * (row["offline"] + row["first"]) + row["solve"], row["f = 1"]) for row in rows
        ]
        axes.loglog(*points[0], "k*", markersize=12, label="FE-LOD, checked")
        axes.loglog(*zip(*points[1:], strict=True), "o-", label="plain, 1 to 4 layers")
        for colour, (name, rival) in enumerate(rivals.items(), start=1):
            start, style = once * rival["setup"], {"label": name, "color": f"C{colour}"}
            if rival.get("rough"):
                seconds, errors = np.transpose(rival["rough"])
                axes.loglog(start + seconds, errors, "s--", **style)
            else:
                axes.axvline(start + rival["solve"], **style)
        axes.set(title=title, xlabel="seconds", ylim=(1e-5, 0.3))
        axes.xaxis.set_major_locator(matplotlib.ticker.LogLocator(subs=(1, 2, 5)))
        axes.xaxis.set_major_formatter("{x:g}")
        axes.xaxis.set_minor_formatter("")
    figure.axes[0].set_ylabel("relative energy error")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside right center")
    figure.savefig(path, dpi=100)


def million(options: argparse.Namespace) -> Rows:
    """million.toml against all rivals, with the plot of time against error."""
    rivals = _rivals(options, 2, 1024, ["BoomerAMG", "CHOLMOD", "GAMG", "MUMPS"])
    one, two = (measure("speed.py", "stages", ranks) for ranks in (1, 2))
    whole, half = (measure("speed.py", "command", ranks) for ranks in (1, 2))
    errors = measure("accuracy.py", "errors_by_layers")
    for row in errors:  # the first is the default, which is checked
        times = measure("speed.py", "stages", layers=row["layers"]) if row["layers"] else one
        row |= {"offline": times["offline"], "first": times["first"], "solve": times["source"]}
    _draw(options.out / "error_against_time.png", errors, rivals)
    default, set_up = errors[0], one["offline"] + one["first"]
    rows = [
        ratio(
            "GB of `felod run` ÷ DOLFINx with MUMPS",
            whole["memory"],
            rivals["MUMPS"]["memory"],
            "≤ 1",
        ),
        ratio("offline, 1 rank ÷ 2 ranks", one["offline"], two["offline"], "≥ 1.7"),
        ratio("GB per rank, 2 ranks ÷ 1 rank", half["memory"], whole["memory"], "≤ 0.65"),
    ]
    for name, rival in rivals.items():
        first = rival["setup"] + at_error(rival, default["wells"])
        rows.append(ratio(f"one solve, {name} ÷ ours", first, set_up))
        even = break_even(set_up, one["source"], rival, default["f = 1"])
        rows.append({"what": name, "ahead from": even} | rival)
    return rows + errors


def _steps(options: argparse.Namespace, path: str) -> dict[str, float]:
    """Time all steps of backward Euler with BoomerAMG, as it is fastest."""
    return {"BoomerAMG with a guess": strongest(options, "steps", path=path, count=_STEPS)}


def transient(options: argparse.Namespace) -> Rows:
    """A run to a thousand times on million.toml, with assembly and set-up."""
    # Each is the faster of two runs, as the first to touch a virtual machine's memory pays for it.
    run = functools.partial(measure, "speed.py", "transient", again=True, count=_STEPS)
    found, beside = (
        min(run(offline=offline), run(offline=offline), key=lambda each: each["seconds"])
        for offline in (False, True)
    )
    rivals = [
        strongest(options, "history", script="rational_krylov.py", count=_STEPS) for _ in "ab"
    ]
    rival = min(rivals, key=lambda each: each[8]["seconds"])
    name, ours = "rational Krylov with CHOLMOD", found["seconds"]
    rows = [
        ratio(f"{name}, 9 vectors ÷ ours", rival[8]["seconds"], ours, "≥ 0.83"),
        ratio("the same with as many vectors as ours", rival[found["solves"] - 1]["seconds"], ours),
        ratio(
            "9 vectors, over ours after FELOD's offline stage",
            rival[8]["seconds"],
            beside["seconds"],
        ),
    ]
    found["the rival's energy error with 9 vectors"] = rival[8]["error"]
    return rows + [{"what": name, "this": value} for name, value in found.items()]


def spe10_3d(options: argparse.Namespace) -> Rows:
    """The whole SPE10 model 2, in both schemes."""
    rows = []
    for scheme in options.schemes:
        given = {"data": str(options.data), "scheme": scheme}
        with tempfile.TemporaryDirectory() as folder:
            fine = measure("spe10.py", "fine", **given, path=f"{folder}/a")
            amg = strongest(options, "solve", kind="boomeramg", path=f"{folder}/a.npz")
            stepped = _steps(options, f"{folder}/a_step.npz")
        unit, found = amg["setup"] + amg["solve"], measure("spe10.py", "five_spot", **given)
        own = [
            ratio(
                "fine solver, offline and solve ÷ AMG", fine["setup"] + fine["solve"], unit, "≤ 3"
            ),
            ratio("multiscale, offline ÷ AMG", found["offline"], unit, "≤ 25"),
        ]
        found |= measure("spe10.py", "in_time", **given)
        own += [ratio(f"steps, {name} ÷ ours", t, found["steps"]) for name, t in stepped.items()]
        own += [{"what": name, "this": value} for name, value in found.items()]
        rows += [{"scheme": scheme} | row for row in own]
    return rows
