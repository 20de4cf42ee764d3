"""The discrete fine problem."""

import copy
import dataclasses
import functools
import math
from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.sparse

from felod_dolfinx.ipcdg import operators
from felod_dolfinx.ipcdg.coercivity import (
    is_surely_coercive,
    warn_if_indefinite,
    warn_if_overpenalised,
)
from felod_dolfinx.ipcdg.forms import Forms, Penalty
from felod_dolfinx.ipcdg.levels import FreeLevels
from felod_dolfinx.ipcdg.loads import BoundaryData, source_load
from felod_dolfinx.ipcdg.operators import FineOperator, mass_element, stiffness_element
from felod_dolfinx.ipcdg.piece import facet_matrices
from felod_dolfinx.problem.coefficient import INACTIVE_FRACTION, as_tensors
from felod_dolfinx.problem.diffusion import DiffusionProblem
from felod_dolfinx.problem.sampling import scalar_on_cells
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.exceptions import InputError
from felod_dolfinx.runtime.parallel import on_all_ranks, sum_rows, total

#: What keeps the matrix regular: of an inactive cell's A in a sealed system, and across pinches.
_NOTHING, _ROUND_OFF = 1e-22, 1e-14


class FineSystem:
    """A problem with its interface terms: the IPCDG matrix, loads and boundary data.

    Vectors have one row for each local unknown. Values are whole on every rank that has the
    unknown. Loads are the rank's part of a sum, so a value times a load needs no exchange.

    Args:
        problem: The problem.
        penalty: The interface terms.
        previous: The system of the same problem with another coefficient. What the change does
            not touch is taken from it.
        leaky: Leave the pinches open, as they are in offline files of release 0.1.0.

    Attributes:
        coefficient: The rows of A that the matrix is made of, which close the pinches.
        definite: Whether the matrix is known to be positive definite.
        indefinite: Whether it is known not to be.
        changed: The owned coarse cells of Ω₂ whose matrix differs from that of `previous`.

    Note:
        The constructor and the methods are collective.
    """

    def __init__(
        self,
        problem: DiffusionProblem,
        penalty: Penalty,
        previous: "FineSystem | None" = None,
        *,
        leaky: bool = False,
    ) -> None:
        if not isinstance(problem, DiffusionProblem):
            raise InputError(f"A DiffusionProblem is needed, not {type(problem).__name__}.")
        self.problem, self.penalty = problem, penalty
        self.mesh = mesh = problem.mesh
        self.comm = mesh.comm
        self.coefficient = _pinched(problem, problem.coefficient_values)
        if leaky:
            self.coefficient = problem.coefficient_values
        self.changed = mesh.outer if previous is None else _changed_cells(previous, self)
        same_cells = previous is not None and previous.problem.active is problem.active
        self.boundary: BoundaryData = (
            previous.boundary
            if previous and same_cells
            else BoundaryData(problem, problem.boundary_values)
        )
        self.definite = is_surely_coercive(problem, penalty)
        self.indefinite = not self.definite and warn_if_indefinite(
            mesh, self.coefficient, penalty, self.boundary.fixed
        )
        warn_if_overpenalised(problem, penalty)
        if previous is not None:
            self._inherit(previous)

    def _inherit(self, previous: "FineSystem") -> None:
        mesh, values = self.mesh, self.coefficient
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
            return facet_matrices(self.mesh, self.coefficient, self.penalty)

    def _interface_matrix(self) -> Any:
        mesh = self.mesh
        dofs = mesh.cells[mesh.interface.cells].reshape(-1, 2 * mesh.dim + 2)
        return operators.sum_blocks(self.facet_matrices, dofs, mesh.dofs.size)

    @functools.cached_property
    def stiffness(self) -> FineOperator:
        """The matrix of a(u, v), with no boundary condition applied."""
        volume = FineOperator.of_volume(self.mesh, stiffness_element, self.coefficient)
        return dataclasses.replace(volume, interface=self._interface_matrix())

    @functools.cached_property
    def load(self) -> Array:
        """The load of the problem's source."""
        return source_load(self.problem, self.problem.source_values)

    @functools.cached_property
    def levels(self) -> FreeLevels:
        """The constants that the problem does not determine."""
        return FreeLevels(self.problem)

    @property
    def sealed(self) -> "FineSystem":
        """The same with no flow at all between compartments.

        Correctors need the inactive cells to conduct a little. The fine problem does not.
        """
        return self._sealed if self.problem.compartments.is_split else self

    @functools.cached_property
    def _sealed(self) -> "FineSystem":
        other, problem = copy.copy(self), self.problem
        assert problem.active is not None
        values = problem.coefficient_values * np.where(problem.active, 1.0, _NOTHING)[:, None]
        other.coefficient = _pinched(problem, values)
        for name in ("facet_matrices", "stiffness"):
            other.__dict__.pop(name, None)
        return other

    @functools.cached_property
    def idle_dofs(self) -> Array:
        """The local unknowns that sealing leaves with next to no equation."""
        if self.sealed is self:
            return np.empty(0, dtype=int)
        operators = self.sealed.stiffness, self.stiffness
        parts = np.column_stack([each.diagonal() + each.interface.diagonal() for each in operators])
        sealed, leaky = self.mesh.with_ghosts(self.mesh.summed(parts)).T
        return np.flatnonzero(sealed < 1e-3 * leaky)

    def with_stiffness(self, operator: FineOperator) -> "FineSystem":
        """Return the same with another volume term in the matrix, as for a time step."""
        other = copy.copy(self)
        other.stiffness = operator
        return other

    def mass(self, capacities: Array) -> FineOperator:
        """Return the matrix of (c u, v), for c on the owned fine cells. Pinched ones are lumped."""
        cells, shares = self.problem.pinches.shares(len(capacities))
        values = capacities[:, None]
        if len(cells):
            values = np.pad(values, ((0, 0), (0, self.mesh.dim + 1)))
            values[cells] = capacities[cells, None] * np.pad(shares, ((0, 0), (1, 0)))
        return FineOperator.of_volume(self.mesh, mass_element, values)

    @functools.cached_property
    def active_dofs(self) -> Array:
        """The mask of the local unknowns at a corner of an active cell."""
        mesh, active = self.mesh, self.problem.active
        return (
            np.ones(mesh.dofs.size, bool)
            if active is None
            else mesh.at_same_vertex(mesh.cells[active])
        )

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
        fraction = INACTIVE_FRACTION**2 * (_NOTHING if self.problem.compartments.is_split else 1.0)
        return np.where(active, values, fraction * least)

    def forms(self) -> Forms:
        """Make the UFL forms on the submeshes of the whole fine mesh."""
        mesh, source = self.mesh, self.problem.source_values
        owned = mesh.cell_index.owned
        return Forms(
            mesh.fine,
            mesh.inside[mesh.parent],
            self.coefficient,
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


def _pinched(problem: DiffusionProblem, values: Array) -> Array:
    """Close the pinches in rows of the coefficient."""
    mesh, pinches = problem.mesh, problem.pinches
    if problem.active is None or not mesh.comm.allreduce(len(pinches.cells)):
        return values
    tensors = as_tensors(values, mesh.dim)
    tensors[pinches.cells] = pinches.tensors + _ROUND_OFF * tensors[pinches.cells]
    return tensors.reshape(len(values), mesh.dim**2)


def _changed_cells(old: FineSystem, new: FineSystem) -> Array:
    """Return the owned cells of Ω₂ in whose combined element T̃ the coefficient differs."""
    mesh, before, after = new.mesh, old.coefficient, new.coefficient
    if before.shape != after.shape:
        before, after = as_tensors(before, mesh.dim), as_tensors(after, mesh.dim)
    fine = np.unique(np.flatnonzero(before != after) // math.prod(before.shape[1:]))
    across = mesh.interface.parent[np.isin(mesh.interface.cells[:, 0], fine)]
    return np.intersect1d(mesh.outer, np.concatenate([mesh.parent[fine], across]))
