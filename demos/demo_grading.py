"""Grading Ω₁ towards a re-entrant corner restores the rate of convergence.

    -Δu = 0   in the L-shaped domain,      u = r^(2/3) sin(2θ/3) on its boundary.

That function is the exact solution. On even meshes the energy error falls only like h^(2/3).
"""

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl
from drawing import curves, options, table
from media import l_shape

import felod_dolfinx as felod


def exact(x: np.ndarray) -> np.ndarray:
    """Return r^(2/3) sin(2θ/3) about the corner."""
    angle = np.mod(np.arctan2(x[1] - 0.5, x[0] - 0.5) + 1e-9, 2 * np.pi) - 1e-9
    return np.hypot(x[0] - 0.5, x[1] - 0.5) ** (2 / 3) * np.sin(2 * angle / 3)


def energy_error(u: dolfinx.fem.Function) -> float:
    """Return the relative error of the gradient."""
    x = ufl.SpatialCoordinate(u.function_space.mesh) - ufl.as_vector([0.5, 0.5])
    angle = ufl.atan2(-x[1], -x[0]) + np.pi
    slope = (
        2 / 3 * ufl.dot(x, x) ** (-1 / 6) * ufl.as_vector([-ufl.sin(angle / 3), ufl.cos(angle / 3)])
    )
    forms = [
        dolfinx.fem.form(ufl.dot(v, v) * ufl.dx(degree=6)) for v in (ufl.grad(u) - slope, slope)
    ]
    error, size = (MPI.COMM_WORLD.allreduce(dolfinx.fem.assemble_scalar(form)) for form in forms)
    return float(np.sqrt(error / size))


given = options(__doc__)
refinements, errors = [8, 16, 32, 64] if given.full else [8, 16], {"even": [], "graded": []}
for refinement in refinements:
    for found, towards in zip(errors.values(), ((), "corners"), strict=True):
        # Step 1: put the corner into Ω₁, and halve the cells there up to eight times more.
        region = felod.around("corners")
        mesh = felod.TwoScaleMesh(
            l_shape(8), refinement, region, refine_towards=towards, extra_levels=8
        )
        # Step 2: solve, with enough layers that the fine mesh's error is what remains.
        problem = felod.DiffusionProblem(mesh, 1.0, boundary={"default": felod.FixedValue(exact)})
        solver = felod.FELOD(problem, layers=4)
        found.append((solver.dofs["fine"], energy_error(solver.solve().u)))

rows = [[f"1/{8 * n}", *a, *b] for n, a, b in zip(refinements, *errors.values(), strict=True)]
table("Energy error", ["h", "unknowns", "error", "graded: unknowns", "error"], rows)
lines = {name: np.transpose(found) for name, found in errors.items()}
curves(given.out / "grading.png", {"Energy error": lines}, log="xy", xlabel="fine unknowns")
