"""The FE-LOD solver."""

import dataclasses
import functools
import os
from typing import Any

from petsc4py import PETSc

import dolfinx
import numpy as np

from felod_dolfinx.correctors.compute import Correctors, Progress
from felod_dolfinx.correctors.localization import (
    Stretch,
    default_cluster_size,
    default_layers,
    default_stretch,
)
from felod_dolfinx.correctors.patches import Layout
from felod_dolfinx.ipcdg.forms import Forms, Penalty
from felod_dolfinx.ipcdg.system import FineSystem
from felod_dolfinx.problem.diffusion import DiffusionProblem
from felod_dolfinx.runtime.environment import one_blas_thread
from felod_dolfinx.runtime.exceptions import InputError, require_point, warn
from felod_dolfinx.runtime.options import Options, petsc_options_of
from felod_dolfinx.solvers.fine import IdealEngine
from felod_dolfinx.solvers.iteration import IteratedEngine, Preconditioner, SteadyLevels
from felod_dolfinx.solvers.multiscale import MultiscaleEngine, particulars_for
from felod_dolfinx.solvers.settings import Settings
from felod_dolfinx.solvers.solution import as_function
from felod_dolfinx.solvers.solver import Solver
from felod_dolfinx.space import storage
from felod_dolfinx.space.multiscale import MultiscaleSpace
from felod_dolfinx.space.operator import basis_operator, nearest_function
from felod_dolfinx.wells.model import WellModel

#: The settings that a stored offline stage depends on.
_STORED = ("preset", "layers", "cluster_size", "penalty")
_SEALED_TOLERANCE = 1e-6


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
        petsc_options: Options | None = None,
        petsc_options_prefix: str | None = None,
        progress: Progress | None = None,
    ) -> None:
        system = FineSystem(problem, Penalty(preset, penalty))
        self._chose_layers = (
            layers is None and tolerance is None and not problem.compartments.is_split
        )
        if layers is None:
            layers = default_layers(problem, preset, iterating=not self._chose_layers)
        if cluster_size is None:
            cluster_size = default_cluster_size(problem.mesh, preset, layers)
        self._settings = Settings(
            preset,
            layers,
            cluster_size,
            penalty,
            patch_solver,
            source_correctors,
            tolerance,
            well_model,
        )
        given = petsc_options_of(system.comm, petsc_options, petsc_options_prefix)
        if layers == "ideal" and patch_solver != "condensed":
            warn('patch_solver has no effect, as layers="ideal" has no patches.')
        with one_blas_thread(), given as self._options:
            wells, corrected = self._wells_of(system), self._settings.corrected
            if self._settings.layers == "ideal":
                ideal = IdealEngine(system, wells, self._options.of("reference"), corrected)
                self._start(ideal, ideal.index.size, 0)
                return
            particulars = particulars_for(system, wells, corrected)
            stretch = default_stretch(problem, 0 if preset == "paper" else cluster_size)
            self._start_on(
                MultiscaleSpace.build(
                    system, self._correctors(system, stretch), particulars, progress
                ),
                wells,
            )

    def _tolerance(self, problem: DiffusionProblem) -> float | None:
        """Return the tolerance in force. Only iteration keeps sealed compartments apart."""
        if self._settings.tolerance is None and problem.compartments.is_split:
            return _SEALED_TOLERANCE
        return self._settings.tolerance

    def _wells_of(self, system: FineSystem) -> WellModel:
        wells = WellModel(system, self._settings.well_model)
        names = [system.problem.wells[i].name for i in np.unique(wells.well_of[wells.outside])]
        if names and self._tolerance(system.problem) is None:
            warn(
                f"These wells lie outside the fine region or on its rim: {', '.join(names)}. "
                "Their bore pressures are less accurate; extend the fine region around them."
            )
        return wells

    def _correctors(self, system: FineSystem, stretch: Stretch) -> Correctors:
        layout = Layout(
            system.mesh, system.boundary.fixed_entities, self._settings.localization(stretch)
        )
        return Correctors(layout, self._settings.patch_solver, self._options.of("patch"))

    def _start(self, engine: Any, coarse_size: int, solved: int) -> None:
        super().__init__(engine)
        self.settings = dataclasses.asdict(self._settings)
        self.dofs = {"fine": engine.system.free_size, "coarse": coarse_size}
        self.patches_solved = solved

    def _start_on(self, space: MultiscaleSpace, wells: WellModel) -> None:
        options, tolerance = self._options.of("coarse"), self._tolerance(space.system.problem)
        engine = MultiscaleEngine(space, wells, options, self._settings.corrected)
        final = engine if tolerance is None else IteratedEngine(SteadyLevels(engine), tolerance)
        self._start(final, space.basis.index.size, space.solved)
        if tolerance is None:
            self.well_response()
        else:
            self.settings["tolerance"] = tolerance

    @property
    def _levels(self) -> SteadyLevels:
        return two_level_of(self.engine)

    @property
    def coarse_matrix(self) -> PETSc.Mat:
        """The Galerkin matrix. In a closed domain its largest diagonal entry is doubled."""
        return self._levels.engine.solver.matrix

    @property
    def basis(self) -> PETSc.Mat:
        """The basis as a shell matrix from coarse to fine vectors, with its transpose."""
        return basis_operator(self._levels.engine.space.basis)

    @functools.cached_property
    def forms(self) -> Forms:
        """The UFL forms of the fine problem, on the submeshes of Ω₁ and Ω₂."""
        return self.engine.system.forms()

    def basis_function(self, point: Any) -> dolfinx.fem.Function:
        """Return the basis function whose node is nearest to a point."""
        basis, mesh = self._levels.engine.space.basis, self.problem.mesh
        nearest = nearest_function(basis, np.array(require_point("point", point, (mesh.dim,))))
        return as_function(mesh, nearest, "basis_function")

    def set_preconditioner(self, pc: PETSc.PC) -> None:
        """Make a PC apply the two-level preconditioner, for a matrix on the mesh's `space`."""
        pc.setType("python")
        pc.setPythonContext(Preconditioner(self._levels))

    def with_coefficient(self, coefficient: Any, *, within: Any = None) -> "FELOD":
        """Return the solver for another coefficient, solving only the patches that see a change.

        The settings stay, and this solver and its solutions stay valid.

        Args:
            coefficient: The new one.
            within: Coarse cells, in any form that `fine_region` takes, outside which the old
                coefficient stays. This spares evaluating the new one on the whole fine mesh.
        """
        old, other = self._levels.engine, object.__new__(FELOD)
        other._settings, other._options, other._chose_layers = (
            self._settings,
            self._options,
            self._chose_layers,
        )
        problem = self.problem.with_coefficient(coefficient, within=within)
        with one_blas_thread():
            system = FineSystem(problem, old.system.penalty, old.system)
            if self._chose_layers and problem.mesh.comm.allreduce(len(system.changed)):
                wanted = default_layers(problem, self._settings.preset)
                if wanted > int(self._settings.layers):
                    warn(
                        f"The contrast has grown: a new FELOD would take {wanted} layers, and this "
                        f"one keeps its {self._settings.layers}. Check with estimate_error."
                    )
            wells = WellModel(system, self._settings.well_model, old.wells)
            particulars = old.space.basis.particulars
            if system.boundary is not old.system.boundary or wells.outside.any():
                particulars = particulars_for(system, wells, self._settings.corrected)
            other._start_on(old.space.updated(system, particulars), wells)
        return other

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the offline stage to one file, which any number of ranks can load."""
        storage.save(path, self._levels.engine.space, {key: self.settings[key] for key in _STORED})

    @classmethod
    def load(
        cls, path: str | os.PathLike[str], problem: DiffusionProblem, **options: Any
    ) -> "FELOD":
        """Make a solver from a saved offline stage.

        Args:
            path: The file.
            problem: A problem with the same mesh, coefficient and fixed parts of the boundary.
            **options: As for the constructor. The file gives `preset`, `layers`, `cluster_size`
                and `penalty`; one that is given here must agree with it.
        """
        solver = object.__new__(cls)
        stored, stretch = storage.read_method(
            path, problem.mesh.comm, {k: options.get(k) for k in _STORED}
        )
        petsc = options.pop("petsc_options", None), options.pop("petsc_options_prefix", None)
        solver._chose_layers = False
        options.pop("progress", None)
        solver._settings = Settings(**options | stored)
        with one_blas_thread(), petsc_options_of(problem.mesh.comm, *petsc) as solver._options:
            solver._options.waive("patch")  # a stored stage may need no patch solve
            system = FineSystem(problem, Penalty(stored["preset"], stored["penalty"]))
            wells = solver._wells_of(system)
            particulars = particulars_for(system, wells, solver._settings.corrected)
            space = storage.load(path, system, solver._correctors(system, stretch), particulars)
            solver._start_on(space, wells)
        return solver


def two_level_of(engine: Any, **patch_options: Any) -> SteadyLevels:
    """Return the two-level preconditioner of a localised FE-LOD method."""
    if isinstance(engine, IteratedEngine):
        return engine.levels
    if not isinstance(engine, MultiscaleEngine):
        raise InputError('This needs the basis of FELOD with a number of layers, not "ideal".')
    return SteadyLevels(engine, **patch_options)
