"""h5py, bound to the HDF5 library that it was built with.

``dolfinx.fem.petsc`` loads PETSc's symbols globally, and with them DOLFINx's HDF5. An h5py wheel
that is imported afterwards would bind to that other version, and fail.
"""

import importlib
import os
import sys
from typing import Any


def load_h5py() -> Any:
    """Import h5py. Later plain imports of it, such as meshio's, get this one."""
    flags = sys.getdlopenflags()
    sys.setdlopenflags(flags | getattr(os, "RTLD_DEEPBIND", 0))
    try:
        return importlib.import_module("h5py")
    finally:
        sys.setdlopenflags(flags)
