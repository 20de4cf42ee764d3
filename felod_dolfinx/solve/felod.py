"""The FE-LOD solver."""

import functools
from collections.abc import Mapping
from typing import Any, Self, cast

import numpy as np

from felod_dolfinx.decomposition.interpolation import Interpolation, require_interpolation
from felod_dolfinx.linalg.options import Options, PetscOptions
from felod_dolfinx.lod.localization import (
    default_cluster_size,
    layers_for_contrast,
    layers_for_width,
    paper_layers,
)
from felod_dolfinx.lod.settings import Settings
from felod_dolfinx.lod.space import load_space
from felod_dolfinx.lod.storage import Header, OfflineFile
from felod_dolfinx.lod.submesh import SubmeshPatchSolver
from felod_dolfinx.models.ipcdg.forms import Forms, Penalty
from felod_dolfinx.models.ipcdg.on_fitted import fine_system, require_diffusion, warn_of_unused
from felod_dolfinx.models.ipcdg.on_lattice import LatticeSystem
from felod_dolfinx.models.ipcdg.system import FineSystem
from felod_dolfinx.problem.coefficient import outer_contrast
from felod_dolfinx.problem.diffusion import DiffusionProblem
from felod_dolfinx.runtime.atomic import PathLike
from felod_dolfinx.runtime.exceptions import (
    InputError,
    require_choice,
    require_whole,
    warn,
    warn_of_no_effect,
)
from felod_dolfinx.runtime.progress import Progress
from felod_dolfinx.solve.ideal import NO_PATCHES, IdealSolver
from felod_dolfinx.solve.problem_solver import ProblemSolver, solving
from felod_dolfinx.solve.solver import Solver

#: The settings that a stored offline stage depends on.
_STORED = ("preset", "layers", "cluster_size", "penalty")


def default_layers(problem: DiffusionProblem, preset: str, *, iterating: bool = False) -> int:
    """Return the preset's L. Collective.

    The error of the localisation grows with 1/H, and the check passes with no iteration if it is
    about 0.3%. Correctors decay more slowly along channels, so the contrast may add layers too. In
    3D a layer costs more than the iterations that it saves, but hats that do not fit the mesh need
    two. If the solver is `iterating` in any case, further layers save nothing.
    """
    mesh = problem.mesh
    published = paper_layers(mesh.relative_width, mesh.refinement)
    if preset == "paper":
        return published
    if mesh.dim == 3:
        return max(1 if mesh.has_jumps or iterating else 2, published - 1)
    least = max(2, published - 1)
    if iterating:
        return least
    contrast = outer_contrast(mesh, problem.coefficient_values, problem.active)
    return max(
        layers_for_width(mesh.relative_width, mesh.refinement),
        least + layers_for_contrast(contrast),
    )


def _settings(
    system: FineSystem, shown: Mapping[str, Any], is_plain: bool, corrects_own: bool
) -> Settings:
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
        is_plain=is_plain,
        corrects_own_source=corrects_own,
    )
    if is_ideal and settings.tolerance is not None:
        raise InputError(NO_PATCHES)
    if is_ideal and settings.patch_solver:
        warn('patch_solver has no effect, as layers="ideal" has no patches.')
    elif settings.patch_solver and not isinstance(system, LatticeSystem):
        raise InputError("patch_solver 'submesh' is for the lattice, not for a user's fine mesh.")
    elif settings.patch_solver and system.problem.exchanges:
        system.problem.require_plain("patch_solver 'submesh'")

    wells = system.wells
    names = [wells.listed[i].name for i in np.unique(wells.well_of[wells.outside])]
    if names and is_plain and not (settings.tolerance or system.leaks or settings.well_responses):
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


def _was_plain(file: OfflineFile, dim: int) -> bool:
    """Tell whether a file is the plain method's. If it does not say, its settings show a choice."""
    if file.method["preset"] == "paper":
        return True
    return bool(file.defaults.get("plain", dim == 2 and file.method["layers"] == 1))


def _from_file(
    file: OfflineFile,
    system: FineSystem,
    settings: Settings,
    options: PetscOptions,
    well_model: str,
) -> Solver:
    """Read an offline stage, and bring one of release 0.1.0 up to date. Collective."""
    # That release left the pinches open. The patches that see one are solved again.
    unpinched = system.with_coefficient_rows(system.problem.coefficient_values)
    if system.coefficient is not unpinched.coefficient and not file.mismatch(unpinched):
        system = fine_system(system.problem, system.penalty, well_model, unpinched)
        space = load_space(file, unpinched, settings, options).updated(system)
        return Solver(space, settings, options)
    if not _is_outdated(file, system):
        return Solver.of(system, settings, options, file=file)
    system.decomposition = system.decomposition.interpolating("clement")
    return Solver.of(system, settings, options)


class FELOD(ProblemSolver):
    """Fine finite elements in Ω₁ and LOD elsewhere. The constructor is the offline stage.

    Each solution is checked against the fine problem, and iterated as far as the check asks: to 1%
    in energy, and 3% of its range at every node. `Solution.error` has the bound.

    Args:
        problem: The problem.
        preset: "default", or "paper" for the method exactly as published, with no check.
        layers: L, the rings of coarse cells around each cluster, or "ideal" for no localisation.
            With no `tolerance`, it asks for the plain method, with no check.
            Default: chosen from H, h and the contrast of A.
        cluster_size: The width of a cluster in coarse cells; 0 gives each cell its own patch.
        penalty: γ₀.
        interpolation: The C of (3.3), whose kernel the correctors lie in: "clement", "projection"
            for the mean of the cells' L² projections, or a function from `hats` to a PETSc matrix
            of your own. Its rows must stay within the coarse cells of their hats.
        patch_solver: "condensed", or "submesh" to assemble the UFL forms on each patch.
        source_correctors: Correct every source, which leaves only the localisation error. Each
            new one then costs a pass over the patches. The default corrects the problem's own.
        tolerance: The relative energy error against the fine solution to reach, in place of 1%.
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

    def __init__(
        self,
        problem: DiffusionProblem,
        *,
        preset: str = "default",
        layers: int | str | None = None,
        cluster_size: int | None = None,
        penalty: float = 10.0,
        interpolation: Interpolation = "clement",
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
        warn_of_unused(system)
        if str(layers) == "ideal":
            warn_of_no_effect('layers="ideal" has no patches', cluster_size=cluster_size)
        if system.dim == 2 and not problem.wells:
            warn_of_no_effect("the problem has no wells", well_responses=well_responses)
        is_plain = layers is not None or preset == "paper"
        iterating = tolerance is not None or system.leaks
        corrects_own = (iterating or not is_plain) and not system.leaks
        chosen: Interpolation | None = require_interpolation(interpolation)
        if (file := self._file) is not None:
            chosen = file.interpolation
            is_plain = layers is not None or _was_plain(file, system.dim)
            layers, corrects_own = file.method["layers"], file.defaults.get("own_source", False)
        system.decomposition = system.decomposition.interpolating(chosen)
        if layers is None:
            layers = default_layers(problem, preset, iterating=iterating)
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
            settings = _settings(system, shown, is_plain, corrects_own)
            shown |= {"layers": settings.layers or layers, "cluster_size": settings.cluster_size}
            if file is not None:
                engine = _from_file(file, system, settings, options, well_model)
            else:
                kind = IdealSolver if settings.layers is None else Solver
                engine = kind.of(system, settings, options, progress)
            super().__init__(engine, shown)

    @functools.cached_property
    def forms(self) -> Forms:
        """The UFL forms of the fine problem, on the submeshes of Ω₁ and Ω₂."""
        self.problem.require_plain("`forms`")
        return cast(FineSystem, self.engine.model).forms()

    def _header(self) -> Header:
        settings = self.engine.settings
        defaults: dict[str, object] = {
            "well_responses": settings.well_responses,
            "plain": self.tolerance is None,
            "own_source": settings.corrects_own_source,
        }
        return {key: self.settings[key] for key in _STORED}, defaults

    @classmethod
    def load(cls, path: PathLike, problem: DiffusionProblem, **options: Any) -> Self:
        """Make a solver from a saved offline stage.

        Args:
            path: The file.
            problem: A problem with the same mesh, coefficient and fixed parts of the boundary.
            **options: As for the constructor. The file gives `preset`, `layers`, `cluster_size`,
                `penalty` and a named `interpolation`; one that is given here must agree with it.
                It also tells whether the method is plain,
                and the default of `well_responses`. Those are solved again.
        """
        require_diffusion(problem)
        wanted = {key: options.get(key) for key in _STORED}
        file = OfflineFile(path, problem.mesh.comm, wanted, options.get("interpolation"))
        if options.get("well_responses") is None:
            options["well_responses"] = file.defaults.get("well_responses", False)
        return cls._loaded(file, problem, options | file.method | {"layers": options.get("layers")})
