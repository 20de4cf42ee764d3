"""The tables of the cycle as a preconditioner, and of many loads."""

import argparse
import tempfile
from typing import Any

import numpy as np
from launching import Rows, measure, ratio, strongest

_COUNT = 100


def _race(options: argparse.Namespace, name: str, contrast: float, most: int) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as folder:
        given = {"path": f"{folder}/system.npz", "most": most}
        found = measure(
            "bodies.py", "race", name=name, contrast=contrast, further=contrast <= 100, **given
        )
        found["BoomerAMG"] = strongest(options, "first", kind="boomeramg", **given)
        if contrast <= 100:
            nodal = strongest(options, "first", kind="boomeramg", rigid=True, **given)
            return found | {"nodal BoomerAMG": nodal}
        factor = strongest(options, "in_blocks", path=given["path"], count=1, ordering="nesdis")
        found["CHOLMOD"] = {"setup": factor["setup"], "solve": factor["solves"]}
    return found


def _first(found: dict[str, Any], target: str) -> dict[str, Any]:
    names = [name for name in found if name not in ("ours", "further", "later")]
    whole = {name: found[name]["setup"] + found[name]["solve"] for name in ["ours", *names]}
    best = min(names, key=whole.get)
    return ratio(f"set-up and one solve: {best} ÷ ours", whole[best], whole["ours"], target)


def preconditioner(options: argparse.Namespace) -> Rows:
    """`Preconditioner` against multigrid, to an energy error of 1e-8, given the matrix.

    Multigrid is given up after 70 steps.
    """
    rows = []
    for name, contrast in (("block", 100.0), ("bracket", 1.0)):
        found = _race(options, name, contrast, 70)
        rival = min(found[each]["solve"] for each in ("GAMG", "BoomerAMG", "nodal BoomerAMG"))
        own = [
            _first(found, "≥ 2"),
            ratio("the second solve", rival, found["further"][0], "≥ 5"),
            ratio("the next 14, correctors included", rival, np.mean(found["further"]), "≥ 5"),
            ratio("each later solve", rival, found["later"]["solve"], "≥ 5"),
        ]
        rows += [{"body": name} | row for row in own]
    return rows


def grains(options: argparse.Namespace) -> Rows:
    """The first solve on the block at high contrast. Multigrid is given up after 80 steps."""
    return [{"contrast": c} | _first(_race(options, "block", c, 80), "≥ 1") for c in (1e4, 1e6)]


def many_loads(options: argparse.Namespace) -> Rows:
    """100 checked loads against CHOLMOD with 16 columns at once."""
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        given = {"path": f"{folder}/system.npz", "count": _COUNT}
        for cells, target in ((32, "≥ 1.5"), (48, "≥ 3")):
            found = measure("bodies.py", "loads", cells=cells, **given)
            theirs = found["assembly"] + sum(
                strongest(options, "in_blocks", ordering="nesdis", **given).values()
            )
            row = ratio(f"block, {cells}³, with assembly", theirs, found["ours"], target)
            rows.append(row | {"error": found["error"]})
        measure("rivals.py", "write", dim=2, cells=1024, path=given["path"])
        theirs = sum(strongest(options, "in_blocks", ordering="amd", **given).values())
    found = measure("speed.py", "sources", count=_COUNT)
    return [
        *rows,
        ratio("million.toml", theirs, found["seconds"], "≥ 1") | {"error": found["error"]},
    ]


def topology(_: argparse.Namespace) -> Rows:
    """60 steps of topology optimisation on tetrahedra: GAMG ÷ `Preconditioner`."""
    found = measure("bodies.py", "topology", steps=60)
    pair = np.array([found["GAMG"], found["ours"]])
    return [
        ratio(f"set-ups and solves, {found['unknowns']} unknowns", *pair, "≥ 2"),
        ratio("with assembly", *(pair + found["assembly"])),
        ratio("steps", found["GAMG steps"], found["ours steps"]),
        {"what": "largest distance in energy", "ratio": found["distance"]},
    ]


def growth(_: argparse.Namespace) -> Rows:
    """The block's set-up and first solve with eight times the cells, and on two ranks."""
    one, two = (measure("bodies.py", "once", ranks, cells=32) for ranks in (1, 2))
    large = measure("bodies.py", "once", cells=64)
    return [
        ratio("seconds, 64³ ÷ 32³", large["seconds"], one["seconds"], "≤ 10"),
        ratio("GB, 64³ ÷ 32³", large["memory"], one["memory"], "≤ 10"),
        ratio("seconds at 32³, 1 rank ÷ 2 ranks", one["seconds"], two["seconds"], "≥ 1.7"),
    ]
