"""The solution as XDMF with HDF5, for ParaView.

All fields share one grid, whose points are the unknowns of the fine space, so a jump across Γ
shows. Rank 0 writes the ranks' parts in turn: a full disk is then an error, not a hang in MPI-IO.
"""

import contextlib
import io
import os
import xml.etree.ElementTree as tree
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np

from felod_dolfinx.io.extras import load_h5py
from felod_dolfinx.mesh.fine import FineMesh
from felod_dolfinx.models.ipcdg.darcy import cell_velocities
from felod_dolfinx.problem.coefficient import as_tensors
from felod_dolfinx.problem.diffusion import DiffusionProblem
from felod_dolfinx.results.estimate import ErrorEstimate
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.atomic import staged
from felod_dolfinx.runtime.exceptions import InputError
from felod_dolfinx.runtime.parallel import from_root, in_turn
from felod_dolfinx.solve.solution import Solution

#: For each dataset: whether its rows are "Node" or "Cell", and this rank's rows.
Datasets = Mapping[str, tuple[str, Array]]


def _in_3d(values: Array) -> Array:
    return np.pad(values, [(0, 0)] + [(0, 3 - size) for size in values.shape[1:]]).reshape(
        len(values), 3 ** (values.ndim - 1)
    )


class _PatientFile(io.FileIO):
    """A file that holds a failed write back until it is closed, as HDF5 does not survive one."""

    _error: OSError | None = None

    def write(self, data: Any) -> int:
        view = memoryview(data).cast("B")
        done = 0
        try:
            while done < len(view):
                done += super().write(view[done:])
        except OSError as error:
            self._error = error
        return len(view)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self._error = error
            return size or 0

    def close(self) -> None:
        super().close()
        error, self._error = self._error, None
        if error is not None:
            raise error


def _append(path: Path, datasets: Datasets) -> None:
    mode = "r+" if path.exists() else "w"
    with (
        _PatientFile(path, "r+" if mode == "r+" else "w+") as stream,
        load_h5py().File(stream, mode) as file,
    ):
        for name, (_, rows) in datasets.items():
            if name not in file:
                shape = rows.shape[1:]
                file.create_dataset(
                    name, (0, *shape), rows.dtype, maxshape=(None, *shape), chunks=(4096, *shape)
                )
            file[name].resize(len(file[name]) + len(rows), axis=0)
            file[name][len(file[name]) - len(rows) :] = rows


def _grid(file: str, datasets: Datasets, mesh: FineMesh) -> tree.Element:
    """Describe datasets. One named GROUP/NAME shows as NAME."""
    counts, dim = {"Node": mesh.dofs.global_size, "Cell": int(mesh.cell_index.ranges[-1])}, mesh.dim
    grid = tree.Element("Grid", Name="solution")
    for name, (centre, rows) in datasets.items():
        if name == "cells":
            kind = "Triangle" if dim == 2 else "Tetrahedron"
            parent = tree.SubElement(
                grid, "Topology", TopologyType=kind, NumberOfElements=str(counts[centre])
            )
        elif name == "points":
            parent = tree.SubElement(grid, "Geometry", GeometryType="XYZ")
        else:
            kind = "Scalar" if rows.ndim == 1 else "Vector" if rows.shape[1] == 3 else "Tensor"
            parent = tree.SubElement(
                grid, "Attribute", Name=name.split("/")[-1], AttributeType=kind, Center=centre
            )
        item = tree.SubElement(parent, "DataItem", Format="HDF", Precision=str(rows.itemsize))
        item.set("DataType", "Float" if rows.dtype.kind == "f" else "Int")
        item.set("Dimensions", " ".join(map(str, (counts[centre], *rows.shape[1:]))))
        item.text = f"{file}.h5:/{name}"
    return grid


def _write_description(path: Path, grid: tree.Element) -> None:
    root = tree.Element("Xdmf", Version="3.0")
    tree.SubElement(root, "Domain").append(grid)
    tree.indent(root)
    tree.ElementTree(root).write(path, encoding="utf-8", xml_declaration=True)


def _of_problem(problem: DiffusionProblem) -> dict[str, tuple[str, Array]]:
    """Return the datasets of the mesh, the coefficient and the fine region."""
    mesh, cells = problem.mesh, problem.mesh.cell_index.owned
    coefficient = problem.coefficient_values[:cells]
    if coefficient.shape[1] > mesh.dim:
        coefficient = as_tensors(coefficient, mesh.dim)
    numbers = mesh.dofs.numbers_of(mesh.cells[:cells])
    datasets = {
        "cells": ("Cell", numbers.astype(np.int32) if mesh.dofs.global_size < 2**31 else numbers),
        "points": ("Node", mesh.topology.points(mesh.x[: mesh.dofs.owned]).T),
        "coefficient": (
            "Cell",
            coefficient[:, 0] if coefficient.shape[1] == 1 else _in_3d(coefficient),
        ),
        "fine_region": ("Cell", mesh.inside[mesh.parent[:cells]].astype(np.int32)),
    }
    if problem.active is not None:
        datasets["active"] = "Cell", problem.active[:cells].astype(np.int32)
    return datasets


def _nodal_values(solution: Solution) -> tuple[str, Array]:
    values = solution.state.values()
    if values.ndim > 1:
        raise InputError("This solution jumps between coarse cells. Write its `u` with DOLFINx.")
    return "Node", values[: solution.problem.mesh.dofs.owned]


def write_solution(
    path: str | os.PathLike[str],
    solution: Solution,
    *,
    flux: dolfinx.fem.Function | None = None,
    estimate: ErrorEstimate | None = None,
) -> None:
    """Write u, the coefficient and the fine region to PATH.xdmf and PATH.h5. Collective.

    Args:
        path: The .xdmf file.
        solution: The solution.
        flux: A result of `darcy_flux`, written at the cells' midpoints.
        estimate: A result of `estimate_error`, whose map is written.
    """
    path, mesh = Path(path).with_suffix(".xdmf"), solution.problem.mesh
    datasets = _of_problem(solution.problem) | {"u": _nodal_values(solution)}
    if flux is not None:
        datasets["darcy_flux"] = "Cell", _in_3d(cell_velocities(mesh, flux))
    if estimate is not None:
        datasets["error_estimate"] = "Cell", estimate.cells[mesh.parent[: mesh.cell_index.owned]]
    with staged(mesh.comm, path.parent, last=path.name) as scratch:
        in_turn(mesh.comm, datasets, lambda part: _append(scratch / f"{path.stem}.h5", part))
        grid = _grid(path.stem, datasets, mesh)
        from_root(mesh.comm, lambda: _write_description(scratch / path.name, grid))


@contextlib.contextmanager
def write_series(
    path: str | os.PathLike[str], comm: MPI.Comm = MPI.COMM_WORLD
) -> Iterator[Callable[[float, Solution], None]]:
    """Give an `observer` for `solve_transient` that writes u in time. Collective.

    PATH.xdmf and PATH.h5 appear when the block ends with no error. The mesh is stored once.
    """
    path, shared = Path(path).with_suffix(".xdmf"), dict[str, tuple[str, Array]]()
    series = tree.Element("Grid", Name="series", GridType="Collection", CollectionType="Temporal")

    def observer(time: float, solution: Solution) -> None:
        new = {f"{len(series)}/u": _nodal_values(solution)}
        if not shared:
            new |= (constant := _of_problem(solution.problem))
            shared.update({name: (centre, rows[:0]) for name, (centre, rows) in constant.items()})
        in_turn(comm, new, lambda part: _append(scratch / f"{path.stem}.h5", part))
        series.append(_grid(path.stem, shared | new, solution.problem.mesh))
        tree.SubElement(series[-1], "Time", Value=repr(time))

    with staged(comm, path.parent, last=path.name) as scratch:
        yield observer
        from_root(comm, lambda: _write_description(scratch / path.name, series))
