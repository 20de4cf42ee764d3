"""The part of run.py that races modes, frequency sweeps and waves."""

import argparse

from launching import Rows, measure, ratio


def _race(measurement: str, rivals: dict[str, str]) -> Rows:
    """Return a row for each body and rival. The targets are the plate's."""
    rows = []
    for name in ("plate", "block"):
        found = measure("vibrations.py", measurement, name=name)
        times = {rival: found.pop(rival) for rival in rivals}
        ours, settings = found.pop("ours"), found.pop("settings")
        details = found | {key: settings[key] for key in settings if key != "reason"}
        for rival, target in rivals.items():
            row = ratio(rival, times[rival], ours, target * (name == "plate"))
            rows.append({"problem": name} | row | details)
            details = {}
    return rows


def modes(_: argparse.Namespace) -> Rows:
    """SLEPc's shift-and-invert with MUMPS ÷ ours, for 200 modes with their fields."""
    return _race("modes", {"SLEPc": "≥ 20", "SLEPc, loose": "≥ 20"})


def sweep(_: argparse.Namespace) -> Rows:
    """A Krylov model, and a factor by MUMPS for each of 200 frequencies, ÷ ours."""
    return _race("sweep", {"Krylov": "", "factors": ""})


def waves(_: argparse.Namespace) -> Rows:
    """2000 steps on the fine mesh, and in a Krylov model, ÷ ours."""
    return _race("waves", {"Newmark": "≥ 10", "explicit": "", "Krylov": ""})
