"""The multiscale space: building it, changing it, storing it, and solving in it."""

import functools

from felod_dolfinx.decomposition.interface import Operator
from felod_dolfinx.linalg.options import PetscOptions
from felod_dolfinx.lod import galerkin
from felod_dolfinx.lod.data_functions import OwnColumns, Particulars
from felod_dolfinx.lod.localization import IsotropicMap, Localization, isotropic_map
from felod_dolfinx.lod.method import Correctors, OfflineStage
from felod_dolfinx.lod.patches import Layout, affordable_layout
from felod_dolfinx.lod.settings import Settings
from felod_dolfinx.lod.storage import OfflineFile
from felod_dolfinx.lod.update import updated
from felod_dolfinx.models.data import Load
from felod_dolfinx.models.interface import FineModel
from felod_dolfinx.models.space import Space
from felod_dolfinx.runtime.arrays import Array, Sparse
from felod_dolfinx.runtime.progress import Progress


class MultiscaleSpace(Space):
    """V^{ms,L} of (3.16), with the function p that carries the data.

    Args:
        stage: The offline stage.
        own: The data that it has correctors for.
        settings: The settings that it was made with.
        options: The PETSc options of all solvers.
    """

    name = "the coarse problem"

    def __init__(
        self, stage: OfflineStage, own: OwnColumns, settings: Settings, options: PetscOptions
    ) -> None:
        super().__init__(stage.model, options.of("coarse"))
        self.stage = stage
        self._settings = settings
        self._all_options = options
        self._particulars = Particulars(stage, own, settings)
        self.solver = self._held_ksp(self.stiffness_rows(), self.model.coarse_springs)

    @property
    def patches_solved(self) -> int:
        """How many patch problems it has taken so far."""
        return self.stage.solved + self._particulars.solved

    def prolong(self, coefficients: Array) -> Array:
        """Return B c at the local unknowns."""
        return self.stage.basis.expand(coefficients)

    def restrict(self, load: Array) -> Array:
        """Apply Bᵀ to this rank's part of loads."""
        return self.stage.basis.restrict(load)

    def stiffness_rows(self) -> Sparse:
        """Return the owned rows of Bᵀ A B. In Ω₁ the basis is that of the fine space, by (3.3)."""
        return self.stage.outer_rows + galerkin.inner_rows(self.stage.basis, self.model.stiffness)

    def galerkin_rows(self, operator: Operator) -> Sparse:
        """Return the owned rows of Bᵀ M B, for a volume term M."""
        return galerkin.volume_rows(self.stage.basis, self.stage.correctors.layout, operator)

    def particular(self, load: Load) -> Array | None:
        """Return the corrected data. New data costs the patches of the clusters that hold it."""
        return self._particulars.of(load)

    def solve(self, rhs: Array) -> Array:
        """Solve (3.17) for the coefficients."""
        return self.solver.solve(rhs)

    @functools.cached_property
    def restricted_wells(self) -> Array:
        """Bᵀ S. No corrector reaches the segments in Ω₁."""
        wells = self.model.wells
        found = self.stage.basis.restrict_inner(wells.loads)
        if wells.outside.any():
            found[:, wells.outside] = self.restricted(wells.loads[:, wells.outside])
        return found

    @functools.cached_property
    def flow_tests(self) -> Array | Sparse:
        """The corrected indicators, or the plain ones if correctors reach across walls."""
        return super().flow_tests if self.model.leaks else self._particulars.flow_tests()

    def updated(self, model: FineModel) -> "MultiscaleSpace":
        """Return the space of a changed model, solving only the patches that see the change."""
        if model.changed is None:
            return build_space(model, self._settings, self._all_options)
        own = self._particulars.own
        if model.data is not self.model.data or own.wells.any() or model.wells.outside.any():
            own = OwnColumns(model, self._settings)
        stage = updated(self.stage, model, own.functions)
        return MultiscaleSpace(stage, own, self._settings, self._all_options)


def _localization(settings: Settings, to_isotropic: IsotropicMap) -> Localization:
    assert settings.layers is not None
    return Localization(settings.layers, settings.cluster_size, settings.as_published, to_isotropic)


def build_space(
    model: FineModel, settings: Settings, options: PetscOptions, progress: Progress | None = None
) -> MultiscaleSpace:
    """Run the offline stage. Collective."""
    # Patches around single cells keep the shape that the paper gives them.
    to_isotropic = None
    if settings.cluster_size and not settings.as_published:
        to_isotropic = isotropic_map(model.decomposition.cells.corners, model.typical_tensor)
    own = OwnColumns(model, settings)
    layout = affordable_layout(model.decomposition.cells, _localization(settings, to_isotropic))
    correctors = Correctors(layout, options.of("patch"), settings.patch_solver)
    keep_cells = settings.is_checked and not model.suits_multigrid
    stage = OfflineStage.build(model, correctors, own.functions, progress, keep_cells)
    return MultiscaleSpace(stage, own, settings, options)


def load_space(
    file: OfflineFile, model: FineModel, settings: Settings, options: PetscOptions
) -> MultiscaleSpace:
    """Read the offline stage of a model. Collective."""
    options.waive("patch")  # a stored stage may need no patch solve
    if file.has_stray_hats(model):
        return build_space(model, settings, options)
    file.require_made_for(model)
    own = OwnColumns(model, settings)
    layout = Layout(model.decomposition.cells, _localization(settings, file.to_isotropic))
    correctors = Correctors(layout, options.of("patch"), settings.patch_solver)
    stage = file.read(model, correctors, own.functions)
    return MultiscaleSpace(stage, own, settings, options)
