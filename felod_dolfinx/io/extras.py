"""Libraries that are loaded only when a file needs them."""

import importlib
from pathlib import Path
from types import ModuleType

from felod_dolfinx.runtime.exceptions import InputError
from felod_dolfinx.runtime.libraries import bound_to_its_own, load_h5py


def load_extra(name: str, extra: str, path: Path, kind: str) -> ModuleType:
    """Import the optional library that reads a kind of file, or say how to get it."""
    try:
        load_h5py()  # flopy imports it if it can
        return importlib.import_module(name) if name == "flopy" else bound_to_its_own(name)
    except ImportError as error:
        raise InputError(
            f"{path} is {kind}, which needs {name} ({error}). Install it with "
            f"`pip install {name}`, or with this package's extra '{extra}'."
        ) from None
