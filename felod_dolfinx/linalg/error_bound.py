"""Conjugate gradients whose error is bounded, in energy and at every unknown.

A small residual proves little. The error's energy is at most r·P r / λ, with the smallest
eigenvalue λ of P A, and at high contrast λ can be as small as the contrast is large: a stiff grain
may float at a wrong level for next to no residual. The solve's own Ritz values do not show such a
mode. So λ comes from a calibration with a known solution, whose error is seen at every unknown.
"""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import numpy.typing as npt

from felod_dolfinx.linalg.cg import Iterate, Preconditioned, columns_of
from felod_dolfinx.linalg.costs import IN_A_BLOCK
from felod_dolfinx.linalg.scale import Scale
from felod_dolfinx.runtime.arrays import Array

#: The relative energy error that a solve must reach if no other is asked for.
DEFAULT_TOLERANCE = 0.01
#: The tolerance of an error's estimate. Its own error is orthogonal to it, and so counts little.
OF_ESTIMATE = 0.8
#: The calibration must shrink its error by this factor. A mode on n unknowns starts at about 1/√n.
_CALIBRATED = 1e-5
#: It may instead end in a motion with no energy, once no unknown is further than this from one.
SETTLED = 1e-4
#: For a λ below this, round-off in that motion would hide the rest.
_FAINT = 3e-3
#: λ is taken as this share of the smallest Ritz value, which lies above it.
_BELOW = 0.8
#: The largest error may be so many times the tolerance, as a share of the solution's range.
LARGEST = 3.0
#: Both estimates must pass by this factor.
_SAFETY = 2.0
#: Within this factor of round-off, the true residual may have drifted from the recurrence's.
_NEAR_NOISE = 1e7
#: A step from an earlier state counts as at least this share of the solution.
LEAST_STEP = 1e-6


class Stalled(Exception):
    """A method cannot vouch for a result. The message completes "The iteration ...".

    Attributes:
        indefinite: Whether it has met a direction of negative energy.
        lasting: Whether the method is not worth another try.
        warning: What the user should be told, once another method has taken over.
    """

    def __init__(
        self, cause: str, *, indefinite: bool = False, lasting: bool = True, warning: str = ""
    ) -> None:
        super().__init__(cause)
        self.indefinite, self.lasting, self.warning = indefinite, lasting, warning


@dataclass(frozen=True)
class StepTolerance:
    """Bounds the error relative to the step from an earlier state, which is what a loop adds up.

    Attributes:
        tolerance: The share of that step.
        earlier: The states. The nearest counts, and zero if that is nearer.
    """

    tolerance: float
    earlier: Sequence[Array]


@dataclass(frozen=True)
class Bounded:
    """A solution with what is known of its error.

    Attributes:
        values: u.
        error: The error is at most this share of u in energy, and `LARGEST` times this share of its
            range at every node.
        steps: The steps that it took.
        image: A u.
        bounds: The error's own bounds, in energy and at any node.
        sizes: The norm and the range of u that those are relative to.
        hidden: The sizes that round-off alone may give.
    """

    values: Array
    error: float
    steps: int
    image: Array
    bounds: Array
    sizes: Array
    hidden: Array


def allowed(tolerance: float, sizes: Array) -> Array:
    """Return the bounds that meet a tolerance, for a solution of this norm and this range."""
    return tolerance * sizes * [1.0, LARGEST] / _SAFETY


def relative_error(bounds: Array, sizes: Array, hidden: Array) -> float:
    """Return a `Bounded.error`. A constant or a rigid motion has no size to be relative to."""
    has_size = (DEFAULT_TOLERANCE * sizes > bounds) | (sizes > hidden)
    shares = np.divide(bounds, sizes, out=np.zeros(2), where=has_size)
    return float(max(shares[0], shares[1] * _SAFETY / LARGEST))


def round_off_warning(error: float, tolerance: float) -> str:
    """Return what to say of an error that round-off has kept above the tolerance, if anything.

    Raises:
        Stalled: If it is above the default tolerance too.
    """
    if error > max(tolerance, DEFAULT_TOLERANCE):
        raise Stalled(f"is spoilt by round-off, which leaves an error of about {error:.0e}")
    if error <= tolerance:
        return ""
    return (
        f"At this contrast, round-off leaves the fine solution itself uncertain by about "
        f"{error:.0e}, more than the tolerance {tolerance:g}."
    )


class BoundedCG:
    """Runs the calibration, and then solves to a tolerance.

    Args:
        system: A and P.
        diagonal: This rank's part of the diagonal of A.
        scrambled: A column of irregular values between 1 and 2, and zero at fixed unknowns.
        most: The steps after which an iteration counts as stalled.
        components: How many components the unknowns cycle through.
        most_in_calibration: The same as `most` for the calibration, if that must be shorter.
        least: The calibration stalls as soon as it shows a λ below this.
        strain: If A may have a null space that is not known: tells how far values lie from that.

    Attributes:
        unheld: The function of that null space which the calibration has ended in, if it has.
        system: That.
        scale: Measures its solutions.
        calibration_steps: The steps that the calibration took.
        lowest: The lower bound of λ.

    Note:
        The constructor and the methods are collective, and raise `Stalled` on all ranks.
    """

    def __init__(
        self,
        system: Preconditioned,
        diagonal: Array,
        scrambled: Array,
        most: int,
        components: int,
        most_in_calibration: int | None = None,
        least: float = 0.0,
        strain: Callable[[Array], float] | None = None,
    ) -> None:
        self.system = system
        self.scale = Scale(system, diagonal, components)
        self._most = most
        self._least, self._strain = least, strain
        self.unheld: Array | None = None
        self.lowest = _BELOW
        self.calibration_steps = 0
        left = self._calibrate(scrambled, most_in_calibration or most)
        if left is not None and self._calibrate(left, most_in_calibration or most) is not None:
            raise Stalled("is spoilt by round-off")

    def for_system(
        self, system: Preconditioned, diagonal: Array, share: float = 1.0
    ) -> "BoundedCG":
        """Return the check of another system, whose λ is known to be at least a share of this."""
        other = copy.copy(self)
        other.system, other.lowest = system, share * self.lowest
        other.scale = Scale(system, diagonal, self.scale.components)
        return other

    def _calibrate(self, start: Array, most: int) -> Array | None:
        """Solve A e = 0, where each iterate is its own error, and take λ from the Ritz values.

        Returns:
            What is left of e, if round-off has cut the recurrence loose from it before the end.
        """
        system, peak, no_load = self.system, self.scale.peak, np.zeros(start.shape)
        for iterate in system.iterates(no_load, system.started(no_load, start), most):
            if self._least and _BELOW * iterate.lowest[0] < self._least:  # Ritz values only fall
                raise Stalled("has too low a mode")
            error = peak(system.without_null_space(iterate.values))
            if error <= _CALIBRATED or peak(iterate.correction) < system.round_off * error:
                break
            is_still = self._strain and peak(iterate.correction) <= SETTLED * max(
                iterate.lowest[0], _FAINT
            )
            if is_still and self._strain and self._strain(iterate.values) <= _CALIBRATED:
                self.unheld, error = system.without_null_space(iterate.values), 0.0
                break
            require_progress(iterate, most)
        self.calibration_steps += iterate.step
        self.lowest = min(self.lowest, _BELOW * float(iterate.lowest[0]))
        return None if error <= _CALIBRATED else iterate.values

    def solve(
        self, load: Array, start: Array, tolerance: float, step: StepTolerance | None = None
    ) -> Bounded:
        """Do as `solve_all` for one column."""
        return self.solve_all(load, start, tolerance, step)[0]

    def solve_all(
        self,
        load: Array,
        start: Array,
        tolerance: npt.ArrayLike,
        step: StepTolerance | None = None,
        sizes: Array | None = None,
    ) -> list[Bounded]:
        """Iterate until the error is small in energy and at each unknown.

        Each column is taken as soon as it passes, so its result does not depend on the others.

        Args:
            load: ℓ, in columns.
            start: Any values that have the fixed ones.
            tolerance: The error to reach, for all columns or for each. It is relative to the
                `scale`, so that no penalty and no ambient level hides anything.
            step: A further demand, for a solve that may be one of a time loop.
            sizes: The norm and the range to compare with, if the solution corrects another.
        """
        system, count = self.system, load.shape[1]
        goals = [_Goal(each, step, sizes) for each in np.broadcast_to(tolerance, count).tolist()]
        found: dict[int, Bounded] = {}
        for block in system.iterates(load, system.started(load, start), self._most):
            waiting = [j for j in range(count) if j not in found]
            found |= self._passing(block, load, {j: goals[j] for j in waiting})
            for j in waiting:
                if j not in found:
                    require_progress(block.column(j), self._most)
            if len(found) == count:
                break
        return [found[j] for j in range(count)]

    def improved(self, load: Array, values: Array) -> Array:
        """Return values whose distance from a solution is most of that solution's error."""
        residual = load - self.system.apply(values)
        return values + self.solve(residual, 0 * values, OF_ESTIMATE).values

    def missed(self, load: Array) -> Array:
        """Return the bounds of the error that a start leaves for a load, with no step."""
        system = self.system
        iterate = next(system.iterates(load, system.started(load, np.zeros(load.shape))))
        return np.array([self.in_energy(iterate), self._at_nodes(iterate)])

    def _passing(
        self, block: Iterate, load: Array, goals: dict[int, "_Goal"]
    ) -> dict[int, Bounded]:
        """Return those of some columns that pass.

        The whole test costs several products, so a column waits for it until it may pass.
        """
        system, ready = self.system, {}
        noises, peaks, corrections = self.scale.of_block(block.values, block.correction)
        for j, goal in goals.items():
            bounds = np.array([self.in_energy(block.column(j)), corrections[j] / self.lowest])
            floors = np.array([noises[j], system.round_off * peaks[j]])
            sizes = np.array([np.sqrt(abs(block.energy[j])), 2 * peaks[j]])
            most = allowed(goal.tolerance, sizes if goal.sizes is None else goal.sizes)
            if (bounds <= np.maximum(np.minimum(most, 1.4 * goal.latest), floors)).all():
                ready[j] = bounds, floors
        if not ready:
            return {}
        whole, chosen = system.without_null_space(block.values), list(ready)
        values = columns_of(whole, chosen)
        is_most = len(chosen) > IN_A_BLOCK * whole.shape[1]
        images = columns_of(system.apply(whole), chosen) if is_most else map(system.apply, values)
        found = {
            j: self._passed(block.column(j), load[:, j : j + 1], goals[j], u, image, *ready[j])
            for j, u, image in zip(chosen, values, images, strict=True)
        }
        return {j: each for j, each in found.items() if each}

    def _passed(
        self,
        iterate: Iterate,
        load: Array,
        goal: "_Goal",
        values: Array,
        image: Array,
        bounds: Array,
        floors: Array,
    ) -> Bounded | None:
        """Test u, given A u, the error's bounds, and what round-off leaves of those."""
        scale = self.scale
        sizes = scale.sizes(values, image) if goal.sizes is None else goal.sizes
        most = allowed(goal.tolerance, sizes)
        if goal.step is not None:
            most = np.minimum(most, self._of_step(goal.step, values, image, sizes))
        goal.latest = most
        if not (bounds <= np.maximum(most, floors)).all():
            return None
        if iterate.step and bounds[0] < _NEAR_NOISE * floors[0]:
            bounds += self._drift(load - image, iterate)
        hidden = scale.hidden(values) if goal.sizes is None else np.zeros(2)
        error = relative_error(bounds, sizes, hidden)
        return Bounded(values, error, iterate.step, image, bounds, sizes, hidden)

    def in_energy(self, iterate: Iterate) -> float:
        """Bound the error's energy by γ r·P r, with the Gauss-Radau rule at the node μ ≤ λ.

        γ starts at 1/μ, and a step takes it to (γ - α) / (μ (γ - α) + β) (Meurant and Tichý).

        Returns:
            The root of that bound.
        """
        factor = 1 / self.lowest
        for length, ratio in zip(iterate.lengths, iterate.ratios, strict=True):
            if (
                gap := factor - length[0]
            ) <= 0:  # this load shows a lower mode than the calibration did
                self.lowest = min(self.lowest, float(iterate.lowest[0])) / 2
                return self.in_energy(iterate)
            factor = gap / (self.lowest * gap + ratio[0])
        return float(np.sqrt(factor * abs(iterate.product[0])))

    def _at_nodes(self, iterate: Iterate) -> float:
        """Bound the error at any node. It is (P A)⁻¹ P r."""
        return self.scale.peak(self.system.without_null_space(iterate.correction)) / self.lowest

    def _drift(self, residual: Array, iterate: Iterate) -> Array:
        """Return the error that the true residual shows beyond the other, in both norms."""
        system = self.system
        drift = system.balanced(residual) - iterate.residual
        error = system.without_null_space(system.precondition(drift))
        return np.array([np.sqrt(abs(system.dot(error, drift)[0])), self.scale.peak(error)])

    def _of_step(self, step: StepTolerance, values: Array, image: Array, sizes: Array) -> Array:
        """Return the bounds that a step allows, given A u."""
        system, scale = self.system, self.scale
        norm = np.sqrt(abs(system.dot(values, image)[0])) or 1.0

        def cheap_norm(x: Array) -> float:
            """Return at most ‖x‖ and u's size. As ‖x‖ ≥ |x·A u| / ‖u‖, a product is seldom due."""
            least = abs(system.dot(x, image)[0]) / norm
            return min(sizes[0], least if least > 0.999 * sizes[0] else scale.norm(x))  # type: ignore[no-any-return]

        changes = [values - system.without_null_space(state) for state in step.earlier]
        least = np.nanmin([sizes, *([cheap_norm(c), scale.peak(c)] for c in changes)], axis=0)
        return allowed(step.tolerance, np.maximum(least, LEAST_STEP * sizes))


@dataclass
class _Goal:
    """The arguments of `solve_all` for a column, and the bounds that its last test allowed."""

    tolerance: float
    step: StepTolerance | None
    sizes: Array | None
    latest: Array | float = np.inf


def require_progress(iterate: Iterate, most: int) -> None:
    """Raise `Stalled` if a column cannot go on."""
    if iterate.curvature[0] < 0:
        raise Stalled("has met a direction of negative energy", indefinite=True)
    if not iterate.product[0] > 0:
        raise Stalled("has a preconditioner that is not positive")
    if iterate.step == most:
        raise Stalled(f"has not converged in {most} steps")
