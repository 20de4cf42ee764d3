r"""
A pulse in a rough medium
=========================

A pulse from a point source runs through a square whose speed of sound c is log-normal:

.. math::
    \ddot u - \nabla\cdot(c^2 \nabla u) = a(t)\, \delta(x - x_0), \qquad
    \partial u / \partial n = 0 \quad \text{on the sides}.

Here a(t) is Ricker's wavelet. The steps run on a few hundred functions, so they cost next to
nothing and can be short. The run also writes pulse.xdmf for ParaView.
"""

from mpi4py import MPI

import dolfinx
import matplotlib.figure
import numpy as np
import ufl
from drawing import field_map, options, save, say

import felod_dolfinx as felod
from felod_dolfinx import io

given = options()
count, peak = (400, 24.0) if given.full else (120, 16.0)
source, probes = (0.3, 0.5), [(0.32, 0.52), (0.6, 0.6), (0.9, 0.2)]

# Step 1: the medium.
mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, count, count)
rock = felod.lognormal_field((count, count), variance=0.6, lengths=(0.02, 0.02), seed=1).values
modulus = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("DG", 0)))
modulus.interpolate(lambda x: rock[tuple((x[:2] * count).astype(int))])

# Step 2: the forms of the stiffness and the load.
V = dolfinx.fem.functionspace(mesh, ("Lagrange", 1))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
a = modulus * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
vertex = dolfinx.mesh.locate_entities(mesh, 0, lambda x: np.isclose(x[:2].T, source).all(axis=1))
mesh.topology.create_connectivity(0, 2)
L = v * ufl.Measure("dP", mesh, subdomain_data=dolfinx.mesh.meshtags(mesh, 0, vertex, 1))(1)


def ricker(t: float) -> float:
    """Return the wavelet, whose spectrum is largest at the angular frequency `peak`."""
    square = (peak * t / 2 - 3.5) ** 2
    return float((1 - 2 * square) * np.exp(-square))


# Step 3: the steps. The observer writes every 100th, and keeps it for the picture.
times, fields = np.linspace(0, 1.6, 2561), {}
run = {"amplitude": ricker, "probes": probes}
with io.write_series(given.out / "pulse.xdmf") as write:

    def observer(time: float, solution: felod.Solution) -> None:
        """Write a moment, and keep its field."""
        write(time, solution)
        fields[round(time, 4)] = solution.u

    waves = felod.solve_waves(
        felod.LinearProblem(a, L), times, observer=observer, observe_every=100, **run
    )
say(f"The steps have {waves.settings['size']} unknowns, and an error of {waves.error:.1e}.")

# Step 4: the same steps on the fine mesh.
exact = felod.solve_waves(felod.LinearProblem(a, L, solver="fine"), times, **run).probes
worst = (np.abs(waves.probes - exact).max(axis=0) / np.abs(exact).max(axis=0)).max()
say(f"Largest difference from the fine problem: {worst:.1e}")

# Step 5: the picture.
figure = matplotlib.figure.Figure((12.5, 6.4), layout="constrained")
upper, lower = figure.subfigures(2, 1, height_ratios=[1.05, 1])
maps = upper.subplots(1, 4, sharey=True)
speeds = field_map(maps[0], mesh, modulus**0.5, norm="log", cmap="cividis", vmin=0.4, vmax=2.5)
bar = upper.colorbar(speeds, location="left", extend="both", ticks=[0.5, 1, 2], format="%g")
bar.minorticks_off()
maps[0].set_title("The speed c")
maps[0].plot(*source, "r*", markersize=11)
for number, point in enumerate(probes, 1):
    maps[0].plot(*point, "wv", markeredgecolor="k")
    maps[0].annotate(
        str(number), point, (5, 4), textcoords="offset points", color="w", weight="bold"
    )
for axes, time in zip(maps[1:], (0.625, 0.875, 1.125), strict=True):
    colours = field_map(axes, mesh, fields[time], cmap="RdBu_r", vmin=-0.12, vmax=0.12)
    axes.set_title(f"u at t = {time}")
upper.colorbar(colours, ax=maps[1:], extend="both")
for number, axes in enumerate(lower.subplots(1, 3)):
    axes.plot(times, waves.probes[:, number], label="felod.solve_waves")
    axes.plot(times[::40], exact[::40, number], "k.", markersize=4, label="fine mesh")
    axes.set(title=f"u at probe {number + 1}", xlabel="t")
axes.legend(loc="upper left")
save(figure, given.out / "pulse.png")
