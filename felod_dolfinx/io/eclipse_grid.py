"""One array of an Eclipse deck, or its permeability, as a grid of boxes.

Values run with i fastest, then j, then k. They become x, y and z, so z is the depth below the top.
"""

import numpy as np

from felod_dolfinx.io import deck_geometry
from felod_dolfinx.io.eclipse import FROM_LAYER_ABOVE, KNOWN_ARRAYS, MULTIPLIERS, GridKeywords
from felod_dolfinx.io.eclipse_syntax import Deck
from felod_dolfinx.io.request import Request
from felod_dolfinx.problem.grid import Grid
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.exceptions import suggestion, warn

_SIZES = ("DX", "DY", "DZ")


def _sizes_from_corners(reader: GridKeywords, request: Request) -> dict[str, Array]:
    """Return DX, DY, DZ and TOPS of a corner-point grid whose cells are boxes."""
    if missing := {"COORD", "ZCORN"} - set(reader.lists):
        other = min({"COORD", "ZCORN"} - missing)
        raise request.error(f": {other} is not supported without {min(missing)}.")
    everywhere = np.ones(reader.shape, dtype=bool)
    geometry = deck_geometry.of_corners(
        reader.lists["COORD"], reader.lists["ZCORN"], everywhere, request.path
    )
    sizes = geometry.sizes
    even = all(
        np.ptp(np.moveaxis(sizes[..., a], a, 0), axis=(1, 2)).max() <= 1e-4 * sizes[..., a].max()
        for a in range(3)
    )
    if not (even and np.allclose(geometry.volumes, sizes.prod(axis=-1), rtol=1e-4, atol=0)):
        raise request.error(
            "has a corner-point grid whose cells are not boxes. Run the deck with `felod run`."
        )
    means = [sizes[..., a].mean(axis=tuple({0, 1, 2} - {a}), keepdims=True) for a in range(3)]
    found = {name: mean * everywhere for name, mean in zip(_SIZES, means, strict=True)}
    return found | {"TOPS": geometry.depths - sizes[..., 2] / 2}


def _widths(arrays: dict[str, Array], shape: tuple[int, ...], request: Request) -> list[Array]:
    widths = []
    for axis, name in enumerate(_SIZES):
        sizes = np.moveaxis(arrays.get(name, np.ones(shape)), axis, -1)
        line = sizes[0, 0]
        if not np.allclose(sizes, line, rtol=1e-6, atol=0) or line.min() <= 0:
            raise request.error(f": {name} must be positive and vary along its own axis alone.")
        widths.append(line)
    return widths


def read_eclipse(text: str, request: Request) -> Grid:
    """Return the permeability or another array, with ACTNUM, NTG and the cells' sizes applied."""
    path, wanted = request.path, (request.variable or "PERMX").upper()
    reader = GridKeywords(Deck(text, path), request.shape, wanted)
    reader.run()
    arrays = reader.by_cell(FROM_LAYER_ABOVE)
    for name in sorted(MULTIPLIERS & set(arrays) - {wanted}):
        if (arrays[name] != 1).any():
            raise request.error(f": the keyword {name} is not supported, and changes the result.")
    if wanted not in arrays:
        raise request.error(f"has no {wanted}. Choose a `variable`. {suggestion(wanted, arrays)}")
    if reader.lists:
        arrays |= _sizes_from_corners(reader, request)
    widths, net = _widths(arrays, reader.shape, request), arrays.get("NTG", np.ones(reader.shape))
    if wanted != "TOPS" and np.ptp(arrays.get("TOPS", net * 0)[:, :, 0]) > 1e-6 * widths[2].sum():
        warn(f"{path}: the layers dip (TOPS). They are laid flat, each keeping its thickness.")
    if wanted not in KNOWN_ARRAYS and (net != 1).any():
        warn(f"{path}: NTG multiplies PERMX and PERMY, and is not applied to {wanted}.")

    active = np.ones(reader.shape, dtype=bool)
    for name in {"ACTNUM", "PORO", "NTG"} & set(arrays) if wanted != "ACTNUM" else ():
        active &= arrays[name] != 0
    names = [wanted] if request.variable else ["PERMX", "PERMY", "PERMZ"]
    horizontal = [net if name in ("PERMX", "PERMY") else 1.0 for name in names]
    values = np.stack(
        [arrays.get(n, arrays[wanted]) * f for n, f in zip(names, horizontal, strict=True)], -1
    )
    if wanted.startswith("PERM"):
        if np.isnan(values[active]).any():
            raise request.error(f": {' or '.join(names)} is not set in every active cell.")
        active &= values.any(axis=-1)
    size = [w.sum() if name in arrays else np.nan for name, w in zip(_SIZES, widths, strict=True)]
    applied = " with NTG" * (wanted in ("PERMX", "PERMY") and "NTG" in arrays)
    return Grid(
        values[..., 0] if request.variable else values,
        diagonal=not request.variable,
        widths=widths,
        active=active,
        provenance=request.provenance(
            f"{', '.join(names)}{applied}; i, j, k along x, y, z, so z is the depth",
            size=None if np.isnan(size).all() else tuple(size),
            is_depth=True,
        ),
    )
