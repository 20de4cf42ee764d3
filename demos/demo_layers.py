r"""
How many layers?
================

This is the paper's Example 1 with its Table 1, in which A oscillates with the period 1/5:

.. math::
    -\nabla\cdot(A \nabla u) = 1 \quad \text{in } (0, 1)^2, \qquad u = 0 \quad \text{on its rim}.

H is 1/8, h is 1/128, and Ω₁ is (1/4, 3/8)². More layers stop helping at an error of the order of H.
If the source has correctors too, the error keeps falling exponentially, and each new source costs a
pass over the patches.
"""

import matplotlib.figure
import published
from drawing import curves, options, save, table
from media import oscillating, unit_square

import felod_dolfinx as felod
from felod_dolfinx.plots import plot_error

out = options(has_full_size=False).out
COUNTS = 1, 2, 3, 6, 10

# Step 1: the coarse mesh, its refinement H/h, and the fine region.
region = felod.in_boxes([[[0.25, 0.25], [0.375, 0.375]]])
mesh = felod.TwoScaleMesh(unit_square(8), refinement=16, fine_region=region)
problem = felod.DiffusionProblem(mesh, oscillating(1 / 5), source=1.0)

# Step 2: solve with more and more layers. The presets differ in their terms on Γ, so each has its
# own fine solution. The default's patches surround clusters, and get as wide as the paper's.
lines = {}
for preset in ("paper", "default"):
    reference, errors = felod.solve_reference(problem, preset=preset), {}
    for layers in (*COUNTS, "ideal"):
        patches = {"layers": layers} if preset == "paper" else published.as_wide_as(layers)
        solution = felod.FELOD(problem, preset=preset, **patches).solve()
        errors[layers] = felod.relative_errors(solution, reference)
    published.table_1(preset, errors)
    lines[f"preset {preset}"] = COUNTS, [errors[layers].energy for layers in COUNTS]

# Step 3: the ideal method's error vanishes in Ω₁, which is the paper's Proposition 1.
plot_error(out / "layers_ideal_error.png", solution, reference)

# Step 4: correct the source too. cluster_size=0 gives each coarse cell a patch, as in the paper.
odd, found = range(1, 14, 2), {False: [], True: []}
for corrected, energies in found.items():
    for layers in odd:
        solver = felod.FELOD(problem, layers=layers, cluster_size=0, source_correctors=corrected)
        energies.append(felod.relative_errors(solver.solve(), reference).energy)
rows = ([f"L = {layers}", *pair] for layers, *pair in zip(odd, *found.values(), strict=True))
table("Energy error", ["layers", "plain", "with source correctors"], rows)

# Step 5: the picture.
figure = matplotlib.figure.Figure((10.5, 4.2), layout="constrained")
plain, sharp = figure.subplots(1, 2)
lines["the paper's table"] = COUNTS, [published.TABLE_1[layers][0] for layers in COUNTS]
labels = {"xlabel": "layers L", "ylabel": "relative energy error"}
curves(plain, lines, title="Table 1", xticks=COUNTS, yscale="linear", ylim=(0, 0.16), **labels)
lines = {"plain": (odd, found[False]), "with source correctors": (odd, found[True])}
curves(sharp, lines, title="With a corrector for the source", xticks=odd, **labels)
save(figure, out / "layers.png")
