"""A coarse cell's combined element T̃, which has the terms on Γ."""

from dataclasses import dataclass

import numpy as np

from felod_dolfinx.mesh.two_scale import TwoScaleMesh
from felod_dolfinx.runtime.arrays import Array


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
