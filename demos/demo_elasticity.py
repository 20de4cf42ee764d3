"""The problem of DOLFINx's elasticity demo, with one line changed: a spinning block.

    -∇·σ(u) = ρ ω² (x, y, 0)   in (0, 2) × (0, 1) × (0, 1),     σ = 2μ ε(u) + λ tr ε(u) I,

with u = 0 at x = 0 and at y = 1, and the other sides free.
"""

from mpi4py import MPI

import dolfinx
import dolfinx.fem.petsc
import numpy as np
import ufl
from drawing import draw, options, say

import felod_dolfinx as felod

given = options(__doc__)
cells = (48, 24, 24) if given.full else (32, 12, 12)
young, poisson, density, spin = 1e9, 0.3, 10.0, 300.0
shear, lame = young / (2 + 2 * poisson), young * poisson / ((1 + poisson) * (1 - 2 * poisson))

mesh = dolfinx.mesh.create_box(MPI.COMM_WORLD, [(0.0, 0.0, 0.0), (2.0, 1.0, 1.0)], cells)
V = dolfinx.fem.functionspace(mesh, ("Lagrange", 1, (3,)))
held = dolfinx.mesh.locate_entities_boundary(
    mesh, 2, lambda x: np.isclose(x[0], 0) | np.isclose(x[1], 1)
)
bc = dolfinx.fem.dirichletbc(np.zeros(3), dolfinx.fem.locate_dofs_topological(V, 2, held), V)


def stress(w: ufl.core.expr.Expr) -> ufl.core.expr.Expr:
    """Return σ(w)."""
    return 2 * shear * ufl.sym(ufl.grad(w)) + lame * ufl.div(w) * ufl.Identity(3)


u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(mesh)
a = ufl.inner(stress(u), ufl.grad(v)) * ufl.dx
L = density * spin**2 * (x[0] * v[0] + x[1] * v[1]) * ufl.dx
settings = {
    "petsc_options_prefix": "elasticity_",
    "petsc_options": {"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": 1e-8},
}

# This line was: problem = dolfinx.fem.petsc.LinearProblem(a, L, bcs=[bc], **settings)
problem = felod.LinearProblem(a, L, bcs=[bc], **settings)
uh = problem.solve()

fine = dolfinx.fem.petsc.LinearProblem(a, L, bcs=[bc], **settings).solve()
error, whole = (
    mesh.comm.allreduce(dolfinx.fem.assemble_scalar(dolfinx.fem.form(a(w, w))))
    for w in (uh - fine, fine)
)
say(f"Solved by {problem.settings['method']}, to an energy error of {problem.error:.1e}.")
say(f"Relative energy distance from DOLFINx's solution: {np.sqrt(error / whole):.2e}")
von_mises = ufl.sqrt(1.5 * ufl.inner(ufl.dev(stress(uh)), ufl.dev(stress(uh))))
panels = {"|u| at y = 0, mm": 1e3 * ufl.sqrt(uh**2), "von Mises stress, MPa": von_mises / 1e6}
draw(given.out / "elasticity.png", mesh, panels)
