"""Finding points and segments in the fine mesh."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import scipy.sparse

from felod_dolfinx.mesh import simplex
from felod_dolfinx.mesh.two_scale import TwoScaleMesh
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.exceptions import InputError, require_point


def cells_meeting(mesh: TwoScaleMesh, start: Array, end: Array) -> Array:
    """Return the owned fine cells that a segment or a point touches."""
    parents = np.intersect1d(mesh.topology.meeting(start, end), mesh.owned)
    cells = mesh.fine_cells_of(parents)
    low, high = simplex.clip(mesh.x[mesh.cells[cells]], start, end)
    return cells[low <= high]


def probe_matrix(mesh: TwoScaleMesh, points: Iterable[Any]) -> Any:
    """Return the matrix from the owned cells' corner values to this rank's part of point values.

    Where a function jumps, as on Γ, the value is its mean over a small ball. Collective.
    """
    rows, columns, entries = [np.empty(0, int)], [np.empty(0, int)], [np.empty(0)]
    listed = [np.array(require_point("A probe", point, (mesh.dim,))) for point in points]
    shares = np.zeros(len(listed))
    for row, point in enumerate(listed):
        cells = cells_meeting(mesh, point, point)
        corners = mesh.x[mesh.cells[cells]]
        weights = simplex.barycentric(corners, point)
        angles = simplex.angle_fractions(simplex.gradients(corners), weights, np.eye(mesh.dim))
        shares[row] = angles.sum()
        rows.append(np.full(weights.size, row))
        columns.append((cells[:, None] * (mesh.dim + 1) + np.arange(mesh.dim + 1)).ravel())
        entries.append((angles[:, None] * weights).ravel())
    shares = mesh.comm.allreduce(shares)
    if not shares.all():
        raise InputError(f"The probe at {listed[shares.argmin()]} is outside the domain. Move it.")
    at = np.concatenate(rows), np.concatenate(columns)
    shape = len(listed), mesh.cell_index.owned * (mesh.dim + 1)
    return scipy.sparse.csr_array((np.concatenate(entries) / shares[at[0]], at), shape)
