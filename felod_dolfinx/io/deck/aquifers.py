"""Fetkovich's aquifers: tanks of water that are joined to the rim of the reservoir.

A cell with the share α of the rim's area gets α J (u_aquifer - u), and the aquifer's potential
falls by the volume that it has given, over its volume times its compressibility.
"""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from felod_dolfinx.io.deck.contents import Contents
from felod_dolfinx.io.deck.multipliers import SIDES, cells_in
from felod_dolfinx.io.deck.record import Record
from felod_dolfinx.io.deck.rock import Rock
from felod_dolfinx.io.deck.water import Water
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.exceptions import warn


class Aquifer(NamedTuple):
    """An aquifer.

    Attributes:
        name: Its name among the wells.
        cells: The flat indices of the cells that it is joined to.
        indices: The surface rate into each, per difference of potential.
        level: Its initial potential.
        storage: The surface volume that it gives per fall of its potential.
    """

    name: str
    cells: Array
    indices: Array
    level: float
    storage: float


def _rim(record: Record, item: int, rock: Rock, *, inside_too: bool) -> tuple[Array, Array]:
    """Return the cells and the areas of the faces whose box and side begin at an item."""
    shape, (axis, end) = rock.active.shape, divmod(SIDES[record.choice(item + 6, SIDES)], 2)
    beyond = np.roll(np.pad(rock.active, 1), 1 - 2 * end, axis)[1:-1, 1:-1, 1:-1]
    cells = cells_in(record.box(item, shape), shape)
    cells = cells[(rock.active & (inside_too | ~beyond)).flat[cells]]
    return cells, np.delete(rock.geometry.sizes.reshape(-1, 3)[cells], axis, axis=1).prod(axis=1)


def _shares(contents: Contents, rock: Rock) -> dict[float, dict[int, float]]:
    """Return the influx coefficient of each cell of each aquifer, from AQUANCON."""
    found: dict[float, dict[int, float]] = defaultdict(dict)
    for record in contents.records["AQUANCON"]:
        inside_too = record.choice(11, ("YES", "NO"), "NO") == "YES"
        cells, areas = _rim(record, 2, rock, inside_too=inside_too)
        own = found[record.number(1)]
        for cell, area in zip(cells.tolist(), areas.tolist(), strict=True):
            own[cell] = (own.get(cell, 0.0) + record.size(9, area)) * record.size(10, 1.0)
    return found


def aquifers_of(contents: Contents, rock: Rock, water: Water) -> list[Aquifer]:
    """Read AQUFETP with AQUANCON, and AQUFET."""
    shares = _shares(contents, rock)
    # The first is the item that has the datum. The volume, c and J follow the pressure in both,
    # and are those at the surface.
    given = {record.number(1): (2, record) for record in contents.records["AQUFETP"]}
    for number, record in enumerate(contents.records["AQUFET"], start=1):
        given[number] = 1, record
        shares[number] = dict(zip(*_rim(record, 7, rock, inside_too=False), strict=True))
    found = []
    for key, (item, record) in given.items():
        cells, weights = (
            np.array(list(shares[key]), dtype=int),
            np.array(list(shares[key].values())),
        )
        storage = record.size(item + 2) * record.size(item + 3)
        if not weights.sum() * storage * record.size(item + 4):
            warn(
                f"{record.where}: this aquifer is joined to no face on the rim, or holds no water."
            )
            continue
        cells, weights = cells[weights > 0], weights[weights > 0] / weights.sum()
        if record.has(item + 1) or water.initial is None:
            level = record.number(item + 1) - water.weight * record.number(item)
        else:  # it is at rest with the reservoir
            level = float(weights @ water.initial.flat[cells])
        indices = weights * record.size(item + 4)
        found.append(Aquifer(f"aquifer {key:g}", cells, indices, level, storage))
    return found
