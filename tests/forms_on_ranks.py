"""Run under mpirun by test_ranks.py: forms, fine meshes and finite volumes, into a JSON file."""

import itertools
import json
import sys
import warnings
from pathlib import Path

from mpi4py import MPI

import dolfinx
import form_cases as cases
import numpy as np
import ufl
from aquifers import solver_of, with_all_terms
from hard_forms import ITERATED
from plain_forms import ALL, problem_of, refused
from stored_cases import moments_of
from support import rough, unstructured
from volume_cases import walled

import felod_dolfinx as felod
from felod_dolfinx.linalg import costs
from felod_dolfinx.linalg.costs import FACTORISED
from felod_dolfinx.multilevel import cycle

WORLD, FOLDER = MPI.COMM_WORLD, Path(sys.argv[1])


def forms():
    for name, make in ALL.items():
        problem = problem_of(make(WORLD))
        yield name, [*moments_of(problem.solve()), *problem.dofs.values()]
    case = cases.ON_DISC["elasticity"](WORLD)
    problem = problem_of(case)
    problem.solve()
    yield "estimate", [felod.estimate_error(problem).energy]
    problem.save(FOLDER / f"form{WORLD.size}")
    loaded = felod.LinearProblem.load(
        FOLDER / "form2", case.a, case.L, bcs=case.bcs, **case.options
    )
    yield "loaded", moments_of(loaded.solve())
    yield "eigenvalues", felod.lowest_eigenpairs(problem, 2)[0].tolist()
    history = felod.solve_transient(problem, [0.01, 0.02, 0.03], probes=[(0.0, 0.0)])
    yield "steps", history.probes.ravel().tolist()
    yield "tolerance", moments_of(problem_of(case, tolerance=1e-10).solve())
    case.a.coefficients()[0].interpolate(lambda x: cases.inclusions(x) + (x[0] > 0.9))
    yield "changed", [*moments_of(problem.solve()), problem.patches_solved]

    case = cases.poisson(mesh := unstructured(2, 36, comm=WORLD), where=None, coarse=(9, 9))
    constant = dolfinx.fem.Function(case.a.arguments()[0].ufl_function_space())
    constant.x.array[:] = 1.0
    case.L = (ufl.SpatialCoordinate(mesh)[0] - 0.5) * case.a.arguments()[0] * ufl.dx
    yield "null space", moments_of(problem_of(case, nullspace=[constant]).solve())
    yield "few cells", moments_of(problem_of(cases.poisson(unstructured(2, 1, comm=WORLD))).solve())


def compact():
    """Single precision may round an entry differently, so these agree to fewer digits."""
    small, costs.SMALL = costs.SMALL, 0
    direct, cycle._DIRECT = cycle._DIRECT, 100
    made = {name: make(WORLD) for name, make in ALL.items()}
    made["one cell"] = cases.elasticity(unstructured(2, 1, comm=WORLD))
    made["floating"] = ITERATED["floating"](WORLD)[0]
    for name, case in made.items():
        options = {"solver": "multiscale", "nullspace": case.options.get("nullspace")}
        problem = felod.LinearProblem(case.a, case.L, bcs=case.bcs, **options)
        numbers = [*moments_of(problem.solve())[:1], problem.iterations, problem.patches_solved]
        assert problem.settings["method"] == "compact", name
        for coefficient in case.a.coefficients():
            coefficient.x.array[:] **= 1.01
        yield f"compact {name}", [*numbers, moments_of(problem.solve())[0], problem.patches_solved]
    yield from ((f"{name} compact", found) for name, found in faults())
    costs.SMALL, cycle._DIRECT = small, direct


def fine_meshes():
    for dim, count in ((2, 48), (3, 12)):
        wells = [
            felod.Well("in", (0.31, 0.33), 1e-3, rate=1.0),
            felod.Well("out", (0.7, 0.62), 1e-3, pressure=-1.0),
        ]
        mesh = felod.TwoScaleMesh.from_fine(
            unstructured(dim, count, comm=WORLD), [count // 4] * dim, felod.around(wells, layers=0)
        )
        boundary = {"xmin": felod.FixedValue(lambda x: x[1]), "default": felod.FixedFlux()}
        solver = felod.FELOD(
            felod.DiffusionProblem(mesh, rough, 1.0, wells=wells, boundary=boundary)
        )
        history = felod.solve_transient(solver, [0.01, 0.02])
        for name, found in (("steady", solver.solve()), ("in time", history.final)):
            at_wells = found.wells["in"].pressure, found.wells["out"].rate
            yield f"from_fine {dim} {name}", [*moments_of(found.u), *at_wells]


def volumes():
    for dim, options in itertools.product((2, 3), ({}, {"layers": 1}, {"tolerance": 1e-10})):
        solver = felod.VolumeSolver(walled(dim, comm=WORLD), **options)
        history = felod.solve_transient(solver, [0.001, 0.002, 0.1], probes=[[0.2] * dim])
        for name, found in (("steady", solver.solve()), ("in time", history.final)):
            numbers = [np.nansum(found.u**2), found.wells["in"].pressure, found.balance["xmin"]]
            yield f"volumes {dim} {options} {name}", [*numbers, history.probes[-1, 0]]
    FACTORISED[3] = 0
    options = {"ksp_rtol": 1e-13}
    found = felod.VolumeSolver(walled(3, comm=WORLD), petsc_options=options).solve()
    yield "multigrid", [found.wells["in"].pressure]


def aquifers():
    for fitted in (False, True):
        found = felod.FELOD(with_all_terms(fitted, comm=WORLD)).solve()
        numbers = [*found.balance.values(), felod.fine_mesh_error(found)]
        yield f"aquifer {fitted}", [value for value in numbers if abs(value) > 1e-12]
    drop = {"xmin": felod.FixedValue(1.0), "xmax": felod.FixedValue(), "default": felod.FixedFlux()}
    for dim in (2, 3):
        mesh = felod.TwoScaleMesh(unstructured(dim, 3, comm=WORLD), 3, lambda x: x[0] < 0.4)
        bounds = felod.flow_bounds(felod.DiffusionProblem(mesh, rough, boundary=drop))
        yield f"bounds {dim}", [*bounds.boundary_flux["xmax"], 1 + bounds.corners[0].sum()]


def valleys():
    """Regions that cut cells and facets, lines, tables, and a start that jumps."""
    level = felod.Series([0, 1], [0.0, 3.0], offset=felod.Grid(np.array([[1.0, 2.0]])))
    for kind, dim in (
        ("p1 multiscale", 2),
        ("from_fine fine", 2),
        ("volumes fine", 2),
        ("p1 fine", 3),
    ):
        line = np.array([(0.1, 0.25, 0.5), (0.5, 0.25, 0.5), (1.2, 0.4, 0.7)])[:, :dim]
        terms = {
            "wells": [felod.Well("w", (0.3, 0.6), 1e-3, rate=-1.0)],
            "boundary": {
                "gate": felod.FixedValue(1.0, where=lambda x: (x[0] > 0.999) & (x[1] < 0.37)),
                "rain": felod.FixedFlux(-1.0, where=lambda x: (x[1] > 0.999) & (x[0] < 0.61)),
                "default": felod.FixedFlux(),
            },
            "inner": {
                "line": felod.Conductance(1.0, 5.0, along=line),
                "strip": felod.Conductance(
                    2.0, 40.0, where=lambda x: abs(x[0] + x[1] - 1.4) < 0.01
                ),
                "leakage": felod.Conductance(0.0, 30.0),
            },
        }
        solver = solver_of(kind, [4, 4, 2][:dim], 6 - dim, [1.0] * dim, rough, comm=WORLD, **terms)
        given = {
            "probes": [[0.32, 0.6, 0.5][:dim]],
            "boundary": {"line": level} if dim == 2 else {},
        }
        first = felod.solve_transient(solver, [0.01], initial=lambda x: 1.0 * (x[0] > 0.5), **given)
        for name, initial in (("steady", "steady"), ("continued", first.final.u)):
            found = felod.solve_transient(solver, [0.02], initial=initial, start=0.01, **given)
            numbers = [found.probes[0, 0], found.pressures["w"][0], found.initial_pressures["w"]]
            numbers += [found.final.balance[term] for term in ("gate", "rain", "line", "strip")]
            numbers += [] if "volumes" in kind else [felod.fine_mesh_error(found.final)]
            yield f"roughly, the valley {kind} {name}", numbers


def iterated_reference():
    costs.ITERATED_FROM = 0
    wells = [
        felod.Well("a", (0.3, 0.3), 1e-3, rate=1.0),
        felod.Well("b", (0.7, 0.6), 1e-3, pressure=1.0),
    ]
    mesh = felod.TwoScaleMesh(unstructured(3, 3, comm=WORLD), 3)
    problem = felod.DiffusionProblem(mesh, rough, wells=wells)
    found = felod.solve_reference(problem, petsc_options={"ksp_rtol": 1e-13}).wells
    yield "iterated reference", [found["a"].pressure, found["b"].rate]
    joined = felod.TwoScaleMesh(unstructured(3, 3, comm=WORLD), 3, lambda x: x[0] + x[1] < 0.9)
    solver = felod.ReferenceSolver(
        felod.DiffusionProblem(joined, rough, wells=wells), petsc_options={"ksp_rtol": 1e-13}
    )
    found, pc = solver.solve().wells, solver.layer.bores.solver(np.array([False, True])).ksp.pc
    assert pc.getType() != "python" or WORLD.size == 1
    yield "iterated reference with a fine region", [found["a"].pressure, found["b"].rate]
    found = felod.FELOD(problem, layers=1, petsc_options={"reference_ksp_rtol": 1e-13}).solve(
        source=1.0
    )
    yield "well responses", [*moments_of(found.u), found.wells["a"].pressure]
    closed = {"default": felod.FixedFlux()}
    grid = felod.Grid(1 + np.arange(120.0).reshape(6, 5, 4) % 7, bounds=[[0] * 3, [1] * 3])
    problem = felod.VolumeProblem(grid, wells=wells, boundary=closed)
    found = felod.VolumeSolver(problem, petsc_options={"ksp_rtol": 1e-13}).solve().wells
    yield "volumes at once", [found["a"].pressure, found["b"].rate]


def nonmatching():
    for dim, count in ((2, 5), (3, 2)):
        wells = [felod.Well("w", (0.21, 0.22, 0.3)[:dim], 1e-3, rate=1.0)]
        mesh = felod.TwoScaleMesh(
            unstructured(dim, count, comm=WORLD),
            4,
            lambda x: x[0] < 0.55,
            fine_refinement=7 if dim == 2 else 5,
            refine_towards=wells,
            extra_levels=2,
        )
        blocked = np.arange(4**dim).reshape([4] * dim) % 11 == 10
        coefficient = felod.Grid(np.ones(blocked.shape), active=~blocked)
        problem = felod.DiffusionProblem(mesh, coefficient, 1.0, wells=wells)
        for name, solver in (("", felod.FELOD(problem)), ("fine", felod.ReferenceSolver(problem))):
            found = solver.solve()
            square = dolfinx.fem.form(felod.darcy_flux(found) ** 2 * ufl.dx)
            numbers = [moments_of(found.u)[0], WORLD.allreduce(dolfinx.fem.assemble_scalar(square))]
            yield f"nonmatching {dim} {name}", [*numbers, found.wells["w"].pressure]


def faults():
    for number, (cause, case) in enumerate(refused(unstructured(2, 24, comm=WORLD))):
        try:
            problem_of(case).solve()
            message = "no error"
        except felod.InputError as error:
            message = str(error)
        yield f"fault {number}", [cause, *WORLD.allgather(message)]


warnings.simplefilter("ignore", felod.FelodWarning)
results = dict(
    [
        *forms(),
        *fine_meshes(),
        *volumes(),
        *aquifers(),
        *valleys(),
        *nonmatching(),
        *iterated_reference(),
        *faults(),
        *compact(),
    ]
)
if WORLD.rank == 0:
    (FOLDER / f"{WORLD.size}.json").write_text(json.dumps(results))
