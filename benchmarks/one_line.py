"""Time the scripts of tests/scripts.py with DOLFINx's `LinearProblem` and with ours."""

import sys
import time
import warnings
from typing import Any

from harness import COMM, HERE, serve, timed

sys.path.insert(0, str(HERE.parent / "tests"))


def script(name: str, size: float, ours: bool, repeats: int) -> dict[str, Any]:
    """Return the seconds from the import of DOLFINx to a script's end, and of its best rerun."""
    start = time.perf_counter()
    from dolfinx.fem.petsc import LinearProblem
    from scripts import SCRIPTS

    if ours:
        from felod_dolfinx import FelodWarning, LinearProblem

        warnings.simplefilter("ignore", FelodWarning)
    SCRIPTS[name](LinearProblem, COMM, size)
    whole = time.perf_counter() - start
    again = [timed(lambda: SCRIPTS[name](LinearProblem, COMM, size))[0] for _ in range(repeats)]
    return {"whole": whole, "again": min(again, default=None)}


def names() -> list[str]:
    """List the scripts."""
    from scripts import SCRIPTS

    return list(SCRIPTS)


serve({"script": script, "names": names})
