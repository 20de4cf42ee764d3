"""A growing set of functions that are orthonormal in energy."""

import numpy as np

from felod_dolfinx.linalg.cg import Preconditioned
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.parallel import total

_CHUNK = 2**12  # entries of each function that fit the cache together


class Span:
    """Functions W with no fixed values and Wᵀ A W = I, as Fischer keeps them.

    Args:
        system: A.
        size: The length of its vectors.
        room: The most functions. Coefficients have so many entries, with zeros at the end.

    Attributes:
        count: The number of functions.

    Note:
        The methods that take a load, and `add`, are collective.
    """

    def __init__(self, system: Preconditioned, size: int, room: int) -> None:
        self._system = system
        self._rows = np.empty((room, size))
        self.count = 0

    def coefficients(self, load: Array) -> Array:
        """Return Wᵀ ℓ."""
        found = total(self._system.comm, self._rows[: self.count] @ load[:, 0])
        return np.pad(found, (0, len(self._rows) - self.count))

    def combination(self, coefficients: Array) -> Array:
        """Return W c."""
        return (coefficients[: self.count] @ self._rows[: self.count])[:, None]  # type: ignore[no-any-return]

    def solve(self, load: Array) -> Array:
        """Return W Wᵀ ℓ, the Galerkin solution."""
        return self.combination(self.coefficients(load))

    def add(self, values: Array, known: Array | None = None) -> Array | None:
        """Add what is new in a function, and return that, if anything is. A u may be known."""
        for _ in range(2):  # where much cancels, a second pass removes the round-off of the first
            image, known = self._system.apply(values) if known is None else known, None
            whole = self._system.dot(values, image)[0]
            values = values - self.solve(image)
            energy = self._system.dot(values, image)[0]
            if energy > 1e-3 * whole > 0:
                np.multiply(values[:, 0], energy**-0.5, out=self._rows[self.count])
                self.count += 1
                return self._rows[self.count - 1, :, None]
        return None

    def keep(self, axes: Array) -> None:
        """Replace W by W Q, for a Q with orthonormal columns."""
        for start in range(0, self._rows.shape[1], _CHUNK):
            part = self._rows[: self.count, start : start + _CHUNK]
            part[: axes.shape[1]] = axes[: self.count].T @ part
        self.count = axes.shape[1]
