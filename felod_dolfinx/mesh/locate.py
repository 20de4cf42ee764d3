"""Finding points and segments in the fine mesh."""

from collections.abc import Iterable

import numpy as np
import scipy.sparse

from felod_dolfinx.mesh import simplex
from felod_dolfinx.mesh.fine import FineMesh
from felod_dolfinx.runtime.arrays import Array, Sparse
from felod_dolfinx.runtime.exceptions import InputError, place, require_point, warn
from felod_dolfinx.runtime.parallel import total


def cells_meeting(mesh: FineMesh, start: Array, end: Array) -> Array:
    """Return the owned fine cells that a segment or a point touches."""
    cells = mesh.fine_cells_in(mesh.topology.in_box(np.minimum(start, end), np.maximum(start, end)))
    low, high = simplex.clip(mesh.x[mesh.cells[cells]], start, end)
    return cells[low <= high]


def checked_points(dim: int, points: Iterable[object], name: str = "A probe") -> Array:
    """Return a user's probes as rows of coordinates."""
    return np.array([require_point(name, point, (dim,)) for point in points]).reshape(-1, dim)


def probe_matrix(mesh: FineMesh, points: Array, active: Array | None = None) -> Sparse:
    """Return the matrix from the owned cells' corner values to this rank's part of point values.

    Where a function jumps, as on Γ, the value is its mean over the active cells in a small ball.
    Collective.
    """
    rows, cells, weights = [np.empty(0, int)], [np.empty(0, int)], [np.empty((0, mesh.dim + 1))]
    for row, point in enumerate(points):
        cells.append(cells_meeting(mesh, point, point))
        rows.append(np.full(len(cells[-1]), row))
        weights.append(simplex.point_weights(mesh.x[mesh.cells[cells[-1]]], point))
    row_of, cell, weight = np.concatenate(rows), np.concatenate(cells), np.concatenate(weights)
    counts = np.ones(len(cell), dtype=bool) if active is None else active[cell]
    parts = [np.bincount(row_of, weight.sum(axis=1) * mask, len(points)) for mask in (1, counts)]
    whole, flowing = total(mesh.comm, parts)
    if not whole.all():
        raise InputError(f"The probe at {points[whole.argmin()]} is outside the domain. Move it.")
    for point in points[flowing == 0]:
        warn(
            f"The probe at {place(point)} is in an inactive cell, where u has no meaning. Move it."
        )
    weight *= ((counts | (flowing[row_of] == 0)) / np.where(flowing > 0, flowing, whole)[row_of])[
        :, None
    ]
    columns = cell[:, None] * (mesh.dim + 1) + np.arange(mesh.dim + 1)
    shape = len(points), mesh.cell_index.owned * (mesh.dim + 1)
    return scipy.sparse.csr_array(
        (weight.ravel(), (row_of.repeat(mesh.dim + 1), columns.ravel())), shape
    )
