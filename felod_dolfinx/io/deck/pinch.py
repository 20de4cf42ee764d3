"""The faces within a column of cells: between layers, across gaps, and across pinched-out cells."""

import math
from dataclasses import dataclass

import numpy as np

from felod_dolfinx.io.deck.contents import Contents
from felod_dolfinx.io.deck.overlaps import Overlaps
from felod_dolfinx.io.deck.rock import Rock
from felod_dolfinx.models.volumes.corner_points import CornerPoints, chunks
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.exceptions import warn


@dataclass(frozen=True)
class Pinch:
    """The items of PINCH.

    Attributes:
        thickness: Inactive cells are bridged if together they are no thicker.
        bridges_small: Whether cells below MINPV are bridged at any thickness (GAP).
        widest_gap: The most empty space that is bridged.
        through_all: Whether the bridged cells add their resistances (ALL in item 4).
        least_multiplier: Whether the least MULTZ on the way holds (ALL in item 5).
    """

    thickness: float
    bridges_small: bool
    widest_gap: float
    through_all: bool
    least_multiplier: bool


def pinch_of(contents: Contents) -> Pinch | None:
    """Return the deck's, if it has PINCH or PINCHOUT."""
    if not {"PINCH", "PINCHOUT"} & contents.seen:
        return None
    record = contents.first("PINCH")
    return Pinch(
        record.size(1, 0.001),
        record.choice(2, ("GAP", "NOGAP"), "GAP") == "GAP",
        record.size(3, math.inf),
        record.choice(4, ("TOPBOT", "ALL"), "TOPBOT") == "ALL",
        record.choice(5, ("TOP", "ALL"), "TOP") == "ALL",
    )


def along_columns(ufunc: np.ufunc, values: Array, first: Array, stop: Array, empty: float) -> Array:
    """Reduce values over each range of flat indices. The ranges ascend, and may be `empty`."""
    padded = np.append(values.ravel(), empty)
    found = ufunc.reduceat(padded, np.column_stack([first, stop]).ravel())[::2]
    return np.where(stop > first, found, empty)


def bottom_areas(geometry: CornerPoints, cells: Array) -> Array:
    """Return the area vectors of some cells' faces towards the next layer."""
    areas = np.empty((len(cells), 3))
    for part in chunks(len(cells)):
        x = geometry.corners(cells[part])[..., 1, :]
        areas[part] = np.cross(x[:, 1, 1] - x[:, 0, 0], x[:, 1, 0] - x[:, 0, 1]) / 2
    return areas


def vertical_faces(rock: Rock, pinch: Pinch | None, where: str) -> Overlaps:
    """Return the faces between each active cell and the next active one of its column."""
    geometry, layers = rock.geometry, rock.active.shape[2]
    listed = np.flatnonzero(rock.active).astype(np.int32)
    cells = np.array([listed[:-1], listed[1:]])
    upper, lower = cells = cells[:, cells[0] // layers == cells[1] // layers]
    depths, thickness = geometry.depths.reshape(-1, 4, 2), geometry.sizes[..., 2]
    distances = np.abs(depths[lower, :, 0] - depths[upper, :, 1])
    if pinch is None:
        joined = (lower == upper + 1) & (distances.max(axis=1, initial=0.0) <= geometry.slack)
        if len(apart := upper[(lower == upper + 1) & ~joined]):
            cell = (np.add(np.unravel_index(apart[0], rock.active.shape), 1)).tolist()
            warn(
                f"{where}: {len(apart)} cells have a gap below them, such as {cell}. No water "
                "crosses it, as in OPM Flow. Add PINCH to join the layers, as Eclipse does."
            )
    else:
        counted = thickness * ~(rock.too_small & pinch.bridges_small)
        rock_between, all_between = (
            along_columns(np.add, each, upper + 1, lower, 0.0) for each in (counted, thickness)
        )
        joined = rock_between <= pinch.thickness
        joined &= distances.mean(axis=1) - all_between <= pinch.widest_gap + geometry.slack
    cells = cells[:, joined]
    return Overlaps.of(geometry, 2, cells, bottom_areas(geometry, cells[0]))
