"""The multiscale space of a problem: the result of the offline stage."""

from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np

from felod_dolfinx.correctors.compute import Correctors, Progress
from felod_dolfinx.correctors.condensation import CondensedCells, Condenser
from felod_dolfinx.correctors.functions import CoarseIndex, Functions, Particulars
from felod_dolfinx.correctors.interiors import Interiors
from felod_dolfinx.ipcdg.operators import FineOperator
from felod_dolfinx.ipcdg.system import FineSystem
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.parallel import total
from felod_dolfinx.space import galerkin
from felod_dolfinx.space.basis import Basis

#: An update subtracts the old terms of the matrix, unless a diagonal entry has shrunk this much.
_CANCELLATION = 100.0


@dataclass(frozen=True)
class MultiscaleSpace:
    """A basis and its stiffness matrix. All methods are collective.

    Attributes:
        system: The fine problem.
        correctors: How the correctors are computed.
        basis: The basis.
        outer_rows: The owned rows of the Galerkin matrix of Ω₂ and Γ.
        peak: The largest that each of its diagonal entries has been since it was summed afresh.
        solved: The number of patch problems that were solved to make this space.
    """

    system: FineSystem
    correctors: Correctors
    basis: Basis
    outer_rows: Any
    peak: Array | None = None
    solved: int = 0

    @classmethod
    def build(
        cls,
        system: FineSystem,
        correctors: Correctors,
        particulars: Particulars,
        progress: Progress | None = None,
    ) -> "MultiscaleSpace":
        """Compute all correctors and the matrix."""
        mesh, layout = system.mesh, correctors.layout
        index, interiors = CoarseIndex(system), Interiors(system)
        condenser, functions = Condenser(system, interiors), Functions(mesh, index, particulars)
        blocks, cells = correctors.compute(
            system, condenser, functions, np.arange(len(layout)), progress
        )
        basis = Basis(mesh, index, interiors, particulars, blocks)
        rows = galerkin.outer_rows(basis, layout, condenser, mesh.outer, cells.energy)
        return cls(system, correctors, basis, rows, solved=len(layout))

    def stiffness_rows(self) -> Any:
        """Return the owned rows of the coarse matrix."""
        return self.outer_rows + galerkin.inner_rows(self.basis, self.system.stiffness)

    def volume_rows(self, operator: FineOperator) -> Any:
        """Return the owned rows of the Galerkin matrix of a volume term."""
        condenser = Condenser(self.system, self.basis.interiors)
        return galerkin.volume_rows(self.basis, self.correctors.layout, condenser, operator)

    def particular_basis(self, particulars: Particulars) -> Basis:
        """Correct other particular functions, with one more pass over the patches."""
        system, old = self.system, self.basis
        blocks = self.correctors.of_particulars(system, old.index, old.interiors, particulars)
        return Basis(system.mesh, old.index, old.interiors, particulars, blocks)

    def updated(self, system: FineSystem, particulars: Particulars) -> "MultiscaleSpace":
        """Return the space of a system that was made from this one's with another coefficient."""
        mesh, layout, old = system.mesh, self.correctors.layout, self.basis
        if particulars.count != old.particulars.count:
            return self.build(system, self.correctors, particulars)
        changed = np.zeros(len(mesh.inside), dtype=bool)
        changed[system.changed] = True
        if particulars is not old.particulars:
            moved = (particulars.loads != old.particulars.loads).tocoo().row + mesh.dofs.first
            changed[np.searchsorted(mesh.numbering.cell_offsets, moved, side="right") - 1] = True
        mesh.comm.Allreduce(MPI.IN_PLACE, changed, op=MPI.LOR)
        clusters = layout.seeing(changed)
        if len(clusters) == 0 and particulars is old.particulars:
            return MultiscaleSpace(system, self.correctors, old, self.outer_rows, self.peak)

        interiors = Interiors(system, old.interiors)
        condenser, functions = Condenser(system, interiors), Functions(mesh, old.index, particulars)
        blocks, cells = self.correctors.compute(system, condenser, functions, clusters)
        blocks += [block for block in old.blocks if block.cluster not in clusters]
        basis = Basis(mesh, old.index, interiors, particulars, blocks)
        affected = layout.cells_of(clusters)
        if 2 * len(affected) < (~mesh.inside).sum():
            own = np.intersect1d(affected, mesh.outer)
            rows = self.outer_rows + galerkin.outer_rows(
                basis, layout, condenser, own, cells.energy
            )
            rows -= _energy_rows(old, self.correctors, Condenser(self.system, old.interiors), own)
            first = int(old.index.ranges[mesh.comm.rank])
            peak = np.maximum(
                self.outer_rows.diagonal(first), 0 if self.peak is None else self.peak
            )
            if not total(mesh.comm, (peak > _CANCELLATION * np.abs(rows.diagonal(first))).any()):
                return MultiscaleSpace(system, self.correctors, basis, rows, peak, len(clusters))
        rows = _energy_rows(basis, self.correctors, condenser, mesh.outer)
        return MultiscaleSpace(system, self.correctors, basis, rows, solved=len(clusters))


def _energy_rows(basis: Basis, correctors: Correctors, condenser: Condenser, own: Array) -> Any:
    cells = CondensedCells(condenser, own, own)
    return galerkin.outer_rows(basis, correctors.layout, condenser, own, cells.energy)
