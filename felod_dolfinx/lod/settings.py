"""The settings of FE-LOD, checked and completed."""

import math
from dataclasses import dataclass

from felod_dolfinx.lod.iteration import require_tolerance
from felod_dolfinx.lod.localization import Localization, Stretch, layers_for_contrast
from felod_dolfinx.mesh.fine import FineMesh
from felod_dolfinx.models.ipcdg.forms import Penalty
from felod_dolfinx.models.ipcdg.wells.model import WELL_MODELS
from felod_dolfinx.problem.coefficient import outer_contrast
from felod_dolfinx.problem.diffusion import DiffusionProblem
from felod_dolfinx.runtime.exceptions import (
    InputError,
    require_choice,
    require_whole,
)

PATCH_SOLVERS = ("condensed", "submesh")


@dataclass(frozen=True)
class Settings:
    """The settings in force; see `FELOD` for their meaning."""

    preset: str
    layers: int | str
    cluster_size: int
    penalty: float
    patch_solver: str = "condensed"
    source_correctors: bool = False
    tolerance: float | None = None
    well_model: str = "green"
    well_responses: bool = False

    def __post_init__(self) -> None:
        """Check the fields."""
        Penalty(self.preset, self.penalty)
        object.__setattr__(self, "penalty", float(self.penalty))
        if not (isinstance(self.layers, str) and self.layers == "ideal"):
            object.__setattr__(
                self, "layers", require_whole('layers, unless "ideal",', self.layers, 1)
            )
        object.__setattr__(
            self, "cluster_size", require_whole("cluster_size", self.cluster_size, 0)
        )
        require_choice("patch_solver", self.patch_solver, PATCH_SOLVERS)
        require_choice("well_model", self.well_model, WELL_MODELS)
        for name in ("source_correctors", "well_responses"):
            if not isinstance(value := getattr(self, name), bool):
                raise InputError(f"{name} must be true or false, not {value!r}.")
        if self.tolerance is not None:
            require_tolerance(self.tolerance)
            if self.layers == "ideal":
                raise InputError('A tolerance needs patches. Give a number of layers, not "ideal".')

    @property
    def well_correctors(self) -> bool:
        """Whether the wells outside Ω₁ get correctors."""
        return self.source_correctors or self.preset == "default"

    def localization(self, stretch: Stretch) -> Localization:
        """The shape of the patch problems, for a whole number of layers."""
        return Localization(int(self.layers), self.cluster_size, self.preset == "paper", stretch)


def paper_layers(mesh: FineMesh, factor: float = 1.0) -> int:
    """Return ⌈L₀ |log₁₀ √(Hh)|⌉, with H and h relative to the domain and L₀ = `factor`."""
    root = mesh.relative_width / math.sqrt(mesh.refinement)
    return max(1, math.ceil(factor * abs(math.log10(root)) - 1e-9))


def default_layers(problem: DiffusionProblem, preset: str, *, iterating: bool = False) -> int:
    """Return the preset's L. Collective.

    Clusters reach the paper's accuracy with fewer layers. Correctors decay more slowly along
    channels, so in 2D the default adds layers for the contrast. In 3D a layer costs too much to add
    unasked, but hats that do not fit the mesh need two. If the solver is `iterating` to a
    tolerance, further layers save no iterations, so it gets none.
    """
    mesh = problem.mesh
    if preset == "paper":
        return paper_layers(mesh)
    if mesh.dim == 3:
        return max(1 if mesh.has_jumps or iterating else 2, paper_layers(mesh) - 1)
    contrast = (
        1.0 if iterating else outer_contrast(mesh, problem.coefficient_values, problem.active)
    )
    return max(2, paper_layers(mesh) - 1) + layers_for_contrast(contrast)
