"""The largest eigenvalues θ of B x = θ A x, by Lanczos's method in blocks.

A is positive and gives the inner product, so B may be singular, as a mass can be, or indefinite, as
a geometric stiffness is. Each block is made orthogonal to all earlier ones.
"""

from collections.abc import Iterator
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
import scipy.linalg

from felod_dolfinx.dynamics.subspace import orthonormal
from felod_dolfinx.linalg.cg import Product
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.parallel import from_root, total

#: A new function counts if it has kept this share of its energy.
_NEW = 1e-20
#: The Ritz pairs are found again each time the space has grown by this factor.
_GROWTH = 1.06


@dataclass(frozen=True)
class KrylovPairs:
    """Ritz pairs, orthonormal in A.

    Attributes:
        values: The θ, descending.
        residuals: Each lies within so much of an eigenvalue.
        largest: The largest size of any θ in the space.
        rows, coefficients: The functions of the space as rows, and a column for each pair.
    """

    values: Array
    residuals: Array
    largest: float
    rows: Array
    coefficients: Array

    def vectors(self, count: int) -> Array:
        """Return the first of them as columns."""
        return self.rows.T @ self.coefficients[:, :count]  # type: ignore[no-any-return]


def lanczos(
    comm: MPI.Comm, A: Product, B: Product, solve: Product, loads: Array, count: int
) -> Iterator[KrylovPairs]:
    """Give so many pairs from ever larger spaces, until none grows. Collective.

    Args:
        comm: The ranks.
        A: Gives this rank's part of its product with columns of values.
        B: Likewise.
        solve: Gives the values A⁻¹ ℓ for such parts.
        loads: The first block is made of the responses to these.
        count: How many. The last space may have fewer.
    """
    width = loads.shape[1]
    rows, size, due = np.empty((4 * count + 8 * width, len(loads))), 0, count
    projected, new, last = np.empty((0, 0)), solve(loads), 0
    new = new @ comm.bcast(orthonormal(total(comm, new.T @ A(new))))  # these are nearly parallel
    while True:
        # W -= Q Qᵀ A W, and W = Q' R.
        known, image = rows[:size], A(new)
        parts = total(comm, known @ image)
        gram = total(comm, new.T @ image) - parts.T @ parts
        new -= known.T @ parts
        sizes = gram.diagonal() + (projected[:, last:] ** 2).sum(axis=0) if size else 0.0
        is_new = gram.diagonal() > _NEW * sizes
        mixtures = comm.bcast(orthonormal(gram * np.outer(is_new, is_new)))
        if size and (size >= due or mixtures.shape[1] == 0):
            values, vectors, largest = from_root(comm, lambda: _largest(projected, count))  # noqa: B023
            residuals = np.linalg.norm(mixtures.T @ gram @ vectors[last:], axis=0)
            yield KrylovPairs(values, residuals, largest, known, vectors)
            due = int(_GROWTH * size)
        if mixtures.shape[1] == 0:
            return
        before, last, size, block = last, size, size + mixtures.shape[1], new @ mixtures
        if size > len(rows):
            rows = np.concatenate([rows, np.empty_like(rows)])
        rows[last:size] = block.T
        # Qᵀ B Q has blocks on three diagonals. What else A⁻¹ B Q' has of Q is round-off.
        loads = B(block)
        near = total(comm, rows[before:size] @ loads)
        projected = np.pad(projected, (0, size - last))
        projected[before:, last:], projected[last:, before:] = near, near.T
        new = solve(loads) - rows[before:size].T @ near


def _largest(matrix: Array, count: int) -> tuple[Array, Array, float]:
    values, vectors = scipy.linalg.eigh(matrix, driver="evd", check_finite=False)
    return values[::-1][:count], vectors[:, ::-1][:, :count], np.abs(values).max()
