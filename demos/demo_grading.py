"""Grading Ω₁ towards the corner of the L-shaped domain, against the exact singular solution."""

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl
from drawing import options
from paper import l_shape, table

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


rows = []
for refinement in (8, 16, 32, 64) if options(__doc__).full else (8, 16):
    row = [f"1/{8 * refinement}"]
    for towards in ((), "corners"):
        mesh = felod.TwoScaleMesh(
            l_shape(8), refinement, felod.around("corners"), refine_towards=towards, extra_levels=8
        )
        solver = felod.FELOD(
            felod.DiffusionProblem(mesh, 1.0, boundary={"default": felod.FixedValue(exact)}),
            layers=4,
        )
        row += [solver.dofs["fine"], energy_error(solver.solve().u)]
    rows.append(row)
table(
    "Energy error on the L-shaped domain",
    ["h", "unknowns", "error", "graded: unknowns", "error"],
    rows,
)
