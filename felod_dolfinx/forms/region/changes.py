"""A linear form whose coefficients change in Ω₁ alone, as in a design loop over one detail."""

import numpy as np

from felod_dolfinx.forms.region.space import Changed, RegionSpace
from felod_dolfinx.linalg.blocks import BlockMatrix
from felod_dolfinx.linalg.error_bound import BoundedCG
from felod_dolfinx.runtime.parallel import total

#: Where less is left of a diagonal entry, K + Δ would show the round-off of K.
_CANCELLED = 1e-11


class RegionChanges:
    """Follows the form a from the kept matrix K, while it can. The methods are collective.

    Attributes:
        system: K + Δ at the latest `update`.
        is_changed: Whether Δ is not zero.
    """

    def __init__(self, space: RegionSpace) -> None:
        self._space = space
        self._part = part = space.part
        self._beyond = part.terms.read_beyond(part.cells, part.statement.given_form)
        self._rows = np.flatnonzero(
            part.mesh.unknowns(part.cells) & (space.irregular[: part.kept.diagonal.size] != 0)
        )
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
        kept, n = self._part.kept, len(change.size)
        x = self._space.irregular[: kept.columns.owned * n].reshape(-1, n)
        excess = change.times(x) - change.transposed_times(x)
        rows = self._rows
        before = np.abs(self._space.diagonal[rows]).clip(np.abs(kept.diagonal.ravel()[rows]))
        added = change.diagonal.ravel()[rows]
        is_symmetric = np.abs(excess.ravel()[rows]) <= 1e-11 * (before + np.abs(added))
        return bool((is_symmetric & (before + added >= _CANCELLED * before)).all())

    def cg(self) -> BoundedCG:
        """Return that of the present matrix."""
        if self._cg is None:
            space, system = self._space, self.system
            if self.is_changed:
                self._cg = space.cg(system)
            else:
                self._cg = space.cg_of_kept().for_system(system, system.diagonal)
        return self._cg
