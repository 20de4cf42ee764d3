"""Overlapping Schwarz on the patches: the fine level that completes the multiscale space."""

import dataclasses

import numpy as np

from felod_dolfinx.correctors.condensation import CondensedCells, Condenser
from felod_dolfinx.correctors.condensed import patch_ksp
from felod_dolfinx.correctors.interiors import Interiors
from felod_dolfinx.correctors.localization import Localization, default_stretch
from felod_dolfinx.correctors.patches import Layout, Patch
from felod_dolfinx.ipcdg.system import FineSystem
from felod_dolfinx.runtime.arrays import Array, distinct
from felod_dolfinx.runtime.environment import memory_per_rank
from felod_dolfinx.runtime.ksp import LinearSolver
from felod_dolfinx.runtime.options import SolverOptions
from felod_dolfinx.runtime.parallel import Halo, on_all_ranks

#: The share of a rank's memory in which factors are kept; the others are made anew at each use.
_KEPT_SHARE = 0.2
_BRIEF_BYTES = 5e7


class Schwarz:
    """Sums exact, unconstrained solves on overlapping patches of Ω₂.

    Ω₁ needs no patch, as all its unknowns are in the multiscale space.

    Args:
        system: The fine problem.
        interiors: The factors of its coarse cells.
        options: Those of the patches' KSPs.
        layers: The overlap. Default: 2 in 2D, and 1 in 3D.
        brief: Whether only a few applications will follow. It then spares memory.

    Note:
        The constructor and `apply` are collective.
    """

    def __init__(
        self,
        system: FineSystem,
        interiors: Interiors,
        options: SolverOptions,
        *,
        layers: int | None = None,
        brief: bool = False,
    ) -> None:
        self._mesh = mesh = system.mesh
        self._interiors, self._options = interiors, options
        # Wider patches overlap more of each other, which costs iterations instead of saving them.
        localization = Localization(
            layers or 4 - mesh.dim, 6 - mesh.dim, False, default_stretch(system.problem, 1)
        )
        layout = Layout(mesh, system.boundary.fixed_entities, localization)
        own = layout.assign(np.arange(len(layout)), mesh.comm.size)[mesh.comm.rank]
        self._cells = CondensedCells(
            Condenser(system, self._interiors), mesh.outer, layout.cells_of(own)
        )
        self._patches = [_anchored(layout.patch(k, constrained=False)) for k in own.tolist()]
        dofs = distinct(np.concatenate([own[:0], *(patch.dofs for patch in self._patches)]))
        self._halo = Halo(mesh.comm, mesh.dofs.ranges, dofs)
        self._rows = [np.searchsorted(dofs, patch.dofs) for patch in self._patches]
        self._kept: dict[int, LinearSolver] = {}
        self._room = min(
            _KEPT_SHARE * memory_per_rank(mesh.comm),
            _BRIEF_BYTES / mesh.comm.size if brief else np.inf,
        )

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
        mesh = self._mesh
        condensed = self._interiors.condense(residual)
        gathered = self._halo.fetch(mesh.summed(condensed[: mesh.dofs.size]))
        sums = np.zeros(gathered.shape)
        with on_all_ranks(mesh.comm):
            for patch, rows in zip(self._patches, self._rows, strict=True):
                if len(rows):
                    sums[rows] += self._solver(patch).solve(gathered[rows])
        condensed[: mesh.dofs.size], condensed[mesh.dofs.size :] = (
            mesh.with_ghosts(self._halo.add(sums)),
            0,
        )
        return mesh.with_ghosts(self._interiors.extend(condensed, residual)[: mesh.dofs.owned])


def _anchored(patch: Patch) -> Patch:
    """Hold a floating patch at one unknown; the constant is in the multiscale space."""
    if not patch.floating:
        return patch
    index = np.where(patch.index == len(patch.dofs) - 1, -1, patch.index)
    return dataclasses.replace(patch, dofs=patch.dofs[:-1], index=index, floating=False)
