"""What leakage adds to the near field of a line in 3D.

An aquifer may leak in its cells, through a conductance on its top, or through an aquitard. All
three act on a well that is open to most of it like a term u/B² in stretched coordinates. That turns
the potential φ of an endless line into K₀(ρ/B)/2π, which a mesh that is as wide as B misses.
"""

import numpy as np
import scipy.sparse
import scipy.special

from felod_dolfinx.mesh import simplex
from felod_dolfinx.models.ipcdg.wells import near_field
from felod_dolfinx.models.ipcdg.wells.completion import Completion
from felod_dolfinx.models.ipcdg.wells.near_field import LEAST_LEAKAGE, Targets
from felod_dolfinx.models.ipcdg.wells.neighbourhood import Neighbourhood, solve_locally
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.wells.lattice import BEHIND_AQUITARD, OPEN_SHARE

#: The radius, in fine cells, within which leakage counts as that at the well.
_COLUMN = 2.037
#: The barycentric coordinates of a rule of degree 2 on a triangle, with equal weights.
_GAUSS = 1 / 6 + np.eye(3) / 2


def _leakage(region: Neighbourhood, part: Completion) -> tuple[float, Array]:
    """Return 1/B², and the mask of the walls whose fixed value is part of it.

    Take the closed column of cells around the line. An inflow f ∝ A along the well holds a head u
    there, and 1/B² = Σf / (f, u).
    """
    reach, corners, walls = region.reach, region.mesh_part.corners, region.walls[0]
    axis = np.diff(reach.ends, axis=0)[0]
    offsets = corners @ reach.to_isotropic - reach.ends[0]
    along = offsets @ axis / (axis @ axis)
    distances = np.linalg.norm(offsets - along[..., None] * axis, axis=2)
    column, along = distances.max(axis=1) < _COLUMN * reach.across, along.mean(axis=1)
    weights = near_field.relative_permeabilities(region, part) * simplex.volumes(corners) * column
    inflow, none = weights * ((along > 0) & (along < 1)), np.zeros(len(walls), dtype=bool)
    if not inflow.any():
        return 0.0, none
    in_cells = float(np.median(region.leaks[inflow > 0].sum(axis=1) / inflow[inflow > 0]))

    # Only the walls across the line count.
    normals = region.wall_normals @ np.linalg.inv(reach.to_isotropic)
    across = np.abs(normals @ axis) > 0.7 * np.linalg.norm(normals, axis=1) * np.linalg.norm(axis)
    fixed, leaks = across & region.wall_is_fixed & column[walls], region.leaks.copy()
    leaks[walls[across]] += region.facet_leaks[walls[across]]
    leaks[~column] = 0.0
    if not fixed.any() and leaks.sum() * reach.across**2 < LEAST_LEAKAGE * inflow.sum():
        return 0.0, none
    rows = region.mesh_part.coefficient * column[:, None]
    matrix = near_field.stiffness_of(region.x, region.cells, rows)
    free = matrix.diagonal() > 0
    free[region.wall_nodes[fixed]] = False
    matrix += near_field.lumped(region.cells, leaks) + scipy.sparse.diags_array(
        1e-13 * matrix.diagonal()
    )
    load, everywhere = (near_field.lumped(region.cells, f).diagonal() for f in (inflow, weights))
    head = solve_locally(matrix, free, load[:, None])[:, 0]
    if load @ head <= OPEN_SHARE * (everywhere @ head):
        return in_cells, none
    leakage = float(load.sum() / (load @ head))
    if fixed.any() and leakage * (axis @ axis) > BEHIND_AQUITARD:
        return in_cells, none
    return leakage, across & region.wall_is_fixed & fixed.any()


class LeakyLine:
    """The change of an endless line's near field in the uniform medium K, where its pressure is φ.

    Attributes:
        leakage: 1/B²; zero if it has no effect.
        walls: The mask of the walls whose fixed value it stands for.
    """

    def __init__(self, region: Neighbourhood, part: Completion) -> None:
        self._region, self._part = region, part
        self.leakage, self.walls = 0.0, np.zeros(len(region.wall_nodes), dtype=bool)
        if not part.is_point:
            self.leakage, self.walls = _leakage(region, part)
        if self.leakage * region.reach.across**2 < LEAST_LEAKAGE:
            self.leakage = 0.0
            return
        x, cells, corners, free = region.x, region.cells, region.mesh_part.corners, region.inner
        matrix = near_field.stiffness_of(x, cells, np.tile(part.tensor.ravel(), (len(cells), 1)))
        mass = near_field.lumped(cells, self.leakage * simplex.volumes(corners))

        # The Ritz projection g of φ.
        gradients = part.singularity.gradient_integrals(corners)
        load = near_field.ritz_load(corners, part.tensor, gradients, cells, len(x))
        rim = ~free * part.singularity.at(x, 0.14 * simplex.diameters(part.corners).min())
        projection = solve_locally(matrix, free, (load - matrix @ rim)[:, None])[:, 0] + rim

        # Its change d:  (K∇d, ∇v) + (d, v)/B² = -(g, v)/B²,  with the true change on the rim,
        # and with its flux through the walls.
        matrix, rim = matrix + mass, ~free * self._true_change(x)
        load = self._wall_flows() - mass @ projection - matrix @ rim
        self._change = solve_locally(matrix, free, load[:, None])[:, 0] + rim

    def _wall_flows(self) -> Array:
        """Return ∫ K∇w·n v over the walls for each hat v, where w is the true change."""
        region, nodes = self._region, self._region.wall_nodes
        conormals = region.wall_normals @ self._part.tensor
        steps = (
            1e-3
            * region.reach.across
            / np.linalg.norm(conormals @ region.reach.to_isotropic, axis=1)
        )
        points, shifts = _GAUSS @ region.x[nodes], (steps[:, None] * conormals)[:, None]
        slopes = self._true_change(points + shifts) - self._true_change(points - shifts)
        flows = slopes / (2 * steps[:, None]) @ _GAUSS / 3
        return np.bincount(nodes.ravel(), flows.ravel(), len(region.x))

    def _true_change(self, x: Array) -> Array:
        phi = self._part.singularity
        values = phi.at(x, self._part.radius)
        distances = np.exp(-2 * np.pi * phi.conductivity * values)
        leaky = scipy.special.k0(distances * np.sqrt(self.leakage)) / (2 * np.pi * phi.conductivity)
        return leaky - values  # type: ignore[no-any-return]

    def at(self, targets: Targets) -> Array:
        """Return it at the targets."""
        if not self.leakage:
            return np.zeros(len(targets.ends))
        discrete = targets.on_nodes(self._region) @ self._change
        return self._true_change(targets.ends.mean(axis=1)) - discrete  # type: ignore[no-any-return]
