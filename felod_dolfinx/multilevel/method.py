"""The offline stage of the compact basis from top to bottom, and when it is run again.

The basis of `lod/method.py` is accurate by itself, and dense. This one is rough, and as sparse
as the fine matrix. A few steps of conjugate gradients do the rest.

1. Lay a grid of cells that are three or four fine ones wide.
2. On the patch of each cell T, which reaches half a cell further, solve (3.14) for the correctors
   q_T(v) of its hats v. In 3D they wait until enough steps have been taken to pay for them.
3. The basis functions are v - Σ_T q_T(v) as in (3.16), with the Galerkin matrix of (3.17).
4. If stiff grains leave the cycle slow, factorise the stiff part.

On `Voxels`, hats that are cut where the material is weak do the work of step 2.
"""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from felod_dolfinx.linalg import costs
from felod_dolfinx.linalg.blocks import BlockMatrix, in_lanes
from felod_dolfinx.linalg.cholesky.whole import Factor
from felod_dolfinx.linalg.options import PetscOptions
from felod_dolfinx.multilevel.correctors import Patches, corrections, link_loads
from felod_dolfinx.multilevel.cycle import CompactBasis, Cycle, FineMatrix, ritz_values
from felod_dolfinx.multilevel.grid import grid_for, neighbourhoods
from felod_dolfinx.multilevel.nodes import Nodes
from felod_dolfinx.multilevel.pieces import CutHats
from felod_dolfinx.multilevel.stiff import LOCKING, extremes, stiff_part
from felod_dolfinx.multilevel.voxels import Voxels
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.environment import require_memory
from felod_dolfinx.runtime.exceptions import InputError
from felod_dolfinx.runtime.parallel import total

#: H/h for a scalar, and for several components, whose stiff grains can also rotate.
_RATIOS = 4, 3
#: Patches may hold so many times the nodes that they would on a uniform mesh.
_CROWDING = 16
#: Below this contrast on the diagonal, correctors gain nothing in 3D.
_ROUGH = 12.0
#: Grains have locked the coarse space if so many steps find an eigenvalue of P A below this.
_PROBE_STEPS, _LOCKED = 10, 0.035
#: Up to this contrast, blocks of loads go through the cycle in single precision.
_SINGLE = 1e4


@dataclass
class Inverse:
    """A symmetric positive approximation of A⁻¹ at the free unknowns.

    Attributes:
        cycle: That of A.
        basis: Its first.
        single_from: From so many columns on, loads take it in single precision.
        stiff: The factor of the stiff part with A's rows there, if there is one.
        steps: The work that it has done, in steps of one column.
    """

    cycle: Cycle
    basis: CompactBasis | CutHats
    single_from: float
    stiff: tuple[Factor, BlockMatrix] | None
    steps: float = 0.0

    def apply(self, load: Array) -> Array:
        """Apply it to columns of owned rows. Collective."""
        self.steps += max(1.0, costs.IN_A_BLOCK * load.shape[1])
        return in_lanes(self._apply, load, len(self.basis.functions.size))

    @contextlib.contextmanager
    def in_double(self) -> Iterator[None]:
        """Be linear to round-off in the block, as GMRES needs."""
        before, self.single_from = self.single_from, np.inf
        try:
            yield
        finally:
            self.single_from = before

    def _apply(self, load: Array) -> Array:
        count = load.shape[1] // len(self.basis.functions.size)
        if self.stiff is None:
            return (self.cycle.in_single if count >= self.single_from else self.cycle.apply)(load)
        factor, rows = self.stiff
        dofs = factor.plan.dofs

        def on_stiff_part(rest: Array) -> Array:
            values = factor.solve(dofs.as_parts(rest.reshape(-1, count)))
            return values[: dofs.owned].reshape(rest.shape)

        # x = S ℓ,   x += P (ℓ - A x),   x += S (ℓ - A x).
        x = on_stiff_part(load)
        x += self.cycle.apply(load - rows.transposed_times(x))
        return x + on_stiff_part(rows.times(x, -1.0, load))  # type: ignore[no-any-return]


class Driver:
    """Keeps a cycle up to date with a matrix. The methods are collective.

    Args:
        nodes: The fine nodes.
        options: The PETSc options.
        correctors: "always" or "never". With "auto" they are built where they pay.

    Attributes:
        stage: The preconditioner for the latest matrix, which may be that of an earlier one.
        is_crowded: Whether the mesh has proved too strongly graded for patches of equal size.
        patches: The number of patch problems solved.
        builds: How many cycles were built.
    """

    stage: Inverse

    def __init__(self, nodes: Nodes, options: PetscOptions, correctors: str = "auto") -> None:
        self._nodes, self._options, self._correctors = nodes, options, correctors
        self._comm, self._x = nodes.index.comm, nodes.x[: nodes.index.owned]
        self.is_crowded = False
        self.patches = self.builds = 0
        self._free: Array | None = None
        self._floats, self._contrast = False, 1.0
        #: What the cycle's own matrix was like, and the steps that were taken on that.
        self._diagonal, self._smooth_energy, self._own_steps = np.empty(0), 1.0, np.inf
        self._smooth: Array | None = None
        #: The diagonal for which the correctors were made, if the basis has any.
        self._corrected: Array | None = None

    @property
    def is_corrected(self) -> bool:
        """Whether the basis has correctors."""
        return self._corrected is not None

    # When to build -------------------------------------------------------------------------------

    def follow(self, matrix: FineMatrix, free: Array, floats: bool) -> None:
        """Take a new matrix. Keep the cycle, or else its basis, as long as that pays.

        Args:
            matrix: A, whose entries should be of size one.
            free: The mask of the owned nodes' free unknowns.
            floats: Whether it has a null space.
        """
        self._matrix = matrix
        if self._free is None or total(self._comm, (free != self._free).any()):
            self._build(free, floats, None)
            return
        # The diagonal shows a new material, and a smooth function's energy a new mass term.
        change = self._change(self._diagonal, free)
        if self._smooth is not None:
            share = self._energy(self._smooth) / self._smooth_energy
            change = max(change, share, 1 / share) if share > 0 else np.inf
        # Neither shows everything, so no cycle serves other matrices for ever.
        self._own_steps = min(self._own_steps, self.stage.steps)
        is_young = self.stage.steps - self._own_steps <= costs.STALE_STEPS or change == 1
        if change <= costs.STALE_CYCLE and is_young and floats == self._floats:
            return
        serves = self._corrected is None or self._change(self._corrected, free) <= costs.STALE_BASIS
        is_brisk = serves and 0 < self._own_steps <= costs.BRISK and self.stage.stiff is None
        self._build(free, floats, self.stage.basis if serves else None, is_brisk=is_brisk)

    def expect(self, steps: float) -> None:
        """Build the correctors in 3D, if the steps so far and so many more pay for them."""
        is_due = self.stage.steps + steps >= costs.CORRECTORS and self._contrast > _ROUGH
        if not is_due or self._correctors != "auto" or self.is_corrected or self._free is None:
            return
        with contextlib.suppress(InputError):  # they do not fit the memory
            basis = self._basis(self._free, corrects=True)
        if self.is_corrected:
            self._build(self._free, self._floats, basis)
        else:  # the hats have served so far
            self._correctors, self.is_crowded = "never", False

    def _change(self, earlier: Array, free: Array) -> float:
        """Return the largest factor by which a diagonal entry has risen or fallen."""
        shares = self._matrix.diagonal[free] / earlier[free]
        most = max(shares.max(initial=1.0), 1 / shares.min(initial=1.0))
        return float(self._comm.allreduce(most, MPI.MAX))

    def _energy(self, x: Array) -> float:
        return float(total(self._comm, np.vdot(x, self._matrix.times(x))))

    # The offline stage ---------------------------------------------------------------------------

    def _build(
        self,
        free: Array,
        floats: bool,
        basis: CompactBasis | CutHats | None,
        *,
        is_brisk: bool = False,
    ) -> None:
        """Take steps 1 to 4, or the last two with a kept basis."""
        matrix, nodes, self._free = self._matrix, self._nodes, None  # it may fail half way
        if basis is None and isinstance(matrix, Voxels):
            basis, self._corrected = CutHats.on(matrix, free), matrix.diagonal
        elif basis is None:
            is_flat = self._x.shape[1] < 3
            corrects = self._correctors == "always" or (self._correctors == "auto" and is_flat)
            basis = self._basis(free, corrects=corrects)
        soft, hard = extremes(matrix, free)
        is_brisk = is_brisk and hard / soft < _ROUGH * self._contrast
        self._contrast, stiff, options = hard / soft, None, self._options.of("coarse")
        cycle = Cycle(matrix, free, nodes.keys, basis, options, floats)
        if self._contrast > LOCKING and not is_brisk and isinstance(matrix, BlockMatrix):
            ritz = (
                [0.0]
                if floats
                else ritz_values(matrix, cycle.apply, free, nodes.keys, _PROBE_STEPS)
            )
            stiff = stiff_part(matrix, free, self._x, soft) if ritz[0] < _LOCKED else None
        single_from = 2 if self._contrast <= _SINGLE and not floats else np.inf
        self.stage = Inverse(cycle, basis, 1 if isinstance(matrix, Voxels) else single_from, stiff)

        self._diagonal, self._own_steps = matrix.diagonal, np.inf
        self._smooth = None if floats else cycle.apply(matrix.diagonal * free)
        self._smooth_energy = 1.0 if self._smooth is None else self._energy(self._smooth)
        self._free, self._floats, self.builds = free, floats, self.builds + 1

    def _basis(self, free: Array, *, corrects: bool) -> CompactBasis:
        matrix, index, x, comm = self._matrix, self._nodes.index, self._x, self._comm
        assert isinstance(matrix, BlockMatrix)
        n, dim, ratio = free.shape[1], x.shape[1], _RATIOS[free.shape[1] > 1]
        needed = 8 * n**2 * index.size * (4**dim + 6 * 3**dim if corrects else 4 * 3**dim)
        require_memory(comm, needed, "The offline stage", "Use a coarser mesh, or add machines.")

        lower, reaches = neighbourhoods(
            matrix.offsets, matrix.indices, matrix.columns.with_ghosts(x)
        )
        grid, windows, self._corrected = grid_for(comm, x, reaches, ratio), None, None
        if corrects:
            loads, cells = link_loads(grid, matrix, free, x)
            patches = Patches(grid, index, cells, x, lower, self._nodes.keys)
            self.is_crowded = patches.crowding > _CROWDING * (2 * ratio) ** dim
        if corrects and not self.is_crowded:
            windows = corrections(patches, matrix, free, loads, self._options.only_for("patch"))
            self.patches, self._corrected = self.patches + patches.count, matrix.diagonal
        # (3.16): B v = v - Σ_T q_T(v).
        return CompactBasis(grid, *grid.basis(comm, x, free, windows))
