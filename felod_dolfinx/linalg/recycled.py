"""A dear linear map F, remembered on the span of its arguments.

The states of n equal time steps lie in a Krylov space whose dimension grows like √n. With an
orthonormal basis V of the arguments so far, F x = (F V) Vᵀx + F (x - V Vᵀx). The last term is
computed only if it matters, and then its argument joins V.
"""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np

from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.parallel import total

#: What V may miss of an argument: relative to its change from the one before, and to itself.
#: The errors of a run thus add up to the first of these times the length of its path.
_OF_CHANGE, _ROUND_OFF = 1e-9, 1e-14


class RecycledMap:
    """Applies F to arguments that follow one another closely.

    Args:
        comm: The ranks.
        function: F, from a column of owned rows to another. Collective.
        weights: Those of the owned rows in the norm, which free it of their units.
        capacity: The most vectors in V. It is emptied when it is full.
    """

    def __init__(
        self, comm: MPI.Comm, function: Callable[[Array], Array], weights: Array, capacity: int
    ) -> None:
        self._comm = comm
        self._function = function
        self._weights = weights
        self._basis, self._images = np.empty((2, capacity, len(weights)))
        self._count = 0
        self._latest = np.zeros(len(weights))

    def _split(self, x: Array) -> tuple[Array, Array]:
        """Return Vᵀx and x - V Vᵀx."""
        basis = self._basis[: self._count]
        shares = total(self._comm, basis @ x)
        return shares, x - shares @ basis

    def _norms(self, *vectors: Array) -> Array:
        return np.sqrt(total(self._comm, [x @ x for x in vectors]))  # type: ignore[no-any-return]

    def __call__(self, argument: Array) -> Array:
        """Return F of one column. Collective."""
        x = self._weights * argument[:, 0]
        shares, rest = self._split(x)
        missed, change, size = self._norms(rest, x - self._latest, x)
        self._latest = x
        if not missed <= _OF_CHANGE * change + _ROUND_OFF * size:
            if self._count == len(self._basis):
                self._count, rest, shares = 0, x, shares[:0]
            # A second pass removes what round-off has left of V in a small rest.
            more, rest = self._split(rest)
            shares = shares + more
            if (missed := self._norms(rest)[0]) > _ROUND_OFF * size / 2 or np.isnan(missed):
                self._basis[self._count] = rest = rest / missed
                self._images[self._count] = self._function((rest / self._weights)[:, None])[:, 0]
                self._count += 1
                shares = np.append(shares, missed)
        return (shares @ self._images[: self._count])[:, None]  # type: ignore[no-any-return]
