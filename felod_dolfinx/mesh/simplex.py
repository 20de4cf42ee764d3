"""Geometry of many simplices at once, each given by its corners: shape (cells, d + 1, d)."""

import math

import numba
import numpy as np

from felod_dolfinx.runtime.arrays import Array

#: A barycentric coordinate this close to zero puts a point on the facet.
TOLERANCE = 1e-8


def volumes(corners: Array) -> Array:
    """Return the simplices' volumes."""
    edges = corners[:, 1:] - corners[:, :1]
    return np.abs(np.linalg.det(edges)) / math.factorial(corners.shape[2])


def gradients(corners: Array) -> Array:
    """Return the gradients of the barycentric coordinates, shaped like `corners`."""
    inverse = np.linalg.inv(corners[:, 1:] - corners[:, :1]).transpose(0, 2, 1)
    return np.concatenate([-inverse.sum(axis=1, keepdims=True), inverse], axis=1)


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
