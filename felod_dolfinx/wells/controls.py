"""The wells' controls."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from felod_dolfinx.problem.well import OneWayWell, Well
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.exceptions import InputError, require_number, suggestion

#: Numbers by the wells' names, or one for each well.
ByWell = Mapping[str, float] | Sequence[float] | Array

#: The states of a well with a pressure limit.
AT_RATE, AT_LIMIT, STOPPED = range(3)


@dataclass(frozen=True)
class Controls:
    """Each well's rate, or its bore pressure where `by_pressure` is set.

    `limits` has the pressure limit of each well, or NaN. None stands for no limit at all. A limit
    holds while the well's rate has its sign in `senses`: that of its first rate that is not zero.
    A well on pressure control that flows only in that sense has its own pressure as its limit.
    """

    values: Array
    by_pressure: Array
    limits: Array | None = None
    senses: Array | float = 0.0

    @property
    def rates(self) -> Array:
        """The given rates, with zero for the wells on pressure control."""
        return np.where(self.by_pressure, 0.0, self.values)

    @functools.cached_property
    def signs(self) -> Array:
        """The only sign that each well's rate may have if it has a limit, and else zero."""
        if self.limits is None:
            return np.zeros(len(self.values))
        return np.where(self.by_pressure, self.senses, np.sign(self.values)) * ~np.isnan(
            self.limits
        )  # type: ignore[no-any-return]

    def stopped_in(self, held: "Controls") -> Array:
        """Return the mask of the wells that were to flow, and that the `held` controls stop."""
        return (self.signs != 0) & ~held.by_pressure & (held.values == 0)  # type: ignore[no-any-return]

    def without(self, wells: Array) -> "Controls":
        """Return the controls with no rate at the wells of a mask."""
        limits = None if self.limits is None else np.where(wells, np.nan, self.limits)
        return Controls(self.values * ~wells, self.by_pressure & ~wells, limits, self.senses)

    def held(self, states: Array) -> "Controls":
        """Return the controls of wells that are `AT_RATE`, `AT_LIMIT` or `STOPPED`."""
        limits = self.values if self.limits is None else self.limits
        at_rate, at_limit = states == AT_RATE, states == AT_LIMIT
        values = np.where(at_limit, limits, self.values * at_rate)
        return Controls(values + 0.0, at_limit | at_rate & self.by_pressure)

    @classmethod
    def of(
        cls,
        wells: Sequence[Well],
        rates: ByWell | None = None,
        pressures: ByWell | None = None,
        base: "Controls | None" = None,
    ) -> "Controls":
        """Take the wells' own controls, or `base`, except for those in `rates` or `pressures`."""
        names = [well.name for well in wells]
        by_pressure = np.array([well.rate is None for well in wells], dtype=bool)
        values = np.array([w.pressure if w.rate is None else w.rate for w in wells], dtype=float)
        if base is not None:
            values, by_pressure = base.values.copy(), base.by_pressure.copy()
        named = set()
        for kind, given in (("rates", rates), ("pressures", pressures)):
            if given is None:
                continue
            if not isinstance(given, Mapping):
                if np.shape(given) != (len(names),):
                    raise InputError(
                        f"{kind} must map well names to numbers, or list one per well."
                    )
                given = dict(zip(names, given, strict=True))
            for name, value in given.items():
                if name not in names:
                    raise InputError(
                        f"{kind}: there is no well '{name}'. {suggestion(str(name), names)}"
                    )
                if name in named:
                    raise InputError(
                        f"Well '{name}' is given both a rate and a pressure. Keep one."
                    )
                named.add(name)
                at = names.index(name)
                values[at] = require_number(f"{kind}['{name}']", value)
                by_pressure[at] = kind == "pressures"
        senses = np.sign([well.rate or 0.0 for well in wells]) if base is None else base.senses
        one_way = np.array([w.sense if isinstance(w, OneWayWell) else 0 for w in wells], dtype=int)
        senses = np.where((senses == 0) & ~by_pressure, np.sign(values), senses)
        senses = np.where(one_way, one_way, senses)
        limits = np.array([well.pressure_limit for well in wells], dtype=float)
        limits[by_pressure | (values * senses <= 0)] = np.nan
        limits = np.where(by_pressure & (one_way != 0), values, limits)
        return cls(values, by_pressure, None if np.isnan(limits).all() else limits, senses)
