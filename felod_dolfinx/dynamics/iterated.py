"""The lowest modes of a large body, with no factor: from the cycle's coarse level on.

1. Find the modes of the coarse level, and some more.
2. Each function x with its Rayleigh quotient λ leaves the residual r = K x - λ M x. A few steps of
   the cycle give e ≈ K⁻¹ r, and x - e takes its place.
3. Do the same for what that level cannot see: the softest functions that are orthogonal to it in
   energy. They lead to the modes of a point mass, or of a small soft spot.
4. Find the Ritz pairs of all those. Their r·P r shows how far each λ is from an eigenvalue.
5. Add e for each that is not good enough, or could still fall among the wanted ones. Go to step 4.

K stands for K + τM throughout, so that a free body is no exception.
"""

import functools
import math
from collections.abc import Iterable

import numpy as np

from felod_dolfinx.dynamics.cycle import CoarsePencil, CycleInverse
from felod_dolfinx.dynamics.modes import Modes, ritz_pairs
from felod_dolfinx.dynamics.pencil import Pencil
from felod_dolfinx.dynamics.subspace import Subspace, diagonalised
from felod_dolfinx.linalg.costs import BLOCK
from felod_dolfinx.linalg.error_bound import Stalled
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.exceptions import IndefiniteError
from felod_dolfinx.runtime.parallel import from_root, total
from felod_dolfinx.runtime.progress import Stages

#: The space has this share of further modes, and so many at least.
_MORE, _FEWEST_MORE = 0.15, 6
#: Step 3 takes so many steps of inverse iteration. It keeps what is below this many times the
#: highest wanted eigenvalue, and goes on while half of a block is below the last number.
_SEARCH_STEPS, _SOFT, _VERY_SOFT = 4, 4.0, 1.5
#: A correction e may leave this share of the error that is allowed.
_OF_TOLERANCE = 0.5
#: An error along the modes just above the space counts at most so many times, and any error by
#: the second number more.
_NEAREST, _SAFETY = 7.0, 1.5
#: Eigenvalues within this share are close.
_CLOSE = 0.1
_MOST_ROUNDS = 40


def iterated_modes(
    pencil: Pencil, cycle: CycleInverse, count: int, tolerance: float, begin: Stages
) -> Modes:
    """Return the lowest modes, with their frequencies to a relative tolerance. Collective.

    Raises:
        Stalled: If they do not converge.
    """
    kept = BLOCK * math.ceil((count + max(_FEWEST_MORE, _MORE * count)) / BLOCK)
    level, shift, dofs = cycle.level(kept), cycle.shift, pencil.dofs
    advance = begin(f"{count} modes on {level.size} coarse functions")
    advance(0, count)
    values, coefficients = level.modes(kept)
    if len(values) < count:
        raise Stalled("has a mass that its coarse functions do not see")
    scale, space = values[-1], Subspace(pencil)
    starts = (level.prolong(coefficients[:, block]) for block in _blocks(np.arange(len(values))))
    space.add(_improved(pencil, cycle, values, starts, tolerance))
    highest = ritz_pairs(space, count, scale)[0][-1] + shift
    values, soft = _unseen(pencil, cycle, level, coefficients, highest)
    starts = (soft[:, block] for block in _blocks(np.arange(len(values))))
    space.add(_improved(pencil, cycle, values, starts, tolerance))

    drops, is_open = np.full(len(space), np.inf), np.ones(len(space), bool)
    for _ in range(_MOST_ROUNDS):
        # Step 4.
        values, rounding, coefficients = ritz_pairs(space, len(drops), scale)
        if (values < 0).any():
            raise IndefiniteError
        drops, is_open = drops[: len(values)], is_open[: len(values)]
        # λ may still drop by r·K⁻¹r, or by that over 1 - λ/μ if its error lies along a mode μ.
        gaps = 1 - (values[:count] + shift) / (values[-1] + shift)
        weights = np.full(len(values), 1 / cycle.lowest)
        weights[:count] = weights[:count].clip(_SAFETY / gaps.clip(1 / _NEAREST))
        wanted = values.clip(max=values[count - 1])
        most = values - (1 - 2 * tolerance) * wanted
        allowed = np.where(values > 0, most / weights, np.inf)
        opened, corrections = np.flatnonzero(is_open), list[Array]()
        x = space.prolong(coefficients[:, opened] * np.sqrt(cycle.system.scale))[: dofs.owned]
        for at in _blocks(np.arange(len(opened))):
            block, own = opened[at], np.ascontiguousarray(x[:, at[0] : at[-1] + 1])
            products, found = _correction(cycle, own, values[block] + shift, *[allowed[block]] * 2)
            drops[block], is_open[block] = products * weights[block], products > allowed[block]
            corrections.append(found[:, is_open[block]])
        del x
        is_open |= (drops > most) & (values > 0)  # what was allowed may have dropped too
        advance(count - int(is_open[:count].sum()), count)
        if not is_open.any():
            errors = _errors(values, drops, count)
            pairs = values[:count], errors, rounding[:count], space, coefficients[:, :count]
            return Modes(*pairs, level.size, lambda: cycle.solve)
        # Step 5. Whatever drops may change places with the modes beside it.
        if len(space) > 3 * len(values):
            space, x = Subspace(pencil), space.prolong(coefficients)
            space.add(x)
        space.add(dofs.with_ghosts(np.hstack(corrections)))
        reach = (values - drops)[is_open].min(), values[is_open].max()
        is_open = is_open | ((values >= reach[0]) & (values <= reach[1]))
    raise Stalled(f"has not found {count} modes in {_MOST_ROUNDS} rounds")


def _errors(values: Array, drops: Array, count: int) -> Array:
    """Return those of the first frequencies. Close modes mix, so each has the largest near it."""
    wanted, lower = values[:count], np.sort(np.where(values > 0, values - drops, 0.0))[:count]
    own = np.divide(wanted - lower, 2 * wanted, out=np.zeros(count), where=wanted > 0)
    return (own * (np.abs(wanted[:, None] - wanted) <= _CLOSE * wanted)).max(axis=1)  # type: ignore[no-any-return]


def _blocks(columns: Array) -> list[Array]:
    return [columns[first : first + BLOCK] for first in range(0, len(columns), BLOCK)]


def _improved(
    pencil: Pencil, cycle: CycleInverse, values: Array, starts: Iterable[Array], tolerance: float
) -> Array:
    """Take step 2 for blocks of owned rows, and return the local values."""
    found = np.empty((pencil.dofs.size, len(values)))
    allowed = 2 * tolerance * cycle.lowest * values
    for block, x in zip(_blocks(np.arange(len(values))), starts, strict=True):
        x, at = np.ascontiguousarray(x), slice(block[0], block[-1] + 1)
        change = _correction(cycle, x, values[at], allowed[at], 0 * allowed[at])[1]
        found[:, at] = pencil.dofs.with_ghosts(x - change)
    return found


def _correction(
    cycle: CycleInverse, x: Array, values: Array, allowed: Array, good: Array
) -> tuple[Array, Array]:
    """Return r·P r and e for a block of unit `inertia`. If all of those are `good`, e is zero."""
    residuals = cycle.system.apply(x)
    residuals -= cycle.inertia(x) * values
    for iterate in cycle.iterates(residuals):
        if iterate.step == 0:
            first = iterate.product
            wanted = np.where(first <= good, np.inf, np.minimum(_OF_TOLERANCE * allowed, first / 4))
        if (iterate.product <= wanted).all():
            break
    return first, iterate.values


def _unseen(
    pencil: Pencil, cycle: CycleInverse, level: CoarsePencil, known: Array, highest: float
) -> tuple[Array, Array]:
    """Return the Rayleigh quotients and the functions of step 3, given the coarse modes."""
    system, comm = cycle.system, pencil.comm
    values, found = np.empty(0), np.empty((pencil.dofs.owned, 0))
    while True:
        loads = np.sqrt(np.abs(pencil.masses))[:, None] * pencil.irregular(BLOCK, len(values))
        for _ in range(_SEARCH_STEPS):
            # P M x, less its part in the level by energy, and then that in the modes by mass.
            x = system.precondition(system.balanced(loads))
            x -= level.prolong(level.solve(level.restrict(system.apply(x))))
            loads = cycle.inertia(x)
            x -= level.prolong(known @ (known.T @ level.restrict(loads)))
            if len(values):
                x -= found @ total(comm, found.T @ loads)
            x /= np.sqrt(system.dot(x, x)).clip(1e-300)
            loads = cycle.inertia(x)
        grams = total(comm, [x.T @ system.apply(x), x.T @ loads])
        springs, masses, mixtures = from_root(
            comm, functools.partial(diagonalised, grams[0], grams[1], highest)
        )
        is_soft = springs < _SOFT * highest * masses
        values = np.append(values, springs[is_soft] / masses[is_soft])
        found = np.hstack([found, x @ (mixtures[:, is_soft] / np.sqrt(masses[is_soft]))])
        are_many = (springs < _VERY_SOFT * highest * masses).sum() >= BLOCK / 2
        if not are_many or len(values) >= 2 * known.shape[1]:
            return values, found
