"""The pictures. All functions are collective, and rank 0 writes the file."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import matplotlib.axes
import matplotlib.colors
import matplotlib.figure
import matplotlib.patheffects
import numpy as np
import numpy.typing as npt

from felod_dolfinx.models.view import OutputMesh, UserField, View
from felod_dolfinx.plots.raster import Raster
from felod_dolfinx.problem.coefficient import magnitudes
from felod_dolfinx.results.errors import compared
from felod_dolfinx.results.estimate import ErrorEstimate
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.atomic import PathLike, write_on_root
from felod_dolfinx.runtime.exceptions import InputError, require_point
from felod_dolfinx.runtime.parallel import bounding_box
from felod_dolfinx.solve.doors import Solved, solution_of
from felod_dolfinx.solve.reference import Problem, model_of

_HALO: list[matplotlib.patheffects.AbstractPathEffect] = [
    matplotlib.patheffects.withStroke(linewidth=2.5, foreground="white")
]


@dataclass(frozen=True)
class _Panel:
    """A field to draw: `values` maps cells to their values, or to those at their corners.

    The `scale` is "linear", "log", "centred" on zero, or "clipped" so that the peaks at wells do
    not take all the colours.
    """

    title: str
    values: Callable[[Array], Array]
    colours: str
    scale: str = "linear"


def _norm_for(scale: str, images: list[Array]) -> matplotlib.colors.Normalize:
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


def _annotate(
    axes: matplotlib.axes.Axes, mesh: OutputMesh, depth: float, raster: Raster, region: Array
) -> None:
    """Outline Ω₁, and mark the wells that lie in plan or within `depth` of a vertical slice."""
    if np.nansum(region) and not np.nanmin(region):
        outline = axes.contour(
            region, [0.5], colors="crimson", linewidths=1.1, extent=raster.extent, origin="lower"
        )
        outline.set_path_effects(_HALO)
    for name, line in mesh.wells.items():
        if raster.normal != 2 and np.abs(line[:, raster.normal] - raster.level).min() > depth:
            continue
        across, up = line[:, raster.axes].T
        style: dict[str, Any] = {"markersize": 3.5, "linewidth": 1, "markevery": [0, len(up) - 1]}
        axes.plot(across, up, "ko-", **style, clip_on=False, path_effects=_HALO)
        right = across[0] > np.mean(raster.extent[:2])
        top = (up.mean() > np.mean(raster.extent[2:])) != axes.yaxis_inverted()
        axes.annotate(
            name.replace("$", r"\$"),
            (across.mean(), up.mean()),
            (-7 if right else 7, -7 if top else 7),
            textcoords="offset points",
            ha="right" if right else "left",
            va="top" if top else "bottom",
            fontsize=8,
            path_effects=_HALO,
        )


class _Canvas:
    """The slices of a model's mesh that a picture shows. All is collective."""

    def __init__(self, view: View, through: npt.ArrayLike | None) -> None:
        self.view = view
        self.mesh = mesh = view.output()
        self._bounds = bounds = bounding_box(view.model.comm, mesh.x)
        extents = np.ptp(bounds, axis=0)
        if mesh.dim == 1 or (mesh.dim == 2 and extents[2] > 1e-10 * extents.max()):
            raise InputError(
                "A picture shows a plane, and this mesh is a line or a surface in space. Use "
                "write_solution and ParaView."
            )
        if mesh.dim == 2:
            self._rasters = [Raster(mesh, bounds)]
            return
        middle = next(iter(mesh.wells.values()), bounds).mean(axis=0)
        point = require_point("through", middle if through is None else through, (3,))
        self._rasters = [Raster(mesh, bounds, normal, point[normal]) for normal in (2, 1)]

    def components(self, values: Callable[[Array], Array], title: str, *style: str) -> list[_Panel]:
        """Return a panel for each component of a function on the cells."""
        if not (shape := self.view.shape):
            return [_Panel(title, values, *style)]
        return [
            _Panel(f"{title} {list(at)}", lambda cells, at=at: values(cells)[..., *at], *style)  # type: ignore[misc]
            for at in np.ndindex(shape)
        ]

    def on_cells(self, held: Array) -> Callable[[Array], Array]:
        """Return what gives a function on some cells."""
        return functools.partial(self.view.on_cells, held, self.mesh)

    def draw(self, path: PathLike, panels: list[_Panel]) -> None:
        """Write the picture."""
        mesh, rasters, model = self.mesh, self._rasters, self.view.model
        regions = [raster.image(model.inside[mesh.parent[raster.cells]]) for raster in rasters]
        images = [
            [raster.image(panel.values(raster.cells)) for raster in rasters] for panel in panels
        ]
        if mesh.active is not None:
            for row, raster in enumerate(rasters):
                inactive = raster.image(mesh.active[raster.cells]) == 0
                for column in images:
                    column[row][inactive] = np.nan
        write_on_root(model.comm, path, functools.partial(self._save, panels, images, regions))

    def _save(
        self, panels: list[_Panel], images: list[list[Array]], regions: list[Array], file: Path
    ) -> None:
        mesh, rasters = self.mesh, self._rasters
        shapes = [(r.extent[3] - r.extent[2]) / (r.extent[1] - r.extent[0]) for r in rasters]
        heights = np.clip(shapes, 0.3, 2.0)
        width = 4.2 / max(1.0, heights[0]) ** 0.5
        size = len(panels) * (width + 1.5), (width * heights + 0.9).sum()
        figure = matplotlib.figure.Figure(size, layout="constrained")
        grid = figure.subplots(len(rasters), len(panels), squeeze=False, height_ratios=heights)
        for panel, column, pictures in zip(panels, grid.T, images, strict=True):
            style = {
                "cmap": panel.colours,
                "norm": _norm_for(panel.scale, pictures),
                "origin": "lower",
            }
            for axes, raster, picture, region, aspect in zip(
                column, rasters, pictures, regions, heights / shapes, strict=True
            ):
                shown = axes.imshow(picture, aspect=aspect, extent=raster.extent, **style)
                axes.yaxis.set_inverted(mesh.downwards and raster.normal != 2)
                _annotate(axes, mesh, 0.02 * np.ptp(self._bounds[:, raster.normal]), raster, region)
                where = f", {'xyz'[raster.normal]} = {raster.level:g}" if mesh.dim == 3 else ""
                across, up = ("xyz"[axis] for axis in raster.axes)
                axes.set(title=panel.title + where, xlabel=across, ylabel=up, facecolor="0.85")
            extend = "both" if panel.scale == "clipped" else "neither"
            figure.colorbar(shown, ax=list(column), shrink=0.85, extend=extend)
        figure.savefig(file, dpi=110, format=file.suffix[1:] or "png")


def plot_solution(
    path: PathLike, solution: Solved, *, through: npt.ArrayLike | None = None
) -> None:
    """Draw the coefficient and the solution, with Ω₁ outlined and the wells marked.

    Args:
        path: The picture's file.
        solution: The solution, or a solved `LinearProblem`, which gets a panel for each component.
        through: In 3D, the point where the slices cross. Default: the middle of the first well.
    """
    found = solution_of(solution)
    canvas = _Canvas(view := found.view, through)
    panels = canvas.components(
        canvas.on_cells(view.shown(found.held)), view.title, "RdYlBu_r", "clipped"
    )
    if (rows := canvas.mesh.coefficient) is not None:
        dim = canvas.mesh.dim
        panels.insert(
            0, _Panel("coefficient", lambda cells: magnitudes(rows[cells], dim), "viridis", "log")
        )
    canvas.draw(path, panels)


def plot_error(
    path: PathLike,
    solution: Solved,
    reference: Solved | UserField,
    *,
    through: npt.ArrayLike | None = None,
) -> None:
    """Draw the solution minus the reference, which may be anything that `relative_errors` takes."""
    view, error, _ = compared(solution_of(solution), reference)
    canvas = _Canvas(view, through)
    canvas.draw(
        path, canvas.components(canvas.on_cells(error), "solution − reference", "RdBu_r", "centred")
    )


def plot_estimate(
    path: PathLike,
    solution: Solved,
    estimate: ErrorEstimate,
    *,
    through: npt.ArrayLike | None = None,
) -> None:
    """Draw each coarse cell's part of the estimated energy error."""
    canvas = _Canvas(solution_of(solution).view, through)
    parts = estimate.in_cells_of(canvas.view.model)[canvas.mesh.parent]
    canvas.draw(path, [_Panel("estimated error", lambda cells: parts[cells], "magma_r")])


def plot_function(
    path: PathLike, problem: Problem, function: UserField, *, through: npt.ArrayLike | None = None
) -> None:
    """Draw a basis function or an eigenfunction, and its size on a logarithmic scale.

    Args:
        path: The picture's file.
        problem: Any kind of problem, or its solver.
        function: A field like its solutions' `u`.
        through: As for `plot_solution`.
    """
    canvas = _Canvas(view := model_of(problem).view, through)
    values, title = canvas.on_cells(view.held_of(function)), getattr(function, "name", "function")
    axes = tuple(range(2, 2 + len(view.shape)))
    size = _Panel(
        "its magnitude", lambda cells: (values(cells) ** 2).sum(axes) ** 0.5, "magma_r", "log"
    )
    canvas.draw(
        path, [*canvas.components(values, title.replace("_", " "), "RdBu_r", "centred"), size]
    )
