"""The equation of motion in a subspace, in the coordinates of its Ritz vectors."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from felod_dolfinx.dynamics.equation import Equation
from felod_dolfinx.dynamics.modes import MASSLESS, without_round_off
from felod_dolfinx.dynamics.subspace import Subspace, diagonalised
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.parallel import from_root


@dataclass(frozen=True)
class Reduced:
    """The matrices for x = Q Z c, the same on every rank.

    Attributes:
        space: Q, which may have grown since.
        mixtures: Z. Its functions are orthonormal in K + `scale` M.
        scale: About the highest eigenvalue that matters.
        springs, masses: The diagonals of K and M, which have no other entries.
        damping: That of C, or all of it if it has a form.
        loads: The columns of the `Equation`.
        output: The probes' components for each coordinate.
        lift: p at the local unknowns, or None.
        offset: p at the probes.
        lift_size: Its norm in the mass.
    """

    equation: Equation
    space: Subspace
    mixtures: Array
    scale: float
    springs: Array
    masses: Array
    damping: Array
    loads: Array
    output: Array
    lift: Array | None
    offset: Array
    lift_size: float

    @classmethod
    def of(cls, equation: Equation, space: Subspace, scale: float, lift: Array | None) -> Self:
        """Project the equation on a subspace, which keeps C as its third matrix. Collective."""
        springs, masses, mixtures = space.diagonalised(scale)
        # A rigid motion must not creep back by the round-off in its stiffness.
        low = np.flatnonzero(springs < equation.pencil.most_round_off * masses)
        unit_modes = mixtures[:, low] / np.sqrt(masses[low])
        springs[low] *= without_round_off(space, springs[low] / masses[low], unit_modes)[0] != 0
        damping = equation.rayleigh[0] * masses + equation.rayleigh[1] * springs
        damping += 2 * equation.ratio * np.sqrt(np.abs(springs * masses))
        if equation.dashpots is not None:
            damping = np.diag(damping) + mixtures.T @ space.grams[2] @ mixtures
        loads, probes = (
            mixtures.T @ space.restrict(each) for each in (equation.loads(lift), equation.probes)
        )
        matrices = springs, masses, damping, loads, probes.T
        of_lift = equation.at_probes(lift), 0.0 if lift is None else equation.pencil.norm(lift)
        return cls(equation, space, mixtures, scale, *matrices, lift, *of_lift)

    @property
    def has_mass(self) -> Array:
        """The mask of the coordinates whose mass is more than round-off, as a bore's is not."""
        return self.masses * self.scale > MASSLESS

    def for_each_input(self) -> list[Self]:
        """Return the equation of each f by itself."""
        numbers, columns = range(self.equation.inputs.shape[1]), self.equation.columns
        return [replace(self, loads=self.loads[:, columns(j, self.lift)]) for j in numbers]

    def within(self, kept: int, others: Array) -> Self:
        """Keep the first coordinates, and some combinations of the rest. Collective."""
        stiffness, mass = (
            others.T * diagonal[kept:] @ others for diagonal in (self.springs, self.masses)
        )
        springs, masses, turn = from_root(
            self.space.pencil.comm, lambda: diagonalised(stiffness, mass, self.scale)
        )
        basis = np.zeros((len(self.springs), kept + len(springs)))
        basis[:kept, :kept], basis[kept:, kept:] = np.eye(kept), others @ turn
        is_diagonal = self.damping.ndim == 1
        return replace(
            self,
            mixtures=self.mixtures @ basis,
            springs=np.append(self.springs[:kept], springs),
            masses=np.append(self.masses[:kept], masses),
            damping=self.damping @ basis**2 if is_diagonal else basis.T @ self.damping @ basis,
            loads=basis.T @ self.loads,
            output=self.output @ basis,
        )

    def coordinates(self, values: Array) -> Array:
        """Return those of the projections of some columns. Collective."""
        loads = self.space.pencil.shifted_times(self.scale, values)
        return self.mixtures.T @ self.space.restrict(loads)  # type: ignore[no-any-return]

    def each(self, coordinates: Array) -> Iterator[Array]:
        """Give x for one column after the other, each valid until the next. Not collective."""
        return self.space.each(self.mixtures @ coordinates)
