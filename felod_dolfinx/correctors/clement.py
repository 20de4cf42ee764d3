"""The Clément operator, whose kernel is the space W of the correctors."""

from typing import Any

import numpy as np
import scipy.sparse

from felod_dolfinx.mesh.two_scale import TwoScaleMesh
from felod_dolfinx.runtime.arrays import Array


def cell_weights(mesh: TwoScaleMesh) -> Array:
    """Return each coarse cell's factor on the lattice's moments.

    Only the kernel of (v, Φ_z) / (1, Φ_z) matters, so any factor common to the cells will do.
    """
    return mesh.topology.volumes / mesh.topology.volumes.mean()


def constraint_matrix(
    mesh: TwoScaleMesh, cells: Array, rows: Array, columns: Array, shape: tuple[int, int]
) -> Any:
    """Assemble (v, Φ_z) over coarse cells.

    Args:
        mesh: The two-scale mesh.
        cells: The coarse cells.
        rows: The row of each of their corners, or -1 to leave it out.
        columns: The column of each of their lattice nodes, or -1.
        shape: The shape of the sparse result.
    """
    entries = cell_weights(mesh)[cells, None, None] * mesh.lattice.moments
    rows, columns = np.broadcast_arrays(rows[:, :, None], columns[:, None])
    kept = (rows >= 0) & (columns >= 0)
    return scipy.sparse.csr_array((entries[kept], (rows[kept], columns[kept])), shape)
