"""The discrete fine problem."""

import dataclasses
import functools
import math
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import scipy.sparse

from felod_dolfinx.ipcdg import operators
from felod_dolfinx.ipcdg.coercivity import is_surely_coercive, warn_if_indefinite
from felod_dolfinx.ipcdg.forms import Forms, Penalty
from felod_dolfinx.ipcdg.loads import BoundaryData, source_load
from felod_dolfinx.ipcdg.operators import FineOperator, stiffness_element
from felod_dolfinx.ipcdg.piece import facet_matrices
from felod_dolfinx.problem.coefficient import INACTIVE_FRACTION, as_tensors
from felod_dolfinx.problem.diffusion import DiffusionProblem
from felod_dolfinx.problem.sampling import scalar_on_cells
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.exceptions import InputError
from felod_dolfinx.runtime.ksp import petsc_matrix
from felod_dolfinx.runtime.parallel import on_all_ranks, sum_rows, total


class FineSystem:
    """A problem with its interface terms: the IPCDG matrix, loads and boundary data.

    Vectors have one row for each local unknown. Values are whole on every rank that has the
    unknown. Loads are the rank's part of a sum, so a value times a load needs no exchange.

    Args:
        problem: The problem.
        penalty: The interface terms.
        previous: The system of the same problem with another coefficient. What the change does
            not touch is taken from it.

    Attributes:
        definite: Whether the matrix is known to be positive definite.
        indefinite: Whether it is known not to be.
        changed: The owned coarse cells of Ω₂ whose matrix differs from that of `previous`.

    Note:
        The constructor and the methods are collective.
    """

    def __init__(
        self, problem: DiffusionProblem, penalty: Penalty, previous: "FineSystem | None" = None
    ) -> None:
        if not isinstance(problem, DiffusionProblem):
            raise InputError(f"A DiffusionProblem is needed, not {type(problem).__name__}.")
        self.problem, self.penalty = problem, penalty
        self.mesh = mesh = problem.mesh
        self.comm = mesh.comm
        self.changed = mesh.outer if previous is None else _changed_cells(previous.problem, problem)
        same_cells = previous is not None and previous.problem.active is problem.active
        self.boundary: BoundaryData = (
            previous.boundary if previous and same_cells else BoundaryData(problem)
        )
        self.definite = is_surely_coercive(problem, penalty)
        self.indefinite = not self.definite and warn_if_indefinite(
            problem, penalty, self.boundary.fixed
        )
        if previous is not None:
            self._inherit(previous)

    def _inherit(self, previous: "FineSystem") -> None:
        mesh, values = self.mesh, self.problem.coefficient_values
        old = previous.stiffness
        stencils, interface = old.stencils, old.interface
        if len(self.changed):
            stencils = stencils.copy()
            rows = np.searchsorted(mesh.outer, self.changed)
            stencils[rows] = operators.lattice_stencils(
                mesh, stiffness_element, values, self.changed
            )
        if total(self.comm, np.isin(mesh.interface.parent, self.changed).any()):
            interface = self._interface_matrix()
        else:
            self.facet_matrices = previous.facet_matrices
        inner = operators.inner_matrix(mesh, stiffness_element, values)
        self.stiffness = FineOperator(mesh, stencils, inner, interface)

    @functools.cached_property
    def facet_matrices(self) -> Array:
        """The interface terms of each entry of the mesh's interface."""
        with on_all_ranks(self.comm):
            return facet_matrices(self.problem, self.penalty)

    def _interface_matrix(self) -> Any:
        mesh = self.mesh
        dofs = mesh.cells[mesh.interface.cells].reshape(-1, 2 * mesh.dim + 2)
        return operators.sum_blocks(self.facet_matrices, dofs, mesh.dofs.size)

    @functools.cached_property
    def stiffness(self) -> FineOperator:
        """The matrix of a(u, v), with no boundary condition applied."""
        volume = FineOperator.of_volume(
            self.mesh, stiffness_element, self.problem.coefficient_values
        )
        return dataclasses.replace(volume, interface=self._interface_matrix())

    @functools.cached_property
    def load(self) -> Array:
        """The load of the problem's source."""
        return source_load(self.mesh, self.problem.source_values)

    @functools.cached_property
    def mean(self) -> Array:
        """The load that takes a function's mean over the active cells."""
        owned, active = self.mesh.cell_index.owned, self.problem.active
        weights = source_load(self.mesh, np.ones(owned) if active is None else active[:owned])
        return weights / total(self.comm, weights.sum())

    @functools.cached_property
    def free_size(self) -> int:
        """The number of unknowns that have no fixed value."""
        return int(total(self.comm, (~self.boundary.fixed[: self.mesh.dofs.owned]).sum()))

    def capacity(self, field: Any) -> Array:
        """Return a positive capacity c on the owned fine cells, next to nothing where inactive."""
        values, active = scalar_on_cells(self.mesh, field, "capacity"), self.problem.active
        active = np.ones(len(values), dtype=bool) if active is None else active[: len(values)]
        least = self.comm.allreduce(values.min(where=active, initial=np.inf), op=MPI.MIN)
        if least <= 0:
            raise InputError(f"The capacity must be positive, but falls to {least:g}.")
        return np.where(active, values, INACTIVE_FRACTION**2 * least)

    def forms(self) -> Forms:
        """Make the UFL forms on the submeshes of the whole fine mesh."""
        mesh, source = self.mesh, self.problem.source_values
        owned = mesh.cell_index.owned
        return Forms(
            mesh.fine,
            mesh.inside[mesh.parent],
            self.problem.coefficient_values,
            self.penalty,
            cells=np.arange(owned),
            facets=np.stack([mesh.interface.cells, mesh.interface.facets], axis=2),
            source=mesh.with_ghost_cells(np.zeros(owned) if source is None else source),
        )

    def constrained_rows(self, local: Any, diagonal: float = 1.0) -> Any:
        """Sum the ranks' parts of a fine matrix, and keep only the diagonal at fixed unknowns."""
        mesh, fixed = self.mesh, self.boundary.fixed
        free = scipy.sparse.diags_array((~fixed).astype(float))
        kept = free @ local @ free + scipy.sparse.diags_array(
            diagonal * np.abs(local.diagonal()) * fixed
        )
        return sum_rows(self.comm, kept.tocsr(), mesh.dofs.numbers(), mesh.dofs.ranges)


def pinned_matrix(comm: MPI.Comm, rows: Any, closed: bool) -> PETSc.Mat:
    """Make the PETSc matrix of owned rows, regular even if the domain is closed. Collective.

    There the largest diagonal entry is doubled. A balanced load then gives the solution that
    vanishes at that unknown, and any other load drains into it.
    """
    if closed:
        first = sum(comm.allgather(rows.shape[0])[: comm.rank])
        diagonal = rows.diagonal(first)
        if int(np.argmax(comm.allgather(diagonal.max(initial=-np.inf)))) == comm.rank:
            at = [diagonal.argmax()], [diagonal.argmax() + first]
            rows = rows + scipy.sparse.csr_array(([diagonal.max()], at), rows.shape)
    return petsc_matrix(comm, rows)


def _changed_cells(old: DiffusionProblem, new: DiffusionProblem) -> Array:
    """Return the owned cells of Ω₂ in whose combined element T̃ the coefficient differs."""
    mesh, before, after = new.mesh, old.coefficient_values, new.coefficient_values
    if before.shape != after.shape:
        before, after = as_tensors(before, mesh.dim), as_tensors(after, mesh.dim)
    fine = np.unique(np.flatnonzero(before != after) // math.prod(before.shape[1:]))
    across = mesh.interface.parent[np.isin(mesh.interface.cells[:, 0], fine)]
    return np.intersect1d(mesh.outer, np.concatenate([mesh.parent[fine], across]))
