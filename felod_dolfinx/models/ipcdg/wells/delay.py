"""The wells' near fields in time.

A change of rate spreads by diffusion, so a near field takes time to build up. For a line source
the pressure at the distance ρ is, by wave numbers κ,

    ∫ w(κρ) (1 - exp(-κ²t/c)) dκ/κ  /  2π,

where w falls from 1 to 0. This is Theis's solution once t exceeds cρ². The mesh's own pressure is
about the same at an equivalent distance ρ₀, which the steady near field ln(ρ₀/ρ)/2π tells. Their
difference is a sum of exponentials in t, each of which a step updates exactly. Leakage λ adds λ/c
to each rate of decay d, and leaves d / (d + λ/c) of its weight.
"""

from collections.abc import Iterator

import numpy as np

from felod_dolfinx.models.ipcdg.wells.completion import Completion
from felod_dolfinx.models.ipcdg.wells.model import Interval, WellModel
from felod_dolfinx.runtime.arrays import Array, components
from felod_dolfinx.runtime.parallel import total
from felod_dolfinx.wells.near_fields import NearFields, Observer

#: w(z) = exp(-(bz)ⁿ). These n fit the response of P1 for a well in a cell's middle, and on a node.
_POWERS = 1.4, 6.0
_SPACING = 0.35  # of the wave numbers' logarithms
_WIDEST = 5.0  # the most by which ln ρ₀ may lie below ln ρ


class DelayedNearField(NearFields):
    """The near fields of P1. Distances are in units of the root of time.

    Args:
        wells: The wells.
        capacities: c on the owned fine cells.

    Note:
        The constructor, `at_bores_and` and `at_points` are collective.
    """

    _wells: WellModel

    def __init__(self, wells: WellModel, capacities: Array) -> None:
        super().__init__(wells)
        cells, segments, shares = wells.contacts()
        stored = np.bincount(segments, capacities[cells] * shares.sum(axis=1), len(wells.well_of))
        peaks = np.bincount(segments, shares.max(axis=1, initial=0.0), len(wells.well_of))
        dim = shares.shape[1] - 1  # a line's contacts are halfway between nodes at best
        self._powers = np.interp(total(wells.comm, peaks) * (dim - 1), [0.5, 1.0], _POWERS)
        ratios = [np.empty(0), *(part.strengths / part.exposures for part in wells.completions)]
        #: The logarithm of what turns a stretched distance from each segment into a root of time.
        self._units = np.log(total(wells.comm, stored) / np.concatenate(ratios)) / 2
        ends = [
            np.log([radius, max(radius, run.reach.radius)])[:, None] + self._units[columns]
            for _, run, columns, radius in self._runs()
        ]
        low, high = (np.hstack(ends).min(), np.hstack(ends).max()) if ends else (0.0, 0.0)
        self._numbers = np.arange(-high - 6, -low + _WIDEST + 2, _SPACING)
        self._leaks = any(run.leakage for _, run, _, _ in self._runs())
        self._decay = np.exp(np.minimum(2 * self._numbers, 400))

    def _runs(self) -> Iterator[tuple[Completion, Interval, Array, float]]:
        """Give each run with its well, its segments' numbers and its bore's stretched radius."""
        wells = self._wells
        for first, part, runs in zip(wells.offsets, wells.completions, wells.runs, strict=False):
            for run in runs:
                yield (
                    part,
                    run,
                    first + run.segments,
                    part.singularity.stretched_radius(part.radius),
                )

    def _observer(self, steady: Array, sealed: Array, places: Array) -> Observer:
        """Split near fields among the wave numbers, given also their values with no leakage."""
        ranges = np.zeros((2, *steady.shape))  # ln ρ and ln ρ₀ for each entry
        for part, run, columns, radius in self._runs():
            near = np.log(
                np.maximum(np.minimum(run.reach.distances(places), run.reach.radius), radius)
            )
            width = 2 * np.pi * sealed[:, columns] @ part.conductances[run.segments]
            width = np.clip(width, -_WIDEST, np.maximum(0.1, np.log(run.reach.across) - near))
            far = near + np.where(np.abs(width) < 0.1, 0.1, width)
            ranges[:, :, columns] = np.array([near, far])[:, :, None] + self._units[columns]
        entries = np.nonzero(steady)
        powers = self._powers[entries[1], None]
        widths = np.euler_gamma * (1 - 1 / powers) - np.log(2)  # for Theis's logarithm, late on
        scaled = powers * (self._numbers + widths + ranges[:, *entries, None])
        weights = np.subtract(*np.exp(-np.exp(np.minimum(scaled, 10.0))))
        weights *= (sealed[entries] / weights.sum(axis=1))[:, None]
        for _, run, columns, _ in self._runs():
            for column in columns if run.leakage else ():
                own = entries[1] == column
                weights[own] = weights[own] @ self._hastened(run.leakage, column)
                # What is left over is the mesh's, and builds up as fast as a cell responds.
                rate = (run.leakage + 8 / run.reach.across**2) * np.exp(-2 * self._units[column])
                left = steady[entries][own] - weights[own].sum(axis=1)
                weights[own] += np.outer(left, self._nearest_decays(np.array([rate])))
        if self._leaks:  # the wells whose own cells do not leak
            weights[:, len(self._decay) // 2] += steady[entries] - weights.sum(axis=1)
        return Observer(steady, entries, weights, self._decay)

    def _nearest_decays(self, rates: Array) -> Array:
        """Return for each rate of decay its shares of the two wave numbers beside it."""
        places = np.interp(np.log(rates) / 2, self._numbers, np.arange(len(self._numbers)))
        return np.maximum(0.0, 1 - np.abs(places[:, None] - np.arange(len(self._numbers))))

    def _hastened(self, leakage: float, segment: int) -> Array:
        """Return the matrix that takes weights with no leakage to those with it."""
        rates = self._decay + leakage * np.exp(-2 * self._units[segment])
        return (self._decay / rates)[:, None] * self._nearest_decays(rates)  # type: ignore[no-any-return]

    def _near_fields(self, points: Array) -> tuple[Array, Array]:
        steady = self._wells.near_field(points)
        return steady, self._wells.near_field(points, leaky=False) if self._leaks else steady

    def at_bores_and(self, points: Array) -> Observer:
        """Return the near fields on the segments' bores, and then at points."""
        wells = self._wells
        places = np.vstack(
            [*(part.segment_ends.mean(axis=1) for part in wells.completions), points]
        )
        steady, sealed = self._near_fields(points)
        bores = wells.bore_fields(leaky=False) if self._leaks else wells.resistances
        observer = self._observer(
            np.vstack([wells.resistances, steady]), np.vstack([bores, sealed]), places
        )
        if len(wells.well_of) > len(wells.completions):
            scales = wells.scales
            rows, columns = np.nonzero(wells.resistances)
            _, groups = components(rows, columns, len(scales))
            for group in np.unique(groups):
                self._share_out(observer, np.flatnonzero(groups == group), scales[groups == group])
        return observer

    @staticmethod
    def _share_out(observer: Observer, segments: Array, scale: Array) -> None:
        """Make each wave number's part of some segments' near fields a positive matrix.

        Layers build up at very different speeds. If each entry of R had its own, a negative entry
        could lag behind the positive ones, and the pressure would overshoot. So with s R s = L Lᵀ,
        a wave number's part is L w Lᵀ, where the diagonal w has each segment's own share.
        """
        rows, columns = observer.entries
        own = np.flatnonzero(np.isin(rows, segments) & np.isin(columns, segments))
        i, j = np.searchsorted(segments, (rows[own], columns[own]))
        shares = np.zeros((len(segments), observer.weights.shape[1]))
        shares[i[i == j]] = observer.weights[own[i == j]]
        shares /= np.where(shares.any(axis=1), shares.sum(axis=1), 1.0)[:, None]
        values, vectors = np.linalg.eigh(
            scale * observer.steady[np.ix_(segments, segments)] * scale[:, None]
        )
        # A bore that is wider than its cells has negative values, whose sign goes with one root.
        root, signed = (
            vectors * (s * np.abs(values) ** 0.5) @ vectors.T for s in (1, np.sign(values))
        )
        for number, share in enumerate(shares.T):
            part = root * share @ signed
            observer.weights[own, number] = (part[i, j] + part[j, i]) / (2 * scale[i] * scale[j])

    def at_points(self, memory: Array, points: Array) -> Array:
        """Return their present values at points."""
        return self._observer(*self._near_fields(points), points).remembered(memory, 0.0)
