"""A sparse operator kept as one share for each coarse cell, and its static condensation."""

import functools
from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse

from felod_dolfinx.decomposition.interface import CondensedCell
from felod_dolfinx.linalg.cholesky.sparse import BlockCholesky
from felod_dolfinx.runtime.arrays import (
    Array,
    Sparse,
    dense_rows,
    offsets_of,
    ranges_of,
    scrambled,
    sum_blocks,
)
from felod_dolfinx.runtime.exceptions import IndefiniteError
from felod_dolfinx.runtime.parallel import on_all_ranks

if TYPE_CHECKING:
    from felod_dolfinx.decomposition.algebraic import AlgebraicDecomposition


def assemble_terms(terms: Iterable[tuple[Array, Array]], size: int) -> Sparse:
    """Sum groups of small matrices, each with its rows, into a CSR matrix."""
    sums: list[Any] = []
    for rows, matrices in terms:
        part = sum_blocks(matrices, rows, size)
        while sums and sums[-1].nnz <= 1.5 * part.nnz:  # adding parts of like size costs the least
            part = part + sums.pop()
        sums.append(part)
    return functools.reduce(lambda a, b: a + b, sums[::-1], scipy.sparse.csr_array((size, size)))


@dataclass(frozen=True)
class SharedOperator:
    """An operator in two arrangements.

    Attributes:
        decomposition: Its coarse cells.
        local: This rank's terms, on the copies of the partition.
        shares: The owned coarse cells' shares: block diagonal, on the cells' nodes.
    """

    decomposition: "AlgebraicDecomposition"
    local: Any
    shares: Any

    @functools.cached_property
    def _gather(self) -> Sparse:
        """The matrix that takes the model's local unknowns to their copies."""
        partition = self.decomposition.partition
        return _selection(partition.dof_of, partition.dofs.size)

    def __matmul__(self, x: Array) -> Array:
        """Apply it to each column."""
        return self._gather.T @ (self.local @ x[self.decomposition.partition.dof_of])  # type: ignore[no-any-return]

    def plus(self, factor: float, volume: "SharedOperator") -> "SharedOperator":
        """Return it plus a multiple of another."""
        local, shares = self.local + factor * volume.local, self.shares + factor * volume.shares
        return SharedOperator(self.decomposition, local, shares)

    def negated(self) -> "SharedOperator":
        """Return it times -1."""
        return SharedOperator(self.decomposition, -self.local, -self.shares)

    def symmetrised(self) -> "SharedOperator":
        """Return it with each share made symmetric, which a symmetric sum's need not be."""
        x = scrambled(np.arange(self.shares.shape[0]) ** 2)
        if (
            np.abs(self.shares @ x - x @ self.shares) <= 1e-12 * np.abs(self.shares.diagonal())
        ).all():
            return self
        return SharedOperator(self.decomposition, self.local, (self.shares + self.shares.T) / 2)

    def diagonal(self) -> Array:
        """Return this rank's part of the diagonal."""
        return self._gather.T @ self.local.diagonal()  # type: ignore[no-any-return]

    def to_sparse(self) -> Sparse:
        """Return this rank's part as a SciPy CSR matrix."""
        return (self._gather.T @ self.local @ self._gather).tocsr()

    def on_cell(self, position: int) -> Sparse:
        """Return the share of an owned cell of Ω₂."""
        span = self.decomposition.span(position)
        return self.shares[span, span]

    @functools.cached_property
    def inner(self) -> Sparse:
        """The sum of the shares of the owned cells of Ω₁."""
        parts = self.decomposition
        rows = parts.nodes.places(np.flatnonzero(parts.cells.in_fine_region[parts.owned])).values
        gather = _selection(parts.nodes.values[rows], parts.dofs.size)
        return (gather.T @ self.shares[rows][:, rows] @ gather).tocsr()

    def differs_from(self, other: "SharedOperator") -> Array:
        """Return the owned cells of Ω₂ whose shares are not those of another operator."""
        parts = self.decomposition
        rows = np.flatnonzero(np.diff((self.shares != other.shares).indptr))
        cells = parts.owned[np.searchsorted(parts.nodes.offsets, rows, side="right") - 1]
        return np.intersect1d(cells, parts.outer)


def _selection(columns: Array, size: int) -> Sparse:
    entries = np.ones(len(columns)), columns, np.arange(len(columns) + 1, dtype=columns.dtype)
    return scipy.sparse.csr_array(entries, (len(columns), size))


class SparseCondensation:
    """Eliminates the cells' interiors with a sparse Cholesky factor A_II = L Lᵀ for each.

    Note:
        The constructor is collective.
    """

    def __init__(self, decomposition: "AlgebraicDecomposition", operator: SharedOperator) -> None:
        self._decomposition, self._shares = parts, shares = decomposition, operator.shares
        self._constraints = parts.prepare_constraints()
        positions = range(len(parts.outer))
        starts = np.array([parts.span(position).start for position in positions], dtype=np.int64)
        sizes = np.array([parts.interior_size(position) for position in positions], dtype=np.int64)
        rows = ranges_of(starts, sizes)
        self._offsets = offsets_of(sizes)
        self._factor = BlockCholesky(shares, rows, self._offsets, parts.x[parts.nodes.values[rows]])
        with on_all_ranks(parts.comm):
            if not self._factor.definite:
                raise IndefiniteError
        #: The interior unknowns in the order of the factor: as rows of the shares, and as local.
        self._rows = rows[self._factor.order]
        self._dofs = parts.nodes.values[self._rows]

    @functools.cached_property
    def _coupling(self) -> tuple[Sparse, Sparse]:
        """A_IS and C_Iᵀ, each from a condensed vector to the interior unknowns."""
        parts = self._decomposition
        rows = self._shares[self._rows]
        constraints = self._constraints[self._rows]
        rows.indices = parts.nodes.values[rows.indices]
        rows.data[parts.is_interior(rows.indices)] = 0.0
        rows.eliminate_zeros()
        return scipy.sparse.csr_array(
            (rows.data, rows.indices, rows.indptr), constraints.shape
        ), constraints

    def _order(self, position: int) -> Array:
        """Return a cell's interior nodes in the order of the factor."""
        first, stop = self._offsets[position : position + 2]
        return self._rows[first:stop] - self._decomposition.span(position).start

    def cell(self, position: int) -> CondensedCell:
        """Condense one cell: [[A_SS, C_Sᵀ], [C_S, 0]] - Yᵀ Y, with Y = L⁻¹ [A_IS, C_Iᵀ]."""
        span, order = self._decomposition.span(position), self._order(position)
        constraints, interior = self._decomposition.constraints(position), len(order)
        skeleton = np.arange(span.start + interior, span.stop)
        count, nodes = len(skeleton), np.arange(span.start, span.stop)
        columns = np.vstack([dense_rows(self._shares, skeleton, nodes), constraints])
        matrix = np.zeros((len(columns),) * 2)
        matrix[:, :count] = columns[:, interior:]
        matrix[:count, count:] = columns[count:, interior:].T
        half = np.ascontiguousarray(columns.T[order])
        self._factor.forward(half, self._offsets[position])
        matrix -= half.T @ half

        def response() -> Array:
            whole = half.copy()
            self._factor.backward(whole, self._offsets[position])
            return whole[np.argsort(order)]

        def of_load(load: Array) -> Array:
            load = np.ascontiguousarray(load[order])
            self._factor.forward(load, self._offsets[position])
            return half.T @ load  # type: ignore[no-any-return]

        return CondensedCell(matrix, constraints, response, of_load)

    def _solve(self, load: Array) -> Array:
        load = np.ascontiguousarray(load)
        self._factor.forward(load, 0)
        self._factor.backward(load, 0)
        return load

    def extend(self, condensed: Array, load: Array | None = None) -> Array:
        """Fill in the interiors of condensed columns, in place, and return the fine values."""
        given, (stiffness, constraints) = 0.0 if load is None else load[self._dofs], self._coupling
        condensed[self._dofs] = self._solve(given - stiffness @ condensed - constraints @ condensed)
        return condensed[: self._decomposition.dofs.size]

    def condense(self, load: Array) -> Array:
        """Apply the transpose of `extend` to loads."""
        solved, (stiffness, constraints) = self._solve(-load[self._dofs]), self._coupling
        condensed = stiffness.T @ solved + constraints.T @ solved
        condensed[: len(load)] += load
        return np.ascontiguousarray(condensed)
