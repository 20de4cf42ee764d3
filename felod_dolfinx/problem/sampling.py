"""Every kind of field that a user may give, turned into one row of values for each fine cell."""

import numbers
from collections.abc import Callable

from mpi4py import MPI

import dolfinx
import numpy as np
import numpy.typing as npt
import ufl

from felod_dolfinx.mesh.fine import FineMesh
from felod_dolfinx.problem.functions import (
    Points,
    expression_on_cells,
    function_at,
    function_on_cells,
)
from felod_dolfinx.problem.grid import Grid
from felod_dolfinx.problem.inputs import FieldLike
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.exceptions import InputError, place, warn
from felod_dolfinx.runtime.parallel import on_all_ranks, total

_CHUNK = 2**16  # points in one call of a user's function, so that its temporaries stay in cache


class Materials(dolfinx.fem.Function):
    """A value for each cell of a mesh, where zero marks an inactive one."""


def call_at(function: Callable[[Array], npt.ArrayLike], points: Array, name: str) -> Array:
    """Call a function of x as DOLFINx does, and return one row for each point."""
    count = points.shape[1]
    try:
        with np.errstate(all="ignore"):
            values = np.asarray(function(points))
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"The function of the {name} raised {error!r}.") from error
    if values.dtype.kind not in "biuf" or values.shape[-1:] not in ((), (count,)):
        raise InputError(
            f"The function of the {name} must return real numbers whose last axis has one entry "
            f"for each of the {count} points; it returned {values.dtype} of shape {values.shape}."
        )
    return values.reshape(-1, count).T if values.ndim else np.full((count, 1), values)


def _call_in_chunks(
    mesh: FineMesh, function: Callable[[Array], npt.ArrayLike], points: Array, name: str
) -> Array:
    values = np.empty((0, 0))
    with on_all_ranks(mesh.comm):
        for start in range(0, points.shape[1], _CHUNK):
            part = call_at(function, points[:, start : start + _CHUNK].copy(), name)
            if start == 0:
                values = np.empty((points.shape[1], part.shape[1]))
            values[start : start + _CHUNK] = part
    return values.reshape(points.shape[1], max(1, *mesh.comm.allgather(values.shape[1])))


def _from_grid(mesh: FineMesh, grid: Grid, sites: Points, name: str) -> tuple[Array, Array | None]:
    topology = mesh.topology
    grid = grid.in_dimension(mesh.dim)
    fine = mesh.fine_widths
    for axis, edges in enumerate(grid.edges(topology.bounds)):
        ratio = fine[axis] / np.diff(edges).min()
        if ratio > 1 + 1e-6 and len(edges) > 2 and isinstance(sites.cells, slice):
            warn(
                f"The fine mesh does not resolve the {name}'s data: along {'xyz'[axis]} its cells "
                f"are {ratio:.3g} times as wide as the data's thinnest. Raise the refinement."
            )
            break
    with on_all_ranks(mesh.comm):
        cells = grid.cells_at(sites.points, topology.bounds)
    values = grid.values.reshape(grid.active.size, -1)[cells]
    return values, None if grid.active.all() else grid.active.ravel()[cells]


def on_cells(
    mesh: FineMesh, field: FieldLike, sites: Points, name: str
) -> tuple[Array, Array | None]:
    """Evaluate a field at sites in the owned fine cells. Collective.

    Returns:
        One row for each cell, and the mask of the active cells if there are inactive ones.
    """
    if isinstance(field, Grid):
        return _from_grid(mesh, field, sites, name)
    if isinstance(field, dolfinx.fem.Constant):
        field = field.value
    if isinstance(field, dolfinx.fem.Function):
        values = function_on_cells(mesh, field, sites, name)
        marks = isinstance(field, Materials) and mesh.comm.allreduce(
            int((~values.any(axis=1)).sum())
        )
        return values, values.any(axis=1) if marks else None
    if isinstance(field, ufl.core.expr.Expr):
        return expression_on_cells(mesh, field, sites, name), None
    if callable(field):
        return _call_in_chunks(mesh, field, sites.points, name), None
    if isinstance(field, np.ndarray) and field.size <= 9:
        field = field.tolist()
    if isinstance(field, numbers.Real) and not isinstance(field, bool):
        return np.full((sites.points.shape[1], 1), float(field)), None
    if isinstance(field, list | tuple) and len(field) == mesh.dim:
        parts = [on_cells(mesh, entry, sites, name) for entry in field]
        if len({values.shape[1] for values, _ in parts}) == 1:
            masks = [mask for _, mask in parts if mask is not None]
            return np.hstack([values for values, _ in parts]), np.all(masks, 0) if masks else None
    raise InputError(
        f"The {name} must be a number, a function of x, a UFL expression, a Function, a Grid, or a "
        f"list of {mesh.dim} of those (nested for a tensor). Put gridded values in a Grid. Values "
        "for the coarse cells go through coarse_cell_function, as DOLFINx renumbers the cells."
    )


def _require_finite_scalar(mesh: FineMesh, values: Array, points: Array, name: str) -> Array:
    with on_all_ranks(mesh.comm):
        if values.shape[1] != 1:
            raise InputError(f"The {name} must be a scalar, but has {values.shape[1]} components.")
        if not np.isfinite(values).all():
            where = points[: mesh.dim, np.isfinite(values).argmin()]
            raise InputError(f"The {name} is not finite at {where}. Correct it there.")
    return values[:, 0]


def scalar_on_cells(mesh: FineMesh, field: FieldLike, name: str) -> Array:
    """Evaluate a finite scalar field on the owned fine cells, zero where inactive. Collective."""
    values, active = on_cells(mesh, field, Points.midpoints(mesh), name)
    if active is not None:
        values = np.where(active[:, None], values, 0.0)
    return _require_finite_scalar(mesh, values, mesh.midpoints, name)


def from_raster(
    comm: MPI.Comm, grid: Grid, x: Array, bounds: Array, name: str, needed: Array | bool
) -> Array:
    """Evaluate a scalar `Grid` at rows of coordinates. Collective.

    No data is refused at the `needed` points. The others then get the mean, which does no harm.
    """
    with on_all_ranks(comm):
        if grid.diagonal:
            raise InputError(f"The {name} must be a scalar Grid.")
        values = grid.in_dimension(x.shape[1]).at(x.T, bounds)
        if (missing := np.isnan(values) & needed).any():
            raise InputError(
                f"The {name} has no data at {place(x[missing.argmax()], 10)}. Fill it."
            )
    known = ~np.isnan(values)
    summed, count = total(comm, [values[known].sum(), known.sum()])
    return np.where(known, values, summed / max(count, 1))


def scalar_at(
    mesh: FineMesh, field: FieldLike, x: Array, name: str, needed: Array | bool = True
) -> Array:
    """Evaluate a number, a function of x, a Function or a Grid at rows of points. Collective."""
    points = mesh.topology.points(x)
    if isinstance(field, dolfinx.fem.Constant):
        field = float(field)
    if isinstance(field, Grid):
        values = from_raster(mesh.comm, field, x, mesh.topology.bounds, name, needed)[:, None]
    elif isinstance(field, dolfinx.fem.Function):
        values = function_at(mesh.comm, field, points, name)
    elif isinstance(field, numbers.Real) and not isinstance(field, bool):
        values = np.full((len(x), 1), float(field))
    elif callable(field) and not isinstance(field, ufl.core.expr.Expr):
        values = _call_in_chunks(mesh, field, points, name)
    else:
        raise InputError(f"The {name} must be a number, a function of x, a Function or a Grid.")
    return _require_finite_scalar(mesh, values, points, name)
