"""The fine problem as the methods find it: assembled, inspected and with its costs."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from mpi4py import MPI
from petsc4py import PETSc

import basix
import dolfinx
import numpy as np
import ufl

from felod_dolfinx.forms.ksp import ConfiguredKSP, method_in
from felod_dolfinx.forms.system import System, free_dropped
from felod_dolfinx.linalg import costs
from felod_dolfinx.linalg.cg import Preconditioned, asymmetry
from felod_dolfinx.linalg.options import PetscOptions
from felod_dolfinx.mesh.voxels import VoxelFrame
from felod_dolfinx.models.form.null_space import HAS_ENERGY, NullSpaceLike
from felod_dolfinx.models.form.statement import NOT_SYMMETRIC, Statement, refusal
from felod_dolfinx.models.null_space import NullSpace
from felod_dolfinx.runtime.arrays import Array, scrambled
from felod_dolfinx.runtime.exceptions import InputError, SingularError
from felod_dolfinx.runtime.parallel import total

if TYPE_CHECKING:  # it takes longer to load than a small problem takes to solve
    from felod_dolfinx.forms.voxels import VoxelReader

IS_SINGULAR, NOT_DEFINITE = "is singular", "is not positive definite"


def suits_cycle(statement: Statement) -> bool:
    """Tell whether the cycle is worth a try. Small problems do as well without."""
    if statement.why_not_nodal() or not statement.couples_cells or statement.coupling:
        return False
    dofmap = statement.space.dofmap
    unknowns = dofmap.index_map.size_global * dofmap.bs
    return bool(dofmap.bs <= costs.MOST_COMPONENTS and unknowns >= costs.SMALL)


def voxels_of(statement: Statement) -> "VoxelReader | None":
    """Return the reader of a form of degree 1 on equal boxes, if that is worth a try. Collective.

    It is for a large problem, and for one that falls into grains, which no other method names.
    """
    comm, space, form = statement.comm, statement.space, statement.given_form
    if statement.why_not_nodal() or statement.coupling or statement.entity_maps:
        return None
    element, corners = space.ufl_element(), 2**space.mesh.topology.dim
    is_linear = space.dofmap.list.shape[1] == corners and element.degree == 1
    if not (is_linear and isinstance(form, ufl.Form)) or element.discontinuous:
        return None
    if (
        space.dofmap.bs > costs.MOST_COMPONENTS
        or (frame := VoxelFrame.of(comm, space.mesh)) is None
    ):
        return None
    if not (costs.Costs.on_voxels(comm, space).voxels_pay or frame.falls_apart(comm, space.mesh)):
        return None
    from felod_dolfinx.forms.voxels import VoxelReader

    return VoxelReader(statement, frame)


def suits_multigrid(space: dolfinx.fem.FunctionSpace) -> bool:
    """Tell whether constants or rigid motions are likely to be the modes of low energy."""
    element = space.ufl_element()
    if element.is_quadrature or element.element_family != basix.ElementFamily.P:
        return False
    has_shape = space.dofmap.bs in (1, space.mesh.geometry.dim)
    return bool(has_shape and not element.discontinuous and element.degree <= 2)


@dataclass(frozen=True)
class Traits:
    """What the diagonal and a few products show of a matrix.

    Attributes:
        outside: Why it lies outside the method, if they show that.
        sign: -1 if the equation is negated, and else 1.
        free_count: The number of unknowns that no condition fixes.
    """

    outside: str | None
    sign: float
    free_count: int


class OnOwnedRows(Preconditioned):
    """An operator on the free unknowns. The methods are collective.

    Attributes:
        free: Their mask, as a column.
        diagonal: The absolute values on the diagonal there, and zero elsewhere.
    """

    def __init__(
        self, comm: MPI.Comm, free: Array, diagonal: Array, null_space: NullSpace | None
    ) -> None:
        super().__init__(comm)
        self.free = free
        self.diagonal = np.abs(diagonal * free[:, 0])
        self._modes = null_space.basis[: len(free)] if null_space else np.empty((len(free), 0))

    def without_null_space(self, values: Array) -> Array:
        """Return values that are orthogonal to the null space."""
        if self._modes.shape[1] == 0:
            return values
        return values - self._modes @ total(self.comm, self._modes.T @ values)  # type: ignore[no-any-return]

    def has_wrong_null_space(self) -> bool:
        """Tell whether one of its vectors has more energy than round-off, or breaks a condition."""
        for mode in self._modes.T[..., None]:
            energy = self.dot(mode, self.apply(mode * self.free))[0]
            size, fixed = (self.dot(mode**2, w)[0] for w in (self.diagonal[:, None], ~self.free))
            if abs(energy) > 1e-13 * size or fixed > 1e-20:
                return True
        return False

    def is_singular(self, irregular: Array, least: float) -> bool:
        """Tell whether a step of inverse iteration leaves less than a share of the energy."""
        x = self.precondition(self.balanced(self.diagonal[:, None] * irregular))
        with np.errstate(all="ignore"):
            parts = np.vdot(x, self.apply(x)), self.diagonal @ x[:, 0] ** 2
            energy, size = total(self.comm, parts)
        return not abs(energy) >= least * size or not np.isfinite(size)


class FreeMatrix(OnOwnedRows):
    """±A on the free unknowns, with the PC of its KSP. Vectors have the owned rows.

    The constructor and the methods are collective. They take account of a null space, if given.

    Attributes:
        scrambled: Irregular values between 1 and 2 at the free unknowns.
        traits: The kind of matrix.
    """

    def __init__(self, statement: Statement, system: System, null_space: NullSpace | None) -> None:
        self._system = system
        self._matrix = system.A
        self._given, self._image = system.work[:2]
        self._null_space = null_space
        first, stop = system.A.getOwnershipRange()
        free = ~statement.fixed()[: stop - first, None]
        system.A.getDiagonal(self._image)
        signed = self._image.array_r * free[:, 0]
        super().__init__(statement.comm, free, signed, null_space)
        self.scrambled = scrambled(np.arange(first, stop) ** 2)[:, None] * free
        self.counted = free[:, 0]
        self.traits = self._inspected(signed)
        self._pc_sign = self.traits.sign
        if not self.traits.outside and self.has_wrong_null_space():
            raise InputError(HAS_ENERGY)

    def _inspected(self, diagonal: Array) -> Traits:
        """Test the symmetry, and count the signs on the diagonal."""
        methods = self._matrix.mult, self._matrix.multTranspose
        times, transposed = (functools.partial(self._product, method) for method in methods)
        excess = asymmetry(times, transposed, diagonal, self.scrambled)
        faults = [~np.isfinite(excess + diagonal), excess > 1]
        masks = [*faults, diagonal > 0, diagonal < 0, self.free]
        infinite, uneven, positive, negative, free = total(
            self.comm, [*map(np.count_nonzero, masks)]
        )
        if infinite:
            raise InputError("The form a is not finite. Check its coefficients.")
        outside = (
            NOT_SYMMETRIC if uneven else None if free in (positive, negative) else NOT_DEFINITE
        )
        return Traits(outside, -1.0 if negative > positive else 1.0, int(free))

    def _product(self, method: Callable[[PETSc.Vec, PETSc.Vec], None], x: Array) -> Array:
        self._given.array_w[:] = x[:, 0]
        method(self._given, self._image)
        return self._image.array_r[:, None] * self.free  # type: ignore[no-any-return]

    def apply(self, x: Array) -> Array:
        """Apply ±A."""
        return self.traits.sign * self._product(self._matrix.mult, x)

    def precondition(self, load: Array) -> Array:
        """Apply the PC, with the sign that makes it positive."""
        image = self._product(self._system.ksp.pc.apply, load)
        return self.without_null_space(self._pc_sign * image)

    def balanced(self, load: Array) -> Array:
        """Remove a load's part in the null space, as PETSc does."""
        return self.without_null_space(load)

    def balanced_load(self) -> PETSc.Vec:
        """Return b with no part in the null space, and warn if it had much."""
        system, null_space = self._system, self._null_space
        if null_space is None:
            return system.b
        parts = null_space.dofs.as_parts(system.b.array_r[:, None])
        system.work[3].array_w[:] = null_space.balanced(parts)[: null_space.dofs.owned, 0]
        return system.work[3]

    def for_preconditioner(self, *, positive: bool) -> PETSc.Mat:
        """Return the matrix to make the PC from: A, held by springs if it floats.

        With its diagonal doubled at the springs, a balanced load has the same solutions.

        Args:
            positive: Whether to undo a negated equation's sign, as multigrid needs.
        """
        sign, entries = self.traits.sign, self._given
        self._pc_sign = 1.0 if positive else sign
        if self._null_space is None and self._pc_sign == sign:
            return self._system.factorisable()
        matrix = self._system.copy()
        if self._null_space is not None:
            entries.set(0.0)
            at = self._null_space.springs(self.diagonal, None)
            entries.array_w[at] = sign * self.diagonal[at]
            matrix.setDiagonal(entries, PETSc.InsertMode.ADD)
        if self._pc_sign != sign:
            entries.array_w[:] = np.where(self.free[:, 0], -1.0, 1.0)
            matrix.diagonalScale(entries)
        return matrix

    @functools.cached_property
    def is_like_a_mass(self) -> bool:
        """Whether a constant has about the energy of the diagonal, as in a projection."""
        ones = 1.0 * self.free
        energy, trace = total(self.comm, [self.apply(ones).sum(), self.diagonal.sum()])
        return bool(energy > 0.2 * trace)


class FineProblem:
    """DOLFINx's system, which is made and assembled when a method first needs it.

    Args:
        statement: The problem.
        options: The PETSc options.
        kind: That of the matrix.
        nullspace: What the user has given as that argument.
        refuses: Whether it is an error to lie outside the multiscale method.

    Attributes:
        excess: What iterating on the present matrix has cost beyond back-substitutions.
        is_wanted: Whether A is kept up to date for a method or for the user.

    Note:
        The methods and properties are collective when they make, assemble or inspect.
    """

    def __init__(
        self,
        statement: Statement,
        options: PetscOptions,
        kind: Any,
        nullspace: NullSpaceLike,
        refuses: bool,
    ) -> None:
        self.statement, self.options = statement, options
        self._kind, self._nullspace, self._refuses = kind, nullspace, refuses
        self._is_current = False
        self._inspected: tuple[tuple[int, ...], FreeMatrix | None] = (), None
        self.excess, self.is_wanted = 0.0, False

    @functools.cached_property
    def ksp(self) -> ConfiguredKSP:
        """The KSP, with DOLFINx's other objects."""
        return ConfiguredKSP(self.statement, self._kind, self.options)

    @functools.cached_property
    def voxels(self) -> "VoxelReader | None":
        """The reader of the form, if the mesh is a grid of voxels."""
        return voxels_of(self.statement)

    @property
    def leaves_choice(self) -> bool:
        """Whether the user has named no method of PETSc's, or only a factor that does not fit."""
        if self.exists and self.ksp.is_users:
            return False
        names_direct, is_ours = method_in(self.options.of("reference").values, self.statement)
        comm, space = self.statement.comm, self.statement.space
        return is_ours and not (names_direct and costs.Costs.on_voxels(comm, space).fits)

    @property
    def exists(self) -> bool:
        """Whether those have been made."""
        return "ksp" in vars(self)

    def expire(self) -> None:
        """Begin a solve, before which the user may have changed any data."""
        self._is_current = False

    @property
    def system(self) -> System:
        """A x = b for this solve."""
        system = self.ksp.system
        if not self._is_current:
            if system.version == 0:
                self.ksp.begin()
            system.assemble()
            self._is_current = self.is_wanted = True
        return system

    def show_result(self) -> None:
        """Bring x, b and any wanted A up to date with a solve that has run without them."""
        if not self.is_wanted:
            self.ksp.system.assemble_load()
        (self.system if self.is_wanted else self.ksp.system).copy_u_to_x()

    @functools.cached_property
    def costs(self) -> costs.Costs:
        """Those of its matrix. Outside the method there is no choice to make, and no estimate."""
        if self.statement.outside:
            return costs.Costs(1.0)
        entries = max(1.0, self.system.A.getInfo()["nz_used"])
        return costs.Costs.of(self.statement.comm, self.statement.space, entries)

    @property
    def state(self) -> tuple[int, ...]:
        """Numbers that change with the matrix's values, its conditions, and its null space."""
        system = self.system
        return system.version, system.version_of_conditions, system.A.getNullSpace().handle

    def inspect(self) -> tuple[FreeMatrix | None, str | None]:
        """Return A if it is symmetric with a diagonal of one sign, or else why it is not."""
        if self._inspected[0] != self.state:
            free_dropped(self.statement.comm)
            null_space, matrix = self.system.take_null_space(self._nullspace), None
            if self.statement.outside is None:
                matrix = FreeMatrix(self.statement, self.system, null_space)
            self._inspected, self.excess = (self.state, matrix), 0.0
        matrix = self._inspected[1]
        outside = self.statement.outside if matrix is None else matrix.traits.outside
        return None if outside else matrix, self.allowed(outside)

    def allowed(self, outside: str | None) -> str | None:
        """Return why the form lies outside the method, unless that is an error."""
        if outside and self._refuses:
            raise SingularError() if outside == IS_SINGULAR else refusal(outside)
        return outside

    def load(self) -> PETSc.Vec:
        """Return b, with no part in the null space."""
        matrix = self.inspect()[0]
        return self.system.b if matrix is None else matrix.balanced_load()

    def charge(self, method: str, steps: int) -> None:
        """Count a solve by an iteration."""
        self.excess += self.costs.excess(method, steps)
