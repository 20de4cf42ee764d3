"""The lines, keywords and records of an Eclipse deck, with its INCLUDEs followed."""

import contextlib
import itertools
import os
import re
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from felod_dolfinx.io.deck import keywords
from felod_dolfinx.io.deck.record import LARGEST, Record
from felod_dolfinx.io.text import MAX_VALUES, as_number, read_text, to_numbers
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.exceptions import InputError

MAX_INCLUDES = 1000
MAX_DEPTH = 20
#: So many lines of an array are turned into numbers at once.
_CHUNK = 20_000

_WORD = re.compile(r"""--.*|(?:\d+\*)?'[^']*'|"[^"]*"|/|(?:(?!--)[^\s/,'"])+""")
#: SKIP300 is for the compositional simulator; OPM Flow reads what follows it.
_SKIP = re.compile(r"(?i)[ \t]*(SKIP|SKIP100|SKIP300|ENDSKIP)\b")
_KEYWORD = re.compile(r"[A-Za-z][A-Za-z0-9_]*([-+]|-[Mm])?")


def _words(line: str) -> list[str]:
    """Split a line. A comment and whatever follows a slash are dropped; the slash is kept."""
    if not ("/" in line or "--" in line or "'" in line or '"' in line):
        return line.replace(",", " ").split()
    words = []
    for word in _WORD.findall(line):
        if word.startswith("--"):
            break
        words.append(word)
        if word == "/":
            break
    return words


def _name_in(words: list[str]) -> str | None:
    """Return the first of some words in capitals, if a keyword could be spelt so."""
    is_name = words and _KEYWORD.fullmatch(words[0]) and as_number(words[0]) is None
    return words[0].upper() if is_name else None


class Deck:
    """Reads a deck line by line.

    Attributes:
        has_runspec: Whether the main file is a whole deck.
        strays: The places of the lines that were neither keywords nor their data.
    """

    def __init__(self, text: str, path: Path) -> None:
        self._open: list[tuple[Path, Iterator[tuple[int, str]]]] = []
        self._includes = 0
        self._rest: list[str] = []
        self._again: str | None = None
        self._paths: dict[str, str] = {}
        self._main = path
        self._place = path, 0
        self.has_runspec = re.search(r"(?im)^[ \t]*RUNSPEC\b", text[:1_000_000]) is not None
        self.strays = list[str]()
        self._push(text, path)

    @property
    def where(self) -> str:
        """The file and the line last read."""
        return _shown(self._place)

    def error(self, message: str) -> InputError:
        """Return an error that says where the reading stands."""
        return InputError(f"{self.where}: {message}")

    def _push(self, text: str, path: Path) -> None:
        self._open.append((path, enumerate(text.split("\n"), start=1)))

    def line(self) -> str | None:
        """Return the next line that is not empty, a comment or skipped, or None at the end."""
        if (again := self._again) is not None:
            self._again = None
            return again
        skipping = False
        while self._open:
            path, lines = self._open[-1]
            for number, line in lines:
                if switch := _SKIP.match(line):
                    skipping = switch[1].upper() in ("SKIP", "SKIP100") or (
                        skipping and switch[1].upper() != "ENDSKIP"
                    )
                elif not skipping and line.strip() and not line.lstrip().startswith("--"):
                    self._place = path, number
                    return line
            self._open.pop()
        return None

    def _skip_title(self) -> None:
        """Pass the line after TITLE, even if it is empty."""
        for _, line in self._open[-1][1]:
            if not line.lstrip().startswith("--"):
                return

    def keyword(self, *, strict: bool) -> str | None:
        """Return the next keyword in capitals. Other lines are an error if `strict`."""
        while (line := self.line()) is not None:
            words = _words(line) or ["/"]
            self._rest = words[1:]
            if (keyword := _name_in(words)) is None:
                if strict and words != ["/"]:
                    raise self.error(f"a keyword is expected, not '{line.strip()[:40]}'.")
                if words != ["/"]:
                    self.strays.append(self.where)
            elif keyword == "TITLE":
                self._skip_title()
            elif keyword == "ENDINC":
                del self._open[-1:]
            elif keyword == "PATHS":
                self._paths |= {each.text(1): each.text(2) for each in self.records(keyword)}
            else:
                self._rest = line.split(maxsplit=1)[1:] if keyword == "INCLUDE" else self._rest
                return keyword
        return None

    def _lines(self, keyword: str) -> Iterator[list[str]]:
        """Give the words of each line up to the next slash."""
        words, start = self._rest, self.where
        self._rest = []
        while words[-1:] != ["/"]:
            if words:
                yield words
            if (line := self.line()) is None:
                raise InputError(f"{start}: {keyword} has no closing '/'. Is the file cut short?")
            words = _words(line)
            if len(words) == 1 and (name := _name_in(words)) and _ends_data(name, keyword):
                raise InputError(f"{start}: {keyword} has no closing '/' before {name}.")
        yield words[:-1]

    def record(self, keyword: str) -> Record:
        """Return the items up to the next slash."""
        words, where = list[str](), ""
        for line in self._lines(keyword):
            where = where or f"{self.where}, {keyword}"
            words += line
        return Record.of(words, where)

    def records(self, keyword: str) -> Iterator[Record]:
        """Give the records up to the empty one."""
        while (record := self.record(keyword)).items:
            yield record

    def _has_more_data(self) -> bool:
        """Tell whether the next line is data, and not a keyword."""
        self._again = self.line()
        return self._again is not None and _name_in(_words(self._again)) is None

    def tables(self, keyword: str) -> list[Record]:
        """Return the records of numbers up to the next keyword, as one for each region."""
        found = [self.record(keyword)]
        while self._has_more_data():
            found.append(self.record(keyword))
        return found

    def numbers(self, keyword: str, default: float | None = None) -> Array:
        """Return the numbers up to the next slash. A repeat with no value takes the `default`."""
        parts, lines = list[Array](), ((self._place, words) for words in self._lines(keyword))
        for chunk in itertools.batched(lines, _CHUNK):
            try:
                words = [word for _, line in chunk for word in line]
                parts.append(_finite(words, f"{self.where}, {keyword}", default))
            except InputError:
                for place, line in chunk:  # find the line to blame
                    _finite(line, f"{_shown(place)}, {keyword}", default)
                raise
            if sum(map(len, parts)) > MAX_VALUES:
                raise self.error(f"{keyword} has more values than the limit of {MAX_VALUES}.")
        return np.concatenate(parts)

    def skip(self, keyword: str) -> None:
        """Pass over the data of a keyword, or the whole block that it begins."""
        if keyword in keywords.BLOCKS:
            self._skip_block(keyword)
        elif (entry := keywords.look_up(keyword)) is None:
            self.skip_to(lambda name: keywords.look_up(name) is not None)
        elif entry.shape == keywords.NUMBERS:
            self._rest = []
            while self._has_more_data():
                self._skip_record(keyword)
        elif entry.shape == keywords.LIST:
            while self._skip_record(keyword):
                pass
        elif entry.shape == keywords.LISTS:
            while self._skip_record(keyword):
                while self._skip_record(keyword):
                    pass
        else:
            for _ in range(entry.shape):
                self._skip_record(keyword)

    def _skip_record(self, keyword: str) -> int:
        """Pass a record, and return the number of its words."""
        return sum(map(len, self._lines(keyword)))

    def _skip_block(self, keyword: str) -> None:
        start, end = self.where, keywords.BLOCKS[keyword]
        # A local grid also ends with its section.
        ends = {end, *keywords.SECTIONS} if end == "ENDFIN" else {end}
        while (found := self.skip_to({*ends, "INCLUDE"}.__contains__)) == "INCLUDE":
            self.keyword(strict=False)
            self.include(optional=True)
        if found is None:
            raise InputError(f"{start}: {keyword} has no {end}. Is the file cut short?")
        if found == end:
            self._again = None

    def skip_to(self, is_wanted: Callable[[str], bool]) -> str | None:
        """Go on to a wanted keyword that is not part of a record, and return it."""
        while (line := self.line()) is not None:
            words = _words(line)
            name = _name_in(words)
            if name and is_wanted(name) and ("/" not in words or name == "INCLUDE"):
                self._again = line
                return name
        return None

    def path_of(self, name: str) -> Path:
        """Find a file that the deck names."""
        name = re.sub(r"\$([\w-]+)", lambda alias: self._paths.get(alias[1], alias[0]), name)
        return _locate(name.replace("\\", "/"), [self._main.parent, self._place[0].parent])

    def include(self, *, optional: bool = False) -> None:
        """Go on in the file that an INCLUDE names, relative to the deck's main file.

        If it is `optional`, the file may be missing.
        """
        rest = [text for text in self._rest if not text.startswith("--")]
        self._rest = []
        line = rest[0] if rest else self.line() or ""
        match = re.match(r"""\s*(?:'([^']*)'|"([^"]*)"|(\S+?)/?(?:\s|$))""", line)
        if match is None or not self._open:
            raise InputError(f"{self.where}: INCLUDE needs a file name.")
        path = self.path_of(match[match.lastindex or 1].strip())
        if optional and not os.path.isfile(path):
            return
        text = self._read(path)
        chain = [opened for opened, _ in self._open]
        if any(path.samefile(opened) for opened in chain):
            loop = " -> ".join(item.name for item in [*chain, path])
            raise InputError(f"{self.where}: the INCLUDE is circular ({loop}). Remove it.")
        self._includes += 1
        if len(chain) > MAX_DEPTH or self._includes > MAX_INCLUDES:
            raise InputError(
                f"{self.where}: the limits are {MAX_INCLUDES} INCLUDEs, {MAX_DEPTH} deep."
            )
        self._push(text, path)

    def _read(self, path: Path) -> str:
        try:
            return read_text(path)
        except InputError as error:
            raise InputError(f"{self.where}: INCLUDE: {error}") from None


def _locate(name: str, folders: list[Path]) -> Path:
    """Find a file; decks from Windows may spell its name in another letter case."""
    for path in (folder / name for folder in folders):
        with contextlib.suppress(OSError, ValueError):
            if path.exists():
                return path
            alike = [
                other for other in path.parent.iterdir() if other.name.lower() == path.name.lower()
            ]
            if len(alike) == 1:
                return alike[0]
    return folders[0] / name


def _shown(place: tuple[Path, int]) -> str:
    return f"{place[0]}, line {place[1]}" if place[1] else str(place[0])


def _finite(words: list[str], where: str, default: float | None) -> Array:
    values = to_numbers(words, where, default=default)
    if not (sound := (np.abs(values) < LARGEST) | (values == default)).all():
        raise InputError(f"{where}: value {sound.argmin() + 1} is not finite, or too large.")
    return values


def _ends_data(name: str, keyword: str) -> bool:
    """Tell whether a word that is alone on its line must be a keyword, and no item of another.

    Flags and arrays are also the names of groups, phases and operands, and a report's mnemonics
    may be anything.
    """
    if keyword.startswith("RPT") or (entry := keywords.look_up(name)) is None:
        return name in ("TSTEP", "DATES", "SCHEDULE")
    is_item = entry.is_array or name in ("WATER", "COPY", "MULTIPLY", "TIME")
    is_item |= name in ("FIELD", "METRIC") and keyword.startswith(("G", "W", "FILEUNIT"))
    return keywords.is_honoured(name) and not is_item
