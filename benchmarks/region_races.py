"""The part of run.py that races problems which change in Ω₁ alone."""

import argparse

from launching import Rows, measure, ratio, strongest

#: The body, its cells along a side, the load steps, the last load, and whether Ω₁ is given.
_EVERYWHERE = [
    ("plate", 400, 1, 0.5, False),
    ("plate", 400, 1, 0.5, True),
    ("plate", 400, 4, 0.2, False),
    ("plate", 128, 1, 0.5, True),
    ("plate", 128, 10, 0.5, False),
    ("plate", 32, 40, 0.5, False),
    ("block", 20, 1, 0.5, False),
]


def newton(options: argparse.Namespace) -> Rows:
    """40 load steps of a body that softens in 1% of its volume, beside substructuring by hand."""
    rows = []
    for name in ("plate", "block"):
        runs = {
            "Ω₁ given": measure("regions.py", "newton", name=name, given=True),
            "Ω₁ found": measure("regions.py", "newton", name=name, given=False),
        }
        for method in ("condensation", "global_local"):
            runs[method] = strongest(options, method, script="substructuring.py", name=name)
        ours = runs["Ω₁ given"]["seconds"]
        for method, run in runs.items():
            row = ratio(method, run["seconds"], ours, "≥ 1" * (method == "condensation"))
            rows.append({"problem": name} | row | {key: run[key] for key in ("steps", "residual")})
    return rows


def large_newton(_: argparse.Namespace) -> Rows:
    """The same steps on the block of 64³ cells, whose factor does not fit the memory."""
    return [measure("regions.py", "newton", name="block", given=True, cells=64)]


def everywhere(_: argparse.Namespace) -> Rows:
    """Bodies that soften everywhere ÷ DOLFINx with the same options."""
    rows = []
    for name, cells, loads, last, given in _EVERYWHERE:
        found = measure(
            "regions.py", "everywhere", name=name, cells=cells, loads=loads, last=last, given=given
        )
        what = f"{name}, {cells} cells wide, {loads} load steps to {last}" + ", Ω₁ given" * given
        rows.append(ratio(what, found.pop("ours"), found.pop("theirs"), "≤ 1.2") | found)
    return rows
