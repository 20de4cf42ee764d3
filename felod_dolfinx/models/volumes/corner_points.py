"""Cells whose corners lie on straight pillars, as those of a reservoir's grid do.

Arrays of cells are indexed [i, j, k], and z is the depth. A cell's corners follow as [a, b, c]: 0
for its lower end along i, j and k, and 1 for the upper one.
"""

import functools
import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from felod_dolfinx.models.volumes.neighbours import beside_faces
from felod_dolfinx.runtime.arrays import Array

#: The cells whose corners are held at once.
_CHUNK = 2**14
#: Corners count as one if they are closer than this share of the greatest thickness.
_SLACK = 1e-4
_GAUSS = 0.5 + np.array([-0.5, 0.5]) / np.sqrt(3)


def chunks(count: int) -> Iterator[slice]:
    """Cut a range into runs whose corners fit the cache."""
    return (slice(start, start + _CHUNK) for start in range(0, count, _CHUNK))


def trilinear(local: Array, along: int = -1) -> Array:
    """Return the corners' weights at points of the unit cube, or their slopes along an axis."""
    factors = [np.stack([1 - t, t], axis=-1) for t in local.T]
    if along >= 0:
        factors[along] = 0 * factors[along] + [-1, 1]
    return np.einsum("na,nb,nc->nabc", *factors).reshape(-1, 8)  # type: ignore[no-any-return]


@dataclass(frozen=True, eq=False)
class CornerPoints:
    """A corner-point grid.

    Attributes:
        feet: x and y of each pillar at z = 0, indexed [i, j].
        slopes: Their derivatives by z.
        depths: z of each corner of each cell.
    """

    feet: Array
    slopes: Array
    depths: Array

    @property
    def shape(self) -> tuple[int, ...]:
        """The cells along i, j and k."""
        return self.depths.shape[:3]

    @functools.cached_property
    def slack(self) -> float:
        """The distance below which two corners count as one."""
        return _SLACK * float(np.abs(self.depths[..., 1] - self.depths[..., 0]).max())

    def on_pillars(self, i: Array, j: Array, z: Array) -> Array:
        """Return the points of some pillars at some depths, with the coordinates last."""
        return np.concatenate(
            [self.feet[i, j] + self.slopes[i, j] * z[..., None], z[..., None]], -1
        )

    def pillars_of(self, cells: Array) -> tuple[Array, Array]:
        """Return i and j of the pillar of each corner of some cells, given by flat indices."""
        i, j, _ = (index[:, None, None, None] for index in np.unravel_index(cells, self.shape))
        return i + np.arange(2)[:, None, None], j + np.arange(2)[:, None]

    def corners(self, cells: Array) -> Array:
        """Return those corners."""
        return self.on_pillars(*self.pillars_of(cells), self.depths.reshape(-1, 2, 2, 2)[cells])

    @functools.cached_property
    def _measures(self) -> Array:
        """For each cell: its centre, its three steps, and last its signed volume thrice."""
        count = math.prod(self.shape)
        middle, gauss = np.full((1, 3), 0.5), np.array(list(itertools.product(_GAUSS, repeat=3)))
        means = np.vstack([trilinear(middle, along) for along in range(-1, 3)])
        slopes = [trilinear(gauss, along) for along in range(3)]
        found = np.empty((count, 5, 3))
        for part in chunks(count):
            corners = self.corners(np.arange(*part.indices(count))).reshape(-1, 8, 3)
            first = corners[:, :1].copy()
            corners -= first
            found[part, :4] = means @ corners
            found[part, :1] += first
            # V = ∫ det ∇x over the unit cube, for which two Gauss points a direction are exact.
            di, dj, dk = (slope @ corners for slope in slopes)
            found[part, 4] = np.einsum("ngd,ngd->n", np.cross(di, dj), dk)[:, None] / 8
        return found.reshape(*self.shape, 5, 3)

    @property
    def centres(self) -> Array:
        """The mean of each cell's corners."""
        return self._measures[..., 0, :]

    @property
    def steps(self) -> Array:
        """For each cell and axis, the vector from the centre of one face to that of the other."""
        return self._measures[..., 1:4, :]

    @functools.cached_property
    def volumes(self) -> Array:
        """The cells' volumes. That of a collapsed cell is zero, whatever the round-off."""
        thickest = np.abs(self.depths[..., 1] - self.depths[..., 0]).max(axis=(3, 4))
        is_open = thickest > 1e-13 * np.abs(self.depths[..., 0, 0, 0])
        return np.abs(self._measures[..., 4, 0]) * is_open  # type: ignore[no-any-return]

    @property
    def is_right_handed(self) -> bool:
        """Whether i, j and k turn as x, y and z do."""
        return bool(self._measures[..., 4, 0].sum() >= 0)

    @functools.cached_property
    def sizes(self) -> Array:
        """The cells' horizontal extents along i and j, and their thicknesses."""
        across = np.hypot(self.steps[..., :2, 0], self.steps[..., :2, 1])
        return np.concatenate([across, np.abs(self.steps[..., 2:, 2])], axis=-1)

    def faces_match(self, active: Array) -> bool:
        """Tell whether all active neighbours share their whole faces."""
        for axis in range(3):
            near, far = beside_faces(axis)
            gaps = self.depths[near].take(1, 3 + axis) - self.depths[far].take(0, 3 + axis)
            if (np.abs(gaps)[active[near] & active[far]] > self.slack).any():
                return False
        return True

    def mesh(self, cells: Array) -> tuple[Array, Array]:
        """Return the distinct corners of some cells, and each cell's in the order of Basix."""
        i, j = self.pillars_of(cells)
        z = self.depths.reshape(-1, 2, 2, 2)[cells]
        keys = (i * self.feet.shape[1] + j + 1j * z).transpose(0, 3, 2, 1)
        keys = keys if self.is_right_handed else keys[..., ::-1]
        names, numbers = np.unique(keys.ravel(), return_inverse=True)
        pillars = np.divmod(names.real.astype(int), self.feet.shape[1])
        return self.on_pillars(*pillars, names.imag), numbers.reshape(-1, 8)

    def at(self, cells: Array, local: Array) -> Array:
        """Return the point with some coordinates from 0 to 1 in each of some cells."""
        return np.einsum("nc,ncd->nd", trilinear(local), self.corners(cells).reshape(-1, 8, 3))  # type: ignore[no-any-return]

    def locate(self, point: Array, cells: Array) -> tuple[int, Array] | None:
        """Return the one of some cells that holds a point, and the point's coordinates there."""
        reach = np.abs(self.steps.reshape(-1, 3, 3)[cells]).sum(axis=1)
        near = cells[(np.abs(self.centres.reshape(-1, 3)[cells] - point) <= reach).all(axis=1)]
        corners, local = self.corners(near).reshape(-1, 8, 3) - point, np.full((len(near), 3), 0.5)
        for _ in range(20):  # Newton's method for x(local) = point
            miss, *slopes = (
                np.einsum("nc,ncd->nd", trilinear(local, a), corners) for a in range(-1, 3)
            )
            step = np.linalg.pinv(np.stack(slopes, axis=-1)) @ miss[..., None]
            local = np.clip(local - step[..., 0], -0.5, 1.5)
        outside = np.abs(local - 0.5).max(axis=1) + np.abs(miss).max(axis=1) / (self.slack * 1e4)
        if len(near) == 0 or outside.min() > 0.5 + 1e-6:
            return None
        return int(near[outside.argmin()]), local[outside.argmin()]
