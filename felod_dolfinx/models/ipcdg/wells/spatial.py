"""The near field of a well in 3D."""

import dataclasses

import numpy as np
import scipy.sparse

from felod_dolfinx.mesh import simplex
from felod_dolfinx.models.ipcdg.forms import Penalty
from felod_dolfinx.models.ipcdg.wells import line_sources, near_field
from felod_dolfinx.models.ipcdg.wells.completion import Completion, Contacts
from felod_dolfinx.models.ipcdg.wells.images import images_of
from felod_dolfinx.models.ipcdg.wells.leaky_line import LeakyLine
from felod_dolfinx.models.ipcdg.wells.near_field import Targets
from felod_dolfinx.models.ipcdg.wells.neighbourhood import Neighbourhood, solve_locally
from felod_dolfinx.problem.coefficient import as_tensors
from felod_dolfinx.runtime.arrays import Array

#: Dunavant's rule of degree 4 on a triangle: barycentric coordinates, and weights.
_POINTS = np.vstack([a + (1 - 3 * a) * np.eye(3) for a in (0.445948490915965, 0.091576213509771)])
_WEIGHTS = np.repeat([0.223381589678011, 0.109951743655322], 3)
_CHUNK = 4096


class SpatialField:
    """G - Gₕ of each segment in an unbroken run of a well's segments.

    In the uniform medium K it is eⱼ = φⱼ - gⱼ, where φⱼ is the potential of segment j and its
    images, and gⱼ its Ritz projection. Two things carry that over to the true A:

    - The layers that the well crosses. Let yⱼ be segment j's rate over its strength; it is the same
      for all if each layer takes flow by its permeability k. Then a point next to segment i sees

          Σⱼ eⱼ ℓⱼ (mᵢⱼ yⱼ + (1 - mᵢⱼ) yᵢ),    mᵢⱼ = (the least k from i to j) / kᵢ,

      with the exposures ℓ. This is exact for uniform A, and for equal y in any layers. The well's
      line goes on beyond its ends with y = 0, so that a tight layer there acts as a wall.
    - A's variation across the well, and the jump terms on Γ. They add δ yᵢ, where δ is their effect
      on the near field of an endless line.

    Args:
        region: D.
        part: The well.
        run: Its segments.
        penalty: The interface terms.

    Attributes:
        images: Those of the well.
        leakage: As for `LeakyLine`.
    """

    def __init__(
        self, region: Neighbourhood, part: Completion, run: Array, penalty: Penalty
    ) -> None:
        self._region = region
        self._leaky = LeakyLine(region, part)
        self.leakage = self._leaky.leakage
        region.close(self._leaky.walls)
        self._strengths = part.strengths[run]
        self._volume_factor = np.linalg.det(region.reach.to_isotropic)
        self._radius = part.singularity.stretched_radius(part.radius)
        whole, targets = near_field.segments_in(region, part)
        own = targets.weights.tocsr()[np.searchsorted(whole, run)]
        ratios = near_field.relative_permeabilities(region, part)

        # The sources are the segments, between the line's continuations to the rim of D.
        before, after = (self._continuation(part, run, side, ratios) for side in (0, 1))
        segments = [(part.segment_ends[run], part.exposures[run], self._strengths, own)]
        places, exposures, strengths, loads = zip(*before, *segments, *after, strict=True)
        ends = np.concatenate(places)
        self._exposures = np.concatenate(exposures)
        self._ratios = np.concatenate(strengths) / self._exposures
        self._own = len(before) + np.arange(len(run))
        images = images_of(region, ends)
        # A source on a closed boundary meets its images, and only part of its angle is in D.
        lengths = np.linalg.norm(ends[:, 1] - ends[:, 0], axis=1)
        shares = self._exposures / np.where(lengths > 0, lengths, 1.0)
        signs = images.signs / (shares * images.coincident(1e-6 * region.reach.across))
        self._images = dataclasses.replace(images, signs=signs)

        uniform = np.tile(part.tensor.ravel(), (len(region.cells), 1))
        matrix = near_field.stiffness_of(region.x, region.cells, uniform)
        self._projections, endless = self._project(matrix, scipy.sparse.vstack(loads), part)
        self._delta = self._variation(part, own.T @ self._strengths, endless, penalty)
        self.images = images

    def _continuation(
        self, part: Completion, run: Array, side: int, ratios: Array
    ) -> list[tuple[Array, Array, Array, scipy.sparse.csr_array]]:
        """Return the ends, exposure, strength and load of the line beyond one end, if any."""
        region, corners = self._region, self._region.mesh_part.corners
        if part.is_point:
            return []
        start = part.segment_ends[run[-side], side]
        axis = (2 * side - 1) * np.diff(part.ends, axis=0)[0]
        end = start + axis * region.reach.radius / np.linalg.norm(axis @ region.reach.to_isotropic)
        low, high = simplex.clip(corners, start, end)
        met = np.flatnonzero(low <= high)
        contacts = Contacts.of(corners[met], np.array([start, end]), 1)
        reached = np.append(0.0, np.maximum.accumulate(contacts.span[:, 1]))
        count = int(np.append(contacts.span[:, 0] > reached[:-1] + 1e-5, True).argmax())
        if count == 0:
            return []
        exposures = contacts.exposure(corners[met], part.tensor)[:count]
        cells = met[contacts.cell[:count]]
        entries = (exposures[:, None] * contacts.weights[:count]).ravel() / exposures.sum()
        columns = (4 * cells[:, None] + np.arange(4)).ravel()
        load = scipy.sparse.csr_array((entries, (0 * columns, columns)), (1, region.cells.size))
        first = contacts.span[:count, 0] <= contacts.span[0, 0]
        ratio = np.average(ratios[cells[first]], weights=exposures[first])
        ends = np.array([[start, start + reached[count] * (end - start)]])
        exposure = exposures.sum(keepdims=True)
        return [(ends, exposure, ratio * exposure, load)]

    def _project(
        self, matrix: scipy.sparse.csr_array, loads: scipy.sparse.csr_array, part: Completion
    ) -> tuple[Array, tuple[Array, Array] | None]:
        """Return the gⱼ.

        They equal φⱼ on the rim and on fixed values, and

            (K∇gⱼ, ∇v) = (the mean of v on segment j) + ∫ K∇φⱼ·n v  over the closed walls.

        Where A is not K, also return the endless line's integrals of ∇φ and its projection.
        """
        region, images, to_isotropic = self._region, self._images, self._region.reach.to_isotropic
        load = Targets(images.ends[0], loads).on_nodes(region).toarray().T
        closed = ~region.wall_is_fixed
        nodes, normals = region.wall_nodes[closed], region.wall_normals[closed]
        conormals = self._volume_factor * normals @ part.tensor @ to_isotropic
        at = (_POINTS @ region.x[nodes] @ to_isotropic).reshape(-1, 3)
        shares = np.tile(_WEIGHTS[:, None] * _POINTS, (len(nodes), 1)).ravel()
        entries = nodes.repeat(len(_POINTS), axis=0).ravel(), np.arange(len(at)).repeat(3)
        quadrature = scipy.sparse.csc_array((shares, entries), (len(load), len(at)))
        conormals, radius = conormals.repeat(len(_POINTS), axis=0), 1e-4 * region.reach.across
        for start in range(0, len(at), _CHUNK):
            some = slice(start, start + _CHUNK)
            flux = line_sources.slopes(at[some], conormals[some], images.ends, images.signs, radius)
            load += quadrature[:, some] @ flux

        rim = np.zeros(load.shape)
        rim[~region.free] = self._volume_factor * line_sources.potentials(
            region.x[~region.free] @ to_isotropic, images.ends, images.signs, self._radius
        )
        tensors = as_tensors(region.mesh_part.coefficient, 3)
        if np.allclose(to_isotropic @ tensors @ to_isotropic, np.eye(3), rtol=0, atol=1e-9):
            return solve_locally(matrix, region.free, load - matrix @ rim) + rim, None
        gradients = part.singularity.gradient_integrals(region.mesh_part.corners)
        endless = near_field.ritz_load(
            region.mesh_part.corners, part.tensor, gradients, region.cells, len(load)
        )
        nearest = 0.14 * simplex.diameters(part.corners).min()  # Peaceman's radius
        rim = np.column_stack([rim, ~region.free * part.singularity.at(region.x, nearest)])
        found = (
            solve_locally(matrix, region.free, np.column_stack([load, endless]) - matrix @ rim)
            + rim
        )
        return found[:, :-1], (gradients, found[:, -1])

    def _variation(
        self, part: Completion, load: Array, endless: tuple[Array, Array] | None, penalty: Penalty
    ) -> Array:
        """Return δ at the corners of D's cells, for the load of the rates with y = 1."""
        region, mesh_part = self._region, self._region.mesh_part
        if endless is None and len(mesh_part.facets) == 0:
            return np.zeros(region.cells.shape)
        # The Ritz projection of the endless line in K, minus that in A.
        matrix = near_field.stiffness_of(region.x, region.cells, mesh_part.coefficient)
        nodal = np.zeros(len(region.x))
        if endless is not None:
            gradients, projection = endless
            tensors = as_tensors(mesh_part.coefficient, 3)
            nodal += matrix @ projection - near_field.ritz_load(
                mesh_part.corners, tensors, gradients, region.cells, len(nodal)
            )
        if len(mesh_part.facets) == 0:
            return solve_locally(matrix, region.free, nodal[:, None])[region.cells, 0]
        # The conforming Green function, minus that of IPCDG.
        nodal += np.bincount(region.cells.ravel(), load, len(nodal))
        conforming = solve_locally(matrix, region.free, nodal[:, None])[region.cells, 0]
        return conforming - near_field.mesh_green_function(region, load, penalty)

    def at(self, targets: Targets) -> Array:
        """Return G - Gₕ with no leakage at the targets, with a column for each segment."""
        region, images = self._region, self._images
        stretched = targets.ends @ region.reach.to_isotropic
        uniform = self._volume_factor * line_sources.mean_potentials(
            stretched, images.ends, images.signs, self._radius
        )
        uniform = (uniform - targets.on_nodes(region) @ self._projections) * self._exposures
        result = np.empty((len(stretched), len(self._own)))
        delta = targets.weights @ self._delta.ravel()
        for row, nearest in enumerate(self._nearest(targets)):
            i, k = self._own[nearest], self._ratios
            least = np.append(np.minimum.accumulate(k[i::-1])[:0:-1], np.minimum.accumulate(k[i:]))
            result[row] = (uniform[row] * least / k[i])[self._own]
            result[row, nearest] += uniform[row] @ (1 - least / k[i]) + delta[row]
        return result / self._strengths

    def _nearest(self, targets: Targets) -> Array:
        """Return the segment that is nearest to each target."""
        places = targets.ends.mean(axis=1) @ self._region.reach.to_isotropic
        middles = self._images.ends[0, self._own].mean(axis=1)
        return np.linalg.norm(middles - places[:, None], axis=2).argmin(axis=1)  # type: ignore[no-any-return]

    def by_leakage(self, targets: Targets) -> Array:
        """Return what leakage adds to that. It goes with the mean y within a cell's width."""
        middles = self._images.ends[0, self._own].mean(axis=1)
        gaps = np.linalg.norm(middles - middles[self._nearest(targets), None], axis=2)
        weights = np.exp(-((gaps / self._region.reach.across) ** 2))
        return (self._leaky.at(targets) / (weights @ self._strengths))[:, None] * weights  # type: ignore[no-any-return]
