"""The images of a well in the boundaries near it.

The mirror image of a source in a plane closes that plane, and with the opposite sign it fixes a
zero value there. Images only spare the mesh from resolving such reflections: whatever they leave
of the boundary conditions is solved for. So any image outside D is admissible.
"""

import itertools
from dataclasses import dataclass

import numpy as np

from felod_dolfinx.mesh import simplex
from felod_dolfinx.models.ipcdg.wells.neighbourhood import Neighbourhood, Reach
from felod_dolfinx.runtime.arrays import Array

#: Planes count as parallel or as perpendicular within this angle, in radians.
_SKEW = 0.25
#: Images regain their strength over so many times their distance from the well.
_RISE = 4.0
#: The most images, and the same where the domain is far thinner than a cell is wide.
_MOST_IMAGES, _MOST_IF_THIN = 400, 6000


@dataclass(frozen=True)
class Images:
    """Copies of some segments, the segments themselves first.

    Attributes:
        ends: The stretched ends of each copy of each segment.
        signs: Their strengths: ±1, less far down a row or near D, and 0 for a copy in D.
        unmirrored: The stretched distance of the nearest boundary that has no image.
        too_thin: Whether a row of images has been cut off too early.
    """

    ends: Array
    signs: Array
    unmirrored: float
    too_thin: bool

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


def _row_lengths(widths: Array, reach: Reach) -> tuple[Array, bool]:
    """Share out the images among pairs of walls this far apart. Tell whether a row is too short."""
    wanted = np.where(np.isfinite(widths), 8 + 4 * reach.diameter / widths, 1)
    counts = np.minimum(wanted, _MOST_IMAGES ** (1 / max(1, int((wanted > 1).sum()))) / 2)
    # Where the domain is thinner than a cell is wide, that row needs them most.
    needed = 4 * reach.across / widths
    if (is_thin := (needed > 4) & (wanted > 2 * counts)).any():
        room = (_MOST_IF_THIN / 3.0 ** (~is_thin).sum()) ** (1 / is_thin.sum()) / 2
        counts = np.where(is_thin, np.minimum(wanted, room), 1)
    return counts.astype(int), bool((needed > 4 * counts).any())


def _outside(middles: Array, distances: Array, inside: Array) -> Array:
    """Return the weight of each image of each segment: none in D, and rising along the line.

    A line of images that broke off at the rim of D would leave a peak there that no mesh resolves.
    """
    weights = np.ones(inside.shape)
    for copy in np.flatnonzero(inside.any(axis=1)):
        gaps = np.linalg.norm(middles[copy, :, None] - middles[copy, inside[copy]], axis=2)
        rise = gaps.min(axis=1) / np.maximum(_RISE * distances[copy], 1e-300)
        weights[copy] = np.sin(np.pi / 2 * np.minimum(rise, 1.0)) ** 2
    return weights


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

    ends, signs = (segments @ reach.to_isotropic)[None], np.ones((1, len(segments)))
    middle = reach.ends.mean(axis=0)
    widths = [(offsets[f] - normals[f] @ middle).sum() if len(f) == 2 else np.inf for f in families]
    counts, too_thin = _row_lengths(np.array(widths), reach)
    unmirrored = gaps[left & (gaps > 1e-6 * reach.across)].min(initial=np.inf)
    # The planes across the well come last, so that they close the images that the others keep.
    slants = [abs(normals[family[0]] @ np.diff(reach.ends, axis=0)[0]) for family in families]
    for number in np.argsort(np.round(np.divide(slants, reach.across), 9), kind="stable"):
        copies = [(ends, signs)]
        for order in itertools.permutations(families[number]):
            image, sign = ends, signs
            for plane, weight in zip(itertools.cycle(order), _fading(counts[number])):
                heights = offsets[plane] - image @ normals[plane]
                image = image + 2 * heights[..., None] * normals[plane]
                sign = -sign if region.wall_is_fixed[plane] else sign
                copies.append((image, weight * sign))
        known = len(ends)
        ends, signs = (np.concatenate(column) for column in zip(*copies, strict=True))
        middles = ends.mean(axis=2)
        distances = np.linalg.norm(middles - middles[0], axis=2)
        inside = distances > 1e-6 * reach.across
        inside[:known] = False
        inside[inside] = region.holds(middles[inside] @ np.linalg.inv(reach.to_isotropic))
        unmirrored = min(unmirrored, distances[inside].min(initial=np.inf) / 2)
        signs = signs * _outside(middles, distances, inside)
    return Images(ends, signs, float(unmirrored), too_thin)
