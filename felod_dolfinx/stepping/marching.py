"""The choice between multiscale steps and fine ones.

At every moment u solves a steady problem whose load has the further term -M u̇. That term has no
corrector, so the multiscale space misses its fine-scale response. After a sudden change it is
large; later it fades. Runs of multiscale steps are kept if one iteration finds that response
small at their end, and grow longer each time. Where it is not small, the steps are fine ones.
"""

import dataclasses
from collections.abc import Iterator

from mpi4py import MPI

import numpy as np

from felod_dolfinx.lod.iteration import SteadyTwoLevel
from felod_dolfinx.models.data import Data, Load
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.parallel import total
from felod_dolfinx.stepping.fine import FineStepper
from felod_dolfinx.stepping.galerkin import GalerkinStepper, Moment

#: The most that multiscale steps may miss: relative to the energy norm, and to the range of u.
_ENERGY, _RANGE = 0.03, 0.004
#: The error of the fine steps, if the solver has no tolerance.
_FINE_TOLERANCE = 3e-3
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
        two_level: The steady problem's two levels, which find the missed response.
        tolerance: The solver's. With one, every step is a fine one.
    """

    def __init__(
        self, stepper: GalerkinStepper, two_level: SteadyTwoLevel, tolerance: float | None
    ) -> None:
        self._stepper = stepper
        self._two_level = two_level
        self._tolerance = tolerance
        self._schedule = stepper.schedule
        self._model = stepper.model
        self._fine = FineStepper(stepper, two_level.space)
        self._particular: tuple[Data, Array, Array] | None = None
        #: The two moments before the latest run of fine steps; twice the start if that began it.
        self._checkpoint: tuple[Moment, Moment] | None = None

    def _fine_step(self, start: Moment, tighter: float = 1.0) -> Moment:
        # A step's error in the norm of A + M/τ outlives about as many steps as that norm's square
        # exceeds the energy, so n steps add up to at most √n times that error in the energy norm.
        share = 3 * np.sqrt(len(self._schedule)) * tighter
        return self._fine.step(start, (self._tolerance or _FINE_TOLERANCE) / share)

    def _base(self, data: Data, rates: Array) -> Array:
        """Return the corrected boundary data, source and wells outside Ω₁."""
        outside = rates[self._stepper.wells.outside]
        known = self._particular
        if known is None or known[0] is not data or not np.array_equal(known[1], outside):
            values = _particular(self._stepper, data, rates)
            self._particular = known = data, outside, values
        return known[2]

    def _misfit(self, before: Moment, moment: Moment, data: Data, corrected: Array) -> float:
        """Return what the multiscale space misses at a moment, over the most that it may.

        That is the smaller of two responses: to the whole load, and to the part that a steady
        solve would not have. The rates `corrected` are those whose correctors the steps have.
        """
        stepper, model, two_level = self._stepper, self._model, self._two_level
        values, rates, loads = moment.values(), moment.flow.rates[:, None], stepper.wells.loads
        storage = stepper.mass @ (values - before.values()) / self._schedule.lengths[moment.step]
        whole = data.load + loads @ rates - storage - model.stiffness @ self._base(data, corrected)
        added = loads @ ((rates - corrected[:, None]) * stepper.wells.outside[:, None]) - storage
        if not stepper.space.corrects_source and data.source is not None:
            # A source with no corrector is excused only as the storage dies out.
            source = data.load - data.boundary.load[:, None]
            sizes = total(model.comm, [np.abs(load).sum() for load in (storage, source)])
            added += source * (min(1.0, 5 * sizes[0] / sizes[1]) if sizes[1] else 0.0)
        added -= model.null_space.means @ model.null_space.sums(added)
        missed = two_level.fine_scale_response(np.hstack([whole, added]))

        energies = np.abs(two_level.dot(missed, model.stiffness @ missed))
        counted = model.active_dofs[:, None]
        ends = np.hstack([np.abs(missed), values, -values]).max(
            axis=0, where=counted, initial=-np.inf
        )
        model.comm.Allreduce(MPI.IN_PLACE, ends, op=MPI.MAX)
        if ends[:2].min() <= 1e-11 * np.abs(ends[2:]).max():  # round-off, as when u is constant
            return 0.0
        with np.errstate(divide="ignore"):
            ratios = [
                np.sqrt(energies / model.gradient_energies(values)) / _ENERGY,
                ends[:2] / ends[2:].sum() / _RANGE,
            ]
        return float(np.max(ratios, axis=0).min())

    def _run_of_steps(self, start: Moment, length: int, data: Data) -> list[Moment]:
        """Take multiscale steps, at most up to the next change of the schedule."""
        period = self._schedule.period
        stop = min(
            start.step + 1 + length, np.searchsorted(period, period[start.step + 1], "right")
        )
        return list(self._stepper.steps(start, int(stop), self._base(data, start.flow.rates), data))

    def moments(self, start: Moment) -> Iterator[Moment]:
        """Give the end of every step."""
        schedule, before, moment = self._schedule, start, start
        longest = max(16, int(_RUN_NUMBERS / (1 + self._two_level.space.stage.basis.size)))
        length, data = 1, schedule.own  # of the next run; 0 asks for a fine step
        while moment.step + 1 < len(schedule):
            step, earlier = moment.step + 1, data
            data = schedule.data(step)
            if step and schedule.period[step] != schedule.period[step - 1]:
                length = min(length, 1)
            if self._tolerance is None and length and data is earlier:
                run = [moment, *self._run_of_steps(moment, length, data)]
                misfit = self._misfit(run[-2], run[-1], data, moment.flow.rates)
                if misfit <= 1:
                    before, moment = run[-2:]
                    length = min(longest, length * (8 if misfit < 0.3 else 2))
                    yield from _emptied(run[1:], run)
                else:
                    length = (len(run) - 1) // 4 if len(run) > 8 else 0
                continue
            if moment.iterations == 0:
                self._checkpoint = before, moment
            before, moment = moment, self._fine_step(moment)
            yield moment
            # New data needs new correctors, which pay only if it stays for some steps.
            settled = data is schedule.own or (data is earlier and len(schedule) - step > 20)
            follows = settled and self._tolerance is None and step + 1 < len(schedule)
            length = (
                2 if follows and self._misfit(before, moment, data, moment.flow.rates) < 0.7 else 0
            )

    def _with_error(self, before: Moment, moment: Moment) -> Array:
        """Add to a multiscale state the error that its residual has built up since the start."""
        residual = self._fine.residual(before.values(), moment.values(), moment)
        time = self._schedule.ends[moment.step] - self._schedule.start
        change = self._fine.corrected(moment, residual, time, None)[0]
        return moment.values() + change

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
            start = self._fine_step(start, 30.0)
        return start.values()


def _emptied(moments: list[Moment], holder: list[Moment]) -> Iterator[Moment]:
    """Give moments and let go of each, as a reader may fill it with a fine field."""
    holder.clear()
    moments.reverse()
    while moments:
        yield moments.pop()
