"""Well pressures by images, conformal maps, line sources and finite volumes. None uses our code."""

import numpy as np
import scipy.sparse
import scipy.sparse.linalg


def rectangle(source, point, size, closed=(False,) * 4):
    """The Green function of a box whose sides xmin, xmax, ymin, ymax are closed or held at zero.

    Images along x are summed in closed form, and those along y one by one.
    """
    (a, b), (x, y), (width, height) = source, point, size
    signs = [1 if side else -1 for side in closed]
    total = 0.0
    for turn in range(-int(9 * width / height) - 2, int(9 * width / height) + 3):
        for level, sign in ((b, 1), (-b, signs[2])):
            sign *= (signs[2] * signs[3]) ** abs(turn)
            gap = np.pi * abs(y - level - 2 * height * turn) / (2 * width)
            for place, weight in zip(
                (a, -a, 2 * width - a, 2 * width + a),
                (1, signs[0], signs[1], signs[0] * signs[1]),
                strict=True,
            ):
                decay, angle = np.exp(-gap), np.pi * (x - place) / (2 * width)
                square = np.expm1(-gap) ** 2 + 4 * decay * np.sin(angle / 2) ** 2
                total -= sign * weight * np.log(square) / (4 * np.pi)
    assert not (closed[0] and closed[1])
    return total


def on_circle(function, centre, semi_axes):
    """The mean over an ellipse, by its parameter: the value on a bore of uniform pressure."""
    angles = (np.arange(64) + 0.5) * np.pi / 32
    rim = np.array(centre) + np.column_stack([np.cos(angles), np.sin(angles)]) * semi_axes
    return np.mean([function(point) for point in rim])


def wedge(source, angle, closed):
    """The Green function of the wedge 0 < arg z < angle, as a function of complex z."""

    def unfolded(z):
        return np.abs(z) ** (np.pi / angle) * np.exp(
            1j * np.pi / angle * ((np.angle(z) + 1e-9) % (2 * np.pi))
        )

    def green(z):
        own, image = np.log(np.abs(unfolded(z) - [[unfolded(source)], [np.conj(unfolded(source))]]))
        return -(own + (image if closed else -image)) / (2 * np.pi)

    return green


class LineSources:
    """Straight wells in a slab 0 < z < height with closed top and bottom, on unit rates.

    Each is cut into 60 pieces, whose rates give them all the same pressure on the bore.
    """

    def __init__(self, wells, radius, height, diagonal=(1.0, 1.0, 1.0), rates=(1.0,), mirror=None):
        self._scale = 1 / np.sqrt(diagonal)
        cuts = np.linspace(0, 1, 61)[:, None]
        nodes = [(np.array(a) + cuts * np.subtract(b, a)) * self._scale for a, b in wells]
        self._ends = np.concatenate([np.stack([n[:-1], n[1:]], axis=1) for n in nodes])
        self._height, self._mirror = height * self._scale[2], mirror
        axis = np.subtract(*wells[0]) / np.linalg.norm(np.subtract(*wells[0]))
        across = np.linalg.svd(axis[None])[2][1:]
        self._radius = radius * np.mean(np.linalg.eigvalsh(across * diagonal @ across.T) ** -0.5)
        member = np.kron(np.eye(len(wells)), np.ones((60, 1)))
        system = np.block(
            [
                [self._kernel(self._ends.mean(axis=1)), -member],
                [member.T, np.zeros((len(wells),) * 2)],
            ]
        )
        found = np.linalg.solve(system, np.append(np.zeros(len(member)), rates))
        self.rates, self.pressures = found[: len(member)], found[len(member) :]

    def _kernel(self, points):
        count = int(min(400, 12 + 4 * np.ptp(points, axis=0).max() / self._height))
        result = 0.0
        for side, sign in [(1, 1)] + ([] if self._mirror is None else [(-1, self._mirror)]):
            for flip in (1, -1):
                for turn in range(-count, count + 1):
                    ends = self._ends * [side, 1, flip] + [0, 0, 2 * turn * self._height]
                    length = np.linalg.norm(ends[:, 1] - ends[:, 0], axis=1)
                    offsets = points[:, None] - ends[:, 0]
                    along = (offsets * (ends[:, 1] - ends[:, 0])).sum(axis=2) / length
                    gap = np.sqrt(np.maximum((offsets**2).sum(axis=2) - along**2, self._radius**2))
                    integral = np.arcsinh(along / gap) - np.arcsinh((along - length) / gap)
                    far = 1 / (2 * abs(turn) * self._height) if turn else 0.0  # for convergence
                    result = result + sign * (integral / length - far)
                # The images beyond the last, as a continuous line.
                reach = (2 * count + 1) * self._height
                plan = np.linalg.norm((points[:, None] - ends.mean(axis=1))[..., :2], axis=2)
                result -= sign * np.log((1 + np.hypot(1, plan / reach)) / 2) / self._height
        return result * self._scale.prod() / (4 * np.pi)

    def __call__(self, x):
        return self._kernel(x.T * self._scale) @ self.rates


def axisymmetric(radius, outer, layers, thickness, open_layers, ratio=1.0):
    """A vertical well of unit rate in a layered cylinder with a zero rim, by finite volumes.

    Returns its pressure and each layer's rate. `ratio` is the vertical over the horizontal A.
    """
    split, rings = 24, 160
    cuts = (1 - np.cos(np.linspace(0, np.pi, split + 1))) / 2
    dz, k = np.tile(np.diff(cuts) * thickness, len(layers)), np.repeat(layers, split)
    faces = np.geomspace(radius, outer, rings + 1)
    radial, areas = 2 * np.pi * k * dz / np.log(faces[1] / faces[0]), np.pi * np.diff(faces**2)
    vertical = 2 * ratio / (dz[:-1] / k[:-1] + dz[1:] / k[1:])
    number = np.arange(rings * len(k)).reshape(rings, -1)
    bore, is_open = number.size, np.repeat(np.isin(range(len(layers)), open_layers), split)
    links = [
        (number[:-1], number[1:], np.tile(radial, (rings - 1, 1))),
        (number[:, :-1], number[:, 1:], np.outer(areas, vertical)),
        (number[0], np.full(len(k), bore), 2 * radial * is_open),
    ]
    i, j, t = (np.concatenate([np.ravel(link[n]) for link in links]) for n in range(3))
    entries = np.concatenate([t, t, -t, -t, 2 * radial])
    at = np.concatenate([i, j, i, j, number[-1]]), np.concatenate([i, j, j, i, number[-1]])
    u = scipy.sparse.linalg.spsolve(
        scipy.sparse.csc_array((entries, at)), np.eye(1, bore + 1, bore)[0]
    )
    return u[-1], (2 * radial * is_open * (u[-1] - u[number[0]])).reshape(-1, split).sum(axis=1)
