"""Guaranteed bounds on the flow between two fixed parts of the boundary.

Under a unit drop the flow equals the least energy of any function with the boundary values, so a
conforming P1 solution has too much. It also equals the most that a flux with no divergence carries
for its energy. The best such flux of lowest order is that of the Crouzeix-Raviart solution
(Marini, 1985), so that solution has too little.
"""

from dataclasses import dataclass

import dolfinx
import numpy as np

from felod_dolfinx.linalg import costs
from felod_dolfinx.linalg.ksp import LinearSolver, petsc_matrix, with_diagonal
from felod_dolfinx.linalg.multigrid import multigrid_solver
from felod_dolfinx.linalg.options import SolverOptions
from felod_dolfinx.linalg.rows import regular_rows
from felod_dolfinx.mesh import simplex
from felod_dolfinx.problem.boundary_values import NodalValues
from felod_dolfinx.problem.coefficient import as_tensors
from felod_dolfinx.problem.diffusion import DiffusionProblem
from felod_dolfinx.runtime.arrays import Array, sum_blocks
from felod_dolfinx.runtime.environment import one_blas_thread
from felod_dolfinx.runtime.exceptions import InputError
from felod_dolfinx.runtime.indexing import LocalIndex
from felod_dolfinx.runtime.parallel import total

_MOST_CORNERS = 2000


@dataclass(frozen=True)
class FlowBounds:
    """The result of `flow_bounds`, the same on every rank.

    Attributes:
        boundary_flux: The least and the most outflow through each of the two parts, by name.
        corners: The fine vertices that hold most of the gap, the worst first, for `refine_towards`.
    """

    boundary_flux: dict[str, tuple[float, float]]
    corners: Array


def fixed_levels(problem: DiffusionProblem) -> dict[str, float]:
    """Return the values of the two fixed parts, if they alone drive the flow. Collective."""
    if not isinstance(problem, DiffusionProblem):
        raise InputError(
            "Bounds rest on P1 elements, so they need a DiffusionProblem. Finite volumes and a "
            "user's form have none."
        )
    problem.mesh.require_matching("A conforming bound")
    problem.require_plain("Bounds")
    comm, levels = problem.mesh.comm, {}
    driven = bool(problem.wells) or (
        problem.source_values is not None and problem.source_values.any()
    )
    for name, data in problem.boundary_values.items():
        if isinstance(data, NodalValues):
            found = np.unique(np.concatenate(comm.allgather(np.unique(data.values)[:2])))
            levels[name], driven = float(found[0]), driven or len(found) > 1
        else:
            driven = driven or bool(data.through(problem.active).any())
    if total(comm, driven) or len(levels) != 2:
        raise InputError(
            "Bounds are for a flow between two parts of the boundary, each with one fixed value. "
            "Close the rest, and remove wells and sources."
        )
    return levels


def _least_energy(
    problem: DiffusionProblem, family: str, matrices: Array
) -> tuple[LocalIndex, Array, Array]:
    """Solve for a unit drop with P1 or CR; return the numbering, the cells' unknowns and values."""
    mesh, owned = problem.mesh, problem.mesh.cell_index.owned
    dofmap = dolfinx.fem.functionspace(mesh.fine, (family, 1)).dofmap
    dofs, cells, ends = LocalIndex.of_map(mesh.comm, dofmap.index_map), dofmap.list[:owned], []
    for part in (part for part in problem.parts if part.is_fixed):
        rim, opposite = mesh.boundary_facets(part.facets)
        # A CR unknown lies opposite its corner, and the P1 unknowns of that facet at the others.
        on_facet = (np.arange(mesh.dim + 1) == opposite[:, None]) == (family == "CR")
        on_facet &= matrices[rim].any(axis=(1, 2))[:, None]
        ends.append(dofs.anywhere(np.bincount(cells[rim][on_facet], minlength=dofs.size) > 0))
    if total(mesh.comm, (ends[0] & ends[1]).any()):
        raise InputError("The two fixed parts touch, so the flow between them has no bound.")
    local = sum_blocks(matrices, cells, dofs.size)
    free = ~(ends[0] | ends[1])
    values = 1.0 * ends[0]
    rows = regular_rows(dofs, local, ~free)
    if problem.compartments.is_split:  # a little more on the diagonal holds sealed pockets
        rows = with_diagonal(
            rows, dofs.first, np.arange(dofs.owned), 1e-14 * rows.diagonal(dofs.first)
        )
    matrix = petsc_matrix(mesh.comm, rows)
    is_large = dofs.global_size > costs.FACTORISED_FOR_BOUNDS[mesh.dim]
    make = multigrid_solver if is_large else LinearSolver
    solver = make(matrix, name="a bound", options=SolverOptions())
    values -= (
        dofs.with_ghosts(solver.solve(dofs.summed(free * (local @ values))[:, None]))[:, 0] * free
    )
    return dofs, cells, values[cells]


def _worst_vertices(
    problem: DiffusionProblem, dofs: LocalIndex, cells: Array, gaps: Array
) -> Array:
    """Return the vertices with the largest gap around them that together hold 90% of it."""
    mesh = problem.mesh
    table = np.zeros((dofs.size, mesh.dim + 1))
    counts = np.bincount(cells.ravel(), minlength=dofs.size)
    np.add.at(table[:, 0], cells, gaps[:, None] / (mesh.dim + 1))
    np.add.at(table[:, 1:], cells, mesh.x[mesh.cells[: len(cells)]])
    table = dofs.summed(table)
    table[:, 1:] /= dofs.summed(1.0 * counts)[:, None]
    table = np.vstack(mesh.comm.allgather(table[np.argsort(-table[:, 0])[:_MOST_CORNERS]]))
    table = table[np.argsort(-table[:, 0])[:_MOST_CORNERS]]
    count = np.searchsorted(np.cumsum(table[:, 0]), 0.9 * total(mesh.comm, gaps.sum())) + 1
    return np.clip(table[:count, 1:], *mesh.topology.bounds)


def flow_bounds(problem: DiffusionProblem) -> FlowBounds:
    """Bound the exact flow, for the coefficient as it is in the fine cells. Collective.

    It takes two solves on the fine mesh, and the bounds hold up to their round-off.
    """
    (first, high), (second, low) = fixed_levels(problem).items()
    mesh, dim, owned = problem.mesh, problem.mesh.dim, problem.mesh.cell_index.owned
    slopes = simplex.gradients(mesh.x[mesh.cells[:owned]])
    weights = problem.active_volumes()
    matrices = (
        weights[:, None, None]
        * slopes
        @ as_tensors(problem.coefficient_values[:owned], dim)
        @ slopes.mT
    )

    def energies(values: Array) -> Array:
        values = values - values[:, :1]
        return np.einsum("ci,cij,cj->c", values, matrices, values)  # type: ignore[no-any-return]

    with one_blas_thread():
        dofs, cells, conforming = _least_energy(problem, "Lagrange", matrices)
        # A CR function is 1 - d λ, with the hat λ of the opposite corner.
        broken = -dim * _least_energy(problem, "CR", dim**2 * matrices)[2]
    flows = (high - low) * total(mesh.comm, [energies(broken).sum(), energies(conforming).sum()])
    least, most = sorted(flows.tolist())
    corners = _worst_vertices(problem, dofs, cells, energies(conforming - broken))
    return FlowBounds({first: (-most, -least), second: (least, most)}, corners)
