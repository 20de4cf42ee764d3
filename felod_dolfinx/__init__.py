"""FE-LOD for FEniCSx: rough diffusion problems with wells, corners and channels."""

# ruff: noqa: F405
import importlib
from typing import TYPE_CHECKING, Any

try:
    from mpi4py import MPI as _MPI  # noqa: F401, I001  (some DOLFINx builds need it first)
    import dolfinx as _dolfinx  # noqa: F401
    import petsc4py as _petsc4py  # noqa: F401
except ModuleNotFoundError as error:
    raise ImportError(
        f"felod_dolfinx needs DOLFINx 0.11 with petsc4py, and '{error.name}' is missing. Install "
        "DOLFINx from conda-forge, Spack or its Docker image, or get a binary build by installing "
        "this package with its extra: pip install '.[dolfinx]' in its source folder."
    ) from error

from felod_dolfinx.forms.linear_problem import LinearProblem
from felod_dolfinx.forms.nonlinear_problem import NonlinearProblem
from felod_dolfinx.runtime.exceptions import FelodError, FelodWarning, InputError, SolverError

if TYPE_CHECKING:
    from felod_dolfinx.names import *  # noqa: F403

__version__ = "0.1.0"

__all__ = [
    "Conductance",
    "DiffusionProblem",
    "Elastic",
    "FELOD",
    "FelodError",
    "FelodWarning",
    "FixedFlux",
    "FixedValue",
    "Grid",
    "InputError",
    "LinearProblem",
    "NonlinearProblem",
    "Preconditioner",
    "ReferenceSolver",
    "Region",
    "Series",
    "Solution",
    "SolverError",
    "TwoScaleMesh",
    "VolumeProblem",
    "VolumeSolver",
    "Well",
    "around",
    "around_channels",
    "buckling_loads",
    "coarse_cell_function",
    "darcy_flux",
    "effective_permeability",
    "effective_tensor",
    "estimate_error",
    "fine_mesh_error",
    "flow_bounds",
    "in_boxes",
    "lognormal_field",
    "lowest_eigenpairs",
    "mesh_of_image",
    "reduced_model",
    "relative_errors",
    "solve_harmonic",
    "solve_reference",
    "solve_transient",
    "solve_waves",
]


def __getattr__(name: str) -> Any:
    """Load the multiscale method on first use: that takes longer than a small script's solve."""
    if name in ("io", "plots"):
        return importlib.import_module(f"felod_dolfinx.{name}")
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module("felod_dolfinx.names"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
