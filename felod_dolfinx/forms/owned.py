"""A form's matrix on vectors of owned rows: its null space, and the tests that it must pass."""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np

from felod_dolfinx.linalg.cg import Preconditioned
from felod_dolfinx.models.null_space import NullSpace
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.parallel import total

type Product = Callable[[Array], Array]


class OnOwnedRows(Preconditioned):
    """An operator on the free unknowns. The methods are collective.

    Attributes:
        free: Their mask, as a column.
        diagonal: The absolute values on the diagonal there, and zero elsewhere.
    """

    def __init__(
        self, comm: MPI.Comm, free: Array, diagonal: Array, null_space: NullSpace | None
    ) -> None:
        super().__init__(comm)
        self.free = free
        self.diagonal = np.abs(diagonal * free[:, 0])
        self._modes = null_space.basis[: len(free)] if null_space else np.empty((len(free), 0))

    def without_null_space(self, values: Array) -> Array:
        """Return values that are orthogonal to the null space."""
        if self._modes.shape[1] == 0:
            return values
        return values - self._modes @ total(self.comm, self._modes.T @ values)  # type: ignore[no-any-return]

    def asymmetry(self, irregular: Array, times: Product, transposed_times: Product) -> Array:
        """Compare A x with Aᵀ x row by row, with the diagonal scaled to one.

        Returns:
            Each row's difference over what round-off explains. It is not finite where A is not.
        """
        with np.errstate(invalid="ignore"):
            scale = self.free / np.sqrt(np.where(self.diagonal > 0, self.diagonal, 1.0))[:, None]
            image, other = (scale * each(scale * irregular) for each in (times, transposed_times))
            return np.abs(image - other)[:, 0] / (1e-11 * (1 + np.abs(image[:, 0])))  # type: ignore[no-any-return]

    def has_wrong_null_space(self) -> bool:
        """Tell whether one of its vectors has more energy than round-off, or breaks a condition."""
        for mode in self._modes.T[..., None]:
            energy = self.dot(mode, self.apply(mode * self.free))[0]
            size, fixed = (self.dot(mode**2, w)[0] for w in (self.diagonal[:, None], ~self.free))
            if abs(energy) > 1e-13 * size or fixed > 1e-20:
                return True
        return False
