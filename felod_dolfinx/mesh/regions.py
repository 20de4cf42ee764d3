"""Ways to choose the fine region Ω₁ among the coarse cells."""

import functools
import itertools
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import dolfinx
import numpy as np

from felod_dolfinx.mesh import simplex
from felod_dolfinx.mesh.cells import CellTable
from felod_dolfinx.mesh.coarse import CoarseMesh
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.exceptions import InputError, require_point, require_whole, warn
from felod_dolfinx.runtime.parallel import on_all_ranks


@dataclass(frozen=True)
class Region:
    """A rule that picks coarse cells. Join two with ``|``."""

    select: Callable[[CellTable], Array]

    def __or__(self, other: "Region") -> "Region":
        """Return the union."""
        return Region(lambda coarse: self.select(coarse) | other.select(coarse))


def segments_of(targets: Iterable[Any], coarse: CellTable) -> Array:
    """Return start and end of each target: a well, a point, or the word "corners"."""
    found = [np.empty((0, 2, coarse.dim))]
    for target in targets:
        if isinstance(target, str) and target == "corners":
            found.append(reentrant_corners(coarse.surface))
        elif hasattr(target, "segment"):
            found.append(target.segment(coarse)[None])
        else:
            point = require_point("A point", target, (coarse.dim,))
            found.append(np.array([[point, point]]))
    return np.concatenate(found)


def around(targets: Iterable[Any], *, layers: int | None = None) -> Region:
    """Pick the coarse cells that touch wells or points, and some layers of cells around them.

    Args:
        targets: Wells and points. The word "corners" stands for all re-entrant corners.
        layers: How many rings of cells to add. Default: 1 in 2D; 0 in 3D, where each unknown on
            the fine region's large surface costs a corrector.
    """
    listed = [targets] if isinstance(targets, str) or hasattr(targets, "segment") else list(targets)
    if layers is not None:
        require_whole("layers", layers, 0)

    def select(coarse: CellTable) -> Array:
        chosen = np.zeros(len(coarse), dtype=bool)
        for start, end in segments_of(listed, coarse):
            cells = coarse.touching(start, end)
            if not cells.any():
                raise InputError(f"The point {start} of the fine region is outside the domain.")
            chosen |= cells
        return coarse.grow(chosen, 3 - coarse.dim if layers is None else layers)

    return Region(select)


def in_boxes(boxes: Iterable[Any]) -> Region:
    """Pick the coarse cells whose midpoint is in a box, each given as (lower, upper) corners."""
    listed = list(boxes)

    def select(coarse: CellTable) -> Array:
        chosen = np.zeros(len(coarse), dtype=bool)
        for box in listed:
            if not isinstance(box, list | tuple | np.ndarray) or len(box) != 2:
                raise InputError(f"boxes: give each as [lower corner, upper corner], not {box!r}.")
            lower, upper = (require_point("A corner in boxes", end, (coarse.dim,)) for end in box)
            if not np.less(lower, upper).all():
                raise InputError(f"boxes: in {box!r} the first corner must be below the second.")
            inside = coarse.with_midpoints(functools.partial(_within, lower, upper))
            if not inside.any():
                warn(f"The box {box!r} holds no midpoint of a coarse cell. Make it larger.")
            chosen |= inside
        return chosen

    return Region(select)


def _within(lower: Any, upper: Any, x: Array) -> Array:
    return ((x[:, : len(lower)] >= lower) & (x[:, : len(lower)] <= upper)).all(axis=1)  # type: ignore[no-any-return]


def reentrant_corners(coarse: CoarseMesh) -> Array:
    """Return the boundary's vertices (2D) or edges (3D) with an inner angle above 200°."""
    slopes = simplex.gradients(coarse.corners)
    slopes /= np.linalg.norm(slopes, axis=2, keepdims=True)
    angles = np.zeros(len(coarse.entity_dims))
    segments = np.zeros((len(angles), 2), dtype=np.int64)
    for i, j in itertools.combinations(range(coarse.dim + 1), 2):
        rest = [k for k in range(coarse.dim + 1) if k not in (i, j)]
        ridges = coarse.entities[:, sum(2**k for k in rest)]
        cosines = np.clip(-(slopes[:, i] * slopes[:, j]).sum(axis=1), -1, 1)
        np.add.at(angles, ridges, np.arccos(cosines))
        segments[ridges] = coarse.cells[:, [rest[0], rest[-1]]]
    return coarse.x[segments[coarse.closure(coarse.on_boundary) & (angles > np.radians(200))]]


def marked(coarse: CellTable, marker: Callable[[Array], Any], x: Array, name: str) -> Array:
    """Evaluate a marker function at rows of coordinates. Collective."""
    with on_all_ranks(coarse.comm):
        try:
            result = np.asarray(marker(coarse.points(x)))
        except Exception as error:
            raise InputError(f"The marker of {name} raised {error!r}.") from error
        if result.shape != (len(x),) or result.dtype != bool:
            raise InputError(f"The marker of {name} must return one boolean for each point.")
    return result


def tagged(coarse: CellTable, where: Any, dim: int, name: str) -> Array | None:
    """Return the local entities that ``(tags, values)`` names, or None for other arguments."""
    if isinstance(where, dolfinx.mesh.MeshTags):
        raise InputError(f"{name}: give mesh tags together with a value, as (tags, value).")
    if not (isinstance(where, tuple) and where and isinstance(where[0], dolfinx.mesh.MeshTags)):
        return None
    tags, values = where[0], where[1:]
    if tags.dim != dim or tags.topology.index_map(0) is not coarse.source.topology.index_map(0):
        raise InputError(
            f"{name}: the tags must mark entities of dimension {dim} of the mesh that was given."
        )
    entities = tags.indices[np.isin(tags.values, values)]
    if coarse.comm.allreduce(len(entities)) == 0:
        raise InputError(f"{name}: no entity has the tag {', '.join(map(str, values))}.")
    return entities


def select_cells(coarse: CellTable, region: Any) -> Array:
    """Return the mask of the cells that any form of `fine_region` names. Collective."""
    if isinstance(region, Region):
        mask = region.select(coarse)
    elif callable(region):
        mask = coarse.with_midpoints(lambda x: marked(coarse, region, x, "fine_region"))
    else:
        cells = tagged(coarse, region, coarse.dim, "fine_region")
        mask = coarse.cell_mask(cells if cells is not None else [] if region is None else region)
    if len(set(coarse.comm.allgather(np.packbits(mask).tobytes()))) > 1:
        raise InputError(
            "fine_region differs between the ranks. Give all the same wells or marker."
        )
    return mask
