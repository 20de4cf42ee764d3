"""A solution of a user's form."""

from collections.abc import Callable
from dataclasses import dataclass

import dolfinx
import numpy as np

from felod_dolfinx.models.form.engine import FormEngine
from felod_dolfinx.runtime.arrays import Array


@dataclass(frozen=True)
class FormSolution:
    """The solution at one time.

    Attributes:
        u: A function in the user's space.
        engine: The solver that made it.
        values: Its values when it was made, as one column.
        closer: Gives values that are nearer to the fine solution. Collective.
    """

    u: dolfinx.fem.Function
    engine: FormEngine
    values: Array
    closer: Callable[[], Array]

    def squared_errors(self) -> tuple[Array, float]:
        """Return about the error's energy in each coarse cell, and the solution's. Collective."""
        model, closer = self.engine.model, self.closer()
        errors = model.energies((closer - self.values)[:, 0])
        # With jump terms a cell's share may be negative. Where u has no energy, all is round-off.
        shares = (
            np.maximum(errors, 0.0)
            * model.null_space.varies(np.hstack([closer, self.values])).any()
        )
        return shares * abs(errors.sum()) / (shares.sum() or 1.0), abs(
            model.energies(closer[:, 0]).sum()
        )
