"""How much of each cell or facet lies in the region that a marker function describes.

A marker says only yes or no at points. So every piece is tried at a few points. Those on the
region's rim are then tried at thousands, and so are their neighbours, which follows a narrow river
through the pieces where the first points missed it.
"""

from collections.abc import Callable
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.parallel import on_all_ranks, total

#: About how many points the first and the second pass may try in all, and how many at a time.
_FIRST, _SECOND, _CHUNK = 2e6, 1e7, 2**17
_SAMPLES = 2048
_STEPS = np.array([0.6180339887, 0.7548776662])
#: A side of the domain that has less than this share of a part lies in its marker's tolerance.
_SLIVER = 0.02

#: From rows of coordinates to a mask, with no communication.
Marks = Callable[[Array], Array]
#: From pieces and points of the unit cube, of shape (pieces or 1, n, d), to their coordinates.
Placing = Callable[[Array, Array], Array]


class Coverage(NamedTuple):
    """The pieces that a region meets, its share of each, and the centres of those shares."""

    pieces: Array
    shares: Array
    centres: Array


def in_simplices(corners: Callable[[Array], Array]) -> Placing:
    """Place points evenly in simplices, whatever the order of their corners."""

    def place(pieces: Array, unit: Array) -> Array:
        x = corners(pieces)
        x = np.take_along_axis(x, np.lexsort(x.transpose(2, 0, 1))[..., None], axis=1)
        weights = np.diff(np.sort(unit, axis=-1), axis=-1, append=1.0)
        return x[:, :1] + weights @ (x[:, 1:] - x[:, :1])  # type: ignore[no-any-return]

    return place


def in_boxes(centres: Array, widths: Array) -> Placing:
    """Place points evenly in boxes. A face has the width zero along one axis."""
    return lambda pieces, unit: centres[pieces, None] + (unit - 0.5) * widths[pieces, None]


def _lattice(wanted: float, least: int, most: int, dim: int) -> Array:
    """Return 2ᵏ points of the unit cube, which are equally spaced along every axis."""
    count = 2 ** int(np.log2(np.clip(wanted, least, most)))
    steps = np.append(1, 2 * (_STEPS * count // 2) + 1)[:dim]
    return (np.outer(np.arange(count), steps) % count + 0.5) / count  # type: ignore[no-any-return]


def covered(
    comm: MPI.Comm,
    marks: Marks,
    centres: Array,
    place: Placing,
    dim: int,
    grown: Callable[[Array], Array] | None = None,
) -> Coverage:
    """Measure a region in this rank's pieces. Collective.

    Args:
        comm: The ranks.
        marks: Tells which points lie in the region.
        centres: Those of the pieces, in rows.
        place: Puts points in the pieces.
        dim: The dimension of the unit cube that it takes.
        grown: Adds to a mask of pieces their neighbours. Collective. With none, the pieces are
            taken to be few, and the first pass is thorough.
    """
    shares, found = np.zeros(len(centres)), centres.copy()

    def try_points(pieces: Array, unit: Array, *, scatter: bool) -> None:
        with on_all_ranks(comm):
            for start in range(0, len(pieces), max(1, _CHUNK // len(unit))):
                at, own = pieces[start : start + max(1, _CHUNK // len(unit))], unit[None]
                if scatter:  # other points in each piece, so that no straight strip misses all
                    phases = np.sin(centres[at].astype(np.float32) @ np.sqrt([2, 3, 5][:width]))
                    own = (own + 1e4 * phases[:, None, None] * np.sqrt([7, 11, 13][:dim])) % 1
                    own = own.clip(1e-4, 1 - 1e-4)
                x = place(at, own)
                inside = marks(x.reshape(-1, width)).reshape(len(at), -1)
                shares[at] = inside.mean(axis=1)
                cut = (shares[at] > 0) & (shares[at] < 1)
                found[at] = centres[at]
                found[at[cut]] = x[cut].mean(axis=1, where=inside[cut, :, None])

    # 1. Try a few points in every piece.
    width, count = centres.shape[1], float(total(comm, len(centres))) or 1.0
    first = _lattice(_FIRST / count, 4, 1024 if grown is None else 32, dim)
    try_points(np.arange(len(centres)), first, scatter=grown is not None)
    due = (shares > 0) & (shares < 1)
    if grown is not None:
        with on_all_ranks(comm):
            due |= marks(centres) != (shares > 0)
        due = grown(due) | (grown(shares == 1) & grown(shares == 0))

    # 2. Try many on the rim, and follow it.
    second, done = (
        _lattice(_SECOND / (float(total(comm, due.sum())) or 1.0), 256, 4096, dim),
        due.copy(),
    )
    while total(comm, due.any()):
        try_points(np.flatnonzero(due), second, scatter=False)
        if grown is None:
            break
        due = grown(due & (shares > 0) & (shares < 1)) & ~done
        done |= due
    pieces = np.flatnonzero(shares)
    return Coverage(pieces, shares[pieces], found[pieces])


def strips(marks: Marks, place: Placing, pieces: Array, dim: int) -> tuple[Array, Array]:
    """Return the normal and the width of a strip with the same spread as a region in each piece."""
    normals, widths = np.zeros((len(pieces), dim)), np.zeros(len(pieces))
    unit = _lattice(_SAMPLES, _SAMPLES, _SAMPLES, dim)
    for start in range(0, len(pieces), _CHUNK // len(unit)):
        some = slice(start, start + _CHUNK // len(unit))
        x = place(pieces[some], unit[None])
        inside = marks(x.reshape(-1, dim)).reshape(len(x), -1, 1)
        counts = np.maximum(inside.sum(axis=1, keepdims=True), 1)
        x = (x - (x * inside).sum(axis=1, keepdims=True) / counts) * inside
        spreads, axes = np.linalg.eigh(x.mT @ x / counts)
        normals[some], widths[some] = axes[..., 0], np.sqrt(12 * np.abs(spreads[:, 0]))
    return normals, widths


def in_tolerance(normals: Array, areas: Array) -> Array:
    """Tell which facets of a part lie on a side that its marker barely reaches.

    ``y > 0.999`` means the top of a square, and not also the ends of its two sides.
    """
    directions, side = np.unique(normals.round(1) + 0.0, axis=0, return_inverse=True)
    sums = (directions @ directions.T > 0.8) @ np.bincount(side, areas)
    return sums[side] < _SLIVER * areas.sum()  # type: ignore[no-any-return]


def held_cells(cover: Coverage, at_centres: Array, grown: Callable[[Array], Array]) -> Array:
    """Return the cells that get a fixed value: by their centres, or where the region is narrow."""
    touched = np.zeros(len(at_centres), dtype=bool)
    touched[cover.pieces] = True
    return np.flatnonzero(at_centres | (touched & ~grown(at_centres)))
