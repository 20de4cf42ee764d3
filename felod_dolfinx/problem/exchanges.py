"""Leakage, and conductances on boundaries, lines and cells: an outflow of c (u - level)."""

from dataclasses import dataclass

import numpy as np

from felod_dolfinx.mesh import simplex
from felod_dolfinx.mesh.fine import FineMesh
from felod_dolfinx.mesh.regions import RegionLike, marked, select_cells
from felod_dolfinx.problem.boundary import BoundaryPart, Conductance
from felod_dolfinx.problem.functions import Sites
from felod_dolfinx.problem.sampling import on_cells
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.exceptions import InputError
from felod_dolfinx.runtime.parallel import total


@dataclass(frozen=True)
class Exchange:
    """A term that is lumped at the corners of some owned fine cells.

    Attributes:
        name: Its name in the water balance.
        cells: The cells.
        weights: The conductance at each of their corners.
        levels: The level in each cell.
        on_facets: Whether it acts through facets, so that the flux jumps or leaves there.
    """

    name: str
    cells: Array
    weights: Array
    levels: Array
    on_facets: bool


def _sampled(mesh: FineMesh, name: str, given: Conductance, sites: Sites) -> tuple[Array, Array]:
    found = []
    for field, label in ((given.conductance, "conductance"), (given.level, "level")):
        values, active = on_cells(mesh, field, sites, f"{label} of {name}")
        found.append(np.where(True if active is None else active, values[:, 0], 0.0))
        if total(mesh.comm, values.shape[1] > 1 or not np.isfinite(found[-1]).all()):
            raise InputError(f"The {label} of {name} must be one finite number at each point.")
    if total(mesh.comm, (found[0] < 0).any()):
        raise InputError(f"The conductance of {name} is negative somewhere. Correct it.")
    return found[0], found[1]


def on_facets(mesh: FineMesh, part: BoundaryPart) -> Exchange:
    """Sample a part's conductance. Each side of an inner line takes half of it. Collective."""
    assert isinstance(part.condition, Conductance)
    cells, facets = mesh.boundary_facets(part.facets)
    centres = mesh.topology.points(mesh.x[mesh.facet_dofs(cells, facets)].mean(axis=1))
    conductances, levels = _sampled(mesh, part.name, part.condition, Sites(cells, centres))
    areas = simplex.facet_areas(mesh.x[mesh.cells[cells]])[np.arange(len(cells)), facets]
    shares = (np.arange(mesh.dim + 1) != facets[:, None]) / mesh.dim / (1 + part.is_inner)
    return Exchange(part.name, cells, (conductances * areas)[:, None] * shares, levels, True)


def cells_where(mesh: FineMesh, name: str, where: RegionLike) -> Array:
    """Return the owned fine cells that a marker of their midpoints, or tags, name. Collective."""
    owned = mesh.cell_index.owned
    if where is None:
        return np.arange(owned)
    if callable(where):
        chosen = marked(mesh.topology, where, mesh.midpoints[: mesh.dim].T, f"inner.{name}")
    elif mesh.has_jumps:
        chosen = select_cells(mesh.topology, where)[mesh.parent[:owned]]
    else:
        raise InputError(f"inner.{name}: on a given fine mesh, `where` must be a marker function.")
    if not total(mesh.comm, chosen.any()):
        raise InputError(f"inner.{name} holds no midpoint of a fine cell.")
    return np.flatnonzero(chosen)


def in_cells(mesh: FineMesh, name: str, given: Conductance) -> Exchange:
    """Sample a conductance per volume. Collective."""
    cells = cells_where(mesh, name, given.where)
    conductances, levels = _sampled(mesh, name, given, Sites(cells, mesh.midpoints[:, cells]))
    shares = np.full(mesh.dim + 1, 1 / (mesh.dim + 1))
    return Exchange(
        name, cells, np.outer(conductances * mesh.volumes[cells], shares), levels, False
    )
