r"""
Why patches suffice
===================

A corrected basis function decays exponentially. For the hat Φ of a coarse vertex, the corrector q
has zero coarse interpolant and solves

.. math::
    (A \nabla q, \nabla w) = (A \nabla \Phi, \nabla w) \quad \text{for all such } w.

Φ − q reaches the whole domain, but its gradient falls by a fixed factor with each ring of cells.
"""

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl
from drawing import options, table
from media import oscillating, unit_square

import felod_dolfinx as felod
from felod_dolfinx.plots import plot_function

given = options()
count, refinement = (32, 16) if given.full else (16, 4)
mesh = felod.TwoScaleMesh(
    unit_square(count), refinement, felod.in_boxes([[[0.25, 0.25], [0.375, 0.375]]])
)
problem = felod.DiffusionProblem(mesh, oscillating(1 / 20 if given.full else 1 / 5))

# Step 1: one cluster whose patch is the whole domain gives the ideal basis.
solver = felod.FELOD(problem, preset="paper", layers=count, cluster_size=count)
function = solver.basis_function((0.5, 0.5))
plot_function(given.out / "decay.png", problem, function)

# Step 2: it is a DOLFINx function, so UFL measures it outside a growing square.
x, radius = ufl.SpatialCoordinate(mesh.fine), dolfinx.fem.Constant(mesh.fine, 0.0)
beyond = ufl.conditional(ufl.gt(ufl.max_value(abs(x[0] - 0.5), abs(x[1] - 0.5)), radius), 1, 0)
tail = dolfinx.fem.form(
    beyond * ufl.inner(ufl.grad(function), ufl.grad(function)) * ufl.dx(degree=1)
)
norms = []
for rings in range(count // 2):
    radius.value = rings / count
    norms.append(np.sqrt(MPI.COMM_WORLD.allreduce(dolfinx.fem.assemble_scalar(tail))))
rows = [
    [rings, norms[rings] / norms[0], norms[rings] / norms[rings - 1]]
    for rings in range(1, len(norms))
]
table(
    "The gradient's norm beyond L rings; the paper proves a ratio θ < 1",
    ["L", "share", "ratio"],
    rows,
)
