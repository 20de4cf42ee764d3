"""All that a deck says of water, up to its first report step."""

import fnmatch
import math
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from felod_dolfinx.io.eclipse import GridKeywords
from felod_dolfinx.io.eclipse_syntax import Deck
from felod_dolfinx.io.text import as_number, repeat_of
from felod_dolfinx.runtime.environment import require_room
from felod_dolfinx.runtime.exceptions import InputError

_SECTIONS = {"RUNSPEC", "GRID", "EDIT", "PROPS", "REGIONS", "SOLUTION", "SUMMARY", "SCHEDULE"}
_FLAGS = {"METRIC", "FIELD", "NOGRAV", "OIL", "GAS", "WATER"}
_ONE_RECORD = {"PVTW", "ROCK", "DENSITY", "GRAVITY", "EQUIL", "MINPV", "MINPORV", "GRIDUNIT"}
_ONE_RECORD |= {"TABDIMS", "FILEUNIT"}
_ARRAYS = {"COORD", "ZCORN", "PRESSURE"}
_WELL_TABLES = {"WELSPECS", "COMPDAT", "WCONINJE", "WCONPROD"}
#: Outside GRID, EDIT and SCHEDULE, only these change the flow of water in a way that we lack.
_OTHER_MODELS = {"RADIAL", "SPIDER", "DUALPORO", "DUALPERM", "LAB", "PVT-M", "THERMAL", "BRINE"}
_OTHER_MODELS |= {"POLYMER", "AQUCT", "AQUFETP", "AQUFLUX", "AQUANCON", "BC", "ROCKTAB", "THPRES"}
_OTHER_MODELS |= {"RESTART", "IMPORT", "LOAD"}
_REPORTS = {"RPTSCHED": 1, "RPTRST": 1, "MESSAGES": 1, "DRSDT": 1, "NEXTSTEP": 1, "TUNING": 3}
_REPORTS |= {"ECHO": 0, "NOECHO": 0, "NUPCOL": 1}
#: About the least that a run takes. Reading alone takes three quarters of it.
_BYTES_PER_CELL = 600.0


@dataclass(frozen=True)
class Record:
    """A record's items, counted from 1 as in the manuals. An empty one takes its default."""

    where: str
    items: list[str]

    def text(self, item: int, default: str | None = None) -> str:
        """Return an item as it stands."""
        found = self.items[item - 1] if item <= len(self.items) else ""
        if not found and default is None:
            raise self.error(f"item {item} is missing.")
        return found or default or ""

    def number(self, item: int, default: float | None = None) -> float:
        """Return an item that is a number."""
        if default is not None and not self.text(item, ""):
            return default
        if (value := as_number(self.text(item))) is None or not math.isfinite(value):
            raise self.error(f"item {item}, '{self.text(item)[:40]}', is not a number.")
        return value

    def index(self, item: int, count: int, default: int | None = None) -> int:
        """Return a cell's index from 0. A zero in the deck takes the default."""
        value = self.number(item, None if default is None else 0.0)
        if value == 0 and default is not None:
            return default
        if not (value.is_integer() and 1 <= value <= count):
            raise self.error(
                f"item {item} must be a whole number from 1 to {count}, not {value:g}."
            )
        return int(value) - 1

    def matching(self, names: Iterable[str]) -> list[str]:
        """Return the names that the first item, which may have wildcards, stands for."""
        if not (found := [name for name in names if fnmatch.fnmatchcase(name, self.text(1))]):
            raise self.error(f"'{self.text(1)}' has not been defined.")
        return found

    def error(self, message: str) -> InputError:
        """Return an error that says where the record is."""
        return InputError(f"{self.where}: {message}")


class DeckKeywords(GridKeywords):
    """Reads a deck. In GRID, EDIT and SCHEDULE each keyword is applied, harmless or refused.

    Args:
        deck: Its text.
        room: The bytes that may be used. A grid that needs more is refused before its data.

    Attributes:
        flags: The units, the phases, and NOGRAV.
        single: The first record of the keywords that have one for each region.
        lists: COORD, ZCORN and PRESSURE, in the file's order.
        tables: The records of FAULTS and MULTFLT.
        schedule: The wells' records with their keywords, in order.
    """

    def __init__(self, deck: Deck, room: float) -> None:
        super().__init__(deck, None)
        self._room = room
        self.flags = set[str]()
        self.single = dict[str, Record]()
        self.tables: dict[str, list[Record]] = defaultdict(list)
        self.schedule: list[tuple[str, Record]] = []

    def _read_dimensions(self, keyword: str) -> None:
        super()._read_dimensions(keyword)
        cells = math.prod(self.shape)
        what = f"{self.deck.where}: a grid of {cells} cells"
        require_room(self._room, _BYTES_PER_CELL * cells, what, "Use a larger machine.")

    def _record(self, keyword: str) -> Record:
        words, where = self.deck.record(keyword), f"{self.deck.where}, {keyword}"
        pairs = [repeat_of(word, where, 100) if word[:1].isdigit() else (1, word) for word in words]
        return Record(where, [value for count, value in pairs for _ in range(count)])

    def _records(self, keyword: str) -> Iterator[Record]:
        while (record := self._record(keyword)).items:
            yield record

    def unsupported(self, keyword: str) -> InputError:
        """Return the error for a keyword that we do not apply."""
        return self.error(
            f"the keyword {keyword} is not supported, and may change the flow of water. Remove it "
            "if it does not."
        )

    def _read_property(self, keyword: str) -> None:
        raise self.unsupported(keyword)

    def run(self) -> None:
        """Read up to the first report step."""
        self._read_sections()
        if self._dimensions is None:
            raise self.error("there is no DIMENS. Is this a whole deck?")

    def _read_sections(self) -> None:
        section = "RUNSPEC"
        while keyword := self.deck.keyword(strict=section in ("GRID", "EDIT", "SCHEDULE")):
            if keyword == "END" or (section == "SCHEDULE" and keyword in ("TSTEP", "DATES")):
                return
            if keyword in _SECTIONS:
                section = keyword
                self._box = None
            elif keyword == "INCLUDE":
                self.deck.include()
            elif section == "SCHEDULE":
                self._read_schedule(keyword)
            elif section != "SUMMARY":
                self._read_model(keyword, section)

    def _read_model(self, keyword: str, section: str) -> None:
        changes_pressure = section == "SOLUTION" and keyword in ("EQUALS", "ADD", "MULTIPLY", "BOX")
        if keyword in _OTHER_MODELS or (changes_pressure and "PRESSURE" in self.lists):
            raise self.unsupported(keyword)
        if keyword in ("DIMENS", "SPECGRID"):
            self._read_dimensions(keyword)
        elif keyword in _FLAGS and section == "RUNSPEC":
            self.flags.add(keyword)
        elif keyword in _ONE_RECORD:
            self.single[keyword] = self._record(keyword)
        elif keyword in _ARRAYS:
            self._read_list(keyword)
        elif section == "EDIT" and (keyword.startswith(("MULT", "PERM")) or keyword == "EQUALS"):
            raise self.unsupported(f"{keyword} in the EDIT section")
        elif keyword in ("FAULTS", "MULTFLT"):
            self.tables[keyword] += self._records(keyword)
        elif section in ("GRID", "EDIT"):
            self._read_grid_keyword(keyword)

    def _read_schedule(self, keyword: str) -> None:
        if keyword in _WELL_TABLES:
            self.schedule += [(keyword, record) for record in self._records(keyword)]
        elif keyword == "GRUPTREE":
            list(self._records(keyword))
        elif keyword not in _REPORTS:
            raise self.unsupported(keyword)
        for _ in range(_REPORTS.get(keyword, 0)):
            self.deck.record(keyword)
