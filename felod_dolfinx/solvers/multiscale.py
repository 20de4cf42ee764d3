"""The online stage: Galerkin solves in the multiscale space."""

import functools
from typing import Any

import numpy as np

from felod_dolfinx.correctors.functions import Particulars
from felod_dolfinx.ipcdg.loads import BoundaryData, source_load
from felod_dolfinx.ipcdg.operators import FineOperator
from felod_dolfinx.ipcdg.system import FineSystem
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.ksp import LinearSolver, pinned_matrix
from felod_dolfinx.runtime.options import SolverOptions
from felod_dolfinx.runtime.parallel import total
from felod_dolfinx.solvers.engine import Field, Load, samples_of
from felod_dolfinx.space.multiscale import MultiscaleSpace
from felod_dolfinx.wells.model import WellModel


def particulars_for(
    system: FineSystem, wells: WellModel, corrected: tuple[bool, bool]
) -> Particulars:
    """Return the particular functions of a problem. Collective.

    They are, in order: the indicator of each fixed boundary part, which measures its flow; the
    boundary data; the source; and the well segments that load Ω₂.

    Args:
        system: The fine problem.
        wells: Its wells.
        corrected: Whether the source, and whether the wells, get correctors.
    """
    boundary = system.boundary
    columns: list[tuple[Any, Any]] = [(boundary.lift(boundary.shares), None)]
    if not boundary.is_zero:
        columns.append((boundary.lift(boundary.values[:, None]), boundary.load[:, None]))
    if corrected[0] and system.problem.source_values is not None:
        columns.append((None, system.load[:, None]))
    if corrected[1]:
        columns.append((None, wells.loads[:, wells.outside]))
    return Particulars.of(system.mesh, columns)


class MultiscaleEngine:
    """Solves with the factorised coarse matrix.

    Args:
        space: The multiscale space, with the particular functions of `particulars_for`.
        wells: The wells.
        options: PETSc options of the coarse solver.
        corrected: Whether the sources, and whether the wells, have correctors.
    """

    is_cheap = True

    def __init__(
        self,
        space: MultiscaleSpace,
        wells: WellModel,
        options: SolverOptions,
        corrected: tuple[bool, bool],
    ) -> None:
        self.space, self.wells, self.corrected = space, wells, corrected
        self.system = system = space.system
        self._basis = basis = space.basis
        rows, closed = space.stiffness_rows(), int(system.problem.closed)
        matrix = pinned_matrix(system.comm, rows, np.zeros(rows.shape[0], int), closed)
        self.solver = LinearSolver(
            matrix, name="the coarse problem", options=options, definite=system.definite
        )
        #: Bᵀ times the wells' loads, and in a closed domain last times the load of the mean.
        self._sampler = basis.restrict_inner(wells.loads)
        outside = np.flatnonzero(wells.outside)
        for start in range(0, len(outside), 16):
            chosen = outside[start : start + 16]
            self._sampler[:, chosen] = self.restrict(wells.loads[:, chosen].toarray())
        if system.levels.count and not system.problem.compartments.is_split:
            self._sampler = np.hstack([self._sampler, self.restrict(system.levels.means.toarray())])

    def stiffness_rows(self) -> Any:
        """Return the owned rows of the coarse matrix."""
        return self.space.stiffness_rows()

    def volume_rows(self, operator: FineOperator) -> Any:
        """Return the owned rows of the Galerkin matrix of a volume term."""
        return self.space.volume_rows(operator)

    def expand(self, coefficients: Array) -> Array:
        """Apply the basis."""
        return self._basis.expand(coefficients)

    def restrict(self, load: Array) -> Array:
        """Apply its transpose."""
        return self._basis.restrict(load)[0]

    def particular(self, source: Array | None, boundary: BoundaryData, rates: Array) -> Array:
        """Return the corrected boundary data, source and wells. New data costs a pass."""
        system, own = self.system, boundary is self.system.boundary
        own_source = source is system.problem.source_values
        load = Load(rates[:, None], np.array([float(own)]), np.array([float(own_source)]))
        values = self._particular(load)
        values = np.zeros((system.mesh.dofs.size, 1)) if values is None else values
        new = [] if own else [(boundary.lift(boundary.values[:, None]), boundary.load[:, None])]
        if self.corrected[0] and not own_source:
            new.append((None, source_load(system.problem, source)[:, None]))
        if new:
            basis = self.space.particular_basis(Particulars.of(system.mesh, new))
            values = values + basis.expand(None, np.ones((len(new), 1)))
        return values

    def correction(self, residual: Array) -> Array:
        """Return the Galerkin solution for this rank's part of a residual."""
        return self.expand(self.solver.solve(self.restrict(residual)))

    def outflows(self, loads: Array, values: Array) -> Array:
        """Return the flows through the fixed parts: the residual on their corrected indicators."""
        system = self.system
        residual = loads - system.sealed.stiffness @ values
        if system.problem.compartments.is_split:  # correctors reach across walls; u is iterated
            return total(system.comm, system.boundary.shares.T @ residual)
        return self._basis.restrict(residual)[1][: len(system.boundary.fixed_parts)]

    def _particular(self, load: Load) -> Array | None:
        system = self.system
        rows = [np.zeros((len(system.boundary.fixed_parts), len(load.own)))]
        if not system.boundary.is_zero:
            rows.append(load.boundary)
        if self.corrected[0] and system.problem.source_values is not None:
            rows.append(load.own)
        if self.corrected[1]:
            rows.append(load.rates[self.wells.outside])
        weights = np.vstack(rows)
        values = self._basis.expand(None, weights) if weights.any() else None
        if self.corrected[0] and load.other is not None:
            basis = self.space.particular_basis(Particulars.of(system.mesh, [(None, load.other)]))
            other = basis.expand(None, np.eye(len(load.own)))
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

        @functools.cache
        def values() -> Array:
            fine = self.expand(coefficients)
            return fine if particular is None else fine + particular

        outflows = functools.cache(
            lambda: self.outflows(load.vectors(system, self.wells), values())
        )
        return Field(samples, values, outflows)
