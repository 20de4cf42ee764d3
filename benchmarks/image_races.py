"""The tables of forms on voxels, and of an image's effective tensor."""

import argparse

import numpy as np
from launching import Rows, measure, ratio


def voxels(_: argparse.Namespace) -> Rows:
    """The default on the block's voxels against two multigrids, to an energy error of 1e-8."""
    first = measure("images.py", "block", cells=64, rival=True)
    design = measure("images.py", "topology", cells=64, steps=10)
    return [
        ratio(f"{what}, {rival}", found[rival], found["ours"], target * (rival == "GAMG"))
        | {"steps": found[steps]}
        for what, found, target in (("64³", first, "≥ 10"), ("the tenth design", design, "≥ 20"))
        for rival, steps in (("by hand", "steps by hand"), ("GAMG", "steps"))
    ]


def voxel_growth(_: argparse.Namespace) -> Rows:
    """That first solve with eight times the cells, and on two ranks."""
    one, two = (measure("images.py", "block", ranks, cells=64) for ranks in (1, 2))
    large = measure("images.py", "block", cells=128)
    return [
        ratio("seconds, 128³ ÷ 64³", large["ours"], one["ours"], "≤ 10"),
        ratio("GB, 128³ ÷ 64³", large["memory"], one["memory"], "≤ 10"),
        ratio("seconds at 64³, 1 rank ÷ 2 ranks", one["ours"], two["ours"], "≥ 1.7"),
    ]


def _against_fans(options: argparse.Namespace, kind: str, cells: int, target: str = "") -> Rows:
    """Return a row for each tolerance of FANS, down to the first with at most our error."""
    given = {"path": str(options.data / "electrode/electrode.tiff"), "kind": kind, "cells": cells}
    ours, rows = measure("images.py", "tensor", **given), []
    exact = np.array(measure("images.py", "tensor", tolerance=1e-6, **given)["tensor"])
    for tolerance in (1e-2, 5e-3, 3e-3, 2e-3, 1e-3):
        theirs = measure("images.py", "fans", program=options.fans, tolerance=tolerance, **given)
        row = ratio(f"{kind}, {cells}³, to {tolerance}", theirs["seconds"], ours["seconds"], target)
        for name, found in (("our", ours), ("FANS's", theirs)):
            row[f"{name} error"] = np.abs(found["tensor"] - exact).max() / exact.max()
            row[f"{name} GB"] = found["memory"]
        rows.append(row | {"our bound": ours["error"]})
        if row["FANS's error"] <= row["our error"]:
            break
    return rows


def electrode(options: argparse.Namespace) -> Rows:
    """FANS ÷ `effective_tensor` for the stiffness of 64³ voxels, at equal error."""
    return _against_fans(options, "stiffness", 64, "≥ 4")


def whole_electrode(options: argparse.Namespace) -> Rows:
    """The same for the conductivity of all 256³."""
    return _against_fans(options, "conductivity", 256)
