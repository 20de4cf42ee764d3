"""The Darcy flux through a Γ where the two fine meshes do not match."""

import numpy as np

from felod_dolfinx.mesh.fine import FineMesh
from felod_dolfinx.models.ipcdg.facets import Pairs
from felod_dolfinx.runtime.arrays import Array, Sparse, sum_blocks
from felod_dolfinx.runtime.parallel import sum_rows


class PieceFlows:
    """Each piece of Γ carries a flow between its two cells. All is collective.

    Args:
        mesh: The fine mesh.
        one_sided: Each owned cell's own outflow through each facet.
        resistance: That between the cell and the facet.
        active: The mask of the active cells, or None.

    Attributes:
        covered: The mask of those facets that are made of pieces.
        first_outflow: Their outflow, from the mean of each piece's two sides.
    """

    def __init__(
        self, mesh: FineMesh, one_sided: Array, resistance: Array, active: Array | None
    ) -> None:
        cut, kept = mesh.interface, slice(0 if mesh.matches else None)
        self._index = mesh.cell_index
        self._width = mesh.dim + 1
        self._at = cells, facets = cut.cells[kept], cut.facets[kept]
        shares = Pairs(mesh.x[mesh.cells[cells]], facets, cut.pieces[kept]).shares
        flows, resistances = (self._index.with_ghosts(v)[self._at] for v in (one_sided, resistance))
        self._conductances = 1 / (resistances / shares).sum(axis=1)
        if active is not None:
            self._conductances *= active[cells].all(axis=1)
        self.covered = self._summed(np.ones(cells.shape)) > 0
        self.first_outflow = self._through(np.subtract(*(resistances * flows).T))

    def _summed(self, values: Array) -> Array:
        result = np.zeros((self._index.size, self._width))
        np.add.at(result, self._at, values)
        return self._index.summed(result)

    def _through(self, drops: Array) -> Array:
        return self._summed(np.outer(self._conductances * drops, [1, -1]))

    def driven_by(self, potential: Array) -> Array:
        """Return the facets' outflows for a potential in the owned cells."""
        return self._through(np.subtract(*self._index.with_ghosts(potential)[self._at[0].T]))

    def rows(self) -> Sparse:
        """Return the owned rows of the matrix from that potential to the cells' outflows."""
        blocks, index = self._conductances[:, None, None] * [[1, -1], [-1, 1]], self._index
        local = sum_blocks(blocks, self._at[0], index.size)
        return sum_rows(index.comm, local, index.numbers(), index.ranges)
