"""The split of a simplex mesh's boundary into named parts.

A part has whole coarse facets. Where its marker cuts one, it has shares of the fine facets there.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import scipy.sparse

from felod_dolfinx.mesh import simplex
from felod_dolfinx.mesh.coarse import CoarseMesh
from felod_dolfinx.mesh.fine import FineMesh
from felod_dolfinx.mesh.regions import marked, marked_points, tagged
from felod_dolfinx.problem.boundary import (
    SIDES,
    Condition,
    FixedFlux,
    FixedValue,
    check_boundary,
    off_the_facets,
)
from felod_dolfinx.problem.coverage import Coverage, covered, in_simplices, in_tolerance
from felod_dolfinx.runtime.arrays import Array, Sparse
from felod_dolfinx.runtime.exceptions import InputError, suggestion, warn
from felod_dolfinx.runtime.parallel import on_all_ranks, total


class Facets(NamedTuple):
    """Owned fine facets, as cells and opposite corners; a part's share of each, and its centre."""

    cells: Array
    opposite: Array
    shares: Array
    centres: Array

    @classmethod
    def of(cls, mesh: FineMesh, mask: Array) -> "Facets":
        """Return all that lie on a mask of coarse facets."""
        cells, opposite = mesh.boundary_facets(mask)
        centres = mesh.x[mesh.facet_dofs(cells, opposite)].mean(axis=1)
        return cls(cells, opposite, np.ones(len(cells)), centres)

    def only(self, chosen: Array) -> "Facets":
        """Return some of them."""
        return Facets(*(column[chosen] for column in self))

    def areas(self, mesh: FineMesh) -> Array:
        """Return the areas of the shares."""
        whole = simplex.facet_areas(mesh.x[mesh.cells[self.cells]])
        return self.shares * whole[np.arange(len(whole)), self.opposite]  # type: ignore[no-any-return]

    @property
    def keys(self) -> Array:
        """A number for each."""
        return 4 * self.cells.astype(np.int64) + self.opposite


@dataclass(frozen=True)
class BoundaryPart:
    """A condition on a (cell, corner) mask of coarse facets, which `is_inner` for a river.

    It has `cut` if it shares further coarse facets with other parts.
    """

    name: str
    condition: Condition
    facets: Array
    is_inner: bool = False
    cut: Facets | None = None

    @property
    def is_fixed(self) -> bool:
        """Whether the value is given here."""
        return isinstance(self.condition, FixedValue)

    def fine_facets(self, mesh: FineMesh) -> Facets:
        """Return all of it."""
        whole = Facets.of(mesh, self.facets)
        if self.cut is None:
            return whole
        return Facets(*map(np.concatenate, zip(whole, self.cut, strict=True)))


def _marked_vertices(coarse: CoarseMesh, vertices: Array) -> Array:
    """Return for each facet how many of its vertices are in a mask."""
    chosen = vertices[coarse.cells]
    return chosen.sum(axis=1, keepdims=True) - chosen  # type: ignore[no-any-return]


def _side(coarse: CoarseMesh, name: str) -> Array:
    axis, end = divmod(SIDES.index(name), 2)
    ends = coarse.bounds[:, axis]
    on_side = np.abs(coarse.x[:, axis] - ends[end]) < 1e-9 * np.ptp(ends)
    return _marked_vertices(coarse, on_side) == coarse.dim  # type: ignore[no-any-return]


def _cover(mesh: FineMesh, comm: MPI.Comm, part: BoundaryPart, corners: Array) -> Coverage:
    def marks(x: Array) -> Array:
        points = mesh.topology.points(x)
        return marked_points(part.condition.where, points, f"boundary.{part.name}")

    place = in_simplices(corners.__getitem__)
    return covered(comm, marks, corners.mean(axis=1), place, mesh.dim - 1)


def _normals(coarse: CoarseMesh, mask: Array) -> Array:
    cells, opposite = np.nonzero(mask)
    slopes = simplex.gradients(coarse.corners[cells])[np.arange(len(cells)), opposite]
    return slopes / np.linalg.norm(slopes, axis=1, keepdims=True)  # type: ignore[no-any-return]


def _round_a_corner(coarse: CoarseMesh, cut: Array, whole: Array) -> Array:
    """Tell for each cut facet whether it meets whole ones, but only at sharp angles."""

    def vertices(mask: Array) -> Sparse:
        own = coarse.cells[mask.nonzero()[0]][
            ~np.eye(coarse.dim + 1, dtype=bool)[mask.nonzero()[1]]
        ]
        starts = coarse.dim * np.arange(mask.sum() + 1)
        return scipy.sparse.csr_array((1 + 0 * own, own, starts), (mask.sum(), len(coarse.x)))

    first, second = (vertices(cut) @ vertices(whole).T).nonzero()
    smooth = (_normals(coarse, cut)[first] * _normals(coarse, whole)[second]).sum(axis=1) > 0.8
    return np.isin(np.arange(cut.sum()), np.setdiff1d(first, first[smooth]))


def _coarse_shares(mesh: FineMesh, part: BoundaryPart, candidates: Array) -> Array:
    """Return a marker's share of each coarse facet. The part has those with all vertices in it."""
    coarse, at = mesh.topology.surface, np.nonzero(candidates)
    with on_all_ranks(mesh.comm):
        cover = _cover(mesh, MPI.COMM_SELF, part, simplex.facet_corners(coarse.corners, *at))
    shares = np.zeros(candidates.shape)
    shares[at[0][cover.pieces], at[1][cover.pieces]] = cover.shares
    shares[part.facets & (shares == 0)] = 1.0
    # A slanted boundary may stand for a curve. Its marker holds at a chord's ends alone, or is
    # so loose that it reaches into the sides beyond the curve's ends.
    if not part.is_inner and (np.abs(_normals(coarse, candidates)).max(axis=1) < 1 - 1e-9).any():
        shares[part.facets] = 1.0
        cut = (shares > 0) & (shares < 1)
        shares[cut] *= ~_round_a_corner(coarse, cut, shares == 1)

    at, normals = np.nonzero(shares), _normals(coarse, shares > 0)
    areas = simplex.facet_areas(coarse.corners[at[0]])[np.arange(len(at[0])), at[1]]
    shares[at] *= (shares[at] == 1) | ~in_tolerance(normals, shares[at] * areas)
    is_thin = len(normals) > 1 and shares.max() < 0.1 and not isinstance(part.condition, FixedFlux)
    if is_thin and (normals @ normals[0]).min() < -0.5:
        raise off_the_facets(f"boundary.{part.name}", "only crosses the boundary")
    return shares


def _on_fine_facets(mesh: FineMesh, part: BoundaryPart) -> Facets:
    """Return the fine facets that a marker names, if none bounds the domain or a marked cell."""
    where, label, topology = part.condition.where, f"boundary.{part.name}", mesh.topology
    at_corners = marked(topology, where, mesh.x, label)[mesh.cells[: mesh.cell_index.owned]]
    cells, opposite = np.nonzero(at_corners.sum(axis=1, keepdims=True) - at_corners == mesh.dim)
    centres = mesh.x[mesh.facet_dofs(cells, opposite)].mean(axis=1)
    facets = Facets(cells, opposite, np.ones(len(cells)), centres)
    facets = facets.only(marked(topology, where, centres, label))
    wrong = np.isin(facets.keys, Facets.of(mesh, topology.surface.on_boundary).keys)
    wrong |= marked(topology, where, mesh.midpoints[: mesh.dim, facets.cells].T, label)
    return facets.only(np.full(len(wrong), not total(mesh.comm, wrong.any())))


def _named(mesh: FineMesh, name: str, condition: Condition) -> tuple[BoundaryPart, Array]:
    """Return a part with its whole coarse facets, and the mask of those that it cuts."""
    coarse, where, label = mesh.topology.surface, condition.where, f"boundary.{name}"
    sides, boundary = SIDES[: 2 * coarse.dim], coarse.on_boundary
    if where is None and name in sides:
        facets = _side(coarse, name)
    elif callable(where):
        vertices = _marked_vertices(coarse, marked(coarse, where, coarse.x, label))
        facets = vertices == coarse.dim
    elif (local := tagged(coarse, where, coarse.dim - 1, label)) is not None:
        facets = coarse.facet_mask(local)
    else:
        raise InputError(
            f"{label} is not a side, and has no marker or (facet_tags, value) as `where`. "
            + suggestion(str(name), [*sides, "default"])
        )
    may_be_inner = mesh.has_jumps and not isinstance(condition, FixedFlux)
    is_inner = bool(may_be_inner and facets.any() and not (facets & boundary).any())
    part = BoundaryPart(name, condition, facets if is_inner else facets & boundary, is_inner)
    if callable(where) and not (part.facets.any() or isinstance(condition, FixedFlux)):
        line = _on_fine_facets(mesh, part)
        if total(mesh.comm, len(line.cells)):
            return replace(part, is_inner=True, cut=line), part.facets.copy()
    shares: Array = 1.0 * part.facets
    if callable(where):
        shares = _coarse_shares(mesh, part, ~boundary & (vertices > 0) if is_inner else boundary)
    if not shares.any():
        raise off_the_facets(label, "holds no whole boundary facet of the mesh, nor a part of one")
    if part.is_fixed and not mesh.has_jumps:  # these facets are fine ones, which are not cut
        shares = 1.0 * (shares >= min(0.5, shares.max()))
    return replace(part, facets=shares == 1), (shares > 0) & (shares < 1)


def _shared_out(mesh: FineMesh, part: BoundaryPart, mask: Array) -> Facets:
    """Return a part's shares of the fine facets on a mask of coarse ones. Collective."""
    facets = Facets.of(mesh, mask)
    cover = _cover(mesh, mesh.comm, part, mesh.x[mesh.facet_dofs(facets.cells, facets.opposite)])
    return facets.only(cover.pieces)._replace(shares=cover.shares, centres=cover.centres)


def _rest(mesh: FineMesh, mask: Array, parts: list[BoundaryPart]) -> Facets:
    """Return what the parts leave of the fine facets on a mask of coarse ones. Collective."""
    facets = Facets.of(mesh, mask)
    for cut in (part.cut for part in parts if part.cut is not None and not part.is_inner):
        _, own, other = np.intersect1d(facets.keys, cut.keys, return_indices=True)
        facets.shares[own] -= cut.shares[other]
    if total(mesh.comm, (facets.shares < -0.01).any()):
        names = " and ".join(f"boundary.{part.name}" for part in parts if part.cut is not None)
        raise InputError(f"There is an overlap among {names}. Separate them.")
    return facets.only(facets.shares > 0)


def split_boundary(mesh: FineMesh, conditions: Mapping[str, Condition]) -> list[BoundaryPart]:
    """Share out the boundary. Collective.

    What no condition names takes the default one, under the name of its side of the bounding box,
    or else under "default". A value or a conductance that names no boundary
    facet may lie on inner ones.
    """
    coarse, default = mesh.topology.surface, check_boundary(conditions)
    named = [_named(mesh, *item) for item in conditions.items() if item[0] != "default"]
    parts, shared = list[BoundaryPart](), np.zeros_like(coarse.on_boundary)
    for part, cut in named:
        for other in (other for other, _ in named if other is not part):
            is_hidden = cut.any() and not (part.facets | cut & ~other.facets).any()
            if (other.facets & part.facets).any() or is_hidden:
                raise InputError(
                    f"boundary.{part.name} overlaps boundary.{other.name}. Separate them."
                )
            if (cut & other.facets).any() and (mesh.has_jumps or not other.is_fixed):
                warn(f"boundary.{part.name} reaches into boundary.{other.name}, which prevails.")
            cut &= ~other.facets
        parts.append(replace(part, cut=_shared_out(mesh, part, cut)) if cut.any() else part)
        shared |= cut
    left = coarse.on_boundary & ~np.any([shared & False, *(part.facets for part in parts)], axis=0)
    for name in [*(side for side in SIDES[: 2 * coarse.dim] if side not in conditions), "default"]:
        facets = left.copy() if name == "default" else left & _side(coarse, name)
        left &= ~facets
        rest = _rest(mesh, facets & shared, parts) if (facets & shared).any() else None
        if rest is not None and not total(mesh.comm, (rest.shares > 0.01).any()):
            rest = None
        if rest is not None or (facets & ~shared).any():
            parts.append(BoundaryPart(name, default, facets & ~shared, cut=rest))
    _require_anchored(coarse, parts, shared)
    return parts


def _require_anchored(coarse: CoarseMesh, parts: list[BoundaryPart], shared: Array) -> None:
    pieces = coarse.pieces()
    floating = np.ones(pieces.max() + 1, dtype=bool)
    for part in (part for part in parts if not isinstance(part.condition, FixedFlux)):
        floating[pieces[(part.facets | shared & (part.cut is not None)).any(axis=1)]] = False
    if len(floating) > 1 and floating.any():
        where = coarse.corners[floating[pieces]][0].mean(axis=0)
        raise InputError(
            f"The domain is in {len(floating)} pieces, and the piece that holds {where} has no "
            "fixed value, so its solution is not determined. Fix a value on its boundary, or "
            "solve it as a mesh of its own."
        )
