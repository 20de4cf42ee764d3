"""The meshes and coefficients of the paper's examples."""

from collections.abc import Callable

import dolfinx
import numpy as np
from drawing import COMM

import felod_dolfinx as felod


def unit_square(cells: int) -> dolfinx.mesh.Mesh:
    """Return the unit square with the diagonal that reproduces the paper's ideal errors."""
    return dolfinx.mesh.create_unit_square(
        COMM, cells, cells, diagonal=dolfinx.mesh.DiagonalType.left
    )


def l_shape(cells: int) -> dolfinx.mesh.Mesh:
    """Return the unit square without its lower right quarter."""
    square = unit_square(cells)
    kept = dolfinx.mesh.locate_entities(
        square, 2, lambda x: (x[0] < 0.5 + 1e-9) | (x[1] > 0.5 - 1e-9)
    )
    centres = dolfinx.mesh.compute_midpoints(square, 2, kept)
    return dolfinx.mesh.create_submesh(
        square, 2, kept[(centres[:, 0] < 0.5) | (centres[:, 1] > 0.5)]
    )[0]


def oscillating(epsilon: float) -> Callable[[np.ndarray], np.ndarray]:
    """Return the coefficient of Example 1."""

    def coefficient(x: np.ndarray) -> np.ndarray:
        sines, cosine = (
            2 + 1.8 * np.sin(2 * np.pi * x[:2] / epsilon),
            2 + 1.8 * np.cos(2 * np.pi * x[1] / epsilon),
        )
        return sines[0] / cosine + sines[1] / sines[0]

    return coefficient


def random_field(cells: int, seed: int) -> felod.Grid:
    """Return the log-normal field of Example 2; a small grid gets a longer correlation."""
    length = max(0.01, 4 / cells)
    return felod.lognormal_field((cells, cells), variance=1.5, lengths=(length, length), seed=seed)


def _channel_rows(cells: int) -> tuple[int, int]:
    return cells // 3, cells - 1 - cells // 3


def channel_field(cells: int = 32, *, channels: bool = True) -> felod.Grid:
    """Return Example 3's medium, built from its description, with 16 pixels to a coarse cell.

    Each coarse square holds a square inclusion a quarter of its width. Two rows of squares hold,
    instead, a channel made of small rectangles that step up and down.
    """
    square = np.ones((16, 16))
    square[6:10, 6:10] = 8e4
    values = np.tile(square, (cells, cells))
    for row in _channel_rows(cells) if channels else ():
        values[:, 16 * row : 16 * row + 16] = 1.0
        for number, start in enumerate(range(16, 16 * cells - 16, 8)):
            low = 16 * row + (5, 7, 9, 7)[(number + row) % 4]
            values[start : start + 9, low : low + 2] = 1e5
    return felod.Grid(values)


def channel_region(cells: int) -> felod.Region:
    """Return the two rows of coarse cells that hold the channels."""
    return felod.in_boxes(
        [[[0, row / cells], [1, (row + 1) / cells]] for row in _channel_rows(cells)]
    )
