"""The terms on Γ, one facet at a time, whether or not the two fine meshes match.

Each piece of Γ lies in one fine cell of Ω₁ and one of Ω₂. Joining it to those cells' far corners
gives two cells that do match on it. A function is linear on them as it is on the true cells, and
their heights over Γ are the same. So the UFL forms on such pairs give the true terms.
"""

import numpy as np

from felod_dolfinx.mesh import simplex
from felod_dolfinx.mesh.construct import serial_mesh
from felod_dolfinx.models.ipcdg.forms import Forms, Penalty
from felod_dolfinx.runtime.arrays import Array


def area_shares(corners: Array, opposite: Array, pieces: Array) -> Array:
    """Return the share that each piece has of its facet on each side; see `facet_matrices`."""
    return np.abs(np.linalg.det(_on_pairs(corners, opposite, pieces)[1]))


def _on_pairs(corners: Array, opposite: Array, pieces: Array) -> tuple[Array, Array]:
    """Return the points of each pair, and the maps from the true cells' values to the pair's."""
    count, _, size, dim = corners.shape
    far = np.take_along_axis(corners, opposite[:, :, None, None], axis=2)
    cells = np.concatenate([pieces[:, None].repeat(2, axis=1), far], axis=2)
    slopes = simplex.gradients(corners.reshape(-1, size, dim)).reshape(corners.shape)
    # λ(x) = λ(far corner) + ∇λ · (x - far corner).
    weights = np.eye(size)[opposite][:, :, None] + (cells - far) @ slopes.mT
    points = np.concatenate([pieces, far[:, :, 0]], axis=1) - pieces[:, :1]
    return points, np.where(np.abs(weights) < 1e-13, 0.0, weights)


def facet_matrices(
    corners: Array, opposite: Array, coefficient: Array, pieces: Array, penalty: Penalty
) -> Array:
    """Return the interface terms of each piece of Γ, on the corners of its two cells.

    Args:
        corners: Those of the two cells, the one of Ω₁ first.
        opposite: The corner of each that is not on Γ.
        coefficient: Its row of the coefficient.
        pieces: The corners of each piece, or none if it is the whole facet of both cells.
        penalty: The interface terms.
    """
    count, _, size, dim = corners.shape
    blocks, numbers = np.zeros((count, 2 * size, 2 * size)), np.arange(2 * count)
    if count == 0:
        return blocks
    matches = pieces.size == 0
    pieces = (
        simplex.facet_corners(corners[:, 0], numbers[:count], opposite[:, 0]) if matches else pieces
    )
    points, weights = _on_pairs(corners, opposite, pieces)
    cells = (
        np.array([[*range(dim), dim], [*range(dim), size]])
        + (dim + 2) * numbers[:count, None, None]
    )
    # The paper's h is that of the smaller facet, as coercivity needs.
    shares = None if matches else np.abs(np.linalg.det(weights)).max(axis=1).repeat(2)
    forms = Forms(
        serial_mesh(points.reshape(-1, dim), cells.reshape(-1, size)),
        numbers % 2 == 0,
        coefficient.reshape(2 * count, -1),
        penalty,
        cells=numbers[:0],
        facets=np.column_stack([numbers, 0 * numbers + dim]).reshape(-1, 4),
        shares=shares,
    )
    entries = forms.assemble(
        np.arange(2 * count * size).reshape(-1, size), 2 * count * size
    ).tocoo()
    blocks[entries.row // (2 * size), entries.row % (2 * size), entries.col % (2 * size)] = (
        entries.data
    )
    to_pair = np.zeros(blocks.shape)
    to_pair[:, :size, :size], to_pair[:, size:, size:] = np.swapaxes(
        weights.round() if matches else weights, 0, 1
    )
    return to_pair.mT @ blocks @ to_pair
