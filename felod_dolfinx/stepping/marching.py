"""The choice between multiscale steps and fine ones.

At every moment u solves a steady problem whose load has the further term -M u̇. Steps on the basis
leave a residual r in that problem, and their error tends to A⁻¹ r without passing it. So the steady
check bounds it. A run of such steps is kept if the check passes at its end, and lasts no longer
than the time since the latest change. Where the check fails, the steps are fine ones. The next run
then adds the basis to the latest fine state, and so keeps the fine scales that this has found.
"""

import dataclasses
from collections.abc import Iterator

import numpy as np

from felod_dolfinx.linalg.error_bound import DEFAULT_TOLERANCE, allowed, relative_error
from felod_dolfinx.models.data import Data, Load
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.parallel import total
from felod_dolfinx.solve.solver import Solver
from felod_dolfinx.stepping.fine import FineStepper
from felod_dolfinx.stepping.galerkin import GalerkinStepper, Moment

#: The shares of the tolerance that all fine steps together may take, and that a run may.
_OF_FINE_STEPS, _OF_RUNS = 0.25, 0.7
#: What the plain method's steps may miss, relative to the norm and to the range of u.
_OF_PLAIN = 0.04, 0.006
#: An error within so many times the round-off in u passes, as when u has become constant.
_ABOVE_NOISE = 1e4
#: The most fine steps between two tries of the basis.
_MOST_WAITING = 16
#: A run's coefficients wait in memory for its check, so their number is bounded.
_RUN_NUMBERS = 3e7


def _particular(stepper: GalerkinStepper, data: Data, rates: Array) -> Array:
    """Return the corrected boundary data, source and wells outside Ω₁."""
    values = stepper.space.particular(Load(rates[:, None], [data]))
    return np.zeros(data.load.shape) if values is None else values


def on_basis(stepper: GalerkinStepper, start: Moment) -> Iterator[Moment]:
    """Take all steps on the basis, unchecked."""
    schedule, moment = stepper.schedule, start
    while moment.step + 1 < len(schedule):
        data, before = schedule.data(moment.step + 1), moment
        base = _particular(stepper, data, before.flow.rates)
        for moment in stepper.steps(before, len(schedule), base, data):  # noqa: B020
            yield moment


class Marcher:
    """Takes all steps of FE-LOD. All methods are collective.

    Args:
        stepper: Takes multiscale steps.
        solver: The steady solver, with its check. If that is plain, its own error is excused.
        count: The number of steps in all stages of the run.
    """

    def __init__(self, stepper: GalerkinStepper, solver: Solver, count: int) -> None:
        self._stepper = stepper
        self._solver = solver
        self._tolerance = solver.tolerance or DEFAULT_TOLERANCE
        self._schedule = stepper.schedule
        self._fine = FineStepper(stepper, solver)
        # A step's error in the norm of A + M/τ outlives about as many steps as that norm's square
        # exceeds the energy, so n steps add up to at most √n times that error in the energy norm.
        self._of_step = _OF_FINE_STEPS * self._tolerance / np.sqrt(count)
        self._base: tuple[Data, Array, Array] | None = None
        #: The two moments before the latest run of fine steps; twice the start if that began it.
        self._checkpoint: tuple[Moment, Moment] | None = None

    def _base_for(self, data: Data, rates: Array) -> Array:
        """Return what the basis is added to: the latest fine state, or else the corrected data."""
        outside, known = rates[self._stepper.wells.outside], self._base
        is_stale = (
            known and self._solver.tolerance is None and not np.array_equal(known[1], outside)
        )
        if known is None or known[0] is not data or is_stale:
            self._base = known = data, outside, _particular(self._stepper, data, rates)
        return known[2]

    def _unsteady_load(self, before: Moment, moment: Moment, corrected: Array) -> Array:
        """Return the part of a step's load that a plain steady solve would not have."""
        model, wells, data = (
            self._stepper.model,
            self._stepper.wells,
            self._schedule.data(moment.step),
        )
        change = (moment.values() - before.values()) / self._schedule.lengths[moment.step]
        storage = self._stepper.mass @ change
        load = wells.loads @ ((moment.flow.rates - corrected) * wells.outside)[:, None] - storage
        if not self._solver.settings.source_correctors and data.source is not None:
            # A source with no corrector is excused only as the storage dies out.
            sizes = total(model.comm, [np.abs(each).sum() for each in (storage, data.source)])
            load += data.source[:, None] * (min(1.0, 5 * sizes[0] / sizes[1]) if sizes[1] else 0.0)
        return load - model.null_space.means @ model.null_space.sums(load)  # type: ignore[no-any-return]

    def _error_of_run(self, run: list[Moment]) -> float | None:
        """Return the error at the end of some steps on the basis, or None if it is too large."""
        if (cg := self._solver.cg) is None:
            return None
        before, moment = run[-2:]
        values, scale = moment.values(), cg.scale
        sizes, hidden = scale.sizes(values, cg.system.apply(values)), scale.hidden(values)
        is_plain = self._solver.tolerance is None
        most = sizes * _OF_PLAIN if is_plain else allowed(self._tolerance, sizes)
        most = np.maximum(most, _ABOVE_NOISE * hidden * cg.system.round_off**0.5)
        bounds = cg.missed(self._fine.residual(before.values(), values, moment))
        if is_plain and (bounds > most).any():
            bounds = cg.missed(self._unsteady_load(before, moment, run[0].flow.rates))
        error = relative_error(bounds, sizes * (sizes > hidden), hidden)
        passes = is_plain or error <= _OF_RUNS * self._tolerance
        return error if passes and (bounds <= most).all() else None

    def _run_of_steps(self, start: Moment, length: int, since: float) -> list[Moment]:
        """Take multiscale steps, for no longer than since the latest change, and up to the next."""
        schedule, step = self._schedule, start.step + 1
        now = schedule.ends[step] - schedule.lengths[step]
        in_period = np.searchsorted(schedule.period, schedule.period[step], "right")
        in_time = np.searchsorted(schedule.ends, now + 1.001 * (now - since), "right")
        stop, data = max(step + 1, min(step + length, in_period, in_time)), schedule.data(step)
        base = self._base_for(data, start.flow.rates)
        return [start, *self._stepper.steps(start, int(stop), base, data)]

    def moments(self, start: Moment) -> Iterator[Moment]:
        """Give the end of every step, with its error."""
        schedule, before, moment = self._schedule, start, start
        longest = max(16, int(_RUN_NUMBERS / (1 + self._solver.two_level.space.stage.basis.size)))
        length, data, since = longest, schedule.own, schedule.start
        waiting, wait = 0, 1  # the fine steps that are due, and those after the next failed run
        of_runs, of_fine = start.errors
        while moment.step + 1 < len(schedule):
            step, earlier = moment.step + 1, data
            data = schedule.data(step)
            if step and (data is not earlier or schedule.period[step] != schedule.period[step - 1]):
                since = schedule.ends[step - 1]
            # The plain method needs correctors for new data, which pay only if that stays.
            is_new = self._solver.tolerance is None and data is not schedule.own
            if not waiting and data is earlier and not (is_new and len(schedule) - step < 20):
                run = self._run_of_steps(moment, length, since)
                if (error := self._error_of_run(run)) is None:
                    length, waiting = max(1, (len(run) - 1) // 2), wait
                    wait = min(2 * wait, _MOST_WAITING) if len(run) == 2 else 1
                    continue
                before, moment = run[-2:]
                length, wait, of_runs = min(longest, 2 * length), 1, max(of_runs, error)
                yield from _emptied(run, (of_runs, of_fine))
                continue
            if moment.iterations == 0:
                self._checkpoint = before, moment
            before, (moment, error) = moment, self._fine.step(moment, self._of_step)
            waiting, of_fine = max(0, waiting - 1), float(np.hypot(of_fine, error))
            if self._solver.tolerance is not None:
                self._base = data, moment.flow.rates, moment.values()
            yield dataclasses.replace(moment, errors=(of_runs, of_fine))

    def _with_error(self, before: Moment, moment: Moment) -> Array:
        """Add to a multiscale state the error that its residual has built up since the start."""
        residual = self._fine.residual(before.values(), moment.values(), moment)
        time = self._schedule.ends[moment.step] - self._schedule.start
        return moment.values() + self._fine.response(moment, residual, time)

    def improved(self, before: Moment, moment: Moment, start: Moment | None) -> Array:
        """Return values that are much nearer to the fine solution than a moment's.

        Args:
            before: The moment before it.
            moment: The moment.
            start: The first moment, if the steps since then were not checked.
        """
        if start is None and moment.iterations == 0:
            return self._with_error(before, moment)
        if start is None:  # repeat the latest fine steps, more tightly and from a better state
            assert self._checkpoint is not None
            earlier, start = self._checkpoint
            if start.step >= 0:
                better = self._with_error(earlier, start)
                start = dataclasses.replace(start, values=lambda: better)
        while start.step < moment.step:
            start = self._fine.step(start, self._of_step / 30)[0]
        return start.values()


def _emptied(run: list[Moment], errors: tuple[float, float]) -> Iterator[Moment]:
    """Give a run's steps and let go of each, as a reader may fill it with a fine field."""
    run.reverse()
    run.pop()
    while run:
        yield dataclasses.replace(run.pop(), errors=errors)
