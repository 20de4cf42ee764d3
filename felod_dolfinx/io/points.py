"""Tables with a row for each cell, which give its centre and its values."""

import math
import re

import numpy as np

from felod_dolfinx.io.request import Query, same_shape
from felod_dolfinx.io.text import MAX_VALUES
from felod_dolfinx.problem.grid import Grid
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.exceptions import InputError

_AXES = [
    rf"(?i)(?:(?:utm|point|coord)[_ ]?)?(?:{names})(?:[_ -]?(?:coord\w*|loc\w*|c|m|ft|utm))?"
    r"\s*(?:[(\[].*)?"
    for names in ("x|east(?:ing)?", "y|north(?:ing)?", "z|elev(?:ation)?|depth")
]


def _coordinates(x: Array) -> tuple[Array, Array]:
    """Return the distinct coordinates, up to round-off, and the number of each point's."""
    values, index = np.unique(x, return_inverse=True)
    new = np.append(True, np.diff(values) > 1e-7 * np.ptp(values))
    return values[new], (np.cumsum(new) - 1)[index]


def _fills_a_grid(points: Array) -> bool:
    if not np.isfinite(points).all():
        return False
    counts = [len(np.unique(x)) for x in points.T]
    whole = math.prod(counts) == len(points) and min(counts) > 1
    return whole and len(np.unique(points, axis=0)) == len(points)


def coordinate_columns(names: list[str], matrix: Array, request: Query) -> list[int] | None:
    """Return the columns of x, y and perhaps z, by their names or else by what they hold."""
    axes = [[at for at, name in enumerate(names) if re.fullmatch(p, name)][:1] for p in _AXES]
    if axes[0] and axes[1] and len(names) > 2:
        value = len(names) == 3 or [request.variable] == [names[at] for at in axes[2]]
        return [*axes[0], *axes[1], *([] if value else axes[2])]
    if any(re.fullmatch(r"(?i)lon(g|gitude)?", name) for name in names):
        raise request.error("is in degrees of longitude. Project it to map coordinates.")
    dim = matrix.shape[1] - 1
    as_matrix = request.shape is not None and math.prod(request.shape) == matrix.size
    if request.format == "xyz":
        return list(range(dim)) if dim in (2, 3) else None
    if dim not in (2, 3) or as_matrix or not _fills_a_grid(matrix[:, :dim]):
        return None
    if names:
        raise request.error(
            f"has a row for each cell, but the columns {', '.join(names[:dim])} do not say which "
            "is x and which is y. Name them x and y."
        )
    return list(range(dim))


def _faces(centres: Array, index: Array, complete: bool, request: Query) -> tuple[Array, Array]:
    """Return the cells' faces along an axis, and the cell of each point, from `_coordinates`."""
    if len(centres) < 2:
        raise request.error("has its points on one line, not on a grid.")
    gaps = np.diff(centres)
    steps = np.round(gaps / gaps.min())
    even = np.abs(gaps / gaps.min() - steps).max() < 0.02  # coordinates are often rounded
    if even and steps.sum() < MAX_VALUES and (steps.max() == 1 or not complete):
        width, numbers = np.ptp(centres) / steps.sum(), np.append(0, np.cumsum(steps)).astype(int)
        return centres[0] + width * (np.arange(numbers[-1] + 2) - 0.5), numbers[index]
    # Uneven cells: c[i] = (f[i] + f[i + 1]) / 2 fixes all faces if the first two cells are alike.
    faces = [centres[0] - gaps[0] / 2]
    for centre in centres:
        faces.append(2 * centre - faces[-1])
    halfway = np.r_[faces[0], centres[:-1] + gaps / 2, centres[-1] + gaps[-1] / 2]
    smoother = np.abs(np.diff(faces, 2)).sum() <= 2 * np.abs(np.diff(halfway, 2)).sum()
    return np.array(faces) if smoother and np.diff(faces).min() > 0 else halfway, index


def from_points(names: list[str], matrix: Array, axes: list[int], request: Query) -> Grid:
    """Place the rows' values by their coordinates. A cell with no row is inactive."""
    others = [at for at in range(matrix.shape[1]) if at not in axes]
    if not others or not np.isfinite(matrix[:, axes]).all():
        raise request.error("needs finite coordinates and a value in each row.")
    chosen = [others[at] for at in request.columns([names[i] for i in others])] if names else others
    axes = axes[:2] if np.ptp(matrix[:, axes[-1]]) == 0 else axes
    found = [_coordinates(matrix[:, at]) for at in axes]
    cells = math.prod(len(centres) for centres, _ in found)
    faces, index = zip(
        *(_faces(*each, cells == len(matrix), request) for each in found), strict=True
    )
    shape = tuple(len(each) - 1 for each in faces)
    lonely = all(np.bincount(each).max() < 3 for each in index) and cells > len(matrix)
    if math.prod(shape) > 10 * len(matrix) or (lonely and len(matrix) > 4):
        raise request.error(
            "has scattered points, not the centres of a grid. Interpolate them to a grid first."
        )
    if request.shape and not same_shape(request.shape, shape):
        request.agreed(shape, len(matrix))
    if len(chosen) not in (1, len(shape), 3):
        raise request.error(f"needs one value or {len(shape)} for each cell. Give its `variable`.")
    values, active = np.zeros((*shape, len(chosen))), np.zeros(shape, dtype=bool)
    values[index], active[index] = matrix[:, chosen], True
    if active.sum() < len(matrix):
        raise InputError(f"{request.path} has several rows for one point. Keep one.")
    bounds = np.array([each[[0, -1]] for each in faces]).T
    return Grid(
        values[..., 0] if len(chosen) == 1 else values[..., : len(shape)],
        diagonal=len(chosen) > 1,
        widths=list(map(np.diff, faces)),
        active=active & ~np.isnan(values).all(axis=-1),
        bounds=bounds,
        provenance=request.provenance(
            "a row for each cell, placed by its coordinates",
            size=tuple(np.ptp(bounds, axis=0)),
            origin=tuple(bounds[0]),
        ),
    )
