"""A user's function that looks at the solution in time."""

import functools
from collections.abc import Callable

from mpi4py import MPI

from felod_dolfinx.runtime.exceptions import InputError, require_whole, warn_of_no_effect
from felod_dolfinx.runtime.parallel import call_on_all_ranks
from felod_dolfinx.solve.solution import Solution

type Observer = Callable[[float, Solution], None]


def checked_observer(comm: MPI.Comm, observer: Observer | None, every: int) -> Observer | None:
    """Return an observer whose failure on one rank is one on all. Collective."""
    require_whole("observe_every", every, 1)
    kinds = set(comm.allgather(None if observer is None else callable(observer)))
    if False in kinds or len(kinds) > 1:
        raise InputError("observer must be a function of (time, solution), on every rank.")
    if observer is None:
        warn_of_no_effect("there is no observer", observe_every=every != 1)
        return None
    return functools.partial(call_on_all_ranks, comm, observer)
