"""The test of a matrix's symmetry."""

from collections.abc import Callable

import numpy as np

from felod_dolfinx.runtime.arrays import Array

type Product = Callable[[Array], Array]
#: What round-off explains of a difference, where the diagonal is one.
_ROUND_OFF = 1e-11


def asymmetry(times: Product, transposed_times: Product, diagonal: Array, x: Array) -> Array:
    """Compare A x with Aᵀ x row by row, with the diagonal scaled to one. Collective.

    Args:
        times: Applies A to a column of owned rows.
        transposed_times: Applies Aᵀ.
        diagonal: The owned entries of A's, or their size.
        x: A column of irregular values, and zero in the rows that do not count.

    Returns:
        Each row's difference over what round-off explains. It is not finite where A is not.
    """
    with np.errstate(invalid="ignore"):
        scale = (x != 0) / np.sqrt(np.where(diagonal == 0, 1.0, np.abs(diagonal)))[:, None]
        image, other = (scale * product(scale * x) for product in (times, transposed_times))
        return np.abs(image - other)[:, 0] / (_ROUND_OFF * (1 + np.abs(image[:, 0])))  # type: ignore[no-any-return]
