"""Preconditioned conjugate gradients, step by step, and the test of the symmetry that they need."""

import abc
import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.parallel import total

MAX_ITERATIONS = 500
#: What round-off explains of A - Aᵀ, where the diagonal is one.
_ROUND_OFF = 1e-11
type Product = Callable[[Array], Array]


@dataclass(frozen=True)
class Iterate:
    """The state after some steps. Each array has a column or an entry for each right-hand side.

    Attributes:
        values: u.
        residual: r, as the recurrence has it.
        correction: P r.
        product: r·P r.
        energy: u·A u.
        curvature: d·A d for the latest direction d.
        lengths, ratios: The coefficients α and β of each step.
    """

    values: Array
    residual: Array
    correction: Array
    product: Array
    energy: Array
    curvature: Array
    lengths: tuple[Array, ...]
    ratios: tuple[Array, ...]

    @property
    def step(self) -> int:
        """The number of steps."""
        return len(self.lengths)

    def ritz_values(self, column: int) -> Array:
        """Return those of P A, ascending. They approach its eigenvalues from within."""
        lengths, ratios = (
            np.array([step[column] for step in each]) for each in (self.lengths, self.ratios)
        )
        lengths, ratios = lengths[lengths > 0], ratios[lengths > 0][:-1]
        if len(lengths) == 0:
            return np.ones(1)
        lanczos = np.diag(1 / lengths + np.append(0.0, ratios / lengths[:-1]))
        return np.linalg.eigvalsh(lanczos + np.diag(np.sqrt(ratios) / lengths[:-1], -1))

    @functools.cached_property
    def lowest(self) -> Array:
        """The smallest Ritz value, capped at 1."""
        smallest = [self.ritz_values(column)[0] for column in range(len(self.product))]
        return np.clip(smallest, 1e-12, 1.0)

    def column(self, j: int) -> "Iterate":
        """Return a view of the state of one right-hand side."""
        if len(self.product) == 1:
            return self
        arrays = self.values, self.residual, self.correction, self.product, self.energy
        u, r, z, product, energy = (each[..., j : j + 1] for each in arrays)
        steps = (tuple(step[j : j + 1] for step in each) for each in (self.lengths, self.ratios))
        return Iterate(u, r, z, product, energy, self.curvature[j : j + 1], *steps)


class Preconditioned(abc.ABC):
    """A positive operator A with a preconditioner P. All methods are collective.

    Vectors have a column for each right-hand side.

    Attributes:
        round_off: The relative size of round-off in u.
        counted: The mask of the unknowns at which a solution has a meaning; None for all.
    """

    round_off = 1e-15
    counted: Array | None = None

    def __init__(self, comm: MPI.Comm) -> None:
        self.comm = comm

    @abc.abstractmethod
    def apply(self, x: Array) -> Array:
        """Apply A."""

    @abc.abstractmethod
    def precondition(self, load: Array) -> Array:
        """Apply P."""

    def precondition_residual(self, residual: Array) -> Array:
        """Apply P to a residual of an iteration that was `started`."""
        return self.precondition(residual)

    def started(self, load: Array, values: Array) -> Array:
        """Turn any values into ones that the iteration may start from."""
        return values

    def balanced(self, load: Array) -> Array:
        """Make a load one that has a solution."""
        return load

    def assembled(self, load: Array) -> Array:
        """Return the whole of a load at each unknown, given this rank's part."""
        return load

    def without_null_space(self, values: Array) -> Array:
        """Return values with no part in the null space of A."""
        return values

    def dot(self, values: Array, load: Array) -> Array:
        """Apply each load to its column of values."""
        if values.shape != load.shape:
            return total(self.comm, np.einsum("ij,ij->j", values, load))
        if values.shape[1] == 1:
            return total(self.comm, [np.vdot(values, load)])
        from felod_dolfinx.linalg import columns  # Numba is slow to load

        return total(self.comm, columns.dots(_plain(values), _plain(load)))

    def iterates(
        self, load: Array, start: Array | None, most: int = MAX_ITERATIONS
    ) -> Iterator[Iterate]:
        """Give the start, which is zero if None, and the state after at most so many steps."""
        values = np.zeros(load.shape) if start is None else start
        image = values if start is None else self.apply(start)
        residual = self.balanced(load - image)
        energy = self.dot(values, image)
        direction = correction = self.precondition_residual(residual)
        product = self.dot(correction, residual)
        curvature = np.zeros(len(product))
        lengths: tuple[Array, ...] = ()
        ratios: tuple[Array, ...] = ()
        for _ in range(most + 1):
            yield Iterate(values, residual, correction, product, energy, curvature, lengths, ratios)
            # α = r·P r / d·A d,   u += α d,   r -= α A d.
            image = self.apply(direction)
            curvature = self.dot(direction, image)
            length = quotient(product, curvature)
            energy = energy + length * (2 * self.dot(values, image) + product)
            values = _plus(values, length, direction)
            residual = self.balanced(_plus(residual, -length, image))
            # β = the ratio of the new r·P r to the old,   d = P r + β d.
            correction = self.precondition_residual(residual)
            previous, product = product, self.dot(correction, residual)
            lengths += (length,)
            ratios += (quotient(product, previous),)
            direction = _plus(correction, ratios[-1], direction)


class Deflated(Preconditioned):
    """A preconditioner of two levels: an exact solve in a space, and a smoother for the rest."""

    @abc.abstractmethod
    def coarse(self, load: Array) -> Array:
        """Solve in the space."""

    @abc.abstractmethod
    def patches(self, load: Array) -> Array:
        """Apply the smoother, such as a sum of solves on patches."""

    def _after_patches(self, residual: Array) -> Array:
        """Precondition a residual that is already orthogonal to the space."""
        values = self.patches(residual)
        return values + self.coarse(residual - self.apply(values))

    def precondition(self, load: Array) -> Array:
        """Apply the symmetric preconditioner: a coarse solve, the patches, a coarse solve."""
        values = self.coarse(load)
        return values + self._after_patches(load - self.apply(values))

    def started(self, load: Array, values: Array) -> Array:
        """Correct values in the space, to which the residual is then orthogonal."""
        return values + self.coarse(self.balanced(load - self.apply(values)))

    def precondition_residual(self, residual: Array) -> Array:
        """Spare the first coarse solve."""
        return self._after_patches(residual)


def _plain(x: Array) -> Array:
    return np.require(x, float, ["C", "W"])


def _plus(x: Array, factors: Array, y: Array) -> Array:
    """Return x + factor · y for each column."""
    if len(factors) == 1:
        return x + factors * y  # type: ignore[no-any-return]
    from felod_dolfinx.linalg import columns

    return columns.add(_plain(x), factors, _plain(y), np.empty(x.shape))  # type: ignore[no-any-return]


def columns_of(x: Array, chosen: list[int]) -> list[Array]:
    """Return some columns, each contiguous."""
    if x.shape[1] == 1:
        return [x]
    from felod_dolfinx.linalg import columns

    return list(
        columns.taken(_plain(x), np.array(chosen), np.empty((len(chosen), len(x))))[..., None]
    )


def quotient(top: Array, bottom: Array) -> Array:
    """Divide where both are positive, and give zero elsewhere."""
    return np.divide(top, bottom, out=np.zeros(len(top)), where=(top > 0) & (bottom > 0))


def asymmetry(times: Product, transposed_times: Product, diagonal: Array, x: Array) -> Array:
    """Compare A x with Aᵀ x row by row, with the diagonal scaled to one. Collective.

    Args:
        times: Applies A to a column of owned rows.
        transposed_times: Applies Aᵀ.
        diagonal: The owned entries of A's, or their size.
        x: A column of irregular values, and zero in the rows that do not count.

    Returns:
        Each row's difference over what round-off explains. It is not finite where A is not.
    """
    with np.errstate(invalid="ignore"):
        scale = (x != 0) / np.sqrt(np.where(diagonal == 0, 1.0, np.abs(diagonal)))[:, None]
        image, other = (scale * product(scale * x) for product in (times, transposed_times))
        return np.abs(image - other)[:, 0] / (_ROUND_OFF * (1 + np.abs(image[:, 0])))  # type: ignore[no-any-return]
