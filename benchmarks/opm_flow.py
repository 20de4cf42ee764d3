"""Compare `felod run` with OPM Flow on seeded random decks.

    ./run python benchmarks/opm_flow.py [--count N] [--store FILE]

It needs the command `flow`, as from Debian's libopm-simulators-bin.
"""

import argparse
import contextlib
import io
import json
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from felod_dolfinx.command.main import main as felod

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from decks import random_deck  # noqa: E402

_TOLERANCE = 1e-3


def _last_values(summary: str) -> dict[tuple[str, str], float]:
    """Read the last row of each page of an RSM file, by keyword and well."""
    found = {}
    for page in summary.split("SUMMARY OF RUN")[1:]:
        lines = [line for line in page.splitlines()[1:] if re.search(r"[A-Z]|\d\d|\d\.", line)]
        for heading in re.finditer(r"W(WIR|WPR|BHP)", lines[0]):
            column = [line[heading.start() :][:12].strip() for line in lines[1:]]
            well = next(word for word in column if re.fullmatch(r"[IP]\d", word))
            powers = [int(word[5:]) for word in column if word.startswith("*10**")]
            found[heading[0], well] = float(column[-1]) * 10.0 ** sum(powers)
    return found


def by_flow(deck: Path) -> dict[str, list[float]]:
    """Return each well's rate and pressure at the end of OPM Flow's run."""
    tight = ["--tolerance-cnv=1e-6", "--tolerance-mb=1e-10", "--tolerance-wells=1e-8"]
    subprocess.run(["flow", deck, *tight], check=True, capture_output=True, timeout=300)
    last = _last_values(deck.with_suffix(".RSM").read_text())
    wells = [well for keyword, well in last if keyword == "WBHP"]
    return {w: [last["WWIR", w] - last["WWPR", w], last["WBHP", w]] for w in wells}


def main() -> int:
    """Print the differences; return 1 if one is above the tolerance."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=12, help="the number of decks")
    parser.add_argument("--store", type=Path, help="write OPM Flow's results to this JSON file")
    options, results, worst = parser.parse_args(), [], 0.0
    if shutil.which("flow") is None:
        parser.error("the command `flow` is not installed")
    print("| seed | rates | pressures |\n|---|---|---|")
    for seed in range(options.count):
        with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
            (deck := Path(folder) / "RANDOM.DATA").write_text(random_deck(seed))
            results.append(by_flow(deck))
            if felod(["run", str(deck), "--out", folder]):
                return 1
            wells = json.loads((Path(folder) / "summary.json").read_text())["wells"]
        found = np.array([[well["rate"], well["pressure"]] for well in wells])
        exact = np.array([results[-1][well["name"]] for well in wells])
        errors = np.abs(found - exact).max(axis=0) / np.abs(exact).max(axis=0)
        print(f"| {seed} | {errors[0]:.1e} | {errors[1]:.1e} |", flush=True)
        worst = max(worst, *errors)
    if options.store:
        options.store.write_text("[\n" + ",\n".join(map(json.dumps, results)) + "\n]\n")
    return int(worst > _TOLERANCE)


if __name__ == "__main__":
    sys.exit(main())
