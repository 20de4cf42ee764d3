"""The multiscale basis, kept condensed."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.sparse

from felod_dolfinx.decomposition.interface import Condensation, Decomposition
from felod_dolfinx.lod.functions import DataFunctions
from felod_dolfinx.lod.patches import Patch
from felod_dolfinx.runtime.arrays import Array, Sparse, distinct
from felod_dolfinx.runtime.halo import Halo
from felod_dolfinx.runtime.parallel import owners_of


@dataclass(frozen=True)
class Block:
    """The correctors of one cluster, on the cells of one rank.

    Attributes:
        cluster: The cluster's number.
        rows: Ascending global rows: fine unknowns, then each cell's multipliers.
        columns: The ascending numbers of the functions.
        values: A dense matrix.
    """

    cluster: int
    rows: Array
    columns: Array
    values: Array


def blocks_by_rank(
    ranges: Array, patch: Patch, columns: Array, values: Array
) -> Iterator[tuple[int, Block]]:
    """Cut a patch's correctors into the parts that the owners of its cells need."""
    owners = owners_of(ranges, patch.cells)
    for rank in set(owners.tolist()) if len(columns) else ():
        held = (owners == rank).repeat(patch.index.counts) & (patch.index.values >= 0)
        rows, first = np.unique(patch.rows[held], return_index=True)
        part = np.ascontiguousarray(values[patch.index.values[held][first]])
        yield rank, Block(patch.cluster, rows, columns, part)


class Basis:
    """The corrected coarse functions and the data's functions, on a rank's cells.

    A function is its uncorrected values minus its correctors on the skeletons, with multipliers
    that fix it inside the cells. Local columns are `columns` followed by the data's functions.

    Attributes:
        columns: The ascending numbers of the coarse functions that are not zero here.
        uncorrected: The sparse matrix of condensed rows by local columns.
        places: The condensed rows and the local columns of each of the `blocks`.

    Note:
        The constructor, `expand` and the restrictions are collective.
    """

    def __init__(
        self,
        decomposition: Decomposition,
        condensation: Condensation,
        data: DataFunctions,
        blocks: list[Block],
    ) -> None:
        self.decomposition = decomposition
        self.condensation = condensation
        self.data = data
        self.blocks = blocks
        self.size = decomposition.function_count
        coarse, lifts = decomposition.skeleton_values().tocoo(), data.lifts.tocoo()
        used = distinct(np.concatenate([coarse.col, *(block.columns for block in blocks)]))
        self.columns = used[used < self.size].astype(np.int64)
        self._halo = Halo(decomposition.comm, decomposition.function_ranges, self.columns)
        self.places = [(self._local_rows(b.rows), self.local_columns(b.columns)) for b in blocks]

        kept = ~decomposition.is_interior(lifts.row)
        rows = np.append(coarse.row, lifts.row[kept]).astype(np.int32)
        columns = self.local_columns(np.append(coarse.col, self.size + lifts.col[kept]))
        shape = decomposition.multiplier_starts[-1], len(self.columns) + data.count
        entries = np.append(coarse.data, lifts.data[kept])
        self.uncorrected = scipy.sparse.csc_array(
            (entries, (rows, columns.astype(np.int32))), shape
        )

    def local_columns(self, numbers: Array) -> Array:
        """Turn the numbers of functions into local columns."""
        return np.searchsorted(self.columns, numbers) + np.maximum(numbers - self.size, 0)

    def _local_rows(self, rows: Array) -> Array:
        """Turn a block's global rows into those of a condensed vector."""
        parts = self.decomposition
        split = np.searchsorted(rows, parts.dofs.global_size)
        offsets = parts.cells.constraints.offsets
        multipliers = rows[split:] - parts.dofs.global_size
        cells = np.searchsorted(offsets, multipliers, side="right") - 1
        starts = parts.multiplier_starts[np.searchsorted(parts.outer, cells)]
        return np.concatenate(
            [parts.dofs.local(rows[:split]), starts + multipliers - offsets[cells]]
        )

    def expand(self, coefficients: Array | None, weights: Array | None = None) -> Array:
        """Return the model's values of combinations of the functions.

        Args:
            coefficients: The owned coefficients of the basis, one column for each combination.
            weights: Those of the data's functions. None stands for zero in either.
        """
        width = next(part.shape[1] for part in (coefficients, weights) if part is not None)
        local = np.zeros((self.uncorrected.shape[1], width))
        if coefficients is not None:
            local[: len(self.columns)] = self._halo.fetch(coefficients)
        if weights is not None:
            local[len(self.columns) :] = weights
        condensed = np.ascontiguousarray(self.uncorrected @ local)
        for block, (rows, columns) in zip(self.blocks, self.places, strict=True):
            if (part := local[columns]).any():
                condensed[rows] -= block.values @ part
        load = None if weights is None else self.data.loads @ weights
        values = self.condensation.extend(condensed, load)
        return self.decomposition.values_out(values[: self.decomposition.dofs.owned])

    def restrict(self, load: Array, *, on_skeleton: bool = False) -> Array:
        """Apply the model's loads to the basis functions, and return the owned rows.

        Loads that are known to vanish inside the cells, and so lie `on_skeleton`, cost far less.
        """
        load = self.decomposition.loads_in(load)
        if on_skeleton:
            condensed = np.pad(load, ((0, self.uncorrected.shape[0] - len(load)), (0, 0)))
        else:
            condensed = self.condensation.condense(load)
        local = self.uncorrected.T @ condensed
        for block, (rows, columns) in zip(self.blocks, self.places, strict=True):
            local[columns] -= block.values.T @ condensed[rows]
        return self._halo.add(local[: len(self.columns)])

    def restrict_inner(self, load: Sparse) -> Array:
        """Do the same for sparse loads on Ω₁, where no corrector reaches."""
        load = self.decomposition.sparse_in(load, self.decomposition.loads_in)
        values = self.uncorrected[: load.shape[0], : len(self.columns)]
        return self._halo.add((values.T @ load).toarray())
