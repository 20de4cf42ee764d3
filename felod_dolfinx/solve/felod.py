"""The FE-LOD solver."""

import functools
import inspect
import math
from collections.abc import Mapping
from typing import Any, Self, cast

import numpy as np

from felod_dolfinx.linalg.options import Options
from felod_dolfinx.lod.localization import default_cluster_size, layers_for_contrast
from felod_dolfinx.lod.settings import Settings
from felod_dolfinx.lod.space import load_space
from felod_dolfinx.lod.storage import OfflineFile
from felod_dolfinx.mesh.fine import FineMesh
from felod_dolfinx.mesh.regions import RegionLike
from felod_dolfinx.models.ipcdg.forms import Forms, Penalty
from felod_dolfinx.models.ipcdg.on_fitted import fine_system, require_diffusion
from felod_dolfinx.models.ipcdg.on_lattice import LatticeSystem
from felod_dolfinx.models.ipcdg.system import FineSystem
from felod_dolfinx.problem.coefficient import outer_contrast
from felod_dolfinx.problem.diffusion import DiffusionProblem
from felod_dolfinx.problem.inputs import FieldLike
from felod_dolfinx.runtime.atomic import PathLike
from felod_dolfinx.runtime.exceptions import InputError, place, require_choice, require_whole, warn
from felod_dolfinx.runtime.progress import Progress
from felod_dolfinx.solve.door import Header
from felod_dolfinx.solve.doors import ProblemSolver, solving
from felod_dolfinx.solve.ideal import IdealSolver
from felod_dolfinx.solve.solver import Solver
from felod_dolfinx.solve.submesh import SubmeshPatchSolver

#: The settings that a stored offline stage depends on.
_STORED = ("preset", "layers", "cluster_size", "penalty")
_NOT_SHOWN = ("petsc_options", "petsc_options_prefix", "progress")


def paper_layers(mesh: FineMesh, factor: float = 1.0) -> int:
    """Return ⌈L₀ |log₁₀ √(Hh)|⌉, with H and h relative to the domain and L₀ = `factor`."""
    root = mesh.relative_width / math.sqrt(mesh.refinement)
    return max(1, math.ceil(factor * abs(math.log10(root)) - 1e-9))


def default_layers(problem: DiffusionProblem, preset: str, *, iterating: bool = False) -> int:
    """Return the preset's L. Collective.

    Clusters reach the paper's accuracy with fewer layers. Correctors decay more slowly along
    channels, so in 2D the default adds layers for the contrast. In 3D a layer costs too much to add
    unasked, but hats that do not fit the mesh need two. If the solver is `iterating` to a
    tolerance, further layers save no iterations, so it gets none.
    """
    mesh = problem.mesh
    if preset == "paper":
        return paper_layers(mesh)
    if mesh.dim == 3:
        return max(1 if mesh.has_jumps or iterating else 2, paper_layers(mesh) - 1)
    contrast = (
        1.0 if iterating else outer_contrast(mesh, problem.coefficient_values, problem.active)
    )
    return max(2, paper_layers(mesh) - 1) + layers_for_contrast(contrast)


def _settings(system: FineSystem, shown: Mapping[str, Any], layers_given: bool) -> Settings:
    """Check the arguments of `FELOD`, and turn them into the solver's settings."""
    layers, is_ideal = shown["layers"], str(shown["layers"]) == "ideal"
    patch_solver = require_choice("patch_solver", shown["patch_solver"], ("condensed", "submesh"))
    settings = Settings(
        layers=None if is_ideal else require_whole('layers, unless "ideal",', layers, 1),
        cluster_size=require_whole("cluster_size", shown["cluster_size"], 0),
        as_published=shown["preset"] == "paper",
        patch_solver=SubmeshPatchSolver if patch_solver == "submesh" else None,
        source_correctors=shown["source_correctors"],
        tolerance=shown["tolerance"],
        well_responses=shown["well_responses"],
        keeps_patches=False,
        layers_given=layers_given,
    )
    if is_ideal and settings.tolerance is not None:
        raise InputError('A tolerance needs patches. Give a number of layers, not "ideal".')
    if is_ideal and settings.patch_solver:
        warn('patch_solver has no effect, as layers="ideal" has no patches.')
    elif settings.patch_solver and not isinstance(system, LatticeSystem):
        raise InputError("patch_solver 'submesh' is for the lattice, not for a user's fine mesh.")
    elif settings.patch_solver and system.problem.exchanges:
        system.problem.require_plain("patch_solver 'submesh'")

    wells = system.wells
    names = [wells.listed[i].name for i in np.unique(wells.well_of[wells.outside])]
    if names and not (settings.tolerance or system.leaks or settings.well_responses):
        warn(
            f"These wells lie outside the fine region or on its rim: {', '.join(names)}. "
            "Their bore pressures are less accurate; extend the fine region around them."
        )
    return settings


def _is_outdated(file: OfflineFile, system: FineSystem) -> bool:
    """Tell whether a file has the basis for markers that took whole cells and facets.

    Release 0.1.0 wrote such files. Their settings hold, and the basis is computed anew.
    """
    conditions = [*system.problem.boundary.values(), *system.problem.inner.values()]
    if file.has_shares or not any(callable(each.where) for each in conditions):
        return False
    return file.mismatch(system) not in (None, "mesh", "fine region")


class FELOD(ProblemSolver):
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
            A large problem also gets the response to its boundary data.
            Default: in 3D, with the default preset.
        petsc_options: KSP options. A name that starts with ``patch_``, ``coarse_`` or
            ``reference_`` goes to that solver alone.
        petsc_options_prefix: Their prefix in PETSc's database. Default: ``"felod_"``.
        progress: Called as ``progress(done, total)`` after each of this rank's patches.

    Attributes:
        settings: The settings in force, as a dict.
        dofs: The numbers of free "fine" and "coarse" unknowns.
        patches_solved: How many patch problems it took to make this solver.

    Note:
        The constructor and all methods are collective.
    """

    #: Whether the layers follow the coefficient's contrast.
    _chose_layers = False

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
        system = fine_system(problem, Penalty(preset, penalty), well_model)
        self._chose_layers = layers is None and tolerance is None and not system.leaks
        if self._chose_layers and (wall := problem.thin_wall) is not None:
            warn(
                f"The wall of inactive cells at {place(wall)} is thinner than a coarse cell, so "
                "the multiscale solution may leak through it. Set a `tolerance`."
            )
        layers_given = layers is not None
        if layers is None:
            layers = default_layers(problem, preset, iterating=not self._chose_layers)
        if cluster_size is None:
            cluster_size = 0 if preset == "paper" else default_cluster_size(system.dim, layers)
        if well_responses is None:
            well_responses = system.dim == 3 and preset == "default"
        shown = {
            "preset": preset,
            "layers": layers,
            "cluster_size": cluster_size,
            "penalty": float(penalty),
            "patch_solver": patch_solver,
            "source_correctors": source_correctors,
            "tolerance": tolerance,
            "well_model": well_model,
            "well_responses": well_responses,
        }
        with solving(system.comm, petsc_options, petsc_options_prefix) as options:
            settings = _settings(system, shown, layers_given)
            kind = IdealSolver if settings.layers is None else Solver
            shown |= {"layers": settings.layers or layers, "cluster_size": settings.cluster_size}
            super().__init__(kind.of(system, settings, options, progress), shown)

    @functools.cached_property
    def forms(self) -> Forms:
        """The UFL forms of the fine problem, on the submeshes of Ω₁ and Ω₂."""
        self.problem.require_plain("`forms`")
        return cast(FineSystem, self.engine.model).forms()

    def with_coefficient(self, coefficient: FieldLike, *, within: RegionLike = None) -> Self:  # noqa: D102
        other = super().with_coefficient(coefficient, within=within)
        other._chose_layers = self._chose_layers
        if self._chose_layers and other.patches_solved:
            wanted = default_layers(other.problem, self.settings["preset"])
            layers = self.settings["layers"]
            if wanted > layers:
                warn(
                    f"The contrast has grown: a new FELOD would take {wanted} layers, and this "
                    f"one keeps its {layers}. Check with estimate_error."
                )
        return other

    def _header(self) -> Header:
        defaults = {"well_responses": self.settings["well_responses"]}
        return {key: self.settings[key] for key in _STORED}, defaults

    @classmethod
    def load(cls, path: PathLike, problem: DiffusionProblem, **options: Any) -> Self:
        """Make a solver from a saved offline stage.

        Args:
            path: The file.
            problem: A problem with the same mesh, coefficient and fixed parts of the boundary.
            **options: As for the constructor. The file gives `preset`, `layers`, `cluster_size`
                and `penalty`; one that is given here must agree with it. It also gives the
                default of `well_responses`, which are solved for again.
        """
        require_diffusion(problem)
        file = OfflineFile(path, problem.mesh.comm, {key: options.get(key) for key in _STORED})
        arguments = inspect.signature(cls).bind(
            problem, **{k: v for k, v in options.items() if v is not None}
        )
        arguments.apply_defaults()
        given = arguments.kwargs | file.method
        if given["well_responses"] is None:
            given["well_responses"] = file.defaults.get("well_responses", False)
        shown = {key: value for key, value in given.items() if key not in _NOT_SHOWN}
        system = fine_system(
            problem, Penalty(shown["preset"], shown["penalty"]), shown["well_model"]
        )
        with solving(system.comm, given["petsc_options"], given["petsc_options_prefix"]) as petsc:
            settings = _settings(system, shown, options.get("layers") is not None)
            # Release 0.1.0 left the pinches open. The patches that see one are solved again.
            unpinched = system.with_coefficient_rows(problem.coefficient_values)
            if system.coefficient is not unpinched.coefficient and not file.mismatch(unpinched):
                system = fine_system(problem, system.penalty, shown["well_model"], unpinched)
                space = load_space(file, unpinched, settings, petsc).updated(system)
            elif _is_outdated(file, system):
                return cls._around(Solver.of(system, settings, petsc), shown)
            else:
                space = load_space(file, system, settings, petsc)
            return cls._around(Solver(space, settings, petsc), shown)
