r"""
How the error falls with H
==========================

This is the convergence study of the paper's Example 1, for three coefficients at a fixed h:

.. math::
    -\nabla\cdot(A \nabla u) = 1 \quad \text{in } (0, 1)^2, \qquad u = 0 \quad \text{on its rim}.

With :math:`L = \lceil L_0\, |\log_{10} \sqrt{Hh}| \rceil` layers and L₀ large enough, the paper
proves errors like H in energy and H² in L². The eigenvalues on the same basis converge faster yet.
"""

import math

import matplotlib.figure
import numpy as np
import published
from drawing import curves, options, save, table
from media import channel_field, oscillating, random_field, unit_square

import felod_dolfinx as felod

given = options()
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
        methods = {"ideal": ("paper", {"layers": "ideal"})}
        for factor in (0.5, 1, 1.5, 3) if name == "A₁" else (1, 1.5):
            layers = math.ceil(factor * math.log10(count * fine) / 2)
            methods[f"L₀ = {factor}"] = "paper", {"layers": layers}
            if factor == 1:
                methods["default, as wide"] = "default", published.as_wide_as(layers)
        for method, (preset, patches) in methods.items():
            solution = felod.FELOD(problem, preset=preset, **patches).solve()
            found = felod.relative_errors(solution, reference[preset])
            errors[name].setdefault(method, []).append((found.energy, found.l2))

# Step 2: fit the slopes.
H, rows = 1 / np.array(counts), []
for name, methods in errors.items():
    for method, found in methods.items():
        slopes = np.polyfit(np.log(H), np.log(found), 1)[0]
        rows.append([name, method, *np.array(found)[:, 0], *slopes.round(2)])
header = ["A", "method", *(f"energy, H = 1/{count}" for count in counts), "slope", "L² slope"]
table(f"Convergence at h = 1/{fine}", header, rows)

# Step 3: the same kind of basis gives -∇·(A∇u) = λu. The eigenvalues' error falls like H⁴.
spectrum = []
for count in counts[:3]:
    mesh = felod.TwoScaleMesh(unit_square(count), fine // count)
    problem = felod.DiffusionProblem(mesh, oscillating(1 / 5))
    exact, _ = felod.lowest_eigenpairs(felod.ReferenceSolver(problem), 3)
    values, _ = felod.lowest_eigenpairs(felod.FELOD(problem, layers=5), 3)
    spectrum.append(values / exact - 1)
rows = ([f"1/{count}", *found] for count, found in zip(counts, spectrum, strict=False))
table("The error of the lowest eigenvalues", ["H", "λ₁", "λ₂", "λ₃"], rows)

# Step 4: the picture.
figure = matplotlib.figure.Figure((10, 8), layout="constrained")
*panels, last = figure.subplots(2, 2).flat
titles = "A₁, periodic", "A₂, with inclusions", "A₃, log-normal"
for axes, title, methods in zip(panels, titles, errors.values(), strict=True):
    lines = {method: (H, np.array(found)[:, 0]) for method, found in methods.items()}
    axes.plot(H, lines["ideal"][1][0] / 2 * H / H[0], "k:", label="slope 1")
    curves(axes, lines, title=title, ylabel="relative energy error")
last.plot(H[:3], spectrum[0][0] / 4 * (H[:3] / H[0]) ** 4, "k:", label="slope 4")
lines = {f"λ{index}": (H[:3], np.array(spectrum)[:, n]) for n, index in enumerate("₁₂₃")}
curves(last, lines, title="Eigenvalues, with a periodic A", ylabel="relative error")
for axes in figure.axes:
    axes.set(xlabel="H", xscale="log")
    axes.set_xticks(H, [f"1/{count}" for count in counts])
    axes.set_xticks([], minor=True)
save(figure, given.out / "convergence.png")
