"""Rasters, which know their own place on the map: ESRI ASCII and GeoTIFF."""

import math
import re
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import numpy.typing as npt

from felod_dolfinx.io.extras import load_extra
from felod_dolfinx.io.plain import read_table
from felod_dolfinx.io.request import Query
from felod_dolfinx.io.text import MAX_VALUES, as_number
from felod_dolfinx.io.titles import check_prose
from felod_dolfinx.problem.grid import Grid
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.exceptions import InputError, require_whole, suggestion, warn

_KEYS = [
    "ncols",
    "nrows",
    "xllcorner",
    "yllcorner",
    "xllcenter",
    "yllcenter",
    "cellsize",
    "dx",
    "dy",
    "nodata_value",
]


def _raster(
    rows: Array, active: Array, corner: npt.ArrayLike | None, steps: Sequence[float], request: Query
) -> Grid:
    """Place rows, given the outer corner of their first cell and the signed steps in x and y."""
    shape = rows.shape[::-1]
    request.agreed(shape, rows.size)
    order, placed = "x fastest; the first row has the highest y", {}
    down: tuple[int, ...] = (1,)
    bounds = None
    if corner is not None:
        down = tuple(axis for axis in range(2) if steps[axis] < 0)
        bounds = np.sort([corner, np.add(corner, np.multiply(steps, shape))], axis=0)
        if not (np.isfinite(bounds).all() and (bounds[0] < bounds[1]).all()):
            raise request.error("gives its cells no finite place and size. Correct its header.")
        order = order if 1 in down else order.replace("highest", "lowest")
        placed = {"size": tuple(np.ptp(bounds, axis=0)), "origin": tuple(bounds[0])}
    return Grid(
        np.flip(rows.T, down),
        active=np.flip((active & ~np.isnan(rows)).T, down),
        bounds=bounds,
        provenance=request.provenance(order, **placed),
    )


def looks_like_esri(text: str) -> bool:
    """Tell whether a text starts with the header of an ESRI ASCII raster."""
    return bool(re.search(r"(?im)^\W*[xy]ll(corner|center)\b", text[:2000]))


def read_esri(text: str, request: Query) -> Grid:
    """Read an ESRI ASCII raster."""
    header, titles, lines = dict[str, float](), [], text.split("\n")
    for start, line in enumerate(lines):  # noqa: B007
        words = re.split(r"[\s;]+|(?<=\D),", line.strip(' \t,;"').lower())
        if words[0] in _KEYS:
            number = as_number(words[1].replace(",", ".")) if len(words) == 2 else None
            if number is None or words[0] in header:
                raise request.error(f": '{line.strip()[:40]}' must give one number, once.")
            header[words[0]] = number
        elif header and words[0]:
            if as_number(words[0].replace(",", ".")) is None:
                raise request.error(
                    f": '{words[0][:40]}' is not known. {suggestion(words[0], _KEYS)}"
                )
            break
        elif words[0]:
            titles.append(line)
    steps = [header.get(key, header.get("cellsize", 0.0)) for key in ("dx", "dy")]
    corner = [
        header.get(f"{name}llcorner", header.get(f"{name}llcenter", math.nan) - step / 2)
        for name, step in zip("xy", steps, strict=True)
    ]
    counts = [header.get(key, 0.0) for key in ("nrows", "ncols")]
    if not all(n.is_integer() and n > 0 for n in counts) or not min(steps) > 0:
        raise request.error("needs a whole ncols and nrows, and a positive cellsize.")
    table = read_table("\n".join(lines[start:]), request.path)
    check_prose(titles + table.titles, request.path, request.given)
    if len(values := table.numbers(request.path)) != math.prod(counts):
        raise request.error(f"has {len(values)} values, and its header says {math.prod(counts):g}.")
    rows, empty = values.reshape(int(counts[0]), -1), header.get("nodata_value", -9999.0)
    top = corner[0], corner[1] + counts[0] * steps[1]
    # The mark may be single precision's lowest number, written with fewer digits in one place.
    active = ~np.isclose(rows, empty, rtol=1e-6 * (abs(empty) > 1e30), atol=0)
    return _raster(rows, active, top, (steps[0], -steps[1]), request)


def _band(file: Any, request: Query) -> int:
    """Return the band that `variable` names, or else `layer` counts."""
    names = [name or str(band) for band, name in enumerate(file.descriptions, start=1)]
    if request.variable is not None:
        return request.columns(names)[0] + 1
    if file.count > 1 and request.layer is None:
        raise request.error(f"has the bands {', '.join(names)}. Choose a `layer` or a `variable`.")
    return require_whole(f"{request.path}: layer", request.layer or 1, 1, file.count)


def read_geotiff(request: Query) -> Grid:
    """Read one band of a GeoTIFF, with its scale, offset and mask."""
    rasterio = load_extra("rasterio", "rasters", request.path, "a GeoTIFF")
    try:
        with (
            warnings.catch_warnings(action="ignore"),
            rasterio.open(request.path.resolve(), driver="GTiff") as file,
        ):
            require_whole(f"{request.path}: its cells", file.width * file.height, 1, MAX_VALUES)
            band, frame, system = _band(file, request), file.transform, file.crs
            rows = file.read(band, masked=True)
            values = rows.data.astype(float) * file.scales[band - 1] + file.offsets[band - 1]
    except InputError:
        raise
    except Exception as error:  # GDAL has no one type for a malformed file
        raise request.error(f"is not a whole GeoTIFF ({error}). Export it again.") from None
    if frame.b or frame.d or (system is not None and system.is_geographic):
        raise request.error(
            f"is {'rotated' if frame.b or frame.d else 'in degrees'}. Project it to a grid along "
            "the map's axes, in units of length, as gdalwarp does."
        )
    if frame.is_identity:
        warn(f"{request.path} has no place on a map. It is stretched over the mesh, north up.")
    corner = None if frame.is_identity else (frame.c, frame.f)
    return _raster(values, ~np.ma.getmaskarray(rows), corner, (frame.a, frame.e), request)
