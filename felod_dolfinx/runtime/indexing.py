"""Numberings that are spread over the ranks, and tables with rows of different lengths."""

from dataclasses import dataclass

from mpi4py import MPI
from petsc4py import PETSc

import dolfinx
import numpy as np
import scipy  # its subpackages load on first use

from felod_dolfinx.runtime.arrays import Array, Sparse, find, offsets_of, ranges_of
from felod_dolfinx.runtime.halo import Halo
from felod_dolfinx.runtime.parallel import rank_ranges


@dataclass(frozen=True)
class Ragged:
    """A table whose row i is ``values[offsets[i]:offsets[i + 1]]``."""

    offsets: Array
    values: Array

    @classmethod
    def of_rows(cls, rows: Array) -> "Ragged":
        """Take the rows of a matrix."""
        return cls(np.arange(len(rows) + 1) * rows.shape[1], rows.ravel())

    @classmethod
    def of_pairs(cls, rows: Array, values: Array, count: int) -> "Ragged":
        """Put each value into its row, keeping their order."""
        order = np.argsort(rows, kind="stable")
        return cls(offsets_of(np.bincount(rows, minlength=count)), values[order])

    def __len__(self) -> int:
        """Return the number of rows."""
        return len(self.offsets) - 1

    def __getitem__(self, row: int) -> Array:
        """Return one row."""
        return self.values[self.offsets[row] : self.offsets[row + 1]]

    @property
    def counts(self) -> Array:
        """The length of each row."""
        return np.diff(self.offsets)

    @property
    def rows(self) -> Array:
        """The row of each value."""
        return np.arange(len(self)).repeat(self.counts)

    def places(self, rows: Array) -> "Ragged":
        """Return where in `values` the entries of some rows are."""
        counts = self.offsets[rows + 1] - self.offsets[rows]
        return Ragged(offsets_of(counts), ranges_of(self.offsets[rows], counts))

    def take(self, rows: Array) -> "Ragged":
        """Return the table of some rows."""
        places = self.places(rows)
        return Ragged(places.offsets, self.values[places.values])

    def incidence(self, columns: int) -> Sparse:
        """Return the sparse boolean matrix that has each row's values as its columns."""
        entries = np.ones(len(self.values), dtype=bool), (self.rows, self.values)
        return scipy.sparse.csr_array(entries, shape=(len(self), columns))


class LocalIndex:
    """A rank's own range of global numbers, followed by its ghosts. The methods are collective.

    Vectors on it are of two kinds. *Values* are whole on every rank that has the number. *Loads*
    are each rank's part of a sum, so a value times a load needs no exchange, only a reduction.

    Args:
        comm: The ranks.
        ranges: Their ranges.
        ghosts: The other numbers that are in use here.
    """

    def __init__(self, comm: MPI.Comm, ranges: Array, ghosts: Array) -> None:
        self.comm = comm
        self.ranges = ranges
        self.ghosts = ghosts.astype(np.int64)
        self.first = int(ranges[comm.rank])
        self.owned = int(ranges[comm.rank + 1]) - self.first
        self.size = self.owned + len(ghosts)
        self.global_size = int(ranges[-1])
        self._order = np.argsort(self.ghosts)
        self._halo = Halo(comm, ranges, self.ghosts) if comm.size > 1 else None

    @classmethod
    def using(cls, comm: MPI.Comm, ranges: Array, used: Array) -> "LocalIndex":
        """Take those of some numbers that lie outside the own range as the ghosts, ascending."""
        first, stop = ranges[comm.rank : comm.rank + 2]
        return cls(comm, ranges, np.unique(used[(used < first) | (used >= stop)]))

    @classmethod
    def of_map(
        cls, comm: MPI.Comm, index_map: dolfinx.common.IndexMap, block_size: int = 1
    ) -> "LocalIndex":
        """Take over a DOLFINx index map, with its blocks unrolled."""
        ghosts = (index_map.ghosts[:, None] * block_size + np.arange(block_size)).ravel()
        return cls(comm, rank_ranges(comm, index_map.size_local * block_size), ghosts)

    def local(self, numbers: Array) -> Array:
        """Turn global numbers into local ones. Not collective."""
        if self._halo is None:
            return numbers.astype(np.int32)
        result = numbers - self.first
        foreign = (result < 0) | (result >= self.owned)
        at = np.searchsorted(self.ghosts, numbers[foreign], sorter=self._order)
        result[foreign] = self.owned + self._order[at]
        return result.astype(np.int32)

    def local_if_here(self, numbers: Array) -> Array:
        """Do the same, with -1 for the numbers that are not in use here. Not collective."""
        result = numbers - self.first
        foreign = np.flatnonzero((result < 0) | (result >= self.owned))
        at = find(self.ghosts[self._order], numbers[foreign])
        result[foreign] = np.append(self.owned + self._order, -1)[at]
        return result.astype(np.int32)

    def places_by(self, keys: Array) -> Array:
        """Return each local number's place when they are sorted by the owned ones' keys."""
        places = np.empty(self.size, dtype=np.int32)
        places[np.lexsort((self.numbers(), self.with_ghosts(keys)))] = np.arange(self.size)
        return places

    def numbers(self) -> Array:
        """Return the global number of each local one. Not collective."""
        return np.concatenate([self.first + np.arange(self.owned), self.ghosts])

    def numbers_of(self, local: Array) -> Array:
        """Turn local numbers into global ones. Not collective."""
        result = local.astype(np.int64) + self.first
        ghost = local >= self.owned
        result[ghost] = self.ghosts[local[ghost] - self.owned]
        return result

    def at_ghosts(self, owned: Array) -> Array:
        """Return the ghosts' rows of values."""
        return owned[:0] if self._halo is None else self._halo.fetch(owned)

    def with_ghosts(self, owned: Array) -> Array:
        """Extend the owned rows of values to the ghosts."""
        return owned if self._halo is None else np.concatenate([owned, self.at_ghosts(owned)])

    def summed(self, parts: Array) -> Array:
        """Sum the ranks' parts of a load into the owned rows."""
        return self.summed_in_place(parts.copy())

    def summed_in_place(self, parts: Array) -> Array:
        """Do the same in the array's own first rows, and return those."""
        owned = parts[: self.owned]
        return owned if self._halo is None else self._halo.add(parts[self.owned :], owned)

    def as_parts(self, owned: Array) -> Array:
        """Return this rank's part of a load that is given by its owned rows. Not collective."""
        return np.concatenate([owned, np.zeros((len(self.ghosts), *owned.shape[1:]))])

    def unit_loads(self, numbers: Array) -> Sparse:
        """Return this rank's part of a unit load at each global number. Not collective."""
        rows = numbers - self.first
        own = np.flatnonzero((rows >= 0) & (rows < self.owned))
        entries = np.ones(len(own)), (rows[own], own)
        return scipy.sparse.csc_array(entries, (self.size, len(numbers)))

    def anywhere(self, mask: Array) -> Array:
        """Return the mask of the local numbers that any rank marks."""
        if self._halo is None:
            return mask.astype(bool)
        return self.with_ghosts(self.summed_in_place(mask.astype(float))) > 0

    def largest(self, values: Array) -> Array:
        """Return the largest value that any rank has at each local number."""
        if self._halo is None:
            return values
        own, ghosts = values[: self.owned].copy(), values[self.owned :]
        return self.with_ghosts(self._halo.add(ghosts, own, PETSc.InsertMode.MAX))

    def compressed(self, numbers: Array) -> tuple[Array, "LocalIndex", Array]:
        """Number anew those global numbers that any rank names, in their order.

        Returns:
            The owned ones among them as local numbers, the new numbering, and the given ones in it.
        """
        named = LocalIndex.using(self.comm, self.ranges, numbers)
        local, is_named = named.local(numbers), np.zeros(named.size, bool)
        is_named[local] = True
        kept = np.flatnonzero(named.anywhere(is_named)[: self.owned])
        ranges, places = rank_ranges(self.comm, len(kept)), np.zeros(named.size, np.int32)
        places[kept] = np.arange(len(kept))
        ghosts = named.at_ghosts(places[: self.owned] + ranges[self.comm.rank])
        places[self.owned :] = len(kept) + np.arange(len(ghosts))
        return kept, LocalIndex(self.comm, ranges, ghosts), places[local]
