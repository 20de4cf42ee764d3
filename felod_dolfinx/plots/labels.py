"""Names, units and ticks, as all pictures write them."""

from collections.abc import Mapping

import matplotlib.axes

from felod_dolfinx.models.view import View
from felod_dolfinx.runtime.exceptions import InputError, require_choice

Units = Mapping[str, str] | None
_KINDS = ("length", "time", "head", "rate", "coefficient")


def plain(text: str) -> str:
    """Keep Matplotlib from reading a user's name as a formula."""
    return text.replace("$", r"\$")


class Labels:
    """The units and the sense of z: the user's, or else those that the model knows."""

    def __init__(self, view: View | None, units: Units, downwards: bool | None = None) -> None:
        if not isinstance(units, Mapping | None):
            raise InputError("units must be a dict, such as {'length': 'm', 'time': 'd'}.")
        self.units = {**(view.units if view else {}), **(units or {})}
        for kind in self.units:
            require_choice("A key of units", kind, _KINDS)
        self.downwards = bool(view and view.downwards) if downwards is None else downwards

    def __call__(self, name: str, kind: str, per: str = "") -> str:
        """Return a name with its unit, which may be one per another."""
        if not all(each in self.units for each in (kind, per) if each):
            return name
        return plain(f"{name} ({self.units[kind]}{f' per {self.units[per]}' if per else ''})")

    def axis(self, number: int) -> str:
        """Return the name of a coordinate."""
        return "depth" if number == 2 and self.downwards else "xyz"[number]


def write_coordinates(axes: matplotlib.axes.Axes, width: float) -> None:
    """Write map coordinates in full, with no more ticks than fit into a width in inches."""
    if not 1 < (largest := max(map(abs, (*axes.get_xlim(), *axes.get_ylim())))) < 1e9:
        return
    axes.ticklabel_format(style="plain", useOffset=False)
    if largest >= 1e4:
        axes.locator_params(axis="x", nbins=max(2, int(width / 1.0)))
        axes.locator_params(axis="y", nbins=5)
