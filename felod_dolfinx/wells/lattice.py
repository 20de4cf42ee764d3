"""What a five-point grid lacks of a line source.

All lengths are stretched so that the medium is the identity. The source solves -Δu + s u = δ, where
s = 1/B² for the leakage length B. In time, s has the further term c times Laplace's variable.
"""

import numpy as np
import numpy.typing as npt
import scipy.special

from felod_dolfinx.runtime.arrays import Array

#: A well that has this share of a column's transmissivity feels the leakage of all the column.
OPEN_SHARE = 0.8
#: A fixed value acts as leakage below this (thickness / B)². Right on an aquifer's top, that is 3.
BEHIND_AQUITARD = 0.3

# Gauss points on 0 < θ < π, in panels that shrink towards the peak at zero.
_EDGES = np.append(np.pi * 0.4 ** np.arange(22, 1, -1), np.linspace(0.3, 1, 5) * np.pi)
_POINTS, _WEIGHTS = np.polynomial.legendre.leggauss(8)
_ANGLES = (_EDGES[:-1, None] + np.outer(np.diff(_EDGES), _POINTS + 1) / 2).ravel()
_SHARES = np.outer(np.diff(_EDGES), _WEIGHTS / (2 * np.pi)).ravel()


#: The z at which ln z - z²/8 = ln 2 - γ.
_CUT_OFF = 1.472506142850


def smoothing(distance: float, s: Array) -> Array:
    """Return what makes a line source one that a bore's pressure can drive.

    K₀(x) is ∫ J₀(z) z / (z² + x²) dz, and the negative parts of J₀ would let a rate grow without
    bound. With 1 - z²/4 up to a cut-off in its place, it stays Theis's once t is 3 ρ² c.
    """
    squares = distance**2 * s
    passive = (1 + squares / 4) * np.log1p(_CUT_OFF**2 / squares) / 2 - _CUT_OFF**2 / 8
    return (passive - np.nan_to_num(scipy.special.kv(0, np.sqrt(squares)))) / (2 * np.pi)  # type: ignore[no-any-return]


def missing(widths: Array, offset: npt.ArrayLike, distance: float, s: npt.ArrayLike) -> Array:
    """Return K₀(√s ρ)/2π less the value of a cell, for each s.

    Along the first axis the grid's solution is a Fourier integral, and along the second it decays:

        g = ∫ cos(iθ) exp(-μ|j|) b / (2a sinh μ) dθ/π,    2 sinh(μ/2) = b √(s + (2 sin(θ/2) / a)²).

    Args:
        widths: The cells' two widths a and b.
        offset: The cell's indices (i, j), counted from the source's cell.
        distance: ρ, from the source.
        s: One or more values, which may be complex.
    """
    (a, b), (i, j) = widths, np.abs(offset)
    s = np.atleast_1d(s) + 1e-8 / max(a, b) ** 2
    rates = 2 * np.arcsinh(b / 2 * np.sqrt(s[:, None] + (2 * np.sin(_ANGLES / 2) / a) ** 2))
    waves = np.exp(-rates * (j + 1)) / -np.expm1(-2 * rates) * b / a
    true = scipy.special.kv(0, np.sqrt(s) * distance) / (2 * np.pi)
    return true - waves @ (np.cos(i * _ANGLES) * _SHARES)  # type: ignore[no-any-return]
