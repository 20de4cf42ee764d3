"""Refinement of Ω₁ beyond h, graded towards points and lines.

Unless Ω₁'s mesh is free, the wanted size returns to h before Γ, so that the two fine meshes match.
"""

from dataclasses import dataclass

import numpy as np

from felod_dolfinx.mesh import simplex
from felod_dolfinx.mesh.children import Children, FineCells
from felod_dolfinx.mesh.coarse import CoarseMesh
from felod_dolfinx.mesh.edge_bisection import bisect_edges
from felod_dolfinx.mesh.lattice import lattice_of
from felod_dolfinx.runtime.arrays import Array, label_rows, offsets_of
from felod_dolfinx.runtime.exceptions import InputError, warn


@dataclass(frozen=True)
class _Target:
    start: Array
    end: Array
    h: float
    reach: float
    smallest: float
    cells: Array

    def size(self, points: Array) -> Array:
        """Return the longest edge wanted at each point."""
        r = simplex.distances(points, self.start, self.end)
        graded = np.maximum(np.minimum(self.h * np.sqrt(r / self.reach), r / 2), self.smallest)
        blended = np.maximum(graded, self.h - (self.reach - r))
        return np.where(r < self.reach * (1 - 1e-9), blended * (1 + 1e-9), np.inf)


def no_cells(dim: int) -> FineCells:
    """Return the grading of a mesh that has none."""
    names = np.empty((0, dim + 1), dtype=np.int64)
    return FineCells(np.empty(0, dtype=np.int64), names, names, np.empty((0, dim + 1, dim)))


def _target(
    coarse: CoarseMesh, inside: Array, n: int, segment: Array, extra_levels: int, is_free: bool
) -> _Target | None:
    start, end = segment
    touched = coarse.meeting(start, end)
    if len(touched) == 0:
        raise InputError(f"refine_towards: {start} is outside the domain.")
    diameters = simplex.diameters(coarse.corners)
    reach = 2 * diameters[touched].max()
    gap = simplex.distances(coarse.corners, start, end).min(axis=1) - diameters
    halves = lattice_of(coarse.dim, 2 * n).weights  # the midpoints of all lattice edges
    for cell in np.flatnonzero(~inside & (gap < reach) & (not is_free)):
        reach = min(reach, simplex.distances(halves @ coarse.corners[cell], start, end).min())
    cells = np.flatnonzero(inside & (gap < reach))
    shapes = lattice_of(coarse.dim, n).shapes
    h = max((simplex.diameters(shapes @ coarse.corners[cell]).max() for cell in cells), default=0)
    if not (inside[touched].any() if is_free else inside[touched].all()) or reach <= h:
        warn(f"The mesh is not graded towards {start}: widen the fine region around it.")
        return None
    return _Target(start, end, h, reach, h / 2**extra_levels, cells)


def grade(
    coarse: CoarseMesh,
    inside: Array,
    n: int,
    segments: Array,
    extra_levels: int,
    counts: Array,
    is_free: bool,
) -> FineCells:
    """Refine the lattice in Ω₁ towards segments, and add the new nodes to `counts`.

    Args:
        coarse: The coarse mesh.
        inside: The mask of Ω₁.
        n: The ratio H/h.
        segments: Start and end of each target; they coincide for a point.
        extra_levels: The smallest edges are about ``h / 2**extra_levels``.
        counts: The number of nodes in each coarse entity. Changed in place.
        is_free: Whether the grading may reach Γ.

    Returns:
        All fine cells of the coarse cells that have changed.
    """
    wanted = [_target(coarse, inside, n, segment, extra_levels, is_free) for segment in segments]
    targets = [target for target in wanted if target is not None]
    if not targets:
        return no_cells(coarse.dim)
    lattice = lattice_of(coarse.dim, n)
    regular = Children(coarse, lattice, no_cells(coarse.dim))
    cells = regular.describe(regular.of(np.unique(np.concatenate([t.cells for t in targets]))))
    parent, subset = cells.parent, cells.subset
    entity = coarse.entities[parent[:, None], subset]
    nodes, count = label_rows(np.stack([entity.ravel(), cells.number.ravel()], axis=1))
    nodes = nodes.reshape(subset.shape)
    x, number = np.empty((count, coarse.dim)), np.empty(count, dtype=np.int64)
    x[nodes], number[nodes] = cells.corners, cells.number

    def size(points: Array) -> Array:
        return np.min([target.size(points) for target in targets], axis=0)

    found = bisect_edges(x, nodes, parent, subset, size, targets[0].smallest)
    added = _append_nodes(coarse.entities[found.new_parent, found.new_subset], counts)
    x, number = found.x, np.append(number, added)
    parent, subset, nodes = found.parent, found.subset, found.cells
    keep = np.flatnonzero(np.bincount(parent)[parent] > len(lattice.cells))
    keep = keep[np.argsort(parent[keep], kind="stable")]
    return FineCells(parent[keep], subset[keep], number[nodes[keep]], x[nodes[keep]])


def _append_nodes(entities: Array, counts: Array) -> Array:
    """Give new nodes the next free numbers within their entities."""
    added = np.bincount(entities, minlength=len(counts))
    position = np.argsort(np.argsort(entities, kind="stable"))
    number = counts[entities] + position - offsets_of(added)[entities]
    counts += added
    return number
