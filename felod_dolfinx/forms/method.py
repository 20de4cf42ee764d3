"""A method of solving, and a list of methods that give way to one another."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any

from felod_dolfinx.linalg.error_bound import Stalled
from felod_dolfinx.runtime.arrays import Array


@dataclasses.dataclass(frozen=True)
class Outcome:
    """How a solve went.

    Attributes:
        solver: "fine", "multiscale" or "dolfinx"; for Newton's method, "local" or "whole".
        method: What that solver used.
        reason: Why.
        error: The bound of the relative energy error, or None if there is none.
        iterations: The steps that it took.
        warnings: What the user should know. An empty one says nothing.
        patches: The patch problems that it took.
        coarse: The functions of its basis.
        improve: Gives a column of better local values, for an estimate. None if u is exact.
    """

    solver: str
    method: str
    reason: str
    error: float | None = None
    iterations: int = 0
    warnings: tuple[str, ...] = ()
    patches: int = 0
    coarse: int = 0
    improve: Callable[[], Array] | None = None

    @property
    def settings(self) -> dict[str, str | None]:
        """The first three, as users see them."""
        return {"solver": self.solver, "method": self.method, "reason": self.reason}


class Method(abc.ABC):
    """One way to solve for the present values of all data. It is collective throughout.

    Attributes:
        subject: What stands before the message of a stall, to make it a reason.
        is_multiscale: Whether it is a multiscale solver that the user has asked for.
        has_system: Whether it works with DOLFINx's own matrix and KSP.
    """

    subject = "the iteration "
    is_multiscale = False
    has_system = True

    def suits(self) -> bool:
        """Tell whether it is worth a try on the problem as it is now."""
        return True

    @abc.abstractmethod
    def solve(self, tolerance: float | None) -> Outcome:
        """Solve into u, to the user's tolerance if there is one, or raise `Stalled`."""

    def coarse_level(self) -> Any:
        """Return its basis for the present form, with some members of `Parts`, or None."""
        return None

    def for_loads(self, count: int) -> Any:
        """Return the `Prepared` cycle, if it has one that suits so many loads in blocks."""
        return None

    def times(self, x: Array) -> Array | None:
        """Apply DOLFINx's A to a column of owned rows, if it can do so with no matrix."""
        return None

    def precondition(self, load: Array) -> Array:
        """Apply what it has of A⁻¹ to a column of owned rows, unless it `has_system`."""
        return load


class Methods:
    """Tries methods in their order. The last one suits every problem, and never stalls.

    Args:
        methods: The list.
        reason: Why a method that was asked for is missing from it, if one is.

    Attributes:
        leading: The method of the latest solve, and before that the first one.
    """

    def __init__(self, methods: list[Method], reason: str | None = None) -> None:
        self._methods = methods
        self._reason = reason
        self.leading = methods[0]

    @property
    def is_multiscale(self) -> bool:
        """Whether the first method that is left is."""
        return self.first.is_multiscale

    def for_loads(self, count: int) -> Any:
        """Return what the first method has for so many loads that has anything. Collective."""
        return next(filter(None, (method.for_loads(count) for method in self._methods)), None)

    @property
    def first(self) -> Method:
        """The first method that is left."""
        return self._methods[0]

    def solve(self, tolerance: float | None) -> Outcome:
        """Solve by the first method that suits and does not stall. Collective."""
        reason, warnings = self._reason, list[str]()
        left, lasting_reason = self._methods.copy(), self._reason
        for method in self._methods:
            try:
                if method.suits():
                    outcome = method.solve(tolerance)
                    break
            except Stalled as stall:
                reason = f"{method.subject}{stall}"
                warnings.append(stall.warning)
                if stall.lasting:
                    left.remove(method)
                    lasting_reason = reason
        # Only now is it known that the data were not at fault.
        self._methods, self._reason, self.leading = left, lasting_reason, method
        if reason is None or outcome.solver == "dolfinx":
            reason = outcome.reason
        return dataclasses.replace(outcome, reason=reason, warnings=(*warnings, *outcome.warnings))
