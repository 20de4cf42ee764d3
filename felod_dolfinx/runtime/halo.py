"""PETSc's scatter, for the rows of NumPy arrays."""

import math

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from felod_dolfinx.runtime.arrays import Array


def _as_scalars(values: Array) -> Array:
    """Return values as a Vec can share them. It would silently copy any others."""
    return np.require(values, PETSc.ScalarType, ["C", "W"])


def _like(model: Array, scalars: Array) -> Array:
    return (scalars if np.iscomplexobj(model) else scalars.real).astype(model.dtype, copy=False)


class Halo:
    """Moves rows between their owners and a rank's own selection of them.

    Args:
        comm: The ranks.
        ranges: Rank r owns the rows from ``ranges[r]`` to ``ranges[r + 1]``.
        wanted: The global rows that this rank selects, in its own order.

    Note:
        The methods are collective, and their arrays must have the same columns on all ranks.
    """

    def __init__(self, comm: MPI.Comm, ranges: Array, wanted: Array) -> None:
        self.comm = comm
        self.size = len(wanted)
        self.owned_size = int(ranges[comm.rank + 1] - ranges[comm.rank])
        self._rows = int(ranges[-1])
        self._wanted = wanted.astype(PETSc.IntType)
        self._scatters: dict[int, PETSc.Scatter] = {}  # by the number of columns

    def _scatter(self, owned: Array, selected: Array, mode: int) -> None:
        """Move rows between arrays from `_as_scalars`: to the owners, unless it inserts."""
        adding = mode != PETSc.InsertMode.INSERT
        width = math.prod(owned.shape[1:])
        owned, selected = owned.reshape(len(owned), width), selected.reshape(len(selected), width)
        if width > 1 and width * self._rows > np.iinfo(PETSc.IntType).max:
            for half in (slice(width // 2), slice(width // 2, None)):
                parts = owned[:, half].copy(), selected[:, half].copy()
                self._scatter(*parts, mode)
                (owned if adding else selected)[:, half] = parts[not adding]
        elif width * self._rows:
            sizes = owned.size, width * self._rows
            whole = PETSc.Vec().createWithArray(owned.ravel(), sizes, width, self.comm)
            own = PETSc.Vec().createWithArray(selected.ravel(), None, width, PETSc.COMM_SELF)
            if width not in self._scatters:
                rows = PETSc.IS().createBlock(width, self._wanted, PETSc.COMM_SELF)
                self._scatters[width] = PETSc.Scatter().create(whole, rows, own, None)
            source, target = (own, whole) if adding else (whole, own)
            self._scatters[width].scatter(source, target, addv=mode, mode=adding)
            whole.destroy()
            own.destroy()

    def fetch(self, owned: Array) -> Array:
        """Return the selected rows of a distributed array. Integers are exact up to 2⁵³."""
        result = np.empty((self.size, *owned.shape[1:]), PETSc.ScalarType)
        self._scatter(_as_scalars(owned), result, PETSc.InsertMode.INSERT)
        return _like(owned, result)

    def add(
        self, selected: Array, owned: Array | None = None, mode: int = PETSc.InsertMode.ADD
    ) -> Array:
        """Add every rank's selected rows to their owners' rows, which default to zero."""
        owned = np.zeros((self.owned_size, *selected.shape[1:])) if owned is None else owned
        sums = _as_scalars(owned)
        self._scatter(sums, _as_scalars(selected), mode)
        if sums is not owned:
            owned[...] = _like(owned, sums)
        return owned
