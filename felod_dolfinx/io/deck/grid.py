"""One array of an Eclipse deck, or its permeability, as a grid of boxes.

Values run with i fastest, then j, then k. They become x, y and z, so z is the depth below the top.
"""

import re

import numpy as np

from felod_dolfinx.io.deck import keywords
from felod_dolfinx.io.deck.arrays import (
    FROM_LAYER_ABOVE,
    MULTIPLIERS,
    OPERATIONS,
    VECTORS,
    ArrayReader,
    Arrays,
)
from felod_dolfinx.io.deck.corners import from_lists
from felod_dolfinx.io.deck.syntax import Deck
from felod_dolfinx.io.request import Query
from felod_dolfinx.problem.grid import Grid
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.exceptions import InputError, suggestion, warn

_SIZES = ("DX", "DY", "DZ")
_ARRAYS = {"PERMX", "PERMY", "PERMZ", "ACTNUM", "NTG", "PORO", "TOPS", *_SIZES}
#: An array with such a name changes the grid or the flow. Any other may be a user's property.
_NO_PROPERTY = re.compile(
    r"TRAN|MULT(?!NUM)|PERM[RT]|PERM[XYZ]{2}|PORV|DZNET|DEPTH|MINPV|D[RT]|NNC|AQU|PINCH"
)
_NO_EFFECT = {"GRID", "EDIT", "NONNC", "NEWTRAN", "OLDTRAN", "GRIDUNIT", "FILEUNIT"}
_OTHER_MODELS = {"RADIAL", "SPIDER", "DUALPORO", "DUALPERM"}
_LATE_CHANGES = {*MULTIPLIERS, "MULTFLT", "MULTREGT", "TRANX", "TRANY", "TRANZ"}
_TELLING = "|".join(sorted(_ARRAYS | {"RUNSPEC", "DIMENS", "SPECGRID", "INCLUDE", "EQUALS"}))


def looks_like_eclipse(text: str, variable: str | None) -> bool:
    """Tell whether a text has an Eclipse keyword on a line of its own, and a record's end."""
    names = _TELLING + (f"|{re.escape(variable)}" if variable else "")
    keyword = re.search(rf"(?im)^[ \t]*({names})[ \t]*(--.*)?$", text[:100_000])
    return bool(keyword and "/" in text and re.search(r"(?m)(^|[\s\d'*.])/", text))


def _is_known_array(name: str) -> bool:
    """Tell whether the format has an array of this name that a grid of boxes can go with."""
    entry = keywords.look_up(name)
    is_property = entry is not None and entry.is_array and not _NO_PROPERTY.match(name)
    return is_property or name in MULTIPLIERS


class _GridSections:
    """Reads the GRID and EDIT sections, and searches the rest for what would change them.

    Args:
        deck: The deck, or one of its include files.
        shape: The grid's, if the deck does not say.
        wanted: The name of an array to read, even if it is no keyword.

    Attributes:
        lists: COORD and ZCORN, in the file's order.
    """

    def __init__(self, deck: Deck, shape: tuple[int, ...] | None, wanted: str) -> None:
        self._deck = deck
        self._own = {wanted}
        self.reader = ArrayReader(deck, shape)
        self.lists = dict[str, Array]()
        section = "RUNSPEC" if deck.has_runspec else "GRID"
        while (keyword := deck.keyword(strict=section == "GRID")) not in (None, "END"):
            assert keyword is not None
            if keyword in _OTHER_MODELS:
                raise self._unsupported(keyword)
            if keyword.startswith("RPT") and keywords.look_up(keyword):
                deck.skip(keyword)
            elif keyword in keywords.SECTIONS[3:] or section == "LATER":
                section = "LATER"
                self._search(keyword)
            elif keyword in ("RUNSPEC", "GRID"):
                section = keyword
            elif keyword == "INCLUDE":
                deck.include()
            elif keyword in ("DIMENS", "SPECGRID"):
                self.reader.read_dimensions(keyword)
            elif section == "GRID":
                self._read(keyword)

    def _unsupported(self, keyword: str) -> InputError:
        return self._deck.error(
            f"the keyword {keyword} is not supported, and may change the result. Remove it if it "
            "does not, or run the whole deck with `felod run`."
        )

    def _search(self, keyword: str) -> None:
        """Refuse what changes the transmissibilities after the EDIT section."""
        names = {keyword}
        if keyword == "INCLUDE":
            self._deck.include(optional=True)
        elif keyword in OPERATIONS:
            names = {
                word.upper() for each in self._deck.records(keyword) for word in each.items[:2]
            }
        if changed := names & _LATE_CHANGES:
            raise self._unsupported(min(changed))

    def _read(self, keyword: str) -> None:
        reader, entry = self.reader, keywords.look_up(keyword)
        if keyword in ("BOX", "ENDBOX"):
            reader.read_box(keyword)
        elif keyword in OPERATIONS:
            for edit in reader.operations(keyword):
                if not (edit.target in self._own or _is_known_array(edit.target)):
                    raise self._unsupported(edit.target)
                edit.apply(reader.arrays)
        elif keyword in ("COORD", "ZCORN"):
            self.lists[keyword] = self._deck.numbers(keyword)
        elif keyword in (*self._own, *VECTORS) or _is_known_array(keyword):
            reader.array(keyword).apply(reader.arrays)
        elif keyword in _NO_EFFECT or (entry and entry.topic.fate is keywords.Fate.HARMLESS):
            self._deck.skip(keyword)
        else:
            self._read_property(keyword)

    def _read_property(self, keyword: str) -> None:
        """Take an unknown keyword of an exported file as an array, if it has a value a cell."""
        refusal = self._unsupported(keyword)
        if self._deck.has_runspec or _NO_PROPERTY.match(keyword):
            raise refusal
        self._own.add(keyword)
        try:
            self.reader.array(keyword).apply(self.reader.arrays)
        except InputError:
            raise refusal from None


def _sizes_from_corners(lists: dict[str, Array], arrays: Arrays, request: Query) -> None:
    """Set DX, DY, DZ and TOPS of a corner-point grid whose cells are boxes."""
    if missing := {"COORD", "ZCORN"} - set(lists):
        other = min({"COORD", "ZCORN"} - missing)
        raise request.error(f": {other} is not supported without {min(missing)}.")
    everywhere = np.ones(arrays.shape, dtype=bool)
    corners = from_lists(lists["COORD"], lists["ZCORN"], everywhere, str(request.path))
    sizes = corners.sizes
    even = all(
        np.ptp(np.moveaxis(sizes[..., a], a, 0), axis=(1, 2)).max() <= 1e-4 * sizes[..., a].max()
        for a in range(3)
    )
    boxes = np.allclose(corners.volumes, sizes.prod(axis=-1), rtol=1e-4, atol=0)
    if not (even and boxes and corners.faces_match(everywhere)):
        raise request.error(
            "has a corner-point grid whose cells are not boxes, or whose faces do not match. Run "
            "the deck with `felod run`."
        )
    for axis, name in enumerate(_SIZES):
        mean = sizes[..., axis].mean(axis=tuple({0, 1, 2} - {axis}), keepdims=True)
        arrays[name] = mean * everywhere
    arrays["TOPS"] = corners.centres[..., 2] - sizes[..., 2] / 2


def _widths(arrays: dict[str, Array], shape: tuple[int, ...], request: Query) -> list[Array]:
    widths = []
    for axis, name in enumerate(_SIZES):
        sizes = np.moveaxis(arrays.get(name, np.ones(shape)), axis, -1)
        line = sizes[0, 0]
        if not np.allclose(sizes, line, rtol=1e-6, atol=0) or line.min() <= 0:
            raise request.error(f": {name} must be positive and vary along its own axis alone.")
        widths.append(line)
    return widths


def read_eclipse(text: str, request: Query) -> Grid:
    """Return the permeability or another array, with ACTNUM, NTG and the cells' sizes applied."""
    path, wanted = request.path, (request.variable or "PERMX").upper()
    found = _GridSections(Deck(text, path), request.shape, wanted)
    arrays = found.reader.arrays
    arrays.fill_downwards(*FROM_LAYER_ABOVE)
    for name in sorted(set(MULTIPLIERS) & set(arrays) - {wanted}):
        if (arrays[name] != 1).any():
            raise request.error(f": the keyword {name} is not supported, and changes the result.")
    if wanted not in arrays:
        raise request.error(f"has no {wanted}. Choose a `variable`. {suggestion(wanted, arrays)}")
    if found.lists:
        _sizes_from_corners(found.lists, arrays, request)
    widths, net = _widths(arrays, arrays.shape, request), arrays.get("NTG", np.ones(arrays.shape))
    if wanted != "TOPS" and np.ptp(arrays.get("TOPS", net * 0)[:, :, 0]) > 1e-6 * widths[2].sum():
        warn(f"{path}: the layers dip (TOPS). They are laid flat, each keeping its thickness.")
    if not _is_known_array(wanted) and (net != 1).any():
        warn(f"{path}: NTG multiplies PERMX and PERMY, and is not applied to {wanted}.")

    active = np.ones(arrays.shape, dtype=bool)
    for name in {"ACTNUM", "PORO", "NTG"} & set(arrays) if wanted != "ACTNUM" else ():
        active &= arrays[name] != 0
    names = [wanted] if request.variable else ["PERMX", "PERMY", "PERMZ"]
    horizontal = [net if name in ("PERMX", "PERMY") else 1.0 for name in names]
    values = np.stack(
        [arrays.get(n, arrays[wanted]) * f for n, f in zip(names, horizontal, strict=True)], -1
    )
    if wanted.startswith("PERM"):
        if np.isnan(values[active]).any():
            raise request.error(f": {' or '.join(names)} is not set in every active cell.")
        active &= values.any(axis=-1)
    size = [w.sum() if name in arrays else np.nan for name, w in zip(_SIZES, widths, strict=True)]
    applied = " with NTG" * (wanted in ("PERMX", "PERMY") and "NTG" in arrays)
    return Grid(
        values[..., 0] if request.variable else values,
        diagonal=not request.variable,
        widths=widths,
        active=active,
        provenance=request.provenance(
            f"{', '.join(names)}{applied}; i, j, k along x, y, z, so z is the depth",
            size=None if np.isnan(size).all() else tuple(size),
            is_depth=True,
        ),
    )
