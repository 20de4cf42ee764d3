"""The ideal method, which has no localisation."""

import functools

import numpy as np

from felod_dolfinx.decomposition.interpolation import constraint_columns
from felod_dolfinx.linalg.ksp import (
    LinearSolver,
    petsc_matrix,
    saddle_point_matrix,
    saddle_point_scaling,
)
from felod_dolfinx.linalg.options import PetscOptions
from felod_dolfinx.lod.settings import Settings
from felod_dolfinx.models.data import Data, Load
from felod_dolfinx.models.space import Space
from felod_dolfinx.runtime.halo import Halo
from felod_dolfinx.runtime.parallel import rank_ranges, sum_rows, total
from felod_dolfinx.solve.solver import Result, Solver

NO_PATCHES = 'A tolerance needs patches. Give a number of layers, not "ideal".'


class IdealSolver(Solver):
    """Solves (3.7) with no basis.

    By (3.10) and (3.11), its solution is the fine one minus the solution in W for the loads that
    have no correctors.
    """

    is_galerkin = False

    def __init__(self, space: Space, settings: Settings, options: PetscOptions) -> None:
        super().__init__(space, settings, options)
        parts = self.model.decomposition
        self._free = parts.values_out(1.0 * parts.is_corrected[: parts.dofs.owned]) > 0
        if not self.fine.iterates and not self.model.leaks:  # it is part of the offline stage
            self._in_fine_scales  # noqa: B018

    def is_exact_for(self, data: Data | None) -> bool:
        """Tell whether all loads have correctors, so that the solution is the fine one."""
        wells = self.settings.well_correctors or not self.wells.outside.any()
        return wells and (self.settings.source_correctors or data is None or data.source is None)

    @functools.cached_property
    def _in_fine_scales(self) -> tuple[LinearSolver, int]:
        """The solver of the saddle point problem for W, and this rank's number of multipliers."""
        dofs, parts = self.model.dofs, self.model.decomposition
        free = np.flatnonzero(self._free)
        columns = constraint_columns(parts)
        columns.resize(dofs.size, parts.function_count)
        constraints = columns[free].T.tocsr()
        constraints.eliminate_zeros()
        hats = np.flatnonzero(np.diff(constraints.indptr))

        # A rank's rows are its free unknowns of Ω₂, and then a multiplier for each of its hats.
        halo = Halo(dofs.comm, parts.function_ranges, hats)
        owned = self._free[: dofs.owned], halo.add(np.ones(len(hats))) > 0
        counts = [int(mask.sum()) for mask in owned]
        ranges = rank_ranges(dofs.comm, sum(counts))
        numbers = ranges[dofs.comm.rank] + np.cumsum(np.concatenate(owned)) - 1
        of_dofs, of_hats = np.split(numbers, [dofs.owned])
        numbers = np.append(dofs.with_ghosts(of_dofs)[free], halo.fetch(of_hats))

        diagonal = dofs.with_ghosts(dofs.summed(self.fine.local.diagonal()))[free]
        local = saddle_point_matrix(
            self.fine.local[free][:, free], constraints[hats], diagonal=diagonal
        )
        rows = sum_rows(dofs.comm, local, numbers, ranges)
        sums = total(dofs.comm, [np.log(np.abs(diagonal)).sum(), len(diagonal)])
        stiffness = np.exp(sums[0] / max(1.0, sums[1]))
        solver = LinearSolver(
            petsc_matrix(dofs.comm, rows),
            name="the ideal method",
            options=self.fine.options.for_saddle_point(),
            definite=False,
            scaling=saddle_point_scaling(stiffness, *counts),
        )
        return solver, counts[1]

    def solve(self, load: Load) -> Result:
        """Solve for all columns."""
        dofs, reference = self.model.dofs, super().solve(load)
        if self.model.leaks:  # W would tie the compartments together
            return reference
        vectors = self.wells.loads @ (load.rates * (not self.settings.well_correctors))
        for column, data in enumerate(() if self.settings.source_correctors else load.data):
            if data is not None and data.source is not None:
                vectors[:, column] += data.source
        owned, free = dofs.summed(vectors), self._free[: dofs.owned]
        if not total(dofs.comm, owned[free].any()):
            return reference
        solver, multipliers = self._in_fine_scales
        rhs = np.vstack([owned[free], np.zeros((multipliers, owned.shape[1]))])
        error = np.zeros(owned.shape)
        error[free] = solver.solve(rhs)[: free.sum()]
        values = reference.values() - dofs.with_ghosts(error)
        # The error is orthogonal to the corrected boundary functions, so the flows are exact.
        return Result(self.samples(values), lambda: values, reference.outflows)
