"""A form's matrix, in blocks or on voxels, kept up to date with its preconditioner."""

import contextlib
import copy
import functools
from collections.abc import Callable
from dataclasses import dataclass

from petsc4py import PETSc

import dolfinx
import numpy as np
import numpy.typing as npt

from felod_dolfinx.forms.inspection import OnOwnedRows
from felod_dolfinx.forms.voxels import VoxelReader
from felod_dolfinx.linalg import costs
from felod_dolfinx.linalg.blocks import BlockMatrix, in_lanes
from felod_dolfinx.linalg.error_bound import BoundedCG, Stalled
from felod_dolfinx.linalg.ksp import petsc_matrix
from felod_dolfinx.linalg.options import PetscOptions
from felod_dolfinx.linalg.shell import Shell
from felod_dolfinx.models.form.null_space import NullSpaceLike, null_space_of
from felod_dolfinx.models.form.snapshot import Snapshot
from felod_dolfinx.models.form.statement import Statement
from felod_dolfinx.models.null_space import NullSpace
from felod_dolfinx.multilevel.cycle import SHIFT_WITH_PORES, FineMatrix
from felod_dolfinx.multilevel.grains import Grains, strain_in
from felod_dolfinx.multilevel.method import Driver, Inverse
from felod_dolfinx.multilevel.nodes import Nodes
from felod_dolfinx.multilevel.stiff import LOCKING, extremes, stiff_part
from felod_dolfinx.multilevel.voxels import Voxels
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.environment import one_blas_thread
from felod_dolfinx.runtime.exceptions import require_point
from felod_dolfinx.runtime.indexing import LocalIndex
from felod_dolfinx.runtime.parallel import nearest, total

#: A solve may take so many times the steps that the calibration may.
_PER_CALIBRATION = 5
#: Stiff grains have locked cut hats if λ is below this.
_LOCKED = 1.5e-3
#: With pores, the calibration may take so many steps in any case.
_WITH_PORES = 500
#: A smaller eigenvalue of P A may belong to a form that is singular. Its mode then has less than
#: the second number's share of the diagonal's energy, which is what single precision leaves.
_LOWEST, _NO_ENERGY = 1e-3, 1e-11


class Unsymmetric(Stalled):
    """The matrix differs from its transpose, in a `share` of its rows."""

    def __init__(self, share: float) -> None:
        super().__init__("needs a symmetric matrix")
        self.share = share


class Assembler:
    """Assembles forms with one sparsity, with no conditions. It is collective throughout."""

    def __init__(self, statement: Statement, form: dolfinx.fem.Form) -> None:
        self._components = statement.space.dofmap.bs
        self._assembled = dolfinx.fem.create_matrix(form)
        self._columns = LocalIndex.of_map(statement.comm, self._assembled.index_map(1))
        offsets = np.array(self._assembled.indptr[: self._columns.owned + 1])
        self._pattern = offsets, np.array(self._assembled.indices[: offsets[-1]])

    def matrix(self, form: dolfinx.fem.Form) -> BlockMatrix:
        """Return the owned rows. The next call overwrites them."""
        assembled, n = self._assembled, self._components
        assembled.set_value(0.0)
        dolfinx.fem.assemble_matrix(assembled, form)
        assembled.scatter_reverse()
        blocks = assembled.data.reshape(-1, n, n)[: len(self._pattern[1])]
        return BlockMatrix(*self._pattern, blocks, self._columns)


class BlockOperator(OnOwnedRows):
    """A / scale with a cycle, on the owned unknowns. The scale has the sign of the form.

    Attributes:
        cycle: The preconditioner, which may be that of an earlier matrix.
        fixed: The mask of the fixed unknowns.
    """

    cycle: Inverse

    def __init__(self, matrix: FineMatrix, fixed: Array, null_space: NullSpace | None) -> None:
        comm, diagonal = matrix.columns.comm, matrix.diagonal.ravel()
        trace, count = total(comm, [diagonal[~fixed[:, 0]].sum(), np.count_nonzero(~fixed)])
        self.scale = float(trace / max(1, count))
        if not 0 < abs(self.scale) < np.inf:
            raise Stalled("needs a finite matrix")
        is_void = (diagonal == 0) & isinstance(matrix, Voxels)
        if total(comm, not (fixed[:, 0] | is_void | (diagonal / self.scale > 0)).all()):
            raise Stalled("needs a positive diagonal")
        super().__init__(comm, ~fixed, diagonal / self.scale, null_space)
        self.matrix = matrix.divided(self.scale)
        self._to_apply = (
            self.matrix if isinstance(self.matrix, Voxels) else self.matrix.without_zeros()
        )
        self.fixed = fixed
        self._fixed_rows = np.flatnonzero(fixed)

    def apply(self, x: Array) -> Array:
        """Apply A / scale, fixed unknowns included."""
        return in_lanes(self._to_apply.times, x, len(self.matrix.size))

    def precondition(self, load: Array) -> Array:
        """Apply the cycle."""
        return self.without_null_space(self.cycle.apply(load))

    def balanced(self, load: Array) -> Array:
        """Leave out the fixed unknowns, in place, and the null space."""
        load[self._fixed_rows] = 0.0
        return self.without_null_space(load)

    def entries(self, chosen: Array | None = None) -> BlockMatrix:
        """Return the matrix with its blocks, at least between the owned nodes of a mask."""
        return self.matrix.assembled(chosen) if isinstance(self.matrix, Voxels) else self.matrix

    def require_suitable(self, irregular: Array) -> None:
        """Test the symmetry and the null space."""
        if isinstance(self.matrix, BlockMatrix):
            uneven = self.matrix.uneven_rows(irregular)
            count, rows = total(self.comm, [int(uneven.sum()), len(uneven)])
            if count:
                raise Unsymmetric(count / rows)
        if self.has_wrong_null_space():
            raise Stalled("has a wrong null space")


@dataclass(frozen=True)
class Inspected:
    """The matrix for some values of the coefficients, found symmetric.

    Attributes:
        irregular: Values between 1 and 2 at the free unknowns.
    """

    values: Snapshot
    operator: BlockOperator
    irregular: Array
    space: dolfinx.fem.FunctionSpace
    nodes: Nodes
    costs: costs.Costs


@dataclass(frozen=True)
class Prepared(Inspected):
    """The same with its cycle, calibrated. It shows the cycle's first basis B to users.

    Attributes:
        grains: Those that nothing holds, if there are any.
        confirm: Raises `Stalled` unless the user's form gives a column this image, as `operator`'s.
    """

    cg: BoundedCG
    grains: Grains | None
    confirm: Callable[[Array, Array], None]

    @property
    def method(self) -> str:
        """What users see as that."""
        return "voxels" if isinstance(self.operator.matrix, Voxels) else "compact"

    @functools.cached_property
    def warning(self) -> str:
        """What they should know, if anything. Collective."""
        return self.grains.warning() if self.grains else ""

    @property
    def _basis(self) -> BlockMatrix:
        return self.operator.cycle.basis.functions

    @property
    def coarse_size(self) -> int:
        """The number of functions in B."""
        return self._basis.columns.global_size * self.nodes.components

    def basis(self) -> PETSc.Mat:
        """Return B as a shell matrix."""
        basis, n = self._basis, self.nodes.components
        shell = Shell(
            lambda c: basis.times(c.reshape(-1, n)).reshape(-1, 1),
            lambda load: basis.transposed_times(load.reshape(-1, n)).reshape(-1, 1),
        )
        return shell.matrix(self.operator.comm, len(self.irregular), n * basis.columns.owned)

    def sparse_basis(self) -> PETSc.Mat:
        """Return B."""
        basis = self._basis
        columns = basis.columns.owned * self.nodes.components
        return petsc_matrix(self.operator.comm, basis.global_rows(), columns)

    def coarse_matrix(self) -> PETSc.Mat:
        """Return Bᵀ A B."""
        rows = self.operator.scale * self.operator.matrix.galerkin(self._basis).global_rows()
        return petsc_matrix(self.operator.comm, rows)

    def coarse_points(self) -> Array:
        """Return where each owned function sits, along the axes on which the mesh has an extent."""
        return self.operator.cycle.basis.places.repeat(self.nodes.components, axis=0)

    def basis_function(self, point: npt.ArrayLike) -> dolfinx.fem.Function:
        """Return the function whose node is nearest to a point."""
        where = np.array(require_point("point", point, (self.space.mesh.geometry.dim,)))
        unit = nearest(self.operator.comm, self.coarse_points(), where[self.nodes.axes])
        function = dolfinx.fem.Function(self.space, name="basis_function")
        values = self._basis.times(unit.reshape(-1, self.nodes.components))
        function.x.array[:] = self.nodes.index.with_ghosts(values).ravel()
        return function


def calibrated(system: BlockOperator, irregular: Array, most: int) -> BoundedCG:
    """Return the check of a cycle. On voxels, that shows if the stiff part needs its factor."""
    matrix, n = system.matrix, len(system.matrix.size)
    check = functools.partial(
        BoundedCG, system, system.diagonal, irregular, _PER_CALIBRATION * most, n, most
    )
    if not isinstance(matrix, Voxels):
        return check()
    free = system.diagonal.reshape(-1, n) > 0
    strain = strain_in(matrix, free) if matrix.grid.has_pores else None
    soft, hard = extremes(matrix, free)
    if hard > LOCKING * soft and system.cycle.stiff is None:
        with contextlib.suppress(Stalled):
            return check(_LOCKED, strain)
        x = matrix.grid.positions(matrix.grid.places[: len(free)])
        system.cycle.stiff = stiff_part(matrix, free, x, soft)
    return check(0.0, strain)


def _with_grains(
    system: BlockOperator, irregular: Array, most: int
) -> tuple[BoundedCG, Grains | None]:
    """Return that, and the loose grains of an image."""
    matrix = system.matrix
    has_pores = isinstance(matrix, Voxels) and matrix.grid.has_pores  # no factor may serve instead
    cg = calibrated(system, irregular, max(most, _WITH_PORES * has_pores))
    if cg.unheld is None or not isinstance(matrix, Voxels):
        if cg.lowest < _LOWEST and system.is_singular(irregular, _NO_ENERGY):
            raise Stalled("has met a mode with next to no energy")
        return cg, None
    grains = Grains.of(matrix, cg.unheld)
    if (share := grains.share) > 0.5:
        raise Stalled("has met a mode with next to no energy")
    system.counted = grains.held
    system.round_off *= 1 + 10 * np.sqrt(share / SHIFT_WITH_PORES / cg.lowest)  # P swells it there
    return cg, grains


def _confirm(reader: VoxelReader | None, system: BlockOperator, x: Array, image: Array) -> None:
    if reader is not None and isinstance(matrix := system.matrix, Voxels):
        u, image = (each.reshape(-1, len(matrix.size)) for each in (x, image))
        if not reader.confirms(system.scale * matrix.diagonal, u, system.scale * image):
            raise Stalled("has a result that the form itself does not confirm")


class KeptMatrix:
    """Keeps the matrix up to date with the form, and the cycle with the matrix.

    Args:
        statement: The problem.
        nullspace: As for `LinearProblem`.
        options: The PETSc options.
        assembled: DOLFINx's matrix with its conditions, if the caller keeps that up to date.
        voxels: Gives the matrix for as long as the form fits, if the mesh does.

    Attributes:
        dofs: The unknowns.
        null_space: That of the form.
        latest: The latest result of `prepare`, or None.

    Note:
        The constructor and the methods are collective.
    """

    def __init__(
        self,
        statement: Statement,
        nullspace: NullSpaceLike,
        options: PetscOptions,
        assembled: PETSc.Mat | None = None,
        voxels: VoxelReader | None = None,
    ) -> None:
        self.statement = statement
        self._comm = comm = statement.comm
        self.dofs = LocalIndex.of_map(
            comm, statement.space.dofmap.index_map, statement.space.dofmap.bs
        )
        self.null_space = null_space_of(nullspace, self.dofs)
        self._nodes = Nodes.of(comm, statement.space)
        self._driver = Driver(self._nodes, options)
        self._options, self._voxels, self._source = options, voxels, assembled
        self.latest: Prepared | None = None

    def _matrix(self) -> FineMatrix:
        if self._voxels is not None:
            if (voxels := self._voxels.read()) is not None:
                return voxels
            self._voxels, self._driver = None, Driver(self._nodes, self._options)
        if isinstance(self._source, PETSc.Mat):
            return BlockMatrix.of_petsc(self._source, self._nodes.components, self._nodes.index)
        self._source = self._source or Assembler(self.statement, self.statement.a)
        return self._source.matrix(self.statement.a)

    def _fixed(self) -> Array:
        return self.dofs.anywhere(self.statement.fixed())[:, None]

    def has_conditions_of(self, old: Inspected) -> bool:
        """Tell whether the same unknowns are fixed now."""
        return not total(self._comm, (old.operator.fixed != self._fixed()[: self.dofs.owned]).any())

    def is_current(self, old: Inspected) -> bool:
        """Tell whether those and the matrix are as they were."""
        return self.has_conditions_of(old) and not total(self._comm, not old.values.is_current())

    def inspect(self) -> Inspected:
        """Assemble A, and test it."""
        values, space = Snapshot(self.statement.a), self.statement.space
        operator = BlockOperator(self._matrix(), self._fixed()[: self.dofs.owned], self.null_space)
        irregular = self._nodes.irregular.reshape(-1, 1) * operator.free
        operator.require_suitable(irregular)
        if isinstance(operator.matrix, Voxels):
            estimate = costs.Costs.on_voxels(self._comm, space)
        else:
            entries = self._comm.allreduce(operator.matrix.blocks.size)
            estimate = costs.Costs.of(self._comm, space, entries)
        return Inspected(values, operator, irregular, space, self._nodes, estimate)

    @one_blas_thread()
    def prepare(self, steps: float = 0, most: int | None = None) -> Prepared:
        """Assemble A if it has changed, and calibrate its cycle.

        Args:
            steps: How many are known to come.
            most: Those that the calibration may take. Default: as many as a factor costs.
        """
        old, n = self.latest, self._nodes.components
        if old and self.is_current(old):
            new: Inspected = old
        else:
            new = self.inspect()
            free = new.operator.diagonal.reshape(-1, n) > 0
            self._driver.follow(new.operator.matrix, free, bool(self.null_space.count))
        (driver := self._driver).expect(steps)
        if new is old and old.operator.cycle is driver.stage:
            return old
        if driver.is_crowded:
            raise Stalled("needs a mesh that is less graded")
        system = copy.copy(new.operator)
        system.cycle = driver.stage
        found = _with_grains(system, new.irregular, most or new.costs.cycles_for_a_factor)
        rest = new.irregular, new.space, new.nodes, new.costs
        confirm = functools.partial(_confirm, self._voxels, system)
        self.latest = Prepared(new.values, system, *rest, *found, confirm)
        return self.latest

    def new_patches(self) -> int:
        """Return how many patch problems were solved since the latest call. Not collective."""
        count, self._driver.patches = self._driver.patches, 0
        return count
