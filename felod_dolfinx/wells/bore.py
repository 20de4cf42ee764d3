"""From the fine solution at a well to the pressure in its bore.

On a small region D around the well, let G be the discrete Green function and φ + ψ the true one,
both zero on ∂D. The bore pressure is then u(P) + q (φ(r) + ψ(P) - G(P)). Subtracting the equations
of ψ and G shows that G - ψ is the Ritz projection of φ, so one solve gives both.
"""

from typing import Any

from mpi4py import MPI

import numpy as np

from felod_dolfinx.ipcdg.forms import Penalty
from felod_dolfinx.ipcdg.operators import assemble_cells, stiffness_element
from felod_dolfinx.ipcdg.piece import Piece
from felod_dolfinx.ipcdg.system import FineSystem
from felod_dolfinx.mesh import simplex
from felod_dolfinx.problem.coefficient import as_tensors
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.ksp import LinearSolver, petsc_matrix
from felod_dolfinx.wells.completion import Completion

#: The radius of D in fine cell diameters; not a round number, so that no node lies on its rim.
_REACH = 5.137


def _cell_size(system: FineSystem, completion: Completion) -> float:
    """Return the diameter, across the well, of the ungraded fine cells at it."""
    mesh, (start, end) = system.mesh, completion.ends
    corners = mesh.topology.corners[mesh.topology.meeting(start, end)]
    axis = (end - start) / (np.linalg.norm(end - start) or 1.0)
    return (
        float(simplex.diameters(corners - (corners @ axis)[..., None] * axis).max())
        / mesh.refinement
    )


def neighbourhood(system: FineSystem, completion: Completion) -> tuple[Array, tuple[Piece, Array]]:
    """Return the local cells of D, and this rank's share of it with its inner unknowns."""
    mesh, (start, end) = system.mesh, completion.ends
    topology = mesh.topology
    farthest = simplex.distances(topology.x, start, end).max()
    radius = min(_REACH * _cell_size(system, completion), 0.913 * farthest)
    lower, upper = np.minimum(start, end) - radius, np.maximum(start, end) + radius
    parents = np.flatnonzero(((topology.upper >= lower) & (topology.lower <= upper)).all(axis=1))
    ghosts = np.arange(mesh.cell_index.owned, mesh.cell_index.size)
    cells = np.concatenate([mesh.fine_cells_of(np.intersect1d(parents, mesh.owned)), ghosts])
    dofs = mesh.cells[cells]
    free = (simplex.distances(mesh.x[dofs], start, end) < radius) & ~system.boundary.fixed[dofs]
    cells = cells[free.any(axis=1)]
    facets = np.flatnonzero(np.isin(mesh.interface.cells, cells).any(axis=1))
    piece = Piece.cut(system.problem, cells[cells < mesh.cell_index.owned], facets)
    return cells, (piece, mesh.dofs.numbers_of(np.unique(dofs[free])))


def _solve(matrix: Any, free: Array, load: Array, definite: bool) -> Array:
    result = np.zeros(load.shape)
    if free.any():
        inner = petsc_matrix(MPI.COMM_SELF, matrix[free][:, free])
        solver = LinearSolver(inner, name="a well's Green function", options={}, definite=definite)
        result[free] = solver.solve(load[free])
    return result


def resistances(
    completion: Completion, shares: list[tuple[Piece, Array]], penalty: Penalty
) -> Array:
    """Return, for each segment, (bore pressure - u at the segment) / its rate.

    Args:
        completion: The well.
        shares: Every rank's share of the `neighbourhood`.
        penalty: The interface terms.
    """
    well, phi = completion.well, completion.singularity
    piece = Piece.join([completion.piece, *(piece for piece, _ in shares)])
    inner = np.concatenate([numbers for _, numbers in shares])
    vertices, first, cells = np.unique(piece.vertices, return_index=True, return_inverse=True)
    size, dim = len(vertices), piece.corners.shape[2]
    free = np.zeros(size, dtype=bool)
    free[cells[np.isin(piece.dofs, inner)]] = True

    matrix = assemble_cells(stiffness_element, piece.corners, piece.coefficient, cells, size)
    fluxes = as_tensors(piece.coefficient, dim) @ phi.gradient_integrals(piece.corners)[..., None]
    load = np.bincount(cells.ravel(), (simplex.gradients(piece.corners) @ fluxes).ravel(), size)
    nearest = 0.14 * simplex.diameters(completion.piece.corners).min()  # Peaceman's radius
    rim = np.where(free, 0.0, phi.at(piece.corners.reshape(-1, dim)[first], nearest))
    contacts = np.searchsorted(piece.numbers, completion.cell)
    sample = completion.matrix(cells[contacts], size)
    driven = sample @ completion.strengths
    projection, green = _solve(
        matrix, free, np.stack([load - matrix @ rim, driven], axis=1), True
    ).T
    drop = phi.on_bore(well.radius * np.exp(-well.skin)) - sample.T @ (projection + rim)

    if len(piece.facets):  # near Γ, G is that of the IPCDG form, as u is
        dofs, cells = np.unique(piece.dofs, return_inverse=True)
        broken = completion.matrix(cells[contacts], len(dofs))
        matrix, driven = piece.matrix(penalty, dofs), broken @ completion.strengths
        drop += (
            sample.T @ green
            - broken.T @ _solve(matrix, np.isin(dofs, inner), driven[:, None], False)[:, 0]
        )
    return drop / completion.strengths


def peaceman_resistances(completion: Completion) -> Array:
    """Return the same by Peaceman's classical model, with r₀ = 0.14 times the cell's diagonal."""
    well, phi = completion.well, completion.singularity
    equivalent = 0.14 * simplex.diameters(completion.piece.corners).max()
    drop = phi.on_bore(well.radius * np.exp(-well.skin)) - phi.on_bore(equivalent)
    return drop / completion.strengths
