"""What leakage changes of Peaceman's index, by the line source on an endless grid of like cells."""

from collections.abc import Sequence

import numpy as np
import scipy.linalg
import scipy.ndimage

from felod_dolfinx.models.volumes.network import Term
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.wells import lattice


class Leakages:
    """The conductance per volume that wells feel.

    Args:
        terms: The exchanges with the outside.
        half: Each cell's conductance to its faces along each axis.
        volumes: The cells' volumes.
    """

    def __init__(self, terms: Sequence[Term], half: Array, volumes: Array) -> None:
        self._shape, self._volumes = volumes.shape, volumes.ravel()
        self._half = half.reshape(volumes.size, -1)
        self._terms = [term for term in terms if term.conductances is not None]
        self._by_axis: dict[int, Array] = {}

    def _in_cells(self, axis: int) -> Array:
        """A river is no leakage, so a cell has the least of its neighbours across the axis."""
        if axis not in self._by_axis:
            densities = np.zeros(len(self._volumes))
            for term in (term for term in self._terms if term.sides is None):
                np.add.at(densities, term.cells, term.conductances / self._volumes[term.cells])
            if densities.any():
                densities[~self._half.any(axis=1)] = np.inf
                plane = [1 if other == axis else 3 for other in range(len(self._shape))]
                densities = scipy.ndimage.minimum_filter(densities.reshape(self._shape), plane)
            self._by_axis[axis] = np.nan_to_num(densities.ravel(), posinf=0.0)
        return self._by_axis[axis]

    def _through_ends(self, column: Array, axis: int) -> Array:
        """Return the conductances of a column's cells through their faces across the axis."""
        found = np.zeros(len(column))
        for term in self._terms:
            if term.sides is not None:
                at = np.flatnonzero((term.sides // 2 == axis) & np.isin(term.cells, column))
                np.add.at(
                    found,
                    np.searchsorted(column, term.cells[at]),
                    np.asarray(term.conductances)[at],
                )
        return found

    def at(self, cells: Array, axis: int) -> Array:
        """Return it in the cells of a well along an axis.

        If the well is open to most of an aquifer, that leaks as a whole: in its cells, through
        its top and its bottom, and through an aquitard.
        """
        own: Array = self._in_cells(axis)[cells]
        if len(self._shape) == 2:
            return own
        places = np.array(np.unravel_index(cells[:1], self._shape)).repeat(
            self._shape[axis], axis=1
        )
        places[axis] = np.arange(self._shape[axis])
        column = np.ravel_multi_index(tuple(places), self._shape)
        half, ends = self._half[column, axis], self._through_ends(column, axis)
        sizes = np.sqrt(np.delete(self._half[np.append(column, cells)], axis, axis=1).prod(axis=1))
        sizes, own_sizes = np.split(sizes, [len(column)])  # 2 k times the length along the well
        leaks = (self._in_cells(axis)[column] * self._volumes[column] + ends) * (sizes > 0)
        if not leaks.any():
            return own

        # An inflow f ∝ k holds the heads u in the column, as the leakage f · Σf / (f, u) would.
        inflow = sizes * np.isin(column, cells)
        with np.errstate(divide="ignore"):
            links = 1 / (1 / half[1:] + 1 / half[:-1])
        diagonal = leaks + np.pad(links, (1, 0)) + np.pad(links, (0, 1))
        bands = [np.pad(-links, (1, 0)), diagonal + 1e-13 * diagonal.max(), np.pad(-links, (0, 1))]
        heads = scipy.linalg.solve_banded((1, 1), bands, inflow)
        if inflow @ heads <= lattice.OPEN_SHARE * (sizes @ heads):
            return own
        share = inflow.sum() / (inflow @ heads)

        # A fixed value right on the aquifer is a boundary, which Peaceman's index ignores.
        vertical = inflow @ half / inflow.sum() / (2 * np.count_nonzero(inflow))
        is_fixed = ((ends >= (1 - 1e-9) * half) & (ends > 0)).any()
        if is_fixed and share * inflow.sum() > lattice.BEHIND_AQUITARD * vertical:
            return own
        return share * own_sizes / self._volumes[cells]  # type: ignore[no-any-return]


def skin_of_leakage(k: Array, widths: Array, leakage: Array, radius: float) -> Array:
    """Return the skin that turns Peaceman's index into that of de Glee's well, in some cells."""
    skins = np.zeros(len(k))
    for cell in np.flatnonzero((leakage > 0) & k.all(axis=1)):
        roots = np.sqrt(k[cell])
        stretched = widths[cell] / roots, (0, 0), radius * np.mean(1 / roots)
        sealed, leaky = lattice.missing(*stretched, [0.0, leakage[cell]])
        skins[cell] = 2 * np.pi * (leaky - sealed)
    return skins
