"""The fine IPCDG problem, and the ideal method, which follows from it."""

import functools
from typing import Any

import numpy as np
import scipy.sparse

from felod_dolfinx.ipcdg.loads import BoundaryData
from felod_dolfinx.ipcdg.system import FineSystem
from felod_dolfinx.models.interface import Operator
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.halo import Halo
from felod_dolfinx.runtime.ksp import (
    LinearSolver,
    petsc_matrix,
    pinned_matrix,
    saddle_point_matrix,
    saddle_point_scaling,
)
from felod_dolfinx.runtime.multigrid import multigrid_solver
from felod_dolfinx.runtime.options import SolverOptions
from felod_dolfinx.runtime.parallel import rank_ranges, sum_rows, total
from felod_dolfinx.solvers.engine import Field, Load, samples_of
from felod_dolfinx.solvers.settings import Settings
from felod_dolfinx.wells.model import WellModel

#: From so many unknowns in 3D, the fine problem goes to multigrid unless the user names a solver.
#: The penalty on Γ slows multigrid, so with it that takes `_WITH_PENALTY` times as many.
ITERATED_FROM, _WITH_PENALTY = 60_000, 8


class FineEngine:
    """Solves the fine problem.

    Attributes:
        iterates: Whether by multigrid. If not, the matrix is assembled from the UFL forms on the
            two submeshes, and factorised.
    """

    is_cheap, corrects_source = False, True

    def __init__(self, system: FineSystem, wells: WellModel, options: SolverOptions) -> None:
        self.system, self.model, self.wells, mesh = system, system, wells, system.mesh
        self._options, chosen = options, {"ksp_type", "pc_type"} & set(options.values)
        penalised = mesh.has_jumps and mesh.inside.any() and not mesh.inside.all()
        large = mesh.dim == 3 and system.free_size >= ITERATED_FROM * _WITH_PENALTY ** int(
            penalised
        )
        self.iterates = large and system.definite and not (chosen or system.is_split)
        if self.iterates:
            self.local = system.stiffness.to_sparse()
        else:
            self.local = system.sealed.forms().assemble(mesh.cells, mesh.dofs.size)
            self.local += scipy.sparse.diags_array(system.boundary.conductances.sum(axis=1))

    def solver_with(self, term: Any, *, floating: bool) -> LinearSolver:
        """Set up a KSP for the matrix plus some owned rows, which may leave it `floating`."""
        system, rows, name = self.system, self.stiffness_rows(), "the reference problem"
        groups = system.null_space.of_dofs[: system.dofs.owned]
        rows = rows if term is None else rows + term
        if self.iterates:  # right angles give zeros up to round-off, which slow every sweep
            sizes = np.abs(rows.diagonal(system.dofs.first)).repeat(np.diff(rows.indptr))
            rows.data[np.abs(rows.data) < 1e-15 * sizes] = 0.0
            rows.eliminate_zeros()
        matrix = pinned_matrix(system.comm, rows, groups, system.null_space.count * floating)
        if self.iterates:
            return multigrid_solver(matrix, name=name, options=self._options)
        return LinearSolver(matrix, name=name, options=self._options, definite=system.definite)

    @functools.cached_property
    def solver(self) -> LinearSolver:
        """The KSP of the matrix. Collective on first use."""
        return self.solver_with(None, floating=True)

    def stiffness_rows(self) -> Any:
        """Return the owned rows of the matrix; those of fixed unknowns hold the diagonal alone."""
        return self.system.constrained_rows(self.local)

    def volume_rows(self, operator: Operator) -> Any:
        """Return the owned rows of a volume term; those of fixed unknowns are empty."""
        return self.system.constrained_rows(operator.to_sparse(), diagonal=0.0)

    def expand(self, coefficients: Array) -> Array:
        """Return the values at the local unknowns."""
        return (
            self.system.mesh.dofs.with_ghosts(coefficients) * ~self.system.boundary.fixed[:, None]
        )

    def restrict(self, load: Array) -> Array:
        """Return the owned rows of loads, zero at the fixed unknowns."""
        return self.system.mesh.dofs.summed(load * ~self.system.boundary.fixed[:, None])

    def particular(self, source: Array | None, boundary: BoundaryData, rates: Array) -> Array:
        """Return the fixed values."""
        return boundary.values[:, None]

    def outflows(self, loads: Array, values: Array) -> Array:
        """Return the residual at each fixed part's unknowns, and c u for each exchange."""
        boundary, residual = self.system.boundary, loads - self.local @ values
        flows = [boundary.shares.T @ residual, boundary.conductances.T @ values]
        return total(self.system.comm, np.vstack(flows))

    def solve(self, load: Load) -> Field:
        """Solve for all columns."""
        system = self.system
        vectors, values = (
            load.vectors(system, self.wells),
            np.outer(system.boundary.values, load.boundary),
        )
        values += self.expand(self.solver.solve(self.restrict(vectors - self.local @ values)))
        outflows = self.outflows(vectors, values)
        return Field(samples_of(system, self.wells, values), lambda: values, lambda: outflows)


class IdealEngine:
    """The ideal method: the reference minus the solution in W for the uncorrected loads.

    Args:
        system: The fine problem.
        wells: Its wells.
        options: PETSc options.
        settings: They tell what has correctors.
    """

    is_cheap = False

    def __init__(
        self,
        system: FineSystem,
        wells: WellModel,
        options: SolverOptions,
        settings: Settings,
    ) -> None:
        self.system, self.wells = system, wells
        self.corrects_source, self._corrects_wells = (
            settings.source_correctors,
            settings.well_correctors,
        )
        self.fine = FineEngine(system, wells, options)
        self.fine.solver  # noqa: B018  (its set-up is part of the offline stage)
        mesh, parts = system.mesh, system.decomposition
        if system.is_split:  # W would tie the compartments together
            return
        self._free = ~mesh.in_fine_region & ~system.boundary.fixed
        free = np.flatnonzero(self._free)
        constraints = parts.constraint_matrix()[:, free]
        constraints.eliminate_zeros()
        hats = np.flatnonzero(np.diff(constraints.indptr))

        # A rank's rows are its free unknowns of Ω₂, and then a multiplier for each of its hats.
        halo = Halo(system.comm, parts.function_ranges, hats)
        owned = self._free[: mesh.dofs.owned], halo.add(np.ones(len(hats))) > 0
        counts = [int(mask.sum()) for mask in owned]
        ranges = rank_ranges(system.comm, sum(counts))
        numbers = ranges[system.comm.rank] + np.cumsum(np.concatenate(owned)) - 1
        of_dofs, of_hats = np.split(numbers, [mesh.dofs.owned])
        numbers = np.append(mesh.dofs.with_ghosts(of_dofs)[free], halo.fetch(of_hats))

        diagonal = mesh.dofs.with_ghosts(mesh.dofs.summed(self.fine.local.diagonal()))[free]
        local = saddle_point_matrix(
            self.fine.local[free][:, free], constraints[hats], diagonal=diagonal
        )
        rows, self._multipliers = sum_rows(system.comm, local, numbers, ranges), counts[1]
        sums = total(system.comm, [np.log(np.abs(diagonal)).sum(), len(diagonal)])
        stiffness = np.exp(sums[0] / max(1.0, sums[1]))
        self._solver = LinearSolver(
            petsc_matrix(system.comm, rows),
            name="the ideal method",
            options=options.for_saddle_point(),
            definite=False,
            scaling=saddle_point_scaling(stiffness, *counts),
        )

    def solve(self, load: Load) -> Field:
        """Solve for all columns."""
        mesh, reference = self.system.mesh, self.fine.solve(load)
        if self.system.is_split:
            return reference
        vectors = self.wells.loads @ (load.rates * (not self._corrects_wells))
        if not self.corrects_source and (sources := load.sources(self.system)) is not None:
            vectors += sources
        owned, free = mesh.dofs.summed(vectors), self._free[: mesh.dofs.owned]
        rhs = np.vstack([owned[free], np.zeros((self._multipliers, owned.shape[1]))])
        error = np.zeros(owned.shape)
        error[free] = self._solver.solve(rhs)[: free.sum()]
        values = reference.values() - mesh.dofs.with_ghosts(error)
        # The error is orthogonal to the corrected boundary functions, so the flows are exact.
        return Field(
            samples_of(self.system, self.wells, values), lambda: values, reference.outflows
        )
