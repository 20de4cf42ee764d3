"""Refinement of Ω₁ beyond h, graded towards points and lines.

An edge is bisected when it is longer than the size wanted at its midpoint, and each cell bisects
the longest such edge first. Both rules look at the edge alone, so the mesh stays conforming. The
wanted size returns to h before Γ, where the two fine meshes therefore match.
"""

import itertools
from dataclasses import dataclass

import numpy as np

from felod_dolfinx.mesh import simplex
from felod_dolfinx.mesh.children import Children, FineCells
from felod_dolfinx.mesh.coarse import CoarseMesh
from felod_dolfinx.mesh.lattice import lattice_of
from felod_dolfinx.runtime.arrays import Array, label_rows, offsets_of
from felod_dolfinx.runtime.exceptions import InputError, warn

#: Every rank holds the graded cells, so their number is bounded.
MAX_GRADED_CELLS = 5_000_000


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
    coarse: CoarseMesh, inside: Array, n: int, segment: Array, levels: int
) -> _Target | None:
    start, end = segment
    touched = coarse.meeting(start, end)
    if len(touched) == 0:
        raise InputError(f"refine_towards: {start} is outside the domain.")
    diameters = simplex.diameters(coarse.corners)
    reach = 2 * diameters[touched].max()
    gap = simplex.distances(coarse.corners, start, end).min(axis=1) - diameters
    halves = lattice_of(coarse.dim, 2 * n).weights  # the midpoints of all lattice edges
    for cell in np.flatnonzero(~inside & (gap < reach)):
        reach = min(reach, simplex.distances(halves @ coarse.corners[cell], start, end).min())
    cells = np.flatnonzero(inside & (gap < reach))
    shapes = lattice_of(coarse.dim, n).shapes
    h = max((simplex.diameters(shapes @ coarse.corners[cell]).max() for cell in cells), default=0)
    if not inside[touched].all() or reach <= h:
        warn(f"The mesh is not graded towards {start}: widen the fine region around it.")
        return None
    return _Target(start, end, h, reach, h / 2**levels, cells)


def grade(
    coarse: CoarseMesh, inside: Array, n: int, segments: Array, levels: int, counts: Array
) -> FineCells:
    """Refine the lattice in Ω₁ towards segments, and add the new nodes to `counts`.

    Args:
        coarse: The coarse mesh.
        inside: The mask of Ω₁.
        n: The ratio H/h.
        segments: Start and end of each target; they coincide for a point.
        levels: The smallest edges are about ``h / 2**levels``.
        counts: The number of nodes in each coarse entity. Changed in place.

    Returns:
        All fine cells of the coarse cells that have changed.
    """
    found = [_target(coarse, inside, n, segment, levels) for segment in segments]
    targets = [target for target in found if target is not None]
    if not targets:
        return no_cells(coarse.dim)
    lattice = lattice_of(coarse.dim, n)
    regular = Children(coarse, lattice, no_cells(coarse.dim))
    cells = regular.describe(regular.of(np.unique(np.concatenate([t.cells for t in targets]))))
    parent, subset = cells.parent, cells.subset
    entity = coarse.entities[parent[:, None], subset]
    nodes, count = label_rows(np.stack([entity.ravel(), cells.rank.ravel()], axis=1))
    nodes = nodes.reshape(subset.shape)
    x, rank = np.empty((count, coarse.dim)), np.empty(count, dtype=np.int64)
    x[nodes], rank[nodes] = cells.corners, cells.rank

    ends = np.array(list(itertools.combinations(range(coarse.dim + 1), 2)))
    known: dict[int, int] = {}
    done = []
    while len(parent):
        pairs = np.sort(nodes[:, ends], axis=2)
        first, second = x[pairs[..., 0]], x[pairs[..., 1]]
        length = np.linalg.norm(first - second, axis=2)
        marked = length > np.min([t.size((first + second) / 2) for t in targets], axis=0)
        split = marked.any(axis=1)
        done.append((parent[~split], subset[~split], nodes[~split]))
        if len(done) > 100 + 20 * levels or 2 * split.sum() + len(known) > MAX_GRADED_CELLS:
            raise InputError(
                f"The grading passes the limit of {MAX_GRADED_CELLS} cells. Lower extra_levels."
            )
        parent, subset, nodes = parent[split], subset[split], nodes[split]
        keys = (pairs[..., 0] * 2**31 + pairs[..., 1])[split]
        score = np.where(marked, np.round(length / targets[0].smallest * 2**12), -1)[split]
        edge = np.where(score == score.max(axis=1, keepdims=True), keys, -1).argmax(axis=1)
        rows, (a, b) = np.arange(len(edge)), ends[edge].T
        joined = subset[rows, a] | subset[rows, b]

        edges, sample, inverse = np.unique(keys[rows, edge], return_index=True, return_inverse=True)
        middle = np.array(
            [known.setdefault(key, count + len(known)) for key in edges.tolist()], int
        )
        new = sample[middle >= len(x)]
        x = np.vstack([x, (x[nodes[new, a[new]]] + x[nodes[new, b[new]]]) / 2])
        rank = np.append(rank, _append_nodes(coarse.entities[parent[new], joined[new]], counts))

        halves = np.concatenate([rows, rows + len(rows)]), np.concatenate([a, b])
        parent, subset, nodes = np.tile(parent, 2), np.tile(subset, (2, 1)), np.tile(nodes, (2, 1))
        subset[halves], nodes[halves] = np.tile(joined, 2), np.tile(middle[inverse], 2)

    parent, subset, nodes = (np.concatenate(part) for part in zip(*done, strict=True))
    keep = np.flatnonzero(np.bincount(parent)[parent] > len(lattice.cells))
    keep = keep[np.argsort(parent[keep], kind="stable")]
    return FineCells(parent[keep], subset[keep], rank[nodes[keep]], x[nodes[keep]])


def _append_nodes(entities: Array, counts: Array) -> Array:
    """Give new nodes the next free numbers within their entities."""
    added = np.bincount(entities, minlength=len(counts))
    position = np.argsort(np.argsort(entities, kind="stable"))
    rank = counts[entities] + position - offsets_of(added)[entities]
    counts += added
    return rank
