"""The array type of the package, and index arithmetic on it."""

from typing import Any

import numba
import numpy as np
import numpy.typing as npt
import scipy  # its subpackages load on first use

Array = npt.NDArray[Any]
type Sparse = scipy.sparse.sparray
#: An empty list of indices.
NONE = np.empty(0, dtype=int)


def offsets_of(counts: Array) -> Array:
    """Return where each of consecutive runs starts, and last where they all end."""
    return np.concatenate([[0], np.cumsum(counts, dtype=np.int64)])


def ranges_of(starts: Array, counts: Array) -> Array:
    """Concatenate ``arange(start, start + count)`` over all pairs."""
    offsets = offsets_of(counts)
    return np.repeat(starts - offsets[:-1], counts) + np.arange(offsets[-1])


def unrolled(nodes: Array, size: int) -> Array:
    """Turn rows of nodes, each with so many components, into rows of unknowns."""
    if size == 1:
        return nodes
    unknowns = nodes[..., None] * size + np.arange(size, dtype=nodes.dtype)
    return unknowns.reshape(len(nodes), nodes.shape[1] * size)


def distinct(values: Array) -> Array:
    """Return the sorted distinct entries; sorting beats ``np.unique`` on nearly sorted indices."""
    ordered = np.sort(values, axis=None)
    return ordered[np.concatenate([[True], ordered[1:] != ordered[:-1]])[: len(ordered)]]


def find(ordered: Array, wanted: Array) -> Array:
    """Return the position of each wanted entry in a sorted array, or -1."""
    if len(ordered) == 0:
        return np.full(np.shape(wanted), -1)
    position = np.minimum(np.searchsorted(ordered, wanted), len(ordered) - 1)
    return np.where(ordered[position] == wanted, position, -1)


def label_rows(rows: Array) -> tuple[Array, int]:
    """Number the distinct rows in lexicographic order; return each row's number, and the count."""
    order = np.lexsort(rows.T[::-1])
    new = np.ones(len(rows), dtype=bool)
    new[1:] = (rows[order[1:]] != rows[order[:-1]]).any(axis=1)
    labels = np.empty(len(rows), dtype=np.int64)
    labels[order] = np.cumsum(new) - 1
    return labels, int(new.sum())


def components(first: Array, second: Array, size: int) -> tuple[int, Array]:
    """Join the nodes of a graph along pairs; return the number of parts, and each node's."""
    graph = scipy.sparse.coo_array((np.ones(len(first), dtype=bool), (first, second)), (size, size))
    return scipy.sparse.csgraph.connected_components(graph, directed=False)  # type: ignore[no-any-return]


def scrambled(numbers: Array) -> Array:
    """Return irregular weights in [1, 2), so that moving a value changes a weighted sum."""
    return 1 + (numbers.astype(np.uint32) * np.uint32(2654435761)) / 2.0**32


@numba.njit(cache=True)
def _fill_rows(
    indptr: Array, indices: Array, data: Array, rows: Array, columns: Array, dense: Array
) -> None:
    for i in range(len(rows)):
        for entry in range(indptr[rows[i]], indptr[rows[i] + 1]):
            dense[i, np.searchsorted(columns, indices[entry])] += data[entry]


def dense_rows(matrix: Sparse, rows: Array, columns: Array | None = None) -> Array:
    """Return rows of a CSR matrix, on ascending columns that hold all their entries.

    SciPy's own indexing costs more than the work on a coarse cell.
    """
    columns = np.arange(matrix.shape[1]) if columns is None else columns
    dense = np.zeros((len(rows), len(columns)))
    _fill_rows(matrix.indptr, matrix.indices, matrix.data, rows, columns, dense)
    return dense


def sum_blocks(blocks: Array, dofs: Array, size: int) -> Sparse:
    """Add small dense matrices into a sparse one."""
    rows, columns = np.repeat(dofs, dofs.shape[1], axis=1), np.tile(dofs, dofs.shape[1])
    return scipy.sparse.csr_array((blocks.ravel(), (rows.ravel(), columns.ravel())), (size, size))


def axes_of(bounds: Array) -> Array:
    """Return the axes along which a box, given by two corners, has an extent."""
    sizes = np.ptp(bounds, axis=0)
    return np.flatnonzero(sizes > 1e-10 * sizes.max())
