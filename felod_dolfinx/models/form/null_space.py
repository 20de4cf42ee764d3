"""A null space that a user gives."""

from typing import Any

from petsc4py import PETSc

import dolfinx
import numpy as np

from felod_dolfinx.decomposition.interface import Operator
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.exceptions import InputError
from felod_dolfinx.runtime.indexing import LocalIndex
from felod_dolfinx.runtime.parallel import on_all_ranks, total


def null_vectors(given: Any, dofs: LocalIndex) -> Array:
    """Orthonormalise a `PETSc.NullSpace`, or some functions or vectors. Collective."""
    with on_all_ranks(dofs.comm):
        listed = [] if given is None else given if isinstance(given, list | tuple) else [given]
        if isinstance(given, PETSc.NullSpace):
            listed = [*given.getVecs(), *[np.ones(dofs.owned)] * given.hasConstant()]
        arrays = [each.x if isinstance(each, dolfinx.fem.Function) else each for each in listed]
        arrays = [
            each.array_r if isinstance(each, PETSc.Vec) else getattr(each, "array", each)
            for each in arrays
        ]
        if any(np.shape(array) not in ((dofs.owned,), (dofs.size,)) for array in arrays):
            raise InputError(
                "nullspace must be a PETSc.NullSpace, or list Functions or vectors of a's space."
            )
    vectors = (
        np.array([array[: dofs.owned] for array in arrays], dtype=float)
        .reshape(len(arrays), dofs.owned)
        .T
    )
    for _ in range(2 if arrays else 0):  # the second pass removes the round-off of the first
        gram = total(dofs.comm, vectors.T @ vectors)
        scale = np.where(gram.diagonal() > 0, gram.diagonal(), 1.0) ** -0.5
        values, axes = np.linalg.eigh(scale * gram * scale[:, None])
        if not values.min() > 1e-14:
            raise InputError("The functions in nullspace depend on each other. Remove one.")
        vectors = vectors * scale @ axes / np.sqrt(values)
    return dofs.with_ghosts(np.ascontiguousarray(vectors))


class GivenNullSpace:
    """Orthonormal functions that have no energy. The constructor and the methods are collective.

    Args:
        basis: Their values.
        dofs: The numbering of the unknowns.
        operator: The matrix, against which they are checked.
        fixed: The mask of the unknowns with a fixed value.
    """

    def __init__(self, basis: Array, dofs: LocalIndex, operator: Operator, fixed: Array) -> None:
        self.basis, self.count = basis, basis.shape[1]
        self._dofs, self._operator = dofs, operator
        self.means = dofs.as_parts(basis[: dofs.owned])
        if self.count and self.varies(basis * ~fixed[:, None], 1e-13).any():
            raise InputError(
                "A function in nullspace has energy, or is not zero at a Dirichlet condition. "
                "Give only those that the form and the conditions leave free."
            )

    def sums(self, load: Array) -> Array:
        """Return Zᵀ times loads."""
        return total(self._dofs.comm, self.basis.T @ load)

    def spread(self, weights: Array) -> Array:
        """Return the loads D Z (Zᵀ D Z)⁻¹, for this rank's part of a diagonal D."""
        loads = weights[:, None] * self.basis
        return loads @ np.linalg.inv(self.sums(loads))

    def varies(self, values: Array, round_off: float = 1e-16) -> Array:
        """Tell for each column whether it has more energy than round-off gives."""
        energies = (values * (self._operator @ values)).sum(axis=0)
        energies, sizes = total(self._dofs.comm, [energies, self._operator.diagonal() @ values**2])
        return np.abs(energies) > round_off * sizes  # type: ignore[no-any-return]
