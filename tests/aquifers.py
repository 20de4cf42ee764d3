"""One aquifer in every scheme and solver, and the closed forms of well hydraulics."""

from mpi4py import MPI

import numpy as np
import scipy.integrate
import scipy.special
from support import box, rough

import felod_dolfinx as felod

CLOSED = {"default": felod.FixedFlux()}
SCHEMES = ["p1", "from_fine", "volumes"]
KINDS = [f"{scheme} {solver}" for scheme in SCHEMES for solver in ("fine", "multiscale")]


def problem_of(kind, cells, ratio, size, k=1.0, source=0.0, comm=MPI.COMM_SELF, **terms):
    """The fine cells are the same in all schemes, but for their diagonals."""
    shape, region = np.multiply(cells, ratio), felod.around(terms.get("wells", []))
    if kind.startswith("volumes"):
        bounds = [np.zeros(len(size)), size]
        grid = k if isinstance(k, felod.Grid) else felod.Grid(np.ones(shape))
        values, active = grid.values, grid.active
        for axis, count in enumerate(shape // grid.shape):
            values, active = (each.repeat(count, axis) for each in (values, active))
        grid = felod.Grid(values, diagonal=grid.diagonal, active=active, bounds=bounds)
        problem = felod.VolumeProblem(grid, source, comm=comm, **terms)
        return problem if isinstance(k, felod.Grid) else problem.with_coefficient(k)
    if kind.startswith("p1"):
        mesh = felod.TwoScaleMesh(
            box(cells, size, comm), ratio, region if "multi" in kind else None
        )
    else:
        mesh = felod.TwoScaleMesh.from_fine(box(shape.tolist(), size, comm), cells, region)
    return felod.DiffusionProblem(mesh, k, source, **terms)


def solver_of(kind, cells, ratio, size, k=1.0, source=0.0, options=(), **terms):
    problem, options = problem_of(kind, cells, ratio, size, k, source, **terms), dict(options)
    if kind.endswith("fine"):
        return felod.ReferenceSolver(problem)
    if kind.startswith("volumes"):
        return felod.VolumeSolver(problem, solver="multiscale", coarse=cells, **options)
    return felod.FELOD(problem, **options)


def hantush(r, t, transmissivity, storativity, leakage=0.0):
    """The drawdown of a unit rate (Hantush and Jacob, 1955); Theis's with no leakage."""
    u, b = r**2 * storativity / (4 * transmissivity * t), r**2 * leakage / (4 * transmissivity)
    found = scipy.integrate.quad(
        lambda s: np.exp(-np.exp(s) - b * np.exp(-s)), np.log(u), 7, limit=200
    )
    return found[0] / (4 * np.pi * transmissivity)


def jacob_lohman(radius, t, transmissivity, storativity):
    """The rate of a well at a unit drawdown (1952), by Talbot's inversion of its transform."""
    angles = (np.arange(24) + 0.5) * np.pi / 24
    z = 9.6 / t * angles * (1 / np.tan(angles) + 1j)
    slopes = 9.6 / t * (1 / np.tan(angles) - angles / np.sin(angles) ** 2 + 1j)
    x = radius * np.sqrt(z * storativity / transmissivity)
    transform = 2 * np.pi * transmissivity * x * scipy.special.kv(1, x) / scipy.special.kv(0, x) / z
    return (np.exp(z * t) * transform * slopes).imag.sum() / 24


def hunt(distance, t, transmissivity, storativity, conductance):
    """The share of a well's rate that a stream with a bed gives (Hunt, 1999)."""
    a = np.sqrt(storativity * distance**2 / (4 * transmissivity * t))
    b = conductance * np.sqrt(t / (4 * storativity * transmissivity))
    return scipy.special.erfc(a) - np.exp(-(a**2)) * scipy.special.erfcx(a + b)


def with_all_terms(fitted, datum=0.0, comm=MPI.COMM_SELF):
    wells, lake = (
        [felod.Well("w", (0.8, 0.3), 1e-3, rate=-1.0)],
        lambda x: np.hypot(*x[:2] - 0.3) < 0.1,
    )
    inner = {"leakage": felod.Conductance(lambda x: datum + x[1], 3.0)}
    boundary = {"xmax": felod.Conductance(datum, 5.0), "ymin": felod.FixedFlux(0.1)} | CLOSED
    if fitted:
        mesh = felod.TwoScaleMesh.from_fine(box([48, 48], comm=comm), (12, 12), felod.around(wells))
        inner["lake"] = felod.FixedValue(datum + 1, where=lake)
    else:
        mesh = felod.TwoScaleMesh(box([12, 12], comm=comm), 4, felod.around(wells))
        inner["lake"] = felod.Conductance(datum + 1, 50.0, where=lake)
        boundary["river"] = felod.FixedValue(datum, where=lambda x: np.isclose(x[1], 0.75))
    return felod.DiffusionProblem(mesh, rough, 0.5, wells=wells, boundary=boundary, inner=inner)
