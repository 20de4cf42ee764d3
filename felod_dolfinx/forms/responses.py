"""K + Δ, where K is kept with its preconditioner M and Δ lives in Ω₁, and a space S to solve it in.

The compact basis has far too many functions for a factor in every step. But what happens in Ω₁
reaches the rest only through Γ, and in few ways. So the coarse functions W here are the multiscale
solutions that the steps so far have needed, cut off near Γ. With Wᵀ K W = I, the matrix is

    [ K_II + Δ   K_IE W ]      I: the free unknowns in and around Ω₁,
    [ Wᵀ K_EI    I      ],     E: the other free ones.

Once the residual r is orthogonal to S, the error has at most the energy r·M r / λ. The least λ is
that of an empty Ω₁, since any terms of positive energy there can only raise it. So one calibration,
with Ω₁ all but empty, serves every Δ.
"""

import functools

import numpy as np

from felod_dolfinx.forms.kept import Prepared
from felod_dolfinx.forms.region import RegionTerms
from felod_dolfinx.linalg.blocks import BlockMatrix
from felod_dolfinx.linalg.cg import Deflated
from felod_dolfinx.linalg.error_bound import BoundedCG, Stalled
from felod_dolfinx.linalg.fixed_pattern import ReducedMatrix, Sparsity, places_of
from felod_dolfinx.linalg.span import Span
from felod_dolfinx.linalg.symmetry import asymmetry
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.exceptions import IndefiniteError, SolverError
from felod_dolfinx.runtime.parallel import rank_ranges, total

#: The most coarse functions, and how many of the latest results are kept when they run out.
_ROOM, _KEPT = 32, 20
#: So many of those go on to a larger Ω₁.
_INHERITED = 6
#: By the dimension, the layers of cells around Ω₁ whose unknowns are in I too. They keep λ near
#: that of K where Γ cuts stiff grains.
_RIM = {1: 4, 2: 4, 3: 1}
#: The share of K₁ that stays in the calibration, so that its matrix is regular.
_LEFT = 1e-4
#: Below this λ, that share is what holds a part of the body. Each Δ then needs its own calibration.
_HELD = 30 * _LEFT
_MOST_STEPS = 200
#: Where less is left of a diagonal entry, K + Δ would show the round-off of K.
_CANCELLED = 1e-11


class Changed(Deflated):
    """K + Δ, preconditioned by M and a solve in S. The methods are collective."""

    def __init__(self, space: "Responses", change: BlockMatrix) -> None:
        super().__init__(space.kept.comm)
        self.space = space
        self.change = change
        self._components = len(change.size)

    @functools.cached_property
    def diagonal(self) -> Array:
        """This rank's part of the diagonal."""
        return self.space.diagonal + self.change.diagonal.ravel() * self.space.kept.free[:, 0]  # type: ignore[no-any-return]

    def of_change(self, x: Array) -> Array:
        """Return Δ x."""
        return self.change.times(x.reshape(-1, self._components)).reshape(-1, 1)

    def apply(self, x: Array) -> Array:
        """Apply K + Δ."""
        image = self.space.kept.apply(x)
        image += self.of_change(x)
        return image

    def coarse(self, load: Array) -> Array:
        """Solve in S."""
        return self.space.solve(self.change, load)

    def patches(self, load: Array) -> Array:
        """Apply M."""
        return self.space.kept.precondition(load)

    def balanced(self, load: Array) -> Array:
        """Leave out the fixed unknowns."""
        return self.space.kept.balanced(load)

    def calibrated(self, least: float = 0.0) -> BoundedCG:
        """Run the calibration, unless it shows a λ below `least`."""
        irregular = self.space.irregular
        return BoundedCG(self, self.diagonal, irregular, _MOST_STEPS, self._components, least=least)


class Responses:
    """The space S. Its coefficients are the values in I, and on the last rank those of W.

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

    def __init__(self, part: RegionTerms, prepared: Prepared, *, symmetric: bool) -> None:
        self.part = part
        self.kept = kept = prepared.operator
        self.diagonal = kept.diagonal
        self.irregular = prepared.irregular
        self.unit = abs(kept.scale)
        self.prepared = prepared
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

    @functools.cached_property
    def _cg_of_empty(self) -> BoundedCG | None:
        """That with Ω₁ all but empty and no coarse function, if it serves every Δ."""
        bare = Responses(self.part, self.prepared, symmetric=True)
        try:
            return Changed(bare, self.part.weakened(_LEFT)).calibrated(least=_HELD)
        except (Stalled, SolverError, IndefiniteError):  # terms on Γ may need those inside it
            return None

    def cg(self, system: Changed) -> BoundedCG:
        """Return the iteration on K + Δ."""
        if self._cg_of_empty is None:
            return system.calibrated()
        return self._cg_of_empty.for_system(system, system.diagonal)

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


class RegionChanges:
    """Follows the form a from the kept matrix K, while it can. The methods are collective.

    Attributes:
        system: K + Δ at the latest `update`.
        is_changed: Whether Δ is not zero.
    """

    def __init__(self, space: Responses) -> None:
        self._space = space
        self._part = part = space.part
        self._beyond = part.terms.read_beyond(part.cells, part.statement.given_form)
        self.system = Changed(space, part.weakened(1.0))
        self.is_changed = False
        self._cg: BoundedCG | None = None

    def update(self) -> bool:
        """Assemble Δ, and tell whether K + Δ is the present matrix and symmetric."""
        part = self._part
        # Terms on points and ridges stay in K, so with them nothing may change.
        if part.terms.are_told:
            is_kept = part.values.is_current_at(self._beyond)
        else:
            is_kept = part.values.is_current()
        if total(part.comm, not is_kept):
            return False
        change = part.change(part.form)
        if not total(part.comm, (change.blocks != self.system.change.blocks).any()):
            return True
        if total(part.comm, not self._is_sound(change)):
            return False
        self.system = Changed(self._space, change)
        self.is_changed = bool(total(part.comm, change.blocks.any()))
        self._cg = None
        return True

    def _is_sound(self, change: BlockMatrix) -> bool:
        """Tell whether this rank's rows of Δ are finite and symmetric, and leave a diagonal."""
        space, n = self._space, len(change.size)
        before = space.diagonal.clip(np.abs(self._part.kept.diagonal.ravel()))
        added = change.diagonal.ravel()
        uneven = asymmetry(
            lambda x: change.times(x.reshape(-1, n)).reshape(-1, 1),
            lambda x: change.transposed_times(x.reshape(-1, n)).reshape(-1, 1),
            before + np.abs(added),
            space.irregular,
        )
        is_sound = (uneven <= 1) & (before + added >= _CANCELLED * before)
        return bool(is_sound[space.kept.free[:, 0]].all())

    def learn(self, step: Array) -> None:
        """Let the space hold the change from one solution to the next."""
        self._space.add(step)
        self._space.remember(step)

    def cg(self) -> BoundedCG:
        """Return the iteration on the present matrix."""
        if self._cg is None:
            space, system = self._space, self.system
            if self.is_changed:
                self._cg = space.cg(system)
            else:
                self._cg = space.prepared.cg.for_system(system, system.diagonal)
        return self._cg
