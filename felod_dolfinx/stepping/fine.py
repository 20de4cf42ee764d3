"""Backward Euler steps on the fine mesh, by conjugate gradients around the multiscale step.

The unknowns are the values u and, in further rows, the segments' rates q:

    (A + M/τ) u - S q = ℓ + M u_before/τ,      Sᵀu + R q = the bore pressures.

The multiscale step solves the wells' equations exactly. So every iterate meets them, and the
iteration sees a positive definite problem in u.
"""

import dataclasses
import functools

import numpy as np

from felod_dolfinx.linalg.cg import MAX_ITERATIONS
from felod_dolfinx.linalg.error_bound import (
    OF_ESTIMATE,
    Bounded,
    BoundedCG,
    Stalled,
    relative_error,
)
from felod_dolfinx.linalg.options import SolverOptions
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.parallel import total
from felod_dolfinx.solve.schwarz import FineLevel, fine_level
from felod_dolfinx.solve.solver import Solver
from felod_dolfinx.solve.two_level import TwoLevel
from felod_dolfinx.stepping.galerkin import GalerkinStepper, Moment, StepMatrix
from felod_dolfinx.wells.controls import Controls

#: The patches' factors serve steps that are this many times longer or shorter than their own.
_REUSE = 5.0
#: A guess may have far more energy than the step's end, which is then corrected again, so often.
_ROUNDS = 4


class _StepTwoLevel(TwoLevel):
    """The two levels for one length of step, with wells whose controls are all zero."""

    def __init__(
        self,
        stepper: GalerkinStepper,
        matrix: StepMatrix,
        by_pressure: Array,
        fine_level: FineLevel,
    ) -> None:
        super().__init__(stepper.model)
        self._stepper = stepper
        self._matrix = matrix
        self._fine_level = fine_level
        self._controls = Controls(np.zeros(len(by_pressure)), by_pressure)
        self._size, self._segments = stepper.wells.loads.shape
        counted = np.ones(self._size, dtype=bool) if self.counted is None else self.counted
        self.counted = np.append(counted, np.zeros(self._segments, dtype=bool))

    def padded(self, rows: Array) -> Array:
        """Add zeros for the segments."""
        return np.concatenate([rows, np.zeros((self._segments, *rows.shape[1:]))])

    def apply(self, x: Array) -> Array:
        u, q, loads = x[: self._size], x[self._size :], self._stepper.wells.loads
        image = self.model.sealed.stiffness @ u + self._stepper.mass @ u / self._matrix.length
        bores = total(self.model.comm, loads.T @ u) + self._matrix.near_fields[: self._segments] @ q
        return np.vstack([image - loads @ q, -bores])

    def coarse(self, load: Array) -> Array:
        stepper, offset = self._stepper, np.zeros(len(self._matrix.sampled))
        offset[: self._segments] = load[self._size :, 0]
        rhs = stepper.space.restrict(load[: self._size])
        coefficients, flow, _ = stepper.solve(self._matrix, rhs, offset, self._controls)
        return np.vstack([stepper.space.prolong(coefficients), flow.rates[:, None]])

    def patches(self, load: Array) -> Array:
        return self.padded(self._fine_level(load[: self._size]))

    def dot(self, values: Array, load: Array) -> Array:
        return super().dot(values[: self._size], load[: self._size])


class FineStepper:
    """Takes steps on the fine mesh. All methods are collective.

    Args:
        stepper: Takes them on the multiscale basis.
        solver: The steady solver.
    """

    def __init__(self, stepper: GalerkinStepper, solver: Solver) -> None:
        self._stepper = stepper
        self._solver = solver
        self._model = stepper.model
        self._latest: tuple[float, FineLevel, BoundedCG] | None = None
        self._has_stalled = False

    @property
    def _iterates(self) -> bool:
        """Whether the iteration can vouch for a step. The first use runs the steady calibration."""
        return not self._has_stalled and self._solver.cg is not None

    @functools.cached_property
    def _mass_diagonal(self) -> Array:
        return self._stepper.mass.diagonal()

    def _cg(self, length: float, by_pressure: Array) -> tuple[BoundedCG, _StepTwoLevel]:
        """Return the check of a step. A calibration serves as long as its patches do."""
        stepper, matrix = self._stepper, self._stepper.matrix(length)
        diagonal = self._solver.two_level.diagonal + self._mass_diagonal / length
        if self._latest is None or not 1 / _REUSE < length / self._latest[0] < _REUSE:
            self._latest = None
            operator = self._model.stiffness.plus(1 / length, stepper.mass)
            patches = fine_level(self._solver.require_multiscale(), operator)
            # A well on pressure control holds u, which can only raise λ.
            levels = _StepTwoLevel(stepper, matrix, np.zeros_like(by_pressure), patches)
            irregular, components = levels.padded(self._model.irregular()), self._model.components
            cg = BoundedCG(levels, levels.padded(diagonal), irregular, MAX_ITERATIONS, components)
            self._latest = length, patches, cg
        tried, patches, cg = self._latest
        levels = _StepTwoLevel(stepper, matrix, by_pressure, patches)
        # A + M/τ is at least τ₀/τ times A + M/τ₀, if τ is the longer.
        return cg.for_system(levels, levels.padded(diagonal), min(1.0, tried / length)), levels

    @functools.cached_property
    def _direct(self) -> GalerkinStepper:
        """Takes the steps with a factor, if the iteration cannot vouch for them."""
        stepper = self._stepper
        given = stepper.schedule, stepper.storage, stepper.probes
        return GalerkinStepper(self._solver.fine, *given, SolverOptions())

    def residual(self, before: Array, values: Array, moment: Moment) -> Array:
        """Return this rank's part of ℓ + S q - A u - M u̇ for the step that ends at a moment."""
        stepper = self._stepper
        change = (values - before) / stepper.schedule.lengths[moment.step]
        loads = (
            stepper.schedule.data(moment.step).load
            + stepper.wells.loads @ moment.flow.rates[:, None]
        )
        return loads - self._model.sealed.stiffness @ values - stepper.mass @ change

    def _solved(
        self, moment: Moment, residual: Array, length: float, tolerance: float, sizes: Array | None
    ) -> Bounded | None:
        """Solve (A + M/length) δ = residual, with the change of the segments' rates below δ.

        Returns:
            None if a factor must take over.
        """
        if not self._iterates:
            return None
        try:
            cg, levels = self._cg(length, moment.flow.controls.by_pressure)
            load = levels.padded(residual)
            if sizes is None:
                sizes = cg.missed(load) * np.sqrt(cg.lowest) / 4
            return cg.solve_all(load, 0 * load, tolerance, sizes=sizes)[0]
        except Stalled as stall:
            self._solver.give_way(stall)
            self._has_stalled = True
            return None

    def response(self, moment: Moment, residual: Array, length: float) -> Array:
        """Solve (A + M/length) δ = residual, as roughly as an estimate allows."""
        found = self._solved(moment, residual, length, OF_ESTIMATE, None)
        if found is not None:
            return found.values[: len(residual)]
        direct = self._direct
        return direct.space.prolong(
            direct.matrix(length).solver.solve(direct.space.restrict(residual))
        )

    def _corrected(
        self, start: Moment, guess: Moment, tolerance: float
    ) -> tuple[Moment, float] | None:
        """Iterate from a guess of a step's end, to a tolerance that is relative to the guess.

        Returns:
            The end and its error relative to itself; None if a factor must take over.
        """
        stepper, levels, scale = self._stepper, self._solver.two_level, self._solver.scale
        values, length = guess.values(), stepper.schedule.lengths[guess.step]
        hidden, residual = scale.hidden(values), self.residual(start.values(), values, guess)
        noise = hidden * levels.round_off**0.5
        sizes = np.maximum(scale.sizes(values, levels.apply(values)), noise / tolerance)
        if (found := self._solved(guess, residual, length, tolerance, sizes)) is None:
            return None
        change, more = found.values[: len(values)], found.values[len(values) :, 0]

        values, rates, segments = values + change, guess.flow.rates + more, len(more)
        moved = total(levels.comm, stepper.sampled.T @ change)[:, 0]
        moved += stepper.matrix(length).near_fields @ more
        pressures = guess.flow.pressures + moved[stepper.wells.offsets[:-1]]
        flow = guess.flow._replace(rates=rates, pressures=pressures)
        memory = stepper.near_fields.advanced(start.memory, rates, length)
        probes, steps = guess.probes + moved[segments:], guess.iterations + found.steps
        sizes = scale.sizes(values, levels.apply(values))
        error = relative_error(found.bounds, sizes * (sizes > hidden), hidden)
        return Moment(guess.step, lambda: values, flow, probes, memory, steps), error

    def step(self, start: Moment, tolerance: float) -> tuple[Moment, float]:
        """Take one step to a tolerance, and return its end with its own error."""
        step = start.step + 1
        data = self._stepper.schedule.data(step)
        base = np.where(data.boundary.fixed[:, None], data.boundary.values[:, None], start.values())
        found = None
        if self._iterates:
            found = next(self._stepper.steps(start, step + 1, base, data)), np.inf
        for _ in range(_ROUNDS):
            if found is not None and found[1] > tolerance:
                found = self._corrected(start, found[0], tolerance)
        if found is None:
            moment = next(self._direct.steps(start, step + 1, base, data))
            return dataclasses.replace(moment, iterations=1), 0.0
        return found
