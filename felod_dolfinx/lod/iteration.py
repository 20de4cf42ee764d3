"""Conjugate gradients on the fine problem, with the multiscale space as the coarse level."""

import functools
from collections.abc import Iterator

from petsc4py import PETSc

import numpy as np

from felod_dolfinx.linalg.cg import (
    MAX_ITERATIONS,
    Deflated,
    Iterate,
    quotient,
    round_off_warning,
)
from felod_dolfinx.lod.schwarz import fine_level
from felod_dolfinx.lod.space import MultiscaleSpace
from felod_dolfinx.models.interface import FineModel
from felod_dolfinx.runtime.arrays import Array, Sparse
from felod_dolfinx.runtime.environment import one_blas_thread
from felod_dolfinx.runtime.exceptions import SolverError, warn

_ESTIMATING_STEPS = 12
#: The relative size of round-off in u; pinches between compartments leave more of it.
_ROUND_OFF, _SEALED_ROUND_OFF = 1e-15, 1e-12
#: The smallest Ritz value approaches λ from above, so the estimate must pass by this factor.
_SAFETY = 3.0


class TwoLevel(Deflated):
    """A two-level preconditioner, and the iteration that uses it. All methods are collective.

    Vectors have a column for each right-hand side.
    """

    def __init__(self, model: FineModel) -> None:
        super().__init__(model.comm)
        self.model = model

    def balanced(self, load: Array) -> Array:
        """Make a load one that has a solution: first, leave out the unknowns with no equation."""
        if len(idle := self.model.idle_dofs):
            load = load.copy()
            load[idle] = 0.0
        return load

    def precondition_residual(self, residual: Array) -> Array:
        """Spare the first coarse solve, unless the residual leaves that orthogonal complement.

        It does between compartments, where the preconditioner leaks and the operator does not.
        """
        return self.precondition(residual) if self.model.leaks else self._after_patches(residual)

    def iterates(self, load: Array, start: Array, most: int = MAX_ITERATIONS) -> Iterator[Iterate]:
        """Improve a multiscale solution step by step."""
        if self.model.indefinite:
            raise SolverError("The iteration needs a coercive form. Use the default preset.")
        return super().iterates(load, start, most)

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

    def without_null_space(self, values: Array) -> Array:
        """Return values with zero means."""
        return self.model.null_space.removed_from(values)

    def iterates(self, load: Array, start: Array, most: int = MAX_ITERATIONS) -> Iterator[Iterate]:
        """Improve a multiscale solution, whose drain may lie elsewhere."""
        load = self.balanced(load)
        if self.model.null_space.count:
            start = self.started(load, start)
        return super().iterates(load, start, most)

    def fine_scale_response(self, load: Array) -> Array:
        """Return about what the multiscale solution for a load lacks, by one iteration."""
        load = self.balanced(load)
        residual = load - self.apply(self.coarse(load))
        direction = self.without_null_space(self._after_patches(residual))
        length = quotient(self.dot(direction, residual), self.dot(direction, self.apply(direction)))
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
            energy = iterate.energy
            if self.model.has_exchanges:
                energy = self.model.gradient_energies(iterate.values)
            wanted = (tolerance / _SAFETY) ** 2 * energy
            if (iterate.error <= np.maximum(wanted, noise)).all() and iterate.step >= 2:
                break
        else:
            reached = np.sqrt(quotient(iterate.error, energy).max())
            raise SolverError(
                f"The iteration did not converge to the tolerance {tolerance:g} in "
                f"{MAX_ITERATIONS} steps; the error is about {reached:.1e}. Raise the layers."
            )
        # A constant solution has no energy for an error to be relative to.
        energy = energy * self.model.varies(iterate.values)
        if (floor := np.sqrt(quotient(self.round_off(iterate.values), energy).max())) > tolerance:
            warn(round_off_warning(floor, tolerance))
        return iterate

    def improved(self, load: Array, start: Array) -> Array:
        """Return values whose distance from a solution is most of that solution's error."""
        noise = self.noise(start, self.diagonal)
        for iterate in self.iterates(load, start):
            settled = iterate.step >= 2 and iterate.error <= iterate.gained / 2 + noise
            if settled or iterate.step >= _ESTIMATING_STEPS:
                break
        return iterate.values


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
