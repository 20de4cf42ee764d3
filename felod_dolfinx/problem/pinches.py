"""Pinches: nodes at which active cells meet although no facet between them is open.

Cells that share a node exchange flow through it, so a staircase of inactive cells would leak.
At each pinch one group of cells keeps the node. The cells of the others are detached from it: each
takes a value of its own there, the one of least energy. Eliminating that value leaves the cell
with the tensor

    A' = A - A G (Gᵀ A G)⁺ Gᵀ A,

where the columns of G are the gradients of its detached corners' hats. The mesh stays as it is.
"""

from dataclasses import dataclass

import numpy as np

from felod_dolfinx.mesh import simplex
from felod_dolfinx.mesh.fine import FineMesh
from felod_dolfinx.problem.coefficient import as_tensors
from felod_dolfinx.runtime.arrays import Array, components, label_rows
from felod_dolfinx.runtime.exceptions import place, warn
from felod_dolfinx.runtime.parallel import exchange


def _loses_node(rows: Array) -> Array:
    """Decide which cells lose a vertex, given all active cells around it.

    A row holds the vertex; the cell's number; whether the vertex has a fixed value; whether the
    cell has a fixed facet there; and the cell's other vertices in ascending order.
    """
    vertex, number, fixed, anchored = rows[:, :4].T
    others, count = rows[:, 4:], len(rows)
    facets = [np.column_stack([vertex, np.delete(others, i, 1)]) for i in range(others.shape[1])]
    names, found = label_rows(np.vstack(facets))
    groups, group = components(np.tile(np.arange(count), len(facets)), count + names, count + found)
    group = group[:count]
    first = np.full(groups, np.iinfo(np.int64).max)
    np.minimum.at(first, group, number)
    # The largest group keeps the node. A fixed node goes to those that have a fixed facet at it.
    order = np.lexsort((first[group], -np.bincount(group)[group], vertex))
    keeper = group[order[np.searchsorted(vertex[order], vertex)]]
    return np.where(fixed > 0, np.bincount(group, anchored)[group] == 0, group != keeper)


def detached_corners(mesh: FineMesh, active: Array, fixed_facets: Array) -> Array:
    """Return the mask of the corners that the owned fine cells lose. Collective."""
    owned, corners = mesh.cell_index.owned, np.arange(mesh.dim + 1)
    cells, anchored = mesh.cells[:owned], np.zeros((owned, mesh.dim + 1), dtype=bool)
    on_rim, opposite = mesh.boundary_facets(fixed_facets)
    np.logical_or.at(anchored, on_rim, corners != opposite[:, None])
    on_wall = mesh.at_same_vertex(cells[~active[:owned]])
    cell, corner = np.nonzero(on_wall[cells] & active[:owned, None])
    vertices = mesh.vertices[cells[cell]]
    rows = np.column_stack(
        [
            mesh.vertices[cells[cell, corner]],
            mesh.cell_index.first + cell,
            mesh.at_same_vertex(cells[anchored])[cells[cell, corner]],
            anchored[cell, corner],
            np.sort(vertices[corners != corner[:, None]].reshape(-1, mesh.dim), axis=1),
        ]
    )
    judge = rows[:, 0] % mesh.comm.size
    asked = exchange(mesh.comm, {rank: rows[judge == rank] for rank in set(judge.tolist())})
    lost = _loses_node(np.vstack(list(asked.values()))) if asked else np.empty(0, dtype=bool)
    parts = np.split(lost, np.cumsum([len(part) for part in asked.values()]))
    detached = np.zeros(cells.shape, dtype=bool)
    for rank, answer in exchange(mesh.comm, dict(zip(asked, parts, strict=False))).items():
        detached[cell[judge == rank], corner[judge == rank]] = answer
    _warn_if_narrow(mesh, detached, active, on_wall)
    return detached


def _warn_if_narrow(mesh: FineMesh, detached: Array, active: Array, on_wall: Array) -> None:
    """Warn of pinches in passages that are one fine cell wide, where a corner matters."""
    cells = mesh.cells[: len(detached)]
    roomy = mesh.at_same_vertex(cells[active[: len(cells)] & ~on_wall[cells].all(axis=1)])
    narrow = np.flatnonzero(detached.any(axis=1) & ~roomy[cells].any(axis=1))[:1]
    if len(places := np.hstack(mesh.comm.allgather(mesh.midpoints[: mesh.dim, narrow])).T):
        warn(
            f"Near {place(places[0])} the passages between inactive cells are too narrow for the "
            "fine mesh, and may carry too little flow. Raise the refinement, to at least two fine "
            "cells across each cell of the data."
        )


@dataclass(frozen=True)
class Pinches:
    """The local fine cells that have detached corners.

    Attributes:
        cells: Their numbers, ascending.
        detached: The mask of those corners.
        extension: Maps each cell's nodal values to its own, which differ at those corners.
        tensors: A' for each.
    """

    cells: Array
    detached: Array
    extension: Array
    tensors: Array

    @classmethod
    def of(cls, mesh: FineMesh, coefficient: Array, detached: Array | None) -> "Pinches":
        """Eliminate the corners in a mask on the local cells, None standing for an empty one."""
        detached = np.zeros((0, mesh.dim + 1), dtype=bool) if detached is None else detached
        cells = np.flatnonzero(detached.any(axis=1))
        lost, tensors = detached[cells], as_tensors(coefficient[cells], mesh.dim)
        slopes, identity = simplex.gradients(mesh.x[mesh.cells[cells]]), np.eye(mesh.dim + 1)
        # The values at detached corners make their rows of the cell's matrix vanish.
        matrix = slopes @ tensors @ slopes.mT
        matrix /= np.einsum("cii->ci", matrix)[:, :, None]
        rows = np.where(lost[:, :, None], matrix, identity)
        extension = np.linalg.solve(rows, identity * ~lost[:, :, None])
        # Its gradient is E ∇u, where E does not see the detached corners, and A' = Eᵀ A E.
        corners = mesh.x[mesh.cells[cells]]
        keeps = slopes.mT @ extension @ (corners - corners[:, :1])
        return cls(cells, lost, extension, keeps.mT @ tensors @ keeps)

    def kept_dofs(self, dofs: Array) -> Array:
        """Return the local cells' unknowns, with one that a cell keeps for each that it loses."""
        result, own = dofs.copy(), dofs[self.cells]
        kept = own[np.arange(len(own)), self.detached.argmin(axis=1)]
        result[self.cells] = np.where(self.detached, kept[:, None], own)
        return result

    def _among(self, cells: Array) -> tuple[Array, Array]:
        chosen = np.flatnonzero(np.isin(cells, self.cells))
        return chosen, self.extension[np.searchsorted(self.cells, cells[chosen])]

    def own_values(self, cells: Array, values: Array) -> Array:
        """Turn the nodal values at some cells' corners into the cells' own, in place."""
        chosen, extension = self._among(cells)
        values[chosen] = np.einsum("cij,cj->ci", extension, values[chosen])
        return values

    def nodal_weights(self, cells: Array, weights: Array) -> Array:
        """Do the transpose, for weights on the corners."""
        chosen, extension = self._among(cells)
        weights[chosen] = np.einsum("ci,cij->cj", weights[chosen], extension)
        return weights

    def shares(self, owned: int) -> tuple[Array, Array]:
        """Return the owned cells, and the share of each corner in their source and storage."""
        kept = ~self.detached[self.cells < owned]
        return self.cells[self.cells < owned], kept / kept.sum(axis=1, keepdims=True)
