"""A solution of a reduced equation, and what its errors are relative to."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from felod_dolfinx.dynamics.reduced import Reduced
from felod_dolfinx.runtime.arrays import Array

#: Rigid motions and the initial state count for this share of their size, and p for the second.
_OF_BACKGROUND, _OF_LIFT = 1e-4, 1e-9
#: A probe's error is relative to at least this share of the root mean square of x.
_FLOOR_IN_SWEEP, _FLOOR_IN_RUN = 1e-4, 0.02


@dataclass(frozen=True)
class Motion:
    """A column for each sample: complex at a frequency, or real at a time.

    In a sweep each sample has its own error. In a run errors are relative to the largest sample.
    Neither a rigid motion nor a level that the run starts from hides an error.

    Attributes:
        weights: Those of the columns of the loads.
        position, velocity, acceleration: The coordinates of x, ẋ and ẍ.
        probes: The probes' components of u. A run has them at the start and after every step.
        start: The coordinates of x at the start of a run; None for a sweep.
    """

    model: Reduced
    weights: Array
    position: Array
    velocity: Array
    acceleration: Array
    probes: Array
    start: Array | None = None

    def _yardstick(self, sizes: Array) -> Array:
        return sizes if self.start is None else sizes.max(axis=-1, keepdims=True, initial=0.0)

    def _size(self, diagonal: Array, of_lift: float) -> Array:
        """Return the size of the vibration, in the norm that a diagonal gives the coordinates."""
        x, elastic = self.position, diagonal * (self.model.springs > 0)
        parts = [x] if self.start is None else [x, x - self.start[:, None]]
        size = np.min([self._yardstick(elastic @ np.abs(part) ** 2) for part in parts], axis=0)
        whole = self._yardstick(diagonal @ np.abs(x) ** 2)
        return np.sqrt(size) + _OF_BACKGROUND * np.sqrt(whole) + _OF_LIFT * of_lift  # type: ignore[no-any-return]

    @property
    def typical(self) -> Array:
        """That in the norm of the mass."""
        return self._size(self.model.masses, self.model.lift_size)

    @property
    def share(self) -> float:
        """The size that `unit_weights` give to each sample of a sweep, or the largest of a run."""
        return 1.0 if self.start is None else float(self.position.shape[1] ** -0.5)

    @property
    def unit_weights(self) -> Array:
        """The factors with which each frequency, or the whole run, has a size of about 1."""
        model = self.model
        size = self._size(np.ones(len(model.masses)), model.lift_size * np.sqrt(model.scale))
        return _ratios(self.share, size)

    def _at_probes(self) -> tuple[Array, Array]:
        """Return what the probes' errors are relative to, and the root mean square of x."""
        levels = [0 * self.probes, self.model.offset[:, None]]
        levels += [] if self.start is None else [self.probes[:, :1]]
        sizes = np.min([self._yardstick(np.abs(self.probes - level)) for level in levels], axis=0)
        mean = self.typical / np.sqrt(self.model.equation.total_mass)
        floor = _FLOOR_IN_SWEEP if self.start is None else _FLOOR_IN_RUN
        return np.maximum(sizes, floor * mean), mean

    @property
    def quietest(self) -> float:
        """The least that a free probe's error is relative to, over that root mean square."""
        sizes, mean = self._at_probes()
        return float(1 / _ratios(mean, sizes[self.model.output.any(axis=1)]).max(initial=1.0))

    def distance(self, other: "Motion") -> float:
        """Return the largest relative difference from another in the same subspace, or a part."""
        model, (stiffness, mass) = self.model, self.model.space.grams[:2]
        difference = np.zeros((len(mass), self.position.shape[1]), self.position.dtype)
        difference[: len(model.mixtures)] = model.mixtures @ self.position
        difference[: len(other.model.mixtures)] -= other.model.mixtures @ other.position

        def sizes_in(matrix: Array) -> Array:
            return np.sqrt(np.abs(np.einsum("ij,ij->j", difference.conj(), matrix @ difference)))

        ratios = [
            _ratios(sizes_in(mass), self.typical),
            _ratios(np.abs(self.probes - other.probes), self._at_probes()[0]),
        ]
        if self.start is None:
            energies = model.springs @ np.abs(self.position) ** 2
            energies += 1e-6 * model.scale * self.typical**2  # a rigid motion has none
            ratios.append(_ratios(sizes_in(stiffness), np.sqrt(np.abs(energies))))
        largest = np.max([each.max(initial=0.0) for each in ratios])
        return float(largest) if np.isfinite(largest) else 1e300


def _ratios(errors: Array | float, sizes: Array) -> Array:
    return errors / np.where(sizes > 0, sizes, np.inf)  # type: ignore[no-any-return]


class Study(Protocol):
    """A sweep over frequencies, or a run in time.

    Attributes:
        band: The eigenvalue up to which it needs all modes.
        is_bounded: Whether the modes that it begins with hold all that the loads excite.
        samples: The number of its frequencies or steps.
        fine_cost: That of the same on the fine mesh.
    """

    band: float
    is_bounded: bool
    samples: int
    fine_cost: float

    def starts(self, lift: Array | None) -> Array:
        """Return the columns that the subspace must hold, given p."""

    def run(self, model: Reduced, number: int) -> Motion:
        """Solve the reduced equation of the f with this number. Collective."""
