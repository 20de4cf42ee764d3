"""Clusters of coarse cells, their patches, and the ranks that solve on them."""

import copy
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse

from felod_dolfinx.decomposition.interface import CoarseCells
from felod_dolfinx.linalg.cholesky.bisection import bisect, split_evenly
from felod_dolfinx.lod.localization import Localization
from felod_dolfinx.runtime.arrays import Array, Sparse, distinct, find, offsets_of, ranges_of
from felod_dolfinx.runtime.indexing import Ragged

#: Correctors with so many entries, 2 GB in all, may have any shape.
_AFFORDABLE = 2.5e8
#: The part of a layer that is added to a patch's reach. It is no simple fraction, so that no cell's
#: midpoint lies on the rim, where round-off would decide. Offline files depend on it.
_MARGIN = 0.2345


@dataclass(frozen=True)
class Patch:
    """The problem of one cluster, on the skeletons of its patch.

    Attributes:
        cluster: The cluster's number.
        centre: Its coarse cells.
        cells: The patch's coarse cells, ascending.
        dofs: The global unknowns on their skeletons where a corrector is free, ascending.
        constraints: The constraints that are imposed, each with a multiplier.
        index: For each cell, the place of its skeleton's nodes and then of its multipliers among
            `dofs` followed by `constraints`; -1 if absent.
        rows: The global row of each entry of `index`; see `Layout.multiplier_rows`.
        floating: Whether A may be singular on `dofs`.
    """

    cluster: int
    centre: Array
    cells: Array
    dofs: Array
    constraints: Array
    index: Ragged
    rows: Array
    floating: bool

    @property
    def size(self) -> int:
        """The number of unknowns, multipliers included."""
        return len(self.dofs) + len(self.constraints)


def _round_boxes(cells: CoarseCells, to_isotropic: list[list[float]]) -> tuple[Array, Array]:
    """Return the cells' stretched midpoints, and how far a layer reaches along each axis."""
    corners = cells.corners @ np.array(to_isotropic)
    extents = np.ptp(corners, axis=1).mean(axis=0)
    return (corners.min(axis=1) + corners.max(axis=1)) / 2, np.maximum(extents, extents.max() / 2)


def _cluster_labels(cells: CoarseCells, outer: Array, localization: Localization) -> Array:
    """Return the cluster of each cell of Ω₂. Clusters are numbered in the order of the cells."""
    if localization.cluster_size == 0 or len(outer) == 0:
        return np.arange(len(outer))
    lower, upper = cells.boxes
    if localization.to_isotropic is not None:
        centres, layer = _round_boxes(cells, localization.to_isotropic)
        lower, upper = centres - layer / 2, centres + layer / 2
    order, nodes = bisect(lower[outer], upper[outer], float(localization.cluster_size), False)
    starts = np.sort(nodes[nodes[:, 2] < 0, 0])
    labels = np.empty(len(outer), dtype=np.int64)
    labels[order] = np.searchsorted(starts, np.arange(len(outer)), side="right") - 1
    centres = np.bincount(labels, outer) / np.bincount(labels)
    return np.argsort(np.argsort(centres, kind="stable"))[labels]


class Layout:
    """All clusters and patches. They follow from the coarse cells alone, not from the ranks.

    Args:
        cells: The coarse cells.
        localization: The sizes of clusters and patches.

    Attributes:
        clusters: The sparse boolean matrix of clusters by coarse cells.
        patches: The same for their patches.
        columns: About how many right-hand sides each cluster has.
        sizes: About how many unknowns its condensed patch has.
        costs: About how long it takes, in arbitrary units.
    """

    def __init__(self, cells: CoarseCells, localization: Localization) -> None:
        self.cells = cells
        self.localization = localization
        outer = np.flatnonzero(~cells.in_fine_region)
        labels = _cluster_labels(cells, outer, localization)
        shape = labels.max(initial=-1) + 1, len(cells)
        self.clusters = scipy.sparse.csr_array((np.ones(len(outer), bool), (labels, outer)), shape)

        # A layer adds the cells of Ω₂ that share a vertex with the patch so far.
        self._vertices = (
            scipy.sparse.diags_array(~cells.in_fine_region, dtype=bool) @ cells.vertices
        )
        self.patches = self.clusters if localization.layers else self._around_own_vertices()
        for _ in range(localization.layers):
            grown = (self.patches @ self._vertices @ self._vertices.T).tocsr()
            if grown.nnz == self.patches.nnz:
                break
            self.patches = grown
        if localization.to_isotropic is not None and len(outer):
            self.patches = self.patches + self._boxes_around(localization.to_isotropic)
        self.patches.sort_indices()
        self._cells_at_face = np.bincount(
            cells.faces.take(outer).values, minlength=len(cells.face_sizes)
        )
        self._cells_at_vertex = np.append(self._vertices.sum(axis=0), 0)
        self._vertex_lists = Ragged(self._vertices.indptr, self._vertices.indices)

        self._hats = np.diff(
            (self.clusters @ cells.constraints.incidence(len(cells.vertex_of))).indptr
        )
        self.columns = self._hats + self.clusters @ cells.nodal_functions
        self.sizes = self.patches @ cells.skeleton_sizes / 2
        counts, dim = np.diff(self.patches.indptr), cells.corners.shape[2]
        separator = (
            self.sizes / counts ** (1 / dim) / dim
        )  # the unknowns on a cut through the patch
        self.costs = separator**2 * (separator + 4 * self.columns) + 1e6

    def _around_own_vertices(self) -> Sparse:
        """Give each vertex to the first cluster at it, and return the cells around those."""
        at = (self.clusters @ self._vertices).tocsc()
        at.sort_indices()
        used = np.flatnonzero(np.diff(at.indptr))
        entries = np.ones(len(used), bool), (at.indices[at.indptr[used]], used)
        return self.clusters + scipy.sparse.csr_array(entries, at.shape) @ self._vertices.T

    def _boxes_around(self, to_isotropic: list[list[float]]) -> Sparse:
        """Return the cells of Ω₂ within the layers' reach, in isotropic coordinates."""
        centres, layer = _round_boxes(self.cells, to_isotropic)
        reach = (self.localization.layers + _MARGIN) * layer
        rows = []
        for cells in np.split(self.clusters.indices, self.clusters.indptr[1:-1]):
            lower, upper = centres[cells].min(axis=0) - reach, centres[cells].max(axis=0) + reach
            within = ((centres > lower) & (centres < upper)).all(axis=1)
            rows.append(scipy.sparse.csr_array((within & ~self.cells.in_fine_region)[None]))
        return scipy.sparse.vstack(rows, format="csr")

    def __len__(self) -> int:
        """Return the number of clusters."""
        return int(self.clusters.shape[0])

    def of_cell(self, cell: int) -> "Layout":
        """Return the layout whose one cluster is a cell of Ω₂, with the patch that it has here."""
        other, own = copy.copy(self), self.clusters[:, [cell]].nonzero()[0]
        other.clusters = scipy.sparse.csr_array(np.arange(len(self.cells))[None] == cell)
        for name in ("patches", "columns", "sizes", "costs", "_hats"):
            setattr(other, name, getattr(self, name)[own])
        return other

    def matrix_entries(self) -> float:
        """Return about how many entries the coarse matrix has: those of overlapping patches."""
        shared = len(self.cells.vertex_of) / max(1, self._hats.sum())
        functions = self.columns - (1 - min(1.0, shared)) * self._hats
        sample = slice(None, None, len(self) // 1000 + 1)
        partners = (self.patches[sample] @ self.patches.T) @ functions
        return float(functions[sample] @ partners) * len(self) / max(1, len(partners))

    def assign(self, clusters: Array, ranks: int) -> list[Array]:
        """Deal clusters to the ranks in runs of about equal cost."""
        return np.split(clusters, split_evenly(self.costs[clusters], ranks)[1:-1])

    def cells_of(self, clusters: Array) -> Array:
        """Return the coarse cells in the patches of some clusters."""
        return distinct(Ragged(self.patches.indptr, self.patches.indices).take(clusters).values)

    def seeing(self, cells: Array) -> Array:
        """Return the clusters whose patch holds any cell of a mask."""
        return np.flatnonzero(self.patches @ cells)

    def multiplier_rows(self, cells: Array) -> Array:
        """Return the global rows of the multipliers of some cells, which follow all unknowns."""
        return self.cells.first_dofs[-1] + self.cells.constraints.places(cells).values

    def _free_faces(self, cells: Array, faces: Array) -> tuple[Array, Array, bool]:
        """Place the unknowns of the free faces that no cell of Ω₂ outside a patch shares.

        Returns:
            Those unknowns; the place of each listed face's first one, or a large negative number;
            and whether the patch floats.
        """
        table = self.cells
        names, inverse, present = np.unique(faces, return_inverse=True, return_counts=True)
        whole = present == self._cells_at_face[names]
        free = np.flatnonzero(whole & table.face_is_free[names])
        free = free[np.argsort(table.face_starts[names[free]])]
        sizes, places = table.face_sizes[names[free]], np.full(len(names), -(2**30))
        places[free] = offsets_of(sizes)[:-1]
        floating = bool(whole.all() and not table.anchored[cells].any())
        return ranges_of(table.face_starts[names[free]], sizes), places[inverse], floating

    def _imposed(self, cells: Array, listed: Array) -> Array:
        """Return those of the listed constraints that a patch imposes, ascending."""
        names = distinct(listed)
        vertices = self.cells.vertex_of[names]
        if self.localization.all_constraints:
            return names[vertices >= 0]
        around = np.sort(self._vertex_lists.take(cells).values)
        present = np.searchsorted(around, vertices, "right") - np.searchsorted(around, vertices)
        return names[(vertices >= 0) & (present == self._cells_at_vertex[vertices])]

    def patch(self, cluster: int, *, constrained: bool = True) -> Patch:
        """Number the unknowns of one cluster's patch, with or without multipliers."""
        table = self.cells
        cells, centre = (
            matrix.indices[matrix.indptr[cluster] : matrix.indptr[cluster + 1]].astype(np.int64)
            for matrix in (self.patches, self.clusters)
        )
        faces, listed = table.faces.take(cells).values, table.constraints.take(cells).values
        dofs, places, floating = self._free_faces(cells, faces)
        constraints = self._imposed(cells, listed) if constrained else listed[:0]
        multipliers = find(constraints, listed)

        # Each cell lists its skeleton, face by face, and then its multipliers.
        offsets, sizes = offsets_of(table.condensed_sizes[cells]), table.face_sizes[faces]
        on_skeleton = np.zeros(offsets[-1], dtype=bool)
        on_skeleton[ranges_of(offsets[:-1], table.skeleton_sizes[cells])] = True
        index, rows = np.empty(offsets[-1], dtype=np.int32), np.empty(offsets[-1], dtype=np.int64)
        index[on_skeleton] = np.maximum(ranges_of(places, sizes), -1)
        index[~on_skeleton] = np.where(multipliers < 0, -1, len(dofs) + multipliers)
        rows[on_skeleton] = ranges_of(table.face_starts[faces], sizes)
        rows[~on_skeleton] = self.multiplier_rows(cells)
        return Patch(
            cluster, centre, cells, dofs, constraints, Ragged(offsets, index), rows, floating
        )


def affordable_layout(cells: CoarseCells, localization: Localization) -> Layout:
    """Return the layout, with no `to_isotropic` if that would make large correctors much larger."""
    layout = Layout(cells, localization)
    if localization.to_isotropic is None or layout.sizes @ layout.columns <= _AFFORDABLE:
        return layout
    plain = Layout(cells, replace(localization, to_isotropic=None))
    return plain if layout.sizes @ layout.columns > 1.5 * plain.sizes @ plain.columns else layout
