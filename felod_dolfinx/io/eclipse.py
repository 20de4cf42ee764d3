"""The arrays of an Eclipse deck's GRID and EDIT sections, or of one of its include files."""

import math
import re

import numpy as np

from felod_dolfinx.io.eclipse_syntax import Deck
from felod_dolfinx.io.request import same_shape
from felod_dolfinx.io.text import MAX_VALUES, as_number, repeat_of, to_numbers
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.exceptions import InputError

_ARRAYS = {"PERMX", "PERMY", "PERMZ", "ACTNUM", "NTG", "PORO", "DX", "DY", "DZ", "TOPS"}
MULTIPLIERS = {"MULTX", "MULTY", "MULTZ", "MULTX-", "MULTY-", "MULTZ-"}
_REGIONS = {"FIPNUM", "SATNUM", "PVTNUM", "EQLNUM", "FLUXNUM", "MULTNUM", "ROCKNUM", "SWATINIT"}
_REGIONS |= {"OPERNUM", "IMBNUM", "ENDNUM", "SWL", "SWCR", "SWU", "SGL", "SGCR", "SGU", "SOWCR"}
_HEAT = {"THCONR", "THCONSF", "THCROCK", "THCOIL", "THCGAS", "THCWATER", "HEATCR", "HEATCRT"}
KNOWN_ARRAYS = _ARRAYS | MULTIPLIERS | _REGIONS | _HEAT | {"SOGCR"}
#: An array with such a name changes the grid or the flow. Any other may be a user's property.
_NO_PROPERTY = re.compile(r"TRAN|MULT|PERM[RT]|PERM[XYZ]{2}|PORV|DZNET|DEPTH|MINPV|D[RT]|NNC|AQU")
FROM_LAYER_ABOVE = ("DX", "DY", "DZ", "TOPS")
_NO_DATA = {"ECHO", "NOECHO", "INIT", "NOGGF", "NONNC", "NEWTRAN", "OLDTRAN", "GRID", "EDIT"}
_NO_EFFECT = {"GRIDFILE", "GRIDUNIT", "MAPAXES", "MAPUNITS", "MESSAGES", "RPTGRID", "RPTGRIDL"}
_NO_EFFECT |= {"FILEUNIT", "GDORIENT", "RPTINIT"}
_OTHER_MODELS = {"RADIAL", "SPIDER", "DUALPORO", "DUALPERM"}
_LATE_CHANGES = MULTIPLIERS | {"MULTFLT", "MULTREGT", "TRANX", "TRANY", "TRANZ"}
_LATER_SECTIONS = {"PROPS", "REGIONS", "SOLUTION", "SUMMARY", "SCHEDULE"}
#: Stands for the values of ``6*``, which leave their cells as they are.
_DEFAULTED = -float(np.finfo(float).max)
_OPERATIONS = ("EQUALS", "MULTIPLY", "ADD", "COPY")
_TELLING = "|".join(sorted(_ARRAYS | {"RUNSPEC", "DIMENS", "SPECGRID", "INCLUDE", "EQUALS"}))


def looks_like_eclipse(text: str, variable: str | None) -> bool:
    """Tell whether a text has an Eclipse keyword on a line of its own, and a record's end."""
    names = _TELLING + (f"|{re.escape(variable)}" if variable else "")
    keyword = re.search(rf"(?im)^[ \t]*({names})[ \t]*(--.*)?$", text[:100_000])
    return bool(keyword and "/" in text and re.search(r"(?m)(^|[\s\d'*.])/", text))


class GridKeywords:
    """Reads the grid of a deck.

    Args:
        deck: The deck.
        shape: The grid's, if the deck does not say.
        wanted: The name of an array to read, even if it is no keyword.

    Attributes:
        arrays: Indexed [k, j, i]; NaN marks what is not set.
        lists: COORD and ZCORN, in the file's order.
    """

    def __init__(self, deck: Deck, shape: tuple[int, ...] | None, wanted: str = "") -> None:
        self.deck = deck
        self._given = shape
        self._known = KNOWN_ARRAYS | {wanted}
        self.lists = dict[str, Array]()
        self.arrays: dict[str, Array] = {}
        self._dimensions: tuple[int, ...] | None = None
        self._box: list[int] | None = None

    def error(self, message: str) -> InputError:
        """Return an error that says where the reading stands."""
        return InputError(f"{self.deck.where}: {message}")

    def unsupported(self, keyword: str) -> InputError:
        """Return the error for a keyword that we do not apply."""
        return self.error(
            f"the keyword {keyword} is not supported, and may change the result. Remove it if it "
            "does not, or run the whole deck with `felod run`."
        )

    @property
    def shape(self) -> tuple[int, ...]:
        """The cells along i, j and k."""
        if self._dimensions is None:
            if self._given is None:
                raise self.error(
                    "there is no DIMENS or SPECGRID before the data. Give its `shape`."
                )
            self._dimensions = (*self._given, 1)[:3]
        return self._dimensions

    def by_cell(self, inherited: tuple[str, ...]) -> dict[str, Array]:
        """Return the arrays indexed [i, j, k]. Some take what is not set from the layer above."""
        arrays = {name: values.T for name, values in self.arrays.items()}
        for name in set(inherited) & set(arrays):
            for k in range(1, self.shape[2]):
                layer = arrays[name][:, :, k]
                np.copyto(layer, arrays[name][:, :, k - 1], where=np.isnan(layer))
        return arrays

    def run(self) -> None:
        """Read the GRID and EDIT sections, and search the rest for what would change them."""
        section = "RUNSPEC" if self.deck.has_runspec else "GRID"
        while (keyword := self.deck.keyword(strict=section == "GRID")) not in (None, "END"):
            assert keyword is not None
            if keyword in _OTHER_MODELS:
                raise self.unsupported(keyword)
            if keyword in _LATER_SECTIONS or section == "LATER":
                section = "LATER"
                self._search(keyword)
            elif keyword in ("RUNSPEC", "GRID"):
                section = keyword
            elif keyword == "INCLUDE":
                self.deck.include()
            elif keyword in ("DIMENS", "SPECGRID"):
                self._read_dimensions(keyword)
            elif section == "GRID":
                self._read_grid_keyword(keyword)

    def _search(self, keyword: str) -> None:
        """Refuse what changes the transmissibilities after the EDIT section."""
        names = {keyword}
        if keyword == "INCLUDE":
            self.deck.include(optional=True)
        elif keyword in (*_OPERATIONS, "OPERATE", "MAXVALUE", "MINVALUE"):
            names = {word.upper() for record in self.deck.records(keyword) for word in record[:2]}
        if changed := names & _LATE_CHANGES:
            raise self.unsupported(min(changed))

    def _whole_numbers(self, words: list[str], defaults: list[int]) -> list[int]:
        items = [
            value
            for word in words
            for count, value in [repeat_of(word, self.deck.where, 6)]
            for _ in range(count)
        ]
        if len(items) > len(defaults) or not all(
            re.fullmatch(r"[0-9]{0,9}", item) for item in items
        ):
            raise self.error(
                f"{len(defaults)} whole numbers are expected, not '{' '.join(words)[:60]}'."
            )
        return [
            int(item) if item else default for item, default in zip(items, defaults, strict=False)
        ] + defaults[len(items) :]

    def _read_dimensions(self, keyword: str) -> None:
        words = self.deck.record(keyword)
        if keyword == "SPECGRID" and words[-1:] in (["T"], ["t"]):
            raise self.unsupported("SPECGRID with radial coordinates")
        shape = tuple(self._whole_numbers([w for w in words if w.upper() != "F"], [0] * 5)[:3])
        if not 0 < math.prod(shape) <= MAX_VALUES:
            raise self.error(
                f"{keyword} gives {math.prod(shape)} cells; the limit is 1 to {MAX_VALUES}."
            )
        given = self._given and not same_shape(self._given, shape)
        if given or self._dimensions not in (None, shape):
            raise self.error(
                f"{keyword} gives the shape {shape}, not {self._dimensions or self._given}."
            )
        self._dimensions = shape

    def _whole_box(self) -> list[int]:
        return [end for count in self.shape for end in (1, count)]

    def _checked_box(self, words: list[str]) -> list[int]:
        box = self._whole_numbers(words, self._whole_box())
        if not all(
            1 <= a <= b <= n for a, b, n in zip(box[::2], box[1::2], self.shape, strict=True)
        ):
            raise self.error(f"the box {box} does not lie in the grid {self.shape}.")
        return box

    def _view(self, name: str, box: list[int]) -> Array:
        if name not in self._known:
            raise self.unsupported(name)
        if name not in self.arrays:
            default = 1.0 if name in MULTIPLIERS | {"ACTNUM", "NTG"} else np.nan
            self.arrays[name] = np.full(self.shape[::-1], default)
        return self.arrays[name][tuple(slice(box[i] - 1, box[i + 1]) for i in (4, 2, 0))]

    def _read_grid_keyword(self, keyword: str) -> None:
        if keyword in _NO_EFFECT:
            self.deck.record(keyword)
        elif keyword == "BOX":
            self._box = self._checked_box(self.deck.record(keyword))
        elif keyword == "ENDBOX":
            self._box = None
        elif keyword in _OPERATIONS:
            self._operate(keyword)
        elif keyword in ("COORD", "ZCORN"):
            self._read_list(keyword)
        elif keyword in self._known | {"DXV", "DYV", "DZV"}:
            self._read_array(keyword)
        elif keyword not in _NO_DATA:
            self._read_property(keyword)

    def _read_property(self, keyword: str) -> None:
        """Take an unknown keyword of an exported file as an array, if it has a value a cell."""
        refusal = self.unsupported(keyword)
        if self.deck.has_runspec or _NO_PROPERTY.match(keyword):
            raise refusal
        self._known = self._known | {keyword}
        try:
            self._read_array(keyword)
        except InputError:
            raise refusal from None

    def _read_list(self, keyword: str) -> None:
        self.lists[keyword] = to_numbers(self.deck.record(keyword), self.deck.where)
        if not np.isfinite(self.lists[keyword]).all():
            raise self.error(f"{keyword} has a value that is not finite.")

    def _read_array(self, keyword: str) -> None:
        where = f"{self.deck.where}, {keyword}"
        values = to_numbers(self.deck.record(keyword), where, default=_DEFAULTED)
        if not np.isfinite(values).all():
            raise InputError(f"{where}: value {np.isfinite(values).argmin() + 1} is not finite.")
        if keyword in self._known:
            target = self._view(keyword, self._box or self._whole_box())
            layers, rest = divmod(len(values), target[0].size)
            target = (
                target[:layers] if keyword in FROM_LAYER_ABOVE and layers and not rest else target
            )
            shape = target.shape
        else:
            target, axis = self._view(keyword[:2], self._whole_box()), "ZYX".index(keyword[1])
            shape = tuple(count if i == axis else 1 for i, count in enumerate(target.shape))
        if len(values) != math.prod(shape):
            raise InputError(
                f"{where}: there are {len(values)} values, and {math.prod(shape)} are needed."
            )
        np.copyto(target, values.reshape(shape), where=values.reshape(shape) != _DEFAULTED)

    def _operate(self, keyword: str) -> None:
        box = self._box or self._whole_box()
        for record in self.deck.records(keyword):
            if len(record) < 2:
                raise self.error(f"a record of {keyword} needs at least two items.")
            # As in OPM Flow: no box is that of the record before, and part of one is filled in
            # from the whole grid.
            if not all(word.endswith("*") for word in record[2:]):
                box = self._checked_box(record[2:])
            first = self._view(record[0].upper(), box)
            if keyword != "EQUALS" and np.isnan(first).any():
                raise self.error(f"{keyword} uses {record[0]} where it has no values yet.")
            if keyword == "COPY":
                self._view(record[1].upper(), box)[:] = first
            elif (value := as_number(record[1])) is None or not math.isfinite(value):
                raise self.error(f"'{record[1]}' in {keyword} is not a number.")
            else:
                with np.errstate(over="ignore"):
                    first[:] = (
                        value
                        if keyword == "EQUALS"
                        else first + value
                        if keyword == "ADD"
                        else first * value
                    )
