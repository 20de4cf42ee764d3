"""The functions of a user's space as users see them."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

from mpi4py import MPI

import basix
import dolfinx
import numpy as np
import scipy.sparse

from felod_dolfinx.decomposition.shares import SharedOperator
from felod_dolfinx.mesh import simplex
from felod_dolfinx.mesh.construct import Submesh, cellwise_function
from felod_dolfinx.models.data import Data
from felod_dolfinx.models.view import Datasets, OutputMesh, UserField, View
from felod_dolfinx.problem.functions import cells_at
from felod_dolfinx.runtime.arrays import Array, Sparse
from felod_dolfinx.runtime.exceptions import InputError, place
from felod_dolfinx.runtime.indexing import LocalIndex
from felod_dolfinx.runtime.parallel import total
from felod_dolfinx.wells.segments import WellResult

if TYPE_CHECKING:
    from felod_dolfinx.models.form.model import FormModel

#: The cells that are written as they are at degree 1. Others are cut into simplices.
_PLAIN = (basix.CellType.quadrilateral, basix.CellType.hexahedron)
_SIMPLICES = (basix.CellType.interval, basix.CellType.triangle, basix.CellType.tetrahedron)


def between_nodes(
    space: dolfinx.fem.FunctionSpace, comm: MPI.Comm, x: Array, parents: Array
) -> OutputMesh:
    """Return cells between a space's nodes at `x`, given each local cell's coarse cell."""
    mesh = space.mesh
    owned, kind = mesh.topology.index_map(mesh.topology.dim).size_local, mesh.basix_cell()
    if space.ufl_element().degree == 0:
        reference, nodes = basix.geometry(kind), mesh.geometry.dofmaps[0][:owned]
        x, index_map = mesh.geometry.x, mesh.geometry.index_map()
    else:
        reference, nodes = space.element.basix_element.points, space.dofmap.list[:owned]
        index_map = space.dofmap.index_map
    pieces = np.arange(len(reference))[None]
    if not (kind in _PLAIN and np.array_equal(reference, basix.geometry(kind))):
        pieces, kind = simplex.triangulation(reference), _SIMPLICES[mesh.topology.dim - 1]
    cells = nodes[:, pieces].reshape(-1, pieces.shape[1])
    parent = parents[:owned].repeat(len(pieces))
    return OutputMesh(LocalIndex.of_map(comm, index_map), x, cells, kind, parent)


class FormView(View):
    """The view of a `FormModel`."""

    model: "FormModel"

    def __init__(self, model: "FormModel") -> None:
        super().__init__(model)
        self._space = model.problem.space
        self._cover = model.cover
        self._is_cellwise = self._space.ufl_element().degree == 0
        self.shape = tuple(self._space.value_shape)

    def field(self, held: Array, name: str) -> dolfinx.fem.Function:
        """Return a Function in the user's space."""
        function = self.model.problem.blank.copy()
        function.x.array[:] = held
        function.name = name
        return function

    def held_of(self, field: UserField) -> Array:
        """Return the values of a Function in that space."""
        return self._values_in(self._space, field)

    def probes(self, points: Array) -> Sparse:
        """Return the sparse columns that take this rank's part of each component at points."""
        space, dofs = self._space, self.model.dofs
        geometry, size = space.mesh.geometry, space.dofmap.bs
        found, cells = cells_at(space.mesh, np.pad(points, ((0, 0), (0, 3 - geometry.dim))))
        finders = total(dofs.comm, np.bincount(found, minlength=len(points)))
        if not finders.all():
            outside = place(points[finders.argmin()])
            raise InputError(f"The probe at {outside} is outside the domain. Move it.")
        nodes = space.dofmap.list[cells]
        weights = np.empty(nodes.shape)
        for row, (probe, cell) in enumerate(zip(found, cells, strict=True)):
            corners = np.ascontiguousarray(geometry.x[geometry.dofmaps[0][cell], : geometry.dim])
            reference = geometry.cmaps[0].pull_back(points[[probe]], corners)
            weights[row] = space.element.basix_element.tabulate(0, reference)[0, 0, :, 0]
        at = nodes.ravel(), found.repeat(nodes.shape[1])
        entries = (weights / finders[found, None]).ravel()
        scalar = scipy.sparse.coo_array((entries, at), (dofs.size // size, len(points)))
        return scipy.sparse.csc_array(
            scipy.sparse.kron(scalar, scipy.sparse.eye_array(size), "csc")
        )

    def reported(self, wells: Mapping[str, WellResult]) -> list[WellResult]:
        """Refuse a table of wells."""
        raise self.model.unsupported("wells")

    def has_cells_of(self, other: View) -> bool:
        """Tell whether another model has the same space."""
        return isinstance(other, FormView) and other._space == self._space

    def _by_coarse_cell(self, operator: SharedOperator, values: Array) -> Array:
        """Return this rank's part of each coarse cell's share of uᵀ K u."""
        partition = self._cover.partition
        copies = values[partition.dof_of]
        return np.bincount(partition.cell_of, copies * (operator.local @ copies), len(partition))

    def energies(self, error: Array, solution: Array, data: Data) -> Array:
        """Return the shares of a(u, u). With jump terms one may be negative."""
        shares = [self._by_coarse_cell(self.model.stiffness, each) for each in (error, solution)]
        return total(self.model.comm, shares)

    def sizes(self, function: Array) -> Array:
        """Return ∫ u·u and the largest value of any component."""
        partition, mass = self._cover.partition, self.model.mass(1.0)
        copies = function[partition.dof_of]
        squares = copies * (mass.local @ copies)
        return self._sums_and_peaks(partition.cell_of, squares, np.abs(copies))

    def coarse_field(self, values: Array) -> dolfinx.fem.Function:
        """Return a Function on the user's mesh."""
        return cellwise_function(self._cover.source, values[self._cover.from_local])

    def output(self) -> OutputMesh:
        """Return cells between the space's own nodes, so that no degree and no jump is lost."""
        cover = self._cover
        return between_nodes(self._space, cover.comm, cover.x, cover.from_local)

    def submesh(self, chosen: Array) -> Submesh:
        """Return the fine cells in a mask of coarse cells."""
        return Submesh(self._space.mesh, chosen[self._cover.from_local])

    def _on_all_cells(self, held: Array, mesh: OutputMesh) -> Array:
        """Return a function of degree 0 on the pieces of the owned cells."""
        nodes = self._space.dofmap.list[: self._cover.cell_index.owned, 0]
        return held.reshape(-1, *self.shape)[nodes.repeat(len(mesh.cells) // max(1, len(nodes)))]

    def datasets(self, held: Array) -> Datasets:
        """Return the values at the owned nodes."""
        if self._is_cellwise:
            return {"u": ("Cell", self._on_all_cells(held, self.output()))}
        return {"u": ("Node", held[: self.model.dofs.owned].reshape(-1, *self.shape))}

    def on_cells(self, held: Array, mesh: OutputMesh, cells: Array) -> Array:
        """Return the values at the corners of some cells."""
        if self._is_cellwise:
            return self._on_all_cells(held, mesh)[cells, None]
        return held.reshape(-1, *self.shape)[mesh.cells[cells]]
