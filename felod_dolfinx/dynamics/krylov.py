"""The lowest modes with one factor, for any space and any mass: Lanczos's method on K⁻¹ M."""

from collections.abc import Callable

import numpy as np

from felod_dolfinx.dynamics.lanczos import KrylovPairs, lanczos
from felod_dolfinx.dynamics.modes import MASSLESS, Modes, ritz_pairs
from felod_dolfinx.dynamics.pencil import Pencil
from felod_dolfinx.dynamics.subspace import Subspace, times
from felod_dolfinx.linalg.cholesky.whole import Factor
from felod_dolfinx.linalg.costs import BLOCK
from felod_dolfinx.runtime.arrays import Array, Sparse
from felod_dolfinx.runtime.exceptions import IndefiniteError, InputError
from felod_dolfinx.runtime.progress import Progress

#: If a block's width of eigenvalues lie within this share, there may be more, and they are counted.
_CLUSTER = 0.05


def lowest_pairs(
    matrices: tuple[Sparse, Sparse],
    factor: Factor,
    shift: float,
    noise: Callable[[int], Array],
    count: int,
    is_done: Callable[[KrylovPairs], bool],
) -> KrylovPairs:
    """Return the pairs of M x = θ (K + τM) x, with no copy of a repeated one missed. Collective.

    Args:
        matrices: This rank's parts of K and M.
        factor: That of K + τM.
        shift: τ.
        noise: Gives so many irregular loads.
        count: How many pairs.
        is_done: Tells whether they are accurate enough.
    """
    (stiffness, mass), width = matrices, BLOCK if count > 1.5 * BLOCK else BLOCK // 2
    shifted = stiffness + shift * mass
    products = (lambda x: times(shifted, x)), (lambda x: times(mass, x)), factor.solve
    while True:
        for pairs in lanczos(factor.plan.dofs.comm, *products, noise(width), count):
            if is_done(pairs):
                break
        theta = pairs.values[pairs.values > MASSLESS * pairs.values[0]]
        spans = theta[: max(0, len(theta) + 1 - width)] / theta[width - 1 :]
        if width >= count or not (spans < 1 + _CLUSTER).any():
            return pairs
        least = theta[-1] + 2 * pairs.residuals[len(theta) - 1] + 1e-6 * theta[-1]
        least = least if len(theta) == count else theta[-1] / 2
        if factor.plan.factor(1 / least - shift, keep=False).negative <= (theta > least).sum():
            return pairs
        width = min(4 * width, count)


def too_few_modes(count: int, found: int) -> InputError:
    """Return the error for a mass that is singular."""
    return InputError(f"count is {count}, above the limit of {found}: the mass has no more modes.")


def krylov_modes(pencil: Pencil, count: int, tolerance: float, advance: Progress) -> Modes:
    """Return them with their frequencies to a relative tolerance. Collective."""
    factor, shift = pencil.positive_factor(pencil.plan, pencil.low_eigenvalue / 100)

    def errors(pairs: KrylovPairs) -> Array:
        """λ = 1/θ - τ, so an error δ in θ is one of δ/θ² in λ."""
        theta = pairs.values.clip(MASSLESS * pairs.values[0])
        sizes = np.maximum(1 / theta - shift, pencil.most_round_off / 10)
        return pairs.residuals / theta**2 / sizes / 2  # type: ignore[no-any-return]

    def is_done(pairs: KrylovPairs) -> bool:
        passed = int((errors(pairs) <= tolerance).sum())
        advance(passed, count)
        return passed == count

    matrices = pencil.stiffness, pencil.mass
    pairs = lowest_pairs(matrices, factor, shift, pencil.white_loads, count, is_done)
    space = Subspace(pencil)
    space.add(pairs.vectors(count))
    values, noise, coefficients = ritz_pairs(
        space, count, 1 / max(pairs.values[-1], 1e-300) if len(pairs.values) == count else shift
    )
    if len(values) < count:
        raise too_few_modes(count, len(values))
    if (values < 0).any():
        raise IndefiniteError
    lost = np.abs(values + shift - 1 / pairs.values) / np.where(values > 0, values, np.inf)
    bounds = errors(pairs) * (values > 0) + lost  # the second is round-off
    return Modes(values, bounds, noise, space, coefficients, 0, lambda: factor.solve)
