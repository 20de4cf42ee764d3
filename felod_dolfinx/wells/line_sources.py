"""Potentials of straight segments in 3D that give off a unit rate evenly, with their images.

All coordinates are stretched, so that a point source has the potential 1/(4π|x|). The sources
are given as `Images.ends` and `Images.signs`; the results have a column for each segment.
"""

import numba
import numpy as np
import scipy.special

from felod_dolfinx.runtime.arrays import Array


@numba.njit(cache=True, error_model="numpy", inline="always")
def _frame(point: Array, start: Array, end: Array) -> tuple[float, float, float]:
    """Return a segment's length, and a point's place along it and squared distance from it."""
    length = along = square = 0.0
    for i in range(3):
        length += (end[i] - start[i]) ** 2
        along += (point[i] - start[i]) * (end[i] - start[i])
    share = along / length if length else 0.0
    for i in range(3):
        square += (point[i] - start[i] - share * (end[i] - start[i])) ** 2
    return np.sqrt(length), share * np.sqrt(length), square


@numba.njit(cache=True, error_model="numpy")
def potentials(points: Array, ends: Array, signs: Array, radius: float) -> Array:
    """Return the potentials at points, taken no closer to a source's line than `radius`."""
    result = np.zeros((len(points), ends.shape[1]))
    for row in range(len(points)):
        for copy in range(len(ends)):
            for j in range(ends.shape[1]):
                if signs[copy, j]:
                    length, along, square = _frame(points[row], ends[copy, j, 0], ends[copy, j, 1])
                    square = max(square, radius**2)
                    value = 1 / np.sqrt(square)
                    if length:
                        # ∫ ds/|x - s| = ln((R₁ + R₂ + ℓ) / (R₁ + R₂ - ℓ)), with no cancellation.
                        excess = 0.0
                        for t in (along, length - along):
                            root = np.sqrt(square + t * t)
                            excess += square / (root + t) if t > 0 else root - t
                        value = np.log1p(2 * length / excess) / length
                    result[row, j] += signs[copy, j] * value / (4 * np.pi)
    return result


@numba.njit(cache=True, error_model="numpy")
def slopes(points: Array, directions: Array, ends: Array, signs: Array, radius: float) -> Array:
    """Return the derivatives of the potentials at points, each along a vector of its own."""
    result = np.zeros((len(points), ends.shape[1]))
    for row in range(len(points)):
        for copy in range(len(ends)):
            for j in range(ends.shape[1]):
                if signs[copy, j]:
                    length = first = second = to_first = to_second = 0.0
                    for i in range(3):
                        a, b = (
                            points[row, i] - ends[copy, j, 0, i],
                            points[row, i] - ends[copy, j, 1, i],
                        )
                        length, first, second = length + (a - b) ** 2, first + a * a, second + b * b
                        to_first += a * directions[row, i]
                        to_second += b * directions[row, i]
                    first, second = np.sqrt(first + radius**2), np.sqrt(second + radius**2)
                    value = (to_first / first + to_second / second) / (
                        (first + second) ** 2 - length
                    )
                    result[row, j] -= signs[copy, j] * value / (2 * np.pi)
    return result


def mean_potentials(targets: Array, ends: Array, signs: Array, radius: float) -> Array:
    """Return the mean potentials on other segments, which have their own two ends each.

    Where a target lies on the line of a source, both are taken as tubes of that radius.
    """
    nodes, weights = scipy.special.roots_sh_legendre(8)
    nodes, weights = nodes**2 * (3 - 2 * nodes), 6 * nodes * (1 - nodes) * weights  # for the ends
    result = np.empty((len(targets), ends.shape[1]))
    for row, (start, end) in enumerate(targets):
        coaxial = np.zeros(signs.shape, dtype=bool)
        if length := np.linalg.norm(end - start):
            along = (ends - start) @ (end - start) / length
            aside = np.linalg.norm(ends - start - along[..., None] * (end - start) / length, axis=3)
            coaxial = (aside < 0.1 * radius + 1e-9 * length).all(axis=2) & (
                np.ptp(along, axis=2) > 0
            )
            coaxial &= np.abs(along - length / 2).min(axis=2) < 3 * length + 30 * radius
        points = start + nodes[:, None] * (end - start)
        result[row] = weights @ potentials(points, ends, signs * ~coaxial, radius)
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
