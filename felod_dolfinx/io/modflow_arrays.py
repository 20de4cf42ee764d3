"""MODFLOW's arrays: rows from north to south, and layers from the top down.

An array may follow a control line, of MODFLOW-2005 or of MODFLOW 6:

    CONSTANT value
    INTERNAL factor (format) print          INTERNAL [FACTOR factor] [IPRN print]
    OPEN/CLOSE file factor (format) print   OPEN/CLOSE file [FACTOR factor] [IPRN print]
    unit factor (format) print
"""

import dataclasses
import math
import re
from pathlib import Path

import numpy as np

from felod_dolfinx.io.plain import read_table
from felod_dolfinx.io.request import Query, Shape
from felod_dolfinx.io.text import as_number, read_text
from felod_dolfinx.io.titles import check_counts, check_prose
from felod_dolfinx.problem.grid import Grid
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.exceptions import warn

_CONTROL = re.compile(
    r"(?im)^[ \t]*(?:(?:CONSTANT[ \t]+[-+.\d]|(?:INTERNAL|EXTERNAL|OPEN/CLOSE)"
    r"(?:[ \t]*$|[ \t]+(?:FACTOR|IPRN|[-+.\d#]))|OPEN/CLOSE[ \t]).*"
    r"|-?\d+[ \t]+[-+.\deEdD]+[ \t]*\((?:FREE|BINARY|[\dP,]*[EFGID]S?\d[\d.]*)\).*)$"
)
_REMARK = re.compile(
    r"(?m)(?<=[\d.])[ \t]+(?!nan|inf)[A-Za-z:(]{2}[A-Za-z .:=(]*(\d+\)?)?[^\d\n]*$"
)
_FORMAT = re.compile(r"\((\d{0,4})[EFGID]S?([1-9]\d?)(?:\.(\d\d?))?(?:E\d)?\)")


@dataclasses.dataclass(frozen=True)
class _Block:
    """The values after one control line. `widths` is None for a constant."""

    values: Array
    widths: list[int] | None
    titles: list[str]


def looks_like_modflow(text: str) -> bool:
    """Tell whether a text starts with an array's control line."""
    return _CONTROL.search(text[:2000]) is not None


def _in_fields(lines: list[str], count: int, width: int, decimals: int = 0) -> str:
    """Cut lines as a Fortran format does, which puts the point where a field has none."""

    def number(field: str) -> str:
        field = field.replace(" ", "") or "0"
        return f"{field}e-{decimals}" if decimals and re.fullmatch(r"[-+]?\d+", field) else field

    lines = [line[: count * width].rstrip() for line in lines]
    return "\n".join(
        " ".join(number(line[at : at + width]) for at in range(0, len(line), width))
        for line in lines
    )


def _touching_width(text: str) -> int | None:
    """Return the width of fields that touch, if all decimal points stand a width apart."""
    if not re.search(r"\.\d*(?:[eEdD][-+]\d\d)?-?\d*\.", text):
        return None
    points = [[m.start() for m in re.finditer(r"\.", line)] for line in text.split("\n")]
    gaps = {int(gap) for line in points for gap in np.diff(line)}
    return gaps.pop() if len(gaps) == 1 else None


def _values(text: str, layout: str, request: Query, path: Path) -> _Block:
    if fixed := _FORMAT.fullmatch(re.sub(r"(?<=\()1P,?", "", layout)):
        lines = [line for line in text.split("\n") if line.strip() and line.lstrip()[0] != "#"]
        count, width = int(fixed[1] or 1), int(fixed[2])
        text = _in_fields(lines, count, width, 0 if "I" in layout else int(fixed[3] or 0))
    elif layout != "(FREE)":
        raise request.error(f": the format {layout} is not supported. Write the array as (FREE).")
    else:
        lines = text.split("\n")
        first = next((n for n, line in enumerate(lines) if re.match(r"\s*[-+.\d]", line)), 0)
        above, text = lines[:first], _REMARK.sub("", "\n".join(lines[first:]))
        if touching := _touching_width(text):
            text = _in_fields(text.split("\n"), len(text), touching)
        text = "\n".join([*above, text])
    table = read_table(text, path)
    if table.doubtful:
        raise request.error(": each row may be two numbers or one with a decimal comma.")
    values = table.numbers(path)
    return _Block(values, table.widths if len(values) == len(table.words) else [], table.titles)


def _block(control: str, body: str, request: Query) -> _Block:
    """Apply a control line to what follows it."""
    line, _, remark = control.partition("#")
    layout = re.search(r"\(\S*\)", line)
    words = re.findall(r"'[^']*'|\"[^\"]*\"|\S+", line[: layout.start()] if layout else line)
    kind, path = words.pop(0).upper(), request.path
    layout_text = layout[0].upper() if layout else "(FREE)"
    if kind == "EXTERNAL" or "BINARY" in layout_text or kind.startswith("-"):
        raise request.error(
            f": '{line.strip()[:40]}' needs the rest of the model. Give the model's name file."
        )
    if kind == "OPEN/CLOSE" and words:
        path = path.parent / words.pop(0).strip("'\"").replace("\\", "/")
    capitals = [word.upper() for word in words]
    if "FACTOR" in capitals:
        words = words[capitals.index("FACTOR") + 1 :] or [""]
    elif capitals[:1] in ([], ["IPRN"]):
        words = ["1"]
    if (factor := as_number(words[0])) is None or not math.isfinite(factor):
        raise request.error(f": '{line.strip()[:40]}' has no number where one is due.")
    constant = kind == "CONSTANT" or not kind.strip("0")
    if (constant or path != request.path) and re.search(r"(?m)^\s*[^\s#]", body):
        raise request.error(f": '{body.strip()[:40]}' follows an array that is complete.")
    if constant:
        return _Block(np.array([factor]), None, [])
    block = _values(body if path == request.path else read_text(path), layout_text, request, path)
    factor = factor if "FACTOR" in capitals else factor or 1.0  # MODFLOW-2005 takes 0 as 1
    return dataclasses.replace(block, values=factor * block.values)


def _blocks(text: str, request: Query) -> tuple[list[_Block], list[str]]:
    """Return the arrays of a file, and the lines that are no part of one."""
    above, *bodies = _CONTROL.split(text)
    if not bodies:
        block = _values(text, "(FREE)", request, request.path)
        return [block], block.titles
    if line := re.search(r"(?im)^\s*([-+.\d]|BEGIN\s).*", above):
        raise request.error(
            f"holds more than arrays ('{line[0].strip()[:40]}'), as a package does. Give the "
            "model's name file."
        )
    pairs = zip(_CONTROL.findall(text), bodies, strict=True)
    blocks = [_block(control, body, request) for control, body in pairs]
    return blocks, above.split("\n") + [title for block in blocks for title in block.titles]


def _shape_of_lines(block: _Block, request: Query) -> Shape:
    """Take each line as a row, and warn if lines further apart are more alike than neighbours."""
    widths = block.widths or []
    if len(set(widths)) != 1 or min(len(widths), widths[0]) < 2:
        return request.agreed((), len(block.values))
    ranks = np.unique(block.values, return_inverse=True)[1].reshape(len(widths), -1)
    for lines in (n for n in range(2, min(len(widths) // 2, 50) + 1) if len(widths) % n == 0):
        if (
            np.abs(ranks[lines:] - ranks[:-lines]).mean()
            < np.abs(np.diff(ranks, axis=0)).mean() / 2
        ):
            warn(
                f"{request.path}: each line is taken as a row, but every {lines} lines look like "
                "one row that was wrapped. Give its `shape`, as [columns, rows]."
            )
            break
    return widths[0], len(widths)


def read_modflow_array(text: str, request: Query) -> Grid:
    """Read one layer's array, or those of several."""
    blocks, titles = _blocks(text, request)
    check_prose(titles, request.path, request.given | {"format"})
    first = next((block for block in blocks if block.widths is not None), blocks[0])
    shape = request.shape or _shape_of_lines(first, request)
    nx, ny = shape[:2]
    widths = first.widths or []
    swapped = nx != ny and set(widths) == {ny} and len(widths) % nx == 0
    if swapped and nx % ny and len(widths) == nx:
        raise request.error(
            f"has {nx} rows of {ny}, and a row runs along x, so its shape is {[ny, nx]}, not "
            f"{list(shape)}. Correct the shape or transpose the table."
        )
    layers = shape[2] if len(shape) == 3 and len(blocks) == 1 else 1
    parts = [b.values.repeat(nx * ny * layers if b.widths is None else 1) for b in blocks]
    values = np.concatenate(parts)
    count, rest = divmod(len(values), nx * ny)
    if len(blocks) > 1 and any(len(part) != nx * ny for part in parts):
        raise request.error(
            f"has arrays of {[len(part) for part in parts][:9]} values, not {nx * ny}."
        )
    if len(shape) == 2 and count > 1 and not rest and not request.diagonal:
        if request.layer is None:
            raise request.error(
                f"holds {count} layers of {nx} × {ny}. Choose a `layer`, counted from the top, or "
                f"give the shape {[nx, ny, count]} for a 3D run."
            )
        shape = nx, ny, count
    check_counts(titles, shape, len(values), request.path)
    ordered = dataclasses.replace(request, axes=request.axes or "-z-yx")
    return ordered.grid(
        values,
        shape,
        top_first=request.axes is None,
        wrapped=request.shape is None,
        swapped=swapped,
    )
