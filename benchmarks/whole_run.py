"""Many equal time steps: their system for the rivals, and our error over the whole run."""

from typing import Any

from harness import export

import numpy as np
import scipy.sparse

import felod_dolfinx as felod

#: The tolerance of the run that ours is compared with.
_OF_REFERENCE = 1e-4


def errors_in_time(problem: Any, found: Any, capacity: float) -> dict[str, float]:
    """Return a history's largest errors at any time and well. A rate's counts on its peak."""
    exact = felod.solve_transient(problem, found.times, capacity=capacity, tolerance=_OF_REFERENCE)
    pressures = [found.pressures[w] / p - 1 for w, p in exact.pressures.items() if p.any()]
    rates = [(found.rates[w] - q) / np.abs(q).max() for w, q in exact.rates.items()]
    errors = {"pressures in time": pressures, "rates in time": rates, "reported": found.error}
    return {name: float(np.abs(values).max()) for name, values in errors.items()}


def export_steps(path: str, rows: Any, u: np.ndarray, storage: np.ndarray) -> None:
    """Write a step's system, given A, the steady solution, and the lumped M/τ."""
    export(path, rows + scipy.sparse.diags_array(storage), rows @ u, storage=storage)
