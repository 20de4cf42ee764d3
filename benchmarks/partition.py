"""The work and the bytes that each of many ranks would have, from the real partitioning code."""

import math
from typing import Any

from harness import serve
from mpi4py import MPI

import dolfinx
import numpy as np

from felod_dolfinx.linalg.cholesky.bisection import split_evenly
from felod_dolfinx.lod.localization import Localization
from felod_dolfinx.lod.method import needed_bytes
from felod_dolfinx.lod.patches import Layout
from felod_dolfinx.mesh.coarse import CoarseMesh
from felod_dolfinx.mesh.lattice import lattice_of
from felod_dolfinx.mesh.numbering import Numbering
from felod_dolfinx.mesh.regions import around
from felod_dolfinx.models.ipcdg.lattice.decomposition import coarse_cells


def _bytes_of(*owners: Any) -> int:
    arrays = [item for owner in owners for item in vars(owner).values()]
    parts = [getattr(item, name, None) for item in arrays for name in ("indices", "indptr", "data")]
    return sum(item.nbytes for item in arrays + parts if isinstance(item, np.ndarray))


def count(dim: int, cells: int, refinement: int, sizes: list[int]) -> list[dict[str, float]]:
    """Partition a box with two wells, without making its fine mesh."""
    create = dolfinx.mesh.create_unit_square if dim == 2 else dolfinx.mesh.create_unit_cube
    coarse = CoarseMesh(create(MPI.COMM_SELF, *[cells] * dim))
    inside = around([[0.25, 0.75, 0.5][:dim], [0.75, 0.25, 0.5][:dim]], layers=0).select(coarse)
    lattice = lattice_of(dim, refinement)
    counts = np.array([math.comb(refinement - 1, d) for d in range(dim + 1)])[coarse.entity_dims]
    numbering = Numbering(2 * coarse.entities + inside[:, None], counts.repeat(2))
    fixed, whole = coarse.closure(coarse.neighbours < 0), np.array([0, len(inside)])
    tables = coarse_cells(coarse, lattice, numbering, inside, fixed, whole)
    layout = Layout(tables, Localization(2, 4) if dim == 2 else Localization(1, 3))
    numberings = 2 * coarse.entities.nbytes + 6 * coarse.entity_dims.nbytes
    replicated = _bytes_of(coarse, layout, tables, tables.faces, tables.constraints) + numberings
    matrix = 8 * (lattice.size - lattice.interior + dim + 1) ** 2
    rows = []
    for size in sizes:
        ranges = split_evenly(np.full(len(inside), len(lattice.cells)), size)
        work, held, fetched = np.zeros((3, size))
        for rank, clusters in enumerate(layout.assign(np.arange(len(layout)), size)):
            needed = layout.cells_of(clusters)
            foreign = ((needed < ranges[rank]) | (needed >= ranges[rank + 1])).sum()
            work[rank], fetched[rank] = layout.costs[clusters].sum(), matrix * foreign
            held[rank] = needed_bytes(
                layout, clusters, np.union1d(needed, np.arange(*ranges[rank : rank + 2]))
            )
        rows.append(
            {
                "case": f"{cells}^{dim} cells, H/h = {refinement}",
                "ranks": size,
                "clusters": len(layout),
                "cell_imbalance": np.diff(ranges).max() * size / len(inside),
                "patch_imbalance": work.max() / work.mean(),
                "offline_mb": held.max() / 1e6,
                "fetched_mb": fetched.max() / 1e6,
                "replicated_mb": replicated / 1e6,
                "replicated_bytes_per_cell": replicated / len(inside),
            }
        )
    return rows


if __name__ == "__main__":
    serve({"count": count})
