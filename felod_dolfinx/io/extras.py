"""Libraries that are loaded only when a file needs them.

``dolfinx.fem.petsc`` loads PETSc's symbols globally, and with them DOLFINx's HDF5. A wheel with an
HDF5 of its own, as h5py and rasterio have, would bind to that other version, and fail.
"""

import importlib
import os
import sys
from pathlib import Path
from types import ModuleType

from felod_dolfinx.runtime.exceptions import InputError


def _bound_to_its_own(name: str) -> ModuleType:
    flags = sys.getdlopenflags()
    sys.setdlopenflags(flags | getattr(os, "RTLD_DEEPBIND", 0))
    try:
        return importlib.import_module(name)
    finally:
        sys.setdlopenflags(flags)


def load_h5py() -> ModuleType:
    """Import h5py. Later plain imports of it, such as meshio's, get this one."""
    return _bound_to_its_own("h5py")


def load_extra(name: str, extra: str, path: Path, kind: str) -> ModuleType:
    """Import the optional library that reads a kind of file, or say how to get it."""
    try:
        load_h5py()  # flopy imports it if it can
        return importlib.import_module(name) if name == "flopy" else _bound_to_its_own(name)
    except ImportError as error:
        raise InputError(
            f"{path} is {kind}, which needs {name} ({error}). Install it with "
            f"`pip install {name}`, or with this package's extra '{extra}'."
        ) from None
