"""Regions on a grid."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np
import scipy.ndimage

from felod_dolfinx.mesh.cells import Selectable
from felod_dolfinx.mesh.regions import Region, RegionLike
from felod_dolfinx.problem.well import Well
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.exceptions import InputError

if TYPE_CHECKING:
    from felod_dolfinx.models.volumes.problem import VolumeProblem


class GridCells(Selectable):
    """Groups of a grid's cells, among which a `Region` picks.

    Args:
        problem: Has the grid.
        groups: The group of each cell, such as its coarse cell.
    """

    def __init__(self, problem: "VolumeProblem", groups: Array) -> None:
        self.dim = problem.dim
        self._problem = problem
        self._groups = groups

    def __len__(self) -> int:
        """Return the number of groups."""
        return int(self._groups.max()) + 1

    def _holding(self, cells: Array) -> Array:
        counted = self._problem.network.node_of[cells] >= 0
        return np.bincount(self._groups[cells], counted, len(self)) > 0

    def select(self, region: RegionLike) -> Array:
        """Return the mask of the groups that a `Region` or a marker function names."""
        if isinstance(region, Region):
            return region.select(self)
        return self._holding(self._problem.on_cells(region, "marker of the region").ravel() > 0)

    def with_midpoints(self, test: Callable[[Array], Array]) -> Array:
        """Return the mask of the groups with a cell whose midpoint passes a test."""
        return self._holding(test(self._problem.midpoints))

    def touched_by(self, target: object) -> Array:
        """Return the mask of the groups that a well or a point lies in."""
        if isinstance(target, Well):
            return self._holding(self._problem.cells_along(target)[0])
        if isinstance(target, str):
            raise InputError("With finite volumes, a region lies around wells and points alone.")
        return self._holding(self._problem.cells_at([target], "A point"))

    def grow(self, chosen: Array, layers: int) -> Array:
        """Add to a mask of groups their neighbours, `layers` times."""
        for _ in range(min(layers, len(self))):
            cells = chosen[self._groups].reshape(self._problem.coefficient.shape)
            chosen = self._holding(scipy.ndimage.maximum_filter(cells, size=3).ravel())
        return chosen


def numbered_groups(numbers: Sequence[int]) -> Region:
    """Pick the groups that have these numbers."""
    return Region(lambda groups: np.isin(np.arange(len(groups)), numbers))
