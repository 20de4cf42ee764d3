r"""
The modes of a bracket
======================

A steel bracket is bolted to a wall by its two upper holes. We find its modes with their effective
masses, and the response of its free end to a shaking of the wall along each axis:

.. math::
    K x = \omega^2 M x, \qquad (K + i \omega C - \omega^2 M)\, x = -M r,

where r is a unit translation. The mesh comes from gmsh, and the elements are quadratic tetrahedra.
The units are metres, kilograms and seconds.
"""

from mpi4py import MPI

import dolfinx
import matplotlib.cm
import matplotlib.figure
import numpy as np
import ufl
from drawing import options, save, say, table
from media import BRACKET
from mpl_toolkits.mplot3d.art3d import Poly3DCollection

import felod_dolfinx as felod

given = options()
young, poisson, density = 210e9, 0.3, 7850.0

# Step 1: the body and its stiffness. It is held inside the two upper holes.
mesh = felod.io.read_mesh(BRACKET).mesh
if given.full:
    mesh.topology.create_entities(1)
    mesh = dolfinx.mesh.refine(mesh)[0]
V = dolfinx.fem.functionspace(mesh, ("Lagrange", 2, (3,)))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
strains = ufl.inner(ufl.sym(ufl.grad(u)), ufl.sym(ufl.grad(v)))
volumes = poisson / (1 - 2 * poisson) * ufl.div(u) * ufl.div(v)
a = young / (1 + poisson) * (strains + volumes) * ufl.dx
bolts = dolfinx.fem.locate_dofs_geometrical(
    V, lambda x: np.hypot(abs(x[1] - 0.03) - 0.017, x[2] - 0.064) < 0.00501
)
shakings = [-density * v[axis] * ufl.dx for axis in range(3)]
problem = felod.LinearProblem(a, shakings[2], bcs=[dolfinx.fem.dirichletbc(np.zeros(3), bolts, V)])

# Step 2: the modes. An effective mass tells how much of the body a mode moves along an axis.
pairs = felod.lowest_eigenpairs(problem, 12, mass=density)
hertz = np.sqrt(pairs.values) / (2 * np.pi)
mass = MPI.COMM_WORLD.allreduce(
    dolfinx.fem.assemble_scalar(dolfinx.fem.form(density * ufl.dx(mesh)))
)
shares = 100 * pairs.effective_masses / mass
rows = [[n + 1, round(hertz[n]), *(f"{s:.1f}" for s in shares[n])] for n in range(len(hertz))]
rows.append(["sum", "", *(f"{each:.1f}" for each in shares.sum(axis=0))])
table(f"Effective masses, in % of {mass:.3f} kg", ["mode", "frequency, Hz", "x", "y", "z"], rows)
say(f"\nEach frequency is within {pairs.errors.max():.1e} of that of the fine problem.")

# Step 3: the response to 1 m/s² along each axis, in one call, with 2% of the critical damping.
omega = 2 * np.pi * np.linspace(50, 8000, 400)
response = felod.solve_harmonic(
    problem, omega, mass=density, damping_ratio=0.02, loads=shakings, probes=[(0.1, 0.0, 0.004)]
)
say(f"The sweep has {response.settings['size']} unknowns, and an error of {response.error:.1e}.")

# Step 4: the picture, which shows the facets of the surface.
mesh.topology.create_connectivity(2, 3)
nodes = dolfinx.mesh.entities_to_geometry(
    mesh, 2, dolfinx.mesh.exterior_facet_indices(mesh.topology)
)
at_vertices = np.zeros(len(mesh.geometry.x), int)
at_vertices[mesh.geometry.dofmaps[0]] = V.dofmap.list[:, :4]
places = np.concatenate(MPI.COMM_WORLD.allgather(mesh.geometry.x[nodes]))
figure = matplotlib.figure.Figure((11.5, 7.0), layout="constrained")
grid = figure.add_gridspec(2, 4, height_ratios=[1, 1.1])
for number, mode in enumerate(pairs.modes[:4]):
    moved = np.concatenate(
        MPI.COMM_WORLD.allgather(mode.x.array.reshape(-1, 3)[at_vertices[nodes]])
    )
    sizes, title = (
        np.linalg.norm(moved, axis=2).mean(axis=1),
        f"Mode {number + 1}: {hertz[number]:.0f} Hz",
    )
    axes = figure.add_subplot(grid[number], projection="3d", title=title)
    facets, colours = (
        places + 0.015 * moved / sizes.max(),
        matplotlib.cm.viridis(sizes / sizes.max()),
    )
    normals = np.cross(facets[:, 1] - facets[:, 0], facets[:, 2] - facets[:, 0])
    light = np.abs(normals @ [0.45, -0.1, 0.88]) / np.linalg.norm(normals, axis=1)
    colours[:, :3] *= 0.55 + 0.45 * light[:, None]
    axes.add_collection3d(Poly3DCollection(facets, color=colours, linewidths=0.3))
    axes.set(xlim=(0, 0.1), ylim=(-0.02, 0.08), zlim=(-0.01, 0.09))
    axes.set_box_aspect((1, 1, 1), zoom=1.1)
    axes.axis("off")
bar = matplotlib.cm.ScalarMappable(cmap="viridis")
figure.colorbar(bar, ax=figure.axes, label="displacement over its largest", shrink=0.8)
axes = figure.add_subplot(grid[1, :], xlabel="frequency, Hz", ylabel="amplitude, m")
for name, probes in zip("xyz", response.probes, strict=True):
    axes.semilogy(
        omega / (2 * np.pi), np.linalg.norm(probes[:, 0], axis=1), label=f"shaken along {name}"
    )
ticks = {"transform": axes.get_xaxis_transform(), "color": "0.85", "zorder": 0}
axes.vlines(hertz, 0, 1, label="eigenfrequencies", **ticks)
axes.set(xlim=(0, 8000), title="The motion of a corner of the free end against the wall")
axes.legend(ncols=2)
save(figure, given.out / "modes.png")
