"""A Darcy flux that conserves mass in every fine cell."""

from typing import TYPE_CHECKING, cast

import dolfinx
import numpy as np
import scipy.sparse
import ufl

from felod_dolfinx.linalg.ksp import LinearSolver, largest_in_groups, petsc_matrix, with_diagonal
from felod_dolfinx.linalg.options import SolverOptions
from felod_dolfinx.mesh import simplex
from felod_dolfinx.mesh.fine import FineMesh
from felod_dolfinx.models.data import Data
from felod_dolfinx.models.ipcdg.loads import BoundaryData
from felod_dolfinx.models.ipcdg.pieces import PieceFlows
from felod_dolfinx.problem.boundary_values import FacetOutflows
from felod_dolfinx.problem.coefficient import as_tensors
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.exceptions import warn
from felod_dolfinx.runtime.indexing import LocalIndex
from felod_dolfinx.runtime.jit import compiling
from felod_dolfinx.runtime.parallel import total

if TYPE_CHECKING:
    from felod_dolfinx.models.ipcdg.system import FineSystem

#: From this many tetrahedra on, the balance is solved by multigrid.
_LARGE = 300_000
#: Minus the cosine of an angle, in the coefficient's metric, from which a cell counts as skewed.
_OBTUSE = 0.9


def _outflow_per_unknown(mesh: FineMesh, space: dolfinx.fem.FunctionSpace) -> Array:
    """Return what a unit Raviart-Thomas unknown lets out of each owned cell through each facet."""
    constants = dolfinx.fem.functionspace(mesh.fine, ("DG", 0))
    divergence = ufl.div(ufl.TrialFunction(space)) * ufl.TestFunction(constants) * ufl.dx
    with compiling(mesh.comm) as options:
        form = dolfinx.fem.form(divergence, jit_options=options)
    matrix, owned = dolfinx.fem.assemble_matrix(form), mesh.cell_index.owned
    at = matrix.indptr[constants.dofmap.list[:owned]] + np.arange(mesh.dim + 1)
    matching = matrix.indices[at][:, None] == space.dofmap.list[:owned, :, None]
    return (matrix.data[at][:, None] * matching).sum(axis=2)


def _warn_of_skewed_cells(mesh: FineMesh, stiffness: Array, active: Array | None) -> None:
    """Warn if many cells are flat and obtuse for the coefficient: P1's gradients are poor there."""
    scale = np.sqrt(np.einsum("cii->ci", stiffness))
    cosines = stiffness / scale[:, :, None] / scale[:, None] - np.eye(mesh.dim + 1)
    skewed = cosines.max(axis=(1, 2)) > _OBTUSE
    counted = np.ones(len(skewed), dtype=bool) if active is None else active[: len(skewed)]
    found, whole = total(mesh.comm, [skewed[counted].sum(), counted.sum()])
    if found > whole / 4:
        warn(
            f"The coefficient's main direction crosses the edges of {found / whole:.0%} of the "
            "cells, so the Darcy flux converges slowly. Align the mesh, or its diagonal, with it."
        )


def balanced_flux(
    system: "FineSystem", values: Array, data: Data, rates: Array, options: SolverOptions
) -> dolfinx.fem.Function:
    """Return -A∇u as a lowest-order Raviart-Thomas function, for u at the cells' corners.

    The facets' mean fluxes are corrected by the smallest flow, weighted by the resistances, that
    balances every cell. That takes one solve with an unknown for each. Collective.
    """
    problem, mesh = system.problem, system.mesh
    problem.require_plain("The Darcy flux", takes_cut_facets=True)
    owned, dim = mesh.cell_index.owned, mesh.dim
    space = dolfinx.fem.functionspace(mesh.fine, ("RT", 1))
    unit, facets = _outflow_per_unknown(mesh, space), space.dofmap.list[:owned]
    index = LocalIndex.of_map(mesh.comm, space.dofmap.index_map)

    def both_sides(own: Array) -> Array:
        """Sum values on (cell, facet) over the cells of each facet."""
        parts = np.bincount(facets.ravel(), np.broadcast_to(own, facets.shape).ravel(), index.size)
        return index.with_ghosts(index.summed(parts.astype(float)))

    slopes = simplex.gradients(mesh.x[mesh.cells[:owned]])
    conormals = (
        dim
        * mesh.volumes[:owned, None, None]
        * slopes
        @ as_tensors(problem.coefficient_values[:owned], dim)
    )
    one_sided = np.einsum("cid,cd->ci", conormals, np.einsum("ci,cid->cd", values, slopes))
    _warn_of_skewed_cells(mesh, conormals @ slopes.mT, problem.active)
    resistance = 1 / np.einsum("cid,cid->ci", conormals, slopes)
    sign, conductance = np.sign(unit), 1 / both_sides(resistance)[facets]
    outflow = sign * conductance * both_sides(sign * resistance * one_sided)[facets]
    prescribed, is_given = np.zeros(outflow.shape), np.zeros(outflow.shape, dtype=bool)
    for given in cast(BoundaryData, data.boundary).given.values():
        if isinstance(given, FacetOutflows):
            prescribed[given.cells, given.facets] += given.through(problem.active)
            is_given[given.cells, given.facets] = True
    for fixing in problem.exchanges:
        is_given[fixing.cells, fixing.facets] = False
    outflow[is_given], conductance[is_given] = prescribed[is_given], 0.0
    if problem.active is not None:  # a wall is closed, and the cells behind it have no equation
        is_open = both_sides(~problem.active[:owned, None] * 1.0)[facets] == 0
        outflow, conductance = np.where(is_open, outflow, prescribed), conductance * is_open
    pieces = PieceFlows(mesh, one_sided, resistance, problem.active)
    outflow[pieces.covered], conductance[pieces.covered] = 0.0, 0.0
    outflow += pieces.first_outflow
    inflow = system.wells.cell_rates(rates)
    if data.density is not None:
        inflow += data.density * mesh.volumes[:owned]
    own = mesh.cell_index.first + np.arange(owned)[:, None]
    across = np.rint(both_sides(own + 1.0)[facets]).astype(np.int64) - own - 2  # -1 on the boundary
    cells, corners = np.nonzero(across >= 0)
    links = pieces.rows()
    diagonal = conductance.sum(axis=1) + links.diagonal(mesh.cell_index.first)
    idle = max(mesh.comm.allgather(diagonal.max(initial=0.0))) or 1.0
    entries = np.concatenate(
        [np.where(diagonal > 0, conductance.sum(axis=1), idle), -conductance[cells, corners]]
    )
    at = np.append(np.arange(owned), cells), np.append(own, across[cells, corners])
    rows = scipy.sparse.csr_array((entries, at), (owned, int(mesh.cell_index.ranges[-1]))) + links
    floating = system.compartments
    groups = np.where(
        diagonal > 0, floating.of_dofs[problem.pinches.kept_dofs(mesh.cells)[:owned, 0]], -1
    )
    springs = largest_in_groups(mesh.comm, diagonal, groups, floating.count)
    matrix = petsc_matrix(
        mesh.comm, with_diagonal(rows, mesh.cell_index.first, springs, diagonal[springs])
    )
    defaults = {"pc_type": "gamg"} if dim == 3 and rows.shape[1] > _LARGE else {}
    balance = LinearSolver(matrix, name="the flux balance", options=options.with_defaults(defaults))
    for _ in range(2):  # the second pass removes the round-off of the first
        potential = balance.solve((inflow - outflow.sum(axis=1))[:, None])
        outflow += sign * conductance * both_sides(sign * potential)[facets]
        outflow += pieces.driven_by(potential[:, 0])

    flux = dolfinx.fem.Function(space, name="darcy_flux")
    flux.x.array[:] = both_sides(outflow / unit) / both_sides(np.ones(1))
    return flux


def cell_velocities(mesh: FineMesh, flux: dolfinx.fem.Function) -> Array:
    """Return a flux at the midpoints of the owned fine cells. Collective."""
    owned, space = mesh.cell_index.owned, flux.function_space
    outflow = _outflow_per_unknown(mesh, space) * flux.x.array[space.dofmap.list[:owned]]
    corners = mesh.x[mesh.cells[:owned]]
    moments = np.einsum("ci,cid->cd", outflow, corners.mean(axis=1, keepdims=True) - corners)
    return moments / (mesh.dim * mesh.volumes[:owned, None])
