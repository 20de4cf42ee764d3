"""The life of DOLFINx's problems and their PETSc objects."""

import atexit
import contextlib
import sys
import weakref
from collections.abc import Callable, Sequence
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from felod_dolfinx.models.form.statement import Statement
from felod_dolfinx.runtime.libraries import load_dolfinx_petsc

#: The parallel owners with their PETSc objects. To destroy those is collective, and the ranks may
#: drop an owner at different times. So they stay here until all ranks have dropped it.
_parallel: list[tuple[MPI.Comm, "weakref.ref[Owner]", contextlib.ExitStack]] = []


def free_dropped(comm: MPI.Comm) -> None:
    """Destroy the PETSc objects of the owners that all ranks have dropped. Collective."""
    if entries := [entry for entry in _parallel if entry[0] is comm]:
        dropped = np.array([owner() is None for _, owner, _ in entries])
        comm.Allreduce(MPI.IN_PLACE, dropped, op=MPI.LAND)
        for index in np.flatnonzero(dropped):
            _parallel.remove(entries[index])
            entries[index][2].close()


@atexit.register
def _free_all() -> None:
    """Destroy what is left in one order. Python's own at its exit differs between the ranks."""
    while _parallel and not hasattr(sys, "last_exc"):  # a rank that fails alone must not wait
        _parallel.pop(0)[2].close()


class Owner:
    """Holds one of DOLFINx's problems, whose finalizer is collective. So is the constructor.

    Args:
        statement: Its forms and its solution.
        make: Makes that problem, given its `petsc_options`.
        reads_options: Whether its solver takes the options in PETSc's database now.

    Attributes:
        A, P_mat, b, x: The problem's objects.
    """

    def __init__(self, statement: Statement, make: Callable[..., Any], reads_options: bool) -> None:
        self.comm = comm = statement.comm
        self._statement = statement
        self._petsc = load_dolfinx_petsc()
        free_dropped(comm)
        try:
            problem = make(petsc_options={} if reads_options else None)
        except PETSc.Error:
            if reads_options:  # DOLFINx leaves its prefix in force, which spoils all later options
                with contextlib.suppress(PETSc.Error):
                    PETSc.Options().prefixPop()
            raise
        self.A, self.P_mat, self.b, self.x = problem.A, problem.P_mat, problem.b, problem.x
        self._problem = problem
        self._owned = contextlib.ExitStack()
        self._owned.callback([problem].clear)  # DOLFINx destroys its objects with the problem
        if comm.size > 1:
            _parallel.append((comm, weakref.ref(self), self._owned))

    def own[T: PETSc.Object](self, item: T) -> T:
        """Let a PETSc object die with the problem. Not collective."""
        self._owned.callback(item.destroy)
        return item

    def copy_x_to_u(self) -> None:
        """Give the solution to the user's functions. Collective."""
        for part in parts_of(self.x):
            part.ghostUpdate(PETSc.InsertMode.INSERT, PETSc.ScatterMode.FORWARD)
        self._petsc.assign(self.x, self._statement.u)

    def copy_u_to_x(self) -> None:
        """Take over the values of those functions."""
        self._petsc.assign(self._statement.u, self.x)


def parts_of(vector: PETSc.Vec) -> Sequence[PETSc.Vec]:
    """Return the vectors of a nest, or else the one."""
    return vector.getNestSubVecs() if vector.getType() == "nest" else [vector]  # type: ignore[no-any-return]
