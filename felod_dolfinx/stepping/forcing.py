"""The source and the boundary data of a span of time, on its Krylov space.

With u = g + U c, where g carries the fixed values, and with u₀ at the start, Galerkin's method is

    d/dt (Uᵀ M U c + G) + Uᵀ A U c = F + Uᵀ S q,      F = Uᵀ (ℓ - A g),      G = Uᵀ M (g - u₀).

F and G are taken as linear in time on pieces, which are cut until that is true enough.
"""

import functools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from felod_dolfinx.models.data import Data
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.parallel import total
from felod_dolfinx.stepping.krylov import KrylovSpace
from felod_dolfinx.stepping.schedule import Schedule

#: A piece is tested and cut at this share of it. A tide whose period it is would pass at the half.
_CUT = 0.447
#: The data may be off the straight line there by this share of the tolerance.
_OF_DATA = 0.05
#: u may be off by so many times that, as where the data passes through zero.
_GAIN = 4.0
#: A jump is placed to this share of its distance from the next output, or of the whole interval.
_OF_DISTANCE, _OF_INTERVAL = 0.1, 0.01
#: Data is taken this share of an interval inside it, so that a jump at its ends does not count.
_INSIDE = 1e-9
#: Relative to u, the size of round-off in ℓ - A g.
_ROUND_OFF = 2e-15


@dataclass(frozen=True, eq=False)
class DataSample:
    """The data at one time.

    Attributes:
        times: The arguments of `Schedule.data`.
        load, stored: F and G. Those of later functions of the space are zero.
        offset: The sampled values of g.
    """

    times: tuple[float, float]
    load: Array
    stored: Array
    offset: Array


class Piece(NamedTuple):
    """A part of an interval of the schedule, with the data at its two ends.

    A step of backward Euler has the data of its end throughout, and `first` is that before it.
    """

    interval: int
    start: float
    end: float
    first: DataSample | None
    last: DataSample
    #: Where it starts and ends on the straight line from the `first` to the `last`.
    shares: tuple[float, float] = (0.0, 1.0)

    def halves(self) -> tuple["Piece", "Piece"]:
        """Return its two halves."""
        time, share = (self.start + self.end) / 2, sum(self.shares) / 2
        return (
            self._replace(end=time, shares=(self.shares[0], share)),
            self._replace(start=time, shares=(share, self.shares[1])),
        )


class Forcing:
    """Samples the data, and adds its responses to the space. All methods are collective.

    Args:
        space: The space.
        schedule: Has the data.
        values, rates: u₀, and the segments' rates then.
        tolerance: The error that the pieces may leave; None for the steps of backward Euler.

    Attributes:
        error: The largest that they have left.
        noise: The norm of the round-off in a load.
    """

    def __init__(
        self,
        space: KrylovSpace,
        schedule: Schedule,
        values: Array,
        rates: Array,
        tolerance: float | None,
    ) -> None:
        self._space = space
        self._schedule = schedule
        self._start = values
        self._rates = rates
        self._tolerance = tolerance
        self.noise = _ROUND_OFF * space.size(space.diagonal * values)
        self._first: DataSample | None = None
        self._first_load: Array | float = 0.0
        self._latest: DataSample | None = None
        self._variation = self.error = 0.0
        self.lifted = functools.lru_cache(maxsize=2)(self._lifted)

    def _lifted(self, middle: float, end: float) -> tuple[Data, Array]:
        """Return the data at some times, with its g."""
        data = self._schedule.data(middle, end)
        return data, self._space.resolvent.lift(data, self._start, self._rates)

    def lift(self, piece: Piece, share: float) -> Array:
        """Return g at a share of the way from a piece's `first` to its `last`."""
        last = self.lifted(*piece.last.times)[1]
        if share == 1 or piece.first is piece.last:
            return last
        first = self._start if piece.first is None else self.lifted(*piece.first.times)[1]
        return share * last + (1 - share) * first

    def _sample(self, middle: float, end: float) -> DataSample:
        if self._first is not None and self._schedule.data_at is None:
            return self._first
        space, (data, lift) = self._space, self.lifted(middle, end)
        model, resolvent = space.model, space.resolvent
        # The change has its own scale. Beside a jump to the fixed values it could be lost.
        change = data.load - model.sealed.stiffness @ lift - self._first_load
        load = space.with_load(change, self.noise)
        if self._first is None:
            self._first_load = change
        else:
            load = np.pad(load, (0, space.count - len(load)))
            load[: len(self._first.load)] += self._first.load
        stored = space.with_load(
            resolvent.mass @ (lift - self._start), self.noise / resolvent.shift
        )
        offset = total(model.comm, space.sampled.T @ lift)[:, 0]
        sample = DataSample((middle, end), load, stored, offset)
        self._first = self._first or sample
        return sample

    def _distance(self, sample: DataSample, *others: tuple[float, DataSample]) -> float:
        """Return how far a sample is from a mixture of others, by the responses to it."""
        rest = np.zeros((2, self._space.count))
        for weight, each in ((-1.0, sample), *others):
            rest[0, : len(each.load)] += weight * each.load
            rest[1, : len(each.stored)] += weight * self._space.resolvent.shift * each.stored
        return float(np.linalg.norm(rest))

    def _cut(self, piece: Piece) -> Iterator[Piece]:
        """Cut a piece until the data is straight on each part, or has a jump there."""
        assert self._tolerance and self._first and piece.first
        schedule, time = self._schedule, piece.start + _CUT * (piece.end - piece.start)
        between = self._sample(time, time)
        changes = [self._distance(each, (1.0, self._first)) for each in (between, piece.last)]
        noise = 1e-8 * self._distance(between) + self.noise / self._tolerance
        self._variation = max(self._variation, *changes, noise, 1e-300)
        bend = self._distance(between, (1 - _CUT, piece.first), (_CUT, piece.last))
        start, end = schedule.starts[piece.interval], schedule.ends[piece.interval]
        reach = max(_OF_DISTANCE * (end - piece.start), _OF_INTERVAL * (end - start))
        parts = piece._replace(end=time, last=between), piece._replace(start=time, first=between)
        if bend <= _OF_DATA * self._tolerance * self._variation:
            self.error = max(self.error, _GAIN * bend / self._variation)
            yield from parts
        elif piece.end - piece.start < self._tolerance * reach:
            self.error = max(self.error, _OF_DISTANCE * self._tolerance)
            yield from parts
        else:
            yield from (each for part in parts for each in self._cut(part))

    def pieces(self, interval: int) -> list[Piece]:
        """Return those of the next interval."""
        schedule, first = self._schedule, self._latest
        start, end = float(schedule.starts[interval]), float(schedule.ends[interval])
        if self._tolerance is None:
            self._latest = self._sample((start + end) / 2, end)
            return [Piece(interval, start, end, first, self._latest)]
        margin = max(_INSIDE * (end - start), 4 * np.spacing(abs(end)))
        if first is None or schedule.at_knot[interval]:
            first = self._sample(start + margin, start + margin)
        self._latest = self._sample(end - margin, end)
        piece = Piece(interval, start, end, first, self._latest)
        return [piece] if schedule.data_at is None else list(self._cut(piece))
