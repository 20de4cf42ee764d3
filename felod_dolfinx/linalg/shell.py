"""Functions of NumPy columns as PETSc's matrices and preconditioners."""

from collections.abc import Callable

from mpi4py import MPI
from petsc4py import PETSc

from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.environment import one_blas_thread


class Shell:
    """The Python context of a matrix or a PC, from functions of a column of owned rows.

    Args:
        times: Applies it.
        transposed_times: Applies its transpose. Default: the same.
    """

    def __init__(
        self,
        times: Callable[[Array], Array],
        transposed_times: Callable[[Array], Array] | None = None,
    ) -> None:
        self._times = times
        self._transposed_times = transposed_times or times

    def matrix(self, comm: MPI.Comm, rows: int, columns: int) -> PETSc.Mat:
        """Return the matrix, given how many of each this rank owns. Collective."""
        sizes = (rows, PETSc.DETERMINE), (columns, PETSc.DETERMINE)
        return PETSc.Mat().createPython(sizes, self, comm=comm)

    @one_blas_thread()
    def mult(self, _owner: PETSc.Object, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Apply it to a PETSc vector."""
        y.array_w[:] = self._times(x.array_r[:, None])[:, 0]

    @one_blas_thread()
    def multTranspose(self, _owner: PETSc.Object, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Apply its transpose."""
        y.array_w[:] = self._transposed_times(x.array_r[:, None])[:, 0]

    apply, applyTranspose = mult, multTranspose
