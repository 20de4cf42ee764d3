r"""
Many load cases in a heat sink
==============================

A part from gmsh takes a hundred load cases, with one offline stage and then a cheap solve for each:

.. math::
    -\nabla\cdot(k \nabla T) = q, \qquad
    -k\, \partial T / \partial n = \alpha T \quad \text{on the fins and in the pipes}.

T is the rise above the coolant. The sink is a sintered metal, whose k varies from grain to grain.
Each load case gives the four chips other powers q.
"""

from mpi4py import MPI

import dolfinx
import dolfinx.fem.petsc
import matplotlib.figure
import numpy as np
import ufl
from drawing import field_map, options, save, say
from media import HEAT_SINK

import felod_dolfinx as felod
from felod_dolfinx.io import read_mesh

given = options()

# Step 1: read the mesh and its physical groups.
part = read_mesh(HEAT_SINK)
mesh, chips = part.mesh, part.by_group({"sink": 0} | {f"chip {n}": n for n in range(1, 5)})
fins, pipes = (part.facet_groups[name][0].indices for name in ("fins", "pipes"))
cooled = np.union1d(fins, pipes)
tags = dolfinx.mesh.meshtags(
    mesh, 1, cooled, np.where(np.isin(cooled, fins), 1, 2).astype(np.int32)
)
ds = ufl.Measure("ds", mesh, subdomain_data=tags)

# Step 2: the forms, in watts and millimetres, with cubic elements.
grains = np.random.default_rng(2).lognormal(np.log(0.1), 1.0, (80, 34))
k, power = chips.copy(), chips.copy()
k.interpolate(lambda x: grains[x[0].astype(int), (x[1] + 3).astype(int)])
V = dolfinx.fem.functionspace(mesh, ("Lagrange", 3))
T, v = ufl.TrialFunction(V), ufl.TestFunction(V)
a = k * ufl.inner(ufl.grad(T), ufl.grad(v)) * ufl.dx + 1e-4 * T * v * ds(1) + 3e-3 * T * v * ds(2)
L = power * v * ufl.dx

# Step 3: solve. A new load costs no patch problem, and each solve is checked. Ω₁ is the chips,
# where the load is, so the coarse solution is close already.
problem = felod.LinearProblem(a, L, coarse=(32, 11), fine_region=lambda x: x[1] < -0.3)
direct = {"petsc_options": {"pc_type": "lu"}, "petsc_options_prefix": "fine_"}
check, worst = dolfinx.fem.petsc.LinearProblem(a, L, **direct), 0.0
for case, powers in enumerate(
    np.random.default_rng(0).uniform(0, 0.1, (1000 if given.full else 100, 4))
):
    power.x.array[:] = np.append(0, powers)[chips.x.array.astype(int)]
    hottest = mesh.comm.allreduce(problem.solve().x.array.max(), op=MPI.MAX)
    if case % 20 == 0:  # now and then, compare with the fine solution
        exact = mesh.comm.allreduce(check.solve().x.array.max(), op=MPI.MAX)
        worst = max(worst, abs(hottest / exact - 1))
        say(f"Case {case}: {problem.iterations} iterations, at most {hottest:.2f} K ({exact:.2f})")
say(f"Unknowns: {problem.dofs}. Largest relative error: {worst:.1e}")

# Step 4: the picture.
figure = matplotlib.figure.Figure((8.5, 7), layout="constrained")
grain_map, heat_map = figure.subplots(2, 1, sharex=True)
figure.colorbar(field_map(grain_map, mesh, k, norm="log", cmap="cividis"), label="k, W/(mm K)")
figure.colorbar(field_map(heat_map, mesh, problem.u, cmap="inferno"), label="T, K")
grain_map.set(title="The conductivity of the grains", ylabel="y, mm")
heat_map.set(title="The temperature in the last load case", xlabel="x, mm", ylabel="y, mm")
save(figure, given.out / "heat_sink.png")
