"""PETSc matrices from SciPy's, and a KSP whose every solve is checked."""

import contextlib
import ctypes
import dataclasses
import itertools
import traceback
from collections.abc import Callable, Iterator
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import scipy  # its subpackages load on first use

from felod_dolfinx.linalg.options import SolverOptions
from felod_dolfinx.runtime.arrays import Array, Sparse
from felod_dolfinx.runtime.exceptions import SolverError
from felod_dolfinx.runtime.parallel import total

#: PETSc has absolute thresholds. A matrix whose norm is outside this range is scaled to one.
_PLAIN_NORMS = (1e-3, 1e9)
#: Further percentages to give MUMPS in turn. How much room it needs can vary from run to run.
MORE_WORKSPACE = (400, 3200)
_OUT_OF_WORKSPACE = (-8, -9, -17, -20)
_REASONS = {
    value: name for name, value in vars(PETSc.KSP.ConvergedReason).items() if name.isupper()
}


def has_mumps() -> bool:
    """Tell whether this PETSc has MUMPS."""
    return bool(PETSc.Sys.hasExternalPackage("mumps"))


def direct_options(definite: bool, ranks: int) -> dict[str, Any]:
    """Return the options of the best direct solver that this PETSc has."""
    kind = "cholesky" if definite else "lu"
    if has_mumps():
        # Room for delayed pivots, or for the rows that the ranks share out as they go.
        spare = {} if definite and ranks == 1 else {"mat_mumps_icntl_14": 100 if definite else 200}
        return {
            "ksp_type": "preonly",
            "pc_type": kind,
            "pc_factor_mat_solver_type": "mumps",
        } | spare
    # PETSc's own factorisation is serial and does not pivot, so GMRES polishes its result.
    if ranks == 1:
        return {"ksp_type": "gmres", "pc_type": "lu", "pc_factor_zeropivot": 0.0}
    return {"ksp_type": "gmres", "pc_type": "redundant", "redundant_pc_factor_zeropivot": 0.0}


def _defaults(options: SolverOptions, definite: bool, ranks: int, own_pc: bool) -> dict[str, Any]:
    """Return what completes the user's options to a solver that reaches round-off."""
    base, chosen = {"ksp_rtol": 1e-12, "ksp_atol": 0.0}, options.values.get("pc_type")
    direct = direct_options(definite, ranks)
    if chosen is None:
        return base | ({"ksp_type": "preonly"} if own_pc else direct)
    if chosen in ("lu", "cholesky") and has_mumps():
        return base | direct
    return base | {"ksp_type": "cg" if definite else "gmres"}


def _mumps_info(ksp: PETSc.KSP, number: int) -> int:
    """Return INFOG(number) of a KSP's factor, or zero if it has none by MUMPS."""
    pc = ksp.pc
    factorised = pc.getType() in ("lu", "cholesky") and pc.getOperators()[1].getSize()[0]
    if not factorised or pc.getFactorSolverType() != "mumps":
        return 0
    return int(pc.getFactorMatrix().getMumpsInfog(number))


def ran_out_of_workspace(ksp: PETSc.KSP) -> bool:
    """Tell whether MUMPS has failed for want of room."""
    return _mumps_info(ksp, 1) in _OUT_OF_WORKSPACE


def negative_pivots(ksp: PETSc.KSP) -> int:
    """Return how many there are in a Cholesky factor by MUMPS; else zero."""
    return _mumps_info(ksp, 12) if ksp.pc.getType() == "cholesky" else 0


def divergence(ksp: PETSc.KSP) -> str | None:
    """Say why the latest solve has failed, if it has."""
    if (reason := ksp.getConvergedReason()) > 0:
        return None
    return f"it did not converge: {_REASONS[reason]} after {ksp.getIterationNumber()} iterations"


def failure(name: str, cause: str) -> SolverError:
    """Return the error for the solver of a named system."""
    return SolverError(f"The solver of {name} failed ({cause}). Check petsc_options.")


def _unlock(interrupt: KeyboardInterrupt) -> None:
    """Free the vectors that PETSc had lent to an interrupted callback. petsc4py cannot."""
    petsc, locks = ctypes.CDLL(PETSc.__file__), ctypes.c_int()
    for frame, _ in itertools.islice(traceback.walk_tb(interrupt.__traceback__), 2):
        for vector in [each for each in frame.f_locals.values() if isinstance(each, PETSc.Vec)]:
            handle = ctypes.c_void_p(vector.handle)
            while handle and petsc.VecLockGet(handle, ctypes.byref(locks)) == 0 and locks.value > 0:
                petsc.VecLockReadPop(handle)


@contextlib.contextmanager
def reporting(name: str) -> Iterator[None]:
    """Turn the errors that PETSc raises in the block into a `failure`."""
    try:
        yield
    except SolverError:
        raise
    except PETSc.Error as error:
        if isinstance(error.__cause__, KeyboardInterrupt):
            _unlock(error.__cause__)
            raise error.__cause__ from None
        raise failure(name, f"PETSc says: {str(error).splitlines()[-1]}") from None


def petsc_matrix(comm: MPI.Comm, rows: Sparse, columns: int | None = None) -> PETSc.Mat:
    """Make an AIJ matrix from each rank's CSR rows, with global columns. Collective.

    It is square, unless this rank's number of `columns` is given. Then it takes over the arrays.
    """
    rows.sort_indices()
    copy = True if columns is None else None
    csr = [np.array(each, dtype=PETSc.IntType, copy=copy) for each in (rows.indptr, rows.indices)]
    if comm.size == 1:  # PETSc's own copy goes entry by entry
        entries = *csr, np.array(rows.data, copy=copy)
        return PETSc.Mat().createAIJWithArrays(rows.shape, entries, comm=comm)
    count, width = rows.shape
    sizes = (count, None), (count if columns is None else columns, width)
    return PETSc.Mat().createAIJ(sizes, csr=(*csr, rows.data), comm=comm)


def largest_in_groups(comm: MPI.Comm, diagonal: Array, groups: Array, count: int) -> Array:
    """Return the owned rows with the largest diagonal entry of a group; -1 is none. Collective."""
    order = np.lexsort((-diagonal, groups))
    order = order[groups[order] >= 0]
    found, best = np.unique(groups[order], return_index=True)
    largest = np.full(count, -np.inf)
    largest[found] = diagonal[order[best]]
    return order[best][np.argmax(comm.allgather(largest), axis=0)[found] == comm.rank]  # type: ignore[no-any-return]


def with_diagonal(rows: Sparse, first: int, at: Array, values: Array) -> Sparse:
    """Add to some diagonal entries of consecutive rows, whose global numbers begin at `first`."""
    if len(at) == 0:
        return rows
    return rows + scipy.sparse.csr_array((values, (at, at + first)), rows.shape)


def saddle_point_matrix(
    matrix: Sparse, constraints: Sparse, corner: Sparse | None = None, diagonal: Array | None = None
) -> Sparse:
    """Return [[A, Cᵀ], [C, corner - δ]], with δ just large enough for dependent constraints.

    If `matrix` is one rank's part of A, `diagonal` is the diagonal of the whole.
    """
    inverse = 1 / np.abs(matrix.diagonal() if diagonal is None else diagonal)
    weights = constraints.power(2) @ inverse
    if corner is not None:
        weights = weights - corner.diagonal()
    idle = inverse.min() if len(inverse) else 1.0  # for a constraint on no unknown
    delta = scipy.sparse.diags_array(np.where(weights > 0, -1e-14 * weights, -idle))
    corner = delta if corner is None else corner + delta
    return scipy.sparse.block_array([[matrix, constraints.T], [constraints, corner]], format="csr")


def saddle_point_scaling(stiffness: float, unknowns: int, multipliers: int) -> Array:
    """Return the `scaling` of [[A, Cᵀ], [C, -D]], where A is of this size and C has no unit."""
    return np.repeat([stiffness**-0.5, stiffness**0.5], [unknowns, multipliers])


class LinearSolver:
    """A KSP that raises `SolverError` unless it has converged.

    Args:
        matrix: The operator.
        name: What the error message calls the system.
        options: PETSc options. The default is a direct solver.
        definite: Whether the matrix is symmetric positive definite.
        preconditioner: Python context of a PC that replaces the default factorisation.
        interpolation: That from the coarse level of a PC of the type "mg" with two levels.
        scaling: The owned diagonal of an S that frees S A S of units, if A's rows differ in theirs.

    Attributes:
        matrix: The operator as it was given. The KSP may hold a scaled copy.

    Note:
        The constructor and `solve` are collective on the matrix's communicator.
    """

    def __init__(
        self,
        matrix: PETSc.Mat,
        *,
        name: str,
        options: SolverOptions,
        definite: bool = True,
        preconditioner: object = None,
        interpolation: PETSc.Mat | None = None,
        scaling: Array | None = None,
    ) -> None:
        self._name = name
        self._interpolation = interpolation
        self._constant: tuple[Array, Array, float] | None = None
        self.matrix = matrix
        self._comm = matrix.comm.tompi4py()
        # Destroying a parallel factor is collective, and the ranks may drop an object at different
        # times. So petsc4py only sets it aside, and here all ranks free what all have dropped.
        if self._comm.size > 1:
            PETSc.garbage_cleanup(matrix.comm)
        self._scaling = None if scaling is None else scaling[:, None]
        self._matrix = matrix if matrix.getType() == "python" else self._scaled(matrix)
        shell = self._matrix.getType() == "python"
        self._norm = matrix.getPythonContext().norm_bound if shell else self._matrix.norm(3)
        if definite:
            self._matrix.setOption(PETSc.Mat.Option.SPD, True)
        defaults = _defaults(options, definite, self._comm.size, preconditioner is not None)
        options = options.with_defaults(defaults)
        self._set_up(options, preconditioner)
        for percent in MORE_WORKSPACE:
            if ran_out_of_workspace(self.ksp):
                values = {**options.values, "mat_mumps_icntl_14": percent}
                self._set_up(dataclasses.replace(options, values=values), preconditioner)

    def _set_up(self, options: SolverOptions, preconditioner: object) -> None:
        self.ksp = PETSc.KSP().create(self._matrix.comm)
        self.ksp.setOperators(self._matrix)
        if preconditioner is not None:
            self.ksp.pc.setType("python")
            self.ksp.pc.setPythonContext(preconditioner)
        self.ksp.setOptionsPrefix(options.prefix)
        if self._interpolation is not None:
            self.ksp.pc.setType("mg")
            self.ksp.pc.setMGLevels(2)
            self.ksp.pc.setMGInterpolation(1, self._interpolation)
        with reporting(self._name), options.in_database():
            self.ksp.setFromOptions()
            if self._matrix.getSize()[0]:
                self.ksp.setUp()
                self.ksp.setUpOnBlocks()

    def _scaled(self, matrix: PETSc.Mat) -> PETSc.Mat:
        """Return S A S. With no S given, it is a multiple of the identity, and mostly 1."""
        if self._scaling is None:
            norm = matrix.norm(3)
            if norm == 0 or _PLAIN_NORMS[0] < norm < _PLAIN_NORMS[1]:
                return matrix
            self._scaling = np.full((matrix.getLocalSize()[0], 1), norm**-0.5)
        scaled, diagonal = matrix.copy(), self._vector(self._scaling[:, 0].copy())
        scaled.diagonalScale(diagonal, diagonal)
        diagonal.destroy()
        return scaled

    @property
    def factor_bytes(self) -> float:
        """About how much memory the preconditioner takes."""
        if self.ksp.pc.getType() == "python":
            return float(self.ksp.pc.getPythonContext().nbytes)
        return 40.0 * self._matrix.getInfo()["nz_used"]

    def solve(self, rhs: Array) -> Array:
        """Solve for each column of the owned rows `rhs`."""
        if self.matrix.getSize()[0] == 0 or rhs.shape[1] == 0:
            return np.zeros(rhs.shape)
        if self._constant is None:
            return self._unscaled(rhs)
        ones, image, energy = self._constant
        levels = total(self._comm, ones @ rhs) / energy
        return np.outer(ones, levels) + self._unscaled(rhs - np.outer(image, levels))

    def unchecked(self, rhs: Array) -> Array:
        """Do the same for a caller that checks the result. A factor of our own then runs bare."""
        if self.ksp.getType() == "preonly" and self.ksp.pc.getType() == "python":
            return self.ksp.pc.getPythonContext().solve(rhs)  # type: ignore[no-any-return]
        return self.solve(rhs)

    def start_from_constants(self) -> None:
        """Take the best constant out of each solution first, so that no datum eases a tolerance."""
        ones, image = self.matrix.createVecs()
        ones.set(1.0)
        self.matrix.mult(ones, image)
        diagonal = self.matrix.getDiagonal()
        coupled = image.array != diagonal.array  # fixed unknowns have their diagonal alone
        energy = float(total(self._comm, image.array[coupled].sum()))
        if energy > 1e-12 * total(self._comm, diagonal.array.sum()):
            self._constant = 1.0 * coupled, image.array * coupled, energy
        _destroy(ones, image, diagonal)

    def _unscaled(self, rhs: Array) -> Array:
        if self._matrix is self.matrix or self._scaling is None:
            return self._solve(rhs)
        return self._scaling * self._solve(self._scaling * rhs)

    def precondition(self, rhs: Array) -> Array:
        """Apply the preconditioner alone to each column."""
        scaling = 1.0 if self._matrix is self.matrix or self._scaling is None else self._scaling
        return scaling * self._precondition(scaling * rhs)

    def _precondition(self, rhs: Array) -> Array:
        right, result = np.asfortranarray(rhs), np.zeros(rhs.shape, order="F")
        for column in range(rhs.shape[1]):
            pair = self._vector(right[:, column]), self._vector(result[:, column])
            with reporting(self._name):
                self.ksp.pc.apply(*pair)
            _destroy(*pair)
        return result

    def _solve(self, rhs: Array) -> Array:
        direct = self.ksp.getType() == "preonly"
        right, result = np.asfortranarray(rhs), np.zeros(rhs.shape, order="F")
        if direct and rhs.shape[1] > 1:
            self._run(self.ksp.matSolve, self._dense(right), self._dense(result))
        else:
            for column in range(rhs.shape[1]):
                pair = self._vector(right[:, column]), self._vector(result[:, column])
                self._run(self.ksp.solve, *pair)
        if direct:
            self._check_residual(right, result)
        return result

    def _dense(self, values: Array) -> PETSc.Mat:
        sizes = self._matrix.getSizes()[0], (PETSc.DECIDE, values.shape[1])
        return PETSc.Mat().createDense(sizes, array=values.ravel("F"), comm=self._matrix.comm)

    def _vector(self, values: Array) -> PETSc.Vec:
        sizes = self.matrix.getSizes()[0]
        return PETSc.Vec().createWithArray(values, size=sizes, comm=self.matrix.comm)

    def _run(
        self,
        method: Callable[..., None],
        right: PETSc.Vec | PETSc.Mat,
        result: PETSc.Vec | PETSc.Mat,
    ) -> None:
        try:
            with reporting(self._name):
                method(right, result)
        finally:
            _destroy(right, result)
        if cause := divergence(self.ksp):
            raise failure(self._name, cause)

    def _check_residual(self, right: Array, result: Array) -> None:
        """Test one mixture of the columns, as a KSP without iterations tests nothing."""
        weights = 1 + np.arange(right.shape[1]) / right.shape[1]
        b, x, image = right @ weights, result @ weights, np.empty(len(right))
        vectors = self._vector(x), self._vector(image)
        self._matrix.mult(*vectors)
        _destroy(*vectors)
        if self._matrix is self.matrix and self._scaling is not None:  # a shell is left unscaled
            scaling = self._scaling[:, 0]
            b, x, image = scaling * b, x / scaling, scaling * image
        squares = [(image - b) @ (image - b), b @ b, x @ x]
        residual, load, size = np.sqrt(total(self._comm, squares))
        if not residual <= 1e-6 * load + 1e-11 * self._norm * size:
            cause = f"it did not converge: relative residual {residual / load:.1e}"
            raise failure(self._name, cause)


def _destroy(*objects: PETSc.Object) -> None:
    for item in objects:
        item.destroy()
