"""Showing how far long work has come."""

import contextlib
import functools
import os
import sys
from collections.abc import Callable, Iterator

from mpi4py import MPI

from felod_dolfinx.runtime.exceptions import InputError
from felod_dolfinx.runtime.parallel import call_on_all_ranks, on_all_ranks

#: Called with how much of some work is done, and how much there is.
Progress = Callable[[int, int], None]
#: Begins a named stage of some work, and returns what to tell its progress to.
Stages = Callable[[str], Progress]


def _silent(_done: int, _count: int) -> None:
    pass


@contextlib.contextmanager
def stages(comm: MPI.Comm, given: Progress | None = None, delay: float = 1.0) -> Iterator[Stages]:
    """Report to a user's function, or else by a bar if rank 0 has a terminal or a notebook.

    Work that is over within the `delay`, in seconds, shows no bar. All ranks must report
    to a user's function equally often.
    """
    with on_all_ranks(comm):
        if given is not None and not callable(given):
            raise InputError("progress must be a function of (done, total).")
    if comm.allreduce(given is not None):  # a user may well give it on one rank alone
        yield lambda _name: functools.partial(call_on_all_ranks, comm, given or _silent)
        return
    # mpirun hides the terminal from its ranks, so ./run tells them of it.
    watched = sys.stderr.isatty() or "FELOD_TERMINAL" in os.environ or "ipykernel" in sys.modules
    if comm.rank > 0 or not watched:
        yield lambda _name: _silent
        return
    import tqdm

    shape = "{desc}{bar:20} {n}/{total} [{elapsed}]"
    with tqdm.tqdm(leave=False, delay=delay, miniters=0, bar_format=shape, total=1) as bar:

        def begin(name: str) -> Progress:
            bar.set_description(name, refresh=delay == 0)

            def advance(done: int, count: int) -> None:
                bar.total = count
                bar.update(done - bar.n)

            return advance

        yield begin
