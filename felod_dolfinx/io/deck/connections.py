"""A well's connections to cells, and the keywords that set and change them."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from felod_dolfinx.io.deck.record import Record
from felod_dolfinx.io.deck.rock import Rock
from felod_dolfinx.io.deck.units import Units
from felod_dolfinx.models.volumes.network import peaceman_radius

Cell = tuple[int, int, int]


class Connection(NamedTuple):
    """A connection.

    Attributes:
        factor: 2π Kh / (ln(r₀/r) + skin), times Darcy's constant and any multipliers.
        resistance: ln(r₀/r) + skin.
        skin: The skin.
        is_open: Whether it is open.
        completion: The number by which WELOPEN and WPIMULT may name it.
    """

    factor: float
    resistance: float
    skin: float
    is_open: bool
    completion: int


def _factor(record: Record, cell: Cell, rock: Rock, units: Units) -> tuple[float, float]:
    """Return the factor and the resistance of a connection, from COMPDAT and Peaceman's r₀."""
    along = "XYZ".index(record.choice(13, tuple("XYZ"), "Z"))
    across = [axis for axis in range(3) if axis != along]
    sizes, k = rock.geometry.sizes[cell] * [1, 1, rock.net[cell]], rock.permeability[cell][across]
    kh = max(record.number(10, 0.0), 0.0) or math.sqrt(k.prod()) * sizes[along]
    if (given := record.number(8, 0.0)) > 0:
        return given, 2 * math.pi * units.darcy * kh / given
    if (radius := record.number(9, units.foot) / 2) <= 0:
        raise record.error("the diameter must be positive.")
    if (equivalent := record.number(14, 0.0)) <= 0:
        if k.prod() == 0:
            return 0.0, math.inf
        equivalent = peaceman_radius(k[None], sizes[None, across])[0]
    # As in OPM Flow, a bore counts as no wider than r₀.
    resistance = math.log(equivalent / min(radius, equivalent)) + record.number(11, 0.0)
    if resistance <= 0:
        raise record.error("the radius times exp(-skin) exceeds Peaceman's r₀. Give the factor.")
    return float(2 * math.pi * units.darcy * kh / resistance), resistance


@dataclass
class Completions:
    """The connections of one well, and the depth at which its pressure is taken.

    Attributes:
        head: The well's i and j.
        depth: That depth; NaN until the well has one.
        order: The word of COMPORD, which decides the first connection.
        connections: Those in active cells, in the order in which they were first given.
    """

    head: tuple[int, int]
    depth: float = math.nan
    order: str = "TRACK"
    connections: dict[Cell, Connection] = field(default_factory=dict)

    def settle_depth(self, rock: Rock) -> None:
        """Give a well that has no reference depth that of its first connection."""
        if math.isnan(self.depth) and self.connections:
            cells = list(self.connections)
            if self.order != "INPUT":
                cells.sort(key=lambda cell: float(rock.depths[cell]))
            if self.order == "TRACK":
                cells.sort(key=lambda cell: math.dist(cell[:2], self.head))
            self.depth = float(rock.depths[cells[0]])

    def complete(self, record: Record, rock: Rock, units: Units) -> None:
        """Apply a record of COMPDAT."""
        shape = rock.active.shape
        i, j = (record.index(2 + axis, shape[axis], self.head[axis]) for axis in range(2))
        is_open = record.choice(6, ("OPEN", "SHUT", "AUTO"), "OPEN") == "OPEN"
        if (first := record.index(4, shape[2])) > (last := record.index(5, shape[2])):
            raise record.error("the first layer lies below the last.")
        for cell in ((i, j, k) for k in range(first, last + 1) if rock.active[i, j, k]):
            known = self.connections.get(cell)
            number = known.completion if known else len(self.connections) + 1
            factor, resistance = _factor(record, cell, rock, units)
            skin = record.number(11, 0.0)
            self.connections[cell] = Connection(factor, resistance, skin, is_open, number)

    def _within(self, record: Record, items: tuple[int, ...]) -> Iterator[tuple[Cell, Connection]]:
        """Give the connections whose i, j, k and number lie between the ends at some items."""
        ends = [record.number(item, 0.0) if item else 0.0 for item in items]
        for cell, connection in list(self.connections.items()):
            values = [*(index + 1 for index in cell), connection.completion]
            ranges = zip(values, ends[::2], ends[1::2], strict=True)
            if all(
                least <= value and (value <= most or most <= 0) for value, least, most in ranges
            ):
                yield cell, connection

    def set_open(self, record: Record, is_open: bool) -> None:
        """Apply a record of WELOPEN that names connections."""
        for cell, connection in self._within(record, (3, 3, 4, 4, 5, 5, 6, 7)):
            self.connections[cell] = connection._replace(is_open=is_open)

    def multiply(self, record: Record, factor: float) -> None:
        """Multiply the factors of the connections that a record of WPIMULT names."""
        for cell, connection in self._within(record, (3, 3, 4, 4, 5, 5, 6, 7)):
            self.connections[cell] = connection._replace(factor=connection.factor * factor)

    def scale_to(self, total: float) -> None:
        """Scale all factors so that the open ones have a sum."""
        if present := sum(each.factor for each in self.connections.values() if each.is_open):
            self.multiply(Record("", []), total / present)

    def lump(self, record: Record) -> None:
        """Apply a record of COMPLUMP."""
        for cell, connection in self._within(record, (2, 2, 3, 3, 4, 5, 0, 0)):
            self.connections[cell] = connection._replace(completion=record.index(6, 10**9) + 1)

    def set_skin(self, record: Record) -> None:
        """Apply a record of CSKIN."""
        skin = record.number(6, 0.0)
        for cell, old in self._within(record, (2, 2, 3, 3, 4, 5, 0, 0)):
            if (resistance := old.resistance - old.skin + skin) <= 0:
                raise record.error("the radius times exp(-skin) exceeds Peaceman's r₀.")
            factor = old.factor and old.factor * old.resistance / resistance
            self.connections[cell] = old._replace(factor=factor, resistance=resistance, skin=skin)
