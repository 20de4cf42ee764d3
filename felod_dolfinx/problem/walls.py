"""Walls of inactive cells that are too thin for the coarse mesh to see."""

import numpy as np

from felod_dolfinx.decomposition.partition import Partition
from felod_dolfinx.mesh.fine import FineMesh
from felod_dolfinx.problem.pinches import Pinches
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.parallel import total

#: A hat is cut in two if at least this share of its active cells lies behind a wall.
_BEHIND = 0.2


def thin_wall(mesh: FineMesh, active: Array, pinches: Pinches) -> Array | None:
    """Return a place where a wall cuts the support of a coarse hat in two, if any. Collective.

    Such a hat ties the wall's two sides together, and its correctors must reach around the wall.
    """
    cells = np.flatnonzero(active[: mesh.cell_index.owned])
    terms = mesh.parent[cells], pinches.kept_dofs(mesh.cells)[cells]
    parts = Partition(mesh.dofs, mesh.dofs.numbers() * 1.0, mesh.topology.corners, [terms])
    sizes = np.bincount(parts.cell_of[parts.copies[0][:, 0]], minlength=len(parts))
    sizes = total(mesh.comm, sizes) * ~mesh.inside[parts.boxes]
    part, vertex = mesh.topology.incidence[parts.boxes].nonzero()
    side, _ = parts.split_vertices(part, vertex)
    whole = np.bincount(vertex, sizes[part])
    largest = np.zeros(len(whole))
    np.maximum.at(largest, vertex, np.bincount(side, sizes[part])[side])
    behind = (whole - largest) / np.maximum(whole, whole.max() / 2 or 1.0)
    if behind.max() < _BEHIND:
        return None
    around = parts.boxes[part[vertex == behind.argmax()]]
    return mesh.topology.corners[around].mean(axis=(0, 1))  # type: ignore[no-any-return]
