"""gmsh and XDMF files as plain arrays, read on one rank."""

import contextlib
import io
import tempfile
import xml.etree.ElementTree
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mpi4py import MPI

import dolfinx
import meshio
import numpy as np

from felod_dolfinx.io.hdf5 import load_h5py
from felod_dolfinx.io.text import decode, read_bytes
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.exceptions import InputError

_SIMPLICES = {"vertex": 0, "line": 1, "triangle": 2, "tetra": 3}


@dataclass(frozen=True)
class MeshArrays:
    """Points, cells, and for each group its cells or its facets, all as rows of points."""

    points: Array
    cells: Array
    groups: dict[str, Array]


def _from_meshio(mesh: Any, path: Path) -> MeshArrays:
    if others := {block.type for block in mesh.cells} - set(_SIMPLICES):
        raise InputError(
            f"{path} has the unsupported cell type {', '.join(sorted(others))}. Mesh it with "
            "straight triangles or tetrahedra."
        )
    dims = [_SIMPLICES[block.type] for block in mesh.cells]
    if (dim := max(dims, default=0)) < 2:
        raise InputError(
            f"{path} has no triangles or tetrahedra. In gmsh, put the domain in a physical group."
        )
    names = {(int(v[1]), int(v[0])): name for name, v in mesh.field_data.items() if len(v) == 2}
    whole = [
        key
        for key, data in mesh.cell_data.items()
        if data[0].dtype.kind in "iu" and not key.startswith("gmsh:")
    ]
    tags = mesh.cell_data.get("gmsh:physical", mesh.cell_data[whole[0]] if whole else [])
    members: dict[tuple[str, int], list[Array]] = {}
    for block, block_dim, values in zip(
        mesh.cells, dims, tags if len(tags) == len(dims) else [], strict=False
    ):
        for tag in set(np.ravel(values).tolist()) - (
            {0} if "gmsh:physical" in mesh.cell_data else set()
        ):
            key = names.get((block_dim, tag), str(tag)), block_dim
            members.setdefault(key, []).append(block.data[np.ravel(values) == tag])
    for name in set(mesh.cell_sets) & set(mesh.field_data):  # an entity may be in several groups
        for block, block_dim, rows in zip(mesh.cells, dims, mesh.cell_sets[name], strict=True):
            if rows is not None and len(rows):
                members.setdefault((name, block_dim), []).append(block.data[rows])
    groups = {
        _label(name, at, dim, members): np.vstack(rows)
        for (name, at), rows in members.items()
        if at >= dim - 1
    }
    cells = np.vstack([block.data for block, at in zip(mesh.cells, dims, strict=True) if at == dim])
    return MeshArrays(mesh.points, cells, groups)


def _label(name: str, at: int, dim: int, members: Any) -> str:
    """Keep a facet group apart from a cell group of the same name or number."""
    return f"{name}:facets" if at < dim and (name, dim) in members else name


def _read_gmsh(path: Path) -> MeshArrays:
    data = read_bytes(path)
    if data[:100].split()[2:3] != [b"1"]:  # the header's flag for a binary file
        lines = (line.strip() for line in decode(data, path).split("\n"))
        data = "".join(f"{line}\n" for line in lines if line).encode()
    with tempfile.TemporaryDirectory() as folder:
        (clean := Path(folder) / "mesh.msh").write_bytes(data)
        return _from_meshio(meshio.gmsh.read(clean), path)


def _read_xdmf(path: Path) -> MeshArrays:
    grids = xml.etree.ElementTree.fromstring(read_bytes(path)).findall("Domain/Grid")
    if len(grids) == 1:
        load_h5py()
        return _from_meshio(meshio.xdmf.read(path), path)
    # DOLFINx writes each set of mesh tags as a further grid, which meshio does not read.
    with dolfinx.io.XDMFFile(MPI.COMM_SELF, path, "r") as file:
        mesh = file.read_mesh(name=grids[0].attrib["Name"])
        dim, order = mesh.topology.dim, mesh.geometry.input_global_indices
        if mesh.geometry.dofmaps[0].shape[1] != dim + 1:
            raise InputError(
                f"{path} has an unsupported cell type. Use straight triangles or tetrahedra."
            )
        mesh.topology.create_connectivity(dim - 1, dim)
        members: dict[tuple[str, int], Array] = {}
        for grid in (grid for grid in grids[1:] if grid.get("GridType") != "Collection"):
            tags = file.read_meshtags(mesh, grid.attrib["Name"])
            if tags.dim >= dim - 1:
                rows = order[dolfinx.mesh.entities_to_geometry(mesh, tags.dim, tags.indices)]
                members |= {
                    (str(tag), tags.dim): rows[tags.values == tag] for tag in np.unique(tags.values)
                }
    cells = order[mesh.geometry.dofmaps[0]][np.argsort(mesh.topology.original_cell_index)]
    points = np.zeros((order.max() + 1, 3))
    points[order] = mesh.geometry.x
    return MeshArrays(
        points,
        cells,
        {_label(name, at, dim, members): rows for (name, at), rows in members.items()},
    )


def read_arrays(path: Path) -> MeshArrays:
    """Read a .msh or .xdmf file."""
    reader = {".msh": _read_gmsh, ".xdmf": _read_xdmf, ".xmf": _read_xdmf}.get(path.suffix.lower())
    if reader is None:
        raise InputError(
            f"{path} is not a mesh format that can be read. Give a .msh or .xdmf file."
        )
    try:
        with contextlib.redirect_stderr(io.StringIO()):
            arrays = reader(path)
    except InputError:
        raise
    except Exception as error:  # meshio has no one type for a malformed file
        raise InputError(f"{path} is damaged or not a mesh ({error!r}). Export it again.") from None
    if (
        arrays.cells.min() < 0
        or arrays.cells.max() >= len(arrays.points)
        or not np.isfinite(arrays.points).all()
    ):
        raise InputError(
            f"{path} has cells whose points are missing or not finite. Export it again."
        )
    return arrays
