"""The fine IPCDG problem, and the ideal method, which follows from it."""

import functools
from typing import Any

import numpy as np
import scipy.sparse

from felod_dolfinx.decomposition.interface import Operator
from felod_dolfinx.linalg.ksp import (
    LinearSolver,
    petsc_matrix,
    pinned_matrix,
    saddle_point_matrix,
    saddle_point_scaling,
)
from felod_dolfinx.linalg.multigrid import multigrid_solver, without_round_off
from felod_dolfinx.linalg.options import SolverOptions
from felod_dolfinx.lod.settings import Settings
from felod_dolfinx.models.ipcdg.loads import BoundaryData
from felod_dolfinx.models.ipcdg.system import FineSystem
from felod_dolfinx.models.ipcdg.wells.model import WellModel
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.halo import Halo
from felod_dolfinx.runtime.parallel import rank_ranges, sum_rows, total
from felod_dolfinx.solve.engine import Field, Load, samples_of


class FineEngine:
    """Solves the fine problem.

    Args:
        system: The fine problem.
        wells: Its wells.
        options: PETSc options.
        tolerance: The relative residual that multigrid reaches.

    Attributes:
        iterates: Whether by multigrid, as for large 3D problems unless the options name a solver.
            If not, the matrix is assembled from the UFL forms on the two submeshes, and factorised.
    """

    is_cheap, corrects_source = False, True

    def __init__(
        self, system: FineSystem, wells: WellModel, options: SolverOptions, tolerance: float = 1e-9
    ) -> None:
        self.system, self.model, self.wells = system, system, wells
        self._options, self.tolerance = options, tolerance
        chosen = {"ksp_type", "pc_type"} & set(options.values)
        self.iterates = system.suits_multigrid and system.definite and not chosen

    @functools.cached_property
    def local(self) -> Any:
        """This rank's part of the matrix. Collective on first use."""
        system, mesh = self.system, self.system.mesh
        if self.iterates or not mesh.matches:
            return system.sealed.stiffness.to_sparse()
        local = system.sealed.forms().assemble(mesh.cells, mesh.dofs.size)
        return local + scipy.sparse.diags_array(system.boundary.conductances.sum(axis=1))

    def solver_with(self, term: Any, *, floating: bool) -> LinearSolver:
        """Set up a KSP for the matrix plus some owned rows, which may leave it `floating`."""
        system, rows, name = self.system, self.stiffness_rows(), "the reference problem"
        groups = system.null_space.of_dofs[: system.dofs.owned]
        rows = rows if term is None else rows + term
        rows = without_round_off(rows, system.dofs.first) if self.iterates else rows
        matrix = pinned_matrix(system.comm, rows, groups, system.null_space.count * floating)
        if self.iterates:
            return multigrid_solver(
                matrix,
                name=name,
                options=self._options,
                twins=system.twins,
                tolerance=self.tolerance,
            )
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
        self._options = options
        self._free = ~system.mesh.in_fine_region & ~system.boundary.fixed
        if not self.fine.iterates:  # the factorisations are the offline stage
            self.fine.solver, None if system.is_split else self._in_fine_scales  # noqa: B018

    def is_exact_for(self, source: Array | None) -> bool:
        """Tell whether all loads have correctors, so that the solution is the fine one."""
        wells = self._corrects_wells or not self.wells.outside.any()
        return wells and (self.corrects_source or source is None)

    @functools.cached_property
    def _in_fine_scales(self) -> tuple[LinearSolver, int]:
        """The solver of the saddle point problem for W, and this rank's number of multipliers."""
        system, mesh, parts = self.system, self.system.mesh, self.system.decomposition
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
        rows = sum_rows(system.comm, local, numbers, ranges)
        sums = total(system.comm, [np.log(np.abs(diagonal)).sum(), len(diagonal)])
        stiffness = np.exp(sums[0] / max(1.0, sums[1]))
        solver = LinearSolver(
            petsc_matrix(system.comm, rows),
            name="the ideal method",
            options=self._options.for_saddle_point(),
            definite=False,
            scaling=saddle_point_scaling(stiffness, *counts),
        )
        return solver, counts[1]

    def solve(self, load: Load) -> Field:
        """Solve for all columns."""
        mesh, reference = self.system.mesh, self.fine.solve(load)
        if self.system.is_split:  # W would tie the compartments together
            return reference
        vectors = self.wells.loads @ (load.rates * (not self._corrects_wells))
        if not self.corrects_source and (sources := load.sources(self.system)) is not None:
            vectors += sources
        owned, free = mesh.dofs.summed(vectors), self._free[: mesh.dofs.owned]
        if not total(mesh.comm, owned[free].any()):
            return reference
        (solver, multipliers), error = self._in_fine_scales, np.zeros(owned.shape)
        rhs = np.vstack([owned[free], np.zeros((multipliers, owned.shape[1]))])
        error[free] = solver.solve(rhs)[: free.sum()]
        values = reference.values() - mesh.dofs.with_ghosts(error)
        # The error is orthogonal to the corrected boundary functions, so the flows are exact.
        return Field(
            samples_of(self.system, self.wells, values), lambda: values, reference.outflows
        )
