"""Making Ω₁ larger."""

import numpy as np

from felod_dolfinx.models.form.statement import Statement
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.indexing import LocalIndex
from felod_dolfinx.runtime.parallel import total
from felod_dolfinx.solve.region.part import unknowns_of

#: Ω₁ may grow to this share of the cells. Beyond it, Newton's method on all of them is as fast.
LARGEST_SHARE = 0.3
#: By the dimension, the layers of fine cells that it takes in advance.
_LAYERS = {1: 6, 2: 6, 3: 2}


class Growth:
    """Finds cells by their unknowns. The constructor and the methods are collective."""

    def __init__(self, statement: Statement) -> None:
        self._comm = comm = statement.comm
        self._dofmap = statement.space.dofmap
        mesh = statement.space.mesh
        self._corners = mesh.geometry.dofmaps[0]
        self._points = LocalIndex.of_map(comm, mesh.geometry.index_map())
        self._nodes = LocalIndex.of_map(comm, self._dofmap.index_map)
        self._cells = mesh.topology.index_map(mesh.topology.dim)
        self._layers = _LAYERS[mesh.topology.dim]

    def share(self, cells: Array) -> float:
        """Return that of a mask of local cells in the whole mesh."""
        count = total(self._comm, np.count_nonzero(cells[: self._cells.size_local]))
        return float(count / self._cells.size_global)

    def unknowns(self, cells: Array) -> Array:
        """Return the mask of their owned unknowns, as a column."""
        return unknowns_of(self._dofmap, self._nodes, cells)

    def grown(self, cells: Array, unknowns: Array) -> Array | None:
        """Add the cells around some owned unknowns. Return None for none new, or too many."""
        nodes = self._nodes.with_ghosts(unknowns.reshape(-1, self._dofmap.bs).any(axis=1))
        added, found = nodes[self._dofmap.list].any(axis=1), None
        for _ in range(self._layers):
            points = np.zeros(self._points.size, dtype=bool)
            points[self._corners[added]] = True
            added = self._points.anywhere(points)[self._corners].any(axis=1)
            if self.share(cells | added) > LARGEST_SHARE:
                break
            found = cells | added
        return found if found is not None and self.share(found) > self.share(cells) else None
