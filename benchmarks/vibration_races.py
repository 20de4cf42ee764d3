"""The part of run.py that races modes, frequency sweeps and waves against Lanczos with CHOLMOD."""

import argparse
import tempfile
from typing import Any

from launching import Rows, measure, ratio, strongest


def _race(options: argparse.Namespace, job: str, target: str, name: str, **given: Any) -> dict:
    """Return the rival's time, with what it needs of DOLFINx, ÷ ours."""
    with tempfile.TemporaryDirectory() as path:
        found = measure("vibrations.py", job, name=name, path=path, **given)
        wanted = {"count": given["count"]} if job == "modes" else {}
        found = found | strongest(
            options,
            "modes" if wanted else "response",
            script="lanczos.py",
            path=path,
            ordering="amd" if name == "plate" else "metis",
            **wanted,
        )
    what = ", ".join([name, *(f"{key} {value}" for key, value in given.items() if value)])
    return ratio(what, found.pop("rival") + found.pop("DOLFINx"), found.pop("ours"), target) | found


def modes(options: argparse.Namespace) -> Rows:
    """Block Lanczos ÷ ours, for modes with their fields."""
    jobs = [("plate", 200, "≥ 5"), ("shaken", 200, "≥ 2")]
    jobs += [("bracket", 10, "≥ 1"), ("bracket", 30, "≥ 1.5"), ("bracket", 100, "≥ 2")]
    return [_race(options, "modes", goal, name, cells=None, count=n) for name, n, goal in jobs]


def large_modes(options: argparse.Namespace) -> Rows:
    """The same for 200 modes of 48³ cells, with shaken nodes and as voxels."""
    jobs = ("shaken", "≥ 3"), ("block", "≥ 5")
    return [_race(options, "modes", goal, name, cells=48, count=200) for name, goal in jobs]


def sweep(options: argparse.Namespace) -> Rows:
    """A Krylov model ÷ ours, for 200 damped frequencies."""
    return [_race(options, "sweep", "≥ 1", name) for name in ("plate", "block")]


def waves(options: argparse.Namespace) -> Rows:
    """The same for 2000 steps after a pulse."""
    return [_race(options, "waves", "≥ 1", name) for name in ("plate", "block")]
