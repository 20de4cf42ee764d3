"""Permeable cells that touch at a vertex or an edge alone.

P1 lets a flow pass there, as the cells share a node. In truth it must cross the tighter rock
between them, and in 3D refinement removes that error very slowly.
"""

import numba
import numpy as np

from felod_dolfinx.problem.coefficient import magnitudes
from felod_dolfinx.problem.diffusion import DiffusionProblem
from felod_dolfinx.runtime.arrays import Array


@numba.njit(cache=True)
def _worst_detour(cells: Array, values: Array) -> float:
    """Return the largest ratio of a cell's A to the tightest A on its best way to the best cell.

    The ways lead through facets, and are found as by Dijkstra.
    """
    count, corners = cells.shape
    widest, is_done, worst = np.zeros(count), np.zeros(count, dtype=np.bool_), 1.0
    at = np.int64(values.argmax())
    widest[at] = values[at]
    while at >= 0:
        is_done[at], worst, best = True, max(worst, values[at] / widest[at]), -1
        for other in range(count):
            if is_done[other]:
                continue
            width = min(widest[at], values[other])
            if width > widest[other]:
                shared = 0
                for i in range(corners):
                    for j in range(corners):
                        shared += cells[at, i] == cells[other, j]
                if shared == corners - 1:
                    widest[other] = width
            if widest[other] > (widest[best] if best >= 0 else 0.0):
                best = other
        at = np.int64(best)
    return worst


@numba.njit(cache=True)
def _detours(cells: Array, values: Array, size: int) -> Array:
    """Return that for the cells around each vertex."""
    starts = np.zeros(size + 2, dtype=np.int64)
    for vertex in cells.ravel():
        starts[vertex + 2] += 1
    starts, around = np.cumsum(starts), np.empty(cells.size, dtype=np.int32)
    for corner, vertex in enumerate(cells.ravel()):
        around[starts[vertex + 1]] = corner // cells.shape[1]
        starts[vertex + 1] += 1
    result = np.ones(size)
    for vertex in range(size):
        patch = around[starts[vertex] : starts[vertex + 1]]
        own = values[patch]
        if len(own) and own.max() > 2 * own.min():
            result[vertex] = _worst_detour(cells[patch], own)
    return result


def detours(problem: DiffusionProblem) -> Array:
    """Return by how much A falls on the way round each local unknown; 1 if it need not. Collective.

    It is 1 everywhere if A is quasi-monotone, as in layers and around a single lens.
    """
    mesh, owned = problem.mesh, problem.mesh.cell_index.owned
    names, local = np.unique(mesh.vertices, return_inverse=True)
    cells = local.astype(np.int32)[mesh.cells[:owned]]
    values = magnitudes(problem.coefficient_values[:owned], mesh.dim) * (
        problem.active_volumes() > 0
    )
    size = len(names)
    if mesh.comm.size > 1:  # add the other ranks' cells at the shared vertices
        is_shared = mesh.at_same_vertex(np.arange(mesh.dofs.owned, mesh.dofs.size))
        rim = is_shared[mesh.cells[:owned]].any(axis=1)
        parts = mesh.comm.allgather((names[cells[rim]], values[rim]))
        del parts[mesh.comm.rank]
        others, more = map(np.concatenate, zip(*parts, strict=True))
        strangers = np.setdiff1d(others, names)
        numbers = np.where(
            np.isin(others, names),
            np.searchsorted(names, others),
            size + np.searchsorted(strangers, others),
        )
        cells, values = np.vstack([cells, numbers.astype(np.int32)]), np.append(values, more)
        size += len(strangers)
    return _detours(cells, values, size)[local]  # type: ignore[no-any-return]
