"""A span of time: as many intervals as one shift serves, on one Krylov space.

The steps are taken for all the span, the space grows where its bound is too large, and that is
repeated until it passes. Most rounds take a few long steps, which ask for the same functions.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from felod_dolfinx.linalg import costs
from felod_dolfinx.linalg.error_bound import DEFAULT_TOLERANCE, LARGEST
from felod_dolfinx.models.data import Data
from felod_dolfinx.models.interface import Storage
from felod_dolfinx.runtime.arrays import Array, Sparse
from felod_dolfinx.runtime.environment import memory_per_rank
from felod_dolfinx.runtime.exceptions import SolverError
from felod_dolfinx.runtime.parallel import total
from felod_dolfinx.stepping.forcing import Forcing, Piece
from felod_dolfinx.stepping.krylov import KrylovSpace
from felod_dolfinx.stepping.reduced import Moment, ReducedSteps
from felod_dolfinx.stepping.resolvent import Resolvent
from felod_dolfinx.stepping.schedule import Schedule
from felod_dolfinx.wells.near_fields import NearFields, Observer
from felod_dolfinx.wells.timeline import Controller, Glance

#: A span lasts at most so many times the age of its youngest output. The number of functions grows
#: like the fourth root of that, and another span costs a factorisation.
_WIDEST = 1e4
#: The most intervals of a span, whose states wait in memory, and the most loads of its data.
_MOST_INTERVALS, _MOST_LOADS = 5000, 40
#: More functions would cost more in dense algebra than they save.
_MOST_FUNCTIONS = 1000
#: The first rounds take about so many pieces.
_FIRST_TRIED = 64
_MOST_ROUNDS = 500
#: After a change, the first piece has this share of the interval. An operator acts as promptly.
_FIRST_PIECE = 1 / 64
#: The wells' steps have this share of the tolerance.
_OF_STEPS = 0.3
#: A change counts as at least this share of the largest, and a field that dies out likewise.
_OF_CHANGE, _OF_FIELD = 1e-3, 1e-6
#: Relative to u, a change that is lost in round-off.
_ROUND_OFF = 1e-14
#: Relative to that change, the round-off in the bound.
_OF_BOUND = 1e-12


@dataclass(frozen=True)
class Setting:
    """What all spans of a stage share.

    Attributes:
        schedule, storage: Those of the stage.
        sampled: This rank's part of the loads that take the values at segments and probes.
        near_fields, observer: Those of the wells, and their values there.
        operator: What operates the wells, if the problem does.
        of_space: The tolerance of the Krylov space.
        of_steps: That of the steps; None if they are the intervals, by backward Euler.
    """

    schedule: Schedule
    storage: Storage
    sampled: Sparse
    near_fields: NearFields
    observer: Observer
    operator: Controller | None
    of_space: float
    of_steps: float | None


def planned(setting: Setting, first: int) -> tuple[int, float]:
    """Return the interval before which a span from the `first` should stop, and its shift."""
    schedule, ahead = setting.schedule, slice(first, first + _MOST_INTERVALS)
    lengths = schedule.ends[ahead] - schedule.starts[first]
    ages = schedule.ages if schedule.data_at is None else schedule.ends - schedule.starts
    youngest = np.minimum.accumulate(ages[ahead])
    last = int(np.count_nonzero(lengths <= _WIDEST * youngest)) - 1
    if last == 0 and setting.of_steps is None:  # the first function is the step's solution
        return first + 1, 1 / lengths[0]
    return first + last + 1, 8 / math.sqrt(min(youngest[last], lengths[last]) * lengths[last])


class TimeSpan:
    """Takes the steps of a span. The constructor and the methods are collective.

    Args:
        setting: The stage's.
        resolvent: That of the span's shift.
        values, start: u and all else at its start.
        first: The start of the run.
        changes: The largest change of u in earlier spans, in energy and at the nodes.

    Attributes:
        changes: The same with its own.
        moments: The ends of its pieces, once they are taken.
        event: The end of the piece after those, if it makes the operator act.
        errors: The space's error at each of the moments.
    """

    def __init__(
        self,
        setting: Setting,
        resolvent: Resolvent,
        values: Array,
        start: Moment,
        first: Moment,
        changes: Array,
    ) -> None:
        self.setting = setting
        self._schedule = schedule = setting.schedule
        self.space = KrylovSpace(resolvent, setting.sampled, setting.of_space)
        self.forcing = Forcing(self.space, schedule, values, start.flow.rates, setting.of_steps)
        self._start = start
        self._pressures = first.flow.pressures
        self._earlier = self.changes = changes
        self.moments = list[Moment]()
        self.event: Moment | None = None
        self.errors = np.empty(0)

    def take(self, first: int, stop: int) -> bool:
        """Take some intervals, or those before the data has too many loads or the operator acts.

        Returns:
            False if the space would outgrow the memory, and fewer intervals would not.
        """
        space, model, pieces = self.space, self.space.model, list[Piece]()
        most = space.count + _MOST_LOADS
        for interval in range(first, stop):
            if interval == first or space.count < most:
                pieces += self.forcing.pieces(interval)
        numbers = costs.MEMORY_SHARE * memory_per_rank(model.comm) / 24
        room = min(_MOST_FUNCTIONS, numbers * model.comm.size / model.dofs.global_size)
        lift = self.forcing.lift(pieces[-1], 1.0)
        own = lift * space.counted
        square, whole, count = total(
            model.comm, [np.vdot(own, own), own.sum(), space.counted.sum()]
        )
        lift = lift - whole / count
        image, spread = model.sealed.stiffness @ lift - space.sums * lift, lift * space.counted
        self._loads = np.hstack([image, spread, space.counted / np.sqrt(count)])
        self._crossed = np.empty((0, 3))
        self._of_lift = total(model.comm, lift[:, 0] @ self._loads[:, :2]), square

        few = self._thinned(pieces)
        last = few[:_FIRST_TRIED][-1].interval
        early = [piece for piece in few if piece.interval <= last]
        trials = [(self._roughly, early), (self._roughly, few), (self._in_full, pieces)]
        for march, taken in trials[len(early) == len(few) :]:
            for rounds in itertools.count():
                self._march(march, taken)
                if not self._grown():
                    break
                if space.count > room and pieces[-1].interval > first:
                    return False
                if rounds == _MOST_ROUNDS:
                    raise SolverError(
                        f"The run does not reach its tolerance by t = {pieces[-1].end:g}, as "
                        "round-off is too large. Raise the tolerance, or lower the contrast."
                    )
        return True

    # The steps -----------------------------------------------------------------------------------

    def _march(self, march: Callable[..., Iterator[Moment]], pieces: list[Piece]) -> None:
        """Take some pieces from the start, on the space as it is now."""
        setting, nothing = self.setting, np.zeros(self.space.count)
        near_fields, is_euler = (setting.near_fields, setting.observer), setting.of_steps is None
        self.steps = ReducedSteps(self.space, *near_fields, is_euler, self._pressures)
        self.event, start = None, replace(self._start, modes=nothing, stored=nothing)
        self.moments = list(march(start, pieces))

    def _thinned(self, pieces: list[Piece]) -> list[Piece]:
        """Join intervals with the same data and controls, so that their ends' ages about double."""
        if self._schedule.data_at is not None:
            return pieces
        ages, period, kept = self._schedule.ages, self._schedule.period, pieces[:1]
        for piece in pieces[1:]:
            last = kept[-1]
            is_short = last.end - last.start < ages[last.interval] / 2
            if is_short and period[last.interval] == period[piece.interval]:
                piece = piece._replace(start=kept.pop().start)  # noqa: PLW2901
            kept.append(piece)
        return kept

    def _roughly(self, moment: Moment, pieces: list[Piece]) -> Iterator[Moment]:
        for piece in pieces:
            moment = self.steps.plain(moment, piece, self._schedule.controls(piece.interval))
            yield moment
            if self.setting.operator and self.setting.operator.must_act(self.glance(moment)):
                return

    def _stepped(self, moment: Moment, piece: Piece) -> Moment | None:
        """Take a piece to the tolerance, unless it must be halved for that."""
        schedule, tolerance = self._schedule, self.setting.of_steps
        controls, length = schedule.controls(at := piece.interval), piece.end - piece.start
        if tolerance is None or self.steps.is_exact(controls):
            return self.steps.plain(moment, piece, controls)
        # An early piece of an interval counts less at its end.
        weight = math.sqrt(length / (schedule.ends[at] - piece.start))
        found = self.steps.settled(moment, piece, controls, _OF_STEPS * tolerance / weight)
        error, interval = weight * found.error, schedule.ends[at] - schedule.starts[at]
        if not error <= _OF_STEPS * tolerance and length > tolerance * interval / 100:
            return None  # Halving spends the parts where they are needed, as where a limit is met.
        if not error <= DEFAULT_TOLERANCE:
            raise SolverError(
                f"The wells' rates do not settle as the steps at t = {piece.end:g} get shorter. A "
                "bore that is wider than its cells can cause that. Give substeps=False."
            )
        return replace(found, error=error)

    def _in_full(self, moment: Moment, pieces: list[Piece]) -> Iterator[Moment]:
        """Take the pieces. They are halved after a change, and to find when the operator acts."""
        schedule, operator, ahead = self._schedule, self.setting.operator, pieces[::-1]
        while ahead:
            at, length = (piece := ahead.pop()).interval, piece.end - piece.start
            is_long = length > 1.5 * _FIRST_PIECE * (schedule.ends[at] - schedule.starts[at])
            is_long &= self.setting.of_steps is not None
            is_young = schedule.ages[at] - (schedule.ends[at] - piece.start) < 0.99 * length
            is_watched = operator or not self.steps.is_exact(schedule.controls(at))
            found = None if is_long and is_young and is_watched else self._stepped(moment, piece)
            if found and not (operator and operator.must_act(self.glance(found))):
                yield (moment := found)
            elif found and not is_long:
                self.event = found
                return
            else:
                ahead += piece.halves()[::-1]

    # The error of the space ----------------------------------------------------------------------

    def _sizes(self, modes: Array) -> Array:
        """Return what the errors of some states are relative to, in energy and at the nodes.

        That is their change in the span, or u itself if that is smaller. As in `Scale`, no level
        counts: the energy is that of the links between nodes, and the values are less their mean.
        """
        space, (of_lift, square), coefficients = self.space, self._of_lift, self.steps.axes @ modes
        newest = space.coefficients(self._loads, len(self._crossed))
        self._crossed = np.vstack([self._crossed, newest])
        *crossed, level = self._crossed.T @ coefficients
        held, squares = (
            (coefficients * (m @ coefficients)).sum(axis=0) for m in (space.held, space.squares)
        )
        energies = self.steps.stiffness @ modes**2 - held
        changes = np.sqrt(np.abs([energies, squares]))
        self.changes = largest = np.maximum(self._earlier, changes.max(axis=1))
        fields = of_lift[:, None] + 2 * np.array(crossed) + [energies, squares - level**2]
        sizes = np.maximum(changes, _OF_CHANGE * largest[:, None])
        sizes, norms = np.minimum(sizes, np.sqrt(np.abs(fields))), np.linalg.norm(modes, axis=0)
        sizes[0] = np.maximum(sizes[0], _OF_FIELD * np.maximum(norms, largest[0]))
        sizes[1] = np.maximum(sizes[1], _OF_CHANGE * largest[1])
        noise = np.array([self.forcing.noise, _ROUND_OFF * np.sqrt(square)]) / space.tolerance
        sizes += _OF_BOUND / space.tolerance * np.array([norms, changes[1]])
        return sizes + noise[:, None] + 1e-300  # type: ignore[no-any-return]

    def _grown(self) -> bool:
        """Estimate the errors at the ends of the intervals. If one is too large, add functions."""
        space, ends = self.space, self._schedule.ends
        moments = self.moments + ([self.event] if self.event else [])
        is_end = np.array(
            [m.piece.end == ends[m.piece.interval] or m is moments[-1] for m in moments]
        )
        checked = [moment for moment, end in zip(moments, is_end, strict=True) if end]
        modes = np.transpose([moment.modes[0] for moment in checked])
        in_energy, at_all = np.transpose([self.steps.missed(m) for m in checked], (1, 2, 0))
        # At the nodes, the tips stand for their images.
        squares = np.einsum("ij,ij->j", at_all, space.tips.T @ space.squares @ space.tips @ at_all)
        weights = np.sqrt(np.abs(squares)) / (np.linalg.norm(at_all, axis=0) + 1e-300) / LARGEST
        sizes = self._sizes(modes)
        parts = np.hstack([in_energy / sizes[0], at_all * weights / sizes[1]])
        errors = np.linalg.norm(parts, axis=0).reshape(2, -1).max(axis=0)
        if in_tips := errors.max() > space.tolerance:
            parts = _main_directions(parts, space.tolerance)

        # The same for the mixtures of the segments' rates whose responses it lacks.
        rates = np.transpose([moment.flow.rates / space.scales for moment in checked])
        norms = np.linalg.norm(rates, axis=0)
        rates = (rates - space.flows @ (space.flows.T @ rates)) / (
            norms + _OF_CHANGE * norms.max() + 1e-300
        )
        lacking = np.linalg.norm(rates, axis=0) * (len(rates) > space.flows.shape[1])
        if in_tips:
            space.grow(parts)
        if in_flows := lacking.max() > space.tolerance:
            space.add_flows(_main_directions(rates, space.tolerance))
        if in_tips or in_flows:
            return True
        self.errors = np.maximum(errors, lacking)[np.cumsum(is_end) - is_end]
        return False

    # The results ---------------------------------------------------------------------------------

    def data(self, moment: Moment) -> Data:
        """Return the data at a moment. A user's `update` is called for that time last."""
        return self._schedule.data(*moment.piece.last.times)

    def values(self, moment: Moment) -> Array:
        """Return u = g + U c at the local unknowns, as one column."""
        lift = self.forcing.lift(moment.piece, moment.piece.shares[1])
        return lift + self.space.combination(self.steps.axes @ moment.modes[:1].T)

    def change(self, moment: Moment) -> Array:
        """Return ∂u/∂t likewise."""
        piece = moment.piece
        before, after = (self.forcing.lift(piece, share) for share in piece.shares)
        velocity = self.space.combination(self.steps.velocity(moment)[:, None])
        return velocity + (after - before) / (piece.end - piece.start)

    def glance(self, moment: Moment) -> Glance:
        """Return what an operator sees of a moment."""
        model, piece = self.space.model, moment.piece
        held = functools.cache(lambda: model.view.hold(self.values(moment)[:, 0]))
        asked = self._schedule.controls(piece.interval)
        return Glance(
            piece.start, piece.end, asked, moment.flow, moment.flow.results(model.wells), held
        )


def _main_directions(errors: Array, tolerance: float) -> Array:
    """Return orthonormal columns, beside which each column of errors is well within a tolerance."""
    directions, sizes, shares = np.linalg.svd(errors, full_matrices=False)
    largest = sizes * np.abs(shares).max(axis=1)
    return directions[:, largest >= min(largest.max(), tolerance / 2)]  # type: ignore[no-any-return]
