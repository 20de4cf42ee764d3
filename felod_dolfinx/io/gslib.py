"""GSLIB (GeoEAS) grids: a title, the variables' names, and a row for each cell, x fastest.

Realisations follow one another. The grid is stated in one of four ways:

    nx ny nz [dx dy dz x0 y0 z0]                        as the title (SGeMS's training images)
    name (nx x ny x nz)                                 as the title (SGeMS)
    count nx ny nz [xmn ymn zmn dx dy dz realisations]  as the second line (GSLIB 3); centres
    "grid", then the shape, the origin and the steps    after the title (GslibIO)
"""

import dataclasses
import math
import re
from typing import Any

import numpy as np

from felod_dolfinx.io.plain import read_table
from felod_dolfinx.io.points import coordinate_columns, from_points
from felod_dolfinx.io.request import Query
from felod_dolfinx.io.text import as_number
from felod_dolfinx.io.titles import check_counts, check_prose
from felod_dolfinx.problem.grid import Grid
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.exceptions import require_whole


@dataclasses.dataclass(frozen=True)
class _Header:
    names: list[str]
    length: int
    shape: list[int]
    steps: list[float]
    origin: list[float]
    realizations: list[float]


def _whole_numbers(line: str) -> list[int]:
    """Return the whole numbers that a line starts with."""
    match = re.match(r"(\s*\d{1,9}(?![\w.]))*", line, re.ASCII)
    return [int(word) for word in match[0].split()] if match else []


def _numbers(line: str) -> list[float]:
    numbers = [as_number(word) for word in line.split()] + [None]
    return [number or 0.0 for number in numbers[: numbers.index(None)]]


def _header(lines: list[str]) -> _Header | None:
    extended = len(lines) > 6 and lines[1].strip().lower() == "grid"
    at = 5 if extended else 1
    counts = _whole_numbers(lines[at]) if len(lines) > at else []
    if not counts or not 0 < counts[0] < len(lines) - at - 1:
        return None
    names = [line.strip() for line in lines[at + 1 : at + 1 + counts[0]]]
    if any(as_number(re.split(r"[\s,;*]", name)[0]) is not None for name in names):
        return None
    start = names, at + 1 + counts[0]
    if extended:
        return _Header(*start, _whole_numbers(lines[2]), *map(_numbers, (lines[4], lines[3], "")))
    if len(counts) > 2:
        rest = _numbers(lines[1])[4:]
        corner = [centre - step / 2 for centre, step in zip(rest[:3], rest[3:6], strict=False)]
        return _Header(*start, counts[1:4], rest[3:6], corner, rest[6:7])
    if len(shape := _whole_numbers(lines[0])[:3]) > 1:
        rest = _numbers(lines[0])[3:]
        return _Header(*start, shape, rest[:3], rest[3:6], [])
    titled = re.search(r"\((\d{1,9})x(\d{1,9})x(\d{1,9})\)", lines[0])
    return _Header(*start, [int(count) for count in titled.groups()] if titled else [], [], [], [])


def _lines(text: str) -> list[str]:
    """Return the lines that are not empty, after a title that may be."""
    lines = [line for line in text.split("\n") if line.strip()]
    return lines if _header(lines) else ["", *lines]


def looks_like_gslib(text: str) -> bool:
    """Tell whether a text starts with a GSLIB header."""
    return _header(_lines(text[:10_000])) is not None


def _rows(lines: list[str], columns: int, request: Query) -> Array:
    table = read_table("\n".join(lines), request.path)
    if table.doubtful and columns == 1:
        table = read_table(";\n".join(lines) + ";", request.path)
    check_prose(table.titles, request.path, request.given)
    if len(values := table.numbers(request.path)) % columns:
        raise request.error(f"has {len(values)} values, not a multiple of its {columns} variables.")
    return values.reshape(-1, columns)


def _realization(rows: Array, cells: int, header: _Header, request: Query) -> Array:
    count, rest = divmod(len(rows), cells)
    if rest or request.diagonal:
        return rows
    if header.realizations not in ([], [count]):
        raise request.error(f"states {header.realizations[0]:g} realisations, and has {count}.")
    if count > 1 and request.realization is None:
        raise request.error(
            f"has {count} realisations of {cells} cells. Choose its `realization`, from 1."
        )
    chosen = require_whole(f"{request.path}: realization", request.realization or 1, 1, count)
    return rows[(chosen - 1) * cells : chosen * cells]


def read_gslib(text: str, request: Query) -> Grid:
    """Return one realisation of one variable, or of kx, ky and kz."""
    lines = _lines(text)
    if (header := _header(lines)) is None:
        raise request.error("has no GSLIB header: a title, a count of variables, their names.")
    check_prose([lines[0]] * (not _numbers(lines[0])) + header.names, request.path, request.given)
    rows = _rows(lines[header.length :], len(header.names), request)
    if (axes := coordinate_columns(header.names, rows[:0], request)) is not None:
        return from_points(header.names, rows, axes, request)
    shape = request.agreed(header.shape, len(rows))
    if not header.shape:
        check_counts(lines[:1], shape, len(rows), request.path)
    rows = _realization(rows, math.prod(shape), header, request)
    chosen = request.columns(header.names)
    placed: dict[str, Any] = {}
    steps = np.array(header.steps[: len(shape)])
    # Unit steps are what programs write when they know none.
    known = (
        len(steps) == len(shape) and ((steps > 0) & (steps < 1e100)).all() and (steps != 1).any()
    )
    if known and list(shape) == header.shape[: len(shape)]:
        origin = tuple(header.origin[: len(shape)])
        placed = {"size": tuple(steps * shape), "origin": origin if len(origin) > 1 else None}
    return request.grid(rows[:, chosen].T.ravel(), shape, tensor=len(chosen) > 1, **placed)
