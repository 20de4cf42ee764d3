r"""
Fast flow into a well
=====================

Inertia matters only where the water is fast, so Newton's method runs only near the well.
Forchheimer's law is

.. math::
    \nabla\cdot q = 0, \qquad (1 + \beta |q|)\, q = -K \nabla h.

For a rate Q from an aquifer of thickness b, with h = 0 at r = R, the drawdown has the closed form

.. math::
    s(r) = \frac{Q}{2 \pi b K} \ln \frac{R}{r}
    + \frac{\beta Q^2}{4 \pi^2 b^2 K} \left(\frac{1}{r} - \frac{1}{R}\right).

By symmetry a quarter of the aquifer is enough. The units are metres and seconds.
"""

from mpi4py import MPI

import dolfinx
import matplotlib.figure
import numpy as np
import ufl
from drawing import options, save, say, table

import felod_dolfinx as felod

given = options()
count = 1000 if given.full else 400
bore, reach, thickness, conductivity, beta = 0.1, 1000.0, 10.0, 2e-3, 120.0
rates = np.linspace(0.02, 0.1, 5)

# Step 1: the mesh. A rectangle is bent around the well, with its cells finer towards it.
mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, count, count // 5)
wall = dolfinx.mesh.locate_entities_boundary(mesh, 1, lambda x: np.isclose(x[0], 0))
rim = dolfinx.mesh.locate_entities_boundary(mesh, 1, lambda x: np.isclose(x[0], 1))
outwards, angle = mesh.geometry.x[:, 0].copy(), np.pi / 2 * mesh.geometry.x[:, 1]
distance = (np.cbrt(bore) + (np.cbrt(reach) - np.cbrt(bore)) * outwards) ** 3
mesh.geometry.x[:, :2] = distance[:, None] * np.column_stack([np.cos(angle), np.sin(angle)])

# Step 2: the residual. Solved for q, the law is q = -2 K ∇h / (1 + √(1 + 4 β K |∇h|)).
V = dolfinx.fem.functionspace(mesh, ("Lagrange", 1))
h, v, rate = dolfinx.fem.Function(V), ufl.TestFunction(V), dolfinx.fem.Constant(mesh, 0.0)
slope = ufl.sqrt(ufl.grad(h) ** 2 + 1e-30)
flux = -2 * conductivity * ufl.grad(h) / (1 + ufl.sqrt(1 + 4 * beta * conductivity * slope))
ds = ufl.Measure("ds", mesh, subdomain_data=dolfinx.mesh.meshtags(mesh, 1, np.sort(wall), 1))
F = -ufl.inner(flux, ufl.grad(v)) * ufl.dx + rate / (2 * np.pi * bore * thickness) * v * ds(1)
bcs = [dolfinx.fem.dirichletbc(0.0, dolfinx.fem.locate_dofs_topological(V, 1, rim), V)]


def drawdown(r: np.ndarray | float, q: float, inertia: float = beta) -> np.ndarray:
    """Return the closed form."""
    speed = q / (2 * np.pi * thickness)
    return (speed * np.log(reach / r) + inertia * speed**2 * (1 / r - 1 / reach)) / conductivity


# Step 3: a step-drawdown test. No region is given, so the problem finds Ω₁ by itself.
problem = felod.NonlinearProblem(F, h, bcs=bcs, tolerance=1e-3)
nodes = V.tabulate_dof_coordinates()[: V.dofmap.index_map.size_local]
on_ray = np.flatnonzero(np.abs(nodes[:, 1]) < 1e-9)
radii = np.concatenate(mesh.comm.allgather(nodes[on_ray, 0]))
order, profiles, rows = np.argsort(radii), [], []
for rate.value in rates:
    problem.solve()
    profiles.append(-np.concatenate(mesh.comm.allgather(h.x.array[on_ray]))[order])
    q, found = float(rate.value), profiles[-1][0]
    rows.append([round(1e3 * q), found, drawdown(bore, q), drawdown(bore, q, 0.0), problem.error])
header = ["rate, l/s", "drawdown, m", "closed form", "Darcy's", "bound of the error"]
table("At the well", header, rows)
corners = mesh.geometry.x[mesh.geometry.dofmaps[0][problem.fine_cells]]
extent = mesh.comm.allreduce(np.linalg.norm(corners, axis=2).max(initial=0.0), op=MPI.MAX)
say(f"\nΩ₁ reaches {extent:.1f} m from the well: {problem.settings['reason']}")
radii = radii[order]
worst = max(
    np.abs(s - drawdown(radii, q)).max() / s[0] for s, q in zip(profiles, rates, strict=True)
)
say(f"Largest difference from the closed form: {worst:.1e}")

# Step 4: the cone at the highest rate, and the well's drawdown at each.
figure = matplotlib.figure.Figure((10.6, 4.4), layout="constrained")
cone, steps = figure.subplots(1, 2, sharey=True)
cone.axvspan(bore, extent, color="0.9", label="Ω₁")
cone.semilogx(radii, drawdown(radii, rates[-1]), label="Forchheimer's closed form")
cone.semilogx(radii, drawdown(radii, rates[-1], 0.0), "--", label="Darcy's")
shown = np.unique(np.searchsorted(radii, np.geomspace(bore, 0.99 * reach, 24)))
cone.semilogx(radii[shown], profiles[-1][shown], "ko", markersize=4, label="felod.NonlinearProblem")
cone.set(title="The cone at 100 l/s", xlabel="distance from the well, m", ylabel="drawdown, m")
cone.invert_yaxis()
cone.legend(loc="lower right")
every = np.linspace(0.0, rates[-1])
steps.plot(1e3 * every, drawdown(bore, every))
steps.plot(1e3 * every, drawdown(bore, every, 0.0), "--")
steps.plot(1e3 * rates, [s[0] for s in profiles], "ko", markersize=4)
steps.set(title="In the well", xlabel="rate, l/s")
save(figure, given.out / "forchheimer.png")
