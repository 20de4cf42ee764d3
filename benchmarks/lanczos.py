"""An expert's Lanczos methods with CHOLMOD, on the systems that vibrations.py exports.

It needs NumPy, SciPy and scikit-sparse 0.4 alone. No method here pays for a check.
"""

import itertools
import json
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse

#: A Krylov model grows by so many vectors at a time, up to so many.
_BATCH, _VECTORS = 10, 900


def ricker(peak: float) -> Callable[[Any], Any]:
    """Return the pulse whose spectrum peaks at an angular frequency."""
    return lambda t: (1 - 2 * (peak * t / 2 - 3.5) ** 2) * np.exp(-((peak * t / 2 - 3.5) ** 2))


class _System:
    """K, M and the other arrays, with a factor of K and the clock that began before it."""

    def __init__(self, path: str, ordering: str) -> None:
        from sksparse import cholmod

        self.K, self.M = (scipy.sparse.load_npz(f"{path}/{name}.npz") for name in "KM")
        self.rest, self.start = np.load(f"{path}/rest.npz"), time.perf_counter()
        matrix = scipy.sparse.csc_matrix(self.K.T)
        self.solve = cholmod.cholesky(matrix, mode="supernodal", ordering_method=ordering)

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self.start


def modes(path: str, ordering: str, count: int) -> dict[str, float]:
    """Run block Lanczos on K⁻¹M until the frequencies move by under 0.2%, and make the vectors.

    It then goes on off the clock, for the reference.
    """
    system, width = _System(path, ordering), 16 if count > 50 else 4 if count <= 10 else 8
    mass, most = system.M, 4 * count + 12 * width
    rows, small = np.empty((most + width, mass.shape[0])), np.zeros((most + width,) * 2)
    new = system.solve(mass @ np.random.default_rng(0).normal(size=(mass.shape[0], width)))
    before, found = np.empty(0), {}
    for first in range(0, most, width):
        block, new = slice(first, first + width), np.ascontiguousarray(new)
        moment = mass @ new
        root = scipy.linalg.cholesky(new.T @ moment)
        rows[block], moment = (np.linalg.inv(root).T @ each.T for each in (new, moment))
        new = np.ascontiguousarray(system.solve(moment.T))
        small[block, block] = moment @ new
        new -= rows[block].T @ small[block, block]
        if first:
            small[block, first - width : first] = root
            new -= rows[first - width : first].T @ root.T
        known = rows[: block.stop]
        new -= known.T @ (known @ (mass @ new))
        if block.stop < count:
            continue
        values = scipy.linalg.eigvalsh(small[: block.stop, : block.stop])[::-1][:count] ** -0.5
        moved = np.abs(before / values - 1).max() if len(before) else np.inf
        if moved < 2e-3 and not found:
            scipy.linalg.eigh(small[: block.stop, : block.stop])[1][:, -count:].T.copy() @ known
            found, own = {"rival": system.seconds, "vectors": block.stop}, values
        if moved < 1e-4:
            break
        before = values
    errors = (np.abs(each / values - 1).max() for each in (system.rest["ours"] ** 0.5, own))
    return found | dict(zip(("error", "its error"), errors, strict=True))


def _models(system: _System) -> Iterator[tuple[float, np.ndarray, np.ndarray]]:
    """Give the seconds, eigenvalues and residues of ever larger Krylov models from the load."""
    mass, load, probes = system.M, system.rest["load"], system.rest["probes"]
    rows, small, moment = np.empty((_VECTORS, len(load))), np.zeros((_VECTORS,) * 2), load
    probes = scipy.sparse.csr_array(probes)
    for count in range(1, _VECTORS + 1):
        new = system.solve(moment)
        for earlier in (rows[max(count - 3, 0) : count - 1], rows[: count - 1]):
            new -= (earlier @ (mass @ new)) @ earlier
        moment = mass @ new
        norm = np.sqrt(new @ moment)
        rows[count - 1], moment = new / norm, moment / norm
        if count % _BATCH == 0:
            known, batch = rows[:count], slice(count - _BATCH, count)
            small[:count, batch] = known @ (system.K @ rows[batch].T)
            paused = time.perf_counter()  # only the last model's eigenproblem counts
            values, vectors = np.linalg.eigh(small[:count, :count], "U")
            at = np.union1d(probes.indices, np.flatnonzero(load))
            shapes = vectors.T @ known[:, at]
            yield (
                system.seconds,
                values,
                (shapes @ load[at])[:, None] * (probes[:, at] @ shapes.T).T,
            )
            system.start += time.perf_counter() - paused


def _sweep(rest: Any, values: np.ndarray, residues: np.ndarray) -> np.ndarray:
    omega, (alpha, beta) = rest["omega"][:, None], rest["damping"]
    return 1 / (values + 1j * omega * (alpha + beta * values) - omega**2) @ residues


def _traces(rest: Any, values: np.ndarray, residues: np.ndarray) -> np.ndarray:
    """Take the steps of average acceleration."""
    rate, (c, velocity), states = 2 / rest["times"][0], np.zeros((2, len(values))), []
    for before, after in itertools.pairwise(ricker(rest["peak"])(np.append(0.0, rest["times"]))):
        mean = ((before + after) / 2 + rate**2 * c + rate * velocity) / (values + rate**2)
        c, velocity = 2 * mean - c, 2 * rate * (mean - c) - velocity
        states.append(c)
    return np.array(states) @ residues


def response(path: str, ordering: str) -> dict[str, float]:
    """Time the first Krylov model that is as accurate as we are. Its limit is the reference."""
    system, found = _System(path, ordering), []
    rest = dict(system.rest)
    is_sweep = "omega" in rest

    def off(x: np.ndarray, exact: np.ndarray) -> float:
        sizes = np.abs(exact) if is_sweep else np.abs(exact).max(axis=0)
        return float((np.abs(x.reshape(exact.shape) - exact) / sizes).max())

    for seconds, *model in _models(system):
        start = time.perf_counter()
        result = (_sweep if is_sweep else _traces)(rest, *model)
        found.append((seconds + time.perf_counter() - start, len(model[0]), result))
        if len(found) > 2 and off(found[-3][2], result) < 1e-2 * off(rest["ours"], result) < 1e-3:
            break
    error = off(rest["ours"], result)
    seconds, size, _ = next(each for each in found if off(each[2], result) <= error)
    return {"rival": seconds, "vectors": size, "error": error}


if __name__ == "__main__":
    print(
        json.dumps({"modes": modes, "response": response}[sys.argv[1]](**json.loads(sys.argv[2])))
    )
