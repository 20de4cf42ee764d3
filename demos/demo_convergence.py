"""How does the error fall with H? The convergence study of the paper's Example 1.

    -∇·(A∇u) = 1   in the unit square,      u = 0 on its boundary,

for a periodic A₁, inclusions A₂ and a log-normal A₃, at a fixed h. With L = ⌈L₀ |log₁₀ √(Hh)|⌉
layers and L₀ large enough, the paper proves errors like H in energy and H² in L².
"""

import math

import numpy as np
from drawing import curves, options, table
from media import channel_field, oscillating, random_field, unit_square

import felod_dolfinx as felod

given = options(__doc__)
fine, counts = (512, [4, 8, 16, 32]) if given.full else (64, [4, 8, 16])
coefficients = {
    "A₁": oscillating(1 / 20 if given.full else 1 / 5),
    "A₂": channel_field(fine // 16, channels=False),
    "A₃": random_field(fine, seed=1),
}

# Step 1: on each coarse mesh, solve with each method and measure against the fine solution.
errors: dict[str, dict[str, list]] = {name: {} for name in coefficients}
for count in counts:
    # Ω₁ is (1/4, 3/8)², or at H = 1/4 the one square that holds it.
    region = felod.in_boxes([[[0.25, 0.25], [max(0.375, 0.25 + 1 / count)] * 2]])
    mesh = felod.TwoScaleMesh(unit_square(count), fine // count, region)
    for name, A in coefficients.items():
        problem = felod.DiffusionProblem(mesh, A, source=1.0)
        reference = {p: felod.solve_reference(problem, preset=p) for p in ("paper", "default")}
        methods = {"default": ("default", None), "ideal": ("paper", "ideal")}
        for factor in (1, 0.5, 1.5, 3) if name == "A₁" else (1,):
            methods[f"L₀ = {factor}"] = "paper", math.ceil(factor * math.log10(count * fine) / 2)
        for method, (preset, layers) in methods.items():
            solution = felod.FELOD(problem, preset=preset, layers=layers).solve()
            found = felod.relative_errors(solution, reference[preset])
            errors[name].setdefault(method, []).append((found.energy, found.l2))

# Step 2: draw the energy errors, and fit the slopes.
H, panels, rows = 1 / np.array(counts), {}, []
for name, methods in errors.items():
    panels[name] = {method: (H, np.array(found)[:, 0]) for method, found in methods.items()}
    for method, found in methods.items():
        slopes = np.polyfit(np.log(H), np.log(found), 1)[0]
        rows.append([name, method, *np.array(found)[:, 0], *slopes.round(2)])
curves(given.out / "convergence.png", panels, log="xy", xlabel="H", ylabel="energy error")
header = ["A", "method", *(f"energy, H = 1/{count}" for count in counts), "slope", "L² slope"]
table(f"Convergence at h = 1/{fine}", header, rows)
