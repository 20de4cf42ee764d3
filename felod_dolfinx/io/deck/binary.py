"""The files of IMPORT and GDFILE, which hold arrays in Eclipse's binary or formatted records."""

from pathlib import Path

import numpy as np

from felod_dolfinx.io.deck.record import Record
from felod_dolfinx.io.extras import load_extra
from felod_dolfinx.io.text import read_bytes
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.exceptions import InputError

#: What a grid file says of the grid. Local grids follow its ENDGRID.
_OF_GRID_FILES = ("GRIDHEAD", "GRIDUNIT", "COORD", "ZCORN", "ACTNUM")


def arrays_in(path: Path, record: Record, *, is_grid: bool) -> list[tuple[str, Array]]:
    """Return the arrays of the file that a record names, in order. Numbers become floats."""
    resfo = load_extra("resfo", "decks", path, "a binary part of a deck")
    try:
        is_binary = read_bytes(path, head=True)[:1] == b"\0"
        kind = resfo.Format.UNFORMATTED if is_binary else resfo.Format.FORMATTED
        found = [(name.strip(), np.asarray(values)) for name, values in resfo.read(path, kind)]
    except InputError as error:
        raise record.error(str(error)) from None
    except Exception as error:  # resfo lets many kinds through
        raise record.error(f"{path} is damaged, or not in Eclipse's format ({error}).") from None
    names = [name for name, _ in found]
    if not found or (is_grid and not {"GRIDHEAD", "COORD", "ZCORN", "ENDGRID"} <= set(names)):
        raise record.error(f"{path} is empty, cut short, or no EGRID file with corner points.")
    if is_grid:
        found = [pair for pair in found[: names.index("ENDGRID")] if pair[0] in _OF_GRID_FILES]
    found = [
        (name, each * np.float64(1) if each.dtype.kind in "if" else each) for name, each in found
    ]
    for name, values in found:
        if values.dtype.kind == "f" and not np.isfinite(values).all():
            raise record.error(f"{name} in {path} has a value that is not finite.")
    return found
