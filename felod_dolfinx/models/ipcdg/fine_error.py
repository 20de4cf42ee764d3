"""An estimate of the error that the fine mesh itself leaves in flows and well results.

Those results are energies, so their relative error is about η² / a(u, u), where η is the energy
error of the fine P1 solution. η is estimated by the jumps of the normal flux: each facet's flux is
replaced by the mean of its two sides, weighted by their resistances (Cai and Zhang, 2009).

That holds if A is quasi-monotone. In 3D, a jump beside a vertex where it is not stands for a flow
that must take a detour through tight rock. It gets the geometric mean of the two sides'
conductances in place of their arithmetic one, but no less than the detour calls for.
"""

from typing import TYPE_CHECKING, cast

import numba
import numpy as np

from felod_dolfinx.mesh import simplex
from felod_dolfinx.models.data import Data
from felod_dolfinx.models.ipcdg.contacts import detours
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
#: The same for what detours add, from lognormal and binary rocks in 3D.
_OF_DETOURS = 0.8


@numba.njit(cache=True)
def _add_facet(
    sums: Array, jump: float, first: float, second: float, detour: float, counts: bool
) -> None:
    """Add jump² / conductance if the facet `counts`, and in any case what a detour adds to it."""
    if np.isfinite(first + second) and first + second > 0:
        plain = jump**2 / (first + second)
        sums[0] += plain * counts
        if first * second > 0:
            sums[1] += plain * (
                min((first + second) / (2 * np.sqrt(first * second)), np.sqrt(detour)) - 1
            )


@numba.njit(cache=True)
def _pair_facets(
    cells: Array, detours: Array, outflows: Array, conductances: Array, counted: Array
) -> tuple[Array, Array]:
    """Sum the two parts over the facets that two cells share; return those left alone too."""
    size = len(detours)
    corners = cells.shape[1]
    latest, earlier = np.full(size, -1, dtype=np.int32), np.empty(cells.size, dtype=np.int32)
    alone, result = np.ones(cells.size, dtype=np.bool_), np.zeros(2)
    for facet in range(cells.size):
        cell, opposite = divmod(facet, corners)
        least, detour = size, 1.0
        for k in range(corners):
            if k != opposite:
                least, detour = min(least, cells[cell, k]), max(detour, detours[cells[cell, k]])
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
            jump, counts = (
                outflows[facet] + outflows[other],
                counted[cell] and counted[other // corners],
            )
            _add_facet(result, jump, conductances[facet], conductances[other], detour, counts)
    return result, np.flatnonzero(alone)


@numba.njit(cache=True)
def _sum_of_pairs(sides: Array) -> Array:
    """Do the same for pairs of rows: an outflow, a conductance, a detour, and whether it counts."""
    result = np.zeros(2)
    for pair in range(len(sides)):
        one, other = sides[pair, 0], sides[pair, 1]
        _add_facet(
            result,
            one[0] + other[0],
            one[1],
            other[1],
            max(one[2], other[2]),
            one[3] * other[3] > 0,
        )
    return result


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
    for exchange in cast(BoundaryData, data.boundary).exchanges:
        conductances[exchange.cells if exchange.is_thin else []] = np.inf
        drops = values[exchange.cells] - exchange.levels
        energy += (exchange_weights(problem, exchange) * drops**2).sum()
    for name in (part.name for part in problem.parts if part.is_inner):
        if isinstance(given := conditions[name], NodalValues):
            conductances[np.isin(mesh.cells[:owned], given.dofs).sum(axis=1) >= dim] = np.inf
    squares, counted = 0.0, ~_near_wells(system)
    for given in conditions.values():
        if isinstance(given, FacetOutflows):
            at = given.cells, given.facets
            misfit = (outflows[at] - given.through(problem.active)) ** 2
            conducting = (conductances[at] > 0) & counted[given.cells]
            squares += float(misfit[conducting] @ (1 / conductances[at][conducting]))
    cells = np.ascontiguousarray(mesh.cells[:owned])
    around = detours(problem) if dim == 3 else np.ones(mesh.dofs.size)
    paired, alone = _pair_facets(cells, around, outflows.ravel(), conductances.ravel(), counted)

    # The facets on Γ and between the ranks meet their other sides by their vertices' numbers.
    dofs = mesh.facet_dofs(*np.divmod(alone, dim + 1))
    columns = (
        outflows.flat[alone],
        conductances.flat[alone],
        around[dofs].max(axis=1),
        counted[alone // (dim + 1)],
    )
    left = mesh.comm.allgather((np.sort(mesh.vertices[dofs], axis=1), np.column_stack(columns)))
    names, sides = map(np.concatenate, zip(*left, strict=True))
    labels, _ = label_rows(names)
    met = np.flatnonzero(np.bincount(labels)[labels] == 2)
    sums = _sum_of_pairs(sides[met[np.argsort(labels[met])]].reshape(-1, 2, 4))
    squares, by_detours, energy = total(mesh.comm, np.append(paired, energy) + [squares, 0, 0]) + [
        *sums,
        0,
    ]

    # A detour raises the resistance by x, which lowers the flow by x / (1 + x).
    energy += abs(rates @ system.wells.resistances @ rates)
    if energy <= 0:
        return 0.0
    by_detours *= _OF_DETOURS
    return float((_CALIBRATION * squares + by_detours) / (energy + by_detours))
