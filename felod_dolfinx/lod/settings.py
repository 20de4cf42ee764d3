"""How a fine model is to be solved."""

from dataclasses import dataclass

from felod_dolfinx.lod.method import PatchSolverMaker
from felod_dolfinx.runtime.exceptions import require_flag, require_tolerance


@dataclass(frozen=True)
class Settings:
    """The settings of the one solver, which the public classes make from their arguments.

    Attributes:
        layers: L; None for the fine problem itself.
        cluster_size: A cluster's width in coarse cells; 0 gives each cell its own patch.
        as_published: Whether the patches are the paper's, and the wells get no correctors.
        patch_solver: Makes a solver of the patches, in place of the condensed one.
        source_correctors: Whether sources get correctors.
        tolerance: The relative energy error to iterate to.
        well_responses: Whether the wells' exact responses join the basis.
        keeps_responses: Whether the field of each well is kept, so that other controls need no
            solve. That pays where a well is one segment.
        keeps_patches: Whether the factors that an estimate needs are kept for the next one.
        layers_given: Whether the user has chosen L, which asks for the plain method.
    """

    layers: int | None = None
    cluster_size: int = 0
    as_published: bool = False
    patch_solver: PatchSolverMaker | None = None
    source_correctors: bool = False
    tolerance: float | None = None
    well_responses: bool = False
    keeps_responses: bool = False
    keeps_patches: bool = True
    layers_given: bool = False

    def __post_init__(self) -> None:
        """Check what users give unchanged."""
        for name in ("source_correctors", "well_responses"):
            require_flag(name, getattr(self, name))
        require_tolerance(self.tolerance)

    @property
    def well_correctors(self) -> bool:
        """Whether the wells outside Ω₁ get correctors."""
        return self.source_correctors or not self.as_published
