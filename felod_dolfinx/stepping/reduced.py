"""Steps on a Krylov space, in the eigenvectors of its small matrices.

There Uᵀ M U is a diagonal θ, and Uᵀ A U is k = 1 - σθ. Each coefficient solves

    θ ċ + k c = F - Ġ + Uᵀ S q.

For F and G that are linear in time, and constant rates q, it does so in closed form. So with given
rates a step of any length is exact. Other rates are constant on equal parts of a step, and meet the
wells' equations at the end of each. The parts are halved until Richardson's extrapolation settles.

An eigenvector of the fine problem has some other θ, and takes the same loads to c(θ). The error of
the space in it is the divided difference (c(θ) - c(θⱼ)) / (θ - θⱼ), summed over the tips' parts in
the eigenvectors j. So a few such θ are carried along in further rows, and the worst is the bound.
"""

import functools
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.special

from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.stepping.forcing import DataSample, Piece
from felod_dolfinx.stepping.krylov import KrylovSpace
from felod_dolfinx.wells.controls import Controls
from felod_dolfinx.wells.coupling import Coupling, Flow, Vessels
from felod_dolfinx.wells.near_fields import NearFields, Observer

#: A function with a smaller σθ stores nothing, as a bore.
_NO_MASS = 1e-13
#: A result counts as at least so large: beside the largest of its kind now, and in all the run.
_OF_LARGEST, _OF_PEAK = 0.05, 1e-4
#: Relative to a pressure, its round-off.
_ROUND_OFF = 1e-10
_PARTS = 2, 4, 8, 16
#: The σθ that are carried along lie near Chebyshev's points, where a polynomial's error peaks.
_CARRIED = np.sin(np.pi * (np.arange(16) + 0.5) / 32) ** 2


@dataclass(frozen=True)
class Moment:
    """The state at the end of a piece of time.

    Attributes:
        piece: That piece.
        modes: c in the eigenvectors, and below it a row for each θ that is carried along.
        stored: θ c + G likewise, which no jump of the data changes.
        flow: The wells' rates and pressures.
        means: The segments' mean rates during the piece.
        probes: The values at the probes.
        memory: What the wells' near fields remember.
        switched: Whether a well has met or left its limit during the piece.
        error: The estimate of the error that the piece has added.
        peaks: The largest rate and the largest change of a pressure in the run so far.
    """

    piece: Piece
    modes: Array
    stored: Array
    flow: Flow
    means: Array
    probes: Array
    memory: Array
    switched: bool = False
    error: float = 0.0
    peaks: tuple[float, float] = (0.0, 0.0)


class _Step(NamedTuple):
    """What depends on the length τ of a step, which gives c = decay · θ c₀ + held · b₀ + ramp · Δb.

    Attributes:
        sampled: The values at the segments and the probes per unit rate, with the near fields.
        coupling: The wells' system.
    """

    decay: Array
    held: Array
    ramp: Array
    sampled: Array
    coupling: Coupling


class ReducedSteps:
    """Takes the steps for a space as it is now. It does not communicate.

    Args:
        space: The space.
        near_fields, observer: Those of the wells, and their values at the segments and the probes.
        is_euler: Whether a step is one of backward Euler.
        pressures: Those of the wells at the start of the run.

    Attributes:
        axes: The eigenvectors, as columns of coefficients.
        stiffness: k.
    """

    def __init__(
        self,
        space: KrylovSpace,
        near_fields: NearFields,
        observer: Observer,
        is_euler: bool,
        pressures: Array,
    ) -> None:
        self._wells = space.model.wells
        self._near_fields = near_fields
        self._observer = observer
        self._is_euler = is_euler
        self._pressures = pressures
        self._shift = shift = space.resolvent.shift
        shares, self.axes = np.linalg.eigh(shift * space.mass)
        shares, ends = (
            shares.clip(_NO_MASS**2, 1.0),
            np.concatenate([[0.0], shares.clip(0, 1), [1.0]]),
        )
        after = np.searchsorted(ends, _CARRIED)  # halfway between two θⱼ, no difference cancels
        wide = ends[after] - ends[after - 1] > np.gradient(_CARRIED)
        carried = np.where(wide, _CARRIED, (ends[after] + ends[after - 1]) / 2)
        every = np.vstack([shares, np.outer(carried, np.ones(len(shares)))])
        self._mass, self._stiffness = every / shift, 1 - every
        self.stiffness = self._stiffness[0]
        self._tips, self._carried = self.axes.T @ space.tips, carried
        self._sampler = space.samples @ self.axes
        self._loads = self._sampler[: len(self._wells.well_of)].T
        self._vessels = Vessels(self._wells)
        self._steps = dict[float, _Step]()
        self._in_modes = functools.lru_cache(maxsize=4)(self._sample_in_modes)

    def _sample_in_modes(self, sample: DataSample) -> Array:
        """Return F, G and the offset in one row."""
        load, stored = (each @ self.axes[: len(each)] for each in (sample.load, sample.stored))
        return np.concatenate([load, stored, sample.offset])

    def _data(self, piece: Piece, share: float) -> tuple[Array, Array, Array]:
        """Return F, G and the offset at a share of a piece."""
        row, count = self._in_modes(piece.last), len(self.axes)
        share = piece.shares[0] + share * (piece.shares[1] - piece.shares[0])
        if piece.first not in (None, piece.last) and share < 1 and not self._is_euler:
            row = share * row + (1 - share) * self._in_modes(piece.first)
        return row[:count], row[count : 2 * count], row[2 * count :]

    def _step(self, length: float) -> _Step:
        if (known := self._steps.get(key := float(f"{length:.11e}"))) is not None:
            return known
        # With x = kτ/θ, the weights are e⁻ˣ/θ, φ₁(-x) τ/θ and φ₂(-x) τ/θ.
        x, segments = self._stiffness * length / self._mass, self._loads.shape[1]
        if self._is_euler:
            decay = first = second = 1 / (1 + x)
        else:
            decay, first = np.exp(-x), scipy.special.exprel(-x)
            second = np.where(x > 1e-5, (1 - first) / np.maximum(x, 1e-5), 0.5 - x / 6)
        held, ramp = first * length / self._mass, second * length / self._mass
        response, near = self._sampler * held[0] @ self._loads, self._observer.matrix(length)
        coupling = Coupling(self._wells, self._vessels, response[:segments], near[:segments])
        if len(self._steps) * (response.size + x.size) > 1e7:
            self._steps.clear()
        self._steps[key] = _Step(decay / self._mass, held, ramp, response + near, coupling)
        return self._steps[key]

    def plain(self, start: Moment, piece: Piece, controls: Controls, parts: int = 1) -> Moment:
        """Take a piece in equal parts, with constant rates in each."""
        length, segments = (piece.end - piece.start) / parts, self._loads.shape[1]
        step, stored, memory = self._step(length), start.stored, start.memory
        flow, means, held = start.flow, np.zeros(segments), set[bytes]()
        load, lifted, _ = self._data(piece, 0.0)
        for part in range(1, parts + 1):
            before, (load, lifted, offset) = (load, lifted), self._data(piece, part / parts)
            # First with no well flowing.
            modes = step.decay * (stored - before[1]) + step.ramp * (load - before[0])
            modes += step.held * (before[0] - (lifted - before[1]) / length)
            samples = offset + self._sampler @ modes[0] + self._observer.remembered(memory, length)
            flow = step.coupling.flow(controls, samples, None, flow.controls)
            modes += step.held * (self._loads @ flow.rates)
            stored = self._mass * modes + lifted
            memory = self._near_fields.advanced(memory, flow.rates, length)
            means += flow.rates / parts
            held.add(flow.controls.values.tobytes())
        probes = samples[segments:] + step.sampled[segments:] @ flow.rates
        return Moment(
            piece, modes, stored, flow, means, probes, memory, len(held) > 1, 0.0, start.peaks
        )

    def velocity(self, moment: Moment) -> Array:
        """Return ċ at the end of a piece, in the space's own functions."""
        piece = moment.piece
        (load, lifted, _), before = self._data(piece, 1.0), self._data(piece, 0.0)[1]
        if self._is_euler:
            before = (
                self._in_modes(piece.first)[len(load) : 2 * len(load)] if piece.first else 0 * load
            )
        rest = (
            load - (lifted - before) / (piece.end - piece.start) - self.stiffness * moment.modes[0]
        )
        rest += self._loads @ moment.flow.rates
        return self.axes @ (rest / self._mass[0] * (self._shift * self._mass[0] > _NO_MASS))  # type: ignore[no-any-return]

    def missed(self, moment: Moment) -> tuple[Array, Array]:
        """Return the space's error as a mixture of the tips, at the worst θ: in energy, and at all.

        The norm of a mixture bounds the error. What is new in K⁻¹M w has at most the norm of
        √(θk/σ) w, since K⁻¹M lies between 0 and 1/σ.
        """
        modes, shares = moment.modes, self._shift * self._mass
        parts = (modes[1:] - modes[0]) / (shares[1:] - shares[0]) @ self._tips
        norms = np.sqrt((parts @ self._tips.T) ** 2 @ (shares[0] * self.stiffness))
        parts *= (norms / (np.linalg.norm(parts, axis=1) + 1e-300))[:, None]
        roots = np.sqrt(1 - self._carried)
        return (parts * roots[:, None])[(norms * roots).argmax()], parts[norms.argmax()]

    # Rates that the run finds --------------------------------------------------------------------

    def is_exact(self, controls: Controls) -> bool:
        """Tell whether a piece needs no parts."""
        return self._is_euler or self._wells.take_given_rates(controls)

    def _results(self, moment: Moment) -> Array:
        """Return rows of the wells' mean rates, last rates, and changes of pressure."""
        well_of, pressures = self._wells.well_of, moment.flow.pressures
        rates = (np.bincount(well_of, each) for each in (moment.means, moment.flow.rates))
        return np.array([*rates, pressures - self._pressures])

    def _measured(self, moment: Moment, other: Moment, length: float) -> Moment:
        """Return a moment with its largest relative distance from another as its error."""
        found, pressure = self._results(moment), _ROUND_OFF * np.abs(moment.flow.pressures).max()
        now = np.abs(found).max(axis=1)
        peaks = max(moment.peaks[0], now[0]), max(moment.peaks[1], now[2])
        rate = pressure / np.abs(self._step(length).sampled.diagonal()).min()
        least = np.max([_OF_LARGEST * now, _OF_PEAK * np.take(peaks, [0, 0, 1])], axis=0)
        least += np.array([rate, rate, pressure]) / _OF_PEAK + 1e-300
        errors = np.abs(found - self._results(other)) / np.maximum(np.abs(found), least[:, None])
        return replace(moment, error=float(errors.max()), peaks=peaks)

    def settled(self, start: Moment, piece: Piece, controls: Controls, most: float) -> Moment:
        """Take a piece in ever more parts, until its error is at `most` this or they are many."""
        coarse = best = self.plain(start, piece, controls)
        for parts in _PARTS:
            fine = self.plain(start, piece, controls, parts)
            best = self._measured(_extrapolated(coarse, fine), best, piece.end - piece.start)
            if best.error <= most:
                break
            coarse = fine
        return best


def _extrapolated(coarse: Moment, fine: Moment) -> Moment:
    """Return 2 · fine - coarse. Where a well meets its limit, that would carry it past it."""
    is_alike = np.array_equal(coarse.flow.controls.values, fine.flow.controls.values)
    if coarse.switched or fine.switched or not is_alike:
        return fine
    flow = fine.flow._replace(
        rates=2 * fine.flow.rates - coarse.flow.rates,
        pressures=2 * fine.flow.pressures - coarse.flow.pressures,
    )
    names = "modes", "stored", "means", "probes", "memory"
    return replace(fine, flow=flow, **{n: 2 * getattr(fine, n) - getattr(coarse, n) for n in names})
