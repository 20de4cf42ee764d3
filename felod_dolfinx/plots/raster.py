"""Sampling fine fields at the pixels of a plane, so that a picture costs little at any size."""

from mpi4py import MPI

import numba
import numpy as np

from felod_dolfinx.mesh import simplex
from felod_dolfinx.mesh.fine import FineMesh
from felod_dolfinx.runtime.arrays import Array

_PIXELS = 640


@numba.njit(cache=True)
def _paint(corners: Array, slopes: Array, cells: Array, owner: Array, weights: Array) -> None:
    """Find each pixel's cell. Pixel (i, j) lies at the coordinates (i, j, 0)."""
    for at in range(len(cells)):
        columns = range(
            max(0, int(np.ceil(corners[at, :, 0].min()))),
            min(owner.shape[1], int(corners[at, :, 0].max()) + 1),
        )
        for j in range(
            max(0, int(np.ceil(corners[at, :, 1].min()))),
            min(owner.shape[0], int(corners[at, :, 1].max()) + 1),
        ):
            for i in columns:
                inside, found = True, np.empty(corners.shape[1])
                for corner in range(len(found)):
                    found[corner] = 1.0
                    for axis in range(corners.shape[2]):
                        pixel = i if axis == 0 else j if axis == 1 else 0
                        found[corner] += slopes[at, corner, axis] * (
                            pixel - corners[at, corner, axis]
                        )
                    inside &= found[corner] > -1e-9
                if inside:
                    owner[j, i] = cells[at]
                    for corner in range(len(found)):
                        weights[j, i, corner] = found[corner]


class Raster:
    """The pixels of a 2D mesh, or of the plane in a 3D mesh where one coordinate has a level.

    Attributes:
        axes: The coordinates that run across and up the picture.
        extent: Their ranges, as ``imshow`` takes them.
    """

    def __init__(self, mesh: FineMesh, normal: int = 2, level: float = 0.0) -> None:
        self._comm, self.normal, self.level = mesh.comm, normal, level
        self.axes = [axis for axis in range(3) if axis != normal]
        lower, upper = mesh.topology.bounds
        self.extent = (
            lower[self.axes[0]],
            upper[self.axes[0]],
            lower[self.axes[1]],
            upper[self.axes[1]],
        )
        pitch = (upper - lower) / _PIXELS
        origin, cells = lower + pitch * 0.5001, np.arange(mesh.cell_index.owned)
        if mesh.dim == 3:  # stay off the mesh's own planes, where two cells would compete
            origin[normal] = level + 1e-3 * pitch[normal] * (
                1 if level < upper[normal] - pitch[normal] else -1
            )
            above = (mesh.x[:, normal] > origin[normal])[mesh.cells[: len(cells)]]
            cells = np.flatnonzero(above.any(axis=1) & ~above.all(axis=1))
        x = ((mesh.x - origin) / pitch)[:, [*self.axes, normal][: mesh.dim]]
        owner, weights = np.full((_PIXELS,) * 2, -1), np.zeros((_PIXELS, _PIXELS, mesh.dim + 1))
        for part in np.array_split(cells, len(cells) // 2**16 + 1):
            corners = np.ascontiguousarray(x[mesh.cells[part]])
            _paint(corners, simplex.gradients(corners), part, owner, weights)
        self._found = owner >= 0
        self.cells, self._weights = owner[self._found], weights[self._found]

    def image(self, values: Array) -> Array:
        """Return the picture of values on `cells` or their corners, NaN outside. Collective."""
        image = np.full(self._found.shape, -np.inf)
        image[self._found] = values if values.ndim == 1 else (values * self._weights).sum(axis=1)
        self._comm.Allreduce(MPI.IN_PLACE, image, op=MPI.MAX)
        return np.where(image == -np.inf, np.nan, image)
