"""Conjugate gradients on the fine problem, with the multiscale space as the coarse level."""

import abc
import functools
from collections.abc import Iterator
from dataclasses import dataclass

from petsc4py import PETSc

import numpy as np
import scipy.linalg

from felod_dolfinx.lod.schwarz import fine_level
from felod_dolfinx.lod.space import MultiscaleSpace
from felod_dolfinx.models.interface import FineModel
from felod_dolfinx.runtime.arrays import Array, Sparse
from felod_dolfinx.runtime.environment import one_blas_thread
from felod_dolfinx.runtime.exceptions import SolverError, warn
from felod_dolfinx.runtime.parallel import total

MAX_ITERATIONS = 500
_ESTIMATING_STEPS = 12
#: The relative size of round-off in u; pinches between compartments leave more of it.
_ROUND_OFF, _SEALED_ROUND_OFF = 1e-15, 1e-12
#: The smallest Ritz value approaches λ from above, so the estimate must pass by this factor.
_SAFETY = 3.0


@dataclass(frozen=True)
class Iterate:
    """Values after some steps, and energies: theirs, their error's, and that of the steps."""

    step: int
    values: Array
    energy: Array
    error: Array
    gained: Array


class TwoLevel(abc.ABC):
    """A two-level preconditioner, and the iteration that uses it. All methods are collective.

    Vectors have a column for each right-hand side.
    """

    def __init__(self, model: FineModel) -> None:
        self.model = model

    @abc.abstractmethod
    def apply(self, x: Array) -> Array:
        """Apply the operator."""

    @abc.abstractmethod
    def coarse(self, load: Array) -> Array:
        """Solve in the multiscale space."""

    @abc.abstractmethod
    def patches(self, load: Array) -> Array:
        """Sum the solves on the patches."""

    def balanced(self, load: Array) -> Array:
        """Make a load one that has a solution: first, leave out the unknowns with no equation."""
        if len(idle := self.model.idle_dofs):
            load = load.copy()
            load[idle] = 0.0
        return load

    def dot(self, values: Array, load: Array) -> Array:
        """Apply each load to its column of values."""
        return total(self.model.comm, np.einsum("ij,ij->j", values, load))

    def _after_patches(self, residual: Array) -> Array:
        """Precondition a residual that is already orthogonal to the multiscale space."""
        values = self.patches(residual)
        return values + self.coarse(residual - self.apply(values))

    def precondition(self, load: Array) -> Array:
        """Apply the symmetric preconditioner: a coarse solve, the patches, a coarse solve."""
        values = self.coarse(load)
        return values + self._after_patches(load - self.apply(values))

    def iterates(self, load: Array, start: Array) -> Iterator[Iterate]:
        """Improve a multiscale solution step by step.

        The error's energy is at most r·Pr / λ, where λ is the smallest eigenvalue of the
        preconditioned matrix. The smallest Ritz value so far, capped at 1, stands in for λ.
        """
        if self.model.indefinite:
            raise SolverError("The iteration needs a coercive form. Use the default preset.")
        # Between compartments the preconditioner leaks and the operator does not, so the residual
        # does not stay orthogonal to the multiscale space.
        leaks = self.model.leaks
        precondition = self.precondition if leaks else self._after_patches
        values, image = start, self.apply(start)
        residual, energy = self.balanced(load - image), self.dot(values, image)
        direction = precondition(residual)
        product = self.dot(direction, residual)
        steps, ratios, gained = list[Array](), list[Array](), np.zeros(len(product))
        for step in range(MAX_ITERATIONS + 1):
            error = np.abs(product) / _smallest_ritz_values(steps, ratios)
            yield Iterate(step, values, energy, error, gained)
            image = self.apply(direction)
            length = _quotient(product, self.dot(direction, image))
            gained = gained + length * product
            energy = energy + length * (2 * self.dot(values, image) + product)
            values, residual = values + length * direction, self.balanced(residual - length * image)
            correction = precondition(residual)
            previous, product = product, self.dot(correction, residual)
            steps.append(length)
            ratios.append(_quotient(product, previous))
            direction = correction + ratios[-1] * direction

    def noise(self, values: Array, diagonal: Array) -> Array:
        """Return the energy below which round-off in the values hides all else."""
        round_off = _SEALED_ROUND_OFF if self.model.leaks else _ROUND_OFF
        return round_off**2 * self.dot(values**2, diagonal[:, None])


class SteadyTwoLevel(TwoLevel):
    """The two levels of the steady problem.

    Args:
        space: The coarse level.
        layers, brief: As for `Schwarz`, which is set up on first use.
    """

    def __init__(
        self, space: MultiscaleSpace, *, layers: int | None = None, brief: bool = False
    ) -> None:
        super().__init__(space.model)
        self.space = space
        self._fine_level = functools.cache(lambda: fine_level(space, layers=layers, brief=brief))

    @functools.cached_property
    def diagonal(self) -> Array:
        """This rank's part of the operator's diagonal."""
        return self.model.sealed.stiffness.diagonal()

    @functools.cached_property
    def _drains(self) -> Array | Sparse:
        return self.model.null_space.spread(super().balanced(self.diagonal))

    def apply(self, x: Array) -> Array:
        """Apply the fine matrix."""
        return self.model.sealed.stiffness @ x

    def coarse(self, load: Array) -> Array:
        """Solve in the multiscale space."""
        return self.space.correction(load)

    def patches(self, load: Array) -> Array:
        """Sum the solves on the patches, or take a multigrid cycle in their place."""
        return self._fine_level()(load)

    def balanced(self, load: Array) -> Array:
        """Take out what a load gives to the null space, where that costs the least."""
        null_space, load = self.model.null_space, super().balanced(load)
        return load - self._drains @ null_space.sums(load) if null_space.count else load

    def iterates(self, load: Array, start: Array) -> Iterator[Iterate]:
        """Improve a multiscale solution, whose drain may lie elsewhere."""
        load = self.balanced(load)
        if self.model.null_space.count:
            start = start + self.coarse(self.balanced(load - self.apply(start)))
        return super().iterates(load, start)

    def fine_scale_response(self, load: Array) -> Array:
        """Return about what the multiscale solution for a load lacks, by one iteration."""
        load = self.balanced(load)
        residual = load - self.apply(self.coarse(load))
        direction = self.model.null_space.removed_from(self._after_patches(residual))
        length = _quotient(
            self.dot(direction, residual), self.dot(direction, self.apply(direction))
        )
        return length * direction

    def round_off(self, values: Array) -> Array:
        """Return about the energy of the error that the rounding of the matrix's entries causes.

        At high contrast, that rounding acts as a source.
        """
        defect = self.balanced(self.model.rounding_load(values))
        return np.abs(self.dot(self.coarse(defect), defect))

    def converged(self, load: Array, start: Array, tolerance: float) -> Iterate:
        """Iterate until the relative energy error is below a tolerance."""
        noise = self.noise(start, self.diagonal)
        for iterate in self.iterates(load, start):
            # The error is relative to the energy of the gradient, which no datum of u changes.
            of_datum = self.dot(iterate.values, (iterate.values.T * self.model.exchange_diagonal).T)
            wanted = (tolerance / _SAFETY) ** 2 * (iterate.energy - of_datum)
            if (iterate.error <= np.maximum(wanted, noise)).all() and iterate.step >= 2:
                break
        else:
            reached = np.sqrt(_quotient(iterate.error, iterate.energy).max())
            raise SolverError(
                f"The iteration did not converge to the tolerance {tolerance:g} in "
                f"{MAX_ITERATIONS} steps; the error is about {reached:.1e}. Raise the layers."
            )
        # A constant solution has no energy for an error to be relative to.
        energy = iterate.energy * self.model.varies(iterate.values)
        if (floor := np.sqrt(_quotient(self.round_off(iterate.values), energy).max())) > tolerance:
            warn(
                f"At this contrast, round-off leaves the fine solution itself uncertain by about "
                f"{floor:.0e}, more than the tolerance {tolerance:g}."
            )
        return iterate

    def improved(self, load: Array, start: Array) -> Array:
        """Return values whose distance from a solution is most of that solution's error."""
        noise = self.noise(start, self.diagonal)
        for iterate in self.iterates(load, start):
            settled = iterate.step >= 2 and iterate.error <= iterate.gained / 2 + noise
            if settled or iterate.step >= _ESTIMATING_STEPS:
                break
        return iterate.values


def _quotient(top: Array, bottom: Array) -> Array:
    return np.divide(top, bottom, out=np.zeros(len(top)), where=(top > 0) & (bottom > 0))


def _smallest_ritz_values(steps: list[Array], ratios: list[Array]) -> Array | float:
    """Return those of the Lanczos matrices that the coefficients of CG define, capped at 1."""
    smallest = []
    for lengths, betas in zip(np.transpose(steps), np.transpose(ratios), strict=True):
        lengths, betas = lengths[lengths > 0], betas[lengths > 0][:-1]
        diagonal = 1 / lengths + np.append(0.0, betas / lengths[:-1])[: len(lengths)]
        off = np.sqrt(betas) / lengths[:-1]
        found = scipy.linalg.eigvalsh_tridiagonal(diagonal, off)[0] if len(lengths) else 1.0
        smallest.append(np.clip(found, 1e-12, 1.0))
    return np.array(smallest) if smallest else 1.0


class Preconditioner:
    """The two-level preconditioner as the Python context of a PETSc PC, on the fine space."""

    def __init__(self, two_level: SteadyTwoLevel) -> None:
        self._two_level = two_level
        self._fixed = two_level.model.fixed[: two_level.model.dofs.owned]

    def setUp(self, pc: PETSc.PC) -> None:
        """Read the diagonal of the user's matrix, which is all it has at the fixed unknowns."""
        diagonal = pc.getOperators()[1].getDiagonal()
        self._diagonal = diagonal.array[self._fixed]
        diagonal.destroy()

    def apply(self, _pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Precondition a PETSc vector."""
        dofs, given = self._two_level.model.dofs, x.array_r
        load = self._two_level.balanced(dofs.as_parts(given[:, None]))
        with one_blas_thread():
            values = self._two_level.precondition(load)[: len(given), 0]
        values[self._fixed] = given[self._fixed] / self._diagonal
        y.array[:] = values
