"""All that a deck says of water, read from its text and not yet put together."""

import math
import re
from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

from felod_dolfinx.io.deck import binary, keywords
from felod_dolfinx.io.deck.arrays import MULTIPLIERS, OPERATIONS, VECTORS, ArrayReader, Arrays, Edit
from felod_dolfinx.io.deck.findings import STRAY, Findings
from felod_dolfinx.io.deck.record import Record
from felod_dolfinx.io.deck.syntax import Deck
from felod_dolfinx.io.deck.units import UNITS, Units
from felod_dolfinx.io.ignoring import Ignored
from felod_dolfinx.io.text import read_text
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.environment import require_room
from felod_dolfinx.runtime.exceptions import InputError

#: About the least that a run takes.
_BYTES_PER_CELL = 600.0
#: In these sections, a line that belongs to no keyword is refused.
_STRICT = ("GRID", "EDIT", "SCHEDULE")
#: The arrays that follow from the grid, so that changes to them have to wait for it.
_COMPUTED = ("PORV", "DEPTH", "TRANX", "TRANY", "TRANZ")
_OF_THE_GRID = re.compile(r"ACTNUM|D[XYZ]|TOPS|PERM[XYZ]|PORO|NTG|MINPVV")
_LISTS = ("COORD", "ZCORN", "DEPTHZ")
_TABLES = ("PVTW", "ROCK", "DENSITY", "GRAVITY", "EQUIL", "PRVD", "COORDSYS", "AQUTAB")
#: Records of numbers, of which an empty one may be the last.
_ROWS = ("AQUFET", "AQUFETP", "AQUCT", "AQUNUM", "AQUCON", "THPRES", "ROCKTAB")


class Entry(NamedTuple):
    """A keyword of the schedule with its records. That of a multiplier has an `edit` instead."""

    keyword: str
    records: list[Record]
    edit: Edit | None = None


class Contents:
    """Reads a deck.

    Args:
        path: Its file.
        room: The bytes that may be used. A grid that needs more is refused before its data.
        ignore: The keywords to read it without.

    Attributes:
        findings: What is refused or left out.
        seen: All keywords that are not ignored.
        system: The keyword of its units.
        records: The records of each keyword before the schedule. A later table replaces another.
        in_edit: Those of the EDIT section, which `records` also has.
        lists: COORD, ZCORN and DEPTHZ, in the file's order.
        edits: The changes that wait for the grid, which are mostly the EDIT section's.
        schedule: The schedule's keywords, in order.
        lift_tables: The records of each table of VFPPROD and of VFPINJ.
    """

    def __init__(self, path: Path, room: float, ignore: Ignored = ()) -> None:
        self.path = path
        self.findings = Findings(path, ignore)
        self.lift_tables: dict[str, list[list[Record]]] = defaultdict(list)
        self.seen = set[str]()
        self.records: dict[str, list[Record]] = defaultdict(list)
        self.in_edit: dict[str, list[Record]] = defaultdict(list)
        self.lists = dict[str, Array]()
        self.edits = list[Edit]()
        self.schedule = list[Entry]()
        self._places = dict[str, str]()
        self.system = "METRIC"
        self._unit_names = list[Record]()
        self._room = room
        self._section = "RUNSPEC"
        deck = Deck(read_text(path), path)
        deck.has_runspec = True  # it must be a whole deck, with or without that word
        reader = ArrayReader(deck)
        try:
            self._read(deck, reader)
            self.arrays: Arrays = reader.arrays
        except InputError as error:  # the text cannot be followed any further
            self.findings.refuse(error)
            self.findings.require_none()
        self.shape = self.arrays.shape
        for where in deck.strays[:3]:
            self.findings.leave_out(STRAY, where)
        with self.findings.collecting():
            self._require_one_set_of_units()

    def first(self, keyword: str) -> Record:
        """Return the first record of a keyword, or one with all items defaulted."""
        return next(iter(self.records[keyword]), Record(f"{self.path}, {keyword}", []))

    def where(self, name: str) -> str:
        """Return the place at which an array was last changed, or else the deck's file."""
        return self._places.get(name, str(self.path))

    @property
    def units(self) -> Units:
        """Its units."""
        return UNITS[self.system]

    @property
    def has_other_phases(self) -> bool:
        """Whether it has oil or gas."""
        return bool({"OIL", "GAS", "GASWAT", "CO2STORE", "H2STORE"} & self.seen)

    def _require_one_set_of_units(self) -> None:
        for record in self._unit_names:
            if record.text(1, self.system).upper() not in (self.system, self.units.grid_unit):
                raise record.error(
                    f"the units differ from the deck's, {self.system}. Convert the data."
                )

    def _read(self, deck: Deck, reader: ArrayReader) -> None:
        while (keyword := deck.keyword(strict=self._section in _STRICT)) not in (None, "END"):
            assert keyword is not None
            if keyword == "INCLUDE":
                deck.include()
            elif keyword in keywords.SECTIONS:
                self._section = keyword
                reader.box = None
            elif self.findings.ignoring.waives(keyword, by_name=True) and keyword != "WELSEGS":
                deck.skip(keyword)
            else:
                self.seen.add(keyword)
                if keywords.is_honoured(keyword):
                    self._read_honoured(keyword, deck, reader)
                else:
                    self._read_other(keyword, deck)
            if self._section == "SUMMARY":
                deck.skip_to({"INCLUDE", "SCHEDULE", "END"}.__contains__)

    def _leave_out(self, keyword: str, where: str) -> None:
        if self._section == "SCHEDULE":
            self.schedule.append(Entry(keyword, [Record(where, [])]))
        else:
            self.findings.keyword(keyword, Record(where, []))

    def _read_other(self, keyword: str, deck: Deck) -> None:
        """Keep those records of a keyword that is not applied which tell whether it would act."""
        entry, where = keywords.look_up(keyword), deck.where
        is_listed = entry and entry.shape == keywords.LIST and keyword not in keywords.BLOCKS
        if keyword in ("VFPPROD", "VFPINJ"):  # the wells' limits decide
            self.lift_tables[keyword].append(deck.tables(keyword))
        elif is_listed and self._section == "SCHEDULE" and keyword.startswith(("W", "GCON")):
            records = list(deck.records(keyword))  # Further ones of WELSEGS and WFRIC are segments.
            is_one = keyword.startswith(("WELSEGS", "WFRIC"))
            self.schedule.append(Entry(keyword, records[:1] if is_one else records))
        else:
            self._leave_out(keyword, where)
            if keyword in _ROWS:
                self.records[keyword] += [each for each in deck.tables(keyword) if each.items]
            else:
                deck.skip(keyword)

    def _read_honoured(self, keyword: str, deck: Deck, reader: ArrayReader) -> None:
        entry = keywords.look_up(keyword)
        assert entry is not None
        if keyword in ("DIMENS", "SPECGRID"):
            reader.read_dimensions(keyword)
            cells = math.prod(reader.arrays.shape)
            what = f"{deck.where}: a grid of {cells} cells"
            require_room(self._room, _BYTES_PER_CELL * cells, what, "Use a larger machine.")
        elif keyword in ("BOX", "ENDBOX"):
            reader.read_box(keyword)
        elif keyword in ("IMPORT", "GDFILE"):
            self._import(deck.record(keyword), deck, reader, is_grid=keyword == "GDFILE")
        elif keyword in _LISTS:
            self._places[keyword] = deck.where
            self.lists[keyword] = deck.numbers(keyword)
        elif entry.is_array or keyword in VECTORS:
            self._change(reader.array(keyword), reader.arrays)
        elif keyword in OPERATIONS:
            for edit in reader.operations(keyword):
                self._change(edit, reader.arrays)
        elif keyword in _ROWS:
            self._keep(keyword, [each for each in deck.tables(keyword) if each.items], entry.topic)
        elif entry.shape == keywords.LIST:
            self._keep(keyword, list(deck.records(keyword)), entry.topic)
        elif keyword in _TABLES or entry.shape:
            self.records.pop(keyword, None)
            records = [deck.record(keyword)] if entry.shape else deck.tables(keyword)
            self._keep(keyword, records, entry.topic)
            if keyword == "GRIDOPTS" and self.first(keyword).number(2, 0.0) > 0:
                reader.regions = "M"
            if keyword in ("GRIDUNIT", "FILEUNIT"):
                self._unit_names.append(records[0])
        elif keyword in UNITS and self._section == "RUNSPEC":
            self.system = keyword

    def _import(self, record: Record, deck: Deck, reader: ArrayReader, *, is_grid: bool) -> None:
        """Take the arrays of a binary file as if they stood in the deck."""
        path = deck.path_of(record.text(1))
        if is_grid and not path.suffix:
            path = deck.path_of(f"{record.text(1)}.EGRID")
        for name, values in binary.arrays_in(path, record, is_grid=is_grid):
            entry = keywords.look_up(name)
            if name in ("GRIDHEAD", "SPECGRID", "DIMENS"):
                shape = tuple(values[name == "GRIDHEAD" :][:3].astype(int).tolist())
                if shape != reader.arrays.shape:
                    raise record.error(f"{path} has the shape {shape}, not {reader.arrays.shape}.")
            elif name == "GRIDUNIT":
                self._unit_names.append(Record(record.where, [values.astype(str)[0].strip()]))
            elif not keywords.is_honoured(name):
                self._leave_out(name, record.where)
            elif (
                entry is None or values.dtype.kind != "f" or not (entry.is_array or name in _LISTS)
            ):
                raise record.error(f"{name} in {path} is no array of numbers.")
            elif name in _LISTS:
                self._places[name] = record.where
                self.lists[name] = values
            else:
                self._change(reader.array(name, values), reader.arrays)

    def _keep(self, keyword: str, records: list[Record], topic: keywords.Topic) -> None:
        is_scheduled = topic is keywords.OF_THE_SCHEDULE
        if self._section == "SCHEDULE" and (is_scheduled or keyword in ("MULTFLT", "MULTREGT")):
            self.schedule.append(Entry(keyword, records))
        elif records and keyword != "FILEUNIT" and (is_scheduled or self._section == "SCHEDULE"):
            cause = records[0].error(f"it is not supported in the section {self._section}.")
            self.findings.refuse(cause, keyword)
        else:
            self.records[keyword] += records
            self.in_edit[keyword] += records * (self._section == "EDIT")

    def _change(self, edit: Edit, arrays: Arrays) -> None:
        """Apply a change of an array, keep it for later, or leave it out."""
        name, section, entry = edit.target, self._section, keywords.look_up(edit.target)
        is_late = section not in ("RUNSPEC", "GRID")
        in_edit = section == "EDIT" and not name.endswith("NUM")
        with self.findings.collecting():
            if self.findings.ignoring.waives(name, by_name=True):
                return
            if not keywords.is_honoured(name):
                self._leave_out(name, edit.record.where)
            elif entry is None or not entry.is_array:
                raise edit.record.error(f"{name} is no array with a value in each cell.")
            elif section == "SCHEDULE" and name in MULTIPLIERS:
                self.schedule.append(Entry(name, [], edit))
            elif section == "SCHEDULE" or (is_late and _OF_THE_GRID.fullmatch(name)):
                raise edit.record.error(f"a change of {name} in {section} is not supported.")
            elif name in _COMPUTED or (is_late and name in MULTIPLIERS) or in_edit:
                self.edits.append(edit)
            else:
                edit.apply(arrays)
            self._places[name] = edit.record.where
