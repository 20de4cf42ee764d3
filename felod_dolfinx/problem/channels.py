"""Finding high-contrast channels, for the fine region."""

import warnings
from typing import Any

from mpi4py import MPI

import numpy as np

from felod_dolfinx.mesh import simplex
from felod_dolfinx.mesh.coarse import CoarseMesh
from felod_dolfinx.mesh.regions import Region
from felod_dolfinx.mesh.two_scale import TwoScaleMesh
from felod_dolfinx.problem.coefficient import magnitudes, sample_coefficient
from felod_dolfinx.runtime.arrays import Array, components
from felod_dolfinx.runtime.exceptions import FelodWarning, require_number, require_whole


def around_channels(
    coefficient: Any,
    refinement: int,
    *,
    contrast: float = 100.0,
    length: float = 2.0,
    layers: int = 0,
) -> Region:
    """Pick the coarse cells that long, connected streaks of high permeability pass through.

    Args:
        coefficient: As for `DiffusionProblem`.
        refinement: The ratio H/h at which to look.
        contrast: A channel's coefficient is at least this many times the median.
        length: It spans at least this many coarse cell diameters. Shorter ones are inclusions.
        layers: How many rings of cells to add.
    """
    require_number("contrast", contrast, positive=True)
    require_number("length", length, positive=True)
    require_whole("layers", layers, 0)

    def select(coarse: CoarseMesh) -> Array:
        mesh = TwoScaleMesh(coarse.source, refinement)
        with warnings.catch_warnings(action="ignore", category=FelodWarning):
            values, active = sample_coefficient(mesh, coefficient)
        levels = np.log(magnitudes(values, mesh.dim))
        counted = np.arange(len(levels)) < mesh.cell_index.owned
        median = _median(mesh.comm, levels[counted if active is None else counted & active])
        high = np.flatnonzero(levels >= median + np.log(contrast))
        spans, streak = _streaks(mesh, high)
        parents = mesh.parent[high]
        chosen = np.zeros(len(coarse.cells), dtype=bool)
        chosen[parents[spans[streak] >= length * simplex.diameters(coarse.corners)[parents]]] = True
        mesh.comm.Allreduce(MPI.IN_PLACE, chosen, op=MPI.LOR)
        return coarse.grow(chosen, layers)

    return Region(select)


def _median(comm: MPI.Comm, values: Array) -> float:
    low = comm.allreduce(values.min(initial=np.inf), op=MPI.MIN)
    high = comm.allreduce(values.max(initial=-np.inf), op=MPI.MAX)
    counts, edges = np.histogram(values, bins=4096, range=(low, high + 1e-9))
    below = np.cumsum(comm.allreduce(counts))
    return float(edges[np.searchsorted(below, below[-1] / 2)])


def _streaks(mesh: TwoScaleMesh, high: Array) -> tuple[Array, Array]:
    """Join the given local cells across the ranks; return the streaks' spans, and each cell's."""
    cells = mesh.cells[high]
    _, of_node = components(cells[:, 0].repeat(mesh.dim), cells[:, 1:].ravel(), mesh.dofs.size)
    names, local = np.unique(of_node[cells[:, 0]], return_inverse=True)
    boxes = np.full((len(names), 2 * mesh.dim), np.inf)
    corners = mesh.x[cells]
    np.minimum.at(boxes, local, np.hstack([corners.min(axis=1), -corners.max(axis=1)]))
    labels = np.full(mesh.cell_index.size, -1)
    labels[high] = local + sum(mesh.comm.allgather(len(names))[: mesh.comm.rank])
    owned = mesh.cell_index.owned
    links = np.stack([labels, mesh.with_ghost_cells(labels[:owned])])[:, high[high >= owned]]
    links, boxes = np.hstack(mesh.comm.allgather(links)), np.vstack(mesh.comm.allgather(boxes))
    count, streak = components(links[0], links[1], len(boxes))
    joined = np.full((count, 2 * mesh.dim), np.inf)
    np.minimum.at(joined, streak, boxes)
    return np.linalg.norm(joined[:, : mesh.dim] + joined[:, mesh.dim :], axis=1), streak[
        labels[high]
    ]
