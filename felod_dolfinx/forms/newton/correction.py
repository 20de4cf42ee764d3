"""The linear correction of a residual, with a bound of the error that is left."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from felod_dolfinx.forms.region.space import Changed
from felod_dolfinx.linalg.error_bound import BoundedCG, Stalled
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.parallel import total

#: The most directions. A correction that needs more is taken as it is.
_MOST = 12


@dataclass(frozen=True)
class Correction:
    """An approximate solution of (K + Δ) e = ℓ, whose residual r is orthogonal to the space.

    Attributes:
        values: That solution.
        gained: Its energy. For the solution in the space, that by K counts if it is larger.
        smoothed: M r.
        product: r·M r.
    """

    values: Array
    gained: float
    smoothed: Array
    product: float

    def left(self, cg: BoundedCG) -> Array:
        """Return the bounds of its error, in energy and at any unknown."""
        return np.array(
            [np.sqrt(self.product / cg.lowest), cg.scale.peak(self.smoothed) / cg.lowest]
        )

    def whole(self, cg: BoundedCG) -> Array:
        """Return the same bounds of e itself."""
        return self.left(cg) + [np.sqrt(self.gained), cg.scale.peak(self.values)]  # type: ignore[no-any-return]


def corrections(system: Changed, load: Array) -> Iterator[Correction]:
    """Give the solution in the space, and then better ones. Collective.

    Conjugate gradients need a symmetric Δ. So this keeps its few directions Z, and takes Galerkin's
    solution among them.
    """
    first = system.coarse(load)
    rest = system.balanced(load - system.apply(first))
    values, residual = first, rest
    directions: list[Array] = []
    images: list[Array] = []
    matrix, right = np.zeros((_MOST, _MOST)), np.zeros(_MOST)
    for k in range(_MOST + 1):
        smoothed = system.patches(residual)
        gained, product = total(system.comm, [np.vdot(values, load), np.vdot(smoothed, residual)])
        if not np.isfinite(gained + product):
            raise Stalled("has met values that are not finite")
        if k == 0:  # where the tangent is soft, a large strain has little of its energy
            gained = max(abs(gained), system.dot(values, system.space.kept.apply(values))[0])
        yield Correction(values, abs(gained), smoothed, abs(product))
        if k == _MOST or product == 0:
            return
        # z is M r less its part in the space, so that (K + Δ) z is orthogonal to that too.
        smoothed = smoothed / np.sqrt(abs(product))
        directions.append(smoothed - system.coarse(system.apply(smoothed)))
        images.append(system.balanced(system.apply(directions[k])))
        # Zᵀ (K + Δ) Z c = Zᵀ r₀.
        matrix[k, : k + 1] = total(system.comm, [np.vdot(directions[k], each) for each in images])
        matrix[:k, k] = total(system.comm, [np.vdot(each, images[k]) for each in directions[:k]])
        right[k] = system.dot(directions[k], rest)[0]
        weights = np.linalg.lstsq(matrix[: k + 1, : k + 1], right[: k + 1])[0]
        values, residual = first.copy(), rest.copy()
        for weight, direction, image in zip(weights, directions, images, strict=True):
            values += weight * direction
            residual -= weight * image
