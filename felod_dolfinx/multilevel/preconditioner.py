"""The cycle as a PETSc PC, for a user's own KSP."""

from dataclasses import replace

from petsc4py import PETSc

import dolfinx
import numba
import numpy as np

from felod_dolfinx.linalg.blocks import BlockMatrix
from felod_dolfinx.linalg.options import PetscOptions
from felod_dolfinx.models.form.statement import why_not_nodal
from felod_dolfinx.multilevel.method import Driver
from felod_dolfinx.multilevel.nodes import Nodes
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.environment import one_blas_thread, require_real_petsc
from felod_dolfinx.runtime.exceptions import InputError, require_choice
from felod_dolfinx.runtime.parallel import own_communicator, total

#: A KSP of these types may be one step of a fixed preconditioner, which must not change in a solve.
_FIXED = ("preonly", "none", "richardson", "chebyshev")


@numba.njit(cache=True)
def _coupled(offsets: Array, columns: Array, blocks: Array) -> Array:
    """Return the mask of the rows that have more than a diagonal entry."""
    n = blocks.shape[1]
    found = np.zeros((len(offsets) - 1, n), np.bool_)
    for row in range(len(found)):
        for entry in range(offsets[row], offsets[row + 1]):
            for i in range(n):
                for j in range(n):
                    found[row, i] |= blocks[entry, i, j] != 0 and (columns[entry] != row or i != j)
            if found[row].all():
                break
    return found


class Preconditioner:
    """The multiscale cycle, as the context of a PETSc PC of the type "python".

    .. code-block:: python

        ksp.pc.setType("python")
        ksp.pc.setPythonContext(felod.Preconditioner(V))

    It serves any definite matrix on V that the KSP is given, and follows its changes. A row that
    has a diagonal entry alone counts as fixed. Of an unsymmetric matrix it takes the symmetric
    part, so it is its own transpose. It heeds the matrix's null space, and needs no near one.

    After the PC's prefix, it reads ``pc_felod_correctors`` (auto, always or never), and the options
    of its inner KSPs under ``pc_felod_coarse_`` and ``pc_felod_patch_``.

    Args:
        V: A space whose unknowns are values at points, in the order of the matrix's rows.

    Note:
        The constructor is collective. PETSc calls the methods.
    """

    def __init__(self, V: dolfinx.fem.FunctionSpace | Nodes) -> None:
        if not isinstance(V, dolfinx.fem.FunctionSpace | Nodes):
            raise InputError(f"Preconditioner needs a FunctionSpace, not a {type(V).__name__}.")
        if not isinstance(V, Nodes) and (reason := why_not_nodal(V)):
            raise InputError(
                f"The matrix of a Preconditioner {reason}. In a fieldsplit, give each block of "
                "Lagrange elements its own, with the collapsed space."
            )
        require_real_petsc()
        self._nodes = V if isinstance(V, Nodes) else Nodes.of(own_communicator(V.mesh.comm), V)
        self._comm = self._nodes.index.comm
        self._driver: Driver | None = None
        #: The PC that it is set up for, and whether the cycle has any unknown there.
        self._handle, self._is_coupled = 0, False

    # Following the matrix ------------------------------------------------------------------------

    @one_blas_thread()
    def setUp(self, pc: PETSc.PC) -> None:
        """Read the matrix, and bring the cycle up to date with it."""
        self._handle, (outer, given) = 0, pc.getOperators()
        matrix = self._read(given)
        free, diagonal = _coupled(matrix.offsets, matrix.indices, matrix.blocks), matrix.diagonal
        trace, count = total(self._comm, [diagonal[free].sum(), free.sum()])
        self._scale = trace / count if count else 1.0
        if total(self._comm, not np.isfinite(matrix.blocks.sum())):
            raise InputError("The preconditioner's matrix is not finite. Check its coefficients.")
        if total(self._comm, not (diagonal[free] * np.sign(self._scale) > 0).all()):
            raise InputError(
                "The preconditioner's matrix is not definite: its diagonal has zeros or both signs."
            )
        self._fixed = np.flatnonzero(~free)
        self._diagonal = np.where(diagonal == 0, 1.0, diagonal).reshape(-1, 1)[self._fixed]
        self._modes = self._null_space(given.getNullSpace() or outer.getNullSpace())
        self._is_coupled = bool(count)
        if count:
            if total(
                self._comm, matrix.uneven_rows((self._nodes.irregular * free).reshape(-1, 1)).any()
            ):
                matrix = self._symmetric_part(given)
            scaled = replace(
                matrix, blocks=np.divide(matrix.blocks, self._scale, out=matrix.blocks)
            )
            if self._driver is None or self._driver.builds == 0:
                self._driver = self._new_driver(pc)
            self._driver.follow(scaled, free, bool(self._modes.shape[1]))
        self._handle = pc.handle

    def _read(self, matrix: PETSc.Mat) -> BlockMatrix:
        index, n = self._nodes.index, self._nodes.components
        if total(self._comm, matrix.getLocalSize() != (n * index.owned,) * 2):
            raise InputError(
                f"The matrix has the size {matrix.getSize()}, and is not on the Preconditioner's "
                f"space, whose {n * index.global_size} unknowns it must have on the same ranks."
            )
        if (kind := matrix.getType()) in ("python", "shell", "mffd", "schurcomplement"):
            raise InputError(
                f'Preconditioner needs the entries of a matrix, and one of the type "{kind}" has '
                "none. Give an assembled one as the second argument of setOperators."
            )
        return BlockMatrix.of_petsc(matrix, n, index)

    def _symmetric_part(self, matrix: PETSc.Mat) -> BlockMatrix:
        plain = matrix.convert("aij", PETSc.Mat())
        both = plain.transpose(PETSc.Mat())
        both.axpy(1.0, plain, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
        part = self._read(both).divided(2.0)
        plain.destroy()
        both.destroy()
        return part

    def _null_space(self, given: PETSc.NullSpace) -> Array:
        """Return its orthonormal vectors as columns."""
        index, n = self._nodes.index, self._nodes.components
        modes = [vector.array_r for vector in given.getVecs()] if given else []
        if given and given.hasConstant():
            modes.append(np.full(n * index.owned, (n * index.global_size) ** -0.5))
        return np.reshape(modes, (len(modes), n * index.owned)).T

    def _new_driver(self, pc: PETSc.PC) -> Driver:
        prefix = f"{pc.getOptionsPrefix() or ''}pc_felod_"
        correctors = PETSc.Options(prefix).getString("correctors", "auto")
        require_choice(f"The option {prefix}correctors", correctors, ("auto", "always", "never"))
        return Driver(self._nodes, PetscOptions(None, prefix).with_roles_only(), correctors)

    def _follow(self, pc: PETSc.PC) -> None:
        """Set up for a PC that PETSc had set up before it was given this context."""
        if self._handle != pc.handle:
            self.setUp(pc)

    @one_blas_thread()
    def preSolve(self, pc: PETSc.PC, ksp: PETSc.KSP, _b: PETSc.Vec, _x: PETSc.Vec) -> None:
        """Between two solves, build the correctors if they have come to pay."""
        self._follow(pc)
        if self._driver and self._is_coupled and ksp.getType() not in _FIXED:
            self._driver.expect(0)

    # Applying it ---------------------------------------------------------------------------------

    def _projected(self, x: Array) -> Array:
        if self._modes.shape[1] == 0:
            return x
        return x - self._modes @ total(self._comm, self._modes.T @ x)  # type: ignore[no-any-return]

    @one_blas_thread()
    def _inverse(self, pc: PETSc.PC, load: Array) -> Array:
        self._follow(pc)
        values = np.divide(self._projected(load), self._scale, order="C")
        if self._driver and self._is_coupled:
            values[self._fixed] = 0.0
            values = self._driver.stage.apply(values)
        values[self._fixed] = load[self._fixed] / self._diagonal
        return self._projected(values)

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Set y to about A⁻¹ x."""
        y.array_w[:] = self._inverse(pc, x.array_r[:, None])[:, 0]

    applyTranspose = apply

    def matApply(self, pc: PETSc.PC, x: PETSc.Mat, y: PETSc.Mat) -> None:
        """Do the same for all columns of a dense matrix together."""
        y.getDenseArray()[:] = self._inverse(pc, x.getDenseArray(readonly=True))

    def view(self, _pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        """Describe the levels."""
        if viewer.getType() != "ascii":
            return
        lines = ["multiscale cycle of felod_dolfinx"]
        if (driver := self._driver) and self._handle and self._is_coupled:
            stage = driver.stage
            lines += [
                f"unknowns on the levels: {', '.join(map(str, stage.cycle.sizes))}",
                f"basis: hats {'with' if driver.is_corrected else 'without'} correctors",
                f"stiff part: {'factorised' if stage.stiff else 'left to the cycle'}",
                f"cycles built: {driver.builds}, patch problems solved: {driver.patches}",
            ]
        for line in lines:
            viewer.printfASCII(f"  {line}\n")
