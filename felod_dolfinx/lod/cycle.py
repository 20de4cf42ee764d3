"""A multigrid cycle: in large 3D problems, a cheaper fine level than exact patch solves."""

from typing import Any

import scipy.sparse

from felod_dolfinx.decomposition.interface import FineModel, Operator
from felod_dolfinx.linalg.ksp import pinned_matrix
from felod_dolfinx.linalg.multigrid import multigrid_solver, without_round_off
from felod_dolfinx.linalg.options import SolverOptions
from felod_dolfinx.runtime.arrays import Array


class Cycle:
    """Has the `apply` of `Schwarz`. It and the constructor are collective.

    Args:
        model: The fine model.
        operator: Its matrix, or that of a time step.
    """

    def __init__(self, model: FineModel, operator: Operator) -> None:
        self._dofs, self._free = model.dofs, ~model.fixed[:, None]
        rows = without_round_off(model.constrained_rows(operator.to_sparse()), model.dofs.first)
        lone = rows.diagonal(model.dofs.first) == 0
        rows += scipy.sparse.diags_array(1.0 * lone, offsets=model.dofs.first, shape=rows.shape)
        levels: Any = model.null_space
        count = levels.count if operator is model.stiffness else 0
        matrix = pinned_matrix(model.comm, rows, levels.of_dofs[: model.dofs.owned], count)
        self._solver = multigrid_solver(
            matrix,
            name="the fine level",
            options=SolverOptions(),
            twins=model.twins,
            tolerance=1e-3,
        )

    def solve(self, load: Array) -> Array:
        """Return a solution that is good to about three digits."""
        owned = self._solver.solve(self._dofs.summed(load * self._free))
        return self._dofs.with_ghosts(owned) * self._free

    def apply(self, residual: Array) -> Array:
        """Return the correction for this rank's part of residuals."""
        owned = self._solver.precondition(self._dofs.summed(residual * self._free))
        return self._dofs.with_ghosts(owned) * self._free
