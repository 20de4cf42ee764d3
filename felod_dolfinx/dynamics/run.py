"""A run in time: its steps, its amplitude, its initial values, and the band that they excite."""

import numbers
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import numpy.typing as npt

from felod_dolfinx.dynamics.enrichment import COPIES, budget_for, reduced_cost
from felod_dolfinx.dynamics.equation import Equation
from felod_dolfinx.dynamics.finder import ModeFinder
from felod_dolfinx.dynamics.motion import Motion
from felod_dolfinx.dynamics.newmark import ReducedOscillator
from felod_dolfinx.dynamics.reduced import Reduced
from felod_dolfinx.problem.inputs import FieldLike
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.exceptions import InputError, require_numbers
from felod_dolfinx.runtime.parallel import on_all_ranks, total

type AmplitudeLike = (
    Callable[[float], float] | float | npt.ArrayLike | Sequence[Callable[[float], float]]
)
#: The band of a(t) ends where the spectrum of its changes has fallen to this share of its peak.
_FADED = 0.01
#: That of an initial value ends at so many times its Rayleigh quotient, as for a Gaussian bump.
_SPREAD = 7.0
#: The modes to begin with where the band has no end.
_FEW = 24
#: The steps whose fields and residuals are looked at.
_SAMPLES = 1500
#: An initial value that differs from p by less than this share of it is p.
_ROUND_OFF = 1e-13


def _amplitudes(amplitude: Any, moments: Array, has_start: bool) -> Array:
    """Return a(t) at t = 0 and at the ends of the steps."""
    if isinstance(amplitude, numbers.Real):
        amplitude = [amplitude] * len(moments)
    elif callable(amplitude):
        amplitude = [amplitude(time) for time in moments.tolist()]
    elif not has_start or np.shape(amplitude) != moments.shape:
        raise InputError(
            "amplitude must be a function of t, a number, or list a value for each of the times, "
            "which must then begin with 0."
        )
    return require_numbers("The values of amplitude", amplitude)


class WaveRun:
    """The `Study` of time steps. The constructor and the methods are collective.

    Args:
        equation: The fine equation.
        times, amplitude: As for `solve_waves`.
        initial: u and u̇ at t = 0.

    Attributes:
        times: The given ones.
        moments: Zero, and then the ends of the steps.
        lengths: Those of the steps.
        amplitudes: a(t) at the moments, as a row for each load.
    """

    band = 0.0
    is_bounded = False

    def __init__(
        self,
        equation: Equation,
        times: npt.ArrayLike,
        amplitude: AmplitudeLike,
        initial: tuple[FieldLike, FieldLike],
    ) -> None:
        self._equation = equation
        self._pencil = pencil = equation.pencil
        with on_all_ranks(pencil.comm):
            self.times = require_numbers("times", times)
            if self.times[0] < 0 or self.times[-1] <= 0 or (np.diff(self.times) <= 0).any():
                raise InputError("times must increase, from zero or above.")
            self.moments = np.union1d(0.0, self.times)
            count = equation.inputs.shape[1]
            is_each = isinstance(amplitude, Sequence) and all(map(callable, amplitude))
            listed = list(amplitude) if is_each else [amplitude]  # type: ignore[arg-type]
            if is_each and len(listed) != count:
                raise InputError(f"amplitude has {len(listed)} functions for {count} loads.")
            rows = [_amplitudes(each, self.moments, self.times[0] == 0) for each in listed]
        self.amplitudes = np.broadcast_to(rows, (count, len(self.moments)))
        self.lengths = np.diff(self.moments)
        self.samples, factors = len(self.lengths), len(np.unique(self.lengths.astype(np.float32)))
        self.fine_cost = pencil.estimates.fine_response(min(factors, 3), count * self.samples)
        self._initial = np.column_stack([pencil.model.initial_values(each) for each in initial])

    def starts(self, lift: Array | None) -> Array:
        """Return x and ẋ at t = 0, given p."""
        pencil = self._pencil
        starts: Array = self._initial * pencil.free[:, None]
        if lift is not None:
            starts[:, 0] -= lift * pencil.free
            if pencil.norm(starts[:, 0]) <= _ROUND_OFF * pencil.norm(lift):
                starts[:, 0] = 0.0  # at rest; the subspace would otherwise take in the noise
        return starts

    # The band ------------------------------------------------------------------------------------

    def _band_of_load(self, amplitudes: Array) -> float:
        """Return the highest ω² that the load excites. A jump in a(t) excites all."""
        pencil, end = self._pencil, self.moments[-1]
        if not (total(pencil.comm, self._equation.inputs.any()) and amplitudes.any()):
            return 0.0
        count = min(round(end / np.median(self.lengths)), 10 * len(self.lengths))
        even = np.interp(np.linspace(0, end, count + 1), self.moments, amplitudes)
        spectrum = np.abs(np.fft.rfft(np.diff(even, prepend=0.0), 4 * count))
        last = np.flatnonzero(spectrum >= _FADED * spectrum.max())[-1]
        return np.inf if last + 1 == len(spectrum) else (2 * np.pi * last / (4 * end)) ** 2

    def _band_of_starts(self) -> float:
        """Return about the same for the initial values."""
        pencil, starts = self._pencil, self.starts(None)
        if (lift := self._equation.fixed_values) is not None:
            starts[:, 0] += lift
        products = [
            (starts * (matrix @ starts)).sum(axis=0) for matrix in (pencil.stiffness, pencil.mass)
        ]
        energies, masses = total(pencil.comm, products)
        return _SPREAD * float((energies / np.where(masses > 0, masses, np.inf)).max())

    def count(self, finder: ModeFinder) -> int:
        """Return the modes to begin with."""
        most = self._pencil.most_modes(COPIES, any_share=bool(self._equation.ratio))
        budget = budget_for(self._equation, self)
        of_loads = max(map(self._band_of_load, np.unique(self.amplitudes, axis=0)))
        # A smooth shape in space can need far fewer modes than these bands have.
        for band in sorted((of_loads, self._band_of_starts()), reverse=True):
            if 0 < band < np.inf and (count := finder.count_below(band, budget)) <= most:
                count = max(1, min(max(count, _FEW), most))
                if reduced_cost(finder, self._equation, self, count) <= budget:
                    self.is_bounded = band >= of_loads
                    return count
        return max(1, min(_FEW, most))

    # Stepping ------------------------------------------------------------------------------------

    def run(self, model: Reduced, number: int) -> Motion:
        """Take all steps, and keep the start, the end and some moments between as samples."""
        system, count = ReducedOscillator(model), len(self.moments)
        amplitudes = self.amplitudes[number]
        # The golden ratio spreads the samples so that they are in step with no mode.
        spread = (np.arange(_SAMPLES) * (np.sqrt(5) - 1) / 2 % 1 * count).astype(int)
        sampled = np.full(count, count <= _SAMPLES)
        sampled[spread] = sampled[-1] = True
        kept, probes = [], []
        states = system.states(self.lengths, amplitudes, self.starts(model.lift))
        for state, is_sample in zip(states, sampled, strict=True):
            probes.append(system.at_probes(state.position))
            if is_sample:
                kept.append(state[:2])
        x, v = np.array(kept).transpose(1, 2, 0)
        weights = np.zeros((model.loads.shape[1], len(kept)))
        weights[0], weights[1:2] = amplitudes[sampled], 1.0
        # M ẍ = a(t) f + h - K p - C ẋ - K x.
        viscous = model.damping @ v if model.damping.ndim == 2 else model.damping[:, None] * v
        inertia = model.loads @ weights - viscous - model.springs[:, None] * x
        acceleration = inertia / np.where(model.has_mass, model.masses, np.inf)[:, None]
        traces = np.array(probes).T + np.outer(self._equation.near_fields, amplitudes)
        return Motion(model, weights, x, v, acceleration, traces, start=x[:, 0])
