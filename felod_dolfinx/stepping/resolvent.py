"""Solves with K = A + σM, the one matrix that a span of time needs."""

from collections.abc import Callable
from typing import Any

import dolfinx
import numpy as np
import scipy.sparse
import ufl

from felod_dolfinx.forms.inspection import voxels_of
from felod_dolfinx.forms.kept import KeptMatrix
from felod_dolfinx.linalg import costs
from felod_dolfinx.linalg.error_bound import Stalled
from felod_dolfinx.linalg.ksp import failure, petsc_matrix
from felod_dolfinx.linalg.options import PetscOptions, SolverOptions
from felod_dolfinx.models.data import Data, Load
from felod_dolfinx.models.form.model import FormModel
from felod_dolfinx.models.interface import Storage
from felod_dolfinx.models.space import FineSpace, Space
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.environment import memory_per_rank
from felod_dolfinx.runtime.exceptions import IndefiniteError, SolverError
from felod_dolfinx.solve.solver import Solver

_NAME = "a time step"
#: Multigrid's residual is this share of the tolerance of the Krylov space.
_OF_TOLERANCE = 0.01
#: A span takes about so many solves.
_SOLVES = 20


class Resolvent:
    """K⁻¹ in a solver's space, the fine or the multiscale one. All methods are collective.

    Args:
        solver: Has the space.
        storage: Has M.
        shift: σ.
        options: Those of a KSP. With none, a large fine problem takes our own Cholesky factor.
        tolerance: That of the Krylov space.

    Attributes:
        operator: K.
        iterates: Whether an iteration solves, and not a factor.
        solves: How many loads it has solved for on the fine mesh.
    """

    def __init__(
        self,
        solver: Solver,
        storage: Storage,
        shift: float,
        options: SolverOptions,
        tolerance: float,
    ) -> None:
        self.model = model = solver.model
        self.mass = mass = storage.mass
        self.shift = shift
        self.operator = model.sealed.stiffness.plus(shift, mass)
        self.iterates = False
        self.solves = 0
        self._basis: Space | None = None
        if solver.multiscale is None:
            tolerance = max(_OF_TOLERANCE * tolerance, 1e-11)
            cycle = None if options.values else self._on_voxels(storage.form, tolerance)
            self._solve = cycle or self._on_fine_mesh(options, tolerance)
        else:
            self._basis = space = solver.space_for_steps(mass, shift)
            rows = space.stiffness_rows() + shift * space.galerkin_rows(mass)
            ksp = space.ksp(petsc_matrix(model.comm, rows), _NAME, options)
            self._solve = lambda loads: space.prolong(ksp.solve(space.restrict(loads)))

    def _on_voxels(self, mass: Any, tolerance: float) -> Callable[[Array], Array] | None:
        """Return the cycle's solve, if both forms fit and a factor would cost more."""
        model, dofs = self.model, self.model.dofs
        if not isinstance(model, FormModel) or model.dim < 3 or not isinstance(mass, ufl.Form):
            return None
        own = model.problem.statement
        if not (isinstance(own.given_form, ufl.Form) and voxels_of(own)):
            return None
        shift = dolfinx.fem.Constant(own.space.mesh, float(self.shift))
        reader = voxels_of(statement := own.with_form(own.given_form + shift * mass))
        if reader is None or reader.read() is None:
            return None
        try:
            kept = KeptMatrix(statement, None, PetscOptions(None, None), voxels=reader).prepare()
        except (Stalled, SolverError, IndefiniteError):
            return None
        if kept.costs.factor_pays_on_voxels(kept.cg.calibration_steps, _SOLVES):
            return None

        def solve(loads: Array) -> Array:
            right = dofs.summed(loads) / kept.operator.scale
            try:
                found = kept.cg.solve_all(right, 0 * right, tolerance)
            except Stalled as stall:
                raise failure(_NAME, f"the iteration {stall}") from None
            return dofs.with_ghosts(np.hstack([each.values for each in found]))

        self.iterates = True
        return solve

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
