"""The solution as XDMF with HDF5, for ParaView.

All fields share one grid, that of the model's view.
Rank 0 writes the ranks' parts in turn: a full disk is then an error, not a hang in MPI-IO.
"""

import contextlib
import io
import math
import xml.etree.ElementTree as tree
from collections.abc import Buffer, Callable, Iterator
from pathlib import Path

from mpi4py import MPI

import basix
import meshio
import numpy as np

from felod_dolfinx.analysis.estimate import ErrorEstimate
from felod_dolfinx.analysis.image_fields import ImageFields
from felod_dolfinx.forms.nonlinear_problem import NonlinearProblem
from felod_dolfinx.forms.shown import shown
from felod_dolfinx.models.view import Datasets, Flux, OutputMesh, View
from felod_dolfinx.problem.coefficient import as_tensors
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.atomic import PathLike, staged, write_on_root
from felod_dolfinx.runtime.exceptions import warn_of_no_effect
from felod_dolfinx.runtime.libraries import load_h5py
from felod_dolfinx.runtime.parallel import from_root, in_turn
from felod_dolfinx.solve.problem_solver import Solved

#: For each kind of cell: its name in XDMF and in meshio, and Basix's corners in their order.
_CELLS = {
    "interval": ("Polyline", "line", [0, 1]),
    "triangle": ("Triangle", "triangle", [0, 1, 2]),
    "quadrilateral": ("Quadrilateral", "quad", [0, 1, 3, 2]),
    "tetrahedron": ("Tetrahedron", "tetra", [0, 1, 2, 3]),
    "hexahedron": ("Hexahedron", "hexahedron", [0, 1, 3, 2, 4, 5, 7, 6]),
}


#: For each kind of cell, Basix's corners in the order of its mirror image.
_MIRRORED = {
    "triangle": [0, 2, 1],
    "quadrilateral": [0, 2, 1, 3],
    "tetrahedron": [0, 2, 1, 3],
    "hexahedron": [0, 2, 1, 3, 4, 6, 5, 7],
}
_CHUNK = 2**16


def _in_3d(values: Array) -> Array:
    """Pad vectors and tensors to three dimensions, and give them a row each."""
    if values.ndim > 1 and max(values.shape[1:]) <= 3:
        values = np.pad(values, [(0, 0)] + [(0, 3 - size) for size in values.shape[1:]])
    return values.reshape(len(values), math.prod(values.shape[1:])) if values.ndim > 1 else values


def _oriented(mesh: OutputMesh) -> Array:
    """Mirror the cells whose volume is negative. In the plane, corners then run anticlockwise."""
    cells, reference = mesh.cells.copy(), basix.geometry(mesh.cell_type)
    if (mirrored := _MIRRORED.get(mesh.cell_type.name)) is None:
        return cells
    # The map from the reference cell has about this derivative at the cell's centre.
    slopes, dim = np.linalg.pinv(reference - reference.mean(axis=0)), reference.shape[1]
    for part in np.split(cells, range(_CHUNK, len(cells), _CHUNK)):
        corners = mesh.x[part, :dim]
        is_inverted = np.linalg.det(slopes @ (corners - corners[:, :1])) < 0
        part[is_inverted] = part[is_inverted][:, mirrored]
    return cells


def _xdmf_path(path: PathLike) -> Path:
    """Return a path that ends in .xdmf. Any other dot is part of the name."""
    path = Path(path)
    is_named = path.suffix.lower() in (".xdmf", ".xmf", ".h5")
    return path.with_name(f"{path.stem if is_named else path.name}.xdmf")


def _data_file(path: Path) -> str:
    """Return the name of the .h5 file. XDMF's readers take a colon for the end of the name."""
    return f"{path.stem}.h5".replace(":", "%3A")


class _PatientFile(io.FileIO):
    """A file that holds a failed write back until it is closed, as HDF5 does not survive one."""

    _error: OSError | None = None

    def write(self, data: Buffer) -> int:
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
        error = self._error
        self._error = None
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


def _grid(file: str, cell_type: str, datasets: Datasets, comm: MPI.Comm) -> tree.Element:
    """Describe datasets. One named GROUP/NAME shows as NAME. Collective."""
    counts = {
        centre: comm.allreduce(len(datasets[name][1]))
        for centre, name in (("Node", "points"), ("Cell", "cells"))
    }
    grid = tree.Element("Grid", Name="solution")
    for name, (centre, rows) in datasets.items():
        if name == "cells":
            parent = tree.SubElement(grid, "Topology", TopologyType=_CELLS[cell_type][0])
            parent.set("NumberOfElements", str(counts[centre]))
            parent.set("NodesPerElement", str(rows.shape[1]))
        elif name == "points":
            parent = tree.SubElement(grid, "Geometry", GeometryType="XYZ")
        else:
            kind = {(): "Scalar", (3,): "Vector", (9,): "Tensor"}[rows.shape[1:]]
            parent = tree.SubElement(
                grid, "Attribute", Name=name.split("/")[-1], AttributeType=kind, Center=centre
            )
        item = tree.SubElement(parent, "DataItem", Format="HDF", Precision=str(rows.itemsize))
        item.set("DataType", "Float" if rows.dtype.kind == "f" else "Int")
        item.set("Dimensions", " ".join(map(str, (counts[centre], *rows.shape[1:]))))
        item.text = f"{file}:/{name}"
    return grid


def _write_description(path: Path, grid: tree.Element) -> None:
    root = tree.Element("Xdmf", Version="3.0")
    tree.SubElement(root, "Domain").append(grid)
    tree.indent(root)
    tree.ElementTree(root).write(path, encoding="utf-8", xml_declaration=True)


def _of_cells(mesh: OutputMesh) -> Datasets:
    numbers = mesh.points.numbers_of(_oriented(mesh)[:, _CELLS[mesh.cell_type.name][2]])
    return {
        "cells": ("Cell", numbers.astype(np.int32) if mesh.points.global_size < 2**31 else numbers),
        "points": ("Node", mesh.x[: mesh.points.owned]),
    }


def _of_image(fields: ImageFields) -> tuple[str, Datasets]:
    """Return the kind of the cells, and the phases, u, and the stress or the flux. Collective."""
    (mesh, u), phases = fields.output(), fields.slab.phases
    datasets = _of_cells(mesh) | {"u": ("Node", _in_3d(u)), "phase": ("Cell", phases.astype(float))}
    if fields.is_elastic:
        stress = np.tensordot(fields.in_voxels, fields.phases.gradients, 1)
        datasets |= {"stress": ("Cell", _in_3d(stress)), "von_mises": ("Cell", fields.sizes)}
    else:
        datasets["flux"] = "Cell", _in_3d(-fields.in_voxels)
    return mesh.cell_type.name, datasets


def _of_mesh(mesh: OutputMesh, inside: Array) -> Datasets:
    """Return the datasets of the cells, the coefficient and the fine region."""
    datasets = _of_cells(mesh) | {"fine_region": ("Cell", inside[mesh.parent].astype(np.int32))}
    if (rows := mesh.coefficient) is not None:
        shaped = as_tensors(rows, mesh.dim) if rows.shape[1] > mesh.dim else rows
        datasets["coefficient"] = "Cell", rows[:, 0] if rows.shape[1] == 1 else _in_3d(shaped)
    if mesh.active is not None:
        datasets["active"] = "Cell", mesh.active.astype(np.int32)
    return datasets


def _in_xdmf_types(name: str, values: Array) -> dict[str, Array]:
    """XDMF has no type for complex numbers or for over three components, so those go in parts."""
    if np.iscomplexobj(values):
        real, imaginary = np.ascontiguousarray([values.real, values.imag])
        return _in_xdmf_types(f"{name}_real", real) | _in_xdmf_types(f"{name}_imag", imaginary)
    rows = _in_3d(values)
    if max(values.shape[1:], default=0) <= 3 and rows.shape[1:] in ((), (3,), (9,)):
        return {name: rows}
    return {f"{name}_{i}": column for i, column in enumerate(rows.T)}


def _of_values(view: View, held: Array) -> Datasets:
    """Return u."""
    return {
        part: (at, rows)
        for name, (at, values) in view.datasets(held).items()
        for part, rows in _in_xdmf_types(name, values).items()
    }


def solution_datasets(
    view: View, held: Array, flux: Flux | None, estimate: ErrorEstimate | None
) -> tuple[str, Datasets]:
    """Return the kind of the cells, and all that `write_solution` writes. Collective."""
    mesh = view.output()
    datasets = _of_mesh(mesh, view.model.inside) | _of_values(view, held)
    if flux is not None:
        datasets["darcy_flux"] = "Cell", _in_3d(view.velocities(flux))
    if estimate is not None:
        datasets["error_estimate"] = "Cell", estimate.in_cells_of(view.model)[mesh.parent]
    return mesh.cell_type.name, datasets


def write_datasets(path: Path, comm: MPI.Comm, cell_type: str, datasets: Datasets) -> None:
    """Write an .xdmf file with its .h5 file, or a .vtu file if rank 0 has all. Collective."""
    if path.suffix == ".vtu":
        own = {name: rows for name, (_, rows) in datasets.items()}
        cells = [(_CELLS[cell_type][1], own.pop("cells"))]
        mesh = meshio.Mesh(own.pop("points"), cells, cell_data={k: [v] for k, v in own.items()})
        return write_on_root(comm, path, lambda file: mesh.write(file, compression=None))
    with staged(comm, path.parent, last=path.name) as scratch:
        in_turn(comm, datasets, lambda part: _append(scratch / _data_file(path), part))
        grid = _grid(_data_file(path), cell_type, datasets, comm)
        from_root(comm, lambda: _write_description(scratch / path.name, grid))


def write_solution(
    path: PathLike,
    solution: Solved | NonlinearProblem | ImageFields,
    *,
    flux: Flux | None = None,
    estimate: ErrorEstimate | None = None,
) -> None:
    """Write u, the coefficient and the fine region to PATH.xdmf and PATH.h5. Collective.

    Args:
        path: The .xdmf file. If the name has another ending, .xdmf is added to it.
        solution: The solution, a solved problem, or an image's `ImageFields`. The parts of a mixed
            u are written as u_0, u_1 and so on, and those of a complex one as u_real and u_imag.
        flux: A result of `darcy_flux`, written at the cells' midpoints.
        estimate: A result of `estimate_error`, whose map is written.
    """
    if isinstance(solution, ImageFields):
        warn_of_no_effect("these are an image's fields", flux=flux, estimate=estimate)
        return write_datasets(_xdmf_path(path), solution.slab.comm, *_of_image(solution))
    view, held = shown(solution)
    write_datasets(
        _xdmf_path(path), view.model.comm, *solution_datasets(view, held, flux, estimate)
    )


@contextlib.contextmanager
def write_series(
    path: PathLike, comm: MPI.Comm = MPI.COMM_WORLD
) -> Iterator[Callable[[float, Solved], None]]:
    """Give an `observer` for `solve_transient` that writes u in time. Collective.

    PATH.xdmf and PATH.h5 appear when the block ends with no error. The mesh is stored once.
    """
    path = _xdmf_path(path)
    series = tree.Element("Grid", Name="series", GridType="Collection", CollectionType="Temporal")
    first: list[tuple[str, Datasets]] = []

    def observer(time: float, solution: Solved) -> None:
        view, held = shown(solution)
        new = {f"{len(series)}/{name}": each for name, each in _of_values(view, held).items()}
        if not first:
            mesh = view.output()
            first.append((mesh.cell_type.name, _of_mesh(mesh, view.model.inside)))
        cell_type, constant = first[0]
        written = new if len(series) else new | constant
        in_turn(comm, written, lambda part: _append(scratch / _data_file(path), part))
        series.append(_grid(_data_file(path), cell_type, constant | new, comm))
        tree.SubElement(series[-1], "Time", Value=repr(float(time)))

    with staged(comm, path.parent, last=path.name) as scratch:
        yield observer
        from_root(comm, lambda: _write_description(scratch / path.name, series))
