"""A network, spread over the ranks, as a fine model."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
import scipy.sparse

from felod_dolfinx.decomposition.algebraic import AlgebraicDecomposition, Positions
from felod_dolfinx.decomposition.coarse_grid import CoarseLike, coarse_grid
from felod_dolfinx.decomposition.partition import Partition
from felod_dolfinx.decomposition.shares import SharedOperator, assemble_terms
from felod_dolfinx.linalg import costs
from felod_dolfinx.mesh.regions import RegionLike
from felod_dolfinx.models.data import Boundary, Data, DofPart
from felod_dolfinx.models.interface import AlgebraicModel, Storage, require_positive_capacity
from felod_dolfinx.models.null_space import FloatingCompartments
from felod_dolfinx.models.volumes.fields import levels_at
from felod_dolfinx.models.volumes.network import Term
from felod_dolfinx.models.volumes.probes import DelayedVolumes, VolumeWells
from felod_dolfinx.models.volumes.problem import VolumeProblem
from felod_dolfinx.models.volumes.regions import GridCells, numbered_groups
from felod_dolfinx.models.volumes.reservoir import Reservoir, ReservoirView
from felod_dolfinx.models.volumes.tanks import Tanks
from felod_dolfinx.models.volumes.view import NetworkBoundary, VolumeView
from felod_dolfinx.problem.compartments import Compartments
from felod_dolfinx.problem.grid import Grid
from felod_dolfinx.problem.inputs import FieldLike
from felod_dolfinx.runtime.arrays import Array, Sparse, scrambled
from felod_dolfinx.runtime.exceptions import InputError, require_choice
from felod_dolfinx.runtime.indexing import LocalIndex
from felod_dolfinx.runtime.parallel import on_all_ranks, owners_of, total


class VolumeModel(AlgebraicModel):
    """Each rank has a run of the nodes, and the links that start there.

    Args:
        problem: The problem.
        coarse: The coarse cells, or None for a model that has none.
        fine_region: Ω₁, as for `VolumeSolver`.

    Attributes:
        fine_boxes: The numbers of its cells in the coarse grid.
    """

    name = "finite volumes"
    matrix_name = "coefficient_or_well_or_conductance"
    field_types = (np.ndarray, Grid)
    wells: VolumeWells
    problem: VolumeProblem
    compartments: FloatingCompartments

    def __init__(
        self,
        problem: VolumeProblem,
        coarse: CoarseLike = None,
        fine_region: RegionLike | str = None,
    ) -> None:
        self.problem = problem
        self.network = network = problem.network
        self.comm = comm = problem.comm
        self.dim = problem.dim
        self._coarse = coarse
        ranges = network.size * np.arange(comm.size + 1) // comm.size
        self._own_links = owners_of(ranges, network.pairs[:, 0]) == comm.rank
        self.dofs = dofs = LocalIndex.using(comm, ranges, network.pairs[self._own_links])
        self._numbers = dofs.numbers()
        #: The local unknowns of the two groups of terms: the links, and the nodes' own.
        self._terms = [dofs.local(network.pairs[self._own_links]), np.arange(dofs.owned)[:, None]]
        self.wells = VolumeWells(dofs, network, problem.probes_at)

        places = network.x[np.unique(network.parts, return_index=True)[1]]
        parts = Compartments(
            network.parts[self._numbers], network.floating, places, len(places) > 1
        )
        weights, levels = network.volumes, np.zeros(len(places))
        if problem.at_rest is not None:  # the water in place is kept
            initial, weights = map(network.on_nodes, problem.at_rest)
            levels = np.bincount(network.parts, weights * initial) / np.bincount(
                network.parts, weights
            )
        volumes = functools.partial(self.load_of, weights)
        self.null_space = self.compartments = FloatingCompartments(dofs, parts, volumes, levels)
        self.timeline = problem.timeline

        boundary = self._boundary(network.terms)
        self.data = Data.of(
            comm, self.load_of(network.source) if network.source.any() else None, boundary
        )
        self.fixed = boundary.fixed
        self.boundary_names = []
        if (conditions := problem.conditions) is not None:
            self.boundary_names = list(dict.fromkeys(conditions.boundary_names))
            self.inner_names, self.flux_names = conditions.inner_names, conditions.flux_names

        self.fine_boxes = np.empty(0, dtype=int)
        self.inside = np.zeros(1, dtype=bool)
        if coarse is not None:
            self._lay_out(fine_region)

    def _boundary(self, terms: Sequence[Term]) -> NetworkBoundary:
        parts = [self._part(term) for term in terms]
        return replace(NetworkBoundary.of(self.dofs, parts), terms=terms)

    def boundary_with(self, fields: Mapping[str, FieldLike]) -> Boundary:
        """Return the boundary data with other values, fluxes or levels, by name."""
        return self._boundary(self.problem.terms_with(fields))

    def _part(self, term: Term) -> DofPart:
        if term.conductances is None:
            counts, sums = (
                self.values_of(self.network.summed(term, v)) for v in (1.0, term.levels)
            )
            at = np.flatnonzero(counts)
            return DofPart(term.name, at, values=sums[at] / counts[at])
        rows = self.network.node_of[term.cells] - self.dofs.first
        own = (rows >= 0) & (rows < self.dofs.owned)
        inflows = (term.conductances * term.levels + term.inflows)[own]
        conductances = term.conductances[own] if term.conductances.any() else None
        return DofPart(term.name, rows[own], inflows=inflows, conductances=conductances)

    def values_of(self, whole: Array) -> Array:
        """Return the local rows of values at all nodes."""
        return whole[self._numbers]

    def load_of(self, whole: Array) -> Array:
        """Return this rank's part of a load at all nodes."""
        return self.dofs.as_parts(whole[self._numbers[: self.dofs.owned]])

    def _lay_out(self, region: RegionLike | str) -> None:
        """Sort the unknowns into coarse cells. A link lies in the cell of its first node."""
        network, numbers = self.network, self._numbers
        grid = coarse_grid(self._coarse, self.problem.bounds, np.ones(3), network.size)
        boxes = grid.cells_at(network.x)
        if isinstance(region, str) and require_choice("fine_region", region, ("wells",)):
            self.fine_boxes = np.unique(boxes[network.pairs[network.is_to_well, 0]])
        elif region is not None:
            groups = grid.cells_at(self.problem.midpoints)
            self.fine_boxes = np.flatnonzero(GridCells(self.problem, groups).select(region))
        terms = [(boxes[numbers[dofs[:, 0]]], dofs) for dofs in self._terms]
        partition = Partition(self.dofs, 1.0 * numbers, grid.corners, terms)
        self.inside = np.isin(partition.boxes, self.fine_boxes)

        # Constraints that weigh the permeable cells more let correctors decay faster in channels.
        # The full diagonal of A as the weight does worse than none where A has inclusions.
        sums = np.bincount(network.pairs.ravel(), network.links.repeat(2), network.size)
        weights = network.volumes * np.sqrt(sums)
        # Their unit is a power of 16, so that a local change of A leaves the others as they are.
        unit = 16.0 ** np.round(np.log((weights.sum() or 1.0) / len(partition)) / np.log(16))
        self._weights = weights[numbers] / unit
        is_well = numbers >= len(network.cells)
        jumps = isinstance(self.problem, Reservoir) and network.has_jumps
        positions = Positions(
            network.x[numbers], 0 * numbers, self._weights, is_well, scaled=True, jumps=jumps
        )
        floats = bool(network.floating.any())
        self.decomposition = AlgebraicDecomposition(
            partition, grid, positions, self.fixed, self.inside, floats
        )

    def _operator(self, diagonal: Array, *, linked: bool) -> SharedOperator:
        """Assemble a diagonal at all nodes, with or without the links."""
        rows = self._terms if self._coarse is None else self.decomposition.partition.copies
        weights = self.network.links[self._own_links, None, None]
        links = [(rows[0], weights * [[1, -1], [-1, 1]])] if linked else []
        own = [(rows[1], diagonal[self._numbers[: self.dofs.owned], None, None])]
        if self._coarse is None:
            return cast(SharedOperator, _PlainOperator(assemble_terms(links + own, self.dofs.size)))
        # A node's c goes to the coarse cell that gets its load c · level. So u = level is exact.
        parts, operator = self.decomposition, self.decomposition.assemble(links)
        shares = scipy.sparse.diags_array(parts.once_each(self.values_of(diagonal)))
        local = operator.local + assemble_terms(own, operator.local.shape[0])
        return SharedOperator(parts, local, operator.shares + shares)

    @functools.cached_property
    def stiffness(self) -> SharedOperator:  # type: ignore[override]
        """A, with no fixed value applied."""
        return self._operator(self.network.diagonal, linked=True)

    @property
    def view(self) -> VolumeView:
        """Its functions as users see them."""
        return ReservoirView(self) if isinstance(self.problem, Reservoir) else VolumeView(self)

    @property
    def coarse_corners(self) -> Array:
        """The corners of each coarse cell, or with none those of the grid's bounding box."""
        return self.problem.bounds[None] if self._coarse is None else super().coarse_corners

    @property
    def suits_multigrid(self) -> bool:
        """Whether multigrid is cheaper than exact solves on patches."""
        return costs.multigrid_pays(self.dim, self.network.size)

    @property
    def is_too_large_to_factorise(self) -> bool:
        """Whether it is cheaper than a factorisation."""
        return self.network.size > costs.FACTORISED[self.dim]

    @property
    def typical_tensor(self) -> Array:
        """The typical anisotropy."""
        return self.network.typical_tensor

    def fingerprints(self) -> dict[str, Array]:
        """Return the sums of the grid, the fixed cells, the matrix and the constraints' weights."""
        weights = (self._weights * scrambled(self._numbers))[: self.dofs.owned].sum()
        return super().fingerprints() | {"grid": 1e3 * np.log(total(self.comm, [weights]) + 1e-300)}

    def with_coefficient(self, coefficient: FieldLike, within: RegionLike) -> "VolumeModel":
        """Return the model with another coefficient, and the same coarse cells."""
        return self.with_problem(self.problem.with_coefficient(coefficient, within=within))

    def with_problem(self, problem: VolumeProblem) -> "VolumeModel":
        """Return the model of a problem on the same grid, with the same coarse cells."""
        model = VolumeModel(problem, self._coarse, numbered_groups(self.fine_boxes.tolist()))
        if self._coarse is None:
            return model
        interpolation = self.decomposition.interpolation
        model.decomposition = model.decomposition.interpolating(interpolation)
        if self.network.has_graph_of(problem.network) and not callable(interpolation):
            parts = model.decomposition
            weighed = parts.holding(parts.values_in(1.0 * (model._weights != self._weights)) > 0)
            shares = model.stiffness.differs_from(self.stiffness)
            model.changed = np.union1d(shares, parts.outer[weighed])
        return model

    def data_like(self, other: "VolumeModel", data: Data) -> Data:
        """Return the data of a model with the same nodes as its own."""
        if data is other.data or data.source is None:
            return self.data
        source = other.view.hold(other.dofs.summed(data.source).ravel())
        return Data.of(self.comm, self.load_of(source), self.data.boundary)

    def data_with(self, source: FieldLike) -> Data:
        """Return the problem's data with another source."""
        inflows = self.network.volumes * self.network.on_nodes(
            self.problem.on_cells(source, "source")
        )
        return Data.of(self.comm, self.load_of(inflows), self.data.boundary)

    def storage(self, capacity: FieldLike, name: str = "capacity") -> Storage:
        """Assemble c times the cells' volumes. The bores store nothing."""
        network = self.network
        capacities = network.on_nodes(self.problem.on_cells(capacity, name))
        require_positive_capacity(capacities[: len(network.cells)].min(), name)
        mass = self._operator(capacities * network.volumes, linked=False)
        if all(bore.ends is None for bore in network.bores):  # a deck's wells are a simulator's
            storages = np.array([bore.storage for bore in network.bores])
            return Storage(mass, lambda: Tanks(self.wells, storages))
        k = self.problem.diagonal_values
        return Storage(mass, lambda: DelayedVolumes(self.wells, network, k(), capacities))

    @property
    def nodes(self) -> Array:
        """The midpoints of the cells, and a point of each bore."""
        return self.values_of(self.network.x)

    def at_well(self, well: int) -> Array:
        """Return the mask of a bore and its cells among the local unknowns."""
        nodes = self.network.node_of[self.network.bores[well].cells]
        return np.isin(self._numbers, np.append(nodes, len(self.network.cells) + well))

    def with_bores(self, values: Array, rates: Array) -> Array:
        """Give each bore the pressure p for which Σ index · (p - u) is its rate."""
        network, whole = self.network, self.view.hold(values)
        for well, (bore, rate) in enumerate(zip(network.bores, rates, strict=True)):
            weighted = bore.indices @ whole[network.node_of[bore.cells]]
            whole[len(network.cells) + well] = (weighted + rate) / bore.indices.sum()
        return self.values_of(whole)

    def initial_values(self, initial: FieldLike) -> Array:
        """Sample a field in the cells, or take an array that is indexed as the grid."""
        if not isinstance(initial, np.ndarray):
            with on_all_ranks(self.comm):
                values = levels_at(initial, self.network.x, self.problem.bounds, "initial value")
            return self.values_of(values)
        if not np.isfinite(held := self.view.held_of(initial)).all():
            raise InputError("The initial value is not finite in every active cell. Correct it.")
        return self.values_of(held)


@dataclass(frozen=True)
class _PlainOperator:
    """The part of an `Operator` that a model with no coarse cells can have."""

    matrix: Sparse

    def __matmul__(self, x: Array) -> Array:
        return self.matrix @ x  # type: ignore[no-any-return]

    def plus(self, factor: float, volume: "_PlainOperator") -> "_PlainOperator":
        return _PlainOperator(self.matrix + factor * volume.matrix)

    def diagonal(self) -> Array:
        return self.matrix.diagonal()  # type: ignore[no-any-return]

    def to_sparse(self) -> Sparse:
        return self.matrix
