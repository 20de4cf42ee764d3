"""FE-OMsPGM: fine elements in Ω₁ joined to Petrov-Galerkin MsFEM with oversampling in Ω₂."""

import numpy as np

from felod_dolfinx.comparison.oversampling import (
    BrokenSolver,
    CoarseProblem,
    lattice_system,
    oversampled_basis,
    stiffness_times,
    without_fine_region,
)
from felod_dolfinx.linalg.options import Options, PetscOptions
from felod_dolfinx.models.data import Load
from felod_dolfinx.models.ipcdg.forms import Penalty
from felod_dolfinx.models.ipcdg.on_lattice import LatticeSystem
from felod_dolfinx.problem.diffusion import DiffusionProblem
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.solve.problem_solver import ProblemSolver, solving
from felod_dolfinx.solve.solver import Result


class _Petrov(BrokenSolver):
    def __init__(
        self,
        system: LatticeSystem,
        layers: int,
        nodal: bool,
        options: PetscOptions,
    ) -> None:
        super().__init__(system, options)
        mesh, lattice = system.mesh, system.mesh.lattice
        basis = oversampled_basis(without_fine_region(system), layers, options.of("patch"), nodal)
        self.functions = basis = basis[~mesh.inside[mesh.owned]]
        vertices, positions = mesh.outer_dofs[:, lattice.corners], np.arange(len(mesh.outer))
        volume = lattice.weights.T @ stiffness_times(system, positions, basis)
        blocks = [(volume, vertices), self._interface_blocks(vertices)]
        self._coarse = CoarseProblem(system, basis, blocks, options.of("coarse"))
        self._hats = mesh.hats(positions)

    def _interface_blocks(self, vertices: Array) -> tuple[Array, Array]:
        """Take the IPCDG terms of each facet between the hats and the oversampled functions."""
        mesh = self.model.mesh
        inner, outer = mesh.interface.cells.T
        position = np.searchsorted(mesh.outer, mesh.interface.parent)
        nodes = mesh.lattice_nodes(outer)
        test, trial = np.tile(np.eye(6), (2, len(inner), 1, 1))
        test[:, 3:, 3:] = mesh.lattice.weights[nodes]
        trial[:, 3:, 3:] = self.functions[position[:, None], nodes]
        return test.mT @ self.model.stiffness.facet_matrices @ trial, np.hstack(
            [mesh.cells[inner], vertices[position]]
        )

    def solve(self, load: Load) -> Result:
        fine = load.vectors(self.wells)
        in_fine_region = self.model.mesh.in_fine_region[:, None]
        nodal = self._coarse.solve(self._hats.T @ fine + in_fine_region * fine)
        return self.broken(lambda cells: self._coarse.corner_values(nodal, cells))


class FEOMsPGM(ProblemSolver):
    """The paper's FE-OMsPGM, for 2D problems with zero boundary data.

    In Ω₂ the trial functions are oversampled MsFEM functions and the test functions coarse hats.
    The interface terms are those of the IPCDG form.

    Args:
        problem: The problem.
        oversampling: The rings of coarse cells around a cell on which its functions are computed.
        nodal: Whether those are 1 at one corner of the cell and 0 at the others.
        preset: The interface terms, "default" or "paper".
        penalty: γ₀.
        well_model: "peaceman", as in the paper, or "green".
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
        preset: str = "default",
        penalty: float = 10.0,
        well_model: str = "peaceman",
        petsc_options: Options | None = None,
        petsc_options_prefix: str | None = None,
    ) -> None:
        system = lattice_system(problem, Penalty(preset, penalty), well_model)
        with solving(system.comm, petsc_options, petsc_options_prefix) as options:
            super().__init__(
                _Petrov(system.with_published_wells(), oversampling, nodal, options), {}
            )
