"""The cycle as a method: conjugate gradients on a user's form, with no matrix of DOLFINx's."""

import contextlib
import dataclasses

from mpi4py import MPI

import dolfinx
import numpy as np

from felod_dolfinx.forms.elimination import Changed, Elimination
from felod_dolfinx.forms.fine import TOLERANCE
from felod_dolfinx.forms.inspection import FineProblem
from felod_dolfinx.forms.kept import Inspected, KeptMatrix, Prepared
from felod_dolfinx.forms.loop import Loop
from felod_dolfinx.forms.method import Method, Outcome
from felod_dolfinx.forms.region import CellMasks, RegionTerms
from felod_dolfinx.forms.responses import Responses
from felod_dolfinx.forms.voxels import VoxelReader
from felod_dolfinx.linalg import costs
from felod_dolfinx.linalg.blocks import BlockMatrix
from felod_dolfinx.linalg.error_bound import DEFAULT_TOLERANCE, BoundedCG, Stalled
from felod_dolfinx.linalg.options import PetscOptions
from felod_dolfinx.mesh.regions import RegionLike
from felod_dolfinx.models.form.null_space import NullSpaceLike
from felod_dolfinx.models.form.snapshot import Snapshot
from felod_dolfinx.models.form.statement import NOT_FINITE, Statement
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.environment import one_blas_thread
from felod_dolfinx.runtime.exceptions import IndefiniteError, InputError, SolverError
from felod_dolfinx.runtime.parallel import total

#: Where less is left of a diagonal entry, K + Δ would show the round-off of K.
_CANCELLED = 1e-11
#: After an elimination, the residual may be this share of the largest load.
_MISFIT = 1e-4


def _is_sound(change: BlockMatrix, part: RegionTerms, kept: Inspected) -> bool:
    """Tell whether Δ is finite and symmetric, and leaves K a diagonal. Collective."""
    added = change.diagonal.ravel()
    before = kept.operator.diagonal.clip(np.abs(part.kept.diagonal.ravel()))
    uneven = change.uneven_rows(kept.irregular, before + np.abs(added))
    is_sound = ~uneven & (before + added >= _CANCELLED * before)
    return not total(part.comm, not is_sound[kept.operator.free[:, 0]].all())


class CycleMethod(Method):
    """Keeps the matrix, its cycle and the earlier solutions. It is collective throughout.

    Once a has changed in Ω₁ alone, the rest is eliminated if that pays. Whatever it cannot vouch
    for is a stall. The next method names the fault of a form that lies outside the method.

    Args:
        statement: The problem.
        nullspace: As for `LinearProblem`.
        options: The PETSc options.
        fine_region: As for `LinearProblem`. With a null space, every change is assembled whole.
        voxels: As for `KeptMatrix`.
    """

    subject = "the multiscale iteration "
    is_multiscale = True
    has_system = False

    def __init__(
        self,
        statement: Statement,
        nullspace: NullSpaceLike,
        options: PetscOptions,
        fine_region: RegionLike,
        voxels: VoxelReader | None,
    ) -> None:
        self._statement = statement
        cells = None if fine_region is None else CellMasks(statement).named(fine_region)
        self._cells = cells if nullspace is None else None
        self._kept = KeptMatrix(statement, nullspace, options, voxels=voxels)
        self._load: tuple[Snapshot, Array] | None = None
        self._loop = Loop(statement, lambda owned: owned)
        #: K + Δ at the latest solve, if there is an Ω₁.
        self._region: Changed | None = None
        self._cg: BoundedCG | None = None
        self._values: Array | None = None
        #: What a slow cycle has cost on the present matrix, beyond back-substitutions.
        self._excess = 0.0

    @property
    def _exact(self) -> Changed | None:
        """K + Δ if the rest is eliminated, so that nothing is left to iterate."""
        return self._region if self._cg is None else None

    @one_blas_thread()
    def solve(self, tolerance: float | None) -> Outcome:
        """Iterate towards the fine solution, or find it by elimination."""
        try:
            kept, dofs = self._update(), self._kept.dofs
            boundary = self._statement.fixed_values(dofs)[: dofs.owned, None]
            load = self._present_load() / kept.operator.scale
            if kept.grains:
                kept.grains.require_balanced(load)
            if self._exact:
                self._values = self._eliminated(self._exact, load, boundary)
                reason = "the form has changed in the fine region alone"
                outcome = Outcome("multiscale", "elimination", reason, 0.0)
            else:
                outcome = self._iterated(kept, load, boundary, tolerance or DEFAULT_TOLERANCE)
        except (SolverError, IndefiniteError) as error:
            raise Stalled("has a patch or a coarse problem that could not be solved") from error
        assert self._values is not None
        self._statement.u.x.array[:] = dofs.with_ghosts(self._values)[:, 0]
        return outcome

    def _iterated(self, kept: Prepared, load: Array, boundary: Array, tolerance: float) -> Outcome:
        if kept.costs.is_outweighed(self._excess):
            raise Stalled("is slow, and its solves have added up to the cost of a factor")
        cg, space = self._cg or kept.cg, self._region and self._region.space
        found = self._loop.solve(cg, load, kept.operator.fixed, boundary, tolerance)
        if found.values is not self._values:
            kept.confirm(found.values, found.image)
        self._charge(kept, found.steps)
        if isinstance(space, Responses) and self._values is not None and found.steps:
            space.remember(found.values - self._values)
        self._values, size = found.values, (self._kept.new_patches(), kept.coarse_size)
        outcome = self._loop.outcome(kept.method, size, self._kept.dofs.with_ghosts)
        return dataclasses.replace(outcome, warnings=(*outcome.warnings, kept.warning))

    def _charge(self, kept: Prepared, steps: int) -> None:
        if kept.cg.calibration_steps > costs.SLOW_CYCLE and not kept.grains:
            self._excess += kept.costs.excess(kept.method, steps)

    def _eliminated(self, system: Changed, load: Array, boundary: Array) -> Array:
        lifted = system.apply(boundary) if total(system.comm, boundary.any()) else 0.0
        values = boundary + system.coarse(load - lifted)
        misfit = np.abs(system.balanced(load - system.apply(values)))[:, 0]
        # A load that nothing holds leaves a residual of its own size.
        largest = system.comm.allreduce(np.abs(load - lifted).max(initial=0.0), MPI.MAX)
        if total(system.comm, not (misfit <= _MISFIT * largest).all()):
            raise Stalled("has met a matrix that is next to singular")
        return values

    def coarse_level(self) -> Prepared | None:
        """Return the cycle's first one with the whole present matrix, unless that is eliminated."""
        return None if self._exact else self._kept.prepare()

    def for_loads(self, count: int) -> Prepared | None:
        """Return the cycle with the whole present matrix, unless a factor would cost less."""
        kept = self._kept.prepare(costs.steps_in_blocks(count))
        is_slow = kept.cg.calibration_steps > costs.SLOW_CYCLE
        excess = kept.costs.excess_in_blocks(count, kept.cg.calibration_steps)
        return None if is_slow and kept.costs.is_outweighed(excess) else kept

    def times(self, x: Array) -> Array | None:
        """Apply the matrix of the latest solve, with ones on the diagonal at the fixed unknowns."""
        if (kept := self._kept.latest) is None or kept.method != "voxels" or self._region:
            return None
        system = kept.operator
        return np.where(system.fixed, x, system.scale * system.apply(x * system.free))

    def precondition(self, load: Array) -> Array:
        """Apply the preconditioner of the latest solve, or its elimination."""
        kept = self._kept.latest or self._update()
        right = kept.operator.balanced(load / kept.operator.scale)
        if self._exact:
            return np.where(kept.operator.fixed, load, self._exact.coarse(right))
        with kept.operator.cycle.in_double():
            values = (self._cg or kept.cg).system.precondition(right)
        return np.where(kept.operator.fixed, load, values)

    def _update(self) -> Prepared:
        """Follow the form a: in Ω₁ while it changes there alone, and else as a whole."""
        kept = self._kept.latest
        if self._region and self._region.space.inspected is kept and self._follows(self._region):
            return kept
        self._region, earlier = None, kept
        if (kept := self._kept.prepare()) is not earlier:
            self._excess = 0.0
        self._cg = kept.cg
        if self._cells is not None:
            part = RegionTerms(self._statement, self._cells, kept.values, kept.operator.scale)
            space = Responses(part, kept, symmetric=True)
            system = Changed(space, part.weakened(1.0))
            self._region, self._cg = system, space.cg(system)
        return kept

    def _follows(self, old: Changed) -> bool:
        """Assemble Δ, and tell whether K + Δ is the present matrix and symmetric."""
        space, part, kept = old.space, old.space.part, old.space.inspected
        if not (self._kept.has_conditions_of(kept) and part.is_kept_outside()):
            return False
        change = part.change(part.form)
        if not total(part.comm, (change.blocks != old.change.blocks).any()):
            return True
        if not _is_sound(change, part, kept):
            return False
        is_first = isinstance(space, Responses) and not total(part.comm, old.change.blocks.any())
        if is_first and kept.costs.elimination_pays:
            with contextlib.suppress(Stalled):
                space = Elimination(part, kept, symmetric=True)
        system = Changed(space, change)
        self._region, self._cg = system, space.cg(system) if isinstance(space, Responses) else None
        self._excess = 0.0
        return True

    def _present_load(self) -> Array:
        """Return the owned rows of ℓ. They are kept while L is as it was."""
        dofs, null_space, form = self._kept.dofs, self._kept.null_space, self._statement.L
        if self._load and not total(dofs.comm, not self._load[0].is_current()):
            return self._load[1]
        load = dolfinx.fem.assemble_vector(form).array[:, None]
        if total(dofs.comm, not np.isfinite(load).all()):
            raise InputError(NOT_FINITE)
        load = dofs.summed_in_place(null_space.balanced(load) if null_space.count else load)
        self._load = Snapshot(form), load
        return load


class VoxelMethod(CycleMethod):
    """The same when nobody has asked for it: on voxels alone, and to the fine solution."""

    subject = "the iteration on voxels "
    is_multiscale = False

    def __init__(self, fine: FineProblem, nullspace: NullSpaceLike, voxels: VoxelReader) -> None:
        super().__init__(fine.statement, nullspace, fine.options, None, voxels)
        self._fine, self._voxels = fine, voxels

    def suits(self) -> bool:
        """Tell whether the form fits, and no factor has come to pay for its matrix."""
        if not self._fine.leaves_choice or self._voxels.read() is None:
            return False
        kept = self._kept.latest
        has_paid = kept is not None and kept.costs.is_outweighed(self._excess)
        return not (has_paid and kept and self._kept.is_current(kept))

    def solve(self, tolerance: float | None) -> Outcome:
        """Iterate as far as the other fine methods do."""
        outcome = super().solve(TOLERANCE)
        reason, warnings = "the cells are equal boxes, which need no matrix", outcome.warnings[1:]
        return dataclasses.replace(outcome, reason=reason, warnings=warnings)

    def _charge(self, kept: Prepared, steps: int) -> None:
        self._excess += 0.0 if kept.grains else kept.costs.excess("voxels", steps)

    def for_loads(self, count: int) -> Prepared | None:
        """Return the cycle, unless a factor would cost less."""
        if not self.suits():
            return None
        kept = self._kept.prepare()
        pays = kept.costs.factor_pays_on_voxels(kept.cg.calibration_steps, count)
        return None if pays and not kept.grains else kept
