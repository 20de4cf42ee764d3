"""The settings of FE-LOD, checked and completed."""

from dataclasses import dataclass

from felod_dolfinx.correctors.compute import PATCH_SOLVERS
from felod_dolfinx.correctors.localization import Localization, Stretch
from felod_dolfinx.ipcdg.forms import Penalty
from felod_dolfinx.runtime.exceptions import (
    InputError,
    require_choice,
    require_number,
    require_whole,
)
from felod_dolfinx.wells.model import WELL_MODELS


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
        if not isinstance(self.source_correctors, bool):
            raise InputError(
                f"source_correctors must be true or false, not {self.source_correctors!r}."
            )
        if self.tolerance is not None:
            if not 1e-12 <= require_number("tolerance", self.tolerance) < 1:
                raise InputError(f"tolerance must be from 1e-12 to below 1, not {self.tolerance}.")
            if self.layers == "ideal":
                raise InputError('A tolerance needs patches. Give a number of layers, not "ideal".')

    @property
    def corrected(self) -> tuple[bool, bool]:
        """Whether the sources, and whether the wells outside Ω₁, get correctors."""
        return self.source_correctors, self.source_correctors or self.preset == "default"

    def localization(self, stretch: Stretch) -> Localization:
        """The shape of the patch problems, for a whole number of layers."""
        return Localization(int(self.layers), self.cluster_size, self.preset == "paper", stretch)
