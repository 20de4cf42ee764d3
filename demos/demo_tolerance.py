r"""
How good is the solution?
=========================

Each solution comes with a bound of its error, which needs no fine solution. An estimate shows where
the error sits, and a tolerance makes it smaller. The medium has the channels and inclusions of the
paper's Example 3:

.. math::
    -\nabla\cdot(A \nabla u) = 1 \quad \text{in } (0, 1)^2, \qquad u = 0 \quad \text{on its rim}.
"""

from drawing import options, table
from media import channel_field, channel_region, unit_square

import felod_dolfinx as felod
from felod_dolfinx.plots import plot_estimate

given = options()
count, refinement = (32, 32) if given.full else (8, 16)
mesh = felod.TwoScaleMesh(unit_square(count), refinement, channel_region(count))
problem = felod.DiffusionProblem(mesh, channel_field(count), source=1.0)

# Step 1: `layers` asks for the plain method. Draw where its error is estimated to be.
plain = felod.FELOD(problem, layers=2).solve()
plot_estimate(given.out / "estimate.png", plain, felod.estimate_error(plain, warn_above=1))

# Step 2: by default, conjugate gradients go on from there until the bound is below 1%.
solutions = {"plain": plain, "default": felod.FELOD(problem).solve()}
for tolerance in (1e-3, 1e-5, 1e-8):
    solutions[f"{tolerance:g}"] = felod.FELOD(problem, tolerance=tolerance).solve()

# Step 3: only to show that both are right, solve the fine problem.
reference, rows = felod.solve_reference(problem), []
for name, solution in solutions.items():
    estimate = felod.estimate_error(solution, warn_above=1).energy
    error = felod.relative_errors(solution, reference).energy
    rows.append([name, solution.iterations, solution.error, estimate, error])
table("Energy error", ["tolerance", "iterations", "bound", "estimate", "true error"], rows)
