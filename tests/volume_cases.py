"""Problems of finite volumes."""

from mpi4py import MPI

import numpy as np

import felod_dolfinx as felod

CLOSED, SELF = {"default": felod.FixedFlux()}, MPI.COMM_SELF


def grid_of(values, size=1.0, **options):
    dim = np.ndim(values) - options.get("diagonal", False)
    return felod.Grid(values, bounds=[np.zeros(dim), np.ones(dim) * size], **options)


def walled(dim, comm=SELF, seed=0):
    """A wall seals off a closed compartment with two wells; the other has all kinds of terms."""
    rng, shape = np.random.default_rng(seed), (60, 50) if dim == 2 else (30, 20, 8)
    active = np.ones(shape, dtype=bool)
    active[shape[0] // 2] = False
    widths = [rng.uniform(1, 2, count) for count in shape]
    grid = grid_of(rng.lognormal(0, 1, (*shape, dim)), diagonal=True, active=active, widths=widths)
    wells = [
        felod.Well("in", (0.7, 0.2), 1e-4, rate=1.0),
        felod.Well("out", (0.9, 0.8), 1e-4, rate=-1.0, skin=2.0),
        felod.Well("limited", (0.3, 0.7), 1e-4, rate=-50.0, pressure_limit=-2.0),
    ]
    boundary = {"xmin": felod.Conductance(lambda x: x[1], 5.0)} | CLOSED
    inner = {
        "lake": felod.FixedValue(0.5, where=lambda x: np.hypot(x[0] - 0.2, x[1] - 0.2) < 0.08),
        "leak": felod.Conductance(1.0, 3.0, where=lambda x: x[0] < 0.3),
    }
    return felod.VolumeProblem(
        grid, lambda x: 2.0 * (x[0] < 0.3), wells=wells, boundary=boundary, inner=inner, comm=comm
    )
