"""Sources and boundary data as vectors on the local unknowns."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

import numba
import numpy as np

from felod_dolfinx.models.data import Boundary, DofPart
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
    exchanges: Sequence[Exchange] = ()


def boundary_data(
    problem: DiffusionProblem, given: BoundaryValues, exchanges: Sequence[Exchange]
) -> BoundaryData:
    """Put the values of a problem's conditions, and its exchanges, on the unknowns. Collective."""
    mesh, parts = problem.mesh, []
    for name, data in given.items():
        if isinstance(data, NodalValues):
            parts.append(DofPart(name, data.dofs, values=data.values))
            continue
        weights = (np.arange(mesh.dim + 1) != data.facets[:, None]) / mesh.dim
        weights = problem.pinches.nodal_weights(data.cells, weights)
        inflows = -data.through(problem.active)[:, None] * weights
        parts.append(DofPart(name, mesh.cells[data.cells].ravel(), inflows=inflows.ravel()))
    exchanges = _agreeing(problem, given, exchanges)
    for each in exchanges:
        dofs, weights = mesh.cells[each.cells].ravel(), exchange_weights(problem, each)
        inflows = weights * each.levels
        parts.append(
            DofPart(each.name, dofs, inflows=inflows.ravel(), conductances=weights.ravel())
        )
    boundary = BoundaryData.of(mesh.dofs, parts)
    # The datum is the exchanges' mean level.
    inflow = 0.0 if boundary.levels is None else boundary.levels.sum()
    inflow, conductance = total(mesh.comm, [inflow, boundary.conductances.sum()])
    datum = float(inflow / (conductance or 1.0))
    return dataclasses.replace(boundary, datum=datum, given=given, exchanges=exchanges)


def _agreeing(
    problem: DiffusionProblem, given: BoundaryValues, exchanges: Sequence[Exchange]
) -> Sequence[Exchange]:
    """Give one value to each node where stiff exchanges meet each other, or fixed values."""
    if all(each.sites is not None for each in exchanges):
        return exchanges
    mesh = problem.mesh
    tied, fixed = np.zeros((2, mesh.dofs.size, 2))
    for each in (each for each in exchanges if each.sites is None):
        weights = exchange_weights(problem, each)
        np.add.at(tied, mesh.cells[each.cells], np.stack([weights * each.levels, weights], axis=-1))
    for data in (data for data in given.values() if isinstance(data, NodalValues)):
        np.add.at(fixed, data.dofs, np.column_stack([data.values, np.ones(len(data.dofs))]))
    sums = np.where(fixed[:, 1:] > 0, fixed, mesh.dofs.with_ghosts(mesh.dofs.summed(tied)))
    levels = sums[:, 0] / np.where(sums[:, 1] > 0, sums[:, 1], 1.0)
    return [
        dataclasses.replace(e, levels=levels[mesh.cells[e.cells]]) if e.sites is None else e
        for e in exchanges
    ]


def exchange_weights(problem: DiffusionProblem, exchange: Exchange) -> Array:
    """Return an exchange's conductances, with none in inactive cells or at the nodes they pinch."""
    weights = exchange.weights_in(problem.coefficient_values, problem.mesh.dim)
    if problem.active is None:
        return weights
    weights = weights * problem.active[exchange.cells, None]
    return np.maximum(problem.pinches.nodal_weights(exchange.cells, weights), 0.0)
