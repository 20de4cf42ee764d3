r"""
The modes of a cantilever
=========================

Steel grains lie at random in a beam of epoxy, in plane stress. We find its modes, and its response
to a shaker at the tip:

.. math::
    K x = \omega^2 M x, \qquad (K + i \omega C - \omega^2 M)\, x = f,
    \qquad C = \alpha M + \beta K.

The units are metres, kilograms and seconds.
"""

from mpi4py import MPI

import dolfinx
import matplotlib.figure
import numpy as np
import scipy.spatial
import ufl
from drawing import options, save, say, table

import felod_dolfinx as felod

given = options()
length, height, across = 0.4, 0.1, 200 if given.full else 50

# Step 1: the body. Its grains fill a fifth of it.
corners = [(0.0, 0.0), (length, height)]
mesh = dolfinx.mesh.create_rectangle(MPI.COMM_WORLD, corners, (4 * across, across))
grains = scipy.spatial.KDTree(np.random.default_rng(0).random((180, 2)) * corners[1])
is_steel = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("DG", 0)))
is_steel.interpolate(lambda x: 1.0 * (grains.query(x[:2].T)[0] < 0.004))
young, poisson, density = 3e9 + 207e9 * is_steel, 0.3, 1200 + 6600 * is_steel

# Step 2: the forms. The shaker pushes the upper corner of the free end downwards with 1 N/m.
V = dolfinx.fem.functionspace(mesh, ("Lagrange", 1, (2,)))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
strains = ufl.inner(ufl.sym(ufl.grad(u)), ufl.sym(ufl.grad(v)))
a = young / (1 + poisson) * (strains + poisson / (1 - poisson) * ufl.div(u) * ufl.div(v)) * ufl.dx
tip = dolfinx.mesh.locate_entities(mesh, 0, lambda x: np.isclose(x[:2].T, corners[1]).all(axis=1))
mesh.topology.create_connectivity(0, 2)
dP = ufl.Measure("dP", mesh, subdomain_data=dolfinx.mesh.meshtags(mesh, 0, tip, 1))
root = dolfinx.fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0))
bcs = [dolfinx.fem.dirichletbc(np.zeros(2), root, V)]
problem = felod.LinearProblem(a, -v[1] * dP(1), bcs=bcs)

# Step 3: the modes. Each frequency comes with a bound on its error.
pairs = felod.lowest_eigenpairs(problem, 40, mass=density)
hertz, shown = np.sqrt(pairs.values) / (2 * np.pi), [0, 1, 2, 4, 11, 39]
rows = [[index + 1, hertz[index], pairs.errors[index]] for index in shown]
table("Modes", ["number", "frequency, Hz", "bound of its error"], rows)

# Step 4: the response at the shaker and at mid-span, with about 1% of the critical damping.
omega = 2 * np.pi * np.linspace(20, 10_000, 500)
shaken = {"mass": density, "damping": (30.0, 3e-7), "probes": [corners[1], (length / 2, 0.0)]}
response = felod.solve_harmonic(problem, omega, **shaken)
say(f"\nThe sweep has {response.settings['size']} unknowns, and an error of {response.error:.1e}.")

# Step 5: the fine problem, which takes a factor for each frequency, confirms some of them.
fine = felod.LinearProblem(a, -v[1] * dP(1), bcs=bcs, solver="fine")
some = slice(10, None, 60)
exact = felod.solve_harmonic(fine, omega[some], **shaken).probes
worst = np.abs(response.probes[some] / exact - 1).max()
say(f"Largest difference from the fine problem: {worst:.1e}")

# Step 6: the picture.
figure = matplotlib.figure.Figure((11.5, 7.6), layout="constrained")
grid = figure.add_gridspec(3, 3, height_ratios=[1, 1, 2.1])
cells = V.dofmap.list[: mesh.topology.index_map(2).size_local]
places = np.concatenate(mesh.comm.allgather(V.tabulate_dof_coordinates()[cells, :2]))
for number, index in enumerate(shown):
    moved = np.concatenate(mesh.comm.allgather(pairs.modes[index].x.array.reshape(-1, 2)[cells]))
    sizes = np.linalg.norm(moved, axis=2).mean(axis=1)
    x, y = (places + 0.02 * moved / sizes.max()).reshape(-1, 2).T
    axes = figure.add_subplot(grid[number], title=f"Mode {index + 1}: {hertz[index]:.0f} Hz")
    triangles = np.arange(len(x)).reshape(-1, 3)
    colours = axes.tripcolor(x, y, triangles, sizes / sizes.max(), vmin=0, cmap="YlGnBu")
    axes.plot([0, length, length, 0, 0], [0, 0, height, height, 0], color="0.4", linewidth=0.7)
    axes.set(aspect="equal", xlim=(-0.01, 0.43), ylim=(-0.03, 0.13))
    axes.axis("off")
figure.colorbar(colours, ax=figure.axes, label="displacement over its largest", shrink=0.8)
axes = figure.add_subplot(grid[2, :], xlabel="frequency, Hz", ylabel="vertical amplitude, m")
for probe, name in enumerate(("at the shaker", "at mid-span")):
    axes.semilogy(omega / (2 * np.pi), np.abs(response.probes[:, probe, 1]), label=name)
dots = axes.plot(omega[some] / (2 * np.pi), np.abs(exact[..., 1]), "ko", markersize=4)
dots[0].set_label("fine problem")
ticks = {"transform": axes.get_xaxis_transform(), "color": "0.85", "zorder": 0}
axes.vlines(hertz, 0, 1, label="eigenfrequencies", **ticks)
axes.set(xlim=(0, 10_000), title="The response to a shaker at the upper corner of the free end")
axes.legend(ncols=2)
save(figure, given.out / "modes.png")
