"""The patch solver that follows the definition: the UFL forms on the patch's own mesh."""

import dataclasses

from mpi4py import MPI

import numpy as np
import scipy.sparse

from felod_dolfinx.linalg.ksp import (
    LinearSolver,
    petsc_matrix,
    saddle_point_matrix,
    saddle_point_scaling,
)
from felod_dolfinx.linalg.options import SolverOptions
from felod_dolfinx.lod.cell_store import fetch_cells
from felod_dolfinx.lod.functions import CellFunctions, Functions
from felod_dolfinx.lod.patches import Patch
from felod_dolfinx.models.ipcdg.mesh_part import MeshPart
from felod_dolfinx.models.ipcdg.on_lattice import LatticeSystem
from felod_dolfinx.runtime.arrays import Array, distinct, find


@dataclasses.dataclass(frozen=True)
class _Element:
    """A combined element T̃ as it travels to the ranks that need it."""

    mesh_part: MeshPart
    nodes: Array
    functions: CellFunctions
    constraints: Array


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
        self, system: LatticeSystem, functions: Functions, needed: Array, options: SolverOptions
    ) -> None:
        self._system = system
        self._options = options
        mesh = system.mesh

        def element(cell: int) -> _Element:
            local = functions.of(position := int(np.searchsorted(mesh.outer, cell)))
            constraints = system.decomposition.constraints(position)
            facets = np.flatnonzero(mesh.interface.parent == cell)
            part = MeshPart.cut(
                mesh, system.coefficient, mesh.fine_cells_of(np.array([cell])), facets
            )
            return _Element(part, mesh.dofs.numbers_of(local.element.nodes), local, constraints)

        self._elements = fetch_cells(system.decomposition, needed, element)

    def __call__(self, patch: Patch) -> tuple[Array, Array]:
        """Return the numbers of the cluster's functions, and a corrector for each."""
        mesh, penalty = self._system.mesh, self._system.penalty
        centre = [self._elements[cell] for cell in patch.centre.tolist()]
        numbers = distinct(np.concatenate([element.functions.numbers for element in centre]))
        if len(numbers) == 0:
            return numbers, np.empty((patch.size, 0))
        mesh_part = MeshPart.join([self._elements[cell].mesh_part for cell in patch.cells.tolist()])
        dofs = distinct(mesh_part.dofs)

        lifts, loads = np.zeros((2, len(dofs), len(numbers)))
        for element in centre:
            local = element.functions
            rows = np.searchsorted(dofs, element.nodes)
            columns = np.searchsorted(numbers, local.numbers)
            lifts[np.ix_(rows, columns)] = local.values
            if local.loads is not None:
                loads[np.ix_(rows, columns)] += local.loads
        rhs = (
            MeshPart.join([element.mesh_part for element in centre]).matrix(penalty, dofs) @ lifts
            - loads
        )

        nodes = mesh.numbering.of_lattice(patch.cells, mesh.lattice)
        free = np.searchsorted(dofs, np.append(nodes[:, : mesh.lattice.interior], patch.dofs))
        corners = find(patch.constraints, mesh.topology.cells[patch.cells])
        shares = np.array([self._elements[cell].constraints for cell in patch.cells.tolist()])
        at = np.broadcast_arrays(corners[:, :, None], np.searchsorted(dofs, nodes)[:, None])
        entries = shares[corners >= 0].ravel(), tuple(each[corners >= 0].ravel() for each in at)
        constraints = scipy.sparse.csr_array(entries, (len(patch.constraints), len(dofs)))
        stiffness = mesh_part.matrix(penalty, dofs)
        matrix = saddle_point_matrix(stiffness[free][:, free], constraints[:, free])
        solver = LinearSolver(
            petsc_matrix(MPI.COMM_SELF, matrix),
            name=f"the patch of cluster {patch.cluster}",
            options=self._options.for_saddle_point(),
            definite=False,
            scaling=saddle_point_scaling(
                float(np.median(np.abs(stiffness.diagonal()))), len(free), len(patch.constraints)
            ),
        )
        solution = solver.solve(
            np.vstack([rhs[free], np.zeros((len(patch.constraints), len(numbers)))])
        )
        return numbers, solution[len(solution) - patch.size :]
