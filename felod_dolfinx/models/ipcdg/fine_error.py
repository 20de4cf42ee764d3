"""An estimate of the error that the fine mesh itself leaves in flows and well results.

Those results are energies, so their relative error is about η² / a(u, u), where η is the energy
error of the fine P1 solution. η is estimated by the jumps of the normal flux: each facet's flux is
replaced by the mean of its two sides, weighted by their resistances (Cai and Zhang, 2009).
"""

from typing import TYPE_CHECKING, cast

import numba
import numpy as np

from felod_dolfinx.mesh import simplex
from felod_dolfinx.models.data import Data
from felod_dolfinx.models.ipcdg.loads import BoundaryData, exchange_weights
from felod_dolfinx.problem.boundary_values import FacetOutflows, NodalValues
from felod_dolfinx.problem.coefficient import as_tensors
from felod_dolfinx.runtime.arrays import Array, label_rows
from felod_dolfinx.runtime.parallel import total

if TYPE_CHECKING:
    from felod_dolfinx.models.ipcdg.system import FineSystem

_CHUNK = 2**14
#: The well model has corrected the singularity in so many rings of cells around a bore.
_RINGS = 2
#: From the sum of jump² / conductance to η², between what smooth solutions (0.17) and a
#: checkerboard of contrast 100 (0.7) call for.
_CALIBRATION = 1 / 3


@numba.njit(cache=True)
def _pair_facets(
    cells: Array, size: int, outflows: Array, conductances: Array
) -> tuple[float, Array]:
    """Sum jump² / conductance over the facets that two cells share; return those left alone too."""
    corners = cells.shape[1]
    latest, earlier = np.full(size, -1, dtype=np.int32), np.empty(cells.size, dtype=np.int32)
    alone, result = np.ones(cells.size, dtype=np.bool_), 0.0
    for facet in range(cells.size):
        cell, opposite = divmod(facet, corners)
        least = size
        for k in range(corners):
            if k != opposite:
                least = min(least, cells[cell, k])
        other = latest[least]
        while other >= 0:
            shared = 0
            for k in range(corners):
                for m in range(corners):
                    if k != opposite and m != other % corners:
                        shared += cells[cell, k] == cells[other // corners, m]
            if shared == corners - 1:
                break
            other = earlier[other]
        if other < 0:
            earlier[facet], latest[least] = latest[least], facet
        else:
            alone[facet] = alone[other] = False
            both = conductances[facet] + conductances[other]
            result += (outflows[facet] + outflows[other]) ** 2 / both if both > 0 else 0.0
    return result, np.flatnonzero(alone)


def _near_wells(system: "FineSystem") -> Array:
    """Return the mask of the owned cells in the rings around the bores. Collective."""
    mesh = system.mesh
    cells, near = mesh.cells[: mesh.cell_index.owned], np.zeros(mesh.cell_index.owned, dtype=bool)
    near[system.wells.contacts()[0]] = True
    for _ in range(_RINGS if system.wells.listed else 0):
        near = mesh.at_same_vertex(cells[near])[cells].any(axis=1)
    return near


def flux_jump_error(system: "FineSystem", values: Array, data: Data, rates: Array) -> float:
    """Return about η² / a(u, u), for u at the corners of the owned cells. Collective."""
    problem, mesh, conditions = system.problem, system.mesh, cast(BoundaryData, data.boundary).given
    owned, dim, energy = mesh.cell_index.owned, mesh.dim, 0.0
    outflows, conductances = np.empty((2, owned, dim + 1))
    weights = problem.active_volumes()
    for part in (slice(i, min(i + _CHUNK, owned)) for i in range(0, owned, _CHUNK)):
        slopes, own = simplex.gradients(mesh.x[mesh.cells[part]]), values[part] - values[part, :1]
        tensors = as_tensors(problem.coefficient_values[part], dim)
        conormals = dim * weights[part, None, None] * (slopes @ tensors)
        outflows[part] = np.einsum("cid,cd->ci", conormals, np.einsum("ci,cid->cd", own, slopes))
        conductances[part] = np.einsum("cid,cid->ci", conormals, slopes)
        energy += np.einsum("ci,ci->", own, outflows[part]) / dim
    # An infinite conductance leaves a cell's facets out: where the flux is meant to jump.
    conductances[_near_wells(system)] = np.inf
    for exchange in cast(BoundaryData, data.boundary).exchanges:
        conductances[exchange.cells if exchange.is_thin else []] = np.inf
        drops = values[exchange.cells] - exchange.levels
        energy += (exchange_weights(problem, exchange) * drops**2).sum()
    for name in (part.name for part in problem.parts if part.is_inner):
        if isinstance(given := conditions[name], NodalValues):
            conductances[np.isin(mesh.cells[:owned], given.dofs).sum(axis=1) >= dim] = np.inf
    squares = 0.0
    for given in conditions.values():
        if isinstance(given, FacetOutflows):
            at = given.cells, given.facets
            misfit = (outflows[at] - given.through(problem.active)) ** 2
            conducting = conductances[at] > 0
            squares += float(misfit[conducting] @ (1 / conductances[at][conducting]))
    cells = np.ascontiguousarray(mesh.cells[:owned])
    paired, alone = _pair_facets(cells, mesh.dofs.size, outflows.ravel(), conductances.ravel())

    # The facets on Γ and between the ranks meet their other sides by their vertices' numbers.
    names = np.sort(mesh.vertices[mesh.facet_dofs(*np.divmod(alone, dim + 1))], axis=1)
    left = mesh.comm.allgather((names, outflows.flat[alone], conductances.flat[alone]))
    names, jumps, both = map(np.concatenate, zip(*left, strict=True))
    labels, _ = label_rows(names)
    jumps, both, sides = (np.bincount(labels, each) for each in (jumps, both, None))
    met = (sides == 2) & (both > 0)
    squares, energy = total(mesh.comm, [squares + paired, energy])
    squares += jumps[met] ** 2 @ (1 / both[met])

    energy += abs(rates @ system.wells.resistances @ rates)
    return float(_CALIBRATION * squares / energy) if energy > 0 else 0.0
