"""A network, spread over the ranks, as a fine model."""

import functools
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.sparse

from felod_dolfinx.decomposition.algebraic import AlgebraicDecomposition, Positions
from felod_dolfinx.decomposition.coarse_grid import coarse_grid
from felod_dolfinx.decomposition.interface import FineModel
from felod_dolfinx.decomposition.partition import Partition
from felod_dolfinx.decomposition.shares import SharedOperator, assemble_terms
from felod_dolfinx.linalg.multigrid import pays
from felod_dolfinx.models.ipcdg.wells.model import NoWells
from felod_dolfinx.models.volumes.network import Network
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.indexing import LocalIndex
from felod_dolfinx.runtime.parallel import total
from felod_dolfinx.stepping.schedule import Data


@dataclass(frozen=True)
class _Given:
    """The mask of the fixed unknowns, their values, and the load of the other terms."""

    fixed: Array
    values: Array
    load: Array


class _Levels:
    """The constants on the network's floating parts; see `FreeLevels`."""

    def __init__(self, network: Network, dofs: LocalIndex) -> None:
        self._dofs, floating, parts = dofs, network.floating, network.parts
        self.count, self.is_split = int(floating.sum()), len(floating) > 1
        self.numbers = np.where(floating, np.cumsum(floating) - 1, -1)
        self.places = network.x[np.unique(parts, return_index=True)[1][floating]]
        self.volumes, self._parts = (
            np.bincount(parts, network.volumes)[floating],
            parts[dofs.numbers()],
        )
        self.of_dofs = self.numbers[self._parts]
        at = np.flatnonzero(self.of_dofs >= 0)
        entries = np.ones(len(at)), (at, self.of_dofs[at])
        self.basis = scipy.sparse.csc_array(entries, (dofs.size, self.count))
        self.means = self.spread(dofs.as_parts(network.volumes[dofs.first :][: dofs.owned]))

    def sums(self, load: Array) -> Array:
        return total(self._dofs.comm, self.basis.T @ load)

    def spread(self, weights: Array) -> Any:
        if self.count == 0:
            return self.basis
        return scipy.sparse.csc_array(self.basis * weights[:, None] / self.sums(weights))

    def varies(self, values: Array) -> Array:
        ends = np.full((2, len(self.numbers), values.shape[1]), -np.inf)
        for end, signed in zip(ends, (values, -values), strict=True):
            np.maximum.at(end, self._parts, signed)
        self._dofs.comm.Allreduce(MPI.IN_PLACE, ends, op=MPI.MAX)
        return ends.sum(axis=0).max(axis=0) > 1e-9 * np.abs(ends).max(axis=(0, 1))


class _NodalWells(NoWells):
    """Wells that are nodes: each is one segment, whose value is the bore pressure."""

    def __init__(self, network: Network, dofs: LocalIndex) -> None:
        super().__init__(dofs)
        count, first = len(network.wells), len(network.cells)
        self.completions, self.compartments = list[Any](network.bores), network.parts[first:]
        self.well_of, self.offsets = np.arange(count), np.arange(count + 1)
        self.outside, self.resistances = np.zeros(count, dtype=bool), np.zeros((count, count))
        rows = first + self.well_of - dofs.first
        own = (rows >= 0) & (rows < dofs.owned)
        entries = np.ones(own.sum()), (rows[own], self.well_of[own])
        self.loads = scipy.sparse.csc_array(entries, (dofs.size, count))


class VolumeModel(FineModel):
    """Each rank has a run of the nodes, and the links that start there. All is collective.

    Args:
        network: The network.
        comm: The ranks.
        coarse: The coarse cells along each axis, or None for a model with no coarse cells.
        fine_nodes: The mask of the nodes whose coarse cells form Ω₁.

    Attributes:
        wells: The wells.
        data: The network's source, and the data of its terms.
    """

    def __init__(self, network: Network, comm: MPI.Comm, coarse: Any, fine_nodes: Array) -> None:
        self.network, self.comm, self._coarse = network, comm, coarse
        ranges, self._fine_nodes = network.size * np.arange(comm.size + 1) // comm.size, fine_nodes
        self._own = np.searchsorted(ranges, network.pairs[:, 0], "right") == comm.rank + 1
        self.dofs = dofs = LocalIndex.using(comm, ranges, network.pairs[self._own])
        self._numbers = dofs.numbers()
        #: The local unknowns of the two groups of terms: the links, and the nodes' own.
        self._terms = [dofs.local(network.pairs[self._own]), np.arange(dofs.owned)[:, None]]
        self.wells, self.fixed = _NodalWells(network, dofs), network.fixed_shares[self._numbers] > 0
        values, load = np.zeros((2, network.size))
        for term in network.terms:
            if term.conductances is None:
                values += network.summed(term, term.levels) / np.maximum(network.fixed_shares, 1)
            else:
                load += network.summed(term, term.conductances * term.levels + term.inflows)
        self._given = _Given(self.fixed, self.values_of(values), self.load_of(load))
        self.data = self.data_with(network.source)

    def data_with(self, source: Array) -> Data:
        """Return the data with other inflows at the nodes."""
        own = self.load_of(source)
        return Data(own, self._given, (own + self._given.load)[:, None])

    def values_of(self, whole: Array) -> Array:
        """Return the local rows of values at all nodes."""
        return whole[self._numbers]

    def load_of(self, whole: Array) -> Array:
        """Return this rank's part of a load at all nodes."""
        return self.dofs.as_parts(whole[self._numbers[: self.dofs.owned]])

    def whole(self, values: Array) -> Array:
        """Gather one column of values on every rank."""
        result = np.empty(self.network.size)
        own = np.ascontiguousarray(values[: self.dofs.owned, 0])
        self.comm.Allgatherv(own, [result, np.diff(self.dofs.ranges)])
        return result

    @functools.cached_property
    def decomposition(self) -> AlgebraicDecomposition:
        """The unknowns by coarse cell. A link lies in the cell of its first node."""
        network, numbers = self.network, self._numbers
        bounds = np.array([(faces[0], faces[-1]) for faces in network.faces]).T
        grid, x = coarse_grid(self._coarse, bounds, np.ones(3), network.size), network.x[numbers]
        boxes = grid.cells_at(x)
        terms = [(boxes[dofs[:, 0]], dofs) for dofs in self._terms]
        partition = Partition(self.dofs, 1.0 * numbers, grid.corners, terms)
        inside = np.isin(partition.boxes, grid.cells_at(network.x[self._fine_nodes]))
        is_well = numbers >= len(network.cells)
        # Constraints that weigh the permeable cells more let correctors decay faster in channels.
        # The full diagonal of A as the weight does worse than none where A has inclusions.
        stiffness = np.bincount(network.pairs.ravel(), network.links.repeat(2), network.size)
        weights = network.volumes * np.sqrt(stiffness)
        positions = Positions(x, 0 * numbers, weights[numbers], is_well)
        return AlgebraicDecomposition(
            partition, grid, positions, self.fixed, inside, bool(network.floating.any())
        )

    def operator(self, diagonal: Array, *, linked: bool) -> Any:
        """Assemble a diagonal at all nodes, with or without the links."""
        rows = self._terms if self._coarse is None else self.decomposition.partition.copies
        weights = self.network.links[self._own, None, None]
        links = [(rows[0], weights * [[1, -1], [-1, 1]])] if linked else []
        own = [(rows[1], diagonal[self._numbers[: self.dofs.owned], None, None])]
        if self._coarse is None:
            return assemble_terms(links + own, self.dofs.size)
        # A node's c goes to the coarse cell that gets its load c · level. So u = level is exact.
        parts, operator = self.decomposition, self.decomposition.assemble(links)
        shares = scipy.sparse.diags_array(parts.once_each(self.values_of(diagonal)))
        local = operator.local + assemble_terms(own, operator.local.shape[0])
        return SharedOperator(parts, local, operator.shares + shares)

    @functools.cached_property
    def stiffness(self) -> Any:
        """A, with no fixed value applied."""
        return self.operator(self.network.diagonal, linked=True)

    @property
    def suits_multigrid(self) -> bool:
        """Whether multigrid is the cheapest way to solve with A."""
        return pays(len(self.network.shape), self.network.size)

    @functools.cached_property
    def exchange_diagonal(self) -> Array:
        """This rank's part of the terms' conductances."""
        return self.load_of(self.network.diagonal)

    @functools.cached_property
    def null_space(self) -> _Levels:
        """The constants on the floating parts."""
        return _Levels(self.network, self.dofs)

    @property
    def typical_tensor(self) -> Array:
        """The typical anisotropy."""
        return self.network.typical_tensor

    def fingerprints(self) -> dict[str, Array]:
        """Return the sums of the grid, the fixed cells and the matrix."""
        return self.decomposition.fingerprints(self.stiffness)
