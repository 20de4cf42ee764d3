"""Coarse meshes from files, with their physical groups."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np

from felod_dolfinx.io.mesh_formats import MeshArrays, read_arrays
from felod_dolfinx.io.seams import find_seam
from felod_dolfinx.mesh import simplex
from felod_dolfinx.mesh.construct import cellwise_function, coordinate_domain
from felod_dolfinx.problem.coefficient import as_tensors
from felod_dolfinx.problem.sampling import Materials
from felod_dolfinx.runtime.arrays import Array, label_rows
from felod_dolfinx.runtime.exceptions import InputError, place, require_choice, require_number, warn
from felod_dolfinx.runtime.parallel import from_root, total

Group = tuple[dolfinx.mesh.MeshTags, int]


@dataclass(frozen=True)
class MeshFile:
    """A coarse mesh with its groups, by name or else by number.

    Attributes:
        mesh: The DOLFINx mesh. A planar mesh has lost its z column.
        cell_groups: Each as ``(tags, value)``, which `fine_region` takes.
        facet_groups: Each as ``(tags, value)``, which a boundary condition's `where` takes.
    """

    mesh: dolfinx.mesh.Mesh
    cell_groups: dict[str, Group]
    facet_groups: dict[str, Group]

    def by_group(self, values: Mapping[str, Any]) -> dolfinx.fem.Function:
        """Make a coefficient with a number, diagonal or tensor for each group. Collective.

        A group with the value zero is inactive.
        """
        dim, cells = self.mesh.topology.dim, self.mesh.topology.index_map(self.mesh.topology.dim)
        table = np.full((cells.size_local + cells.num_ghosts, dim, dim), np.nan)
        for name, value in values.items():
            tags, _ = self.cell_groups[
                require_choice("The cell group", str(name), self.cell_groups)
            ]
            entries = [
                require_number(f"The value of '{name}'", v) for v in np.array(value, object).ravel()
            ]
            if len(entries) not in (1, dim, dim * dim):
                raise InputError(f"The value of '{name}' needs 1, {dim} or {dim * dim} numbers.")
            table[tags.indices] = as_tensors(np.array([entries]), dim)
        if missing := int(total(self.mesh.comm, np.isnan(table[: cells.size_local, 0, 0]).sum())):
            left = ", ".join(name for name in self.cell_groups if name not in map(str, values))
            raise InputError(
                f"{missing} cells have no coefficient. Groups with no value: {left or 'none'}."
            )
        scalar = all(np.size(value) == 1 for value in values.values())
        function = cellwise_function(self.mesh, table[:, 0, 0] if scalar else table)
        return Materials(function.function_space, function.x)

    def __str__(self) -> str:
        """Say what the mesh holds."""
        dim = self.mesh.topology.dim
        parts = [f"{self.mesh.topology.index_map(dim).size_global} cells in {dim}D"]
        for kind, groups in (("cell", self.cell_groups), ("facet", self.facet_groups)):
            parts += [f"{kind} groups {', '.join(groups)}"] if groups else []
        return "; ".join(parts)


def _checked(path: Path) -> MeshArrays:
    arrays = read_arrays(path)
    dim = arrays.cells.shape[1] - 1
    # Format 2.2 repeats a cell for each group that holds it.
    first = np.unique(label_rows(np.sort(arrays.cells, axis=1))[0], return_index=True)[1]
    cells = arrays.cells[np.sort(first)]
    extent = np.ptp(arrays.points[cells.ravel()], axis=0)
    if len(extent) < dim or (len(extent) > dim and extent[2] > 1e-10 * extent.max()):
        raise InputError(
            f"{path}: there are no tetrahedra, and the triangles are not in a plane z = const."
        )
    points = np.ascontiguousarray(arrays.points[:, :dim], dtype=np.float64)
    facets = np.vstack([np.delete(np.sort(cells, axis=1), i, axis=1) for i in range(dim + 1)])
    if not simplex.volumes(points[cells]).all() or np.bincount(label_rows(facets)[0]).max() > 2:
        raise InputError(f"{path} has cells that overlap or have no volume. Repair the mesh.")
    seam, apart = find_seam(points, cells)
    if len(seam):
        message = (
            f"{path} has a seam of {len(seam)} facets between {place(seam.min(axis=0))} and "
            f"{place(seam.max(axis=0))}, where cells touch but do not share their nodes."
        )
        if apart:
            raise InputError(f"{message} Join the parts, in gmsh with Coherence or fragments.")
        arrays.warnings.append(f"{message} It is taken as a slit, and so as boundary.")
    return MeshArrays(points, cells, arrays.groups, arrays.warnings)


def _tags(mesh: dolfinx.mesh.Mesh, members: Array) -> dolfinx.mesh.MeshTags:
    """Tag the local entities that have the given points."""
    dim = members.shape[1] - 1
    index_map = mesh.topology.index_map(dim)
    entities = np.arange(index_map.size_local + index_map.num_ghosts, dtype=np.int32)
    points = mesh.geometry.input_global_indices[
        dolfinx.mesh.entities_to_geometry(mesh, dim, entities)
    ]
    labels, _ = label_rows(np.sort(np.vstack([points, members]), axis=1))
    return dolfinx.mesh.meshtags(
        mesh, dim, entities[np.isin(labels[: len(points)], labels[len(points) :])], 1
    )


def read_mesh(path: str | os.PathLike[str], comm: MPI.Comm = MPI.COMM_WORLD) -> MeshFile:
    """Read a coarse mesh of triangles or tetrahedra from a gmsh or an XDMF file. Collective."""
    arrays = from_root(comm, lambda: _checked(Path(path)))
    for message in arrays.warnings:
        warn(message)
    dim, kept = arrays.points.shape[1], slice(None if comm.rank == 0 else 0)
    mesh = dolfinx.mesh.create_mesh(
        comm, arrays.cells[kept], coordinate_domain(dim), arrays.points[kept]
    )
    mesh.topology.create_connectivity(dim - 1, dim)
    mesh.topology.create_connectivity(dim, dim)
    groups = {name: (_tags(mesh, members), 1) for name, members in sorted(arrays.groups.items())}
    cells = {name: group for name, group in groups.items() if group[0].dim == dim}
    facets = {
        name.removesuffix(":facets"): group for name, group in groups.items() if name not in cells
    }
    return MeshFile(mesh, cells, facets)
