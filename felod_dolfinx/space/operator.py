"""The basis as users see it: a PETSc operator, and single functions."""

from typing import Any

from petsc4py import PETSc

import numpy as np

from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.exceptions import InputError
from felod_dolfinx.space.basis import Basis


class _Shell:
    def __init__(self, basis: Basis) -> None:
        self._basis = basis

    def mult(self, _matrix: Any, x: Any, y: Any) -> None:
        y.array[:] = self._basis.expand(x.array_r[:, None])[: self._basis.mesh.dofs.owned, 0]

    def multTranspose(self, _matrix: Any, x: Any, y: Any) -> None:
        y.array[:] = self._basis.restrict(self._basis.mesh.as_parts(x.array_r[:, None]))[0][:, 0]


def basis_operator(basis: Basis) -> PETSc.Mat:
    """Return the shell matrix whose columns are the basis functions. Collective."""
    mesh, index = basis.mesh, basis.index
    sizes = (
        (mesh.dofs.owned, mesh.numbering.size),
        (np.diff(index.ranges)[mesh.comm.rank], index.size),
    )
    return PETSc.Mat().createPython(sizes, _Shell(basis), comm=mesh.comm)


def nearest_function(basis: Basis, point: Array) -> Array:
    """Return the fine values of the basis function whose node is nearest. Collective."""
    mesh = basis.mesh
    if basis.index.size == 0:
        raise InputError("The coarse space is empty. Use more coarse cells.")
    dofs = np.flatnonzero(basis.index.of_dofs[: mesh.dofs.owned] >= 0)
    distances = np.linalg.norm(mesh.x[dofs] - point, axis=1)
    coefficients = np.zeros((len(dofs), 1))
    if np.argmin(mesh.comm.allgather(distances.min(initial=np.inf))) == mesh.comm.rank:
        coefficients[distances.argmin()] = 1.0
    return basis.expand(coefficients)[:, 0]
