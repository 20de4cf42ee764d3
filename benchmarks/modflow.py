"""Compare default runs of layered models with MODFLOW 6, which takes short steps.

    ./run python benchmarks/modflow.py [--count N] [--store]

It needs the command `mf6`, as from conda-forge's modflow6.
"""

import argparse
import contextlib
import io
import json
import sys
import tempfile
from pathlib import Path

import flopy
import numpy as np

TESTS = Path(__file__).parents[1] / "tests"
sys.path.append(str(TESTS))
from modflow_cases import PROBES, run_case, write_model  # noqa: E402

_STEPS, _TOLERANCE = 400, 0.01


def compared(seed: int) -> tuple[float, list[list[float]]]:
    """Return the error of the probes' heads over their largest change, and MODFLOW's heads."""
    with tempfile.TemporaryDirectory() as name:
        simulation = write_model(flopy, folder := Path(name), seed, _STEPS)
        if not simulation.run_simulation(silent=True)[0]:
            raise SystemExit(f"MODFLOW 6 failed on the seed {seed}.")
        exact = flopy.utils.HeadFile(folder / "m.hds").get_alldata()[:, *np.transpose(PROBES)]
        with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
            found = run_case(folder)[1]
    return float(np.abs(found - exact).max() / np.abs(exact - 80).max()), exact.tolist()


def main() -> int:
    """Print the differences; return 1 if one is above the tolerance."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=5, help="the number of models")
    parser.add_argument("--store", action="store_true", help="keep the first heads for the tests")
    options = parser.parse_args()
    errors, heads = zip(*map(compared, range(options.count)), strict=True)
    print(
        "| seed | heads |\n|---|---|",
        *(f"| {i} | {e:.1e} |" for i, e in enumerate(errors)),
        sep="\n",
    )
    if options.store:
        (TESTS / "stored" / "modflow.json").write_text(json.dumps(heads[0]) + "\n")
    return int(max(errors) > _TOLERANCE)


if __name__ == "__main__":
    sys.exit(main())
