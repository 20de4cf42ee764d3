"""The coarse functions P and the interpolation C of (3.3) as matrices, and a user's own C.

The method takes C in shares C_T, one for each coarse cell of Ω₂. A share has a row for each of the
cell's hats, and a column for each node of its interior and its skeleton.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING

from petsc4py import PETSc

import numpy as np
import scipy  # its subpackages load on first use

from felod_dolfinx.linalg.ksp import petsc_matrix
from felod_dolfinx.runtime.arrays import NONE, Array, Sparse
from felod_dolfinx.runtime.exceptions import InputError, require_choice
from felod_dolfinx.runtime.parallel import call_on_all_ranks, moved_rows, on_all_ranks, total

if TYPE_CHECKING:
    from felod_dolfinx.decomposition.interface import Decomposition

#: "clement", "projection", or a function from P to C.
type Interpolation = str | Callable[[PETSc.Mat], PETSc.Mat]
#: An entry below this share of the sum of its row's sizes is round-off.
_ROUND_OFF = 1e-13


def require_interpolation(given: Interpolation) -> Interpolation:
    """Return a user's choice, if it is one."""
    if callable(given):
        return given
    return require_choice("interpolation, unless a function,", given, ("clement", "projection"))


def in_model_order(parts: "Decomposition", rows: Sparse) -> Sparse:
    """Move the rows of the owned unknowns to where the model has those. Collective."""
    model = parts.model_dofs
    if model is parts.dofs:
        return rows
    numbers = parts.values_in(1.0 * model.numbers())[: parts.dofs.owned].astype(np.int64)
    return moved_rows(parts.comm, rows, numbers, model.ranges)


def fine_by_coarse(parts: "Decomposition", rows: Sparse) -> PETSc.Mat:
    """Make a matrix of the model's owned rows, with a column for each function. Collective."""
    return petsc_matrix(parts.comm, rows, int(np.diff(parts.function_ranges)[parts.comm.rank]))


def unit_rows(parts: "Decomposition") -> Sparse:
    """Return the owned rows of the functions of Ω₁, which is also their C."""
    dofs = np.flatnonzero(parts.is_nodal[: parts.dofs.owned])
    entries = np.ones(len(dofs)), (dofs, parts.function_at[dofs])
    return scipy.sparse.csr_array(entries, (parts.dofs.owned, parts.function_count))


def _of_cells(parts: "Decomposition", block: Callable[[int], tuple[Array, Array, Array]]) -> Sparse:
    """Sum a block of each cell, given with its local unknowns and its functions; -1 is none."""
    found = [(NONE, NONE, np.empty(0))]
    for position in range(len(parts.outer)):
        nodes, functions, values = block(position)
        rows, columns = np.nonzero(values * (functions >= 0))
        found.append((nodes[rows], functions[columns], values[rows, columns]))
    rows, columns, entries = map(np.concatenate, zip(*found, strict=True))
    shape = parts.dofs.size, parts.function_count
    return scipy.sparse.csr_array((entries, (rows, columns)), shape)


def hats(parts: "Decomposition") -> PETSc.Mat:
    """Return P. Collective."""

    def interior(position: int) -> tuple[Array, Array, Array]:
        element = parts.element(position)
        return element.nodes, element.functions, element.values[: element.interior]

    rows = _of_cells(parts, interior) + parts.skeleton_values().tocsr()
    return fine_by_coarse(parts, in_model_order(parts, rows[: parts.dofs.owned]))


def constraint_columns(parts: "Decomposition", *, with_fine_region: bool = False) -> Sparse:
    """Return the model's owned rows of Cᵀ, by default without the identity in Ω₁. Collective."""
    parts.prepare_constraints()
    local = _of_cells(parts, lambda at: (*parts.constrained(at), parts.constraints(at).T))
    rows = moved_rows(parts.comm, local, parts.dofs.numbers(), parts.dofs.ranges)
    return in_model_order(parts, rows + unit_rows(parts) if with_fine_region else rows)


def _from_user(parts: "Decomposition", function: Callable[[PETSc.Mat], PETSc.Mat]) -> Sparse:
    """Call a user's function, and return the model's owned rows of its Cᵀ. Collective."""
    given, results = hats(parts), list[PETSc.Mat]()
    sizes = given.getSizes()[::-1]
    call_on_all_ranks(parts.comm, lambda: results.append(function(given)))
    with on_all_ranks(parts.comm):
        if not isinstance(matrix := results[0], PETSc.Mat) or matrix.getSizes() != sizes:
            raise InputError(
                "The function in interpolation must return a PETSc matrix with the sizes of the "
                f"transpose of hats: {sizes[0][1]} × {sizes[1][1]}, and its rows on each rank."
            )
    transposed = matrix.convert("aij", PETSc.Mat()).transpose(PETSc.Mat())
    shape = parts.model_dofs.owned, parts.function_count
    rows = scipy.sparse.csr_array(transposed.getValuesCSR()[::-1], shape)
    if total(parts.comm, not np.isfinite(rows.data).all()):
        raise InputError("The matrix from interpolation is not finite. Correct it.")
    return rows


def own_shares(parts: "Decomposition", function: Callable[[PETSc.Mat], PETSc.Mat]) -> list[Array]:
    """Split a user's C into shares, with its rows scaled to size one. Collective.

    Only its kernel W matters. So the rows of Ω₁ do not, and nor do the columns where W vanishes.
    """
    rows, dofs = _from_user(parts, function), parts.dofs
    sizes = total(parts.comm, np.bincount(rows.indices, np.abs(rows.data), rows.shape[1]))
    rows.data /= np.where(sizes > 0, sizes, 1.0)[rows.indices]
    rows.data[np.abs(rows.data) < _ROUND_OFF] = 0.0
    rows.eliminate_zeros()

    # A table with each unknown's entries takes them to the ranks of its cells.
    counts = np.diff(rows.indptr)
    filled = np.arange(max(parts.comm.allgather(counts.max(initial=1)))) < counts[:, None]
    table = np.zeros((len(counts), 2, filled.shape[1]))
    table[:, 0][filled], table[:, 1][filled] = rows.indices, rows.data
    functions, entries = parts.values_in(parts.model_dofs.with_ghosts(table)).swapaxes(0, 1)
    entries = entries * parts.is_corrected[:, None]

    # An entry is shared equally among the cells that have both its unknown and its hat.
    def matches(position: int) -> tuple[Array, Array]:
        nodes, own = parts.constrained(position)
        return nodes, own[:, None, None] == functions[nodes]

    takers, is_hat = np.zeros(entries.shape), np.zeros(parts.function_count)
    for position in range(len(parts.outer)):
        nodes, match = matches(position)
        takers[nodes] += match.any(axis=0)
        own = parts.constrained(position)[1]
        is_hat[own[own >= 0]] = 1.0
    takers, is_hat = dofs.with_ghosts(dofs.summed(takers)), total(parts.comm, is_hat)
    is_lost = (entries != 0) & (takers == 0) & (is_hat > 0)[functions.astype(np.int64)]
    if total(parts.comm, is_lost.any()):
        raise InputError(
            "A row of the matrix from interpolation reaches beyond the coarse cells of its hat. "
            "Patches need an interpolation that is local."
        )
    entries /= takers.clip(1)
    found = map(matches, range(len(parts.outer)))
    return [(match * entries[nodes]).sum(axis=2) for nodes, match in found]
