"""The geometry of a rectilinear grid, and a user's fields on it."""

import numbers
from collections.abc import Sequence

from mpi4py import MPI

import numpy as np

from felod_dolfinx.problem.grid import Grid
from felod_dolfinx.problem.inputs import FieldLike
from felod_dolfinx.problem.sampling import call_at, from_raster
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.exceptions import InputError


def sampled(field: FieldLike, x: Array, bounds: Array, name: str) -> Array:
    """Evaluate a number, a function of x or a Grid at rows of coordinates; no data is zero."""
    points = np.pad(x, ((0, 0), (0, 3 - x.shape[1]))).T
    if isinstance(field, Grid) and not field.diagonal:
        grid = field.in_dimension(x.shape[1])
        values = np.where(grid.active, grid.values, 0.0).ravel()[grid.cells_at(points, bounds)]
    elif callable(field):
        values = call_at(field, points, name).ravel() * 1.0 if len(x) else np.empty(0)
    elif isinstance(field, numbers.Real) and not isinstance(field, bool):
        values = np.full(len(x), float(field))
    else:
        raise InputError(f"The {name} must be a number, a function of x or a scalar Grid.")
    if len(values) != len(x) or not np.isfinite(values).all():
        raise InputError(f"The {name} must be one finite number at each point. Correct it.")
    return values


def has_data(field: FieldLike, x: Array, bounds: Array) -> Array:
    """Tell at which rows of coordinates a field is known."""
    if not isinstance(field, Grid):
        return np.ones(len(x), dtype=bool)
    grid = field.in_dimension(x.shape[1])
    return grid.active.ravel()[grid.cells_at(x.T, bounds)]  # type: ignore[no-any-return]


def levels_at(field: FieldLike, x: Array, bounds: Array, name: str) -> Array:
    """Evaluate a field that must have data at all these rows of coordinates."""
    if isinstance(field, Grid) and not has_data(field, x, bounds).all():
        return from_raster(MPI.COMM_SELF, field, x, bounds, name, needed=True)
    return sampled(field, x, bounds, name)


def midpoints_of(faces: Sequence[Array]) -> Array:
    """Return the midpoints of the cells between some faces along each axis, in rows."""
    centres = [(each[1:] + each[:-1]) / 2 for each in faces]
    return np.stack(np.meshgrid(*centres, indexing="ij"), axis=-1).reshape(-1, len(faces))


def widths_of(faces: Sequence[Array]) -> Array:
    """Return their widths, indexed as the grid."""
    return np.stack(np.meshgrid(*map(np.diff, faces), indexing="ij"), axis=-1)


def cuts_of(faces: Sequence[Array], start: Array, end: Array) -> Array:
    """Return where a segment meets the planes of the faces, from 0 to 1."""
    along = np.flatnonzero(end != start).tolist()
    cuts = np.concatenate([(faces[a] - start[a]) / (end - start)[a] for a in along])
    return np.unique(np.append(cuts.clip(0, 1).round(12), [0, 1]))
