"""A user's sequence of checked solves: what each gains from the earlier ones, and owes to them."""

from collections.abc import Callable
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from felod_dolfinx.linalg.cg import Preconditioned
from felod_dolfinx.linalg.checked import DEFAULT_TOLERANCE, Check, Checked, Step
from felod_dolfinx.models.form.statement import Statement
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.parallel import total

#: So many earlier solutions span the start of an iteration.
_KEPT = 8


def are_equal(comm: MPI.Comm, *pairs: tuple[Array, Array]) -> bool:
    """Tell whether the two arrays of each pair are the same on all ranks. Collective."""
    return not total(comm, not all(np.array_equal(*pair) for pair in pairs))


class _Span:
    """Functions W with no fixed values and Wᵀ A W = I, as Fischer keeps them."""

    def __init__(self, system: Preconditioned, size: int) -> None:
        self._system = system
        self._rows = np.empty((_KEPT, size))
        self.count = 0

    def solve(self, load: Array) -> Array:
        """Return W Wᵀ ℓ, the Galerkin solution."""
        rows = self._rows[: self.count]
        return (total(self._system.comm, rows @ load[:, 0]) @ rows)[:, None]  # type: ignore[no-any-return]

    def add(self, values: Array, known: Array | None) -> None:
        """Add what is new in a function, if anything is. Its image may be known."""
        for _ in range(2):  # where much cancels, a second pass removes the round-off of the first
            image, known = self._system.apply(values) if known is None else known, None
            whole = self._system.dot(values, image)[0]
            values = values - self.solve(image)
            energy = self._system.dot(values, image)[0]
            if energy > 1e-3 * whole > 0:
                np.multiply(values[:, 0], energy**-0.5, out=self._rows[self.count])
                self.count += 1
                return


class _Latest(NamedTuple):
    check: Check
    load: Array
    boundary: Array
    tolerance: float
    found: Checked
    span: _Span
    image: Array


class Loop:
    """Remembers the solves so far.

    Args:
        statement: The problem.
        as_values: Turns the owned rows of a function into a vector of the iteration. Collective.
    """

    def __init__(self, statement: Statement, as_values: Callable[[Array], Array]) -> None:
        self._statement = statement
        self._as_values = as_values
        self._latest: _Latest | None = None
        self._states: list[Array] = []
        self._steps = 0

    def solve(
        self,
        check: Check,
        load: Array,
        fixed: Array,
        boundary: Array,
        tolerance: float,
        guess: Array | None = None,
    ) -> Checked:
        """Iterate to a tolerance, unless nothing has changed. Collective.

        Args:
            check: That of the present matrix.
            load: ℓ.
            fixed: The mask of the fixed unknowns.
            boundary: Their values, and zero elsewhere.
            tolerance: As for `Check.solve`.
            guess: Values to start from, if they are better than what the earlier solutions give.
        """
        system, latest = check.system, self._latest
        earlier = self._states_in_load()
        if latest is not None and latest.check is check:
            pairs = (load, latest.load), (boundary, latest.boundary)
            if latest.tolerance == tolerance and are_equal(system.comm, *pairs):
                return latest.found
        span = self._span(check, fixed)
        if latest is not None:
            earlier.append(latest.found.values)
        # u = g + W Wᵀ (ℓ - A g) has the least error among the earlier solutions' combinations.
        has_values = total(system.comm, boundary.any())
        lifted = system.apply(boundary) if has_values else None
        start = boundary + span.solve(load if lifted is None else load - lifted)
        if guess is not None:
            start = min(start, guess, key=lambda u: system.dot(u, system.apply(u) / 2 - load)[0])
        # A time loop adds up the errors: its n-th step may have 1/n of the first one's share.
        step = Step(max(tolerance, DEFAULT_TOLERANCE) / max(1, self._steps), earlier)
        found = check.solve(load, start, tolerance, step)
        image = found.image if lifted is None else found.image - lifted
        self._latest = _Latest(check, load, boundary, tolerance, found, span, image)
        return found

    def _span(self, check: Check, fixed: Array) -> _Span:
        """Add the latest solution. Begin again from it if A is new, or if the span is full."""
        latest = self._latest
        if latest is not None and latest.check is check and latest.span.count < _KEPT:
            span = latest.span
        else:
            span = _Span(check.system, len(fixed))
        if latest is not None:
            span.add(latest.found.values * ~fixed, latest.image if latest.check is check else None)
        return span

    def _states_in_load(self) -> list[Array]:
        """Copy the Functions in L that could hold an earlier solution, and count their changes."""
        dofmap, before = self._statement.space.dofmap, self._states
        owned = dofmap.index_map.size_local * dofmap.index_map_bs
        self._states = [
            self._as_values(state[:owned, None].copy()) for state in self._statement.states()
        ]
        if len(before) < len(self._states):
            self._steps += 1
        elif before:
            pairs = zip(before, self._states, strict=True)
            self._steps += not are_equal(self._statement.comm, *pairs)
        return list(self._states)
