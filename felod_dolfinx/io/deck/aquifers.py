"""Aquifers on the rim of the reservoir.

Fetkovich's is a tank. A cell with the share α of the rim's area gets α J (u_aquifer - u), and the
aquifer's potential falls by the volume W that it has given, over its storage C.

Carter and Tracy's has the influence function P(t/T), and the influx constant β. Its inflow

    (β (u_initial - u) - W P') / (T (P - P' t/T))

is that of a tank with J = β / (T (P - P' t/T)) and C = β / P'. Simulators take P as linear between
the rows of a table, so both are constant there.

A numerical aquifer is a row of the grid's own cells, with given sizes and links.
"""

import math
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from felod_dolfinx.io.deck.contents import Contents
from felod_dolfinx.io.deck.findings import Omission
from felod_dolfinx.io.deck.keywords import Fate, Topic
from felod_dolfinx.io.deck.multipliers import SIDES, cells_in
from felod_dolfinx.io.deck.record import Record
from felod_dolfinx.io.deck.rock import Rock
from felod_dolfinx.io.deck.transmissibility import Joins
from felod_dolfinx.io.deck.water import Water
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.exceptions import warn

#: t/T and P of an endless aquifer, by van Everdingen and Hurst (1949). The last 4 are OPM Flow's.
_ENDLESS = """.01 .112 .05 .229 .1 .315 .15 .376 .2 .424 .25 .469 .3 .503 .4 .564 .5 .616 .6 .659 .7
.702 .8 .735 .9 .772 1 .802 1.5 .927 2 1.02 2.5 1.101 3 1.169 4 1.275 5 1.362 6 1.436 7 1.5 8 1.556
9 1.604 10 1.651 15 1.829 20 1.96 25 2.067 30 2.147 40 2.282 50 2.388 60 2.476 70 2.55 80 2.615 90
2.672 100 2.723 150 2.921 200 3.064 250 3.173 300 3.263 400 3.406 500 3.516 600 3.608 700 3.684 800
3.75 900 3.809 1000 3.86 2000 4.1801 5000 4.635 8000 4.8732 10000 4.9815"""
_NO_STEADY_FLOW = Topic(
    Fate.NOT_MODELLED,
    "the inflow of a Carter–Tracy aquifer, which is never steady; ask for time steps",
    "the aquifer keeps its initial pressure, and the productivity that it has on the last date",
)


class Aquifer(NamedTuple):
    """An aquifer that is a tank.

    Attributes:
        name: Its name among the wells.
        cells: The flat indices of the cells that it is joined to.
        shares: α in each.
        level: Its initial potential.
        changes: The times at which J and C change.
        productivities, storages: J and C before, between and after those, in surface volumes.
    """

    name: str
    cells: Array
    shares: Array
    level: float
    changes: Array
    productivities: Array
    storages: Array

    def at(self, time: float) -> tuple[Array, float]:
        """Return α J and C up to a time."""
        row = np.searchsorted(self.changes, time * (1 - 1e-9))
        return self.shares * self.productivities[row], float(self.storages[row])


def _rim(record: Record, item: int, rock: Rock, *, inside_too: bool) -> tuple[Array, Array]:
    """Return the cells and the areas of the faces whose box and side begin at an item."""
    shape, (axis, end) = rock.active.shape, divmod(SIDES[record.choice(item + 6, SIDES)], 2)
    reservoir = rock.active & ~rock.is_aquifer
    beyond = np.roll(np.pad(reservoir, 1), 1 - 2 * end, axis)[1:-1, 1:-1, 1:-1]
    cells = cells_in(record.box(item, shape), shape)
    cells = cells[(reservoir & (inside_too | ~beyond)).flat[cells]]
    return cells, np.delete(rock.geometry.sizes.reshape(-1, 3)[cells], axis, axis=1).prod(axis=1)


def _is_inside_too(record: Record) -> bool:
    return record.choice(11, ("YES", "NO"), "NO") == "YES"


def _shares(contents: Contents, rock: Rock) -> dict[float, dict[int, float]]:
    """Return the influx coefficient of each cell of each aquifer, from AQUANCON."""
    found: dict[float, dict[int, float]] = defaultdict(dict)
    for record in contents.records["AQUANCON"]:
        cells, areas = _rim(record, 2, rock, inside_too=_is_inside_too(record))
        own = found[record.number(1)]
        for cell, area in zip(cells.tolist(), areas.tolist(), strict=True):
            own[cell] = (own.get(cell, 0.0) + record.size(9, area)) * record.size(10, 1.0)
    return found


def _fetkovich(record: Record, item: int) -> tuple[Array, ...]:
    """Return no changes, J and C. The volume, c and J follow the datum's item and the pressure."""
    storage = record.size(item + 2) * record.size(item + 3)
    return np.empty(0), np.array([record.size(item + 4)]), np.array([storage])


def _carter_tracy(record: Record, contents: Contents, water: Water) -> tuple[Array, ...]:
    """Return the times of the influence table's inner rows, and J and C between its rows."""
    tables = [Record(record.where, _ENDLESS.split()), *contents.records["AQUTAB"]]
    table = tables[record.index(11, len(tables), 0)]
    rows = [(table.size(at), table.size(at + 1)) for at in range(1, len(table.items) + 1, 2)]
    times, influence = np.reshape(rows, (-1, 2)).T
    if len(rows) < 2 or (np.diff(times) <= 0).any() or (np.diff(influence) <= 0).any():
        raise table.error("an influence table needs two rows, and both its columns must ascend.")
    slopes = np.diff(influence) / np.diff(times)
    intercepts = np.maximum(influence[:-1] - slopes * times[:-1], 1e-3 * influence[1:])
    # The pores of a cylinder of radius r and unit height store 2π φ c r² per pressure, over 2π.
    pores = contents.units.barrel * record.size(5, 1.0) * record.size(6) * record.size(7) ** 2
    height = 2 * math.pi * record.size(8) * record.size(9, 360.0) / 360
    conductivity = contents.units.darcy * record.size(4) * water.mobility * water.expansion
    constant = pores / (conductivity or 1.0)
    return constant * times[1:-1], height * conductivity / intercepts, height * pores / slopes


def aquifers_of(contents: Contents, rock: Rock, water: Water) -> list[Aquifer]:
    """Read AQUFETP and AQUCT with AQUANCON, and AQUFET."""
    shares, records = _shares(contents, rock), contents.records
    # The first is the item that has the datum, which the pressure follows.
    given = {r.number(1): (2, r, _fetkovich(r, 2)) for r in records["AQUFETP"]}
    for record in records["AQUCT"]:
        given[record.number(1)] = 2, record, _carter_tracy(record, contents, water)
        contents.findings.omit(Omission("INFLUX", _NO_STEADY_FLOW, record))
    for number, record in enumerate(records["AQUFET"], start=1):
        given[number] = 1, record, _fetkovich(record, 1)
        shares[number] = dict(zip(*_rim(record, 7, rock, inside_too=False), strict=True))
    found = []
    for key, (item, record, (changes, productivities, storages)) in given.items():
        cells, weights = np.array(list(shares[key]), int), np.array(list(shares[key].values()))
        if not weights.sum() * productivities[0] * storages[0]:
            warn(
                f"{record.where}: this aquifer is joined to no face on the rim, or holds no water."
            )
            continue
        cells, weights = cells[weights > 0], weights[weights > 0] / weights.sum()
        if record.has(item + 1) or water.initial is None:
            level = record.number(item + 1) - water.weight * record.number(item)
        else:  # it is at rest with the reservoir
            level = float(weights @ water.initial.flat[cells])
        name = f"aquifer {key:g}"
        found.append(Aquifer(name, cells, weights, level, changes, productivities, storages))
    return found


def with_numerical_aquifers(links: list[Joins], contents: Contents, rock: Rock) -> list[Joins]:
    """Replace the links of the cells of AQUNUM by those along each aquifer, and those of AQUCON.

    A cell has t = 2 k A / L to each of its ends, and T = 1 / (1/t₁ + 1/t₂) joins two.
    """
    if not contents.records["AQUNUM"]:
        return links
    first, last = dict[float, Record](), dict[float, tuple[int, float]]()
    rows = list[tuple[int, int, float, float, float]]()  # two cells, their t, and a factor

    def cell_of(record: Record) -> int:
        return int(np.ravel_multi_index(record.cell(2, contents.shape), contents.shape))

    for record in contents.records["AQUNUM"]:
        half = 2 * record.size(8) * record.size(5) / record.size(6)
        if (before := last.get(number := record.number(1))) is not None:
            rows.append((before[0], cell_of(record), before[1], half, 1.0))
        first.setdefault(number, record)
        last[number] = cell_of(record), half
    for record in contents.records["AQUCON"]:
        if (own := first.get(record.number(1))) is None:
            raise record.error("AQUNUM has no aquifer of this number.")
        cells, areas = _rim(record, 2, rock, inside_too=_is_inside_too(record))
        axis = SIDES[record.choice(8, SIDES)] // 2
        k, widths = (
            each[..., axis].flat[cells] for each in (rock.permeability, rock.geometry.sizes)
        )
        halves = 2 * k * rock.net.flat[cells] * areas / widths
        ends = 2 * own.size(8) / own.size(6) * (areas if record.number(10, 0.0) else own.size(5))
        joined = np.broadcast_arrays(cell_of(own), cells, ends, halves, record.size(9, 1.0))
        rows += zip(*joined, strict=True)
    *pairs, one, other, factors = np.reshape(rows, (-1, 5)).T
    values = contents.units.darcy * factors * one * other / np.maximum(one + other, 1e-300)
    kept = [Joins(a, c, v * ~rock.is_aquifer.ravel()[c].any(axis=0)) for a, c, v in links]
    return [*kept, Joins(-1, np.sort(np.array(pairs, dtype=int), axis=0), values)]
