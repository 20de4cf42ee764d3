"""The lattice of fine simplices that every coarse cell receives."""

import functools
import itertools

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from felod_dolfinx.runtime.arrays import Array, offsets_of


def _freudenthal(dim: int, n: int) -> tuple[Array, Array]:
    """Return the integer barycentric coordinates of the nodes, and the simplices."""
    grid = np.indices((n + 1,) * dim).reshape(dim, -1).T
    points = grid[(np.diff(grid, axis=1) <= 0).all(axis=1)]  # n >= y1 >= ... >= yd >= 0
    number = np.full((n + 2,) * dim, -1)
    number[tuple(points.T)] = np.arange(len(points))
    paths = []
    for axes in itertools.permutations(range(dim)):
        steps = np.vstack([np.zeros(dim, int), np.cumsum(np.eye(dim, dtype=int)[list(axes)], 0)])
        paths.append(np.stack([number[tuple((points + step).T)] for step in steps], axis=1))
    cells = np.stack(paths, axis=1).reshape(-1, dim + 1)
    weights = -np.diff(points, axis=1, prepend=n, append=0)
    return weights, cells[(cells >= 0).all(axis=1)]


def _graph(cells: Array, size: int) -> scipy.sparse.csr_array:
    corners = cells.shape[1]
    rows, columns = np.repeat(cells, corners, axis=1).ravel(), np.tile(cells, corners).ravel()
    return scipy.sparse.coo_array((np.ones(len(rows)), (rows, columns)), (size, size)).tocsr()


def _fill_reducing_order(graph: scipy.sparse.csr_array) -> Array:
    if graph.shape[0] == 0:
        return np.empty(0, dtype=int)
    dominant = (scipy.sparse.diags_array(2 * graph.sum(axis=1)) - graph).tocsc()
    options = {"SymmetricMode": True}
    return np.argsort(scipy.sparse.linalg.splu(dominant, "MMD_AT_PLUS_A", options=options).perm_c)


class Lattice:
    """Freudenthal's subdivision of the reference simplex into ``refinement**dim`` simplices.

    The interior nodes come first, in a fill-reducing order. The others form the skeleton.

    Attributes:
        weights: The nodes' barycentric coordinates.
        cells: The nodes of the fine simplices.
        corners: The nodes at the coarse cell's corners.
        subset: For each node, the bit mask of the corners of the sub-simplex that it lies in.
        number: Its number within that sub-simplex, on which all cells that share it agree.
        interior: The number of interior nodes.
        indptr, indices: The CSR pattern of a P1 matrix.
        slots: Where in that pattern each entry of each fine simplex belongs.
        shapes: The corners' barycentric coordinates of one fine simplex of each shape.
        shape_of: The shape of each fine simplex.
        moments: The integral of each coarse hat times each fine hat, over a cell of volume 1.
    """

    def __init__(self, dim: int, refinement: int) -> None:
        weights, cells = _freudenthal(dim, refinement)
        size = len(weights)
        subset = (weights > 0) @ 2 ** np.arange(dim + 1)
        by_subset = np.lexsort((*weights.T[::-1], subset))
        number = np.empty(size, dtype=np.int64)
        number[by_subset] = np.arange(size) - offsets_of(np.bincount(subset))[subset[by_subset]]

        inside = np.flatnonzero((weights > 0).all(axis=1))
        inside = inside[_fill_reducing_order(_graph(cells, size)[inside][:, inside])]
        order = np.concatenate([inside, by_subset[: size - len(inside)]])
        self.refinement = refinement
        self.size = size
        self.interior = len(inside)
        self.weights = weights[order] / refinement
        self.subset = subset[order]
        self.number = number[order]
        self.corners = self.weights.argmax(axis=0)
        self.cells = np.argsort(order)[cells].astype(np.int32)

        graph = _graph(self.cells, size)
        self.indptr = graph.indptr.astype(np.int32)
        self.indices = graph.indices.astype(np.int32)
        keys = np.repeat(np.arange(size), np.diff(self.indptr)) * size + self.indices
        pairs = self.cells[:, :, None].astype(np.int64) * size + self.cells[:, None]
        self.slots = np.searchsorted(keys, pairs).astype(np.int32)

        edges = (weights[cells[:, 1:]] - weights[cells[:, :1]])[:, :, 1:]
        codes = (edges.reshape(len(cells), -1) + 1) @ 3 ** np.arange(dim * dim)
        _, first, self.shape_of = np.unique(codes, return_index=True, return_inverse=True)
        self.shapes = self.weights[self.cells[first]]

        hats = self.weights[self.cells]
        parts = (hats + hats.sum(axis=1, keepdims=True)) / ((dim + 1) * (dim + 2) * len(cells))
        self.moments = np.array(
            [np.bincount(self.cells.ravel(), parts[:, :, j].ravel()) for j in range(dim + 1)]
        )


@functools.lru_cache(maxsize=8)
def lattice_of(dim: int, refinement: int) -> Lattice:
    """Return the lattice of a dimension and a ratio H/h."""
    return Lattice(dim, refinement)
