"""Wells that a problem operates by itself, as a deck's schedule does."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.wells.controls import Controls

#: When each set of controls begins, and those controls. The first begins at -∞.
Periods = tuple[Array, list[Controls]]


class Stage(NamedTuple):
    """A span of time in which only the wells' controls change.

    Attributes:
        problem: The problem during it. All stages have the same unknowns and the same wells.
        end: Its end, unless a well is shut in before.
        periods: The controls.
    """

    problem: Any
    end: float
    periods: Periods


class Controller(Protocol):
    """Operates the wells during one run in time."""

    def stage(self, start: float) -> Stage:
        """Return the stage that begins at a time."""

    def shuts_in(self, stopped: Array, time: float) -> bool:
        """Note the wells that the step to a time has stopped. If some are shut, it starts anew."""


class Timeline(Protocol):
    """A problem's own schedule."""

    def operator(self) -> Controller:
        """Begin a run in time."""

    def warn_if_replaced(self, start: float, stop: float) -> None:
        """Say so if a user's own schedule leaves out changes between two times."""

    def after_steady(self, asked: Controls, held: Controls) -> Callable[[], Any] | None:
        """Check a steady flow. If it shuts wells in, return what makes the problem without them."""
