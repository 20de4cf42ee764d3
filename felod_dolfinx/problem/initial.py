"""An initial value on the nodes of P1.

Where it jumps, as between two aquifers, a node's own value would move the jump by up to a cell.
Such nodes get the mean over their cells, weighted by A, which keeps the head of an open well.
"""

from collections.abc import Callable

import numpy as np

from felod_dolfinx.mesh.fine import FineMesh
from felod_dolfinx.problem.coefficient import magnitudes
from felod_dolfinx.problem.diffusion import DiffusionProblem
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.parallel import total

_HALVINGS = 10


def _cells_with_jumps(mesh: FineMesh, values: Array, at: Callable[[Array], Array]) -> Array:
    """Return the owned cells in which a difference along an edge outlives the edge's halving."""
    cells = mesh.cells[: mesh.cell_index.owned]
    corners = values[cells]
    ranges, noise = np.ptp(corners, axis=1), 1e-9 * np.abs(corners).max(axis=1)
    bent = np.abs(at(mesh.midpoints[: mesh.dim].T) - corners.mean(axis=1))
    found = np.flatnonzero((bent > 0.1 * ranges) & (ranges > noise))
    ends = cells[found, [corners[found].argmin(axis=1), corners[found].argmax(axis=1)]]
    x, u, rows = mesh.x[ends], values[ends], np.arange(len(found))
    for _ in range(_HALVINGS):
        middle = at(x.mean(axis=0))
        nearer = np.abs(u - middle).argmin(axis=0)
        x[nearer, rows], u[nearer, rows] = x.mean(axis=0), middle
    return found[np.abs(u[1] - u[0]) > 0.5 * ranges[found]]  # type: ignore[no-any-return]


def with_jumps_averaged(
    problem: DiffusionProblem, values: Array, at: Callable[[Array], Array]
) -> Array:
    """Correct a function's nodal values. `at` evaluates it at rows of points. Collective."""
    mesh = problem.mesh
    if not total(mesh.comm, len(jumps := _cells_with_jumps(mesh, values, at))):
        return values
    nodes, volumes = mesh.at_same_vertex(mesh.cells[jumps]), problem.active_volumes()
    around = np.flatnonzero(nodes[mesh.cells[: len(volumes)]].any(axis=1))
    cells = mesh.cells[around]
    weights = volumes[around] * magnitudes(problem.coefficient_values[around], mesh.dim)

    # Each corner takes the value between itself and the cell's midpoint.
    x = (mesh.x[cells] + mesh.x[cells].mean(axis=1, keepdims=True)) / 2
    sampled = at(x.reshape(-1, mesh.dim)).reshape(cells.shape)
    sums = np.zeros((mesh.dofs.size, 2))
    np.add.at(sums, cells, weights[:, None, None] * np.stack([sampled, 1 + 0 * sampled], axis=-1))
    sums = mesh.dofs.with_ghosts(mesh.dofs.summed(sums))
    known = nodes & (sums[:, 1] > 0)
    return np.where(known, sums[:, 0] / np.where(known, sums[:, 1], 1.0), values)
