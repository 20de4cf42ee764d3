"""The basis on wide patches as a method for a user's form: plain, or checked and iterated."""

from dataclasses import replace
from typing import cast

import numpy as np

from felod_dolfinx.forms.choice import Arguments
from felod_dolfinx.forms.loop import Loop, are_equal
from felod_dolfinx.forms.method import Method, Outcome
from felod_dolfinx.linalg.error_bound import DEFAULT_TOLERANCE, BoundedCG, Stalled
from felod_dolfinx.linalg.options import PetscOptions
from felod_dolfinx.lod.localization import default_cluster_size, layers_for_contrast
from felod_dolfinx.lod.settings import Settings
from felod_dolfinx.lod.storage import OfflineFile
from felod_dolfinx.models.data import Load
from felod_dolfinx.models.form.model import FormModel, UserForm
from felod_dolfinx.models.form.statement import Statement
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.atomic import PathLike
from felod_dolfinx.runtime.environment import one_blas_thread
from felod_dolfinx.runtime.exceptions import IndefiniteError, InputError, SingularError, SolverError
from felod_dolfinx.solve.scenarios import WellLayer, improved
from felod_dolfinx.solve.solution import Solution
from felod_dolfinx.solve.solver import Result, Solver
from felod_dolfinx.wells.controls import Controls
from felod_dolfinx.wells.coupling import Flow

#: After so many steps the iteration counts as stalled.
MOST_STEPS = 200
#: In a form that couples no cells each is a coarse cell. More than these get no basis.
_MOST_LOOSE_CELLS = 2000


def _can_update(old: Solver, model: FormModel, layers: int) -> bool:
    """Tell whether a basis has the model's hats, and enough layers for what has changed in Ω₂."""
    if model.changed is None:
        return False
    return layers <= (old.settings.layers or 0) or not model.comm.allreduce(len(model.changed))


class BasisMethod(Method):
    """Keeps the offline stage up to date with the form. It is collective throughout.

    Attributes:
        form: The forms with their coarse cells.
    """

    subject = "the multiscale iteration "
    is_multiscale = True

    def __init__(self, statement: Statement, options: PetscOptions, given: Arguments) -> None:
        self._statement = statement
        self._layers = given.layers
        self._options = options
        # The iteration to a given tolerance does the work of source correctors.
        corrects = given.source_correctors and not given.tolerance
        self._settings = Settings(
            source_correctors=corrects, tolerance=given.tolerance, is_plain=given.layers is not None
        )
        cells = given.coarse, given.fine_region
        self.form = UserForm(statement, *cells, given.nullspace, not corrects)
        self._model: FormModel | None = None
        self._layer: WellLayer | None = None
        self._fine_layer: WellLayer | None = None
        self._cg: BoundedCG | None = None
        self._patches_before = 0  # those of earlier offline stages, less those reported
        self._loop = Loop(statement, self.form.cover.dofs.with_ghosts)

    # The offline stage ---------------------------------------------------------------------------

    def model(self) -> FormModel:
        """Return the model of the present form a."""
        if self._model is None or not self._model.is_current():
            known = None if self._layer is None else cast(FormModel, self._layer.solver.model)
            self._model = FormModel(self.form, known).checked()
        return self._model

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
            solver = Solver.of(model, replace(self._settings, **shape), self._options, file=file)
        elif old is not None and _can_update(old, model, layers):
            solver = old.updated(model)
        else:
            width = default_cluster_size(dim, layers)
            settings = replace(self._settings, layers=layers, cluster_size=width)
            solver = Solver.of(model, settings, self._options)
        self._patches_before += self._patches()
        self._layer, self._cg = WellLayer(solver), None
        return self._layer

    def fine_layer(self) -> WellLayer:
        """Return the solver in the fine space of the present form a."""
        model = self.model()
        if self._fine_layer is None or self._fine_layer.solver.model is not model:
            self._fine_layer = WellLayer(Solver.of(model, Settings(), self._options))
        return self._fine_layer

    def _patches(self) -> int:
        return 0 if self._layer is None else self._layer.solver.require_multiscale().patches_solved

    def _size(self, solver: Solver) -> tuple[int, int]:
        """Return the patch problems since the latest call, and the functions of the basis."""
        count, self._patches_before = self._patches_before + self._patches(), -self._patches()
        return count, solver.model.decomposition.function_count

    def coarse_level(self) -> Solver:
        """Return the solver with the basis."""
        return self.layer().solver

    # Solving -------------------------------------------------------------------------------------

    @one_blas_thread()
    def solve(self, tolerance: float | None) -> Outcome:
        """Solve (3.17). Unless that is all that was asked for, iterate from there."""
        if self._layers is not None and tolerance is None:
            return self._plain()
        self.model()  # refuses what is plainly outside the method
        try:
            return self._iterated(tolerance or DEFAULT_TOLERANCE)
        except Stalled as stall:
            cause = str(stall)
        except (SolverError, IndefiniteError, SingularError):
            cause = "has a patch or a coarse problem that could not be solved"
        warning = f"The fine problem is solved from now on, as {self.subject}{cause}."
        raise Stalled(cause, warning=warning)

    def _plain(self) -> Outcome:
        layer = self.layer()
        (solution,) = layer.solve([layer.scenario(layer.solver.model.present_data())])
        self._statement.u.x.array[:] = solution.values
        names = "multiscale", "plain", "layers asks for it"
        size = self._size(layer.solver)
        return Outcome(*names, None, 0, (), *size, lambda: improved(solution)[:, None])

    def _iterated(self, tolerance: float) -> Outcome:
        solver = self.layer().solver
        model, levels, guess = solver.model, solver.two_level, None
        data, own = model.solvable(model.present_data()), model.data
        fixed, values = data.boundary.fixed[:, None], data.boundary.values
        if are_equal(model.comm, (data.load, own.load), (values, own.boundary.values)):
            # The offline stage has corrected that data.
            guess = solver.space.solution(Load(np.empty((0, 1)), [data]))
        cg = self._cg = self._cg or BoundedCG(
            levels, levels.diagonal, model.irregular(), MOST_STEPS, model.components
        )
        found = self._loop.solve(cg, data.load, fixed, values[:, None] * fixed, tolerance, guess)
        outcome = self._loop.outcome("iterated", self._size(solver), lambda u: u)
        self._statement.u.x.array[:] = found.values[:, 0]
        return outcome

    def precondition(self, load: Array) -> Array:
        """Apply the two levels of the latest solve."""
        solver = (self._layer or self.layer()).solver
        sign = cast(FormModel, solver.model).sign
        return sign * solver.two_level.inverse(load, sign)

    def solution(self, values: Array, outcome: Outcome) -> Solution:
        """Return what any method has found as a solution of the present model."""
        model, none = self.model(), np.empty(0)
        result = Result(none, lambda: values[:, None], lambda: none[:, None], outcome.iterations)
        data, flow = model.solvable(model.present_data()), Flow(none, none, none, Controls.of([]))
        return Solution(model, data, flow, lambda: result, outcome.error, improve=outcome.improve)
