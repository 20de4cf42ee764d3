"""The near field of a well in 2D."""

from typing import Any

import numpy as np

from felod_dolfinx.mesh import simplex
from felod_dolfinx.mesh.edge_bisection import bisect_edges
from felod_dolfinx.models.ipcdg.forms import Penalty
from felod_dolfinx.models.ipcdg.wells import near_field
from felod_dolfinx.models.ipcdg.wells.completion import Completion
from felod_dolfinx.models.ipcdg.wells.images import images_of
from felod_dolfinx.models.ipcdg.wells.near_field import LEAST_LEAKAGE, Targets
from felod_dolfinx.models.ipcdg.wells.neighbourhood import Neighbourhood, solve_locally
from felod_dolfinx.models.ipcdg.wells.singularity import Singularity
from felod_dolfinx.problem.coefficient import as_tensors
from felod_dolfinx.runtime.arrays import Array

#: D is refined if A differs from K by this factor, or a boundary has no image, within two cells.
_CONTRAST = 3.0
_CIRCLE = np.exp(2j * np.pi * (np.arange(32) + 0.5) / 32).view(float).reshape(-1, 2)


class PlanarField:
    """G - Gₕ of a point well, with G = φ + ψ.

    The remainder solves

        (A∇ψ, ∇v) = v(P) - (A∇φ, ∇v)  for all v,    ψ = -φ on the rim and on fixed values.

    Leakage λ adds w to G, which is zero where G is, and

        (A∇w, ∇v) + (λw, v) = -(λG, v)  for all v.

    Where there is leakage, or corners or jumps of A make ψ rough, these get a mesh that is graded
    towards the well.

    Args:
        region: D.
        part: The well.
        run: Its segment, as an array of one.
        penalty: The interface terms.

    Attributes:
        images: Those of the well.
        leakage: 1/B² for the stretched leakage length B at the well; zero if it has no effect.
    """

    def __init__(
        self, region: Neighbourhood, part: Completion, run: Array, penalty: Penalty
    ) -> None:
        self._region = region
        self._part = part
        # Stretching makes the bore an ellipse, which acts as a source between its foci.
        major, minor = part.singularity.bore(part.radius)
        focus = major * np.sqrt(max(0.0, 1 - (minor @ minor) / (major @ major)))
        position, from_isotropic = part.ends[0], np.linalg.inv(region.reach.to_isotropic)
        images = images_of(region, position + np.array([[-focus, focus]]) @ from_isotropic)
        scale = images.coincident(1e-6 * region.reach.across)[0] * part.strengths[run[0]]
        self._foci = images.ends[:, 0] @ [1, 1j]
        self._weights = images.signs[:, 0] / scale
        places = np.vstack([position, images.ends[1:, 0].mean(axis=1) @ from_isotropic])
        whole, targets = near_field.segments_in(region, part)
        load = targets.weights.tocsr()[np.searchsorted(whole, run)].toarray()[0]
        self._discrete = near_field.mesh_green_function(region, load, penalty)
        volumes = simplex.volumes(region.mesh_part.corners)
        leakages = region.leaks.sum(axis=1) / volumes
        self._leaks = leakages.max() * region.reach.across**2 > LEAST_LEAKAGE
        self.leakage = self._leaks * float(np.median(leakages[region.rows_of(part.cell)]))
        if self._leaks:
            leaky = near_field.mesh_green_function(region, load, penalty, leaky=True)
            self._discrete_change = leaky - self._discrete

        self.images = images
        x, self._cells, parent, free = self._remainder_mesh()
        self._corners = x[self._cells]
        coefficient = self._tensors(parent).reshape(-1, 4)
        gradients: Any = sum(
            weight * Singularity(place, place, part.tensor).gradient_integrals(self._corners)
            for place, weight in zip(places, self._weights, strict=True)
        )
        at_well = near_field.weights_at(self._corners, position[None]).toarray()[0]
        load = np.bincount(self._cells.ravel(), at_well, len(x))
        load -= near_field.ritz_load(
            self._corners, as_tensors(coefficient, 2), gradients, self._cells, len(x)
        )
        matrix, rim = near_field.stiffness_of(x, self._cells, coefficient), ~free * self._phi(x)
        self._remainder = solve_locally(matrix, free, (load + matrix @ rim)[:, None])[:, 0] - rim
        if self._leaks:
            mass = near_field.lumped(self._cells, leakages[parent] * simplex.volumes(self._corners))
            load = -mass @ (self._phi(x) + self._remainder)
            self._change = solve_locally(matrix + mass, free, load[:, None])[:, 0]

    def _tensors(self, parent: Array) -> Array:
        """Return A on ψ's cells: the parent's, or its limit at the well in graded cells there."""
        region, part = self._region, self._part
        tensors = as_tensors(region.mesh_part.coefficient[parent], 2)
        if len(parent) > len(region.cells):
            close = region.reach.distances(self._corners.mean(axis=1)) < 0.14 * region.reach.across
            for row, tensor in zip(region.rows_of(part.cell), part.tensors, strict=True):
                tensors[close & (parent == row)] = tensor
        return tensors

    def _phi(self, x: Array) -> Array:
        """Return -Σ ln|z + √(z² - c²)|/2π, with z from the middle of each source's foci ±c."""
        phi, z = self._part.singularity, x @ self._region.reach.to_isotropic @ [1, 1j]
        first, second = z[..., None] - self._foci[:, 0], z[..., None] - self._foci[:, 1]
        middle, root = (first + second) / 2, np.sqrt(first * second)
        sizes = np.maximum(np.abs(middle + root), np.abs(middle - root)) / 2
        sizes = np.maximum(sizes, phi.stretched_radius(self._part.radius))
        return -np.log(sizes) @ self._weights / (2 * np.pi * phi.conductivity)

    def _remainder_mesh(self) -> tuple[Array, Array, Array, Array]:
        """Return ψ's nodes and cells, each cell's parent in D, and the mask of the free nodes."""
        region, reach = self._region, self._region.reach
        parents = np.arange(len(region.cells))
        near = reach.distances(region.mesh_part.corners).min(axis=1) < 2 * reach.across
        ratios = near_field.relative_permeabilities(region, self._part)[near]
        if (
            not self._leaks
            and self.images.unmirrored > 2 * reach.across
            and (np.abs(np.log(ratios)) < np.log(_CONTRAST)).all()
        ):
            return region.x, region.cells, parents, region.free

        # Bisection keeps flat cells flat, so they get fewer halvings, which bounds their number.
        stretched = region.x @ reach.to_isotropic
        flatness = reach.across**2 / simplex.volumes(stretched[region.cells[near]]).max() / 4
        smallest = reach.across / 2 ** min(10, 200 / flatness)
        found = bisect_edges(
            stretched,
            region.cells,
            parents,
            np.tile([1, 2, 4], (len(parents), 1)),
            lambda y: np.maximum(simplex.distances(y, *reach.ends) / 6.01, smallest),
            smallest,
        )
        # An added node is free unless it lies on an edge of the rim, or on a fixed wall.
        ends = (found.new_subset[:, None] >> np.arange(3) & 1) > 0
        free = ends.all(axis=1) | region.is_open[found.new_parent, ends.argmin(axis=1)]
        x = np.vstack([region.x, found.x[len(region.x) :] @ np.linalg.inv(reach.to_isotropic)])
        return x, found.cells, found.parent, np.append(region.free, free)

    def at(self, targets: Targets) -> Array:
        """Return G - Gₕ with no leakage at the targets, as one column."""
        points = targets.ends[:, 0]
        remainder = (
            near_field.weights_at(self._corners, points) @ self._remainder[self._cells].ravel()
        )
        phi = self._phi(points[:, None] + targets.radius * _CIRCLE).mean(axis=1)
        return (phi + remainder - targets.weights @ self._discrete.ravel())[:, None]

    def by_leakage(self, targets: Targets) -> Array:
        """Return what leakage adds to that."""
        if not self._leaks:
            return np.zeros((len(targets.ends), 1))
        change = (
            near_field.weights_at(self._corners, targets.ends[:, 0])
            @ self._change[self._cells].ravel()
        )
        return (change - targets.weights @ self._discrete_change.ravel())[:, None]  # type: ignore[no-any-return]
