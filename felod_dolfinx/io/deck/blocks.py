"""Block-centred grids: where they differ from corner points, and Eclipse's formulas for them."""

import numpy as np

from felod_dolfinx.io.deck.contents import Contents
from felod_dolfinx.io.deck.overlaps import Overlaps
from felod_dolfinx.io.deck.rock import Rock
from felod_dolfinx.models.volumes.neighbours import beside_faces
from felod_dolfinx.runtime.exceptions import warn


def warn_of_mismatch(contents: Contents, rock: Rock) -> None:
    """Say so if a deck's blocks do not fit together, as simulators then differ."""
    arrays, geometry, active = contents.arrays, rock.geometry, rock.active
    given = np.stack([arrays[name] for name in ("DX", "DY", "DZ")], axis=-1)
    shifts = np.nan_to_num(arrays["TOPS"] - geometry.depths[..., 0, 0, 0])
    faults = {
        "their faces do not match": not geometry.faces_match(active),
        "their widths do not line up": not np.allclose(geometry.sizes[active], given[active], 1e-4),
        "TOPS leaves gaps between the layers": (np.abs(shifts[active]) > geometry.slack).any(),
    }
    if found := [fault for fault, holds in faults.items() if holds]:
        warn(
            f"{contents.path}: the blocks do not fit together: {', and '.join(found)}. As in OPM "
            "Flow, they are stacked on pillars and joined where they overlap. Add OLDTRAN to join "
            "neighbours over their whole faces, as Eclipse does."
        )


def block_faces(contents: Contents, rock: Rock, axis: int) -> Overlaps:
    """Join all active neighbours along i (0) or j (1), by the formulas of OLDTRAN.

    With the lengths d along the axis and the net areas A across it,

        T = (d₂A₁ + d₁A₂) / (d₁ + d₂) · dip / (d₁/2k₁ + d₂/2k₂),

    where dip is the square of the centres' horizontal distance over their whole distance.
    """
    near, far = beside_faces(axis)
    numbers = np.arange(rock.active.size, dtype=np.int32).reshape(rock.active.shape)
    both = rock.active[near] & rock.active[far]
    cells = np.array([numbers[near][both], numbers[far][both]])
    sizes = np.array([contents.arrays[name].ravel()[cells] for name in ("DX", "DY", "DZ")])
    lengths, net = sizes[axis], rock.net.ravel()[cells]
    area = (lengths[::-1] * net * sizes.prod(axis=0) / lengths).sum(axis=0) / lengths.sum(axis=0)
    drop = np.subtract(*rock.depths.ravel()[cells])
    dip = 1 / (1 + (drop / lengths.mean(axis=0)) ** 2)
    return Overlaps(cells, 2 * area * dip / lengths / net)  # NTG is applied to all faces later
