"""Neighbouring cells in a grid of indices."""

import numpy as np

from felod_dolfinx.runtime.arrays import Array


def beside_faces(axis: int) -> tuple[tuple[slice, ...], tuple[slice, ...]]:
    """Return the index of the cells before the inner faces along an axis, and of those beyond."""
    others = (slice(None),) * axis
    return (*others, slice(-1)), (*others, slice(1, None))


def steps_between(cells: Array, shape: tuple[int, ...]) -> Array:
    """Return the steps from one row of flat indices to a second, with a row for each axis."""
    return np.subtract(*(np.unravel_index(row, shape) for row in cells[::-1]))  # type: ignore[no-any-return]


def are_neighbours(cells: Array, shape: tuple[int, ...]) -> Array:
    """Tell for two rows of flat indices whether they differ by one step along one axis."""
    return np.abs(steps_between(cells, shape)).sum(axis=0) == 1  # type: ignore[no-any-return]
