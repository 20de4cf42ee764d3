"""Importing libraries that bring an HDF5 of their own.

``dolfinx.fem.petsc`` loads PETSc's symbols globally, and with them DOLFINx's HDF5. A wheel with an
HDF5 of its own, as h5py and rasterio have, would bind to that other version, and fail.
"""

import importlib
import os
import sys
from types import ModuleType


def bound_to_its_own(name: str) -> ModuleType:
    """Import a library so that it prefers its own symbols."""
    flags = sys.getdlopenflags()
    sys.setdlopenflags(flags | getattr(os, "RTLD_DEEPBIND", 0))
    try:
        return importlib.import_module(name)
    finally:
        sys.setdlopenflags(flags)


def load_h5py() -> ModuleType:
    """Import h5py. Later plain imports of it, such as meshio's, get this one."""
    return bound_to_its_own("h5py")


def load_dolfinx_petsc() -> ModuleType:
    """Import ``dolfinx.fem.petsc`` without spoiling h5py for a script that has not done so."""
    if "dolfinx.fem.petsc" not in sys.modules:
        load_h5py()
    return importlib.import_module("dolfinx.fem.petsc")
