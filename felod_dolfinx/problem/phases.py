"""The materials of an image's phases, as tensors in Mandel's notation."""

import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import numpy.typing as npt

from felod_dolfinx.runtime.arrays import Array, find
from felod_dolfinx.runtime.exceptions import InputError, require_number

#: An image with more values than these that have no material was probably never segmented.
_GREYS = 16


@dataclass(frozen=True)
class Elastic:
    """An isotropic elastic material. In 2D it is in plane strain.

    Attributes:
        young: Young's modulus.
        poisson: Poisson's ratio, above -1 and below 0.5.
    """

    young: float
    poisson: float

    def __post_init__(self) -> None:
        """Check both."""
        if require_number("young", self.young) < 0:
            raise InputError(f"young must not be negative, as {self.young} is.")
        if not -1 < require_number("poisson", self.poisson) < 0.5:
            raise InputError(f"poisson must lie between -1 and 0.5, and {self.poisson} does not.")

    def stiffness(self, dim: int = 3) -> Array:
        """Return the matrix in Mandel's notation."""
        mu = self.young / (2 + 2 * self.poisson)
        lam, trace = (
            2 * mu * self.poisson / (1 - 2 * self.poisson),
            np.einsum("mii->m", mandel(dim)),
        )
        return lam * np.outer(trace, trace) + 2 * mu * np.eye(len(trace))  # type: ignore[no-any-return]


type PhaseMaterial = Elastic | npt.ArrayLike | None


def mandel(dim: int) -> Array:
    """Return the orthonormal strains 11, 22, 33, 12, 13 and 23, or those of them in the plane."""
    unit, pairs = np.eye(dim), zip(*np.triu_indices(dim, 1), strict=True)
    shears = [(np.outer(unit[i], unit[j]) + np.outer(unit[j], unit[i])) / 2**0.5 for i, j in pairs]
    return np.array([*map(np.diag, unit), *shears])


def _matrix(name: str, material: Any, dim: int) -> Array | None:
    """Return a conductivity or a stiffness, or None for a void."""
    size = len(mandel(dim))
    matrix = material.stiffness(dim) if isinstance(material, Elastic) else material
    try:
        matrix = np.array(0.0 if matrix is None else matrix, dtype=None).astype(
            float, casting="safe"
        )
    except (TypeError, ValueError):
        matrix = np.empty(0)
    if matrix.shape in ((), (dim,)):
        matrix = np.diag(matrix * np.ones(dim))
    if matrix.shape not in ((dim, dim), (size, size)) or not np.isfinite(matrix).all():
        raise InputError(
            f"{name} must be None, a conductivity (a finite number, or a {dim} × {dim} tensor), an "
            f"Elastic, or a {size} × {size} stiffness in Mandel's notation."
        )
    if not matrix.any():
        return None
    is_symmetric = np.abs(matrix - matrix.T).max() <= 1e-8 * np.abs(matrix).max()
    if not is_symmetric or np.linalg.eigvalsh(matrix)[0] <= 0:
        raise InputError(f"{name} must be symmetric and positive definite, or None for a void.")
    return (matrix + matrix.T) / 2  # type: ignore[no-any-return]


class Phases:
    """The checked materials of an image with so many axes.

    Attributes:
        matrices: The conductivity or the stiffness of each solid phase, which is its kind.
        gradients: The ∇u that each row of those stands for, with a row for each component of u.
    """

    def __init__(self, materials: Mapping[Any, PhaseMaterial], dim: int) -> None:
        is_map = isinstance(materials, Mapping) and len(materials) > 0
        if not is_map or not all(isinstance(key, numbers.Real | np.bool) for key in materials):
            raise InputError("materials must map each value of the image to its material.")
        keys = sorted(materials)
        found = [_matrix(f"The material of phase {key}", materials[key], dim) for key in keys]
        solids = [each for each in found if each is not None]
        if len(set(map(len, solids))) > 1:
            raise InputError("The materials must all be conductivities, or all be elastic.")
        is_solid = np.array([each is not None for each in found])
        self._values, self._kinds = (
            np.array(keys, float),
            np.where(is_solid, is_solid.cumsum() - 1, -1),
        )
        self.matrices = np.array(solids)
        self.gradients = mandel(dim) if solids and len(solids[0]) > dim else np.eye(dim)[:, None]

    def kinds(self, image: Array) -> Array:
        """Return that of each voxel, and -1 for a void."""
        known = self._values.astype(image.dtype) if image.dtype.kind == "f" else self._values
        at = find(known, image)
        if len(missing := np.unique(image[at < 0])) > _GREYS:
            raise InputError(
                f"The image has at least {len(missing)} values with no material, from "
                f"{missing[0]:g} to {missing[-1]:g}. It looks like a grey-scale image that was "
                "never segmented. Make phases of it first, as by np.digitize(image, thresholds)."
            )
        if len(missing):
            raise InputError(
                f"The image has the phase {', '.join(map(str, missing.tolist()))}, with no "
                "material. Add that to the materials, with None for a void."
            )
        return self._kinds.astype(np.int32)[at]  # type: ignore[no-any-return]
