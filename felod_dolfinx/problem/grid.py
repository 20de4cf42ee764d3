"""Data on a rectilinear grid."""

import copy
import itertools
from collections.abc import Sequence

import numpy as np
import numpy.typing as npt

from felod_dolfinx.problem.provenance import Provenance, times
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.exceptions import InputError, place, require_number, require_whole


def grids_in(field: object) -> "list[Grid]":
    """Return the grids among a field, or among a list of them."""
    if isinstance(field, list | tuple):
        return [grid for part in field for grid in grids_in(part)]
    return [field] if isinstance(field, Grid) else []


def has_depth(field: object) -> bool:
    """Tell whether a field, or a list of them, comes from a file in which z is the depth."""
    return any(grid.provenance and grid.provenance.is_depth for grid in grids_in(field))


class Grid:
    """Values on the cells of a rectilinear grid, as a coefficient or a source.

    Args:
        values: Indexed ``[i, j]`` or ``[i, j, k]``, which ascend with x, y and z.
        diagonal: Whether a further, last axis holds a diagonal tensor's entries.
        widths: For each axis, the cells' widths. Only their ratios count. Default: equal.
        active: False for the cells that carry no flow. Their values are ignored.
        bounds: The grid's lower and upper corner. Default: the mesh's bounding box.
        provenance: What its file says, if it was read from one.

    Attributes:
        values: The values as floats.
        shape: The number of cells along each axis.
        widths: The cells' widths along each axis.
        active: The mask of the cells that carry flow.
    """

    def __init__(
        self,
        values: npt.ArrayLike,
        *,
        diagonal: bool = False,
        widths: Sequence[npt.ArrayLike] | None = None,
        active: npt.ArrayLike | None = None,
        bounds: npt.ArrayLike | None = None,
        provenance: Provenance | None = None,
    ) -> None:
        if np.asarray(values).dtype.kind not in "biuf":
            raise InputError("A Grid needs an array of real numbers.")
        self.values = np.asarray(values, dtype=np.float64)
        self.diagonal = diagonal
        self.provenance = provenance
        self.shape = self.values.shape[:-1] if diagonal else self.values.shape
        dim = len(self.shape)
        if (
            dim not in (2, 3)
            or self.values.size == 0
            or (diagonal and self.values.shape[-1] != dim)
        ):
            raise InputError(
                "A Grid needs 2 or 3 axes, and with diagonal=True a further one of that length; "
                f"got the shape {self.values.shape}."
            )
        given = [np.ones(count) for count in self.shape] if widths is None else widths
        self.widths = tuple(np.asarray(width, dtype=np.float64) for width in given)
        fitting = [width.shape for width in self.widths] == [(count,) for count in self.shape]
        if not fitting or not all((np.isfinite(w) & (w > 0)).all() for w in self.widths):
            raise InputError(
                f"A Grid of shape {self.shape} needs one positive width for each cell."
            )
        self.active = np.ones(self.shape, bool) if active is None else np.asarray(active, bool)
        if self.active.shape != self.shape:
            raise InputError(f"active has the shape {self.active.shape}, the Grid {self.shape}.")
        self.bounds = None if bounds is None else np.asarray(bounds, dtype=np.float64)
        if self.bounds is not None and not (
            self.bounds.shape == (2, dim) and (self.bounds[0] < self.bounds[1]).all()
        ):
            raise InputError(f"bounds must be a lower and an upper corner of {dim} numbers each.")

    def __str__(self) -> str:
        """Say what the grid holds, and how it was read."""
        values, source = self.values[self.active], self.provenance
        parts = [f"{times(self.shape)} cells, {self.active.sum()} active"]
        if len(values):
            kind = "a diagonal tensor" if self.diagonal else "values"
            parts.append(f"{kind} from {values.min():.6g} to {values.max():.6g}")
        if source is None:
            return "; ".join(parts)
        if source.size is not None:
            corner = "" if source.origin is None else f" from {place(source.origin, 10)}"
            parts.append(f"size {times(source.size)}{corner}")
        return "; ".join([f"{source.path}: format {source.format}", source.order, *parts])

    def with_values(self, values: Array, active: Array | None = None) -> "Grid":
        """Return the grid with other values, and perhaps other active cells."""
        other = copy.copy(self)
        other.values = values
        other.active = self.active if active is None else active
        return other

    def layer(self, number: int) -> "Grid":
        """Return one layer as a 2D grid. Layers count from 1, in the order of their file."""
        require_whole("layer", number, 1, self.shape[2] if len(self.shape) == 3 else 1)
        from_top = self.provenance is not None and self.provenance.top_first
        return self._slice(2, -number if from_top else number - 1) if len(self.shape) == 3 else self

    def scaled(self, factor: float) -> "Grid":
        """Return the grid with its values multiplied, as for a change of units."""
        return self.with_values(self.values * require_number("scale", factor, positive=True))

    def _slice(self, axis: int, index: int) -> "Grid":
        kept = [other for other in range(3) if other != axis]
        values: Array = np.take(self.values, [index], axis).squeeze(axis)
        return Grid(
            values[..., kept] if self.diagonal else values,
            diagonal=self.diagonal,
            widths=[self.widths[other] for other in kept],
            active=self.active.take(index, axis=axis),
            bounds=None if self.bounds is None else self.bounds[:, kept],
            provenance=self.provenance
            and self.provenance.along(kept, lambda tops: tops._slice(axis, index)),
        )

    def in_dimension(self, dim: int) -> "Grid":
        """Fit the grid to a mesh: a 3D grid that is one cell thick also serves in 2D."""
        if len(self.shape) == dim:
            return self
        if dim == 2 and 1 in self.shape:
            return self._slice(2 - self.shape[::-1].index(1), 0)
        remedy = "Choose a layer." if dim == 2 else "Give data with 3 axes."
        raise InputError(f"The data has the shape {self.shape}, but the mesh is {dim}D. {remedy}")

    @property
    def top_side(self) -> str:
        """The side of a 3D grid's box that is its top."""
        return "zmin" if has_depth(self) else "zmax"

    def top_layers(self) -> Array:
        """Return the index along z of each column's highest active cell, or of its highest cell."""
        if has_depth(self):
            return self.active.argmax(axis=2)  # type: ignore[no-any-return]
        return self.shape[2] - 1 - self.active[..., ::-1].argmax(axis=2)  # type: ignore[no-any-return]

    def edges(self, mesh_bounds: Array) -> list[Array]:
        """Return the positions of the cells' faces along each axis."""
        lower, upper = mesh_bounds if self.bounds is None else self.bounds
        ends = [np.append(0.0, np.cumsum(width)) for width in self.widths]
        return [a + (b - a) * end / end[-1] for a, b, end in zip(lower, upper, ends, strict=True)]

    def cells_at(self, points: Array, mesh_bounds: Array) -> Array:
        """Return the flat index of the cell at each of the points, which have shape (3, n)."""
        flat = np.zeros(points.shape[1], dtype=np.int64)
        if self.bounds is None and self.provenance is not None:
            self.provenance.check(self.shape, np.ptp(mesh_bounds, axis=0))
        for x, edges in zip(points, self.edges(mesh_bounds), strict=False):
            slack = 1e-9 * (edges[-1] - edges[0])
            if len(x) and (x.min() < edges[0] - slack or x.max() > edges[-1] + slack):
                raise self._too_small(mesh_bounds)
            nudge = 1e-9 * np.diff(edges).min()  # round-off must not decide a point on a face
            flat = flat * (len(edges) - 1) + np.searchsorted(edges[1:-1] - nudge, x)
        return flat

    def at(self, points: Array, mesh_bounds: Array) -> Array:
        """Return the mean of the cells with data that touch each point, or NaN if there is none."""
        self.cells_at(points, mesh_bounds)  # refuses points outside
        sides = [
            [
                np.searchsorted(edges[1:-1] + sign * 1e-9 * np.diff(edges).min(), x)
                for sign in (1, -1)
            ]
            for x, edges in zip(points, self.edges(mesh_bounds), strict=False)
        ]
        sums, counts = np.zeros((2, points.shape[1]))
        for cells in itertools.product(*sides):
            sums += np.where(self.active[cells], self.values[cells], 0.0)
            counts += self.active[cells]
        return np.divide(sums, counts, out=np.full(len(sums), np.nan), where=counts > 0)

    def _too_small(self, mesh_bounds: Array) -> InputError:
        mesh, own = (
            " to ".join(place(corner, 10) for corner in box)
            for box in (mesh_bounds, mesh_bounds if self.bounds is None else self.bounds)
        )
        if self.provenance is None:
            return InputError(f"The mesh, {mesh}, reaches beyond the Grid's bounds. Widen them.")
        return InputError(
            f"The mesh, {mesh}, reaches beyond {self.provenance.path}, which covers {own}. Move it "
            "with mesh.origin, or leave that and mesh.size out."
        )
