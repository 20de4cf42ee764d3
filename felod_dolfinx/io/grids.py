"""Gridded data from a file of any supported format."""

import dataclasses
import math
import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from felod_dolfinx.io.arrays import read_array, read_numpy
from felod_dolfinx.io.deck.grid import looks_like_eclipse, read_eclipse
from felod_dolfinx.io.gslib import looks_like_gslib, read_gslib
from felod_dolfinx.io.ignoring import Ignored
from felod_dolfinx.io.modflow_arrays import looks_like_modflow, read_modflow_array
from felod_dolfinx.io.modflow_model import looks_like_name_file, read_modflow_model
from felod_dolfinx.io.rasters import looks_like_esri, read_esri, read_geotiff
from felod_dolfinx.io.request import Query
from felod_dolfinx.io.signatures import refuse_by_content, refuse_by_suffix, suffix_of
from felod_dolfinx.io.text import MAX_VALUES, as_number, read_bytes, read_text
from felod_dolfinx.problem.grid import Grid
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.exceptions import (
    InputError,
    require_choice,
    require_flag,
    require_number,
    require_whole,
    warn,
)

_TEXT_READERS = {
    "plain": read_array,
    "csv": read_array,
    "xyz": read_array,
    "modflow": read_modflow_array,
    "modflow_model": read_modflow_model,
    "gslib": read_gslib,
    "eclipse": read_eclipse,
    "esri": read_esri,
}
_BINARY_READERS = {"numpy": read_numpy, "geotiff": read_geotiff}
FORMATS = (*_TEXT_READERS, *_BINARY_READERS)
_SUFFIXES = {
    "csv": (".csv", ".tsv"),
    "xyz": (".xyz",),
    "modflow": (".ref",),
    "modflow_model": (".nam",),
    "gslib": (".gslib", ".sgems", ".geoeas"),
    "eclipse": (".grdecl",),
    "numpy": (".npy", ".npz"),
}
#: The formats that an argument is for, if not for all.
_TAKEN_BY = {
    "realization": ("gslib",),
    "confined": ("modflow_model",),
    "ignore": ("modflow_model",),
    "axes": ("plain", "csv", "modflow", "gslib", "numpy"),
    "diagonal": ("plain", "csv", "modflow", "gslib", "numpy"),
}


def _format_and_text(path: Path, given: str | None, variable: str | None) -> tuple[str, str]:
    """Find the format: by what a file says of itself, then as given, then by its suffix."""
    head, suffix = read_bytes(path, head=True), suffix_of(path)
    kind = given or next((name for name, known in _SUFFIXES.items() if suffix in known), None)
    if head[:4] in (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+") or kind == "geotiff":
        return "geotiff", ""
    if head.startswith(b"\x93NUMPY") or kind == "numpy":
        refuse_by_content(b"" if head.startswith(b"PK") else head, path)
        return "numpy", ""
    if not (text := read_text(path)):
        raise InputError(f"{path} is empty.")
    if re.match(r"\s*(\$MeshFormat|<\?xml)", text):
        raise InputError(f"{path} is a mesh or another XML file, not gridded data.")
    if kind != "eclipse" and not (kind is None and looks_like_eclipse(text, variable)):
        for name, fits in (
            ("esri", looks_like_esri),
            ("modflow_model", looks_like_name_file),
            ("modflow", looks_like_modflow),
        ):
            if fits(text):
                return name, text
        return kind or ("gslib" if looks_like_gslib(text) else "plain"), text
    return "eclipse", text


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


def _checked(path: Path, format: str | None, **options: Any) -> tuple[Query, str]:
    given = {name: value for name, value in options.items() if value is not None}
    if (shape := given.get("shape")) is not None:
        if not isinstance(shape, Sequence | np.ndarray) or len(shape) not in (2, 3):
            raise InputError(f"shape must list the cells along 2 or 3 axes, not be {shape!r}.")
        given["shape"] = tuple(require_whole("shape", count, 1) for count in shape)
        require_whole("The number of cells in shape", math.prod(given["shape"]), 1, MAX_VALUES)
    for name in {"layer", "realization"} & set(given):
        require_whole(name, given[name], 1)
    require_flag("confined", given.get("confined", False))
    if not isinstance(given.get("variable", ""), str):
        raise InputError(f"variable must be a name, not {given['variable']!r}.")
    axes = str(given.get("axes", "yx"))
    if not re.fullmatch("(-?[xyz])+", axes) or "".join(sorted(axes)).strip("-") not in (
        "xy",
        "xyz",
    ):
        raise InputError(f'axes must name each axis once, as "xy", "zyx" or "-yx", not {axes!r}.')
    named = None if format is None else require_choice("format", format, FORMATS)
    kind, text = _format_and_text(path, named, given.get("variable"))
    for name, formats in _TAKEN_BY.items():
        if name in given and kind not in formats:
            raise InputError(f"{path} has the format {kind}, which takes no `{name}`. Remove it.")
    if "variable" in given and kind in ("modflow", "esri"):
        warn(f"{path} holds one array, so `variable` has no effect.")
    fields = {field.name for field in dataclasses.fields(Query)} & set(given)
    names = frozenset({"path", *given, *["format"] * (format is not None)})
    return Query(path, kind, names, **{name: given[name] for name in fields}), text


def read_grid(
    path: str | os.PathLike[str],
    *,
    shape: Sequence[int] | None = None,
    layer: int | None = None,
    scale: float | None = None,
    format: str | None = None,
    variable: str | None = None,
    facies: Mapping[Any, float] | None = None,
    inactive: float | None = None,
    realization: int | None = None,
    axes: str | None = None,
    diagonal: bool | None = None,
    confined: bool | None = None,
    ignore: Ignored | None = None,
) -> Grid:
    """Read gridded data. Text files may be gzipped. Printing the result tells what was read.

    Args:
        path: The file.
        shape: The cells along x, y and z, if the file does not say.
        layer: The layer to keep for a 2D run, or a GeoTIFF's band, counted from 1.
        scale: A factor on the values, as for units.
        format: "plain" (as SPE10), "csv", "xyz", "modflow", "modflow_model", "gslib", "eclipse",
            "esri", "geotiff" or "numpy". Default: by the file's content and suffix.
        variable: Which of several named arrays or columns to take.
        facies: The value that each code in the file stands for.
        inactive: The value or code of the cells that carry no flow. For "modflow" it is 0.
        realization: Which of a GSLIB file's realisations to take, counted from 1.
        axes: The axis of each of an array's indices, slowest first, with a minus before one that
            descends: "zyx" by default, "xyz" for an array indexed [x, y, z], "-yx" for a picture.
        diagonal: Whether several blocks of values are all kx, then all ky, then all kz. Default:
            in "plain" files alone.
        confined: Take a MODFLOW model's convertible cells as confined. Otherwise a solve stops
            if a head falls below the top of one.
        ignore: What else to read a MODFLOW model without, such as "HFB", or "all".
    """
    options: dict[str, Any] = dict(
        shape=shape, layer=layer, scale=scale, variable=variable, inactive=inactive
    )
    options |= dict(confined=confined, ignore=ignore)
    request, text = _checked(
        Path(path), format, **options, realization=realization, axes=axes, diagonal=diagonal
    )
    kind = request.format
    try:
        with np.errstate(all="ignore"):
            if kind in _BINARY_READERS:
                grid = _BINARY_READERS[kind](request)
            else:
                grid = _TEXT_READERS[kind](text, request)
    except InputError as error:
        if kind == "plain" and format is None:
            refuse_by_suffix(request.path)
        raise (error if request.path.name in str(error) else request.error(f": {error}")) from None

    active, values = grid.active, grid.values
    if inactive is not None or kind == "modflow":
        marked = values == require_number("inactive", 0.0 if inactive is None else inactive)
        active = active & ~(marked.all(axis=-1) if grid.diagonal else marked)
    if facies is not None:
        values = _mapped(grid, facies, active, request.path)
    grid = grid.with_values(values, active)
    if layer is not None and kind not in ("geotiff", "modflow_model"):
        grid = grid.layer(layer)
    return grid.scaled(1.0 if scale is None else scale)
