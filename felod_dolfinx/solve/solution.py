"""The solution of one problem."""

import functools
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, Self

import numpy.typing as npt

from felod_dolfinx.mesh.locate import checked_points
from felod_dolfinx.models.data import Data
from felod_dolfinx.models.interface import FineModel
from felod_dolfinx.models.view import UserField, View
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.exceptions import require_choice
from felod_dolfinx.solve.solver import Result, Solver
from felod_dolfinx.wells.carried import carrying
from felod_dolfinx.wells.coupling import Flow
from felod_dolfinx.wells.near_fields import WellState
from felod_dolfinx.wells.segments import Inflow, WellResult


@dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """What a solver returns, for any kind of problem.

    Attributes:
        problem: The problem.
        wells: Each well's `WellResult`, by name. The same on every rank.
        error: The bound of its relative energy error against the fine solution. At every node the
            error is at most three times that share of its range. It is 0.0 for a fine solver, and
            None for a method with no check.

    Note:
        Any rank may read the attributes and call `inflow` by itself. `probe` is collective.
    """

    model: FineModel
    #: Its source and boundary data. In time, the source includes what the storage releases.
    data: Data
    flow: Flow
    #: Gives the `Result` that holds it, with no communication.
    result: Callable[[], Result]
    error: float | None
    #: The `Solver` that has found it, if one has.
    solver: Solver | None = None
    #: Its column in the result.
    column: int = 0
    #: What to add to it of each function of the null space.
    shifts: Array | None = None
    #: What the storage takes up.
    stored: float = 0.0
    #: In time, these give the wells' singular parts at points, and the `improved` values.
    near_fields: Callable[[Array], Array] | None = None
    improve: Callable[[], Array] | None = None
    in_time: WellState | None = None

    @classmethod
    def of(
        cls,
        solver: Solver,
        data: Data,
        flow: Flow,
        result: Result,
        error: float | None,
        column: int = 0,
    ) -> Self:
        """Return a column of a result, with the means that its flow gives to the compartments."""
        shifts = flow.means - result.samples[len(flow.rates) :, column]
        return cls(solver.model, data, flow, lambda: result, error, solver, column, shifts)

    def __post_init__(self) -> None:
        """Do now what reading `u` would communicate for."""
        if self.model.comm.size > 1 and (self.view.gathers or not self.is_conforming):
            self.u  # noqa: B018

    @property
    def is_conforming(self) -> bool:
        """Whether it lies in the model's fine space."""
        return self.solver is None or self.solver.is_conforming

    @property
    def view(self) -> View:
        """The model's view."""
        return self.model.view

    @property
    def problem(self) -> Any:
        """The problem, as the user gave it."""
        return self.model.problem

    @property
    def values(self) -> Array:
        """The values at the local unknowns."""
        values = self.result().values()[..., self.column]
        if self.shifts is None or not self.shifts.any():
            return values
        return values + self.model.null_space.basis @ self.shifts  # type: ignore[no-any-return]

    @functools.cached_property
    def held(self) -> Array:
        """The values as the view takes them."""
        return self.view.hold(self.values)

    def varies(self) -> bool:
        """Tell whether it has more energy than round-off gives. Collective."""
        return self.values.ndim > 1 or bool(self.model.varies(self.values[:, None])[0])

    @functools.cached_property
    def wells(self) -> dict[str, WellResult]:
        """Each well's rate and bore pressure, by name."""
        return self.flow.results(self.model.wells)

    @functools.cached_property
    def u(self) -> UserField:
        """The solution: a Function on the fine mesh, which with P1 may jump across Γ.

        With finite volumes it is an array that is indexed as the grid, and NaN where inactive.
        """
        field = self.view.field(self.held, "u")
        return carrying(field, self.well_state) if self.model.wells.listed else field

    @property
    def well_state(self) -> WellState:
        """The wells' singular parts."""
        names, unknowns = self.model.wells.segment_names, self.model.dofs.global_size
        return self.in_time or WellState(names, self.flow.rates, unknowns)

    @functools.cached_property
    def _outflows(self) -> dict[str, float]:
        flows = dict(self.data.boundary.outflows)
        found = self.result().outflows()[:, self.column].tolist()
        for name, flow in zip(self.data.boundary.measured, found, strict=True):
            flows[name] = flows.get(name, 0.0) + flow
        return flows

    @property
    def boundary_flux(self) -> dict[str, float]:
        """The total outflow through each part of the boundary."""
        if self.model.boundary_names is None:
            raise self.model.unsupported(
                "named parts of the boundary", "Assemble its flows in UFL."
            )
        return {name: self._outflows[name] for name in self.model.boundary_names}

    @property
    def balance(self) -> dict[str, float]:
        """The inflow by each boundary part and inner term, the source, the wells and storage."""
        wells, names = float(self.flow.rates.sum()), [*self.boundary_flux, *self.model.inner_names]
        own = {"source": self.data.supply, "wells": wells, "storage": 0.0 - self.stored}
        return own | {name: 0.0 - self._outflows[name] for name in names}

    @property
    def iterations(self) -> int:
        """The iterations towards the fine solution that the solver took; zero if it took none."""
        return self.result().iterations

    def inflow(self, name: str) -> Inflow:
        """Return the flow along a well.

        With finite volumes it also unpacks as the indices of the well's cells, and their rates.
        """
        well = list(self.wells).index(require_choice("The well", name, self.wells))
        return self.view.inflow(lambda: self.held, well, self.flow.rates)

    def probe(self, points: Iterable[npt.ArrayLike]) -> Array:
        """Return the solution at points, on every rank. Collective.

        On Γ it is the mean of the two sides. Near a well it includes the singular part that the
        fine mesh, and so `u`, lacks. On the well's very axis it is `u` alone, which depends on h.
        With finite volumes it is the value of the cell, plus that part.
        """
        listed = checked_points(self.model.dim, points)
        values = self.view.at(self.held, listed)
        if not self.wells:
            return values
        if self.near_fields is not None:
            return values + self.near_fields(listed)
        return values + self.model.wells.near_field(listed) @ self.flow.rates  # type: ignore[no-any-return]
