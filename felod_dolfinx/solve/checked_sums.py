"""Checked solutions for any well controls, as sums of checked fields.

A scenario's solution is u = u₀ + Σ w_k u_k. The field u₀ has its data and some first rates q₀, and
each u_k is the response to a direction Q_k of the rates, so that q = q₀ + Q w. The bounds of the
terms, times |w|, add up to that of u. Small tables give the size of u, so a scenario within the
known directions does no work on the fine mesh. If its terms cancel so far that the sum misses the
tolerance, they are iterated further, which also serves all later scenarios.
"""

import itertools
import weakref
from collections.abc import Sequence

import numpy as np

from felod_dolfinx.linalg.costs import BLOCK
from felod_dolfinx.linalg.error_bound import Bounded, allowed, relative_error
from felod_dolfinx.models.data import Data, Load
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.solve.solution import Solution
from felod_dolfinx.solve.solver import Solver
from felod_dolfinx.solve.superposition import Directions, Scenario, summed
from felod_dolfinx.wells.controls import Controls
from felod_dolfinx.wells.coupling import Coupling, Flow, Vessels, WellResponse

#: A kept term aims at this share of the tolerance, which leaves room for later scenarios.
_MARGIN = 0.1
#: For an estimate, the better values may have this share of the error that they are to show, and
#: need no tolerance below the second.
_OF_DISTANCE, _LEAST = 0.25, 1e-11
#: The range of a sum is at least that over the wells and about so many irregular nodes.
_WITNESSES = 256


class _Term:
    """A checked field for some data and rates, with what sums need to know of it."""

    def __init__(self, solver: Solver, data: Data | None, rates: Array, found: Bounded) -> None:
        self.data, self.rates = data, rates
        self.values, self.error = found.values, found.error
        self.bounds, self.extent, self.hidden = found.bounds, found.sizes[1], found.hidden
        self.result = solver.result(Load(rates[:, None], [data]), found.values)
        if solver.model.comm.size > 1:
            self.result.settled()
        #: The energy of its links with those of other terms, and its values at the witnesses.
        self.energies = weakref.WeakKeyDictionary[_Term, float]()
        self.witnesses = np.empty(0)


class CheckedSums:
    """Keeps the terms for the problem's own data. All methods are collective.

    Args:
        solver: A multiscale solver.
        vessels: The wells' compartments.
        plain: The wells' system in the plain method, if that is cheap. Without it, a scenario
            whose rates are not all given takes a term for each segment.
        tolerance: The error to reach.
    """

    def __init__(
        self, solver: Solver, vessels: Vessels, plain: Coupling | None, tolerance: float
    ) -> None:
        self._solver, self._vessels, self._plain = solver, vessels, plain
        self._tolerance = tolerance
        self._wells = wells = solver.wells
        units = np.ones(len(wells.well_of))
        if plain is not None:  # each unit rate then has about the same energy
            units = np.sqrt(
                np.abs(plain.response.diagonal()) + np.abs(wells.resistances.diagonal())
            )
        self._directions = Directions(solver.model.comm, np.where(units > 0, units, 1.0))
        self._terms: list[_Term] = []
        self._own: _Term | None = None
        self._coupling: Coupling | None = None
        self._tables: tuple[list[_Term], Array, Array] | None = None
        self._steps = 0

    # The terms -----------------------------------------------------------------------------------

    def _solved(
        self, load: Load, tolerance: Array | float, start: Sequence[_Term] = ()
    ) -> list[_Term]:
        """Return a term for each column."""
        terms, tolerances = list[_Term](), np.broadcast_to(tolerance, len(load.data))
        for block in map(list, itertools.batched(range(len(load.data)), BLOCK)):
            part = Load(load.rates[:, block], [load.data[j] for j in block])
            values = np.hstack([start[j].values for j in block]) if start else None
            found = self._solver.bounded(part, tolerances[block], values)
            self._steps += max(each.steps for each in found)
            terms += map(_Term, [self._solver] * len(block), part.data, part.rates.T, found)
        return terms

    def _add_new_directions(self, tolerance: float) -> None:
        directions, known = self._directions, len(self._terms)
        # An interrupted solve must leave no direction without its term.
        every, directions.rates = directions.rates, directions.rates[:, :known]
        self._terms += self._solved(Load.of_wells(every[:, known:]), tolerance)
        directions.rates, self._coupling = every, None

    def complete(self) -> None:
        """Solve for all directions."""
        if len(self._terms) < len(self._wells.well_of):
            for unit in np.eye(len(self._wells.well_of)):
                self._directions.grow(unit, self._directions.norm(unit))
            self._add_new_directions(_MARGIN**2 * self._tolerance)

    def _first_terms(self, scenarios: Sequence[Scenario]) -> list[_Term]:
        """Solve for u₀ of each scenario whose data is not the problem's own, in one block."""
        own = self._solver.model.data
        new = [scenario for scenario in scenarios if scenario.data is not own]
        count = len(new)
        if self._own is None:
            new += [scenario for scenario in scenarios if scenario.data is own][:1]
        rates = np.zeros((len(self._wells.well_of), len(new)))
        data, at_rest = [scenario.data for scenario in new], None
        for j, (_, controls, inflows) in enumerate(new):
            if not Load(rates, data[j : j + 1]).has_data:  # then no rates give exactly no flow
                continue
            if self._wells.take_given_rates(controls):
                rates[:, j] = controls.values
            elif self._plain is not None:
                if at_rest is None:
                    at_rest = self._solver.solve(Load(0 * rates, data)).samples
                rates[:, j] = self._plain.flow(controls, at_rest[:, j], inflows).rates
        terms = self._solved(Load(rates, data), self._tolerance)
        self._own = terms[count] if len(terms) > count else self._own
        return terms[:count]

    # The wells' system ---------------------------------------------------------------------------

    def _system(self, first: _Term) -> tuple[Coupling, Array]:
        """Return the wells' system, and the samples of some data with no well flowing.

        The response is that of the terms in their directions, and the plain one in all others.
        """
        if self._plain is None:
            self.complete()
        if self._coupling is None:
            rates, inverse = self._directions.rates, self._directions.inverse
            plain = np.zeros((len(first.result.samples), len(rates)))
            plain = plain if self._plain is None else self._plain.response
            samples = np.hstack([plain[:, :0], *(term.result.samples for term in self._terms)])
            # Z = Z₀ + (T - Z₀ Q) Q⁺, with the plain response Z₀ and the terms' samples T.
            response = plain + (samples - plain @ rates) @ inverse
            self._coupling = Coupling(self._wells, self._vessels, response, self._wells.resistances)
            if self._plain is None and not self._solver.model.indefinite:
                self._coupling.require_definite()
        return self._coupling, first.result.samples[:, 0] - self._coupling.response @ first.rates

    def _weights(
        self, first: _Term, controls: Controls, inflows: Array, tolerance: float
    ) -> tuple[Array, Flow | None]:
        """Add directions until they hold the rates that meet the controls."""
        directions = self._directions
        while True:
            rates, flow = controls.values, None
            if not self._wells.take_given_rates(controls):
                coupling, at_rest = self._system(first)
                flow = coupling.flow(controls, at_rest, inflows)
                rates = flow.rates
            change = rates - first.rates
            share = directions.grow(change, max(map(directions.norm, (rates, first.rates))))
            if not share:
                return np.append(1.0, directions.inverse @ change), flow
            is_alone = not (self._terms or first.extent)
            self._add_new_directions(tolerance if is_alone else _MARGIN * tolerance / share)

    # The bound of a sum --------------------------------------------------------------------------

    def _sizes(self, terms: list[_Term], weights: Array) -> Array:
        """Return the norm of a sum, and a lower bound of its range."""
        if self._tables is None or self._tables[0] != terms:
            for term in reversed(terms):
                if any(other not in term.energies for other in terms):
                    self._tabulate(term, terms)
            energies = np.array([[term.energies[other] for other in terms] for term in terms])
            self._tables = terms, energies, np.array([self._witnessed(term) for term in terms])
        _, energies, witnesses = self._tables
        extents = np.abs(weights) * [term.extent for term in terms]
        extent = max(np.ptp(weights @ witnesses), 2 * extents.max() - extents.sum())
        return np.array([np.sqrt(abs(weights @ energies @ weights)), extent])

    def _tabulate(self, term: _Term, others: list[_Term]) -> None:
        levels, scale = self._solver.two_level, self._solver.scale
        varying = scale.varying(term.values)
        linked = scale.links(varying, levels.apply(varying))
        for other in others:
            energy = float(levels.dot(scale.varying(other.values), linked)[0])
            term.energies[other] = other.energies[term] = energy

    def _witnessed(self, term: _Term) -> Array:
        if len(term.witnesses) == 0:
            model, counted = self._solver.model, self._solver.two_level.counted
            chosen = model.irregular()[:, 0] > 2 - min(1.0, _WITNESSES / model.free_size)
            parts = model.comm.allgather(
                term.values[chosen if counted is None else chosen & counted]
            )
            term.witnesses = np.vstack([term.result.samples[: len(term.rates)], *parts])[:, 0]
        return term.witnesses

    def _error(self, terms: list[_Term], weights: Array, tolerance: float) -> tuple[float, Array]:
        """Return the error of a sum, and how many times too large each term's is if that fails."""
        bounds = np.abs(weights)[:, None] * [term.bounds for term in terms]
        used = [j for j in np.flatnonzero(weights) if terms[j].extent or terms[j].error]
        if not bounds.any() or (len(used) == 1 and terms[used[0]].error <= tolerance):
            return max((terms[j].error for j in used), default=0.0), np.zeros(len(terms))
        sizes, hidden = self._sizes(terms, weights), np.abs(weights) @ [t.hidden for t in terms]
        most = np.maximum(allowed(tolerance, sizes), 1e-12 * bounds.sum(axis=0) + 1e-300)
        excess = (bounds * len(terms) / (_MARGIN * most)).max(axis=1)
        fails = (bounds.sum(axis=0) > most).any()
        return relative_error(bounds.sum(axis=0), sizes, hidden), excess * fails

    def _tightened(self, first: _Term, excess: Array) -> _Term:
        """Iterate the terms whose error is too large, and return the first."""
        terms, at = [first, *self._terms], np.flatnonzero(excess > 1)
        old = [terms[j] for j in at]
        load = Load(np.transpose([term.rates for term in old]), [term.data for term in old])
        better = self._solved(load, [term.error for term in old] / excess[at], old)
        for j, term in zip(at, better, strict=True):
            terms[j] = term
        self._own = terms[0] if first is self._own else self._own
        self._terms, self._coupling = terms[1:], None
        return terms[0]

    # Solving -------------------------------------------------------------------------------------

    def _sum(
        self, first: _Term, controls: Controls, inflows: Array, tolerance: float
    ) -> tuple[list[_Term], Array, Flow | None, float]:
        """Return the terms, weights, flow and error of a sum that meets a tolerance."""
        for attempt in range(3):
            weights, flow = self._weights(first, controls, inflows, tolerance)
            terms = [first, *self._terms]
            error, excess = self._solver.model.comm.bcast(self._error(terms, weights, tolerance))
            if not excess.any():
                break
            if attempt == 0:
                first = self._tightened(first, excess)
            elif attempt == 1:  # next to nothing is left of the terms, so solve for the sum itself
                rates = first.rates + self._directions.rates @ weights[1:]
                (first,) = self._solved(Load(rates[:, None], [first.data]), _MARGIN * tolerance)
        return terms, weights, flow, error

    def solve(self, scenarios: Sequence[Scenario], share: float) -> list[Solution]:
        """Solve for a block of scenarios, to a share of the tolerance."""
        solver, solutions, self._steps = self._solver, [], 0
        others = iter(self._first_terms(scenarios))
        for_all = self._steps
        for data, controls, inflows in scenarios:
            first, self._steps = self._own if data is solver.model.data else next(others), for_all
            assert first is not None
            terms, weights, flow, error = self._sum(
                first, controls, inflows, share * self._tolerance
            )
            result = summed(weights, [term.result for term in terms], self._steps)
            flow = flow or self._vessels.flow_at_rates(controls, result.samples[:, 0])
            solutions.append(Solution.of(solver, data, flow, result, solver.accepted(error)))
        return solutions

    def improved(self, scenario: Scenario, values: Array) -> Array:
        """Return values whose distance from a scenario's solution is most of its error."""
        levels, tolerance = self._solver.two_level, self._tolerance
        first = next(iter(self._first_terms([scenario])), self._own)
        assert first is not None
        while True:
            terms, weights, _, error = self._sum(first, *scenario[1:], tolerance)
            first, better = terms[0], summed(weights, [term.result for term in terms]).values()
            if not 0 < error <= tolerance or tolerance < _LEAST:
                return better
            scale = self._solver.scale
            distance = scale.norm(better - values) / scale.sizes(better, levels.apply(better))[0]
            if error <= _OF_DISTANCE * distance:
                return better
            tolerance = max(min(error, distance) * _OF_DISTANCE / 2, _LEAST / 2)

    def well_response(self, inflows: Array) -> WellResponse:
        """Return the matrix that maps the wells' rates to their bore pressures."""
        count, tolerance = len(self._wells.listed), _MARGIN * self._tolerance
        at_rest = Controls(np.zeros(count), np.zeros(count, dtype=bool))
        self._first_terms([Scenario(self._solver.model.data, at_rest, inflows)])
        (nothing,) = self._solved(Load.of_wells(np.zeros((len(self._wells.well_of), 1))), tolerance)
        if count == len(self._wells.well_of):
            self.complete()
        for unit in np.eye(count):
            self._sum(nothing, Controls(unit, at_rest.by_pressure), 0 * inflows, tolerance)
        assert self._own is not None
        coupling, samples = self._system(self._sum(self._own, at_rest, inflows, tolerance)[0][0])
        return coupling.well_response(samples, inflows)
