"""Plain arrays of numbers: free format, MODFLOW and CSV."""

import csv
import re
from pathlib import Path

from felod_dolfinx.io.text import as_number, to_numbers
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.exceptions import InputError

# A spreadsheet's errors, such as #DIV/0! and #N/A, are not comments.
_COMMENT = re.compile(r"(#(?![A-Z/0]+[!?]|N/A|NV\b|#+[,;])|(?<!\S)!|--(?!\d)).*")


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


def with_decimal_points(rows: list[list[str]], where: str) -> list[list[str]]:
    """Turn decimal commas into points, unless the words also have points."""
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


def _words(lines: list[str], path: Path) -> list[list[str]]:
    body = "\n".join(lines)
    spaced = "," in body and re.search(r"\d[ \t]+[-+\d]", body) is not None
    if ";" in body or (spaced and "\t" in body):
        delimiter = ";" if ";" in body else "\t"
    elif "," in body and not (spaced and re.search(r"\d,\d", body)):
        if spaced:
            return [line.replace(",", " ").split() for line in lines]
        delimiter = ","
    else:
        rows = [
            line.split() for line in (body.replace('"', " ").split("\n") if '"' in body else lines)
        ]
        return with_decimal_points(rows, str(path)) if spaced else rows
    rows = split_rows(lines, delimiter, path)
    while all(row and not row[0] for row in rows):  # a table that does not start in column A
        rows = [row[1:] for row in rows]
    for number, row in enumerate(rows, start=1):
        if "" in row:
            raise InputError(f"{path}: row {number} of the data has an empty field. Fill it in.")
    return with_decimal_points(rows, str(path))


def read_plain(text: str, path: Path) -> tuple[Array, list[int], bool]:
    """Read numbers in the order of the file.

    Returns:
        The numbers; how many words each row has; and whether the rows may just as well be single
        numbers with a decimal comma.
    """
    if (
        text.isascii()
        and not text.encode().translate(None, b"0123456789.eE+- \t\n")
        and "--" not in text
    ):
        widths = [len(line.split()) for line in text.split("\n") if line.strip()]
        if widths and not _is_title(text.lstrip().partition("\n")[0]):
            return to_numbers(text.split(), str(path)), widths, False
    lines = [line for line in _COMMENT.sub("", text).split("\n") if line.strip(' \t,;"\xa0')]
    start = next((number for number, line in enumerate(lines) if not _is_title(line)), None)
    if start is None:
        raise InputError(f"{path} holds no rows of numbers. Check the file and its format.")
    rows = _words(lines[start:], path)
    for title in lines[:start]:  # a row with one bad entry must not pass for a title
        numbers = [word for word in re.split(r"[\s,;]+", title) if as_number(word) is not None]
        if len(numbers) >= len(rows[0]) - 1 > 1:
            raise InputError(
                f"{path}: '{title.strip()[:60]}' is neither a title nor all numbers. Correct it."
            )
    doubtful = all(
        re.fullmatch(r"\s*[-+]?\d+(,\d+([eEdD][-+]?\d+)?)?\s*", line) for line in lines[start:]
    )
    values = to_numbers([word for row in rows for word in row], str(path))
    return values, [len(row) for row in rows], doubtful and max(map(len, rows)) == 2
