"""What an error is relative to: the energy of a solution's gradient, and its range.

u·A u will not do. With a penalty, or an exchange with an ambient level, nearly all of it lies in
terms c u² that say nothing of the field. Those are the row sums of A. What remains without them is
the energy of the links between nodes, -½ Σ a_ij (u_i - u_j)², which no level changes.
"""

import functools
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from felod_dolfinx.linalg.cg import Preconditioned
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.parallel import total

#: A row sum below this share of the diagonal is round-off. Above the second, a penalty holds it.
_NO_SUM, _HELD = 1e-12, 0.5
#: Where a mass term rules, this share of the whole norm counts in any case.
_OF_MASS = 0.1


class _Rows(NamedTuple):
    """What the row sums show.

    Attributes:
        held: The mask of the unknowns that a penalty holds, if any.
        sums: The row sums of the links, with a column for each component; None if all are zero.
        is_mass: Whether they hold most nodes, as those of a mass do.
    """

    held: Array | None
    sums: Array | None
    is_mass: bool = False


class Scale:
    """Measures columns of values. All methods are collective.

    Args:
        system: A.
        diagonal: This rank's part of its diagonal.
        components: How many components the unknowns cycle through.
    """

    def __init__(self, system: Preconditioned, diagonal: Array, components: int) -> None:
        self.components = components
        self._system = system
        self._diagonal = diagonal[:, None]

    def peak(self, values: Array) -> float:
        """Return the largest absolute value on any rank; infinite if one is not a number."""
        values = values if self._system.counted is None else values[self._system.counted]
        peak = np.maximum(values.max(initial=0.0), -values.min(initial=0.0))
        return float(self._system.comm.allreduce(np.inf if np.isnan(peak) else peak, op=MPI.MAX))

    def of_block(self, values: Array, correction: Array) -> tuple[Array, Array, Array]:
        """Return the `noise` and the `peak` of each column of values, and a correction's `peak`."""
        system, comm = self._system, self._system.comm
        pair = [system.without_null_space(each) for each in (values, correction)]
        if values.shape[1] == 1:
            return np.array([self.noise(values)]), *np.array([[self.peak(each)] for each in pair])  # type: ignore[return-value]
        from felod_dolfinx.linalg import columns  # Numba is slow to load

        counted = np.ones(len(values), bool) if system.counted is None else system.counted
        peaks = np.array([columns.peaks(np.ascontiguousarray(each), counted) for each in pair])
        comm.Allreduce(MPI.IN_PLACE, peaks, op=MPI.MAX)
        squares = columns.weighted_squares(np.ascontiguousarray(values), self._diagonal.ravel())
        return system.round_off * np.sqrt(total(comm, squares)), peaks[0], peaks[1]

    def varying(self, values: Array) -> Array:
        """Return values less the middle of their component's range."""
        n, counted = self.components, self._system.counted
        columns = [
            values[c::n] if counted is None else values[c::n][counted[c::n]] for c in range(n)
        ]
        ends = np.array([[u.max(initial=-np.inf), -u.min(initial=np.inf)] for u in columns])
        self._system.comm.Allreduce(MPI.IN_PLACE, ends, op=MPI.MAX)
        ends[np.isinf(ends)] = 0.0
        return values - np.tile((ends[:, 0] - ends[:, 1]) / 2, len(values) // n)[:, None]

    def norm(self, values: Array) -> float:
        """Return the energy norm."""
        return float(np.sqrt(abs(self._system.dot(values, self._system.apply(values))[0])))

    def noise(self, values: Array) -> float:
        """Return the energy norm below which round-off in the values hides all else."""
        return self._system.round_off * float(self._system.dot(values**2, self._diagonal)[0]) ** 0.5

    def hidden(self, values: Array) -> Array:
        """Return the norm and the range that round-off may give to a constant or a rigid motion."""
        loose = values if self._rows.held is None else values * ~self._rows.held
        share = self._system.round_off**0.5
        return np.array([self.noise(loose) / share, share * self.peak(values)])

    @functools.cached_property
    def _rows(self) -> _Rows:
        system, n = self._system, self.components
        diagonal = system.assembled(self._diagonal)
        counted = diagonal > 0
        if system.counted is not None:
            counted &= system.counted[:, None]
        shifts = np.tile(np.eye(n), (len(diagonal) // n, 1))

        def row_sums(mask: Array | bool) -> Array:
            return np.hstack([system.apply(shifts[:, [c]] * mask) for c in range(n)])

        sums = row_sums(True)
        shares = np.abs(system.assembled(sums)) / np.where(counted, diagonal, np.inf)
        held = (shares * shifts).sum(axis=1, keepdims=True) > _HELD
        some, many, every = total(
            system.comm, [(shares > _NO_SUM).any(), held.sum(), counted.sum()]
        )
        sums *= shares > _NO_SUM
        if not 0 < many < every / 2:
            return _Rows(None, sums if some else None, many > 0)
        return _Rows(held, np.where(held, row_sums(~held), sums))

    def links(self, varying: Array, image: Array) -> Array:
        """Apply the matrix of the links, less those within a penalty, given A u."""
        (held, sums, _), apply, n = self._rows, self._system.apply, self.components
        if sums is None:
            return image
        if held is None:
            linked = apply(varying)
        else:
            linked = apply(varying * ~held) + apply(varying * held) * ~held
        at_nodes = varying.reshape(-1, n).repeat(n, axis=0)
        return linked - (sums * at_nodes).sum(axis=1, keepdims=True)  # type: ignore[no-any-return]

    def sizes(self, values: Array, image: Array) -> Array:
        """Return the norm of u by its links, and its range, given A u."""
        varying, dot = self.varying(values), self._system.dot
        links, extent = dot(varying, self.links(varying, image))[0], 2 * self.peak(varying)
        size = abs(links) ** 0.5
        if self._rows.sums is not None:
            if self._rows.is_mass or links <= 0:  # the links of a mass are negative, or cancel
                size = max(size * (links > 0), _OF_MASS * self.norm(varying))
            size = min(size, abs(dot(values, image)[0]) ** 0.5)
        return np.array([size, extent])
