"""Where a user's conditions lie on a rectilinear grid: on faces, in cells and along lines."""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import scipy.ndimage

from felod_dolfinx.models.volumes.fields import (
    cuts_of,
    midpoints_of,
    sampled,
    widths_of,
)
from felod_dolfinx.problem.boundary import (
    Condition,
    Conductance,
    FixedFlux,
    off_the_facets,
)
from felod_dolfinx.problem.coverage import (
    Coverage,
    Marks,
    covered,
    held_cells,
    in_boxes,
    in_tolerance,
)
from felod_dolfinx.problem.grid import Grid
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.exceptions import InputError


class Sites(NamedTuple):
    """Where a condition acts: cells, points and sizes; on faces, also their sides and shares."""

    cells: Array
    x: Array
    sizes: Array
    sides: Array
    shares: Array

    @classmethod
    def joined(cls, listed: list["Sites"]) -> "Sites":
        """Return all of several."""
        return cls(*map(np.concatenate, zip(*listed, strict=True)))

    def only(self, chosen: Array) -> "Sites":
        """Return some of them."""
        return Sites(*(column[chosen] for column in self))

    def cut(self, cover: Coverage) -> "Sites":
        """Return what a region has of them."""
        some = self.only(cover.pieces)
        return some._replace(x=cover.centres, sizes=some.sizes * cover.shares, shares=cover.shares)


class Places:
    """Finds the `Sites` of conditions.

    Attributes:
        rim: All faces of the boundary.
    """

    def __init__(self, grid: Grid, bounds: Array) -> None:
        self._grid, self._bounds, self._dim = grid, bounds, len(grid.shape)
        self._faces = grid.edges(bounds)
        self._centres = midpoints_of(self._faces)
        self._widths = widths_of(self._faces).reshape(-1, self._dim)
        self._numbers = np.arange(grid.active.size).reshape(grid.shape)
        rims = [self._numbers.take(-(side % 2), side // 2).ravel() for side in range(2 * self._dim)]
        sides = np.arange(len(rims)).repeat([len(rim) for rim in rims])
        self.rim = self._faces_of(np.concatenate(rims), sides)

    def _marks(self, name: str, condition: Condition) -> Marks:
        if not callable(condition.where):
            raise InputError(f"{name}: with finite volumes, `where` must be a marker function.")
        return lambda x: sampled(condition.where, x, self._bounds, f"marker of {name}") > 0

    # Faces ---------------------------------------------------------------------------------------

    def _faces_of(self, cells: Array, sides: Array) -> Sites:
        (axes, ends), rows = np.divmod(sides, 2), np.arange(len(cells))
        x, widths = self._centres[cells], self._widths[cells]
        for axis, faces in enumerate(self._faces):
            at = np.unravel_index(cells[axes == axis], self._grid.shape)[axis]
            x[axes == axis, axis] = faces[at + ends[axes == axis]]
        return Sites(cells, x, widths.prod(axis=1) / widths[rows, axes], sides, 1.0 + 0 * rows)

    def _cover(self, marks: Marks, faces: Sites) -> Coverage:
        """Return a marker's share of some faces."""
        across = np.arange(self._dim) == faces.sides[:, None] // 2
        place = in_boxes(faces.x, self._widths[faces.cells] * ~across)
        pieces, shares, centres = covered(MPI.COMM_SELF, marks, faces.x, place, self._dim)
        normals = across[pieces] * (2.0 * (faces.sides[pieces, None] % 2) - 1)
        kept = (shares == 1) | ~in_tolerance(normals, shares * faces.sizes[pieces])
        return Coverage(pieces[kept], shares[kept], centres[kept])

    def on_faces(self, name: str, condition: Condition) -> Coverage | Sites:
        """Return a marker's share of the `rim`, or else the inner faces that it marks."""
        marks, rim = self._marks(name, condition), self.rim
        cover = self._cover(marks, rim)
        may_be_river = cover.shares.max(initial=0.0) < 0.5 and not isinstance(condition, FixedFlux)
        if may_be_river and (river := self._river(marks)) is not None:
            return river
        if len(cover.pieces) == 0:  # a marker with no area picks faces by their centres
            pieces = np.flatnonzero(marks(rim.x))
            cover = Coverage(pieces, np.ones(len(pieces)), rim.x[pieces])
        sides = np.unique(rim.sides[cover.pieces])
        if may_be_river and (len(sides) == 0 or len(sides) > len(set(sides // 2))):
            raise off_the_facets(f"boundary.{name}", "holds no face")
        return cover

    def _river(self, marks: Marks) -> Sites | None:
        """Return the inner faces in the planes where a marker holds, if it holds on no cell."""
        found = []
        for axis in range(self._dim):
            cells = np.delete(self._numbers, -1, axis)
            faces = self._faces_of(cells.ravel(), np.full(cells.size, 2 * axis + 1))
            plane = [1 if other == axis else 3 for other in range(self._dim)]
            near = scipy.ndimage.maximum_filter(marks(faces.x).reshape(cells.shape), plane)
            found.append(faces.only(near.ravel()))
        faces = Sites.joined(found)
        if len(faces.cells) == 0 or marks(self._centres).any():
            return None
        return self._from_active(faces.cut(self._cover(marks, faces)))

    def _from_active(self, faces: Sites) -> Sites:
        """Give upper inner faces to the cell above them, where the one below is inactive."""
        strides = np.cumprod([1, *self._grid.shape[:0:-1]])[::-1]
        moved = ~self._grid.active.flat[faces.cells]
        cells = faces.cells + moved * strides[faces.sides // 2]
        return faces._replace(cells=cells, sides=faces.sides - moved)

    # Cells and lines -----------------------------------------------------------------------------

    def _grown(self, cells: Array) -> Array:
        grown = scipy.ndimage.maximum_filter(cells.reshape(self._grid.shape), size=3)
        return grown.ravel()  # type: ignore[no-any-return]

    def in_cells(self, name: str, condition: Condition) -> Sites:
        """Return a region's share of the cells. A fixed value takes whole ones."""
        x, widths, cells = self._centres, self._widths, self._numbers.ravel()
        sites = Sites(cells, x, widths.prod(axis=1), 0 * cells, np.ones(len(x)))
        if condition.where is None:
            return sites
        marks = self._marks(name, condition)
        cover = covered(MPI.COMM_SELF, marks, x, in_boxes(x, widths), self._dim, self._grown)
        if isinstance(condition, Conductance) and len(cover.pieces):
            return sites.cut(cover)
        if len(held := held_cells(cover, marks(x), self._grown)) == 0:
            raise off_the_facets(f"inner.{name}", "holds no part of a cell")
        return sites.only(held)

    def along(self, segments: Array) -> tuple[Sites, Sites]:
        """Cut lines at the faces; return the pieces that lie in faces in 2D, and the others."""
        pieces, bounds = [np.empty((0, 2, self._dim))], self._bounds
        for start, end in segments:
            points = start + np.outer(cuts_of(self._faces, start, end), end - start)
            pieces.append(np.stack([points[:-1], points[1:]], axis=1))
        ends, slack = np.concatenate(pieces), 1e-9 * np.ptp(bounds, axis=0)
        x, lengths = ends.mean(axis=1), np.linalg.norm(ends[:, 1] - ends[:, 0], axis=1)
        inside = ((x > bounds[0] - slack) & (x < bounds[1] + slack)).all(axis=1)
        inside &= lengths > slack.max()
        x, lengths = x[inside].clip(*bounds), lengths[inside]

        # A piece in an inner face goes to the cell below it.
        cells = self._grid.cells_at((x - 10 * slack).clip(*bounds).T, bounds)
        offsets = (x - self._centres[cells]) / self._widths[cells]
        axes, rows = np.abs(offsets).argmax(axis=1), np.arange(len(x))
        sides = 2 * axes + (offsets[rows, axes] > 0)
        sites = Sites(cells, x, lengths, sides, lengths / self._widths[cells, axes - 1])
        on_face = (np.abs(offsets[rows, axes]) > 0.5 - 1e-7) & (self._dim == 2)
        on_rim = np.abs(x - bounds[sides % 2])[rows, axes] < 10 * slack[axes]
        faces = [self._from_active(sites.only(on_face & ~on_rim)), sites.only(on_face & on_rim)]
        return Sites.joined(faces), sites.only(~on_face)
