"""The public names that the package loads on first use."""

# ruff: noqa: F401
from felod_dolfinx.analysis.bounds import flow_bounds
from felod_dolfinx.analysis.effective import effective_tensor
from felod_dolfinx.analysis.errors import relative_errors
from felod_dolfinx.analysis.estimate import estimate_error, fine_mesh_error
from felod_dolfinx.analysis.flux import darcy_flux
from felod_dolfinx.analysis.permeability import effective_permeability
from felod_dolfinx.dynamics.buckling import buckling_loads
from felod_dolfinx.dynamics.eigenpairs import lowest_eigenpairs
from felod_dolfinx.dynamics.harmonic import solve_harmonic
from felod_dolfinx.dynamics.reduced_model import reduced_model
from felod_dolfinx.dynamics.waves import solve_waves
from felod_dolfinx.mesh.image import mesh_of_image
from felod_dolfinx.mesh.regions import Region, around, in_boxes
from felod_dolfinx.mesh.two_scale import TwoScaleMesh
from felod_dolfinx.models.volumes.problem import VolumeProblem
from felod_dolfinx.multilevel.preconditioner import Preconditioner
from felod_dolfinx.problem.boundary import Conductance, FixedFlux, FixedValue
from felod_dolfinx.problem.channels import around_channels
from felod_dolfinx.problem.diffusion import DiffusionProblem
from felod_dolfinx.problem.functions import coarse_cell_function
from felod_dolfinx.problem.grid import Grid
from felod_dolfinx.problem.phases import Elastic
from felod_dolfinx.problem.random_field import lognormal_field
from felod_dolfinx.problem.series import Series
from felod_dolfinx.problem.well import Well
from felod_dolfinx.solve.felod import FELOD
from felod_dolfinx.solve.reference import ReferenceSolver, solve_reference
from felod_dolfinx.solve.solution import Solution
from felod_dolfinx.solve.volume_solver import VolumeSolver
from felod_dolfinx.stepping.transient import solve_transient
