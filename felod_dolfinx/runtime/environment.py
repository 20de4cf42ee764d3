"""Checks of the machine and of the installed stack."""

import contextlib
import functools
import os
import resource
from collections.abc import Iterator
from pathlib import Path

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import threadpoolctl

from felod_dolfinx.runtime.exceptions import InputError

_PROCESS, _GROUPS = Path("/proc/self"), Path("/sys/fs/cgroup")


def require_real_petsc() -> None:
    """Refuse a PETSc whose scalars are not real doubles."""
    scalar = np.dtype(PETSc.ScalarType)
    if scalar != np.float64:
        raise InputError(
            f"This PETSc build has {scalar} scalars, and this call needs real doubles. On such a "
            "build, LinearProblem and NonlinearProblem solve as DOLFINx does, and their results "
            "can be written and drawn. For the rest, use a real build (in the DOLFINx Docker "
            "image: `source dolfinx-real-mode`)."
        )


def _group_limits() -> Iterator[int]:
    """Give the memory limits of this process's control group, and of the groups above it.

    Containers and batch systems set them. Version 2 lists no controller, and version 1 "memory".
    """
    groups = {Path("/")}
    with contextlib.suppress(OSError, ValueError):
        for line in (_PROCESS / "cgroup").read_text().splitlines():
            _, controllers, own = line.split(":", 2)
            if not controllers or "memory" in controllers.split(","):
                groups |= {Path(own), *Path(own).parents}
    for group in groups:
        for folder, name in (("", "memory.max"), ("memory", "memory.limit_in_bytes")):
            with contextlib.suppress(OSError, ValueError):
                yield int((_GROUPS / folder / group.relative_to("/") / name).read_text())


def _machine_limit() -> float:
    """Return the bytes that one machine may use: FELOD_MEMORY_GB, or else all it has."""
    if setting := os.environ.get("FELOD_MEMORY_GB"):
        try:
            return float(setting) * 1e9
        except ValueError:
            raise InputError(f"FELOD_MEMORY_GB must be a number, not {setting!r}.") from None
    return float(min([resource.getpagesize() * os.sysconf("SC_PHYS_PAGES"), *_group_limits()]))


def _left_by_ulimit() -> float:
    """Return the bytes that `ulimit -v` and `ulimit -d` still leave to this process."""
    left = np.inf
    for kind, column in ((resource.RLIMIT_AS, 0), (resource.RLIMIT_DATA, 5)):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            with contextlib.suppress(OSError):
                pages = int((_PROCESS / "statm").read_text().split()[column])
                limit -= pages * resource.getpagesize()
            left = min(left, max(limit, 0))
    return float(left)


def memory_per_rank(comm: MPI.Comm) -> float:
    """Return the least memory that a rank may use. Collective."""
    hosts = comm.allgather(MPI.Get_processor_name())
    share = min(_machine_limit() / hosts.count(hosts[comm.rank]), _left_by_ulimit())
    return float(comm.allreduce(share, op=MPI.MIN))


def require_room(room: float, needed: float, what: str, remedy: str) -> None:
    """Refuse work that needs more bytes than the `room` from `memory_per_rank`."""
    if needed > room:
        raise InputError(
            f"{what} needs about {needed / 1e9:.3g} GB of memory per rank, and the limit is "
            f"{room / 1e9:.3g} GB (the rank's share of the machine, of its container or of "
            f"FELOD_MEMORY_GB, or what ulimit leaves). {remedy}"
        )


def require_memory(comm: MPI.Comm, needed: float, what: str, remedy: str) -> None:
    """Refuse work that needs more bytes on a rank than it has. Collective."""
    require_room(memory_per_rank(comm), comm.allreduce(needed, op=MPI.MAX), what, remedy)


@functools.cache
def _thread_pools() -> threadpoolctl.ThreadpoolController:
    return threadpoolctl.ThreadpoolController()


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """Run with one BLAS thread: the dense blocks are small, and the ranks fill the cores."""
    with _thread_pools().limit(limits=1, user_api="blas"):
        yield
