"""What is drawn over a field: Ω₁, wells, probes, rivers and faults, and their legend."""

import itertools
from typing import Any

import matplotlib.axes
import matplotlib.collections
import matplotlib.colors
import matplotlib.lines
import matplotlib.patches
import matplotlib.patheffects
import numpy as np

from felod_dolfinx.models.view import OutputMesh, View
from felod_dolfinx.plots.labels import plain
from felod_dolfinx.plots.raster import Raster
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.parallel import total

_HALO: list[matplotlib.patheffects.AbstractPathEffect] = [
    matplotlib.patheffects.withStroke(linewidth=2.8, foreground="white")
]
_WATER = ("#0057e7", "#00a3a3", "#8e24aa", "#2e7d32")
#: The colour of the cells that carry no flow.
INACTIVE = "0.85"


class Marks:
    """The marks of some slices. The constructor is collective.

    Attributes:
        legend: A handle for each kind of mark that has been drawn, by its label.
    """

    def __init__(self, view: View, mesh: OutputMesh, rasters: list[Raster], probes: Array) -> None:
        self._wells = mesh.wells
        self._probes = view.placed(probes)
        self._features = features = view.features()
        self._fine = {r: r.image(view.model.inside[mesh.parent[r.cells]]) for r in rasters}
        count = total(
            view.model.comm, len(mesh.cells) if mesh.active is None else mesh.active.sum()
        )
        # A term that acts nearly everywhere, as leakage does, has no outline to show.
        self._regions = {
            name: {raster: raster.image(np.isin(raster.cells, cells)) for raster in rasters}
            for name, cells in features.regions.items()
            if total(view.model.comm, len(cells)) < 0.9 * count
        }
        names = [*features.lines, *self._regions]
        self._colours = dict(zip(names, itertools.cycle(_WATER), strict=False))
        self.legend: dict[str, Any] = {}

    def draw(self, axes: matplotlib.axes.Axes, raster: Raster, depth: float) -> None:
        """Draw what lies in plan, or within `depth` of a vertical slice."""

        def is_shown(points: Array) -> bool:
            return (
                raster.normal == 2 or np.abs(points[:, raster.normal] - raster.level).min() <= depth
            )

        self._outline(axes, raster, self._fine[raster], "fine region Ω₁", "crimson")
        for name, images in self._regions.items():
            self._outline(axes, raster, images[raster], name, self._colours[name])
        for name, ends in self._features.lines.items() if raster.normal == 2 else ():
            self._lines(axes, ends[..., :2], name, self._colours[name])
        for faces in self._features.faults.values():
            self._lines(axes, raster.cut(faces), "fault", "black")
        for name, line in self._wells.items():
            if is_shown(line):
                self._place(axes, raster, line, name, "well", "ko-")
        # Probes that lie too close together to be told apart get no numbers.
        places = self._probes[:, raster.axes] / np.diff(raster.extent)[::2]
        gaps = np.abs(places[:, None] - places).max(axis=2, initial=0.0)
        for number, point in enumerate(self._probes[:, None]):
            if is_shown(point):
                name = str(number + 1) if (gaps[number] < 0.03).sum() == 1 else ""
                self._place(axes, raster, point, name, "probe", "k^")

    def _outline(
        self, axes: matplotlib.axes.Axes, raster: Raster, mask: Array, label: str, colour: str
    ) -> None:
        if np.nansum(mask) and not np.nanmin(mask):
            outline = axes.contour(
                mask, [0.5], colors=colour, linewidths=1.1, extent=raster.extent, origin="lower"
            )
            outline.set_path_effects(_HALO)
            self.legend[plain(label)] = matplotlib.patches.Patch(edgecolor=colour, fill=False)

    def _lines(self, axes: matplotlib.axes.Axes, ends: Array, label: str, colour: str) -> None:
        for shade, width in (("white", 3.2), (colour, 1.6)) if len(ends) else ():
            lines = matplotlib.collections.LineCollection(
                list(ends), colors=shade, linewidths=width, capstyle="round"
            )
            axes.add_collection(lines, autolim=False)
            self.legend[plain(label)] = matplotlib.lines.Line2D([], [], color=colour)

    def _place(
        self,
        axes: matplotlib.axes.Axes,
        raster: Raster,
        line: Array,
        name: str,
        kind: str,
        form: str,
    ) -> None:
        across, up = line[:, raster.axes].T
        style: dict[str, Any] = {"markersize": 4, "linewidth": 1, "markevery": [0, len(up) - 1]}
        self.legend[kind] = axes.plot(across, up, form, **style, clip_on=False, path_effects=_HALO)[
            0
        ]
        # A well's name lies towards the middle, and a probe's number the other way up.
        right = across[0] > np.mean(raster.extent[:2])
        top = (up.mean() > np.mean(raster.extent[2:])) ^ axes.yaxis_inverted() ^ (kind == "probe")
        axes.annotate(
            plain(name),
            (across.mean(), up.mean()),
            (-5 if right else 5, -5 if top else 5),
            textcoords="offset points",
            ha="right" if right else "left",
            va="top" if top else "bottom",
            fontsize=8,
            path_effects=_HALO,
        )
