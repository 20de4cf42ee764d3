"""Example 2: a log-normal field on the L-shaped domain, with f = 1."""

from drawing import options
from paper import compare_methods, error_table, l_shape, random_field

import felod_dolfinx as felod

PUBLISHED = {
    "LODM": (0.2834e-1, 0.1553e-2, 0.6536e-2),
    "FE-LODM": (0.2628e-1, 0.1449e-2, 0.6526e-2),
    "FE-OMsPGM": (0.1045, 0.7596e-2, 0.2424e-1),
}
PUBLISHED_INSIDE = {
    "LODM": (0.1507e-2, 0.1695e-2, 0.5583e-2),
    "FE-LODM": (0.4257e-3, 0.4043e-3, 0.5018e-3),
}

given = options(__doc__)
count, refinement = (32, 32) if given.full else (16, 8)
mesh = felod.TwoScaleMesh(
    l_shape(count), refinement, felod.in_boxes([[[0.375, 0.375], [0.625, 0.625]]])
)
coefficient = random_field(count * refinement, seed=2)
errors = compare_methods(
    felod.DiffusionProblem(mesh, coefficient, source=1.0), coefficient, given.out / "l_shape.png"
)

error_table(f"Example 2, H = 1/{count}, h = 1/{count * refinement}", errors, PUBLISHED)
error_table(
    "The same in Ω₁", {name: found.fine_region for name, found in errors.items()}, PUBLISHED_INSIDE
)
