"""The lowest modes, as each of the methods returns them."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from felod_dolfinx.dynamics.rigid import Links
from felod_dolfinx.dynamics.subspace import Subspace
from felod_dolfinx.runtime.arrays import Array

#: Returns K⁻¹ times this rank's part of loads, or about that. The loads must balance. Collective.
type Inverse = Callable[[Array], Array]

#: The relative error of each frequency, unless the user gives another.
FREQUENCY_TOLERANCE = 5e-3
#: A function with a smaller share of mass in K + scale·M has none.
MASSLESS = 1e-13
#: Round-off is looked at in the eigenvalues that are below so many times the most there can be.
_NOTICED = 1e5


class Unsuited(Exception):
    """No coarse space pays. The message says why, and `is_usual` whether that needs no warning."""

    def __init__(self, reason: str, *, is_usual: bool = False) -> None:
        super().__init__(reason)
        self.is_usual = is_usual


@dataclass(frozen=True)
class Modes:
    """Ritz pairs in a subspace, with unit mass.

    Attributes:
        values: The eigenvalues, ascending. Those of rigid motions are zero.
        errors: The relative error of each frequency.
        noise: What rounding leaves of each eigenvalue, beside that.
        coefficients: A column for each mode.
        coarse: The number of coarse functions that they were found with.
        inverse: Gives what stands for K⁻¹. Collective.
    """

    values: Array
    errors: Array
    noise: Array
    space: Subspace
    coefficients: Array
    coarse: int
    inverse: Callable[[], Inverse]

    def each(self) -> Iterator[Array]:
        """Give the values of one mode after the other."""
        return self.space.each(self.coefficients)


def ritz_pairs(space: Subspace, count: int, scale: float) -> tuple[Array, Array, Array]:
    """Return the lowest Ritz values, their round-off, and the coefficients. Collective.

    Args:
        space: The subspace.
        count: How many, if it has that many.
        scale: About the highest of them.
    """
    springs, masses, coefficients = space.diagonalised(scale)
    count = min(count, int((masses * scale > MASSLESS).sum()))
    values = springs[:count] / masses[:count]
    order = np.argsort(values, kind="stable")
    values, coefficients = (
        values[order],
        (coefficients[:, :count] / np.sqrt(masses[:count]))[:, order],
    )
    values, noise = without_round_off(space, values, coefficients)
    order = np.argsort(values, kind="stable")
    return values[order], noise[order], coefficients[:, order]


def without_round_off(space: Subspace, values: Array, coefficients: Array) -> tuple[Array, Array]:
    """Set the eigenvalues of rigid motions to zero; return all, and the round-off. Collective."""
    suspect = np.flatnonzero(values < _NOTICED * space.pencil.most_round_off)
    values, noise = values.copy(), np.zeros(len(values))
    links = functools.cache(lambda: Links(space.pencil))
    for at, mode in zip(suspect, space.each(coefficients[:, suspect]), strict=True):
        noise[at] = space.pencil.round_off(mode)
        if abs(values[at]) <= noise[at]:
            values[at] = 0.0 if links().is_rigid(mode) else abs(links().energy(mode)) or noise[at]
    return values, noise
