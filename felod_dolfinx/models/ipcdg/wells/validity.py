"""The range of the well models: what is refused, and what gets a warning and a remedy."""

import itertools

import numpy as np

from felod_dolfinx.mesh import simplex
from felod_dolfinx.models.ipcdg.wells.completion import Completion
from felod_dolfinx.models.ipcdg.wells.images import Images
from felod_dolfinx.models.ipcdg.wells.near_field import relative_permeabilities
from felod_dolfinx.models.ipcdg.wells.neighbourhood import Neighbourhood
from felod_dolfinx.problem.diffusion import DiffusionProblem
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.exceptions import InputError, warn
from felod_dolfinx.wells.segments import LEAST_RESISTANCE, SKIN_REMEDY

_REFINE = "Raise the refinement until the fine cells are small beside that distance."


def check_bores(problem: DiffusionProblem, parts: list[Completion]) -> None:
    """Refuse bores that reach a fixed value or leave the domain, and warn if two overlap."""
    coarse = problem.mesh.topology.surface
    facets = simplex.facet_corners(coarse.corners, *np.nonzero(problem.fixed_facets))
    for part in parts:
        name, middle = part.well.name, part.ends.mean(axis=0)
        gap = simplex.facet_distances(facets, middle).min(initial=np.inf)
        if gap <= 1e-7 * simplex.diameters(part.corners).max():
            raise InputError(
                f"Well '{name}' lies on a boundary with a fixed value, which would take all "
                "its flow. Move it inside, or close that boundary with a flux of zero."
            )
        along = np.linalg.norm(part.ends[1] - middle)
        beside = gap < 0.999 * along or not along  # and not at an end of the well
        farthest = simplex.distances(coarse.x, *part.ends).max()
        if (part.radius > gap and beside) or part.radius > farthest / 2:
            remedy = SKIN_REMEDY if part.well.skin < 0 else "Move it inside, or lower its radius."
            raise InputError(
                f"The bore of well '{name}' leaves the domain: its effective radius r·exp(-skin) "
                f"is {part.radius:.3g}, and the boundary is {min(gap, farthest):.3g} away. {remedy}"
            )
    for one, other in itertools.combinations(parts, 2):
        gaps = simplex.distances(one.segment_ends.mean(axis=1), *other.ends)
        if gaps.min() < 0.999 * (one.radius + other.radius) and _side_by_side(one, other, gaps):
            warn(
                f"The bores of wells '{one.well.name}' and '{other.well.name}' overlap at their "
                "effective radii, which the model does not cover. Move them apart, or join them."
            )


def _side_by_side(one: Completion, other: Completion, gaps: Array) -> bool:
    """Tell overlapping bores from two intervals that follow each other along one borehole."""
    nearest = one.segment_ends[gaps.argmin()].mean(axis=0)
    return other.is_point or np.linalg.norm(other.ends - nearest, axis=1).min() > 1.001 * gaps.min()


def doubts(region: Neighbourhood, part: Completion, images: Images) -> list[str]:
    """Say how a run of a well lies outside the model's range."""
    reach, found = region.reach, []
    radius, corners = part.singularity.stretched_radius(part.radius), region.mesh_part.corners
    ratios = relative_permeabilities(region, part)
    centres = corners.mean(axis=1) @ reach.to_isotropic
    distances = simplex.distances(centres, *reach.ends)

    # Each cell's A over that of the well at the same place along it.
    axis = np.diff(part.ends @ reach.to_isotropic, axis=0)[0]
    along = (centres - part.ends[0] @ reach.to_isotropic) @ axis / (axis @ axis or 1.0)
    segment = np.minimum(np.searchsorted(part.spans[:, 1], along), len(part) - 1)
    contrast = np.abs(np.log(ratios * (part.exposures / part.strengths)[segment]))
    contrast[(along < part.spans[segment, 0]) | (along > part.spans[segment, 1])] = 0.0

    if radius > reach.across and (contrast[distances < radius] > np.log(3)).any():
        found.append(f"the coefficient varies within its effective radius. {SKIN_REMEDY}")
    if reach.is_cut_short:
        found.append(
            "the fine cells do not suit its anisotropy. Align the mesh with the coefficient's "
            "axes, and make the cells short where it is weak."
        )
    if corners.shape[2] == 2:
        return found
    if images.too_thin:
        found.append("the domain is hundreds of times thinner than a fine cell is wide. Use 2D.")
    if images.unmirrored < 0.25 * reach.across:
        found.append(f"a corner that is no right angle lies within a fine cell of it. {_REFINE}")
    if not part.is_point and np.linalg.norm(np.diff(part.ends, axis=0)) < 2 * part.radius:
        found.append("it is shorter than its bore is wide. Give it as a point, for a sphere.")
    if _hides_layers(region, part, contrast):
        found.append(
            "the fine cells are flat across it, and a layer of another coefficient is nearer than "
            "they are wide. Use more coarse cells across the well, along the layers."
        )
    return found


def _hides_layers(region: Neighbourhood, part: Completion, contrast: Array) -> bool:
    """Tell whether whole cells of a very different A lie well within the width of the well's."""
    reach, corners = region.reach, region.mesh_part.corners
    nearest = reach.distances(corners).min(axis=1)
    spread = np.linalg.svd(
        part.singularity.stretched(part.corners - part.corners[:, :1] + part.ends[0]),
        compute_uv=False,
    )
    flat = np.median(spread[:, 0] / spread[:, -1]) > 6
    return bool(flat and (contrast[nearest < 0.2 * reach.across] > np.log(3)).any())


def warn_of_doubts(part: Completion, found: list[str]) -> None:
    """Issue the warnings of `doubts`."""
    for doubt in found:
        warn(f"The bore pressure of well '{part.well.name}' is uncertain: {doubt}")


def require_off_interface(region: Neighbourhood, part: Completion) -> None:
    """Refuse a well too near a Γ where the meshes do not match: its near field needs one mesh."""
    if region.touches_interface or region.to_interface < 1:
        raise InputError(
            f"Well '{part.well.name}' is within a fine cell of Γ, where the two fine meshes do not "
            "match. Extend the fine region around all of it, or raise that region's refinement."
        )


def resistance_scales(parts: list[Completion]) -> Array:
    """Return the s for which s R s has entries like the logarithm of a ratio of radii."""
    return np.sqrt(np.concatenate([2 * np.pi * part.conductances for part in parts]))


def bounded_below(parts: list[Completion], widths: Array, resistances: Array) -> Array:
    """Remove what would make the wells flow against their pressure, and warn if that is much.

    A mesh is stiffer than the medium, so the near fields of bores that are thin beside the cells'
    stretched `widths` form a positive matrix. The model for 3D may break that on very rough A.
    """
    if not parts or len(parts[0].tensor) == 2:
        return resistances
    scale = resistance_scales(parts)
    radii = [np.full(len(p), p.singularity.stretched_radius(p.radius)) for p in parts]
    allowance = 4 * np.maximum(np.log(np.concatenate(radii) / (0.12 * widths)), 0.0)
    values, vectors = np.linalg.eigh(scale * resistances * scale[:, None] + np.diag(allowance))
    change = vectors * np.maximum(LEAST_RESISTANCE - values, 0.0) @ vectors.T
    change[np.abs(change) < 1e-12] = 0.0  # round-off must not join distant wells
    if change.max() > 0.3:
        part = [part for part in parts for _ in part.strengths][change.diagonal().argmax()]
        warn_of_doubts(
            part, ["the coefficient jumps too much within a fine cell of it. Raise the refinement."]
        )
    return resistances + change / scale / scale[:, None]


def compare_with_peaceman(parts: list[Completion], green: Array, classical: Array) -> None:
    """Warn of the wells for which Peaceman's equivalent radius is off by more than a third."""
    of_segments = [part for part in parts for _ in part.strengths]
    for part, errors in zip(of_segments, np.abs(classical - green), strict=True):
        if 2 * np.pi * part.conductances.sum() * errors.max() > 0.3:
            warn(
                f"Peaceman's model does not suit well '{part.well.name}'. It is for a well on a "
                "node of a regular grid in a uniform isotropic medium, away from boundaries and "
                'other wells. Use well_model = "green".'
            )


def on_axis(part: Completion, points: Array) -> Array:
    """Return the mask of the points on a well's axis, where its singular part has no value."""
    return simplex.distances(points, *part.ends) < 1e-6 * part.well.radius
