"""CSV tables with named columns: series in time, measurements, and the points of lines."""

import itertools
import math
import os
import re
from collections.abc import Callable, Collection
from pathlib import Path

import numpy as np

from felod_dolfinx.io.plain import NOTES, split_rows, with_decimal_points
from felod_dolfinx.io.text import as_number, read_text
from felod_dolfinx.io.titles import check_prose
from felod_dolfinx.problem.inputs import FieldLike
from felod_dolfinx.problem.series import Series
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.exceptions import InputError, suggestion


def heading_of(word: str, columns: Collection[str]) -> str | None:
    """Return the known heading that a word stands for."""
    word = word if word in columns else word.removeprefix("'")
    alike = [name for name in columns if name.casefold() == word.casefold()]
    return word if word in columns else alike[0] if len(alike) == 1 else None


def read_table(
    path: Path, columns: Collection[str], what: str, bare: Callable[[str], str] = str
) -> tuple[list[str], list[list[str]], str]:
    """Return the header, which is the line with most known headings; the rows; the delimiter."""
    text = read_text(path, names_matter=True)
    lines = [line for line in text.split("\n") if not line.startswith(("# ", "```"))]
    found, start, mark = 0, 0, ","
    for number, delimiter in itertools.product(range(min(20, len(lines))), ";\t,"):
        words = split_rows([lines[number]], delimiter, path)[0]
        if (
            count := sum(
                bool(heading_of(w, columns) or heading_of(bare(w), columns)) for w in words
            )
        ) > found:
            found, start, mark = count, number, delimiter
    if not found:
        raise InputError(f"{path} has no header with {what}. {suggestion('', columns)}")
    check_prose(lines[:start], path)
    header, *rows = filter(None, split_rows(lines[start:], mark, path))
    if not rows:
        raise InputError(f"{path} has no rows below its header.")
    for row in rows:
        if any(word and not name for word, name in itertools.zip_longest(row, header)):
            raise InputError(f"{path}: the row '{mark.join(row)}' has more cells than headings.")
    return header, [row + [""] * (len(header) - len(row)) for row in rows], mark


def read_columns(path: Path, known: Collection[str], *, strict: bool) -> dict[str, Array]:
    """Read the columns that have a known heading, with NaN in their empty cells.

    A heading may end with a unit in brackets. With `strict`, other columns are refused.
    """
    header, rows, mark = read_table(path, known, "known columns", _without_unit)
    headings = [
        heading_of(word, known) or heading_of(_without_unit(word), known) for word in header
    ]
    for word, heading in zip(header, headings, strict=True):
        if strict and word and heading is None and word.lower() not in (*NOTES, "date"):
            raise InputError(f"{path}: the column '{word}' is not known. {suggestion(word, known)}")
        if heading is not None and headings.count(heading) > 1:
            raise InputError(f"{path} has two columns '{heading}'. Remove one.")
    used = {heading: at for at, heading in enumerate(headings) if heading is not None}
    words = with_decimal_points(
        [[row[at] for at in used.values()] for row in rows], str(path), mark
    )
    values = np.full((len(rows), len(used)), np.nan)
    for (row, column), word in np.ndenumerate(np.array(words, dtype=object)):
        if word:
            if (value := as_number(word)) is None or not math.isfinite(value):
                raise InputError(f"{path}: '{word}' under '{list(used)[column]}' is not a number.")
            values[row, column] = value
    return dict(zip(used, values.T, strict=True))


def _without_unit(word: str) -> str:
    return re.sub(r"\s*[(\[][^()\[\]]*[)\]]$", "", word)


def complete(columns: dict[str, Array], name: str, path: Path) -> Array:
    """Return a column that must be there, with no empty cell."""
    if name not in columns:
        raise InputError(f"{path} has no column '{name}'. Add it to the header.")
    if np.isnan(columns[name]).any():
        raise InputError(f"{path}: the column '{name}' has an empty cell. Fill it.")
    return columns[name]


def read_series(
    path: str | os.PathLike[str],
    column: str = "value",
    *,
    stepwise: bool = False,
    offset: FieldLike = 0.0,
    scale: FieldLike = 1.0,
) -> Series:
    """Read the columns "time" and `column` of a CSV file. A row with no value is left out.

    The other arguments are those of `Series`.
    """
    path = Path(path)
    columns = read_columns(path, ("time", column), strict=False)
    if column not in columns or np.isnan(columns[column]).all():
        raise InputError(f"{path} has no values in a column '{column}'. Name one that it has.")
    given = {name: values[~np.isnan(columns[column])] for name, values in columns.items()}
    times = complete(given, "time", path)
    if (np.diff(times) <= 0).any():
        raise InputError(
            f"{path}: the times must ascend, also after {times[np.diff(times).argmin()]:g}."
        )
    return Series(times, given[column], stepwise=stepwise, offset=offset, scale=scale)


def read_measured(path: Path, wells: Collection[str], probes: int) -> dict[str, Array]:
    """Read measurements under the headings of history.csv, or as ``NAME.drawdown``."""
    places = [f"probe {number + 1}" for number in range(probes)]
    known = ["time", *places, *(f"{name}.drawdown" for name in (*wells, *places))]
    known += [f"{name}.{kind}" for name in wells for kind in ("rate", "pressure")]
    columns = read_columns(path, known, strict=True)
    complete(columns, "time", path)
    if len(columns) == 1:
        raise InputError(f"{path} has no column but the time. {suggestion('', known[1:])}")
    return columns


def read_lines(path: Path, dim: int) -> list[Array]:
    """Read the points of lines: the columns x, y (and z), and a number in "line" if several."""
    columns = read_columns(path, (*"xyz"[:dim], "line"), strict=False)
    points = np.column_stack([complete(columns, axis, path) for axis in "xyz"[:dim]])
    lines = complete(columns, "line", path) if "line" in columns else np.zeros(len(points))
    return np.split(points, np.flatnonzero(np.diff(lines)) + 1)
