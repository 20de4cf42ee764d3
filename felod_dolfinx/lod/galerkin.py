"""Galerkin matrices of the multiscale space, as sums of small dense products."""

from collections import defaultdict
from collections.abc import Callable, Iterator

import numba
import numpy as np
import scipy.sparse

from felod_dolfinx.decomposition.interface import Operator
from felod_dolfinx.lod.basis import Basis
from felod_dolfinx.lod.patches import Layout
from felod_dolfinx.runtime.arrays import Array, Sparse, distinct, offsets_of
from felod_dolfinx.runtime.parallel import sum_rows

_GROUP_ROWS = 4096  # bounds the dense blocks of a group of cells
_PANEL = 192  # rows of the symmetric product that one BLAS call makes
#: Some coarse cells, the blocks of correctors that cover them, and those blocks' columns.
type Group = tuple[list[int], list[int], Array]


@numba.njit(cache=True)
def _subtract_block(
    rows: Array, block_rows: Array, order: Array, columns: Array, values: Array, dense: Array
) -> None:
    """Subtract those rows of a block that are among the ascending `rows`; `order` sorts its own."""
    at, size = 0, len(order)
    for i in range(len(rows)):
        step = 1
        while at < size and block_rows[order[at]] < rows[i]:
            if at + step < size and block_rows[order[at + step]] < rows[i]:
                at, step = at + step, 2 * step
            else:
                at, step = at + 1, 1
        if at < size and block_rows[order[at]] == rows[i]:
            row = np.uint64(order[at])
            for j in range(np.uint64(len(columns))):
                dense[np.uint64(i), np.uint64(columns[j])] -= values[row, j]


@numba.njit(cache=True)
def _add_uncorrected(
    rows: Array, indptr: Array, indices: Array, data: Array, at: Array, dense: Array
) -> None:
    for i in range(len(rows)):
        for entry in range(indptr[rows[i]], indptr[rows[i] + 1]):
            dense[i, at[indices[entry]]] += data[entry]


@numba.njit(cache=True)
def _add_rows(rows: Array, values: Array, dense: Array) -> None:
    for i in range(len(rows)):
        row = np.uint64(rows[i])
        for j in range(np.uint64(values.shape[1])):
            dense[row, j] += values[np.uint64(i), j]


@numba.njit(cache=True)
def _add_upper(columns: Array, panel: Array, indptr: Array, indices: Array, data: Array) -> None:
    """Add a panel's upper triangle, with half its diagonal; its rows are its first columns."""
    for i in range(len(panel)):
        at = indptr[columns[i]]
        for j in range(i, len(columns)):
            while indices[at] < columns[j]:
                at += 1
            data[at] += panel[i, j] if j > i else panel[i, j] / 2


def groups_of(basis: Basis, layout: Layout, cells: Array) -> list[Group]:
    """Group owned cells that the same patches cover."""
    blocks_of = defaultdict(list)
    for number, block in enumerate(basis.blocks):
        blocks_of[block.cluster].append(number)
    covering = layout.patches[:, cells].T.tocsr()
    members = defaultdict(list)
    for row, cell in enumerate(cells.tolist()):
        clusters = covering.indices[covering.indptr[row] : covering.indptr[row + 1]]
        members[tuple(clusters.tolist())].append(cell)
    most = max(1, _GROUP_ROWS // layout.cells.skeleton_sizes[cells].max(initial=1))
    groups = []
    for clusters, listed in members.items():
        blocks = [number for cluster in clusters for number in blocks_of[cluster]]
        columns = distinct(np.concatenate([cells[:0], *(basis.places[b][1] for b in blocks)]))
        columns = columns[columns < len(basis.columns)]
        groups += [(listed[i : i + most], blocks, columns) for i in range(0, len(listed), most)]
    return groups


def dense_blocks(
    basis: Basis, groups: list[Group]
) -> Iterator[tuple[list[int], Array, list[Array], Array]]:
    """Give each group's cells and columns, each cell's retained rows, and B on all of those.

    That dense matrix has a spare column more, which takes the data's functions.
    """
    parts, plain = basis.decomposition, basis.uncorrected.tocsr()
    orders = [np.argsort(rows, kind="stable") for rows, _ in basis.places]
    at = np.empty(plain.shape[1], dtype=np.int64)
    for members, blocks, columns in groups:
        retained = [parts.retained(position) for position in np.searchsorted(parts.outer, members)]
        rows, count = distinct(np.concatenate(retained)), len(columns)
        at[len(basis.columns) :], at[columns] = count, np.arange(count)
        dense = np.zeros((len(rows), count + 1))
        _add_uncorrected(rows, plain.indptr, plain.indices, plain.data, at, dense)
        for number in blocks:
            (block_rows, block_columns), values = basis.places[number], basis.blocks[number].values
            _subtract_block(rows, block_rows, orders[number], at[block_columns], values, dense)
        yield members, columns, [np.searchsorted(rows, own) for own in retained], dense


def _upper_pattern(basis: Basis, layout: Layout, cells: Array) -> Sparse:
    """Return a zero CSR matrix with room for all pairs of functions whose patches overlap."""
    columns = [places[1][places[1] < len(basis.columns)] for places in basis.places]
    indices = np.concatenate([cells[:0], *columns]).astype(np.int32)
    indptr = offsets_of(np.array([len(part) for part in columns], dtype=int)).astype(np.int32)
    shape = len(columns), len(basis.columns)
    functions = scipy.sparse.csr_array((np.ones(len(indices), bool), indices, indptr), shape)
    covered = layout.patches[[block.cluster for block in basis.blocks]][:, cells]
    pattern = functions.T.tocsr() @ ((covered @ covered.T) @ functions)
    rows = np.arange(shape[1], dtype=pattern.indices.dtype).repeat(np.diff(pattern.indptr))
    pattern.data = pattern.indices <= rows
    pattern.eliminate_zeros()
    pattern = pattern.T.tocsr()  # the transpose of the lower triangle comes out sorted
    return scipy.sparse.csr_array(
        (np.zeros(pattern.nnz), pattern.indices, pattern.indptr), pattern.shape
    )


def outer_rows(
    basis: Basis,
    layout: Layout,
    cells: Array,
    matrix_of: Callable[[int], Array],
) -> Sparse:
    """Sum Bᵀ K B over cells of Ω₂, and return the owned rows as a CSR matrix. Collective.

    Args:
        basis: B.
        layout: The patches of its correctors.
        cells: The owned coarse cells to sum over.
        matrix_of: Gives K for a cell, on its retained unknowns.
    """
    parts = basis.decomposition
    upper = _upper_pattern(basis, layout, cells)
    for members, columns, places, dense in dense_blocks(basis, groups_of(basis, layout, cells)):
        # K B, summed over the group's cells.
        image, count = np.zeros(dense.shape), len(columns)
        for cell, at in zip(members, places, strict=True):
            _add_rows(at, matrix_of(cell) @ dense[at], image)
        # The upper triangle of Bᵀ K B.
        for start in range(0, count, _PANEL):
            panel = dense[:, start : min(start + _PANEL, count)].T @ image[:, start:count]
            _add_upper(columns[start:], panel, upper.indptr, upper.indices, upper.data)
    whole = upper + upper.T
    del upper
    return sum_rows(parts.comm, whole, basis.columns, basis.decomposition.function_ranges)


def inner_rows(basis: Basis, operator: Operator) -> Sparse:
    """Return the owned rows of the volume term of Ω₁, where the basis is nodal. Collective."""
    entries, numbers = operator.inner.tocoo(), basis.decomposition.function_at
    free = (numbers[entries.row] >= 0) & (numbers[entries.col] >= 0)
    at = tuple(basis.local_columns(numbers[dofs[free]]).astype(np.int32) for dofs in entries.coords)
    local = scipy.sparse.csr_array((entries.data[free], at), (len(basis.columns),) * 2)
    return sum_rows(
        basis.decomposition.comm, local, basis.columns, basis.decomposition.function_ranges
    )


def volume_rows(basis: Basis, layout: Layout, operator: Operator) -> Sparse:
    """Return the owned rows of Bᵀ M B for a volume term such as the mass. Collective."""
    parts = basis.decomposition

    def matrix_of(cell: int) -> Array:
        """Return Eᵀ M E, where E extends the retained rows to the cell's nodes."""
        position = int(np.searchsorted(parts.outer, cell))
        response = basis.condensation.cell(position).response()
        extension = np.vstack(
            [-response, np.eye(parts.cells.skeleton_sizes[cell], response.shape[1])]
        )
        return extension.T @ (operator.on_cell(position) @ extension)

    return outer_rows(basis, layout, parts.outer, matrix_of) + inner_rows(basis, operator)
