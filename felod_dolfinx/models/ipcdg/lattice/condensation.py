"""Static condensation of each coarse cell of the lattice.

A cell retains the nodes of its skeleton, one multiplier for each corner, and last the unknowns of
Ω₁ in its combined element. Its condensed matrix is [[S, Cᵀ], [C, -D]] on the first two groups.
"""

import numba
import numpy as np

from felod_dolfinx.decomposition.interface import CondensedCell
from felod_dolfinx.mesh.two_scale import TwoScaleMesh
from felod_dolfinx.models.ipcdg.lattice.elements import CombinedElement
from felod_dolfinx.models.ipcdg.lattice.interiors import (
    Pattern,
    Shares,
    empty_factors,
    factorise,
    pattern_of,
    solve_rows,
    sweep,
)
from felod_dolfinx.models.ipcdg.lattice.operators import FineOperator
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.exceptions import SolverError
from felod_dolfinx.runtime.parallel import on_all_ranks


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


class LatticeCondensation:
    """Eliminates and restores the unknowns inside the owned coarse cells of Ω₂.

    Args:
        mesh: The two-scale mesh.
        elements: The combined elements of the cells on Γ.
        constraints: A factor on each cell's share of C, and one share for all or one for each.
        operator: The matrix.
        previous: The condensation of another, whose factors serve where nothing has changed.
        changed: The coarse cells where something has.

    Note:
        The constructor is collective.
    """

    def __init__(
        self,
        mesh: TwoScaleMesh,
        elements: dict[int, CombinedElement],
        constraints: tuple[Array, Array],
        operator: FineOperator,
        previous: "LatticeCondensation | None",
        changed: Array,
    ) -> None:
        self._mesh = mesh
        self._elements = elements
        self._weights, self._moments = constraints
        self._operator = operator
        self._pattern = pattern_of(mesh.lattice)
        lattice = mesh.lattice
        if previous is None:
            self._factors = empty_factors(self._pattern, len(mesh.outer))
            changed = mesh.outer
        else:
            self._factors = previous._factors.copy() if len(changed) else previous._factors
        with on_all_ranks(mesh.comm):
            if not factorise(
                self._pattern,
                operator.stencils,
                np.searchsorted(mesh.outer, changed),
                self._factors,
            ):
                raise SolverError("A coarse cell's matrix is singular. Lower the contrast of A.")
        self._no_entries = np.empty((2, 0), dtype=np.int64), np.empty(0)
        self._response = np.empty(
            (lattice.interior, lattice.size - lattice.interior + mesh.dim + 1)
        )
        # The flux term couples Γ to the first interior nodes next to it.
        coupling = operator.interface.tocoo()
        inside = mesh.is_interior(coupling.row)
        self._near = coupling.row[inside]
        self._far = coupling.col[inside]
        self._coupling = coupling.data[inside, None]

    def cell(self, position: int) -> CondensedCell:
        """Condense one cell."""
        mesh, lattice, operator = self._mesh, self._mesh.lattice, self._operator
        (at, entries), response = self._no_entries, self._response
        if element := self._elements.get(mesh.outer[position]):
            # The neighbours' rows follow those of the skeleton and the multipliers.
            nodes = (
                element.nodes - lattice.interior + (element.nodes >= lattice.size) * (mesh.dim + 1)
            )
            at = np.stack(np.broadcast_arrays(nodes[:, :, None], nodes[:, None])).reshape(2, -1)
            assert operator.facet_matrices is not None
            entries = operator.facet_matrices[element.facets].ravel()
            response = np.empty((lattice.interior, response.shape[1] + len(element.neighbours)))
        matrix = np.empty((response.shape[1],) * 2)
        constraints = self._weights[position] * self._moments[position % len(self._moments)]
        group, lane = divmod(position, self._factors.shape[2])
        own = operator.stencils[position], self._factors[group, :, lane].copy()
        _condense(self._pattern, *own, constraints, at, entries, matrix, response)
        return CondensedCell(matrix, constraints, lambda: response, lambda load: response.T @ load)

    def _sweep(self, load: Array, state: Array, transposed: bool) -> None:
        stencils, dofs = self._operator.stencils, self._mesh.outer_dofs
        cells = Shares(stencils, dofs, self._weights, self._moments)
        lanes = (0,) * self._factors.shape[2]
        sweep(self._pattern, lanes, cells, self._factors, load, state, transposed)

    def extend(self, condensed: Array, load: Array | None = None) -> Array:
        """Fill in the interiors of condensed columns, in place, and return the fine values."""
        shape = self._mesh.dofs.size, condensed.shape[1]
        load = np.zeros(shape) if load is None else np.array(load, order="C")
        np.subtract.at(load, self._near, self._coupling * condensed[self._far])
        self._sweep(load, condensed, False)
        return condensed[: shape[0]]

    def condense(self, load: Array) -> Array:
        """Apply the transpose of `extend` to loads. The interior rows are left with no meaning."""
        mesh = self._mesh
        condensed = np.zeros((len(load) + len(mesh.outer) * (mesh.dim + 1), load.shape[1]))
        condensed[: len(load)] = load
        self._sweep(condensed, condensed, True)
        np.subtract.at(condensed, self._far, self._coupling * condensed[self._near])
        return condensed
