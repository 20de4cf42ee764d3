"""The four systems of units that a deck may have."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Units:
    """A system of units.

    Attributes:
        rate, pressure, length, time: The units' names.
        grid_unit: The word of GRIDUNIT for its length.
        darcy: The rate through 1 mD and a unit area, under a unit gradient, at 1 cP.
        foot, bar, day, water: A foot, a bar, a day and the density of pure water in these units.
        gravity: The pressure under a unit height of a unit density.
        barrel: A unit volume of rock as a volume of fluid.
    """

    rate: str
    pressure: str
    length: str
    time: str
    grid_unit: str
    darcy: float
    foot: float
    bar: float
    day: float
    water: float
    gravity: float
    barrel: float


_ATMOSPHERE = 1.01325
# fmt: off
UNITS = {
    "METRIC": Units("m³/day", "bar", "m", "day", "METRES",
                    0.00852702, 0.3048, 1.0, 1.0, 999.014, 9.80665e-5, 1.0),
    "FIELD": Units("stb/day", "psi", "ft", "day", "FEET",
                   0.00112712, 1.0, 14.503774, 1.0, 62.366, 1 / 144, 0.1781076),
    "LAB": Units("cm³/hour", "atm", "cm", "hour", "CM",
                 3.6, 30.48, 1 / _ATMOSPHERE, 24.0, 0.999014, 9.80665e-4 / _ATMOSPHERE, 1.0),
    "PVT-M": Units("m³/day", "atm", "m", "day", "METRES",
                   0.00864, 0.3048, 1 / _ATMOSPHERE, 1.0, 999.014, 9.80665e-5 / _ATMOSPHERE, 1.0),
}
# fmt: on
