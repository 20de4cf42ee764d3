"""The discrete diffusion problem, on whichever fine mesh."""

import abc
import copy
import functools
from typing import Any

from mpi4py import MPI

import numpy as np

from felod_dolfinx.decomposition.interface import FineModel, Operator
from felod_dolfinx.linalg.multigrid import pays
from felod_dolfinx.models.ipcdg.forms import Forms, Penalty
from felod_dolfinx.models.ipcdg.lattice.operators import ElementMatrices, mass_element
from felod_dolfinx.models.ipcdg.loads import BoundaryData, exchange_weights, source_load
from felod_dolfinx.models.levels import FreeLevels
from felod_dolfinx.problem.coefficient import INACTIVE_FRACTION, as_tensors, typical_tensor
from felod_dolfinx.problem.diffusion import DiffusionProblem
from felod_dolfinx.problem.sampling import scalar_on_cells
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.exceptions import InputError
from felod_dolfinx.runtime.parallel import total

#: What keeps the matrix regular: of an inactive cell's A in a sealed system, and across pinches.
_NOTHING, _ROUND_OFF = 1e-22, 1e-14


class FineSystem(FineModel):
    """A diffusion problem's matrix, loads and boundary data.

    Args:
        problem: The problem.
        penalty: The interface terms.
        previous: The system of the same problem with another coefficient. What the change does
            not touch is taken from it.

    Attributes:
        coefficient: The rows of A that the matrix is made of, which close the pinches.

    Note:
        The constructor and the methods are collective.
    """

    def __init__(
        self, problem: DiffusionProblem, penalty: Penalty, previous: "FineSystem | None" = None
    ) -> None:
        self.problem, self.penalty, self.mesh = problem, penalty, problem.mesh
        self.comm, self.dofs = self.mesh.comm, self.mesh.dofs
        self.is_split = problem.compartments.is_split
        self.coefficient = _pinched(problem, problem.coefficient_values)
        same_cells = previous is not None and previous.problem.active is problem.active
        self.boundary: BoundaryData = (
            previous.boundary
            if previous and same_cells
            else BoundaryData(problem, problem.boundary_values)
        )
        self.fixed = self.boundary.fixed

    @abc.abstractmethod
    def volume_term(self, element: ElementMatrices, values: Array) -> Operator:
        """Assemble a volume term with one row of `values` for each fine cell."""

    @abc.abstractmethod
    def lift(self, values: Any) -> Any:
        """Return columns of boundary values, extended as the coarse functions call for."""

    def with_coefficient_rows(self, rows: Array) -> "FineSystem":
        """Return the same system with its matrix made of other rows of A."""
        self.decomposition  # noqa: B018  (the two share it)
        other = copy.copy(self)
        other.coefficient = rows
        for name in ("stiffness", "_sealed"):
            other.__dict__.pop(name, None)
        return other

    @functools.cached_property
    def exchange_rows(self) -> Array:
        """The exchanges' conductances per volume, as the rows that `mass_element` takes."""
        mesh = self.mesh
        rows = np.zeros((mesh.cell_index.owned, mesh.dim + 2))
        for each in self.problem.exchanges:
            weights = exchange_weights(self.problem, each)
            np.add.at(rows[:, 1:], each.cells, weights / mesh.volumes[each.cells, None])
        return rows

    def with_exchanges(self, operator: Any) -> Any:
        """Add the exchanges' term to a matrix."""
        if not self.problem.exchanges:
            return operator
        return operator.plus(1.0, self.volume_term(mass_element, self.exchange_rows))

    @functools.cached_property
    def load(self) -> Array:
        """The load of the problem's source."""
        return source_load(self.problem, self.problem.source_values)

    @functools.cached_property
    def null_space(self) -> FreeLevels:
        """The constants that the problem does not determine."""
        return FreeLevels(self.problem)

    @functools.cached_property
    def typical_tensor(self) -> Array:
        """The typical shape of A."""
        return typical_tensor(self.mesh, self.problem.coefficient_values, self.problem.active)

    @property
    def sealed(self) -> "FineSystem":
        """The same with no flow at all between compartments.

        Correctors need the inactive cells to conduct a little. The fine problem does not.
        """
        return self._sealed if self.is_split else self

    @functools.cached_property
    def _sealed(self) -> "FineSystem":
        problem = self.problem
        assert problem.active is not None
        values = problem.coefficient_values * np.where(problem.active, 1.0, _NOTHING)[:, None]
        return self.with_coefficient_rows(_pinched(problem, values))

    @functools.cached_property
    def idle_dofs(self) -> Array:
        """The local unknowns that sealing leaves with next to no equation."""
        if not self.is_split:
            return np.empty(0, dtype=int)
        parts = [system.stiffness.to_sparse().diagonal() for system in (self.sealed, self)]
        sealed, leaky = self.dofs.with_ghosts(self.dofs.summed(np.column_stack(parts))).T
        return np.flatnonzero(sealed < 1e-3 * leaky)

    @functools.cached_property
    def active_dofs(self) -> Array:
        """The mask of the local unknowns at a corner of an active cell."""
        active = self.problem.active
        return (
            super().active_dofs
            if active is None
            else self.mesh.at_same_vertex(self.mesh.cells[active])
        )

    @functools.cached_property
    def free_size(self) -> int:
        """The number of unknowns that have no fixed value."""
        return int(total(self.comm, (~self.fixed[: self.dofs.owned]).sum()))

    def rounding_load(self, values: Array) -> Array:
        """Return the load that the rounding of A's entries gives: its rows should sum to zero."""
        sums = self.sealed.stiffness @ np.ones((len(values), 1))
        return (sums - self.boundary.conductances.sum(axis=1)[:, None]) * values  # type: ignore[no-any-return]

    def capacity(self, field: Any) -> Array:
        """Return a positive capacity c on the owned fine cells, next to nothing where inactive."""
        values, active = scalar_on_cells(self.mesh, field, "capacity"), self.problem.active
        active = np.ones(len(values), dtype=bool) if active is None else active[: len(values)]
        least = self.comm.allreduce(values.min(where=active, initial=np.inf), op=MPI.MIN)
        if least <= 0:
            raise InputError(f"The capacity must be positive, but falls to {least:g}.")
        fraction = INACTIVE_FRACTION**2 * (_NOTHING if self.is_split else 1.0)
        return np.where(active, values, fraction * least)

    def mass(self, capacities: Array) -> Operator:
        """Return the matrix of (c u, v), for c on the owned fine cells. Pinched ones are lumped."""
        cells, shares = self.problem.pinches.shares(len(capacities))
        values = capacities[:, None]
        if len(cells):
            values = np.pad(values, ((0, 0), (0, self.mesh.dim + 1)))
            values[cells] = capacities[cells, None] * np.pad(shares, ((0, 0), (1, 0)))
        return self.volume_term(mass_element, values)

    def forms(self) -> Forms:
        """Make the UFL forms on the submeshes of the whole fine mesh, which must match on Γ."""
        self.mesh.require_matching("`forms`")
        mesh, source = self.mesh, self.problem.source_values
        owned = mesh.cell_index.owned
        return Forms(
            mesh.fine,
            mesh.inside[mesh.parent] & mesh.has_jumps,
            self.coefficient,
            self.penalty,
            cells=np.arange(owned),
            facets=np.stack([mesh.interface.cells, mesh.interface.facets], axis=2),
            source=mesh.cell_index.with_ghosts(np.zeros(owned) if source is None else source),
        )

    @property
    def suits_multigrid(self) -> bool:
        """Whether multigrid is the cheapest way to solve with A."""
        return pays(self.mesh.dim, self.free_size) and not (self.indefinite or self.is_split)

    @functools.cached_property
    def exchange_diagonal(self) -> Array:
        """This rank's part of the exchanges' conductances."""
        return self.boundary.conductances.sum(axis=1)  # type: ignore[no-any-return]

    @property
    def twins(self) -> Array | None:
        """The vertex of each owned unknown, if Γ has two at some."""
        mesh = self.mesh
        has_twins = mesh.has_jumps and mesh.matches and mesh.inside.any() and not mesh.inside.all()
        return mesh.vertices[: self.dofs.owned] if has_twins else None


def _pinched(problem: DiffusionProblem, values: Array) -> Array:
    """Close the pinches in rows of the coefficient."""
    mesh, pinches = problem.mesh, problem.pinches
    if problem.active is None or not mesh.comm.allreduce(len(pinches.cells)):
        return values
    tensors = as_tensors(values, mesh.dim)
    tensors[pinches.cells] = pinches.tensors + _ROUND_OFF * tensors[pinches.cells]
    return tensors.reshape(len(values), mesh.dim**2)
