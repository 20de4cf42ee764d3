"""The interpolations of an `AlgebraicDecomposition`, as its cells' shares of Cᵀ.

Such a matrix has a row for each node of each owned cell, and the columns of a condensed vector.
"""

from typing import TYPE_CHECKING

import numpy as np
import scipy.sparse

from felod_dolfinx.decomposition.interpolation import Interpolation, own_shares
from felod_dolfinx.runtime.arrays import NONE, Array, Sparse, find
from felod_dolfinx.runtime.parallel import on_all_ranks

if TYPE_CHECKING:
    from felod_dolfinx.decomposition.algebraic import AlgebraicDecomposition


def shares_of(parts: "AlgebraicDecomposition", interpolation: Interpolation | None) -> Sparse:
    """Return those of an interpolation. Collective."""
    if callable(interpolation):
        return _joined(parts, own_shares(parts, interpolation))
    mass = parts.mass(is_diagonal=interpolation is None)
    if interpolation is None:
        return mass @ _cut_hats(parts)
    # (3.1): C_T v = (v, Φ)_T
    clement = mass @ (_cut_hats(parts) + _cut_off(parts))
    if interpolation == "clement":
        return clement
    sizes = clement.sum(axis=0)
    return _joined(parts, [_projection(parts, at, mass, sizes) for at in range(len(parts.outer))])


def _cut_hats(parts: "AlgebraicDecomposition") -> Sparse:
    """Return each cell's hats, which vanish at fixed values and in Ω₁."""
    hats = parts.hats.values[parts.nodes.values]
    for position, cell in enumerate(parts.outer):
        span, listed = parts.span(position), parts.cells.constraints[cell]
        own = hats.indices[hats.indptr[span.start] : hats.indptr[span.stop]]
        own[:] = parts.multiplier_starts[position] + np.searchsorted(listed, own)
    shape = hats.shape[0], parts.multiplier_starts[-1]
    return scipy.sparse.csr_array((hats.data, hats.indices, hats.indptr), shape)


def _cut_off(parts: "AlgebraicDecomposition") -> Sparse:
    """Return what the grid's hats have there. Only with it do they hold a smooth load."""
    cells, nodes = parts.owned[parts.nodes.rows], parts.nodes.values
    rows = np.flatnonzero(~parts.is_corrected[nodes] & ~parts.cells.in_fine_region[cells])
    with on_all_ranks(parts.comm):
        vertices, values = parts.grid.hats_at(parts.x[nodes[rows]])
    listed = parts.cells.constraints.take(parts.outer)
    shape = len(parts.cells), parts.grid.vertices.max() + 1, parts.components.max(initial=0) + 1
    known = np.ravel_multi_index(
        (parts.outer[listed.rows], *parts.hats.names[listed.values].T), shape
    )
    wanted = cells[rows, None], vertices, parts.components[nodes[rows], None]
    order = np.argsort(known)
    at = find(known[order], np.ravel_multi_index(wanted, shape))
    entries = values[at >= 0], (rows[np.nonzero(at >= 0)[0]], parts.dofs.size + order[at[at >= 0]])
    return scipy.sparse.csr_array(entries, (len(nodes), parts.multiplier_starts[-1]))


def _projection(
    parts: "AlgebraicDecomposition", position: int, mass: Sparse, sizes: Array
) -> Array:
    """Return the values of a cell's L² projection at its hats' vertices.

    Each is weighed by the hat's mean over the cell, which is the same for all whole cells.
    """
    cell, span, nodes = parts.outer[position], parts.span(position), parts.constrained(position)[0]
    corners, hats = parts.cells.corners[cell], parts.cells.constraints[cell]
    powers = np.array(list(np.ndindex((2,) * corners.shape[1])))
    powers = powers if len(corners) == len(powers) else powers[powers.sum(axis=1) <= 1]

    def monomials(x: Array) -> Array:
        scaled = (x - corners.mean(axis=0)) / np.ptp(corners, axis=0)
        return (scaled[:, None] ** powers).prod(axis=2)  # type: ignore[no-any-return]

    share, components = np.zeros((len(hats), len(nodes))), parts.hats.names[hats, 1]
    for component in np.unique(components):
        own, rows = parts.components[nodes] == component, np.flatnonzero(components == component)
        basis = monomials(parts.x[nodes][:, parts.grid.axes]) * own[:, None]
        moments = (mass[span, span] @ basis).T
        projection = np.linalg.pinv(moments @ basis, 1e-10, hermitian=True) @ moments
        means = sizes[parts.multiplier_starts[position] + rows, None] / (moments[0].sum() or 1.0)
        share[rows] = means * monomials(parts.hats.places[hats[rows]]) @ projection
    return share


def _joined(parts: "AlgebraicDecomposition", shares: list[Array]) -> Sparse:
    """Join the cells' dense shares of C."""
    found = [(NONE, NONE, np.empty(0))]
    for position, share in enumerate(shares):
        hats, nodes = np.nonzero(share)
        at = parts.span(position).start + nodes, parts.multiplier_starts[position] + hats
        found.append((*at, share[hats, nodes]))
    rows, columns, entries = map(np.concatenate, zip(*found, strict=True))
    shape = len(parts.nodes.values), parts.multiplier_starts[-1]
    return scipy.sparse.csr_array((entries, (rows, columns)), shape)
