"""Geometry of many simplices at once, each given by its corners: shape (cells, d + 1, d)."""

import math

import numba
import numpy as np
import scipy.spatial

from felod_dolfinx.runtime.arrays import Array

#: A barycentric coordinate this close to zero puts a point on the facet.
TOLERANCE = 1e-8


@numba.njit(cache=True, error_model="numpy")
def _cofactors(corners: Array) -> tuple[Array, Array]:
    """Return the barycentric gradients and the determinants of the edge matrices."""
    count, dim = len(corners), corners.shape[2]
    slopes, determinants = np.zeros((count, dim + 1, dim)), np.empty(count)
    e = np.eye(3)
    for cell in range(count):
        for i in range(dim):
            for j in range(dim):
                e[i, j] = corners[cell, i + 1, j] - corners[cell, 0, j]
        determinant = 0.0
        for i in range(dim):
            for j in range(dim):
                a, b, c, d = (i + 1) % 3, (i + 2) % 3, (j + 1) % 3, (j + 2) % 3
                slopes[cell, i + 1, j] = e[a, c] * e[b, d] - e[a, d] * e[b, c]
            determinant += e[i, 0] * slopes[cell, i + 1, 0]
        for i in range(dim):
            for j in range(dim):
                slopes[cell, i + 1, j] /= determinant
                slopes[cell, 0, j] -= slopes[cell, i + 1, j]
        determinants[cell] = determinant
    return slopes, determinants


def volumes(corners: Array) -> Array:
    """Return the simplices' volumes."""
    return np.abs(_cofactors(np.ascontiguousarray(corners))[1]) / math.factorial(corners.shape[2])


def gradients(corners: Array) -> Array:
    """Return the gradients of the barycentric coordinates, shaped like `corners`."""
    return _cofactors(np.ascontiguousarray(corners))[0]


def barycentric(corners: Array, point: Array) -> Array:
    """Return the barycentric coordinates of one point in each simplex."""
    weights = np.einsum("cid,cd->ci", gradients(corners), point - corners[:, 0])
    weights[:, 0] += 1
    return weights


def facet_areas(corners: Array) -> Array:
    """Return the measure of the facet opposite each corner."""
    slopes = np.linalg.norm(gradients(corners), axis=2)
    return corners.shape[2] * volumes(corners)[:, None] * slopes


def diameters(corners: Array) -> Array:
    """Return the simplices' longest edges."""
    return np.linalg.norm(corners[:, :, None] - corners[:, None], axis=3).max(axis=(1, 2))


def obtuseness(corners: Array) -> Array:
    """Return the circumscribed sphere's diameter over the longest edge: 1 for a right triangle."""
    squares = ((corners - corners[:, :1]) ** 2).sum(axis=2)
    return np.linalg.norm(np.einsum("ci,cid->cd", squares, gradients(corners)), axis=1) / diameters(
        corners
    )


def clip(corners: Array, start: Array, end: Array, slack: float = TOLERANCE) -> tuple[Array, Array]:
    """Return the parameters between which a segment is in each simplex; a miss has low > high."""
    first, last = barycentric(corners, start), barycentric(corners, end)
    slope = last - first
    level = np.abs(slope) < TOLERANCE
    crossing = -(first + slack) / np.where(level, 1.0, slope)
    low = np.where(~level & (slope > 0), crossing, 0.0).max(axis=1, initial=0.0)
    high = np.where(~level & (slope < 0), crossing, 1.0).min(axis=1, initial=1.0)
    return low, np.where((level & (first < -TOLERANCE)).any(axis=1), -1.0, high)


def distances(points: Array, start: Array, end: Array) -> Array:
    """Return the points' distances from a segment, which may have no length."""
    axis = end - start
    along = np.clip((points - start) @ axis / (axis @ axis or 1.0), 0.0, 1.0)
    return np.linalg.norm(points - start - along[..., None] * axis, axis=-1)


def facet_corners(corners: Array, cells: Array, opposite: Array) -> Array:
    """Return the corners of the facets opposite given corners of some simplices."""
    dim = corners.shape[2]
    return corners[cells[:, None], np.arange(dim) + (np.arange(dim) >= opposite[:, None])]


def facet_distances(facets: Array, point: Array) -> Array:
    """Return the distances of edges or triangles, given by their corners, from a point."""
    if facets.shape[1] == 1:
        return np.linalg.norm(facets[:, 0] - point, axis=1)
    edges, towards = facets[:, 1:] - facets[:, :1], point - facets[:, 0]
    weights = np.linalg.solve(edges @ edges.mT, edges @ towards[..., None])
    foot_inside = (weights >= 0).all(axis=(1, 2)) & (weights.sum(axis=(1, 2)) <= 1)
    heights = np.linalg.norm(towards - (weights * edges).sum(axis=1), axis=1)
    rims = [facet_distances(np.delete(facets, i, 1), point) for i in range(facets.shape[1])]
    return np.where(foot_inside, heights, np.min(rims, axis=0))


def point_weights(corners: Array, point: Array) -> Array:
    """Return the weights of the simplices' corners in the mean over a small ball at a point."""
    weights = barycentric(corners, point)
    angles = angle_fractions(gradients(corners), weights, np.eye(corners.shape[2]))
    return angles[:, None] * weights


def angle_fractions(slopes: Array, weights: Array, metric: Array) -> Array:
    """Return the share of a small ball around a point that lies in each simplex.

    Args:
        slopes: The simplices' `gradients`.
        weights: The point's barycentric coordinates in each; it must lie in all of them.
        metric: The tensor K. The ball is round in the coordinates that make K the identity.
    """
    touching = weights < 10 * TOLERANCE
    products = np.einsum("cid,de,cje->cij", slopes, metric, slopes)
    lengths = np.sqrt(np.einsum("cii->ci", products))
    angles = np.arccos(np.clip(products / lengths[:, :, None] / lengths[:, None], -1, 1))
    turned = np.triu(angles * touching[:, :, None] * touching[:, None], 1).sum(axis=(1, 2))
    count = touching.sum(axis=1)
    cone = 0.5 - turned / np.where(count == 3, 4 * np.pi, 2 * np.pi)
    return np.where(count == 0, 1.0, cone)


@numba.njit(cache=True)
def midpoints(x: Array, cells: Array) -> Array:
    """Return the cells' midpoints with shape (3, cells), as DOLFINx passes points."""
    result = np.zeros((3, len(cells)))
    for cell in range(len(cells)):
        for axis in range(x.shape[1]):
            value = 0.0
            for corner in range(cells.shape[1]):
                value += x[cells[cell, corner], axis]
            result[axis, cell] = value / cells.shape[1]
    return result


def triangulation(points: Array) -> Array:
    """Cut the convex hull of a few points, such as an element's nodes, into simplices."""
    if points.shape[1] == 1:
        order = points[:, 0].argsort()
        return np.column_stack([order[:-1], order[1:]])
    # A small shake decides between points on one sphere, and leaves some flat simplices.
    shaken = points + 1e-7 * np.random.default_rng(0).random(points.shape)
    cells: Array = scipy.spatial.Delaunay(shaken).simplices
    return cells[volumes(points[cells]) > 1e-9]
