"""The fine cells of any coarse cell, whether it holds the lattice or a graded mesh."""

from dataclasses import dataclass

import numpy as np

from felod_dolfinx.mesh.coarse import CoarseMesh
from felod_dolfinx.mesh.lattice import Lattice
from felod_dolfinx.runtime.arrays import Array, offsets_of, ranges_of


@dataclass(frozen=True)
class FineCells:
    """Fine cells in order of their parents, with each corner named as `Lattice` names a node."""

    parent: Array
    subset: Array
    number: Array
    corners: Array


class Children:
    """Gives the fine cells by their global number, which runs through the parents in order.

    Args:
        coarse: The coarse mesh.
        lattice: The subdivision of most coarse cells.
        graded: All the fine cells of the other coarse cells.
    """

    def __init__(self, coarse: CoarseMesh, lattice: Lattice, graded: FineCells) -> None:
        self._coarse = coarse
        self._lattice = lattice
        self._graded = graded
        graded_counts = np.bincount(graded.parent, minlength=len(coarse.cells))
        self._graded_offsets = offsets_of(graded_counts)
        self.is_graded = graded_counts > 0
        self.counts = np.where(self.is_graded, graded_counts, len(lattice.cells))
        self.offsets = offsets_of(self.counts)

    def of(self, parents: Array) -> Array:
        """Return the numbers of all fine cells of some coarse cells."""
        return ranges_of(self.offsets[parents], self.counts[parents])

    def describe(self, numbers: Array) -> FineCells:
        """Return the fine cells with the given numbers."""
        parent = np.searchsorted(self.offsets, numbers, side="right") - 1
        within, special = numbers - self.offsets[parent], self.is_graded[parent]
        nodes = self._lattice.cells[np.where(special, 0, within)]
        subset, number = self._lattice.subset[nodes], self._lattice.number[nodes]
        corners = self._lattice.weights[nodes] @ self._coarse.corners[parent]
        at = self._graded_offsets[parent[special]] + within[special]
        subset[special], number[special] = self._graded.subset[at], self._graded.number[at]
        corners[special] = self._graded.corners[at]
        return FineCells(parent, subset, number, corners)

    def on_facets(self, parents: Array, corners: Array) -> tuple[Array, Array, Array]:
        """Find the fine facets in the coarse facets opposite the given corners of the parents.

        Returns:
            For each fine facet: the index of its coarse facet in the arguments, the number of
            its fine cell, and that cell's corner opposite it.
        """
        found = [np.empty((3, 0), dtype=np.int64)]
        regular = self._lattice.subset[self._lattice.cells]
        for corner in range(self._coarse.dim + 1):
            chosen = np.flatnonzero((corners == corner) & ~self.is_graded[parents])
            cells, facets = _touching(regular, corner)
            numbers = (self.offsets[parents[chosen], None] + cells).ravel()
            found.append(
                np.array([chosen.repeat(len(cells)), numbers, np.tile(facets, len(chosen))])
            )
        for index in np.flatnonzero(self.is_graded[parents]):
            start, stop = self._graded_offsets[parents[index] : parents[index] + 2]
            cells, facets = _touching(self._graded.subset[start:stop], corners[index])
            numbers = self.offsets[parents[index]] + cells
            found.append(np.array([np.full(len(cells), index), numbers, facets]))
        table = np.hstack(found)
        index, numbers, facets = table[:, np.argsort(table[0], kind="stable")]
        return index, numbers, facets


def _touching(subset: Array, corner: int) -> tuple[Array, Array]:
    """Return the fine cells with one corner only off a coarse facet, and that corner."""
    off = subset >> corner & 1
    cells = np.flatnonzero(off.sum(axis=1) == 1)
    return cells, off[cells].argmax(axis=1)
