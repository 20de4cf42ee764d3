"""Right-hand sides: a source and boundary data as vectors on a model's local unknowns."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

from mpi4py import MPI

import numpy as np
import scipy.sparse

from felod_dolfinx.runtime.arrays import Array, Sparse
from felod_dolfinx.runtime.indexing import LocalIndex
from felod_dolfinx.runtime.parallel import total
from felod_dolfinx.wells.segments import Wells

#: A lift g and a load ℓ, as columns, whose function is g - Q(g, ℓ). None stands for zero.
Pair = tuple[Array | None, Array | None]


class DofPart(NamedTuple):
    """A named part of the boundary, or a term inside the domain, on some local unknowns.

    Attributes:
        name: Its name in the balance of flows.
        dofs: The unknowns. One may occur several times.
        values: Their fixed values, if it has any. It then lists ghosts too.
        inflows: This rank's part of what enters at each while u is zero.
        conductances: This rank's part of the c for which c u leaves there, if it has any.
    """

    name: str
    dofs: Array
    values: Array | None = None
    inflows: Array | None = None
    conductances: Array | None = None


@dataclass(frozen=True, eq=False)
class Boundary:
    """Fixed values, given fluxes, and exchanges c (u - level) with the outside.

    Attributes:
        fixed: The mask of the local unknowns that have a fixed value.
        values: Those values, and zero elsewhere.
        load: This rank's part of the load of the fluxes and levels.
        shares: The share of each fixed part in each unknown, as sparse columns.
        conductances: This rank's part of each exchange's c, as sparse columns.
        measured: The names of the fixed parts and then of the exchanges, whose flows depend on u.
        outflows: The outflow by each other part, and by each exchange while u is zero.
        datum: A level to subtract before correcting, so that the error does not grow with it.
        is_zero: Whether all values and loads are known to vanish.
        levels: The part of the `load` that is the exchanges' c · level, if it has any.
    """

    fixed: Array
    values: Array
    load: Array
    shares: Sparse
    conductances: Sparse
    measured: Sequence[str] = ()
    outflows: Mapping[str, float] = dataclasses.field(default_factory=dict)
    datum: float = 0.0
    is_zero: bool = False
    levels: Array | None = None

    @classmethod
    def of(cls, dofs: LocalIndex, parts: Sequence[DofPart]) -> Self:
        """Sum parts. Where fixed ones meet, they share value and flow equally. Collective."""

        def columns(listed: list[tuple[Array, Array | None]]) -> Sparse:
            shape = dofs.size, 1
            each = [scipy.sparse.csc_array((data, (at, 0 * at)), shape) for at, data in listed]
            return scipy.sparse.hstack([scipy.sparse.csc_array((dofs.size, 0)), *each], "csc")

        fixing = [part for part in parts if part.values is not None]
        exchanging = [part for part in parts if part.conductances is not None]
        sharing, values, load, levels = np.zeros((4, dofs.size))
        outflows = dict[str, float]()
        for part in parts:
            if part.values is not None:
                np.add.at(sharing, part.dofs, 1.0)
                np.add.at(values, part.dofs, part.values)
            elif part.inflows is not None:
                np.add.at(load, part.dofs, part.inflows)
                if part.conductances is not None:
                    np.add.at(levels, part.dofs, part.inflows)
                inflow = float(total(dofs.comm, part.inflows.sum()))
                outflows[part.name] = outflows.get(part.name, 0.0) - inflow
        return cls(
            fixed=sharing > 0,
            values=values / np.maximum(sharing, 1),
            load=load,
            shares=columns([(part.dofs, 1 / sharing[part.dofs]) for part in fixing]),
            conductances=columns([(part.dofs, part.conductances) for part in exchanging]),
            measured=[part.name for part in fixing + exchanging],
            outflows=outflows,
            is_zero=not total(dofs.comm, values.any() or load.any()),
            levels=levels if exchanging else None,
        )

    def lowered(self, comm: MPI.Comm) -> Self:
        """Return the data of u less the highest fixed value, or else the datum. Collective."""
        level = comm.allreduce(self.values[self.fixed].max(initial=-np.inf), op=MPI.MAX)
        values, load = self._less(level if np.isfinite(level) else self.datum)
        return dataclasses.replace(self, values=values, load=load, datum=0.0, levels=None)

    def _less(self, level: float) -> tuple[Array, Array]:
        return self.values - level * self.fixed, self.load - level * self.conductances.sum(axis=1)

    @functools.cached_property
    def above_datum(self) -> Pair:
        """The lift and the load of u - datum."""
        values, load = self._less(self.datum)
        return values[:, None], load[:, None]


@dataclass(frozen=True, eq=False)
class Data:
    """All of a right-hand side but the wells.

    Attributes:
        source: This rank's part of the source's load, or None if there is no source.
        boundary: The boundary data.
        load: This rank's part of the whole load ℓ, as one column.
        supply: The source's integral.
        density: The source per volume in the owned cells, if the model's fluxes need it.
    """

    source: Array | None
    boundary: Boundary
    load: Array
    supply: float = 0.0
    density: Array | None = None

    @classmethod
    def of(
        cls, comm: MPI.Comm, source: Array | None, boundary: Boundary, density: Array | None = None
    ) -> Self:
        """Add up the load. Collective."""
        if source is None:
            return cls(None, boundary, boundary.load[:, None])
        load = source if boundary.is_zero else source + boundary.load
        return cls(source, boundary, load[:, None], float(total(comm, source.sum())), density)


@dataclass(frozen=True)
class Load:
    """Right-hand sides ℓ + S q, one column each.

    Attributes:
        rates: q, the rate of each well segment.
        data: The rest of each; None stands for zero.
    """

    rates: Array
    data: Sequence[Data | None]

    @classmethod
    def of_wells(cls, rates: Array) -> Self:
        """Return the right-hand sides in which the wells alone flow."""
        return cls(rates, [None] * rates.shape[1])

    def _stacked(self, size: int, column: Callable[[Data], Array]) -> Array:
        columns = [np.zeros((size, 1)) if data is None else column(data) for data in self.data]
        return columns[0] if len(columns) == 1 else np.hstack(columns)

    @property
    def has_data(self) -> bool:
        """Whether any has a source or boundary data."""
        return any(
            data.source is not None or not data.boundary.is_zero for data in self.data if data
        )

    def fixed_values(self, size: int) -> Array:
        """Return the fixed values at so many local unknowns."""
        return self._stacked(size, lambda data: data.boundary.values[:, None])

    def of_data(self, size: int) -> Array:
        """Return this rank's part of ℓ."""
        return self._stacked(size, lambda data: data.load)

    def vectors(self, wells: Wells) -> Array:
        """Return this rank's part of ℓ + S q."""
        given = self.of_data(wells.loads.shape[0])
        return given + wells.loads @ self.rates if len(self.rates) else given
