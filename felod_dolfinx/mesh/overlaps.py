"""The common refinement of two fine meshes on a coarse facet of Γ."""

import numba
import numpy as np

from felod_dolfinx.mesh import simplex
from felod_dolfinx.runtime.arrays import Array

#: A barycentric coordinate below this is round-off.
_ZERO = 1e-9


@numba.njit(cache=True)
def _clipped(facet: Array) -> Array:
    """Cut a segment or a triangle, given by its corners' coordinates λ in another, to all λ ≥ 0."""
    polygon = facet
    for k in range(facet.shape[1]):
        kept, count = np.empty((len(polygon) + 2, facet.shape[1])), 0
        for i in range(len(polygon)):
            here, following = polygon[i], polygon[(i + 1) % len(polygon)]
            if here[k] >= 0:
                kept[count], count = here, count + 1
            if here[k] * following[k] < 0 and (len(facet) > 2 or i == 0):
                crossing = here + here[k] / (here[k] - following[k]) * (following - here)
                kept[count], count = np.where(np.abs(crossing) < _ZERO, 0.0, crossing), count + 1
        polygon = kept[:count]
    return polygon


@numba.njit(cache=True)
def _fans(facets: Array) -> tuple[Array, Array]:
    """Split each clipped facet into simplices; return their facets and their corners' λ."""
    dim = facets.shape[1]
    which = np.empty(4 * len(facets), np.int64)
    pieces = np.empty((4 * len(facets), dim, dim))
    count = 0
    for number in range(len(facets)):
        polygon = _clipped(facets[number])
        for i in range(1, min(5, len(polygon) - dim + 2)):
            which[count], pieces[count, 0] = number, polygon[0]
            pieces[count, 1:] = polygon[i : i + dim - 1]
            count += 1
    return which[:count], pieces[:count]


def overlaps(inner: Array, outer: Array, opposite: Array) -> tuple[Array, Array, Array]:
    """Intersect the fine facets on the two sides of one coarse facet.

    Args:
        inner: The corners of the facets on the side of Ω₁.
        outer: The corners of the cells on the side of Ω₂.
        opposite: The corner of each that is not on Γ.

    Returns:
        For each piece, its row in `inner`, its row in `outer`, and its corners.
    """
    rows, dim = np.arange(len(outer)), inner.shape[2]
    facets = simplex.facet_corners(outer, rows, opposite)
    slopes = simplex.facet_corners(simplex.gradients(outer), rows, opposite)
    # λ[i, o, corner of i, k] is the kth barycentric coordinate in the facet o.
    weights = (inner[:, None] - facets[:, :1]) @ slopes.mT + np.eye(dim)[0]
    weights[np.abs(weights) < _ZERO] = 0.0
    first, second = np.nonzero((weights.max(axis=2) > 0).all(axis=2))
    which, pieces = _fans(weights[first, second])
    real = np.abs(np.linalg.det(pieces)) > _ZERO * np.minimum(
        1, np.abs(np.linalg.det(weights[first, second][which]))
    )
    which, pieces = which[real], pieces[real]
    origins = facets[second[which], :1]
    return first[which], second[which], origins + pieces @ (facets[second[which]] - origins)
