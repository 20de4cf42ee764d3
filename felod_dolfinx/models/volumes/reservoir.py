"""Finite volumes on corner-point cells: the problem, and how users see its functions.

The solver places each cell in a box by its indices. Files and pictures show the true cells.
"""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from felod_dolfinx.mesh.locate import checked_points
from felod_dolfinx.models.view import Datasets, FaceFlux, Features, OutputMesh
from felod_dolfinx.models.volumes.corner_points import CornerPoints
from felod_dolfinx.models.volumes.neighbours import steps_between
from felod_dolfinx.models.volumes.problem import VolumeProblem
from felod_dolfinx.models.volumes.view import VolumeView
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.wells.segments import WellResult

if TYPE_CHECKING:
    from felod_dolfinx.models.volumes.model import VolumeModel

#: The corners of a cell's face on each side, in turn, as numbers of [a, b, c].
_FACES = np.array(
    [[0, 2, 3, 1], [4, 6, 7, 5], [0, 4, 5, 1], [2, 6, 7, 3], [0, 4, 6, 2], [1, 5, 7, 3]]
)


class Reservoir(VolumeProblem):
    """A problem whose cells have a true shape beside their place in its box.

    Attributes:
        geometry: Those shapes.
        faults: For each fault, the cell at each of its faces and that face's side.
        shut: Those of its `wells` that are shut.
        other_units: The names of the units of "length" and "time".
    """

    geometry: CornerPoints
    faults: Mapping[str, tuple[Array, Array]]
    shut: Collection[str]
    units: Mapping[str, str]
    other_units: Mapping[str, str]
    heads: dict[str, float]
    cell_heads: Array

    def in_box(self, points: Array) -> Array:
        """Return points of the box as they are, and the box's point for each true one below it."""
        points = points.copy()
        for point in (point for point in points if point[2] > self.bounds[1, 2]):
            if found := self.geometry.locate(point, np.flatnonzero(self.coefficient.active)):
                places = np.unravel_index(found[0], self.geometry.shape)
                for axis, local in enumerate(found[1].clip(1e-6, 1 - 1e-6)):
                    point[axis] = self.faces[axis][places[axis] :][:2] @ [1 - local, local]
        return points

    def cells_at(self, points: Iterable[object], name: str) -> Array:
        """Return the flat index of the cell at each point of the box, or each true one."""
        return super().cells_at(self.in_box(checked_points(3, points, name)), name)


class ReservoirView(VolumeView):
    """The view of a `Reservoir`, which shows pressures in place of potentials."""

    _problem: Reservoir

    def __init__(self, model: "VolumeModel") -> None:
        super().__init__(model)
        self._geometry, units = self._problem.geometry, self._problem.units
        self.title = "pressure"
        self.downwards = True
        self.units = {"head": units["pressure"], "rate": units["rate"], "coefficient": "mD"}
        self.units |= self._problem.other_units

    def reported(self, wells: Mapping[str, WellResult]) -> list[WellResult]:
        """Return all wells with their bottom-hole pressures, and zeros for the shut ones."""
        heads, shut = self._problem.heads, self._problem.shut
        found = {
            n: replace(w, pressure=w.pressure + heads[n]) for n, w in wells.items() if n not in shut
        }
        return [found.get(name, WellResult(name, 0.0, 0.0)) for name in self._problem.names]

    def shown(self, held: Array) -> Array:
        """Return the pressure."""
        return held + self._network.on_nodes(self._problem.cell_heads)

    def datasets(self, held: Array) -> Datasets:
        """Return the potential u, the pressure, and each cell's i, j and k."""
        indices = np.add(np.unravel_index(self._network.cells[self._own], self._network.shape), 1)
        more = {"pressure": self.shown(held)[self._own]} | dict(zip("ijk", indices, strict=True))
        return super().datasets(held) | {name: ("Cell", rows) for name, rows in more.items()}

    # The true cells -----------------------------------------------------------------------------

    def _centres(self, nodes: Array) -> Array:
        return self._geometry.centres.reshape(-1, 3)[self._network.cells[nodes]]  # type: ignore[no-any-return]

    def _points(self, cells: Array) -> tuple[Array, Array]:
        return self._geometry.mesh(cells)

    def output(self) -> OutputMesh:
        """Return the active cells, with their layers."""
        layers = self._network.cells[self._own] % self._network.shape[2]
        return replace(super().output(), layers=layers)

    def features(self) -> Features:
        """Return the faces of the faults at active cells."""
        faults = {}
        for name, (cells, sides) in self._problem.faults.items():
            shown = self._network.node_of[cells] >= 0
            cells, corners = cells[shown], _FACES[sides[shown]]
            x = np.take_along_axis(
                self._geometry.corners(cells).reshape(-1, 8, 3), corners[..., None], 1
            )
            faults[name] = np.dstack([x, cells[:, None] % self._network.shape[2] + corners % 2])
        return Features(faults=faults)

    def placed(self, points: Array) -> Array:
        """Return the true places of a user's points."""
        points = self._problem.in_box(points)
        cells = self._problem.cells_at(points, "The point")
        places = zip(
            self._network.faces, np.unravel_index(cells, self._network.shape), points.T, strict=True
        )
        local = [(x - faces[at]) / np.diff(faces)[at] for faces, at, x in places]
        return self._geometry.at(cells, np.transpose(local))

    def sliced_at(self, point: Array, *, is_given: bool) -> tuple[Array, int | None]:
        """Return a user's point and its layer, or by default the first well's middle cell."""
        if is_given:
            cell = self._problem.cells_at([point], "through")[0]
            return self.placed(point[None])[0], int(cell % self._network.shape[2])
        cells = self._network.bores[0].cells
        cell = cells[len(cells) // 2]
        return self._geometry.centres.reshape(-1, 3)[cell], int(cell % self._network.shape[2])

    def _flux(self, flows: tuple[Array, ...], values: Array) -> FaceFlux:
        """Take v = Σ q (x_face - x_centre) / V over the flows q that leave a cell by its faces."""
        network, links = self._network, np.flatnonzero(~self._network.is_to_well)
        through = network.links[links] * np.subtract(*values[network.pairs[links].T])
        cells = network.cells[network.pairs[links].T]
        offsets = steps_between(cells, network.shape)
        columns = np.abs(offsets[:2]).sum(axis=0)  # with more than one, a link has no face
        axes = np.where(columns == 0, 2, offsets[1] != 0)
        sums = np.zeros((len(network.node_of), 3))
        for end in cells:
            np.add.at(sums, (end, axes), through * (columns <= 1) / 2)
        moments = np.einsum(
            "...a,...ad->...d", sums.reshape(*network.shape, 3), self._geometry.steps
        )
        volumes = self._geometry.volumes[..., None]
        far = ~network.are_neighbours(links)
        first, second = (np.transpose(np.unravel_index(end[far], network.shape)) for end in cells)
        velocity = np.divide(moments, volumes, out=0 * moments, where=volumes > 0)
        return FaceFlux(flows, velocity, (first, second, through[far]))
