"""The shapes of a deck's cells, from their sizes or from their corners. Arrays are [i, j, k]."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.exceptions import InputError, warn


@dataclass(frozen=True)
class Geometry:
    """What two-point fluxes need of each cell.

    Attributes:
        depths: The depth of its centre.
        volumes: Its volume.
        sizes: Its extents along i, j and k.
        lower, upper: |n·d| / |d|² at its faces along each axis, where n is the face's area vector
            and d leads from the centre to the face.
        dips: A factor on the flow to its next neighbour along each axis.
    """

    depths: Array
    volumes: Array
    sizes: Array
    lower: Array
    upper: Array
    dips: Array


def of_blocks(arrays: dict[str, Array], active: Array, path: Path) -> Geometry:
    """Take DX, DY, DZ and TOPS."""
    for name in ("DX", "DY", "DZ"):
        if name not in arrays or not (arrays[name] >= 0).all():
            raise InputError(f"{path}: {name} must be set in every cell, and not be negative.")
    sizes = np.stack([arrays[name] for name in ("DX", "DY", "DZ")], axis=-1)
    if "TOPS" not in arrays or np.isnan(arrays["TOPS"][..., 0]).any():
        raise InputError(f"{path}: TOPS must be set in the whole top layer.")
    tops = arrays["TOPS"].copy()
    for k in range(1, tops.shape[2]):
        np.copyto(
            tops[..., k], tops[..., k - 1] + sizes[..., k - 1, 2], where=np.isnan(tops[..., k])
        )
    volumes, depths, dips = sizes.prod(axis=-1), tops + sizes[..., 2] / 2, np.ones(sizes.shape)
    half = np.divide(2 * volumes[..., None], sizes**2, out=0 * sizes, where=sizes > 0)
    for axis in range(2):  # Eclipse's dip correction: (horizontal distance / whole distance)²
        near, far = ((slice(None),) * axis + (end,) for end in (slice(-1), slice(1, None)))
        across = (sizes[near][..., axis] + sizes[far][..., axis]) / 2
        drop = (depths[near] - depths[far]) * (active[near] & active[far] & (across > 0))
        dips[near + (..., axis)] = 1 / (1 + (drop / np.where(across > 0, across, 1.0)) ** 2)
    if dips.min() < 1 - 1e-12:
        warn(
            f"{path}: the blocks dip. Neighbours are joined over their whole faces, with Eclipse's "
            "dip correction. A simulator that takes the overlaps of the faces will differ."
        )
    return Geometry(depths, volumes, sizes, half, half, dips)


def _corners(coord: Array, zcorn: Array, shape: tuple[int, ...], path: Path) -> Array:
    """Return the corners, indexed [i, j, k, end along i, end along j, end along k, coordinate]."""
    nx, ny, nz = shape
    if len(coord) != 6 * (nx + 1) * (ny + 1) or len(zcorn) != 8 * nx * ny * nz:
        raise InputError(
            f"{path}: COORD and ZCORN have {len(coord)} and {len(zcorn)} values, and the grid "
            f"needs {6 * (nx + 1) * (ny + 1)} and {8 * nx * ny * nz}."
        )
    depths = zcorn.reshape(nz, 2, ny, 2, nx, 2).transpose(4, 2, 0, 5, 3, 1)
    i, j = (np.arange(count)[:, None] + np.arange(2) for count in (nx, ny))
    pillars = coord.reshape(ny + 1, nx + 1, 2, 3)[j[None, :, None], i[:, None, :, None]]
    top, bottom = (pillars[:, :, None, :, :, None, end] for end in range(2))
    height = (bottom - top)[..., 2]
    along = np.divide(depths - top[..., 2], height, out=0 * depths, where=height != 0)
    corners = top + along[..., None] * (bottom - top)
    corners[..., 2] = depths
    return corners


def of_corners(coord: Array, zcorn: Array, active: Array, path: Path) -> Geometry:
    """Take COORD and ZCORN, if the faces of neighbouring active cells match."""
    corners = _corners(coord, zcorn, active.shape, path)
    centres, halves, sizes = corners.mean(axis=(3, 4, 5)), [], []
    slack, volumes = 1e-4 * np.diff(corners[..., 2]).max(), np.zeros(active.shape)
    for axis in range(3):
        faces = [corners.take(end, 3 + axis) for end in range(2)]
        near, far = ((slice(None),) * axis + (end,) for end in (slice(-1), slice(1, None)))
        gaps = np.abs(faces[1][near] - faces[0][far]).max(axis=(3, 4, 5))
        if len(apart := np.argwhere((gaps > slack) & active[near] & active[far])):
            raise InputError(
                f"{path}: the faces of cell {(apart[0] + 1).tolist()} and its next neighbour along "
                f"{'ijk'[axis]} do not match, as at a fault with a throw. Corner-point grids run "
                "only where all faces match."
            )
        middles = [face.mean(axis=(3, 4)) - centres for face in faces]
        for face, middle in zip(faces, middles, strict=True):
            diagonals = (
                face[..., 1, 1, :] - face[..., 0, 0, :],
                face[..., 1, 0, :] - face[..., 0, 1, :],
            )
            flux, square = np.abs((np.cross(*diagonals) * middle).sum(-1)) / 2, (middle**2).sum(-1)
            halves.append(np.divide(flux, square, out=0 * flux, where=square > 0))
            volumes += flux / 3
        step = middles[1] - middles[0]
        sizes.append(np.abs(step[..., 2]) if axis == 2 else np.hypot(step[..., 0], step[..., 1]))
    lower, upper = (np.stack(halves[end::2], axis=-1) for end in range(2))
    return Geometry(
        centres[..., 2], volumes, np.stack(sizes, -1), lower, upper, np.ones(lower.shape)
    )
