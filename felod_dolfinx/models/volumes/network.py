"""The finite volume equations as a network of conductances.

The nodes are the active cells, and after them the wells' bores. At each node i,

    Σ_j T_ij (u_i - u_j) + Σ_terms c_i (u_i - level_i) = inflow_i.
"""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from felod_dolfinx.models.volumes.neighbours import are_neighbours, beside_faces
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
        sides: On faces, the side of each cell's face, in the order of xmin … zmax.
        shares: The share of each such face that it has.
        rows: If it has been spread over both sides of faces, each entry's row before that.
    """

    name: str
    cells: Array
    conductances: Array | None
    levels: Array | float = 0.0
    inflows: Array | float = 0.0
    sides: Array | None = None
    shares: Array | float = 1.0
    rows: Array | slice = field(default_factory=lambda: slice(None))

    def with_values(self, values: Mapping[str, Array]) -> "Term":
        """Return it with other "levels" or "inflows", given for the rows before any spreading."""
        return replace(self, **{name: each[self.rows] for name, each in values.items()})  # type: ignore[arg-type]


def behind_faces(term: Term, half: Array, open_shares: Array) -> Term:
    """Move a term from faces to the centres of the cells on their two sides.

    A face has the conductances c to the level, and t₁ and t₂ to the centres. Taking its own value
    out leaves c tᵢ / (c + t₁ + t₂) at each centre, and (t₁ + t₂) / (c + t₁ + t₂) of the link.

    Args:
        term: The term.
        half: Each cell's conductance to its faces along each axis.
        open_shares: What is left of the link from each cell to the next. It is lowered here.
    """
    if term.sides is None or term.conductances is None or not term.conductances.any():
        return term
    shape, (axes, ends), rows = (
        half.shape[:-1],
        np.divmod(term.sides, 2),
        np.arange(len(term.cells)),
    )
    at = np.array(np.unravel_index(term.cells, shape))
    beyond = at.copy()
    beyond[axes, rows] += 2 * ends - 1
    is_inner = (beyond[axes, rows] >= 0) & (beyond[axes, rows] < np.take(shape, axes))
    others = np.ravel_multi_index(tuple(beyond), shape, mode="clip")
    own, other = (term.shares * half.reshape(-1, len(shape))[c, axes] for c in (term.cells, others))
    other *= is_inner
    with np.errstate(all="ignore"):
        taken = np.nan_to_num(1 / (1 + (own + other) / term.conductances))  # c / (c + t₁ + t₂)
    both = np.flatnonzero(other)
    lower = np.minimum(term.cells, others)[both], axes[both]
    np.subtract.at(open_shares.reshape(-1, len(shape)), lower, (term.shares * taken)[both])
    return replace(
        term,
        cells=np.append(term.cells, others[both]),
        conductances=np.append(taken * own, (taken * other)[both]),
        sides=np.append(term.sides, term.sides[both] ^ 1),
        rows=np.append(rows, both),
    ).with_values({"levels": np.asarray(term.levels)})


@dataclass(frozen=True)
class Bore:
    """A well and the cells that it is open to.

    Attributes:
        well: The well.
        cells: The flat indices of the cells.
        indices: Its index in each.
        along: Where it enters and leaves each, as distances from its first end.
        ends: Its two ends, if it has a path. A deck's well has none.
        leakages: The conductance per volume that it feels in each cell, if it has a path.
        storage: If it is a tank such as an aquifer, the volume that it gives per fall of pressure.
    """

    well: Well
    cells: Array
    indices: Array
    along: Array
    ends: Array | None = None
    leakages: Array | None = None
    storage: float = np.inf


def peaceman_radius(permeability: Array, sizes: Array) -> Array:
    """Return r₀, from k and the cell's sizes across the well."""
    (k1, k2), (d1, d2) = permeability.T, sizes.T
    return 0.28 * np.sqrt(k2 * d1**2 + k1 * d2**2) / (np.sqrt(k1) + np.sqrt(k2))  # type: ignore[no-any-return]


def peaceman_index(
    permeability: Array, sizes: Array, radius: Array | float, skin: Array | float
) -> Array:
    """Return 2π √(k₁k₂) / (ln(r₀/r) + skin), from k and the cell's sizes across the well.

    It is per length, and not positive if the bore is too wide for the cell.
    """
    k1, k2 = permeability.T
    with np.errstate(all="ignore"):
        equivalent = peaceman_radius(permeability, sizes)
        index = 2 * np.pi * np.sqrt(k1 * k2) / (np.log(equivalent / radius) + skin)
    return np.where(k1 * k2 > 0, index, 0.0)


def harmonic_links(half: Array, multipliers: Array) -> tuple[Array, Array]:
    """Join neighbours, given each cell's conductance to its faces along each axis.

    Returns:
        The flat indices of the two cells of each face, and T = multiplier / (1/t₁ + 1/t₂).
    """
    shape, pairs, links = half.shape[:-1], [], []
    numbers = np.arange(np.prod(shape), dtype=np.int32).reshape(shape)
    for axis in range(len(shape)):
        before, after = beside_faces(axis)
        first, second = half[..., axis][before], half[..., axis][after]
        factors = multipliers[..., axis][before]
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
        kept: The flat indices of cells whose pockets stay in any case.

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
        source: Array | float,
        kept: Array | None = None,
    ) -> None:
        self.faces = faces
        self.shape = active.shape
        self.bores = bores
        self.terms = terms
        self.wells = tuple(bore.well for bore in bores)
        count = active.size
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
        if kept is not None:
            reached[parts[kept]] = True
        if not (held | reached).any():
            reached[np.bincount(parts[:count], active.ravel()).argmax()] = True
        stays = (held | reached)[parts] & np.append(active, np.ones(len(bores), dtype=bool))
        if lost := active.sum() - stays[:count].sum():
            warn(f"{lost} active cells are sealed off from all wells and boundaries, and left out.")

        self.cells = np.flatnonzero(stays[:count])
        numbers = np.where(stays, np.cumsum(stays) - 1, -1).astype(np.int32)
        self.node_of = numbers[:count]
        self.size = int(stays.sum())
        used = stays[pairs[:, 0]]
        self.pairs = numbers[pairs[used]]
        self.links = np.concatenate([links[1], *(bore.indices for bore in bores)])[used]
        names, self.parts = np.unique(parts[stays], return_inverse=True)
        self.floating = ~held[names]
        self.volumes = self.on_nodes(volumes)
        self.source = self.on_nodes(source)

    def on_nodes(self, values: Array | float) -> Array:
        """Turn values on the grid into values at the nodes, with zero at the wells."""
        return np.pad(np.broadcast_to(values, self.shape).ravel()[self.cells], (0, len(self.wells)))

    def on_grid(self, values: Array) -> Array:
        """Do the opposite, with NaN in the cells that are left out."""
        return np.where(self.node_of < 0, np.nan, values[self.node_of]).reshape(self.shape)

    def summed(self, term: Term, values: Array | float) -> Array:
        """Sum values on a term's cells into the nodes."""
        weights = np.broadcast_to(values, term.cells.shape)
        return np.bincount(self.node_of[term.cells] + 1, weights, self.size + 1)[1:].astype(float)

    @functools.cached_property
    def cell_of(self) -> Array:
        """The cell of each node. A well has its first."""
        return np.append(self.cells, [bore.cells[0] for bore in self.bores]).astype(np.int64)

    @property
    def is_to_well(self) -> Array:
        """The mask of the links that end at a well."""
        return self.pairs[:, 1] >= len(self.cells)

    @functools.cached_property
    def x(self) -> Array:
        """The nodes' positions."""
        places = zip(self.faces, np.unravel_index(self.cell_of, self.shape), strict=True)
        return np.column_stack([(faces[at] + faces[at + 1]) / 2 for faces, at in places])

    @functools.cached_property
    def diagonal(self) -> Array:
        """The sum of the terms' conductances at each node."""
        sums = (self.summed(t, t.conductances) for t in self.terms if t.conductances is not None)
        return sum(sums, np.zeros(self.size))

    @functools.cached_property
    def typical_tensor(self) -> Array:
        """The typical anisotropy, from the links along each axis."""
        used = np.flatnonzero(~self.is_to_well)[:: self.size // 10**5 + 1]
        steps = np.abs(np.subtract(*self.x[self.pairs[used].T])).T
        steps *= self.are_neighbours(used)
        found = [(self.links[used] * step**2)[step > 0] for step in steps]
        if not all(map(len, found)):
            return np.eye(len(found))
        return np.diag([np.exp(np.log(each).mean()) for each in found])

    def are_neighbours(self, links: Array) -> Array:
        """Tell which of some links between cells take one step along one axis."""
        return are_neighbours(self.cells[self.pairs[links].T], self.shape)

    @property
    def has_jumps(self) -> bool:
        """Whether some links join cells that are no neighbours."""
        return not self.are_neighbours(np.flatnonzero(~self.is_to_well)).all()

    def has_nodes_of(self, other: "Network") -> bool:
        """Tell whether another network has the same cells, and as many wells."""
        same_grid = self.shape == other.shape and all(map(np.array_equal, self.faces, other.faces))
        return same_grid and self.size == other.size and np.array_equal(self.cells, other.cells)

    def has_graph_of(self, other: "Network") -> bool:
        """Tell whether it also joins the same nodes, and leaves the same parts floating."""
        same = np.array_equal(self.pairs, other.pairs) and np.array_equal(
            self.floating, other.floating
        )
        return same and self.has_nodes_of(other)

    def _drops(self, term: Term, values: Array) -> Array:
        """Return u - level in a term's cells; zero in those that are left out."""
        nodes = self.node_of[term.cells]
        return (values[nodes] - term.levels) * (nodes >= 0)  # type: ignore[no-any-return]

    def exchange_losses(self, values: Array, terms: Sequence[Term]) -> Array:
        """Return Σ c (u - level)² over the terms at each node."""
        losses = np.zeros(self.size)
        for term in terms:
            if term.conductances is not None:
                losses += self.summed(term, term.conductances * self._drops(term, values) ** 2)
        return losses

    def face_flows(self, values: Array, terms: Sequence[Term]) -> tuple[Array, ...]:
        """Return for each axis the flow along it through every face of the grid.

        Where a river lies on a face, that is the mean of the flows on its two sides.
        """
        units, between = np.eye(len(self.shape), dtype=int), np.flatnonzero(~self.is_to_well)
        between = between[self.are_neighbours(between)]
        pairs = self.pairs[between]
        first, second = (np.array(np.unravel_index(self.cells[end], self.shape)) for end in pairs.T)
        through = self.links[between] * np.subtract(*values[pairs.T])
        flows = tuple(np.zeros(self.shape + unit) for unit in units)
        for axis, flow in enumerate(flows):
            along = second[axis] > first[axis]
            flow[tuple(second[:, along])] = through[along]
        for term in terms:
            if term.sides is None or term.conductances is None:
                continue
            outflows = term.conductances * self._drops(term, values) - term.inflows
            places = np.array(np.unravel_index(term.cells, self.shape))
            for side in np.unique(term.sides):
                (axis, end), on_side = divmod(side, 2), term.sides == side
                faces = places[:, on_side] + end * units[axis][:, None]
                is_river = (faces[axis] % self.shape[axis] > 0) & term.conductances.any()
                share = np.where(is_river, 0.5, 1.0)
                np.add.at(flows[axis], tuple(faces), share * outflows[on_side] * (2 * end - 1))
        return flows
