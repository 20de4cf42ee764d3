"""Log-normal fields by the moving ellipse average."""

from collections.abc import Sequence

import numpy as np
import scipy.fft

from felod_dolfinx.problem.grid import Grid
from felod_dolfinx.runtime.exceptions import (
    InputError,
    require_number,
    require_point,
    require_whole,
)


def lognormal_field(
    shape: Sequence[int],
    *,
    variance: float,
    lengths: Sequence[float],
    seed: int,
    angle: float = 0.0,
) -> Grid:
    """Return exp(g), where g is white noise averaged over a moving ellipse or ellipsoid.

    The field depends on the arguments alone, so it is the same on any number of ranks.

    Args:
        shape: The number of cells along each axis.
        variance: The variance of g, whose mean is zero.
        lengths: The ellipse's semi-axes, as fractions of the domain's sides.
        seed: Selects the realisation.
        angle: Turns the ellipse about the z axis, in radians.
    """
    counts = np.array([require_whole("shape", count, 1) for count in shape])
    axes = np.array(require_point("lengths", lengths))
    if len(axes) != len(counts) or not ((axes > 0) & (axes <= 1)).all():
        raise InputError("lengths needs one fraction in (0, 1] for each axis of shape.")
    deviation = np.sqrt(require_number("variance", variance, positive=True))
    cosine, sine = np.cos(require_number("angle", angle)), np.sin(angle)
    turn = np.eye(len(counts))
    turn[:2, :2] = [[cosine, sine], [-sine, cosine]]
    reach = np.ceil(np.linalg.norm(turn.T * axes, axis=1) * counts).astype(int)
    offsets = (np.moveaxis(np.indices(2 * reach + 1), 0, -1) - reach) / counts
    window = (((offsets @ turn.T) / axes) ** 2).sum(axis=-1) <= 1 + 1e-12
    # The legacy generator's stream is frozen, so a seed keeps its field across NumPy versions.
    generator = np.random.RandomState(require_whole("seed", seed, 0))
    noise = generator.standard_normal(tuple(counts + 2 * reach))
    spectrum = scipy.fft.rfftn(noise) * scipy.fft.rfftn(window.astype(float), noise.shape)
    sums = scipy.fft.irfftn(spectrum, noise.shape)[tuple(slice(2 * r, None) for r in reach)]
    return Grid(np.exp(deviation * sums / np.sqrt(window.sum())))
