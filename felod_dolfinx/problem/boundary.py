"""The conditions that a user puts on the boundary, in cells and along lines."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.exceptions import InputError

SIDES = ("xmin", "xmax", "ymin", "ymax", "zmin", "zmax")
#: The terms that every water balance has.
OWN_TERMS = ("source", "wells", "storage")


@dataclass(frozen=True)
class FixedValue:
    """A Dirichlet condition.

    Args:
        value: A number, a function of x, a Function or a `Grid`.
        where: A marker function of the part's points, or ``(facet_tags, value)``. Not needed for
            the names xmin … zmax and "default".
        along: In `inner`, in place of `where`: the points of a line, or a list of such lines.
    """

    value: Any = 0.0
    _: KW_ONLY
    where: Any = None
    along: Any = None


@dataclass(frozen=True)
class FixedFlux:
    """A Neumann condition. Zero closes the boundary.

    Args:
        value: The outflow per unit area, -A∇u·n, in any form that a `FixedValue` takes.
        where: As for `FixedValue`.
    """

    value: Any = 0.0
    _: KW_ONLY
    where: Any = None


@dataclass(frozen=True)
class Conductance:
    """An outflow of ``conductance * (u - level)``.

    It is per area of boundary, per volume of cells, or per length of a line.

    Args:
        level: A number, a function of x or a `Grid`. Where a `Grid` has no data, nothing flows.
        conductance: The same, and not negative.
        where: As for `FixedValue`. A cell or facet that it cuts takes its share.
        along: As for `FixedValue`.
    """

    level: Any
    conductance: Any
    _: KW_ONLY
    where: Any = None
    along: Any = None


Condition = FixedValue | FixedFlux | Conductance


def given_of(condition: Condition) -> Any:
    """Return the value, the flux or the level."""
    return condition.level if isinstance(condition, Conductance) else condition.value


def is_wall(condition: Condition) -> bool:
    """Tell whether a condition lets nothing through."""
    return isinstance(condition, FixedFlux) and np.isscalar(condition.value) and not condition.value


def check_boundary(conditions: Mapping[str, Condition]) -> Condition:
    """Refuse what is no `boundary`, and return its default condition."""
    kinds = isinstance(conditions, Mapping) and conditions.values()
    if kinds is False or not all(isinstance(kind, Condition) for kind in kinds):
        raise InputError(
            "boundary must map names to FixedValue(...), FixedFlux(...) or Conductance(...)."
        )
    for name, condition in conditions.items():
        if getattr(condition, "along", None) is not None:
            raise InputError(f"boundary.{name} lies `along` a line. Move it to `inner`.")
    default = conditions.get("default", FixedValue())
    if default.where is not None:
        raise InputError("boundary.default takes all that is left, so it cannot have `where`.")
    return default


def segments_of(name: str, condition: FixedValue | Conductance, dim: int) -> Array:
    """Return the straight pieces of a condition's lines, with shape (pieces, 2, dim)."""
    if condition.where is not None:
        raise InputError(f"inner.{name} has both `where` and `along`. Keep one.")
    try:
        given = condition.along if np.ndim(condition.along[0]) == 2 else [condition.along]
        lines = [np.asarray(line, dtype=float) for line in given]
    except (TypeError, ValueError, LookupError):
        lines = [np.empty(0)]
    if not all(x.shape[1:] == (dim,) and len(x) > 1 and np.isfinite(x).all() for x in lines):
        raise InputError(f"inner.{name}: a line needs two or more points of {dim} numbers each.")
    pieces = np.concatenate([np.stack([x[:-1], x[1:]], axis=1) for x in lines])
    return pieces[(pieces[:, 0] != pieces[:, 1]).any(axis=1)]  # type: ignore[no-any-return]


def lines_of(inner: Mapping[str, Condition], dim: int) -> dict[str, Array]:
    """Return the straight pieces of all conditions that lie along lines."""
    return {
        name: segments_of(name, each, dim)
        for name, each in inner.items()
        if not isinstance(each, FixedFlux) and each.along is not None
    }


def no_active_cell(label: str) -> InputError:
    """Return the error for a condition that would do nothing."""
    return InputError(
        f"{label} touches no active cell, or none in which it has data, so it would do nothing. "
        "Move it, or remove it. A head on the rim of the active cells can go under `inner`."
    )


def off_the_facets(label: str, fault: str) -> InputError:
    """Return the error for a marker that finds nothing, or only the ends of a line."""
    return InputError(
        f"{label} {fault}. If it is a line that follows no facets of the mesh, put it under "
        "`inner`, with its points as `along`."
    )
