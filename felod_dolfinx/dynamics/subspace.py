"""A span of fine functions Q, with the Galerkin matrices Qᵀ K Q, Qᵀ M Q and others."""

import itertools
from collections.abc import Iterator

import numba
import numpy as np
import scipy.linalg

from felod_dolfinx.dynamics.pencil import Pencil
from felod_dolfinx.linalg.cholesky.dense import pivoted_root
from felod_dolfinx.runtime.arrays import Array, Sparse
from felod_dolfinx.runtime.parallel import from_root, total

#: The numbers in a chunk of rows, which the cache holds.
_CHUNK = 2**16
#: Functions that add less than this share of their energy to the span are left out.
_DEPENDENT = 1e-12
#: The combinations that are made together for users.
_GROUP = 70
#: The most columns of a symmetric product that one call of BLAS makes.
_PANEL = 72
#: For fewer columns than this, a pass over Q for each is faster than the product of matrices.
_THIN = 4


@numba.njit(cache=True, fastmath={"contract"})
def _rows_times(indptr: Array, indices: Array, data: Array, x: Array, image: Array) -> None:
    for row in range(len(indptr) - 1):
        target = image[row]
        for j in range(np.uint64(len(target))):
            target[j] = 0.0
        for entry in range(np.uint64(indptr[row]), np.uint64(indptr[row + 1])):
            source, value = x[np.uint32(indices[entry])], data[entry]
            for j in range(np.uint64(len(target))):
                target[j] += value * source[j]


def images(matrix: Sparse, x: Array) -> Iterator[tuple[slice, Array]]:
    """Give a CSR matrix times some columns in chunks of rows. Each overwrites the one before."""
    step = max(1, _CHUNK // max(1, x.shape[1]))
    buffer, x = np.empty((min(step, len(x)), x.shape[1])), np.ascontiguousarray(x)
    for start in range(0, len(x), step):
        indptr = matrix.indptr[start : start + step + 1]
        _rows_times(indptr, matrix.indices, matrix.data, x, buffer)
        yield slice(start, start + step), buffer[: len(indptr) - 1]


def times(matrix: Sparse, x: Array) -> Array:
    """Return a CSR matrix times some columns, in half of SciPy's time."""
    image = np.empty((matrix.shape[0], x.shape[1]))
    _rows_times(matrix.indptr, matrix.indices, matrix.data, np.ascontiguousarray(x), image)
    return image


class Subspace:
    """The columns of Q, in blocks. The methods that take fine vectors are collective.

    Args:
        pencil: K and M.

    Attributes:
        matrices: K, M, and any that `include` has added.
        grams: Their Galerkin matrices.
    """

    def __init__(self, pencil: Pencil) -> None:
        self.pencil = pencil
        self.matrices = [pencil.stiffness, pencil.mass]
        self.grams = [np.empty((0, 0)) for _ in self.matrices]
        self.blocks: list[Array] = []

    def __len__(self) -> int:
        """Return the number of functions."""
        return sum(block.shape[1] for block in self.blocks)

    def add(self, block: Array) -> None:
        """Take further functions."""
        if block.shape[1]:
            self.blocks.append(np.ascontiguousarray(block))
            pairs = zip(self.matrices, self.grams, strict=True)
            self.grams = [self._bordered(gram, matrix, self.blocks) for matrix, gram in pairs]

    def start(self, block: Array, shift: float) -> None:
        """Take the first functions, which are orthonormal in K + τM for τ = `shift`."""
        self.blocks = [block]
        mass = self._bordered(self.grams[1], self.pencil.mass, self.blocks)
        self.grams = [np.eye(len(mass)) - shift * mass, mass]

    def include(self, matrix: Sparse) -> None:
        """Keep the Galerkin matrix of one more."""
        gram = np.empty((0, 0))
        for count in range(len(self.blocks)):
            gram = self._bordered(gram, matrix, self.blocks[: count + 1])
        self.matrices.append(matrix)
        self.grams.append(gram)

    def _bordered(self, gram: Array, matrix: Sparse, blocks: list[Array]) -> Array:
        """Extend Qᵀ A Q to the last of some blocks. Only its upper triangle is multiplied out."""
        *others, last = blocks
        old, width = len(gram), last.shape[1]
        new = np.zeros((old + width, width))
        parts = np.split(new, np.cumsum([block.shape[1] for block in others]).astype(int))
        cuts = np.linspace(0, width, 2 + width // _PANEL).astype(int)
        for rows, image in images(matrix, last):
            for block, part in zip(others, parts, strict=False):
                part += block[rows].T @ image
            for first, stop in itertools.pairwise(cuts):
                parts[-1][:stop, first:stop] += last[rows, :stop].T @ image[:, first:stop]
        border, corner = np.split(total(self.pencil.comm, new), [old])
        return np.block([[gram, border], [border.T, np.triu(corner) + np.triu(corner, 1).T]])

    def restrict(self, load: Array | Sparse) -> Array:
        """Apply Qᵀ to this rank's part of loads."""
        parts = [np.empty((0, load.shape[1])), *((load.T @ block).T for block in self.blocks)]
        return total(self.pencil.comm, np.vstack(parts))

    def prolong(self, coefficients: Array) -> Array:
        """Return Q c, for as many of the first functions as c has rows. Not collective."""
        values, start = np.zeros((self.pencil.dofs.size, coefficients.shape[1])), 0
        for block in self.blocks:
            part = coefficients[start : start + block.shape[1]]
            if part.size and part.shape[1] < _THIN:
                values += np.transpose([block @ column for column in part.T])
            elif part.size and values.size:
                # The transposes are in the order that BLAS has, so it adds in place.
                scipy.linalg.blas.dgemm(1.0, part.T, block.T, 1.0, values.T, overwrite_c=True)
            start += block.shape[1]
        return values

    def each(self, coefficients: Array) -> Iterator[Array]:
        """Give Q c for one column after the other. Each is valid until the next is asked for."""
        buffer = np.zeros((min(_GROUP, coefficients.shape[1]), self.pencil.dofs.size))
        for first in range(0, coefficients.shape[1], _GROUP):
            group, start = coefficients[:, first : first + _GROUP], 0
            values = buffer[: group.shape[1]]
            for block in self.blocks if values.size else ():
                part, keep = group[start : start + block.shape[1]], 1.0 * (start > 0)
                scipy.linalg.blas.dgemm(1.0, block.T, part, keep, values.T, 1, overwrite_c=True)
                start += block.shape[1]
            yield from values

    def diagonalised(self, scale: float) -> tuple[Array, Array, Array]:
        """Return the Ritz pairs, ascending: the diagonals of K and of M, and the coefficients.

        They are orthonormal in K + `scale` M, so one with no mass is no exception. Collective.
        """
        return from_root(
            self.pencil.comm, lambda: diagonalised(self.grams[0], self.grams[1], scale)
        )

    def solve(self, scale: float, rhs: Array) -> Array:
        """Solve with the Galerkin matrix of K + `scale` M. Collective."""
        return from_root(
            self.pencil.comm, lambda: _solved(self.grams[0] + scale * self.grams[1], rhs)
        )


def _solved(matrix: Array, rhs: Array) -> Array:
    x = np.zeros(rhs.shape)
    if x.size:
        root, kept, scale = pivoted_root(matrix, _DEPENDENT)
        x[kept] = scale * scipy.linalg.cho_solve((root, True), scale * rhs[kept])
    return x


def orthonormal(gram: Array) -> Array:
    """Return coefficients that are orthonormal in a semidefinite matrix, and span its range."""
    if gram.size == 0:
        return gram
    root, kept, scale = pivoted_root(gram, _DEPENDENT)
    return orthonormal_from_root(root, kept, len(gram), scale)


def orthonormal_from_root(root: Array, kept: Array, size: int, scale: Array | float = 1.0) -> Array:
    """Return L⁻ᵀ in the `kept` of so many rows, for the results of a `pivoted_root`."""
    coefficients = np.zeros((size, len(kept)))
    if len(kept):
        coefficients[kept] = scale * np.tril(scipy.linalg.lapack.dtrtri(root, 1)[0]).T
    return coefficients


def diagonalised(stiffness: Array, mass: Array, scale: float) -> tuple[Array, Array, Array]:
    """Do as `Subspace.diagonalised` does for two small matrices."""
    basis = orthonormal(stiffness + scale * mass)
    masses, mixtures = np.linalg.eigh(basis.T @ mass @ basis)
    coefficients = basis @ mixtures[:, ::-1]
    # 1 - scale·mass would lose the digits of an eigenvalue that is far below the scale.
    springs = np.einsum("ij,ij->j", coefficients, stiffness @ coefficients)
    return springs, np.maximum(masses[::-1], 0.0), coefficients
