"""`Preconditioner` and many loads. test_ranks.py compares rank counts."""

import json
import sys
from pathlib import Path

from mpi4py import MPI
from petsc4py import PETSc

import dolfinx.fem.petsc
import form_cases as cases
import numpy as np
import ufl
from dolfinx import fem
from hard_forms import voxels
from stored_cases import moments_of
from support import box, rough

import felod_dolfinx as felod

comm, folder, found = MPI.COMM_WORLD, Path(sys.argv[1]), {}


def solved(case, name):
    space = case.a.arguments()[0].ufl_function_space()
    (A := dolfinx.fem.petsc.assemble_matrix(fem.form(case.a), case.bcs)).assemble()
    b, u = dolfinx.fem.petsc.assemble_vector(fem.form(case.L)), fem.Function(space)
    b.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
    ksp = PETSc.KSP().create(comm)
    ksp.setOperators(A)
    ksp.setType("gmres" if name == "convection" else "cg")
    ksp.setTolerances(rtol=1e-11, max_it=90)
    ksp.pc.setType("python")
    ksp.pc.setPythonContext(felod.Preconditioner(space))
    ksp.solve(b, u.x.petsc_vec)
    assert ksp.getConvergedReason() > 0, name
    u.x.scatter_forward()
    found[f"compact {name}"] = [u.x.petsc_vec.norm(), b.dot(u.x.petsc_vec)]


solved(cases.elasticity(box([12, 8, 8], comm=comm), 1, voxels(6, 0.2, 100.0)), "solid")
solved(cases.elasticity(box([40, 40], comm=comm), 1, voxels(20, 0.1, 1e5)), "grains")
solved(cases.poisson(box([1, 2], comm=comm)), "tiny")
v, u = (case := cases.poisson(box([30, 30], comm=comm))).a.arguments()
case.a += 5 * u.dx(0) * v * ufl.dx
solved(case, "convection")

case = cases.elasticity(mesh := box([75, 75], comm=comm))
v, x, wave = case.a.arguments()[0], ufl.SpatialCoordinate(mesh), fem.Constant(mesh, 0.0)
loads = [{"load": case.L}]
for wave.value in range(1, 6):
    b = dolfinx.fem.petsc.assemble_vector(fem.form(ufl.cos(wave * x[0]) * v[1] * ufl.dx))
    b.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
    loads.append({"load": b})
for options in ({"tolerance": 1e-10}, {}):
    problem = felod.LinearProblem(case.a, case.L, bcs=case.bcs, **options)
    moments = [np.linalg.norm(moments_of(each.u)) for each in problem.solve_many(loads)]
    found[f"compact loads {options}"] = moments

try:
    problem.solve_many([{"load": PETSc.Vec().createMPI(7, comm=comm)}])
except felod.InputError as error:
    found["fault size"] = ["another size", *comm.allgather(str(error))]

mesh = felod.TwoScaleMesh(box([6, 6], comm=comm), 4, felod.in_boxes([((0.3, 0.3), (0.6, 0.6))]))
diffusion = felod.DiffusionProblem(mesh, rough, 1.0)
ksp = PETSc.KSP().create(comm)
ksp.setOperators(matrix := felod.ReferenceSolver(diffusion).matrix)
ksp.setTolerances(rtol=1e-11, max_it=60)
felod.FELOD(diffusion).set_preconditioner(ksp.pc)
values, load = matrix.createVecs()
load.set(1.0)
ksp.solve(load, values)
assert ksp.getConvergedReason() > 0
found["compact two scales"] = values.norm()

if comm.rank == 0:
    (folder / f"{comm.size}.json").write_text(json.dumps(found))
