"""A coarse grid that is laid over a fine mesh, and need not fit it."""

import abc
import functools
import math
from collections.abc import Sequence

import basix
import dolfinx
import numpy as np
import scipy.spatial

from felod_dolfinx.runtime.arrays import NONE, Array, axes_of
from felod_dolfinx.runtime.exceptions import InputError, place, require_whole

#: A hat below this is zero, so that round-off gives no node on a grid line to the cells beyond.
_NEGLIGIBLE = 1e-9
#: A midpoint on a grid line goes to the upper cell, whatever round-off says.
_NUDGE = np.array([1.0e-7, 1.3e-7, 1.7e-7])
_MOST_CELLS = 20_000_000
_CHUNK = 2**14  # points whose temporaries fit the cache
#: The cells of a box grid along each axis, a mesh, or None for the default.
type CoarseLike = Sequence[int] | Array | dolfinx.mesh.Mesh | None


class CoarseGrid(abc.ABC):
    """Coarse cells with their hats, held whole by every rank.

    Attributes:
        axes: The coordinates that it uses: those along which the fine mesh has an extent.
        corners: The corners of each cell, in those.
        vertices: Their numbers.
    """

    axes: Array
    corners: Array
    vertices: Array

    @abc.abstractmethod
    def _locate(self, x: Array) -> tuple[Array, Array]:
        """Return the cell at each point, and the values there of its corners' hats."""

    def _vertices_of(self, cells: Array) -> Array:
        return self.vertices.take(cells, 0)

    def given(self, cells: Array) -> Array:
        """Return the global numbers that cells have for the user."""
        return cells

    def cells_at(self, midpoints: Array) -> Array:
        """Return the cell that holds each fine cell's midpoint."""
        size = np.ptp(self.corners[0], axis=0)
        return self._locate(midpoints[:, self.axes] + _NUDGE[: len(size)] * size)[0]

    def hats_at(self, x: Array) -> tuple[Array, Array]:
        """Return for each point the vertices whose hats may reach it, and their values."""
        vertices = np.empty((len(x), self._vertices_of(NONE).shape[1]), dtype=np.int32)
        values = np.empty(vertices.shape)
        for start in range(0, len(x), _CHUNK):
            part = slice(start, start + _CHUNK)
            cells, found = self._locate(x[part, self.axes])
            found *= np.abs(found) >= _NEGLIGIBLE
            vertices[part] = self._vertices_of(cells)
            values[part] = found / np.einsum("nk->n", found)[:, None]
        return vertices, values


class BoxGrid(CoarseGrid):
    """Equal boxes with multilinear hats, between a lower and an upper corner."""

    def __init__(self, bounds: Array, axes: Array, counts: Array) -> None:
        self.axes = axes
        self._counts = counts
        self._lower = bounds[0, axes]
        self._width = np.ptp(bounds[:, axes], axis=0) / counts
        self._steps = np.array(list(np.ndindex((2,) * len(axes))))

    @functools.cached_property
    def corners(self) -> Array:  # type: ignore[override]
        """The corners of each cell."""
        places = np.indices(tuple(self._counts)).reshape(len(self.axes), -1).T
        return self._lower + (places[:, None] + self._steps) * self._width  # type: ignore[no-any-return]

    @functools.cached_property
    def vertices(self) -> Array:  # type: ignore[override]
        """Their numbers."""
        return self._vertices_of(np.arange(self._counts.prod()))

    def _vertices_of(self, cells: Array) -> Array:
        shape = tuple(self._counts + 1)
        firsts = np.ravel_multi_index(np.unravel_index(cells, tuple(self._counts)), shape)
        return (firsts[:, None] + np.ravel_multi_index(tuple(self._steps.T), shape)).astype(
            np.int32
        )  # type: ignore[no-any-return]

    def _locate(self, x: Array) -> tuple[Array, Array]:
        scaled = (x - self._lower) / self._width
        index = np.clip(scaled.astype(np.int64), 0, self._counts - 1)
        values = [np.ones(len(x))]
        for within in np.ascontiguousarray((scaled - index).T):
            values = [value * factor for value in values for factor in (1 - within, within)]
        return np.ravel_multi_index(tuple(index.T), tuple(self._counts)), np.column_stack(values)

    def cells_at(self, midpoints: Array) -> Array:
        """Return the cell that holds each fine cell's midpoint."""
        cells = np.zeros(len(midpoints), dtype=np.int32)
        for i, axis in enumerate(self.axes):
            scaled = (midpoints[:, axis] - self._lower[i]) / self._width[i] + _NUDGE[i]
            cells *= self._counts[i]
            cells += np.clip(scaled.astype(np.int32), 0, self._counts[i] - 1)
        return cells


class MeshGrid(CoarseGrid):
    """A DOLFINx mesh of any cell type, with its hats of degree 1. The constructor is collective."""

    def __init__(self, mesh: dolfinx.mesh.Mesh, axes: Array) -> None:
        topology = mesh.topology
        self.axes = axes
        if topology.dim != len(axes):
            raise InputError(
                f"coarse is a {topology.dim}D mesh, and the fine mesh is {len(axes)}D."
            )
        self._element = basix.create_element(
            basix.ElementFamily.P, mesh.basix_cell(), 1, basix.LagrangeVariant.equispaced
        )
        owned, count = topology.index_map(topology.dim).size_local, self._element.dim
        local = topology.connectivity(topology.dim, 0).array[: owned * count]
        corners = mesh.geometry.x[mesh.geometry.dofmaps[0][:owned, :count]][..., axes]
        parts = mesh.comm.allgather((topology.index_map(0).local_to_global(local), corners))
        names, corners = (np.concatenate(column) for column in zip(*parts, strict=True))

        # Cells and vertices are numbered by their places, which no partition changes.
        self._unit = np.median(np.ptp(corners, axis=1), axis=0)
        self._order = order = np.argsort(order_keys(corners.mean(axis=1) / self._unit))
        self.corners = corners[order].astype(np.float64)
        names = names.reshape(-1, count)[order]
        _, first, numbers = np.unique(names, return_index=True, return_inverse=True)
        self.vertices = np.argsort(np.argsort(first))[numbers].astype(np.int32)
        self._tree = scipy.spatial.KDTree(self.corners.mean(axis=1) / self._unit)

    def given(self, cells: Array) -> Array:
        """Return the global numbers of cells in the mesh."""
        return self._order[cells]

    def _hats(self, cells: Array, x: Array) -> Array:
        """Pull points back into given cells by Newton's method, and evaluate the hats there."""
        corners = self.corners[cells]
        reference = np.tile(self._element.points.mean(axis=0), (len(x), 1))
        for _ in range(1 if corners.shape[1] == x.shape[1] + 1 else 8):
            table = self._element.tabulate(1, reference)[..., 0]
            places = np.einsum("dnk,nke->ned", table, corners)
            step = np.linalg.solve(places[..., 1:], (x - places[..., 0])[..., None])[..., 0]
            reference = np.clip(reference + step, -3.0, 4.0)
        return self._element.tabulate(0, reference)[0, ..., 0]  # type: ignore[no-any-return]

    def _locate(self, x: Array) -> tuple[Array, Array]:
        cells = np.zeros(len(x), dtype=np.int64)
        values = np.full((len(x), self._element.dim), -np.inf)
        left = np.arange(len(x))
        # Try the nearest cells in turn. A point just outside, as on a curve, keeps the best one.
        # Each round starts anew, as the tree orders cells at equal distances otherwise each time.
        for count in (1, 4, 24 * len(self.axes)):
            nearest = np.arange(min(count, len(self.corners))) + 1
            trials = self._tree.query(x[left] / self._unit, nearest)[1]
            while trials.size:
                found = self._hats(trials[:, 0], x[left])
                better = found.min(axis=1) > values[left].min(axis=1) + 1e-10
                cells[left[better]], values[left[better]] = trials[better, 0], found[better]
                is_outside = values[left].min(axis=1) < -1e-10
                left, trials = left[is_outside], trials[is_outside, 1:]
        if len(far := left[values[left].min(axis=1) < -0.5]):
            raise InputError(f"The coarse mesh does not cover the point {place(x[far[0]])}.")
        return cells, values


def holds(corners: Array, x: Array) -> Array:
    """Tell which points lie in a simplex, or in the bounding box of any other cell."""
    if len(corners) == corners.shape[1] + 1:
        weights = np.linalg.solve((corners[1:] - corners[0]).T, (x - corners[0]).T).T
        weights = np.column_stack([weights, 1 - weights.sum(axis=1)])
    else:
        weights = (x - corners.min(axis=0)) / np.ptp(corners, axis=0)
    return ((weights > -_NEGLIGIBLE) & (weights < 1 + _NEGLIGIBLE)).all(axis=1)  # type: ignore[no-any-return]


def order_keys(x: Array) -> Array:
    """Return numbers that put points of size about one in an order that round-off cannot change."""
    return x @ np.array([1.0, 1009 * math.sqrt(2), 10007 * math.pi])[: x.shape[1]]


def coarse_grid(
    coarse: CoarseLike | CoarseGrid, bounds: Array, extents: Array, nodes: int
) -> CoarseGrid:
    """Make the grid that `coarse` names. Collective.

    Args:
        coarse: The cells along each axis, a mesh, or None for the default.
        bounds: The fine mesh's bounding box.
        extents: The sum of its cells' extents along each axis.
        nodes: The number of nodes of the fine space.
    """
    sizes = np.ptp(bounds, axis=0)
    axes = axes_of(bounds)
    if isinstance(coarse, CoarseGrid):
        return coarse
    if isinstance(coarse, dolfinx.mesh.Mesh):
        return MeshGrid(coarse, axes)
    if coarse is None:
        # The coarse cells have the mean shape of the fine ones. They hold about as many nodes as
        # there are coarse cells, but not so many that the dense work on them takes over.
        counts = sizes[axes] / extents[axes]
        per_cell = np.clip(math.sqrt(nodes), 3.0 ** len(axes), (64, 1024, 150)[len(axes) - 1])
        counts *= (nodes / per_cell / counts.prod()) ** (1 / len(axes))
        return BoxGrid(bounds, axes, np.maximum(1, counts + 0.5001).astype(np.int64))
    if not isinstance(coarse, list | tuple | np.ndarray) or len(coarse) != len(axes):
        raise InputError(
            f"coarse must be a DOLFINx mesh, or list the cells along {len(axes)} axes, not be "
            f"{coarse!r}."
        )
    listed = [require_whole("Each entry of coarse", count, 1) for count in coarse]
    require_whole("The number of coarse cells", math.prod(listed), 1, _MOST_CELLS)
    return BoxGrid(bounds, axes, np.array(listed))
