"""The grains of an image that nothing holds: those that float, and those that swing on a hinge.

They are not searched for. The calibration solves A e = 0 from an irregular start, and what it
leaves of e is a motion with no energy, which is not zero wherever one exists. That takes in any
mechanism, and any conditions that fix some components only. The iteration needs none removed.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

from mpi4py import MPI

import numpy as np

from felod_dolfinx.linalg.error_bound import SETTLED
from felod_dolfinx.multilevel.voxels import Voxels
from felod_dolfinx.runtime.arrays import Array, components
from felod_dolfinx.runtime.exceptions import InputError, place
from felod_dolfinx.runtime.parallel import rank_ranges, total

#: A node is loose if the calibration leaves more than this of its error.
_LOOSE = 3 * SETTLED
#: A load moves the grains if its work is this share of what it would be with no cancellation.
_UNBALANCED = 30 * SETTLED
_NAMED = 3


def strain_in(matrix: Voxels, free: Array) -> Callable[[Array], float]:
    """Return what tells how far values are from having no energy, however soft a cell is.

    It is the largest entry of D⁻¹ A e, where all cells are scaled to the same stiffness.
    """
    even = replace(matrix, weights=matrix.weights / matrix.strengths[:, None], rest=None)
    inverse = np.divide(free, even.diagonal, out=np.zeros(free.shape), where=even.diagonal > 0)
    if matrix.rest is not None:  # a spring is no part of that A
        touched = np.zeros((matrix.columns.size, free.shape[1]), bool)
        touched.ravel()[matrix.rest[0]] = True
        inverse *= ~matrix.columns.anywhere(touched)[: len(free)]

    def strain(values: Array) -> float:
        forces = np.abs(even.times(values.reshape(free.shape)) * inverse)
        return float(matrix.columns.comm.allreduce(forces.max(initial=0.0), MPI.MAX))

    return strain


@dataclass(frozen=True)
class Grains:
    """What is loose. The methods are collective.

    Attributes:
        matrix: A.
        motion: Values with no energy at the owned nodes, which are zero where anything holds.
    """

    matrix: Voxels
    motion: Array

    @classmethod
    def of(cls, matrix: Voxels, left: Array) -> "Grains":
        """Take what the calibration has left."""
        motion = left.reshape(-1, len(matrix.size))
        return cls(matrix, motion * (np.abs(motion) > _LOOSE).any(axis=1, keepdims=True))

    @property
    def held(self) -> Array:
        """The mask of the owned unknowns at which a solution is unique."""
        return self.motion.ravel() == 0

    @property
    def share(self) -> float:
        """That of the material's nodes that are loose."""
        solid = self.matrix.diagonal.any(axis=1)
        counts = [np.count_nonzero(solid & self.motion.any(axis=1)), np.count_nonzero(solid)]
        return float(np.divide(*total(self.matrix.columns.comm, counts)))

    def _names(self, chosen: Array) -> str:
        """Return the sizes and places of the grains with some of the chosen owned nodes."""
        grid, nodes = self.matrix.grid, self.matrix.columns
        is_loose = nodes.with_ghosts(self.motion.any(axis=1))
        cells = grid.corners[is_loose[grid.corners].any(axis=1)]
        # A cell's held corners are taken for one of its loose ones.
        own = cells[np.arange(len(cells)), is_loose[cells].argmax(axis=1)]
        joined = np.where(is_loose[cells], cells, own[:, None])
        count, labels = components(own.repeat(cells.shape[1]), joined.ravel(), nodes.size)
        # Each rank tells of its pieces, and of the ghosts by which they join those of others.
        pieces, first, counts = np.unique(labels[own], return_index=True, return_counts=True)
        shared = np.flatnonzero(is_loose & nodes.anywhere(np.arange(nodes.size) >= nodes.owned))
        is_chosen = np.bincount(labels, nodes.with_ghosts(chosen), count)[pieces]
        table = np.column_stack(
            [counts, is_chosen, grid.positions(grid.places[cells[first]].mean(axis=1))]
        )
        links = np.column_stack([labels[shared] + nodes.global_size, nodes.numbers_of(shared)])
        offset = rank_ranges(nodes.comm, count)[nodes.comm.rank]
        parts = pieces + nodes.global_size + offset, links + [offset, 0], table
        names, links, table = map(np.concatenate, zip(*nodes.comm.allgather(parts), strict=True))
        known, numbers = np.unique(np.append(links.T, names), return_inverse=True)
        grains = components(numbers[: len(links)], numbers[len(links) : links.size], len(known))[1]
        _, first, grain = np.unique(grains[numbers[links.size :]], True, True)
        sizes = np.bincount(grain, table[:, 0]) * (np.bincount(grain, table[:, 1]) > 0)
        largest = np.argsort(-sizes, kind="stable")[: min(_NAMED, np.count_nonzero(sizes))]
        listed = [f"one of {sizes[k]:.0f} at {place(table[first[k], 2:])}" for k in largest]
        if not listed:
            return ""
        cells_in_all = f"{sizes.sum():.0f} cell{'s' * int(sizes.sum() > 1)}"
        number = f"{np.count_nonzero(sizes)} grain{'s' * (len(listed) > 1)}"
        return f"{number} with {cells_in_all}, such as {', '.join(listed)}"

    def warning(self) -> str:
        """Return what the user should know, if anything."""
        names = self._names(self.motion.any(axis=1))
        return names and (
            f"Nothing holds {names}. They float, or swing about a corner or an edge. No load moves "
            "them, so the rest is solved as it is, and their own values are not unique."
        )

    def require_balanced(self, load: Array) -> None:
        """Refuse columns of loads that would move the grains."""
        works = self.motion.reshape(-1, 1) * load
        net, whole = total(self.matrix.columns.comm, [works.sum(0), np.abs(works).sum(0)])
        if (np.abs(net) > _UNBALANCED * whole).any():
            names = self._names(
                works.reshape(len(self.motion), load.shape[1] * len(self.matrix.size)).any(axis=1)
            )
            raise InputError(
                f"The load acts on what nothing holds: {names or 'nodes with no material'}. So "
                "there is no solution. Take that out of the mesh or the load, or give the pores a "
                "small stiffness."
            )
