"""gmsh and XDMF files as plain arrays, read on one rank."""

import contextlib
import io
import re
import tempfile
import xml.etree.ElementTree
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import meshio
import numpy as np

from felod_dolfinx.io.gmsh_41 import read_41
from felod_dolfinx.io.signatures import refuse_by_content, refuse_by_suffix, suffix_of
from felod_dolfinx.io.text import decode, read_bytes
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.exceptions import InputError
from felod_dolfinx.runtime.libraries import load_h5py

_SIMPLICES = {"vertex": 0, "line": 1, "triangle": 2, "tetra": 3}
_XDMF_NAMES = {"polyvertex": "vertex", "polyline": "line", "tetrahedron": "tetra"}
#: The name of a set of tags, the name of one group in it, and the group's rows of points.
Members = tuple[str, str, Array]


@dataclass(frozen=True)
class MeshArrays:
    """Points, cells, and for each group its cells or its facets, all as rows of points."""

    points: Array
    cells: Array
    groups: dict[str, Array]
    warnings: list[str] = field(default_factory=list)


def _named(members: list[Members], dim: int) -> dict[str, Array]:
    """Name the groups of cells and of facets. Where sets of tags share a value, add their names."""
    rows: dict[tuple[str, str, int], list[Array]] = {}
    for family, name, part in members:
        if part.shape[1] >= dim and len(part):
            rows.setdefault((family, name, part.shape[1]), []).append(part)
    pairs = [(name, width) for _, name, width in rows]
    clashing = {width for name, width in pairs if pairs.count((name, width)) > 1}
    labels = [(f"{f}:{name}" if width in clashing else name, width) for f, name, width in rows]
    return {  # a facet group stays apart from a cell group of the same name or number
        label + ":facets" * (width == dim and (label, dim + 1) in labels): np.vstack(parts)
        for (label, width), parts in zip(labels, rows.values(), strict=True)
    }


def _arrays(points: Array, blocks: list[Any], members: list[Members], path: Path) -> MeshArrays:
    """Put the blocks of the highest dimension together. Each is a kind of cell and its rows."""
    if others := {kind for kind, _ in blocks} - set(_SIMPLICES):
        raise InputError(
            f"{path} has the unsupported cell type {', '.join(sorted(others))}. Mesh it with "
            "straight triangles or tetrahedra."
        )
    if (dim := max((_SIMPLICES[kind] for kind, rows in blocks if len(rows)), default=0)) < 2:
        raise InputError(
            f"{path} has no triangles or tetrahedra. In gmsh, put the domain in a physical group."
        )
    cells = np.vstack([rows for kind, rows in blocks if _SIMPLICES[kind] == dim])
    return MeshArrays(points, cells.astype(np.int64), _named(members, dim))


def _by_value(family: str, rows: Array, values: Array) -> list[Members]:
    return [(family, str(tag), rows[values.ravel() == tag]) for tag in np.unique(values)]


def _from_meshio(mesh: meshio.Mesh, path: Path) -> MeshArrays:
    names = {(int(v[1]), str(v[0])): name for name, v in mesh.field_data.items() if len(v) == 2}
    families = [key for key in mesh.cell_data if key == "gmsh:physical"] or [
        key
        for key, data in mesh.cell_data.items()
        if data[0].dtype.kind in "iu" and not key.startswith("gmsh:")
    ]
    members = [
        (family, names.get((rows.shape[1] - 1, tag), tag), rows)
        for family in families
        for block, values in zip(mesh.cells, mesh.cell_data[family], strict=True)
        for _, tag, rows in _by_value(family, block.data, np.abs(values) if names else values)
        if (family, tag) != ("gmsh:physical", "0")
    ]
    arrays = _arrays(mesh.points, [(b.type, b.data) for b in mesh.cells], members, path)
    if names and not members:
        arrays.warnings.append(
            f"{path} names groups that no cell is in: format 2.2 loses them with Mesh.SaveAll. "
            "Save it as format 4.1."
        )
    return arrays


def _read_gmsh(data: bytes, path: Path) -> MeshArrays:
    if not re.search(rb"\$MeshFormat\s+\S+ 1 ", data[:4096]):  # the flag of a binary file
        lines = (line.strip() for line in decode(data, path).split("\n"))
        data = "".join(f"{line}\n" for line in lines if line).encode()
    version = re.search(rb"\$MeshFormat\s+(\d)(\.\d)?", data)
    if version is None or version[1] not in b"24":
        kind = "is in gmsh's format 1 or 3" if version or b"$NOD" in data else "is not from gmsh"
        raise InputError(f"{path} {kind}, which is not supported. Save it as gmsh's format 4.1.")
    if version.groups() == (b"4", b".1"):
        points, blocks, names = read_41(data)
        members = [
            ("", names.get((rows.shape[1] - 1, tag), str(tag)), rows)
            for _, rows, tags in blocks
            for tag in tags
        ]
        return _arrays(points, [block[:2] for block in blocks], members, path)
    with tempfile.TemporaryDirectory() as folder:
        (clean := Path(folder) / "mesh.msh").write_bytes(data)
        return _from_meshio(meshio.gmsh.read(clean), path)


def _data(parent: Any, path: Path) -> Array:
    """Return the array of an XDMF element, which stands in it or in an HDF5 file."""
    item = parent.find("DataItem")
    shape = [int(count) for count in item.get("Dimensions").split()]
    if item.get("Format", "XML") == "XML":
        values = np.array(item.text.split(), dtype=np.float64).reshape(shape)
        return values if (values % 1).any() else values.astype(np.int64)
    name, _, inner = item.text.strip().rpartition(":")
    if not (path.parent / name).is_file():
        raise InputError(f"{path} keeps its arrays in {name}, which is missing. Put it beside it.")
    with load_h5py().File(path.parent / name, "r") as file:
        return np.asarray(file[inner]).reshape(shape)


def _read_xdmf(data: bytes, path: Path) -> MeshArrays:
    grids = xml.etree.ElementTree.fromstring(decode(data, path).strip()).iter("Grid")
    meshes = [grid for grid in grids if grid.find("Topology") is not None]
    kinds = [grid.findall("Topology")[0].attrib for grid in meshes]
    names = [kind.get("TopologyType", kind.get("Type", "")).lower() for kind in kinds]
    if "mixed" in names or any(i.get("Format") == "Binary" for i in meshes[0].iter("DataItem")):
        load_h5py()
        return _from_meshio(meshio.xdmf.read(path), path)
    # DOLFINx writes each set of mesh tags as a further grid, which meshio does not read.
    blocks, members = list[tuple[str, Array]](), list[Members]()
    for grid, name in zip(meshes, names, strict=True):
        if blocks and grid.find("Geometry") is not None:
            continue  # another mesh, or the same at a later time
        rows = _data(grid.find("Topology"), path)
        blocks.append((_XDMF_NAMES.get(name, name), rows))
        for attribute in grid.findall("Attribute[@Center='Cell']"):
            values = _data(attribute, path)
            item = attribute.findall("DataItem")[0].attrib
            real = item.get("DataType", item.get("NumberType")) == "Float"
            if values.dtype.kind in "iu" and values.size == len(rows) and not real:
                members += _by_value(attribute.get("Name", ""), rows, values)
    return _arrays(_data(meshes[0].find("Geometry"), path), blocks[:1], members, path)


def read_arrays(path: Path) -> MeshArrays:
    """Read a .msh or .xdmf file."""
    reader = {".msh": _read_gmsh, ".xdmf": _read_xdmf, ".xmf": _read_xdmf}.get(suffix_of(path))
    if reader is None:
        refuse_by_suffix(path)
        refuse_by_content(read_bytes(path, head=True) if path.exists() else b"", path)
        raise InputError(
            f"{path} is not a mesh format that can be read. Give a .msh or .xdmf file."
        )
    if not (data := read_bytes(path)):
        raise InputError(f"{path} is empty.")
    try:
        with contextlib.redirect_stderr(io.StringIO()), np.errstate(all="ignore"):
            arrays = reader(data, path)
    except InputError:
        raise
    except Exception as error:  # a malformed file fails in many ways
        raise InputError(f"{path} is damaged or cut short ({error!r}). Export it again.") from None
    every = np.concatenate([rows.ravel() for rows in (arrays.cells, *arrays.groups.values())])
    if every.min() < 0 or every.max() >= len(arrays.points) or not np.isfinite(arrays.points).all():
        raise InputError(
            f"{path} has cells whose points are missing or not finite. Export it again."
        )
    return arrays
