"""Well tables as CSV: scenarios in, results out."""

import csv
import math
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from felod_dolfinx.io.columns import heading_of, read_table
from felod_dolfinx.io.plain import NOTES, with_decimal_points
from felod_dolfinx.io.text import as_number
from felod_dolfinx.problem.well import Well
from felod_dolfinx.runtime.atomic import PathLike, write_on_root
from felod_dolfinx.runtime.exceptions import InputError, suggestion, warn
from felod_dolfinx.solve.problem_solver import Solved, solution_of
from felod_dolfinx.stepping.evolution import History

_TOTAL = re.compile(r"(?i)(grand )?(totals?|sum|summe|gesamt)\W*")
_MONTHS = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
_NOT_TEXT = re.compile(
    rf"[\W\d].*|true|false|({_MONTHS})(uary|ruary|ch|il|e|y|ust|t|tember|ober|ember)?[\W\d]+",
    re.IGNORECASE | re.DOTALL,
)


def as_text(name: str) -> str:
    """Put an apostrophe before what a spreadsheet would take as a formula, number or date."""
    return f"'{name}" if _NOT_TEXT.fullmatch(name) else name


def write_rows(path: Path, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Write a CSV file on this rank, keeping every string text."""
    table = [
        [as_text(item) if isinstance(item, str) else item for item in row]
        for row in (header, *rows)
    ]
    plain = all(item.isascii() for row in table for item in row if isinstance(item, str))
    with path.open("w", newline="", encoding="utf-8" if plain else "utf-8-sig") as stream:
        csv.writer(stream).writerows(table)


def write_wells(path: PathLike, solutions: Solved | Mapping[str, Solved]) -> None:
    """Write the rates and bore pressures of a solution, or of named scenarios. Collective.

    A deck's wells get their bottom-hole pressures, and the shut ones zeros.
    """
    given = solutions if isinstance(solutions, Mapping) else {"": solutions}
    if not (named := {key: solution_of(each) for key, each in given.items()}):
        raise InputError("There are no solutions to write.")
    shown = slice(0 if isinstance(solutions, Mapping) else 1, None)
    header = ("scenario", "name", "rate", "pressure")[shown]
    rows = [
        [key, well.name, well.rate, well.pressure][shown]
        for key, each in named.items()
        for well in each.view.reported(each.wells)
    ]
    comm = next(iter(named.values())).model.comm
    write_on_root(comm, path, lambda file: write_rows(file, header, rows))


def write_inflow(path: PathLike, solution: Solved) -> None:
    """Write the rate of each segment of each well, with its place or its cell. Collective."""
    found = solution_of(solution)
    names = [well.name for well in found.view.reported(found.wells) if well.name in found.wells]
    tables = {name: found.inflow(name).columns() for name in names}
    header = [
        "name",
        *next(iter(tables.values()), ["from", "to", *"xyz"[: found.model.dim], "rate"]),
    ]
    rows = [
        (name, *row)
        for name, table in tables.items()
        for row in zip(*(column.tolist() for column in table.values()), strict=True)
    ]
    write_on_root(found.model.comm, path, lambda file: write_rows(file, header, rows))


def _columns(wells: Sequence[Well]) -> dict[str, tuple[str, str]]:
    """Return, for each heading that a table may have, the argument of `solve` and the well."""
    columns = {
        well.name: ("rates" if well.pressure is None else "pressures", well.name) for well in wells
    }
    for well in wells:
        for control in ("rate", "pressure"):
            columns.setdefault(f"{well.name}.{control}", (f"{control}s", well.name))
    return columns


def read_scenarios(
    path: str | os.PathLike[str], wells: Sequence[Well]
) -> dict[str, dict[str, Any]]:
    """Read a table of well controls; return each row, by name, as `solve_many` takes it.

    The headings are "scenario" (optional), and ``NAME.rate``, ``NAME.pressure``, or a well's name
    alone for its own kind of control. An empty cell leaves the well as it is. A column "notes",
    "remarks" or "comment" is ignored.
    """
    path, controls = Path(path), _columns(wells)
    known = dict.fromkeys(("scenario", *NOTES)) | controls
    header, rows, mark = read_table(path, known, "wells' names")
    headings = [heading_of(word, known) for word in header]
    for word, heading in zip(header, headings, strict=True):
        if word and heading is None:
            raise InputError(f"{path}: the column '{word}' is no well. {suggestion(word, known)}")
    used = {at: controls[heading] for at, heading in enumerate(headings) if heading in controls}
    if len(set(used.values())) < len(used):
        raise InputError(f"{path} has two columns for one control. Remove one.")
    numbers = with_decimal_points([[row[at] for at in used] for row in rows], str(path), mark)
    scenarios: dict[str, dict[str, Any]] = {}
    for row, words in zip(rows, numbers, strict=True):
        name = row[headings.index("scenario")].removeprefix("'") if "scenario" in headings else ""
        name = name or str(len(scenarios) + 1)
        if name in scenarios:
            raise InputError(f"{path} has two scenarios named '{name}'. Rename one.")
        scenarios[name] = {"rates": {}, "pressures": {}}
        for word, (argument, well) in zip(words, used.values(), strict=True):
            if not word:
                continue
            if (value := as_number(word)) is None or not math.isfinite(value):
                raise InputError(f"{path}: '{word}' in scenario '{name}' is not a number.")
            scenarios[name][argument][well] = value
    if len(scenarios) > 1 and _TOTAL.fullmatch(name):
        *others, last = np.array([[as_number(word) or 0.0 for word in row] for row in numbers])
        if np.allclose(last, np.sum(others, axis=0) * (last != 0), rtol=1e-2, atol=0):
            warn(f"{path}: the last row, '{name}', is taken as a summary and not as a scenario.")
            del scenarios[name]
    return scenarios


def write_history(path: Path, history: History) -> None:
    """Write the wells and the probes at each time, on this rank."""
    columns = {"time": history.times}
    for name in history.rates:
        columns |= {
            f"{name}.rate": history.rates[name],
            f"{name}.pressure": history.pressures[name],
        }
    columns |= {
        f"probe {number}": values for number, values in enumerate(history.probes.T, start=1)
    }
    write_rows(path, list(columns), np.array(list(columns.values())).T.tolist())
