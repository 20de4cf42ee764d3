"""What a solver asks of a method: the fine field for given loads."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol, runtime_checkable

import numpy as np

from felod_dolfinx.decomposition.interface import FineModel, Operator
from felod_dolfinx.models.ipcdg.system import FineSystem
from felod_dolfinx.models.ipcdg.wells.model import WellModel
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.exceptions import InputError
from felod_dolfinx.runtime.parallel import total

#: Right-hand sides in one block. More would gain little and cost a fine vector each.
BLOCK = 16


@dataclass(frozen=True)
class Load:
    """Right-hand sides, one column each.

    Attributes:
        rates: The rate of each well segment.
        boundary: 1 where the problem's boundary data applies, else 0.
        own: The same for the problem's source.
        other: This rank's part of the loads of other sources, or None.
    """

    rates: Array
    boundary: Array
    own: Array
    other: Array | None = None

    def column(self, index: int) -> "Load":
        """Return one of the right-hand sides."""
        at = slice(index, index + 1)
        other = None if self.other is None or self.own[index] else self.other[:, at]
        return Load(self.rates[:, at], self.boundary[at], self.own[at], other)

    def sources(self, system: FineSystem) -> Array | None:
        """Return this rank's part of the loads of all sources, or None if there are none."""
        if not self.own.any() or system.problem.source_values is None:
            return self.other
        own = np.outer(system.load, self.own)
        return own if self.other is None else own + self.other

    def vectors(self, system: FineSystem, wells: WellModel) -> Array:
        """Return this rank's part of the whole loads."""
        result = np.ascontiguousarray(wells.loads @ self.rates)
        if not system.boundary.is_zero:
            result += np.outer(system.boundary.load, self.boundary)
        sources = self.sources(system)
        return result if sources is None else result + sources


@dataclass(frozen=True)
class Field:
    """The solutions for a `Load`. The functions are collective.

    Attributes:
        samples: The value at each well segment, and then the mean of each floating compartment.
        values: Gives the values at the local unknowns. A method that is discontinuous between
            coarse cells gives them at the corners of the owned fine cells, one axis more.
        outflows: Gives the outflow through each fixed part of the boundary.
        iterations: The number of iterations towards the fine solution.
    """

    samples: Array
    values: Callable[[], Array]
    outflows: Callable[[], Array]
    iterations: int = 0

    def settled(self) -> "Field":
        """Do now what the functions would communicate for. They keep their results."""
        if self.values().ndim == 2:
            self.outflows()
        return self


class Engine(Protocol):
    """A method that is ready to solve. It may add any constant in a floating compartment.

    Attributes:
        wells: Its wells.
        is_cheap: Whether one solve for each well segment costs little.
    """

    wells: WellModel
    is_cheap: bool

    @property
    def system(self) -> FineSystem:
        """The fine problem."""

    def solve(self, load: Load) -> Field:
        """Solve for all columns. Collective."""


@runtime_checkable
class GalerkinEngine(Protocol):
    """A method with a basis B, on which time and eigenvalue problems can be posed too."""

    corrects_source: bool

    @property
    def model(self) -> FineModel:
        """The fine model."""

    @property
    def wells(self) -> WellModel:
        """Its wells."""

    def stiffness_rows(self) -> Any:
        """Return the owned rows of BᵀAB."""

    def volume_rows(self, operator: Operator) -> Any:
        """Return the owned rows of BᵀMB."""

    def expand(self, coefficients: Array) -> Array:
        """Apply B to owned rows."""

    def restrict(self, load: Array) -> Array:
        """Apply Bᵀ to this rank's part of loads."""

    def particular(self, source: Array | None, boundary: Any, rates: Array) -> Array:
        """Return one column that has the fixed values, and the correctors that the method takes."""


def galerkin_engine(engine: Any) -> Any:
    """Return the engine if it has a basis."""
    if not isinstance(engine, GalerkinEngine):
        raise InputError(
            "Time steps and eigenpairs need a basis: give a ReferenceSolver, or a FELOD with a "
            'number of layers (not "ideal"), and for eigenpairs with no tolerance.'
        )
    return engine


def segment_responses(engine: Engine) -> Array:
    """Return the samples for a unit rate at each segment, in columns. Collective."""
    identity = np.eye(len(engine.wells.well_of))
    samples = [np.empty((len(identity) + engine.system.null_space.count, 0))]
    for start in range(0, len(identity), BLOCK):
        rates = identity[:, start : start + BLOCK]
        zeros = np.zeros(rates.shape[1])
        samples.append(engine.solve(Load(rates, zeros, zeros)).samples)
    return np.hstack(samples)


def samples_of(system: FineSystem, wells: WellModel, values: Array) -> Array:
    """Return a `Field`'s samples from fine values. Collective."""
    return total(
        system.comm, np.vstack([wells.loads.T @ values, system.null_space.means.T @ values])
    )
