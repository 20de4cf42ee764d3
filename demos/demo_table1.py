"""Example 1, Table 1: how the error depends on the number of layers. It has one size only."""

from drawing import options
from paper import table, table1_problem

import felod_dolfinx as felod
from felod_dolfinx.plots import plot_error, plot_solution

PUBLISHED = {
    1: (0.1360, 0.2929e-1, 0.2580e-1, 0.1429e-1),
    2: (0.7361e-1, 0.1127e-1, 0.5881e-2, 0.1371e-2),
    3: (0.5712e-1, 0.8685e-2, 0.1453e-2, 0.1712e-3),
    6: (0.5534e-1, 0.8625e-2, 0.2586e-4, 0.6106e-5),
    10: (0.5509e-1, 0.8570e-2, 0.5213e-6, 0.1604e-6),
    "ideal": (0.5509e-1, 0.8569e-2, 0.5984e-13, 0.2713e-13),
}

out = options(__doc__).out
problem = table1_problem()

for preset in ("paper", "default"):
    # The presets differ in their interface terms, so each has its own fine solution.
    reference = felod.solve_reference(problem, preset=preset)
    rows = []
    for layers, published in PUBLISHED.items():
        solution = felod.FELOD(problem, preset=preset, layers=layers).solve()
        errors = felod.relative_errors(solution, reference)
        rows.append(
            [
                layers,
                errors.energy,
                errors.l2,
                errors.fine_region.energy,
                errors.fine_region.l2,
                *published,
            ]
        )
    norms = ["energy", "L²", "energy in Ω₁", "L² in Ω₁"]
    table(f"Table 1, preset {preset}", ["L", *norms, f"paper: {norms[0]}", *norms[1:]], rows)

# The ideal method's error vanishes in Ω₁: the paper's Proposition 1.
plot_solution(out / "table1.png", solution)
plot_error(out / "table1_error.png", solution, reference)
