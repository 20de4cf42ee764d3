"""BoomerAMG and CHOLMOD on an exported system.

This needs petsc4py with hypre and SuiteSparse, NumPy, and nothing else. So another Python may run
it, such as Debian's with python3-petsc4py-real; run.py takes it as --rival-python.
"""

import json
import sys
import time
from collections.abc import Callable
from typing import Any

from petsc4py import PETSc

import numpy as np

BOOMERAMG = {"coarsen_type": "HMIS", "interp_type": "ext+i", "P_max": 4, "strong_threshold": 0.25}


def _seconds(work: Callable[[], Any]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def _ksp(matrix: PETSc.Mat, kind: str) -> PETSc.KSP:
    ksp = PETSc.KSP().create()
    ksp.setOperators(matrix)
    ksp.setErrorIfNotConverged(True)
    ksp.setType("cg" if kind == "boomeramg" else "preonly")
    ksp.pc.setType("hypre" if kind == "boomeramg" else "cholesky")
    if kind == "cholmod":
        ksp.pc.setFactorSolverType("cholmod")
    for name, value in BOOMERAMG.items() if kind == "boomeramg" else ():
        PETSc.Options()[f"pc_hypre_boomeramg_{name}"] = value
    ksp.setTolerances(rtol=1e-8)
    ksp.setFromOptions()
    return ksp


def _load(path: str) -> tuple[PETSc.Mat, dict[str, np.ndarray]]:
    arrays = dict(np.load(path))
    csr = (*(arrays[key].astype(PETSc.IntType) for key in ("indptr", "indices")), arrays["data"])
    matrix = PETSc.Mat().createAIJ(len(arrays["load"]), csr=csr)
    matrix.setOption(PETSc.Mat.Option.SPD, True)
    return matrix, arrays


def rough_solves(ksp: PETSc.KSP, load: PETSc.Vec, exact: PETSc.Vec) -> list[list[float]]:
    """Return the time and the relative energy error after 1, 2, 3, … iterations."""
    u, image, found = exact.copy(), exact.copy(), []
    ksp.setErrorIfNotConverged(False)
    for count in range(1, 9):
        ksp.setTolerances(max_it=count)
        seconds = _seconds(lambda: ksp.solve(load, u))
        ksp.getOperators()[0].mult(error := u - exact, image)
        found.append([seconds, float(np.sqrt(abs(image.dot(error)) / exact.dot(load)))])
    return found


def solve(kind: str, path: str, repeats: int = 2) -> dict[str, Any]:
    """Time the set-up and a solve, each the best of some repeats; and rough solves with errors."""
    matrix, arrays = _load(path)
    load, u, setups = PETSc.Vec().createWithArray(arrays["load"]), matrix.createVecRight(), []
    for _ in range(repeats):
        ksp = _ksp(matrix, kind)
        setups.append(_seconds(ksp.setUp))
    each = min(_seconds(lambda: ksp.solve(load, u)) for _ in range(repeats))
    result = {"setup": min(setups), "solve": each, "iterations": ksp.getIterationNumber()}
    return result | {"rough": rough_solves(ksp, load, u) if kind == "boomeramg" else []}


def steps(path: str, count: int, tolerance: float = 1e-2) -> dict[str, Any]:
    """Time some backward Euler steps from rest, each started from the one before.

    The matrix is A + M/τ, and `storage` the diagonal of M/τ.
    """
    matrix, arrays = _load(path)
    ksp, u = _ksp(matrix, "boomeramg"), matrix.createVecRight()
    setup, times = _seconds(ksp.setUp), []
    ksp.setTolerances(rtol=tolerance)
    for _ in range(count):  # solving for the change keeps the tolerance relative to it
        image, change = u.duplicate(), u.duplicate()
        matrix.mult(u, image)
        load = arrays["load"] + arrays["storage"] * u.array - image.array
        times.append(
            _seconds(lambda b=load, x=change: ksp.solve(PETSc.Vec().createWithArray(b), x))
        )
        u += change
    return {"setup": setup, "steps": times}


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]](**json.loads(sys.argv[2]))))
