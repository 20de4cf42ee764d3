"""A null space that a user gives."""

from collections.abc import Sequence

from petsc4py import PETSc

import dolfinx
import numpy as np

from felod_dolfinx.models.null_space import NullSpace
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.exceptions import InputError
from felod_dolfinx.runtime.indexing import LocalIndex
from felod_dolfinx.runtime.parallel import on_all_ranks, total

type _Vector = dolfinx.fem.Function | dolfinx.la.Vector | PETSc.Vec | Array
type NullSpaceLike = PETSc.NullSpace | _Vector | Sequence[_Vector] | None

HAS_ENERGY = (
    "A function in nullspace has energy, or is not zero at a Dirichlet condition. "
    "Give only those that the form and the conditions leave free."
)


def null_space_of(given: NullSpaceLike, dofs: LocalIndex) -> NullSpace:
    """Return the null space that a user has given in any of its forms. Collective."""
    return NullSpace(dofs, _orthonormal(given, dofs))


def _orthonormal(given: NullSpaceLike, dofs: LocalIndex) -> Array:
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
