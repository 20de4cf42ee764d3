"""The load and the Dirichlet values of a linear problem, at their present values."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import dolfinx
import numpy as np
import ufl

from felod_dolfinx.models.form.terms import compile_form
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.exceptions import InputError
from felod_dolfinx.runtime.indexing import LocalIndex
from felod_dolfinx.runtime.parallel import total
from felod_dolfinx.stepping.schedule import Data


@dataclass(frozen=True)
class BoundaryValues:
    """The mask of the fixed unknowns, their values, and the load of the integrals over facets."""

    fixed: Array
    values: Array
    load: Array


def fixed_dofs(bcs: Sequence[Any], dofs: LocalIndex) -> Array:
    """Return the mask of the local unknowns that some conditions fix. Collective."""
    fixed = np.zeros(dofs.size, dtype=bool)
    for condition in bcs:
        fixed[condition.dof_indices()[0]] = True
    return dofs.anywhere(fixed)


class RightHandSide:
    """A linear form, with its integrals over cells apart from the others. All is collective."""

    def __init__(self, L: Any, dofs: LocalIndex, options: Mapping[str, Any]) -> None:
        integrals, self._dofs = L.integrals() if isinstance(L, ufl.Form) else (), dofs
        groups = (
            [each for each in integrals if (each.integral_type() == "cell") == kind]
            for kind in (True, False)
        )
        self._forms = [
            compile_form(ufl.Form(group), dofs.comm, options) if group else None for group in groups
        ]

    def present(self, bcs: Sequence[Any]) -> Data:
        """Assemble. The result's `source` is this rank's part of the load of the cells."""
        dofs, fixed = self._dofs, fixed_dofs(bcs, self._dofs)
        source, rim = (
            np.zeros(dofs.size)
            if form is None
            else dolfinx.fem.assemble_vector(form).array * ~fixed
            for form in self._forms
        )
        values = np.zeros(dofs.size)
        for condition in bcs:
            condition.set(values)
        if total(dofs.comm, not np.isfinite([source, rim, values]).all()):
            raise InputError("L or a Dirichlet value is not finite. Check their coefficients.")
        boundary = BoundaryValues(fixed, dofs.with_ghosts(values[: dofs.owned]), rim)
        return Data(source, boundary, (source + rim)[:, None])
