"""The rational Krylov space of a span of time.

With K = A + σM, every state that some loads F drive is a function of K⁻¹M applied to K⁻¹F. A
polynomial of low degree gives that function at all times of the span. So the space has K⁻¹F, and
grows by K⁻¹M times its *tips*, the functions whose images it lacks. Galerkin's method leaves a
residual in those images alone, which gives a bound of its error with no work on the fine mesh.
"""

import numpy as np
import scipy.linalg

from felod_dolfinx.runtime.arrays import Array, Sparse
from felod_dolfinx.runtime.parallel import total
from felod_dolfinx.stepping.resolvent import Resolvent
from felod_dolfinx.wells.segments import LEAST_RESISTANCE

#: A function is new if more than this share of its norm is. The rest is round-off.
_NEW = 1e-12
#: A load lies in the space if this share of the tolerance is left of it, by its entries. Those
#: undervalue a smooth rest.
_OF_LOAD = 1e-3
#: So many compartments of a closed domain keep their water to round-off, and not to the tolerance.
_BALANCED = 8


class KrylovSpace:
    """Functions U with Uᵀ K U = I. The constructor and the methods are collective.

    Args:
        resolvent: Solves with K.
        sampled: This rank's part of loads that take values: the segments' S, and then others.
        tolerance: The relative error that the space is to leave.

    Attributes:
        count: The number of functions.
        mass: Uᵀ M U.
        squares: Uᵀ U, over the unknowns at which a solution has a meaning.
        diagonal: This rank's part of that of K.
        sums, held: This rank's part of A's row sums r, which hold u to levels, and Uᵀ r U.
        samples: The `sampled` values of each function, in columns.
        tips: Orthonormal columns of coefficients.
        flows: Orthonormal columns, which span the scaled rates q/s for which it has K⁻¹ S q.
    """

    def __init__(self, resolvent: Resolvent, sampled: Sparse, tolerance: float) -> None:
        self.resolvent = resolvent
        self.model = model = resolvent.model
        self.sampled = sampled
        self.tolerance = tolerance
        self.count = 0
        #: U and M times the tips, in rows.
        self._rows, self._of_tips = (np.empty((rows, model.dofs.size)) for rows in (24, 0))
        self.mass = self.squares = self.held = self.tips = np.empty((0, 0))
        self.sums = model.sealed.stiffness @ np.ones((model.dofs.size, 1))
        self.samples = np.empty((sampled.shape[1], 0))
        counted = model.active_dofs.copy()
        counted[model.idle_dofs] = counted[model.dofs.owned :] = False
        self.counted = counted[:, None]
        self.diagonal = resolvent.operator.diagonal()[:, None]
        self.sums *= np.abs(self.sums) > _NEW * self.diagonal
        self._held_rows = np.flatnonzero(self.sums)
        diagonal = model.dofs.summed(self.diagonal[:, 0])
        self._weights = (counted & ~model.fixed)[: len(diagonal)] / np.where(diagonal, diagonal, 1)

        if (own := resolvent.own_functions(_BALANCED)).shape[1]:
            self._add(own, resolvent.operator @ own)
        self.tips, self._of_tips = np.empty((self.count, 0)), self._of_tips[:0]
        wells = model.wells
        self.flows = np.empty((len(wells.well_of), 0))
        self.scales = np.ones(len(wells.well_of))
        if wells.are_nodes or not resolvent.iterates:
            self.add_flows(np.eye(len(wells.well_of)))
        elif wells.listed:  # A line has many segments. Their rates will show which mixtures count.
            self.scales = s = wells.scales
            values, vectors = np.linalg.eigh(s * wells.resistances * s[:, None])
            even = s[:, None] * (wells.well_of[:, None] == np.arange(len(wells.listed)))
            self.add_flows(np.hstack([vectors[:, values < LEAST_RESISTANCE], even / s.max()]))

    def combination(self, coefficients: Array) -> Array:
        """Return U c, for columns c that may be of an earlier, smaller space."""
        return np.dot(coefficients.T, self._rows[: len(coefficients)]).T  # type: ignore[no-any-return]

    def coefficients(self, loads: Array, first: int = 0) -> Array:
        """Return Uᵀ ℓ for this rank's part of loads, from the `first` function on."""
        return total(self.model.comm, self._rows[first : self.count] @ loads)

    def _orthonormal(self, values: Array, images: Array) -> Array:
        """Return what is new in some functions, given about their images under K."""
        comm, operator = self.model.comm, self.resolvent.operator
        whole = np.abs(total(comm, np.einsum("ij,ij->j", values, images)))
        # Gram and Schmidt's method takes two passes, as the first leaves round-off.
        values = values - self.combination(self.coefficients(images))
        known = self.coefficients(images := operator @ values)
        gram = total(comm, values.T @ images) - known.T @ known
        values -= self.combination(known)
        # Each rest counts at the norm 1, so that a small one is not lost beside a large one.
        is_new = gram.diagonal() > _NEW**2 * whole + 1e-8 * (known**2).sum(axis=0)
        scales = is_new / np.sqrt(np.where(is_new, gram.diagonal(), 1.0))
        shares, axes = np.linalg.eigh(scales * gram * scales[:, None])
        kept = shares > _NEW
        values = np.dot(values, scales[:, None] * axes[:, kept] / np.sqrt(shares[kept]))
        is_blurred = (shares[kept] < 1e-3).any() or ((known * scales) ** 2).sum() > 1
        return self._orthonormal(values, operator @ values) if is_blurred else values

    def _add(self, values: Array, images: Array) -> None:
        """Add that to the space, as tips."""
        comm, first = self.model.comm, self.count
        if not (values.shape[1] and (values := self._orthonormal(values, images)).shape[1]):
            return
        self.count += (more := values.shape[1])
        if self.count > len(self._rows):
            rows, self._rows = self._rows[:first], np.empty((2 * self.count, len(values)))
            self._rows[:first] = rows
        self._rows[first : self.count] = values.T
        stored = self.resolvent.mass @ values
        self._of_tips = np.vstack([self._of_tips, stored.T])
        self.mass = _bordered(self.mass, self.coefficients(stored))
        self.squares = _bordered(self.squares, self.coefficients(values * self.counted))
        at = self._held_rows
        held = self._rows[: self.count, at] @ (values[at] * self.sums[at])
        self.held = _bordered(self.held, total(comm, held))
        self.samples = np.hstack([self.samples, total(comm, self.sampled.T @ values)])
        self.tips = scipy.linalg.block_diag(self.tips, np.eye(more))

    def _add_responses(self, loads: Array) -> None:
        self._add(self.resolvent.solve(loads), loads)

    def add_flows(self, directions: Array) -> None:
        """Add the responses to some scaled rates."""
        new = scipy.linalg.orth(directions - self.flows @ (self.flows.T @ directions))
        self.flows = np.hstack([self.flows, new])
        self._add_responses(self.model.wells.loads @ (self.scales[:, None] * new))

    def with_load(self, load: Array, least: float = 0.0) -> Array:
        """Add K⁻¹ℓ for a column, unless it has that, and return Uᵀℓ.

        Later functions are orthogonal to K⁻¹ℓ, so their coefficients are zero. A rest whose `size`
        is below the `least` is round-off.
        """
        if (size := self.size(load)) <= least:
            return np.empty(0)
        known = self.coefficients(load)
        rest = load - self.resolvent.operator @ self.combination(known)
        if self.size(rest) > max(_OF_LOAD * self.tolerance * size, least):
            self._add_responses(rest)
        return np.append(known, self.coefficients(load, len(known)))

    def size(self, load: Array) -> float:
        """Return the norm of a load by the inverse of K's diagonal."""
        owned = self.model.dofs.summed(load)[:, 0]
        return float(np.sqrt(total(self.model.comm, self._weights @ owned**2)))

    def grow(self, directions: Array) -> None:
        """Add the images under K⁻¹M of some mixtures of the tips, given as orthonormal columns."""
        others, loads = scipy.linalg.null_space(directions.T), directions.T @ self._of_tips
        self.tips, self._of_tips = self.tips @ others, others.T @ self._of_tips
        self._add_responses(loads.T)


def _bordered(matrix: Array, columns: Array) -> Array:
    """Return a symmetric matrix with further columns, and the rows that go with them."""
    return np.hstack([np.vstack([matrix, columns[: len(matrix)].T]), columns])
