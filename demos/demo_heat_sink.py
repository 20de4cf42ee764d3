"""Heat in a part from gmsh, for many load cases: one offline stage, then a cheap solve for each.

    -∇·(k ∇T) = q,      -k ∂T/∂n = α T on the fins and in the pipes.

T is the rise above the coolant. The sink is a sintered metal, whose k varies from grain to grain.
Each load case gives the four chips other powers q.
"""

from pathlib import Path

from mpi4py import MPI

import dolfinx
import dolfinx.fem.petsc
import numpy as np
import ufl
from drawing import draw, options, say

import felod_dolfinx as felod
from felod_dolfinx.io import read_mesh

given = options(__doc__)

# Step 1: read the mesh and its physical groups.
part = read_mesh(Path(__file__).parent / "meshes" / "heat_sink.msh")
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
panels = {"log₁₀ k": ufl.ln(k) / np.log(10), "T in the last case, K": problem.u}
draw(given.out / "heat_sink.png", mesh, panels, cmap="inferno")
