"""The preconditioner: smooth, solve in the multiscale space, and smooth again.

The coarse problem has up to a ninth of the unknowns, so a factor of it would cost as much as
all else. It is homogenised, though, and the same cycle with plain hats takes it down to a size that
a KSP solves at once.
"""

from collections import deque
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np

from felod_dolfinx.linalg import columns
from felod_dolfinx.linalg.blocks import BlockMatrix, in_lanes
from felod_dolfinx.linalg.cg import Preconditioned, Product
from felod_dolfinx.linalg.ksp import LinearSolver, petsc_matrix
from felod_dolfinx.linalg.options import SolverOptions
from felod_dolfinx.multilevel.grid import LevelGrid
from felod_dolfinx.multilevel.nodes import irregular
from felod_dolfinx.multilevel.pieces import CutHats
from felod_dolfinx.multilevel.smoother import approximate_inverse, relaxed
from felod_dolfinx.multilevel.voxels import Voxels
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.parallel import total

#: The fine matrix, assembled or not.
type FineMatrix = BlockMatrix | Voxels

#: A KSP takes a coarse problem of at most so many unknowns.
_DIRECT = 1200
#: So it does once cut hats have kept this share of the last level, as among many grains.
_STUCK = 0.7
#: A level with at most so many keeps its matrix in double precision too, for its modes.
_SMALL = 100_000
#: The cells of a further level are so many times wider.
_COARSENING = 2
#: A smoothing step takes ω Gᵀ G, with ω = this over the largest Ritz value after so many steps.
_DAMPING, _RITZ_STEPS = 1.65, 8
#: The share by which a coarse diagonal grows, for functions that depend on each other.
_SHIFT = 1e-12
#: Where grains may float, it is this. Round-off would else drive their free motions.
SHIFT_WITH_PORES = 1e-7
#: The roots of Chebyshev's polynomial of degree 2 on [0.1, 1]. With voxels, 1 is this factor above
#: the largest Ritz value after so many steps.
_ROOTS, _ABOVE, _JACOBI_STEPS = (0.868, 0.232), 1.1, 12
#: The largest weight θ of a correction by plain hats.
_HEAVIEST = 1.3


class _Pair(Preconditioned):
    """A with a preconditioner, which takes its vectors."""

    def __init__(self, matrix: FineMatrix, precondition: Product) -> None:
        super().__init__(matrix.columns.comm)
        self._matrix, self._precondition = matrix, precondition

    def apply(self, x: Array) -> Array:
        return in_lanes(self._matrix.times, x, len(self._matrix.size))

    def precondition(self, load: Array) -> Array:
        return in_lanes(self._precondition, load, len(self._matrix.size))


def ritz_values(
    matrix: FineMatrix, precondition: Product, free: Array, keys: Array, steps: int
) -> Array:
    """Return those of P A after some steps on white noise, ascending. Collective."""
    noise = (irregular(keys, free.shape[1]) - 1.5) * np.sqrt(np.abs(matrix.diagonal)) * free
    load = noise.reshape(-1, 1)
    (last,) = deque(_Pair(matrix, precondition).iterates(load, 0 * load, steps), maxlen=1)
    return last.ritz_values(0)


@dataclass(frozen=True)
class _Level:
    """A, √ω G and B, in single precision."""

    matrix: BlockMatrix
    root: BlockMatrix
    basis: BlockMatrix

    @classmethod
    def of(cls, matrix: BlockMatrix, free: Array, keys: Array, basis: BlockMatrix) -> "_Level":
        root, rounded = (
            approximate_inverse(matrix, free, keys),
            matrix.rounded(),
        )
        largest = ritz_values(rounded, root.squared_times, free, keys, _RITZ_STEPS)[-1]
        return cls(rounded, root.rounded(np.sqrt(_DAMPING / largest)), basis)

    def smoothed(self, load: Array, x: Array | None = None) -> Array:
        """Return x + ω Gᵀ G (ℓ - A x)."""
        return self.root.squared_times(load if x is None else self.matrix.times(x, -1.0, load), x)

    def restricted(self, load: Array, x: Array) -> Array:
        """Return Bᵀ (ℓ - A x)."""
        return self.basis.of_residual(self.matrix, x, load)


@dataclass(frozen=True)
class _VoxelLevel:
    """A, D⁻¹ over the largest eigenvalue of D⁻¹ A, and B, in single precision."""

    matrix: Voxels
    inverse: Array
    basis: BlockMatrix

    @classmethod
    def of(cls, matrix: Voxels, free: Array, keys: Array, basis: BlockMatrix) -> "_VoxelLevel":
        inverse = np.divide(1.0, matrix.diagonal, out=np.zeros(free.shape), where=free)
        largest = ritz_values(matrix, lambda load: inverse * load, free, keys, _JACOBI_STEPS)[-1]
        return cls(matrix.rounded(), (inverse / (_ABOVE * largest)).astype(np.float32), basis)

    def smoothed(self, load: Array, x: Array | None = None) -> Array:
        """Take Jacobi's steps x += ω D⁻¹ (ℓ - A x), where 1/ω is a root of Chebyshev's."""
        for root in _ROOTS:
            image = None if x is None else self.matrix.times(x)
            x = relaxed(self.inverse.ravel(), 1 / root, load, image, x)
        return x  # type: ignore[return-value]

    def restricted(self, load: Array, x: Array) -> Array:
        """Return Bᵀ (ℓ - A x)."""
        return self.basis.transposed_times(self.matrix.times(x, -1.0, load))


@dataclass(frozen=True)
class CompactBasis:
    """The functions B of a level.

    Attributes:
        grid: Their coarse cells.
        functions: Their values, as columns.
        vertices: The numbers of the owned ones' vertices.
    """

    grid: LevelGrid
    functions: BlockMatrix
    vertices: Array

    @property
    def places(self) -> Array:
        """Where those vertices sit."""
        return self.grid.places_of(self.vertices)

    def coarsened(self, matrix: BlockMatrix, free: Array) -> "CompactBasis":
        """Return the plain hats of the next level, given the Galerkin matrix of these functions."""
        grid = self.grid.coarsened(_COARSENING)
        return CompactBasis(grid, *grid.basis(matrix.columns.comm, self.places, free, None))


class Cycle:
    """A symmetric positive approximation of A⁻¹. The constructor and `apply` are collective.

    Args:
        matrix: A, whose entries should be of size one.
        free, keys: The owned nodes' mask of free unknowns, and their order.
        basis: That of the first level.
        options: Those of the KSP on the last level.
        floats: Whether A has a null space.

    Attributes:
        sizes: The number of free unknowns on each level.
        bases: The functions of each coarse level.
        matrices: The Galerkin matrices of the levels that are small, by their depth.
    """

    def __init__(
        self,
        matrix: FineMatrix,
        free: Array,
        keys: Array,
        basis: CompactBasis | CutHats,
        options: SolverOptions,
        floats: bool = False,
    ) -> None:
        comm, n = matrix.columns.comm, free.shape[1]
        self._levels: list[_Level | _VoxelLevel] = []
        may_float = isinstance(matrix, Voxels) and (matrix.grid.has_pores or floats)
        shift = SHIFT_WITH_PORES if may_float else _SHIFT
        self.bases, self.matrices = list[CompactBasis | CutHats](), dict[int, BlockMatrix]()
        loads, self.sizes = list[Array](), [comm.allreduce(int(free.sum()))]
        while True:
            loads.append(1.0 * free)
            kind: Any = _VoxelLevel if isinstance(matrix, Voxels) else _Level
            self._levels.append(kind.of(matrix, free, keys, basis.functions))
            # The matrix of (3.17).
            matrix = matrix.galerkin(basis.functions)
            free = matrix.diagonal != 0
            matrix = matrix.plus_diagonal(np.where(free, shift * matrix.diagonal, 1.0))
            self.sizes.append(comm.allreduce(int(free.sum())))
            self.bases.append(basis)
            if self.sizes[-1] <= _SMALL:
                self.matrices[len(self.bases)] = matrix
            is_stuck = len(loads) > 1 and self.sizes[-1] > _STUCK * self.sizes[-2]
            if self.sizes[-1] <= _DIRECT or (is_stuck and isinstance(basis, CutHats)):
                break
            keys, basis = basis.vertices, basis.coarsened(matrix, free)
        self._components = n
        self._solver = LinearSolver(
            petsc_matrix(comm, matrix.global_rows()), name="the coarse problem", options=options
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

    def in_single(self, load: Array) -> Array:
        """Do as `apply` in single precision, which halves the size of a block of loads."""
        right = load.reshape(-1, load.shape[1] // self._components)
        if right.shape[1] == 1:
            sizes = np.maximum(right.max(0, initial=0.0), -right.min(0, initial=0.0))
        else:
            sizes = columns.peaks(right, np.ones(len(right), bool))
        self._levels[0].matrix.columns.comm.Allreduce(MPI.IN_PLACE, sizes, op=MPI.MAX)
        sizes[sizes == 0] = 1.0
        rounded = columns.scaled(right, 1 / sizes, np.empty(right.shape, np.float32))
        x = self.apply(rounded.reshape(load.shape)).reshape(right.shape)
        return columns.scaled(x, sizes, np.empty(right.shape)).reshape(load.shape)  # type: ignore[no-any-return]

    def apply(self, load: Array, depth: int = 0) -> Array:
        """Return about A⁻¹ times a load, which is a vector as a `BlockMatrix` takes it."""
        if depth == len(self._levels):
            right = load.reshape(-1, load.shape[1] // self._components).astype(float)
            return np.ascontiguousarray(self._solver.solve(right), load.dtype).reshape(load.shape)
        level = self._levels[depth]
        x = level.smoothed(load)
        # x += θ B (Bᵀ A B)⁻¹ Bᵀ (ℓ - A x).
        coarse = self.apply(level.restricted(load, x), depth + 1)
        return level.smoothed(load, level.basis.times(coarse, self._weights[depth], x))
