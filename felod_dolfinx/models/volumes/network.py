"""The finite volume equations as a network of conductances.

The nodes are the active cells, and after them the wells' bores. At each node i,

    Σ_j T_ij (u_i - u_j) + Σ_terms c_i (u_i - level_i) = inflow_i.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from felod_dolfinx.problem.well import Well
from felod_dolfinx.runtime.arrays import Array, components
from felod_dolfinx.runtime.exceptions import InputError, warn


@dataclass(frozen=True)
class Term:
    """An exchange with the outside: c (u - level) - inflow leaves each of some cells.

    Attributes:
        name: Its name in the water balance.
        cells: The flat indices of the cells. One may occur several times.
        conductances: c, or None if u is fixed at the level.
        levels: The levels.
        inflows: The given inflows.
        is_boundary: Whether it lies on the domain's boundary.
    """

    name: str
    cells: Array
    conductances: Any
    levels: Any = 0.0
    inflows: Any = 0.0
    is_boundary: bool = False


@dataclass(frozen=True)
class Bore:
    """A well, the flat indices of the cells that it is open to, and its index in each."""

    well: Well
    cells: Array
    indices: Array


def peaceman_index(permeability: Array, sizes: Array, radius: Any, skin: Any) -> Array:
    """Return 2π √(k₁k₂) / (ln(r₀/r) + skin), from k and the cell's sizes across the well.

    It is per length, and not positive if the bore is too wide for the cell.
    """
    (k1, k2), (d1, d2) = permeability.T, sizes.T
    with np.errstate(all="ignore"):
        equivalent = 0.28 * np.sqrt(k2 * d1**2 + k1 * d2**2) / (np.sqrt(k1) + np.sqrt(k2))
        index = 2 * np.pi * np.sqrt(k1 * k2) / (np.log(equivalent / radius) + skin)
    return np.where(k1 * k2 > 0, index, 0.0)


def harmonic_links(lower: Array, upper: Array, multipliers: Any = 1.0) -> tuple[Array, Array]:
    """Join neighbours, given each cell's conductances to its two faces along each axis.

    Returns:
        The flat indices of the two cells of each face, and T = multiplier / (1/t₁ + 1/t₂).
    """
    shape, pairs, links = lower.shape[:-1], [], []
    numbers = np.arange(np.prod(shape), dtype=np.int32).reshape(shape)
    for axis in range(len(shape)):
        before, after = ((slice(None),) * axis + (end,) for end in (slice(-1), slice(1, None)))
        first, second = upper[..., axis][before], lower[..., axis][after]
        factors = np.broadcast_to(multipliers, lower.shape)[..., axis][before]
        open_ = (first > 0) & (second > 0) & (factors > 0)
        pairs.append(np.column_stack([numbers[before][open_], numbers[after][open_]]))
        links.append(factors[open_] / (1 / first[open_] + 1 / second[open_]))
    return np.concatenate(pairs), np.concatenate(links)


class Network:
    """The nodes and their links, held whole by every rank.

    A pocket of cells that no well, source or boundary condition reaches is left out.

    Args:
        faces: The positions of the grid's faces along each axis.
        active: The mask of the cells that carry flow.
        volumes: The cells' volumes.
        links: Pairs of active cells, and their transmissibilities.
        bores: The wells.
        terms: The exchanges with the outside.
        source: The inflow into each cell.

    Attributes:
        cells: The flat index of the cell of each node that is no well.
        node_of: The node of each cell, or -1.
        pairs, links: The two nodes of each link, and its conductance. A well is the second.
        parts: The connected part of each node.
        floating: Whether each part has no level to hold it.
    """

    def __init__(
        self,
        faces: Sequence[Array],
        active: Array,
        volumes: Array,
        links: tuple[Array, Array],
        bores: Sequence[Bore],
        terms: Sequence[Term],
        source: Array,
    ) -> None:
        self.faces, self.shape, self.bores, self.terms = faces, active.shape, bores, terms
        self.wells, count = tuple(bore.well for bore in bores), active.size
        for bore in bores:
            if len(bore.cells) == 0:
                raise InputError(f"Well '{bore.well.name}' is open to no active cell. Move it.")
        to_wells = [
            np.column_stack([b.cells, 0 * b.cells + count + i]) for i, b in enumerate(bores)
        ]
        pairs = np.concatenate([links[0], *to_wells])
        size, parts = components(pairs[:, 0], pairs[:, 1], count + len(bores))
        held, reached = np.zeros((2, size), dtype=bool)
        for term in terms:
            holding = True if term.conductances is None else term.conductances > 0
            held[parts[term.cells[np.broadcast_to(holding, term.cells.shape)]]] = True
            reached[parts[term.cells[np.broadcast_to(term.inflows != 0, term.cells.shape)]]] = True
        reached[parts[count:]] = reached[parts[:count][(source * active).ravel() != 0]] = True
        if not (held | reached).any():
            reached[np.bincount(parts[:count], active.ravel()).argmax()] = True
        kept = (held | reached)[parts] & np.append(active, np.ones(len(bores), dtype=bool))
        if lost := active.sum() - kept[:count].sum():
            warn(f"{lost} active cells are sealed off from all wells and boundaries, and left out.")

        self.cells = np.flatnonzero(kept[:count])
        numbers = np.where(kept, np.cumsum(kept) - 1, -1).astype(np.int32)
        self.node_of, self.size, used = numbers[:count], int(kept.sum()), kept[pairs[:, 0]]
        self.pairs = numbers[pairs[used]]
        self.links = np.concatenate([links[1], *(bore.indices for bore in bores)])[used]
        names, self.parts = np.unique(parts[kept], return_inverse=True)
        self.floating = ~held[names]
        self.volumes, self.source = self.on_nodes(volumes), self.on_nodes(source)

    def on_nodes(self, values: Any) -> Array:
        """Turn values on the grid into values at the nodes, with zero at the wells."""
        return np.pad(np.broadcast_to(values, self.shape).ravel()[self.cells], (0, len(self.wells)))

    def on_grid(self, values: Array) -> Array:
        """Do the opposite, with NaN in the cells that are left out."""
        return np.where(self.node_of < 0, np.nan, values[self.node_of]).reshape(self.shape)

    def summed(self, term: Term, values: Any) -> Array:
        """Sum values on a term's cells into the nodes."""
        weights = np.broadcast_to(values, term.cells.shape)
        return np.bincount(self.node_of[term.cells] + 1, weights, self.size + 1)[1:].astype(float)

    @functools.cached_property
    def x(self) -> Array:
        """The nodes' positions. A well has that of its first cell."""
        cells = np.append(self.cells, [bore.cells[0] for bore in self.bores]).astype(np.int64)
        places = zip(self.faces, np.unravel_index(cells, self.shape), strict=True)
        return np.column_stack([(faces[at] + faces[at + 1]) / 2 for faces, at in places])

    @functools.cached_property
    def diagonal(self) -> Array:
        """The sum of the terms' conductances at each node."""
        open_ = [term for term in self.terms if term.conductances is not None]
        return sum((self.summed(term, term.conductances) for term in open_), np.zeros(self.size))

    @functools.cached_property
    def fixed_shares(self) -> Array:
        """How many terms fix each node. Each has an equal share in its value and its flow."""
        fixing = [term for term in self.terms if term.conductances is None]
        return sum((self.summed(term, 1.0) for term in fixing), np.zeros(self.size))

    @functools.cached_property
    def typical_tensor(self) -> Array:
        """The typical anisotropy, from the links along each axis."""
        used = np.flatnonzero(self.pairs[:, 1] < len(self.cells))[:: self.size // 10**5 + 1]
        steps = np.abs(np.subtract(*self.x[self.pairs[used].T])).T
        found = [(self.links[used] * step**2)[step > 0] for step in steps]
        if not all(map(len, found)):
            return np.eye(len(found))
        return np.diag([np.exp(np.log(each).mean()) for each in found])

    def dissipation(self, values: Array) -> float:
        """Return Σ conductance · drop² over the links and the terms; no datum of u changes it."""
        found = self.links @ np.subtract(*values[self.pairs.T]) ** 2
        for term in (term for term in self.terms if term.conductances is not None):
            found += (
                term.conductances * (values[self.node_of[term.cells]] - term.levels) ** 2
            ).sum()
        return float(found)

    def energy(self, values: Array) -> float:
        """Return a(u, u)."""
        drops = values[self.pairs[:, 0]] - values[self.pairs[:, 1]]
        return float(self.links @ drops**2 + self.diagonal @ values**2)
