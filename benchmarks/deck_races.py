"""The time and the memory that decks take, beside OPM Flow's."""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import flow_runs
from launching import HERE, Rows

_READ = "import sys; from felod_dolfinx.io import read_deck; read_deck(sys.argv[1])"
_WRITE = "import sys, field_decks; print(field_decks.thrown_deck({}, 7.5, tip=True))"


def _cost(who: str, *command: Any) -> dict[str, float]:
    """Return the seconds and the peak of memory of a whole process."""
    start = time.perf_counter()
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"This failed: {command}")
    return {f"{who}, s": time.perf_counter() - start, f"{who}, GB": usage.ru_maxrss * 1024 / 1e9}


def _row(name: str, deck: Path, folder: Path, *flags: str) -> dict[str, Any]:
    run = sys.executable, "-m", "felod_dolfinx", "run", deck, "--out", folder / "ours"
    run += "--ignore", "all"
    row = {"deck": name} | _cost("read", sys.executable, "-c", _READ, deck)
    row |= _cost("Flow's start-up", *flow_runs.command(deck, folder), "--enable-dry-run=true")
    return row | _cost("whole run", *run, *flags)


def decks(options: argparse.Namespace) -> Rows:
    """Reading and running decks, beside OPM Flow's start-up; each in a process of its own."""
    rows = []
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        if options.data is not None:
            reek = options.data / "reek" / "model" / "2_R001_REEK-0.DATA"
            rows += [_row("Reek", reek, folder), _row("Reek in time", reek, folder, "--in-time")]
        for shape in ((50, 50, 50), (100, 50, 50), (100, 100, 50), (200, 100, 50)):
            with (deck := folder / "THROWN.DATA").open("w") as stream:
                write = sys.executable, "-c", _WRITE.format(shape)
                subprocess.run(write, stdout=stream, cwd=HERE.parent / "tests", check=True)
            rows.append(_row(" × ".join(map(str, shape)), deck, folder))
    return rows
