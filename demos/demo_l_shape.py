"""A re-entrant corner in a random medium, with fine elements around it. The paper's Example 2.

    -∇·(A∇u) = 1   in the L-shaped domain,      u = 0 on its boundary,

where A is log-normal. The gradient of u is unbounded at the corner.
"""

import published
from drawing import options
from media import l_shape, random_field

import felod_dolfinx as felod
from felod_dolfinx.comparison import FEOMsPGM
from felod_dolfinx.plots import plot_solution

given = options(__doc__)
count, refinement = (32, 32) if given.full else (16, 8)

# Step 1: the problem. felod.around("corners") would find a like region from the mesh.
coarse, A = l_shape(count), random_field(count * refinement, seed=2)
region = felod.in_boxes([[[0.375, 0.375], [0.625, 0.625]]])
mesh = felod.TwoScaleMesh(coarse, refinement, fine_region=region)
problem = felod.DiffusionProblem(mesh, A, source=1.0)

# Step 2: solve it, and draw the result.
solution = felod.FELOD(problem).solve()
plot_solution(given.out / "l_shape.png", solution)

# Step 3: compare with the paper's methods. With no fine region, FE-LOD is plain LOD.
plain = felod.DiffusionProblem(felod.TwoScaleMesh(coarse, refinement), A, source=1.0)
fine, fine_as_published = (felod.solve_reference(problem, preset=p) for p in ("default", "paper"))
pairs = {
    "LODM": (felod.FELOD(plain, preset="paper").solve(), fine),
    "FE-OMsPGM": (FEOMsPGM(problem).solve(), fine),
    "FE-LODM": (felod.FELOD(problem, preset="paper").solve(), fine_as_published),
    "LODM, default": (felod.FELOD(plain).solve(), fine),
    "FE-LODM, default": (solution, fine),
}
errors = {name: felod.relative_errors(*pair) for name, pair in pairs.items()}
published.error_table("Example 2", errors)
published.error_table("Example 2, in Ω₁", {name: e.fine_region for name, e in errors.items()})
