"""The `mesh` table of a case file."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np

from felod_dolfinx.command.schema import Table, one_of, required, under
from felod_dolfinx.io import MeshFile, read_mesh
from felod_dolfinx.mesh.fine import FineMesh
from felod_dolfinx.mesh.regions import Region
from felod_dolfinx.mesh.two_scale import TwoScaleMesh, require_room
from felod_dolfinx.problem.grid import Grid
from felod_dolfinx.problem.inputs import FieldLike
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.exceptions import (
    InputError,
    require_choice,
    require_point,
    require_whole,
)


def box_of(table: Table, grid: FieldLike | None) -> tuple[Array, Array]:
    """Return the box's lower corner and size, from the keys or else from a file's grid."""
    dim = len(required(table, "mesh", "cells"))
    while isinstance(grid, list) and grid:
        grid = grid[0]
    origin, size = table.get("origin"), table.get("size")
    if isinstance(grid, Grid) and dim in (2, 3) and (size is None or grid.bounds is not None):
        with under("coefficient.file"):
            known = grid.in_dimension(dim).provenance
        assert known is not None
        if size is None and known.size is not None and np.isfinite(known.size).all():
            size = known.size
            if origin is not None and grid.bounds is not None:  # the rest of the raster
                size = np.add(size, known.origin or 0) - require_point(
                    "mesh.origin", origin, (dim,)
                )
        origin = known.origin if origin is None else origin
    if size is None:
        raise InputError("mesh.size is missing, and no data file gives it. Add it.")
    size = require_point("mesh.size", size)
    if dim != len(size) or not 1e-50 < min(size) <= max(size) < 1e50:
        raise InputError(
            "mesh.size and mesh.cells need 2 or 3 positive entries each, as many in both."
        )
    origin = require_point("mesh.origin", (0,) * dim if origin is None else origin, (dim,))
    if (np.abs(origin) > 1e7 * np.array(size)).any():
        raise InputError("mesh.origin is so far away that round-off blurs the box. Shift it.")
    return np.array(origin), np.array(size)


def following(widths: Array, count: int) -> Array:
    """Return the widths of so many cells, or of one for each layer, that follow some layers.

    Each layer gets as many, and the thickest cells are cut once more for the rest.
    """
    counts = np.full(len(widths), max(1, count // len(widths)))
    for _ in range(count - counts.sum()):
        counts[(widths / counts).argmax()] += 1
    return (widths / counts).repeat(counts)


class MeshKeys:
    """A checked table. It gives a coarse mesh to refine, or a fine one to lay coarse cells over.

    Attributes:
        ratio: H/h in the first case, and None in the second.

    Note:
        The methods are collective.
    """

    def __init__(
        self, table: Table, folder: Path, comm: MPI.Comm, report: Callable[[str], None]
    ) -> None:
        self._table = table
        self._folder = folder
        self._comm = comm
        self._report = report
        self.ratio: int | None = None
        self._ratios: list[int] = []
        self._planes: Array | None = None
        if "fine_file" in table:
            self._refuse_beside("fine_file", "size", "origin", "diagonal", "refinement")
            if "file" in table:
                self._refuse_beside("file", "cells")
            return
        if one_of(table, "mesh", ("file", "cells")) == "file":
            self._refuse_beside("file", "size", "origin", "diagonal")
        given = required(table, "mesh", "refinement")
        if not isinstance(given, list):
            self.ratio = require_whole("mesh.refinement", given, 2)
        elif len(given) != len(table.get("cells", [])) or not given:
            raise InputError("A list in mesh.refinement needs an entry for each of mesh.cells.")
        else:
            self._ratios = [require_whole("mesh.refinement", ratio, 1) for ratio in given]

    def follow(
        self, grid: Grid, box: Callable[[], tuple[Array, Array]], *, on_lattice: bool
    ) -> None:
        """Put planes of a box's mesh at the limits of a grid's layers, unless it has them there.

        Those are fine planes, or coarse ones if the case needs the lattice.
        """
        if {"file", "fine_file"} & set(self._table) or len(grid.shape) < 3 or grid.shape[2] == 1:
            return
        (origin, size), cells = box(), self._table["cells"]
        edges = grid.in_dimension(len(cells)).edges(np.array([origin, origin + size]))[-1]
        limits = np.unique(((edges - origin[-1]) / size[-1]).clip(0, 1).round(12))
        ratios = self._ratios or [self.ratio or 1] * len(cells)
        count = require_whole("mesh.cells", cells[-1], 1)
        if np.allclose(planes := limits * count * ratios[-1], planes.round(), rtol=0, atol=1e-6):
            return
        if not (on_lattice and self.ratio):
            self.ratio, self._ratios, count = None, ratios, count * ratios[-1]
        self._planes = np.append(0.0, following(np.diff(limits), count).cumsum())

    def _refuse_beside(self, key: str, *others: str) -> None:
        if extra := set(others) & set(self._table):
            raise InputError(f"mesh.{min(extra)} cannot go with mesh.{key}. Remove one.")

    def _read(self, key: str) -> MeshFile:
        with under(f"mesh.{key}"):
            file = read_mesh(path := self._folder / self._table[key], self._comm)
        self._report(f"{path}: {file}")
        return file

    def given(self, box: Callable[[], tuple[Array, Array]]) -> MeshFile:
        """Return the coarse mesh if there is one `ratio`, and else the fine one.

        `box` gives the lower corner and the size, if there is no file.
        """
        table, comm = self._table, self._comm
        for key in ("fine_file", "file"):
            if key in table:
                return self._read(key)
        origin, size = box()
        cells = [require_whole("mesh.cells", count, 1) for count in table["cells"]]
        if self.ratio is None:
            cells = [count * ratio for count, ratio in zip(cells, self._ratios, strict=True)]
        if self._planes is not None:
            cells[-1] = len(self._planes) - 1
        diagonal = require_choice(
            "mesh.diagonal", table.get("diagonal", "right"), ("right", "left")
        )
        with under("mesh"):
            simplices = math.prod(cells) * math.factorial(len(size))
            require_room(comm, len(size), simplices, self.ratio or 1)
        corners = [origin, origin + size]
        if len(size) == 2:
            kind = getattr(dolfinx.mesh.DiagonalType, diagonal)
            mesh = dolfinx.mesh.create_rectangle(comm, corners, cells, diagonal=kind)
        elif diagonal != "right":
            raise InputError("mesh.diagonal is for 2D. Remove it.")
        else:
            mesh = dolfinx.mesh.create_box(comm, corners, cells)
        if self._planes is not None:
            z = mesh.geometry.x[:, len(size) - 1]
            numbers = np.rint((z - origin[-1]) / size[-1] * cells[-1]).astype(int)
            z[:] = origin[-1] + size[-1] * self._planes[numbers] / self._planes[-1]
        return MeshFile(mesh, {}, {})

    def two_scale(
        self, given: MeshFile, region: Region, graded: list[Any], extra_levels: int, own: int | None
    ) -> FineMesh:
        """Refine the given mesh, Ω₁ perhaps by its `own` ratio, or lay coarse cells over it."""
        if self.ratio is not None:
            return TwoScaleMesh(
                given.mesh,
                self.ratio,
                region,
                refine_towards=graded,
                extra_levels=extra_levels,
                fine_refinement=own,
            )
        if extra_levels or own:
            key = "extra_levels" if extra_levels else "refinement"
            raise InputError(f"fine_region.{key} needs one number as mesh.refinement.")
        coarse = self._read("file").mesh if "file" in self._table else self._table.get("cells")
        with under("mesh"):
            return TwoScaleMesh.from_fine(given.mesh, coarse, region)
