"""Conjugate gradients on the fine problem, with the multiscale space as the coarse level."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg

from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.environment import one_blas_thread
from felod_dolfinx.runtime.exceptions import SolverError, warn
from felod_dolfinx.runtime.parallel import total
from felod_dolfinx.solvers.engine import Field, Load, samples_of
from felod_dolfinx.solvers.multiscale import MultiscaleEngine
from felod_dolfinx.solvers.schwarz import Schwarz

MAX_ITERATIONS = 500
_ROUND_OFF = 1e-15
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


class TwoLevel:
    """The two-level preconditioner, and the iteration that uses it. All methods are collective."""

    def __init__(self, engine: MultiscaleEngine, *, brief: bool = False) -> None:
        self.engine, self._system, self._brief = engine, engine.system, brief

    @functools.cached_property
    def schwarz(self) -> Schwarz:
        """The fine level, which is set up on first use."""
        return Schwarz(self.engine.space, brief=self._brief)

    def _dot(self, values: Array, load: Array) -> Array:
        return total(self._system.comm, np.einsum("ij,ij->j", values, load))

    def _balanced(self, load: Array) -> Array:
        """In a closed domain, take a load's net inflow out where that costs the least."""
        if not self._system.problem.closed:
            return load
        weights = self._drain
        return load - np.outer(weights, total(self._system.comm, load.sum(axis=0)))

    @functools.cached_property
    def _drain(self) -> Array:
        diagonal = self._system.stiffness.diagonal()
        return diagonal / total(self._system.comm, diagonal.sum())

    def _smooth(self, residual: Array) -> Array:
        """Precondition a residual that is already orthogonal to the multiscale space."""
        values = self.schwarz.apply(residual)
        return values + self.engine.correction(residual - self._system.stiffness @ values)

    def precondition(self, load: Array) -> Array:
        """Apply the symmetric preconditioner: a coarse solve, the patches, a coarse solve."""
        values = self.engine.correction(load)
        return values + self._smooth(load - self._system.stiffness @ values)

    def iterates(self, load: Array, start: Array) -> Iterator[Iterate]:
        """Improve a multiscale solution step by step.

        The error's energy is at most r·Pr / λ, where λ is the smallest eigenvalue of the
        preconditioned matrix. The smallest Ritz value so far, capped at 1, stands in for λ.
        """
        system, stiffness = self._system, self._system.stiffness
        if system.indefinite:
            raise SolverError("The iteration needs a coercive form. Use the default preset.")
        load, values = self._balanced(load), start.copy()
        if system.problem.closed:
            values += self.engine.correction(load - stiffness @ values)
        image = stiffness @ values
        residual, energy = self._balanced(load - image), self._dot(values, image)
        direction = self._smooth(residual)
        product = self._dot(direction, residual)
        steps, ratios, gained = list[Array](), list[Array](), np.zeros(len(product))
        for step in range(MAX_ITERATIONS + 1):
            error = np.abs(product) / _smallest_ritz_values(steps, ratios)
            yield Iterate(step, values, energy, error, gained)
            image = stiffness @ direction
            length = _quotient(product, self._dot(direction, image))
            gained = gained + length * product
            energy = energy + length * (2 * self._dot(values, image) + product)
            values, residual = (
                values + length * direction,
                self._balanced(residual - length * image),
            )
            correction = self._smooth(residual)
            previous, product = product, self._dot(correction, residual)
            steps.append(length)
            ratios.append(_quotient(product, previous))
            direction = correction + ratios[-1] * direction

    def round_off(self, values: Array) -> Array:
        """Return the energy of the error that the rounding of the matrix's entries causes.

        Its rows should sum to zero. At high contrast, what is left acts as a source.
        """
        defect = self._balanced((self._system.stiffness @ np.ones((len(values), 1))) * values)
        return np.abs(self._dot(self.engine.correction(defect), defect))

    def noise(self, values: Array) -> Array:
        """Return the energy below which round-off in the values hides all else."""
        return _ROUND_OFF**2 * self._dot(values**2, self._system.stiffness.diagonal()[:, None])


def _quotient(top: Array, bottom: Array) -> Array:
    return np.divide(top, bottom, out=np.zeros(len(top)), where=(top > 0) & (bottom > 0))


def _smallest_ritz_values(steps: list[Array], ratios: list[Array]) -> Any:
    """Return those of the Lanczos matrices that the coefficients of CG define, capped at 1."""
    smallest = []
    for lengths, betas in zip(np.transpose(steps), np.transpose(ratios), strict=True):
        lengths, betas = lengths[lengths > 0], betas[lengths > 0][:-1]
        diagonal = 1 / lengths + np.append(0.0, betas / lengths[:-1])[: len(lengths)]
        off = np.sqrt(betas) / lengths[:-1]
        found = scipy.linalg.eigvalsh_tridiagonal(diagonal, off)[0] if len(lengths) else 1.0
        smallest.append(np.clip(found, 1e-12, 1.0))
    return np.array(smallest) if smallest else 1.0


class IteratedEngine:
    """Iterates from the multiscale solution until the relative energy error is below a bound."""

    is_cheap = False

    def __init__(self, levels: TwoLevel, tolerance: float) -> None:
        self.levels, self._tolerance = levels, tolerance
        self.system, self.wells = levels.engine.system, levels.engine.wells

    def solve(self, load: Load) -> Field:
        """Solve for all columns."""
        engine = self.levels.engine
        start = engine.solve(load).values()
        noise = self.levels.noise(start)
        for iterate in self.levels.iterates(load.vectors(self.system, self.wells), start):
            wanted = (self._tolerance / _SAFETY) ** 2 * iterate.energy
            if (iterate.error <= np.maximum(wanted, noise)).all() and iterate.step >= 2:
                break
        else:
            reached = np.sqrt((iterate.error / iterate.energy).max())
            raise SolverError(
                f"The iteration did not converge to the tolerance {self._tolerance:g} in "
                f"{MAX_ITERATIONS} steps; the error is about {reached:.1e}. Raise the layers."
            )
        values = iterate.values
        # A constant solution has no energy for an error to be relative to.
        ends = np.array([values.max(axis=0, initial=-np.inf), -values.min(axis=0, initial=np.inf)])
        ends = np.max(self.system.comm.allgather(ends), axis=0)
        varies = ends.sum(axis=0) > 1e-9 * np.abs(ends).max(axis=0)
        floor = np.sqrt(_quotient(self.levels.round_off(values), iterate.energy * varies).max())
        if floor > self._tolerance:
            warn(
                f"At this contrast, round-off leaves the fine solution itself uncertain by about "
                f"{floor:.0e}, more than the tolerance {self._tolerance:g}."
            )
        outflows = functools.cache(lambda: engine.outflows(load, values))
        return Field(
            samples_of(self.system, self.wells, values), lambda: values, outflows, iterate.step
        )


class Preconditioner:
    """The two-level preconditioner as the Python context of a PETSc PC, on the mesh's `space`."""

    def __init__(self, levels: TwoLevel) -> None:
        self._levels = levels
        system = levels.engine.system
        self._fixed = system.boundary.fixed[: system.mesh.dofs.owned]

    def setUp(self, pc: Any) -> None:
        """Read the diagonal of the user's matrix, which is all it has at the fixed unknowns."""
        diagonal = pc.getOperators()[1].getDiagonal()
        self._diagonal = diagonal.array[self._fixed]
        diagonal.destroy()

    def apply(self, _pc: Any, x: Any, y: Any) -> None:
        """Precondition a PETSc vector."""
        mesh, given = self._levels.engine.system.mesh, x.array_r
        with one_blas_thread():
            values = self._levels.precondition(mesh.as_parts(given[:, None]))[: len(given), 0]
        values[self._fixed] = given[self._fixed] / self._diagonal
        y.array[:] = values
