"""The picture of a finite volume solution."""

from pathlib import Path

import matplotlib.figure
import numpy as np

from felod_dolfinx.models.volumes.problem import VolumeProblem
from felod_dolfinx.plots.pictures import HALO, norm_for
from felod_dolfinx.runtime.arrays import Array


def draw_volumes(
    path: Path, problem: VolumeProblem, title: str, values: Array, *, depth: bool
) -> None:
    """Draw the coefficient and values on the grid, on this rank. In 3D, slice at the first well.

    With `depth`, z runs downwards.
    """
    network = problem.network
    bores = [np.array(np.unravel_index(bore.cells, network.shape)) for bore in network.bores]
    through = bores[0][:, bores[0].shape[1] // 2] if bores else np.array(network.shape) // 2
    centres, normals = [(f[1:] + f[:-1]) / 2 for f in network.faces], [2, 1][: problem.dim - 1]
    coefficient = np.where(
        np.isnan(values), np.nan, problem.coefficient.values.reshape(*values.shape, -1).max(axis=-1)
    )
    lengths = np.ptp(problem.bounds, axis=0)
    heights = np.clip(lengths[1:] / lengths[0], 0.3, 1.8)
    figure = matplotlib.figure.Figure((11, (4 * heights + 0.9).sum()), layout="constrained")
    grid = figure.subplots(len(normals), 2, squeeze=False, height_ratios=heights)
    panels = ("coefficient", coefficient, "viridis", "log"), (title, values, "RdYlBu_r", "linear")
    for column, (name, field, colours, scale) in zip(grid.T, panels, strict=True):
        slices = [field if problem.dim == 2 else field.take(through[n], n) for n in normals]
        norm = norm_for(scale, slices)
        for axes, normal, image, height in zip(column, normals, slices, heights, strict=True):
            up = 3 - normal
            shown = axes.pcolormesh(
                network.faces[0], network.faces[up], image.T, cmap=colours, norm=norm
            )
            where = (
                f", {'xyz'[normal]} = {centres[normal][through[normal]]:g}"
                if problem.dim == 3
                else ""
            )
            axes.set(
                title=name + where,
                xlabel="x",
                ylabel="xyz"[up],
                facecolor="0.85",
                box_aspect=height,
            )
            axes.yaxis.set_inverted(depth and up == 2)
            for well, cells in zip(network.wells, bores, strict=True):
                if normal == 2 or through[1] in cells[1]:
                    x, y = centres[0][cells[0]], centres[up][cells[up]]
                    style = {"linewidth": 1, "markersize": 4, "markevery": [0, len(x) - 1]}
                    axes.plot(x, y, "k.-", **style, path_effects=HALO)
                    right, top = x.mean() > centres[0].mean(), y.mean() > centres[up].mean()
                    axes.annotate(
                        well.name.replace("$", r"\$"),
                        (x.mean(), y.mean()),
                        (-6 if right else 6, -12 if top != (depth and up == 2) else 5),
                        textcoords="offset points",
                        ha="right" if right else "left",
                        fontsize=8,
                        path_effects=HALO,
                    )
        figure.colorbar(shown, ax=list(column), shrink=0.85)
    figure.savefig(path, dpi=110)
