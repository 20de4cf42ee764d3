"""Boundary conditions, and the split of the boundary into named parts."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from felod_dolfinx.mesh.coarse import CoarseMesh
from felod_dolfinx.mesh.regions import marked, tagged
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.exceptions import InputError, suggestion

SIDES = ("xmin", "xmax", "ymin", "ymax", "zmin", "zmax")
#: The terms that every water balance has.
OWN_TERMS = ("source", "wells", "storage")


@dataclass(frozen=True)
class FixedValue:
    """A Dirichlet condition.

    Args:
        value: A number, a function of x or a Function.
        where: A marker function that holds at all vertices of the part's coarse facets, or
            ``(facet_tags, value)``. Not needed for the names xmin … zmax and "default".
    """

    value: Any = 0.0
    _: KW_ONLY
    where: Any = None


@dataclass(frozen=True)
class FixedFlux:
    """A Neumann condition. Zero closes the boundary.

    Args:
        value: The outflow per unit area, -A∇u·n: a number, a function of x or a Function.
        where: As for `FixedValue`.
    """

    value: Any = 0.0
    _: KW_ONLY
    where: Any = None


@dataclass(frozen=True)
class Conductance:
    """An outflow of ``conductance * (u - level)``, per area of boundary or per volume of cells.

    Args:
        level: A number, a function of x or a `Grid`.
        conductance: The same, and not negative.
        where: As for `FixedValue`. In `inner`, and with finite volumes, it marks midpoints.
    """

    level: Any
    conductance: Any
    _: KW_ONLY
    where: Any = None


Condition = FixedValue | FixedFlux | Conductance


@dataclass(frozen=True)
class BoundaryPart:
    """A condition on a (cell, corner) mask of coarse facets, which `is_inner` for a river."""

    name: str
    condition: Condition
    facets: Array
    is_inner: bool = False

    @property
    def is_fixed(self) -> bool:
        """Whether the value is given here."""
        return isinstance(self.condition, FixedValue)


def _all_vertices(coarse: CoarseMesh, vertices: Array) -> Array:
    """Return the mask of the facets whose vertices are all in a mask."""
    chosen = vertices[coarse.cells]
    return chosen.sum(axis=1, keepdims=True) - chosen == coarse.dim


def _side(coarse: CoarseMesh, name: str) -> Array:
    axis, end = divmod(SIDES.index(name), 2)
    ends = coarse.bounds[:, axis]
    return _all_vertices(coarse, np.abs(coarse.x[:, axis] - ends[end]) < 1e-9 * np.ptp(ends))


def _facets(coarse: CoarseMesh, name: str, where: object) -> Array:
    sides, label = SIDES[: 2 * coarse.dim], f"boundary.{name}"
    if where is None and name in sides:
        return _side(coarse, name)
    if callable(where):
        return _all_vertices(coarse, marked(coarse, where, coarse.x, label))
    if (local := tagged(coarse, where, coarse.dim - 1, label)) is not None:
        return coarse.facet_mask(local)
    raise InputError(
        f"{label} is not a side, and has no marker or (facet_tags, value) as `where`. "
        + suggestion(str(name), [*sides, "default"])
    )


def split_boundary(
    coarse: CoarseMesh, conditions: Mapping[str, Condition], *, inner_facets: bool
) -> list[BoundaryPart]:
    """Give every boundary facet one part. Collective.

    Facets that no condition names take the default one, under the name of their side of the
    bounding box, or else under "default". With `inner_facets`, a value or a conductance that
    names no boundary facet may lie on inner ones.
    """
    kinds = isinstance(conditions, Mapping) and conditions.values()
    if kinds is False or not all(isinstance(kind, Condition) for kind in kinds):
        raise InputError(
            "boundary must map names to FixedValue(...), FixedFlux(...) or Conductance(...)."
        )
    default = conditions.get("default", FixedValue())
    if default.where is not None:
        raise InputError("boundary.default takes all that is left, so it cannot have `where`.")
    boundary = coarse.on_boundary
    left, parts = boundary.copy(), list[BoundaryPart]()
    for name, condition in conditions.items():
        if name == "default":
            continue
        facets = _facets(coarse, name, condition.where)
        is_inner = inner_facets and not (
            isinstance(condition, FixedFlux) or (facets & boundary).any()
        )
        facets = facets if is_inner else facets & boundary
        if not facets.any():
            raise InputError(
                f"boundary.{name} holds no whole boundary facet of the mesh that was given."
            )
        for other in parts:
            if (other.facets & facets).any():
                raise InputError(f"boundary.{name} overlaps boundary.{other.name}. Separate them.")
        parts.append(BoundaryPart(name, condition, facets, is_inner))
        left &= ~facets
    for name in [*(side for side in SIDES[: 2 * coarse.dim] if side not in conditions), "default"]:
        facets = left.copy() if name == "default" else left & _side(coarse, name)
        if facets.any():
            parts.append(BoundaryPart(name, default, facets))
            left &= ~facets
    _require_anchored(coarse, parts)
    return parts


def _require_anchored(coarse: CoarseMesh, parts: list[BoundaryPart]) -> None:
    pieces = coarse.pieces()
    floating = np.ones(pieces.max() + 1, dtype=bool)
    for part in parts:
        floating[pieces[part.facets.any(axis=1) & (not isinstance(part.condition, FixedFlux))]] = (
            False
        )
    if len(floating) > 1 and floating.any():
        where = coarse.corners[floating[pieces]][0].mean(axis=0)
        raise InputError(
            f"The domain is in {len(floating)} pieces, and the piece that holds {where} has no "
            "fixed value, so its solution is not determined. Fix a value on its boundary, or "
            "solve it as a mesh of its own."
        )
