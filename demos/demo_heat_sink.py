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

# Step 1: read the mesh and its physical groups, and refine it until it resolves the grains.
part = read_mesh(Path(__file__).parent / "meshes" / "heat_sink.msh")
mesh, chips = part.mesh, part.by_group({"sink": 0} | {f"chip {n}": n for n in range(1, 5)})
cooled = {name: part.facet_groups[name][0] for name in ("fins", "pipes")}
for _ in range(4 if given.full else 3):
    mesh.topology.create_entities(1)
    keep = dolfinx.mesh.RefinementOption.parent_cell_and_facet
    mesh, cells, facets = dolfinx.mesh.refine(mesh, option=keep)
    mesh.topology.create_connectivity(1, 2)
    cooled = {n: dolfinx.mesh.transfer_meshtag(t, mesh, cells, facets) for n, t in cooled.items()}
    coarser, chips = chips, dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("DG", 0)))
    chips.x.array[: len(cells)] = coarser.x.array[cells]

# Step 2: the forms, in watts and millimetres, for a slice 1 mm thick.
grains = felod.lognormal_field((320, 136), variance=1.0, lengths=(0.005, 0.012), seed=2).values
k, power = chips.copy(), chips.copy()
k.interpolate(lambda x: 0.1 * grains[(4 * x[0]).astype(int), (4 * x[1] + 12).astype(int)])
V = dolfinx.fem.functionspace(mesh, ("Lagrange", 1))
T, v = ufl.TrialFunction(V), ufl.TestFunction(V)
a, L = k * ufl.inner(ufl.grad(T), ufl.grad(v)) * ufl.dx, power * v * ufl.dx
tags = np.concatenate([each.indices for each in cooled.values()])
kinds = np.repeat(np.int32([1, 2]), [len(each.indices) for each in cooled.values()])
tags = dolfinx.mesh.meshtags(mesh, 1, np.sort(tags), kinds[np.argsort(tags)])
ds = ufl.Measure("ds", mesh, subdomain_data=tags)
a += 1e-4 * T * v * ds(1) + 3e-3 * T * v * ds(2)

# Step 3: solve. With no source correctors, a new load costs no patch problem.
problem = felod.LinearProblem(a, L, coarse=(40, 16), source_correctors=False)
direct = {"petsc_options": {"pc_type": "lu"}, "petsc_options_prefix": "fine_"}
check, worst = dolfinx.fem.petsc.LinearProblem(a, L, **direct), 0.0
for case, powers in enumerate(np.random.default_rng(0).uniform(0, 0.1, (100, 4))):
    power.x.array[:] = np.append(0, powers)[chips.x.array.astype(int)]
    hottest = mesh.comm.allreduce(problem.solve().x.array.max(), op=MPI.MAX)
    if case % 20 == 0:  # now and then, compare with the fine solution
        exact = mesh.comm.allreduce(check.solve().x.array.max(), op=MPI.MAX)
        worst = max(worst, abs(hottest / exact - 1))
        say(f"Case {case}: {problem.patches_solved} patches, at most {hottest:.2f} K ({exact:.2f})")
say(f"Unknowns: {problem.dofs}. Largest relative error: {worst:.1e}")
panels = {"log₁₀ k": ufl.ln(k) / np.log(10), "T in the last case, K": problem.u}
draw(given.out / "heat_sink.png", mesh, panels, cmap="inferno")
