"""An expert's run in time on the aquifer: rational Krylov vectors from one CHOLMOD factor.

It has a lumped mass, point sources for the wells, and no check. It needs scikit-sparse.
"""

import time

from harness import serve

import dolfinx
import numpy as np
import scipy.sparse
from rivals import poisson_forms
from sksparse import cholmod

_CELLS, _SHIFT, _CONVERGED = 1024, 120.0, 40


def history(count: int) -> list[dict[str, float]]:
    """Return the seconds for each number of vectors, and the largest energy error at any time."""
    _, form, _, condition = poisson_forms(2, _CELLS)
    x, compiled = (
        form.arguments()[0].ufl_function_space().tabulate_dof_coordinates(),
        dolfinx.fem.form(form),
    )
    wells = [np.hypot(*(x[:, :2] - place).T).argmin() for place in ((0.75, 0.25), (0.25, 0.75))]
    times, mass, seconds, models = np.arange(1, count + 1)[:, None] / count, _CELLS**-2, [], []
    start = time.perf_counter()
    matrix = dolfinx.fem.assemble_matrix(compiled, bcs=[condition]).to_scipy().copy()
    matrix.data[np.abs(matrix.data) < 1e-13] = 0.0
    matrix.eliminate_zeros()
    shifted = scipy.sparse.csc_matrix((matrix + _SHIFT * mass * scipy.sparse.eye(len(x))).T)
    solve = cholmod.cholesky(shifted, mode="supernodal", ordering_method="amd")
    rows, small, vector = np.zeros((_CONVERGED, len(x))), np.zeros((_CONVERGED,) * 2), 0 * x[:, 0]
    vector[wells] = 1.0, -1.0
    for k in range(_CONVERGED):
        vector = solve(vector)
        for _ in range(2):
            vector -= rows[:k] @ vector @ rows[:k]
        rows[k] = vector = vector / np.linalg.norm(vector)
        small[k, : k + 1] = small[: k + 1, k] = rows[: k + 1] @ (matrix @ vector)
        values, axes = np.linalg.eigh(small[: k + 1, : k + 1])
        load = (rows[: k + 1, wells[0]] - rows[: k + 1, wells[1]]) @ axes
        models.append(-np.expm1(-times * values / mass) * load / values @ axes.T)
        seconds.append(time.perf_counter() - start)

    def energies(coefficients: np.ndarray) -> np.ndarray:
        return np.sqrt((coefficients @ small * coefficients).sum(axis=1))

    errors = [
        models[-1] - np.pad(each, ((0, 0), (0, _CONVERGED - each.shape[1]))) for each in models
    ]
    largest = [float((energies(each) / energies(models[-1])).max()) for each in errors]
    return [{"seconds": each, "error": error} for each, error in zip(seconds, largest, strict=True)]


if __name__ == "__main__":
    serve({"history": history})
