"""A fine mesh at the wells alone: Ω₁ has a refinement of its own.

    -∇·(A∇u) = δ(x - P₂) - δ(x - P₁)   in the unit square,      u = 0 on its boundary,

with the periodic A of the paper's Example 4. Most of a bore pressure's error arises near the well.
The penalty on Γ joins meshes that do not match, so Ω₂ may stay coarser.
"""

import numpy as np
from drawing import options, table
from media import unit_square

import felod_dolfinx as felod
from felod_dolfinx.plots import plot_solution

given = options(__doc__)
count = 64 if given.full else 16
wells = [
    felod.Well("1", (0.25, 0.75), radius=1e-5, rate=-1.0),
    felod.Well("2", (0.75, 0.25), radius=1e-5, rate=1.0),
]
coarse, region = unit_square(count), felod.around(wells, layers=1)


def A(x: np.ndarray) -> np.ndarray:
    """Return the coefficient, which has one period in each coarse square."""
    return 1 / np.prod(2 + 1.5 * np.sin(2 * np.pi * count * x[:2]), axis=0)


# Step 1: solve on meshes that match, and on one that is finer in Ω₁ and coarser elsewhere.
meshes = {f"{n} everywhere": felod.TwoScaleMesh(coarse, n, region) for n in (8, 16, 32)}
meshes["14, and 48 in Ω₁"] = felod.TwoScaleMesh(coarse, 14, region, fine_refinement=48)
pressures, sizes = {}, {}
for name, mesh in meshes.items():
    solver = felod.FELOD(felod.DiffusionProblem(mesh, A, wells=wells))
    solution = solver.solve()
    pressures[name], sizes[name] = solution.wells["2"].pressure, solver.dofs["fine"]
plot_solution(given.out / "nonmatching.png", solution)

# Step 2: the matching meshes' error falls like h², which gives the limit by extrapolation.
limit = (4 * pressures["32 everywhere"] - pressures["16 everywhere"]) / 3
rows = [[name, sizes[name], f"{p:.5f}", abs(p / limit - 1)] for name, p in pressures.items()]
table(f"The injector's pressure; its limit is {limit:.5f}", ["H/h", "unknowns", "p", "error"], rows)
