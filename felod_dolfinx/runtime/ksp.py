"""PETSc matrices from SciPy's, and a KSP whose every solve is checked."""

import contextlib
import itertools
from collections.abc import Iterator, Mapping
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import scipy.sparse

from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.exceptions import InputError, SolverError
from felod_dolfinx.runtime.parallel import total

Options = Mapping[str, Any]

_ROLES = ("patch", "coarse", "reference")
_prefixes = itertools.count()
_REASONS = {
    value: name for name, value in vars(PETSc.KSP.ConvergedReason).items() if name.isupper()
}


def options_for(role: str, options: Options | None) -> dict[str, Any]:
    """Select the options of one solver: those with no role in front, and those with its own."""
    if not isinstance(options, Mapping | None):
        raise InputError(f"petsc_options must map option names to values, not be {options!r}.")
    given = {str(key).lstrip("-"): value for key, value in (options or {}).items()}
    common = {key: value for key, value in given.items() if key.split("_")[0] not in _ROLES}
    own = {k.removeprefix(f"{role}_"): v for k, v in given.items() if k.startswith(f"{role}_")}
    return common | own


def has_mumps() -> bool:
    """Tell whether this PETSc has MUMPS."""
    return bool(PETSc.Sys.hasExternalPackage("mumps"))


def _direct_options(definite: bool, ranks: int) -> dict[str, Any]:
    kind = "cholesky" if definite else "lu"
    if has_mumps():
        spare = {} if definite else {"mat_mumps_icntl_14": 200}  # room for delayed pivots
        return {
            "ksp_type": "preonly",
            "pc_type": kind,
            "pc_factor_mat_solver_type": "mumps",
        } | spare
    # PETSc's own factorisation is serial and does not pivot, so GMRES polishes its result.
    if ranks == 1:
        return {"ksp_type": "gmres", "pc_type": "lu", "pc_factor_zeropivot": 0.0}
    return {"ksp_type": "gmres", "pc_type": "redundant", "redundant_pc_factor_zeropivot": 0.0}


def _settings(options: Options, definite: bool, ranks: int, own_pc: bool) -> dict[str, Any]:
    """Complete the user's options to a solver that reaches round-off."""
    base = {"ksp_rtol": 1e-12, "ksp_atol": 0.0}
    direct = _direct_options(definite, ranks)
    if "pc_type" not in options:
        return base | ({"ksp_type": "preonly"} if own_pc else direct) | dict(options)
    if options["pc_type"] in ("lu", "cholesky") and has_mumps():
        return base | direct | dict(options)
    return base | {"ksp_type": "cg" if definite else "gmres"} | dict(options)


def petsc_matrix(comm: MPI.Comm, rows: Any) -> PETSc.Mat:
    """Make a square AIJ matrix from each rank's CSR rows, with global columns. Collective."""
    rows.sort_indices()
    csr = tuple(np.asarray(a, dtype=PETSc.IntType) for a in (rows.indptr, rows.indices))
    matrix = PETSc.Mat().createAIJ((rows.shape, rows.shape), csr=(*csr, rows.data), comm=comm)
    matrix.assemble()
    return matrix


def saddle_point_matrix(
    matrix: Any, constraints: Any, corner: Any = None, diagonal: Array | None = None
) -> Any:
    """Return [[A, Cᵀ], [C, corner - δ]], with δ just large enough for dependent constraints.

    If `matrix` is one rank's part of A, `diagonal` is the diagonal of the whole.
    """
    weights = constraints.power(2) @ (
        1 / np.abs(matrix.diagonal() if diagonal is None else diagonal)
    )
    if corner is not None:
        weights = weights - corner.diagonal()
    delta = scipy.sparse.diags_array(np.where(weights > 0, -1e-14 * weights, -1.0))
    corner = delta if corner is None else corner + delta
    return scipy.sparse.block_array([[matrix, constraints.T], [constraints, corner]], format="csr")


class LinearSolver:
    """A KSP that raises `SolverError` unless it has converged.

    Args:
        matrix: The operator.
        name: What the error message calls the system.
        options: PETSc options with no prefix. The default is a direct solver.
        definite: Whether the matrix is symmetric positive definite.
        preconditioner: Python context of a PC that replaces the default factorisation.

    Note:
        The constructor and `solve` are collective on the matrix's communicator.
    """

    def __init__(
        self,
        matrix: PETSc.Mat,
        *,
        name: str,
        options: Options,
        definite: bool = True,
        preconditioner: Any = None,
    ) -> None:
        self._name = name
        self._comm = matrix.comm.tompi4py()
        # Destroying a parallel factor is collective, and the ranks may drop an object at different
        # times. So petsc4py only sets it aside, and here all ranks free what all have dropped.
        if self._comm.size > 1:
            PETSc.garbage_cleanup(matrix.comm)
        self.ksp = PETSc.KSP().create(matrix.comm)
        self._matrix = matrix
        shell = matrix.getType() == "python"
        self._norm = matrix.getPythonContext().norm_bound if shell else matrix.norm(3)
        if definite:
            matrix.setOption(PETSc.Mat.Option.SPD, True)
        self.ksp.setOperators(matrix)
        if preconditioner is not None:
            self.ksp.pc.setType("python")
            self.ksp.pc.setPythonContext(preconditioner)
        prefix = f"felod{next(_prefixes)}_"
        self.ksp.setOptionsPrefix(prefix)
        settings = _settings(options, definite, self._comm.size, preconditioner is not None)
        database = PETSc.Options(prefix)
        try:
            with self.reporting():
                for key, value in settings.items():
                    database[key] = value
                self.ksp.setFromOptions()
                if matrix.getSize()[0]:
                    self.ksp.setUp()
        finally:
            for key in settings:
                del database[key]

    @contextlib.contextmanager
    def reporting(self) -> Iterator[None]:
        """Turn the errors that PETSc raises in the block into `SolverError`."""
        try:
            yield
        except PETSc.Error as error:
            cause = str(error).splitlines()[-1]
            raise self._failure(f"PETSc says: {cause}") from None

    def _failure(self, cause: str) -> SolverError:
        return SolverError(f"The solver of {self._name} failed ({cause}). Check petsc_options.")

    @property
    def matrix(self) -> PETSc.Mat:
        """A reference to the operator that stays valid when this object is gone."""
        return self.ksp.getOperators()[0]

    @property
    def factor_bytes(self) -> float:
        """About how much memory the preconditioner takes."""
        if self.ksp.pc.getType() == "python":
            return float(self.ksp.pc.getPythonContext().nbytes)
        return 40.0 * self._matrix.getInfo()["nz_used"]

    def solve(self, rhs: Array) -> Array:
        """Solve for each column of the owned rows `rhs`."""
        sizes = self._matrix.getSizes()[0]
        if sizes[1] == 0 or rhs.shape[1] == 0:
            return np.zeros(rhs.shape)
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
        sizes = self._matrix.getSizes()[0]
        return PETSc.Vec().createWithArray(values, size=sizes, comm=self._matrix.comm)

    def _run(self, method: Any, right: Any, result: Any) -> None:
        try:
            with self.reporting():
                method(right, result)
        finally:
            _destroy(right, result)
        if (reason := self.ksp.getConvergedReason()) <= 0:
            steps = self.ksp.getIterationNumber()
            raise self._failure(f"it did not converge: {_REASONS[reason]} after {steps} iterations")

    def _check_residual(self, right: Array, result: Array) -> None:
        """Test one mixture of the columns, as a KSP without iterations tests nothing."""
        weights = 1 + np.arange(right.shape[1]) / right.shape[1]
        b, x, image = right @ weights, result @ weights, np.empty(len(right))
        vectors = self._vector(x), self._vector(image)
        self._matrix.mult(*vectors)
        _destroy(*vectors)
        squares = [(image - b) @ (image - b), b @ b, x @ x]
        residual, load, size = np.sqrt(total(self._comm, squares))
        if not residual <= 1e-6 * load + 1e-11 * self._norm * size:
            raise self._failure(f"it did not converge: relative residual {residual / load:.1e}")


def _destroy(*objects: Any) -> None:
    for item in objects:
        item.destroy()
