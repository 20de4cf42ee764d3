"""What a file says of its grid besides the values, and the check of that against a mesh."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.exceptions import InputError, place, warn


def times(numbers: Sequence[float] | Array) -> str:
    """Return a shape or a size as a message shows it."""
    return " × ".join("?" if math.isnan(number) else f"{number:.8g}" for number in numbers)


@dataclasses.dataclass(frozen=True)
class Provenance:
    """Where a grid comes from.

    Attributes:
        path: The file.
        format: The name of its format.
        order: In words, how its values were placed.
        size: The grid's length along each axis, NaN where the file does not tell.
        origin: Its lower corner, if the file tells.
        top_first: Whether the file counts its layers from the highest z.
        is_depth: Whether z is the depth.
        swapped: Whether the file may just as well have x and y the other way round.
        wrapped: Whether a row of the grid may fill several of the file's lines.
        ignored: What of a model it has been read without.
        tops: A `Grid` of the heads below which the model has a water table, if it can have one.
    """

    path: str
    format: str
    order: str
    size: tuple[float, ...] | None = None
    origin: tuple[float, ...] | None = None
    top_first: bool = False
    swapped: bool = False
    wrapped: bool = False
    is_depth: bool = False
    ignored: tuple[str, ...] = ()
    tops: Any = None

    def along(self, axes: list[int], sliced: Callable[[Any], Any]) -> "Provenance":
        """Return the same for a slice of the grid that keeps some axes."""
        size, origin = (v and tuple(v[axis] for axis in axes) for v in (self.size, self.origin))
        swapped = self.swapped and axes == [0, 1]
        tops = self.tops and sliced(self.tops)
        return dataclasses.replace(self, size=size, origin=origin, swapped=swapped, tops=tops)

    def water_table(self, x: Array, shortfall: float) -> InputError:
        """Return the error for a head that lies below the top of a convertible cell."""
        names = ",".join([*self.ignored, "ICELLTYPE"])
        return InputError(
            f"{self.path} has a water table, which is not modelled: at {place(x)} the head is "
            f"{shortfall:.3g} below the top of a convertible cell. To take it as confined, at its "
            f"full thickness, give confined=True (`coefficient.confined` in a case) or "
            f"--ignore {names}."
        )

    def check(self, shape: tuple[int, ...], box: Array) -> None:
        """Warn or refuse if a grid that is stretched over a box of these lengths looks misread."""
        if self.size is not None and (np.abs(self.size / box - 1) > 1e-3).any():
            warn(
                f"{self.path} measures {times(self.size)}, and is stretched over the mesh's "
                f"{times(box)}. Unless that is a change of units, leave mesh.size out."
            )

        def skew(nx: int, ny: int) -> float:
            return abs(math.log(box[0] / nx * ny / box[1]))

        nx, ny = shape[:2]
        if self.swapped and skew(ny, nx) < skew(nx, ny) / 4:
            warn(
                f"{self.path} is read as {nx} cells along x and {ny} along y, but the mesh's "
                f"{times(box[:2])} suggests {ny} along x. Say which it is: `axes` is "
                f'"{"zyx"[-len(shape) :]}" if the last index runs along x, and '
                f'"{"xyz"[: len(shape)]}" if the first does.'
            )
        joins = [lines for lines in range(2, ny + 1) if ny % lines == 0] if self.wrapped else []
        lines = min(joins, key=lambda n: skew(nx * n, ny // n), default=1)
        if skew(nx * lines, ny // lines) < skew(nx, ny) - 1e-6:
            raise InputError(
                f"{self.path} has {ny} lines of {nx} values. MODFLOW wraps long rows, and the "
                f"mesh's {times(box[:2])} suggests rows of {nx * lines}. Give its `shape`, as "
                "[columns, rows]."
            )
