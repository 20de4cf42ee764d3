"""Places where the parts of a mesh touch without sharing their nodes."""

import numpy as np
import scipy.sparse
import scipy.spatial

from felod_dolfinx.mesh import simplex
from felod_dolfinx.runtime.arrays import Array, label_rows


def find_seam(points: Array, cells: Array) -> tuple[Array, bool]:
    """Return the midpoints of the boundary facets that have another cell just outside them.

    The second result tells whether that cell is in a part that no chain of facets leads to. If
    none is, the seam is a slit in one part.
    """
    count, corners = cells.shape
    facets = np.vstack([np.delete(cells, i, axis=1) for i in range(corners)])
    labels = label_rows(np.sort(facets, axis=1))[0]
    owners = np.tile(np.arange(count), corners)
    outer = np.flatnonzero(np.bincount(labels)[labels] == 1)
    if not len(outer):
        return points[:0], False
    middles, inside = points[facets[outer]].mean(axis=1), points[cells[owners[outer]]]
    probes = middles + 1e-4 * (middles - inside.mean(axis=1))
    near = scipy.spatial.KDTree(middles).query(probes, min(12, len(outer)))[1]
    # A probe p lies in a cell if all of λ(p) = 1/(d + 1) + ∇λ · (p - midpoint) are positive.
    offsets = probes[:, None] - inside.mean(axis=1)[near]
    weights = 1 / corners + np.einsum("fnvd,fnd->fnv", simplex.gradients(inside)[near], offsets)
    facet, which = np.nonzero(weights.min(axis=2) > -1e-9)
    links = scipy.sparse.csr_array((np.ones(len(labels)), (owners, labels)))
    parts = scipy.sparse.csgraph.connected_components(links @ links.T)[1][owners[outer]]
    apart = parts[facet] != parts[near[facet, which]]
    return middles[np.unique(facet[apart] if apart.any() else facet)], bool(apart.any())
