"""The near field of a well: what the true pressure has around it, and the fine mesh lacks.

Let G be the true Green function of a segment and Gₕ that of the mesh, both zero on the rim of a
small region D. Outside D the two are nearly the same, so

    true pressure = u + Σ q (G - Gₕ),

summed over the segments with their rates q. On a bore this gives its pressure, and elsewhere the
value at a probe. To find G, split it as φ + ψ: φ is the potential in the uniform medium K with
its images, and the remainder ψ is smooth enough for finite elements.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from felod_dolfinx.mesh import simplex
from felod_dolfinx.models.ipcdg.forms import Penalty
from felod_dolfinx.models.ipcdg.wells.completion import Completion
from felod_dolfinx.models.ipcdg.wells.neighbourhood import Neighbourhood, solve_locally
from felod_dolfinx.problem.coefficient import as_tensors
from felod_dolfinx.runtime.arrays import Array, Sparse, sum_blocks

#: Below this (h/B)², the mesh resolves the leakage length B.
LEAST_LEAKAGE = 1e-3


@dataclass(frozen=True)
class Targets:
    """Places in D at which a near field is wanted: points, or the means over segments.

    Attributes:
        ends: The two ends of each, which coincide for a point.
        weights: The sparse matrix that takes them from the values at the corners of D's cells.
        radius: That of the bore around them, or zero.
    """

    ends: Array
    weights: Any
    radius: float = 0.0

    def on_nodes(self, region: Neighbourhood) -> Sparse:
        """Return the sparse matrix that takes them from the values at the nodes of D."""
        entries = self.weights.tocoo()
        at = entries.row, region.cells.ravel()[entries.col]
        return scipy.sparse.csr_array((entries.data, at), (len(self.ends), len(region.x)))


def segments_in(region: Neighbourhood, part: Completion) -> tuple[Array, Targets]:
    """Return the segments of any well that lie wholly in D, and those as targets."""
    rows, corners = region.rows_of(part.cell), part.weights.shape[1]
    whole = np.flatnonzero(np.bincount(part.segment, rows < 0) == 0)
    chosen = np.isin(part.segment, whole)
    loads = part.matrix(
        rows[chosen, None] * corners + np.arange(corners), region.cells.size, chosen
    )
    return whole, Targets(part.segment_ends[whole], loads[:, whole].T, part.radius)


def weights_at(corners: Array, points: Array) -> Sparse:
    """Return the matrix from values at the cells' corners to points; outside a row is empty."""
    result = scipy.sparse.lil_array((len(points), corners.shape[0] * corners.shape[1]))
    lower, upper = corners.min(axis=1), corners.max(axis=1)
    margin = simplex.TOLERANCE * (upper - lower)
    for row, point in enumerate(points):
        near = np.flatnonzero(((lower - margin <= point) & (point <= upper + margin)).all(axis=1))
        near = near[simplex.barycentric(corners[near], point).min(axis=1) > -simplex.TOLERANCE]
        if len(near):
            weights = simplex.point_weights(corners[near], point)
            columns = near[:, None] * corners.shape[1] + np.arange(corners.shape[1])
            result[row, columns.ravel()] = weights.ravel() / weights.sum()
    return result.tocsr()


def ritz_load(corners: Array, tensors: Array, gradients: Array, cells: Array, size: int) -> Array:
    """Return (A∇φ, ∇v) for each hat v, from the integrals of ∇φ over the cells."""
    parts = simplex.gradients(corners) @ (tensors @ gradients[..., None])
    return np.bincount(cells.ravel(), parts.ravel(), size)


def stiffness_of(x: Array, cells: Array, coefficient: Array) -> Sparse:
    """Return the conforming matrix of a small mesh."""
    corners = x[cells]
    slopes = simplex.gradients(corners)
    tensors = as_tensors(coefficient, x.shape[1]) * simplex.volumes(corners)[:, None, None]
    return sum_blocks(slopes @ tensors @ slopes.mT, cells, len(x))


def lumped(cells: Array, weights: Array) -> Sparse:
    """Return the diagonal matrix of weights at the cells' corners, or of one for each cell."""
    weights = (
        weights
        if weights.ndim == 2
        else weights[:, None].repeat(cells.shape[1], 1) / cells.shape[1]
    )
    return scipy.sparse.diags_array(np.bincount(cells.ravel(), weights.ravel())).tocsr()


def mesh_green_function(
    region: Neighbourhood, load: Array, penalty: Penalty, *, leaky: bool = False
) -> Array:
    """Return Gₕ at the corners of D's cells, for a load on them. Near Γ it is that of IPCDG."""
    mesh_part = region.mesh_part
    if len(mesh_part.facets) == 0:
        cells, free = region.cells, region.free
        matrix = stiffness_of(region.x, cells, mesh_part.coefficient)
    else:
        dofs, first, cells = np.unique(mesh_part.dofs, return_index=True, return_inverse=True)
        matrix, free = mesh_part.matrix(penalty, dofs), region.free[region.cells.ravel()[first]]
    if leaky:
        matrix = matrix + lumped(cells, region.leaks)
    nodal = np.bincount(cells.ravel(), load, len(free))[:, None]
    return solve_locally(matrix, free, nodal, definite=len(mesh_part.facets) == 0)[cells, 0]


def relative_permeabilities(region: Neighbourhood, part: Completion) -> Array:
    """Return A over K in each cell of D, for flow towards the well."""
    return part.singularity.strengths(as_tensors(region.mesh_part.coefficient, region.x.shape[1]))
