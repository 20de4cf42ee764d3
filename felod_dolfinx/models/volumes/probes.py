"""What a cell's value lacks at a probe near a well, and what its bore lacks after a change of rate.

It comes from the line source on an endless grid of cells like the well's own.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.ndimage
import scipy.sparse

from felod_dolfinx.models.volumes.network import Bore, Network
from felod_dolfinx.runtime.arrays import Array, Sparse
from felod_dolfinx.runtime.indexing import LocalIndex
from felod_dolfinx.wells import lattice
from felod_dolfinx.wells.near_fields import NearFields, Observer
from felod_dolfinx.wells.segments import Wells

#: A probe's correction fades out between these distances from the well, in cell widths.
_FADING = 4.0, 8.0
#: This share of a bore's resistance acts at once, so that no error of the fit leaves it negative.
_AT_ONCE = 2e-3
#: A skin narrows the bore by up to so much in its logarithm. The rest acts at once.
_MOST_SKIN = 5.0


class Sight(NamedTuple):
    """A probe near one connection of a well, in stretched lengths.

    Attributes:
        probe, well, connection: Their numbers.
        strength: The fading over the connection's k times length.
        arguments: The first three of `lattice.missing`.
    """

    probe: int
    well: int
    connection: int
    strength: float
    arguments: tuple[Array, Array, float]


def _sights_of(
    network: Network, k: Array, bore: Bore, well: int, points: Array, cells: Array
) -> Iterator[Sight]:
    """Give the probes near a well, each with the connection in its own layer."""
    assert bore.ends is not None
    (start, end), dim = bore.ends, len(network.shape)
    axis = int(np.abs(end - start).argmax()) if dim == 3 else 2
    across = [other for other in range(dim) if other != axis]
    own = np.array(np.unravel_index(bore.cells, network.shape)).T
    for probe, at in enumerate(np.array(np.unravel_index(cells, network.shape)).T):
        layer = np.flatnonzero(own[:, axis] == at[axis]) if dim == 3 else range(1)
        for connection in layer:
            cell, place = own[connection], start
            widths = np.array(
                [np.diff(faces)[i] for faces, i in zip(network.faces, cell, strict=True)]
            )
            if dim == 3:
                place = (
                    start
                    + (end - start) * (points[probe, axis] - start[axis]) / (end - start)[axis]
                )
            roots = np.sqrt(k[tuple(cell)][across])
            if not roots.all():
                continue
            steps, centre = widths[across] / roots, network.x[network.node_of[cells[probe]]]
            distance = float(np.linalg.norm((points[probe] - place)[across] / roots))
            fading = np.interp(distance / steps.max(), _FADING, [1.0, 0.0])
            # On the axis it is the cell's value. Uneven cells count by their distance.
            if fading and distance > 1e-9 * steps.max():
                offset = (centre - network.x[network.node_of[bore.cells[connection]]]) / widths
                distance = max(distance, bore.well.radius * float(np.mean(1 / roots)))
                strength = fading / (roots.prod() * (widths[axis] if dim == 3 else 1.0))
                yield Sight(
                    probe, well, int(connection), strength, (steps, offset[across], distance)
                )


class Probes:
    """Values at points: the cell's, plus what it lacks of the flow of each connection nearby.

    Attributes:
        matrix: Takes them from the values at all nodes, while the wells' total rates are zero.
        near_field: What a unit rate of each well adds in a steady state.
    """

    def __init__(self, network: Network, k: Array, points: Array, nodes: Array) -> None:
        self.network = network
        cells = network.cells[nodes]
        self.sights = [
            sight
            for well, bore in enumerate(network.bores)
            if bore.ends is not None
            for sight in _sights_of(network, k, bore, well, points, cells)
            if network.parts[nodes[sight.probe]] == network.parts[len(network.cells) + well]
        ]
        entries = [(row, node, 1.0) for row, node in enumerate(nodes)]
        self.near_field = np.zeros((len(points), len(network.bores)))
        for sight in self.sights:
            # With the indices' shares s, a connection's rate is s Q + index · (Σ s u - its own u).
            bore, at = network.bores[sight.well], sight.connection
            shares, own = bore.indices / bore.indices.sum(), network.node_of[bore.cells]
            per_rate = self.per_rate(sight, 0.0)[0]
            self.near_field[sight.probe, sight.well] += per_rate * shares[at]
            weights = per_rate * bore.indices[at] * (shares - (own == own[at]))
            entries += [(sight.probe, *each) for each in zip(own, weights, strict=True)]
        rows, columns, values = np.reshape(entries, (-1, 3)).T
        places = rows.astype(int), columns.astype(int)
        self.matrix: Sparse = scipy.sparse.csr_array((values, places), (len(points), network.size))

    def per_rate(self, sight: Sight, storage: Array | float) -> Array:
        """Return what a connection's unit rate adds, given c times Laplace's variable."""
        leakage = np.asarray(self.network.bores[sight.well].leakages)[sight.connection]
        return sight.strength * lattice.missing(*sight.arguments, leakage + storage)  # type: ignore[no-any-return]


class VolumeWells(Wells):
    """Wells whose bores are unknowns, and whose near fields show at probes alone.

    Args:
        dofs: The unknowns.
        network: The network.
        probes: Makes the `Probes` of some points.
    """

    def __init__(
        self, dofs: LocalIndex, network: Network, probes: Callable[[Array], Probes]
    ) -> None:
        super().__init__(dofs, network.wells, network.parts[len(network.cells) :])
        self.probes = probes

    def near_field(self, points: Array) -> Array:
        """Return what a unit rate of each well adds to the cells' values at points."""
        return self.probes(points).near_field


class DelayedVolumes(NearFields):
    """The near fields at bores and probes, which take time to follow a change of a well's rate.

    Peaceman's index is that of a steady flow. At first, the bore's pressure has a smaller cone to
    overcome. Both Laplace transforms are fitted by Σ w d / (d + z), which is a sum of exponentials
    in time. At a probe, a connection is taken to have its index's share of the change.

    Args:
        wells: The wells.
        network: The network.
        k: A's diagonal in its cells.
        capacities: c at its nodes.
    """

    def __init__(self, wells: VolumeWells, network: Network, k: Array, capacities: Array) -> None:
        super().__init__(wells)
        self._probes, self._network = wells.probes, network
        self._k, self._capacities = k, capacities
        rates = []
        for bore in network.bores:
            widths, own, stored = self._cells_of(bore)
            spread, radius = (
                own / stored[:, None],
                bore.well.radius * np.exp(-np.clip(bore.well.skin, 0, _MOST_SKIN)),
            )
            slowest = (spread / widths**2).min(where=spread > 0, initial=np.inf)
            rates += [1e-4 * slowest, 30 * spread.max() / radius**2]
        decay = np.exp(np.arange(np.log(min(rates)), np.log(max(rates)), 0.6))
        self._decay = np.append(decay, 1e30 * max(rates))  # the last remembers the present rate
        self._z = 1j * np.exp(np.arange(np.log(decay[0]) - 2, np.log(decay[-1]) + 2, 0.25))
        terms = decay / (decay + self._z[:, None]) - 1
        self._fit = np.linalg.pinv(np.vstack([terms.real, terms.imag]), rcond=1e-5)

    def _cells_of(self, bore: Bore) -> tuple[Array, Array, Array]:
        """Return the widths, k and c of a bore's cells."""
        network, at = self._network, np.unravel_index(bore.cells, self._network.shape)
        widths = np.column_stack([np.diff(f)[i] for f, i in zip(network.faces, at, strict=True)])
        return widths, self._k[at], self._capacities[network.node_of[bore.cells]]

    def _weights(self, lag: Array, steady: float) -> Array:
        """Return the w of a transform, given as its distance from the steady value."""
        weights = self._fit @ np.append(lag.real, lag.imag)
        return np.append(weights, steady - weights.sum())

    def _at_bore(self, bore: Bore) -> Array:
        """Return the w of a bore, whose connections' resistances are in parallel."""
        assert bore.ends is not None and bore.leakages is not None
        widths, k, capacities = self._cells_of(bore)
        axis = int(np.abs(np.subtract(*bore.ends)).argmax()) if widths.shape[1] == 3 else 2
        across, conductance = (
            [other for other in range(widths.shape[1]) if other != axis],
            0 * self._z,
        )
        radius = bore.well.radius * np.exp(-np.clip(bore.well.skin, -np.inf, _MOST_SKIN))
        for cell, index in enumerate(bore.indices):
            roots, share = np.sqrt(k[cell, across]), 1.0
            if roots.all():
                s = bore.leakages[cell] + np.append(0.0, capacities[cell] * self._z)
                distance = radius * float(np.mean(1 / roots))
                cone = np.nan_to_num(
                    lattice.missing(widths[cell, across] / roots, (0, 0), distance, s)
                )
                cone[1:] += lattice.smoothing(distance, s[1:])
                rest = max(bore.well.skin - _MOST_SKIN, 0.0) / (2 * np.pi)
                share = (cone[1:] + rest) / (cone[0].real + rest)
            conductance += index / (_AT_ONCE + (1 - _AT_ONCE) * share)
        return self._weights(1 / conductance - 1 / bore.indices.sum(), 0.0)

    def _observer(self, points: Array, bores: Sequence[Bore]) -> Observer:
        probes, network = self._probes(points), self._network
        weights, places = (
            [self._at_bore(bore) for bore in bores],
            [(i, i) for i in range(len(bores))],
        )
        for sight in probes.sights:
            bore, at = network.bores[sight.well], sight.connection
            capacity, steady = (
                self._capacities[network.node_of[bore.cells[at]]],
                probes.per_rate(sight, 0.0)[0],
            )
            lag = np.nan_to_num(probes.per_rate(sight, capacity * self._z)) - steady
            weights.append(self._weights(lag, steady) * bore.indices[at] / bore.indices.sum())
            places.append((len(bores) + sight.probe, sight.well))
        entries = tuple(np.array(places, dtype=int).reshape(-1, 2).T)
        near_field = np.pad(probes.near_field, ((len(bores), 0), (0, 0)))
        return Observer(
            near_field, entries, np.reshape(weights, (-1, len(self._decay))), self._decay
        )

    def at_bores_and(self, points: Array) -> Observer:
        """Return the near fields on the bores, and then at points."""
        return self._observer(points, self._network.bores)

    def at_points(self, memory: Array, points: Array) -> Array:
        """Return their present values at points."""
        return self._observer(points, ()).remembered(memory, 0.0)
