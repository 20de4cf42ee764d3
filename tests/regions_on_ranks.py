"""Run under mpirun by test_ranks.py: nonlinear problems and design loops, into a JSON file."""

import json
import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
from design_cases import WAYS, Part
from nonlinear_cases import ball, diffusion, follow, plasticity, radiating, square
from stored_cases import moments_of
from support import box

import felod_dolfinx as felod
from felod_dolfinx.forms.newton.local import LocalNewton
from felod_dolfinx.linalg import costs

WORLD, FOLDER, ZONE = MPI.COMM_WORLD, Path(sys.argv[1]), ball(0.1, (0.3, 0.5, 0.5))
costs.SMALL = 2000
LocalNewton._is_spent = False


def softening(cells, zone=ZONE):
    return lambda: diffusion(square(cells, WORLD), zone, softening=9, rising=2)


def nonlinear():
    path, pulls = [{"f": 5}, {"right": 2}], [{"pull": pull} for pull in (0.15, 0.2, 0.1)]
    found = {"tolerance": 0.01}
    for name, (make, values, options) in {
        "given": (softening(56), path, {"fine_region": ZONE}),
        "cycle": (softening(56), path, {"fine_region": ZONE}),
        "found": (softening(40), path, found),
        "everywhere": (softening(56, ball(9)), path, found),
        "few cells": (softening(2, ball(9)), [{"f": 1, "left": 0.1}], {"fine_region": ball(9)}),
        "vortex": (lambda: diffusion(square(56, WORLD), ball(0.1), wind=500), path, found),
        "plastic": (lambda: plasticity(square(64, WORLD)), pulls, found),
        "plastic cube": (lambda: plasticity(box([14] * 3, comm=WORLD)), pulls, found),
        "jumps": (lambda: radiating(square(40, WORLD)), [{"f": 3}], found),
    }.items():
        costs.Costs.allows_elimination = name != "cycle"
        for problem, error in follow(make, values, **options):
            assert error <= 1e-6, (name, error)
            assert (problem.settings["solver"] == "whole") == (name == "everywhere"), name
        yield name, [moments_of(problem.u)[0], problem.A.norm()]


def design_loops():
    for way in WAYS:
        costs.Costs.elimination_pays = way == "elimination"
        part = Part(square(48, WORLD))
        problem = part.problem(way)
        problem.solve()
        yield f"design {way}", [moments_of(problem.solve())[0] for _ in part.changes()]


def faults():
    for name, options in (("whole", {}), ("local", {"fine_region": ZONE})):
        case = softening(40)().set(f=5)
        problem = case.ours(**options)
        before, message = problem.solve().x.array.copy(), "no error"
        if WORLD.rank == WORLD.size - 1:
            case.data["k"].x.array[:] = np.nan
        try:
            problem.solve()
        except felod.SolverError as error:
            message = str(error) if np.array_equal(case.u.x.array, before) else "u has changed"
        yield f"fault {name}", ["did not converge: DIVERGED", *WORLD.allgather(message)]


results = dict([*nonlinear(), *design_loops(), *faults()])
if WORLD.rank == 0:
    (FOLDER / f"{WORLD.size}.json").write_text(json.dumps(results))
