"""Potentials of straight segments in 3D that give off a unit rate evenly, with their images.

All coordinates are stretched, so that a point source has the potential 1/(4π|x|). The sources
are given as `Images.ends` and `Images.signs`; the results have a column for each segment.
"""

import numba
import numpy as np
import scipy.special

from felod_dolfinx.runtime.arrays import Array

#: Lets the loops over the points use vector instructions.
_kernel = numba.njit(cache=True, error_model="numpy", fastmath={"contract"})


@_kernel
def _near(along: float, square: float, length: float) -> float:
    """Return the mean of 1/|x - s| over a segment, for x at this place along it and distance²."""
    excess = 0.0  # R₁ + R₂ - ℓ, with no cancellation
    for t in (along, length - along):
        root = np.sqrt(square + t * t)
        excess += square / (root + t) if t > 0 else root - t
    return np.log1p(2 * length / excess) / length


@_kernel
def potentials(points: Array, ends: Array, signs: Array, radius: float) -> Array:
    """Return the potentials at points, taken no closer to a source's line than `radius`.

    With the distances R₁ and R₂ from the ends, and t = ℓ/(R₁ + R₂), that is artanh(t)/(2πℓ).
    """
    x, y, z = points[:, 0].copy(), points[:, 1].copy(), points[:, 2].copy()
    result, work = np.zeros((ends.shape[1], len(x))), np.empty((4, len(x)))
    alongs, squares, ratios, values = work[0], work[1], work[2], work[3]
    for j in range(ends.shape[1]):
        for copy in range(len(ends)):
            if not signs[copy, j]:
                continue
            (a, b, c), (u, v, w) = ends[copy, j, 0], ends[copy, j, 1]
            length = np.sqrt((u - a) ** 2 + (v - b) ** 2 + (w - c) ** 2)
            scale = 1 / length if length else 0.0
            u, v, w = (u - a) * scale, (v - b) * scale, (w - c) * scale
            for i in range(len(x)):
                along = (x[i] - a) * u + (y[i] - b) * v + (z[i] - c) * w
                square = (x[i] - a - along * u) ** 2 + (y[i] - b - along * v) ** 2
                square = max(square + (z[i] - c - along * w) ** 2, radius**2)
                inverse = 1 / (np.sqrt(square + along**2) + np.sqrt(square + (length - along) ** 2))
                s = (length * inverse) ** 2
                series = 1 + s * (
                    1 / 3 + s * (1 / 5 + s * (1 / 7 + s * (1 / 9 + s * (1 / 11 + s / 13))))
                )
                alongs[i], squares[i], ratios[i], values[i] = along, square, s, 2 * inverse * series
            row, weight = result[j], signs[copy, j] / (4 * np.pi)
            for i in range(len(x)):
                row[i] += weight * (
                    values[i] if ratios[i] < 0.01 else _near(alongs[i], squares[i], length)
                )
    return result.T


@_kernel
def slopes(points: Array, directions: Array, ends: Array, signs: Array, radius: float) -> Array:
    """Return the derivatives of the potentials at points, each along a vector of its own."""
    x, y, z = points[:, 0].copy(), points[:, 1].copy(), points[:, 2].copy()
    p, q, r = directions[:, 0].copy(), directions[:, 1].copy(), directions[:, 2].copy()
    result = np.zeros((ends.shape[1], len(x)))
    for j in range(ends.shape[1]):
        for copy in range(len(ends)):
            if not signs[copy, j]:
                continue
            (a, b, c), (u, v, w) = ends[copy, j, 0], ends[copy, j, 1]
            square = (u - a) ** 2 + (v - b) ** 2 + (w - c) ** 2
            row, weight = result[j], signs[copy, j] / (2 * np.pi)
            for i in range(len(x)):
                first = np.sqrt((x[i] - a) ** 2 + (y[i] - b) ** 2 + (z[i] - c) ** 2 + radius**2)
                second = np.sqrt((x[i] - u) ** 2 + (y[i] - v) ** 2 + (z[i] - w) ** 2 + radius**2)
                to_first = (x[i] - a) * p[i] + (y[i] - b) * q[i] + (z[i] - c) * r[i]
                to_second = (x[i] - u) * p[i] + (y[i] - v) * q[i] + (z[i] - w) * r[i]
                below = first * second * ((first + second) ** 2 - square)
                row[i] -= weight * (to_first * second + to_second * first) / below
    return result.T


def mean_potentials(targets: Array, ends: Array, signs: Array, radius: float) -> Array:
    """Return the mean potentials on other segments, which have their own two ends each.

    Where a target lies on the line of a source, both are taken as tubes of that radius.
    """
    nodes, weights = scipy.special.roots_sh_legendre(8)
    nodes, weights = nodes**2 * (3 - 2 * nodes), 6 * nodes * (1 - nodes) * weights  # for the ends
    points = targets[:, :1] + nodes[:, None] * (targets[:, 1:] - targets[:, :1])
    result = np.empty((len(targets), ends.shape[1]))
    for row, (start, end) in enumerate(targets):
        coaxial = np.zeros(signs.shape, dtype=bool)
        if length := np.linalg.norm(end - start):
            axis = (end - start) / length
            along = (ends.reshape(-1, 3) @ axis).reshape(ends.shape[:3]) - start @ axis
            off = np.abs(along - length / 2)
            coaxial = np.minimum(off[..., 0], off[..., 1]) < 3 * length + 30 * radius
            coaxial &= along[..., 0] != along[..., 1]
            aside = np.linalg.norm(ends[coaxial] - start - along[coaxial, :, None] * axis, axis=2)
            coaxial[coaxial] = (aside < 0.1 * radius + 1e-9 * length).all(axis=1)
        result[row] = weights @ potentials(points[row], ends, signs * ~coaxial, radius)
        if coaxial.any():
            means = signs[coaxial] * _between_tubes(float(length), along[coaxial], radius)
            result[row] += np.bincount(np.nonzero(coaxial)[1], means, ends.shape[1])
    return result


def _between_tubes(length: float, sources: Array, radius: float) -> Array:
    """Return the mean potential on the tube (0, length) of tubes between other places on its axis.

    Two points on the tubes are √(z² + b²) apart, with b = 2 r sin(θ/2). The integral over both
    places z is in closed form, and that over θ by quadrature, crowded towards its logarithm at 0.
    """
    nodes, weights = scipy.special.roots_sh_legendre(24)
    chords, weights = 2 * radius * np.sin(np.pi / 2 * nodes**4), 4 * nodes**3 * weights

    def twice_integrated(z: Array) -> Array:
        z = z[:, None]
        return (z * np.arcsinh(z / chords) - np.hypot(z, chords)) @ weights

    low, high = sources.T
    integral = twice_integrated(high) - twice_integrated(low)
    integral += twice_integrated(low - length) - twice_integrated(high - length)
    return integral / (4 * np.pi * length * (high - low))
