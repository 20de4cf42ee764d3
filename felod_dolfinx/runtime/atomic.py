"""Files that appear whole or not at all."""

import contextlib
import os
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path

from mpi4py import MPI

from felod_dolfinx.runtime.exceptions import InputError
from felod_dolfinx.runtime.parallel import from_root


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
        return Path(tempfile.mkdtemp(prefix=".felod-unfinished-", dir=folder))

    def finish() -> None:
        files = sorted(scratch.iterdir(), key=lambda path: path.name == last)
        for path in files:
            with path.open("rb") as stream:
                os.fsync(stream.fileno())
        for path in files:
            path.replace(folder / path.name)

    try:
        scratch = from_root(comm, begin)
        try:
            yield scratch
            from_root(comm, finish)
        finally:
            if comm.rank == 0:
                shutil.rmtree(scratch, ignore_errors=True)
    except OSError as error:
        raise InputError(
            f"Cannot write in {folder}: {error.strerror or error}. Earlier files there are "
            "unchanged. Free some space or choose another folder."
        ) from None
