"""Oversampled MsFEM basis functions, and the Galerkin machinery that both methods share."""

import copy
import functools
from collections.abc import Callable
from typing import Self

import numpy as np

from felod_dolfinx.linalg.ksp import LinearSolver, petsc_matrix
from felod_dolfinx.linalg.options import PetscOptions, SolverOptions
from felod_dolfinx.lod.cell_store import CellStore
from felod_dolfinx.lod.localization import Localization
from felod_dolfinx.lod.patch_ksp import patch_ksp
from felod_dolfinx.lod.patches import Layout
from felod_dolfinx.lod.settings import Settings
from felod_dolfinx.mesh import simplex
from felod_dolfinx.mesh.two_scale import TwoScaleMesh
from felod_dolfinx.models.data import Data
from felod_dolfinx.models.interface import FineModel
from felod_dolfinx.models.ipcdg.forms import Penalty
from felod_dolfinx.models.ipcdg.lattice.decomposition import LatticeDecomposition
from felod_dolfinx.models.ipcdg.on_fitted import fine_system
from felod_dolfinx.models.ipcdg.on_lattice import LatticeSystem
from felod_dolfinx.models.space import FineSpace
from felod_dolfinx.problem.boundary_values import sample_part
from felod_dolfinx.problem.compartments import Compartments
from felod_dolfinx.problem.diffusion import DiffusionProblem
from felod_dolfinx.runtime.arrays import Array, sum_blocks
from felod_dolfinx.runtime.exceptions import InputError, require_whole
from felod_dolfinx.runtime.halo import Halo
from felod_dolfinx.runtime.parallel import on_all_ranks, sum_rows, total
from felod_dolfinx.solve.solver import Result, Solver


def lattice_system(problem: DiffusionProblem, penalty: Penalty, well_model: str) -> LatticeSystem:
    """Return the fine problem, which must be on the lattice. Collective."""
    if not isinstance(system := fine_system(problem, penalty, well_model), LatticeSystem):
        raise InputError("The comparison methods are for the lattice, not for a user's fine mesh.")
    problem.require_plain("A comparison method")
    return system


def without_fine_region(system: LatticeSystem) -> LatticeSystem:
    """Return the same problem on the same fine cells with Ω₁ empty. Collective."""
    mesh = system.mesh
    if mesh.dim != 2 or mesh.children.is_graded.any():
        raise InputError(
            "The comparison methods are for 2D meshes with one refinement and no grading."
        )
    if system.problem.closed or not system.data.boundary.is_zero:
        raise InputError("The comparison methods need zero boundary data, with a value somewhere.")
    if system.leaks:
        raise InputError("The comparison methods need active cells that are all connected.")
    problem = copy.copy(system.problem)
    problem.mesh = plain = TwoScaleMesh(mesh.coarse, mesh.refinement)
    problem.boundary_values = {part.name: sample_part(plain, part, 0.0) for part in problem.parts}
    problem.compartments = Compartments.single(plain, closed=False)
    return LatticeSystem(problem, system.penalty, system.well_model)


def oversampled_basis(
    plain: LatticeSystem, layers: int, options: SolverOptions, nodal: bool
) -> Array:
    """Return each owned coarse cell's three basis functions at its lattice's nodes. Collective.

    On the cell and `layers` rings around it, each function solves ∇·(A∇ψ) = 0 and equals one of
    the cell's barycentric coordinates on the rim. Only its part on the cell is kept. If they are to
    be `nodal`, the three are then mixed so that each is 1 at one corner and 0 at the others.
    """
    mesh, coarse, lattice = plain.mesh, plain.mesh.topology, plain.mesh.lattice
    shape = Localization(require_whole("oversampling", layers, 1), 0, False)
    parts = LatticeDecomposition(mesh, coarse.closure(coarse.on_boundary))
    layout, condensation = Layout(parts.cells, shape), parts.condensation(plain.stiffness)
    cells = CellStore(parts, condensation, mesh.owned, layout.cells_of(mesh.owned))
    rim, count = lattice.weights[lattice.interior :], lattice.size - lattice.interior
    basis = np.empty((len(mesh.owned), lattice.size, 3))
    with on_all_ranks(mesh.comm):
        for position, cell in enumerate(mesh.owned.tolist()):
            patch = layout.patch(cell, constrained=False)
            vertices = coarse.corners[patch.cells].reshape(-1, 2)
            at_vertices = simplex.barycentric(coarse.corners[[cell] * len(vertices)], vertices)
            matrices = np.array([cells.matrix(other)[:count, :count] for other in patch.cells])
            index = patch.index.values.reshape(len(patch.cells), -1)[:, :count]
            loads = matrices @ (rim @ at_vertices.reshape(-1, 3, 3))
            rhs = np.zeros((patch.size + 1, 3))  # the last row takes index -1
            np.add.at(rhs, index, loads)
            if patch.size:
                rhs[:-1] = patch_ksp(cells, patch, options).solve(rhs[:-1])
            rhs[-1] = 0.0
            skeleton = rim - rhs[index[np.searchsorted(patch.cells, cell)]]
            basis[position] = np.vstack(
                [-condensation.cell(position).response()[:, :count] @ skeleton, skeleton]
            )
    return basis @ np.linalg.inv(basis[:, lattice.corners]) if nodal else basis


def stiffness_times(system: LatticeSystem, positions: Array, values: Array) -> Array:
    """Apply the matrices of some cells of Ω₂ to columns at their lattices' nodes."""
    result = np.empty(values.shape)
    for row, position in enumerate(positions):
        result[row] = system.stiffness.on_cell(position) @ values[row]
    return result


class CoarseProblem:
    """A system on the functions of V_hH, with `basis` in place of the hats in each cell of Ω₂.

    Args:
        system: The fine problem.
        basis: The trial functions of the owned cells of Ω₂.
        blocks: Pairs of stacked dense matrices and the local unknowns that name their rows.
        options: PETSc options.
    """

    def __init__(
        self,
        system: LatticeSystem,
        basis: Array,
        blocks: list[tuple[Array, Array]],
        options: SolverOptions,
    ) -> None:
        self._mesh = system.mesh
        self._basis = basis
        mesh, index = system.mesh, system.decomposition
        self._dofs = np.flatnonzero(index.function_at >= 0)
        numbers = index.function_at[self._dofs].astype(np.int64)
        local = sum(sum_blocks(matrices, dofs, mesh.dofs.size) for matrices, dofs in blocks)
        local = (local + system.stiffness.inner)[self._dofs][:, self._dofs]
        self._halo = Halo(mesh.comm, index.function_ranges, numbers)
        matrix = petsc_matrix(mesh.comm, sum_rows(mesh.comm, local, numbers, index.function_ranges))
        self._solver = LinearSolver(
            matrix, name="the coarse problem", options=options, definite=False
        )

    def solve(self, load: Array) -> Array:
        """Solve for loads that sit at the local unknowns of Ω₁ and of the coarse vertices."""
        result = np.zeros(load.shape)
        result[self._dofs] = self._halo.fetch(self._solver.solve(self._halo.add(load[self._dofs])))
        return result

    def corner_values(self, nodal: Array, cells: Array) -> Array:
        """Return solutions at the corners of owned fine cells."""
        mesh, lattice = self._mesh, self._mesh.lattice
        values = nodal[mesh.cells[cells]]
        outer = np.flatnonzero(~mesh.inside[mesh.parent[cells]])
        for part in np.array_split(outer, len(outer) // 2**16 + 1):
            parents, nodes = mesh.parent[cells[part]], mesh.lattice_nodes(cells[part])
            position = np.searchsorted(mesh.outer, parents)[:, None]
            values[part] = (
                self._basis[position, nodes] @ nodal[mesh.outer_dofs[position, lattice.corners]]
            )
        return values


class BrokenSolver(Solver):
    """A method whose solutions jump between coarse cells."""

    model: LatticeSystem
    is_galerkin = is_conforming = False

    def __init__(self, system: LatticeSystem, options: PetscOptions) -> None:
        super().__init__(FineSpace(system, SolverOptions()), Settings(), options)

    def is_exact_for(self, data: Data | None) -> bool:
        """It never gives the fine solution."""
        return False

    def updated(self, model: FineModel) -> Self:
        """Refuse another coefficient."""
        raise InputError(
            "The comparison methods keep nothing for another coefficient. Make a new one."
        )

    def broken(self, corner_values: Callable[[Array], Array]) -> Result:
        """Return the solutions that are given at the corners of any owned fine cells."""
        cells, segments, weights = self.model.wells.contacts()
        parts = np.einsum("ci,cik->ck", weights, corner_values(cells))
        samples = np.zeros((len(self.wells.well_of), parts.shape[1]))
        np.add.at(samples, segments, parts)
        everywhere = np.arange(self.model.mesh.cell_index.owned)
        values = functools.cache(lambda: corner_values(everywhere))
        return Result(total(self.model.comm, samples), values, _no_outflows)


def _no_outflows() -> Array:
    raise InputError("The comparison methods give no boundary flows. Use FELOD for them.")
