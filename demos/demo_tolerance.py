"""How good is the solution? Estimate its error without the reference, or ask for a tolerance."""

from drawing import options
from paper import channel_field, channel_region, table, unit_square

import felod_dolfinx as felod
from felod_dolfinx.plots import plot_estimate

given = options(__doc__)
count, refinement = (32, 32) if given.full else (8, 16)
mesh = felod.TwoScaleMesh(unit_square(count), refinement, channel_region(count))
problem = felod.DiffusionProblem(mesh, channel_field(count), source=1.0)
reference = felod.solve_reference(problem)  # only to show that the estimates are right

rows = []
for tolerance in (None, 1e-3, 1e-5, 1e-8):
    solution = felod.FELOD(problem, tolerance=tolerance).solve()
    estimate = felod.estimate_error(solution)
    rows.append(
        [
            tolerance,
            solution.iterations,
            estimate.energy,
            felod.relative_errors(solution, reference).energy,
        ]
    )
    if tolerance is None:
        plot_estimate(given.out / "estimate.png", solution, estimate)
table("The channel example", ["tolerance", "iterations", "estimate", "true error"], rows)
