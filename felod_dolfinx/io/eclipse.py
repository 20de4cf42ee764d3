"""Permeability from the GRID section of an Eclipse deck, or from one of its include files.

Values run with i fastest, then j, then k. They become x, y and z, so z is the depth below the top.
"""

import math
import re
from pathlib import Path

import numpy as np

from felod_dolfinx.io.eclipse_syntax import Deck
from felod_dolfinx.io.text import MAX_VALUES, as_number, repeat_of, to_numbers
from felod_dolfinx.problem.grid import Grid
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.exceptions import InputError, suggestion, warn

_ARRAYS = {"PERMX", "PERMY", "PERMZ", "ACTNUM", "NTG", "PORO", "DX", "DY", "DZ", "TOPS"}
_MULTIPLIERS = {"MULTX", "MULTY", "MULTZ", "MULTX-", "MULTY-", "MULTZ-"}
_REGIONS = {"FIPNUM", "SATNUM", "PVTNUM", "EQLNUM", "FLUXNUM", "MULTNUM", "ROCKNUM", "SWATINIT"}
_ALL_ARRAYS = _ARRAYS | _MULTIPLIERS | _REGIONS
_FROM_LAYER_ABOVE = ("DX", "DY", "DZ", "TOPS")
_NO_DATA = {"ECHO", "NOECHO", "INIT", "NOGGF", "NONNC", "NEWTRAN", "OLDTRAN", "GRID", "EDIT"}
_NO_EFFECT = {"GRIDFILE", "GRIDUNIT", "MAPAXES", "MAPUNITS", "MESSAGES", "RPTGRID", "RPTGRIDL"}
_OTHER_MODELS = {"RADIAL", "SPIDER", "DUALPORO", "DUALPERM", "LGR"}
_LATE_CHANGES = _MULTIPLIERS | {"MULTFLT", "MULTREGT"}
_LATER_SECTIONS = {"PROPS", "REGIONS", "SOLUTION", "SUMMARY", "SCHEDULE"}
_OPERATIONS = ("EQUALS", "MULTIPLY", "ADD", "COPY")
_TELLING = "|".join(sorted(_ARRAYS | {"RUNSPEC", "DIMENS", "SPECGRID", "INCLUDE", "EQUALS"}))


def looks_like_eclipse(text: str) -> bool:
    """Tell whether a text has an Eclipse keyword on a line of its own, and records."""
    return "/" in text and bool(
        re.search(rf"(?im)^[ \t]*({_TELLING})[ \t]*(--.*)?$", text[:100_000])
    )


class GridKeywords:
    """The arrays of a deck, indexed [k, j, i]; NaN marks what is not set."""

    def __init__(self, deck: Deck, shape: tuple[int, ...] | None) -> None:
        self.deck, self._given = deck, shape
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
        section = "GRID"
        while (keyword := self.deck.keyword(strict=section == "GRID")) not in (None, "END"):
            assert keyword is not None
            if keyword in _OTHER_MODELS or (section == "LATER" and keyword in _LATE_CHANGES):
                raise self.unsupported(keyword)
            if keyword in _LATER_SECTIONS or section == "LATER":
                section = "LATER"
            elif keyword in ("RUNSPEC", "GRID"):
                section = keyword
            elif keyword == "TITLE":
                self.deck.line()
            elif keyword == "INCLUDE":
                self.deck.include()
            elif keyword in ("DIMENS", "SPECGRID"):
                self._read_dimensions(keyword)
            elif section == "GRID":
                self._read_grid_keyword(keyword)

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
        given = self._given and [n for n in self._given if n > 1] != [n for n in shape if n > 1]
        if given or self._dimensions not in (None, shape):
            raise self.error(
                f"{keyword} gives the shape {shape}, not {self._dimensions or self._given}."
            )
        self._dimensions = shape

    def _whole_box(self) -> list[int]:
        return [end for count in self.shape for end in (1, count)]

    def _checked_box(self, words: list[str], defaults: list[int]) -> list[int]:
        box = self._whole_numbers(words, defaults)
        if not all(
            1 <= a <= b <= n for a, b, n in zip(box[::2], box[1::2], self.shape, strict=True)
        ):
            raise self.error(f"the box {box} does not lie in the grid {self.shape}.")
        return box

    def _view(self, name: str, box: list[int]) -> Array:
        if name not in _ALL_ARRAYS:
            raise self.unsupported(name)
        if name not in self.arrays:
            default = 1.0 if name in _MULTIPLIERS | {"ACTNUM", "NTG"} else np.nan
            self.arrays[name] = np.full(self.shape[::-1], default)
        return self.arrays[name][tuple(slice(box[i] - 1, box[i + 1]) for i in (4, 2, 0))]

    def _read_grid_keyword(self, keyword: str) -> None:
        if keyword in _NO_EFFECT:
            self.deck.record(keyword)
        elif keyword == "BOX":
            self._box = self._checked_box(self.deck.record(keyword), self._whole_box())
        elif keyword == "ENDBOX":
            self._box = None
        elif keyword in _OPERATIONS:
            self._operate(keyword)
        elif keyword in _ALL_ARRAYS | {"DXV", "DYV", "DZV"}:
            self._read_array(keyword)
        elif keyword not in _NO_DATA:
            raise self.unsupported(keyword)

    def _read_array(self, keyword: str) -> None:
        where = f"{self.deck.where}, {keyword}"
        values = to_numbers(self.deck.record(keyword), where)
        if not np.isfinite(values).all():
            raise InputError(f"{where}: value {np.isfinite(values).argmin() + 1} is not finite.")
        if keyword in _ALL_ARRAYS:
            target = self._view(keyword, self._box or self._whole_box())
            layers, rest = divmod(len(values), target[0].size)
            target = (
                target[:layers] if keyword in _FROM_LAYER_ABOVE and layers and not rest else target
            )
            shape = target.shape
        else:
            target, axis = self._view(keyword[:2], self._whole_box()), "ZYX".index(keyword[1])
            shape = tuple(count if i == axis else 1 for i, count in enumerate(target.shape))
        if len(values) != math.prod(shape):
            raise InputError(
                f"{where}: there are {len(values)} values, and {math.prod(shape)} are needed."
            )
        target[:] = values.reshape(shape)

    def _operate(self, keyword: str) -> None:
        box = self._box or self._whole_box()
        for record in self.deck.records(keyword):
            if len(record) < 2:
                raise self.error(f"a record of {keyword} needs at least two items.")
            # A record with no box takes that of the record before it.
            defaulted = all(word.endswith("*") for word in record[2:])
            box = (
                box if defaulted else self._checked_box(record[2:], self._box or self._whole_box())
            )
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


def _widths(arrays: dict[str, Array], shape: tuple[int, ...], path: Path) -> list[Array]:
    widths = []
    for axis, name in enumerate(("DX", "DY", "DZ")):
        sizes = arrays.get(name, np.ones(shape))
        line = np.moveaxis(sizes, axis, -1)[0, 0]
        if (
            not np.allclose(np.moveaxis(sizes, axis, -1), line, rtol=1e-6, atol=0)
            or line.min() <= 0
        ):
            raise InputError(f"{path}: {name} must be positive and vary along its own axis alone.")
        widths.append(line)
    return widths


def read_eclipse(
    text: str, path: Path, shape: tuple[int, ...] | None, variable: str | None
) -> Grid:
    """Return the permeability, with NTG, ACTNUM and the cells' sizes applied, or another array."""
    reader = GridKeywords(Deck(text, path), shape)
    reader.run()
    arrays = reader.by_cell(_FROM_LAYER_ABOVE)
    for name in sorted(_MULTIPLIERS & set(arrays)):
        if (arrays[name] != 1).any():
            raise InputError(
                f"{path}: the keyword {name} is not supported, and changes the result."
            )
    wanted = (variable or "PERMX").upper()
    if wanted not in arrays:
        raise InputError(
            f"{path} has no {wanted}. Choose a `variable`. {suggestion(wanted, arrays)}"
        )
    widths = _widths(arrays, reader.shape, path)
    if variable is not None:
        return Grid(arrays[wanted], widths=widths)

    if "TOPS" in arrays and np.ptp(arrays["TOPS"][:, :, 0]) > 1e-6 * widths[2].sum():
        warn(f"{path}: the layers dip (TOPS). They are laid flat, each keeping its thickness.")
    values = np.stack(
        [arrays.get(name, arrays["PERMX"]) for name in ("PERMX", "PERMY", "PERMZ")], -1
    )
    active = np.ones(reader.shape, dtype=bool)
    for name in {"ACTNUM", "PORO", "NTG"} & set(arrays):
        active &= arrays[name] != 0
    if np.isnan(values[active]).any():
        raise InputError(f"{path}: PERMX, PERMY or PERMZ is not set in every active cell.")
    values[..., :2] *= arrays.get("NTG", np.ones(reader.shape))[..., None]
    return Grid(values, diagonal=True, widths=widths, active=active & values.any(axis=-1))
