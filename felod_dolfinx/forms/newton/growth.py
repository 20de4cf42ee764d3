"""Making Ω₁ larger, as long as that pays."""

from felod_dolfinx.forms.region.cells import CellMasks
from felod_dolfinx.runtime.arrays import Array

#: Ω₁ may grow to this share of the cells. Beyond it, Newton's method on all of them is as fast.
LARGEST_SHARE = 0.3
#: The same where a weak defect stays outside, so that each solve takes several passes.
LARGEST_WITH_A_REST = 0.12
#: By the dimension, the layers of fine cells that it takes in advance.
_LAYERS = {1: 6, 2: 6, 3: 1}


def grown(mesh: CellMasks, cells: Array, unknowns: Array, most: float) -> Array | None:
    """Add the cells around some owned unknowns, up to a share. Collective.

    Returns:
        The new mask, or None if no cell is new or even the nearest ones are too many.
    """
    added, found = mesh.having(unknowns), None
    for _ in range(_LAYERS[mesh.dim]):
        added = mesh.widened(added)
        if mesh.share(cells | added) > most:
            break
        found = cells | added
    return found if found is not None and mesh.share(found) > mesh.share(cells) else None


class Account:
    """Weighs the work in Ω₁ against that on the whole mesh, in Newton steps there.

    No clock is read, so the choice is the same in every run and on every rank.
    """

    #: What a solve would take on the whole mesh, and the most that can be saved up.
    _SOLVE, _MOST = 3.0, 9.0
    #: The work outside Ω₁: a residual with a few cycles, and a calibration or a new K.
    _PASS, _SETUP = 0.15, 0.5

    def __init__(self) -> None:
        self._credit = 1.0

    @property
    def is_spent(self) -> bool:
        """Whether the whole mesh would have been the faster."""
        return self._credit < 0

    def earn(self) -> None:
        """Begin a solve."""
        self._credit = min(self._credit + self._SOLVE, self._MOST)

    def pay_for_pass(self) -> None:
        """Count a true residual."""
        self._credit -= self._PASS

    def pay_for_newton(self, steps: int, share: float) -> None:
        """Count so many steps in a share of the unknowns, and the factor that starts them."""
        self._credit -= (steps + 1) * share

    def pay_for_setup(self, share: float) -> None:
        """Count a new Ω₁, or a new K."""
        self._credit -= self._SETUP + share
