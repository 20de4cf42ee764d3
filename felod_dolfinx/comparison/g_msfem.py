"""G-MsFEM: local Green functions at the wells, and oversampled MsFEM for the rest."""

import numpy as np

from felod_dolfinx.comparison.oversampling import (
    BrokenSolver,
    CoarseProblem,
    lattice_system,
    oversampled_basis,
    stiffness_times,
    without_fine_region,
)
from felod_dolfinx.linalg.ksp import LinearSolver, petsc_matrix
from felod_dolfinx.linalg.options import Options, PetscOptions
from felod_dolfinx.models.data import Load
from felod_dolfinx.models.ipcdg.forms import Penalty
from felod_dolfinx.models.ipcdg.on_lattice import LatticeSystem
from felod_dolfinx.problem.diffusion import DiffusionProblem
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.exceptions import InputError
from felod_dolfinx.runtime.halo import Halo
from felod_dolfinx.runtime.parallel import sum_rows, total
from felod_dolfinx.solve.problem_solver import ProblemSolver, solving
from felod_dolfinx.solve.solver import Result


class _Green(BrokenSolver):
    """Works on the mesh with Ω₁ empty; `region` marks the cells of the Green functions."""

    def __init__(
        self,
        system: LatticeSystem,
        region: Array,
        layers: int,
        nodal: bool,
        options: PetscOptions,
    ) -> None:
        super().__init__(system, options)
        mesh = system.mesh
        self.functions = oversampled_basis(system, layers, options.of("patch"), nodal)
        self._vertices = mesh.outer_dofs[:, mesh.lattice.corners]
        volume = self.functions.mT @ stiffness_times(
            system, np.arange(len(mesh.outer)), self.functions
        )
        self._coarse = CoarseProblem(
            system, self.functions, [(volume, self._vertices)], options.of("coarse")
        )

        sharing = np.bincount(mesh.outer_dofs.ravel(), minlength=mesh.dofs.size)
        self._sharing = mesh.dofs.summed(sharing[:, None] * 1.0)
        within = ~system.fixed_entities
        within[mesh.topology.entities[~region, 1:]] = False
        free = within.repeat(2)[mesh.dof_keys]
        if total(mesh.comm, self.wells.loads[~free & ~system.fixed].nnz):
            raise InputError("G-MsFEM needs every well inside the fine region. Extend it.")
        self._green = self._green_functions(within.repeat(2), np.flatnonzero(free), options)
        positions = np.flatnonzero(region[mesh.outer])
        dofs = mesh.outer_dofs[positions]
        fluxes = -stiffness_times(system, positions, self._green[dofs]) * ~free[dofs][:, :, None]
        self._flux_loads = np.zeros(self._green.shape)
        np.add.at(
            self._flux_loads, self._vertices[positions], self.functions[positions].mT @ fluxes
        )

    def _green_functions(self, chosen: Array, dofs: Array, options: PetscOptions) -> Array:
        """Solve for a unit rate at each well, on the fine unknowns inside the region."""
        mesh = self.model.mesh
        ranges = mesh.numbering.count_before(chosen, mesh.dofs.ranges)
        numbers = mesh.numbering.count_before(chosen, mesh.dofs.numbers_of(dofs))
        rows = sum_rows(mesh.comm, self.model.stiffness.to_sparse()[dofs][:, dofs], numbers, ranges)
        solver = LinearSolver(
            petsc_matrix(mesh.comm, rows),
            name="the Green functions",
            options=options.of("patch"),
        )
        halo, values = Halo(mesh.comm, ranges, numbers), np.zeros(self.wells.loads.shape)
        values[dofs] = halo.fetch(solver.solve(halo.add(self.wells.loads[dofs].toarray())))
        return values

    def solve(self, load: Load) -> Result:
        mesh = self.model.mesh
        rhs, green = self._flux_loads @ load.rates, self._green @ load.rates
        if load.has_data:
            sources = load.of_data(mesh.dofs.size)
            # Each cell takes an equal share of the load on a node that it shares with others.
            shares = mesh.dofs.with_ghosts(mesh.dofs.summed(sources) / self._sharing)
            np.add.at(rhs, self._vertices, self.functions.mT @ shares[mesh.outer_dofs])
        nodal = self._coarse.solve(rhs)
        return self.broken(
            lambda cells: self._coarse.corner_values(nodal, cells) + green[mesh.cells[cells]],
        )


class GMsFEM(ProblemSolver):
    """The paper's G-MsFEM, for 2D problems with zero boundary data.

    Each well's Green function is computed on the fine mesh of the problem's fine region, with
    zero on its rim. The rest of u is found by oversampled MsFEM on the whole coarse mesh, loaded
    with those functions' fluxes through the rim.

    Args:
        problem: The problem. Its wells lie inside the fine region.
        oversampling: The rings of coarse cells around a cell on which its functions are computed.
        nodal: Whether those are 1 at one corner of the cell and 0 at the others.
        well_model: "green", as in the paper, or "peaceman".
        petsc_options: As for `FELOD`.
        petsc_options_prefix: As for `FELOD`.

    Note:
        The constructor is collective.
    """

    def __init__(
        self,
        problem: DiffusionProblem,
        *,
        oversampling: int = 1,
        nodal: bool = True,
        well_model: str = "green",
        petsc_options: Options | None = None,
        petsc_options_prefix: str | None = None,
    ) -> None:
        plain = without_fine_region(lattice_system(problem, Penalty(), well_model))
        with solving(plain.comm, petsc_options, petsc_options_prefix) as options:
            super().__init__(_Green(plain, problem.mesh.inside, oversampling, nodal, options), {})
