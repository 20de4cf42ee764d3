"""The discrete diffusion problem, on whichever fine mesh."""

import abc
import copy
import functools
from collections.abc import Mapping
from typing import Self, cast

from mpi4py import MPI

import dolfinx
import numpy as np
import scipy.sparse
import ufl

from felod_dolfinx.decomposition.interface import Operator
from felod_dolfinx.linalg import costs
from felod_dolfinx.linalg.ksp import largest_in_groups
from felod_dolfinx.mesh.regions import RegionLike
from felod_dolfinx.models.data import Boundary, Data
from felod_dolfinx.models.form import checks
from felod_dolfinx.models.interface import (
    BilinearForm,
    FineModel,
    Storage,
    require_positive_capacity,
)
from felod_dolfinx.models.ipcdg.facets import fine_forms
from felod_dolfinx.models.ipcdg.forms import (
    Forms,
    Penalty,
    diffusion_body,
    diffusion_forms,
    diffusion_material,
)
from felod_dolfinx.models.ipcdg.lattice.operators import ElementMatrices, mass_element
from felod_dolfinx.models.ipcdg.loads import (
    boundary_data,
    exchange_weights,
    source_load,
)
from felod_dolfinx.models.ipcdg.view import DiffusionView
from felod_dolfinx.models.ipcdg.wells.delay import DelayedNearField
from felod_dolfinx.models.ipcdg.wells.model import WELL_MODELS, WellModel
from felod_dolfinx.models.null_space import FloatingCompartments
from felod_dolfinx.problem.boundary import FixedFlux
from felod_dolfinx.problem.coefficient import INACTIVE_FRACTION, as_tensors, typical_tensor
from felod_dolfinx.problem.diffusion import DiffusionProblem
from felod_dolfinx.problem.initial import with_jumps_averaged
from felod_dolfinx.problem.inputs import FieldLike
from felod_dolfinx.problem.sampling import scalar_at, scalar_on_cells
from felod_dolfinx.runtime.arrays import Array, Sparse
from felod_dolfinx.runtime.exceptions import InputError, require_choice
from felod_dolfinx.runtime.jit import compile_forms
from felod_dolfinx.runtime.parallel import total

#: What keeps the matrix regular: of an inactive cell's A in a sealed system, and across pinches.
_NOTHING, _ROUND_OFF = 1e-22, 1e-14


class FineSystem(FineModel):
    """A diffusion problem's matrix, loads and boundary data.

    Args:
        problem: The problem.
        penalty: The interface terms.
        well_model: The kind of the wells' near fields.
        previous: The system of the same problem with another coefficient. What the change does
            not touch is taken from it.

    Attributes:
        coefficient: The rows of A that the matrix is made of, which close the pinches.
    """

    name = "P1 elements"
    problem: DiffusionProblem
    compartments: FloatingCompartments

    def __init__(
        self,
        problem: DiffusionProblem,
        penalty: Penalty,
        well_model: str = "green",
        previous: "FineSystem | None" = None,
    ) -> None:
        self.problem = problem
        self.penalty = penalty
        self.mesh = mesh = problem.mesh
        self.comm = mesh.comm
        self.dofs = mesh.dofs
        self.dim = mesh.dim
        self.inside = mesh.inside
        self.inner_names = problem.inner_names
        self.boundary_names = [p.name for p in problem.parts if p.name not in self.inner_names]
        self.flux_names = [p.name for p in problem.parts if isinstance(p.condition, FixedFlux)]
        self.leaks = problem.compartments.is_split
        self.coefficient = _pinched(problem, problem.coefficient_values)
        self.well_model = require_choice("well_model", well_model, WELL_MODELS)
        depends_on_rock = any(each.kinks is not None for each in problem.exchanges)
        if (
            previous is not None
            and previous.problem.active is problem.active
            and not depends_on_rock
        ):
            self.data = previous.data
        else:
            self.data = self._data(problem.source_values, self.boundary_with({}))
        self.fixed = self.data.boundary.fixed
        self.null_space = self.compartments = FloatingCompartments(
            mesh.dofs,
            problem.compartments,
            lambda: source_load(problem, problem.active_volumes() > 0),
        )
        if previous is not None:
            self.wells = WellModel(problem, self.fixed, penalty, well_model, previous.wells)

    @functools.cached_property
    def wells(self) -> WellModel:  # type: ignore[override]
        """The wells, with their near fields."""
        return WellModel(self.problem, self.fixed, self.penalty, self.well_model)

    def with_published_wells(self) -> Self:
        """Return the same system for a method that prescribes the wells' model."""
        other = copy.copy(self)
        other.wells = WellModel(
            self.problem, self.fixed, self.penalty, self.well_model, published=True
        )
        return other

    @property
    def view(self) -> DiffusionView:
        """Its functions as users see them."""
        return DiffusionView(self)

    def with_coefficient(self, coefficient: FieldLike, within: RegionLike) -> "FineSystem":
        """Return the system with another coefficient. What it does not touch is kept."""
        problem = self.problem.with_coefficient(coefficient, within=within)
        return type(self)(problem, self.penalty, self.well_model, self)

    def _data(self, density: Array | None, boundary: Boundary) -> Data:
        source = None if density is None else source_load(self.problem, density)
        return Data.of(self.comm, source, boundary, density)

    def data_with(self, source: FieldLike) -> Data:
        """Return the problem's data with another source."""
        return self._data(self.problem.sample_source(source), self.data.boundary)

    def boundary_with(self, fields: Mapping[str, FieldLike]) -> Boundary:
        """Return the boundary data with other values, fluxes or levels, by name."""
        return boundary_data(self.problem, *self.problem.conditions_with(fields))

    def initial_values(self, initial: FieldLike) -> Array:
        """Sample a field at the unknowns. A Function of the mesh's own space keeps its jumps."""
        mesh = self.mesh
        if isinstance(initial, dolfinx.fem.Function) and initial.function_space is mesh.space:
            if total(self.comm, not np.isfinite(initial.x.array).all()):
                raise InputError("The initial value is not finite everywhere. Correct it.")
            return mesh.dofs.with_ghosts(initial.x.array[: mesh.dofs.owned])
        values = scalar_at(mesh, initial, mesh.x, "initial value", self.active_dofs)
        if not callable(initial) or isinstance(initial, ufl.core.expr.Expr):
            return values
        at = functools.partial(scalar_at, mesh, initial, name="initial value")
        return with_jumps_averaged(self.problem, values, at)

    def coarse_springs(self, diagonal: Array) -> Array:
        """Return the largest coarse function of a closed domain. Walls leak, so one is enough."""
        if not self.problem.closed:
            return np.empty(0, dtype=int)
        return largest_in_groups(self.comm, diagonal, np.zeros(len(diagonal), dtype=int), 1)

    @abc.abstractmethod
    def volume_term(self, element: ElementMatrices, values: Array) -> Operator:
        """Assemble a volume term with one row of `values` for each fine cell."""

    def with_coefficient_rows(self, rows: Array) -> Self:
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

    def with_exchanges[T: Operator](self, operator: T) -> T:
        """Add the exchanges' term to a matrix."""
        if not self.problem.exchanges:
            return operator
        return operator.plus(1.0, cast(T, self.volume_term(mass_element, self.exchange_rows)))

    @functools.cached_property
    def typical_tensor(self) -> Array:
        """The typical shape of A."""
        return typical_tensor(self.mesh, self.problem.coefficient_values, self.problem.active)

    @property
    def sealed(self) -> Self:
        """The same with no flow at all between compartments.

        Correctors need the inactive cells to conduct a little. The fine problem does not.
        """
        return self._sealed if self.leaks else self

    @functools.cached_property
    def _sealed(self) -> Self:
        problem = self.problem
        assert problem.active is not None
        values = problem.coefficient_values * np.where(problem.active, 1.0, _NOTHING)[:, None]
        return self.with_coefficient_rows(_pinched(problem, values))

    @functools.cached_property
    def idle_dofs(self) -> Array:
        """The local unknowns that sealing leaves with next to no equation."""
        if not self.leaks:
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

    def storage(self, capacity: FieldLike, name: str = "capacity") -> Storage:
        """Assemble (c u, v). Inactive cells store next to nothing, and pinched ones are lumped."""
        mesh, values = self.mesh, scalar_on_cells(self.mesh, capacity, name)
        active = self.problem.active_volumes() > 0
        least = self.comm.allreduce(values.min(where=active, initial=np.inf), op=MPI.MIN)
        require_positive_capacity(least, name)
        fraction = INACTIVE_FRACTION**2 * (_NOTHING if self.leaks else 1.0)
        capacities = np.where(active, values, fraction * least)
        pinched, shares = self.problem.pinches.shares(len(capacities))
        rows = capacities[:, None]
        if len(pinched):
            rows = np.pad(rows, ((0, 0), (0, mesh.dim + 1)))
            rows[pinched] = capacities[pinched, None] * np.pad(shares, ((0, 0), (1, 0)))

        def in_cells(change: Array) -> Array:
            at_corners = change[:, 0].take(mesh.cells[: len(capacities)])
            means = at_corners @ np.full(mesh.dim + 1, 1 / (mesh.dim + 1))
            means[pinched] = (shares * at_corners[pinched]).sum(axis=1)
            return capacities * means  # type: ignore[no-any-return]

        mass = self.volume_term(mass_element, rows)
        return Storage(mass, lambda: DelayedNearField(self.wells, capacities), in_cells)

    @property
    def nodes(self) -> Array:
        """The position of each local unknown."""
        return self.mesh.x

    def part_of(self, form: BilinearForm, name: str) -> Sparse:
        """Assemble this rank's part of a form on the mesh's space."""
        checks.require_on(self.mesh.space, form, name)
        return checks.part_of(self, compile_forms(form, self.comm, {}), f"of the {name}")

    def to_factorise(self) -> Sparse:
        """Assemble the UFL forms (2.5) on the two submeshes, if those match on Γ."""
        mesh = self.mesh
        if not mesh.matches:
            return super().to_factorise()
        rows, facets = (
            self.sealed.coefficient,
            np.stack([mesh.interface.cells, mesh.interface.facets], 2),
        )
        forms = diffusion_forms(
            diffusion_body(mesh.fine, self._inside, rows), rows, facets, self.penalty
        )
        local = forms.assemble(mesh.cells, mesh.dofs.size)
        return local + scipy.sparse.diags_array(self.data.boundary.conductances.sum(axis=1))

    @property
    def _inside(self) -> Array:
        """The mask of the local cells that have the unknowns of Ω₁'s side."""
        return self.mesh.inside[self.mesh.parent] & self.mesh.has_jumps  # type: ignore[no-any-return]

    def forms(self) -> Forms:
        """Make the UFL forms on the submeshes of the whole fine mesh."""
        mesh, source = self.mesh, self.problem.source_values
        source = np.zeros(mesh.cell_index.owned) if source is None else source
        body = diffusion_body(
            mesh.fine, self._inside, self.coefficient, mesh.cell_index.with_ghosts(source)
        )
        material = diffusion_material(self.coefficient, self.dim)
        return fine_forms(mesh.space, body, mesh.interface, material, self.penalty)

    @property
    def suits_multigrid(self) -> bool:
        """Whether multigrid is the cheapest way to solve with A."""
        return costs.multigrid_pays(self.dim, self.free_size) and not (
            self.indefinite or self.leaks
        )

    @property
    def vertices_on_interface(self) -> Array | None:
        """The vertex of each owned unknown, if Γ has two at some."""
        mesh = self.mesh
        has_pairs = mesh.has_jumps and mesh.matches and mesh.inside.any() and not mesh.inside.all()
        return mesh.vertices[: self.dofs.owned] if has_pairs else None


def _pinched(problem: DiffusionProblem, values: Array) -> Array:
    """Close the pinches in rows of the coefficient."""
    mesh, pinches = problem.mesh, problem.pinches
    if problem.active is None or not mesh.comm.allreduce(len(pinches.cells)):
        return values
    tensors = as_tensors(values, mesh.dim)
    tensors[pinches.cells] = pinches.tensors + _ROUND_OFF * tensors[pinches.cells]
    return tensors.reshape(len(values), mesh.dim**2)
