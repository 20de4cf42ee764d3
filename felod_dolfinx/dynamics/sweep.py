"""The response (K + iωC - ω²M) x = f at many frequencies: reduced, or on the fine mesh."""

from collections.abc import Iterator

import numpy as np
import scipy.sparse

from felod_dolfinx.dynamics.equation import Equation
from felod_dolfinx.dynamics.motion import Motion
from felod_dolfinx.dynamics.reduced import Reduced
from felod_dolfinx.linalg.ksp import LinearSolver, petsc_matrix
from felod_dolfinx.linalg.options import SolverOptions
from felod_dolfinx.runtime.arrays import Array, Sparse
from felod_dolfinx.runtime.exceptions import InputError, SolverError
from felod_dolfinx.runtime.parallel import total

#: The modes reach so many times the highest ω².
MARGIN = 1.3
#: A mode whose dynamic stiffness is below this share of its static one is in resonance.
_RESONANT = 1e-6


def on_resonance(frequency: float) -> InputError:
    """Return the error for a frequency at which the response has no bound."""
    if frequency == 0:
        return InputError(
            "The frequency 0 is that of the free body's rigid motions, so the response has no "
            "bound. Leave it out, or hold the body."
        )
    return InputError(
        f"The frequency {frequency:.9g} lies on a resonance, and no damping bounds the response. "
        "Add damping, or move the frequency."
    )


def weights_at(frequencies: Array, count: int, loss: float) -> Array:
    """Return those of the first so many of the loads f, h - K p, -C p and -M p."""
    ones = np.ones(len(frequencies))
    return np.array([ones, (1 + 1j * loss) * ones, 1j * frequencies, -(frequencies**2)])[:count]


class Sweep:
    """The `Study` of some angular frequencies. Complex ones stand for further damping."""

    is_bounded = True

    def __init__(self, equation: Equation, frequencies: Array) -> None:
        self._size = equation.pencil.dofs.size
        self.frequencies = frequencies
        self.band = MARGIN * float(frequencies.real.max()) ** 2
        self.samples = len(frequencies)
        is_damped = bool(any(equation.rayleigh) or equation.loss) or equation.dashpots is not None
        self.fine_cost = equation.pencil.estimates.fine_response(self.samples, 0, is_damped)

    def starts(self, lift: Array | None) -> Array:
        """Return no column."""
        return np.empty((self._size, 0))

    def _diagonals(self, model: Reduced) -> tuple[Array, Array]:
        """Return that of K + iωC - ω²M in a column for each frequency, and where it resonates."""
        omega, springs = self.frequencies, model.springs[:, None]
        damping = model.damping if model.damping.ndim == 1 else model.damping.diagonal()
        diagonals = (
            (1 + 1j * model.equation.loss) * springs
            + np.outer(damping, 1j * omega)
            - np.outer(model.masses, omega**2)
        )
        return diagonals, np.abs(diagonals) <= _RESONANT * springs

    def run(self, model: Reduced, number: int = 0) -> Motion:
        """Solve the reduced equation at each frequency."""
        omega, (diagonals, resonant) = self.frequencies, self._diagonals(model)
        weights = weights_at(omega, model.loads.shape[1], model.equation.loss)
        x = model.loads @ weights
        # A Ritz value may pass a frequency on its way. `require_bounded` judges the last ones.
        diagonals[resonant] = _RESONANT
        if model.damping.ndim == 1:
            x /= diagonals
        else:
            for column, (frequency, diagonal) in enumerate(zip(omega, diagonals.T, strict=True)):
                matrix = 1j * frequency * model.damping
                np.fill_diagonal(matrix, diagonal)
                x[:, column] = np.linalg.solve(matrix, x[:, column])
        probes = model.output @ x + (model.offset + model.equation.near_fields)[:, None]
        return Motion(model, weights, x, 1j * omega * x, -(omega**2) * x, probes)

    def require_bounded(self, model: Reduced) -> None:
        """Refuse a frequency on a resonance."""
        resonant = self._diagonals(model)[1].any(axis=0)
        if model.space.pencil.comm.bcast(resonant.any()):
            raise on_resonance(self.frequencies[resonant.argmax()])


def fine_responses(
    equation: Equation, frequencies: Array, options: SolverOptions
) -> Iterator[Array]:
    """Give for each frequency, by a factor, the complex u of each f as columns. Collective."""
    pencil = equation.pencil
    stiffness, mass = pencil.stiffness_rows(), pencil.rows_of(pencil.mass)
    damping, lift = pencil.rows_of(equation.damping), equation.fixed_values
    loads, count = equation.loads(lift), equation.inputs.shape[1]
    white = pencil.white_loads(1)
    lossy = equation.loss * pencil.rows_of(pencil.stiffness) if equation.loss else None
    for omega in frequencies.tolist():
        imaginary = omega * damping if lossy is None else omega * damping + lossy
        is_damped = bool(total(pencil.comm, imaginary.data.any()))
        matrices = stiffness - omega**2 * mass, imaginary if is_damped else None
        of_lift = weights_at(np.array([omega]), loads.shape[1] + 1 - count, equation.loss)[1:]
        load = loads[:, :count] + loads[:, count:] @ of_lift
        try:
            system = _ComplexSystem(equation, *matrices, options)
            x = system.solve(np.hstack([load, white]))
            x, noise = x[:, :-1], x[:, -1]
            # Two steps of inverse iteration tell the distance to the nearest eigenvalue.
            again = system.solve(pencil.mass @ noise[:, None])[:, 0]
        except SolverError as error:
            if is_damped or options.values:
                raise
            raise on_resonance(omega) from error
        size = pencil.norm(again)
        distance, rounding = pencil.norm(noise) / size, pencil.round_off(np.abs(again) / size)
        if distance <= _RESONANT * omega**2 + rounding:
            raise on_resonance(omega)
        del system
        yield x if lift is None else x + lift[:, None]


class _ComplexSystem:
    """A + iB in a real PETSc, as [[A, -B], [-B, -A]], with each unknown's two parts adjacent."""

    def __init__(
        self, equation: Equation, real: Sparse, imaginary: Sparse | None, options: SolverOptions
    ) -> None:
        self._pencil = pencil = equation.pencil
        self._is_real = imaginary is None
        if imaginary is not None:
            pairs = (real, [[1.0, 0.0], [0.0, -1.0]]), (imaginary, [[0.0, -1.0], [-1.0, 0.0]])
            first, second = (
                scipy.sparse.kron(part, np.array(block), "csr") for part, block in pairs
            )
            real = scipy.sparse.csr_array(first + second)
        self._solver = LinearSolver(
            petsc_matrix(pencil.comm, real),
            name="the harmonic problem",
            options=options,
            definite=False,
        )

    def solve(self, loads: Array) -> Array:
        """Return the values for this rank's part of complex loads."""
        dofs, count = self._pencil.dofs, loads.shape[1]
        parts = dofs.summed(np.hstack([loads.real, loads.imag]) * self._pencil.free[:, None])
        if not self._is_real:
            parts[:, count:] *= -1
        shape = parts.shape if self._is_real else (2 * len(parts), count)
        x = dofs.with_ghosts(
            np.ascontiguousarray(self._solver.solve(parts.reshape(shape))).reshape(parts.shape)
        )
        return x[:, :count] + 1j * x[:, count:]  # type: ignore[no-any-return]
