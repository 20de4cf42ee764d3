"""The problem of DOLFINx's Poisson demo, with one line changed.

  -Δu = 10 exp(-|x - (½, ½)|² / 0.02)   in (0, 2) × (0, 1),
    u = 0                               at x = 0 and x = 2,
∂u/∂n = sin 5x                          at y = 0 and y = 1.
"""

from mpi4py import MPI

import dolfinx
import dolfinx.fem.petsc
import numpy as np
import ufl
from drawing import draw, options, say

import felod_dolfinx as felod

given = options(__doc__)
cells = (1024, 512) if given.full else (128, 64)

# The mesh, the space, the boundary condition and the forms are plain DOLFINx.
mesh = dolfinx.mesh.create_rectangle(MPI.COMM_WORLD, [(0.0, 0.0), (2.0, 1.0)], cells)
V = dolfinx.fem.functionspace(mesh, ("Lagrange", 1))
ends = dolfinx.mesh.locate_entities_boundary(mesh, 1, lambda x: np.isclose(abs(x[0] - 1), 1))
bc = dolfinx.fem.dirichletbc(0.0, dolfinx.fem.locate_dofs_topological(V, 1, ends), V)

u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(mesh)
bump = 10 * ufl.exp(-((x[0] - 0.5) ** 2 + (x[1] - 0.5) ** 2) / 0.02)
a = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
L = bump * v * ufl.dx + ufl.sin(5 * x[0]) * v * ufl.ds
settings = {
    "petsc_options_prefix": "poisson_",
    "petsc_options": {"ksp_type": "preonly", "pc_type": "lu", "ksp_error_if_not_converged": True},
}

# This line was: problem = dolfinx.fem.petsc.LinearProblem(a, L, bcs=[bc], **settings)
problem = felod.LinearProblem(a, L, bcs=[bc], **settings)
uh = problem.solve()
say(f"By itself it chose: {problem.settings}")

# The multiscale solver runs if you ask for it, and iterates until its error is below 1%.
problem = felod.LinearProblem(a, L, bcs=[bc], solver="multiscale", **settings)
multiscale = problem.solve()
say(f"Unknowns: {problem.dofs}. The bound of the energy error is {problem.error:.2e}.")

fine = dolfinx.fem.petsc.LinearProblem(a, L, bcs=[bc], **settings).solve()
error, whole = (
    mesh.comm.allreduce(dolfinx.fem.assemble_scalar(dolfinx.fem.form(a(w, w))))
    for w in (multiscale - fine, fine)
)
say(f"Relative energy distance from DOLFINx's solution: {np.sqrt(error / whole):.2e}")
draw(given.out / "poisson.png", mesh, {"u": uh, "multiscale u − DOLFINx's": multiscale - fine})
