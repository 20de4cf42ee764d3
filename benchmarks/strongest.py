"""BoomerAMG and CHOLMOD on an exported system.

This needs petsc4py with hypre and SuiteSparse, NumPy, and nothing else. So another Python may run
it, such as Debian's with python3-petsc4py-real; run.py takes it as --rival-python.
"""

import functools
import json
import sys
import time
from collections.abc import Callable
from typing import Any

from petsc4py import PETSc

import numpy as np

BOOMERAMG = {"coarsen_type": "HMIS", "interp_type": "ext+i", "P_max": 4, "strong_threshold": 0.25}
#: In elasticity BoomerAMG is also tried with the rigid motions, and the faster variant counts.
_WITH_RIGID_MOTIONS = {"nodal_coarsen": 6, "vec_interp_variant": 3, "vec_interp_qmax": 4}
_WITH_GUESS = (
    "-ksp_guess_type fischer -ksp_guess_fischer_model 2,20 -ksp_norm_type unpreconditioned"
)


def _seconds(work: Callable[[], Any]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def _ksp(matrix: PETSc.Mat, kind: str, more: dict[str, Any] | None = None) -> PETSc.KSP:
    ksp = PETSc.KSP().create()
    ksp.setOperators(matrix)
    ksp.setErrorIfNotConverged(True)
    ksp.setType("cg" if kind == "boomeramg" else "preonly")
    ksp.pc.setType("hypre" if kind == "boomeramg" else "cholesky")
    if kind == "cholmod":
        ksp.pc.setFactorSolverType("cholmod")
    for name, value in (BOOMERAMG | (more or {})).items() if kind == "boomeramg" else ():
        PETSc.Options()[f"pc_hypre_boomeramg_{name}"] = value
    ksp.setTolerances(rtol=1e-8)
    ksp.setFromOptions()
    return ksp


def petsc_matrix(csr: tuple[np.ndarray, ...], x: np.ndarray | None = None) -> PETSc.Mat:
    """Return a definite matrix. Given its nodes, it knows its blocks and rigid motions."""
    size, components = len(csr[0]) - 1, 1 if x is None else x.shape[1]
    matrix = PETSc.Mat().createAIJ(size, components, csr=csr, comm=PETSc.COMM_SELF)
    matrix.setOption(PETSc.Mat.Option.SPD, True)
    if x is not None:
        positions = matrix.createVecRight()
        positions.array[:] = x.ravel()
        matrix.setNearNullSpace(PETSc.NullSpace().createRigidBody(positions))
    return matrix


def energy_error(matrix: PETSc.Mat, found: PETSc.Vec, exact: PETSc.Vec) -> float:
    """Return the relative one."""
    error = found - exact
    return float(np.sqrt(abs(error.dot(matrix * error) / exact.dot(matrix * exact))))


def seconds_to(
    ksp: PETSc.KSP, load: PETSc.Vec, exact: PETSc.Vec, error: float, start: PETSc.Vec | None = None
) -> float:
    """Time the fewest iterations that reach an energy error. The rival pays for no check."""
    matrix, u = ksp.getOperators()[0], exact.duplicate()
    ksp.setInitialGuessNonzero(start is not None)

    def run() -> None:
        if start is not None:
            start.copy(u)
        ksp.solve(load, u)

    ksp.setErrorIfNotConverged(True)
    ksp.setTolerances(rtol=0.0, max_it=1000)
    ksp.setConvergenceTest(lambda _ksp, _step, _norm: 2 * (energy_error(matrix, u, exact) <= error))
    run()
    ksp.setConvergenceTest(None)
    ksp.setErrorIfNotConverged(False)
    ksp.setTolerances(max_it=max(1, ksp.getIterationNumber()))
    return _seconds(run)


def _load(path: str) -> tuple[PETSc.Mat, dict[str, np.ndarray]]:
    arrays = dict(np.load(path))
    csr = (*(arrays[key].astype(PETSc.IntType) for key in ("indptr", "indices")), arrays["data"])
    matrix = petsc_matrix(csr, arrays.get("x"))
    return matrix, arrays


def rough_solves(ksp: PETSc.KSP, load: PETSc.Vec, exact: PETSc.Vec) -> list[list[float]]:
    """Return the time and the relative energy error after 1, 2, 3, … iterations."""
    u, found = exact.copy(), []
    ksp.setErrorIfNotConverged(False)
    for count in range(1, 9):
        ksp.setTolerances(max_it=count)
        seconds = _seconds(lambda: ksp.solve(load, u))
        found.append([seconds, energy_error(ksp.getOperators()[0], u, exact)])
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


def loads(kind: str, path: str) -> dict[str, Any]:
    """Time the set-up, and a solve for each of the exported `loads` to its energy error."""
    matrix, arrays = _load(path)
    variants = [{}] if kind == "cholmod" or "x" not in arrays else [{}, _WITH_RIGID_MOTIONS]
    found = []
    for variant in variants:
        ksp = _ksp(matrix, kind, variant)
        setup, each, u = _seconds(ksp.setUp), [], matrix.createVecRight()
        for *pair, error in zip(
            arrays["loads"], arrays["solutions"], arrays["errors"], strict=True
        ):
            load, exact = (PETSc.Vec().createWithArray(array) for array in pair)
            if kind == "cholmod":
                each.append(_seconds(functools.partial(ksp.solve, load, u)))
            else:
                each.append(seconds_to(ksp, load, exact, error))
        found.append({"setup": setup, "solve": float(np.median(each))})
    return min(found, key=lambda times: times["setup"] + 10 * times["solve"])


def to_error(ksp: PETSc.KSP, load: PETSc.Vec, exact: PETSc.Vec, most: int) -> dict[str, float]:
    """Time the set-up, and the fewest steps to an energy error of 1e-8, if `most` suffice."""
    setup, matrix, u = _seconds(ksp.setUp), ksp.getOperators()[0], exact.duplicate()
    if ksp.getType() == "cg":
        ksp.setErrorIfNotConverged(False)
        ksp.setNormType(PETSc.KSP.NormType.NATURAL)
        ksp.setTolerances(rtol=0.0, max_it=most)
        ksp.setConvergenceTest(lambda *_: 2 * (energy_error(matrix, u, exact) <= 1e-8))
        ksp.solve(load, u)
        ksp.setConvergenceTest(None)
        if not energy_error(matrix, u, exact) <= 1e-8:
            return {"setup": setup, "solve": np.inf, "steps": most}
        ksp.setTolerances(max_it=ksp.getIterationNumber())
    seconds = _seconds(lambda: ksp.solve(load, u))
    return {"setup": setup, "solve": seconds, "steps": ksp.getIterationNumber()}


def first(kind: str, path: str, most: int, rigid: bool = False) -> dict[str, float]:
    """Do that for an exported system with its `solution`."""
    matrix, arrays = _load(path)
    load, exact = (PETSc.Vec().createWithArray(arrays[key]) for key in ("load", "solution"))
    return to_error(_ksp(matrix, kind, _WITH_RIGID_MOTIONS if rigid else {}), load, exact, most)


def in_blocks(path: str, count: int, ordering: str) -> dict[str, float]:
    """Time CHOLMOD's factor, and so many loads with 16 at once. This needs scikit-sparse."""
    import scipy.sparse
    from sksparse import cholmod

    arrays, factors = np.load(path), []
    matrix = scipy.sparse.csc_matrix(tuple(arrays[key] for key in ("data", "indices", "indptr")))
    options = {"mode": "supernodal", "ordering_method": ordering}
    setup = _seconds(lambda: factors.append(cholmod.cholesky(matrix, **options)))
    block = np.asfortranarray(np.outer(arrays["load"], np.arange(1, 17)))
    each = min(_seconds(lambda: factors[0](block)) for _ in range(2)) / 16
    return {"setup": setup, "solves": count * each}


def steps(path: str, count: int) -> float:
    """Time the set-up of BoomerAMG and `count` backward Euler steps from rest.

    Each solves for its change, from the best mixture of earlier changes by Fischer's method, until
    the true residual is a tenth of the load. The system at `path` has the matrix A + M/τ, and its
    `storage` is the diagonal of M/τ.
    """
    matrix, arrays = _load(path)
    PETSc.Options().insertString(_WITH_GUESS)
    ksp, (u, image, change) = _ksp(matrix, "boomeramg"), (matrix.createVecRight() for _ in range(3))
    ksp.setTolerances(rtol=0.1)

    def step() -> None:
        matrix.mult(u, image)
        image.array[:] = arrays["load"] + arrays["storage"] * u.array - image.array
        ksp.solve(image, change)
        u.axpy(1.0, change)

    return _seconds(ksp.setUp) + sum(_seconds(step) for _ in range(count))


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]](**json.loads(sys.argv[2]))))
