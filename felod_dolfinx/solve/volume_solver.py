"""The solver of a finite volume problem."""

from typing import Any, Self, cast

import dolfinx
import numpy as np

from felod_dolfinx.decomposition.coarse_grid import CoarseLike
from felod_dolfinx.decomposition.interpolation import Interpolation, require_interpolation
from felod_dolfinx.linalg.options import Options
from felod_dolfinx.lod.localization import default_cluster_size
from felod_dolfinx.lod.settings import Settings
from felod_dolfinx.lod.storage import Header, OfflineFile
from felod_dolfinx.mesh.regions import RegionLike
from felod_dolfinx.models.volumes.model import VolumeModel
from felod_dolfinx.models.volumes.network import Network
from felod_dolfinx.models.volumes.problem import VolumeProblem
from felod_dolfinx.models.volumes.regions import numbered_groups
from felod_dolfinx.runtime.atomic import PathLike
from felod_dolfinx.runtime.exceptions import InputError, require_choice, require_whole
from felod_dolfinx.runtime.progress import Progress
from felod_dolfinx.solve.problem_solver import ProblemSolver, solving
from felod_dolfinx.solve.solver import Solver

#: The fewest cells across a coarse one; with fewer, its hats are nearly dependent.
_THINNEST = 2.5


def _default_coarse(network: Network) -> list[int]:
    """Return about as many coarse cells as each has cells, but at most 32² or 5³ in each.

    In 3D they are as near to cubes as may be, in coordinates that make the rock isotropic.
    """
    shape = np.array(network.shape)
    dim = (shape > 1).sum() or 1
    ratios = np.full(len(shape), np.clip(shape.prod() ** (0.5 / dim), 3, 5 if dim == 3 else 32))
    if dim == 3:
        widths = np.array([np.ptp(faces) for faces in network.faces]) / shape
        wanted, mean = np.sqrt(network.typical_tensor.diagonal()) / widths, ratios[0]
        for _ in range(50):  # the factor that keeps the cells' number within the limits
            wanted *= mean / np.clip(wanted, _THINNEST, 2 * mean).prod() ** (1 / 3)
        ratios = np.clip(wanted, _THINNEST, 2 * mean)
    return [max(1, round(count)) for count in (shape / ratios).tolist()]


def _require_volumes(problem: VolumeProblem) -> None:
    if not isinstance(problem, VolumeProblem):
        raise InputError(f"A VolumeProblem is needed, not {type(problem).__name__}.")


def _multiscale(dim: int, layers: int, tolerance: float | None, is_plain: bool) -> Settings:
    """Return the settings of the multiscale solver. The plain method corrects all sources."""
    return Settings(
        layers=require_whole("layers", layers, 1),
        cluster_size=max(2 * min(layers, 2), default_cluster_size(dim, layers)),
        source_correctors=is_plain and tolerance is None,
        tolerance=tolerance,
        well_responses=dim == 3,  # the multiscale space misses much of them there
        keeps_responses=True,
        is_plain=is_plain,
        corrects_own_source=True,
    )


class VolumeSolver(ProblemSolver):
    """Solves a `VolumeProblem`. The constructor is the offline stage.

    Args:
        problem: The problem.
        solver: "multiscale" for FE-LOD, or "fine". "auto" is the first if any of the next five
            arguments is given, and else the second.
        coarse: The coarse cells along each axis. Default: chosen from the grid's size.
        fine_region: Ω₁, as a `Region`, a marker function of the cells' midpoints, or "wells".
        layers: The rings of coarse cells around each cluster. With no `tolerance`, it asks for the
            plain method, with no check. Default: 3 in 2D, and 2 in 3D.
        tolerance: The relative energy error against the fine solution to reach. Default: 1%.
        interpolation: As for `FELOD`. The cells' masses are weighed by their transmissibilities.
        petsc_options: KSP options, as for `FELOD`. The fine solver is the ``reference_`` one.
        petsc_options_prefix: As for `FELOD`.
        progress: As for `FELOD`.

    Attributes:
        settings, dofs, patches_solved: As for `FELOD`.

    Note:
        The constructor and all methods are collective.
    """

    def __init__(
        self,
        problem: VolumeProblem,
        *,
        solver: str = "auto",
        coarse: CoarseLike = None,
        fine_region: RegionLike | str = None,
        layers: int | None = None,
        tolerance: float | None = None,
        interpolation: Interpolation = "clement",
        petsc_options: Options | None = None,
        petsc_options_prefix: str | None = None,
        progress: Progress | None = None,
    ) -> None:
        _require_volumes(problem)
        chosen = any(each is not None for each in (coarse, fine_region, layers, tolerance))
        chosen |= require_interpolation(interpolation) != "clement"
        if require_choice("solver", solver, ("auto", "multiscale", "fine")) == "fine" and chosen:
            raise InputError(
                "The fine solver takes no coarse, fine_region, layers, tolerance or interpolation."
            )
        shown: dict[str, object] = {"solver": "fine"}
        with solving(problem.comm, petsc_options, petsc_options_prefix) as options:
            if chosen or solver == "multiscale":
                is_plain, usual = layers is not None, 5 - problem.dim - (tolerance is not None)
                if (file := self._file) is not None:
                    is_plain, usual = (
                        is_plain or file.defaults.get("plain", False),
                        file.method["layers"],
                    )
                layers = usual if layers is None else layers
                settings = _multiscale(problem.dim, layers, tolerance, is_plain)
                coarse = _default_coarse(problem.network) if coarse is None else coarse
                model = VolumeModel(problem, coarse, fine_region)
                model.decomposition = model.decomposition.interpolating(
                    interpolation if file is None else file.interpolation
                )
                shown = {"solver": "multiscale", "coarse": coarse, "layers": settings.layers}
            else:
                settings, model = Settings(keeps_responses=True), VolumeModel(problem)
            super().__init__(Solver.of(model, settings, options, progress, self._file), shown)

    def _header(self) -> Header:
        coarse, model = self.settings["coarse"], cast(VolumeModel, self.engine.model)
        counts = None if isinstance(coarse, dolfinx.mesh.Mesh) else np.asarray(coarse).tolist()
        defaults = {"coarse": counts, "fine_region": model.fine_boxes.tolist()}
        defaults["plain"] = self.tolerance is None
        return {"model": "volumes", "layers": self.settings["layers"]}, defaults

    @classmethod
    def load(cls, path: PathLike, problem: VolumeProblem, **options: Any) -> Self:
        """Make a multiscale solver from a saved offline stage.

        Args:
            path: The file.
            problem: A problem with the same cells, coefficient, wells and conductances. Its
                source, levels and the wells' controls may differ.
            **options: As for the constructor. The file gives `layers`, `fine_region`, and `coarse`
                unless that was a mesh; one that is given here must agree with it.
        """
        _require_volumes(problem)
        kinds = "auto", "multiscale"
        require_choice("solver, with an offline file,", options.get("solver", "auto"), kinds)
        wanted = {"model": "volumes", "layers": options.get("layers")}
        file = OfflineFile(path, problem.comm, wanted, options.get("interpolation"))
        region = numbered_groups(file.defaults.get("fine_region", []))
        given = {"coarse": file.defaults.get("coarse"), "fine_region": region}
        given |= {key: value for key, value in options.items() if value is not None}
        if given["coarse"] is None:
            raise InputError(f"{path} was made with a coarse mesh. Give that as `coarse`.")
        return cls._loaded(file, problem, given)
