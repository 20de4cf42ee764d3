"""A deck's corner points, from COORD and ZCORN or from blocks."""

import numpy as np

from felod_dolfinx.io.deck.arrays import Arrays
from felod_dolfinx.models.volumes.corner_points import CornerPoints
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.exceptions import InputError, warn


def _on_pillars(tops: Array, bottoms: Array, depths: Array) -> CornerPoints:
    """Join two points of each pillar. One with no height is vertical."""
    run, height = (bottoms - tops)[..., :2], (bottoms - tops)[..., 2:]
    slopes = np.divide(run, height, out=np.zeros(run.shape), where=height != 0)
    return CornerPoints(tops[..., :2] - slopes * tops[..., 2:], slopes, depths)


def sense_of(depths: Array) -> float:
    """Return 1 if k runs downwards, and -1 if it runs upwards."""
    return 1.0 if (depths[..., 1] - depths[..., 0]).sum() >= 0 else -1.0


def _in_order(depths: Array, active: Array, where: str) -> Array:
    """Lower each corner that lies above an earlier one of its column, as OPM Flow does.

    An inactive cell, whose corners may be anything, moves no active one.
    """
    if active.any() and not active.all():
        depths = depths.clip(depths[active].min(), depths[active].max())
    sense = sense_of(depths[active])
    columns = sense * np.moveaxis(depths, 2, 4).reshape(*active.shape[:2], 2, 2, -1)
    if (np.diff(columns) >= 0).all():
        return depths
    counted = active.repeat(2, axis=2)[:, :, None, None]
    ordered = np.maximum.accumulate(np.where(counted, columns, -np.inf), axis=-1)
    below = np.minimum.accumulate(np.where(counted, ordered, np.inf)[..., ::-1], axis=-1)[..., ::-1]
    ordered = np.maximum.accumulate(np.clip(columns, ordered, below), axis=-1)
    found = sense * np.moveaxis(ordered.reshape(*active.shape[:2], 2, 2, -1, 2), 4, 2)
    moved = np.abs(found - depths).max(axis=(3, 4, 5)) * active
    if len(cells := np.argwhere(moved > 1e-3 * np.abs(np.diff(found[active])).max(initial=0.0))):
        warn(
            f"{where}: {len(cells)} cells are turned over or reach into the cell above, such as "
            f"{(cells[0] + 1).tolist()}. Their corners are moved by up to {moved.max():.3g}."
        )
    return found  # type: ignore[no-any-return]


def from_lists(coord: Array, zcorn: Array, active: Array, where: str) -> CornerPoints:
    """Take COORD and ZCORN."""
    nx, ny, nz = active.shape
    if len(coord) != 6 * (nx + 1) * (ny + 1) or len(zcorn) != 8 * nx * ny * nz:
        raise InputError(
            f"{where}: COORD and ZCORN have {len(coord)} and {len(zcorn)} values, and the grid "
            f"needs {6 * (nx + 1) * (ny + 1)} and {8 * nx * ny * nz}."
        )
    tops, bottoms = coord.reshape(ny + 1, nx + 1, 2, 3).transpose(2, 1, 0, 3)
    depths = _in_order(
        zcorn.reshape(nz, 2, ny, 2, nx, 2).transpose(4, 2, 0, 5, 3, 1), active, where
    )
    return _on_pillars(tops, bottoms, np.ascontiguousarray(depths))


def from_blocks(arrays: Arrays, depthz: Array | None, where: str) -> CornerPoints:
    """Take DX, DY, DZ, and TOPS or DEPTHZ, and build corner points as OPM Flow does.

    The layers are stacked under the top one. A pillar leads from the sums of DX and DY in the top
    layer to those in the bottom one.
    """
    for name in ("DX", "DY", "DZ"):
        if not (np.isfinite(arrays[name]) & (arrays[name] >= 0)).all():
            raise InputError(f"{where}: {name} must be set in every cell, and not be negative.")
    (nx, ny, _), dz = arrays.shape, arrays["DZ"]
    if depthz is not None and len(depthz) == (nx + 1) * (ny + 1):
        at_pillars = depthz.reshape(ny + 1, nx + 1).T
        tops = np.lib.stride_tricks.sliding_window_view(at_pillars, (2, 2))
    elif np.isfinite(arrays["TOPS"][..., 0]).all():
        at_pillars = np.pad(arrays["TOPS"][..., 0], (0, 1), "edge")
        tops = np.broadcast_to(arrays["TOPS"][..., 0, None, None], (nx, ny, 2, 2))
    else:
        raise InputError(f"{where}: TOPS must be set in the whole top layer.")
    below = np.pad(dz.cumsum(axis=2), [(0, 0), (0, 0), (1, 0)])
    ends = np.stack([below[..., :-1], below[..., 1:]], axis=-1)
    depths = tops[:, :, None, :, :, None] + ends[:, :, :, None, None]

    def pillar_ends(layer: int, z: Array) -> Array:
        x = np.pad(
            np.pad(arrays["DX"][..., layer].cumsum(0), [(1, 0), (0, 0)]), [(0, 0), (0, 1)], "edge"
        )
        y = np.pad(
            np.pad(arrays["DY"][..., layer].cumsum(1), [(0, 0), (1, 0)]), [(0, 1), (0, 0)], "edge"
        )
        return np.stack([x, y, z], axis=-1)

    bottoms = at_pillars + np.pad(below[..., -1], (1, 0), "edge")
    return _on_pillars(pillar_ends(0, at_pillars), pillar_ends(-1, bottoms), depths)
