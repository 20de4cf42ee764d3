"""The pictures. All functions are collective, and rank 0 writes the file."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import dolfinx
import matplotlib.colors
import matplotlib.figure
import matplotlib.patheffects
import numpy as np

from felod_dolfinx.plots.raster import Raster
from felod_dolfinx.problem.coefficient import magnitudes
from felod_dolfinx.problem.diffusion import DiffusionProblem
from felod_dolfinx.results.estimate import ErrorEstimate
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.atomic import staged
from felod_dolfinx.runtime.exceptions import InputError
from felod_dolfinx.runtime.parallel import from_root
from felod_dolfinx.solve.solution import Solution

PathLike = str | os.PathLike[str]
HALO = [matplotlib.patheffects.withStroke(linewidth=2.5, foreground="white")]


@dataclass(frozen=True)
class _Panel:
    """A field to draw: `values` maps owned fine cells to their values or their corners' values.

    The `scale` is "linear", "log", "centred" on zero, or "clipped" so that the peaks at wells do
    not take all the colours.
    """

    title: str
    values: Callable[[Array], Array]
    colours: str
    scale: str = "linear"


def norm_for(scale: str, images: list[Array]) -> Any:
    """Return the colour scale that some images share."""
    values = np.concatenate([image[np.isfinite(image)] for image in images] + [np.empty(0)])
    largest = float(np.abs(values).max(initial=0.0))
    if largest == 0:
        return matplotlib.colors.Normalize(-1, 1)
    if scale == "centred":
        return matplotlib.colors.Normalize(-largest, largest)
    if scale == "log" and values.min() < largest / 10:
        return matplotlib.colors.LogNorm(max(values[values > 0].min(), 1e-9 * largest), largest)
    low, high = np.percentile(values, [0.3, 99.7] if scale == "clipped" else [0, 100])
    return matplotlib.colors.Normalize(
        *((low, high) if low < high else (values.min(), values.max()))
    )


def _annotate(axes: Any, problem: DiffusionProblem, raster: Raster, region: Array) -> None:
    """Outline Ω₁ and mark the wells."""
    if np.nansum(region) and not np.nanmin(region):
        outline = axes.contour(
            region, [0.5], colors="crimson", linewidths=1.1, extent=raster.extent, origin="lower"
        )
        outline.set_path_effects(HALO)
    coarse = problem.mesh.topology
    for well in problem.wells:
        ends = problem.well_ends[well.name]
        if raster.normal != 2 and np.abs(
            ends[:, raster.normal] - raster.level
        ).min() > 0.02 * np.ptp(coarse.bounds[:, raster.normal]):
            continue
        across, up = ends[:, raster.axes].T
        axes.plot(
            across,
            up,
            "o-",
            color="black",
            markersize=3.5,
            linewidth=1,
            clip_on=False,
            path_effects=HALO,
        )
        right, top = across[0] > np.mean(raster.extent[:2]), up.mean() > np.mean(raster.extent[2:])
        axes.annotate(
            well.name.replace("$", r"\$"),
            (across.mean(), up.mean()),
            (-7 if right else 7, -7 if top else 7),
            textcoords="offset points",
            ha="right" if right else "left",
            va="top" if top else "bottom",
            fontsize=8,
            path_effects=HALO,
        )


def _rasters(problem: DiffusionProblem, through: Any) -> list[Raster]:
    mesh = problem.mesh
    if mesh.dim == 2:
        return [Raster(mesh)]
    if through is None:
        ends = next(iter(problem.well_ends.values()), mesh.topology.bounds)
        through = ends.mean(axis=0)
    return [Raster(mesh, normal, float(through[normal])) for normal in (2, 1)]


def _draw(path: PathLike, problem: DiffusionProblem, panels: list[_Panel], through: Any) -> None:
    mesh, rasters, path = problem.mesh, _rasters(problem, through), Path(path)
    regions = [raster.image(mesh.inside[mesh.parent[raster.cells]]) for raster in rasters]
    images = [[raster.image(panel.values(raster.cells)) for raster in rasters] for panel in panels]
    for row, raster in enumerate(rasters if problem.active is not None else []):
        inactive = raster.image(problem.active[raster.cells]) == 0  # type: ignore[index]
        for column in images:
            column[row][inactive] = np.nan

    def save() -> None:
        shapes = [(r.extent[3] - r.extent[2]) / (r.extent[1] - r.extent[0]) for r in rasters]
        heights = np.clip(shapes, 0.3, 2.0)
        width = 4.2 / max(1.0, heights[0]) ** 0.5
        size = len(panels) * (width + 1.5), (width * heights + 0.9).sum()
        figure = matplotlib.figure.Figure(size, layout="constrained")
        grid = figure.subplots(len(rasters), len(panels), squeeze=False, height_ratios=heights)
        for panel, column, pictures in zip(panels, grid.T, images, strict=True):
            norm = norm_for(panel.scale, pictures)
            for axes, raster, picture, region, stretch in zip(
                column, rasters, pictures, regions, heights / shapes, strict=True
            ):
                shown = axes.imshow(
                    picture,
                    panel.colours,
                    norm,
                    aspect=stretch,
                    origin="lower",
                    extent=raster.extent,
                )
                _annotate(axes, problem, raster, region)
                where = f", {'xyz'[raster.normal]} = {raster.level:g}" if mesh.dim == 3 else ""
                axes.set(
                    title=panel.title + where,
                    xlabel="xyz"[raster.axes[0]],
                    ylabel="xyz"[raster.axes[1]],
                    facecolor="0.85",
                )
            figure.colorbar(
                shown,
                ax=list(column),
                shrink=0.85,
                extend="both" if panel.scale == "clipped" else "neither",
            )
        figure.savefig(scratch / path.name, dpi=110, format=path.suffix[1:] or "png")

    with staged(mesh.comm, path.parent) as scratch:
        from_root(mesh.comm, save)


def plot_solution(path: PathLike, solution: Solution, *, through: Any = None) -> None:
    """Draw the coefficient and the solution, with Ω₁ outlined and the wells marked.

    Args:
        path: The picture's file.
        solution: The solution.
        through: In 3D, the point where the slices cross. Default: the middle of the first well.
    """
    problem = solution.problem
    coefficient = _Panel(
        "coefficient",
        lambda cells: magnitudes(problem.coefficient_values[cells], problem.mesh.dim),
        "viridis",
        "log",
    )
    _draw(
        path,
        problem,
        [coefficient, _Panel("solution", solution.state.corner_values, "RdYlBu_r", "clipped")],
        through,
    )


def plot_error(
    path: PathLike, solution: Solution, reference: Solution, *, through: Any = None
) -> None:
    """Draw the solution minus the reference."""
    found, exact = solution.state.corner_values, reference.state.corner_values
    panel = _Panel(
        "solution − reference", lambda cells: found(cells) - exact(cells), "RdBu_r", "centred"
    )
    _draw(path, reference.problem, [panel], through)


def plot_estimate(
    path: PathLike, solution: Solution, estimate: ErrorEstimate, *, through: Any = None
) -> None:
    """Draw each coarse cell's part of the estimated energy error."""
    parent = solution.problem.mesh.parent
    panel = _Panel("estimated error", lambda cells: estimate.cells[parent[cells]], "magma_r")
    _draw(path, solution.problem, [panel], through)


def plot_function(
    path: PathLike,
    problem: DiffusionProblem,
    function: dolfinx.fem.Function,
    *,
    through: Any = None,
) -> None:
    """Draw a basis function or an eigenfunction, and its size on a logarithmic scale."""
    if function.function_space is not problem.mesh.space:
        raise InputError("The function must belong to the `space` of the problem's mesh.")
    values, dofs = function.x.array, problem.mesh.cells
    panels = [
        _Panel(
            function.name.replace("_", " "), lambda cells: values[dofs[cells]], "RdBu_r", "centred"
        ),
        _Panel("its magnitude", lambda cells: np.abs(values[dofs[cells]]), "magma_r", "log"),
    ]
    _draw(path, problem, panels, through)
