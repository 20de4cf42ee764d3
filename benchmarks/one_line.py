"""Time the scripts of tests/scripts.py with DOLFINx's `LinearProblem` and with ours."""

import functools
import sys
import time
import warnings

from harness import COMM, HERE, serve, timed

import numpy as np

sys.path.insert(0, str(HERE.parent / "tests"))


def first(name: str, size: float, ours: bool) -> dict[str, float]:
    """Return the seconds of importing DOLFINx, and of all that follows in a new process."""
    start = time.perf_counter()
    from dolfinx.fem.petsc import LinearProblem
    from scripts import SCRIPTS

    loaded = time.perf_counter()
    if ours:
        from felod_dolfinx import LinearProblem
    SCRIPTS[name](LinearProblem, COMM, size)
    return {"import": loaded - start, "rest": time.perf_counter() - loaded}


def again(name: str, size: float, repeats: int) -> list[float]:
    """Return a script's best time with DOLFINx's class and with ours, run in turn."""
    import dolfinx.fem.petsc
    from scripts import SCRIPTS

    import felod_dolfinx as felod

    kinds = dolfinx.fem.petsc.LinearProblem, felod.LinearProblem
    runs = [functools.partial(SCRIPTS[name], kind, COMM, size) for kind in kinds]
    return np.min([[timed(run)[0] for run in runs] for _ in range(repeats)], axis=0).tolist()


def names() -> list[str]:
    """List the scripts."""
    from scripts import SCRIPTS

    return list(SCRIPTS)


warnings.filterwarnings("ignore", "The form a")
serve({"first": first, "again": again, "names": names})
