"""Run under mpirun by test_ranks.py: modes, sweeps and waves, into a JSON file."""

import json
import sys
import warnings
from pathlib import Path

from mpi4py import MPI

import form_cases as cases
import numpy as np
import ufl
from stored_cases import moments_of
from support import box, rough
from vibrations import (
    beam,
    column,
    problem_of,
    product,
    ricker,
    soft_spots,
    space_of,
    with_point_load,
)

import felod_dolfinx as felod
from felod_dolfinx.linalg import costs

WORLD, FOLDER = MPI.COMM_WORLD, Path(sys.argv[1])
costs.VibrationCosts.fine_response = lambda *_: np.inf  # however small


def all_calls(name, problem, probes, top, **given):
    """The eigenvalues agree to round-off, and the responses to far below their tolerance."""
    pairs = felod.lowest_eigenpairs(problem, 9, mass=given.get("mass"))
    yield f"{name} modes", [*pairs.values, pairs.settings["coarse"]]
    given["probes"] = probes
    sweep = felod.solve_harmonic(problem, [top / 4, top], fields=[1], **given)
    waves = felod.solve_waves(
        problem, np.arange(1, 81) / top / 2, amplitude=ricker(top / 3), **given
    )
    model = felod.reduced_model(problem, count=8, **given)
    A = (model.stiffness + 1j * model.damping - model.mass).toarray()
    x = np.linalg.solve(A, model.input)
    fields = sweep.fields[1][0], waves.final.u, model.field(x.real)
    sizes = [np.nansum(u**2) if isinstance(u, np.ndarray) else moments_of(u)[0] for u in fields]
    found = [*np.abs(sweep.probes).ravel(), np.abs(waves.probes).max(), waves.energy[-1], *sizes]
    yield f"roughly {name}", [*found, *np.abs(model.output @ x).ravel()]


def bodies():
    flat, solid = [(0.75, 0.5), (0.5, 0.5)], [(0.5, 0.5, 0.5)]
    case = with_point_load(cases.poisson(box([40, 40], comm=WORLD), 1, soft_spots), (0.5, 0.5))
    yield from all_calls("pockets", problem_of(case), flat, 5.0, damping=(0.1, 0))
    case = cases.elasticity(box([8] * 3, comm=WORLD), where=None)
    case.L = ufl.SpatialCoordinate(space_of(case).mesh)[0] * case.a.arguments()[0][1] * ufl.dx
    yield from all_calls(
        "roughly free", problem_of(case), solid, 3.0, damping=product(case, 0.1, ufl.ds)
    )
    case = cases.interior_penalty(cases.ghosted([14, 14], WORLD))
    yield from all_calls("jumps", problem_of(case), [(0.52, 0.47)], 4.0, mass=product(case, 2.0))
    case = cases.poisson(box([2, 1], comm=WORLD), 7, value=lambda x: 1e-3 * x[1])
    yield from all_calls("empty ranks", problem_of(case), flat, 2.0)
    case = cases.poisson(box([12, 12], comm=WORLD), value=lambda x: x[1])
    yield from all_calls("fine", problem_of(case, solver="fine"), flat, 4.0, damping=(0.1, 0.01))

    wells = [felod.Well("w", (0.41, 0.37), 1e-4, rate=1.0)]
    mesh = felod.TwoScaleMesh(box([6, 6], comm=WORLD), 6, felod.around(wells, layers=0))
    yield from all_calls(
        "P1", felod.FELOD(felod.DiffusionProblem(mesh, rough, wells=wells)), flat, 7.0
    )
    grid = felod.Grid(np.ones((33, 35)), bounds=[(0, 0), (1, 1)])
    problem = felod.VolumeProblem(grid, wells=wells, comm=WORLD)
    yield from all_calls("volumes", felod.VolumeSolver(problem, coarse=(8, 8)), flat, 7.0)

    most, costs.MOST_FLOPS = costs.MOST_FLOPS, 0
    problem = problem_of(cases.poisson(box([40, 40], comm=WORLD)), coarse=(10, 10))
    yield from all_calls("roughly iterated", problem, flat, 4.0, damping=(0.1, 0))
    case, geometric = column(WORLD)
    yield (
        "roughly buckled by the cycle",
        felod.buckling_loads(problem_of(case), geometric, 2).values,
    )
    costs.MOST_FLOPS = most
    yield "roughly buckled", felod.buckling_loads(problem_of(case), geometric, 2).values

    for is_blocked in (False, True):
        problem, mass, loads = beam(WORLD, is_blocked=is_blocked)
        pairs = felod.lowest_eigenpairs(problem, 4, mass=mass, tolerance=1e-5)
        given = {"mass": mass, "loads": loads, "probes": [[0.5], [1.0]], "damping_ratio": 0.02}
        sweep = felod.solve_harmonic(problem, [1.0, 20.0], tolerance=1e-4, **given)
        found = [*pairs.values, *pairs.effective_masses[:, 0], *np.abs(sweep.probes).ravel()]
        yield f"roughly a beam {is_blocked}", found


def faults():
    case = cases.poisson(box([16, 16], comm=WORLD))
    problem, x = problem_of(case), ufl.SpatialCoordinate(space_of(case).mesh)
    omega = np.sqrt(felod.lowest_eigenpairs(problem_of(case, solver="fine"), 2)[0])
    buckled = cases.case(
        (x[0] - 0.3) * case.a.integrals()[0].integrand() * ufl.dx, case.L, case.bcs
    )
    corner = ufl.conditional(x[0] + x[1] > 1.8, -1.0, 1.0)
    last = WORLD.rank == WORLD.size - 1
    for name, (cause, call) in {
        "mass": ("mass must be positive", lambda: felod.lowest_eigenpairs(problem, 2, mass=corner)),
        "count": ("limit of 272", lambda: felod.lowest_eigenpairs(problem, 300)),
        "buckled": ("positive definite", lambda: felod.lowest_eigenpairs(problem_of(buckled), 2)),
        "resonance": ("on a resonance", lambda: felod.solve_harmonic(problem, omega)),
        "fine resonance": (
            "on a resonance",
            lambda: felod.solve_harmonic(problem_of(case, solver="fine"), omega),
        ),
        "times": ("increase", lambda: felod.solve_waves(problem, [1, 2 - 2 * last])),
        "amplitude": (
            "amplitude",
            lambda: felod.solve_waves(problem, [1], amplitude=lambda t: np.nan if last else 1),
        ),
        "probe": ("outside", lambda: felod.solve_waves(problem, [1], probes=[(2, 0)])),
    }.items():
        try:
            call()
            message = "no error"
        except felod.InputError as error:
            message = str(error)
        yield f"fault {name}", [cause, *WORLD.allgather(message)]


with warnings.catch_warnings(action="ignore", category=felod.FelodWarning):
    results = {name: [float(each) for each in found] for name, found in bodies()} | dict(faults())
if WORLD.rank == 0:
    (FOLDER / f"{WORLD.size}.json").write_text(json.dumps(results))
