"""Static condensation of each coarse cell, done once for all the patches that hold it.

A cell retains the nodes of its skeleton, one multiplier for each corner, and last the unknowns of
Ω₁ in its combined element. Its condensed matrix is [[S, Cᵀ], [C, -D]] on the first two groups.
"""

from collections.abc import Callable

import numba
import numpy as np

from felod_dolfinx.correctors.clement import cell_weights
from felod_dolfinx.correctors.frontal import Workspace
from felod_dolfinx.correctors.functions import CellFunctions, Functions, combined_elements
from felod_dolfinx.correctors.interiors import Interiors, Pattern, solve_rows
from felod_dolfinx.ipcdg.system import FineSystem
from felod_dolfinx.mesh.two_scale import TwoScaleMesh
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.parallel import exchange, owners_of


@numba.njit(cache=True, fastmath={"contract", "reassoc"})
def _condense(
    p: Pattern,
    stencil: Array,
    factor: Array,
    moments: Array,
    at: Array,
    entries: Array,
    matrix: Array,
    response: Array,
) -> None:
    """Fill `matrix` with the Schur complement and `response` with A_II⁻¹ times the coupling.

    The further `entries` sit at the rows and columns `at`, counted from the first retained one.
    """
    size, width = response.shape
    nodes = len(p.indptr) - 1
    for i in range(size):
        for j in range(width):
            response[i, j] = 0.0
    for i in range(width):
        for j in range(width):
            matrix[i, j] = 0.0
    for node in range(size, nodes):
        for entry in range(p.indptr[node], p.indptr[node + 1]):
            if p.indices[entry] < size:
                response[p.indices[entry], node - size] = stencil[entry]
            else:
                matrix[node - size, p.indices[entry] - size] = stencil[entry]
    for corner in range(len(moments)):
        own = nodes - size + corner
        for node in range(size):
            response[node, own] = moments[corner, node]
        for node in range(size, nodes):
            matrix[own, node - size] = matrix[node - size, own] = moments[corner, node]
    for entry in range(len(entries)):
        if at[0, entry] >= 0 and at[1, entry] >= 0:
            matrix[at[0, entry], at[1, entry]] += entries[entry]
        elif at[1, entry] >= 0:
            response[at[0, entry] + size, at[1, entry]] += entries[entry]
    solve_rows(p, factor, response)
    for node in range(size, nodes):
        for entry in range(p.indptr[node], p.indptr[node + 1]):
            if p.indices[entry] < size:
                _subtract(matrix, node - size, stencil[entry], response, p.indices[entry])
    for node in range(size):
        for corner in range(len(moments)):
            _subtract(matrix, nodes - size + corner, moments[corner, node], response, node)
    for entry in range(len(entries)):
        if at[0, entry] >= 0 > at[1, entry]:
            _subtract(matrix, at[0, entry], entries[entry], response, at[1, entry] + size)


@numba.njit(cache=True, fastmath={"contract"}, inline="always")
def _subtract(target: Array, row: int, factor: float, source: Array, other: int) -> None:
    for j in range(np.uint64(target.shape[1])):
        target[np.uint64(row), j] -= factor * source[np.uint64(other), j]


class Condenser:
    """Condenses the owned cells of Ω₂, one at a time.

    Attributes:
        skeleton: The number of nodes on a cell's facets.
        core: That plus the number of its multipliers.
        elements: The combined elements of the cells on Γ.
    """

    def __init__(self, system: FineSystem, interiors: Interiors) -> None:
        self.mesh = mesh = system.mesh
        self._interiors, self._facet_matrices = interiors, system.facet_matrices
        self.skeleton = mesh.lattice.size - mesh.lattice.interior
        self.core = self.skeleton + mesh.dim + 1
        self.elements = combined_elements(mesh)
        self._weights = cell_weights(mesh)
        self._no_entries = np.empty((2, 0), dtype=np.int64), np.empty(0)
        self._response = np.empty((mesh.lattice.interior, self.core))

    def retained(self, position: int) -> Array:
        """Return the rows of a cell's retained unknowns in a condensed vector."""
        mesh, corners = self.mesh, self.mesh.dim + 1
        first = mesh.dofs.size + position * corners
        rows = [
            mesh.outer_dofs[position, mesh.lattice.interior :],
            np.arange(first, first + corners),
        ]
        if element := self.elements.get(mesh.outer[position]):
            rows.append(element.neighbours)
        return np.concatenate(rows)

    def condense(self, position: int) -> tuple[Array, Array]:
        """Return a cell's condensed matrix, and minus its interior per retained unknown.

        The second array is valid until the next call.
        """
        lattice, cell, interiors = self.mesh.lattice, self.mesh.outer[position], self._interiors
        (at, entries), response = self._no_entries, self._response
        if element := self.elements.get(cell):
            nodes = element.nodes - lattice.interior
            nodes += (nodes >= self.skeleton) * (self.core - self.skeleton)
            at = np.stack(np.broadcast_arrays(nodes[:, :, None], nodes[:, None])).reshape(2, -1)
            entries = self._facet_matrices[element.facets].ravel()
            response = np.empty((lattice.interior, self.core + len(element.neighbours)))
        matrix = np.empty((response.shape[1],) * 2)
        own = interiors.stencils[position], interiors.factors[position]
        moments = self._weights[cell] * lattice.moments
        _condense(interiors.pattern, *own, moments, at, entries, matrix, response)
        return matrix, response

    def right_hand_sides(
        self, position: int, functions: CellFunctions, matrix: Array, response: Array
    ) -> Array:
        """Return a_T̃(g, ·) - ℓ for a cell's functions, condensed."""
        lattice, lifts = self.mesh.lattice, functions.lifts
        skeleton, core = self.skeleton, self.core
        result = matrix[:core, :skeleton] @ lifts[lattice.interior : lattice.size]
        if len(matrix) > core:
            result += matrix[:core, core:] @ lifts[lattice.size :]
        weight = self._weights[self.mesh.outer[position]]
        result[skeleton:] -= weight * (lattice.moments @ lifts[: lattice.size])
        if functions.loads is not None:
            result += response[:, :core].T @ functions.loads[: lattice.interior]
            result[:skeleton] -= functions.loads[lattice.interior :]
        return result


def fetch_cells[T](mesh: TwoScaleMesh, cells: Array, make: Callable[[int], T]) -> dict[int, T]:
    """Get something for each of some coarse cells from the rank that owns it. Collective."""
    owners = owners_of(mesh.cell_ranges, cells)
    asked = exchange(
        mesh.comm, {rank: cells[owners == rank].tolist() for rank in set(owners.tolist())}
    )
    answers = {rank: {cell: make(cell) for cell in listed} for rank, listed in asked.items()}
    return {
        cell: item for part in exchange(mesh.comm, answers).values() for cell, item in part.items()
    }


class CondensedCells:
    """The condensed matrices and right-hand sides that a rank works with.

    Args:
        condenser: Condenses this rank's cells.
        active: The cells that any rank needs. Each rank condenses and keeps those that it owns.
        needed: The cells that this rank needs for its patches.
        functions: What the right-hand sides are made for, if anything.

    Attributes:
        matrices: The matrices on skeleton and multipliers, at the positions `slots` gives.
        right_hand_sides: By cell: the functions' numbers, and a column for each.

    Note:
        The constructor is collective.
    """

    def __init__(
        self, condenser: Condenser, active: Array, needed: Array, functions: Functions | None = None
    ) -> None:
        self.condenser, mesh, core = condenser, condenser.mesh, condenser.core
        own = np.intersect1d(active, mesh.outer)
        foreign = np.setdiff1d(needed, own)
        self.slots = np.full(len(mesh.inside), -1)
        self.slots[np.concatenate([own, foreign])] = np.arange(len(own) + len(foreign))
        self.matrices = np.empty((len(own) + len(foreign), core, core))
        self.right_hand_sides: dict[int, tuple[Array, Array]] = {}
        self.workspace = Workspace()
        self._whole = {}
        for cell, position in zip(
            own.tolist(), np.searchsorted(mesh.outer, own).tolist(), strict=True
        ):
            matrix, response = condenser.condense(position)
            self.matrices[self.slots[cell]] = matrix[:core, :core]
            if len(matrix) > core:
                self._whole[cell] = matrix
            if functions is not None:
                local = functions.of(position)
                columns = condenser.right_hand_sides(position, local, matrix, response)
                self.right_hand_sides[cell] = local.numbers, columns

        def pack(cell: int) -> tuple[Array, tuple[Array, Array] | None]:
            return self.matrices[self.slots[cell]], self.right_hand_sides.get(cell)

        for cell, (matrix, sides) in fetch_cells(mesh, foreign, pack).items():
            self.matrices[self.slots[cell]] = matrix
            if sides is not None:
                self.right_hand_sides[cell] = sides

    def energy(self, cell: int) -> Array:
        """Return the matrix of a_T̃(u, v) on the retained unknowns of an owned cell."""
        matrix = self._whole.get(cell, self.matrices[self.slots[cell]]).copy()
        multipliers = slice(self.condenser.skeleton, self.condenser.core)
        block = -matrix[multipliers, multipliers]
        matrix[multipliers] = matrix[:, multipliers] = 0.0
        matrix[multipliers, multipliers] = block
        return matrix
