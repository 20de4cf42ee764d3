r"""
Plasticity at a hole
====================

Newton's method runs only where a composite's matrix yields. The law is von Mises's with linear
hardening, in plane strain:

.. math::
    -\nabla\cdot\sigma = 0, \qquad
    \sigma = 2\mu\, \mathrm{dev}(\varepsilon - \varepsilon_p) + \kappa\, \mathrm{tr}\,\varepsilon\,
    I, \qquad \sqrt{3/2}\, |\mathrm{dev}\, \sigma| \le \sigma_0 + H p.

The plastic strain and its sum p live at the quadrature points. The fibres are five times stiffer,
and stay elastic. A quarter of the plate slides on its left and lower edges. It is pulled at the
right one, and let go again.
"""

from collections.abc import Callable
from typing import Any

from mpi4py import MPI  # noqa: F401 (some builds of DOLFINx need it first)

import basix.ufl
import dolfinx
import dolfinx.fem.petsc
import matplotlib.colors
import matplotlib.figure
import numpy as np
import ufl
from drawing import field_map, options, save, say
from media import plate_with_fibres

import felod_dolfinx as felod

given = options()
radius = 0.15
pulls = np.concatenate([np.linspace(0.0, 0.72, 12)[1:], np.linspace(0.72, 0.0, 7)[1:]])  # ÷ σ₀

# Step 1: a mesh that fits the hole and the fibres.
mesh, fibre = plate_with_fibres(1 / 320 if given.full else 1 / 150, radius, 70, radius=0.024)
cells = np.arange(len(mesh.geometry.dofmaps[0]), dtype=np.int32)

# Step 2: the material, with σ₀ as the unit of stress.
young, strength, hardening = 500 * (1 + 4 * fibre), 1 + 1e3 * fibre, 25.0
shear, bulk = young / 2.6, young / 1.2

# Step 3: the stress after a radial return, and the internal variables that go with it.
V = dolfinx.fem.functionspace(mesh, ("Lagrange", 1, (2,)))
u, v = dolfinx.fem.Function(V), ufl.TestFunction(V)
at_points = [basix.ufl.quadrature_element("triangle", shape, degree=1) for shape in ((3, 3), ())]
plastic, total = (dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, e)) for e in at_points)


def strain(w: ufl.core.expr.Expr) -> ufl.core.expr.Expr:
    """Return ε(w) in three dimensions."""
    e = ufl.sym(ufl.grad(w))
    return ufl.as_matrix([[e[0, 0], e[0, 1], 0], [e[1, 0], e[1, 1], 0], [0, 0, 0]])


trial = 2 * shear * (ufl.dev(strain(u)) - plastic)
mises = ufl.sqrt(1.5 * ufl.inner(trial, trial) + 1e-20)
slip = ufl.max_value(mises - strength - hardening * total, 0.0) / (3 * shear + hardening)
flow = 1.5 * slip * trial / mises
stress = trial - 2 * shear * flow + bulk * ufl.div(u) * ufl.Identity(3)
points = at_points[1].custom_quadrature()[0]
updates = [dolfinx.fem.Expression(each, points) for each in (plastic + flow, total + slip)]

# Step 4: the residual, and a Dirichlet condition on one component at each edge of symmetry.
pulled = dolfinx.mesh.locate_entities_boundary(mesh, 1, lambda x: np.isclose(x[0], 1))
ds = ufl.Measure("ds", mesh, subdomain_data=dolfinx.mesh.meshtags(mesh, 1, np.sort(pulled), 1))
pull, dx, bcs = dolfinx.fem.Constant(mesh, 0.0), ufl.dx(degree=1), []
F = ufl.inner(stress, strain(v)) * dx - pull * v[0] * ds(1)
for axis in range(2):
    edge = dolfinx.mesh.locate_entities_boundary(mesh, 1, lambda x, i=axis: x[i] < 1e-9)
    dofs = dolfinx.fem.locate_dofs_topological(V.sub(axis), 1, edge)
    bcs.append(dolfinx.fem.dirichletbc(0.0, dofs, V.sub(axis)))

# Step 5: the load steps. A gauge at the top of the hole reads the mean of ε_xx.
x = ufl.SpatialCoordinate(mesh)
in_gauge = ufl.conditional(x[0] ** 2 + (x[1] - radius) ** 2 < 0.02**2, 1.0, 0.0)
gauge = dolfinx.fem.form([in_gauge * u[0].dx(0) * dx, in_gauge * dx])


def load_curve(solve: Callable[[], Any]) -> np.ndarray:
    """Start from the virgin plate, and return the gauge's reading at each pull."""
    for function in (u, plastic, total):
        function.x.array[:] = 0.0
    readings = []
    for pull.value in pulls:
        solve()
        plastic.x.array[:], total.x.array[:] = [e.eval(mesh, cells).ravel() for e in updates]
        integral, area = (mesh.comm.allreduce(dolfinx.fem.assemble_scalar(f)) for f in gauge)
        readings.append(integral / area)
    return np.array(readings)


mumps = {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps", "snes_error_if_not_converged": True}
theirs = dolfinx.fem.petsc.NonlinearProblem(
    F, u, bcs=bcs, petsc_options=mumps, petsc_options_prefix="fine_"
)
fine = load_curve(theirs.solve)

# The one changed line. Ω₁ starts at the top of the hole, and grows with the plastic zone.
problem = felod.NonlinearProblem(F, u, bcs=bcs, fine_region=felod.around([(0.0, radius)], layers=0))
ours = load_curve(problem.solve)
say(f"The last solve: {problem.settings['reason']}; its error is below {problem.error:.1e}")
say(f"The gauge's largest difference from DOLFINx's: {np.abs(ours - fine).max() / fine.max():.1e}")
say(f"The share of its strain that stays: {ours[-1] / ours.max():.2f}")

# Step 6: the load curve, and the plastic zone inside Ω₁.
figure = matplotlib.figure.Figure((10.6, 4.6), layout="constrained")
curve, zone = figure.subplots(1, 2)
curve.plot(100 * np.append(0, fine), np.append(0, pulls), label="DOLFINx, on the whole mesh")
curve.plot(100 * ours, pulls, "o", label="felod.NonlinearProblem")
curve.set(title="Loading and unloading", xlabel="strain at the hole, %", ylabel="pull ÷ σ₀")
curve.legend()
shades = {"matrix": "0.93", "Ω₁ in the end": "lightblue", "fibres": "0.55"}
region, slipped = (dolfinx.fem.Function(fibre.function_space) for _ in range(2))
region.x.array[problem.fine_cells] = 1.0
colours = matplotlib.colors.ListedColormap(list(shades.values()))
field_map(zone, mesh, ufl.max_value(region, 2 * fibre), cmap=colours, vmin=0, vmax=2)
slipped.x.array[:] = np.where(total.x.array > 0, 100 * total.x.array, np.nan)
figure.colorbar(field_map(zone, mesh, slipped, cmap="autumn_r"), label="plastic strain p, %")
for name, shade in shades.items():
    zone.fill([], [], color=shade, label=name)
zone.set(title="The plastic zone among the fibres", xlabel="x", ylabel="y")
zone.legend(loc="upper right", framealpha=1)
save(figure, given.out / "plasticity.png")
