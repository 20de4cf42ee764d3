"""A source with correctors of its own leaves only the error of localisation.

    -∇·(A∇u) = 1   in the unit square,      u = 0 on its boundary,

as in the paper's Table 1. Without them, more layers stop helping at an error of the order of H.
With them the error keeps falling exponentially, and each new source costs a pass over the patches.
"""

from drawing import curves, options, table
from media import oscillating, unit_square

import felod_dolfinx as felod

given = options(__doc__)

# Step 1: the problem, and its fine solution to measure against.
region = felod.in_boxes([[[0.25, 0.25], [0.375, 0.375]]])
mesh = felod.TwoScaleMesh(unit_square(8), refinement=16, fine_region=region)
problem = felod.DiffusionProblem(mesh, oscillating(1 / 5), source=1.0)
reference = felod.solve_reference(problem)

# Step 2: solve both ways. cluster_size=0 gives each coarse cell its own patch, as in the paper.
layers, errors = [1, 3, 5, 7, 9, 11, 13], {"plain": [], "with source correctors": []}
for L in layers:
    for found, corrected in zip(errors.values(), (False, True), strict=True):
        solver = felod.FELOD(problem, layers=L, cluster_size=0, source_correctors=corrected)
        found.append(felod.relative_errors(solver.solve(), reference).energy)

table("Energy error", ["L", *errors], zip(layers, *errors.values(), strict=True))
lines = {name: (layers, found) for name, found in errors.items()}
curves(given.out / "source_correctors.png", {"Energy error": lines}, xlabel="layers")
