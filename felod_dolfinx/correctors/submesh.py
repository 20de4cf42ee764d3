"""The patch solver that follows the definition: the UFL forms on the patch's own mesh."""

import dataclasses

from mpi4py import MPI

import numpy as np

from felod_dolfinx.correctors.clement import constraint_matrix
from felod_dolfinx.correctors.condensation import fetch_cells
from felod_dolfinx.correctors.functions import CellFunctions, Functions, combined_elements
from felod_dolfinx.correctors.patches import Patch
from felod_dolfinx.ipcdg.piece import Piece
from felod_dolfinx.ipcdg.system import FineSystem
from felod_dolfinx.runtime.arrays import Array, distinct, find
from felod_dolfinx.runtime.ksp import (
    LinearSolver,
    petsc_matrix,
    saddle_point_matrix,
    saddle_point_scaling,
)
from felod_dolfinx.runtime.options import SolverOptions


@dataclasses.dataclass(frozen=True)
class _Element:
    """A combined element T̃ as it travels to the ranks that need it."""

    piece: Piece
    nodes: Array
    functions: CellFunctions


class SubmeshPatchSolver:
    """Finds q in W(patch) with a(q, w) = a_K̃(g, w) - ℓ(w), for each function g of a cluster K.

    Args:
        system: The fine problem.
        functions: What gets a corrector.
        needed: The coarse cells of this rank's patches.
        options: PETSc options.

    Note:
        The constructor is collective.
    """

    def __init__(
        self, system: FineSystem, functions: Functions, needed: Array, options: SolverOptions
    ) -> None:
        self._system, self._options = system, options
        mesh, combined = system.mesh, combined_elements(system.mesh)

        def element(cell: int) -> _Element:
            position = int(np.searchsorted(mesh.outer, cell))
            facets, nodes = np.flatnonzero(mesh.interface.parent == cell), mesh.outer_dofs[position]
            if cell in combined:
                nodes = np.concatenate([nodes, combined[cell].neighbours])
            piece = Piece.cut(
                mesh, system.coefficient, mesh.fine_cells_of(np.array([cell])), facets
            )
            return _Element(piece, mesh.dofs.numbers_of(nodes), functions.of(position))

        self._elements = fetch_cells(mesh, needed, element)

    def solve(self, patch: Patch) -> tuple[Array, Array]:
        """Return the numbers of the cluster's functions, and a corrector for each."""
        mesh, penalty = self._system.mesh, self._system.penalty
        centre = [self._elements[cell] for cell in patch.centre.tolist()]
        numbers = distinct(np.concatenate([element.functions.numbers for element in centre]))
        if len(numbers) == 0:
            return numbers, np.empty((patch.size, 0))
        piece = Piece.join([self._elements[cell].piece for cell in patch.cells.tolist()])
        dofs = distinct(piece.dofs)

        lifts, loads = np.zeros((2, len(dofs), len(numbers)))
        for element in centre:
            local = element.functions
            rows, columns = (
                np.searchsorted(dofs, element.nodes),
                np.searchsorted(numbers, local.numbers),
            )
            lifts[np.ix_(rows, columns)] = local.lifts
            if local.loads is not None:
                loads[np.ix_(rows[: len(local.loads)], columns)] += local.loads
        rhs = (
            Piece.join([element.piece for element in centre]).matrix(penalty, dofs) @ lifts - loads
        )

        nodes = mesh.numbering.of_lattice(patch.cells, mesh.lattice)
        free = np.searchsorted(dofs, np.append(nodes[:, : mesh.lattice.interior], patch.dofs))
        corners = find(patch.vertices, mesh.topology.cells[patch.cells])
        shape = len(patch.vertices), len(dofs)
        clement = constraint_matrix(mesh, patch.cells, corners, np.searchsorted(dofs, nodes), shape)
        stiffness = piece.matrix(penalty, dofs)
        matrix = saddle_point_matrix(stiffness[free][:, free], clement[:, free])
        solver = LinearSolver(
            petsc_matrix(MPI.COMM_SELF, matrix),
            name=f"the patch of cluster {patch.cluster}",
            options=self._options.for_saddle_point(),
            definite=False,
            scaling=saddle_point_scaling(
                float(np.median(np.abs(stiffness.diagonal()))), len(free), len(patch.vertices)
            ),
        )
        solution = solver.solve(
            np.vstack([rhs[free], np.zeros((len(patch.vertices), len(numbers)))])
        )
        return numbers, solution[len(solution) - patch.size :]
