"""The preconditioner: smooth, solve in the multiscale space, and smooth again.

The coarse problem has up to a ninth of the unknowns, so a factor of it would cost as much as
all else. It is homogenised, though, and the same cycle with plain hats takes it down to a size that
a KSP solves at once.
"""

from collections import deque
from dataclasses import dataclass

import numpy as np
import scipy.sparse

from felod_dolfinx.linalg.blocks import BlockMatrix
from felod_dolfinx.linalg.cg import Preconditioned
from felod_dolfinx.linalg.ksp import LinearSolver, petsc_matrix
from felod_dolfinx.linalg.options import SolverOptions
from felod_dolfinx.multilevel.grid import LevelGrid
from felod_dolfinx.multilevel.smoother import approximate_inverse
from felod_dolfinx.runtime.arrays import Array, scrambled
from felod_dolfinx.runtime.parallel import total

#: A KSP takes a coarse problem of at most so many unknowns.
_DIRECT = 1200
#: The cells of a further level are so many times wider.
_COARSENING = 2
#: A smoothing step takes ω Gᵀ G, with ω = this over the largest Ritz value after so many steps.
_DAMPING, _RITZ_STEPS = 1.65, 8
#: The share by which a coarse diagonal grows, for functions that depend on each other.
_SHIFT = 1e-12
#: The largest weight θ of a correction by plain hats.
_HEAVIEST = 1.3


class _Smoothed(Preconditioned):
    """A with the preconditioner Gᵀ G."""

    def __init__(self, matrix: BlockMatrix, root: BlockMatrix) -> None:
        super().__init__(matrix.columns.comm)
        self._matrix = matrix
        self._root = root

    def apply(self, x: Array) -> Array:
        return self._matrix.times(x.reshape(-1, len(self._root.size))).reshape(-1, 1)

    def precondition(self, load: Array) -> Array:
        return self._root.squared_times(load.reshape(-1, len(self._root.size))).reshape(-1, 1)


@dataclass(frozen=True)
class _Level:
    """A, √ω G and B, in single precision."""

    matrix: BlockMatrix
    root: BlockMatrix
    basis: BlockMatrix

    @classmethod
    def of(cls, matrix: BlockMatrix, free: Array, keys: Array, basis: BlockMatrix) -> "_Level":
        root, rounded = approximate_inverse(matrix, free, keys), matrix.rounded()
        load = (irregular(keys, free.shape[1]) - 1.5) * np.sqrt(np.abs(matrix.diagonal)) * free
        load = load.reshape(-1, 1)
        (last,) = deque(_Smoothed(rounded, root).iterates(load, 0 * load, _RITZ_STEPS), maxlen=1)
        return cls(rounded, root.rounded(np.sqrt(_DAMPING / last.ritz_values(0)[-1])), basis)


def irregular(keys: Array, components: int) -> Array:
    """Return values between 1 and 2 that depend on the nodes' keys alone."""
    mixed = (keys[:, None] * components + np.arange(components)) % 2_147_483_629
    return scrambled(mixed**2 % 4_294_967_291)


class Cycle:
    """A symmetric positive approximation of A⁻¹. The constructor and `apply` are collective.

    Args:
        matrix: A, whose entries should be of size one.
        free, x, keys: The owned nodes' mask of free unknowns, their positions and their order.
        grid: The coarse cells.
        corrections: What the correctors add to the hats of each node's window.
        options: Those of the KSP on the last level.

    Attributes:
        basis: B of the first level.
        places: Where the owned nodes of its functions sit.
    """

    def __init__(
        self,
        matrix: BlockMatrix,
        free: Array,
        x: Array,
        keys: Array,
        grid: LevelGrid,
        corrections: Array,
        options: SolverOptions,
    ) -> None:
        comm, n = matrix.columns.comm, free.shape[1]
        self._levels: list[_Level] = []
        windows, loads = corrections, list[Array]()
        while True:
            # (3.16): B v = v - Σ_T q_T(v).
            grid.add_hats(x, free, windows)
            basis, vertices = grid.basis(comm, x, windows)
            if not loads:
                self.basis, self.places = basis, grid.places_of(vertices)
            loads.append(1.0 * free)
            self._levels.append(_Level.of(matrix, free, keys, basis))
            # The matrix of (3.17).
            rows, first = matrix.galerkin(basis), n * basis.columns.first
            diagonal = rows.diagonal(first)
            free = (diagonal != 0).reshape(-1, n)
            shift = np.where(diagonal != 0, _SHIFT * diagonal, 1.0)
            rows = rows + scipy.sparse.diags_array(shift, offsets=first, shape=rows.shape)
            if comm.allreduce(int(free.sum())) <= _DIRECT:
                break
            matrix = BlockMatrix.of_sparse(rows, n, basis.columns)
            x, keys, grid = grid.places_of(vertices), vertices, grid.coarsened(_COARSENING)
            windows = np.zeros((len(x), *windows.shape[1:]))
        self._solver = LinearSolver(
            petsc_matrix(comm, rows), name="the coarse problem", options=options
        )

        self._weights = [1.0] * len(loads)
        for depth in reversed(range(1, len(loads))):
            self._weights[depth] = self._weight(loads[depth], depth)

    def _weight(self, load: Array, depth: int) -> float:
        """Return θ: plain hats are too stiff, and fall short by that factor for a smooth load."""
        matrix, x = self._levels[depth].matrix, self.apply(load, depth)
        pairs = load, matrix.times(x), matrix.diagonal * x
        work, energy, size = total(matrix.columns.comm, [np.vdot(x, each) for each in pairs])
        return float(np.clip(work / energy, 1.0, _HEAVIEST)) if energy > 1e-9 * size else 1.0

    def apply(self, load: Array, depth: int = 0) -> Array:
        """Return about A⁻¹ times a load, with a row for each owned node."""
        if depth == len(self._levels):
            return self._solver.solve(load.reshape(-1, 1)).reshape(load.shape)
        level = self._levels[depth]
        # x = ω Gᵀ G ℓ.
        x = level.root.squared_times(load)
        # x += θ B (Bᵀ A B)⁻¹ Bᵀ (ℓ - A x).
        coarse = level.basis.of_residual(level.matrix, x, load)
        x = level.basis.times(self.apply(coarse, depth + 1), self._weights[depth], x)
        # x += ω Gᵀ G (ℓ - A x).
        return level.root.squared_times(level.matrix.times(x, -1.0, load), x)
