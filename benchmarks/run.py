"""Measure FE-LOD beside its rivals, and print the tables of docs/method/performance.md.

    ./run python benchmarks/run.py [--headlines | --only PART ...] [--data FOLDER] [--out FOLDER]

Each measurement has processes of its own, with one thread each. Keep the machine idle.
"""

import argparse
import compileall
import json
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from cycle_races import grains, growth, many_loads, preconditioner, topology
from deck_races import decks
from form_races import forms
from image_races import electrode, voxel_growth, voxels, whole_electrode
from launching import HERE, Rows, measure, ratio
from races import million, spe10_3d, transient
from region_races import everywhere, large_newton, newton
from vibration_races import large_modes, modes, sweep, waves


def one_line(_: argparse.Namespace) -> Rows:
    """DOLFINx scripts with the one line changed ÷ the same with DOLFINx's class and MUMPS."""
    compileall.compile_dir(HERE.parent / "felod_dolfinx", quiet=2)  # as an install does
    rows = []
    for name in measure("one_line.py", "names"):
        runs = [
            [
                measure("one_line.py", "first", name=name, size=1, ours=ours, again=True)
                for ours in (False, True)
            ]
            for _ in range(5)
        ]
        # Both import DOLFINx, whose scatter would hide the difference.
        common = min(each["import"] for pair in runs for each in pair)
        times = {
            "new process": common + np.min([[each["rest"] for each in pair] for pair in runs], 0),
            "small": measure("one_line.py", "again", name=name, size=1, repeats=30),
            "large": measure("one_line.py", "again", name=name, size=8, repeats=4),
        }
        row = {"script": name}
        for label, (theirs, ours) in times.items():
            row |= {f"{label}: DOLFINx, s": theirs, f"{label}: ratio": ours / theirs}
        rows.append(row)
    return rows


def scaling(_: argparse.Namespace) -> Rows:
    """Ten times the coarse cells, and an unstructured coarse mesh."""
    small, large = (measure("speed.py", "size", cells=cells) for cells in (20, 64))
    regular, irregular = (
        measure("speed.py", "size", cells=32, unstructured=kind) for kind in (False, True)
    )
    bare = [measure("speed.py", "size", cells=n, wells=False) for n in (20, 64)]
    return [
        ratio(
            "offline with no wells, 4.2 ÷ 0.41 million",
            bare[1]["offline"],
            bare[0]["offline"],
            "≤ 12",
        ),
        ratio("the same with two wells", large["offline"], small["offline"], "≤ 12"),
        ratio("GB, the same", large["memory"], small["memory"], "≤ 12"),
        ratio(
            "offline, unstructured ÷ structured", irregular["offline"], regular["offline"], "≤ 1.5"
        ),
    ]


def reuse(_: argparse.Namespace) -> Rows:
    """Loading, and local changes."""
    found, offline = measure("speed.py", "reuse"), measure("speed.py", "stages")["offline"]
    return [
        ratio(f"offline ÷ load ({found['file_gb']:.2f} GB)", offline, found["load"], "≥ 5"),
        ratio("offline ÷ change inside Ω₁, place given", offline, found["inner_within"], "≥ 20"),
        ratio("the same, place found by sampling A everywhere", offline, found["inner"]),
        ratio("offline ÷ change in Ω₂, place given", offline, found["outer_within"]),
    ]


def ranks(_: argparse.Namespace) -> Rows:
    """What 64 and 1024 ranks would have."""
    sizes = [(2, 32, 32), (2, 512, 32), (3, 48, 8)]
    return [
        row
        for dim, cells, n in sizes
        for row in measure(
            "partition.py", "count", dim=dim, cells=cells, refinement=n, sizes=[64, 1024]
        )
    ]


def spe10_layers(options: argparse.Namespace) -> Rows:
    """All 85 layers of SPE10."""
    found = measure("accuracy.py", "spe10_layers", data=str(options.data))
    found |= measure("accuracy.py", "layer_bounds", data=str(options.data))
    return [
        {
            "error in": name,
            "median": np.median(values),
            "worst": max(values),
            "layer": int(np.argmax(values)) + 1,
        }
        for name, values in found.items()
    ]


def spe10_bounds(options: argparse.Namespace) -> Rows:
    """The bounds on one layer, as the mesh is refined."""
    return measure("accuracy.py", "bounds", data=str(options.data))


def paper(_: argparse.Namespace) -> Rows:
    """The trials behind the differences from the paper, in docs/method/validation.md."""
    names = "joined_element", "diagonals", "example_4"
    return [row for name in names for row in measure("paper.py", name)]


Part = Callable[[argparse.Namespace], Rows]
#: The parts of the one run behind the README's table.
HEADLINES: list[Part] = [preconditioner, grains, many_loads, topology, voxels, electrode]
HEADLINES += [whole_electrode, modes, large_modes, sweep, waves, newton, million, transient, forms]
PARTS = [*HEADLINES, growth, voxel_growth, large_newton, everywhere, one_line, scaling, reuse]
PARTS += [ranks, spe10_3d, decks, spe10_layers, spe10_bounds, paper]


def _cell(value: Any) -> str:
    if isinstance(value, list):
        return ", ".join(map(_cell, value))
    return f"{value:.3g}" if isinstance(value, float) else str(value)


def _print(rows: Rows) -> None:
    keys = list(dict.fromkeys(key for row in rows for key in row))
    lines = ([_cell(row.get(key, "")) for key in keys] for row in rows)
    for cells in (keys, ["---"] * len(keys), *lines):
        print("| " + " | ".join(cells) + " |", flush=True)


def main() -> None:
    """Run the chosen parts."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument(
        "--only",
        nargs="+",
        choices=[part.__name__ for part in PARTS],
        metavar="PART",
        help=", ".join(part.__name__ for part in PARTS),
    )
    parser.add_argument(
        "--headlines",
        dest="only",
        action="store_const",
        const=[part.__name__ for part in HEADLINES],
        help="the parts behind the README's table",
    )
    parser.add_argument("--data", type=Path, help="a folder with spe10/, reek/ and electrode/")
    parser.add_argument("--out", type=Path, default=Path("results/benchmarks"))
    parser.add_argument(
        "--rival-python", default=sys.executable, help="one with DOLFINx, hypre and scikit-sparse"
    )
    parser.add_argument("--fans", default="FANS", help="the path of that program, for electrode")
    parser.add_argument("--rival-petsc", help="the PETSC_DIR that it needs, if any")
    parser.add_argument(
        "--schemes", nargs="+", default=["p1", "finite_volume"], help="for spe10_3d"
    )
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    for part in PARTS:
        if options.only and part.__name__ not in options.only:
            continue
        print(f"\n## {part.__name__}: {part.__doc__}\n", flush=True)
        if part.__name__.startswith(("spe10", "electrode", "whole_el")) and options.data is None:
            print("Skipped: it needs --data.")
            continue
        rows = part(options)
        (options.out / f"{part.__name__}.json").write_text(json.dumps(rows, indent=1))
        _print(rows)


if __name__ == "__main__":
    main()
