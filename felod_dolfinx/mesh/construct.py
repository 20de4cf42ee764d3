"""DOLFINx meshes and spaces made straight from numbered arrays.

``dolfinx.mesh.create_mesh`` would partition and renumber. Here the numbering is already final,
and keeping it makes a function's array the solver's vector.
"""

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import ufl

from felod_dolfinx.runtime import cpp_layer
from felod_dolfinx.runtime.arrays import NONE, Array
from felod_dolfinx.runtime.indexing import LocalIndex
from felod_dolfinx.runtime.parallel import owners_of, rank_ranges

CELL_NAMES = {2: "triangle", 3: "tetrahedron"}


def _index_map(comm: MPI.Comm, index: LocalIndex) -> dolfinx.common.IndexMap:
    if comm.size == 1:
        return dolfinx.common.IndexMap(comm, index.owned)
    owners = owners_of(index.ranges, index.ghosts).astype(np.int32)
    return dolfinx.common.IndexMap(comm, index.owned, index.ghosts, owners, 1101)


def coordinate_domain(dim: int) -> ufl.Mesh:
    """Return a new UFL domain of straight simplices."""
    return ufl.Mesh(basix.ufl.element("Lagrange", CELL_NAMES[dim], 1, shape=(dim,)))


def distributed_mesh(
    comm: MPI.Comm, x: Array, cells: Array, vertex_index: LocalIndex, cell_index: LocalIndex
) -> dolfinx.mesh.Mesh:
    """Make a mesh from local vertices and cells, ghosts last. Collective."""
    dim = x.shape[1]
    element = dolfinx.fem.coordinate_element(dolfinx.mesh.to_type(CELL_NAMES[dim]), 1)
    vertex_map, cell_map = _index_map(comm, vertex_index), _index_map(comm, cell_index)
    cells = np.ascontiguousarray(cells, dtype=np.int32)
    geometry = dolfinx.mesh.create_geometry(vertex_map, cells, element, x, vertex_index.numbers())
    return cpp_layer.numbered_mesh(geometry, cell_map, cell_index.numbers(), coordinate_domain(dim))


def unshared_mesh(comm: MPI.Comm, x: Array, cells: Array) -> dolfinx.mesh.Mesh:
    """Make a mesh of parts that the ranks do not share. Collective."""
    vertices, whole = (LocalIndex(comm, rank_ranges(comm, len(a)), NONE) for a in (x, cells))
    return distributed_mesh(comm, x, cells, vertices, whole)


class Submesh(dolfinx.mesh.Mesh):
    """A mask of the local cells of a mesh, as a mesh. The constructor is collective.

    Attributes:
        entity_map: From its cells to those of that mesh.
    """

    def __init__(self, mesh: dolfinx.mesh.Mesh, chosen: Array) -> None:
        cells = np.flatnonzero(chosen).astype(np.int32)
        part, self.entity_map, _, _ = dolfinx.mesh.create_submesh(mesh, mesh.topology.dim, cells)
        self.__dict__.update(vars(part))


def linear_space(
    mesh: dolfinx.mesh.Mesh, dofs: Array, index: LocalIndex
) -> dolfinx.fem.FunctionSpace:
    """Make the P1 space whose cells have the given local unknowns. Collective."""
    layout = mesh.geometry.cmaps[0].create_dof_layout()
    dofmap = cpp_layer.numbered_dofmap(layout, _index_map(mesh.comm, index), dofs)
    return cpp_layer.space_with(mesh, basix.ufl.element("Lagrange", mesh.basix_cell(), 1), dofmap)


def cellwise_function(mesh: dolfinx.mesh.Mesh, values: Array) -> dolfinx.fem.Function:
    """Make the piecewise constant function with one row of `values` for each local cell."""
    shape = values.shape[1:]
    space = dolfinx.fem.functionspace(mesh, ("DG", 0, shape) if shape else ("DG", 0))
    function = dolfinx.fem.Function(space)
    function.x.array.reshape(-1, *shape)[space.dofmap.list[:, 0]] = values
    return function
