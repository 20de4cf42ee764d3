"""The problems whose offline stages, and results, a released commit wrote into tests/stored.

b98d04c wrote those of `paper`, `three_d`, `hole` and `stepped_wall`, aa030d4 those of `quadratic`
and `stray_hats`, and d1a0f84 the others.
"""

import dolfinx
import form_cases
import numpy as np
import ufl
from support import box, rough, tensor, unstructured

import felod_dolfinx as felod

BOUNDARY = {"xmin": felod.FixedValue(lambda x: 1 + x[1]), "ymax": felod.FixedFlux(0.3)}


def paper():
    wells = [felod.Well("w", (0.45, 0.55), 1e-4, rate=1.0)]
    mesh = felod.TwoScaleMesh(box([4, 4]), 5, felod.around(wells, layers=0))
    problem = felod.DiffusionProblem(
        mesh, lambda x: 0.3 * rough(x) ** 0.3, 1.0, wells=wells, boundary=BOUNDARY
    )
    return problem, {"preset": "paper", "layers": 1}


def three_d():
    mesh = felod.TwoScaleMesh(unstructured(3, 2), 3, lambda x: x.sum(axis=0) < 0.7)
    problem = felod.DiffusionProblem(mesh, tensor(3), 1.0, boundary=BOUNDARY)
    return problem, {"layers": 1, "cluster_size": 1, "source_correctors": True}


def walled(active):
    mesh = felod.TwoScaleMesh(box([6, 6]), 4)
    grid = felod.Grid(np.full(active.shape, 2.0), active=active)
    boundary = BOUNDARY | {"xmax": felod.FixedValue(0.0)}
    return felod.DiffusionProblem(mesh, grid, boundary=boundary), {"layers": 1, "cluster_size": 2}


def hole():
    active = np.ones((12, 12), dtype=bool)
    active[4:8, 3:9] = False
    return walled(active)


def stepped_wall():
    active = np.ones((12, 12), dtype=bool)
    active[5, :6] = active[6, 6:] = False
    return walled(active)


def from_fine():
    wells = [felod.Well("w", (0.45, 0.55), 1e-4, rate=1.0)]
    mesh = felod.TwoScaleMesh.from_fine(unstructured(2, 20), (5, 5), felod.around(wells, layers=0))
    problem = felod.DiffusionProblem(mesh, rough, 1.0, wells=wells, boundary=BOUNDARY)
    return problem, {"layers": 1, "cluster_size": 2}


def nonmatching():
    mesh = felod.TwoScaleMesh(box([4, 4]), 4, lambda x: x[0] + x[1] < 0.45, fine_refinement=7)
    problem = felod.DiffusionProblem(mesh, rough, 1.0, boundary=BOUNDARY)
    return problem, {"layers": 1, "cluster_size": 2}


def two_conductances():
    boundary = BOUNDARY | {"xmax": felod.Conductance(2.0, 5.0)}
    inner = {"leakage": felod.Conductance(1.0, 3.0)}
    mesh = felod.TwoScaleMesh(box([5, 5]), 4)
    problem = felod.DiffusionProblem(mesh, rough, 1.0, boundary=boundary, inner=inner)
    return problem, {"layers": 1, "cluster_size": 2}


def cut(fitted):
    mesh = (
        felod.TwoScaleMesh.from_fine(box([12, 12]), (4, 4))
        if fitted
        else felod.TwoScaleMesh(box([4, 4]), 3)
    )
    gate = felod.FixedValue(1.0, where=lambda x: (x[0] > 0.999) & (x[1] < 0.66))
    river = felod.Conductance(2.0, 30.0, where=lambda x: abs(x[0] - 0.36) < 0.02)
    boundary = {"gate": gate, "default": felod.FixedFlux()}
    problem = felod.DiffusionProblem(mesh, rough, 1.0, boundary=boundary, inner={"river": river})
    return problem, {"layers": 1, "cluster_size": 2}


CASES = {
    case.__name__: case
    for case in (paper, three_d, hole, stepped_wall, from_fine, nonmatching, two_conductances)
}


def form():
    case = form_cases.elasticity(unstructured(2, 16), coarse=(6, 4), layers=1)
    case.bcs[0].g.x.array[:] = 0.1
    return (case.a, case.L), {"bcs": case.bcs, "fine_region": lambda x: x[0] > 0.9} | case.options


def quadratic():
    V = dolfinx.fem.functionspace(box([6, 6]), ("Lagrange", 2))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = (ufl.dot(ufl.grad(u), ufl.grad(v)) + u * v) * ufl.dx
    L = ufl.sin(6 * ufl.SpatialCoordinate(V.mesh)[0]) * v * ufl.dx
    return (a, L), {"coarse": (3, 3), "layers": 1, "source_correctors": False}


def stray_hats():
    coarse = box([4, 4], diagonal=dolfinx.mesh.DiagonalType.left)
    mesh = felod.TwoScaleMesh.from_fine(felod.TwoScaleMesh(coarse, 16).fine, coarse)
    return felod.DiffusionProblem(mesh, rough, boundary=BOUNDARY), {"layers": 9, "cluster_size": 9}


def moments_of(function):
    """Sums over the unknowns that no numbering changes."""
    space = function.function_space
    owned, size = space.dofmap.index_map.size_local, space.dofmap.bs
    x, values = space.tabulate_dof_coordinates()[:owned], function.x.array.reshape(-1, size)
    weights = 2 + np.cos(x @ np.random.default_rng(0).normal(0, 9, (3, 4)))
    return space.mesh.comm.allreduce(weights.T @ values[:owned] ** 2).ravel().tolist()


def numbers_of(solution):
    points = np.random.default_rng(0).uniform(0.02, 0.24, (5, solution.problem.mesh.dim))
    wells = [well.pressure for well in solution.wells.values()]
    return [*solution.probe(points).tolist(), *solution.boundary_flux.values(), *wells]
