"""A deck's water: how it flows, how much a cell stores, and its initial state.

With the depth z, the potential u = p - ρ g z drives the flow, and T / (μ B) gives surface rates.
"""

import functools

import numpy as np

from felod_dolfinx.io.deck.arrays import require_set
from felod_dolfinx.io.deck.contents import Contents
from felod_dolfinx.io.deck.findings import Omission
from felod_dolfinx.io.deck.keywords import Fate, Topic
from felod_dolfinx.io.deck.record import Record
from felod_dolfinx.io.deck.rock import Rock
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.exceptions import InputError

_NO_TABLE = Topic(
    Fate.NOT_MODELLED, "there is no PVTW", "it is water of 0.5 cP, B = 1 and 4e-5 per bar"
)
_DRIFT = Topic(
    Fate.NOT_MODELLED,
    "the pressure changes the properties of water or rock by over 1%",
    "they are those at the reference pressures of PVTW and ROCK",
)
_REGIONS = Topic(
    Fate.NOT_MODELLED,
    "water that differs between regions",
    "the viscosity, the volume factor and the density of the largest region hold everywhere",
)


def _tables(contents: Contents, keyword: str) -> list[Record]:
    """Return a keyword's record for each region. An empty one repeats that before it."""
    tables = [contents.first(keyword)]
    for record in contents.records[keyword][1:]:
        tables.append(record if record.items else tables[-1])
    return tables


def _regions(contents: Contents, name: str, keyword: str, active: Array) -> Array:
    """Return the number of each cell's table from 0. A single table serves all regions."""
    count, numbers = len(_tables(contents, keyword)), np.where(active, contents.arrays[name], 1)
    if count == 1 and name != "EQLNUM":
        return np.zeros(active.shape, dtype=int)
    if len(wrong := numbers[~np.isin(numbers, np.arange(1, count + 1))]):
        raise InputError(
            f"{contents.where(name)}: {name} has the region {wrong[0]:g}, and {keyword} has "
            f"{count} records."
        )
    return numbers.astype(int) - 1  # type: ignore[no-any-return]


class Water:
    """The water of a deck.

    Attributes:
        expansion: The volume factor B.
        mobility: 1 / (μ B).
        weight: ρ g in the reservoir.
        storage: The surface volume that each cell takes up per pressure.
        compressibilities: That of the water, and the largest of the rock.
        initial: u in each cell, or None if the deck does not give it.
    """

    def __init__(self, contents: Contents, rock: Rock) -> None:
        self._contents = contents
        self._active = active = rock.active
        tables, regions = self._water_tables(), _regions(contents, "PVTNUM", "PVTW", active)
        used = np.argsort(-np.bincount(regions[active]))[: len(np.unique(regions[active]))]
        properties = [self._properties(tables[region], region) for region in used]
        if (np.ptp(properties, axis=0) > 0.005 * np.array(properties[0])).any():
            contents.findings.omit(Omission("REGIONAL", _REGIONS, tables[used[1]]))
        self._table = tables[used[0]]
        contents.findings.omit(Omission("COMPRESSIBILITY", _DRIFT, self._table))
        self.expansion, viscosity, density = properties[0]
        self.mobility = 1 / (viscosity * self.expansion)
        self.weight = contents.units.gravity * density / self.expansion

        of_water = np.array([self._compressibility(table) for table in tables])[regions]
        self.storage = np.where(active, rock.pores * (of_water + self._of_rock()), 0.0)
        self.storage = np.nan_to_num(self.storage) / self.expansion
        self.compressibilities = self._compressibility(self._table), float(self._of_rock().max())
        self.initial = self._initial(rock.depths)
        for record in contents.records["AQUNUM"]:
            if self.initial is not None and record.has(10):
                cell = record.cell(2, active.shape)
                self.initial[cell] = record.number(10) - self.weight * rock.depths[cell]

    @functools.cached_property
    def initial_range(self) -> list[float]:
        """The least and the largest initial u, if the deck gives it."""
        u = self.initial
        return [] if u is None else [u[self._active].min(), u[self._active].max()]

    def _water_tables(self) -> list[Record]:
        contents = self._contents
        if "PVTW" not in contents.seen:
            is_computed = {"CO2STORE", "H2STORE", "PVTWSALT"} & contents.seen
            if not (is_computed or (contents.has_other_phases and "WATER" not in contents.seen)):
                raise InputError(
                    f"{contents.path} has no PVTW, so the water's viscosity is not known."
                )
            contents.findings.omit(Omission("FLUID", _NO_TABLE, Record(str(contents.path), [])))
        return _tables(contents, "PVTW")

    def _compressibility(self, table: Record) -> float:
        return table.size(3, 4e-5 / self._contents.units.bar)

    def _properties(self, table: Record, region: int) -> tuple[float, float, float]:
        """Return B, μ, and the density at the surface, which is zero with no gravity."""
        contents, pure = self._contents, self._contents.units.water
        expansion, viscosity = table.number(2, 1.0), table.number(4, 0.5)
        if min(expansion, viscosity) <= 0:
            raise table.error("the volume factor and the viscosity must be positive.")
        if "NOGRAV" in contents.seen:
            return expansion, viscosity, 0.0
        if "PVTW" in contents.seen and not {"DENSITY", "GRAVITY"} & contents.seen:
            raise InputError(f"{contents.path} has no DENSITY. Add it, or NOGRAV.")
        keyword, unit = ("DENSITY", 1.0) if "DENSITY" in contents.seen else ("GRAVITY", pure)
        return (
            expansion,
            viscosity,
            unit * _tables(contents, keyword)[: region + 1][-1].size(2, pure / unit),
        )

    def _of_rock(self) -> Array:
        """Return the rock's compressibility in each cell."""
        contents = self._contents
        name = contents.first("ROCKOPTS").choice(3, ("PVTNUM", "SATNUM", "ROCKNUM"), "PVTNUM")
        values = np.array([table.size(2, 0.0) for table in _tables(contents, "ROCK")])
        return values[_regions(contents, name, "ROCK", self._active)]  # type: ignore[no-any-return]

    def _initial(self, depths: Array) -> Array | None:
        contents, active = self._contents, self._active
        if "EQUIL" in contents.seen:
            levels = [
                each.number(2) - self.weight * each.number(1, 0.0)
                for each in _tables(contents, "EQUIL")
            ]
            return np.array(levels)[_regions(contents, "EQLNUM", "EQUIL", active)]  # type: ignore[no-any-return]
        if "PRESSURE" in contents.arrays:
            pressures = contents.arrays["PRESSURE"]
            require_set(pressures, active, "PRESSURE", contents.where("PRESSURE"))
        elif "PRVD" in contents.seen:
            regions, pressures = (
                _regions(contents, "EQLNUM", "PRVD", active),
                np.zeros(active.shape),
            )
            for region, table in enumerate(_tables(contents, "PRVD")):
                rows = [
                    (table.number(at), table.number(at + 1))
                    for at in range(1, max(2, len(table.items)), 2)
                ]
                pressures[regions == region] = np.interp(
                    depths[regions == region], *np.transpose(sorted(rows))
                )
        else:
            return None
        return np.where(active, pressures - self.weight * depths, 0.0)

    def drift(self, pressures: Array, *, in_time: bool) -> Array:
        """Return by what share the mobility, or the water that is stored, is off at pressures."""
        water, rock = (
            np.abs(pressures - table.number(1)) if table.has(1) else 0 * pressures
            for table in (self._table, self._contents.first("ROCK"))
        )
        of_water, of_rock = self.compressibilities
        mobility = abs(of_water - self._table.number(5, 0.0)) * water
        return np.maximum(mobility, in_time * (of_water * water + of_rock * rock) / 2)  # type: ignore[no-any-return]
