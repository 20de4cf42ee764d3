"""Bodies that leave some ranks with no cell. test_every_kind.py runs it on 1 and 3 ranks."""

import json
import sys
import warnings
from pathlib import Path

from mpi4py import MPI

import dolfinx
import form_cases
import numpy as np
from every_kind import sums
from support import box, rough

import felod_dolfinx as felod
from felod_dolfinx import io


def of_submesh(comm, folder):
    whole = box([48, 6, 6], [8, 1, 1], comm=comm)
    cells = dolfinx.mesh.locate_entities(whole, 3, lambda x: x[0] < 1 + 1e-9)
    case = form_cases.elasticity(dolfinx.mesh.create_submesh(whole, 3, cells)[0])
    for options in ({}, {"tolerance": 1e-8}, {"tolerance": 1e-8, "coarse": (2, 2, 2)}):
        problem = felod.LinearProblem(case.a, case.L, bcs=case.bcs, **options)
        yield from sums(problem.solve())
        yield from sums(felod.solve_transient(problem, [0.1, 0.2]).final)
        yield from felod.lowest_eigenpairs(problem, 2, tolerance=1e-7).values
        io.write_solution(folder / "u", problem)


def of_two_cells(comm):
    ends = {"xmin": felod.FixedValue(1.0), "default": felod.FixedFlux()}
    grid = felod.Grid(np.array([[1.0], [3.0]]), bounds=[(0, 0), (2, 1)])
    volumes = felod.VolumeProblem(grid, 1.0, boundary=ends, comm=comm)
    p1 = felod.DiffusionProblem(
        felod.TwoScaleMesh(box([1, 1], comm=comm), 8), rough, 1.0, boundary=ends
    )
    solvers = felod.VolumeSolver(volumes), felod.VolumeSolver(volumes, tolerance=1e-8)
    for solver in (*solvers, felod.FELOD(p1, tolerance=1e-8), felod.ReferenceSolver(p1)):
        yield from sums(solver.solve())
        yield from sums(felod.solve_transient(solver, [0.1, 0.2]).final)
        yield from felod.lowest_eigenpairs(solver, 1).values
        yield felod.estimate_error(solver.solve()).energy + 1


if __name__ == "__main__":
    world, folder = MPI.COMM_WORLD, Path(sys.argv[1])
    with warnings.catch_warnings(action="ignore", category=felod.FelodWarning):
        found = [*of_submesh(world, folder), *of_two_cells(world)]
    if world.rank == 0:
        (folder / f"{world.size}.json").write_text(json.dumps([*map(float, found)]))
