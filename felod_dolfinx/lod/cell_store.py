"""The condensed cells that a rank works with: made once, for all the patches that hold them."""

from collections.abc import Callable

import numpy as np

from felod_dolfinx.decomposition.interface import Condensation, CondensedCell, Decomposition
from felod_dolfinx.linalg.cholesky.dense import Workspace
from felod_dolfinx.runtime.arrays import Array, offsets_of
from felod_dolfinx.runtime.parallel import exchange, owners_of

#: From a cell's position and its condensation to functions' numbers, and a column for each.
RightHandSides = Callable[[int, CondensedCell], tuple[Array, Array]]


def fetch_cells[T](parts: Decomposition, cells: Array, make: Callable[[int], T]) -> dict[int, T]:
    """Get something for each of some coarse cells from the rank that owns it. Collective."""
    owners = owners_of(parts.cells.ranges, cells)
    asked = exchange(
        parts.comm, {rank: cells[owners == rank].tolist() for rank in set(owners.tolist())}
    )
    answers = {rank: {cell: make(cell) for cell in listed} for rank, listed in asked.items()}
    return {
        cell: item for part in exchange(parts.comm, answers).values() for cell, item in part.items()
    }


class CellStore:
    """Condensed matrices [[S, Cᵀ], [C, -D]] on skeleton and multipliers, and right-hand sides.

    Args:
        decomposition: The coarse cells.
        condensation: Condenses this rank's.
        active: The cells that any rank needs. Each rank condenses and keeps those that it owns.
        needed: The cells that this rank needs for its patches.
        right_hand_sides: Makes them, if any are wanted.

    Attributes:
        entries: The matrices, one after the other.
        starts: Where each coarse cell's begins.
        scales: For each, a typical and the largest diagonal entry of S, and the largest of D.
        right_hand_sides: By cell: the functions' numbers, and a column for each.

    Note:
        The constructor is collective.
    """

    def __init__(
        self,
        decomposition: Decomposition,
        condensation: Condensation,
        active: Array,
        needed: Array,
        right_hand_sides: RightHandSides | None = None,
    ) -> None:
        self.cells = cells = decomposition.cells
        own = np.intersect1d(active, decomposition.outer)
        held = np.concatenate([own, foreign := np.setdiff1d(needed, own)])
        offsets = offsets_of(cells.condensed_sizes[held] ** 2)
        self.entries = np.empty(offsets[-1])
        self.starts = np.full(len(cells), -1)
        self.starts[held] = offsets[:-1]
        self.scales = np.zeros((len(cells), 3))
        self.right_hand_sides: dict[int, tuple[Array, Array]] = {}
        self.workspace = Workspace()
        self._whole = dict[int, Array]()
        positions = np.searchsorted(decomposition.outer, own)
        for cell, position in zip(own.tolist(), positions.tolist(), strict=True):
            condensed, size = condensation.cell(position), cells.condensed_sizes[cell]
            self._keep(cell, condensed.matrix[:size, :size])
            if len(condensed.matrix) > size:
                self._whole[cell] = condensed.matrix
            if right_hand_sides is not None:
                self.right_hand_sides[cell] = right_hand_sides(position, condensed)

        def pack(cell: int) -> tuple[Array, tuple[Array, Array] | None]:
            return self.matrix(cell), self.right_hand_sides.get(cell)

        for cell, (matrix, sides) in fetch_cells(decomposition, foreign, pack).items():
            self._keep(cell, matrix)
            if sides is not None:
                self.right_hand_sides[cell] = sides

    def _keep(self, cell: int, matrix: Array) -> None:
        self.matrix(cell)[:] = matrix
        diagonal, skeleton = np.abs(matrix.diagonal()), self.cells.skeleton_sizes[cell]
        fine = np.sort(diagonal[:skeleton]) if skeleton else np.zeros(1)
        self.scales[cell] = fine[len(fine) // 2], fine[-1], diagonal[skeleton:].max(initial=0.0)

    def matrix(self, cell: int) -> Array:
        """Return a cell's matrix."""
        size, start = self.cells.condensed_sizes[cell], self.starts[cell]
        return self.entries[start : start + size**2].reshape(size, size)

    def energy(self, cell: int) -> Array:
        """Return the matrix of an owned cell's a(u, v) on its retained rows: S and D apart."""
        matrix = self._whole.get(cell, self.matrix(cell)).copy()
        multipliers = slice(self.cells.skeleton_sizes[cell], self.cells.condensed_sizes[cell])
        block = -matrix[multipliers, multipliers]
        matrix[multipliers] = matrix[:, multipliers] = 0.0
        matrix[multipliers, multipliers] = block
        return matrix
