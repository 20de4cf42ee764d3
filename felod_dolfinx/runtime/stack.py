"""What must hold before any other module is imported: the right DOLFINx, and room for caches."""

import os
import stat
import tempfile
from pathlib import Path

_SUPPORTED = "0.11"


def require_dolfinx() -> None:
    """Import DOLFINx, and refuse any release but the one that the package is written for."""
    try:
        from mpi4py import MPI  # noqa: F401, I001  (some DOLFINx builds need it first)
        import dolfinx
        import petsc4py  # noqa: F401
    except ModuleNotFoundError as error:
        fault = f"'{error.name}' is missing"
    else:
        if dolfinx.__version__.startswith(f"{_SUPPORTED}."):
            return
        fault = f"this is DOLFINx {dolfinx.__version__}"
    raise ImportError(
        f"felod_dolfinx needs DOLFINx {_SUPPORTED} with petsc4py, and {fault}. Install DOLFINx "
        f"{_SUPPORTED} from conda-forge, Spack or its Docker image, or get a binary build in a new "
        "environment with this package's extra: pip install '.[dolfinx]' in its source folder."
    )


def _nearest(folder: Path) -> Path:
    """Return a folder, or the last one on the way to it that this user can see."""
    return next(each for each in (folder, *folder.parents) if os.path.exists(each))


def _private_folder() -> str:
    """Return a temporary folder that no other user can write to, since code is loaded from it."""
    folder = Path(tempfile.gettempdir(), f"felod_dolfinx-{os.getuid()}")
    folder.mkdir(0o700, exist_ok=True)
    found = folder.lstat()
    if found.st_uid == os.getuid() and stat.S_ISDIR(found.st_mode) and not found.st_mode & 0o077:
        return str(folder)
    return tempfile.mkdtemp(prefix="felod_dolfinx-")


def find_room_for_caches() -> None:
    """Without a writable home, as on a cluster's nodes, keep compiled code in a temporary folder.

    Numba, FFCx and Matplotlib all follow the XDG variables. Options that can be read still count.
    """
    import dolfinx.jit

    home = Path(os.path.expanduser("~"))
    cache = Path(os.environ.get("XDG_CACHE_HOME") or home / ".cache")
    options = Path(os.environ.get("XDG_CONFIG_HOME") or home / ".config")
    if not os.access(_nearest(cache), os.W_OK):
        os.environ["XDG_CACHE_HOME"] = folder = _private_folder()
        defaults = dolfinx.jit.DOLFINX_DEFAULT_JIT_OPTIONS  # DOLFINx has read the variable
        defaults["cache_dir"] = Path(folder, "fenics"), defaults["cache_dir"][1]
    if not os.access(_nearest(options), os.X_OK):
        os.environ["XDG_CONFIG_HOME"] = _private_folder()
    elif not os.access(_nearest(options), os.W_OK):
        os.environ.setdefault("MPLCONFIGDIR", os.path.join(_private_folder(), "matplotlib"))
