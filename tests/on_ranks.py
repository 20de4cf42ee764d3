"""Run under mpirun by test_ranks.py: solves many small problems and writes the numbers as JSON."""

import json
import sys
import warnings
from pathlib import Path

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl
from support import box, from_arrays, l_shape, rough, tensor, unstructured

import felod_dolfinx as felod
from felod_dolfinx.comparison import FEOMsPGM, GMsFEM
from felod_dolfinx.io import write_series

WORLD, FOLDER = MPI.COMM_WORLD, Path(sys.argv[1])
CLOSED = felod.FixedFlux()


def integral(integrand, comm=WORLD):
    return comm.allreduce(dolfinx.fem.assemble_scalar(dolfinx.fem.form(integrand)))


def numbers(solution):
    dim = solution.problem.mesh.dim
    points = np.random.default_rng(0).uniform(0, 0.5, (6, dim))
    wells = [value for well in solution.wells.values() for value in (well.rate, well.pressure)]
    square = integral(solution.u**2 * ufl.dx, solution.problem.mesh.comm)
    return [*solution.probe([*points, [0.5] * dim]), *wells, square]


def methods():
    for dim in (2, 3):
        count = 12 - 3 * dim if dim == 2 else 2
        for kind in ("structured", "unstructured"):
            coarse = (
                box([count] * dim, comm=WORLD)
                if kind == "structured"
                else unstructured(dim, count, comm=WORLD)
            )
            # On the structured mesh: a vertex on Γ and on a rank border; a fine node; no node.
            places = [0.5, 0.5, 0.5], [1 / 6, 1 / 3, 0.5], [0.8, 0.71, 0.3]
            wells = [
                felod.Well(str(i), place[:dim], 1e-3, rate=1.0 - i / 3)
                for i, place in enumerate(places)
            ]
            mesh = felod.TwoScaleMesh(coarse, 4, lambda x: (x[0] < 0.5) & (x[1] < 0.5))
            boundary = {"xmin": felod.FixedValue(lambda x: x[1]), "ymax": felod.FixedFlux(0.3)}
            problem = felod.DiffusionProblem(
                mesh, lambda x, d=dim: 0.1 * tensor(d)(x), 1.0, wells=wells, boundary=boundary
            )
            for preset in ("default", "paper"):
                for solver in ("condensed", "submesh"):
                    size = 4 - dim if preset == "default" else 0
                    solution = felod.FELOD(
                        problem, preset=preset, layers=1, cluster_size=size, patch_solver=solver
                    ).solve()
                    yield (
                        f"{dim}D {kind} {preset} {solver}",
                        [*numbers(solution), *solution.boundary_flux.values()],
                    )
            reference = felod.solve_reference(problem, preset="paper")
            errors = felod.relative_errors(solution, reference)
            yield (
                f"{dim}D {kind} reference",
                [*numbers(reference), errors.energy, errors.linf, errors.fine_region.l2],
            )
            yield f"{dim}D {kind} ideal", numbers(felod.FELOD(problem, layers="ideal").solve())


def features():
    wells = [
        felod.Well("a", (0.25, 0.5), 1e-3, rate=1.0),
        felod.Well("b", (0.7, 0.8), 1e-3, pressure=0.0),
    ]
    field = felod.lognormal_field((16, 16), variance=2.0, lengths=(0.3, 0.07), seed=3)
    region = felod.around([*wells, "corners"]) | felod.around_channels(
        field, 4, contrast=3.0, length=1.0
    )
    coarse = l_shape(8, WORLD)
    mesh = felod.TwoScaleMesh(
        coarse, 4, region, refine_towards=["corners", wells[0]], extra_levels=2
    )
    problem = felod.DiffusionProblem(mesh, field, wells=wells, boundary={"default": CLOSED})
    solver = felod.FELOD(problem, layers=1, cluster_size=2)
    solution = solver.solve()
    flux = felod.darcy_flux(solution)
    yield (
        "graded and closed",
        [*numbers(solution), int(mesh.inside.sum()), integral(1 * ufl.ds(domain=mesh.fine))],
    )
    yield (
        "flux",
        [integral(ufl.dot(flux, flux) * ufl.dx), integral(ufl.jump(solution.u) ** 2 * ufl.dS)],
    )
    yield "estimate", [felod.estimate_error(solution).energy]
    yield "tolerance", numbers(felod.FELOD(problem, tolerance=1e-11).solve())
    yield (
        "iterative",
        numbers(
            felod.FELOD(
                problem, petsc_options={"coarse_pc_type": "gamg", "coarse_ksp_rtol": 1e-14}
            ).solve()
        ),
    )
    yield (
        "time",
        numbers(felod.solve_transient(solver, [0.1, 0.2, 0.5], initial=lambda x: x[0]).final),
    )
    yield "eigenvalues", felod.lowest_eigenpairs(solver, 3)[0].tolist()

    function = dolfinx.fem.Function(
        dolfinx.fem.functionspace(box([5, 3], comm=WORLD), ("Lagrange", 2))
    )
    function.interpolate(rough)
    mesh = felod.TwoScaleMesh(box([12, 12], comm=WORLD), 3, felod.around(wells))
    problem = felod.DiffusionProblem(mesh, 1 + function**2, function, wells=wells)
    solver = felod.FELOD(problem, layers=1, cluster_size=2, source_correctors=True)
    yield "functions", numbers(solver.solve(source=lambda x: x[1]))
    bump = ufl.conditional(ufl.gt(function, 2.0), 3.0, 1.0)
    yield "change", numbers(solver.with_coefficient(bump * (1 + function**2)).solve())
    for method in (FEOMsPGM, GMsFEM):
        yield method.__name__, numbers(method(problem).solve())
    solver.save(FOLDER / f"stage_{WORLD.size}")
    for path in sorted(FOLDER.glob("stage_*")):
        loaded = felod.FELOD.load(path, problem, source_correctors=True)
        assert loaded.patches_solved == 0
        assert np.allclose(numbers(loaded.solve()), numbers(solver.solve()), rtol=1e-9, atol=0)

    line = [
        felod.Well("v", (0.4, 0.3), 1e-3, rate=1.0),
        felod.Well("s", (0.1, 0.8, 0.1), 1e-3, pressure=0.0, end=(0.9, 0.7, 0.8)),
    ]
    mesh = felod.TwoScaleMesh(box([3, 3, 3], comm=WORLD), 3, felod.around(line[:1], layers=0))
    yield (
        "lines",
        numbers(
            felod.FELOD(
                felod.DiffusionProblem(mesh, rough, wells=line, boundary={"default": CLOSED})
            ).solve()
        ),
    )


def walls_and_time():
    rng = np.random.default_rng(1)
    wells = [
        felod.Well("a", (0.22, 0.3), 1e-3, rate=1.0),
        felod.Well("b", (0.225, 0.3), 1e-3, pressure=0.0),
    ]
    boundary = {"xmin": felod.FixedValue(1.0), "xmax": felod.FixedValue(0.0), "default": CLOSED}
    for dim, count in ((2, 6), (3, 3)):
        active = rng.random((2 * count,) * dim) < 0.65
        active[: count // 2 + 1, :count] = True
        mesh = felod.TwoScaleMesh(box([count] * dim, comm=WORLD), 4, felod.around(wells, layers=0))
        grid = felod.Grid(np.ones(active.shape), active=active)
        problem = felod.DiffusionProblem(mesh, grid, wells=wells, boundary=boundary)
        for name, solver in (
            ("walls", felod.FELOD(problem, tolerance=1e-10)),
            ("fine walls", felod.ReferenceSolver(problem)),
        ):
            solution = solver.solve()
            near = solution.probe([(0.21, 0.3, 0.4)[:dim]])
            flux = felod.darcy_flux(solution)
            yield (
                f"{dim}D {name}",
                [
                    *near,
                    solution.wells["b"].rate,
                    solution.boundary_flux["xmax"],
                    len(problem.compartments),
                    integral(ufl.dot(flux, flux) * ufl.dx),
                ],
            )

    mesh = felod.TwoScaleMesh(box([6, 6], comm=WORLD), 4, felod.around(wells, layers=0))
    solver = felod.FELOD(
        felod.DiffusionProblem(mesh, [rough, 50.0], wells=wells, boundary=boundary)
    )
    with write_series(FOLDER / f"series_{WORLD.size}") as observer:
        history = felod.solve_transient(
            solver, 1e-4 * 3.0 ** np.arange(10), probes=[(0.23, 0.3)], observer=observer
        )
    yield "fine steps", [*history.probes[:, 0], history.fine_steps, *numbers(history.final)]
    history = felod.solve_transient(solver, 0.01 * np.arange(1, 81), fine_steps=False)
    yield "equal steps", numbers(history.final)


def reading_on_one_rank():
    wells = [
        felod.Well("a", (0.3, 0.3), 1e-3, rate=1.0),
        felod.Well("b", (0.7, 0.6), 1e-3, rate=0.0),
    ]
    mesh = felod.TwoScaleMesh(box([5, 5], comm=WORLD), 4, felod.around(wells))
    problem = felod.DiffusionProblem(mesh, rough, 1.0, wells=wells)
    solutions = [felod.solve_transient(felod.FELOD(problem), [0.1]).final]
    scenarios = [{"rates": [k, k**2]} for k in range(5)] + [{"pressures": {"b": 1.0}}]
    for solver in (
        felod.FELOD(problem),
        felod.FELOD(problem, tolerance=1e-10),
        felod.ReferenceSolver(problem),
    ):
        solutions += [*solver.solve_many(scenarios), solver.solve(source=2.0)]
    other = GMsFEM(problem).solve()
    if WORLD.rank == 0:
        assert other.u.x.array.any()
        assert all(each.u.x.array.any() and each.iterations >= 0 for each in solutions)
        yield (
            "read alone",
            [each.boundary_flux["xmin"] + each.inflow("b").rates[0] for each in solutions],
        )
    yield "read together", [value for each in solutions for value in numbers(each)]

    function = dolfinx.fem.Function(
        dolfinx.fem.functionspace(box([7, 5], comm=WORLD), ("Lagrange", 1))
    )
    function.x.array[: function.function_space.dofmap.index_map.size_local] = 5.0
    mesh = felod.TwoScaleMesh(box([4, 4], comm=WORLD), 4)
    for name, field in (("function", function), ("gradient", function + ufl.grad(function)[0])):
        yield (
            f"stale ghosts in a {name}",
            felod.effective_permeability(mesh, field, layers="ideal").tolist(),
        )


def few_cells():
    wells = [felod.Well("w", (0.2, 0.3), 1e-3, rate=1.0)]
    triangle = from_arrays(np.array([[0.0, 0], [2, 0], [0, 2]]), np.arange(3)[None], WORLD)
    for name, coarse, region in (
        ("two cells", box([1, 1], comm=WORLD), lambda x: x[1] > x[0]),
        ("one cell", triangle, None),
    ):
        problem = felod.DiffusionProblem(
            felod.TwoScaleMesh(coarse, 8, region), rough, 1.0, wells=wells
        )
        solution = felod.FELOD(problem).solve()
        flux = felod.darcy_flux(solution)
        extra = felod.estimate_error(solution).energy, integral(ufl.dot(flux, flux) * ufl.dx)
        yield name, [*numbers(solution), *numbers(felod.solve_reference(problem)), *extra]
    for mode in (dolfinx.mesh.GhostMode.none, dolfinx.mesh.GhostMode.shared_facet):
        coarse = box([6, 6], comm=WORLD, ghost_mode=mode)
        cells = dolfinx.mesh.locate_entities(coarse, 2, lambda x: x[0] < 0.51)
        facets = dolfinx.mesh.locate_entities_boundary(coarse, 1, lambda x: x[1] < 0.4)
        boundary = {
            "low": felod.FixedValue(
                1.0, where=(dolfinx.mesh.meshtags(coarse, 1, np.sort(facets), 3), 3)
            )
        }
        coefficient = felod.coarse_cell_function(coarse, 1.0 + np.arange(72))
        problem = felod.DiffusionProblem(
            felod.TwoScaleMesh(coarse, 3, cells), coefficient, wells=wells, boundary=boundary
        )
        yield f"ghosts {mode.name}", numbers(felod.FELOD(problem).solve())
    half = WORLD.Split(WORLD.rank % 2)
    problem = felod.DiffusionProblem(
        felod.TwoScaleMesh(box([4, 4], comm=half), 4, felod.around(wells)), rough, wells=wells
    )
    yield "sub-communicator", numbers(felod.FELOD(problem).solve())


def faults():
    """Every rank must raise, though only the last one, or one cell's owner, sees the cause."""
    coarse, last = box([6, 6], comm=WORLD), WORLD.rank == WORLD.size - 1
    mesh = felod.TwoScaleMesh(coarse, 4, lambda x: x[0] + x[1] < 0.4)
    problem = felod.DiffusionProblem(mesh, rough, 1.0)
    stalled = {"ksp_type": "cg", "pc_type": "none", "ksp_max_it": 1}
    cases = {
        "raises": lambda: felod.DiffusionProblem(mesh, lambda x: 1 + x[0] + 1 / (not last)),
        "marker": lambda: felod.TwoScaleMesh(coarse, 2, lambda x: x[0] < 1 / (not last)),
        "negative": lambda: felod.DiffusionProblem(mesh, lambda x: 1.9 - x[0] - x[1]),
        "source": lambda: felod.FELOD(problem).solve(source=lambda x: np.log(1.9 - x[0] - x[1])),
        "outside": lambda: felod.DiffusionProblem(
            mesh, 1.0, wells=[felod.Well("w", (2, 2), 1e-3, rate=1.0)]
        ),
        "cells": lambda: felod.TwoScaleMesh(
            box([3, 3], comm=WORLD, cell_type=dolfinx.mesh.CellType.quadrilateral), 2
        ),
        "patch": lambda: felod.FELOD(
            problem,
            cluster_size=2,
            petsc_options={f"patch_{k}": v for k, v in stalled.items() if last},
        ),
        "coarse": lambda: felod.FELOD(
            problem, petsc_options={f"coarse_{k}": v for k, v in stalled.items()}
        ).solve(),
        "reference": lambda: felod.solve_reference(problem, petsc_options=stalled),
        "missing": lambda: felod.FELOD.load(FOLDER / "missing", problem),
        "unwritable": lambda: felod.FELOD(problem).save(Path(__file__) / "stage"),
    }
    if WORLD.size > 1:
        cases["wells"] = lambda: felod.DiffusionProblem(
            mesh, 1.0, wells=[felod.Well("w", (0.5, 0.5), 1e-3, rate=1.0)] * last
        )
    for name, case in cases.items():
        try:
            case()
            message = "no error"
        except felod.FelodError as error:
            message = f"{type(error).__name__}: {error}"
        yield f"fault {name}", WORLD.allgather(message)


warnings.simplefilter("ignore", felod.FelodWarning)
results = dict(
    [*methods(), *features(), *walls_and_time(), *reading_on_one_rank(), *few_cells(), *faults()]
)
if WORLD.rank == 0:
    (FOLDER / f"{WORLD.size}.json").write_text(json.dumps(results))
