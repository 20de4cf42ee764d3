"""Forms with terms on Γ, and the method's parts. test_ranks.py compares rank counts."""

import json
import sys
from pathlib import Path

from mpi4py import MPI
from petsc4py import PETSc

import dolfinx
import numpy as np
import ufl
from coupled_cases import cellwise, corner, held, interpolated, loaded, meshed, space
from stored_cases import moments_of
from support import box, rough, unstructured

import felod_dolfinx as felod

comm, folder, found = MPI.COMM_WORLD, Path(sys.argv[1]), {}


def squared(hats):
    """Some interpolation of a user's, which no numbering changes."""
    offsets, columns, values = hats.getValuesCSR()
    own = PETSc.Mat().createAIJ(hats.getSizes(), csr=(offsets, columns, values**2), comm=hats.comm)
    return own.transpose(PETSc.Mat())


def parts_of(solver, cell):
    P, C, B = solver.hats, solver.interpolation, solver.sparse_basis()
    weights = B.createVecRight()
    weights.array[:] = np.cos(solver.coarse_points @ [7.0, 3.0, 5.0][: len(cell)])
    assert (B * weights - solver.basis * weights).norm() < 1e-10
    patch = solver.patch(cell)
    correctors = sum(np.array(moments_of(each)) for each in solver.correctors(cell))
    sizes = [(each * weights).norm() for each in (P, B, C * B, solver.coarse_matrix)]
    return [*sizes, *correctors, patch.topology.index_map(len(cell)).size_global]


def energy_by_forms(problem):
    forms, u = problem.forms, problem.u.x.array
    blocks = dolfinx.fem.form(ufl.extract_blocks(forms.a), entity_maps=forms.entity_maps)
    parts = [each @ u for each in forms.embeddings]
    return comm.allreduce(
        sum(
            parts[i]
            @ dolfinx.fem.assemble_matrix(block).to_scipy(True).tocsr()[:, : len(parts[j])]
            @ parts[j]
            for i, row in enumerate(blocks)
            for j, block in enumerate(row)
            if block is not None
        )
    )


MESHES = {
    "matching": (meshed(2, 3, None, count=5, comm=comm), 3),
    "graded": (meshed(2, 2, 3, True, count=5, comm=comm), 2),
    "in 3D": (meshed(3, 2, 3, count=2, comm=comm), 2),
    "few cells": (
        felod.TwoScaleMesh(box([1, 1], comm=comm), 3, lambda x: x[0] < x[1], fine_refinement=2),
        2,
    ),
}
for name, (mesh, degree) in MESHES.items():
    V, x = space(mesh, degree), ufl.SpatialCoordinate(mesh.fine)
    a, L, bcs = loaded(V, young := cellwise(mesh, rough))
    L += young * ufl.div(ufl.TestFunction(V)) * ufl.dx
    for kind, conditions in {"a side": bcs, "all": held(V, interpolated(V, x[0] * x))}.items():
        for options in (
            {},
            {"layers": "ideal", "source_correctors": False},
            {"layers": 1},
            {"tolerance": 1e-11},
        ):
            problem = felod.LinearProblem(a, L, bcs=conditions, **options)
            found[f"{name}, {kind} {options}"] = [
                *moments_of(problem.solve()),
                *problem.dofs.values(),
            ]
    found[f"{name}, forms"] = energy_by_forms(problem)
    found[f"roughly {name}, modes"] = felod.lowest_eigenpairs(problem, 3, tolerance=1e-4)[
        0
    ].tolist()
    for interpolation in ("projection", squared):
        problem = felod.LinearProblem(a, L, bcs=bcs, layers=1, interpolation=interpolation)
        found[f"{name}, parts {callable(interpolation)}"] = parts_of(
            problem, [0.93, 0.81, 0.5][: mesh.dim]
        )
    problem.save(folder / f"{name} {comm.size}")
    problem = felod.LinearProblem.load(
        folder / f"{name} 2", a, L, bcs=bcs, layers=1, interpolation=squared
    )
    found[f"{name}, loaded"] = moments_of(problem.solve())

coarse = unstructured(2, 5, comm=comm)
for name, mesh in {
    "lattice": felod.TwoScaleMesh(coarse, 4, corner, fine_refinement=3),
    "from_fine": felod.TwoScaleMesh.from_fine(unstructured(2, 20, comm=comm), coarse, corner),
}.items():
    for interpolation in ("clement", "projection", squared):
        problem = felod.DiffusionProblem(mesh, rough, 1.0)
        solver = felod.FELOD(problem, layers=1, cluster_size=2, interpolation=interpolation)
        found[f"{name} {getattr(interpolation, '__name__', interpolation)}"] = parts_of(
            solver, [0.93, 0.81]
        )

FAULTS = {
    "differs between the ranks|no coarse cell": lambda: solver.patch(
        (0.9, 0.9) if comm.rank else (0.9, 0.2) if comm.size > 1 else (2, 2)
    ),
    "sizes of the transpose": lambda: felod.FELOD(problem, interpolation=lambda hats: hats),
    "division": lambda: felod.FELOD(problem, interpolation=lambda P: 1 / (comm.rank > 0) and 0),
}
for cause, call in FAULTS.items():
    try:
        message = str(call())
    except (felod.InputError, ZeroDivisionError) as error:
        message = str(error)
    found[f"fault {cause}"] = [cause, *comm.allgather(message)]

if comm.rank == 0:
    (folder / f"{comm.size}.json").write_text(json.dumps(found))
