"""Files that appear whole or not at all."""

import contextlib
import fcntl
import os
import shutil
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

from mpi4py import MPI

from felod_dolfinx.runtime.exceptions import InputError
from felod_dolfinx.runtime.parallel import from_root

PathLike = str | os.PathLike[str]
_PREFIX = ".felod-unfinished-"


@contextlib.contextmanager
def _locked(folder: Path) -> Iterator[None]:
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        yield
    finally:
        os.close(descriptor)


@contextlib.contextmanager
def staged(comm: MPI.Comm, folder: Path, last: str = "") -> Iterator[Path]:
    """Give a scratch folder whose files move into `folder` if the block succeeds. Collective.

    Args:
        comm: The ranks. Only rank 0 touches the disk.
        folder: The destination, made if it is missing.
        last: The file to move last, whose arrival says that all have arrived.
    """

    def begin() -> Path:
        folder.mkdir(parents=True, exist_ok=True)
        for stale in folder.glob(f"{_PREFIX}*"):  # what a killed process left has no lock
            with contextlib.suppress(OSError), _locked(stale):
                shutil.rmtree(stale)
        scratch = Path(tempfile.mkdtemp(prefix=_PREFIX, dir=folder))
        with contextlib.suppress(OSError):  # some network file systems have no locks
            stack.enter_context(_locked(scratch))
        return scratch

    def finish() -> None:
        files = sorted(scratch.iterdir(), key=lambda path: path.name == last)
        for path in files:
            with path.open("rb") as stream:
                os.fsync(stream.fileno())
        for path in files:
            path.replace(folder / path.name)

    stack = contextlib.ExitStack()
    try:
        scratch = from_root(comm, begin)
        try:
            yield scratch
            from_root(comm, finish)
        finally:
            if comm.rank == 0:
                shutil.rmtree(scratch, ignore_errors=True)
            stack.close()
    except OSError as error:
        shown = folder.parent if folder.name.startswith(_PREFIX) else folder
        raise InputError(
            f"Cannot write in {shown}: {error.strerror or error}. Earlier files there are "
            "unchanged. Free some space or choose another folder."
        ) from None


def write_on_root(comm: MPI.Comm, path: PathLike, write: Callable[[Path], None]) -> None:
    """Let rank 0 write one file under a scratch name, and move it into place. Collective."""
    with staged(comm, Path(path).parent) as scratch:
        from_root(comm, lambda: write(scratch / Path(path).name))
