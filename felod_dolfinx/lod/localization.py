"""How far the correctors reach."""

import math
import numbers
from dataclasses import dataclass

import numpy as np

from felod_dolfinx.runtime.arrays import Array

IsotropicMap = list[list[float]] | None
#: Coarse cells count as flat from this ratio of their extents in isotropic coordinates.
_FLAT = 4.5


@dataclass(frozen=True)
class Localization:
    """The shape of the patch problems.

    Attributes:
        layers: L, the rings of coarse cells around a cluster; 0 for half a ring.
        cluster_size: A cluster's width in coarse cells; 0 makes each cell its own cluster.
        all_constraints: Whether every vertex whose hat meets the patch gives a constraint, as in
            the paper, or only those whose hat lies inside it.
        to_isotropic: Where coarse cells are flat for A, the rows of the matrix that gives
            coordinates in which it is isotropic. Clusters and patches are then round in those.
    """

    layers: int
    cluster_size: int
    all_constraints: bool = False
    to_isotropic: IsotropicMap = None


def paper_layers(width: float, refinement: float) -> int:
    """Return ⌈L₀ |log₁₀ √(Hh)|⌉ with L₀ = 1, for an H of this share of the domain, and this H/h."""
    return max(1, math.ceil(abs(math.log10(width / math.sqrt(refinement))) - 1e-9))


def layers_for_width(width: float, refinement: int) -> int:
    """Return the layers in 2D for coarse cells of this share of the domain, and this H/h.

    Each halving of H asks for one more. From H/h = 32 on, two of them cost more than the step or
    two of the iteration that they would save.
    """
    return int(np.clip(round(-math.log2(width)) - (3 if refinement >= 32 else 1), 2, 4))


def layers_for_contrast(contrast: float) -> int:
    """Return the layers to add as correctors decay more slowly: one for each factor of 200."""
    return min(3, int(math.log(contrast, 200) + 1e-6))


def default_cluster_size(dim: int, layers: object) -> int:
    """Return the width of a cluster. Wide patches are shared by more cells."""
    rings = int(layers) if isinstance(layers, numbers.Integral) else 0
    return 3 if dim == 3 else min(8, max(4, 2 * (rings - 1)))


def isotropic_map(corners: Array, tensor: Array) -> IsotropicMap:
    """Return `to_isotropic` for coarse cells with these corners and a typical coefficient.

    A corrector decays over a cell's longest extent in every direction, so along the short ones it
    needs more cells.
    """
    values, axes = np.linalg.eigh(tensor)
    if np.abs(tensor - np.diag(tensor.diagonal())).max() < 0.3 * values[0]:  # keep the mesh's axes
        values, axes = tensor.diagonal(), np.eye(len(tensor))
    # Rounding makes it the same on any number of ranks.
    to_isotropic = np.round(axes * np.sqrt(values.min() / values), 8)
    extents = np.ptp(corners @ to_isotropic, axis=1).mean(axis=0)
    return to_isotropic.tolist() if extents.max() > _FLAT * extents.min() else None
