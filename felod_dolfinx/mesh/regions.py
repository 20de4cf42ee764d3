"""Ways to choose the fine region Ω₁ among the coarse cells."""

import contextlib
import functools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import dolfinx
import numpy as np
import numpy.typing as npt
import scipy.spatial

from felod_dolfinx.decomposition.coarse_grid import holds
from felod_dolfinx.mesh.cells import CellTable, Selectable
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.exceptions import InputError, require_point, require_whole, warn
from felod_dolfinx.runtime.parallel import on_all_ranks

#: The share of an error's square that may lie outside the region around it.
_UNMARKED = 0.25


@dataclass(frozen=True)
class Region:
    """A rule that picks coarse cells. Join two with ``|``."""

    select: Callable[[Selectable], Array]

    def __or__(self, other: "Region") -> "Region":
        """Return the union."""
        return Region(lambda coarse: self.select(coarse) | other.select(coarse))


#: A `Region`, a marker function of x, cell indices, (tags, value), or None for no cell.
RegionLike = Region | Callable[[Array], Array] | Array | Sequence[object] | None


@dataclass(frozen=True)
class ErrorMap:
    """An error's part in each coarse cell, and the corners of those."""

    cells: Array
    corners: Array


def _at_largest(error: ErrorMap, coarse: Selectable) -> Array:
    """Mark by Dörfler's rule, and return the cells at the marked ones. Collective."""
    squares = np.sort(error.cells**2)
    unmarked = np.count_nonzero(np.cumsum(squares) < _UNMARKED * squares.sum())
    marked = error.corners[error.cells**2 > (1 - 1e-6) * squares[unmarked]]  # and their equals
    centres, dim = marked.mean(axis=1), marked.shape[2]

    def in_marked(x: Array) -> Array:
        mask, reaches = np.zeros(len(x), dtype=bool), np.ptp(marked, axis=1).sum(axis=1)
        found = scipy.spatial.KDTree(x[:, :dim]).query_ball_point(centres, reaches)
        for corners, near in zip(marked, found, strict=True):
            mask[near] |= holds(corners, x[near, :dim])
        return mask

    chosen = coarse.with_midpoints(in_marked)
    for centre in centres if len(coarse) < len(error.cells) else ():  # larger cells hold them
        with contextlib.suppress(InputError):  # a grid cell's centre may lie outside the domain
            chosen |= coarse.touched_by(centre)
    return chosen


def around(targets: Iterable[object] | ErrorMap, *, layers: int | None = None) -> Region:
    """Pick the coarse cells at wells, at points or at an error, and some layers around them.

    Args:
        targets: Wells and points. The word "corners" stands for all re-entrant corners. The
            result of `estimate_error` stands for the fewest of its coarse cells without which the
            energy error would be halved. The new coarse cells need not be the same.
        layers: How many rings of cells to add. Default: 1 in 2D; 0 in 3D, where each unknown on
            the fine region's large surface costs a corrector.
    """
    is_one = isinstance(targets, str | ErrorMap) or hasattr(targets, "segment")
    listed = [targets] if is_one else list(targets)  # type: ignore[arg-type]
    if layers is not None:
        require_whole("layers", layers, 0)

    def select(coarse: Selectable) -> Array:
        chosen = np.zeros(len(coarse), dtype=bool)
        for target in listed:
            if isinstance(target, ErrorMap):
                chosen |= _at_largest(target, coarse)
            else:
                chosen |= coarse.touched_by(target)
        return coarse.grow(chosen, 3 - coarse.dim if layers is None else layers)

    return Region(select)


def in_boxes(boxes: Iterable[object]) -> Region:
    """Pick the coarse cells whose midpoint is in a box, each given as (lower, upper) corners."""
    listed = list(boxes)

    def select(coarse: Selectable) -> Array:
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


def _within(lower: Sequence[float], upper: Sequence[float], x: Array) -> Array:
    return ((x[:, : len(lower)] >= lower) & (x[:, : len(lower)] <= upper)).all(axis=1)  # type: ignore[no-any-return]


def marked_points(marker: Callable[[Array], npt.ArrayLike], points: Array, name: str) -> Array:
    """Evaluate a marker function at points of shape (3, n), on this rank alone."""
    try:
        result = np.asarray(marker(points))
    except Exception as error:
        raise InputError(f"The marker of {name} raised {error!r}.") from error
    if result.shape != points.shape[1:] or result.dtype != bool:
        raise InputError(f"The marker of {name} must return one boolean for each point.")
    return result


def marked(
    coarse: CellTable, marker: Callable[[Array], npt.ArrayLike], x: Array, name: str
) -> Array:
    """Evaluate a marker function at rows of coordinates. Collective."""
    with on_all_ranks(coarse.comm):
        result = marked_points(marker, coarse.points(x), name)
    return result


def tagged(coarse: CellTable, where: object, dim: int, name: str) -> Array | None:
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


def listed_cells(coarse: CellTable, region: object) -> Any:
    """Return the local cells of a `fine_region` that is tags, indices or None. Collective."""
    if (cells := tagged(coarse, region, coarse.dim, "fine_region")) is not None:
        return cells
    return [] if region is None else region


def select_cells(coarse: CellTable, region: RegionLike) -> Array:
    """Return the mask of the cells that any form of `fine_region` names. Collective."""
    if isinstance(region, Region):
        mask = region.select(coarse)
    elif callable(region):
        mask = coarse.with_midpoints(lambda x: marked(coarse, region, x, "fine_region"))
    else:
        mask = coarse.cell_mask(listed_cells(coarse, region))
    if len(set(coarse.comm.allgather(np.packbits(mask).tobytes()))) > 1:
        raise InputError(
            "fine_region differs between the ranks. Give all the same wells or marker."
        )
    return mask
