"""How many layers do the correctors need? The paper's Example 1 and Table 1.

    -∇·(A∇u) = 1   in the unit square,      u = 0 on its boundary,

where A oscillates with the period 1/5. H = 1/8, h = 1/128, and Ω₁ = (1/4, 3/8)².
"""

import published
from drawing import options
from media import oscillating, unit_square

import felod_dolfinx as felod
from felod_dolfinx.plots import plot_error, plot_solution

out = options(__doc__).out

# Step 1: the coarse mesh, its refinement H/h, and the fine region.
region = felod.in_boxes([[[0.25, 0.25], [0.375, 0.375]]])
mesh = felod.TwoScaleMesh(unit_square(8), refinement=16, fine_region=region)
problem = felod.DiffusionProblem(mesh, oscillating(1 / 5), source=1.0)

# Step 2: solve with more and more layers. The presets differ in their terms on Γ, so each has its
# own fine solution.
for preset in ("paper", "default"):
    reference, errors = felod.solve_reference(problem, preset=preset), {}
    for layers in (1, 2, 3, 6, 10, "ideal"):
        solution = felod.FELOD(problem, preset=preset, layers=layers).solve()
        errors[layers] = felod.relative_errors(solution, reference)
    published.table_1(preset, errors)

# Step 3: draw the ideal method's error. It vanishes in Ω₁, which is the paper's Proposition 1.
plot_solution(out / "table1.png", solution)
plot_error(out / "table1_error.png", solution, reference)
