"""Grids from files that hold little but the values: plain text, CSV and NumPy."""

import dataclasses
import io
import math

import numpy as np

from felod_dolfinx.io.plain import Table, read_table
from felod_dolfinx.io.points import coordinate_columns, from_points
from felod_dolfinx.io.request import Query, Shape
from felod_dolfinx.io.text import read_bytes
from felod_dolfinx.io.titles import check_counts, check_prose, stated_counts
from felod_dolfinx.problem.grid import Grid
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.exceptions import warn


def _without_count_line(table: Table, values: Array, request: Query) -> tuple[Table, Array]:
    """Take a first row that gives the shape or the count of the others as a title."""
    first, rest = table.words[: table.widths[0]], table.widths[1:]
    if len(first) > 3 or not all(word.isascii() and word.isdigit() for word in first):
        return table, values
    if request.shape is None:
        data = set(rest) <= {len(first)}
    else:
        data = len(values) % math.prod(request.shape) == 0
    if data or values[: len(first)].prod() != len(values) - len(first):
        return table, values
    title = " x ".join(first) if len(first) > 1 else f"count {first[0]}"
    return Table([*table.titles, title], [], table.words[len(first) :], rest), values[len(first) :]


def _without_numbering(matrix: Array, request: Query) -> Array:
    """Drop a first row or column that only counts 1, 2, 3, if `shape` shows that it is no data."""

    def counts(line: Array) -> bool:
        return len(line) > 2 and line[0] in (0, 1) and (np.diff(line) == 1).all()

    row, column = counts(matrix[0]) or counts(matrix[0, 1:]), counts(matrix[:, 0])
    column |= row and counts(matrix[1:, 0])
    if request.shape is not None:
        cuts = [(0, 0), (int(row), 0), (0, int(column)), (int(row), int(column))]
        fitting = (matrix[i:, j:] for i, j in cuts)
        return next((m for m in fitting if m.size % math.prod(request.shape) == 0), matrix)
    if (row or column) and not (counts(matrix.ravel()) or counts(matrix.T.ravel())):
        doubt = request.error(
            f": the first {'row' if row else 'column'} counts up by one, so it may be numbering "
            "and not data. Give the grid's `shape`, which decides that."
        )
        if (matrix[int(row) :, int(column) :] % 1 != 0).any():
            raise doubt
        warn(str(doubt))
    return matrix


def _refuse_transposed(lines: Shape, shape: Shape, request: Query) -> None:
    """Refuse a table whose rows and columns are those of the shape the other way round."""
    slow, fast = request.lengths(shape)[-2:]
    if slow == fast or lines[1] != slow or lines[0] % fast:
        return
    # Free format may break a row into lines of any length; SPE10 has six to a line.
    whole = len(shape) == 2 and lines[0] == fast
    free = "format" in request.given or not (whole or (fast % slow and slow != 6))
    if request.format == "csv" or not free:
        escape = ', or set format = "plain" if the lines mean nothing' * (request.format != "csv")
        raise request.error(
            f"has rows of {slow}, and a row runs along {request.order(len(shape))[0]}, so its "
            f"shape is {[shape[1], shape[0], *shape[2:]]}, not {list(shape)}. Correct the shape, "
            f'or transpose the table with axes = "xy"{escape}.'
        )


def _from_matrix(matrix: Array, table: Table, request: Query) -> Grid | None:
    """Read a table that has a row for each cell. Return None if it is not of that kind."""
    names = table.header if len(table.header) == matrix.shape[1] else []
    if (axes := coordinate_columns(names, matrix, request)) is not None:
        return from_points(names, matrix, axes, request)
    by_cell = request.shape is not None and len(matrix) == math.prod(request.shape)
    if not (names and (by_cell or request.variable is not None)):
        return None
    chosen = matrix[:, request.columns(names)]
    return request.grid(chosen.T.ravel(), request.agreed((), len(matrix)), tensor=True)


def read_array(text: str, request: Query) -> Grid:
    """Read free format or CSV: a list of values, a matrix, or a row for each cell."""
    path, table = request.path, read_table(text, request.path)
    check_prose(table.titles, path, request.given)
    table, values = _without_count_line(table, table.numbers(path), request)
    widths, shape = set(table.widths), request.shape
    if table.doubtful and not (shape and len(values) == math.prod(shape) and widths == {2}):
        raise request.error(
            ": each row may be two numbers or one with a decimal comma. Use decimal points."
        )
    lines: Shape = ()
    if len(widths) == 1 and len(table.widths) * min(widths) == len(values):
        matrix = values.reshape(len(table.widths), -1)
        if matrix.shape[1] > 1 and (grid := _from_matrix(matrix, table, request)) is not None:
            return grid
        if min(matrix.shape) > 1:
            matrix = _without_numbering(matrix, request)
            values, lines = matrix.ravel(), matrix.shape
    if request.format == "xyz" or {"x", "y"} <= set(map(str.lower, table.header)):
        raise request.error("must have x, y and a value in each row, for the centres of a grid.")
    if request.variable is not None and table.header != [request.variable]:
        warn(f"{path} has no named columns, so `variable` has no effect.")
    nx, ny, nz, _ = stated_counts(table.titles)
    guessed = shape is None and not (nx and ny)
    if shape is None and nx and ny:
        shape = (nx, ny, nz) if nz and len(values) >= nx * ny * nz else (nx, ny)
    elif shape is None and lines and request.format == "csv":
        shape = request.shape_of(lines)
        if table.is_open:
            warn(f"{path}: the last column is empty, and is left out. If so meant, give the shape.")
    shape = dataclasses.replace(request, shape=shape).agreed((), len(values))
    check_counts(table.titles, shape, len(values), path)
    if lines:
        _refuse_transposed(lines, shape, request)
    return request.grid(
        values, shape, tensor=request.format == "plain", swapped=guessed and not request.axes
    )


def _load(request: Query) -> dict[str, Array]:
    head = read_bytes(request.path, head=True)
    with request.path.open("rb") as stream:
        packed = stream.read(len(head)) != head
    source = io.BytesIO(read_bytes(request.path)) if packed else request.path.open("rb")
    try:
        with source:
            loaded = np.load(source, allow_pickle=False)
            named = {"": loaded} if isinstance(loaded, np.ndarray) else loaded
            return {name.lower(): np.asarray(named[name]) for name in named}
    except Exception as error:  # a damaged archive fails in many ways
        raise request.error(f"is not a whole NumPy file of numbers ({error}).") from None


def read_numpy(request: Query) -> Grid:
    """Read an array, or an archive of arrays."""
    arrays = _load(request)
    active = arrays.pop("active", arrays.pop("actnum", None))
    parts = [list(arrays.values())[at] for at in request.columns(list(arrays))]
    found = parts[0].shape
    if any(
        part.dtype.kind not in "biuf" or part.shape != found or not part.size
        for part in parts + ([] if active is None else [active])
    ):
        raise request.error("must hold real numbers, in arrays of one shape.")
    own = found[1:] if request.diagonal and len(parts) == 1 else found
    if request.shape is None and len(own) not in (2, 3):
        raise request.error(f"holds an array of shape {found}. Give the grid's `shape`.")
    shape = request.shape or request.shape_of(own)
    expected, present = ([n for n in axes if n > 1] for axes in (request.lengths(shape), found))
    if len(present) > 1 and present[-len(expected) :] != expected:
        raise request.error(
            f"holds {math.prod(found)} values of shape {found}, and the shape {list(shape)} needs "
            f"an array of shape {request.lengths(shape)}, {request.order(len(shape))[0]} being the "
            "last axis. Correct the shape, or give the array's `axes`."
        )
    if active is not None and active.size != math.prod(shape):
        raise request.error(f"has {active.size} flags, and the shape needs {math.prod(shape)}.")
    return request.grid(
        np.concatenate([part.ravel() for part in parts]),
        shape,
        tensor=len(parts) > 1 or len(found) == 1,  # a flat array is a list, as in plain text
        active=active,
        swapped=not (request.shape or request.axes),
    )
