"""FE-LOD for FEniCSx: elliptic problems with rough coefficients and singularities."""

# ruff: noqa: E402, F405
import importlib
from typing import TYPE_CHECKING, Any

from felod_dolfinx.runtime import stack as _stack

_stack.require_dolfinx()
_stack.find_room_for_caches()

from felod_dolfinx.forms.linear_problem import LinearProblem
from felod_dolfinx.forms.nonlinear_problem import NonlinearProblem
from felod_dolfinx.runtime.exceptions import FelodError, FelodWarning, InputError, SolverError

if TYPE_CHECKING:
    from felod_dolfinx.names import *  # noqa: F403

__version__ = "0.2.0"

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
