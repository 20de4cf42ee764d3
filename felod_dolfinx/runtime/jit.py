"""Form compilation that a killed process cannot block."""

import contextlib
import fcntl
from collections.abc import Hashable, Iterator, Mapping
from pathlib import Path
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import dolfinx.jit

from felod_dolfinx.runtime.parallel import on_all_ranks

_compiled: set[tuple[Path, Hashable]] = set()


@contextlib.contextmanager
def compiling(comm: MPI.Comm, key: Hashable | None = None) -> Iterator[dict[str, Any]]:
    """Give the JIT options for compilations inside the block. Collective.

    FFCx marks a compilation as running by its C file, so one that is killed blocks all later
    ones. The package compiles in a folder of its own under a lock that dies with its process.
    Whoever holds that lock knows that every unfinished C file there is stale.

    Args:
        comm: The ranks that compile together.
        key: Names what the block compiles. Once that has succeeded, it needs no lock again.
    """
    folder = Path(dolfinx.jit.get_options()["cache_dir"]) / "felod_dolfinx"
    if comm.allreduce((folder, key) in _compiled, op=MPI.LAND):
        yield {"cache_dir": folder}
        return
    comm.barrier()  # a rank that still compiles by itself must not wait for this lock
    with contextlib.ExitStack() as stack:
        with on_all_ranks(comm):
            if comm.rank == 0:
                folder.mkdir(parents=True, exist_ok=True)
                lock = stack.enter_context((folder / "lock").open("w"))
                with contextlib.suppress(OSError):  # some network file systems have no locks
                    fcntl.flock(lock, fcntl.LOCK_EX)
                    for source in folder.glob("*.c"):
                        if not source.with_suffix(".c.cached").exists():
                            source.unlink()
        yield {"cache_dir": folder}
    if key is not None:
        _compiled.add((folder, key))


def compile_forms(forms: Any, comm: MPI.Comm, options: Mapping[str, Any]) -> Any:
    """Compile a user's forms, with the keyword arguments of `dolfinx.fem.form`. Collective.

    They go to DOLFINx's own cache, where the user's earlier runs have left them. If a killed
    process blocks that, they go to the package's.
    """
    given = {"dtype": PETSc.ScalarType, **options}
    given["form_compiler_options"] = dict(options.get("form_compiler_options") or {})
    try:
        return dolfinx.fem.form(forms, **given)
    except (TimeoutError, RuntimeError):  # several ranks get the second for any failure
        with compiling(comm) as own:
            given["jit_options"] = own | dict(options.get("jit_options") or {})
            return dolfinx.fem.form(forms, **given)
