"""The array type of the package, and index arithmetic on it."""

from typing import Any

import numpy as np
import numpy.typing as npt
import scipy.sparse
import scipy.sparse.csgraph

Array = npt.NDArray[Any]


def offsets_of(counts: Array) -> Array:
    """Return where each of consecutive runs starts, and last where they all end."""
    return np.concatenate([[0], np.cumsum(counts, dtype=np.int64)])


def ranges_of(starts: Array, counts: Array) -> Array:
    """Concatenate ``arange(start, start + count)`` over all pairs."""
    offsets = offsets_of(counts)
    return np.repeat(starts - offsets[:-1], counts) + np.arange(offsets[-1])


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
