"""Images and forms on voxels. test_ranks.py compares rank counts."""

import json
import re
import sys
import warnings
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from image_cases import CONDUCTING, ELASTIC, Body, foam

import felod_dolfinx as felod
from felod_dolfinx.linalg import costs

comm, folder, found = MPI.COMM_WORLD, Path(sys.argv[1]), {}
costs.Costs.voxels_pay = True


def integral(form):
    return comm.allreduce(fem.assemble_scalar(fem.form(form)))


def fault(cause, call):
    try:
        call()
    except felod.InputError as error:
        found[f"fault {cause}"] = [cause, *comm.allgather(str(error))]


for shape, materials in (((17, 14, 13), ELASTIC), ((2, 40), CONDUCTING), ((61, 50), CONDUCTING)):
    for boundary in ("periodic", "affine"):
        result = felod.effective_tensor(
            foam(shape, shares=(0.2, 0.7)), materials, boundary=boundary, tolerance=1e-12
        )
        found[f"compact tensor {shape} {boundary}"] = result.tensor.ravel().tolist()
        fields = result.fields(np.ones(len(result.tensor)))
        found[f"compact stress {shape} {boundary}"] = np.linalg.norm(fields.stress)
    felod.io.write_solution(folder / "fields", fields)
    felod.plots.plot_solution(folder / "fields.png", fields)

body = Body(
    foam((16, 13, 12), shares=(0.72, 0.85), width=0.8),
    [0, 1, 0.02],
    elastic=True,
    comm=comm,
    void=0,
)
body.force.value = 0.0
problem = felod.LinearProblem(body.a, body.L, bcs=[body.held(0), body.held(16, 0.1)])
with warnings.catch_warnings(record=True) as caught:
    u = problem.solve()
assert problem.settings["method"] == "voxels" and problem.iterations < 150
found["compact energy"] = integral(ufl.action(ufl.action(body.a, u), u))
found["grains"] = [
    int(each) for each in re.findall(r"(?:holds|with|of) (\d+)", str(caught[0].message))
]
body.force.value = 1.0
fault("nothing holds", problem.solve)

for shape in ((40, 30), (1, 3)):
    body = Body(foam(shape), [1e-4, 1, 0.02], elastic=True, comm=comm)
    a = body.a + ufl.inner(body.u, body.v) * ufl.ds
    for options in ({}, {"tolerance": 1e-9, "fine_region": lambda x: x[0] < 3}):
        problem = felod.LinearProblem(a, body.L, **options)
        for _ in range(2):
            found[f"compact springs {shape} {len(options)}"] = integral(
                ufl.action(body.L, problem.solve())
            )
            body.k.x.array[body.k.function_space.tabulate_dof_coordinates()[:, 0] < 3] *= 2

image = np.ones((300, 400), int)
image[-1, -1] = 7
fault("phase 7", lambda: felod.effective_tensor(image, CONDUCTING))

if comm.rank == 0:
    (folder / f"{comm.size}.json").write_text(json.dumps(found))
