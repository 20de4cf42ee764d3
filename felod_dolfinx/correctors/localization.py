"""How far the correctors reach, and what the two presets choose."""

import math
import numbers
from dataclasses import dataclass

import numpy as np

from felod_dolfinx.mesh.two_scale import TwoScaleMesh
from felod_dolfinx.problem.coefficient import outer_contrast, typical_tensor
from felod_dolfinx.problem.diffusion import DiffusionProblem

Stretch = list[list[float]] | None
#: Coarse cells count as flat from this ratio of their stretched extents.
_FLAT = 4.5


@dataclass(frozen=True)
class Localization:
    """The shape of the patch problems.

    Attributes:
        layers: L, the rings of coarse cells around a cluster.
        cluster_size: A cluster's width in coarse cells; 0 makes each cell its own cluster.
        all_constraints: Whether every vertex whose hat meets the patch gives a constraint, as in
            the paper, or only those whose hat lies inside it.
        stretch: Where coarse cells are flat for the coefficient, the rows of the matrix that gives
            coordinates in which it is isotropic. Clusters and patches are then round in those.
    """

    layers: int
    cluster_size: int
    all_constraints: bool
    stretch: Stretch = None


def paper_layers(mesh: TwoScaleMesh, factor: float = 1.0) -> int:
    """Return ⌈L₀ |log₁₀ √(Hh)|⌉, with H and h relative to the domain and L₀ = `factor`."""
    coarse = mesh.topology
    box = (coarse.bounds[1] - coarse.bounds[0]).prod()
    width = (math.factorial(mesh.dim) * coarse.volumes.mean() / box) ** (1 / mesh.dim)
    return max(1, math.ceil(factor * abs(math.log10(width / math.sqrt(mesh.refinement))) - 1e-9))


def default_layers(problem: DiffusionProblem, preset: str, *, iterating: bool = False) -> int:
    """Return the preset's L. Collective.

    Clusters reach the paper's accuracy with fewer layers. Correctors decay more slowly along
    channels, so in 2D the default adds a layer for each factor of 200 in the contrast, up to
    three. In 3D a layer costs too much to add unasked. If the solver is `iterating` to a tolerance,
    further layers save no iterations, so it gets none.
    """
    mesh = problem.mesh
    if preset == "paper":
        return paper_layers(mesh)
    if mesh.dim == 3:
        return max(1, paper_layers(mesh) - 1)
    contrast = (
        1.0 if iterating else outer_contrast(mesh, problem.coefficient_values, problem.active)
    )
    return max(2, paper_layers(mesh) - 1) + min(3, int(math.log(contrast, 200) + 1e-6))


def default_cluster_size(mesh: TwoScaleMesh, preset: str, layers: object) -> int:
    """Return the preset's width of a cluster. Wide patches are shared by more cells."""
    if preset == "paper":
        return 0
    rings = layers if isinstance(layers, numbers.Integral) else 0
    return 3 if mesh.dim == 3 else min(8, max(4, 2 * (int(rings) - 1)))


def default_stretch(problem: DiffusionProblem, cluster_size: int) -> Stretch:
    """Return the `stretch` for the coefficient's typical anisotropy. Collective.

    A corrector decays over a cell's longest extent in every direction, so along the short ones it
    needs more cells. Patches around single cells keep the shape that the paper gives them.
    """
    if cluster_size == 0:
        return None
    mesh = problem.mesh
    tensor = typical_tensor(mesh, problem.coefficient_values, problem.active)
    values, axes = np.linalg.eigh(tensor)
    if np.abs(tensor - np.diag(tensor.diagonal())).max() < 0.3 * values[0]:  # keep the mesh's axes
        values, axes = tensor.diagonal(), np.eye(mesh.dim)
    stretch = np.round(axes * np.sqrt(values.min() / values), 8)  # the same on any number of ranks
    extents = np.ptp(mesh.topology.corners @ stretch, axis=1).mean(axis=0)
    return stretch.tolist() if extents.max() > _FLAT * extents.min() else None
