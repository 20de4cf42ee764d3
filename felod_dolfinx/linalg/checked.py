"""Conjugate gradients whose error is bounded, in energy and at every unknown.

A small residual proves little. The error's energy is at most r·P r / λ, with the smallest
eigenvalue λ of P A, and at high contrast λ can be as small as the contrast is large: a stiff grain
may float at a wrong level for next to no residual. The solve's own Ritz values do not show such a
mode. So λ comes from a trial with a known solution, whose error is seen at every unknown.
"""

from collections.abc import Sequence
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from felod_dolfinx.linalg.cg import Iterate, Preconditioned
from felod_dolfinx.runtime.arrays import Array

#: The trial must shrink its error by this factor. A mode on n unknowns starts at about 1/√n.
_TRIAL = 1e-5
#: The largest error may be so many times the tolerance, as a share of the solution's range.
_LARGEST = 3.0
#: Both estimates must pass by this factor.
_SAFETY = 2.0
#: The relative size of round-off in u.
_ROUND_OFF = 1e-15
#: A step from an earlier state counts as at least this share of the solution.
_LEAST_STEP = 1e-6


class Stalled(Exception):
    """The iteration cannot vouch for a result. The message completes "The iteration ...".

    Attributes:
        indefinite: Whether it has met a direction of negative energy.
    """

    def __init__(self, cause: str, *, indefinite: bool = False) -> None:
        super().__init__(cause)
        self.indefinite = indefinite


@dataclass(frozen=True)
class Checked:
    """A solution, the bound of its relative energy error, and the steps that it took."""

    values: Array
    error: float
    steps: int


class Check:
    """Runs the trial, and then solves to a tolerance. Vectors have one column.

    Args:
        system: A and P.
        diagonal: This rank's part of the diagonal of A.
        scrambled: Irregular values between 1 and 2, and zero at fixed unknowns.
        most: The steps after which an iteration counts as stalled.
        components: How many components the unknowns cycle through.

    Attributes:
        steps: Those of the trial.

    Note:
        The constructor and `solve` are collective, and raise `Stalled` on all ranks.
    """

    def __init__(
        self, system: Preconditioned, diagonal: Array, scrambled: Array, most: int, components: int
    ) -> None:
        self._system = system
        self._diagonal = diagonal[:, None]
        self._most = most
        self._components = components
        # The solution of A e = 0 is zero, so each iterate is its own error.
        no_load = np.zeros(scrambled.shape)
        for iterate in system.iterates(no_load, system.started(no_load, scrambled), most):
            if self._peak(system.without_null_space(iterate.values)) <= _TRIAL:
                break
            self._require_progress(iterate)
        self._lowest = 0.8 * float(iterate.lowest[0])
        self.steps = iterate.step

    def solve(
        self, load: Array, start: Array, tolerance: float, earlier: Sequence[Array] = ()
    ) -> Checked:
        """Iterate until the error is small in energy and at each unknown.

        The error is measured against what varies in u, so that an ambient level hides nothing.

        Args:
            load: ℓ.
            start: Any values that have the fixed ones.
            tolerance: The relative energy error to reach.
            earlier: States from which u may be a small step. The error is then measured against
                that step, which is what a user's time loop adds up.
        """
        system, share = self._system, tolerance / _SAFETY
        for iterate in system.iterates(load, system.started(load, start), self._most):
            bound = self._bound(iterate)
            noise = _ROUND_OFF**2 * system.dot(iterate.values**2, self._diagonal)[0]
            if bound <= max(share**2 * abs(iterate.energy[0]), noise):
                values = system.without_null_space(iterate.values)
                whole, energy, extent = self._sizes(values, earlier)
                # The error is (P A)⁻¹ P r.
                largest = self._peak(system.without_null_space(iterate.correction)) / self._lowest
                allowed = max(_LARGEST * share * extent, _ROUND_OFF * self._peak(values))
                if bound <= max(share**2 * energy, noise) and largest <= allowed:
                    break
            self._require_progress(iterate)
        error = np.sqrt(bound) + self._drift(load, iterate)
        # A constant solution has no energy for an error to be relative to.
        has_energy = whole > 1e6 * noise
        return Checked(values, float(error / np.sqrt(whole)) if has_energy else 0.0, iterate.step)

    def _require_progress(self, iterate: Iterate) -> None:
        if iterate.curvature[0] < 0:
            raise Stalled("has met a direction of negative energy", indefinite=True)
        if not iterate.product[0] > 0:
            raise Stalled("has a preconditioner that is not positive")
        if iterate.step == self._most:
            raise Stalled(f"has not converged in {self._most} steps")

    def _bound(self, iterate: Iterate) -> float:
        """Bound the error's energy by γ r·P r, with the Gauss-Radau rule at the node μ ≤ λ.

        γ starts at 1/μ, and a step takes it to (γ - α) / (μ (γ - α) + β) (Meurant and Tichý).
        """
        factor = 1 / self._lowest
        for length, ratio in zip(iterate.lengths, iterate.ratios, strict=True):
            if (gap := factor - length[0]) <= 0:  # this load shows a lower mode than the trial did
                self._lowest = min(self._lowest, float(iterate.lowest[0])) / 2
                return self._bound(iterate)
            factor = gap / (self._lowest * gap + ratio[0])
        return float(factor * abs(iterate.product[0]))

    def _drift(self, load: Array, iterate: Iterate) -> float:
        """Return the energy norm of the error that the true residual shows beyond the other."""
        system = self._system
        drift = system.balanced(load - system.apply(iterate.values)) - iterate.residual
        if system.dot(drift, drift) <= 1e-12 * system.dot(iterate.residual, iterate.residual):
            return 0.0
        return float(np.sqrt(abs(system.dot(system.precondition(drift), drift)[0])))

    def _sizes(self, values: Array, earlier: Sequence[Array]) -> tuple[float, float, float]:
        """Return u·A u, and the energy and the range that its error is to be measured against."""
        by_component = values.reshape(-1, self._components)
        ends = np.array(
            [part.max(axis=0, initial=-np.inf) for part in (by_component, -by_component)]
        )
        self._system.comm.Allreduce(MPI.IN_PLACE, ends, op=MPI.MAX)
        levels = (ends[0] - ends[1]) / 2
        whole = self._energy(values)
        energy = min(whole, self._energy((by_component - levels).reshape(-1, 1)))
        extent = float(ends.sum(axis=0).max())
        steps = [values - self._system.without_null_space(state) for state in earlier]
        energies = [max(self._energy(step), _LEAST_STEP**2 * energy) for step in steps]
        extents = [max(self._peak(step), _LEAST_STEP * extent) for step in steps]
        return whole, min([energy, *energies]), min([extent, *extents])

    def _energy(self, values: Array) -> float:
        return float(abs(self._system.dot(values, self._system.apply(values))[0]))

    def _peak(self, values: Array) -> float:
        """Return the largest absolute value on any rank; infinite if one is not a number."""
        peak = np.abs(values).max(initial=0.0)
        return float(self._system.comm.allreduce(np.inf if np.isnan(peak) else peak, op=MPI.MAX))
