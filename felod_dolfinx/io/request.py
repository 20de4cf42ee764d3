"""What a user asks of a data file, and the placing of a list of values on the grid."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from felod_dolfinx.io.ignoring import Ignored
from felod_dolfinx.problem.grid import Grid
from felod_dolfinx.problem.provenance import Provenance
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.exceptions import InputError, suggestion

Shape = tuple[int, ...]
_DIAGONALS = (("kx", "ky", "kz"), ("permx", "permy", "permz"))


def same_shape(first: Sequence[int], second: Sequence[int]) -> bool:
    """Tell whether two shapes agree but for axes of one cell."""
    return [n for n in first if n > 1] == [n for n in second if n > 1]


@dataclass(frozen=True)
class Query:
    """The checked arguments of `read_grid`.

    Attributes:
        format: The format, as given or as found.
        given: The names of the arguments that the user gave.
    """

    path: Path
    format: str
    given: frozenset[str]
    shape: Shape | None = None
    layer: int | None = None
    variable: str | None = None
    realization: int | None = None
    axes: str | None = None
    diagonal: bool | None = None
    confined: bool = False
    ignore: Ignored = ()

    def error(self, message: str) -> InputError:
        """Return an error whose message goes on from the file's name."""
        return InputError(f"{self.path}{'' if message[0] in ':,' else ' '}{message}")

    def provenance(self, order: str, **more: Any) -> Provenance:
        """Return the record of how the file was read."""
        return Provenance(str(self.path), self.format, order, **more)

    def agreed(self, stated: Sequence[int], count: int) -> Shape:
        """Return the shape that the file states and the user gives; one of them must."""
        if not (self.shape or stated) or 0 in stated:
            raise self.error(f"has {count} values and does not say their `shape`. Give it.")
        if self.shape and stated and not same_shape(self.shape, stated):
            raise self.error(
                f"has the shape {list(stated)} ({math.prod(stated)} values), not "
                f"{list(self.shape)} ({math.prod(self.shape)}). Correct the shape, which counts "
                "the cells along x first, or leave it out."
            )
        return self.shape or tuple(stated)

    def columns(self, names: list[str]) -> list[int]:
        """Return which of some named arrays to take: `variable`, the only one, or a diagonal."""
        folded = [name.casefold() for name in names]
        if self.variable is not None:
            wanted = [self.variable.casefold()]
        else:
            diagonals = ([name for name in known if name in folded] for known in _DIAGONALS)
            wanted = folded if len(names) == 1 else next(filter(None, diagonals), [""])
        if folded.count(wanted[0]) != 1 or (len(wanted) > 1 and not wanted[1].endswith("y")):
            raise self.error(f": choose its `variable`. {suggestion(self.variable or '', names)}")
        return [folded.index(name) for name in wanted]

    def indices(self, dim: int) -> list[tuple[int, bool]]:
        """Return, for the file's indices from slowest to fastest, the axis and if it descends."""
        found = re.findall(r"(-?)([xyz])", self.axes or "zyx")
        found = [("xyz".index(name), bool(sign)) for sign, name in found if name in "xyz"[:dim]]
        return found if len(found) == dim else [(2, False), *found]

    def shape_of(self, lengths: Shape) -> Shape:
        """Return the grid's shape from those of the file's indices, slowest first."""
        axes = [axis for axis, _ in self.indices(len(lengths))]
        return tuple(lengths[axes.index(axis)] for axis in range(len(lengths)))

    def lengths(self, shape: Shape) -> Shape:
        """Return the lengths of the file's indices, slowest first."""
        return tuple(shape[axis] for axis, _ in self.indices(len(shape)))

    def placed(self, values: Array, shape: Shape) -> Array:
        """Return whole blocks of values, indexed [i, j, (k,) block]."""
        indices = self.indices(len(shape))
        blocks = np.moveaxis(values.reshape(-1, *self.lengths(shape)), 0, -1)
        blocks = np.moveaxis(blocks, range(len(shape)), [axis for axis, _ in indices])
        return np.flip(blocks, tuple(axis for axis, descends in indices if descends))

    def order(self, dim: int) -> str:
        """Return in words how `placed` orders the values."""
        names = [f"{'xyz'[a]}{' descending' if down else ''}" for a, down in self.indices(dim)]
        return f"{names[-1]} fastest, then {', then '.join(names[-2::-1])}"

    def grid(
        self,
        values: Array,
        shape: Shape,
        *,
        tensor: bool = False,
        active: Array | None = None,
        **more: Any,
    ) -> Grid:
        """Place one block of values, or a block for each entry of a diagonal tensor.

        Args:
            values: In the file's order.
            shape: The grid's shape.
            tensor: Whether the format says that several blocks are kx, ky and kz.
            active: Flags in the same order.
            more: For the provenance.
        """
        cells, dim = math.prod(shape), len(shape)
        blocks, rest = divmod(len(values), cells)
        if rest or blocks not in (1, dim, 3) or (self.diagonal and blocks == 1):
            needs = f"{dim * cells} for a diagonal" if self.diagonal else cells
            raise self.error(
                f"has {len(values)} values, and the shape {list(shape)} needs {needs}. Correct "
                "the shape or the file."
            )
        if blocks > 1 and not (tensor if self.diagonal is None else self.diagonal):
            raise self.error(
                f"has {blocks} times the {cells} values of the shape {list(shape)}. If they are "
                "layers, add them to the shape; if all kx and then all ky, set `diagonal`."
            )
        placed = self.placed(values, shape)
        parts = "" if blocks == 1 else f"; all {', then all '.join(_DIAGONALS[0][:blocks])}"
        return Grid(
            placed[..., 0] if blocks == 1 else placed[..., :dim],
            diagonal=blocks > 1,
            active=None if active is None else self.placed(np.asarray(active), shape)[..., 0],
            provenance=self.provenance(self.order(dim) + parts, **more),
        )
