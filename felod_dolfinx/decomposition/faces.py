"""Numbering the unknowns of a partition so that each face is a run of consecutive numbers."""

from dataclasses import dataclass

import numpy as np

from felod_dolfinx.decomposition.partition import Partition
from felod_dolfinx.runtime.arrays import Array, offsets_of
from felod_dolfinx.runtime.exceptions import InputError
from felod_dolfinx.runtime.indexing import Ragged
from felod_dolfinx.runtime.parallel import exchange, on_all_ranks, owners_of

#: What a face's unknowns are. The interior of a cell is listed with the faces, and before them.
INTERIOR, FREE, IN_FINE_REGION, FIXED = range(4)


@dataclass(frozen=True)
class Faces:
    """The groups of unknowns that are of one kind and that the same coarse cells share.

    A face belongs to its first cell, and they are in the order of those. Every rank holds all.

    Attributes:
        cells: The cells of each.
        kinds: Its kind.
        starts: Its first unknown, and last the number of unknowns.
    """

    cells: Ragged
    kinds: Array
    starts: Array

    @property
    def owners(self) -> Array:
        """The cell that each belongs to."""
        return self.cells.values[self.cells.offsets[:-1]]

    def of(self, numbers: Array) -> Array:
        """Return the face of each unknown."""
        return np.searchsorted(self.starts, numbers, side="right") - 1


def number_by_faces(
    partition: Partition, fixed: Array, in_fine_region: Array, may_float: bool, nodal: Array | None
) -> tuple[Faces, Array]:
    """Return the faces, and the new number of each local unknown. Collective.

    Args:
        partition: The coarse cells.
        fixed: The mask of the local unknowns with a fixed value.
        in_fine_region: The mask of the coarse cells of Ω₁.
        may_float: Whether the operator has a null space. A cell with no neighbour then has no
            interior, which would be singular.
        nodal: The mask of further local unknowns that count to Ω₁.
    """
    dofs, comm, cells = partition.dofs, partition.dofs.comm, partition.cells_of_dofs
    with on_all_ranks(comm):
        if not cells.counts.all():
            raise InputError("The form leaves some unknowns out, so it is not positive definite.")
    starts = cells.offsets[:-1]
    alone = np.bincount(partition.neighbours[0], minlength=len(partition)) == 0
    kinds = np.where((cells.counts > 1) | (may_float & alone[cells.values[starts]]), FREE, INTERIOR)
    kinds[np.logical_or.reduceat(in_fine_region[cells.values], starts)] = IN_FINE_REGION
    if nodal is not None:
        kinds[nodal[: dofs.owned]] = IN_FINE_REGION
    kinds[fixed[: dofs.owned]] = FIXED

    # A sum of random numbers, one for each cell, names a set of cells.
    randoms = np.random.RandomState(0).randint(2**62, size=len(partition), dtype=np.int64)
    names = np.add.reduceat(randoms[cells.values], starts) + kinds
    known, sample, face = np.unique(names, return_index=True, return_inverse=True)
    table = cells.take(sample)
    found = comm.allgather((known, kinds[sample], np.bincount(face), table.counts, table.values))
    every, kinds, sizes, counts, members = map(np.concatenate, zip(*found, strict=True))
    table = Ragged(offsets_of(counts), members)
    distinct, sample, same = np.unique(every, return_index=True, return_inverse=True)
    order = np.lexsort((kinds[sample], members[table.offsets[sample]]))
    sizes = np.bincount(same, sizes).astype(np.int64)[order]
    faces = Faces(table.take(sample[order]), kinds[sample[order]], offsets_of(sizes))
    face = np.argsort(order)[np.searchsorted(distinct, known)][face]

    # The rank that owns a face sorts its unknowns by their keys.
    judges = owners_of(partition.ranges, faces.owners)[face]
    rows = {rank: np.flatnonzero(judges == rank) for rank in np.unique(judges).tolist()}
    asked = exchange(comm, {rank: (face[at], partition.keys[at]) for rank, at in rows.items()})
    answers = {}
    if asked:
        face, keys = map(np.concatenate, zip(*asked.values(), strict=True))
        numbers = np.empty(len(face), dtype=np.int64)
        numbers[np.lexsort((keys, face))] = faces.starts[face.min()] + np.arange(len(face))
        cuts = np.cumsum([len(part) for part, _ in asked.values()])[:-1]
        answers = dict(zip(asked, np.split(numbers, cuts), strict=True))
    numbers = np.empty(dofs.owned, dtype=np.int64)
    for rank, part in exchange(comm, answers).items():
        numbers[rows[rank]] = part
    return faces, dofs.with_ghosts(numbers)
