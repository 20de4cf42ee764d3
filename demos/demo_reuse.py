r"""
Using the offline stage again
=============================

The offline stage is paid once. It is then saved, serves a scan of the wells' controls, and follows
local changes of A. Each well has its rate or its bore pressure given:

.. math::
    -\nabla\cdot(A \nabla u) = \sum_i q_i\, \delta(x - P_i).
"""

import numpy as np
from drawing import options, table
from media import unit_square

import felod_dolfinx as felod
from felod_dolfinx.plots import plot_solution

given = options()
wells = [
    felod.Well("producer", (0.25, 0.75), radius=1e-4, rate=-1.0),
    felod.Well("injector", (0.75, 0.25), radius=1e-4, rate=1.0),
]
mesh = felod.TwoScaleMesh(unit_square(32), 32 if given.full else 4, felod.around(wells))
problem = felod.DiffusionProblem(
    mesh, lambda x: np.exp(np.sin(40 * x[0]) * np.cos(55 * x[1])), wells=wells
)

# Step 1: the offline stage, through a file.
first = felod.FELOD(problem)
first.save(given.out / "offline.npz")
solver = felod.FELOD.load(given.out / "offline.npz", problem)  # on any number of ranks

# Step 2: other controls cost a small dense solve each.
scan = solver.solve_many({"pressures": {"producer": p}} for p in (-1.0, -2.0, -3.0))
table(
    "The producer on pressure control",
    ["pressure", "rate"],
    [[s.wells["producer"].pressure, s.wells["producer"].rate] for s in scan],
)

# Step 3: a change of A solves again only the patches that see it; in Ω₁, none.
solvers = {
    "computed": first,
    "loaded": solver,
    "stimulated well": solver.with_coefficient(10.0, within=felod.around(wells[:1], layers=0)),
    "barrier in the middle": solver.with_coefficient(
        0.1, within=felod.in_boxes([[[0.5, 0.5], [0.625, 0.5625]]])
    ),
}
rows = [
    [name, s.patches_solved, s.solve().wells["producer"].pressure] for name, s in solvers.items()
]
table("Work done, and the result", ["solver", "patches solved", "producer's pressure"], rows)
plot_solution(given.out / "reuse.png", solvers["barrier in the middle"].solve())
