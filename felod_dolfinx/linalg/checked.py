"""Conjugate gradients whose error is bounded, in energy and at every unknown.

A small residual proves little. The error's energy is at most r·P r / λ, with the smallest
eigenvalue λ of P A, and at high contrast λ can be as small as the contrast is large: a stiff grain
may float at a wrong level for next to no residual. The solve's own Ritz values do not show such a
mode. So λ comes from a trial with a known solution, whose error is seen at every unknown.
"""

import copy
from collections.abc import Sequence
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from felod_dolfinx.linalg.cg import Iterate, Preconditioned
from felod_dolfinx.runtime.arrays import Array

#: The relative energy error that a solve must reach if no other is asked for.
DEFAULT_TOLERANCE = 0.01
#: The trial must shrink its error by this factor. A mode on n unknowns starts at about 1/√n.
_TRIAL = 1e-5
#: λ is taken as this share of the smallest Ritz value, which lies above it.
_BELOW = 0.8
#: The largest error may be so many times the tolerance, as a share of the solution's range.
LARGEST = 3.0
#: Both estimates must pass by this factor.
_SAFETY = 2.0
#: The relative size of round-off in u.
_ROUND_OFF = 1e-15
#: A step from an earlier state counts as at least this share of the solution.
LEAST_STEP = 1e-6


class Stalled(Exception):
    """The iteration cannot vouch for a result. The message completes "The iteration ...".

    Attributes:
        indefinite: Whether it has met a direction of negative energy.
    """

    def __init__(self, cause: str, *, indefinite: bool = False) -> None:
        super().__init__(cause)
        self.indefinite = indefinite


@dataclass(frozen=True)
class Step:
    """Bounds the error relative to the step from an earlier state, which is what a loop adds up.

    Attributes:
        tolerance: The share of that step.
        earlier: The states. The nearest counts, and zero if that is nearer.
    """

    tolerance: float
    earlier: Sequence[Array]


@dataclass(frozen=True)
class Checked:
    """A solution, the bound of its relative energy error, the steps that it took, and A u."""

    values: Array
    error: float
    steps: int
    image: Array


class Check:
    """Runs the trial, and then solves to a tolerance. Vectors have one column.

    Args:
        system: A and P.
        diagonal: This rank's part of the diagonal of A.
        scrambled: Irregular values between 1 and 2, and zero at fixed unknowns.
        most: The steps after which an iteration counts as stalled.
        components: How many components the unknowns cycle through.
        most_in_trial: The same as `most` for the trial, if that must be shorter.
        least: The trial stalls as soon as it shows a λ below this.

    Attributes:
        system: That.
        trial_steps: The steps that the trial took.
        lowest: The lower bound of λ.

    Note:
        The constructor and `solve` are collective, and raise `Stalled` on all ranks.
    """

    def __init__(
        self,
        system: Preconditioned,
        diagonal: Array,
        scrambled: Array,
        most: int,
        components: int,
        most_in_trial: int | None = None,
        least: float = 0.0,
    ) -> None:
        self.system = system
        self._diagonal = diagonal[:, None]
        self._most = most
        self._components = components
        self._least = least
        self.lowest = _BELOW
        self.trial_steps = 0
        left = self._trial(scrambled, most_in_trial or most)
        if left is not None and self._trial(left, most_in_trial or most) is not None:
            raise Stalled("is spoilt by round-off")

    def for_system(self, system: Preconditioned, diagonal: Array) -> "Check":
        """Return the check of another system, whose λ is known to be no smaller."""
        other = copy.copy(self)
        other.system = system
        other._diagonal = diagonal[:, None]
        return other

    def _trial(self, start: Array, most: int) -> Array | None:
        """Solve A e = 0, where each iterate is its own error, and take λ from the Ritz values.

        Returns:
            What is left of e, if round-off has cut the recurrence loose from it before the end.
        """
        system, no_load = self.system, np.zeros(start.shape)
        for iterate in system.iterates(no_load, system.started(no_load, start), most):
            if self._least and _BELOW * iterate.lowest[0] < self._least:  # Ritz values only fall
                raise Stalled("has too low a mode")
            error = self.peak(system.without_null_space(iterate.values))
            if error <= _TRIAL or self.peak(iterate.correction) < _ROUND_OFF * error:
                break
            _require_progress(iterate, most)
        self.trial_steps += iterate.step
        self.lowest = min(self.lowest, _BELOW * float(iterate.lowest[0]))
        return None if error <= _TRIAL else iterate.values

    def solve(
        self, load: Array, start: Array, tolerance: float, step: Step | None = None
    ) -> Checked:
        """Iterate until the error is small in energy and at each unknown.

        Args:
            load: ℓ.
            start: Any values that have the fixed ones.
            tolerance: The error to reach, relative to what varies in u. An ambient level then
                hides nothing.
            step: A further demand, for a solve that may be one of a time loop.
        """
        system = self.system
        in_energy = np.inf
        for iterate in system.iterates(load, system.started(load, start), self._most):
            bound = self._bound(iterate)
            noise = _ROUND_OFF**2 * system.dot(iterate.values**2, self._diagonal)[0]
            # The whole test costs several products, so it waits until it may pass.
            at_most = min((tolerance / _SAFETY) ** 2 * abs(iterate.energy[0]), 2 * in_energy**2)
            if bound <= max(at_most, noise):
                values = system.without_null_space(iterate.values)
                image = system.apply(values)
                size = float(np.sqrt(abs(system.dot(values, image)[0])))
                in_energy, at_nodes = self._allowed(values, image, size, tolerance, step) / _SAFETY
                # The error is (P A)⁻¹ P r.
                largest = self.peak(system.without_null_space(iterate.correction)) / self.lowest
                is_near = largest <= max(LARGEST * at_nodes, _ROUND_OFF * self.peak(values))
                if is_near and bound <= max(in_energy**2, noise):
                    break
            _require_progress(iterate, self._most)
        error = np.sqrt(bound) + self._drift(load - image, iterate)
        if size**2 <= noise / _ROUND_OFF:  # round-off in a large level hides u·A u
            size = self.norm(self.varying(values))
        # A constant or a rigid motion has no energy for an error to be relative to.
        has_energy = size > 10 * error or size**2 > noise / _ROUND_OFF
        return Checked(values, float(error / size) if has_energy else 0.0, iterate.step, image)

    def _bound(self, iterate: Iterate) -> float:
        """Bound the error's energy by γ r·P r, with the Gauss-Radau rule at the node μ ≤ λ.

        γ starts at 1/μ, and a step takes it to (γ - α) / (μ (γ - α) + β) (Meurant and Tichý).
        """
        factor = 1 / self.lowest
        for length, ratio in zip(iterate.lengths, iterate.ratios, strict=True):
            if (gap := factor - length[0]) <= 0:  # this load shows a lower mode than the trial did
                self.lowest = min(self.lowest, float(iterate.lowest[0])) / 2
                return self._bound(iterate)
            factor = gap / (self.lowest * gap + ratio[0])
        return float(factor * abs(iterate.product[0]))

    def _drift(self, residual: Array, iterate: Iterate) -> float:
        """Return the energy norm of the error that the true residual shows beyond the other."""
        system = self.system
        drift = system.balanced(residual) - iterate.residual
        if system.dot(drift, drift) <= 1e-12 * system.dot(iterate.residual, iterate.residual):
            return 0.0
        return float(np.sqrt(abs(system.dot(system.precondition(drift), drift)[0])))

    def _allowed(
        self, values: Array, image: Array, size: float, tolerance: float, step: Step | None
    ) -> Array:
        """Return the error that may remain, in energy and at any unknown, given A u and ‖u‖."""

        def cheap_norm(x: Array) -> float:
            """Return at most ‖x‖ and ‖u‖. As ‖x‖ ≥ |x·A u| / ‖u‖, that often takes no product."""
            least = abs(self.system.dot(x, image)[0]) / (size or 1.0)
            return min(size, least if least > 0.999 * size else self.norm(x))  # type: ignore[no-any-return]

        varying = self.varying(values)
        sizes = np.array([cheap_norm(varying), 2 * self.peak(varying)])
        if step is None:
            return tolerance * sizes
        changes = [values - self.system.without_null_space(state) for state in step.earlier]
        least = np.nanmin([sizes, *([cheap_norm(c), self.peak(c)] for c in changes)], axis=0)
        of_step = step.tolerance * np.maximum(least, LEAST_STEP * sizes)
        return np.minimum(tolerance * sizes, of_step)  # type: ignore[no-any-return]

    def varying(self, values: Array) -> Array:
        """Return values less the middle of their component's range."""
        columns = values.reshape(-1, self._components)
        ends = np.array(
            [[each.max(initial=-np.inf), -each.min(initial=np.inf)] for each in columns.T]
        )
        self.system.comm.Allreduce(MPI.IN_PLACE, ends, op=MPI.MAX)
        return values - np.tile((ends[:, 0] - ends[:, 1]) / 2, len(columns))[:, None]

    def norm(self, values: Array) -> float:
        """Return the energy norm."""
        return float(np.sqrt(abs(self.system.dot(values, self.system.apply(values))[0])))

    def peak(self, values: Array) -> float:
        """Return the largest absolute value on any rank; infinite if one is not a number."""
        peak = np.maximum(values.max(initial=0.0), -values.min(initial=0.0))
        return float(self.system.comm.allreduce(np.inf if np.isnan(peak) else peak, op=MPI.MAX))


def _require_progress(iterate: Iterate, most: int) -> None:
    if iterate.curvature[0] < 0:
        raise Stalled("has met a direction of negative energy", indefinite=True)
    if not iterate.product[0] > 0:
        raise Stalled("has a preconditioner that is not positive")
    if iterate.step == most:
        raise Stalled(f"has not converged in {most} steps")
