r"""
The bore pressures of two wells
===============================

The paper's Examples 4 and 5 have a producer and an injector, with u = 0 on the rim of the square:

.. math::
    -\nabla\cdot(A \nabla u) = \delta(x - P_2) - \delta(x - P_1).

A is periodic in Example 4 and log-normal in Example 5. The bores have the radius 10⁻⁵, far below h,
so the well model adds the part of u that the fine mesh cannot hold.
"""

import warnings

import numpy as np
import published
from drawing import options
from media import random_field, unit_square

import felod_dolfinx as felod
from felod_dolfinx.comparison import FEOMsPGM, GMsFEM
from felod_dolfinx.plots import plot_solution

given = options()
count, waves = (64, 64) if given.full else (16, 8)
warnings.filterwarnings("ignore", "These wells lie outside")  # as they must for plain LOD

# Step 1: the wells, and a square of fine elements around each.
wells = [
    felod.Well("1", (0.25, 0.75), radius=1e-5, rate=-1.0),
    felod.Well("2", (0.75, 0.25), radius=1e-5, rate=1.0),
]
half = max(1 / 32, 1 / count)
region = felod.in_boxes([[np.subtract(w.position, half), np.add(w.position, half)] for w in wells])
examples = {
    4: (32, lambda x: 1 / np.prod(2 + 1.5 * np.sin(2 * np.pi * waves * x[:2]), axis=0)),
    5: (16, random_field(1024 if given.full else 128, seed=5)),
}

for number, (ratio, A) in examples.items():
    # Step 2: solve, and draw. The bore pressure of well "1" is solution.wells["1"].pressure.
    coarse, refinement = unit_square(count), ratio if given.full else 8
    problem = felod.DiffusionProblem(felod.TwoScaleMesh(coarse, refinement, region), A, wells=wells)
    paper = felod.FELOD(problem, preset="paper")
    patches = published.as_wide_as(paper.settings["layers"])
    solution = felod.FELOD(problem, **patches).solve()  # the plain method, with no check
    plot_solution(given.out / f"wells_{number}.png", solution)

    # Step 3: compare with the paper's methods. With no fine region, FE-LOD is plain LOD.
    plain = felod.DiffusionProblem(felod.TwoScaleMesh(coarse, refinement), A, wells=wells)
    fine, as_published = (
        felod.solve_reference(problem, preset=p).wells for p in ("default", "paper")
    )
    pairs = {
        "G-MsFEM": (GMsFEM(problem).solve().wells, fine),
        "FE-OMsPGM": (FEOMsPGM(problem).solve().wells, fine),
        "LODM": (felod.FELOD(plain, preset="paper").solve().wells, fine),
        "FE-LODM": (paper.solve().wells, as_published),
        "LODM, default": (felod.FELOD(plain, **patches).solve().wells, fine),
        "FE-LODM, default": (solution.wells, fine),
    }
    published.well_table(number, pairs)
