"""Example 1: convergence in H, for L = ⌈L₀ |log₁₀ √(Hh)|⌉ and for three coefficients."""

import math

import matplotlib.figure
import numpy as np
from drawing import options, save
from paper import channel_field, oscillating, random_field, table, unit_square

import felod_dolfinx as felod

given = options(__doc__)
fine, counts = (512, [4, 8, 16, 32]) if given.full else (64, [4, 8, 16])
coefficients = {
    "A₁": oscillating(1 / 20 if given.full else 1 / 5),
    "A₂": channel_field(fine // 16, channels=False),
    "A₃": random_field(fine, seed=1),
}
# Each curve is a coefficient and a factor L₀, or "ideal", or "default" for that preset.
curves = [("A₁", 0.5), ("A₁", 1.5), ("A₁", 3.0)] + [
    (a, kind) for a in coefficients for kind in (1.0, "ideal", "default")
]
errors: dict[tuple, list] = {curve: [] for curve in curves}

for count in counts:
    # Ω₁ is (1/4, 3/8)², or at H = 1/4 the one square that holds it.
    region = felod.in_boxes([[[0.25, 0.25], [max(0.375, 0.25 + 1 / count)] * 2]])
    mesh = felod.TwoScaleMesh(unit_square(count), fine // count, region)
    for name, coefficient in coefficients.items():
        problem = felod.DiffusionProblem(mesh, coefficient, source=1.0)
        references = {
            preset: felod.solve_reference(problem, preset=preset) for preset in ("paper", "default")
        }
        for kind in (kind for a, kind in curves if a == name):
            preset, layers = ("default", None) if kind == "default" else ("paper", kind)
            if isinstance(kind, float):
                layers = math.ceil(kind * math.log10(math.sqrt(count * fine)))
            solver = felod.FELOD(problem, preset=preset, layers=layers)
            found = felod.relative_errors(solver.solve(), references[preset])
            errors[name, kind].append((found.energy, found.l2))

sizes = 1 / np.array(counts)
figure = matplotlib.figure.Figure((12, 7), layout="constrained")
grid, rows = figure.subplots(2, 3, sharex=True), []
for name, kind in sorted(curves, key=str):
    label = f"L₀ = {kind}" if isinstance(kind, float) else kind
    values = np.array(errors[name, kind])
    slopes = np.polyfit(np.log(sizes), np.log(values), 1)[0]
    rows.append(
        [name, label, *values[:, 0], *slopes.round(2), "1, 2" if kind in (1.0, 1.5) else ""]
    )
    for axes, column in zip(grid[:, list(coefficients).index(name)], values.T, strict=True):
        axes.loglog(
            sizes,
            column,
            "o-",
            label=label,
            color=f"C{[1.0, 'ideal', 'default', 0.5, 1.5, 3.0].index(kind)}",
        )
for order, (row, norm) in enumerate(zip(grid, ("energy", "L²"), strict=True), start=1):
    for axes, name in zip(row, coefficients, strict=True):
        axes.loglog(sizes, 0.2 * sizes**order, ":", color="black", label=f"slope {order}")
        axes.set(title=f"{name}, {norm} error", xlabel="H")
        axes.set_xscale("log", base=2)
        axes.legend(fontsize=8)
header = [
    "A",
    "method",
    *(f"energy, H = 1/{count}" for count in counts),
    "slope",
    "L² slope",
    "paper's slopes",
]
table(f"Convergence at h = 1/{fine}", header, rows)
save(figure, given.out / "convergence.png")
