"""All that the solver knows of a fine problem."""

import abc
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl

from felod_dolfinx.decomposition.algebraic import AlgebraicDecomposition
from felod_dolfinx.decomposition.interface import Decomposition, Operator
from felod_dolfinx.decomposition.shares import SharedOperator
from felod_dolfinx.mesh.regions import RegionLike
from felod_dolfinx.models.data import Boundary, Data, Pair
from felod_dolfinx.models.null_space import FloatingCompartments, NullSpace
from felod_dolfinx.models.view import View
from felod_dolfinx.problem.inputs import FieldLike
from felod_dolfinx.problem.series import InTime, during
from felod_dolfinx.runtime.arrays import Array, Sparse, scrambled
from felod_dolfinx.runtime.exceptions import InputError
from felod_dolfinx.runtime.indexing import LocalIndex
from felod_dolfinx.runtime.parallel import total
from felod_dolfinx.wells.near_fields import NearFields
from felod_dolfinx.wells.segments import Wells
from felod_dolfinx.wells.timeline import Timeline

#: From the middle and the end of a time step to its data. Collective.
DataInTime = Callable[[float, float], Data]
type BilinearForm = ufl.Form | dolfinx.fem.Form


def is_form(value: object) -> bool:
    """Tell whether a user has given a whole form or its blocks, and not a coefficient."""
    if isinstance(value, list | tuple):
        return any(map(is_form, value))
    return isinstance(value, ufl.Form | dolfinx.fem.Form)


class VaryingData(NamedTuple):
    """What varies in time, but for the wells' controls; see `solve_transient`."""

    source: InTime | None
    boundary: Mapping[str, InTime]
    update: Callable[[float], None] | None


@dataclass(frozen=True)
class Storage:
    """The term c ∂u/∂t.

    Attributes:
        mass: Its matrix M.
        near_fields: Makes the wells' near fields in time, which depend on c. Collective.
        in_cells: Gives c ∂u/∂t in each owned cell from ∂u/∂t, if the model's fluxes need that.
        form: That of M in UFL, if it has one.
    """

    mass: Operator
    near_fields: Callable[[], NearFields]
    in_cells: Callable[[Array], Array] | None = None
    form: Any = None


class FineModel(abc.ABC):
    """The fine problem (2.7): its matrix A, its data, its wells and its null space.

    A model never changes. Its methods and properties are collective.

    Attributes:
        name: What a message calls this kind of model.
        problem: What the user gave.
        comm: The ranks.
        dofs: The model's own numbering of its unknowns.
        dim: The number of coordinates of a point.
        data: The problem's own source and boundary data.
        fixed: The mask of the local unknowns with a fixed value.
        wells: The wells.
        null_space: That of A, given the fixed values.
        compartments: The same, if it is made of compartments in which the flows must balance.
        stiffness: A, with no boundary condition applied.
        decomposition: The unknowns by coarse cell.
        inside: The mask of Ω₁ among the coarse cells. A model that has none counts as one.
        changed: The owned coarse cells of Ω₂ whose share differs from that in the model that this
            one was made from; None if the two have other coarse functions.
        boundary_names: The parts of the boundary; None if its flows have no meaning.
        inner_names: The terms inside the domain.
        flux_names: The parts of the boundary that have a given flux.
        field_types: The kinds of field that can hold one of its solutions.
        sign: -1 if the user's equation is the model's negated, and else 1.
        components: How many components the unknowns cycle through.
        is_nodal: Whether those are values at points of one mesh.
        takes_wells: Whether a problem of its kind may have wells.
        definite: Whether A is known to be positive on all but its null space.
        indefinite: Whether it is known not to be.
        must_be_definite: Whether it is an error if A turns out not to be.
        leaks: Whether `stiffness` lets a little through the walls that `sealed` closes.
        timeline: The problem's own schedule of its wells, if it has one.
    """

    name: str
    problem: object
    comm: MPI.Comm
    dofs: LocalIndex
    dim: int
    data: Data
    fixed: Array
    wells: Wells
    null_space: NullSpace
    compartments: FloatingCompartments | None = None
    stiffness: Operator
    decomposition: Decomposition
    inside: Array
    changed: Array | None = None
    timeline: Timeline | None = None
    boundary_names: Sequence[str] | None = None
    inner_names: Sequence[str] = ()
    flux_names: Sequence[str] = ()
    field_types: tuple[type, ...] = (dolfinx.fem.Function,)
    components = 1
    sign = 1.0
    definite = takes_wells = is_nodal = True
    indefinite = must_be_definite = leaks = False

    @classmethod
    def unsupported(cls, what: str, remedy: str = "") -> InputError:
        """Return the error for something that has no meaning for this kind of model."""
        return InputError(f"A problem with {cls.name} has no {what}. {remedy}".strip())

    # The operator --------------------------------------------------------------------------------

    @property
    @abc.abstractmethod
    def view(self) -> View:
        """Its functions as users see them."""

    def varies(self, values: Array, round_off: float = 1e-16) -> Array:
        """Tell for each column whether it has more energy than round-off gives."""
        if self.compartments is not None:
            return self.compartments.varies(values)
        energies = (values * (self.stiffness @ values)).sum(axis=0)
        energies, sizes = total(self.comm, [energies, self.stiffness.diagonal() @ values**2])
        return np.abs(energies) > round_off * sizes  # type: ignore[no-any-return]

    @abc.abstractmethod
    def coarse_springs(self, diagonal: Array) -> Array:
        """Return the owned coarse functions at which springs make Bᵀ A B regular."""

    @abc.abstractmethod
    def fingerprints(self) -> dict[str, Array]:
        """Return short sums that tell whether a stored offline stage is this model's."""

    def with_coefficient(self, coefficient: FieldLike, within: RegionLike) -> "FineModel":
        """Return the model with another coefficient, everywhere or `within` a region."""
        raise self.unsupported("coefficient of its own", "Set the values in a, and solve again.")

    def with_problem(self, problem: Any) -> "FineModel":
        """Return the model of a problem that its `timeline` gives, on the same coarse cells."""
        raise self.unsupported("schedule of its own")

    def data_like(self, other: Self, data: Data) -> Data:
        """Return the data of such a relative as its own."""
        raise self.unsupported("schedule of its own")

    def to_factorise(self) -> Sparse:
        """Return this rank's part of the matrix that a direct fine solver takes."""
        return self.sealed.stiffness.to_sparse()

    @property
    def suits_multigrid(self) -> bool:
        """Whether classical multigrid is cheaper than exact solves on patches."""
        return False

    @property
    def is_too_large_to_factorise(self) -> bool:
        """Whether it is also cheaper than a factorisation of A."""
        return self.suits_multigrid and self.definite

    @property
    def vertices_on_interface(self) -> Array | None:
        """A number for each owned unknown, the same for those that a penalty ties together."""
        return None

    @functools.cached_property
    def free_size(self) -> int:
        """The number of unknowns that have no fixed value."""
        return int(total(self.comm, (~self.fixed[: self.dofs.owned]).sum()))

    def irregular(self) -> Array:
        """Return a column of values between 1 and 2 at the free unknowns."""
        # The decomposition's numbers, unlike the user's, are the same on any number of ranks.
        parts = self.decomposition
        values = parts.values_out(scrambled(parts.dofs.numbers()[: parts.dofs.owned] ** 2))
        return (values * ~self.fixed)[:, None]  # type: ignore[no-any-return]

    @property
    def sealed(self) -> Self:
        """The model that is to be solved, if the correctors need one that `leaks`."""
        return self

    @property
    def coarse_corners(self) -> Array:
        """The corners of each coarse cell."""
        return self.decomposition.cells.corners

    @property
    def typical_tensor(self) -> Array:
        """The typical anisotropy of A."""
        return np.eye(self.decomposition.cells.corners.shape[2])

    @property
    def idle_dofs(self) -> Array:
        """The local unknowns that `sealed` leaves with next to no equation."""
        return np.empty(0, dtype=int)

    @property
    def active_dofs(self) -> Array:
        """The mask of the local unknowns at which a solution has a meaning."""
        return np.ones(self.dofs.size, dtype=bool)

    @property
    def may_drain(self) -> bool:
        """Whether its coefficient is that of a model with a water table below some heads."""
        return bool(getattr(getattr(self.problem, "provenance", None), "tops", None))

    @functools.cached_property
    def _tops(self) -> Array:
        tops = self.problem.provenance.tops.in_dimension(self.dim)  # type: ignore[attr-defined]
        levels = tops.values.flat[tops.cells_at(self.nodes.T, tops.bounds)]
        is_bore = self.dofs.numbers() >= self.dofs.global_size - self.wells.are_nodes * len(
            self.wells.listed
        )
        return np.where(self.active_dofs & ~is_bore, levels, -np.inf)

    def require_confined(self, values: Array) -> None:
        """Refuse heads at which a model that `may_drain` would have a water table."""
        shortfalls = self._tops - values - 1e-9 * np.abs(values)
        own = (
            (shortfalls.max(), self.nodes[shortfalls.argmax(), : self.dim]) if len(values) else None
        )
        worst, x = max(filter(None, self.comm.allgather(own)), key=lambda each: each[0])
        if worst > 0:
            raise self.problem.provenance.water_table(x, worst)  # type: ignore[attr-defined]

    # Data ----------------------------------------------------------------------------------------

    def present_data(self) -> Data:
        """Return the problem's data at its present values, which only a user's form can change."""
        return self.data

    def data_with(self, source: FieldLike) -> Data:
        """Return the problem's data with another source."""
        raise self.unsupported("source apart from L", "Change the values in L.")

    def boundary_with(self, fields: Mapping[str, FieldLike]) -> Boundary:
        """Return the boundary data with other values, fluxes or levels, by name."""
        raise self.unsupported("named parts of the boundary")

    def solvable(self, data: Data) -> Data:
        """Return data as a steady solve takes it."""
        return data

    def corrected_pairs(self, data: Data, with_source: bool) -> dict[str, Pair]:
        """Return what of some data gets correctors, by names that all data shares."""
        pairs = {} if data.boundary.is_zero else {"boundary": data.boundary.above_datum}
        if with_source and data.source is not None:
            pairs["source"] = None, data.source[:, None]
        return pairs

    def lift(self, values: Array | Sparse) -> Array | Sparse:
        """Return columns of boundary values, extended as the coarse functions call for."""
        return values

    # Time ----------------------------------------------------------------------------------------

    @abc.abstractmethod
    def storage(self, capacity: FieldLike, name: str = "capacity") -> Storage:
        """Assemble the term c ∂u/∂t. Messages call c by the `name`."""

    @abc.abstractmethod
    def initial_values(self, initial: FieldLike) -> Array:
        """Return a user's initial value at the local unknowns."""

    def at_well(self, well: int) -> Array:
        """Return the mask of the local unknowns that take a well's load."""
        loads = self.wells.loads @ (1.0 * (self.wells.well_of == well))
        return self.dofs.anywhere(loads != 0)

    def with_bores(self, values: Array, rates: Array) -> Array:
        """Return values in which the bores, if they are unknowns, pass these rates."""
        return values

    def data_in_time(self, changes: VaryingData) -> DataInTime:
        """Return what gives each step's data.

        Values and levels are taken at a step's end, and sources and fluxes at its middle. For
        backward Euler, that makes their volumes exact if they are linear in time.
        """
        if changes.update is not None:
            raise InputError("update is for a LinearProblem. Give source or boundary instead.")
        source = changes.source

        def data_at(middle: float, end: float) -> Data:
            data = self.data if source is None else self.data_with(during(source, middle, middle))
            fields = {
                name: during(given, middle, middle if name in self.flux_names else end)
                for name, given in changes.boundary.items()
            }
            boundary = self.boundary_with(fields) if fields else data.boundary
            return Data.of(self.comm, data.source, boundary, data.density)

        return data_at

    # Vibrations ----------------------------------------------------------------------------------

    @property
    @abc.abstractmethod
    def nodes(self) -> Array:
        """The position of each local node. Its components are consecutive unknowns."""

    def stiffness_part(self) -> Sparse:
        """Return this rank's part of A as a CSR matrix."""
        return self.sealed.stiffness.to_sparse()

    def part_of(self, form: BilinearForm, name: str) -> Sparse:
        """Do the same for a user's form of the mass or of the damping."""
        raise self.unsupported("UFL forms", f"Give the {name} by numbers.")

    def mass_part(self, mass: FieldLike | BilinearForm, name: str) -> Sparse:
        """Do the same for a form or a density."""
        if is_form(mass):
            return self.part_of(mass, name)
        return self.storage(mass, name).mass.to_sparse()

    def load_part(self, load: Any) -> Array:
        """Return this rank's part of a further load, which a user gives as a source."""
        source = self.data_with(load).source
        return np.zeros(self.dofs.size) if source is None else source

    def translations(self) -> Array:
        """Return the function that is 1 in one component of its value, for each as a column."""
        width = math.prod(self.view.shape)
        return np.tile(np.eye(width), (self.dofs.size // width, 1))


class AlgebraicModel(FineModel):
    """A model whose coarse cells are laid over any sum of small matrices."""

    decomposition: AlgebraicDecomposition
    stiffness: SharedOperator
    #: What the refusal of an offline file calls the matrix.
    matrix_name = "coefficient"

    def coarse_springs(self, diagonal: Array) -> Array:
        """Return the owned coarse functions at which springs make Bᵀ A B regular."""
        return self.null_space.springs(diagonal, self.decomposition.weighted_means)

    def lift(self, values: Array | Sparse) -> Array | Sparse:
        """Extend columns of boundary values by the hats of the fixed vertices, if it has those."""
        return self.decomposition.lift(values)

    def fingerprints(self) -> dict[str, Array]:
        """Return the sums of the mesh, the fixed unknowns and the matrix."""
        return self.decomposition.fingerprints(self.stiffness, self.matrix_name)


def require_positive_capacity(least: float, name: str) -> None:
    """Refuse a capacity by its least value."""
    if least <= 0:
        raise InputError(f"The {name} must be positive, but falls to {least:g}.")
