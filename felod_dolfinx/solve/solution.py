"""The solution of one problem."""

import functools
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import dolfinx
import numpy as np

from felod_dolfinx.mesh.fine import FineMesh
from felod_dolfinx.mesh.locate import checked_points, probe_matrix
from felod_dolfinx.models.ipcdg.loads import BoundaryData
from felod_dolfinx.models.ipcdg.wells.model import WellModel
from felod_dolfinx.problem.diffusion import DiffusionProblem
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.exceptions import require_choice
from felod_dolfinx.runtime.parallel import expect_all_ranks, total
from felod_dolfinx.solve.engine import Engine, Field, Load
from felod_dolfinx.wells.controls import Controls


@dataclass(frozen=True)
class WellResult:
    """A well's total rate, positive for injection, and its bore pressure."""

    name: str
    rate: float
    pressure: float


@dataclass(frozen=True)
class Inflow:
    """The flow along a well, with a row for each segment.

    Attributes:
        along: Where each starts and ends, as distances from the well's first end.
        points: Its middle.
        rates: Its rate, positive for injection.
    """

    along: Array
    points: Array
    rates: Array


def well_results(
    wells: WellModel, controls: Controls, rates: Array, pressures: Array
) -> dict[str, WellResult]:
    """Return the wells' results from their segments' rates and their bore pressures."""
    totals = np.bincount(wells.well_of, rates, len(pressures))
    totals = np.where(controls.by_pressure, totals, controls.values).tolist()
    given = np.where(controls.by_pressure, controls.values, pressures).tolist()
    names = [part.well.name for part in wells.completions]
    return {name: WellResult(name, *pair) for name, *pair in zip(names, totals, given, strict=True)}


def as_function(mesh: FineMesh, values: Array, name: str = "u") -> dolfinx.fem.Function:
    """Make a function from values at the local unknowns, or at the owned cells' corners.

    The latter is collective.
    """
    if values.ndim == 1:
        function = mesh.new_function(name)
        function.x.array[:] = values
        return function
    function = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh.fine, ("DG", 1)), name=name)
    function.x.array[function.function_space.dofmap.list] = mesh.cell_index.with_ghosts(values)
    return function


def probe_weights(problem: DiffusionProblem, points: Array) -> Any:
    """Return the matrix from the owned cells' own corner values to this rank's part of probes."""
    return probe_matrix(problem.mesh, points, problem.active)


@dataclass(frozen=True)
class State:
    """What a solution is made from, for the functions that derive results from it.

    Attributes:
        engine: The method.
        load: The right-hand side, as one column.
        source: The source on the owned fine cells, or None.
        boundary: The boundary data.
        field: Gives the `Field` that holds the solution. It communicates nothing.
        column: The solution's column in it.
        shifts: The constant to add to it in each floating compartment, if any.
        near_field: Gives the wells' singular parts at points, if they are not the steady ones.
        closer: Gives values nearer to the fine solution, if a steady iteration would not.
        supplied: The whole inflow from the source, and from storage.
    """

    engine: Engine
    load: Load
    source: Array | None
    boundary: BoundaryData
    field: Callable[[], Field]
    column: int = 0
    shifts: Array | None = None
    near_field: Callable[[Array], Array] | None = None
    closer: Callable[[], Array] | None = None
    supplied: tuple[float, float] = (0.0, 0.0)

    def values(self) -> Array:
        """Return the fine values, as the field has them."""
        values = self.field().values()[..., self.column]
        if self.shifts is None or not self.shifts.any():
            return values
        return values + self.engine.system.null_space.basis @ self.shifts

    def corner_values(self, cells: Array | None = None) -> Array:
        """Return the values at the corners of some owned fine cells, or of all."""
        values, problem = self.values(), self.engine.system.problem
        cells = np.arange(problem.mesh.cell_index.owned) if cells is None else cells
        if values.ndim > 1:
            return values[cells]
        return problem.pinches.own_values(cells, values[problem.mesh.cells[cells]])


class Solution:
    """What a solver returns.

    Attributes:
        problem: The problem.
        wells: Each well's `WellResult`, by name. The same on every rank.

    Note:
        Any rank may read the attributes and call `inflow` by itself. `probe` is collective.
    """

    def __init__(self, state: State, wells: dict[str, WellResult]) -> None:
        self.state = state
        self.problem = state.engine.system.problem
        self.wells = wells

    @functools.cached_property
    def u(self) -> dolfinx.fem.Function:
        """The solution on the fine mesh. It is linear in each cell and may jump across Γ."""
        return as_function(self.problem.mesh, self.state.values())

    @functools.cached_property
    def _outflows(self) -> dict[str, float]:
        boundary, flows = self.state.boundary, dict(self.state.boundary.outflows)
        found = self.state.field().outflows()[:, self.state.column].tolist()
        for name, flow in zip(boundary.measured, found, strict=True):
            flows[name] = flows.get(name, 0.0) + flow
        return flows

    @functools.cached_property
    def boundary_flux(self) -> dict[str, float]:
        """The total outflow through each part of the boundary."""
        names = (part.name for part in self.problem.parts)
        return {
            name: self._outflows[name] for name in names if name not in self.problem.inner_names
        }

    @property
    def balance(self) -> dict[str, float]:
        """The inflow by each boundary part and inner term, the source, the wells and storage."""
        names, (source, storage) = (
            [*self.boundary_flux, *self.problem.inner_names],
            self.state.supplied,
        )
        own = {"source": source, "wells": float(self.state.load.rates.sum()), "storage": storage}
        return own | {name: 0.0 - self._outflows[name] for name in names}

    @property
    def iterations(self) -> int:
        """The iterations towards the fine solution that the solver took; zero if it took none."""
        return self.state.field().iterations

    def inflow(self, name: str) -> Inflow:
        """Return the flow along a well."""
        wells = self.state.engine.wells
        index = list(self.wells).index(require_choice("The well", name, self.wells))
        part, (first, stop) = wells.completions[index], wells.offsets[index : index + 2]
        length = np.linalg.norm(part.ends[1] - part.ends[0])
        rates = self.state.load.rates[first:stop, 0].copy()
        return Inflow(length * part.spans, part.segment_ends.mean(axis=1), rates)

    def probe(self, points: Iterable[Any]) -> Array:
        """Return the solution at points, on every rank. Collective.

        On Γ it is the mean of the two sides. Near a well it includes the singular part that the
        fine mesh, and so `u`, lacks. On the well's very axis it is `u` alone, which depends on h.
        """
        mesh, state = self.problem.mesh, self.state
        expect_all_ranks(mesh.comm, "Solution.probe")
        listed = checked_points(mesh, points)
        weights = probe_weights(self.problem, listed)
        cells = np.unique(weights.indices // (mesh.dim + 1))
        columns = (cells[:, None] * (mesh.dim + 1) + np.arange(mesh.dim + 1)).ravel()
        values = total(mesh.comm, weights[:, columns] @ state.corner_values(cells).ravel())
        if state.near_field is not None:
            return values + state.near_field(listed)
        return values + state.engine.wells.near_field(listed) @ state.load.rates[:, 0]
