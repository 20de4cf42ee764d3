"""Conjugate gradients on the fine problem, with the multiscale space as the coarse level."""

import functools

import numpy as np

from felod_dolfinx.linalg.cg import Deflated
from felod_dolfinx.lod.space import MultiscaleSpace
from felod_dolfinx.models.interface import FineModel
from felod_dolfinx.runtime.arrays import Array, Sparse
from felod_dolfinx.runtime.parallel import total
from felod_dolfinx.solve.schwarz import fine_level

#: The relative size of the round-off that pinches between compartments leave in u.
_SEALED_ROUND_OFF = 1e-12


class TwoLevel(Deflated):
    """A two-level preconditioner, and the iteration that uses it. All methods are collective.

    Vectors have a column for each right-hand side.
    """

    def __init__(self, model: FineModel) -> None:
        super().__init__(model.comm)
        self.model = model
        if model.leaks:
            self.round_off = _SEALED_ROUND_OFF
        counted = model.active_dofs.copy()
        counted[model.idle_dofs] = False
        if total(model.comm, not counted.all()):
            self.counted = counted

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


class SteadyTwoLevel(TwoLevel):
    """The two levels of the steady problem.

    Args:
        space: The coarse level. The fine one is set up on first use.
    """

    def __init__(self, space: MultiscaleSpace) -> None:
        super().__init__(space.model)
        self.space = space
        self._solves_interiors = not (space.model.suits_multigrid or space.model.leaks)
        self._fine_level = functools.cache(lambda: fine_level(space))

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

    def _after_patches(self, residual: Array) -> Array:
        if not self._solves_interiors:
            return super()._after_patches(residual)
        values, space = self.patches(residual), self.space
        rest = space.stage.basis.restrict(residual - self.apply(values), on_skeleton=True)
        return values + space.prolong(space.solve(rest))

    def balanced(self, load: Array) -> Array:
        """Take out what a load gives to the null space, where that costs the least."""
        null_space, load = self.model.null_space, super().balanced(load)
        return load - self._drains @ null_space.sums(load) if null_space.count else load

    def assembled(self, load: Array) -> Array:
        """Return the whole of a load at each local unknown."""
        return self.model.dofs.with_ghosts(self.model.dofs.summed(load))

    def without_null_space(self, values: Array) -> Array:
        """Return values with zero means."""
        return self.model.null_space.removed_from(values)

    def inverse(self, load: Array, diagonal: Array | float = 1.0) -> Array:
        """Precondition a column of owned rows, for a matrix with a diagonal alone at fixed ones."""
        values = self.precondition(self.balanced(self.model.dofs.as_parts(load)))[: len(load)]
        return np.divide(load, diagonal, out=values, where=self.model.fixed[: len(load), None])
