"""A deck's wells: their connections by Peaceman's formula, and their controls."""

import math
from dataclasses import dataclass, field

import numpy as np

from felod_dolfinx.io.deck_geometry import Geometry
from felod_dolfinx.io.deck_keywords import Record
from felod_dolfinx.models.volumes.network import peaceman_index
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.exceptions import require_choice, warn

Cell = tuple[int, int, int]


@dataclass(frozen=True)
class Units:
    """A deck's units: Darcy's constant, a foot, a bar, g, and a unit volume as a fluid volume."""

    names: dict[str, str]
    darcy: float
    foot: float
    bar: float
    gravity: float
    barrel: float


METRIC = Units({"rate": "m³/day", "pressure": "bar"}, 0.00852702, 0.3048, 1.0, 9.80665e-5, 1.0)
FIELD = Units(
    {"rate": "stb/day", "pressure": "psi"}, 0.00112712, 1.0, 14.503774, 1 / 144, 0.1781076
)


@dataclass
class DeckWell:
    """A well as the deck gives it.

    Attributes:
        head: Its i and j.
        given_depth: The depth at which its pressure is taken, or NaN.
        factors: The connection factor of each open cell.
        listed: All cells of COMPDAT, shut ones too.
        sign: 1 for an injector, -1 for a producer, and 0 if it is shut.
        rate: The most that may flow at the surface.
        pressure: The limit of its pressure.
    """

    head: tuple[int, int]
    given_depth: float
    factors: dict[Cell, float] = field(default_factory=dict)
    listed: list[Cell] = field(default_factory=list)
    sign: int = 0
    rate: float = math.inf
    pressure: float = math.nan

    def depth(self, depths: Array) -> float:
        """Return the reference depth. By default it is that of the connection nearest the head."""
        if not math.isnan(self.given_depth):
            return self.given_depth
        first = min(self.listed, key=lambda cell: (math.dist(cell[:2], self.head), depths[cell]))
        return float(depths[first])


@dataclass(frozen=True)
class Rock:
    """The geometry, and each cell's permeability, net-to-gross ratio and whether it is active."""

    geometry: Geometry
    permeability: Array
    net: Array
    active: Array


def _factor(record: Record, cell: Cell, rock: Rock, units: Units) -> float:
    """Return a connection's factor: as given, or 2π Kh / (ln(r₀/r) + skin)."""
    if (given := record.number(8, 0.0)) > 0:
        return given
    direction = require_choice(
        f"{record.where}: item 13", record.text(13, "Z").upper(), tuple("XYZ")
    )
    across = [axis for axis in range(3) if "XYZ"[axis] != direction]
    sizes, k = rock.geometry.sizes[cell] * [1, 1, rock.net[cell]], rock.permeability[cell][across]
    radius, skin = record.number(9, units.foot) / 2, record.number(11, 0.0)
    if radius <= 0 or record.number(12, 0.0):
        raise record.error("the diameter must be positive, and a D-factor is not supported.")
    if k.prod() == 0:
        return 0.0
    per_kh = peaceman_index(k[None], sizes[None, across], radius, skin)[0] / np.sqrt(k.prod())
    if (equivalent := record.number(14, 0.0)) > 0:
        per_kh = 2 * np.pi / (np.log(equivalent / radius) + skin)
    if not 0 < per_kh < np.inf:
        raise record.error("the radius times exp(-skin) exceeds Peaceman's r₀. Give the factor.")
    kh = max(record.number(10, 0.0), 0.0) or np.sqrt(k.prod()) * sizes["XYZ".index(direction)]
    return float(units.darcy * per_kh * kh)


def _complete(well: DeckWell, record: Record, rock: Rock, units: Units) -> None:
    shape = rock.active.shape
    i, j = (record.index(2 + axis, shape[axis], well.head[axis]) for axis in range(2))
    status = require_choice(
        f"{record.where}: item 6", record.text(6, "OPEN").upper(), ("OPEN", "SHUT")
    )
    if (first := record.index(4, shape[2])) > (last := record.index(5, shape[2])):
        raise record.error("the first layer lies below the last.")
    for cell in ((i, j, k) for k in range(first, last + 1) if rock.active[i, j, k]):
        well.listed.append(cell)
        well.factors[cell] = _factor(record, cell, rock, units) if status == "OPEN" else 0.0


def _control(
    well: DeckWell, keyword: str, record: Record, units: Units, expansion: float, water_only: bool
) -> None:
    """Take the limits, of which the tightest holds whatever the mode. `expansion` is B."""
    injects = keyword == "WCONINJE"
    status, mode = (
        record.text(2 + injects + at, default).upper() for at, default in ((0, "OPEN"), (1, ""))
    )
    require_choice(f"{record.where}: the status", status, ("OPEN", "SHUT", "STOP"))
    well.sign = 0 if status == "SHUT" else 1 if injects else -1
    surface = (
        {"RATE": 5} if injects else {"WRAT": 5, "LRAT": 7} | ({} if water_only else {"ORAT": 4})
    )
    volume, pressure, head = (6, 7, 8) if injects else (8, 9, 10)
    if status == "OPEN":
        items = surface | {"RESV": volume, "BHP": pressure}
        require_choice(f"{record.where}: the control mode", mode, items)
        if mode != "BHP":
            record.number(items[mode])
    if record.number(head, 0.0):
        raise record.error("a limit on the tubing head pressure is not supported.")
    rates = [record.number(item, math.inf) for item in surface.values()]
    if injects and not record.text(2).upper().startswith("WAT"):
        warn(f"{record.where}: this injector of {record.text(2)} injects water at its BHP limit.")
        rates, _ = [], record.number(pressure)
    well.rate = (
        0.0 if status == "STOP" else min([*rates, record.number(volume, math.inf) / expansion])
    )
    well.pressure = record.number(pressure, units.bar * (6895.0 if injects else 1.01325))
    if well.rate < 0:
        raise record.error("a rate is negative.")


def wells_of(
    schedule: list[tuple[str, Record]], rock: Rock, units: Units, expansion: float, water_only: bool
) -> dict[str, DeckWell]:
    """Apply the records in order, and return the wells in that of WELSPECS."""
    wells, shape = dict[str, DeckWell](), rock.active.shape
    for keyword, record in schedule:
        if keyword == "WELSPECS":
            head = (record.index(3, shape[0]), record.index(4, shape[1]))
            depth = record.number(5, -1.0)
            well = wells.setdefault(record.text(1), DeckWell(head, math.nan))
            well.head = head
            well.given_depth = math.nan if depth < 0 else depth
            if record.text(10, "YES").upper() != "YES":
                raise record.error("wells with no crossflow are not supported.")
            continue
        for name in record.matching(wells):
            if keyword == "COMPDAT":
                _complete(wells[name], record, rock, units)
            else:
                _control(wells[name], keyword, record, units, expansion, water_only)
    return wells
