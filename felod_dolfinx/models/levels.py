"""The null space of the fine problem: a constant on each compartment with no fixed value."""

import functools
from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.sparse

from felod_dolfinx.models.ipcdg.loads import source_load
from felod_dolfinx.problem.diffusion import DiffusionProblem
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.parallel import total


class FreeLevels:
    """The floating compartments, numbered among themselves. The methods are collective.

    Attributes:
        count: How many there are.
        numbers: The number of each compartment among them, or -1.
        of_dofs: The one that each local unknown lies in, or -1.
        places: A point in each.
        basis: The sparse matrix whose columns are 1 on one of them.
    """

    def __init__(self, problem: DiffusionProblem) -> None:
        self._problem, self._comm = problem, problem.mesh.comm
        compartments = problem.compartments
        self.count = int(compartments.floating.sum())
        self.is_split = compartments.is_split
        self.numbers = np.where(compartments.floating, np.cumsum(compartments.floating) - 1, -1)
        self.of_dofs = np.append(self.numbers, -1).astype(np.int32)[compartments.of_dofs]
        self.places = compartments.places[compartments.floating]
        dofs = np.flatnonzero(self.of_dofs >= 0)
        self.basis = scipy.sparse.csc_array(
            (np.ones(len(dofs)), (dofs, self.of_dofs[dofs])), (len(self.of_dofs), self.count)
        )

    def sums(self, load: Array) -> Array:
        """Return what this rank's part of loads brings into each compartment, over all ranks."""
        parts = self.basis.T @ load
        return total(self._comm, parts) if self.count else parts

    def spread(self, weights: Array) -> Any:
        """Return the loads that bring a unit into one compartment each, in these proportions."""
        sums = self.sums(weights)
        return (
            scipy.sparse.csc_array(self.basis * weights[:, None] / sums)
            if self.count
            else self.basis
        )

    @functools.cached_property
    def _node_volumes(self) -> Array:
        owned, active = self._problem.mesh.cell_index.owned, self._problem.active
        inside = np.ones(owned) if active is None else active[:owned]
        return source_load(self._problem, inside if self.count else None)

    @functools.cached_property
    def volumes(self) -> Array:
        """The volume of each one's active cells."""
        return self.sums(self._node_volumes)

    @functools.cached_property
    def means(self) -> Any:
        """The loads that take a function's mean over each."""
        return self.spread(self._node_volumes)

    def varies(self, values: Array) -> Array:
        """Tell for each column whether it is more than a constant on each compartment."""
        compartments = self._problem.compartments
        used = np.flatnonzero(compartments.of_dofs >= 0)
        ends = np.full((2, len(compartments), values.shape[1]), -np.inf)
        for end, signed in zip(ends, (values[used], -values[used]), strict=True):
            np.maximum.at(end, compartments.of_dofs[used], signed)
        self._comm.Allreduce(MPI.IN_PLACE, ends, op=MPI.MAX)
        return ends.sum(axis=0).max(axis=0) > 1e-9 * np.abs(ends).max(axis=(0, 1))
