"""The lines, keywords and records of an Eclipse deck, with its INCLUDEs followed."""

import contextlib
import os
import re
from collections.abc import Iterator
from pathlib import Path

from felod_dolfinx.io.text import as_number, read_text
from felod_dolfinx.runtime.exceptions import InputError

MAX_INCLUDES = 1000
MAX_DEPTH = 20

_WORD = re.compile(r"""--.*|'[^']*'|"[^"]*"|/|(?:(?!--)[^\s/,'"])+""")
#: SKIP300 is for the compositional simulator; OPM Flow reads what follows it.
_SKIP = re.compile(r"(?i)[ \t]*(SKIP|SKIP100|SKIP300|ENDSKIP)\b")
_KEYWORD = re.compile(r"[A-Za-z][A-Za-z0-9_]*[-+]?")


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


class Deck:
    """Reads a deck line by line.

    Attributes:
        where: The file and line last read.
        has_runspec: Whether the main file is a whole deck.
    """

    def __init__(self, text: str, path: Path) -> None:
        self._open: list[tuple[Path, Iterator[tuple[int, str]]]] = []
        self._includes = 0
        self._rest: list[str] = []
        self._paths: dict[str, str] = {}
        self.where = str(path)
        self.has_runspec = re.search(r"(?im)^[ \t]*RUNSPEC\b", text[:1_000_000]) is not None
        self._push(text, path)

    def _push(self, text: str, path: Path) -> None:
        self._open.append((path, enumerate(text.split("\n"), start=1)))

    def line(self) -> str | None:
        """Return the next line that is not empty, a comment or skipped, or None at the end."""
        skipping = False
        while self._open:
            path, lines = self._open[-1]
            for number, line in lines:
                if switch := _SKIP.match(line):
                    skipping = switch[1].upper() in ("SKIP", "SKIP100") or (
                        skipping and switch[1].upper() != "ENDSKIP"
                    )
                elif not skipping and line.strip() and not line.lstrip().startswith("--"):
                    self.where = f"{path}, line {number}"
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
            keyword = words[0].upper()
            self._rest = words[1:]
            if not _KEYWORD.fullmatch(keyword) or as_number(keyword) is not None:
                if strict and words != ["/"]:
                    found = line.strip()[:40]
                    raise InputError(f"{self.where}: a keyword is expected, not '{found}'.")
            elif keyword == "TITLE":
                self._skip_title()
            elif keyword == "PATHS":
                self._paths |= {record[0]: record[-1] for record in self.records(keyword)}
            else:
                self._rest = line.split(maxsplit=1)[1:] if keyword == "INCLUDE" else self._rest
                return keyword
        return None

    def record(self, keyword: str) -> list[str]:
        """Return the words up to the next slash, without their quotes."""
        words = self._rest
        self._rest = []
        start = self.where
        while words[-1:] != ["/"]:
            if (line := self.line()) is None:
                raise InputError(f"{start}: {keyword} has no closing '/'. Is the file cut short?")
            words += _words(line)
        return [word.strip("'\" ") for word in words[:-1]]

    def records(self, keyword: str) -> Iterator[list[str]]:
        """Give the records up to the empty one."""
        while record := self.record(keyword):
            yield record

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
        name = (match[match.lastindex or 1]).strip()
        name = re.sub(r"\$([\w-]+)", lambda alias: self._paths.get(alias[1], alias[0]), name)
        path = _locate(name.replace("\\", "/"), [self._open[0][0].parent, self._open[-1][0].parent])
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
