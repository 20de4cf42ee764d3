"""Free format and CSV as rows of words, under whatever stands above them."""

import csv
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from felod_dolfinx.io.text import as_number, to_numbers
from felod_dolfinx.io.titles import stated_counts
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.exceptions import InputError

#: The headings of columns that are for the reader alone.
NOTES = ("notes", "remarks", "comment")
# A spreadsheet's errors, such as #DIV/0! and #N/A, are not comments.
_COMMENT = re.compile(r"(#(?![A-Z/0]+[!?]|N/A|NV\b|#+[,;])|(?<!\S)!|--(?!\d)|```).*")


def split_rows(lines: list[str], delimiter: str, path: Path) -> list[list[str]]:
    """Split the lines of a delimited table, and drop the empty fields at each row's end."""
    reader = csv.reader((f"{line}\n" for line in lines), delimiter=delimiter, skipinitialspace=True)
    try:
        rows = [[field.strip() for field in row] for row in reader]
    except csv.Error as error:
        raise InputError(f"{path}: {error}.") from None
    for row in rows:
        while row and not row[-1]:
            row.pop()
    return rows


def _refuse_thousands(rows: list[list[str]], where: str, delimiter: str) -> None:
    """Refuse a table of whole numbers in which the large ones may be written as 1,300 or 9.000."""
    marked, whole = [], False
    for word in (word.lstrip("+-") for row in rows for word in row):
        if re.fullmatch(r"[1-9]\d{0,2}([.,]\d{3})+", word):
            marked.append(word)
        elif word and not (word.isdigit() and len(word) < 4):
            return
        whole |= word.isdigit() and word != "0"
    # A spreadsheet drops a fraction's last zeros, and has no decimal mark that is its delimiter.
    unusual = {",": ",", ";": "."}.get(delimiter)
    for word in marked:
        if (whole and word[-1] == "0") or (word[-4] == unusual and (whole or unusual == ",")):
            raise InputError(
                f"{where}: the mark in '{word}' may separate thousands. Save the numbers without "
                "separators, or with other than three decimals."
            )


def with_decimal_points(rows: list[list[str]], where: str, delimiter: str) -> list[list[str]]:
    """Turn decimal commas into points, unless a comma or a point may separate thousands."""
    if delimiter != " ":
        _refuse_thousands(rows, where, delimiter)
    comma = next((word for row in rows for word in row if "," in word), None)
    if comma is None:
        return rows
    if point := next((word for row in rows for word in row if "." in word), None):
        raise InputError(
            f"{where} has numbers with a comma ('{comma}') and with a point ('{point}'), so one "
            "may be a thousands separator. Save it with one decimal mark and no separators."
        )
    return [[word.replace(",", ".") for word in row] for row in rows]


def _is_title(line: str) -> bool:
    """Tell a title or a header from a row of data, which may hold a misprint."""
    words = [word for word in re.split(r"[\s,;\"']+", line) if word]
    numeric = [as_number(word.rpartition("*")[2]) is not None for word in words]
    lettered = [word for word in words if re.search(r"[^\W\d]{2}|^[^\W\d]", word)]
    return bool(lettered) and not all(numeric) and (not numeric[0] or 2 * sum(numeric) < len(words))


def _delimiter(body: str) -> str:
    """Return what stands between the numbers: a mark, blanks, or ", " for a mix with commas."""
    spaced = "," in body and re.search(r"\d[ \t]+[-+\d]", body) is not None
    if ";" in body or "\t" in body and (spaced or "," not in body and " " not in body):
        return ";" if ";" in body else "\t"
    if "," in body and not (spaced and re.search(r"\d,\d", body)):
        return ", " if spaced else ","
    return " "


def _split(lines: list[str], delimiter: str, path: Path) -> list[list[str]]:
    if " " in delimiter:
        blanks = str.maketrans(dict.fromkeys(delimiter + '"', " "))
        return [line.translate(blanks).split() for line in lines]
    return split_rows(lines, delimiter, path)


@dataclass(frozen=True)
class Table:
    """The rows of a file.

    Attributes:
        titles: The lines above the rows, and the comments.
        header: The fields of the last line above the rows, or none.
        words: Those of all rows, with decimal points.
        widths: How many each row has.
        doubtful: Whether each row may just as well be one number with a decimal comma.
        is_open: Whether each row ends with an empty field, and no header tells if that is a column.
    """

    titles: list[str]
    header: list[str]
    words: list[str]
    widths: list[int]
    doubtful: bool = False
    is_open: bool = False

    def numbers(self, path: Path) -> Array:
        """Return the numbers in the order of the file."""
        if not all(self.words):
            row = np.searchsorted(np.cumsum(self.widths), self.words.index(""), "right") + 1
            raise InputError(f"{path}: row {row} of the data has an empty field. Fill it in.")
        return to_numbers(self.words, str(path))


def _are_labels(names: list[str]) -> bool:
    """Tell whether words are evenly spaced numbers, or no numbers at all."""
    numbers = [as_number(name.replace(",", ".")) for name in names]
    if None in numbers:
        return set(numbers) == {None}
    steps = np.diff(np.array(numbers))
    return bool(len(steps) and steps[0] and (np.abs(steps / steps[0] - 1) < 0.02).all())


def _without_text_columns(
    header: list[str], rows: list[list[str]]
) -> tuple[list[str], list[list[str]]]:
    """Drop the named columns that hold no number, such as remarks."""
    if len(header) < 2 or not all(header) or max(map(len, rows)) != len(header):
        return header, rows
    kept = [
        at
        for at in range(len(header))
        if any(re.match(r"[-+.,]*\d|nan$", row[at]) for row in rows if at < len(row))
    ] or [0]
    if len(kept) == len(header):
        return header, rows
    return [header[at] for at in kept], [[(row[at:] or [""])[0] for at in kept] for row in rows]


def _has_row_names(header: list[str], rows: list[list[str]]) -> bool:
    """Tell whether a header leaves the first column unnamed, as R and pandas do."""
    widths = {len(row) for row in rows}
    named = len(header) > 2 and not header[0] and all(header[1:])
    return named and widths == {len(header)} and all(row[0] for row in rows)


def _without_row_names(
    header: list[str], rows: list[list[str]]
) -> tuple[list[str], list[list[str]]]:
    """Drop the rows' names. Where they or the headings are falling numbers, sort by them."""

    def step(names: list[str]) -> int:
        numbers = [as_number(name.replace(",", ".")) for name in names]
        falling = None not in numbers and all(np.diff(np.array(numbers)) < 0)
        return -1 if falling else 1

    across, down = step(header[1:]), step([row[0] for row in rows])
    return header[1:][::across], [row[1:][::across] for row in rows[::down]]


def read_table(text: str, path: Path) -> Table:
    """Split a text into its titles and its rows."""
    bare = text.isascii() and not text.encode().translate(None, b"0123456789.eE+- \t\n")
    bare = bare and "--" not in text and not _is_title(text.lstrip().partition("\n")[0])
    if bare and (words := text.split()):
        _refuse_thousands([words] * ("\t" in text), str(path), "\t")
        counts = map(len, map(str.split, text.split("\n")))
        return Table([], [], words, list(filter(None, counts)))
    comments = [match[0] for match in _COMMENT.finditer(text)][:1000]
    lines = [line for line in _COMMENT.sub("", text).split("\n") if line.strip(' \t,;"\xa0')]
    start = next((number for number, line in enumerate(lines) if not _is_title(line)), None)
    if start is None:
        raise InputError(f"{path} holds no rows of numbers. Check the file and its format.")
    delimiter = _delimiter("\n".join(lines[start:]))
    rows = _split(lines[start:], delimiter, path)
    # NumPy writes its header as a comment.
    above = lines[start - 1] if start else comments[-1].lstrip("#!- ") if comments else ""
    header = _split([above], delimiter, path)[0]
    is_open = delimiter in ",;" and all(line.rstrip().endswith(delimiter) for line in lines[start:])
    if is_open and len(header) == max(map(len, rows)) + 1 and header[-1].lower() not in NOTES:
        raise InputError(f"{path}: the column '{header[-1]}' is empty. Fill it in, or remove it.")
    while all(row and not row[0] for row in rows):  # a table that does not start in column A
        header = header if any(header[:1]) else header[1:]
        rows = [row[1:] for row in rows]
    counted = [row[:1] for row in rows] == [[str(n)] for n in range(1, len(rows) + 1)]
    if counted and header[:1] == ["V1"] and len(header) == len(rows[0]) - 1:  # R's write.table
        header = ["", *header]
    labelled = len(header) != len(rows[0]) and _has_row_names(rows[0], rows[1:])
    if labelled and _are_labels(rows[0][1:]) and _are_labels([row[0] for row in rows[1:]]):
        header, rows = _without_row_names(rows[0], rows[1:])
    elif _has_row_names(header, rows):
        header, rows = _without_row_names(header, rows)
    elif start:
        header, rows = _without_text_columns(header, rows)
    for title in lines[:start]:  # a row with one bad entry must not pass for a title
        numbers = [word for word in re.split(r"[\s,;]+", title) if as_number(word) is not None]
        if len(numbers) >= len(rows[0]) - 1 > 1 and not any(stated_counts([title])):
            raise InputError(
                f"{path}: '{title.strip()[:60]}' is neither a title nor all numbers. Correct it."
            )
    doubtful = all(
        re.fullmatch(r"\s*[-+]?\d+(,\d+([eEdD][-+]?\d+)?)?\s*", line) for line in lines[start:]
    )
    if delimiter == "\t" and not any("," in word for row in rows for word in row):
        rows = [list(filter(None, row)) for row in rows]  # tabs may only line the columns up
    words = [word for row in with_decimal_points(rows, str(path), delimiter[-1]) for word in row]
    widths = list(map(len, rows))
    doubts = doubtful and max(widths) == 2, is_open and len(header) < max(widths)
    return Table(comments + lines[:start], header, words, widths, *doubts)
