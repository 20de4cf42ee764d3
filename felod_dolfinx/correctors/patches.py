"""Clusters of coarse cells, their patches, and the ranks that solve on them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from felod_dolfinx.correctors.localization import Localization
from felod_dolfinx.mesh.bisection import bisect, split_evenly
from felod_dolfinx.mesh.two_scale import TwoScaleMesh
from felod_dolfinx.runtime.arrays import Array, distinct, find, ranges_of


@dataclass(frozen=True)
class Patch:
    """The problem of one cluster, on the coarse facets of its patch.

    Attributes:
        cluster: The cluster's number.
        centre: Its coarse cells.
        cells: The patch's coarse cells, ascending.
        dofs: The global fine unknowns on their facets where a corrector is free, ascending.
        vertices: The coarse vertices that give a constraint, and so a multiplier.
        index: For each cell, the position of its skeleton's nodes and then its corners among
            `dofs` followed by `vertices`; -1 if absent.
        floating: Whether neither a fixed value nor Γ holds the patch in place.
    """

    cluster: int
    centre: Array
    cells: Array
    dofs: Array
    vertices: Array
    index: Array
    floating: bool

    @property
    def size(self) -> int:
        """The number of unknowns, multipliers included."""
        return len(self.dofs) + len(self.vertices)


def _round_boxes(mesh: TwoScaleMesh, stretch: list[list[float]]) -> tuple[Array, Array]:
    """Return the cells' stretched midpoints, and how far a layer reaches along each axis."""
    corners = mesh.topology.corners @ np.array(stretch)
    extents = np.ptp(corners, axis=1).mean(axis=0)
    return (corners.min(axis=1) + corners.max(axis=1)) / 2, np.maximum(extents, extents.max() / 2)


def _cluster_labels(mesh: TwoScaleMesh, cells: Array, localization: Localization) -> Array:
    """Return the cluster of each cell of Ω₂. Clusters are numbered in the order of the cells."""
    if localization.cluster_size == 0 or len(cells) == 0:
        return np.arange(len(cells))
    lower, upper = mesh.topology.lower, mesh.topology.upper
    if localization.stretch is not None:
        centres, layer = _round_boxes(mesh, localization.stretch)
        lower, upper = centres - layer / 2, centres + layer / 2
    order, nodes = bisect(lower[cells], upper[cells], float(localization.cluster_size), False)
    starts = np.sort(nodes[nodes[:, 2] < 0, 0])
    labels = np.empty(len(cells), dtype=np.int64)
    labels[order] = np.searchsorted(starts, np.arange(len(cells)), side="right") - 1
    centres = np.bincount(labels, cells) / np.bincount(labels)
    return np.argsort(np.argsort(centres, kind="stable"))[labels]


class Layout:
    """All clusters and patches. They follow from the coarse mesh alone, not from the ranks.

    Args:
        mesh: The two-scale mesh.
        fixed: The mask of the coarse entities with a fixed value.
        localization: The sizes of clusters and patches.

    Attributes:
        clusters: The sparse boolean matrix of clusters by coarse cells.
        patches: The same for their patches.
        columns: About how many right-hand sides each cluster has.
        sizes: About how many unknowns its condensed patch has.
        costs: About how long it takes, in arbitrary units.
    """

    def __init__(self, mesh: TwoScaleMesh, fixed: Array, localization: Localization) -> None:
        self.mesh, self.localization, self._fixed = mesh, localization, fixed
        coarse, lattice = mesh.topology, mesh.lattice
        outer = np.flatnonzero(~mesh.inside)
        labels = _cluster_labels(mesh, outer, localization)
        shape = labels.max(initial=-1) + 1, len(coarse.cells)
        self.clusters = scipy.sparse.csr_array((np.ones(len(outer), bool), (labels, outer)), shape)
        touching = scipy.sparse.diags_array(~mesh.inside, dtype=bool) @ coarse.incidence
        self.patches = self.clusters
        for _ in range(localization.layers):
            grown = (self.patches @ touching @ touching.T).tocsr()
            if grown.nnz == self.patches.nnz:
                break
            self.patches = grown
        if localization.stretch is not None and len(outer):
            self.patches = self.patches + self._boxes_around(localization.stretch)
        self.patches.sort_indices()
        self._cells_at = np.bincount(coarse.entities[outer, 1:].ravel(), minlength=len(fixed))
        self._on_interface = (coarse.neighbours >= 0) & mesh.inside[coarse.neighbours]

        facet = mesh.refinement ** (mesh.dim - 1)
        cells = np.diff(self.patches.indptr).astype(float)
        self._interface_columns = (
            2 * facet * (self.clusters @ self._on_interface.sum(axis=1)) / (mesh.dim - 1)
        )
        self._hat_columns = np.diff((self.clusters @ touching).indptr)
        self.columns = self._hat_columns + self._interface_columns
        self.sizes = cells * (lattice.size - lattice.interior) / mesh.dim
        separator = facet * cells ** (1 - 1 / mesh.dim)  # the unknowns on a cut through the patch
        self.costs = separator**2 * (separator + 4 * self.columns) + 1e6

    def _boxes_around(self, stretch: list[list[float]]) -> Any:
        """Return the cells of Ω₂ within the layers' stretched reach of each cluster."""
        centres, layer = _round_boxes(self.mesh, stretch)
        reach, rows = (self.localization.layers + 0.2345) * layer, []
        for cells in np.split(self.clusters.indices, self.clusters.indptr[1:-1]):
            lower, upper = centres[cells].min(axis=0) - reach, centres[cells].max(axis=0) + reach
            within = ((centres > lower) & (centres < upper)).all(axis=1) & ~self.mesh.inside
            rows.append(scipy.sparse.csr_array(within[None]))
        return scipy.sparse.vstack(rows, format="csr")

    def __len__(self) -> int:
        """Return the number of clusters."""
        return int(self.clusters.shape[0])

    def matrix_entries(self) -> float:
        """Return about how many entries the coarse matrix has: those of overlapping patches."""
        shared = len(self.mesh.topology.x) / max(1, self._hat_columns.sum())
        functions = min(1.0, shared) * self._hat_columns + self._interface_columns
        sample = slice(None, None, len(self) // 1000 + 1)
        partners = (self.patches[sample] @ self.patches.T) @ functions
        return float(functions[sample] @ partners) * len(self) / max(1, len(partners))

    def assign(self, clusters: Array, ranks: int) -> list[Array]:
        """Deal clusters to the ranks in runs of about equal cost."""
        return np.split(clusters, split_evenly(self.costs[clusters], ranks)[1:-1])

    def cells_of(self, clusters: Array) -> Array:
        """Return the coarse cells in the patches of some clusters."""
        starts = self.patches.indptr[clusters]
        return distinct(
            self.patches.indices[ranges_of(starts, self.patches.indptr[clusters + 1] - starts)]
        )

    def seeing(self, cells: Array) -> Array:
        """Return the clusters whose patch holds any cell of a mask."""
        return np.flatnonzero(self.patches @ cells)

    def patch(self, cluster: int, *, constrained: bool = True) -> Patch:
        """Number the unknowns of one cluster's patch, with or without multipliers."""
        mesh, lattice = self.mesh, self.mesh.lattice
        cells, centre = (
            matrix.indices[matrix.indptr[cluster] : matrix.indptr[cluster + 1]].astype(np.int64)
            for matrix in (self.patches, self.clusters)
        )
        entities = mesh.topology.entities[cells, 1:-1]
        names, first, inverse, present = np.unique(
            entities, return_index=True, return_inverse=True, return_counts=True
        )
        free = (present == self._cells_at[names]) & ~self._fixed[names]
        counts = np.bincount(lattice.subset, minlength=entities.shape[1] + 1)[
            1 + first % entities.shape[1]
        ]
        starts = mesh.numbering.start[cells, 1:-1].ravel()[first]
        order = np.flatnonzero(free & (counts > 0))
        order = order[np.argsort(starts[order])]
        position = np.full(len(names), -(2**30))
        position[order] = np.cumsum(counts[order]) - counts[order]
        dofs = ranges_of(starts[order], counts[order])
        skeleton = slice(lattice.interior, None)
        nodes = position[inverse][:, lattice.subset[skeleton] - 1] + lattice.rank[skeleton]

        eligible = ~self._fixed[names] if self.localization.all_constraints else free
        vertices = names[eligible & (names < len(mesh.topology.x)) & constrained]
        corners = find(vertices, mesh.topology.cells[cells])
        index = np.hstack([np.maximum(nodes, -1), np.where(corners < 0, -1, corners + len(dofs))])
        floating = bool(free.all() and not self._on_interface[cells].any())
        return Patch(cluster, centre, cells, dofs, vertices, index.astype(np.int32), floating)
