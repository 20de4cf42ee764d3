"""A deck's arrays, which have a value in each cell, and the keywords that set or change them."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from felod_dolfinx.io.deck.record import Record
from felod_dolfinx.io.deck.syntax import Deck
from felod_dolfinx.io.request import same_shape
from felod_dolfinx.io.text import MAX_VALUES
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.exceptions import InputError

Box = tuple[slice, ...]
MULTIPLIERS = ("MULTX", "MULTY", "MULTZ", "MULTX-", "MULTY-", "MULTZ-")
VECTORS = ("DXV", "DYV", "DZV")
#: These may be given for the upper layers alone.
FROM_LAYER_ABOVE = ("DX", "DY", "DZ", "TOPS")
REGION_SETS = {"F": "FLUXNUM", "M": "MULTNUM", "O": "OPERNUM"}
_ONES = {
    *MULTIPLIERS,
    "ACTNUM",
    "NTG",
    "MULTPV",
    "MULTNUM",
    "PVTNUM",
    "SATNUM",
    "EQLNUM",
    "ROCKNUM",
    "FIPNUM",
}
#: Stands for the values of ``6*``, which leave their cells as they are.
_DEFAULTED = -float(np.finfo(float).max)

#: OPERATE's formulas for the new values from the old ones x, a source y, and the numbers a and b.
_FORMULAS: dict[str, Callable[[Array, Array, float, float], Array]] = {
    "MULTA": lambda x, y, a, b: a * y + b,
    "POLY": lambda x, y, a, b: x + a * y**b,
    "MULTIPLY": lambda x, y, a, b: x * y,
    "SLOG": lambda x, y, a, b: 10 ** (a + b * y),
    "LOG10": lambda x, y, a, b: np.log10(y),
    "LOGE": lambda x, y, a, b: np.log(y),
    "INV": lambda x, y, a, b: 1 / y,
    "MULTX": lambda x, y, a, b: a * y,
    "ADDX": lambda x, y, a, b: y + a,
    "COPY": lambda x, y, a, b: y,
    "MAXLIM": lambda x, y, a, b: np.minimum(a, y),
    "MINLIM": lambda x, y, a, b: np.maximum(a, y),
    "MULTP": lambda x, y, a, b: a * y**b,
    "ABS": lambda x, y, a, b: np.abs(y),
}
#: The formula of each simple operation, whose source is its target. EQUALS has neither.
_SIMPLE = {"MULTIPLY": "MULTX", "ADD": "ADDX", "MINVALUE": "MINLIM", "MAXVALUE": "MAXLIM"}
_BY_REGION = {"EQUALREG": "EQUALS", "ADDREG": "ADD", "MULTIREG": "MULTIPLY", "COPYREG": "COPY"}
OPERATIONS = ("EQUALS", "COPY", "OPERATE", "OPERATER", *_SIMPLE, *_BY_REGION)


class Arrays(dict[str, Array]):
    """Arrays by name, indexed [i, j, k]. NaN marks what is not set."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        super().__init__()
        self.shape = shape

    def __missing__(self, name: str) -> Array:
        """Return an array's default, which takes no memory and is not kept."""
        return np.broadcast_to(1.0 if name in _ONES else np.nan, self.shape)

    def fill_downwards(self, *names: str) -> None:
        """Let some arrays take what is not set from the layer above."""
        for values in (self[name] for name in names if name in self):
            for k in range(1, self.shape[2]) if np.isnan(values).any() else ():
                np.copyto(values[..., k], values[..., k - 1], where=np.isnan(values[..., k]))

    def edited(self, edits: "list[Edit]", start: dict[str, Array]) -> "Arrays":
        """Return a copy in which some arrays `start` anew, after some edits."""
        other = Arrays(self.shape)
        other.update(self | start)
        other.update({name: other[name].copy() for name in {edit.target for edit in edits}})
        for edit in edits:
            edit.apply(other)
        return other

    def in_region(self, record: Record, regions: str, number: float) -> Array:
        """Return the mask of a region of some set."""
        if regions not in self and regions not in _ONES:
            raise record.error(f"there is no {regions} to find the region in.")
        return self[regions] == number  # type: ignore[no-any-return]


class Edit(NamedTuple):
    """A change of one array.

    Attributes:
        record: Says where it stands.
        target: The array's name.
        source: The array that the new values come from, if any.
        cells: A box, or a set of regions with the number of one.
        formula: Gives the new values from the old ones and the source's.
    """

    record: Record
    target: str
    source: str | None
    cells: Box | tuple[str, float]
    formula: Callable[[Array, Array], Array | float]

    def apply(self, arrays: Arrays) -> None:
        """Make the change."""
        at = self.cells
        cells = arrays.in_region(self.record, *at) if isinstance(at[0], str) else at  # type: ignore[arg-type]
        source = arrays[self.source or self.target][cells]
        if self.source and source.size and np.isnan(source).all():
            raise self.record.error(f"it uses {self.source} where that has no values yet.")
        if self.target not in arrays:
            arrays[self.target] = arrays[self.target].copy()
        with np.errstate(all="ignore"):
            arrays[self.target][cells] = self.formula(arrays[self.target][cells], source)


class ArrayReader:
    """Turns a deck's keywords into `Edit`s.

    Args:
        deck: The deck.
        shape: The grid's, if the deck does not say.

    Attributes:
        box: The present BOX, if there is one.
        regions: The set of regions that an operation means by default.
    """

    def __init__(self, deck: Deck, shape: tuple[int, ...] | None = None) -> None:
        self._deck = deck
        self._given = shape
        self._arrays: Arrays | None = None
        self.box: Box | None = None
        self.regions = "F"

    @property
    def arrays(self) -> Arrays:
        """The arrays so far."""
        if self._arrays is None:
            if self._given is None:
                remedy = "Is this a whole deck?" if self._deck.has_runspec else "Give its `shape`."
                raise self._deck.error(f"there is no DIMENS or SPECGRID before the data. {remedy}")
            self._arrays = Arrays((*self._given, 1)[:3])
        return self._arrays

    @property
    def _whole(self) -> Box:
        return tuple(slice(0, count) for count in self.arrays.shape)

    def read_dimensions(self, keyword: str) -> None:
        """Read DIMENS or SPECGRID."""
        record = self._deck.record(keyword)
        if record.items[-1:] in (["T"], ["t"]):
            raise record.error("SPECGRID with radial coordinates is not supported.")
        shape = tuple(index + 1 for index in record.cell(1, (10**9,) * 3))
        if math.prod(shape) > MAX_VALUES:
            raise record.error(f"it gives {math.prod(shape)} cells; the limit is {MAX_VALUES}.")
        known = None if self._arrays is None else self._arrays.shape
        if known not in (None, shape) or (self._given and not same_shape(self._given, shape)):
            raise record.error(f"it gives the shape {shape}, not {known or self._given}.")
        if known is None:
            self._arrays = Arrays(shape)

    def read_box(self, keyword: str) -> None:
        """Read BOX or ENDBOX."""
        self.box = (
            self._deck.record(keyword).box(1, self.arrays.shape) if keyword == "BOX" else None
        )

    def array(self, keyword: str, values: Array | None = None) -> Edit:
        """Read or take the values of an array in the present box, or of one of the `VECTORS`."""
        record = Record(f"{self._deck.where}, {keyword}", [])
        box = self._whole if keyword in VECTORS else self.box or self._whole
        values = self._deck.numbers(keyword, _DEFAULTED) if values is None else values
        shape = [part.stop - part.start for part in box]
        layers, rest = divmod(len(values), shape[0] * shape[1])
        if keyword in VECTORS:
            shape = [count if "XYZ"[at] == keyword[1] else 1 for at, count in enumerate(shape)]
        elif keyword in FROM_LAYER_ABOVE and 0 < layers < shape[2] and not rest:
            box, shape[2] = (*box[:2], slice(box[2].start, box[2].start + layers)), layers
        if len(values) != math.prod(shape):
            raise record.error(
                f"there are {len(values)} values, and {math.prod(shape)} are needed."
            )
        new = values.reshape(shape[::-1]).T
        target = keyword[:2] if keyword in VECTORS else keyword
        return Edit(record, target, None, box, lambda x, _: np.where(new == _DEFAULTED, x, new))

    def operations(self, keyword: str) -> Iterator[Edit]:
        """Read the records of one of the `OPERATIONS`."""
        box = self.box or self._whole
        for record in self._deck.records(keyword):
            if keyword in _BY_REGION:
                regions = REGION_SETS[record.choice(4, REGION_SETS, self.regions)]
                yield _simple(_BY_REGION[keyword], record, (regions, record.number(3)))
            elif keyword == "OPERATER":
                yield _by_formula(record, 3, (record.text(7, "OPERNUM").upper(), record.number(2)))
            else:
                # As in OPM Flow: no box is that of the record before, and part of one is filled in
                # from the whole grid.
                first = 2 if keyword == "OPERATE" else 3
                if any(map(record.has, range(first, first + 6))):
                    box = record.box(first, self.arrays.shape)
                yield _simple(keyword, record, box) if first == 3 else _by_formula(record, 8, box)


def _simple(keyword: str, record: Record, cells: Box | tuple[str, float]) -> Edit:
    name = record.text(1).upper()
    if keyword == "COPY":
        return Edit(record, record.text(2).upper(), name, cells, lambda _, y: y)
    value = record.number(2)
    if keyword == "EQUALS":
        return Edit(record, name, None, cells, lambda *_: value)
    return Edit(record, name, name, cells, lambda x, y: _FORMULAS[_SIMPLE[keyword]](x, y, value, 0))


def _by_formula(record: Record, item: int, cells: Box | tuple[str, float]) -> Edit:
    formula = _FORMULAS[record.choice(item, _FORMULAS)]
    a, b = record.number(item + 2, 0.0), record.number(item + 3, 0.0)
    target, source = record.text(1).upper(), record.text(item + 1).upper()
    return Edit(record, target, source, cells, lambda x, y: formula(x, y, a, b))


def require_set(values: Array, cells: Array, name: str, where: str) -> None:
    """Refuse an array that is missing or negative in a mask of cells."""
    if len(wrong := np.argwhere(cells & ~(np.isfinite(values) & (values >= 0)))):
        raise InputError(
            f"{where}: {name} must be set in every active cell, and not be negative. See cell "
            f"{(wrong[0] + 1).tolist()}."
        )
