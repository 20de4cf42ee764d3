"""Solving a user's form by the multiscale method: plainly, or checked and iterated."""

from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np

from felod_dolfinx.decomposition.coarse_grid import CoarseLike
from felod_dolfinx.linalg.checked import DEFAULT_TOLERANCE, Check, Step
from felod_dolfinx.linalg.options import PetscOptions
from felod_dolfinx.lod.localization import default_cluster_size, layers_for_contrast
from felod_dolfinx.lod.settings import Settings
from felod_dolfinx.lod.space import MultiscaleSpace, load_space
from felod_dolfinx.lod.storage import OfflineFile
from felod_dolfinx.mesh.regions import RegionLike
from felod_dolfinx.models.data import Data, Load
from felod_dolfinx.models.form.model import FormModel, UserForm
from felod_dolfinx.models.form.null_space import NullSpaceLike
from felod_dolfinx.models.form.statement import Statement
from felod_dolfinx.runtime.arrays import Array, scrambled
from felod_dolfinx.runtime.atomic import PathLike
from felod_dolfinx.runtime.environment import one_blas_thread
from felod_dolfinx.runtime.exceptions import InputError
from felod_dolfinx.runtime.parallel import total
from felod_dolfinx.solve.scenarios import WellLayer
from felod_dolfinx.solve.solution import Solution
from felod_dolfinx.solve.solver import Solver
from felod_dolfinx.wells.controls import Controls
from felod_dolfinx.wells.coupling import Flow

#: After so many steps the iteration counts as stalled.
MOST_STEPS = 200
#: In a form that couples no cells each is a coarse cell. More than these get no basis.
_MOST_LOOSE_CELLS = 2000


class _Latest(NamedTuple):
    solution: Solution
    error: float
    tolerance: float


class MultiscaleSolver:
    """Keeps the offline stage up to date with the form. All methods are collective.

    The keyword arguments are those of `LinearProblem`.

    Attributes:
        form: The forms with their coarse cells.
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
        self._settings = Settings(source_correctors=corrects, tolerance=tolerance)
        self.form = UserForm(statement, coarse, fine_region, nullspace, not corrects)
        self._model: FormModel | None = None
        self._layer: WellLayer | None = None
        self._fine_layer: WellLayer | None = None
        self._check: Check | None = None
        self._patches_before = 0  # those of earlier offline stages, less those reported
        self._latest: _Latest | None = None
        self._states: list[Array] = []
        self._loop_steps = 0

    # The offline stage ---------------------------------------------------------------------------

    def model(self) -> FormModel:
        """Return the model of the present form a."""
        if self._model is None or not self._model.is_current():
            known = None if self._layer is None else cast(FormModel, self._layer.solver.model)
            self._model = FormModel(self.form, known)
        return self._model

    @one_blas_thread()
    def layer(self, path: PathLike | None = None) -> WellLayer:
        """Bring the offline stage up to date: keep it, change it, build it, or read it."""
        model, old = self.model(), None if self._layer is None else self._layer.solver
        if self._layer is not None and self._layer.solver.model is model:
            return self._layer
        if not self.form.couples_cells and len(model.cover) > _MOST_LOOSE_CELLS:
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
        self._layer, self._check = WellLayer(solver), None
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
    def checked(self, tolerance: float) -> tuple[Solution, float]:
        """Iterate towards the fine solution, and return the result with its error.

        Raises:
            Stalled: If the iteration does not get there.
        """
        solver, latest = self.layer().solver, self._latest
        data = solver.model.solvable(solver.model.present_data())
        earlier = self._states_in_load()
        if latest is not None:
            is_repeated = latest.solution.solver is solver and latest.tolerance == tolerance
            if is_repeated and self._are_equal(data, latest.solution.data):
                return latest.solution, latest.error
            earlier.append(latest.solution.values[:, None])
        # A time loop adds up the errors: its n-th step may have 1/n of the first one's share.
        step = Step(max(tolerance, DEFAULT_TOLERANCE) / max(1, self._loop_steps), earlier)
        start = self._start(solver, data, earlier)
        found = self._checker(solver).solve(data.load, start, tolerance, step)
        solution = _solution(solver, data, found.values, found.steps)
        self._latest = _Latest(solution, found.error, tolerance)
        return solution, found.error

    def _are_equal(self, first: Data, second: Data) -> bool:
        pairs = (first.load, second.load), (first.boundary.values, second.boundary.values)
        return not total(self._statement.comm, not all(np.array_equal(*pair) for pair in pairs))

    def _states_in_load(self) -> list[Array]:
        """Copy the Functions in L that could hold an earlier solution, and count their changes."""
        dofs, before = self.form.cover.dofs, self._states
        owned = [state[: dofs.owned, None].copy() for state in self._statement.states()]
        self._states = [dofs.with_ghosts(state) for state in owned]
        same = len(before) == len(self._states) and all(map(np.array_equal, before, self._states))
        self._loop_steps += bool(total(dofs.comm, not same))
        return list(self._states)

    def _checker(self, solver: Solver) -> Check:
        if self._check is None:
            model, levels = cast(FormModel, solver.model), solver.two_level
            # The decomposition's numbers, unlike the user's, are the same on any number of ranks.
            parts = model.decomposition
            values = parts.values_out(scrambled(parts.dofs.numbers()[: parts.dofs.owned] ** 2))
            trial = (values * ~model.fixed)[:, None]
            self._check = Check(levels, levels.diagonal, trial, MOST_STEPS, model.cover.components)
        return self._check

    def _start(self, solver: Solver, data: Data, earlier: list[Array]) -> Array:
        """Return the guess with the least of ½ a(u, u) - ℓ(u), and so with the least error."""
        boundary, levels = data.boundary, solver.two_level
        states = [np.zeros(data.load.shape), *earlier]
        guesses = [np.where(boundary.fixed[:, None], boundary.values[:, None], s) for s in states]
        if self._are_equal(data, solver.model.data):  # the offline stage has corrected that
            guesses.append(solver.space.solution(Load(np.empty((0, 1)), [data])))
        return min(guesses, key=lambda u: levels.dot(u, levels.apply(u) / 2 - data.load)[0])

    def exact(self, values: Array) -> Solution:
        """Return values that solve the fine problem as a `Solution`."""
        model = self.model()
        solver = Solver.of(model, Settings(), self._options)
        return _solution(solver, model.solvable(model.present_data()), values[:, None], 0)


def _solution(solver: Solver, data: Data, values: Array, steps: int) -> Solution:
    none = np.empty(0)
    result = solver.result(Load(np.empty((0, 1)), [data]), values, steps)
    return Solution(solver, data, Flow(none, none, none, Controls.of([])), lambda: result)
