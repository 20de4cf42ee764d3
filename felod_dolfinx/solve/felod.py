"""The FE-LOD solver."""

import dataclasses
import functools
import os
from typing import Any, Self

from petsc4py import PETSc

import dolfinx
import numpy as np

from felod_dolfinx.linalg.options import Options, PetscOptions, SolverOptions, petsc_options_of
from felod_dolfinx.lod import storage
from felod_dolfinx.lod.iteration import Preconditioner, SteadyLevels
from felod_dolfinx.lod.localization import Stretch, default_cluster_size, stretch_for
from felod_dolfinx.lod.method import Correctors, MultiscaleSpace, Progress
from felod_dolfinx.lod.operator import basis_operator
from felod_dolfinx.lod.patches import affordable_layout
from felod_dolfinx.lod.settings import Settings, default_layers
from felod_dolfinx.lod.update import updated
from felod_dolfinx.models.ipcdg.forms import Forms, Penalty
from felod_dolfinx.models.ipcdg.on_fitted import fine_system
from felod_dolfinx.models.ipcdg.on_lattice import LatticeSystem
from felod_dolfinx.models.ipcdg.system import FineSystem
from felod_dolfinx.models.ipcdg.wells.model import WellModel
from felod_dolfinx.problem.diffusion import DiffusionProblem
from felod_dolfinx.problem.walls import thin_wall
from felod_dolfinx.runtime.environment import one_blas_thread
from felod_dolfinx.runtime.exceptions import InputError, place, require_point, warn
from felod_dolfinx.solve.fine import IdealEngine
from felod_dolfinx.solve.iterated import IteratedEngine
from felod_dolfinx.solve.multiscale import MultiscaleEngine, data_functions
from felod_dolfinx.solve.solution import as_function
from felod_dolfinx.solve.solver import Solver
from felod_dolfinx.solve.submesh import SubmeshPatchSolver

#: The settings that a stored offline stage depends on.
_STORED = ("preset", "layers", "cluster_size", "penalty")
_SEALED_TOLERANCE = 1e-6


@dataclasses.dataclass(frozen=True)
class _Recipe:
    """How a solver is made. It `chose_layers` if they follow the coefficient's contrast."""

    settings: Settings
    options: PetscOptions
    chose_layers: bool = False

    def tolerance(self, problem: DiffusionProblem) -> float | None:
        """Return the tolerance in force. Only iteration keeps sealed compartments apart."""
        if self.settings.tolerance is None and problem.compartments.is_split:
            return _SEALED_TOLERANCE
        return self.settings.tolerance

    def wells(self, system: FineSystem) -> WellModel:
        wells = WellModel(system, self.settings.well_model)
        names = [system.problem.wells[i].name for i in np.unique(wells.well_of[wells.outside])]
        if names and self.tolerance(system.problem) is None and not self.settings.well_responses:
            warn(
                f"These wells lie outside the fine region or on its rim: {', '.join(names)}. "
                "Their bore pressures are less accurate; extend the fine region around them."
            )
        return wells

    def correctors(self, system: FineSystem, stretch: Stretch) -> Correctors:
        on_submeshes = self.settings.patch_solver == "submesh"
        if on_submeshes and not isinstance(system, LatticeSystem):
            raise InputError(
                "patch_solver 'submesh' is for the lattice, not for a user's fine mesh."
            )
        if on_submeshes and system.problem.exchanges:
            system.problem.require_plain("patch_solver 'submesh'")
        layout = affordable_layout(system.decomposition.cells, self.settings.localization(stretch))
        return Correctors(
            layout, self.options.of("patch"), SubmeshPatchSolver if on_submeshes else None
        )

    def engine(self, system: FineSystem, space: MultiscaleSpace, wells: WellModel) -> Any:
        engine = MultiscaleEngine(system, space, wells, self.options.of("coarse"), self.settings)
        tolerance = self.tolerance(system.problem)
        if tolerance is not None:
            reference = self.options.of("reference") if system.suits_multigrid else SolverOptions()
            return IteratedEngine(engine, tolerance, reference)
        if self.settings.well_responses and wells.completions:
            engine.add_well_responses(self.options.of("reference"))
        return engine


class FELOD(Solver):
    """Fine finite elements in Ω₁ and LOD elsewhere. The constructor is the offline stage.

    Args:
        problem: The problem.
        preset: "default", or "paper" for the method exactly as published.
        layers: L, the rings of coarse cells around each cluster, or "ideal" for no localisation.
            Default: chosen from H, h and the contrast of A.
        cluster_size: The width of a cluster in coarse cells; 0 gives each cell its own patch.
        penalty: γ₀.
        patch_solver: "condensed", or "submesh" to assemble the UFL forms on each patch.
        source_correctors: Correct the source too, which leaves only the localisation error.
            Each new source then costs a pass over the patches.
        tolerance: Iterate until the relative energy error against the fine solution is below this.
        well_model: "green" for the local Green function, or "peaceman" for the classical model.
        well_responses: Add each well's exact response to the basis, at the cost of a fine solve
            for each. Steady rates and bore pressures are then those of the fine solution.
            Default: in 3D, with the default preset.
        petsc_options: KSP options. A name that starts with ``patch_``, ``coarse_`` or
            ``reference_`` goes to that solver alone.
        petsc_options_prefix: Their prefix in PETSc's database. Default: "felod_".
        progress: Called as ``progress(done, total)`` after each of this rank's patches.

    Attributes:
        settings: The settings in force, as a dict.
        dofs: The numbers of free "fine" and "coarse" unknowns.
        patches_solved: How many patch problems it took to make this solver.

    Note:
        The constructor and all methods are collective.
    """

    def __init__(
        self,
        problem: DiffusionProblem,
        *,
        preset: str = "default",
        layers: int | str | None = None,
        cluster_size: int | None = None,
        penalty: float = 10.0,
        patch_solver: str = "condensed",
        source_correctors: bool = False,
        tolerance: float | None = None,
        well_model: str = "green",
        well_responses: bool | None = None,
        petsc_options: Options | None = None,
        petsc_options_prefix: str | None = None,
        progress: Progress | None = None,
    ) -> None:
        system = fine_system(problem, Penalty(preset, penalty))
        chose_layers = layers is None and tolerance is None and not system.is_split
        if chose_layers and (wall := thin_wall(problem)) is not None:
            warn(
                f"The wall of inactive cells at {place(wall)} is thinner than a coarse cell, so "
                "the multiscale solution may leak through it. Set a `tolerance`."
            )
        if layers is None:
            layers = default_layers(problem, preset, iterating=not chose_layers)
        if cluster_size is None:
            cluster_size = 0 if preset == "paper" else default_cluster_size(system.mesh.dim, layers)
        settings = Settings(
            preset,
            layers,
            cluster_size,
            penalty,
            patch_solver,
            source_correctors,
            tolerance,
            well_model,
            (system.mesh.dim, preset) == (3, "default")
            if well_responses is None
            else well_responses,
        )
        if layers == "ideal" and patch_solver != "condensed":
            warn('patch_solver has no effect, as layers="ideal" has no patches.')
        given = petsc_options_of(system.comm, petsc_options, petsc_options_prefix)
        with one_blas_thread(), given as options:
            recipe = _Recipe(settings, options, chose_layers)
            wells = recipe.wells(system)
            if layers == "ideal":
                self._start(recipe, IdealEngine(system, wells, options.of("reference"), settings))
                return
            # Patches around single cells keep the shape that the paper gives them.
            stretch = None
            if preset != "paper" and cluster_size:
                stretch = stretch_for(system.decomposition.cells.corners, system.typical_tensor)
            data = data_functions(system, wells, settings)
            space = MultiscaleSpace.build(
                system, recipe.correctors(system, stretch), data, progress
            )
            self._start(recipe, recipe.engine(system, space, wells))

    def _start(self, recipe: _Recipe, engine: Any) -> Self:
        """Make this a solver with a finished engine. Each way to get one ends here."""
        super().__init__(engine)
        self._recipe, self.settings = recipe, dataclasses.asdict(recipe.settings)
        self.dofs = {
            "fine": engine.system.free_size,
            "coarse": engine.system.decomposition.function_count,
        }
        self.patches_solved = (
            0 if isinstance(engine, IdealEngine) else self._multiscale.space.solved
        )
        if isinstance(engine, IteratedEngine):
            self.settings["tolerance"] = engine.tolerance
        elif engine.is_cheap:
            self.well_response()
        return self

    @property
    def _multiscale(self) -> MultiscaleEngine:
        return multiscale_of(self.engine)

    @property
    def coarse_matrix(self) -> PETSc.Mat:
        """The Galerkin matrix. In a closed domain its largest diagonal entry is doubled."""
        return self._multiscale.solver.matrix

    @property
    def basis(self) -> PETSc.Mat:
        """The basis as a shell matrix from coarse to fine vectors, with its transpose."""
        return basis_operator(self._multiscale.space)

    @functools.cached_property
    def forms(self) -> Forms:
        """The UFL forms of the fine problem, on the submeshes of Ω₁ and Ω₂."""
        self.problem.require_plain("`forms`")
        return self.engine.system.forms()

    def basis_function(self, point: Any) -> dolfinx.fem.Function:
        """Return the basis function whose node is nearest to a point."""
        engine, mesh = self._multiscale, self.problem.mesh
        where = np.array(require_point("point", point, (mesh.dim,)))
        if self.dofs["coarse"] == 0:
            raise InputError("The coarse space is empty. Use more coarse cells.")
        distances = np.linalg.norm(engine.system.decomposition.function_places() - where, axis=1)
        coefficients = np.zeros((len(distances), 1))
        if np.argmin(mesh.comm.allgather(distances.min(initial=np.inf))) == mesh.comm.rank:
            coefficients[distances.argmin()] = 1.0
        return as_function(mesh, engine.expand(coefficients)[:, 0], "basis_function")

    def set_preconditioner(self, pc: PETSc.PC) -> None:
        """Make a PC apply the two-level preconditioner, for a matrix on the mesh's `space`."""
        pc.setType("python")
        pc.setPythonContext(Preconditioner(two_level_of(self.engine)))

    def with_coefficient(self, coefficient: Any, *, within: Any = None) -> "FELOD":
        """Return the solver for another coefficient, solving only the patches that see a change.

        The settings stay, and this solver and its solutions stay valid.

        Args:
            coefficient: The new one.
            within: Coarse cells, in any form that `fine_region` takes, outside which the old
                coefficient stays. This spares evaluating the new one on the whole fine mesh.
        """
        old, recipe, settings = self._multiscale, self._recipe, self._recipe.settings
        problem = self.problem.with_coefficient(coefficient, within=within)
        with one_blas_thread():
            system = fine_system(problem, old.system.penalty, old.system)
            if recipe.chose_layers and system.comm.allreduce(len(system.changed)):
                wanted = default_layers(problem, settings.preset)
                if wanted > int(settings.layers):
                    warn(
                        f"The contrast has grown: a new FELOD would take {wanted} layers, and this "
                        f"one keeps its {settings.layers}. Check with estimate_error."
                    )
            wells, data = WellModel(system, settings.well_model, old.wells), old.space.basis.data
            if system.boundary is not old.system.boundary or wells.outside.any():
                data = data_functions(system, wells, settings)
            return FELOD.__new__(FELOD)._start(
                recipe, recipe.engine(system, updated(old.space, system, data), wells)
            )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the offline stage to one file, which any number of ranks can load."""
        method, usual = {key: self.settings[key] for key in _STORED}, ["well_responses"]
        storage.save(path, self._multiscale.space, method, {k: self.settings[k] for k in usual})

    @classmethod
    def load(
        cls, path: str | os.PathLike[str], problem: DiffusionProblem, **options: Any
    ) -> "FELOD":
        """Make a solver from a saved offline stage.

        Args:
            path: The file.
            problem: A problem with the same mesh, coefficient and fixed parts of the boundary.
            **options: As for the constructor. The file gives `preset`, `layers`, `cluster_size`
                and `penalty`; one that is given here must agree with it. It also gives the
                default of `well_responses`, which are solved for again.
        """
        comm = problem.mesh.comm
        stored, stretch = storage.read_method(path, comm, {k: options.get(k) for k in _STORED})
        given = options.pop("petsc_options", None), options.pop("petsc_options_prefix", None)
        options.pop("progress", None)
        with one_blas_thread(), petsc_options_of(comm, *given) as petsc:
            petsc.waive("patch")  # a stored stage may need no patch solve
            given_options = {key: value for key, value in options.items() if value is not None}
            usual = storage.read_defaults(path, comm)
            recipe = _Recipe(Settings(**usual | given_options | stored), petsc)
            system = fine_system(problem, Penalty(stored["preset"], stored["penalty"]))
            wells, correctors = recipe.wells(system), recipe.correctors(system, stretch)
            data = data_functions(system, wells, recipe.settings)
            # Release 0.1.0 left the pinches open. The patches that see one are solved again.
            leaky = system.with_coefficient_rows(problem.coefficient_values)
            if system.coefficient is not leaky.coefficient and storage.was_made_for(
                path, leaky, stretch
            ):
                system = fine_system(problem, system.penalty, leaky)
                space = updated(storage.load(path, leaky, correctors, data), system, data)
            else:
                space = storage.load(path, system, correctors, data)
            return cls.__new__(cls)._start(recipe, recipe.engine(system, space, wells))


def multiscale_of(engine: Any) -> MultiscaleEngine:
    """Return the multiscale solver of a localised FE-LOD method."""
    engine = engine.multiscale if isinstance(engine, IteratedEngine) else engine
    if not isinstance(engine, MultiscaleEngine):
        raise InputError('This needs the basis of FELOD with a number of layers, not "ideal".')
    return engine


def two_level_of(engine: Any, **patch_options: Any) -> SteadyLevels:
    """Return its two-level preconditioner."""
    if isinstance(engine, IteratedEngine):
        return engine.levels
    return SteadyLevels(multiscale_of(engine), **patch_options)
