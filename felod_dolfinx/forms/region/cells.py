"""Sets of fine cells, as masks of the local ones, ghosts included."""

import numpy as np

from felod_dolfinx.decomposition.coarse_grid import CoarseLike
from felod_dolfinx.mesh.cover import Cover
from felod_dolfinx.mesh.regions import RegionLike
from felod_dolfinx.models.form.statement import Statement
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.indexing import LocalIndex
from felod_dolfinx.runtime.parallel import total


class CellMasks:
    """Relates them to each other and to a space's unknowns. It is collective throughout.

    Attributes:
        dim: That of the cells.
    """

    def __init__(self, statement: Statement) -> None:
        self._comm = comm = statement.comm
        self._space = statement.space
        self._dofmap = statement.space.dofmap
        mesh = statement.space.mesh
        self.dim = mesh.topology.dim
        self._corners = mesh.geometry.dofmaps[0]
        self._points = LocalIndex.of_map(comm, mesh.geometry.index_map())
        self._nodes = LocalIndex.of_map(comm, self._dofmap.index_map)
        self._index = mesh.topology.index_map(self.dim)

    def named(self, region: RegionLike, coarse: CoarseLike = None) -> Array:
        """Return those of a `fine_region` with their neighbours, which share their nodes."""
        if region is None:
            return np.zeros(len(self._corners), dtype=bool)
        return self.widened(Cover(self._space, coarse).chosen_fine_cells(region))

    def share(self, cells: Array) -> float:
        """Return their share of all cells."""
        count = total(self._comm, np.count_nonzero(cells[: self._index.size_local]))
        return float(count / self._index.size_global)

    def unknowns(self, cells: Array) -> Array:
        """Return the mask of their owned unknowns, as a column."""
        nodes = np.zeros(self._nodes.size, dtype=bool)
        nodes[self._dofmap.list[cells]] = True
        return self._nodes.anywhere(nodes)[: self._nodes.owned].repeat(self._dofmap.bs)[:, None]

    def having(self, unknowns: Array) -> Array:
        """Return those with any unknown of such a mask."""
        nodes = self._nodes.with_ghosts(unknowns.reshape(-1, self._dofmap.bs).any(axis=1))
        return nodes[self._dofmap.list].any(axis=1)  # type: ignore[no-any-return]

    def widened(self, cells: Array, layers: int = 1) -> Array:
        """Add their neighbours, so many times."""
        for _ in range(layers):
            points = np.zeros(self._points.size, dtype=bool)
            points[self._corners[cells]] = True
            cells = self._points.anywhere(points)[self._corners].any(axis=1)
        return cells
