r"""
A composite plate with a hole
=============================

Stiff fibres, with 20 times the matrix's modulus, cross a plate at random places. The fine region Ω₁
lies at the top of the hole, where the stress peaks. In plane stress,

.. math::
    -\nabla\cdot\sigma = 0, \qquad
    \sigma = \frac{E(x)}{1 - \nu^2} \big((1 - \nu)\, \varepsilon + \nu\, \mathrm{tr}\,\varepsilon\,
    I\big).

By symmetry a quarter of the plate is enough. It slides on its left and lower edges, and is pulled
at the right one.
"""

from mpi4py import MPI  # noqa: F401 (some builds of DOLFINx need it first)

import dolfinx
import dolfinx.fem.petsc
import matplotlib.colors
import matplotlib.figure
import matplotlib.patches
import numpy as np
import ufl
from drawing import at_corners, field_map, options, save, say
from media import plate_with_fibres

import felod_dolfinx as felod

given = options()
hole, poisson = 0.2, 0.3

# Step 1: a mesh that fits the hole and the fibres. Any DOLFINx mesh would do.
mesh, in_fibre = plate_with_fibres(1 / 600 if given.full else 1 / 250, hole, 260, radius=0.016)

# Step 2: the material.
young = 1 + 19 * in_fibre


def stress(w: ufl.core.expr.Expr) -> ufl.core.expr.Expr:
    """Return σ(w)."""
    strain = (1 - poisson) * ufl.sym(ufl.grad(w)) + poisson * ufl.div(w) * ufl.Identity(2)
    return young / (1 - poisson**2) * strain


# Step 3: the forms, and a Dirichlet condition on one component at each edge of symmetry.
V = dolfinx.fem.functionspace(mesh, ("Lagrange", 1, (2,)))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
pulled = dolfinx.mesh.locate_entities_boundary(mesh, 1, lambda x: np.isclose(x[0], 1))
ds = ufl.Measure("ds", mesh, subdomain_data=dolfinx.mesh.meshtags(mesh, 1, np.sort(pulled), 1))
a, L, bcs = ufl.inner(stress(u), ufl.grad(v)) * ufl.dx, v[0] * ds(1), []
for axis in range(2):
    edge = dolfinx.mesh.locate_entities_boundary(mesh, 1, lambda x, i=axis: x[i] < 1e-9)
    dofs = dolfinx.fem.locate_dofs_topological(V.sub(axis), 1, edge)
    bcs.append(dolfinx.fem.dirichletbc(0.0, dofs, V.sub(axis)))

# Step 4: solve. The coarse grid fits neither the hole nor the fibres. Ω₁ is six of its cells.
lower, upper = np.array([0, 2 / 16]), np.array([2 / 16, 5 / 16])
region = felod.in_boxes([(lower, upper)])
problem = felod.LinearProblem(a, L, bcs=bcs, coarse=(16, 16), fine_region=region)
uh = problem.solve()
say(f"Unknowns: {problem.dofs}; estimated energy error {problem.error:.1e}")

# Step 5: the stress along the rim of the hole, beside that of DOLFINx's solution.
direct = {"petsc_options": {"pc_type": "lu"}, "petsc_options_prefix": "fine_"}
fine = dolfinx.fem.petsc.LinearProblem(a, L, bcs=bcs, **direct).solve()
(corners, ours), (_, theirs) = (at_corners(stress(w)[0, 0], mesh) for w in (uh, fine))
on_rim = np.flatnonzero(np.isclose(np.linalg.norm(corners, axis=2), hole).sum(axis=1) == 2)
places = corners[on_rim].mean(axis=1)
angles = np.degrees(np.arctan2(*places.T))
order = np.argsort(angles)
ours, theirs = ours[on_rim, 0], theirs[on_rim, 0]
say(f"Largest σ_xx at the hole: {ours.max():.4f}")
say(f"The same in the fine solution: {theirs.max():.4f}")

# Step 6: the picture.
figure = matplotlib.figure.Figure((13.5, 4.5), layout="constrained")
whole, close, rim = figure.subplots(1, 3, width_ratios=[1, 1, 0.9])
field_map(whole, mesh, in_fibre, cmap=matplotlib.colors.ListedColormap(["0.9", "0.45"]))
for line in np.linspace(0, 1, 17):
    whole.plot([line, line, np.nan, 0, 1], [0, 1, np.nan, line, line], "w", linewidth=0.6)
whole.set(title="The fibres and the coarse grid", xlabel="x", ylabel="y")
colours = field_map(close, mesh, stress(uh)[0, 0], cmap="magma_r", vmin=0)
figure.colorbar(colours, label=r"$\sigma_{xx}$ ÷ the pull", shrink=0.9)
arrow = {"arrowprops": {"arrowstyle": "->"}}
close.annotate(f"rim's peak: {ours.max():.2f}", places[ours.argmax()], (0.01, 0.05), **arrow)
close.set(title="The stress near the hole", xlabel="x", xlim=(0, 0.4), ylim=(0, 0.4))
for axes in (whole, close):
    outline = {"fill": False, "color": "C0", "linewidth": 2, "clip_on": False, "zorder": 3}
    axes.add_patch(matplotlib.patches.Rectangle(lower, *(upper - lower), **outline))
    axes.annotate("Ω₁", lower, (4, 4), textcoords="offset points", color="C0", weight="bold")
rim.axvspan(0, np.degrees(np.arcsin(upper[0] / hole)), color="C0", alpha=0.15, label="Ω₁")
rim.plot(angles[order], theirs[order], "k", label="DOLFINx")
rim.plot(angles[order], ours[order], "o", color="C3", markersize=3, label="multiscale")
rim.set(title="The stress along the rim", xlabel="angle from the top of the hole, °", xlim=(0, 90))
rim.legend()
save(figure, given.out / "plate.png")
