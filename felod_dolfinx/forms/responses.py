"""The space of Ω₁'s unknowns and a few responses of the rest, for a body too large to eliminate.

The compact basis has far too many functions for a factor in every step. But what happens in Ω₁
reaches the rest only through Γ, and in few ways. So the coarse functions W here are the multiscale
solutions that the steps so far have needed, cut off near Γ. With Wᵀ K W = I, the matrix is

    [ K_II + Δ   K_IE W ]      I: the free unknowns in and around Ω₁,
    [ Wᵀ K_EI    I      ],     E: the other free ones.

Once the residual r is orthogonal to it, the error has at most the energy r·M r / λ, with the cycle
M. The least λ is that of an empty Ω₁, since any terms of positive energy there can only raise it.
So one calibration, with Ω₁ all but empty, serves every Δ.
"""

import functools

import numpy as np

from felod_dolfinx.forms.elimination import Changed, RegionSpace
from felod_dolfinx.forms.kept import Prepared
from felod_dolfinx.forms.region import RegionTerms
from felod_dolfinx.linalg.error_bound import BoundedCG, Stalled
from felod_dolfinx.linalg.fixed_pattern import Sparsity
from felod_dolfinx.linalg.span import Span
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.exceptions import IndefiniteError, SolverError
from felod_dolfinx.runtime.parallel import total

#: The most coarse functions, and how many of the latest results are kept when they run out.
_ROOM, _KEPT = 32, 20
#: So many of those go on to a larger Ω₁.
_INHERITED = 6
#: By the dimension, the layers of cells around Ω₁ whose unknowns are in I too. They keep λ near
#: that of K where Γ cuts stiff grains.
_RIM = {1: 4, 2: 4, 3: 1}
#: The share of K₁ that stays in the calibration, so that its matrix is regular.
_LEFT = 1e-4
#: Below this λ, that share is what holds a part of the body. Each Δ then needs its own calibration.
_HELD = 30 * _LEFT
_MOST_STEPS = 200
#: The most directions in a `response`. One that needs more is taken as it is.
_MOST_DIRECTIONS = 12


class Responses(RegionSpace):
    """The space. `symmetric` says whether every Δ is. It is collective throughout."""

    inspected: Prepared

    def __init__(self, part: RegionTerms, prepared: Prepared, *, symmetric: bool) -> None:
        super().__init__(part, prepared, _RIM[part.mesh.dim], _ROOM)
        self._span = Span(self.kept, len(self.kept.free), _ROOM)
        self._results: list[Array] = []
        # Only the rim meets the coarse functions.
        self._border = np.zeros((len(self._rim), _ROOM))
        border = self._numbers[self._rim].repeat(_ROOM), np.tile(self._further, len(self._rim))
        self._places += Sparsity(*border), Sparsity(*border[::-1])
        self._entries += self._border, self._border
        self.matrix = self.new_matrix(symmetric=symmetric)

    def restrict(self, load: Array) -> Array:
        """Return ℓ_I and Wᵀ ℓ."""
        coarse = self._span.coefficients(load)[: len(self._own_further)]
        return self.unit * np.append(load[self.rows, 0], coarse)

    def prolong(self, coefficients: Array, load: Array) -> Array:
        """Return u_I + W c."""
        comm = self.part.comm
        values = self._span.combination(comm.bcast(coefficients[len(self.rows) :], comm.size - 1))
        values[self.rows, 0] = coefficients[: len(self.rows)]
        return values

    def response(self, system: Changed, load: Array, reduction: float) -> Array:
        """Solve in the space, and go on until the preconditioned residual has fallen by a factor.

        Conjugate gradients need a symmetric Δ. So this keeps its few directions Z, and takes
        Galerkin's solution among them.
        """
        first = system.coarse(load)
        residual = rest = system.balanced(load - system.apply(first))
        directions, images = np.empty((2, _MOST_DIRECTIONS, len(load)))
        matrix, right = np.zeros((_MOST_DIRECTIONS,) * 2), np.zeros(_MOST_DIRECTIONS)
        weights, wanted = np.empty(0), None
        for k in range(_MOST_DIRECTIONS):
            smoothed = system.patches(residual)
            if not np.isfinite(size := np.sqrt(abs(system.dot(smoothed, residual)[0]))):
                raise Stalled("has met values that are not finite")
            if size == 0:
                break
            # z is M r less its part in the space, so that (K + Δ) z is orthogonal to that too.
            direction = (smoothed - system.coarse(system.apply(smoothed))) / size
            directions[k], images[k] = (
                direction[:, 0],
                system.balanced(system.apply(direction))[:, 0],
            )
            # Zᵀ (K + Δ) Z c = Zᵀ r₀.
            matrix[k, : k + 1] = total(system.comm, images[: k + 1] @ directions[k])
            matrix[:k, k] = total(system.comm, directions[:k] @ images[k])
            right[k] = system.dot(direction, rest)[0]
            weights = np.linalg.lstsq(matrix[: k + 1, : k + 1], right[: k + 1])[0]
            residual = rest - (weights @ images[: k + 1])[:, None]
            if size <= (wanted := wanted or reduction * size):
                break
        return first + (weights @ directions[: len(weights)])[:, None]  # type: ignore[no-any-return]

    def _calibrated(self, system: Changed, least: float = 0.0) -> BoundedCG:
        """Run the calibration, unless it shows a λ below `least`."""
        irregular, n = self.inspected.irregular, len(system.change.size)
        return BoundedCG(system, system.diagonal, irregular, _MOST_STEPS, n, least=least)

    @functools.cached_property
    def _cg_of_empty(self) -> BoundedCG | None:
        """That with Ω₁ all but empty and no coarse function, if it serves every Δ."""
        bare = Responses(self.part, self.inspected, symmetric=True)
        try:
            return self._calibrated(Changed(bare, self.part.weakened(_LEFT)), least=_HELD)
        except (Stalled, SolverError, IndefiniteError):  # terms on Γ may need those inside it
            return None

    def cg(self, system: Changed) -> BoundedCG:
        """Return the iteration on a symmetric K + Δ."""
        if not total(system.comm, system.change.blocks.any()):
            return self.inspected.cg.for_system(system, system.diagonal)
        if self._cg_of_empty is None:
            return self._calibrated(system)
        return self._cg_of_empty.for_system(system, system.diagonal)

    # The coarse functions ------------------------------------------------------------------------

    def add(self, values: Array) -> None:
        """Add a function's part outside Ω₁."""
        if self._span.count == _ROOM:
            self._keep_results()
        if (new := self._span.add(values * self._outside)) is not None:
            self._border[:, self._span.count - 1] = self.kept.apply(new)[self._rim, 0]
            self._held = None

    def remember(self, values: Array) -> None:
        """Add a solve's result, which later ones may resemble."""
        self.add(values)
        coefficients = self._span.coefficients(self.kept.apply(values * self._outside))
        self._results = [*self._results[1 - _KEPT :], coefficients]

    def _keep_results(self) -> None:
        """Make room, by dropping all but the span of the latest results."""
        results = np.reshape(self._results, (-1, _ROOM)).T
        axes, triangle = np.linalg.qr(results)
        spare = 0, _ROOM - axes.shape[1]
        self._span.keep(axes)
        self._border[:] = np.pad(self._border @ axes, ((0, 0), spare))
        self._results = list(np.pad(triangle.T, ((0, 0), spare)))
        self._held = None
