"""Backward Euler steps on the fine mesh, by conjugate gradients around the multiscale step.

The unknowns are the values u and, in further rows, the segments' rates q:

    (A + M/τ) u - S q = ℓ + M u_before/τ,      Sᵀu + R q = the bore pressures.

The multiscale step solves the wells' equations exactly. So every iterate meets them, and the
iteration sees a positive definite problem in u.
"""

import numpy as np

from felod_dolfinx.linalg.cg import MAX_ITERATIONS
from felod_dolfinx.lod.iteration import TwoLevel
from felod_dolfinx.lod.schwarz import FineLevel, fine_level
from felod_dolfinx.lod.space import MultiscaleSpace
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.exceptions import SolverError
from felod_dolfinx.runtime.parallel import total
from felod_dolfinx.stepping.galerkin import GalerkinStepper, Moment, StepMatrix
from felod_dolfinx.wells.controls import Controls

#: The patches' factors serve steps that are this many times longer or shorter than their own.
_REUSE = 5.0


class _StepTwoLevel(TwoLevel):
    """The two levels for one length of step, with wells whose controls are all zero."""

    def __init__(
        self,
        stepper: GalerkinStepper,
        matrix: StepMatrix,
        controls: Controls,
        fine_level: FineLevel,
    ) -> None:
        super().__init__(stepper.model)
        self._stepper = stepper
        self._matrix = matrix
        self._fine_level = fine_level
        self._controls = Controls(np.zeros(len(controls.values)), controls.by_pressure)
        self._size, self._segments = stepper.wells.loads.shape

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
        return np.vstack([self._fine_level(load[: self._size]), np.zeros((self._segments, 1))])

    def dot(self, values: Array, load: Array) -> Array:
        return super().dot(values[: self._size], load[: self._size])


class FineStepper:
    """Takes steps on the fine mesh. All methods are collective.

    Args:
        stepper: Takes them on the multiscale basis.
        space: The multiscale space.
    """

    def __init__(self, stepper: GalerkinStepper, space: MultiscaleSpace) -> None:
        self._stepper = stepper
        self._space = space
        self._model = stepper.model
        self._latest: tuple[float, FineLevel] | None = None

    def _patches(self, length: float) -> FineLevel:
        if self._latest is None or not 1 / _REUSE < length / self._latest[0] < _REUSE:
            self._latest = None
            step = self._model.stiffness.plus(1 / length, self._stepper.mass)
            self._latest = length, fine_level(self._space, step)
        return self._latest[1]

    def residual(self, before: Array, values: Array, moment: Moment) -> Array:
        """Return this rank's part of ℓ + S q - A u - M u̇ for the step that ends at a moment."""
        stepper = self._stepper
        change = (values - before) / stepper.schedule.lengths[moment.step]
        loads = (
            stepper.schedule.data(moment.step).load
            + stepper.wells.loads @ moment.flow.rates[:, None]
        )
        return loads - self._model.sealed.stiffness @ values - stepper.mass @ change

    def corrected(
        self, moment: Moment, residual: Array, length: float, tolerance: float | None
    ) -> tuple[Array, Array, int]:
        """Solve (A + M/length) δ = residual until u + δ has this relative energy error.

        With no tolerance, δ is only wanted roughly.

        Returns:
            δ, the change of the segments' rates, and the number of iterations.
        """
        stepper, values, size = self._stepper, moment.values(), len(residual)
        matrix, stiffness = stepper.matrix(length), self._model.sealed.stiffness
        controls = moment.flow.controls
        two_level = _StepTwoLevel(stepper, matrix, controls, self._patches(length))
        noise = two_level.noise(values, stiffness.diagonal() + stepper.mass.diagonal() / length)
        load = np.vstack([residual, np.zeros((len(moment.flow.rates), 1))])
        for iterate in two_level.iterates(load, two_level.coarse(load)):
            wanted, better = iterate.gained / 10, values + iterate.values[:size]
            if tolerance is not None:
                wanted = tolerance**2 * self._model.gradient_energies(better)
            if iterate.step >= 1 and iterate.error <= max(wanted, noise):
                return iterate.values[:size], iterate.values[size:, 0], iterate.step
        raise SolverError(
            f"The time step to t = {stepper.schedule.ends[moment.step]:g} did not converge in "
            f"{MAX_ITERATIONS} iterations. Raise the layers, or the tolerance."
        )

    def step(self, start: Moment, tolerance: float) -> Moment:
        """Take one step, with an error of this size relative to the energy of u."""
        stepper, model, step = self._stepper, self._model, start.step + 1
        data = stepper.schedule.data(step)
        length = stepper.schedule.lengths[step]
        before = start.values()
        base = np.where(data.boundary.fixed[:, None], data.boundary.values[:, None], before)
        guess = next(stepper.steps(start, step + 1, base, data))
        residual = self.residual(before, guess.values(), guess)
        change, more, iterations = self.corrected(guess, residual, length, tolerance)

        values, rates, segments = guess.values() + change, guess.flow.rates + more, len(more)
        moved = total(model.comm, stepper.sampled.T @ change)[:, 0]
        moved += stepper.matrix(length).near_fields @ more
        pressures = guess.flow.pressures + moved[stepper.wells.offsets[:-1]]
        flow = guess.flow._replace(rates=rates, pressures=pressures)
        memory = stepper.near_fields.advanced(start.memory, rates, length)
        return Moment(
            step, lambda: values, flow, guess.probes + moved[segments:], memory, iterations
        )
