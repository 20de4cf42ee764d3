"""Example 3: two channels of 1e5 among inclusions of 8e4, with f = 1."""

from drawing import options
from paper import channel_field, channel_region, compare_methods, error_table, unit_square

import felod_dolfinx as felod

PUBLISHED = {
    "LODM": (0.4938e-1, 0.4882e-2, 0.1889e-1),
    "FE-LODM": (0.2169e-1, 0.7238e-3, 0.1248e-2),
    "FE-OMsPGM": (0.1063, 0.5564e-2, 0.2580),
}

given = options(__doc__)
count, refinement = (32, 32) if given.full else (8, 16)
mesh = felod.TwoScaleMesh(unit_square(count), refinement, channel_region(count))
coefficient = channel_field(count)
errors = compare_methods(
    felod.DiffusionProblem(mesh, coefficient, source=1.0), coefficient, given.out / "channels.png"
)

error_table(f"Example 3, H = 1/{count}, h = 1/{count * refinement}", errors, PUBLISHED)
