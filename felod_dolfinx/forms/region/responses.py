"""A space of Ω₁'s unknowns and a few responses of the rest of the body.

The compact basis has far too many functions for a factor in every step. But what happens in Ω₁
reaches the rest only through Γ, and in few ways. So the coarse functions W here are the multiscale
solutions that the steps so far have needed, cut off near Γ. With Wᵀ K W = I, the matrix is

    [ K_II + Δ   K_IE W ]      I: the free unknowns in and around Ω₁,
    [ Wᵀ K_EI    I      ],     E: the other free ones.
"""

import numpy as np

from felod_dolfinx.forms.kept import BlockOperator, Prepared
from felod_dolfinx.forms.region.matrix import ReducedMatrix, Sparsity, places_of
from felod_dolfinx.forms.region.part import RegionTerms
from felod_dolfinx.forms.region.space import RegionSpace
from felod_dolfinx.linalg.blocks import BlockMatrix
from felod_dolfinx.linalg.error_bound import BoundedCG
from felod_dolfinx.linalg.span import Span
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.parallel import rank_ranges

#: The most coarse functions, and how many of the latest results are kept when they run out.
_ROOM, _KEPT = 32, 20
#: So many of those go on to a larger Ω₁.
_INHERITED = 6
#: By the dimension, the layers of cells around Ω₁ whose unknowns are in I too. They keep λ near
#: that of K where Γ cuts stiff grains.
_RIM = {1: 4, 2: 4, 3: 1}


class Responses(RegionSpace):
    """The space. Its coefficients are the values in I, and on the last rank those of W.

    Args:
        part: Ω₁.
        prepared: K with M.
        symmetric: Whether every Δ is.

    Attributes:
        rows: The owned unknowns in I.
        share: That of I in all unknowns.
        unit: The size of the form's own matrix over that of K. The reduced matrices have it.

    Note:
        The constructor and the methods are collective.
    """

    kept: BlockOperator

    def __init__(self, part: RegionTerms, prepared: Prepared, *, symmetric: bool) -> None:
        self.part = part
        self.kept = kept = prepared.operator
        self.diagonal = kept.diagonal
        self.irregular = prepared.irregular
        self.unit = abs(kept.scale)
        self._prepared = prepared
        self._symmetric = symmetric
        inside = part.mesh.unknowns(part.mesh.widened(part.cells, _RIM[part.mesh.dim]))
        self._outside = kept.free & ~inside
        self.rows = np.flatnonzero(kept.free & inside)
        self._span = Span(kept, len(kept.free), _ROOM)
        self._results: list[Array] = []

        comm = part.comm
        ranges, self._last = rank_ranges(comm, len(self.rows)), comm.size - 1
        self.share = float(ranges[-1] / (kept.matrix.columns.global_size * len(kept.matrix.size)))
        numbers = np.full(len(kept.free), -1)
        numbers[self.rows] = ranges[comm.rank] + np.arange(len(self.rows))
        inner, entries = places_of(kept.matrix, numbers)
        self._inner = kept.matrix.blocks.ravel()[entries]
        changed, self._changed = places_of(part.kept, numbers)
        # Only the outermost unknowns meet the coarse functions.
        self._outermost = self.rows[kept.apply(self.irregular * self._outside)[self.rows, 0] != 0]
        self._border = np.zeros((len(self._outermost), _ROOM))
        coarse = ranges[-1] + np.arange(_ROOM)
        self._own_coarse = coarse[: _ROOM * (comm.rank == self._last)]
        border = Sparsity(
            numbers[self._outermost].repeat(_ROOM), np.tile(coarse, len(self._outermost))
        )
        corner = Sparsity(self._own_coarse, self._own_coarse)
        self._places = [inner, changed, border, Sparsity(*border[::-1]), corner]
        self.matrix = self.new_matrix()
        self._held: BlockMatrix | None = None

    # The matrix ----------------------------------------------------------------------------------

    def new_matrix(self) -> ReducedMatrix:
        """Return one with the sparsity of this space."""
        size = len(self.rows) + len(self._own_coarse)
        return ReducedMatrix(self.part.comm, size, self._places, self._symmetric)

    def entries(self, change: BlockMatrix) -> list[Array]:
        """Return those of such a matrix for K + Δ."""
        changed, corner = change.blocks.ravel()[self._changed], np.ones(len(self._own_coarse))
        groups = self._inner, changed, self._border, self._border, corner
        return [self.unit * each for each in groups]

    def hold(self, change: BlockMatrix) -> None:
        """Let `matrix` be that of K + Δ."""
        if change is not self._held:
            self.matrix.set(self.entries(change))
            self._held = change

    def restrict(self, load: Array) -> Array:
        """Apply a load to the functions, in the unit of the matrices."""
        coarse = self._span.coefficients(load)[: len(self._own_coarse)]
        return self.unit * np.append(load[self.rows, 0], coarse)

    def prolong(self, coefficients: Array) -> Array:
        """Return a function's owned values."""
        coarse = self.part.comm.bcast(coefficients[len(self.rows) :], root=self._last)
        values = self._span.combination(coarse)
        values[self.rows, 0] = coefficients[: len(self.rows)]
        return values

    def solve(self, change: BlockMatrix, load: Array) -> Array:
        """Return the Galerkin solution with K + Δ."""
        self.hold(change)
        return self.prolong(self.matrix.solve(self.restrict(load)))

    def smooth(self, load: Array) -> Array:
        """Apply the preconditioner of K."""
        return self.kept.precondition(load)

    def cg_of_kept(self) -> BoundedCG:
        """Return the check of K."""
        return self._prepared.cg

    def lasting(self) -> "Responses":
        """Return the space of Ω₁'s unknowns alone."""
        return Responses(self.part, self._prepared, symmetric=True)

    # The coarse functions ------------------------------------------------------------------------

    def add(self, values: Array) -> None:
        """Add a function's part outside Ω₁."""
        if self._span.count == _ROOM:
            self._keep_results()
        if (new := self._span.add(values * self._outside)) is not None:
            self._border[:, self._span.count - 1] = self.kept.apply(new)[self._outermost, 0]
            self._held = None

    def remember(self, values: Array) -> None:
        """Note a function of the space as a solve's result, which later ones may resemble."""
        coefficients = self._span.coefficients(self.kept.apply(values * self._outside))
        self._results = [*self._results[1 - _KEPT :], coefficients]

    def _keep_results(self) -> None:
        """Make room, by dropping all but the span of the latest results."""
        results = np.reshape(self._results, (-1, _ROOM)).T
        axes, triangle = np.linalg.qr(results)
        spare = 0, _ROOM - axes.shape[1]
        self._span.keep(axes)
        self._border = np.pad(self._border @ axes, ((0, 0), spare))
        self._results = list(np.pad(triangle.T, ((0, 0), spare)))
        self._held = None

    def inherit(self, other: "Responses") -> None:
        """Take over the latest results of another space."""
        for coefficients in other._results[-_INHERITED:]:
            values = other._span.combination(coefficients)
            self.add(values)
            self.remember(values)
