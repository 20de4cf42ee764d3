"""Scenarios as sums of kept fields: one for the data, and one for each direction of the rates."""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from felod_dolfinx.models.data import Data, Load
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.solve.solver import Result, Solver
from felod_dolfinx.wells.controls import Controls

#: A part of the rates that is below this share of them is round-off.
_NO_REST = 1e-10


class Scenario(NamedTuple):
    """A checked right-hand side. `inflows` enter the floating compartments other than by wells."""

    data: Data
    controls: Controls
    inflows: Array


class Directions:
    """A growing set Q of the segments' rates, orthonormal once each rate is multiplied by a unit.

    Attributes:
        rates: Q.
    """

    def __init__(self, comm: MPI.Comm, units: Array) -> None:
        self._comm = comm
        self._units = units
        self.rates = np.empty((len(units), 0))

    def norm(self, rates: Array) -> float:
        """Return the length of some rates."""
        return float(np.linalg.norm(self._units * rates))

    @property
    def inverse(self) -> Array:
        """Q⁺, which gives the weight of each direction in some rates."""
        return self.rates.T * self._units**2  # type: ignore[no-any-return]

    def grow(self, rates: Array, size: float) -> float:
        """Add what is new in some rates, and return its share of a size, or zero. Collective."""
        for _ in range(2):  # the second pass removes the round-off of the first
            rates = rates - self.rates @ (self.inverse @ rates)
        rest = self.norm(rates)
        if not self._comm.bcast(rest > _NO_REST * size):
            return 0.0
        self.rates = np.column_stack([self.rates, rates / rest])
        return rest / size


def summed(weights: Iterable[float], results: Sequence[Result], iterations: int = 0) -> Result:
    """Return a sum of results. If those are `settled`, a rank can build its field by itself."""
    every = list(zip(weights, results, strict=True))
    terms = [term for term in every if term[0]] or every[:1]

    def combined(part: Callable[[Result], Array]) -> Callable[[], Array]:
        return functools.cache(lambda: np.asarray(sum(w * part(each) for w, each in terms)))

    samples = np.asarray(sum(w * each.samples for w, each in terms))
    return Result(
        samples, combined(lambda r: r.values()), combined(lambda r: r.outflows()), iterations
    )


class PlainSums:
    """The plain method's fields for the problem's own data, which spare exchanges between ranks."""

    def __init__(self, solver: Solver) -> None:
        self._solver = solver
        self._results: list[Result] = []
        self._first = np.empty(0)
        self._directions = Directions(solver.model.comm, np.ones(len(solver.wells.well_of)))

    def result_for(self, rates: Array) -> Result:
        """Return the field of these rates. Collective, which the result is not."""
        solver, directions = self._solver, self._directions
        if not self._results:
            self._first = rates.copy()
            self._results.append(solver.solve(Load(rates[:, None], [solver.model.data])).settled())
        change = rates - self._first
        if directions.grow(change, max(map(directions.norm, (rates, self._first)))):
            self._results.append(solver.solve(Load.of_wells(directions.rates[:, -1:])).settled())
        return summed([1.0, *directions.inverse @ change], self._results)
