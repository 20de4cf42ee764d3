"""Making Ω₁ larger."""

from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.solve.region.cells import Cells

#: Ω₁ may grow to this share of the cells. Beyond it, Newton's method on all of them is as fast.
LARGEST_SHARE = 0.3
#: By the dimension, the layers of fine cells that it takes in advance.
_LAYERS = {1: 6, 2: 6, 3: 1}


def grown(mesh: Cells, cells: Array, unknowns: Array) -> Array | None:
    """Add the cells around some owned unknowns; None if none is new, or too many. Collective."""
    added, found = mesh.having(unknowns), None
    for _ in range(_LAYERS[mesh.dim]):
        added = mesh.widened(added)
        if mesh.share(cells | added) > LARGEST_SHARE:
            break
        found = cells | added
    return found if found is not None and mesh.share(found) > mesh.share(cells) else None
