"""The description of a diffusion problem."""

import copy
import numbers
from collections.abc import Iterable, Mapping

from mpi4py import MPI

import numpy as np

from felod_dolfinx.mesh.fine import FineMesh
from felod_dolfinx.mesh.regions import RegionLike, select_cells
from felod_dolfinx.problem import exchanges
from felod_dolfinx.problem.boundary import (
    OWN_TERMS,
    Condition,
    Conductance,
    FixedFlux,
    FixedValue,
    is_wall,
    no_active_cell,
)
from felod_dolfinx.problem.boundary_values import (
    BoundaryValues,
    NodalValues,
    nodal_values,
    sample_part,
)
from felod_dolfinx.problem.coefficient import (
    resample_coefficient,
    sample_at_well,
    sample_coefficient,
)
from felod_dolfinx.problem.compartments import Compartments
from felod_dolfinx.problem.functions import Points
from felod_dolfinx.problem.grid import Grid, grids_in, has_depth
from felod_dolfinx.problem.inputs import FieldLike
from felod_dolfinx.problem.parts import BoundaryPart, split_boundary
from felod_dolfinx.problem.pinches import Pinches, detached_corners
from felod_dolfinx.problem.recharge import with_recharge
from felod_dolfinx.problem.sampling import on_cells, scalar_on_cells
from felod_dolfinx.problem.well import Well
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.exceptions import InputError, require_choice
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
        inner: `Conductance` or `FixedValue` by name: in the region that its `where` marks, `along`
            lines, or else everywhere, as leakage. A `FixedValue` in a region needs `from_fine`.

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
        self.parts = split_boundary(mesh, conditions)
        self.fixed_facets = np.any([part.facets & part.is_fixed for part in self.parts], axis=0)
        self.coefficient_values, self._given_active = sample_coefficient(mesh, coefficient)
        grids = grids_in(coefficient)
        self.provenance = grids[0].provenance if grids else None
        has_flux = any(isinstance(c, FixedFlux) and not is_wall(c) for c in conditions.values())
        if mesh.dim == 3 and grids and has_flux and self._given_active is not None:
            self.parts = with_recharge(mesh, self.parts, grids[0], self._given_active)
        self.boundary_values: BoundaryValues = {}
        self.exchanges = list[exchanges.Exchange]()
        self._held = [np.empty(0, dtype=int)]
        self._add_boundary(conditions)
        self.inner_names = list(inner or {})
        for name, condition in (inner or {}).items():
            self._add_inner(name, condition)
        self._held += [each.cells[each.weights.any(axis=1)] for each in self.exchanges]
        #: Whether no value or level is given anywhere, as in a closed reservoir.
        self.closed = not (self.fixed_facets.any() or total(mesh.comm, sum(map(len, self._held))))
        self.at_wells = self._at_wells(coefficient, np.ones(len(mesh.inside), dtype=bool))
        self._find_walls()
        #: The source and the conditions as they were given. They are not read again.
        self.source = source
        self.boundary = dict(boundary or {})
        self.inner = dict(inner or {})
        self.has_depth = has_depth(coefficient)
        self._source = _sampled_source(mesh, source)
        self.source_values = self._where_active(self._source)

    def _touches(self, cells: Array) -> bool:
        """Tell whether any rank has an active cell among these."""
        active = self._given_active
        return bool(total(self.mesh.comm, len(cells) if active is None else active[cells].sum()))

    def _add_boundary(self, conditions: Mapping[str, Condition]) -> None:
        mesh, active, acting = self.mesh, self._given_active, set()
        for part in self.parts:
            condition, cells = part.condition, part.fine_facets(mesh).cells
            if isinstance(condition, Conductance):
                self.exchanges.append(exchanges.on_facets(mesh, part))
                cells = self.exchanges[-1].cells
            elif part.is_fixed and part.cut is not None:
                stiff = exchanges.on_cut_facets(mesh, part, self.coefficient_values)
                if total(mesh.comm, len(stiff.cells)):
                    self.exchanges.append(stiff.with_level(mesh, condition.value, active))
            # A part with a conductance is closed, but for its exchange.
            value = getattr(condition, "value", 0.0)
            self.boundary_values[part.name] = sample_part(mesh, part, value, active)
            if self._touches(cells) or is_wall(condition):
                acting.add(part.name if part.name in conditions else "default")
        named = {part.name if part.name in conditions else "default" for part in self.parts}
        if idle := (named & set(conditions)) - acting:
            raise no_active_cell(f"boundary.{min(idle)}")

    def _add_inner(self, name: str, condition: Condition) -> None:
        mesh, active = self.mesh, self._given_active
        if not isinstance(condition, FixedValue | Conductance) or name in (
            *OWN_TERMS,
            *self.boundary_values,
        ):
            raise InputError(f"inner.{name} needs a name of its own, and a value or a level.")
        if condition.along is not None:
            term = exchanges.on_lines(mesh, name, condition, self.coefficient_values, active)
            if isinstance(condition, FixedValue):
                term = term.with_level(mesh, condition.value, active)
            self.exchanges.append(term)
            cells = term.cells
        elif isinstance(condition, Conductance):
            self.exchanges.append(exchanges.in_cells(mesh, name, condition))
            cells = self.exchanges[-1].cells
        else:
            cells = self._fix_cells(name, condition)
        if not self._touches(cells):
            raise no_active_cell(f"inner.{name}")

    def _fix_cells(self, name: str, condition: FixedValue) -> Array:
        """Fix the value in a region, but for the cells in which a raster has no data."""
        mesh, value = self.mesh, condition.value
        if mesh.has_jumps:
            raise InputError(
                f"inner.{name}: a fixed value in cells needs TwoScaleMesh.from_fine, or a list in "
                "mesh.refinement. A line can go under `inner` with its points as `along`."
            )
        cells, label = exchanges.cells_where(mesh, name, condition.where), f"value of inner.{name}"
        if isinstance(value, Grid):
            known = on_cells(mesh, value, Points(cells, mesh.midpoints[:, cells]), label)[1]
            cells = cells if known is None else cells[known]
        self._held.append(cells)
        dofs = np.flatnonzero(mesh.at_same_vertex(mesh.cells[cells]))
        self.parts.append(BoundaryPart(name, condition, np.zeros_like(self.fixed_facets), True))
        self.boundary_values[name] = nodal_values(mesh, dofs, value, label, self._given_active)
        return cells

    def conditions_with(
        self, fields: Mapping[str, FieldLike]
    ) -> tuple[BoundaryValues, list[exchanges.Exchange]]:
        """Return `boundary_values` and `exchanges` with other values or levels. Collective."""
        mesh, active, values = self.mesh, self._given_active, dict(self.boundary_values)
        for name in fields:
            require_choice("boundary", name, [*values, *self.inner_names])
        for part in (part for part in self.parts if part.name in fields):
            field, old = fields[part.name], values[part.name]
            if isinstance(old, NodalValues):
                label = f"value of {part.name}"
                values[part.name] = nodal_values(mesh, old.dofs, field, label, active)
            elif not isinstance(part.condition, Conductance):
                values[part.name] = sample_part(mesh, part, field, active)
        return values, [
            each.with_level(mesh, fields[each.name], active) if each.name in fields else each
            for each in self.exchanges
        ]

    def require_plain(self, what: str, *, takes_cut_facets: bool = False) -> None:
        """Refuse something that knows of no conductance, and of no value inside the domain."""
        if any(e.facets is None for e in self.exchanges) or any(p.is_inner for p in self.parts):
            raise InputError(f"{what} cannot go with leakage, conductances or inner fixed values.")
        if self.exchanges and not takes_cut_facets:
            raise InputError(
                f"{what} needs fixed values on whole coarse facets, but boundary."
                f"{self.exchanges[0].name} ends within one. Move its end, or use from_fine."
            )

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
