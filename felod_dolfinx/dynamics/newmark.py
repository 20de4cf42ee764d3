"""Newmark's average acceleration method, which is the trapezoidal rule: reduced or fine."""

import abc
import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import scipy.linalg

from felod_dolfinx.dynamics.equation import Equation
from felod_dolfinx.dynamics.reduced import Reduced
from felod_dolfinx.linalg.options import SolverOptions
from felod_dolfinx.models.space import FineSpace
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.parallel import total

#: The lengths of steps whose factors are kept.
_KEPT = 3
#: The fields that are made together.
_GROUP = 32


class State(NamedTuple):
    """x and ẋ at a moment, and the kinetic plus the elastic energy of u."""

    position: Array
    velocity: Array
    energy: float


class Oscillator(abc.ABC):
    """M ẍ + C ẋ + K x = a(t) f + h - K p, in some coordinates. The fine one is collective.

    Attributes:
        loads: The columns of the `Equation`.
        lift: p at the local unknowns, or None.
    """

    def __init__(self, equation: Equation, loads: Array, lift: Array | None) -> None:
        self.equation = equation
        self.loads = loads
        self.lift = lift
        self._held, self._of_lift = 0 * loads[:, 0], 0.0
        if lift is not None:
            self._held, forces = loads[:, 1], equation.pencil.stiffness @ lift - 2 * equation.held
            self._of_lift = float(total(equation.model.comm, lift @ forces))

    @abc.abstractmethod
    def forces(self, position: Array, velocity: Array) -> tuple[Array, Array]:
        """Return K x and M ẋ."""

    @abc.abstractmethod
    def inverse(self, rate: float) -> Callable[[Array], Array]:
        """Return what solves with K + rate·C + rate²·M."""

    def summed(self, work: float) -> float:
        """Complete a product of coordinates and forces."""
        return work

    @abc.abstractmethod
    def coordinates(self, values: Array) -> Array:
        """Return those of columns of values."""

    @abc.abstractmethod
    def at_probes(self, position: Array) -> Array:
        """Return the probes' components of p + x."""

    @abc.abstractmethod
    def each(self, columns: list[Array]) -> Iterator[Array]:
        """Give the values for some coordinates, each valid until the next."""

    #: How many columns `each` should get at once.
    group = 1

    def states(self, lengths: Array, amplitudes: Array, starts: Array) -> Iterator[State]:
        """Give the state at the start, and after each step.

        Args:
            lengths: Those of the steps.
            amplitudes: a(t) at the start and after each.
            starts: The values of x and ẋ at the start, as two columns.
        """
        inverse = functools.lru_cache(_KEPT)(self.inverse)
        x, v = self.coordinates(starts).T
        means = (amplitudes[1:] + amplitudes[:-1]) / 2
        for step in range(len(amplitudes)):
            elastic, momentum = self.forces(x, v)
            work = self.summed(x @ (elastic - 2 * self._held) + v @ momentum)
            yield State(x, v, float(work + self._of_lift) / 2)
            if step == len(lengths):
                break
            rate = 2 / float(f"{lengths[step]:.9e}")  # lengths that differ by round-off are one
            # (K + 2/τ C + 4/τ² M) Δx = 2 (f̄ - K x + 2/τ M ẋ), and Δx = τ times the mean of ẋ.
            change = inverse(rate)(
                2 * (means[step] * self.loads[:, 0] + self._held - elastic + rate * momentum)
            )
            x, v = x + change, rate * change - v


class ReducedOscillator(Oscillator):
    """That of a reduced model. With Rayleigh's damping each coordinate steps by itself."""

    group = _GROUP

    def __init__(self, model: Reduced) -> None:
        super().__init__(model.equation, model.loads, model.lift)
        self._model = model

    def forces(self, position: Array, velocity: Array) -> tuple[Array, Array]:  # noqa: D102
        return self._model.springs * position, self._model.masses * velocity

    def inverse(self, rate: float) -> Callable[[Array], Array]:  # noqa: D102
        model = self._model
        diagonal = model.springs + rate**2 * model.masses
        if model.damping.ndim == 1:
            return functools.partial(np.multiply, 1 / (diagonal + rate * model.damping))
        factor = scipy.linalg.lu_factor(np.diag(diagonal) + rate * model.damping)
        return functools.partial(scipy.linalg.lu_solve, factor, check_finite=False)

    def coordinates(self, values: Array) -> Array:  # noqa: D102
        return self._model.coordinates(values)

    def at_probes(self, position: Array) -> Array:  # noqa: D102
        return self._model.output @ position + self._model.offset  # type: ignore[no-any-return]

    def each(self, columns: list[Array]) -> Iterator[Array]:  # noqa: D102
        return self._model.each(np.column_stack(columns))


class FineOscillator(Oscillator):
    """That of the fine mesh for the f with some number. It keeps a KSP for each length of step."""

    def __init__(self, equation: Equation, options: SolverOptions, number: int) -> None:
        lift = equation.fixed_values
        super().__init__(equation, equation.loads(lift)[:, equation.columns(number, lift)], lift)
        self._pencil = equation.pencil
        self._space = FineSpace(equation.model, options)
        self._offset = equation.at_probes(lift)

    def forces(self, position: Array, velocity: Array) -> tuple[Array, Array]:  # noqa: D102
        return self._pencil.stiffness @ position, self._pencil.mass @ velocity

    def inverse(self, rate: float) -> Callable[[Array], Array]:  # noqa: D102
        pencil, space = self._pencil, self._space
        added = pencil.rows_of(rate * self.equation.damping + rate**2 * pencil.mass)
        solver = space.ksp_of(pencil.stiffness_rows() + added, floating=False)
        return lambda load: space.prolong(solver.solve(space.restrict(load[:, None])))[:, 0]

    def summed(self, work: float) -> float:  # noqa: D102
        return float(total(self._pencil.comm, work))

    def coordinates(self, values: Array) -> Array:  # noqa: D102
        return values

    def at_probes(self, position: Array) -> Array:  # noqa: D102
        return self.equation.at_probes(position) + self._offset  # type: ignore[no-any-return]

    def each(self, columns: list[Array]) -> Iterator[Array]:  # noqa: D102
        return iter(columns)
