"""A user's sequence of checked solves: what each gains from the earlier ones, and owes to them."""

from collections.abc import Callable
from typing import NamedTuple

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
from felod_dolfinx.models.form.snapshot import Snapshot
from felod_dolfinx.models.form.statement import Statement
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.indexing import LocalIndex
from felod_dolfinx.runtime.parallel import total

#: So many earlier solutions span the start of an iteration.
_KEPT = 8


def are_equal(comm: MPI.Comm, *pairs: tuple[Array, Array]) -> bool:
    """Tell whether the two arrays of each pair are the same on all ranks. Collective."""
    return not total(comm, not all(np.array_equal(*pair) for pair in pairs))


def outcome_of(
    method: str,
    cg: BoundedCG,
    load: Array,
    found: Bounded,
    tolerance: float,
    size: tuple[int, int],
    local: Callable[[Array], Array] = lambda u: u,
) -> Outcome:
    """Return that of a multiscale iteration, or stall if round-off has spoilt it.

    Args:
        method: Its name.
        cg: The iteration.
        load: ℓ.
        found: Its result.
        tolerance: What that was to reach.
        size: The patches that it took, and the functions of its basis.
        local: Turns its vectors into values at the local unknowns. Collective.
    """
    result = found.error, found.steps, (round_off_warning(found.error, tolerance),)

    def improve() -> Array:
        return local(cg.improved(load, found.values))

    return Outcome("multiscale", method, "it was asked for", *result, *size, improve)


class KeptData[T]:
    """Keeps what was made from L and the Dirichlet values, while those are as they were."""

    def __init__(self, statement: Statement, dofs: LocalIndex) -> None:
        self._statement = statement
        self._dofs = dofs
        self._kept: tuple[Snapshot, Array, T] | None = None

    def get(self, make: Callable[[], T]) -> T:
        """Return that, or else make it. Collective."""
        boundary = self._statement.fixed_values(self._dofs)
        if self._kept is not None:
            values, known, made = self._kept
            is_current = np.array_equal(known, boundary) and values.is_current()
            if not total(self._dofs.comm, not is_current):
                return made
        self._kept = Snapshot(self._statement.L), boundary, make()
        return self._kept[2]


class _Latest(NamedTuple):
    cg: BoundedCG
    load: Array
    boundary: Array
    tolerance: float
    found: Bounded
    span: Span
    image: Array


class States:
    """Watches the Functions that could hold an earlier solution, to tell a time loop.

    Args:
        comm: The ranks.
        read: Gives a copy of each. Collective.
    """

    def __init__(self, comm: MPI.Comm, read: Callable[[], list[Array]]) -> None:
        self._comm = comm
        self._read = read
        self._latest: list[Array] = []
        self._steps = 0

    def step(self, tolerance: float) -> StepTolerance:
        """Count their changes, and return what a solve owes to the loop. Collective."""
        before, self._latest = self._latest, self._read()
        if len(before) < len(self._latest):
            self._steps += 1
        elif before:
            self._steps += not are_equal(self._comm, *zip(before, self._latest, strict=True))
        # A time loop adds up the errors: its n-th step may have 1/n of the first one's share.
        return StepTolerance(max(tolerance, DEFAULT_TOLERANCE) / max(1, self._steps), self._latest)


class Loop:
    """Remembers the solves so far.

    Args:
        statement: The problem.
        as_values: Turns the owned rows of a function into a vector of the iteration. Collective.
    """

    def __init__(self, statement: Statement, as_values: Callable[[Array], Array]) -> None:
        self._states = States(statement.comm, lambda: [*map(as_values, statement.states())])
        self._latest: _Latest | None = None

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
        step = self._states.step(tolerance)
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
