"""GSLIB (GeoEAS) grids: a title, the variables' names, and a row for each cell, x fastest."""

import re
from pathlib import Path

from felod_dolfinx.io.plain import read_plain
from felod_dolfinx.io.text import as_number
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.exceptions import InputError, suggestion


def _whole_numbers(line: str) -> list[int]:
    """Return the whole numbers that a line starts with."""
    match = re.match(r"(\s*\d{1,9}(?![\w.]))*", line)
    return [int(word) for word in match[0].split()] if match else []


def _header(lines: list[str]) -> tuple[list[int], list[str], int] | None:
    """Return the grid's shape if it is stated, the names, and the first line of data."""
    extended = len(lines) > 6 and lines[1].strip().lower() == "grid"
    at = 5 if extended else 1
    counts = _whole_numbers(lines[at]) if len(lines) > at else []
    if not counts or not 0 < counts[0] < len(lines) - at - 1:
        return None
    names = [line.strip() for line in lines[at + 1 : at + 1 + counts[0]]]
    if any(as_number(re.split(r"[\s,;*]", name)[0]) is not None for name in names):
        return None
    titled = re.search(r"\((\d{1,9})x(\d{1,9})x(\d{1,9})\)", lines[0])  # as SGeMS writes it
    stated = [_whole_numbers(lines[2 if extended else 0])[:3], counts[1:4]]
    stated.append([int(count) for count in titled.groups()] if titled else [])
    return next((shape for shape in stated if len(shape) > 1), []), names, at + 1 + counts[0]


def _lines(text: str) -> list[str]:
    """Return the lines that are not empty, after a title that may be."""
    lines = [line for line in text.split("\n") if line.strip()]
    return lines if _header(lines) else ["", *lines]


def looks_like_gslib(text: str) -> bool:
    """Tell whether a text starts with a GSLIB header."""
    return _header(_lines(text[:10_000])) is not None


def read_gslib(text: str, path: Path, variable: str | None) -> tuple[Array, list[int]]:
    """Return one variable's values, and the shape if the header states it."""
    lines = _lines(text)
    if (header := _header(lines)) is None:
        raise InputError(f"{path} has no GSLIB header: a title, a count of variables, their names.")
    shape, names, start = header
    folded = [name.casefold() for name in names]
    if len(names) > 1 if variable is None else variable.casefold() not in folded:
        raise InputError(f"{path}: choose its `variable`. {suggestion(variable or '', names)}")
    values, _, doubtful = read_plain("\n".join(lines[start:]), path)
    if doubtful and len(names) == 1:
        values = read_plain(";\n".join(lines[start:]) + ";", path)[0]
    if len(values) % len(names):
        raise InputError(
            f"{path} has {len(values)} values, not a multiple of its {len(names)} variables."
        )
    return values[folded.index(variable.casefold()) if variable else 0 :: len(names)], shape
