"""Sampling fine fields at the pixels of a plane, so that a picture costs little at any size."""

from mpi4py import MPI

import basix
import numba
import numpy as np

from felod_dolfinx.mesh import simplex
from felod_dolfinx.models.view import OutputMesh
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

    With a `layer`, it is the map of that layer's middle surface.

    Attributes:
        axes: The coordinates that run across and up the picture.
        extent: Their ranges, as ``imshow`` takes them.
    """

    def __init__(
        self,
        mesh: OutputMesh,
        bounds: Array,
        normal: int = 2,
        level: float = 0.0,
        layer: int | None = None,
    ) -> None:
        self._comm = mesh.points.comm
        self.normal = normal
        self.level = level
        self.layer = layer
        self.axes = [axis for axis in range(3) if axis != normal]
        self.extent = tuple(bounds[:, self.axes].T.ravel())
        lower, upper = bounds
        pitch = np.where(upper > lower, upper - lower, 1.0) / _PIXELS
        origin, cells = lower + pitch * 0.5001, np.arange(len(mesh.cells))
        dim, kind, points, corners_of = mesh.dim, mesh.cell_type, mesh.x, mesh.cells
        if layer is not None:
            dim, kind, cells = 2, basix.CellType.quadrilateral, np.flatnonzero(mesh.layers == layer)
            points = mesh.x[mesh.cells[cells]].reshape(-1, 2, 4, 3).mean(axis=1).reshape(-1, 3)
            corners_of = np.zeros((len(mesh.cells), 4), dtype=np.int32)
            corners_of[cells] = np.arange(len(points)).reshape(-1, 4)
        elif dim == 3:  # stay off the mesh's own planes, where two cells would compete
            side = 1 if level < upper[normal] - pitch[normal] else -1
            origin[normal] = level + 1e-3 * pitch[normal] * side
            above = (mesh.x[:, normal] > origin[normal])[mesh.cells]
            cells = np.flatnonzero(above.any(axis=1) & ~above.all(axis=1))
        used = [*self.axes, normal][:dim]
        x = (points[:, used] - origin[used]) / pitch[used]
        pieces = simplex.triangulation(basix.geometry(kind))
        owner, weights = np.full((_PIXELS,) * 2, -1), np.zeros((_PIXELS, _PIXELS, dim + 1))
        for part in np.array_split(cells, len(cells) // 2**16 + 1):
            for number, piece in enumerate(pieces):
                corners, numbers = x[corners_of[part][:, piece]], part * len(pieces) + number
                if mesh.layers is not None:  # a cell that pinches out has flat pieces
                    solid = np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1])) > 1e-9
                    corners, numbers = corners[solid], numbers[solid]
                corners = np.ascontiguousarray(corners)
                _paint(corners, simplex.gradients(corners), numbers, owner, weights)
        self._found = owner >= 0
        self.cells, numbers = np.divmod(owner[self._found], len(pieces))
        self._corners = pieces[numbers]
        self._weights = weights[self._found]

    def cut(self, faces: Array) -> Array:
        """Return the two ends of each line in which it meets the faces of a `Features`' fault."""
        column, level = (self.normal, self.level) if self.layer is None else (3, self.layer + 0.5)
        start, end = faces, np.roll(faces, -1, axis=1)
        crosses = (start[..., column] <= level) != (end[..., column] <= level)
        crosses &= crosses.sum(axis=1, keepdims=True) == 2
        start, end = start[crosses], end[crosses]
        along = (level - start[:, column]) / (end - start)[:, column]
        return (start + along[:, None] * (end - start))[:, self.axes].reshape(-1, 2, 2)  # type: ignore[no-any-return]

    def image(self, values: Array) -> Array:
        """Return the picture of values on `cells` or their corners, NaN outside. Collective."""
        image = np.full(self._found.shape, -np.inf)
        if values.ndim > 1 and values.shape[1] > 1:
            values = (np.take_along_axis(values, self._corners, axis=1) * self._weights).sum(axis=1)
        image[self._found] = values.ravel()
        self._comm.Allreduce(MPI.IN_PLACE, image, op=MPI.MAX)
        return np.where(image == -np.inf, np.nan, image)
