"""Checks of the machine and of the installed stack."""

import contextlib
import functools
import os
from collections.abc import Iterator
from pathlib import Path

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import threadpoolctl

from felod_dolfinx.runtime.exceptions import InputError

_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def require_real_petsc() -> None:
    """Refuse a PETSc whose scalars are not real doubles."""
    scalar = np.dtype(PETSc.ScalarType)
    if scalar != np.float64:
        raise InputError(
            f"This PETSc build has {scalar} scalars, and felod_dolfinx needs real doubles, not "
            "complex or single ones. Use a real build (in the DOLFINx Docker image: "
            "`source dolfinx-real-mode`)."
        )


def memory_limit() -> float:
    """Return the bytes that one machine may use: FELOD_MEMORY_GB, or else all it has."""
    if setting := os.environ.get("FELOD_MEMORY_GB"):
        try:
            return float(setting) * 1e9
        except ValueError:
            raise InputError(f"FELOD_MEMORY_GB must be a number, not {setting!r}.") from None
    limit = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    for path in _CGROUP_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            limit = min(limit, int(Path(path).read_text()))
    return float(limit)


def memory_per_rank(comm: MPI.Comm) -> float:
    """Return the smallest share of a machine's memory that a rank has. Collective."""
    hosts = comm.allgather(MPI.Get_processor_name())
    return float(comm.allreduce(memory_limit() / hosts.count(hosts[comm.rank]), op=MPI.MIN))


def require_memory(comm: MPI.Comm, needed: float, what: str, remedy: str) -> None:
    """Refuse work that needs more bytes on a rank than it has. Collective."""
    needed, share = comm.allreduce(needed, op=MPI.MAX), memory_per_rank(comm)
    if needed > share:
        raise InputError(
            f"{what} needs about {needed / 1e9:.3g} GB of memory per rank, and the limit is "
            f"{share / 1e9:.3g} GB (the machine's memory or FELOD_MEMORY_GB, shared by its "
            f"ranks). {remedy}"
        )


@functools.cache
def _thread_pools() -> threadpoolctl.ThreadpoolController:
    return threadpoolctl.ThreadpoolController()


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """Run with one BLAS thread: the dense blocks are small, and the ranks fill the cores."""
    with _thread_pools().limit(limits=1, user_api="blas"):
        yield
