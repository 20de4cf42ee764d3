"""The problems whose offline stages, and results, release 0.1.0 wrote into tests/stored."""

import numpy as np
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


CASES = {case.__name__: case for case in (paper, three_d, hole, stepped_wall)}


def numbers_of(solution):
    points = np.random.default_rng(0).uniform(0.02, 0.24, (5, solution.problem.mesh.dim))
    wells = [well.pressure for well in solution.wells.values()]
    return [*solution.probe(points).tolist(), *solution.boundary_flux.values(), *wells]
