"""Running measurements in processes of their own, and the rows of the tables."""

import argparse
import functools
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path
from typing import Any

HERE = Path(__file__).parent
Rows = list[dict[str, Any]]


def _last_line(*command: Any) -> Any:
    threads = {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
    output = subprocess.run(
        command, stdout=subprocess.PIPE, check=True, timeout=3600, env=os.environ | threads
    )
    return json.loads(output.stdout.splitlines()[-1])


_once = functools.cache(_last_line)


def measure(
    script: str, name: str, /, ranks: int = 1, again: bool = False, **arguments: Any
) -> Any:
    """Run a measurement of another script, with one thread for each rank.

    Unless it is wanted `again`, it keeps its first result, so that a quantity has one value.
    """
    launcher = shutil.which("mpirun") or "mpirun", "-n", str(ranks), sys.executable, "-m", "mpi4py"
    return (_last_line if again else _once)(*launcher, HERE / script, name, json.dumps(arguments))


def strongest(
    options: argparse.Namespace, name: str, /, script: str = "strongest.py", **arguments: Any
) -> Any:
    """Run a rival's measurement, with the Python that has hypre and CHOLMOD."""
    chosen = ["env", f"PETSC_DIR={options.rival_petsc}"] if options.rival_petsc else []
    return _last_line(*chosen, options.rival_python, HERE / script, name, json.dumps(arguments))


def ratio(what: str, top: float, bottom: float, target: str = "") -> dict[str, Any]:
    """Return a row that divides two figures."""
    return {"what": what, "this": top, "÷ that": bottom, "ratio": top / bottom, "target": target}


def at_error(rival: dict[str, Any], error: float) -> float:
    """Return a rival's time for one solve with at most this energy error."""
    return min([rival["solve"], *(t for t, found in rival.get("rough", ()) if found <= error)])


def break_even(offline: float, each: float, rival: dict[str, Any], error: float) -> int | str:
    """Return the number of solves from which we are ahead of a rival at equal accuracy."""
    gain, debt = at_error(rival, error) - each, offline - rival["setup"]
    return 1 if gain > max(debt, 0) else int(debt / gain) + 1 if gain > 0 else "never"
