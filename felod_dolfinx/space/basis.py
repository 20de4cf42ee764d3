"""The multiscale basis, kept condensed."""

import numpy as np
import scipy.sparse

from felod_dolfinx.correctors.compute import Block
from felod_dolfinx.correctors.functions import CoarseIndex, Particulars
from felod_dolfinx.correctors.interiors import Interiors
from felod_dolfinx.mesh.two_scale import TwoScaleMesh
from felod_dolfinx.runtime.arrays import Array, distinct
from felod_dolfinx.runtime.parallel import Halo, total


class Basis:
    """The corrected functions of V_hH and the particular functions, on a rank's cells.

    A function is its lift minus its correctors on the coarse facets, with multipliers that fix
    it inside the cells. Local columns are `columns` followed by the particular functions.

    Attributes:
        columns: The ascending numbers of the functions of V_hH that are not zero here.
        lift: The uncorrected functions, as a sparse matrix of condensed rows by local columns.
        places: The condensed rows and the local columns of each of the `blocks`.

    Note:
        The constructor, `expand` and `restrict` are collective.
    """

    def __init__(
        self,
        mesh: TwoScaleMesh,
        index: CoarseIndex,
        interiors: Interiors,
        particulars: Particulars,
        blocks: list[Block],
    ) -> None:
        self.mesh, self.index, self.interiors = mesh, index, interiors
        self.particulars, self.blocks = particulars, blocks
        dofs = np.flatnonzero(index.of_dofs >= 0)
        used = distinct(np.concatenate([index.of_dofs[dofs], *(block.columns for block in blocks)]))
        self.columns = used[used < index.size].astype(np.int64)
        self._halo = Halo(mesh.comm, index.ranges, self.columns)
        self.places = [(self._local_rows(b.rows), self.local_columns(b.columns)) for b in blocks]

        hats = mesh.hats(np.arange(len(mesh.outer)), first_node=mesh.lattice.interior).tocoo()
        free, inner = index.of_dofs[hats.col] >= 0, dofs[mesh.dof_keys[dofs] % 2 == 1]
        extra = particulars.lifts.tocoo()
        kept = ~mesh.is_interior(extra.row)
        rows = np.concatenate([hats.row[free], inner, extra.row[kept]])
        numbers = [
            index.of_dofs[hats.col[free]],
            index.of_dofs[inner],
            index.size + extra.col[kept],
        ]
        entries = np.concatenate([hats.data[free], np.ones(len(inner)), extra.data[kept]])
        shape = interiors.size, len(self.columns) + particulars.count
        at = rows.astype(np.int32), self.local_columns(np.concatenate(numbers)).astype(np.int32)
        self.lift = scipy.sparse.csc_array((entries, at), shape)

    def local_columns(self, numbers: Array) -> Array:
        """Turn the numbers of functions into local columns."""
        return np.searchsorted(self.columns, numbers) + np.maximum(numbers - self.index.size, 0)

    def _local_rows(self, rows: Array) -> Array:
        mesh = self.mesh
        split = np.searchsorted(rows, mesh.numbering.size)
        cells, corners = np.divmod(rows[split:] - mesh.numbering.size, mesh.dim + 1)
        multipliers = mesh.dofs.size + np.searchsorted(mesh.outer, cells) * (mesh.dim + 1) + corners
        return np.concatenate([mesh.dofs.local(rows[:split]), multipliers])

    def expand(self, coefficients: Array | None, weights: Array | None = None) -> Array:
        """Return the fine values of combinations of the functions.

        Args:
            coefficients: The owned coefficients of V_hH, one column for each combination.
            weights: Those of the particular functions. None stands for zero in either.
        """
        width = next(part.shape[1] for part in (coefficients, weights) if part is not None)
        local = np.zeros((self.lift.shape[1], width))
        if coefficients is not None:
            local[: len(self.columns)] = self._halo.fetch(coefficients)
        if weights is not None:
            local[len(self.columns) :] = weights
        condensed = np.ascontiguousarray(self.lift @ local)
        for block, (rows, columns) in zip(self.blocks, self.places, strict=True):
            if (part := local[columns]).any():
                condensed[rows] -= block.values @ part
        load = None if weights is None else self.particulars.loads @ weights
        return self.mesh.with_ghosts(self.interiors.extend(condensed, load)[: self.mesh.dofs.owned])

    def restrict(self, load: Array) -> tuple[Array, Array]:
        """Apply loads to the functions; return the owned rows of V_hH, and the particular rows."""
        condensed = self.interiors.condense(load)
        local = self.lift.T @ condensed
        for block, (rows, columns) in zip(self.blocks, self.places, strict=True):
            local[columns] -= block.values.T @ condensed[rows]
        count = len(self.columns)
        return self._halo.add(local[:count]), total(self.mesh.comm, local[count:])

    def restrict_inner(self, load: scipy.sparse.csc_array) -> Array:
        """Do the same for V_hH and sparse loads on Ω₁, where no corrector reaches."""
        return self._halo.add((self.lift[: load.shape[0], : len(self.columns)].T @ load).toarray())
