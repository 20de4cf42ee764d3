"""Finding high-contrast channels, for the fine region."""

import warnings
from typing import cast

from mpi4py import MPI

import numpy as np

from felod_dolfinx.mesh import simplex
from felod_dolfinx.mesh.cells import CellTable, Selectable
from felod_dolfinx.mesh.coarse import CoarseMesh
from felod_dolfinx.mesh.fine import FineMesh
from felod_dolfinx.mesh.regions import Region
from felod_dolfinx.mesh.two_scale import TwoScaleMesh
from felod_dolfinx.problem.coefficient import magnitudes, sample_coefficient
from felod_dolfinx.problem.inputs import FieldLike
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.exceptions import FelodWarning, InputError, require_number, require_whole


def around_channels(
    coefficient: FieldLike,
    refinement: int | None = None,
    *,
    contrast: float = 100.0,
    length: float = 2.0,
    layers: int = 0,
) -> Region:
    """Pick the coarse cells that long, connected streaks of high permeability pass through.

    Args:
        coefficient: As for `DiffusionProblem`.
        refinement: The ratio H/h at which to look. A user's own fine mesh has no need of it.
        contrast: A channel's coefficient is at least this many times the median.
        length: It spans at least this many coarse cell diameters. Shorter ones are inclusions.
        layers: How many rings of cells to add.
    """
    require_number("contrast", contrast, positive=True)
    require_number("length", length, positive=True)
    require_whole("layers", layers, 0)

    def select(coarse: Selectable) -> Array:
        if not isinstance(coarse, CellTable) or not (
            coarse.fine_mesh or isinstance(coarse, CoarseMesh)
        ):
            raise InputError(
                "around_channels samples a coefficient on a TwoScaleMesh. With a user's form or "
                "finite volumes, give a marker function."
            )
        mesh = coarse.fine_mesh or TwoScaleMesh(coarse.source, cast(int, refinement))
        with warnings.catch_warnings(action="ignore", category=FelodWarning):
            values, active = sample_coefficient(mesh, coefficient)
        logarithms = np.log(magnitudes(values, mesh.dim))
        counted = np.arange(len(logarithms)) < mesh.cell_index.owned
        median = _median(mesh.comm, logarithms[counted if active is None else counted & active])
        high = np.flatnonzero(logarithms >= median + np.log(contrast))
        spans, streak = _streaks(mesh, high)
        parents = mesh.parent[high]
        chosen = np.zeros(len(coarse), dtype=bool)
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


def _streaks(mesh: FineMesh, high: Array) -> tuple[Array, Array]:
    """Join the given local cells across the ranks; return the streaks' spans, and each cell's."""
    cells = mesh.cells[high]
    names = mesh.lowest_connected_vertex(cells)[cells[:, 0]]
    every = np.unique(np.concatenate(mesh.comm.allgather(np.unique(names))))
    streak, corners = np.searchsorted(every, names), mesh.x[cells]
    boxes = np.full((len(every), 2 * mesh.dim), np.inf)
    np.minimum.at(boxes, streak, np.hstack([corners.min(axis=1), -corners.max(axis=1)]))
    mesh.comm.Allreduce(MPI.IN_PLACE, boxes, op=MPI.MIN)
    return np.linalg.norm(boxes[:, : mesh.dim] + boxes[:, mesh.dim :], axis=1), streak
