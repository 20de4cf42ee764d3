"""The description of a diffusion problem."""

import copy
import functools
import numbers
from collections.abc import Iterable, Mapping

from mpi4py import MPI

import numpy as np

from felod_dolfinx.mesh.fine import FineMesh
from felod_dolfinx.mesh.regions import RegionLike, select_cells
from felod_dolfinx.problem import exchanges
from felod_dolfinx.problem.boundary import (
    OWN_TERMS,
    BoundaryPart,
    Condition,
    Conductance,
    FixedValue,
    split_boundary,
)
from felod_dolfinx.problem.boundary_values import BoundaryValues, NodalValues, sample_part
from felod_dolfinx.problem.coefficient import (
    resample_coefficient,
    sample_at_well,
    sample_coefficient,
)
from felod_dolfinx.problem.compartments import Compartments
from felod_dolfinx.problem.inputs import FieldLike
from felod_dolfinx.problem.pinches import Pinches, detached_corners
from felod_dolfinx.problem.sampling import scalar_at, scalar_on_cells
from felod_dolfinx.problem.walls import thin_wall
from felod_dolfinx.problem.well import Well
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.exceptions import InputError
from felod_dolfinx.runtime.parallel import on_all_ranks, total


class DiffusionProblem:
    """The problem -∇·(A∇u) = f, with wells and boundary data.

    A and f are taken at the midpoints of the fine cells. They and the boundary data are evaluated
    once, when the problem is made; a later change of a Constant or a Function does not reach it.

    Args:
        mesh: The two-scale mesh.
        coefficient: A: a number, a function of x, a UFL expression, a Function on any mesh that
            covers the domain, or a `Grid`. It is a scalar, a diagonal or a symmetric tensor.
        source: f, a scalar in any of those forms.
        wells: The wells, the same on every rank.
        boundary: Conditions by name: xmin … zmax, "default", or any name if the condition has
            `where`. The rest of the boundary has the value zero. A `where` may also name inner
            facets of the coarse mesh, as for a river.
        inner: `Conductance` or `FixedValue` in the cells that its `where` marks, by name. With no
            `where` it holds everywhere, as leakage does. A `FixedValue` needs `from_fine`.

    Attributes:
        mesh: The two-scale mesh.
        wells: The wells, as a tuple.

    Note:
        The constructor is collective.
    """

    def __init__(
        self,
        mesh: FineMesh,
        coefficient: FieldLike,
        source: FieldLike = 0.0,
        *,
        wells: Iterable[Well] = (),
        boundary: Mapping[str, Condition] | None = None,
        inner: Mapping[str, Condition] | None = None,
    ) -> None:
        if not isinstance(mesh, FineMesh):
            raise InputError(
                "A DiffusionProblem needs a TwoScaleMesh: wrap the coarse mesh in one."
            )
        self.mesh = mesh
        self.wells = checked_wells(mesh.comm, wells)
        self.well_ends = {well.name: well.segment(mesh.topology) for well in self.wells}
        conditions = {} if boundary is None else boundary
        self.parts = split_boundary(mesh.topology.surface, conditions, inner_facets=mesh.has_jumps)
        self.fixed_facets = np.any([part.facets & part.is_fixed for part in self.parts], axis=0)
        # A part with a conductance is closed, but for its exchange.
        self.boundary_values: BoundaryValues = {
            part.name: sample_part(mesh, part, getattr(part.condition, "value", 0.0))
            for part in self.parts
        }
        self.exchanges = [
            exchanges.on_facets(mesh, p) for p in self.parts if isinstance(p.condition, Conductance)
        ]
        self._held = [np.empty(0, dtype=int)]
        self.inner_names = list(inner or {})
        for name, condition in (inner or {}).items():
            self._add_inner(name, condition)
        self._held += [each.cells[each.weights.any(axis=1)] for each in self.exchanges]
        #: Whether no value or level is given anywhere, as in a closed reservoir.
        self.closed = not (self.fixed_facets.any() or total(mesh.comm, sum(map(len, self._held))))
        self.coefficient_values, self._given_active = sample_coefficient(mesh, coefficient)
        self.at_wells = self._at_wells(coefficient, np.ones(len(mesh.inside), dtype=bool))
        self._find_walls()
        #: The source and the boundary conditions as they were given. They are not read again.
        self.source = source
        self.boundary = dict(boundary or {})
        self._source = _sampled_source(mesh, source)
        self.source_values = self._where_active(self._source)

    def _add_inner(self, name: str, condition: Condition) -> None:
        mesh = self.mesh
        if not isinstance(condition, FixedValue | Conductance) or name in (
            *OWN_TERMS,
            *self.boundary_values,
        ):
            raise InputError(f"inner.{name} needs a name of its own, and a value or a level.")
        if isinstance(condition, Conductance):
            self.exchanges.append(exchanges.in_cells(mesh, name, condition))
            return
        if mesh.has_jumps:
            raise InputError(
                f"inner.{name}: a fixed value in cells needs TwoScaleMesh.from_fine, or a list in "
                "mesh.refinement. A line of coarse facets can go under `boundary`."
            )
        self._held.append(cells := exchanges.cells_where(mesh, name, condition.where))
        dofs = np.flatnonzero(mesh.at_same_vertex(mesh.cells[cells]))
        values = scalar_at(mesh, condition.value, mesh.x[dofs], f"value of inner.{name}")
        self.parts.append(BoundaryPart(name, condition, np.zeros_like(self.fixed_facets), True))
        self.boundary_values[name] = NodalValues(dofs, values)

    def require_plain(self, what: str) -> None:
        """Refuse something that knows of no conductance, and of no value inside the domain."""
        if self.exchanges or any(part.is_inner for part in self.parts):
            raise InputError(f"{what} cannot go with leakage, conductances or inner fixed values.")

    def _at_wells(self, coefficient: FieldLike, region: Array) -> dict[str, tuple[Array, Array]]:
        mesh, values = self.mesh, self.coefficient_values
        return {
            w.name: sample_at_well(mesh, coefficient, values, self.well_ends[w.name], region)
            for w in self.wells
        }

    def _find_walls(self) -> None:
        """Set the active cells, the pinches between them, and their compartments."""
        mesh = self.mesh
        self.active = self._given_active
        if self.active is None:
            self.pinches = Pinches.of(mesh, self.coefficient_values, None)
            self.compartments = Compartments.single(mesh, self.closed)
            return
        detached = mesh.cell_index.with_ghosts(
            detached_corners(mesh, self.active, self.fixed_facets)
        )
        self.active = self.active & ~detached.all(axis=1)  # such a cell has no unknown left
        self.pinches = Pinches.of(mesh, self.coefficient_values, detached & self.active[:, None])
        self.compartments = Compartments.of(
            mesh, self.active, self.pinches, self.fixed_facets, np.concatenate(self._held)
        )

    @functools.cached_property
    def thin_wall(self) -> Array | None:
        """A place where a wall of inactive cells is thinner than a coarse cell. Collective."""
        return None if self.active is None else thin_wall(self.mesh, self.active, self.pinches)

    def active_volumes(self) -> Array:
        """Return the volumes of the owned fine cells, zero where inactive."""
        own = slice(self.mesh.cell_index.owned)
        return self.mesh.volumes[own] * (1.0 if self.active is None else self.active[own])

    def _where_active(self, values: Array | None) -> Array | None:
        if values is None or self.active is None:
            return values
        return values * self.active[: len(values)]

    def sample_source(self, source: FieldLike) -> Array | None:
        """Return a source on the owned fine cells, or None for the number zero. Collective."""
        return self._where_active(_sampled_source(self.mesh, source))

    def with_coefficient(
        self, coefficient: FieldLike, *, within: RegionLike = None
    ) -> "DiffusionProblem":
        """Return the same problem with another coefficient. Collective.

        Args:
            coefficient: The new one.
            within: Coarse cells, in any form that `fine_region` takes. The new coefficient is
                taken there alone, and the old one stays elsewhere. Default: everywhere.
        """
        other, mesh = copy.copy(self), self.mesh
        vars(other).pop("thin_wall", None)
        if within is None:
            region = np.ones(len(mesh.inside), dtype=bool)
            sampled = sample_coefficient(mesh, coefficient)
        else:
            region, old = select_cells(mesh.topology, within), self.coefficient_values
            sampled = resample_coefficient(mesh, coefficient, region, old, self._given_active)
        other.coefficient_values, other._given_active = sampled
        other.at_wells = {}
        for name, (cells, new) in other._at_wells(coefficient, region).items():
            kept = ~region[mesh.parent[cells], None, None]
            other.at_wells[name] = cells, np.where(kept, self.at_wells[name][1], new)
        other._find_walls()
        other.source_values = other._where_active(self._source)
        return other


def _sampled_source(mesh: FineMesh, source: FieldLike) -> Array | None:
    is_zero = isinstance(source, numbers.Real) and source == 0
    return None if is_zero else scalar_on_cells(mesh, source, "source")


def checked_wells(comm: MPI.Comm, wells: Iterable[Well]) -> tuple[Well, ...]:
    """Return wells that have distinct names, and are the same on all ranks. Collective."""
    with on_all_ranks(comm):
        listed = tuple(wells) if isinstance(wells, Iterable) else (None,)
        checked = tuple(well for well in listed if isinstance(well, Well))
        if len(checked) < len(listed):
            raise InputError("wells must be a list of Well objects.")
    if any(other != checked for other in comm.allgather(checked)):
        raise InputError("The wells differ between the ranks. Give every rank the whole list.")
    names = [well.name for well in checked]
    for well in checked:
        if names.count(well.name) > 1:
            raise InputError(f"Two wells have the name '{well.name}'. Give each its own.")
    return checked
