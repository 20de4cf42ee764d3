"""A composite plate with a hole: plane stress, with fine elements where the stress peaks.

    -∇·σ(u) = 0,     σ = E(x) / (1 - ν²) · ((1 - ν) ε(u) + ν tr ε(u) I).

Stiff fibres, 20 times the matrix's E, cross the plate at random places. By symmetry a quarter of
the plate is enough: it slides on its left and lower edges, and is pulled at the right one.
"""

from mpi4py import MPI

import dolfinx
import dolfinx.fem.petsc
import numpy as np
import scipy.spatial
import ufl
from drawing import at_midpoints, draw, options, say

import felod_dolfinx as felod

given = options(__doc__)
count, radius, poisson = 320 if given.full else 128, 0.2, 0.3

# Step 1: the mesh. A rectangle is bent around the hole. Any DOLFINx mesh would do.
mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, count, 3 * count // 2)
outwards, angle = mesh.geometry.x[:, 0].copy(), np.pi / 2 * mesh.geometry.x[:, 1]
direction = np.column_stack([np.cos(angle), np.sin(angle)])
reach = radius * (1 / direction.max(axis=1) / radius) ** outwards
mesh.geometry.x[:, :2] = reach[:, None] * direction

# Step 2: the material, one value in each cell.
fibres = scipy.spatial.KDTree(np.random.default_rng(1).uniform(size=(500, 2)))
young = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("DG", 0)))
young.interpolate(lambda x: np.where(fibres.query(x[:2].T)[0] < 0.014, 20.0, 1.0))


def stress(w: ufl.core.expr.Expr) -> ufl.core.expr.Expr:
    """Return σ(w)."""
    strain = (1 - poisson) * ufl.sym(ufl.grad(w)) + poisson * ufl.div(w) * ufl.Identity(2)
    return young / (1 - poisson**2) * strain


# Step 3: the forms, and a Dirichlet condition on one component at each edge of symmetry.
V = dolfinx.fem.functionspace(mesh, ("Lagrange", 1, (2,)))
u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(mesh)
pulled = dolfinx.mesh.locate_entities_boundary(mesh, 1, lambda x: np.isclose(x[0], 1))
ds = ufl.Measure("ds", mesh, subdomain_data=dolfinx.mesh.meshtags(mesh, 1, np.sort(pulled), 1))
a, L, bcs = ufl.inner(stress(u), ufl.grad(v)) * ufl.dx, v[0] * ds(1), []
for axis in range(2):
    edge = dolfinx.mesh.locate_entities_boundary(mesh, 1, lambda x, i=axis: x[i] < 1e-9)
    dofs = dolfinx.fem.locate_dofs_topological(V.sub(axis), 1, edge)
    bcs.append(dolfinx.fem.dirichletbc(0.0, dofs, V.sub(axis)))

# Step 4: solve. The coarse grid fits neither the hole nor the fibres. Ω₁ is the top of the hole.
problem = felod.LinearProblem(
    a, L, bcs=bcs, coarse=(16, 16), fine_region=lambda x: np.hypot(x[0], x[1] - radius) < 0.04
)
uh = problem.solve()
say(f"Unknowns: {problem.dofs}; estimated energy error {problem.error:.1e}")

# Step 5: the peak of the stress at the hole, beside that of the fine solution.
direct = {"petsc_options": {"pc_type": "lu"}, "petsc_options_prefix": "fine_"}
fine = dolfinx.fem.petsc.LinearProblem(a, L, bcs=bcs, **direct).solve()
at_hole = at_midpoints(ufl.sqrt(x**2), mesh) < radius + 0.01
for label, w in (("Largest σ_xx at the hole", uh), ("The same in the fine solution", fine)):
    peak = at_midpoints(stress(w)[0, 0], mesh)[at_hole].max(initial=0.0)
    say(f"{label}: {mesh.comm.allreduce(peak, op=MPI.MAX):.4f}")
draw(given.out / "plate.png", mesh, {"Young's modulus": young, "σ_xx ÷ the pull": stress(uh)[0, 0]})
