"""Meshes whose cells are equal boxes of one grid, as the voxels of an image are."""

from dataclasses import dataclass

from mpi4py import MPI

import dolfinx
import numpy as np
import scipy  # its subpackages load on first use

from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.parallel import bounding_box, total

#: A node may lie this share of a cell off its place.
_OFF = 1e-9


def corner_steps(dim: int) -> Array:
    """Return the indices of a box's corners, in Basix's order: the first axis runs fastest."""
    return np.arange(2**dim)[:, None] >> np.arange(dim) & 1


@dataclass(frozen=True)
class VoxelFrame:
    """Where a mesh lies on its grid, which may be turned or sheared.

    Attributes:
        origin, edges: The position of the node with the indices 0, and a cell's edges as rows.
        indices: Those of each local node of the geometry.
        corners: For each local cell, the place in `corner_steps` of each of its nodes.
    """

    origin: Array
    edges: Array
    indices: Array
    corners: Array

    @classmethod
    def of(cls, comm: MPI.Comm, mesh: dolfinx.mesh.Mesh) -> "VoxelFrame | None":
        """Return it, or None if the cells are not equal boxes of one grid. Collective."""
        dim, cells = mesh.topology.dim, mesh.geometry.dofmaps[0]
        is_box = mesh.topology.cell_name() in ("quadrilateral", "hexahedron")
        if not is_box or cells.shape[1] != 2**dim or mesh.geometry.dim != dim:
            return None
        x = mesh.geometry.x[:, :dim]
        first = np.concatenate(comm.allgather(x[cells[:1]]))[0]
        with np.errstate(all="ignore"):
            scaled = (x - first[0]) @ np.linalg.pinv(first[1 << np.arange(dim)] - first[0])
            if total(comm, not (np.abs(scaled - np.rint(scaled)) < 0.01).all()):
                return None
        indices = np.rint(scaled - np.rint(bounding_box(comm, scaled)[0])).astype(np.int32)
        # One cell's edges have its round-off. Those that fit all nodes best have far less.
        rows = np.column_stack([np.ones(len(x)), indices])
        fit = np.zeros((dim + 1, dim))
        for _ in range(2):
            normal = total(comm, rows.T @ np.hstack([rows, x - rows @ fit]))
            fit += np.linalg.lstsq(normal[:, : dim + 1], normal[:, dim + 1 :], rcond=0)[0]
        is_off = np.abs((x - rows @ fit) @ np.linalg.pinv(fit[1:])).max(initial=0.0) > _OFF

        corners = np.zeros(cells.shape, np.int32)
        for axis in range(dim):
            along = np.ascontiguousarray(indices[:, axis])[cells]
            along -= np.minimum(along[:, :1], along[:, -1:])  # these two lie opposite
            is_off |= (along >> 1).any()
            corners += along << axis
        is_off |= ((corners ^ corners[:, ::-1]) != 2**dim - 1).any()
        is_off |= ((1 << corners).sum(axis=1) != 2**2**dim - 1).any()
        return None if total(comm, is_off) else cls(fit[0], fit[1:], indices, corners)

    def falls_apart(self, comm: MPI.Comm, mesh: dolfinx.mesh.Mesh) -> bool:
        """Tell whether faces do not join all cells of a small mesh. Collective."""
        owned = mesh.geometry.dofmaps[0][: mesh.topology.index_map(mesh.topology.dim).size_local]
        cells = np.concatenate(comm.allgather(self.indices[owned].min(axis=1)))
        if len(cells) == (shape := cells.max(axis=0) + 1).prod() or shape.prod() > 2**24:
            return False
        solid = np.zeros(shape, bool)
        solid[*cells.T] = True
        return bool(scipy.ndimage.label(solid)[1] > 1)
