r"""
A corner, and thin channels
===========================

The paper's Examples 2 and 3 put fine elements where plain LOD struggles, and compare the methods:

.. math::
    -\nabla\cdot(A \nabla u) = 1 \quad \text{in } \Omega, \qquad u = 0 \quad \text{on its rim}.

In Example 2, A is log-normal and the gradient of u is unbounded at a re-entrant corner. In
Example 3, A is 10⁵ in two channels, 8·10⁴ in small inclusions, and 1 elsewhere. Correctors decay
slowly along a channel, so the channels go into Ω₁.
"""

import published
from drawing import options
from media import channel_field, channel_region, l_shape, random_field, unit_square

import felod_dolfinx as felod
from felod_dolfinx.comparison import FEOMsPGM
from felod_dolfinx.plots import plot_solution

given = options()


def compare(mesh: felod.TwoScaleMesh, A: felod.Grid, picture: str) -> dict:
    """Solve, draw the result, and return the errors of each of the paper's methods."""
    problem = felod.DiffusionProblem(mesh, A, source=1.0)
    paper = felod.FELOD(problem, preset="paper")
    patches = published.as_wide_as(paper.settings["layers"])
    solution = felod.FELOD(problem, **patches).solve()  # `layers` asks for the plain method
    plot_solution(given.out / picture, solution)

    # With no fine region, FE-LOD is plain LOD.
    plain = felod.DiffusionProblem(felod.TwoScaleMesh(mesh.coarse, mesh.refinement), A, source=1.0)
    fine, as_published = (felod.solve_reference(problem, preset=p) for p in ("default", "paper"))
    pairs = {
        "LODM": (felod.FELOD(plain, preset="paper").solve(), fine),
        "FE-OMsPGM": (FEOMsPGM(problem).solve(), fine),
        "FE-LODM": (paper.solve(), as_published),
        "LODM, default": (felod.FELOD(plain, **patches).solve(), fine),
        "FE-LODM, default": (solution, fine),
    }
    return {name: felod.relative_errors(*pair) for name, pair in pairs.items()}


# Example 2. felod.around("corners") would find a like region from the mesh.
count, refinement = (32, 32) if given.full else (16, 8)
region = felod.in_boxes([[[0.375, 0.375], [0.625, 0.625]]])
mesh = felod.TwoScaleMesh(l_shape(count), refinement, fine_region=region)
errors = compare(mesh, random_field(count * refinement, seed=2), "corner.png")
published.error_table("Example 2", errors)
published.error_table("Example 2, in Ω₁", {name: e.fine_region for name, e in errors.items()})

# Example 3. felod.around_channels would find a like region from the coefficient.
count, refinement = (32, 32) if given.full else (8, 16)
mesh = felod.TwoScaleMesh(unit_square(count), refinement, fine_region=channel_region(count))
published.error_table("Example 3", compare(mesh, channel_field(count), "channels.png"))
