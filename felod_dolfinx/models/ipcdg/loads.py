"""Sources and boundary data as vectors on the local unknowns."""

import dataclasses
from dataclasses import dataclass

import numba
import numpy as np

from felod_dolfinx.models.data import Boundary, Part
from felod_dolfinx.problem.boundary_values import BoundaryValues, NodalValues
from felod_dolfinx.problem.diffusion import DiffusionProblem
from felod_dolfinx.problem.exchanges import Exchange
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.parallel import total


@numba.njit(cache=True)
def _spread(cells: Array, volumes: Array, values: Array, load: Array) -> None:
    for cell in range(len(values)):
        share = values[cell] * volumes[cell] / cells.shape[1]
        for corner in range(cells.shape[1]):
            load[np.uint32(cells[cell, corner])] += share


def source_load(problem: DiffusionProblem, values: Array) -> Array:
    """Return this rank's part of (f, v), for f given on the owned fine cells."""
    mesh = problem.mesh
    load = np.zeros(mesh.dofs.size)
    cells, shares = problem.pinches.shares(len(values))
    if len(cells):
        np.add.at(
            load, mesh.cells[cells], (values * mesh.volumes[: len(values)])[cells, None] * shares
        )
        values = values.copy()
        values[cells] = 0.0
    _spread(mesh.cells, mesh.volumes, np.ascontiguousarray(values, dtype=np.float64), load)
    return load


@dataclass(frozen=True, eq=False)
class BoundaryData(Boundary):
    """The boundary data of P1, with the values that it was made from."""

    given: BoundaryValues = dataclasses.field(default_factory=dict)


def boundary_data(problem: DiffusionProblem, given: BoundaryValues) -> BoundaryData:
    """Put the values of a problem's conditions, and its exchanges, on the unknowns. Collective."""
    mesh, parts = problem.mesh, []
    for name, data in given.items():
        if isinstance(data, NodalValues):
            parts.append(Part(name, data.dofs, values=data.values))
            continue
        weights = (np.arange(mesh.dim + 1) != data.facets[:, None]) / mesh.dim
        weights = problem.pinches.nodal_weights(data.cells, weights)
        inflows = -data.through(problem.active)[:, None] * weights
        parts.append(Part(name, mesh.cells[data.cells].ravel(), inflows=inflows.ravel()))
    for each in problem.exchanges:
        dofs, weights = mesh.cells[each.cells].ravel(), exchange_weights(problem, each)
        inflows = weights * each.levels[:, None]
        parts.append(Part(each.name, dofs, inflows=inflows.ravel(), conductances=weights.ravel()))
    boundary = BoundaryData.of(mesh.dofs, parts)
    # The datum is the exchanges' mean level.
    inflow = -sum(boundary.outflows[each.name] for each in problem.exchanges)
    datum = inflow / (float(total(mesh.comm, boundary.conductances.sum())) or 1.0)
    return dataclasses.replace(boundary, datum=datum, given=given)


def exchange_weights(problem: DiffusionProblem, exchange: Exchange) -> Array:
    """Return an exchange's conductances, with none in inactive cells or at the nodes they pinch."""
    if problem.active is None:
        return exchange.weights
    weights = exchange.weights * problem.active[exchange.cells, None]
    return np.maximum(problem.pinches.nodal_weights(exchange.cells, weights), 0.0)
