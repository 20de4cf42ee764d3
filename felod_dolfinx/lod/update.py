"""The multiscale space after a local change of the operator."""

from mpi4py import MPI

import numpy as np

from felod_dolfinx.lod import galerkin
from felod_dolfinx.lod.basis import Basis
from felod_dolfinx.lod.cell_store import CellStore
from felod_dolfinx.lod.functions import DataFunctions, Functions
from felod_dolfinx.lod.method import OfflineStage
from felod_dolfinx.lod.patches import Layout
from felod_dolfinx.models.interface import FineModel
from felod_dolfinx.runtime.arrays import Array, Sparse
from felod_dolfinx.runtime.parallel import total

#: An update subtracts the old terms of the matrix, unless a diagonal entry has shrunk this much.
_CANCELLATION = 100.0


def updated(stage: OfflineStage, model: FineModel, data: DataFunctions) -> OfflineStage:
    """Solve again the patches that see a model's `changed` cells, or other data. Collective."""
    parts, correctors, old = model.decomposition, stage.correctors, stage.basis
    if model.changed is None or data.count != old.data.count:
        return OfflineStage.build(model, correctors, data)
    changed = np.zeros(len(parts.cells), dtype=bool)
    changed[model.changed] = True
    model.comm.Allreduce(MPI.IN_PLACE, changed, op=MPI.LOR)
    layout, clusters = correctors.layout, correctors.layout.seeing(changed)
    if data is not old.data:
        moved = layout.clusters @ parts.cells_holding(data.minus(old.data).support)
        clusters = np.union1d(clusters, np.flatnonzero(moved))
    elif len(clusters) == 0:
        return OfflineStage(model, correctors, old, stage.outer_rows, stage.peak)

    condensation = parts.condensation(model.stiffness, old.condensation, model.changed)
    blocks, store = correctors.compute(model, condensation, Functions(parts, data), clusters)
    blocks += [block for block in old.blocks if block.cluster not in clusters]
    basis, affected = Basis(parts, condensation, data, blocks), layout.cells_of(clusters)
    if 2 * len(affected) < (~parts.cells.in_fine_region).sum():
        own = np.intersect1d(affected, parts.outer)
        first = int(parts.function_ranges[model.comm.rank])
        rows = stage.outer_rows + galerkin.outer_rows(basis, layout, own, store.energy)
        rows -= _energy_rows(old, layout, own)
        peak = np.maximum(stage.outer_rows.diagonal(first), 0 if stage.peak is None else stage.peak)
        if not total(model.comm, (peak > _CANCELLATION * np.abs(rows.diagonal(first))).any()):
            return OfflineStage(model, correctors, basis, rows, peak, len(clusters))
    everywhere = len(affected) == (~parts.cells.in_fine_region).sum()
    rows = (
        galerkin.outer_rows(basis, layout, parts.outer, store.energy)
        if everywhere
        else _energy_rows(basis, layout, parts.outer)
    )
    return OfflineStage(model, correctors, basis, rows, solved=len(clusters))


def _energy_rows(basis: Basis, layout: Layout, own: Array) -> Sparse:
    store = CellStore(basis.decomposition, basis.condensation, own, own)
    return galerkin.outer_rows(basis, layout, own, store.energy)
