"""The picture of the flow along the wells."""

import math
from pathlib import Path

import matplotlib.artist
import matplotlib.figure
import matplotlib.patches
import numpy as np

from felod_dolfinx.plots.labels import Labels, Units, plain
from felod_dolfinx.runtime.atomic import PathLike, write_on_root
from felod_dolfinx.runtime.exceptions import InputError
from felod_dolfinx.solve.problem_solver import Solved, solution_of
from felod_dolfinx.solve.solution import Solution

_COLUMNS = 6


def line_wells(solution: Solution) -> list[str]:
    """Return the names of the wells that have a length."""
    return [name for name in solution.wells if solution.inflow(name).along.any()]


def plot_inflow(
    path: PathLike,
    solution: Solved,
    *,
    reference: Solved | None = None,
    units: Units = None,
    downwards: bool | None = None,
) -> None:
    """Draw the rate per length along each well of a 3D problem, and that of a reference.

    The upper end is on top. `units` and `downwards` are as for `plot_solution`.
    """
    found = solution_of(solution)
    names, label = line_wells(found), Labels(found.view, units, downwards)
    if not names:
        raise InputError("No well has a length to draw its inflow along. That needs wells in 3D.")

    def save(file: Path) -> None:
        rows, columns = math.ceil(len(names) / _COLUMNS), min(len(names), _COLUMNS)
        figure = matplotlib.figure.Figure((2.3 * columns + 1, 3.8 * rows), layout="constrained")
        for number, name in enumerate(names):
            axes, inflow = figure.add_subplot(rows, columns, number + 1), found.inflow(name)
            lengths = np.diff(inflow.along)[:, 0]
            colours = np.where(inflow.rates > 0, "tab:blue", "tab:red")
            axes.barh(
                inflow.along[:, 0], inflow.rates / lengths, lengths, align="edge", color=colours
            )
            if reference is not None:
                exact = solution_of(reference).inflow(name).rates / lengths
                axes.vlines(exact, *inflow.along.T, color="black", label="reference")
            top, bottom = inflow.along.min(), inflow.along.max()
            if (inflow.points[-1, 2] - inflow.points[0, 2]) * (-1 if label.downwards else 1) > 0:
                top, bottom = bottom, top
            axes.set(
                xlabel=label("rate per length", "rate", "length").replace(" (", "\n("),
                ylim=(bottom, top),
                title=plain(name),
            )
            axes.locator_params(axis="x", nbins=3)
            if number % _COLUMNS == 0:
                axes.set_ylabel(label("distance from the well's first end", "length"))
        rates = np.concatenate([found.inflow(name).rates for name in names])
        kinds = (("injects", "tab:blue", rates > 0), ("produces", "tab:red", rates <= 0))
        handles: list[matplotlib.artist.Artist] = [
            matplotlib.patches.Patch(color=c, label=text) for text, c, at in kinds if at.any()
        ]
        handles += axes.get_legend_handles_labels()[0]
        figure.legend(handles=handles, loc="outside lower center", ncols=columns + 1, frameon=False)
        figure.savefig(file, dpi=110, format=file.suffix[1:] or "png")

    write_on_root(found.model.comm, path, save)
