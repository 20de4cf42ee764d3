"""Sources and boundary data as vectors on the local unknowns."""

from typing import cast

import numba
import numpy as np
import scipy.sparse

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


def source_load(problem: DiffusionProblem, values: Array | None) -> Array:
    """Return this rank's part of (f, v), for f given on the owned fine cells."""
    mesh = problem.mesh
    load = np.zeros(mesh.dofs.size)
    if values is None:
        return load
    cells, shares = problem.pinches.shares(len(values))
    if len(cells):
        np.add.at(
            load, mesh.cells[cells], (values * mesh.volumes[: len(values)])[cells, None] * shares
        )
        values = values.copy()
        values[cells] = 0.0
    _spread(mesh.cells, mesh.volumes, np.ascontiguousarray(values, dtype=np.float64), load)
    return load


class BoundaryData:
    """The boundary conditions on the fine mesh.

    Where fixed parts meet, each has an equal share in the node: in its value and in its flow.

    Args:
        problem: The problem.
        given: The values of its conditions.

    Attributes:
        fixed: The mask of the local unknowns that have a fixed value.
        values: The fixed values, and zero elsewhere.
        shares: The share of each fixed part in each local unknown, as a sparse matrix.
        load: This rank's part of the load of the given fluxes and levels.
        outflows: The total outflow through each flux part, and by each exchange where u = 0.
        conductances: This rank's part of each exchange's, as sparse columns; `sizes` has the sums.
        measured: The names of the fixed parts and then of the exchanges, whose flows depend on u.
        datum: The exchanges' mean level.
        is_zero: Whether all values and fluxes vanish.

    Note:
        The constructor is collective.
    """

    def __init__(self, problem: DiffusionProblem, given: BoundaryValues) -> None:
        mesh, self.given = problem.mesh, given
        self.fixed_parts = [part for part in problem.parts if part.is_fixed]
        sharing = np.zeros(mesh.dofs.size)
        for part in self.fixed_parts:
            sharing[cast(NodalValues, given[part.name]).dofs] += 1
        self.fixed = sharing > 0
        self.values, self.load = np.zeros((2, mesh.dofs.size))
        self.outflows = {}
        shares = [scipy.sparse.csc_array((mesh.dofs.size, 0))]
        for part in problem.parts:
            data = given[part.name]
            if isinstance(data, NodalValues):
                share = 1 / sharing[data.dofs]
                self.values[data.dofs] += share * data.values
                at = data.dofs, np.zeros_like(data.dofs)
                shares.append(scipy.sparse.csc_array((share, at), (mesh.dofs.size, 1)))
            else:
                flows = data.through(problem.active)
                weights = (np.arange(mesh.dim + 1) != data.facets[:, None]) / mesh.dim
                weights = problem.pinches.nodal_weights(data.cells, weights)
                np.subtract.at(self.load, mesh.cells[data.cells], flows[:, None] * weights)
                self.outflows[part.name] = float(total(mesh.comm, flows.sum()))
        self.shares = scipy.sparse.hstack(shares, format="csc")
        self._add_exchanges(problem)
        self.is_zero = not total(mesh.comm, self.values.any() or self.load.any())

    def _add_exchanges(self, problem: DiffusionProblem) -> None:
        mesh, columns = problem.mesh, [scipy.sparse.csc_array((problem.mesh.dofs.size, 0))]
        for exchange in problem.exchanges:
            dofs, weights = mesh.cells[exchange.cells], exchange_weights(problem, exchange)
            np.add.at(self.load, dofs, inflows := weights * exchange.levels[:, None])
            self.outflows[exchange.name] = -float(total(mesh.comm, inflows.sum()))
            at = dofs.ravel(), np.zeros(dofs.size, dtype=int)
            columns.append(scipy.sparse.csc_array((weights.ravel(), at), (mesh.dofs.size, 1)))
        self.conductances = scipy.sparse.hstack(columns, format="csc")
        self.measured = [each.name for each in self.fixed_parts] + [
            e.name for e in problem.exchanges
        ]
        self.sizes = total(mesh.comm, self.conductances.sum(axis=0))
        inflow = -sum(self.outflows[each.name] for each in problem.exchanges)
        self.datum = inflow / (self.sizes.sum() or 1.0)


def exchange_weights(problem: DiffusionProblem, exchange: Exchange) -> Array:
    """Return an exchange's conductances, with none in inactive cells or at the nodes they pinch."""
    if problem.active is None:
        return exchange.weights
    weights = exchange.weights * problem.active[exchange.cells, None]
    return np.maximum(problem.pinches.nodal_weights(exchange.cells, weights), 0.0)
