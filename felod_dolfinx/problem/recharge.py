"""A flux through the top of a grid whose highest cells are inactive in places, for P1."""

from dataclasses import replace

import numpy as np

from felod_dolfinx.mesh import simplex
from felod_dolfinx.mesh.fine import FineMesh
from felod_dolfinx.mesh.regions import marked
from felod_dolfinx.problem.boundary import FixedFlux, is_wall
from felod_dolfinx.problem.grid import Grid
from felod_dolfinx.problem.parts import BoundaryPart, Facets
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.exceptions import InputError
from felod_dolfinx.runtime.parallel import total


def _surface(mesh: FineMesh, grid: Grid, x: Array) -> Array:
    """Return the z of the top of the active cells above or below points; NaN if there are none."""
    bounds = mesh.topology.bounds
    columns = grid.cells_at(x.T, bounds) // grid.shape[2]
    levels = grid.edges(bounds)[2][grid.top_layers() + (grid.top_side == "zmax")]
    return np.where(grid.active.any(axis=2), levels, np.nan).flat[columns]


def with_recharge(
    mesh: FineMesh, parts: list[BoundaryPart], grid: Grid, active: Array
) -> list[BoundaryPart]:
    """Give each flux through the top the facets of the highest active cells. Collective."""
    ends, owned = mesh.topology.bounds[:, 2], mesh.cell_index.owned
    top, slack = ends[int(grid.top_side == "zmax")], 1e-9 * np.ptp(ends)
    corners = mesh.x[mesh.cells[:owned]]
    surface = _surface(mesh, grid, corners.mean(axis=1))
    is_stepped = np.abs(surface - top) > slack
    on_surface = np.abs(corners[..., 2] - surface[:, None]) <= slack
    cells = np.flatnonzero((on_surface.sum(axis=1) == 3) & is_stepped & active[:owned])
    opposite = on_surface[cells].argmin(axis=1)
    centres = simplex.facet_corners(corners, cells, opposite).mean(axis=1)
    centres[:, 2] = top  # the flux is that on the top
    left, found = Facets(cells, opposite, np.ones(len(cells)), centres), {}
    for part in sorted(parts, key=lambda part: part.condition.where is None):
        where, own = part.condition.where, part.fine_facets(mesh)
        own = own.only((np.abs(own.centres[:, 2] - top) <= slack) & ~active[own.cells])
        if not (lost := total(mesh.comm, own.only(is_stepped[own.cells]).areas(mesh).sum())):
            continue
        chosen = np.ones(len(left.cells), dtype=bool)
        if callable(where):
            chosen = marked(mesh.topology, where, left.centres, f"boundary.{part.name}")
        taken, left = left.only(chosen), left.only(~chosen)
        if not isinstance(part.condition, FixedFlux) or is_wall(part.condition):
            continue
        if abs(total(mesh.comm, taken.areas(mesh).sum()) / lost - 1) > 0.005:
            raise InputError(
                f"boundary.{part.name} lies on inactive cells, and the mesh does not follow the "
                "top of the active ones below. Let it follow the grid, or use finite volumes."
            )
        cut = (
            taken
            if part.cut is None
            else Facets(*map(np.concatenate, zip(part.cut, taken, strict=True)))
        )
        found[part.name] = replace(part, cut=cut)
    return [found.get(part.name, part) for part in parts]
