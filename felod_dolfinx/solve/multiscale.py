"""The online stage: Galerkin solves in the multiscale space."""

import functools
from typing import Any

import numpy as np

from felod_dolfinx.decomposition.interface import Operator
from felod_dolfinx.linalg.ksp import pinned_matrix
from felod_dolfinx.linalg.options import SolverOptions
from felod_dolfinx.lod.functions import DataFunctions
from felod_dolfinx.lod.method import CoarseSolver, MultiscaleSpace
from felod_dolfinx.lod.settings import Settings
from felod_dolfinx.models.ipcdg.loads import BoundaryData, source_load
from felod_dolfinx.models.ipcdg.system import FineSystem
from felod_dolfinx.models.ipcdg.wells.model import WellModel
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.parallel import total
from felod_dolfinx.solve import responses
from felod_dolfinx.solve.engine import Field, Load, samples_of
from felod_dolfinx.solve.fine import FineEngine


def _above_datum(system: FineSystem, boundary: BoundaryData) -> tuple[Any, Array]:
    """Return the lift and the load of u - datum, so that the error does not grow with the datum."""
    values = boundary.values - boundary.datum * boundary.fixed
    load = boundary.load - boundary.datum * boundary.conductances.sum(axis=1)
    return system.lift(values[:, None]), load[:, None]


def data_functions(system: FineSystem, wells: WellModel, settings: Settings) -> DataFunctions:
    """Return the lifts and loads of a problem that get correctors. Collective.

    They are, in order: the indicator of each fixed boundary part, which measures its flow; the
    boundary data; the source; and the well segments that load Ω₂.
    """
    boundary = system.boundary
    columns: list[tuple[Any, Any]] = [(system.lift(boundary.shares), None)]
    if not boundary.is_zero:
        columns.append(_above_datum(system, boundary))
    if settings.source_correctors and system.problem.source_values is not None:
        columns.append((None, system.load[:, None]))
    if settings.well_correctors:
        columns.append((None, wells.loads[:, wells.outside]))
    return DataFunctions.of(system.decomposition, columns)


class MultiscaleEngine(CoarseSolver):
    """Solves a diffusion problem with the factorised coarse matrix.

    Args:
        system: The fine problem.
        space: Its multiscale space, with the `data_functions`.
        wells: The wells.
        options: PETSc options of the coarse solver.
        settings: They tell what has correctors.
    """

    is_cheap = True

    def __init__(
        self,
        system: FineSystem,
        space: MultiscaleSpace,
        wells: WellModel,
        options: SolverOptions,
        settings: Settings,
    ) -> None:
        rows, closed = space.stiffness_rows(), int(system.problem.closed)
        super().__init__(
            space, pinned_matrix(system.comm, rows, np.zeros(rows.shape[0], int), closed), options
        )
        self.system, self.wells = system, wells
        self.corrects_source, self._corrects_wells = (
            settings.source_correctors,
            settings.well_correctors,
        )
        self._basis = basis = space.basis
        #: Bᵀ times the wells' loads, and in a closed domain last times the load of the mean.
        self._sampler = basis.restrict_inner(wells.loads)
        outside = np.flatnonzero(wells.outside)
        for start in range(0, len(outside), 16):
            chosen = outside[start : start + 16]
            self._sampler[:, chosen] = self.restrict(wells.loads[:, chosen].toarray())
        if system.null_space.count and not system.is_split:
            self._sampler = np.hstack(
                [self._sampler, self.restrict(system.null_space.means.toarray())]
            )
        #: The wells' responses as further basis functions, or None.
        self.added: Any = None

    def add_well_responses(self, options: SolverOptions) -> None:
        """Add the wells' exact responses to the basis. Collective."""
        if self.system.suits_multigrid and options.values.get("pc_type") in ("lu", "cholesky"):
            options = SolverOptions()  # that choice suits the patches, and would take hours here
        fine = FineEngine(self.system, self.wells, options, responses.TOLERANCE)
        self.added = responses.well_functions(fine, self, self.solve)
        self._added_samples = samples_of(self.system, self.wells, self.added)

    def responses_with(self, operator: Operator) -> Array:
        """Return the wells' exact responses in one time step from rest. Collective."""
        fine = FineEngine(self.system, self.wells, SolverOptions(), responses.TOLERANCE_IN_TIME)
        return responses.unit_flows(fine, operator, len(self.wells.completions))[0]

    @property
    def restricted_wells(self) -> Array:
        """Bᵀ times the wells' loads."""
        return self._sampler[:, : len(self.wells.well_of)]

    def particular(self, source: Array | None, boundary: BoundaryData, rates: Array) -> Array:
        """Return the corrected boundary data, source and wells. New data costs a pass."""
        system, own = self.system, boundary is self.system.boundary
        own_source = source is system.problem.source_values
        load = Load(rates[:, None], np.array([float(own)]), np.array([float(own_source)]))
        values = self._particular(load)
        values = np.zeros((system.mesh.dofs.size, 1)) if values is None else values
        new = [] if own else [_above_datum(system, boundary)]
        values = values if own else values + boundary.datum
        if self.corrects_source and not own_source:
            new.append((None, source_load(system.problem, source)[:, None]))
        return values + self.space.corrected(new)[0].sum(axis=1, keepdims=True) if new else values

    def _added_weights(self, rates: Array, rest: Array | None) -> Array:
        """Return ⟨S q + rest, e⟩ for the added functions e."""
        weights = self._added_samples[: len(rates)].T @ rates
        return weights if rest is None else weights + total(self.system.comm, self.added.T @ rest)

    def outflows(self, loads: Array, values: Array) -> Array:
        """Return the `measured` flows, with the residual on their corrected indicators.

        The indicators add up to 1, which gives that of the largest exchange.
        """
        system, boundary = self.system, self.system.boundary
        residual = loads - system.sealed.stiffness @ values
        exchanged = total(system.comm, boundary.conductances.T @ values)
        if system.is_split:  # correctors reach across walls; u is iterated
            return np.vstack([total(system.comm, boundary.shares.T @ residual), exchanged])
        flows = self._basis.restrict(residual)[1][: len(boundary.fixed_parts)]
        if len(exchanged) == 0:
            return flows
        flows = np.vstack([flows, total(system.comm, self._exchange_tests.T @ residual)])
        rest = total(system.comm, residual.sum(axis=0)) - flows.sum(axis=0)
        flows[len(boundary.fixed_parts) + boundary.sizes.argmax()] += rest
        flows[len(boundary.fixed_parts) :] += exchanged
        return flows

    @functools.cached_property
    def _exchange_tests(self) -> Array:
        boundary = self.system.boundary
        others = np.arange(len(boundary.sizes)) != boundary.sizes.argmax()
        if not others.any():
            return np.zeros((self.system.dofs.size, 1))
        return self.space.corrected([(None, boundary.conductances.toarray() * others)])[0]

    def _particular(self, load: Load) -> Array | None:
        system = self.system
        rows = [np.zeros((len(system.boundary.fixed_parts), len(load.own)))]
        if not system.boundary.is_zero:
            rows.append(load.boundary)
        if self.corrects_source and system.problem.source_values is not None:
            rows.append(load.own)
        if self._corrects_wells:
            rows.append(load.rates[self.wells.outside])
        weights = np.vstack(rows)
        values = self._basis.expand(None, weights) if weights.any() else None
        if values is not None and system.boundary.datum:
            values = values + system.boundary.datum * load.boundary
        if self.corrects_source and load.other is not None:
            other = self.space.corrected([(None, load.other)])[0]
            return other if values is None else values + other
        return values

    def solve(self, load: Load) -> Field:
        """Solve for all columns. The fine field is built when it is asked for."""
        system = self.system
        rhs = self._sampler[:, : len(load.rates)] @ load.rates
        rest, particular = load.sources(system), self._particular(load)
        samples = np.zeros((self._sampler.shape[1], len(load.own)))
        if particular is not None:
            given = np.outer(system.boundary.load, load.boundary) - system.stiffness @ particular
            rest = given if rest is None else rest + given
            samples = samples_of(system, self.wells, particular)[: len(samples)]
        if rest is not None:
            rhs += self.restrict(rest)
        coefficients = self.solver.solve(rhs)
        samples = samples + total(system.comm, self._sampler.T @ coefficients)
        weights = self._added_weights(load.rates, rest) if self.added is not None else None
        if weights is not None:
            samples = samples + self._added_samples @ weights

        @functools.cache
        def values() -> Array:
            fine = self.expand(coefficients)
            if weights is not None:
                fine += self.added @ weights
            return fine if particular is None else fine + particular

        outflows = functools.cache(
            lambda: self.outflows(load.vectors(system, self.wells), values())
        )
        return Field(samples, values, outflows)
