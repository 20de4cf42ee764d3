"""K + Δ, where K is kept and Δ lives in Ω₁: spaces with every unknown there, and the exact one.

Let I be the free unknowns of Ω₁, and E the other free ones. Eliminating E leaves

    (K_II + Δ - K_IE K_EE⁻¹ K_EI) u_I = ℓ_I - K_IE K_EE⁻¹ ℓ_E,    u_E = K_EE⁻¹ (ℓ_E - K_EI u_I).

The Schur complement is dense, but only on the rim Γ of I, and it does not depend on Δ. This is the
ideal method (3.7) with every load corrected, which by Proposition 1 leaves no error.
"""

import abc
import functools

import numpy as np
import scipy.sparse

from felod_dolfinx.forms.kept import Inspected
from felod_dolfinx.forms.region import RegionTerms
from felod_dolfinx.linalg.blocks import BlockMatrix
from felod_dolfinx.linalg.cg import Deflated
from felod_dolfinx.linalg.cholesky.whole import Dissection, Forward
from felod_dolfinx.linalg.error_bound import Stalled
from felod_dolfinx.linalg.fixed_pattern import ReducedMatrix, Sparsity, places_of
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.parallel import rank_ranges, total


class Changed(Deflated):
    """K + Δ, with a solve in a space and the cycle of K, if it has one. It is all collective."""

    def __init__(self, space: "RegionSpace", change: BlockMatrix) -> None:
        super().__init__(space.kept.comm)
        self.space = space
        self.change = change

    @functools.cached_property
    def diagonal(self) -> Array:
        """The owned diagonal."""
        kept = self.space.kept
        return kept.diagonal + self.change.diagonal.ravel() * kept.free[:, 0]  # type: ignore[no-any-return]

    def apply(self, x: Array) -> Array:
        """Apply K + Δ."""
        n = len(self.change.size)
        image = self.space.kept.apply(x).reshape(-1, n)
        return self.change.times(x.reshape(-1, n), 1.0, image).reshape(-1, 1)

    def coarse(self, load: Array) -> Array:
        """Solve in the space."""
        self.space.hold(self.change)
        return self.space.prolong(self.space.matrix.solve(self.space.restrict(load)), load)

    def patches(self, load: Array) -> Array:
        """Apply the cycle."""
        return self.space.kept.precondition(load)

    def balanced(self, load: Array) -> Array:
        """Leave out the fixed unknowns."""
        return self.space.kept.balanced(load)


class RegionSpace(abc.ABC):
    """Functions whose coefficients are their values in I, and some more on the last rank.

    Args:
        part: Ω₁.
        inspected: K.
        layers: The layers of cells around Ω₁ whose unknowns are in I too.
        room: The number of those further coefficients. Their block of the matrix is the identity.

    Attributes:
        kept: K.
        rows: The owned unknowns in I.
        share: What a factor of its matrix costs, over one of K.
        unit: The size of the form's own matrix over that of K. The space's matrices have it.
        matrix: That of the latest `hold`.

    Note:
        The constructor and the methods are collective.
    """

    matrix: ReducedMatrix

    def __init__(self, part: RegionTerms, inspected: Inspected, layers: int, room: int) -> None:
        self.part, self.inspected = part, inspected
        self.kept = kept = inspected.operator
        self.unit = abs(kept.scale)
        inside = part.mesh.unknowns(part.mesh.widened(part.cells, layers))
        self._outside = kept.free & ~inside
        self.rows = np.flatnonzero(kept.free & inside)
        comm, ranges = part.comm, rank_ranges(part.comm, len(self.rows))
        self.share = float(ranges[-1] / total(comm, len(kept.free)))
        self._numbers = np.full(len(kept.free), -1)
        self._numbers[self.rows] = ranges[comm.rank] + np.arange(len(self.rows))
        self._further = ranges[-1] + np.arange(room)
        self._own_further = self._further[: room * (comm.rank == comm.size - 1)]
        near = kept.entries(inside.reshape(-1, inspected.nodes.components).any(axis=1))
        inner, entries = places_of(near, self._numbers)
        changed, self._changed = places_of(part.kept, self._numbers)
        self._places = [changed, inner, Sparsity(self._own_further, self._own_further)]
        #: The entries for all places but the first, which are those of Δ.
        self._entries = [near.blocks.ravel()[entries], np.ones(len(self._own_further))]
        self._rim = self.rows[kept.apply(inspected.irregular * self._outside)[self.rows, 0] != 0]
        self._held: BlockMatrix | None = None

    def new_matrix(self, *, symmetric: bool) -> ReducedMatrix:
        """Return one with the sparsity of this space."""
        size = len(self.rows) + len(self._own_further)
        return ReducedMatrix(self.part.comm, size, self._places, symmetric)

    def entries(self, change: BlockMatrix) -> Array:
        """Return those of such a matrix for K + Δ."""
        entries = np.concatenate([change.blocks.ravel()[self._changed], *self._entries], axis=None)
        entries *= self.unit
        return entries

    def hold(self, change: BlockMatrix) -> None:
        """Let `matrix` be that of K + Δ."""
        if change is not self._held:
            self._held = None
            self.matrix.set(self.entries(change))
            self._held = change

    @abc.abstractmethod
    def restrict(self, load: Array) -> Array:
        """Apply a load to the functions, in the unit of the matrices."""

    @abc.abstractmethod
    def prolong(self, coefficients: Array, load: Array) -> Array:
        """Return the owned values of the solution for a load, given its coefficients."""


class Elimination(RegionSpace):
    """The exact space, kept as a factor of K_EE. `symmetric` says whether every Δ is.

    Raises:
        Stalled: If K_EE is not definite, or the Schur complement would cost too much.
    """

    def __init__(self, part: RegionTerms, inspected: Inspected, *, symmetric: bool) -> None:
        super().__init__(part, inspected, 0, 1)  # with one idle coefficient, Ω₁ may be empty
        kept, comm, nodes = self.kept, part.comm, inspected.nodes
        rim = np.concatenate(comm.allgather(self._numbers[self._rim]))
        if not inspected.costs.allows_dense(comm, len(rim)):
            raise Stalled("has too many unknowns on the rim of Ω₁")
        self.share = max(self.share, inspected.costs.share_of_dense(len(rim)))
        self._dofs, matrix = (whole := kept.entries()).symmetric_part()
        outside = self._dofs.with_ghosts(self._outside[:, 0])

        # K_EI, with a column for each unknown of the rim.
        self._own_rim = np.searchsorted(rim, self._numbers[self._rim])
        columns = np.full(len(kept.free), -1)
        columns[self._rim] = self._own_rim
        at = np.flatnonzero((columns := self._dofs.with_ghosts(columns)) >= 0)
        links = matrix[at].tocoo()
        entries = links.data * outside[links.col], (links.col, columns[at][links.row])
        loads = scipy.sparse.csr_array(entries, (len(outside), len(rim)))
        loads.eliminate_zeros()

        x = whole.columns.with_ghosts(nodes.x[: nodes.index.owned])
        no_mass = scipy.sparse.csr_array(matrix.shape)
        dissection = Dissection(self._dofs, matrix, no_mass, outside, x, nodes.components)
        self._factor = dissection.plan(loads).factor(0.0, keep=True)
        if self._factor.negative:
            raise Stalled("needs a definite matrix")
        if (lower := self._factor.flexibility) is not None:
            self._places.append(Sparsity(rim.repeat(len(rim)), np.tile(rim, len(rim))))
            self._entries.append(-lower - np.tril(lower, -1).T)
        self._rim_rows = np.searchsorted(self.rows, self._rim)
        self._latest: tuple[Array, Forward] | None = None
        self.matrix = self.new_matrix(symmetric=symmetric)

    def _forward(self, load: Array) -> Forward:
        """Substitute forwards for ℓ_E, unless that is the latest one."""
        load, latest = load * self._outside, self._latest
        if latest is None or total(self.part.comm, not np.array_equal(load, latest[0])):
            latest = self._latest = load, self._factor.forward(self._dofs.as_parts(load))
        return latest[1]

    def restrict(self, load: Array) -> Array:
        """Return ℓ_I - K_IE K_EE⁻¹ ℓ_E."""
        reduced = np.append(load[self.rows, 0], 0 * self._own_further)
        reduced[self._rim_rows] -= self._forward(load).reactions[self._own_rim, 0]
        return self.unit * reduced

    def prolong(self, coefficients: Array, load: Array) -> Array:
        """Return u_I, and u_E = K_EE⁻¹ (ℓ_E - K_EI u_I)."""
        on_rim = np.concatenate(self.part.comm.allgather(coefficients[self._rim_rows]))
        values = self._factor.backward(self._forward(load), -on_rim[:, None])[: len(load)]
        values[self.rows, 0] = coefficients[: len(self.rows)]
        return values
