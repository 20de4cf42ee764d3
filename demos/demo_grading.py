r"""
Grading towards a corner
========================

Grading Ω₁ towards a re-entrant corner restores the rate of convergence. In the L-shaped domain,

.. math::
    -\Delta u = 0 \quad \text{has the solution} \quad u = r^{2/3} \sin(2\theta / 3).

On even meshes its energy error falls only like :math:`h^{2/3}`.
"""

from mpi4py import MPI

import dolfinx
import matplotlib.figure
import numpy as np
import ufl
from drawing import curves, mesh_map, options, save, table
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


given = options()
refinements, errors = [8, 16, 32, 64] if given.full else [4, 8, 16], {"even": [], "graded": []}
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

# Step 3: the picture. In 2D, the rate 1 in h is the slope -1/2 against the unknowns.
figure = matplotlib.figure.Figure((10.5, 4.6), layout="constrained")
zoom, rates = figure.subplots(1, 2)
mesh_map(zoom, mesh.fine, (0.5, 0.5), reach=4 / (8 * refinement))
zoom.set_title("The graded mesh at the corner")
lines = {name: np.transpose(found) for name, found in errors.items()}
unknowns, graded = lines["graded"]
rates.plot(unknowns, 0.8 * graded[0] * (unknowns / unknowns[0]) ** -0.5, "k:", label="rate 1 in h")
labels = {"xlabel": "fine unknowns", "ylabel": "relative energy error", "xscale": "log"}
curves(rates, lines, title="The error against the exact solution", **labels)
save(figure, given.out / "grading.png")
