"""Conjugate gradients on the fine problem, with the multiscale space as the coarse level."""

import functools

from petsc4py import PETSc

from felod_dolfinx.linalg.cg import Deflated
from felod_dolfinx.lod.space import MultiscaleSpace
from felod_dolfinx.models.interface import FineModel
from felod_dolfinx.runtime.arrays import Array, Sparse
from felod_dolfinx.runtime.environment import one_blas_thread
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
