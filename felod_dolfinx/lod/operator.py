"""The basis as users see it: a PETSc operator."""

from petsc4py import PETSc

import numpy as np

from felod_dolfinx.lod.space import MultiscaleSpace


class _Shell:
    def __init__(self, space: MultiscaleSpace) -> None:
        self._space = space
        self._dofs = space.model.dofs

    def mult(self, _matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array[:] = self._space.prolong(x.array_r[:, None])[: self._dofs.owned, 0]

    def multTranspose(self, _matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array[:] = self._space.restrict(self._dofs.as_parts(x.array_r[:, None]))[:, 0]


def basis_operator(space: MultiscaleSpace) -> PETSc.Mat:
    """Return the shell matrix whose columns are the basis functions. Collective."""
    dofs, ranges = space.model.dofs, space.model.decomposition.function_ranges
    sizes = (dofs.owned, dofs.global_size), (np.diff(ranges)[dofs.comm.rank], ranges[-1])
    return PETSc.Mat().createPython(sizes, _Shell(space), comm=dofs.comm)
