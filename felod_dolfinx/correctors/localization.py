"""How far the correctors reach, and what the two presets choose."""

import math
from dataclasses import dataclass

from felod_dolfinx.mesh.two_scale import TwoScaleMesh
from felod_dolfinx.runtime.exceptions import require_whole

_CLUSTER_SIZES = {2: 4, 3: 3}


@dataclass(frozen=True)
class Localization:
    """The shape of the patch problems.

    Attributes:
        layers: L, the rings of coarse cells around a cluster.
        cluster_size: A cluster's width in coarse cells; 0 makes each cell its own cluster.
        all_constraints: Whether every vertex whose hat meets the patch gives a constraint, as in
            the paper, or only those whose hat lies inside it.
    """

    layers: int
    cluster_size: int
    all_constraints: bool


def paper_layers(mesh: TwoScaleMesh, factor: float = 1.0) -> int:
    """Return ⌈L₀ |log₁₀ √(Hh)|⌉, with H and h relative to the domain and L₀ = `factor`."""
    coarse = mesh.topology
    box = (coarse.bounds[1] - coarse.bounds[0]).prod()
    width = (math.factorial(mesh.dim) * coarse.volumes.mean() / box) ** (1 / mesh.dim)
    return max(1, math.ceil(factor * abs(math.log10(width / math.sqrt(mesh.refinement))) - 1e-9))


def localization_for(
    mesh: TwoScaleMesh, preset: str, layers: int | None, cluster_size: int | None
) -> Localization:
    """Complete the user's choices with the preset's."""
    paper = preset == "paper"
    if layers is None:
        layers = paper_layers(mesh) if paper else 2 if mesh.dim == 2 else 1
    if cluster_size is None:
        cluster_size = 0 if paper else _CLUSTER_SIZES[mesh.dim]
    return Localization(
        require_whole('layers, unless "ideal",', layers, 1),
        require_whole("cluster_size", cluster_size, 0),
        paper,
    )
