"""The fine level that completes the multiscale space: Schwarz on patches, or a multigrid cycle."""

from collections.abc import Callable

import numpy as np

from felod_dolfinx.decomposition.interface import Condensation, Operator
from felod_dolfinx.linalg.ksp import LinearSolver
from felod_dolfinx.linalg.options import SolverOptions
from felod_dolfinx.lod.cell_store import CellStore
from felod_dolfinx.lod.localization import Localization, isotropic_map
from felod_dolfinx.lod.patch_ksp import patch_ksp
from felod_dolfinx.lod.patches import Patch, affordable_layout
from felod_dolfinx.lod.space import MultiscaleSpace
from felod_dolfinx.models.interface import FineModel
from felod_dolfinx.models.space import FineSpace
from felod_dolfinx.runtime.arrays import Array, distinct
from felod_dolfinx.runtime.environment import memory_per_rank
from felod_dolfinx.runtime.halo import Halo
from felod_dolfinx.runtime.parallel import on_all_ranks, total

#: The share of a rank's memory in which factors are kept; the others are made anew at each use.
_KEPT_SHARE = 0.2


class Schwarz:
    """Sums exact, unconstrained solves on overlapping patches of Ω₂.

    Ω₁ needs no patch, as all its unknowns are in the multiscale space.

    Args:
        model: The fine model.
        condensation: That of the operator to solve with.
        options: Those of the patches' KSPs.
        known: That operator's condensed cells, if some are at hand.

    Note:
        The constructor and `apply` are collective.
    """

    def __init__(
        self,
        model: FineModel,
        condensation: Condensation,
        options: SolverOptions,
        known: CellStore | None,
    ) -> None:
        self._decomposition = parts = model.decomposition
        self._condensation = condensation
        self._options = options
        comm = model.comm
        # For a scalar, an overlap of one coarse cell halves the factors, and seldom costs a step.
        # Stiff grains that may turn need a whole layer.
        layers = int(model.components > 1)
        width = 3 if parts.cells.corners.shape[2] == 3 else 4
        to_isotropic = isotropic_map(parts.cells.corners, model.typical_tensor)
        layout = affordable_layout(
            parts.cells, Localization(layers, width, to_isotropic=to_isotropic)
        )
        own = layout.assign(np.arange(len(layout)), comm.size)[comm.rank]
        needed = layout.cells_of(own)
        if known is None or total(comm, (known.starts[needed] < 0).any()):
            known = CellStore(parts, condensation, parts.outer, needed)
        self._cells = known
        self._patches = [layout.patch(cluster, constrained=False) for cluster in own.tolist()]
        dofs = distinct(np.concatenate([own[:0], *(patch.dofs for patch in self._patches)]))
        self._halo = Halo(comm, parts.dofs.ranges, dofs)
        self._rows = [np.searchsorted(dofs, patch.dofs) for patch in self._patches]
        self._kept: dict[int, LinearSolver] = {}
        self._room = _KEPT_SHARE * memory_per_rank(comm)

    def _solver(self, patch: Patch) -> LinearSolver:
        if patch.cluster in self._kept:
            return self._kept[patch.cluster]
        solver = patch_ksp(self._cells, patch, self._options, keep=self._room > 0)
        if self._room > 0:
            self._kept[patch.cluster] = solver
            self._room -= solver.factor_bytes
        return solver

    def apply(self, residual: Array) -> Array:
        """Return the correction for this rank's part of residuals."""
        parts, dofs = self._decomposition, self._decomposition.dofs
        residual = parts.loads_in(residual)
        condensed = self._condensation.condense(residual)
        gathered = self._halo.fetch(dofs.summed(condensed[: dofs.size]))
        sums = np.zeros(gathered.shape)
        with on_all_ranks(parts.comm):
            for patch, rows in zip(self._patches, self._rows, strict=True):
                if len(rows):
                    sums[rows] += self._solver(patch).unchecked(gathered[rows])
        condensed[: dofs.size], condensed[dofs.size :] = dofs.with_ghosts(self._halo.add(sums)), 0.0
        return parts.values_out(self._condensation.extend(condensed, residual)[: dofs.owned])


#: From this rank's part of residuals to a correction. Collective.
FineLevel = Callable[[Array], Array]


def fine_level(space: MultiscaleSpace, step: Operator | None = None) -> FineLevel:
    """Set up the cheaper of the two for A, or for the matrix of a time step. Collective."""
    model, stage = space.model, space.stage
    if model.suits_multigrid:
        solver = FineSpace(model, SolverOptions(), operator=step, multigrid=True).solver
        fine = FineSpace(model, SolverOptions())  # unlike the first, it holds no copy of the matrix
        return lambda residual: fine.prolong(solver.precondition(fine.restrict(residual)))
    if step is None:
        return Schwarz(model, stage.basis.condensation, stage.correctors.options, stage.cells).apply
    return Schwarz(
        model, model.decomposition.condensation(step), stage.correctors.options, None
    ).apply
