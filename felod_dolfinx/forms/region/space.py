"""K + Δ, where K is kept with its preconditioner M, and Δ lives in Ω₁.

A space S has every unknown of Ω₁, and some coarse functions. Once the residual r is orthogonal to
S, the error has at most the energy r·M r / λ. The least λ is that of an empty Ω₁, since any terms
of positive energy there can only raise it. So one calibration with Ω₁ all but empty serves any Δ.
"""

import abc
import functools

from felod_dolfinx.forms.region.part import RegionTerms
from felod_dolfinx.linalg.blocks import BlockMatrix
from felod_dolfinx.linalg.cg import Deflated, Preconditioned
from felod_dolfinx.linalg.error_bound import BoundedCG, Stalled
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.exceptions import IndefiniteError, SolverError

#: The share of K₁ that stays in the calibration, so that its matrix is regular.
_LEFT = 1e-4
#: Below this λ, that share is what holds a part of the body. Each Δ then needs its own calibration.
_HELD = 30 * _LEFT
_MOST_STEPS = 200


class RegionSpace(abc.ABC):
    """The space S. Vectors are those of K, and begin with the owned rows.

    Attributes:
        part: Ω₁.
        kept: K.
        diagonal: This rank's part of its diagonal.
        irregular: Irregular values between 1 and 2 at the free unknowns.

    Note:
        The methods are collective.
    """

    part: RegionTerms
    kept: Preconditioned
    diagonal: Array
    irregular: Array

    @abc.abstractmethod
    def solve(self, change: BlockMatrix, load: Array) -> Array:
        """Return the Galerkin solution in S with K + Δ."""

    @abc.abstractmethod
    def smooth(self, load: Array) -> Array:
        """Apply M."""

    @abc.abstractmethod
    def cg_of_kept(self) -> BoundedCG:
        """Return the check of K, whose λ holds for Δ = 0."""

    def lasting(self) -> "RegionSpace":
        """Return the part of S that it will always have."""
        return self

    @functools.cached_property
    def _cg_of_empty(self) -> BoundedCG | None:
        """That with Ω₁ all but empty, if it serves every Δ."""
        try:
            return Changed(self.lasting(), self.part.weakened(_LEFT)).tried(least=_HELD)
        except (Stalled, SolverError, IndefiniteError):  # terms on Γ may need those inside it
            return None

    def cg(self, system: "Changed") -> BoundedCG:
        """Return the check of K + Δ."""
        if self._cg_of_empty is None:
            return system.tried()
        return self._cg_of_empty.for_system(system, system.diagonal)


class Changed(Deflated):
    """K + Δ, preconditioned by M and a solve in S. The methods are collective."""

    def __init__(self, space: RegionSpace, change: BlockMatrix) -> None:
        super().__init__(space.kept.comm)
        self.space = space
        self.change = change
        self._components = len(change.size)
        self._owned = change.columns.owned * self._components

    @functools.cached_property
    def diagonal(self) -> Array:
        """This rank's part of the diagonal."""
        diagonal = self.space.diagonal.copy()
        is_free = self.space.irregular[: self._owned, 0] != 0
        diagonal[: self._owned] += self.change.diagonal.ravel() * is_free
        return diagonal

    def of_change(self, x: Array) -> Array:
        """Return the owned rows of Δ x."""
        return self.change.times(x[: self._owned].reshape(-1, self._components)).reshape(-1, 1)

    def apply(self, x: Array) -> Array:
        """Apply K + Δ."""
        image = self.space.kept.apply(x)
        image[: self._owned] += self.of_change(x)
        return image

    def coarse(self, load: Array) -> Array:
        """Solve in S."""
        return self.space.solve(self.change, load)

    def patches(self, load: Array) -> Array:
        """Apply M."""
        return self.space.smooth(load)

    def balanced(self, load: Array) -> Array:
        """Leave out the fixed unknowns."""
        return self.space.kept.balanced(load)

    def tried(self, least: float = 0.0) -> BoundedCG:
        """Run the calibration, unless it shows a λ below `least`."""
        irregular = self.space.irregular
        return BoundedCG(self, self.diagonal, irregular, _MOST_STEPS, self._components, least=least)
