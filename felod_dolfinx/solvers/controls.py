"""From the wells' controls to the rate of every segment."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from felod_dolfinx.problem.well import Well
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.exceptions import InputError, require_number, suggestion
from felod_dolfinx.wells.model import WellModel


@dataclass(frozen=True)
class Controls:
    """Each well's rate, or its bore pressure where `by_pressure` is set."""

    values: Array
    by_pressure: Array

    @classmethod
    def of(
        cls,
        wells: Sequence[Well],
        rates: Any = None,
        pressures: Any = None,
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
                values[at], by_pressure[at] = (
                    require_number(f"{kind}['{name}']", value),
                    kind != "rates",
                )
        return cls(values, by_pressure)


@dataclass(frozen=True)
class WellResponse:
    """The bore pressures as a function of the rates: ``offset + matrix @ rates``.

    In a closed domain this holds for rates that balance, and for the solution with zero mean.

    Attributes:
        names: The wells, in the order of the rows and columns.
        matrix: The bore pressure of each well per unit rate of each well.
        offset: The bore pressures that the source and the boundary data give alone.
    """

    names: tuple[str, ...]
    matrix: Array
    offset: Array


class Coupling:
    """The dense system that ties segments together: all of a well's share one bore pressure.

    Args:
        wells: The wells.
        response: The `Field` samples for a unit rate at each segment.
    """

    def __init__(self, wells: WellModel, response: Array) -> None:
        self.response = response
        segments, count = len(wells.well_of), len(wells.completions)
        pressures = response[:-1] - response[-1] + np.diag(wells.resistances)
        scale = np.abs(pressures.diagonal()).mean() if segments else 1.0
        member = (wells.well_of[:, None] == np.arange(count)).astype(float)
        inverse = np.linalg.inv(
            np.block([[pressures / scale, -member], [member.T, np.zeros((count,) * 2)]])
        )
        self._rates_per_rate = inverse[:segments, segments:]
        self._rates_per_sample = -inverse[:segments, :segments] / scale
        self._offset_per_sample = -inverse[segments:, :segments]
        self.matrix = inverse[segments:, segments:] * scale

    def offset(self, base: Array) -> Array:
        """Return the bore pressures at zero total rates, from the samples with no well flowing."""
        return self._offset_per_sample @ (base[:-1] - base[-1])

    def segment_rates(
        self, controls: Controls, base: Array, inflow: float | None
    ) -> tuple[Array, float]:
        """Return the segments' rates, and the solution's mean if the domain is closed.

        Args:
            controls: The wells' controls.
            base: The samples with no well flowing.
            inflow: For a closed domain, what enters it other than by wells; else None.
        """
        unknown = controls.by_pressure
        rates, mean = np.where(unknown, 0.0, controls.values), 0.0
        if unknown.any():
            matrix = self.matrix[np.ix_(unknown, unknown)]
            missing = (controls.values - self.offset(base) - self.matrix @ rates)[unknown]
            if inflow is None:
                rates[unknown] = np.linalg.solve(matrix, missing)
            else:
                border = np.full((len(matrix), 1), np.abs(self.matrix).max())
                bordered = np.block([[matrix, border], [border.T, np.zeros((1, 1))]])
                found = np.linalg.solve(
                    bordered, np.append(missing, -border[0] * (rates.sum() + inflow))
                )
                rates[unknown], mean = found[:-1], float(found[-1] * border[0, 0])
        return self._rates_per_rate @ rates + self._rates_per_sample @ (base[:-1] - base[-1]), mean
