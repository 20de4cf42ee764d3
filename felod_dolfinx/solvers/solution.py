"""The solution of one problem."""

import functools
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import dolfinx

from felod_dolfinx.mesh.locate import probe_matrix
from felod_dolfinx.mesh.two_scale import TwoScaleMesh
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.parallel import total
from felod_dolfinx.solvers.engine import Engine, Field, Load


@dataclass(frozen=True)
class WellResult:
    """A well's total rate, positive for injection, and its bore pressure."""

    name: str
    rate: float
    pressure: float


def as_function(mesh: TwoScaleMesh, values: Array, name: str = "u") -> dolfinx.fem.Function:
    """Make a function from values at the local unknowns or the owned cells' corners. Collective."""
    if values.ndim == 1:
        function = dolfinx.fem.Function(mesh.space, name=name)
        function.x.array[:] = values
        return function
    function = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh.fine, ("DG", 1)), name=name)
    function.x.array[function.function_space.dofmap.list] = mesh.with_ghost_cells(values)
    return function


@dataclass(frozen=True)
class State:
    """What a solution is made from, for the functions that derive results from it.

    Attributes:
        engine: The method.
        load: The right-hand side, as one column.
        source: The source on the owned fine cells, or None.
        field: Gives the `Field` that holds the solution. Collective.
        column: The solution's column in it.
        shift: The constant to add to it.
    """

    engine: Engine
    load: Load
    source: Array | None
    field: Callable[[], Field]
    column: int
    shift: float

    def values(self) -> Array:
        """Return the fine values, as the field has them. Collective."""
        values = self.field().values()[..., self.column]
        return values + self.shift if self.shift else values

    def corner_values(self) -> Array:
        """Return the values at the corners of the owned fine cells. Collective."""
        values, mesh = self.values(), self.engine.system.mesh
        return values[mesh.cells[: mesh.cell_index.owned]] if values.ndim == 1 else values


class Solution:
    """What a solver returns. The fine field is built when something first needs it.

    Attributes:
        problem: The problem.
        wells: Each well's `WellResult`, by name. The same on every rank.

    Note:
        `u`, `boundary_flux`, `iterations` and `probe` are collective.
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
    def boundary_flux(self) -> dict[str, float]:
        """The total outflow through each part of the boundary."""
        boundary = self.state.engine.system.boundary
        flows = self.state.field().outflows()[:, self.state.column].tolist()
        known = boundary.outflows | dict(
            zip((p.name for p in boundary.fixed_parts), flows, strict=True)
        )
        return {part.name: known[part.name] for part in self.problem.parts}

    @property
    def iterations(self) -> int:
        """The iterations that a solver with a `tolerance` took; else zero."""
        return self.state.field().iterations

    def probe(self, points: Iterable[Any]) -> Array:
        """Return the solution at points, on every rank. On Γ it is the mean of the two sides."""
        mesh = self.problem.mesh
        return total(mesh.comm, probe_matrix(mesh, points) @ self.state.corner_values().ravel())
