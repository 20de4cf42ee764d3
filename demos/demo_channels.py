"""Thin channels of high contrast, with fine elements along them. The paper's Example 3.

    -∇·(A∇u) = 1   in the unit square,      u = 0 on its boundary,

where A is 1e5 in two channels, 8e4 in small inclusions, and 1 elsewhere. Correctors decay slowly
along a channel, so the channels go into Ω₁.
"""

import published
from drawing import options
from media import channel_field, channel_region, unit_square

import felod_dolfinx as felod
from felod_dolfinx.comparison import FEOMsPGM
from felod_dolfinx.plots import plot_solution

given = options(__doc__)
count, refinement = (32, 32) if given.full else (8, 16)

# Step 1: the problem. felod.around_channels would find a like region from the coefficient.
coarse, A = unit_square(count), channel_field(count)
mesh = felod.TwoScaleMesh(coarse, refinement, fine_region=channel_region(count))
problem = felod.DiffusionProblem(mesh, A, source=1.0)

# Step 2: solve it, and draw the result.
solution = felod.FELOD(problem).solve()
plot_solution(given.out / "channels.png", solution)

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
published.error_table("Example 3", errors)
