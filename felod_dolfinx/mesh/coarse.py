"""The coarse mesh, held whole by every rank in an order that does not depend on the ranks."""

import functools
import itertools
from collections.abc import Callable

from mpi4py import MPI

import dolfinx
import numpy as np
import scipy.sparse

from felod_dolfinx.linalg.cholesky.bisection import bisect
from felod_dolfinx.mesh import simplex
from felod_dolfinx.mesh.cells import CellTable
from felod_dolfinx.runtime.arrays import Array, Sparse, components, label_rows
from felod_dolfinx.runtime.exceptions import InputError
from felod_dolfinx.runtime.indexing import LocalIndex
from felod_dolfinx.runtime.parallel import own_communicator


def require_simplices(mesh: dolfinx.mesh.Mesh, role: str) -> None:
    """Refuse all but a DOLFINx mesh of straight triangles or tetrahedra."""
    if not isinstance(mesh, dolfinx.mesh.Mesh):
        raise InputError(f"The {role} mesh must be a dolfinx.mesh.Mesh, not {type(mesh).__name__}.")
    kind = mesh.topology.cell_type.name
    if kind not in ("triangle", "tetrahedron"):
        raise InputError(
            f"The cell type '{kind}' is not supported. Give a mesh of triangles or tetrahedra."
        )
    if mesh.ufl_domain().ufl_coordinate_element().degree != 1:
        raise InputError("The mesh has curved cells. Give one with a geometry of degree 1.")
    if mesh.geometry.x.dtype != np.float64:
        raise InputError("The mesh is in single precision. Create it with dtype=np.float64.")


class CoarseMesh(CellTable):
    """The topology and geometry of a DOLFINx simplex mesh, gathered from all ranks.

    A sub-simplex of a cell is named by a subset: a bit mask of the cell's corners.

    Args:
        mesh: The mesh.
        chosen: The owned cells to take. Default: all.

    Attributes:
        x: Vertex coordinates, sorted by position.
        cells: Each cell's vertices in ascending order. Neighbours in space are close in order.
        given: Its global number in the mesh, if all cells were chosen.
        entities: The number of each cell's sub-simplices, by subset. A vertex keeps its own.
        neighbours: The cell across the facet opposite each corner, or -1 on the boundary.
        from_local: Is -1 for a cell that was not chosen.

    Note:
        The constructor is collective.
    """

    def __init__(self, mesh: dolfinx.mesh.Mesh, chosen: Array | None = None) -> None:
        require_simplices(mesh, "coarse")
        self.source = mesh
        self.comm = own_communicator(mesh.comm)
        self.dim = dim = mesh.topology.dim
        local = mesh.topology.connectivity(dim, 0).array
        names = mesh.topology.index_map(0).local_to_global(local).reshape(-1, dim + 1)
        index = LocalIndex.of_map(self.comm, mesh.topology.index_map(dim))
        chosen = np.arange(index.owned) if chosen is None else chosen
        parts = self.comm.allgather(
            (names[chosen], mesh.geometry.x[mesh.geometry.dofmaps[0][chosen]])
        )
        first = sum(len(part) for part, _ in parts[: self.comm.rank])
        names, corners = (np.concatenate(part) for part in zip(*parts, strict=True))
        cells = self._number_vertices(names, corners)

        order = np.lexsort(cells.T[::-1])
        boxes = self.x[cells[order]]
        order = order[bisect(boxes.min(axis=1), boxes.max(axis=1), 1.0, True)[0]]
        self.cells, self.given = cells[order], order
        numbers = np.full(index.owned, -1)
        numbers[chosen] = np.argsort(order)[first : first + len(chosen)]
        self.from_local = index.with_ghosts(numbers)
        self.bounds = np.array([self.x.min(axis=0), self.x.max(axis=0)])
        self.corners = self.x[self.cells]
        self.lower = self.corners.min(axis=1)
        self.upper = self.corners.max(axis=1)
        self.volumes = simplex.volumes(self.corners)
        flat = self.volumes <= 1e-12 * (self.upper - self.lower).prod(axis=1)
        if flat.any():
            where = self.corners[flat][0].mean(axis=0)
            raise InputError(f"The coarse cell at {where} has no volume. Repair the mesh.")
        self._number_entities()
        #: The mask of the facets on the boundary, by cell and opposite corner.
        self.on_boundary = self.neighbours < 0
        self._bodies: Array | None = None

    @classmethod
    def of_surface(cls, mesh: dolfinx.mesh.Mesh, bodies: Array) -> "CoarseMesh":
        """Gather the cells at the boundary, given the connected body of each. Collective."""
        topology, dim = mesh.topology, mesh.topology.dim
        topology.create_connectivity(dim - 1, dim)
        facets = dolfinx.mesh.exterior_facet_indices(topology)
        vertices = LocalIndex.of_map(own_communicator(mesh.comm), topology.index_map(0))
        marked = np.zeros(vertices.size, dtype=bool)
        marked[topology.connectivity(dim - 1, 0).array.reshape(-1, dim)[facets]] = True
        cells = topology.connectivity(dim, 0).array.reshape(-1, dim + 1)
        touching = vertices.anywhere(marked)[cells[: topology.index_map(dim).size_local]].any(
            axis=1
        )
        surface = cls(mesh, chosen := np.flatnonzero(touching))
        surface.on_boundary = surface.facet_mask(facets)
        surface._bodies = np.zeros(len(surface), int)
        surface._bodies[surface.from_local[chosen]] = bodies[chosen]
        surface.comm.Allreduce(MPI.IN_PLACE, surface._bodies, op=MPI.MAX)
        return surface

    def _number_vertices(self, names: Array, corners: Array) -> Array:
        if len(names) == 0 or not np.isfinite(corners).all():
            raise InputError("The coarse mesh has no cells, or coordinates that are not finite.")
        _, first, inverse = np.unique(names, return_index=True, return_inverse=True)
        x = corners.reshape(-1, 3)[first]
        extent = np.ptp(x, axis=0)
        if self.dim == 2 and extent[2] > 1e-10 * extent.max():
            raise InputError(
                "The triangles do not lie in one plane z = constant. Flatten the mesh."
            )
        #: The constant z of a planar mesh that was given with a z column.
        self.height = float(x[0, 2]) if self.dim == 2 else 0.0
        x, extent = x[:, : self.dim], extent[: self.dim]
        keys = np.round((x - x.min(axis=0)) / np.where(extent > 0, extent, 1) * 2**30)
        order = np.lexsort(keys.T)
        self.x = x[order]
        return np.sort(np.argsort(order)[inverse].reshape(names.shape), axis=1)

    def _number_entities(self) -> None:
        count, corners = self.cells.shape
        self.entities = np.zeros((count, 2**corners), dtype=np.int64)
        dimensions: list[int] = []
        for size in range(1, corners + 1):
            subsets = [s for s in range(2**corners) if s.bit_count() == size]
            members = [[i for i in range(corners) if s >> i & 1] for s in subsets]
            labels, found = label_rows(self.cells[:, members].reshape(-1, size))
            self.entities[:, subsets] = len(dimensions) + labels.reshape(count, -1)
            dimensions += [size - 1] * found
        self.entity_dims = np.array(dimensions)
        #: The entity of the facet opposite each corner.
        self.facets = self.entities[:, [2**corners - 1 - 2**i for i in range(corners)]]
        sharing = np.bincount(self.facets.ravel())[self.facets]
        if sharing.max() > 2:
            raise InputError("A facet of the coarse mesh has more than two cells. Repair the mesh.")
        own = np.repeat(np.arange(count), corners)
        both = np.bincount(self.facets.ravel(), own).astype(np.int64)[self.facets]
        self.neighbours = np.where(sharing == 2, both - own.reshape(count, -1), -1)

    @functools.cached_property
    def incidence(self) -> Sparse:
        """The sparse boolean matrix of cells by vertices."""
        indptr = np.arange(0, self.cells.size + 1, self.dim + 1)
        entries = np.ones(self.cells.size, dtype=bool), self.cells.ravel(), indptr
        return scipy.sparse.csr_array(entries, shape=(len(self.cells), len(self.x)))

    @property
    def surface(self) -> "CoarseMesh":
        """The mesh itself."""
        return self

    def with_midpoints(self, test: Callable[[Array], Array]) -> Array:
        """Return the mask of the cells whose midpoints pass a test."""
        return test(self.corners.mean(axis=1))

    def touching(self, start: Array, end: Array) -> Array:
        """Return the mask of the cells that a segment or a point touches."""
        mask = np.zeros(len(self), dtype=bool)
        mask[self.meeting(start, end)] = True
        return mask

    def simplices_along(self, start: Array, end: Array) -> Array:
        """Return their corners."""
        return self.corners[self.meeting(start, end)]

    def meeting(self, start: Array, end: Array) -> Array:
        """Return the cells that a segment or a point touches."""
        near = np.flatnonzero(self.in_box(np.minimum(start, end), np.maximum(start, end)))
        low, high = simplex.clip(self.corners[near], start, end)
        return near[low <= high]

    def closure(self, facets: Array) -> Array:
        """Turn a mask of (cell, corner) facets into the mask of the entities in them."""
        result = np.zeros(len(self.entity_dims), dtype=bool)
        for corner in range(self.dim + 1):
            subsets = [s for s in range(1, self.entities.shape[1]) if not s >> corner & 1]
            result[self.entities[facets[:, corner]][:, subsets]] = True
        return result

    def pieces(self) -> Array:
        """Label the cells by the piece of the domain, joined through facets, that holds them."""
        if self._bodies is not None:
            return self._bodies
        cells, corners = np.nonzero(self.neighbours >= 0)
        return components(cells, self.neighbours[cells, corners], len(self.cells))[1]

    def facet_mask(self, local_facets: Array) -> Array:
        """Return the (cell, corner) mask of the facets that any rank names. Collective."""
        topology = self.source.topology
        topology.create_connectivity(self.dim, self.dim - 1)
        of_cells = topology.connectivity(self.dim, self.dim - 1).array.reshape(-1, self.dim + 1)
        cells, corners = np.nonzero(
            np.isin(of_cells, local_facets) & (self.from_local >= 0)[:, None]
        )
        opposite = self.source.geometry.x[self.source.geometry.dofmaps[0][cells, corners]]
        cells = self.from_local[cells]
        corners = (self.corners[cells] == opposite[:, None, : self.dim]).all(axis=2).argmax(axis=1)
        return np.isin(
            self.facets, np.concatenate(self.comm.allgather(self.facets[cells, corners]))
        )

    def reentrant_corners(self) -> Array:
        """Return the boundary's vertices (2D) or edges (3D) with an inner angle above 200°."""
        slopes = simplex.gradients(self.corners)
        slopes /= np.linalg.norm(slopes, axis=2, keepdims=True)
        angles = np.zeros(len(self.entity_dims))
        segments = np.zeros((len(angles), 2), dtype=np.int64)
        for i, j in itertools.combinations(range(self.dim + 1), 2):
            rest = [k for k in range(self.dim + 1) if k not in (i, j)]
            ridges = self.entities[:, sum(2**k for k in rest)]
            cosines = np.clip(-(slopes[:, i] * slopes[:, j]).sum(axis=1), -1, 1)
            np.add.at(angles, ridges, np.arccos(cosines))
            segments[ridges] = self.cells[:, [rest[0], rest[-1]]]
        return self.x[segments[self.closure(self.on_boundary) & (angles > np.radians(200))]]
