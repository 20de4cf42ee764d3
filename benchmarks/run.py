"""Measure FE-LOD beside MUMPS and GAMG, and print the tables of docs/performance.md.

    ./run python benchmarks/run.py [--only PART ...] [--data FOLDER] [--out FOLDER]

Each measurement has processes of its own, with one thread each. Keep the machine idle.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import matplotlib.figure
import numpy as np

HERE = Path(__file__).parent
Rows = list[dict[str, Any]]


def measure(script: str, name: str, ranks: int = 1, **arguments: Any) -> Any:
    """Run a measurement of another script in new processes, with one thread each."""
    launcher = [shutil.which("mpirun") or "mpirun", "-n", str(ranks)]
    command = [
        *launcher,
        sys.executable,
        "-m",
        "mpi4py",
        str(HERE / script),
        name,
        json.dumps(arguments),
    ]
    threads = {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
    output = subprocess.run(
        command, stdout=subprocess.PIPE, check=True, timeout=3600, env=os.environ | threads
    )
    return json.loads(output.stdout.splitlines()[-1])


def _ratio(what: str, top: float, bottom: float, target: str) -> dict[str, Any]:
    return {"what": what, "this": top, "÷ that": bottom, "ratio": top / bottom, "target": target}


def million(options: argparse.Namespace) -> Rows:
    """The main targets, on million.toml."""
    mumps, gamg = (
        measure("rivals.py", "solve", kind=kind, dim=2, cells=1024) for kind in ("mumps", "gamg")
    )
    one, two = (measure("speed.py", "stages", ranks) for ranks in (1, 2))
    whole, half = (measure("speed.py", "command", ranks) for ranks in (1, 2))
    rows = [
        _ratio("offline ÷ MUMPS factorisation", one["offline"], mumps["setup"], "≤ 1, towards 0.3"),
        _ratio(
            "the same in a fresh `felod run`", whole["seconds"]["offline"], mumps["setup"], "≤ 1"
        ),
        _ratio(
            "offline ÷ GAMG set-up and one solve", one["offline"], gamg["setup"] + gamg["solve"], ""
        ),
        _ratio("MUMPS solve ÷ new rates → bore pressures", mumps["solve"], one["rates"], "≥ 50"),
        _ratio("MUMPS solve ÷ new source → fine field", mumps["solve"], one["source"], "≥ 2"),
        _ratio("the same in a block of 16", mumps["solve"], one["block"], ""),
        _ratio("GAMG solve ÷ new source → fine field", gamg["solve"], one["source"], ""),
        _ratio("two-scale mesh ÷ create_unit_square", one["mesh"], mumps["mesh"], "≤ 1.5"),
        _ratio(
            "GB of `felod run` ÷ plain DOLFINx with MUMPS", whole["memory"], mumps["memory"], "≤ 1"
        ),
        _ratio("offline, 1 rank ÷ 2 ranks", one["offline"], two["offline"], "≥ 1.7"),
        _ratio("GB per rank, 2 ranks ÷ 1 rank", half["memory"], whole["memory"], "≤ 0.65"),
    ]
    for name, rival in (("MUMPS", mumps), ("GAMG", gamg)):
        for load in ("rates", "source"):
            even = (one["offline"] - rival["setup"]) / (rival["solve"] - one[load])
            rows.append(
                {
                    "what": f"solves from which we beat {name}, new {load}",
                    "ratio": max(1, int(even) + 1),
                }
            )
    options.rivals = {
        "MUMPS factorisation": mumps["setup"],
        "GAMG, one solve": gamg["setup"] + gamg["solve"],
    }
    return rows


def form(_: argparse.Namespace) -> Rows:
    """The fine mesh of million.toml as a user's form."""
    mumps = measure("rivals.py", "solve", kind="mumps", dim=2, cells=1024)
    found = measure("speed.py", "form")
    return [
        _ratio(
            "offline with assembly ÷ MUMPS factorisation", found["offline"], mumps["setup"], "≤ 1"
        ),
        _ratio("GB ÷ plain DOLFINx with MUMPS", found["memory"], mumps["memory"], "≤ 1.25"),
        {"what": "estimated energy error", "ratio": found["error"]},
    ]


def errors(options: argparse.Namespace) -> Rows:
    """Error against offline time, with its plot."""
    rows = measure("accuracy.py", "error_against_time")
    figure = matplotlib.figure.Figure((7, 4.4), layout="constrained")
    axes = figure.subplots()
    for preset, colour in (("default", "C0"), ("paper", "C1")):
        own = [row for row in rows if row["preset"] == preset]
        for load, style, label in (("wells", "o-", "wells"), ("source", "s--", "f = 1")):
            points = [(row["offline"], row[load]) for row in own]
            axes.loglog(*zip(*points, strict=True), style, color=colour, label=f"{preset}, {label}")
        for row in own:
            axes.annotate(
                f"L = {row['layers']}",
                (row["offline"], row["wells"]),
                (-4, -12),
                textcoords="offset points",
                ha="right",
                fontsize=8,
            )
    for name, seconds in options.rivals.items():
        axes.axvline(seconds, color="0.6", linewidth=1)
        axes.text(
            seconds,
            0.98,
            name,
            transform=axes.get_xaxis_transform(),
            rotation=90,
            ha="right",
            va="top",
            fontsize=8,
        )
    axes.margins(0.12)
    axes.set(
        xlabel="offline stage, seconds",
        ylabel="relative energy error",
        title="A million unknowns, one rank",
    )
    axes.legend(loc="lower right")
    figure.savefig(options.out / "error_against_time.png", dpi=100)
    return rows


def patches(_: argparse.Namespace) -> Rows:
    """The two patch solvers, with the paper's preset."""
    found = measure("speed.py", "submesh")
    what = f"submesh ({found['samples']} of {found['patches']} patches, scaled) ÷ condensed"
    return [_ratio(what, found["submesh"], found["condensed"], "≥ 8")]


def scaling(_: argparse.Namespace) -> Rows:
    """Ten times the coarse cells, and an unstructured coarse mesh."""
    fixed = {"dim": 2, "refinement": 32, "layers": 2}
    small, large = (measure("speed.py", "size", cells=cells, **fixed) for cells in (20, 64))
    regular, irregular = (
        measure("speed.py", "size", cells=32, unstructured=kind, **fixed) for kind in (False, True)
    )
    return [
        _ratio("offline, 4.2 ÷ 0.41 million unknowns", large["offline"], small["offline"], "≤ 12"),
        _ratio("GB, the same", large["memory"], small["memory"], "≤ 12"),
        _ratio(
            "offline, unstructured ÷ structured", irregular["offline"], regular["offline"], "≤ 1.5"
        ),
    ]


def reuse(_: argparse.Namespace) -> Rows:
    """Loading, and local changes."""
    found = measure("speed.py", "reuse")
    return [
        _ratio(
            f"compute ÷ load ({found['file_gb']:.2f} GB)", found["compute"], found["load"], "≥ 5"
        ),
        _ratio(
            "rebuild ÷ change inside Ω₁, place given",
            found["rebuild"],
            found["inner_within"],
            "≥ 20",
        ),
        _ratio(
            "the same, place found by sampling A everywhere", found["rebuild"], found["inner"], ""
        ),
        _ratio("rebuild ÷ change in Ω₂, place given", found["rebuild"], found["outer_within"], ""),
    ]


def transient(_: argparse.Namespace) -> Rows:
    """A thousand time steps."""
    found = measure("speed.py", "transient")
    return [
        _ratio(
            "fine steps with a kept factor ÷ offline and steps",
            found["fine"],
            found["felod"],
            "≥ 10",
        ),
        {
            "what": "largest relative difference in bore pressure",
            "ratio": found["difference"],
            "target": "≤ 0.01",
        },
    ]


def cube(_: argparse.Namespace) -> Rows:
    """A cube of 96³ fine cells."""
    rows = []
    for size in (2, 3, 4):
        found = measure(
            "speed.py", "size", dim=3, cells=12, refinement=8, cluster_size=size, error=True
        )
        rows.append(
            {"method": f"FE-LOD, cluster_size = {size}", "setup": found["offline"]}
            | {key: found[key] for key in ("solve", "memory", "error")}
        )
    options = {"petsc_options": {"patch_pc_type": "cholesky"}}
    found = measure("speed.py", "size", dim=3, cells=12, refinement=8, **options)
    rows.append(
        {
            "method": "FE-LOD, MUMPS on the condensed patches",
            "setup": found["offline"],
            "memory": found["memory"],
        }
    )
    for kind in ("mumps", "gamg"):
        found = measure("rivals.py", "solve", kind=kind, dim=3, cells=96)
        rows.append(
            {"method": kind.upper()} | {key: found[key] for key in ("setup", "solve", "memory")}
        )
    return rows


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


def tolerance(options: argparse.Namespace) -> Rows:
    """Iterations, the error estimate, and time beside GAMG."""
    return measure("accuracy.py", "tolerance", data=options.data and str(options.data))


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


def spe10_3d(options: argparse.Namespace) -> Rows:
    """The whole SPE10 model 2 on two ranks."""
    text = (HERE / "cases" / "spe10_3d.toml").read_text()
    data = json.dumps(str(options.data.resolve() / "spe10" / "spe_perm.dat.gz"))
    with tempfile.TemporaryDirectory() as folder:
        (case := Path(folder) / "case.toml").write_text(text.replace('"spe_perm.dat.gz"', data))
        whole = measure("speed.py", "command", 2, case=str(case))
        figures = {
            "whole run, s": whole["wall"],
            "offline, s": whole["seconds"]["offline"],
            "GB on the larger rank": whole["memory"],
            "estimated energy error": whole["error_estimate"]["energy"],
        }
        print(figures, flush=True)  # the rest takes as long again
        figures |= measure("accuracy.py", "at_equal_rates", 2, case=str(case))
    return [{"what": name, "value": value} for name, value in figures.items()]


PARTS: list[Callable[[argparse.Namespace], Rows]] = [
    million,
    form,
    errors,
    patches,
    scaling,
    reuse,
    transient,
    cube,
    ranks,
    tolerance,
    spe10_layers,
    spe10_bounds,
    spe10_3d,
]


def _cell(value: Any) -> str:
    if isinstance(value, list):
        return ", ".join(map(_cell, value))
    return f"{value:.3g}" if isinstance(value, float) else str(value)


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
    parser.add_argument("--data", type=Path, help="a folder with spe10/spe_perm.dat.gz")
    parser.add_argument("--out", type=Path, default=Path("results/benchmarks"))
    options = parser.parse_args(namespace=argparse.Namespace(rivals={}))
    options.out.mkdir(parents=True, exist_ok=True)
    for part in PARTS:
        if options.only and part.__name__ not in options.only:
            continue
        print(f"\n## {part.__name__}: {part.__doc__}\n", flush=True)
        if part.__name__.startswith("spe10") and options.data is None:
            print("Skipped: it needs --data.")
            continue
        rows = part(options)
        (options.out / f"{part.__name__}.json").write_text(json.dumps(rows, indent=1))
        keys = list(dict.fromkeys(key for row in rows for key in row))
        for cells in (
            keys,
            ["---"] * len(keys),
            *([_cell(row.get(key, "")) for key in keys] for row in rows),
        ):
            print("| " + " | ".join(cells) + " |", flush=True)


if __name__ == "__main__":
    main()
