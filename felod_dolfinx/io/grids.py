"""Gridded data from a file of any supported format."""

import math
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from felod_dolfinx.io.eclipse import looks_like_eclipse, read_eclipse
from felod_dolfinx.io.gslib import looks_like_gslib, read_gslib
from felod_dolfinx.io.plain import read_plain
from felod_dolfinx.io.text import MAX_VALUES, as_number, read_text
from felod_dolfinx.problem.grid import Grid
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.exceptions import (
    InputError,
    require_choice,
    require_number,
    require_whole,
    suggestion,
)

FORMATS = ("plain", "csv", "modflow", "gslib", "eclipse", "numpy")
_SUFFIXES = {
    "csv": (".csv", ".tsv"),
    "modflow": (".ref",),
    "gslib": (".gslib", ".sgems", ".geoeas"),
    "eclipse": (".grdecl",),
    "numpy": (".npy", ".npz"),
}
Shape = tuple[int, ...]


def _arranged(values: Array, shape: Shape, path: Path, active: Array | None = None) -> Grid:
    """Arrange values that list x fastest; all kx, then all ky and kz, if there are that many."""
    cells, dim = math.prod(shape), len(shape)
    if len(values) not in (cells, dim * cells, 3 * cells):
        raise InputError(
            f"{path} has {len(values)} values, and the shape {list(shape)} needs {cells} "
            f"(or {dim * cells} for a diagonal tensor). Correct the shape or the file."
        )
    blocks = values.reshape(-1, *shape[::-1]).T
    mask = None if active is None else active.reshape(shape[::-1]).T
    if len(values) == cells:
        return Grid(blocks[..., 0], active=mask)
    return Grid(blocks[..., :dim], diagonal=True, active=mask)


def _read_table(text: str, path: Path, kind: str, shape: Shape | None) -> Grid:
    values, widths, doubtful = read_plain(text, path)
    if doubtful and not (shape and len(values) == math.prod(shape) and set(widths) == {2}):
        raise InputError(
            f"{path}: each row may be two numbers or one with a decimal comma. Use decimal points."
        )
    regular = (
        len(set(widths)) == 1 and sum(widths) == len(values) and min(len(widths), widths[0]) > 1
    )
    if shape is None and (kind == "plain" or not regular):
        raise InputError(
            f"{path} has {len(values)} values and does not say their `shape`. Give it."
        )
    shape = shape or (widths[0], len(widths))
    if regular and shape[0] != shape[1] and shape == (len(widths), widths[0]) and kind != "plain":
        raise InputError(
            f"{path} has {len(widths)} rows of {widths[0]}, and a row runs along x, so its shape "
            f"is {list(shape[::-1])}, not {list(shape)}. Correct the shape or transpose the table."
        )
    grid = _arranged(values, shape, path)
    return Grid(grid.values[:, ::-1], diagonal=grid.diagonal) if kind == "modflow" else grid


def _read_numpy(path: Path, shape: Shape | None, variable: str | None) -> Grid:
    try:
        with path.open("rb") as stream:
            loaded = np.load(stream, allow_pickle=False)
            named = {"": loaded} if isinstance(loaded, np.ndarray) else loaded
            arrays = {name.lower(): np.asarray(named[name]) for name in named}
    except OSError as error:
        raise InputError(
            f"Cannot read {path}: {error.strerror or error}. Check the path."
        ) from None
    except Exception as error:  # a damaged archive fails in many ways
        raise InputError(f"{path} is not a whole NumPy file of numbers ({error}).") from None
    active = arrays.pop("active", arrays.pop("actnum", None))
    names = [name for name in ("kx", "ky", "kz", "permx", "permy", "permz") if name in arrays]
    names = [variable.lower()] if variable else list(arrays) if len(arrays) == 1 else names
    if not names or names[0] not in arrays:
        raise InputError(f"{path}: choose its `variable`. {suggestion(variable or '', arrays)}")
    parts = [arrays[name] for name in names]
    found = parts[0].shape
    if any(
        p.dtype.kind not in "biuf" or p.shape != found
        for p in parts + ([] if active is None else [active])
    ):
        raise InputError(f"{path} must hold real numbers, in arrays of one shape.")
    if shape is None and len(found) not in (2, 3):
        raise InputError(f"{path} holds an array of shape {found}. Give the grid's `shape`.")
    shape = shape or found[::-1]
    expected, present = ([n for n in axes if n > 1] for axes in (shape[::-1], found))
    if len(present) > 1 and present[-len(expected) :] != expected:
        raise InputError(
            f"{path} holds {math.prod(found)} values of shape {found}, and the shape {list(shape)} "
            f"needs {math.prod(shape)} in an array of shape {shape[::-1]}, x being the last axis."
        )
    if active is not None and active.size != math.prod(shape):
        raise InputError(f"{path} has {active.size} flags, and the shape needs {math.prod(shape)}.")
    return _arranged(np.concatenate([part.ravel() for part in parts]), shape, path, active)


def _mapped(grid: Grid, facies: Mapping[Any, float], active: Array, path: Path) -> Array:
    if not isinstance(facies, Mapping):
        raise InputError("facies must map each code to its value, as in {0: 1.0, 1: 500.0}.")
    values = np.full(grid.values.shape, np.nan)
    for code, value in facies.items():
        number = require_number(
            "A code in facies", as_number(code) if isinstance(code, str) else code
        )
        values[grid.values == number] = require_number(f"facies.{code}", value, positive=True)
    if len(missing := np.unique(grid.values[active][np.isnan(values[active])])):
        raise InputError(
            f"{path} has the codes {missing[:5].tolist()}, which facies lacks. Add them."
        )
    return values


def read_grid(
    path: str | os.PathLike[str],
    *,
    shape: Sequence[int] | None = None,
    layer: int | None = None,
    scale: float = 1.0,
    format: str | None = None,
    variable: str | None = None,
    facies: Mapping[Any, float] | None = None,
    inactive: float | None = None,
) -> Grid:
    """Read gridded data. Text files may be gzipped.

    Args:
        path: The file.
        shape: The cells along x, y and z, if the file does not say.
        layer: The layer to keep for a 2D run, counted from 1.
        scale: A factor on the values, as for units.
        format: "plain" (as SPE10), "csv", "modflow", "gslib", "eclipse" or "numpy". Default: by
            the file's suffix, then by its content. All list x fastest, then y, then z, starting at
            the lowest corner; "modflow" alone starts with the row of highest y.
        variable: Which array to take from a GSLIB, Eclipse or .npz file.
        facies: The value that each code in the file stands for.
        inactive: The value or code of the cells that carry no flow. For "modflow" it is 0.
    """
    path, counts = Path(path), None
    if shape is not None:
        if not isinstance(shape, Sequence | np.ndarray) or len(shape) not in (2, 3):
            raise InputError(f"shape must list the cells along 2 or 3 axes, not be {shape!r}.")
        counts = tuple(require_whole("shape", count, 1) for count in shape)
        require_whole("The number of cells in shape", math.prod(counts), 1, MAX_VALUES)
    if not isinstance(variable, str | None):
        raise InputError(f"variable must be a name, not {variable!r}.")
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    kind = next((name for name, known in _SUFFIXES.items() if suffix in known), None)
    kind = kind if format is None else require_choice("format", format, FORMATS)
    text = "" if kind == "numpy" else read_text(path)
    kind = kind or (
        "eclipse" if looks_like_eclipse(text) else "gslib" if looks_like_gslib(text) else "plain"
    )
    if kind == "numpy":
        grid = _read_numpy(path, counts, variable)
    elif kind == "eclipse":
        grid = read_eclipse(text, path, counts, variable)
    elif kind == "gslib":
        values, stated = read_gslib(text, path, variable)
        if not (counts or stated) or 0 in stated:
            raise InputError(
                f"{path} has {len(values)} values and does not say their `shape`. Give it."
            )
        if counts and stated and [n for n in counts if n > 1] != [n for n in stated if n > 1]:
            raise InputError(
                f"{path} has the shape {stated} ({math.prod(stated)} values), not "
                f"{list(counts)} ({math.prod(counts)}). Correct the shape."
            )
        grid = _arranged(values, counts or tuple(stated), path)
    else:
        grid = _read_table(text, path, kind, counts)

    active, values = grid.active, grid.values
    if inactive is not None or kind == "modflow":
        marked = values == require_number("inactive", 0.0 if inactive is None else inactive)
        active = active & ~(marked.all(axis=-1) if grid.diagonal else marked)
    if facies is not None:
        values = _mapped(grid, facies, active, path)
    grid = Grid(values, diagonal=grid.diagonal, widths=grid.widths, active=active)
    return (grid if layer is None else grid.layer(layer)).scaled(scale)
