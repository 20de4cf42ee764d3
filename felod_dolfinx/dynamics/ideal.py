"""The lowest modes in the ideal multiscale space, with bounds from both sides.

For hats Φ and the loads F = M Φ, the basis of the ideal method (3.7) spans B = K⁻¹ F. What it lacks
is the fine-scale space W of (3.4), on which Fᵀ w = 0. The elimination of K - σM gives
S(σ) = Fᵀ (K - σM)⁻¹ F, whose inverse is the exact dynamic stiffness of the coarse unknowns:

    D(λ) = K_H - λ M_H - λ² Rᵀ (K - λM)|_W⁻¹ R,

with the Galerkin matrices K_H and M_H, and the residuals λR that the basis leaves on W.

1. Eliminate K, which gives D(0), and choose σ just above the wanted eigenvalues.
2. Eliminate K - σM. Its pivots count the fine eigenvalues below σ.
3. If D(σ) has as many negative eigenvalues, then W has none below σ, and D is concave up to σ.
   So its secant lies below it, and the secant's eigenvalues lie below the fine ones, one by one.
4. The Ritz values on the secant's eigenvectors lie above the fine ones.
5. If the bounds are too far apart, add hats where W is soft, and begin again.

K stands for K + τM throughout, so that a free body is no exception.
"""

import numpy as np
import scipy.linalg

from felod_dolfinx.dynamics.hats import GradedHats
from felod_dolfinx.dynamics.modes import Modes, ritz_pairs
from felod_dolfinx.dynamics.pencil import Pencil
from felod_dolfinx.dynamics.subspace import Subspace
from felod_dolfinx.linalg.cholesky.dense import pivoted_root
from felod_dolfinx.linalg.cholesky.whole import Factor
from felod_dolfinx.runtime.arrays import Array, Sparse
from felod_dolfinx.runtime.exceptions import IndefiniteError
from felod_dolfinx.runtime.parallel import from_root, total
from felod_dolfinx.runtime.progress import Stages

#: The first grid's cells for each mode of each component, in 1, 2 and 3 dimensions.
_CELLS = 4.0, 5.5, 12.0
#: It has so many functions at least, as they cost nothing, or this share of the fine ones.
_FEWEST, _LEAST_SHARE = 400, 1 / 8
#: It may have so many vertices for each of those cells.
_VERTICES = 1.6
#: σ is so many times an upper bound of the highest wanted eigenvalue.
_MARGIN = 1.01
#: The random functions that show where W is soft.
_SAMPLES = 12
_STEPS = 4


def first_hats(pencil: Pencil, count: int) -> GradedHats:
    """Return the hats to begin with. Collective."""
    fewest = min(_FEWEST, _LEAST_SHARE * pencil.size)
    wanted = max(for_modes := _CELLS[pencil.x.shape[1] - 1] * count, fewest)
    hats = GradedHats.on_grid(pencil, max(1.0, wanted / pencil.components))
    # A thin body has several vertices for each cell, and each of them counts.
    if (share := max(_VERTICES * for_modes, fewest) / hats.count) < 1:
        hats = GradedHats.on_grid(pencil, max(1.0, share**1.3 * wanted / pencil.components))
    return hats


def ideal_modes(
    hats: GradedHats, count: int, tolerance: float, most: int, begin: Stages
) -> Modes | None:
    """Return the lowest modes, with their frequencies to a relative tolerance. Collective.

    The result is None if that takes more than the `most` hats.
    """
    while hats.count <= most:
        advance = begin(f"{count} modes on {hats.count} coarse functions")
        advance(0, _STEPS)
        space = _IdealSpace(hats)
        advance(1, _STEPS)
        bounds = space.lower_bounds(count)
        advance(2, _STEPS)
        if bounds is not None:
            modes = space.ritz_modes(count, *bounds)
            advance(3, _STEPS)
            if modes and modes.errors.max() <= tolerance:
                return modes
            del modes
        if (more := min(hats.count, int(0.95 * most) - hats.count)) < hats.count / 3:
            break
        before, hats = hats.count, hats.refined(space.soft_functions(), more)
        del space
        if hats.count == before:
            break
    return None


class _IdealSpace:
    """The ideal basis of some hats, kept as a factor of K. All methods are collective.

    The dense work is done on rank 0, in the basis B L⁻ᵀ, where L Lᵀ = S(0). There K_H = I.
    """

    def __init__(self, hats: GradedHats) -> None:
        self._pencil = pencil = hats.pencil
        self._count = hats.count
        functions = hats.functions()
        self._loads = (pencil.mass @ functions).tocsr()
        self._hats_mass: Sparse = pencil.comm.reduce(functions.T @ self._loads)
        self._plan = pencil.dissection.plan(self._loads)
        self._factor, self._shift = pencil.positive_factor(self._plan)
        if self._factor.flexibility is not None:
            self._root, self._kept, self._scale = pivoted_root(self._factor.flexibility, 1e-13)
            self._root = np.asfortranarray(self._root)

    def _in_basis(self, matrix: Array) -> Array:
        """Return the lower triangle of L⁻¹ A L⁻ᵀ, given a symmetric A."""
        part = matrix[self._kept][:, self._kept] * self._scale
        part *= self._scale.T
        return scipy.linalg.lapack.dsygst(part.T, self._root, lower=1, overwrite_a=1)[0]  # type: ignore[no-any-return]

    def _weights(self, vectors: Array) -> Array:
        """Return the weights of the loads F whose responses have some coefficients in the basis."""
        weights = np.zeros((self._count, vectors.shape[1]))
        solved = scipy.linalg.solve_triangular(self._root, vectors, trans="T", lower=True)
        weights[self._kept] = self._scale * solved
        return weights

    def _above(self, count: int) -> float | None:
        """Step 1: the eigenvalues of Φᵀ M Φ c = λ S(0) c lie above the fine ones."""
        if len(self._kept) < count:
            return None
        matrix, at = self._in_basis(self._hats_mass.toarray()), (count - 1, count - 1)
        highest = scipy.linalg.eigvalsh(matrix, subset_by_index=at, check_finite=False)[0]
        return float(max(_MARGIN * highest, 2 * self._shift))

    def _secant(self, shifted: Factor, sigma: float) -> tuple[Array, Array] | None:
        """Step 3: where S(σ) c = s S(0) c, the secant has the eigenvalue λ = σ s / (s - 1)."""
        flexibility, below = shifted.flexibility, shifted.negative
        if flexibility is None or below > len(self._kept):
            return None
        matrix = self._in_basis(flexibility + np.tril(flexibility, -1).T)
        s, vectors = scipy.linalg.eigh(matrix, subset_by_index=(0, below - 1), check_finite=False)
        if s[-1] > 1e-9:
            return None
        return (sigma * s / (s - 1))[::-1], self._weights(vectors[:, ::-1])

    def lower_bounds(self, count: int) -> tuple[Array, Array] | None:
        """Take steps 1 to 3. Return the bounds and their vectors, or None if W is too soft."""
        comm, shift = self._pencil.comm, self._shift
        if (sigma := from_root(comm, lambda: self._above(count))) is None:
            return None
        shifted = self._plan.factor(sigma - shift, keep=False)
        if shifted.negative < count:  # round-off has spoilt the hats
            return None
        return from_root(comm, lambda: self._secant(shifted, sigma))

    def ritz_modes(self, count: int, lower: Array, weights: Array) -> Modes | None:
        """Take step 4."""
        space = Subspace(self._pencil)
        space.start(self._factor.responses(weights), self._shift)
        values, noise, coefficients = ritz_pairs(space, count, lower[-1])
        if len(values) < count:
            return None
        if (values < 0).any():
            raise IndefiniteError
        gaps = np.maximum(np.abs(values - (lower[:count] - self._shift)) - noise, 0.0)
        shares = np.divide(gaps, values, out=0 * gaps, where=values > 0)
        errors = np.maximum(1 - shares, 1e-12) ** -0.5 - 1
        solve = self._factor.solve
        return Modes(values, errors, noise, space, coefficients, self._count, lambda: solve)

    def soft_functions(self) -> Array:
        """Step 5: return (K|_W⁻¹ M)² times noise, which is large where W has low eigenvalues."""
        pencil, loads = self._pencil, self._pencil.white_loads(_SAMPLES)
        for _ in range(2):
            # K w + F μ = ℓ and Fᵀ w = 0, so S(0) μ = Fᵀ K⁻¹ ℓ.
            free = self._factor.solve(loads)
            sums = total(pencil.comm, self._loads.T @ free)
            multipliers = from_root(pencil.comm, lambda: self._multipliers(sums))  # noqa: B023
            values = free - self._factor.responses(multipliers)
            loads = pencil.mass @ values
        return values

    def _multipliers(self, sums: Array) -> Array:
        scaled = self._scale * sums[self._kept]
        return self._weights(scipy.linalg.solve_triangular(self._root, scaled, lower=True))
