"""The functions Z that a model gives no energy: A Z = 0."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING

from mpi4py import MPI

import numpy as np
import scipy  # its subpackages load on first use

from felod_dolfinx.linalg.ksp import largest_in_groups
from felod_dolfinx.runtime.arrays import Array, Sparse
from felod_dolfinx.runtime.exceptions import warn
from felod_dolfinx.runtime.indexing import LocalIndex
from felod_dolfinx.runtime.parallel import rank_ranges, total

if TYPE_CHECKING:
    from felod_dolfinx.problem.compartments import Compartments

#: A load does not balance if more than this share of it acts on the null space.
UNBALANCED = 1e-3


class NullSpace:
    """Orthonormal functions that have no energy. The methods are collective.

    Args:
        dofs: The numbering of the unknowns.
        basis: Z, as columns of values.

    Attributes:
        count: How many there are.
    """

    def __init__(self, dofs: LocalIndex, basis: Array | Sparse) -> None:
        self.dofs = dofs
        self.basis = basis
        self.count = int(basis.shape[1])

    @functools.cached_property
    def means(self) -> Array | Sparse:
        """The loads that take a function's coefficients in Z."""
        return self.dofs.as_parts(self.basis[: self.dofs.owned])

    def sums(self, load: Array) -> Array:
        """Return Zᵀ times this rank's part of loads, over all ranks."""
        return total(self.dofs.comm, self.basis.T @ load)

    def removed_from(self, values: Array) -> Array:
        """Return values with zero means."""
        if self.count == 0:
            return values
        return values - self.basis @ total(self.dofs.comm, self.means.T @ values)

    def balanced(self, load: Array) -> Array:
        """Remove a load's part in Z, as PETSc does, and warn if that is much."""
        excess = self.sums(load)
        sizes = total(self.dofs.comm, np.abs(self.basis.T) @ np.abs(load))
        if (share := (np.abs(excess) / np.where(sizes > 0, sizes, 1.0)).max()) > UNBALANCED:
            warn(f"L does not balance: {share:.1e} of it acts on the null space, and is removed.")
        return load - self.means @ excess

    def spread(self, weights: Array) -> Array | Sparse:
        """Return the loads D Z (Zᵀ D Z)⁻¹, for this rank's part of a diagonal D."""
        loads = weights[:, None] * self.basis
        return loads @ np.linalg.inv(self.sums(loads))

    def springs(self, diagonal: Array, coefficients: Callable[[Array], Array] | None) -> Array:
        """Return the owned rows of a Galerkin matrix at which springs hold Z best.

        Args:
            diagonal: The matrix's diagonal.
            coefficients: Gives about the coefficients of smooth values; None in the fine space.
        """
        comm = self.dofs.comm
        found = self.basis[: len(diagonal)] if coefficients is None else coefficients(self.basis)
        every = np.vstack(comm.allgather(found * np.sqrt(np.abs(diagonal))[:, None]))
        chosen = scipy.linalg.qr(every.T, mode="r", pivoting=True)[1][: self.count]
        own: Array = chosen - rank_ranges(comm, len(diagonal))[comm.rank]
        return own[(own >= 0) & (own < len(diagonal))]


class FloatingCompartments(NullSpace):
    """The constants on the compartments that have no fixed value.

    Args:
        dofs: The numbering of the unknowns.
        compartments: All compartments.
        volumes: Gives this rank's part of the volume that each unknown stands for.
        levels: The mean that each compartment has if nothing else sets it.

    Attributes:
        levels: Those of the floating ones.
        numbers: The number of each compartment among the floating ones, or -1.
        of_dofs: The one that each local unknown lies in, or -1.
        places: A point in each.
    """

    def __init__(
        self,
        dofs: LocalIndex,
        compartments: "Compartments",
        volumes: Callable[[], Array],
        levels: Array | float = 0.0,
    ) -> None:
        floating = compartments.floating
        self.levels = np.broadcast_to(levels, floating.shape)[floating]
        self._compartments = compartments
        self.is_split = compartments.is_split
        self.places = compartments.places[floating]
        self.numbers = np.where(floating, np.cumsum(floating) - 1, -1)
        self.of_dofs = np.append(self.numbers, -1).astype(np.int32)[compartments.of_dofs]
        at = np.flatnonzero(self.of_dofs >= 0)
        entries = np.ones(len(at)), (at, self.of_dofs[at])
        super().__init__(dofs, scipy.sparse.csc_array(entries, (dofs.size, floating.sum())))
        weights = volumes() if self.count else np.zeros(dofs.size)
        self.volumes = self.sums(weights)
        self.means = self.spread(weights)

    def spread(self, weights: Array) -> Sparse:
        """Return the loads that bring a unit into one compartment each, in these proportions."""
        if self.count == 0:
            return self.basis
        return scipy.sparse.csc_array(self.basis * weights[:, None] / self.sums(weights))

    def springs(self, diagonal: Array, coefficients: Callable[[Array], Array] | None) -> Array:
        """Return the row with the largest diagonal entry in each compartment."""
        groups = self.of_dofs[: len(diagonal)]
        if coefficients is not None:
            groups = np.rint(coefficients(1.0 * self.of_dofs[:, None])[:, 0]).astype(int)
        return largest_in_groups(self.dofs.comm, diagonal, groups, self.count)

    def varies(self, values: Array) -> Array:
        """Tell for each column whether it is more than a constant on each compartment."""
        of_dofs = self._compartments.of_dofs
        used = np.flatnonzero(of_dofs >= 0)
        ends = np.full((2, len(self._compartments), values.shape[1]), -np.inf)
        for end, signed in zip(ends, (values[used], -values[used]), strict=True):
            np.maximum.at(end, of_dofs[used], signed)
        self.dofs.comm.Allreduce(MPI.IN_PLACE, ends, op=MPI.MAX)
        return ends.sum(axis=0).max(axis=0) > 1e-9 * np.abs(ends).max(axis=(0, 1))
