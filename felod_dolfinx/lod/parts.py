"""The basis as a sparse matrix, and the correctors of a single coarse cell."""

import dataclasses

from petsc4py import PETSc

import numba
import numpy as np
import scipy.sparse

from felod_dolfinx.decomposition.interpolation import fine_by_coarse, in_model_order
from felod_dolfinx.lod import galerkin
from felod_dolfinx.lod.basis import Basis
from felod_dolfinx.lod.functions import DataFunctions, Functions
from felod_dolfinx.lod.method import OfflineStage
from felod_dolfinx.runtime.arrays import Array, offsets_of
from felod_dolfinx.runtime.environment import require_memory
from felod_dolfinx.runtime.exceptions import InputError
from felod_dolfinx.runtime.parallel import total


@numba.njit(cache=True)
def _write_rows(starts: Array, columns: Array, values: Array, indices: Array, data: Array) -> None:
    for row in range(len(starts)):
        for j in range(np.uint64(len(columns))):
            at = np.uint64(starts[row]) + j
            indices[at], data[at] = columns[j], values[np.uint64(row), j]


def sparse_basis(stage: OfflineStage) -> PETSc.Mat:
    """Return B of (3.16), with the interiors of the cells filled in. Collective."""
    basis, parts = stage.basis, stage.basis.decomposition
    groups = galerkin.groups_of(basis, stage.correctors.layout, parts.outer)
    owned = parts.dofs.owned

    def writes(cell: int) -> tuple[int, Array, Array]:
        """Return a cell's position, its nodes, and the mask of those whose rows it writes."""
        position = int(np.searchsorted(parts.outer, cell))
        nodes = parts.constrained(position)[0]
        first, stop = parts.cells.first_dofs[cell : cell + 2] - parts.dofs.first
        return position, nodes, (nodes >= first) & (nodes < stop) & parts.is_corrected[nodes]

    # A row of Ω₂ has an entry for each function whose patches cover its cell, and one of Ω₁ a one.
    counts, nodal = np.zeros(owned, dtype=np.int64), np.flatnonzero(parts.is_nodal[:owned])
    counts[nodal] = 1
    for members, _, columns in groups:
        for _, nodes, own in map(writes, members):
            counts[nodes[own]] = len(columns)
    starts, remedy = offsets_of(counts), "Use `basis`, which is a shell matrix."
    require_memory(parts.comm, 12.0 * starts[-1], "The sparse basis", remedy)
    if total(parts.comm, starts[-1] > np.iinfo(PETSc.IntType).max):
        raise InputError(f"The sparse basis has more entries than PETSc can count. {remedy}")
    indices, data = np.empty(starts[-1], dtype=PETSc.IntType), np.empty(starts[-1])
    indices[starts[nodal]], data[starts[nodal]] = parts.function_at[nodal], 1.0

    for members, columns, places, dense in galerkin.dense_blocks(basis, groups):
        numbers = basis.columns[columns].astype(indices.dtype)
        for (position, nodes, own), at in zip(map(writes, members), places, strict=True):
            # u_I = -A_II⁻¹ (A_IS u_S + C_Iᵀ μ)
            retained = dense[at]
            interior = basis.condensation.cell(position).response() @ -retained
            inner, rim = np.split(starts[nodes * own], [len(interior)])
            on_rim = np.flatnonzero(own[len(interior) :])
            _write_rows(inner, numbers, interior, indices, data)
            _write_rows(rim[on_rim], numbers, retained[on_rim], indices, data)
    entries = data, indices, starts.astype(indices.dtype)
    rows = scipy.sparse.csr_array(entries, (owned, parts.function_count))
    rows.has_sorted_indices = True
    return fine_by_coarse(parts, in_model_order(parts, rows))


def cell_correctors(stage: OfflineStage, cell: int) -> tuple[Array, Array]:
    """Solve (3.14) for one coarse cell T of Ω₂, on the patch of its cluster. Collective.

    Returns:
        The ascending numbers of the functions v that have a corrector from T, and the model's
        values of each Q^T v as a column.
    """
    parts, condensation = stage.basis.decomposition, stage.basis.condensation
    no_data = DataFunctions.of(parts, [])
    alone = dataclasses.replace(stage.correctors, layout=stage.correctors.layout.of_cell(cell))
    blocks, _ = alone.compute(stage.model, condensation, Functions(parts, no_data), np.arange(1))
    positions = np.flatnonzero(parts.outer == cell).tolist()
    elements = [parts.element(position) for position in positions]
    (numbers,) = parts.comm.allreduce([np.sort(each.functions) for each in elements])

    # Every cell extends q from its skeleton and its multipliers.
    condensed = np.zeros((parts.multiplier_starts[-1], len(numbers)))
    for block, (rows, _) in zip(
        blocks, Basis(parts, condensation, no_data, blocks).places, strict=True
    ):
        condensed[rows] = block.values
    values = condensation.extend(condensed)

    # Inside T it is q - v that has no load, so q gets what the extension of v lacks of v.
    for position, element in zip(positions, elements, strict=True):
        v, interior = element.values[:, np.argsort(element.functions)], element.interior
        multipliers = [int(parts.cells.skeleton_sizes[cell])] * len(parts.cells.constraints[cell])
        retained = np.insert(v[interior:], multipliers, 0.0, axis=0)
        lacking = v[:interior] + condensation.cell(position).response() @ retained
        values[element.nodes[:interior]] += lacking
    return numbers, parts.values_out(values[: parts.dofs.owned])
