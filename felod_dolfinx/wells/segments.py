"""A model's wells, as the segments through which they flow."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from felod_dolfinx.problem.well import Well
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.indexing import LocalIndex
from felod_dolfinx.wells.controls import Controls

#: The least eigenvalue of the scaled resistances that counts as positive.
LEAST_RESISTANCE = 0.02
SKIN_REMEDY = (
    "Raise the skin, or give the stimulated zone a high coefficient in place of a negative skin."
)


@dataclass(frozen=True)
class WellResult:
    """A well's total rate, positive for injection, and its bore pressure."""

    name: str
    rate: float
    pressure: float


@dataclass(frozen=True)
class Inflow:
    """The flow along a well, with a row for each segment.

    Attributes:
        along: Where each starts and ends, as distances from the well's first end.
        points: Its middle.
        rates: Its rate, positive for injection.
    """

    along: Array
    points: Array
    rates: Array

    def columns(self) -> dict[str, Array]:
        """Return it as a table, by heading."""
        places = dict(zip("xyz", self.points.T, strict=False))
        return {"from": self.along[:, 0], "to": self.along[:, 1], **places, "rate": self.rates}


class Wells:
    """Wells whose bore pressures at the segments are Sᵀu + R q, for the segments' rates q.

    This class serves where each bore is an unknown of the model, and so one segment with R = 0.

    Args:
        dofs: The model's unknowns.
        listed: The wells. Their bores are the last unknowns.
        compartments: The compartment of each bore.

    Attributes:
        are_nodes: Whether the bores are unknowns.
        loads: This rank's part of S, with a sparse column for each segment.
        resistances: R, the near field of each segment on the bore of each.
        well_of: The well of each segment.
        offsets: The first segment of each well, and last their number.
        outside: Whether each segment loads unknowns of Ω₂.
        scales: The s for which s R s has entries like the logarithm of a ratio of radii.
    """

    are_nodes = True
    scales: Array

    def __init__(
        self, dofs: LocalIndex, listed: Sequence[Well] = (), compartments: Array | None = None
    ) -> None:
        count = len(listed)
        self.listed = tuple(listed)
        self.compartments = np.empty(0, dtype=int) if compartments is None else compartments
        self.well_of = np.arange(count)
        self.offsets = np.arange(count + 1)
        self.loads = dofs.unit_loads(dofs.global_size - count + self.well_of)
        self.resistances = np.zeros((count, count))
        self.outside = np.zeros(count, dtype=bool)

    @property
    def segment_names(self) -> tuple[str, ...]:
        """The well's name for each segment."""
        return tuple(self.listed[well].name for well in self.well_of)

    def take_given_rates(self, controls: Controls) -> bool:
        """Tell whether some controls give the rate of every segment."""
        is_free = controls.by_pressure.any() or controls.limits is not None
        return len(self.well_of) == len(self.listed) and not is_free

    def near_field(self, points: Array) -> Array:
        """Return what a unit rate at each segment adds to u at points: its singular part."""
        return np.zeros((len(points), len(self.well_of)))
