"""A finite volume solution."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from felod_dolfinx.models.volumes.problem import VolumeProblem
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.exceptions import InputError, require_choice
from felod_dolfinx.solve.solution import WellResult


def probe_nodes(problem: VolumeProblem, points: Iterable[Any]) -> Array:
    """Return the node of the cell at each point."""
    nodes = problem.network.node_of[problem.cells_at(points, "The probe")]
    if (nodes < 0).any():
        raise InputError(f"Probe {nodes.argmin() + 1} lies in an inactive cell. Move it.")
    return nodes


@dataclass(frozen=True)
class VolumeSolution:
    """What `VolumeSolver` returns. Every rank holds all of it.

    Attributes:
        problem: The problem.
        values: u at the network's nodes.
        wells: Each well's `WellResult`, by name.
        balance: The inflow by each boundary part and inner term, the source, the wells and storage.
        closer: Gives values that are nearer to the fine solution. Collective.
    """

    problem: VolumeProblem
    values: Array = field(repr=False)
    wells: dict[str, WellResult]
    balance: dict[str, float]
    closer: Callable[[], Array] = field(repr=False)

    @property
    def u(self) -> Array:
        """The value in each cell, indexed as the grid; NaN where inactive."""
        return self.problem.network.on_grid(self.values)

    @property
    def boundary_flux(self) -> dict[str, float]:
        """The total outflow through each part of the boundary."""
        terms = self.problem.network.terms
        return {term.name: 0.0 - self.balance[term.name] for term in terms if term.is_boundary}

    def probe(self, points: Iterable[Any]) -> Array:
        """Return the value in the cell at each point."""
        return self.values[probe_nodes(self.problem, points)]

    def inflow(self, name: str) -> tuple[Array, Array]:
        """Return the indices of a well's cells, in rows, and its rate into each."""
        network = self.problem.network
        number = list(self.wells).index(require_choice("The well", name, self.wells))
        bore, pressure = network.bores[number], self.values[len(network.cells) + number]
        rates = bore.indices * (pressure - self.values[network.node_of[bore.cells]])
        return np.column_stack(np.unravel_index(bore.cells, network.shape)), rates

    def distance_from(self, values: Array) -> float:
        """Return the relative energy error against other values at the nodes."""
        network = self.problem.network
        whole = network.dissipation(values)
        noise = 1e-24 * (network.links.sum() + network.diagonal.sum()) * np.abs(values).max() ** 2
        return (
            float(np.sqrt(network.energy(self.values - values) / whole)) if whole > noise else 0.0
        )
