"""Wells that a problem operates by itself, as a deck's schedule does."""

from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, Protocol

from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.wells.controls import Controls
from felod_dolfinx.wells.coupling import Flow
from felod_dolfinx.wells.segments import WellResult

#: When each set of controls begins, and those controls. The first begins at -∞.
Periods = tuple[Array, list[Controls]]


class Stage(NamedTuple):
    """A span of time in which only the wells' controls change.

    Attributes:
        problem: The problem during it. All stages have the same unknowns and the same wells.
        end: Its end, unless the operator acts before.
        periods: The controls.
    """

    problem: Any
    end: float
    periods: Periods


class Glance(NamedTuple):
    """The flow at the end of a piece of time, or a steady one.

    Attributes:
        start, end: Those of the piece. They are NaN for a steady flow.
        asked: The controls before any well has met its limit.
        flow, wells: The wells' results, by segment and by name.
        held: Gives u as the model's view holds it. Collective.
    """

    start: float
    end: float
    asked: Controls
    flow: Flow
    wells: dict[str, WellResult]
    held: Callable[[], Array]

    @property
    def stopped(self) -> Array:
        """The mask of the wells that were to flow, and would have flowed backwards."""
        return self.asked.stopped_in(self.flow.controls)


class Revision(NamedTuple):
    """Another problem for a steady flow, with other wells or connections open.

    Attributes:
        key: Tells it from other revisions of the same problem.
        problem: Makes it.
        shut: The mask of the wells that it shuts.
    """

    key: Hashable
    problem: Callable[[], Any]
    shut: Array


class Controller(Protocol):
    """Operates the wells during one run in time. All methods are collective."""

    def stage(self, start: float) -> Stage:
        """Return the stage that begins at a time."""

    def must_act(self, glance: Glance) -> bool:
        """Tell whether a piece should have had other wells or connections open."""

    def act(self, glance: Glance) -> None:
        """Make it so, for a stage from the piece's start."""

    def note(self, glance: Glance) -> None:
        """Take note of a piece that is kept."""

    def finish(self) -> None:
        """Refuse the run if something that the problem leaves out would have acted."""


class Timeline(Protocol):
    """A problem's own schedule."""

    def operator(self, steps: Array | None, replaced: Periods | None) -> Controller:
        """Begin a run in time, which may have fixed steps, and a user's own controls."""

    def warn_if_replaced(self, start: float, stop: float) -> None:
        """Say so if a user's own schedule leaves out changes between two times."""

    def after_steady(self, glance: Glance) -> Revision | None:
        """Check a steady flow. Tell if it closes connections, or shuts wells in."""
