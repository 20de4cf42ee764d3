"""A coarse cell's Clément constraints, and its combined element with the terms on Γ."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse

from felod_dolfinx.mesh.two_scale import TwoScaleMesh
from felod_dolfinx.runtime.arrays import Array, Sparse


def cell_weights(mesh: TwoScaleMesh) -> Array:
    """Return each coarse cell's factor on the lattice's moments.

    The Clément interpolation (3.1) has the coefficients (v, Φ_z) / (1, Φ_z). Only its kernel
    matters, so any factor common to the cells will do.
    """
    return mesh.topology.volumes / mesh.topology.volumes.mean()


def constraint_matrix(
    mesh: TwoScaleMesh, cells: Array, rows: Array, columns: Array, shape: tuple[int, int]
) -> Sparse:
    """Assemble the (v, Φ_z) of (3.1) over coarse cells.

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


@dataclass(frozen=True)
class CombinedElement:
    """A coarse cell of Ω₂ with the fine cells of Ω₁ that have a facet on it.

    Its nodes are the lattice's, followed by the `neighbours`.

    Attributes:
        facets: Its entries in the mesh's interface.
        neighbours: The local unknowns of Ω₁ in it.
        nodes: The nodes at the corners of each facet's two cells.
    """

    facets: slice
    neighbours: Array
    nodes: Array


def combined_elements(mesh: TwoScaleMesh) -> dict[int, CombinedElement]:
    """Return the combined elements of the owned cells that touch Γ."""
    parents, starts, counts = np.unique(
        mesh.interface.parent, return_index=True, return_counts=True
    )
    elements = {}
    for parent, start, count in zip(parents.tolist(), starts, counts, strict=True):
        facets = slice(start, start + count)
        inner, outer = mesh.interface.cells[facets].T
        neighbours, across = np.unique(mesh.cells[inner], return_inverse=True)
        own = mesh.lattice_nodes(outer)
        elements[parent] = CombinedElement(
            facets, neighbours, np.hstack([across + mesh.lattice.size, own])
        )
    return elements
