"""Solving a user's form by the multiscale method: plainly, or checked and iterated."""

from collections.abc import Callable
from dataclasses import replace
from typing import cast

import numpy as np

from felod_dolfinx.decomposition.coarse_grid import CoarseLike
from felod_dolfinx.forms.loop import Loop, are_equal
from felod_dolfinx.forms.region.wide import WideChanges
from felod_dolfinx.forms.values import Values
from felod_dolfinx.linalg.error_bound import BoundedCG, Stalled
from felod_dolfinx.linalg.options import PetscOptions
from felod_dolfinx.lod.localization import default_cluster_size, layers_for_contrast
from felod_dolfinx.lod.settings import Settings
from felod_dolfinx.lod.space import MultiscaleSpace, load_space
from felod_dolfinx.lod.storage import OfflineFile
from felod_dolfinx.mesh.regions import RegionLike
from felod_dolfinx.models.data import Load
from felod_dolfinx.models.form.model import FormModel, UserForm
from felod_dolfinx.models.form.null_space import NullSpaceLike
from felod_dolfinx.models.form.statement import Statement
from felod_dolfinx.runtime.atomic import PathLike
from felod_dolfinx.runtime.environment import one_blas_thread
from felod_dolfinx.runtime.exceptions import IndefiniteError, InputError, SolverError
from felod_dolfinx.solve.scenarios import WellLayer
from felod_dolfinx.solve.solution import Solution
from felod_dolfinx.solve.solver import Solver
from felod_dolfinx.wells.controls import Controls
from felod_dolfinx.wells.coupling import Flow

#: After so many steps the iteration counts as stalled.
MOST_STEPS = 200
#: In a form that couples no cells each is a coarse cell. More than these get no basis.
_MOST_LOOSE_CELLS = 2000


class MultiscaleSolver:
    """Keeps the offline stage up to date with the form. All methods are collective.

    The keyword arguments are those of `LinearProblem`.

    Attributes:
        form: The forms with their coarse cells.
        latest_model: The latest result of `model`, or None.
    """

    def __init__(
        self,
        statement: Statement,
        nullspace: NullSpaceLike,
        options: PetscOptions,
        *,
        coarse: CoarseLike,
        fine_region: RegionLike,
        layers: int | None,
        source_correctors: bool,
        tolerance: float | None,
    ) -> None:
        self._statement = statement
        self._layers = layers
        self._options = options
        # The iteration to a given tolerance does the work of source correctors.
        corrects = source_correctors and not tolerance
        is_plain = layers is not None
        self._settings = Settings(
            source_correctors=corrects, tolerance=tolerance, is_plain=is_plain
        )
        self.form = UserForm(statement, coarse, fine_region, nullspace, not corrects)
        self.latest_model: FormModel | None = None
        self._layer: WellLayer | None = None
        self._fine_layer: WellLayer | None = None
        self._cg: BoundedCG | None = None
        self._region: WideChanges | None = None
        self._patches_before = 0  # those of earlier offline stages, less those reported
        self._loop = Loop(statement, self.form.cover.dofs.with_ghosts)

    # The offline stage ---------------------------------------------------------------------------

    def model(self) -> FormModel:
        """Return the model of the present form a."""
        if self.latest_model is None or not self.latest_model.is_current():
            known = None if self._layer is None else cast(FormModel, self._layer.solver.model)
            self.latest_model = FormModel(self.form).checked(known)
        return self.latest_model

    @one_blas_thread()
    def layer(self, path: PathLike | None = None) -> WellLayer:
        """Bring the offline stage up to date: keep it, change it, build it, or read it."""
        model, old = self.model(), None if self._layer is None else self._layer.solver
        if self._layer is not None and self._layer.solver.model is model:
            return self._layer
        if not self._statement.couples_cells and len(model.cover) > _MOST_LOOSE_CELLS:
            raise InputError("The form a couples no cells, so it has no coarse scale and no basis.")
        dim = model.decomposition.cells.corners.shape[2]
        layers = self._layers or 2
        if self._layers is None and dim < 3 and not self._settings.tolerance:
            layers += layers_for_contrast(model.contrast())
        if path is not None:
            wanted = {"model": "form", "layers": self._layers, "cluster_size": None}
            file = OfflineFile(path, model.comm, wanted)
            shape = {key: file.method[key] for key in ("layers", "cluster_size")}
            settings = replace(self._settings, **shape)
            space = load_space(file, model, settings, self._options)
            solver = Solver(space, settings, self._options)
        elif old is not None and model.changed is not None and layers <= (old.settings.layers or 0):
            solver = old.updated(model)
        else:
            width = default_cluster_size(dim, layers)
            settings = replace(self._settings, layers=layers, cluster_size=width)
            solver = Solver.of(model, settings, self._options)
        self._patches_before += 0 if self.space is None else self.space.patches_solved
        self._layer = WellLayer(solver)
        self._cg = self._region = None
        return self._layer

    def fine_layer(self) -> WellLayer:
        """Return the one solver in the fine space of the present form a."""
        model = self.model()
        if self._fine_layer is None or self._fine_layer.solver.model is not model:
            self._fine_layer = WellLayer(Solver.of(model, Settings(), self._options))
        return self._fine_layer

    @property
    def space(self) -> MultiscaleSpace | None:
        """The latest multiscale space, if one has been built. Not collective."""
        return None if self._layer is None else self._layer.solver.multiscale

    def new_patches(self) -> int:
        """Return how many patch problems were solved since the latest call. Not collective."""
        latest = 0 if self.space is None else self.space.patches_solved
        count, self._patches_before = self._patches_before + latest, -latest
        return count

    # Solving -------------------------------------------------------------------------------------

    @one_blas_thread()
    def plain(self) -> Solution:
        """Solve (3.17), with no check."""
        layer = self.layer()
        return layer.solve([layer.checked(layer.solver.model.present_data())])[0]

    @one_blas_thread()
    def checked(self, tolerance: float) -> Values:
        """Iterate towards the fine solution.

        Raises:
            Stalled: If the iteration does not get there.
        """
        solver = self.layer().solver
        data = solver.model.solvable(solver.model.present_data())
        fixed, own = data.boundary.fixed[:, None], solver.model.data
        values = data.boundary.values[:, None] * fixed
        guess = None
        if are_equal(
            solver.model.comm, (data.load, own.load), (data.boundary.values, own.boundary.values)
        ):
            # The offline stage has corrected that data.
            guess = solver.space.solution(Load(np.empty((0, 1)), [data]))
        cg = self._checker(solver)
        found = self._loop.solve(cg, data.load, fixed, values, tolerance, guess)
        return Values.of(cg, data.load, found)

    def _checker(self, solver: Solver) -> BoundedCG:
        if self._cg is None:
            model, levels = solver.model, solver.two_level
            irregular = model.irregular()
            self._cg = BoundedCG(levels, levels.diagonal, irregular, MOST_STEPS, model.components)
        return self._cg

    def plain_in_region(self) -> Values | None:
        """Do as `plain` does, if a has changed in Ω₁ alone. Else return None."""
        return self._in_region(WideChanges.plain)

    def checked_in_region(self, tolerance: float) -> Values | None:
        """Do the same for `checked`."""
        return self._in_region(lambda region: region.checked(self._loop, tolerance))

    @one_blas_thread()
    def _in_region[T](self, work: Callable[[WideChanges], T]) -> T | None:
        if self._layer is None or not WideChanges.may_serve(solver := self._layer.solver):
            return None
        if self._region is None:
            self._region = WideChanges(solver, lambda: self._checker(solver))
        try:
            return work(self._region) if self._region.update() else None
        except (Stalled, SolverError, IndefiniteError):  # the whole model tells what is wrong
            return None

    def bare(self) -> Solver:
        """Return a fine solver of the present form a that has assembled nothing yet."""
        return Solver.of(FormModel(self.form), Settings(), self._options)

    def as_solution(self, found: Values) -> Solution:
        """Return values that another solver has found."""
        model, none = self.model(), np.empty(0)
        solver, data = (
            Solver.of(model, Settings(), self._options),
            model.solvable(model.present_data()),
        )
        result = solver.result(Load(none[:, None], [data]), found.values[:, None], found.steps)
        flow = Flow(none, none, none, Controls.of([]))
        return Solution(solver, data, flow, lambda: result, found.error, improve=found.improve)
