"""The description of a well."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

import numpy as np

from felod_dolfinx.mesh import simplex
from felod_dolfinx.mesh.cells import CellTable
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.exceptions import InputError, require_number, require_point


@dataclass(frozen=True)
class Well:
    """A well, controlled by its rate or by its bore pressure.

    In 2D a well is a point. In 3D it is a line with one bore pressure along it: vertical if
    `position` is (x, y), or from `position` to `end`. A 3D `position` alone gives a small sphere.

    Args:
        name: The key of its results.
        position: Where it is.
        radius: The bore's radius.
        rate: The total rate. Injection is positive.
        pressure: The bore pressure, in place of `rate`.
        pressure_limit: With a `rate`, the highest bore pressure of an injector or the lowest of a
            producer. A well that would pass it flows at that pressure instead, and stops rather
            than flow backwards. A well at rest takes its first rate as its direction.
        skin: The skin factor: the bore acts as one of radius ``radius * exp(-skin)``.
        interval: The completed range of z of a vertical well. Default: the whole thickness.
        end: The other end of a straight well in any direction.
    """

    name: str
    position: Sequence[float]
    radius: float
    _: KW_ONLY
    rate: float | None = None
    pressure: float | None = None
    skin: float = 0.0
    interval: Sequence[float] | None = None
    end: Sequence[float] | None = None
    pressure_limit: float | None = None

    def __post_init__(self) -> None:
        """Check the fields and store them as plain floats."""
        if not isinstance(self.name, str) or not self.name:
            raise InputError(f"A well's name must be a text that is not empty, not {self.name!r}.")
        label = f"Well '{self.name}'"
        if (self.rate is None) == (self.pressure is None):
            raise InputError(f"{label} needs either a rate or a pressure, and not both.")
        for key in ("radius", "skin", "rate" if self.pressure is None else "pressure"):
            value = require_number(f"{label}: {key}", getattr(self, key), positive=key == "radius")
            object.__setattr__(self, key, value)
        if self.pressure_limit is not None:
            if self.rate is None:
                raise InputError(f"{label}: a pressure_limit needs a rate.")
            limit = require_number(f"{label}: pressure_limit", self.pressure_limit)
            object.__setattr__(self, "pressure_limit", limit)
        if abs(self.skin) > 500:
            raise InputError(f"{label}: the skin {self.skin} is beyond the limit of ±500.")
        for key, lengths in (("position", (2, 3)), ("interval", (2,)), ("end", (3,))):
            if key == "position" or getattr(self, key) is not None:
                point = require_point(f"{label}: {key}", getattr(self, key), lengths)
                object.__setattr__(self, key, point)
        if self.interval and (len(self.position) != 2 or self.interval[0] >= self.interval[1]):
            raise InputError(f"{label}: give position = (x, y) and interval = (lower z, upper z).")
        if self.end and (len(self.position) != 3 or self.end == self.position):
            raise InputError(f"{label}: give position and end as two different points (x, y, z).")

    def segment(self, coarse: CellTable) -> Array:
        """Return the well's two ends in a mesh; they coincide for a point. Collective."""
        position = tuple(self.position)
        if coarse.dim == 2 and (
            self.interval or self.end or position[2:] not in ((), (coarse.height,))
        ):
            raise InputError(f"Well '{self.name}': in 2D give position = (x, y) alone.")
        vertical = coarse.dim == 3 and len(position) == 2
        if vertical:
            ends = np.array([(*position, z) for z in self.interval or coarse.bounds[:, 2]])
        else:
            ends = np.array([position, self.end or position])[:, : coarse.dim]
        cells = coarse.simplices_along(*ends)
        if len(cells) and vertical and not self.interval:
            low, high = simplex.clip(cells, ends[0], ends[1], slack=0.0)
            ends = ends[0] + np.outer([low.min(), high.max()], ends[1] - ends[0])
        if any(len(coarse.simplices_along(point, point)) == 0 for point in ends):
            where = " to ".join(dict.fromkeys(str(point.tolist()) for point in ends))
            raise InputError(
                f"Well '{self.name}' at {where} is outside the domain, whose bounding box is "
                f"{coarse.bounds.tolist()}. Move it inside the mesh."
            )
        return ends


@dataclass(frozen=True)
class OneWayWell(Well):
    """A deck's well, which stops rather than flow against its `sense`, under any control."""

    _: KW_ONLY
    sense: int
