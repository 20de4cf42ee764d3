"""FE-LOD for FEniCSx: rough diffusion problems with wells, corners and channels."""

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

from felod_dolfinx.mesh.regions import Region, around, in_boxes
from felod_dolfinx.mesh.two_scale import TwoScaleMesh
from felod_dolfinx.models.volumes.problem import VolumeProblem
from felod_dolfinx.problem.boundary import Conductance, FixedFlux, FixedValue
from felod_dolfinx.problem.channels import around_channels
from felod_dolfinx.problem.diffusion import DiffusionProblem
from felod_dolfinx.problem.functions import coarse_cell_function
from felod_dolfinx.problem.grid import Grid
from felod_dolfinx.problem.random_field import lognormal_field
from felod_dolfinx.problem.well import Well
from felod_dolfinx.results.bounds import flow_bounds
from felod_dolfinx.results.eigen import lowest_eigenpairs
from felod_dolfinx.results.errors import relative_errors
from felod_dolfinx.results.estimate import estimate_error, fine_mesh_error
from felod_dolfinx.results.flux import darcy_flux
from felod_dolfinx.results.permeability import effective_permeability
from felod_dolfinx.results.transient import solve_transient
from felod_dolfinx.runtime.exceptions import FelodError, FelodWarning, InputError, SolverError
from felod_dolfinx.solve.felod import FELOD
from felod_dolfinx.solve.linear_problem import LinearProblem
from felod_dolfinx.solve.reference import ReferenceSolver, solve_reference
from felod_dolfinx.solve.solution import Solution
from felod_dolfinx.solve.volume_solver import VolumeSolver

__version__ = "0.1.0"

__all__ = [
    "Conductance",
    "DiffusionProblem",
    "FELOD",
    "FelodError",
    "FelodWarning",
    "FixedFlux",
    "FixedValue",
    "Grid",
    "InputError",
    "LinearProblem",
    "ReferenceSolver",
    "Region",
    "Solution",
    "SolverError",
    "TwoScaleMesh",
    "VolumeProblem",
    "VolumeSolver",
    "Well",
    "around",
    "around_channels",
    "coarse_cell_function",
    "darcy_flux",
    "effective_permeability",
    "estimate_error",
    "fine_mesh_error",
    "flow_bounds",
    "in_boxes",
    "lognormal_field",
    "lowest_eigenpairs",
    "relative_errors",
    "solve_reference",
    "solve_transient",
]
