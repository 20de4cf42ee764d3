"""Solves with K = A + σM, the one matrix that a span of time needs."""

from collections.abc import Callable

import numpy as np
import scipy.sparse

from felod_dolfinx.decomposition.interface import Operator
from felod_dolfinx.linalg import costs
from felod_dolfinx.linalg.ksp import petsc_matrix
from felod_dolfinx.linalg.options import SolverOptions
from felod_dolfinx.models.data import Data, Load
from felod_dolfinx.models.space import FineSpace, Space
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.environment import memory_per_rank
from felod_dolfinx.runtime.exceptions import IndefiniteError
from felod_dolfinx.solve.solver import Solver

_NAME = "a time step"
#: Multigrid's residual is this share of the tolerance of the Krylov space.
_OF_TOLERANCE = 0.01


class Resolvent:
    """K⁻¹ in a solver's space, the fine or the multiscale one. All methods are collective.

    Args:
        solver: Has the space.
        mass: M.
        shift: σ.
        options: Those of a KSP. With none, a large fine problem takes our own Cholesky factor.
        tolerance: That of the Krylov space.

    Attributes:
        operator: K.
        iterates: Whether multigrid solves, and not a factor.
        solves: How many loads it has solved for on the fine mesh.
    """

    def __init__(
        self, solver: Solver, mass: Operator, shift: float, options: SolverOptions, tolerance: float
    ) -> None:
        self.model = model = solver.model
        self.mass = mass
        self.shift = shift
        self.operator = model.sealed.stiffness.plus(shift, mass)
        self.iterates = False
        self.solves = 0
        self._basis: Space | None = None
        if solver.multiscale is None:
            self._solve = self._on_fine_mesh(options, max(_OF_TOLERANCE * tolerance, 1e-11))
        else:
            self._basis = space = solver.space_for_steps(mass, shift)
            rows = space.stiffness_rows() + shift * space.galerkin_rows(mass)
            ksp = space.ksp(petsc_matrix(model.comm, rows), _NAME, options)
            self._solve = lambda loads: space.prolong(ksp.solve(space.restrict(loads)))

    def _on_fine_mesh(self, options: SolverOptions, tolerance: float) -> Callable[[Array], Array]:
        model = self.model
        space = FineSpace(model, options, tolerance=tolerance, operator=self.operator)
        space.name = _NAME
        is_large = model.free_size >= costs.SMALL
        if is_large and not options.values and (model.dim < 3 or not space.iterates):
            from felod_dolfinx.linalg.cholesky.whole import Dissection

            matrix, x = self.operator.to_sparse(), model.nodes[:, : model.dim]
            no_mass, no_loads = map(scipy.sparse.csr_array, [matrix.shape, (matrix.shape[0], 0)])
            order = Dissection(model.dofs, matrix, no_mass, ~model.fixed, x, model.components)
            plan = order.plan(no_loads)
            if plan.nbytes <= costs.MEMORY_SHARE * memory_per_rank(model.comm):
                if (factor := plan.factor(0.0, keep=True)).negative:
                    raise IndefiniteError
                return factor.solve
            space.iterates = True
        self.iterates = space.iterates
        return space.correction

    def solve(self, loads: Array) -> Array:
        """Return K⁻¹ℓ, with no fixed values, for this rank's part of loads."""
        self.solves += loads.shape[1] * (self._basis is None)
        starts = range(0, loads.shape[1], costs.BLOCK)
        blocks = [self._solve(loads[:, start : start + costs.BLOCK]) for start in starts]
        return blocks[0] if len(blocks) == 1 else np.hstack([loads[:, :0], *blocks])

    def lift(self, data: Data, values: Array, rates: Array) -> Array:
        """Return the g that the space is added to, for some data and a state at the start.

        On the fine mesh it is that state with the data's fixed values. The multiscale space needs
        the corrected data.
        """
        if self._basis is None:
            return np.where(data.boundary.fixed[:, None], data.boundary.values[:, None], values)
        corrected = self._basis.particular(Load(rates[:, None], [data]))
        return np.zeros(values.shape) if corrected is None else corrected

    def own_functions(self, most: int) -> Array:
        """Return fine functions that K⁻¹M only scales, if the space has them.

        A bore that is an unknown stores nothing, and so answers at once. The null space of A, of
        which it takes the `most` first functions, makes the balance of a closed domain exact.
        """
        model, dofs = self.model, self.model.dofs
        if self._basis is not None:
            return np.empty((dofs.size, 0))
        null_space = scipy.sparse.csc_array(model.null_space.basis[:, :most]).toarray()
        if not model.wells.are_nodes:
            return null_space
        return np.hstack([dofs.with_ghosts(dofs.summed(model.wells.loads.toarray())), null_space])
