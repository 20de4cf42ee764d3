r"""
How good is the solution?
=========================

You can estimate its error, or ask for a tolerance, and neither way needs the fine solution. The
medium has the channels and inclusions of the paper's Example 3:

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

# Step 1: solve, and draw where the error is estimated to be.
solutions = {None: felod.FELOD(problem).solve()}
plot_estimate(given.out / "estimate.png", solutions[None], felod.estimate_error(solutions[None]))

# Step 2: with a tolerance, conjugate gradients go on from there towards the fine solution.
for tolerance in (1e-3, 1e-5, 1e-8):
    solutions[tolerance] = felod.FELOD(problem, tolerance=tolerance).solve()

# Step 3: only to show that both are right, solve the fine problem.
reference, rows = felod.solve_reference(problem), []
for tolerance, solution in solutions.items():
    estimate, error = felod.estimate_error(solution), felod.relative_errors(solution, reference)
    rows.append([tolerance, solution.iterations, estimate.energy, error.energy])
table("Energy error", ["tolerance", "iterations", "estimate", "true error"], rows)
