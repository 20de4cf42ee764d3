"""The potential φ of a point or a line source in a uniform medium."""

import numpy as np
import scipy.linalg
import scipy.special

from felod_dolfinx.mesh import simplex
from felod_dolfinx.runtime.arrays import Array

#: The integrand is continuous for a line, and has a logarithmic peak for a point.
_LINE_POINTS, _POINT_POINTS = 16, 96


class Singularity:
    """The solution of -∇·(K∇φ) = δ for a source of unit strength, per length if it is a line.

    Args:
        start: A point of the source.
        end: Another one for a line, which is taken as infinite; `start` again for a point.
        tensor: K.

    Attributes:
        conductivity: The root of K's determinant, taken across the source if it is a line.
    """

    def __init__(self, start: Array, end: Array, tensor: Array) -> None:
        self._origin = start
        across = scipy.linalg.null_space((end - start)[None])
        self._permeabilities, axes = np.linalg.eigh(across.T @ tensor @ across)
        self.conductivity = np.sqrt(self._permeabilities.prod())
        #: Maps positions to the coordinates across the source in which K is the identity.
        self._to_isotropic = across @ axes / np.sqrt(self._permeabilities)
        self._axes = across @ axes
        self._planar = across.shape[1] == 2

    def stretched(self, x: Array) -> Array:
        """Return the coordinates across the source in which K is the identity."""
        return (x - self._origin) @ self._to_isotropic

    def _of_distance(self, distance: Array) -> Array:
        shape = -np.log(distance) / 2 if self._planar else 1 / (4 * distance)
        return shape / (np.pi * self.conductivity)

    def at(self, x: Array, nearest: float) -> Array:
        """Return φ at rows of coordinates, taken no closer to the source than `nearest`."""
        floor = nearest / np.sqrt(self._permeabilities.max())
        return self._of_distance(np.maximum(np.linalg.norm(self.stretched(x), axis=-1), floor))

    def stretched_radius(self, radius: float) -> float:
        """Return the radius that acts like a round bore, which stretching makes an ellipse."""
        semi_axes = radius / np.sqrt(self._permeabilities)
        return float(semi_axes.mean() if self._planar else 1 / scipy.special.elliprf(*semi_axes**2))

    def on_bore(self, radius: float) -> float:
        """Return φ on a round bore of uniform pressure."""
        return float(self._of_distance(np.array(self.stretched_radius(radius))))

    def bore(self, radius: float) -> Array:
        """Return the semi-axes of a round bore in 2D once it is stretched, the longer first."""
        return self._axes.T * (radius / np.sqrt(self._permeabilities))[:, None]

    def strengths(self, tensors: Array) -> Array:
        """Return the flow that φ drives in media of other tensors, relative to that in K."""
        return (
            np.einsum("ik,cij,jk->c", self._to_isotropic, tensors, self._to_isotropic)
            / self._to_isotropic.shape[1]
        )

    def _segment_means(self, first: Array, last: Array) -> Array:
        """Return the exact mean of φ between stretched points."""
        edge = last - first
        length = np.linalg.norm(edge, axis=-1)
        short = length <= 1e-7 * np.linalg.norm(first, axis=-1)
        length = np.where(short, 1.0, length)
        along = (first * edge).sum(axis=-1) / length
        gap = np.linalg.norm(first - (along / length)[..., None] * edge, axis=-1)
        gap = np.maximum(gap, 1e-12 * length)

        def primitive(t: Array) -> Array:
            if self._planar:
                return -(t * np.log(np.hypot(t, gap)) - t + gap * np.arctan(t / gap)) / 2
            return np.arcsinh(t / gap) / 4

        means = (primitive(along + length) - primitive(along)) / (
            length * np.pi * self.conductivity
        )
        means[short] = self._of_distance(np.maximum(np.linalg.norm(first[short], axis=-1), 1e-150))
        return means

    def _facet_means(self, facets: Array) -> Array:
        points = self.stretched(facets)
        if facets.shape[1] == 2:
            return self._segment_means(points[:, 0], points[:, 1])
        # Along a line that follows the mesh, the same triangles recur.
        keys = points.reshape(-1, 3 * points.shape[2]) @ np.sqrt(
            np.arange(2.5, 2.5 + 3 * points.shape[2])
        )
        _, first, copies = np.unique(keys, return_index=True, return_inverse=True)
        points = points[first]
        # Sweep each triangle with segments parallel to its longest edge, which is never the line.
        opposite = np.roll(points, 1, axis=1) - np.roll(points, 2, axis=1)
        apex = np.linalg.norm(opposite, axis=2).argmax(axis=1)
        tip, left, right = (points[np.arange(len(apex)), (apex + i) % 3] for i in range(3))
        nodes, weights = scipy.special.roots_sh_legendre(
            _LINE_POINTS if self._planar else _POINT_POINTS
        )
        means = np.zeros(len(points))
        for t, weight in zip(nodes, weights, strict=True):
            means += (
                2
                * t
                * weight
                * self._segment_means(tip + t * (left - tip), tip + t * (right - tip))
            )
        return means[copies]

    def gradient_integrals(self, corners: Array) -> Array:
        """Return the integral of ∇φ over each simplex, by the divergence theorem."""
        count = corners.shape[1]
        means = np.stack([self._facet_means(np.delete(corners, i, 1)) for i in range(count)], 1)
        weighted = np.einsum("ci,cid->cd", means, simplex.gradients(corners))
        return -(count - 1) * simplex.volumes(corners)[:, None] * weighted
