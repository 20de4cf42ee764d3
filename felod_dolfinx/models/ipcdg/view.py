"""P1 functions as users see them.

One is held by its values at the local unknowns, or at the corners of the owned fine cells if it
jumps between coarse cells.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, cast

import basix
import dolfinx
import numpy as np
import scipy.sparse

from felod_dolfinx.linalg.options import SolverOptions
from felod_dolfinx.mesh import simplex
from felod_dolfinx.mesh.construct import CELL_NAMES, Submesh, cellwise_function
from felod_dolfinx.mesh.locate import probe_matrix
from felod_dolfinx.models.data import Data
from felod_dolfinx.models.ipcdg.darcy import balanced_flux, cell_velocities
from felod_dolfinx.models.ipcdg.fine_error import flux_jump_error
from felod_dolfinx.models.view import Datasets, Features, Flux, OutputMesh, UserField, View
from felod_dolfinx.problem.boundary import lines_of
from felod_dolfinx.problem.boundary_values import NodalValues
from felod_dolfinx.problem.coefficient import as_tensors
from felod_dolfinx.runtime.arrays import Array, Sparse
from felod_dolfinx.runtime.exceptions import InputError, warn
from felod_dolfinx.runtime.parallel import expect_all_ranks, total
from felod_dolfinx.wells.segments import Inflow

if TYPE_CHECKING:
    from felod_dolfinx.models.ipcdg.system import FineSystem

_CHUNK = 2**14


class DiffusionView(View):
    """The view of a `FineSystem`."""

    model: "FineSystem"

    def __init__(self, model: "FineSystem") -> None:
        super().__init__(model)
        self._problem = model.problem
        self._mesh = model.mesh
        self._owned = model.mesh.cell_index.owned

    def field(self, held: Array, name: str) -> dolfinx.fem.Function:
        """Return a Function. One that jumps between coarse cells is collective."""
        mesh = self._mesh
        if held.ndim == 1:
            function = mesh.new_function(name)
            function.x.array[:] = held
            return function
        function = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh.fine, ("DG", 1)), name=name)
        function.x.array[function.function_space.dofmap.list] = mesh.cell_index.with_ghosts(held)
        return function

    def held_of(self, field: UserField) -> Array:
        """Return the values of a Function in the mesh's space."""
        return self._values_in(self._mesh.space, field)

    def probes(self, points: Array) -> Sparse:
        """Return the sparse columns that take this rank's part of u at points."""
        mesh, size = self._mesh, self._mesh.dim + 1
        entries = probe_matrix(mesh, points, self._problem.active).tocoo()
        cells, corners = np.divmod(entries.col, size)
        weights = entries.data[:, None] * np.eye(size)[corners]
        weights = self._problem.pinches.nodal_weights(cells, weights).ravel()
        at = mesh.cells[cells].ravel(), entries.row.repeat(size)
        return scipy.sparse.csc_array((weights, at), (mesh.dofs.size, len(points)))

    def at(self, held: Array, points: Array) -> Array:
        """Return a function at points, on every rank."""
        if held.ndim == 1:
            return super().at(held, points)
        expect_all_ranks(self._mesh.comm, "Solution.probe")
        weights = probe_matrix(self._mesh, points, self._problem.active)
        return total(self._mesh.comm, weights @ held.ravel())

    def inflow(self, held: Callable[[], Array], well: int, rates: Array) -> Inflow:
        """Return the rates of a well's segments."""
        wells = self.model.wells
        part, own = wells.completions[well], rates[wells.well_of == well]
        length = np.linalg.norm(part.ends[1] - part.ends[0])
        return Inflow(length * part.spans, part.segment_ends.mean(axis=1), own)

    def comparable(self, held: Array) -> Array:
        """Return the values at the corners of the owned fine cells."""
        return self.on_cells(held, None, np.arange(self._owned))

    def has_cells_of(self, other: View) -> bool:
        """Tell whether another model has the same fine cells."""
        return isinstance(other, DiffusionView) and self._mesh.has_cells_of(other._mesh)

    def warn_if_unlike(self, other: View) -> None:
        """Warn if another model's terms on Γ are not these."""
        system = cast(DiffusionView, other).model
        has_interface = system.mesh.has_jumps and system.inside.any() and not system.inside.all()
        if has_interface and system.penalty != self.model.penalty:
            warn(
                "The two solutions have different interface terms. Give both one preset and "
                "penalty."
            )

    def energies(self, error: Array, solution: Array, data: Data) -> Array:
        """Return ∫ A∇u·∇u over the active cells, which is (2.10) with no jump term."""
        mesh, found = self._mesh, np.empty((2, self._owned))
        for start in range(0, self._owned, _CHUNK):
            part = slice(start, min(start + _CHUNK, self._owned))
            slopes = simplex.gradients(mesh.x[mesh.cells[part]])[:, 1:]
            tensors = as_tensors(self._problem.coefficient_values[part], mesh.dim)
            for row, function in zip(found, (error, solution), strict=True):
                gradient = np.einsum("ci,cid->cd", function[part, 1:] - function[part, :1], slopes)
                row[part] = np.einsum("cd,cde,ce->c", gradient, tensors, gradient)
        parent, volumes = mesh.parent[: self._owned], self._problem.active_volumes()
        sums = [np.bincount(parent, row * volumes, len(mesh.inside)) for row in found]
        return total(mesh.comm, sums)

    def sizes(self, function: Array) -> Array:
        """Return ∫ u² and the largest |u| over the active cells."""
        dim, volumes = self._mesh.dim, self._problem.active_volumes()
        squares = np.einsum("ci,ci->c", function, function) + function.sum(axis=1) ** 2
        squares *= volumes / ((dim + 1) * (dim + 2))
        peaks = np.abs(function).max(axis=1) * (volumes > 0)
        return self._sums_and_peaks(self._mesh.parent[: self._owned], squares, peaks)

    def coarse_field(self, values: Array) -> dolfinx.fem.Function:
        """Return a Function on the mesh that the user gave."""
        return cellwise_function(self._mesh.topology.source, values[self._mesh.topology.from_local])

    @property
    def downwards(self) -> bool:  # type: ignore[override]
        """Whether z is a depth."""
        return self._problem.has_depth

    def features(self) -> Features:
        """Return the inner terms, and the conditions on inner facets."""
        mesh, problem = self._mesh, self._problem
        lines = lines_of(problem.inner, mesh.dim)
        regions = {
            e.name: e.cells for e in problem.exchanges if e.name in set(problem.inner) - set(lines)
        }
        for part in (part for part in problem.parts if part.is_inner):
            if part.name in problem.inner:
                held = cast(NodalValues, problem.boundary_values[part.name]).dofs
                regions[part.name] = np.flatnonzero(
                    np.isin(mesh.cells[: self._owned], held).all(axis=1)
                )
                continue
            cells, opposite, _, _ = part.fine_facets(mesh)
            if mesh.dim == 3:
                regions[part.name] = cells
            else:
                lines[part.name] = np.concatenate(
                    mesh.comm.allgather(mesh.x[mesh.facet_dofs(cells, opposite)])
                )
        return Features(regions, lines)

    def output(self) -> OutputMesh:
        """Return the fine cells. Their points are the unknowns, so a jump across Γ shows."""
        mesh, problem, own = self._mesh, self._problem, slice(self._owned)
        return OutputMesh(
            points=mesh.dofs,
            x=mesh.topology.points(mesh.x).T,
            cells=mesh.cells[own],
            cell_type=basix.CellType[CELL_NAMES[mesh.dim]],
            parent=mesh.parent[own],
            coefficient=problem.coefficient_values[own],
            active=None if problem.active is None else problem.active[own],
            wells=problem.well_ends,
        )

    def submesh(self, chosen: Array) -> Submesh:
        """Return the fine cells in a mask of coarse cells."""
        return Submesh(self._mesh.fine, chosen[self._mesh.parent])

    def datasets(self, held: Array) -> Datasets:
        """Return the values at the owned points."""
        if held.ndim > 1:
            raise InputError(
                "This solution jumps between coarse cells. Write its `u` with DOLFINx."
            )
        return {"u": ("Node", held[: self._mesh.dofs.owned])}

    def on_cells(self, held: Array, mesh: OutputMesh | None, cells: Array) -> Array:
        """Return the values at the corners of some owned fine cells."""
        if held.ndim > 1:
            return held[cells]
        return self._problem.pinches.own_values(cells, held[self._mesh.cells[cells]])

    def darcy_flux(self, held: Array, data: Data, rates: Array, options: SolverOptions) -> Flux:
        """Return a Raviart-Thomas function."""
        return balanced_flux(self.model, self.comparable(held), data, rates, options)

    def velocities(self, flux: Flux) -> Array:
        """Return it at the midpoints of the owned fine cells."""
        if not isinstance(flux, dolfinx.fem.Function):
            raise InputError("The flux belongs to another problem. Give this solution's.")
        return cell_velocities(self._mesh, flux)

    def mesh_error(self, held: Array, data: Data, rates: Array) -> float:
        """Estimate it from the jumps of the flux."""
        if held.ndim == 1 and not self.model.varies(held[:, None])[0]:
            return 0.0
        return flux_jump_error(self.model, self.comparable(held), data, rates)
