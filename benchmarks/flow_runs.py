"""Running OPM Flow on a deck, and reading its results."""

import shutil
import subprocess
from pathlib import Path

import numpy as np
import resfo

#: Tight tolerances, and one time step for each report step.
_OPTIONS = [
    "--tolerance-cnv=1e-6",
    "--tolerance-mb=1e-10",
    "--tolerance-wells=1e-8",
    "--linear-solver-max-iter=2000",
    "--full-time-step-initially=true",
    "--initial-time-step-in-days=10000",
]


def command(deck: Path, folder: Path) -> list[str]:
    """Return the command that runs Flow, with its results in a folder."""
    if shutil.which("flow") is None:
        raise SystemExit("This needs the command `flow`, as from Debian's libopm-simulators-bin.")
    return ["flow", str(deck), f"--output-dir={folder}", "--threads-per-process=1"]


def run(deck: Path, folder: Path, *options: str) -> Path:
    """Run Flow, and return the path of its results without their suffix."""
    done = subprocess.run(
        [*command(deck, folder), *_OPTIONS, *options], capture_output=True, text=True
    )
    if done.returncode:
        raise SystemExit(f"OPM Flow failed on {deck}:\n{done.stdout[-600:]}{done.stderr[-600:]}")
    return folder / deck.stem.upper()


def _arrays(path: Path) -> dict[str, np.ndarray]:
    return {name.strip(): values for name, values in resfo.read(path)}


def wells(results: Path, kind: str = "R") -> dict[str, np.ndarray]:
    """Return two rows for each well: its rates (R) or total volumes (T), and its pressures."""
    header = _arrays(results.with_suffix(".SMSPEC"))
    keys = [
        (a.decode().strip(), b.decode().strip())
        for a, b in zip(header["KEYWORDS"], header["WGNAMES"], strict=True)
    ]
    rows = [
        values for name, values in resfo.read(results.with_suffix(".UNSMRY")) if "PARAMS" in name
    ]
    found = dict(zip(keys, np.array(rows, dtype=float).T, strict=True))
    names = [well for keyword, well in keys if keyword == "WBHP"]
    net = {w: found[f"WWI{kind}", w] - found[f"WWP{kind}", w] for w in names}
    return {w: np.array([net[w], found["WBHP", w]]) for w in names}


def links(results: Path) -> np.ndarray:
    """Return a row for each link: its two cells, numbered with k fastest, and its T."""
    grid, init = (_arrays(results.with_suffix(suffix)) for suffix in (".EGRID", ".INIT"))
    nx, ny, nz = grid["GRIDHEAD"][1:4]
    active = np.flatnonzero(init["PORV"] > 0)
    # TRANZ leads to the next active cell of the column, across any that are pinched out.
    by_column = np.lexsort((active, active % (nx * ny)))
    below = active.copy()
    below[by_column] = np.roll(active[by_column], -1)
    others = {"TRANX": active + 1, "TRANY": active + nx, "TRANZ": below}
    rows = [[active, cells, init[name]] for name, cells in others.items()]
    if "NNC1" in grid:
        rows.append([grid["NNC1"] - 1, grid["NNC2"] - 1, init["TRANNNC"]])
    found = np.hstack(rows)
    found = found[:, found[2] > 0]
    ours = np.arange(nx * ny * nz).reshape(nx, ny, nz).T.ravel()
    return np.column_stack([np.sort(ours[found[:2].astype(int)], axis=0).T, found[2]])
