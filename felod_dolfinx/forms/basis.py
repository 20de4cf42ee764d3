"""The basis on wide patches as a method for a user's form: plain, or checked and iterated."""

from collections.abc import Callable
from dataclasses import replace
from typing import cast

import numpy as np

from felod_dolfinx.decomposition.interpolation import require_interpolation
from felod_dolfinx.forms.choice import Arguments
from felod_dolfinx.forms.loop import Loop, are_equal
from felod_dolfinx.forms.method import Method, Outcome
from felod_dolfinx.linalg.error_bound import DEFAULT_TOLERANCE, BoundedCG, Stalled
from felod_dolfinx.linalg.options import PetscOptions
from felod_dolfinx.lod.localization import default_cluster_size, layers_for_contrast, paper_layers
from felod_dolfinx.lod.settings import Settings
from felod_dolfinx.lod.storage import OfflineFile
from felod_dolfinx.models.data import Data, Load
from felod_dolfinx.models.form.model import FormModel, UserForm
from felod_dolfinx.models.form.statement import Statement
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.atomic import PathLike
from felod_dolfinx.runtime.environment import one_blas_thread
from felod_dolfinx.runtime.exceptions import IndefiniteError, InputError, SingularError, SolverError
from felod_dolfinx.runtime.parallel import total
from felod_dolfinx.solve.ideal import NO_PATCHES, IdealSolver
from felod_dolfinx.solve.parts import Parts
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


def as_solution(
    model: FormModel,
    data: Data,
    values: Array,
    error: float | None,
    steps: int,
    improve: Callable[[], Array] | None,
) -> Solution:
    """Return the local values that solve for some data, with an `Outcome`'s facts about them."""
    none = np.empty(0)
    result = Result(none, lambda: values[:, None], lambda: none[:, None], steps)
    flow = Flow(none, none, none, Controls.of([]))
    return Solution(model, data, flow, lambda: result, error, improve=improve)


class BasisMethod(Method):
    """Keeps the offline stage up to date with the form. It is collective throughout.

    Attributes:
        form: The forms with their coarse cells.
    """

    subject = "the multiscale iteration "
    is_multiscale = True
    has_system = False

    def __init__(self, statement: Statement, options: PetscOptions, given: Arguments) -> None:
        self._statement = statement
        self._given, self._options = given, options
        self._layers = given.layers if isinstance(given.layers, int) else None
        self._is_ideal, is_paper = given.layers == "ideal", given.preset == "paper"
        # The iteration to a given tolerance does the work of source correctors.
        corrects = given.source_correctors and not given.tolerance
        self._settings = Settings(
            as_published=is_paper,
            source_correctors=corrects,
            tolerance=given.tolerance,
            is_plain=given.is_plain,
        )
        own = (
            given.coarse,
            given.fine_region,
            given.nullspace,
            require_interpolation(given.interpolation),
        )
        self.form = UserForm(statement, *own, parts_load=not corrects, as_published=is_paper)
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

    def _patches_for(self, model: FormModel) -> Settings:
        """Return the settings with the layers and the clusters that a model is to have."""
        cover, dim, layers = model.cover, model.coarse_corners.shape[2], self._layers
        if self._settings.as_published:
            widths = np.ptp(cover.corners, axis=1).mean(axis=0) / np.ptp(cover.corners, axis=(0, 1))
            children = total(model.comm, cover.children.counts)[~model.inside]
            ratio = np.median(children) ** (1 / dim) if len(children) else 1.0
            return replace(
                self._settings, layers=layers or paper_layers(widths.prod() ** (1 / dim), ratio)
            )
        if layers is None:
            adds = dim < 3 and not self._settings.tolerance
            layers = 2 + (layers_for_contrast(model.contrast()) if adds else 0)
        return replace(
            self._settings, layers=layers, cluster_size=default_cluster_size(dim, layers)
        )

    @one_blas_thread()
    def layer(self) -> WellLayer:
        """Bring the offline stage up to date: keep it, change it, or build it."""
        model, old = self.model(), None if self._layer is None else self._layer.solver
        if self._layer is not None and self._layer.solver.model is model:
            return self._layer
        if not self._statement.couples_cells and len(model.cover) > _MOST_LOOSE_CELLS:
            raise InputError("The form a couples no cells, so it has no coarse scale and no basis.")
        if self._is_ideal:
            return self._keep(IdealSolver.of(model, self._settings, self._options))
        settings = self._patches_for(model)
        if old is not None and _can_update(old, model, settings.layers or 0):
            return self._keep(old.updated(model))
        return self._keep(Solver.of(model, settings, self._options))

    @one_blas_thread()
    def load(self, path: PathLike) -> None:
        """Read the offline stage, before there is any other."""
        given, form = self._given, self.form
        wanted = {"model": "form", "layers": given.layers, "cluster_size": None}
        chosen = None if given.interpolation == "clement" else given.interpolation
        file = OfflineFile(path, self._statement.comm, wanted, chosen)
        if file.defaults.get("preset", "default") != given.preset:
            raise InputError(f"{path} was made with another preset. Give that again.")
        form.interpolation, self._model = file.interpolation, None
        model, form.interpolation = self.model(), file.interpolation or given.interpolation
        shape = {key: file.method[key] for key in ("layers", "cluster_size")}
        self._keep(Solver.of(model, replace(self._settings, **shape), self._options, file=file))

    def _keep(self, solver: Solver) -> WellLayer:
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
        space = self._layer and self._layer.solver.multiscale
        return space.patches_solved if space else 0

    def _size(self, solver: Solver) -> tuple[int, int]:
        """Return the patch problems since the latest call, and the functions of the basis."""
        count, self._patches_before = self._patches_before + self._patches(), -self._patches()
        return count, solver.model.decomposition.function_count

    def coarse_level(self) -> Parts:
        """Return the basis."""
        return self.layer().solver.parts

    # Solving -------------------------------------------------------------------------------------

    @one_blas_thread()
    def solve(self, tolerance: float | None) -> Outcome:
        """Solve (3.17). Unless that is all that was asked for, iterate from there."""
        if self._given.is_plain and tolerance is None:
            return self._plain()
        if self._is_ideal:
            raise InputError(NO_PATCHES)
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
        asking = "the preset" if self._given.layers is None else "layers"
        names = "multiscale", "ideal" if self._is_ideal else "plain", f"{asking} asks for it"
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
        return solver.model.sign * solver.two_level.inverse(load, solver.model.sign)

    def solution(self, values: Array, outcome: Outcome) -> Solution:
        """Return what any method has found as a solution of the present model."""
        data = (model := self.model()).solvable(model.present_data())
        return as_solution(model, data, values, outcome.error, outcome.iterations, outcome.improve)
