"""The picture of the fields in an image: its phases and its stress, voxel by voxel."""

from pathlib import Path

import matplotlib
import matplotlib.colors
import matplotlib.figure
import matplotlib.patches
import numpy as np
import numpy.typing as npt

from felod_dolfinx.analysis.image_fields import ImageFields
from felod_dolfinx.plots.labels import Labels, Units
from felod_dolfinx.plots.marks import INACTIVE
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.atomic import PathLike, write_on_root
from felod_dolfinx.runtime.exceptions import InputError, require_point
from felod_dolfinx.runtime.parallel import total

_TICKS = 10


def _slice(fields: ImageFields, sizes: Array, normal: int, level: int) -> Array:
    """Return the phases and the sizes in a plane, with NaN in the voids. Collective."""
    slab, axes = fields.slab, [axis for axis in range(3) if axis != normal]
    chosen = slab.indices[:, normal] == level if fields.grid.dim == 3 else slice(None)
    planes = np.zeros((3, *slab.shape[axes]))
    planes[:, *slab.indices[chosen][:, axes].T] = (
        1 + 0 * sizes[chosen],
        slab.phases[chosen],
        sizes[chosen],
    )
    planes = total(slab.comm, planes)
    return np.where(planes[0] > 0, planes[1:], np.nan).mT


def plot_slices(
    path: PathLike, fields: ImageFields, through: npt.ArrayLike | None, units: Units
) -> None:
    """Draw a 2D image, or the planes of z and of y through a point. Collective."""
    shape, spacing, sizes = fields.slab.shape, fields.grid.edges.diagonal(), fields.sizes
    levels, normals = np.append(shape // 2, 0), (2, 1)[: fields.grid.dim - 1]
    if through is not None and len(shape) == 3:
        levels = (require_point("through", through, (3,)) // spacing).astype(int)
        if ((levels < 0) | (levels > shape)).any():
            raise InputError("through must be a point in the image.")
        levels = levels.clip(max=shape - 1)
    slices = [_slice(fields, sizes, normal, levels[normal]) for normal in normals]
    phases, values = np.hstack([each[:, ~np.isnan(each[0])] for each in slices])
    phases, highest = np.unique(phases), np.percentile(values, 99.5) if len(values) else 0.0
    styles = (
        {
            "cmap": matplotlib.colormaps["cividis"].resampled(max(1, len(phases))),
            "vmin": -0.5,
            "vmax": len(phases) - 0.5,
        },
        {"cmap": "inferno", "vmin": 0.0, "vmax": highest or 1.0},
    )
    label = Labels(None, units)
    stress = "von Mises stress" + " without σ₃₃" * (len(shape) == 2)
    titles = "phase", stress if fields.is_elastic else "size of the flux"

    def save(file: Path) -> None:
        figure = matplotlib.figure.Figure((10.5, 0.3 + 4.2 * len(slices)), layout="constrained")
        grid = figure.subplots(len(slices), 2, squeeze=False)
        for column, (title, style) in enumerate(zip(titles, styles, strict=True)):
            for axes, normal, pair in zip(grid[:, column], normals, slices, strict=True):
                up, picture = 3 - normal, pair[column]
                if column == 0:
                    picture = np.searchsorted(phases, picture) + 0 * picture
                extent = 0, shape[0] * spacing[0], 0, shape[up] * spacing[up]
                shown = axes.imshow(
                    picture, origin="lower", extent=extent, interpolation="nearest", **style
                )
                where = (
                    f", {'xyz'[normal]} = {(levels[normal] + 0.5) * spacing[normal]:.4g}"
                    if len(shape) == 3
                    else ""
                )
                axes.set(
                    title=title + where,
                    xlabel=label("x", "length"),
                    ylabel=label("xyz"[up], "length"),
                    facecolor=INACTIVE,
                )
            bar = figure.colorbar(
                shown, ax=list(grid[:, column]), shrink=0.8, extend="max" if column else "neither"
            )
            if column == 0:
                ticks = np.arange(0, len(phases), 1 + len(phases) // _TICKS)
                bar.set_ticks(ticks.tolist(), labels=[f"{each:.10g}" for each in phases[ticks]])
        if any(np.isnan(each).any() for each in slices):
            void = matplotlib.patches.Patch(color=INACTIVE)
            figure.legend([void], ["void"], loc="outside lower center", frameon=False)
        figure.savefig(file, dpi=110, format=file.suffix[1:] or "png")

    write_on_root(fields.slab.comm, path, save)
