"""The images of a well in the boundaries near it.

The mirror image of a source in a plane closes that plane, and with the opposite sign it fixes a
zero value there. Images only spare the mesh from resolving such reflections: whatever they leave
of the boundary conditions is solved for. So any image outside D is admissible.
"""

import itertools
from dataclasses import dataclass

import numpy as np

from felod_dolfinx.mesh import simplex
from felod_dolfinx.models.ipcdg.wells.neighbourhood import Neighbourhood
from felod_dolfinx.runtime.arrays import Array

#: Planes count as parallel or as perpendicular within this angle, in radians.
_SKEW = 0.25
_MOST_IMAGES = 400


@dataclass(frozen=True)
class Images:
    """Copies of some segments, the segments themselves first.

    Attributes:
        ends: The stretched ends of each copy of each segment.
        signs: Their strengths: ±1, less far down a row, and 0 for a copy that would lie in D.
        unmirrored: The stretched distance of the nearest boundary that has no image.
    """

    ends: Array
    signs: Array
    unmirrored: float

    def coincident(self, tolerance: float) -> Array:
        """Count the copies that lie on each segment itself, as for a well on a closed boundary."""
        middles = self.ends.mean(axis=2)
        return (self.signs * (np.linalg.norm(middles - middles[0], axis=2) <= tolerance)).sum(
            axis=0
        )


def _gaps(facets: Array, start: Array, end: Array) -> Array:
    """Return about how far facets are from a segment, and exactly how far from a point."""
    if (start == end).all():
        return simplex.facet_distances(facets, start)
    grid = np.array([point for point in np.ndindex(7, 7, 7) if sum(point) == 6]) / 6
    at_ends = [simplex.facet_distances(facets, point) for point in (start, end)]
    return np.min([simplex.distances(grid @ facets, start, end).min(axis=1), *at_ends], axis=0)


def _fading(count: int) -> Array:
    """Return the weights of a row of images, which fade out so that its end leaves no trace."""
    return np.sin(np.pi / 2 * np.minimum(1.0, 2 * np.arange(count, 0, -1) / (count + 1))) ** 2


def images_of(region: Neighbourhood, segments: Array) -> Images:
    """Reflect segments, given by their ends, in the nearest boundary planes.

    The planes come in up to d families that are perpendicular to each other. Two opposite planes
    in a family give an endless row of images, which is cut off beyond D.
    """
    reach, (cells, corners) = region.reach, region.walls
    facets = region.x[region.wall_nodes] @ reach.to_isotropic
    normals = -simplex.gradients(region.mesh_part.corners[cells] @ reach.to_isotropic)[
        np.arange(len(cells)), corners
    ]
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    offsets, gaps = (normals * facets[:, 0]).sum(axis=1), _gaps(facets, *reach.ends)
    behind = (offsets[:, None] - normals @ reach.ends.T).min(axis=1) > -1e-6 * reach.across

    families: list[list[int]] = []
    left = np.ones(len(cells), dtype=bool)  # the facets that no chosen plane stands for
    for facet in np.argsort(np.round(gaps / reach.across, 9), kind="stable").tolist():
        if not (left[facet] and behind[facet]):
            continue
        cosines = np.array([normals[family[0]] @ normals[facet] for family in families])
        opposite = np.flatnonzero(cosines < -np.cos(_SKEW))
        if (np.abs(cosines) < np.sin(_SKEW)).all():
            families.append([facet])
        elif len(opposite) and len(families[opposite[0]]) == 1:
            families[opposite[0]].append(facet)
        else:
            continue
        heights = np.abs(facets @ normals[facet] - offsets[facet]).max(axis=1)
        span = np.linalg.norm(facets - facets[facet, 0], axis=2).max(axis=1)
        alike = region.wall_is_fixed == region.wall_is_fixed[facet]
        left &= ~(alike & (normals @ normals[facet] > np.cos(_SKEW)) & (heights <= _SKEW * span))

    ends, signs = (segments @ reach.to_isotropic)[None], np.ones(1)
    rows = max(1, sum(len(family) == 2 for family in families))
    for family in families:
        count = 1
        if len(family) == 2:
            width = (offsets[family] - normals[family] @ reach.ends.mean(axis=0)).sum()
            count = int(min(8 + 4 * reach.diameter / width, _MOST_IMAGES ** (1 / rows) / 2))
        copies = [(ends, signs)]
        for order in itertools.permutations(family):
            image, sign = ends, signs
            for plane, weight in zip(itertools.cycle(order), _fading(count)):
                image = (
                    image
                    + 2 * (offsets[plane] - image @ normals[plane])[..., None] * normals[plane]
                )
                sign = -sign if region.wall_is_fixed[plane] else sign
                copies.append((image, weight * sign))
        ends, signs = (np.concatenate(column) for column in zip(*copies, strict=True))

    middles = ends.mean(axis=2)
    moved = np.linalg.norm(middles - middles[0], axis=2) > 1e-6 * reach.across
    inside = np.zeros(moved.shape, dtype=bool)
    inside[moved] = region.holds(middles[moved] @ np.linalg.inv(reach.to_isotropic))
    unmirrored = gaps[left & (gaps > 1e-6 * reach.across)].min(initial=np.inf)
    if inside.any():
        unmirrored = min(unmirrored, np.linalg.norm(middles - middles[0], axis=2)[inside].min() / 2)
    return Images(ends, signs[:, None] * ~inside, float(unmirrored))
