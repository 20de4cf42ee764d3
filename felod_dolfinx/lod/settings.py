"""How a fine model is to be solved."""

from dataclasses import dataclass

from felod_dolfinx.lod.method import PatchSolverMaker
from felod_dolfinx.runtime.exceptions import require_flag, require_tolerance


@dataclass(frozen=True)
class Settings:
    """The settings of a `Solver`, which the public classes make from their arguments.

    Attributes:
        layers: L; None for the fine problem itself.
        cluster_size: A cluster's width in coarse cells; 0 gives each cell its own patch.
        as_published: Whether the patches are the paper's, and the wells get no correctors.
        patch_solver: Makes a solver of the patches, in place of the condensed one.
        source_correctors: Whether sources get correctors.
        tolerance: The relative energy error to iterate to, if the user has given one.
        well_responses: Whether the wells' exact responses join the basis.
        keeps_responses: Whether the field of each well is kept, so that other controls need no
            solve. That pays where a well is one segment.
        is_plain: Whether the method is to run with no check, unless it has a `tolerance`.
        corrects_own_source: Whether the problem's own source gets correctors in any case.
    """

    layers: int | None = None
    cluster_size: int = 0
    as_published: bool = False
    patch_solver: PatchSolverMaker | None = None
    source_correctors: bool = False
    tolerance: float | None = None
    well_responses: bool = False
    keeps_responses: bool = False
    is_plain: bool = False
    corrects_own_source: bool = False

    def __post_init__(self) -> None:
        """Check what users give unchanged."""
        for name in ("source_correctors", "well_responses"):
            require_flag(name, getattr(self, name))
        require_tolerance(self.tolerance)

    def corrects(self, *, own_source: bool) -> bool:
        """Tell whether the problem's own source, or another, gets correctors."""
        return self.source_correctors or (own_source and self.corrects_own_source)

    @property
    def is_checked(self) -> bool:
        """Whether the error of each solution is to be bounded."""
        return self.tolerance is not None or not self.is_plain

    @property
    def well_correctors(self) -> bool:
        """Whether the wells outside Ω₁ get correctors."""
        return self.source_correctors or not self.as_published
