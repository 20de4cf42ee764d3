"""The faces between neighbouring columns of cells, which a throw cuts into pieces.

Two columns meet between two pillars. With s running from one pillar to the other, a cell's top and
its bottom are straight lines z(s), and two cells overlap where both tops lie above both bottoms.
"""

from typing import NamedTuple

import numpy as np

from felod_dolfinx.io.deck.corners import sense_of
from felod_dolfinx.models.volumes.corner_points import CornerPoints, chunks
from felod_dolfinx.models.volumes.neighbours import beside_faces
from felod_dolfinx.runtime.arrays import Array, ranges_of


class Overlaps(NamedTuple):
    """Faces between two active cells each, along one axis.

    Attributes:
        cells: The flat indices of the cell before each face, and of that beyond it, as two rows.
        halves: For both cells, |n·d| / |d|², where n is the face's area vector and d leads from the
            cell's centre to that of its own whole face.
    """

    cells: Array
    halves: Array

    @classmethod
    def of(cls, geometry: CornerPoints, axis: int, cells: Array, areas: Array) -> "Overlaps":
        """Make them from their area vectors."""
        steps = geometry.steps[(*np.unravel_index(cells, geometry.shape), axis)]
        through, squares = np.abs((steps * areas).sum(axis=-1)), (steps**2).sum(axis=-1)
        return cls(cells, np.divide(2 * through, squares, out=0 * squares, where=squares > 0))


def _candidates(before: Array, beyond: Array) -> tuple[Array, Array]:
    """Return the pairs of cells that may overlap, given z by [column, k, pillar, top or bottom]."""
    columns = np.arange(len(before))[:, None]

    def counted(end: int, side: str) -> list[Array]:
        # Complex numbers sort by their real parts first, so that each column is searched alone.
        return [
            np.searchsorted(
                (columns + 1j * beyond[:, :, pillar, 1 - end]).ravel(),
                (columns + 1j * before[:, :, pillar, end]).ravel(),
                side,  # type: ignore[call-overload]
            )
            for pillar in range(2)
        ]

    first, stop = np.minimum(*counted(0, "right")), np.maximum(*counted(1, "left"))
    counts = np.maximum(stop - first, 0)
    return np.arange(len(first)).repeat(counts), ranges_of(first, counts)


def _zero_of(line: Array) -> Array:
    """Return the s at which a line changes its sign, or 0 if it does not between the pillars."""
    start, end = line.T
    return np.divide(start, start - end, out=0 * start, where=start * end < 0)  # type: ignore[no-any-return]


def _outlines(one: Array, other: Array) -> tuple[Array, Array]:
    """Return s and z at six corners of each overlap, given z by [pair, pillar, top or bottom]."""
    low, high = np.zeros(len(one)), np.ones(len(one))
    for room in (one[..., 1] - other[..., 0], other[..., 1] - one[..., 0]):
        low = np.maximum(low, np.where(room[:, 0] < 0, _zero_of(room), 0.0))
        high = np.minimum(high, np.where(room[:, 1] < 0, _zero_of(room), 1.0))
        high[room.max(axis=1) <= 0] = 0.0
    high = np.maximum(low, high)
    # The outline has a kink where the two tops cross, and one where the two bottoms do.
    kinks = [np.clip(_zero_of(one[..., end] - other[..., end]), low, high) for end in range(2)]
    s = np.column_stack([low, kinks[0], high, high, kinks[1], low])
    ends = [0, 0, 0, 1, 1, 1]
    z = [each[:, 0, ends] + s * (each[:, 1, ends] - each[:, 0, ends]) for each in (one, other)]
    return s, np.where(ends, np.minimum(*z), np.maximum(*z))


def lateral_faces(geometry: CornerPoints, active: Array, axis: int) -> Overlaps:
    """Return the faces along i (0) or j (1)."""
    near, far = beside_faces(axis)
    sense, layers = sense_of(geometry.depths), active.shape[2]
    sides = [
        sense * geometry.depths[part].take(end, 3 + axis).reshape(-1, layers, 2, 2)
        for part, end in ((near, 1), (far, 0))
    ]
    numbers = np.arange(active.size, dtype=np.int32).reshape(active.shape)
    rows = np.array(_candidates(*sides))
    cells = np.array([numbers[near].ravel()[rows[0]], numbers[far].ravel()[rows[1]]])
    used = active.ravel()[cells].all(axis=0)
    rows, cells = rows[:, used], cells[:, used]

    areas = np.empty((cells.shape[1], 3))
    for part in chunks(len(areas)):
        s, z = _outlines(
            *(side.reshape(-1, 2, 2)[at[part]] for side, at in zip(sides, rows, strict=True))
        )
        i, j, _ = (index[:, None] for index in np.unravel_index(cells[1, part], active.shape))
        start = geometry.on_pillars(i, j, sense * z)
        end = geometry.on_pillars(i + axis, j + 1 - axis, sense * z)
        # n = ½ Σ xₘ × xₘ₊₁ around the outline.
        points = start - start[:, :1] + s[..., None] * (end - start)
        points -= points[:, :1].copy()
        areas[part] = np.cross(points[:, 1:-1], points[:, 2:]).sum(axis=1) / 2
    meet = areas.any(axis=1)
    return Overlaps.of(geometry, axis, cells[:, meet], areas[meet])
