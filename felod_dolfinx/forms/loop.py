"""A user's sequence of checked solves: what each gains from the earlier ones, and owes to them."""

from collections.abc import Callable
from typing import NamedTuple, cast

from mpi4py import MPI

import numpy as np

from felod_dolfinx.forms.method import Outcome
from felod_dolfinx.linalg.error_bound import (
    DEFAULT_TOLERANCE,
    Bounded,
    BoundedCG,
    StepTolerance,
    round_off_warning,
)
from felod_dolfinx.linalg.span import Span
from felod_dolfinx.models.form.statement import Statement
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.parallel import total

#: So many earlier solutions span the start of an iteration.
_KEPT = 8


def are_equal(comm: MPI.Comm, *pairs: tuple[Array, Array]) -> bool:
    """Tell whether the two arrays of each pair are the same on all ranks. Collective."""
    return not total(comm, not all(np.array_equal(*pair) for pair in pairs))


class _Latest(NamedTuple):
    cg: BoundedCG
    load: Array
    boundary: Array
    tolerance: float
    found: Bounded
    span: Span
    image: Array


class Loop:
    """Remembers the solves so far.

    Args:
        statement: The problem.
        as_values: Turns the owned rows of a function into a vector of the iteration. Collective.
    """

    def __init__(self, statement: Statement, as_values: Callable[[Array], Array]) -> None:
        self._statement, self._as_values = statement, as_values
        self._latest: _Latest | None = None
        #: The Functions in L that could hold an earlier solution, and how often they have changed.
        self._states, self._changes = list[Array](), 0

    def _step(self, tolerance: float) -> StepTolerance:
        """Return what a solve owes to a time loop, whose n-th step may have 1/n of the error."""
        before, self._states = self._states, [*map(self._as_values, self._statement.states())]
        if len(before) < len(self._states):
            self._changes += 1
        elif before:
            self._changes += not are_equal(
                self._statement.comm, *zip(before, self._states, strict=True)
            )
        return StepTolerance(
            max(tolerance, DEFAULT_TOLERANCE) / max(1, self._changes), self._states
        )

    def solve(
        self,
        cg: BoundedCG,
        load: Array,
        fixed: Array,
        boundary: Array,
        tolerance: float,
        guess: Array | None = None,
    ) -> Bounded:
        """Iterate to a tolerance, unless nothing has changed. Collective.

        Args:
            cg: That of the present matrix.
            load: ℓ.
            fixed: The mask of the fixed unknowns.
            boundary: Their values, and zero elsewhere.
            tolerance: As for `BoundedCG.solve`.
            guess: Values to start from, if they are better than what the earlier solutions give.
        """
        system, latest = cg.system, self._latest
        step = self._step(tolerance)
        if latest is not None and latest.cg is cg:
            pairs = (load, latest.load), (boundary, latest.boundary)
            if latest.tolerance == tolerance and are_equal(system.comm, *pairs):
                return latest.found
        span = self._span(cg, fixed)
        if latest is not None:
            step = StepTolerance(step.tolerance, [*step.earlier, latest.found.values])
        # u = g + W Wᵀ (ℓ - A g) has the least error among the earlier solutions' combinations.
        has_values = total(system.comm, boundary.any())
        lifted = system.apply(boundary) if has_values else None
        start = boundary + span.solve(load if lifted is None else load - lifted)
        if guess is not None:
            start = min(start, guess, key=lambda u: system.dot(u, system.apply(u) / 2 - load)[0])
        found = cg.solve(load, start, tolerance, step)
        image = found.image if lifted is None else found.image - lifted
        self._latest = _Latest(cg, load, boundary, tolerance, found, span, image)
        return found

    def outcome(
        self, method: str, size: tuple[int, int], local: Callable[[Array], Array]
    ) -> Outcome:
        """Return the latest solve's, given its patches and functions, and what makes u local."""
        cg, load, _, tolerance, found, *_ = cast(_Latest, self._latest)
        how = "multiscale", method, "it was asked for", found.error, found.steps
        warnings = (round_off_warning(found.error, tolerance),)
        return Outcome(*how, warnings, *size, lambda: local(cg.improved(load, found.values)))

    def _span(self, cg: BoundedCG, fixed: Array) -> Span:
        """Add the latest solution. Begin again from it if A is new, or if the span is full."""
        latest = self._latest
        if latest is not None and latest.cg is cg and latest.span.count < _KEPT:
            span = latest.span
        else:
            span = Span(cg.system, len(fixed), _KEPT)
        if latest is not None:
            span.add(latest.found.values * ~fixed, latest.image if latest.cg is cg else None)
        return span
