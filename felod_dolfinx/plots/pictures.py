"""The pictures. All functions are collective, and rank 0 writes the file."""

import functools
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path

import matplotlib.axes
import matplotlib.colors
import matplotlib.figure
import matplotlib.patches
import matplotlib.ticker
import numpy as np
import numpy.typing as npt

from felod_dolfinx.analysis.errors import compared
from felod_dolfinx.analysis.estimate import ErrorEstimate
from felod_dolfinx.analysis.image_fields import ImageFields
from felod_dolfinx.forms.nonlinear_problem import NonlinearProblem
from felod_dolfinx.forms.shown import shown, view_of
from felod_dolfinx.mesh.locate import checked_points
from felod_dolfinx.models.view import UserField, View
from felod_dolfinx.plots.labels import Labels, Units, write_coordinates
from felod_dolfinx.plots.marks import INACTIVE, Marks
from felod_dolfinx.plots.raster import Raster
from felod_dolfinx.plots.slices import plot_slices
from felod_dolfinx.problem.coefficient import magnitudes
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.atomic import PathLike, write_on_root
from felod_dolfinx.runtime.exceptions import InputError, require_point, warn_of_no_effect
from felod_dolfinx.runtime.parallel import bounding_box
from felod_dolfinx.solve.problem_solver import Solved, solution_of
from felod_dolfinx.solve.reference import Problem

#: The colours and the scale of a field with both signs.
_SIGNED = "RdBu_r", "centred"


@dataclass(frozen=True)
class _Panel:
    """A field to draw: `values` maps cells to their values, or to those at their corners.

    The `scale` is "linear", "log", "centred" on zero, "from zero", or "clipped" so that the peaks
    at wells do not take all the colours.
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
    if scale in ("centred", "from zero"):
        return matplotlib.colors.Normalize(-largest * (scale == "centred"), largest)
    if scale == "log" and values.min() < largest / 10:
        return matplotlib.colors.LogNorm(max(values[values > 0].min(), 1e-9 * largest), largest)
    low, high = np.percentile(values, [0.3, 99.7] if scale == "clipped" else [0, 100])
    return matplotlib.colors.Normalize(
        *((low, high) if low < high else (values.min(), values.max()))
    )


class _Canvas:
    """The slices of a model's mesh that a picture shows. All is collective."""

    def __init__(
        self, view: View, through: npt.ArrayLike | None, units: Units, downwards: bool | None
    ) -> None:
        self.view = view
        self.label = Labels(view, units, downwards)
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
        point = np.array(require_point("through", middle if through is None else through, (3,)))
        point, layer = view.sliced_at(point, is_given=through is not None)
        section = bounds.copy()
        if layer is not None:  # a folded reservoir fills little of its range of depths
            beyond = (mesh.x[:, 1] > point[1])[mesh.cells]
            cut = mesh.x[mesh.cells[beyond.any(axis=1) & ~beyond.all(axis=1)]].reshape(-1, 3)
            section[:, 2] = bounding_box(view.model.comm, np.vstack([cut, point]))[:, 2]
        self._rasters = [
            Raster(mesh, bounds, 2, point[2], layer),
            Raster(mesh, section, 1, point[1]),
        ]

    def components(self, held: Array, title: str, *style: str) -> list[_Panel]:
        """Return a panel for each component of a function, and two for a complex one."""
        if np.iscomplexobj(held):
            real = self._components(
                lambda cells: self._on(held, cells).real, f"Re {title}", *_SIGNED
            )
            imaginary = self._components(
                lambda cells: self._on(held, cells).imag, f"Im {title}", *_SIGNED
            )
            return real + imaginary
        return self._components(functools.partial(self._on, held), title, *style)

    def _components(
        self, values: Callable[[Array], Array], title: str, *style: str
    ) -> list[_Panel]:
        if not (shape := self.view.shape):
            return [_Panel(title, values, *style)]
        return [
            _Panel(f"{title} {list(at)}", lambda cells, at=at: values(cells)[..., *at], *style)  # type: ignore[misc]
            for at in np.ndindex(shape)
        ]

    def magnitude(self, held: Array, scale: str) -> _Panel:
        """Return the panel of a function's Euclidean length."""
        axes = tuple(range(2, 2 + len(self.view.shape)))

        def length(cells: Array) -> Array:
            return (abs(self._on(held, cells)) ** 2).sum(axes) ** 0.5  # type: ignore[no-any-return]

        return _Panel("its magnitude", length, "magma_r", scale)

    def _on(self, held: Array, cells: Array) -> Array:
        return self.view.on_cells(held, self.mesh, cells)

    def draw(self, path: PathLike, panels: list[_Panel], probes: Iterable[object] = ()) -> None:
        """Write the picture."""
        mesh, rasters, model = self.mesh, self._rasters, self.view.model
        marks = Marks(self.view, mesh, rasters, checked_points(mesh.dim, probes))
        images = [
            [raster.image(panel.values(raster.cells)) for raster in rasters] for panel in panels
        ]
        if mesh.active is not None:
            for row, raster in enumerate(rasters):
                inactive = raster.image(mesh.active[raster.cells]) == 0
                for column in images:
                    column[row][inactive] = np.nan
        write_on_root(model.comm, path, functools.partial(self._save, panels, images, marks))

    def _save(
        self, panels: list[_Panel], images: list[list[Array]], marks: Marks, file: Path
    ) -> None:
        mesh, rasters, label = self.mesh, self._rasters, self.label
        shapes = [(r.extent[3] - r.extent[2]) / (r.extent[1] - r.extent[0]) for r in rasters]
        heights = np.clip(shapes, 0.3 if mesh.layers is None else 0.5, 2.0)
        width = 4.2 / max(1.0, heights[0]) ** 0.5
        size = len(panels) * (width + 1.5), (width * heights + 0.9).sum() + 0.3
        figure = matplotlib.figure.Figure(size, layout="constrained")
        grid = figure.subplots(len(rasters), len(panels), squeeze=False, height_ratios=heights)
        for panel, column, pictures in zip(panels, grid.T, images, strict=True):
            style = {
                "cmap": panel.colours,
                "norm": _norm_for(panel.scale, pictures),
                "origin": "lower",
            }
            for axes, raster, picture, aspect in zip(
                column, rasters, pictures, heights / shapes, strict=True
            ):
                image = axes.imshow(picture, aspect=aspect, extent=raster.extent, **style)
                axes.yaxis.set_inverted(label.downwards and raster.normal != 2)
                marks.draw(axes, raster, 0.02 * np.ptp(self._bounds[:, raster.normal]))
                where = (
                    f", {label.axis(raster.normal)} = {raster.level:.8g}" if mesh.dim == 3 else ""
                )
                where = where if raster.layer is None else f", layer {raster.layer + 1}"
                across, up = (label(label.axis(axis), "length") for axis in raster.axes)
                axes.set(title=panel.title + where, xlabel=across, ylabel=up, facecolor=INACTIVE)
                write_coordinates(axes, width)
            extend = "both" if panel.scale == "clipped" else "neither"
            bar = figure.colorbar(image, ax=list(column), shrink=0.85, extend=extend)
            if isinstance(bar.formatter, matplotlib.ticker.ScalarFormatter):
                bar.formatter.set_useOffset(False)
        legend = marks.legend
        if any(np.isnan(picture).any() for picture in images[0]):
            legend["outside the domain"] = matplotlib.patches.Patch(color=INACTIVE)
        if legend:
            columns = min(len(legend), 3 * len(panels))
            figure.legend(
                legend.values(), legend, loc="outside lower center", ncols=columns, frameon=False
            )
        figure.savefig(file, dpi=110, format=file.suffix[1:] or "png")


def plot_solution(
    path: PathLike,
    solution: Solved | NonlinearProblem | ImageFields,
    *,
    through: npt.ArrayLike | None = None,
    probes: Iterable[npt.ArrayLike] = (),
    units: Units = None,
    downwards: bool | None = None,
) -> None:
    """Draw the coefficient and the solution, with Ω₁, the wells, rivers and faults.

    Args:
        path: The picture's file.
        solution: The solution, or a solved problem, which gets a panel for each component. A
            complex one shows its real and imaginary parts and its magnitude. Of an image's
            `ImageFields`, it draws the phases and the stress or the flux.
        through: In 3D, the point where the slices cross. Default: the middle of the first well.
        probes: Points to mark, with their numbers.
        units: The names of the units of "length", "time", "head", "rate" and "coefficient".
        downwards: Whether z is a depth, which is drawn downwards. Default: if the data says so.
    """
    if isinstance(solution, ImageFields):
        warn_of_no_effect("these are an image's fields", probes=list(probes), downwards=downwards)
        return plot_slices(path, solution, through, units)
    view, held = shown(solution)
    canvas = _Canvas(view, through, units, downwards)
    title = canvas.label(view.title, "head")
    panels = canvas.components(view.shown(held), title, "RdYlBu_r", "clipped")
    if np.iscomplexobj(held):
        panels.append(canvas.magnitude(held, "from zero"))
    if (rows := canvas.mesh.coefficient) is not None:
        dim = canvas.mesh.dim
        panels.insert(
            0,
            _Panel(
                canvas.label("coefficient", "coefficient"),
                lambda cells: magnitudes(rows[cells], dim),
                "viridis",
                "log",
            ),
        )
    canvas.draw(path, panels, probes)


def plot_error(
    path: PathLike,
    solution: Solved,
    reference: Solved | UserField,
    *,
    through: npt.ArrayLike | None = None,
    units: Units = None,
    downwards: bool | None = None,
) -> None:
    """Draw the solution minus the reference, which may be anything that `relative_errors` takes."""
    view, error, _ = compared(solution_of(solution), reference)
    canvas = _Canvas(view, through, units, downwards)
    canvas.draw(
        path, canvas.components(error, canvas.label("solution − reference", "head"), *_SIGNED)
    )


def plot_estimate(
    path: PathLike,
    solution: Solved,
    estimate: ErrorEstimate,
    *,
    through: npt.ArrayLike | None = None,
    units: Units = None,
    downwards: bool | None = None,
) -> None:
    """Draw each coarse cell's part of the estimated energy error."""
    canvas = _Canvas(solution_of(solution).view, through, units, downwards)
    parts = estimate.in_cells_of(canvas.view.model)[canvas.mesh.parent]
    canvas.draw(path, [_Panel("estimated error", lambda cells: parts[cells], "magma_r")])


def plot_function(
    path: PathLike,
    problem: Problem | NonlinearProblem,
    function: UserField,
    *,
    through: npt.ArrayLike | None = None,
    units: Units = None,
    downwards: bool | None = None,
) -> None:
    """Draw a basis function or an eigenfunction, and its size on a logarithmic scale.

    Args:
        path: The picture's file.
        problem: Any kind of problem, or its solver.
        function: A field like its solutions' `u`.
        through: As for `plot_solution`.
        units: Likewise.
        downwards: Likewise.
    """
    canvas = _Canvas(view := view_of(problem), through, units, downwards)
    held, title = view.held_of(function), getattr(function, "name", "function").replace("_", " ")
    canvas.draw(path, [*canvas.components(held, title, *_SIGNED), canvas.magnitude(held, "log")])
