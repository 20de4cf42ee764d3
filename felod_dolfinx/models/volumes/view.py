"""Finite volume functions as users see them. Every rank holds one at all nodes."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, cast

import basix.ufl
import dolfinx
import numpy as np
import scipy.sparse
import ufl

from felod_dolfinx.linalg.options import SolverOptions
from felod_dolfinx.models.data import Boundary, Data, Load
from felod_dolfinx.models.space import FineSpace
from felod_dolfinx.models.view import (
    Datasets,
    FaceFlux,
    Features,
    Flux,
    OutputMesh,
    UserField,
    View,
)
from felod_dolfinx.models.volumes.network import Term
from felod_dolfinx.problem.boundary import lines_of
from felod_dolfinx.problem.grid import has_depth
from felod_dolfinx.runtime.arrays import Array, Sparse
from felod_dolfinx.runtime.exceptions import InputError
from felod_dolfinx.runtime.indexing import LocalIndex
from felod_dolfinx.wells.segments import Inflow

if TYPE_CHECKING:
    from felod_dolfinx.models.volumes.model import VolumeModel

_KINDS = {2: basix.CellType.quadrilateral, 3: basix.CellType.hexahedron}


@dataclass(frozen=True, eq=False)
class NetworkBoundary(Boundary):
    """The boundary data of finite volumes, with the terms that it was made from."""

    terms: Sequence[Term] = ()


@dataclass(frozen=True)
class CellInflow(Inflow):
    """The flow along a well, with a row for each of its cells. It unpacks as `cells, rates`."""

    cells: Array

    def __getitem__(self, index: int) -> Array:
        """Return the cells' indices, or the rates."""
        return (self.cells, self.rates)[index]

    def __len__(self) -> int:
        """Return the number of those."""
        return 2

    def columns(self) -> dict[str, Array]:
        """Return it as a table that counts the cells from 1, as a deck does."""
        return {**dict(zip("ijk", self.cells.T + 1, strict=False)), "rate": self.rates}


class VolumeView(View):
    """The view of a `VolumeModel`."""

    model: "VolumeModel"
    gathers = True
    suffix = ".vtu"

    def __init__(self, model: "VolumeModel") -> None:
        super().__init__(model)
        self._problem = problem = model.problem
        self._network = model.network
        #: Rank 0 writes and draws all cells.
        self._own = slice(len(model.network.cells) * (model.comm.rank == 0))
        self.downwards = has_depth(problem.coefficient)

    def hold(self, values: Array) -> Array:
        """Gather the values at all nodes."""
        dofs, whole = self.model.dofs, np.empty(self._network.size)
        dofs.comm.Allgatherv(values[: dofs.owned].astype(float), [whole, np.diff(dofs.ranges)])
        return whole

    def field(self, held: Array, name: str) -> Array:
        """Return the value in each cell, indexed as the grid; NaN where inactive."""
        return self._network.on_grid(held)

    def held_of(self, field: UserField) -> Array:
        """Return such an array at the nodes. A bore gets the value of its first cell."""
        network = self._network
        if not isinstance(field, np.ndarray) or field.shape != network.shape:
            raise InputError(f"With finite volumes, a field is an array of shape {network.shape}.")
        return field.ravel()[network.cell_of]

    def probes(self, points: Array) -> Sparse:
        """Return the sparse columns that take the value at each point."""
        matrix = self._problem.probes_at(points).matrix
        used = np.unique(matrix.indices)
        return scipy.sparse.csc_array(self.model.dofs.unit_loads(used) @ matrix[:, used].T)

    def at(self, held: Array, points: Array) -> Array:
        """Return the value at each point: its cell's, and the flow between a well's cells."""
        return self._problem.probes_at(points).matrix @ held  # type: ignore[no-any-return]

    def inflow(self, held: Callable[[], Array], well: int, rates: Array) -> CellInflow:
        """Return a well's rate into each of its cells."""
        network, bore = self._network, self._network.bores[well]
        nodes = network.node_of[bore.cells]
        own = bore.indices * (held()[len(network.cells) + well] - held()[nodes])
        indices = np.column_stack(np.unravel_index(bore.cells, network.shape))
        return CellInflow(bore.along, self._centres(nodes), own, indices)

    def _centres(self, nodes: Array) -> Array:
        return self._network.x[nodes]  # type: ignore[no-any-return]

    def minus_field(self, held: Array, field: UserField) -> Array:
        """Return the difference. An array has no bores, so each gets that of its first cell."""
        return held[self._network.node_of[self._network.cell_of]] - self.held_of(field)

    def has_cells_of(self, other: View) -> bool:
        """Tell whether another model has the same nodes."""
        return isinstance(other, VolumeView) and self._network.has_nodes_of(other._network)

    @functools.cached_property
    def _parent(self) -> Array:
        """The coarse cell of each node."""
        if len(self.model.inside) == 1:
            return np.zeros(self._network.size, dtype=int)
        partition = self.model.decomposition.partition
        return self.hold(partition.cell_of[partition.copies[1][:, 0]]).astype(int)

    def energies(self, error: Array, solution: Array, data: Data) -> Array:
        """Return Σ conductance · drop². The solution drops to the levels, as no datum counts."""
        network, count = self._network, len(self.model.inside)
        at_nodes = [
            network.diagonal * error**2,
            network.exchange_losses(solution, cast(NetworkBoundary, data.boundary).terms),
        ]
        for row, values in zip(at_nodes, (error, solution), strict=True):
            losses = network.links * np.subtract(*values[network.pairs.T]) ** 2
            row += np.bincount(network.pairs[:, 0], losses, network.size)
        return np.array([np.bincount(self._parent, row, count) for row in at_nodes])

    def sizes(self, function: Array) -> Array:
        """Return ∫ u² and the largest |u| over the cells."""
        own = function[self._own]
        squares = self._network.volumes[self._own] * own**2
        return self._sums_and_peaks(self._parent[self._own], squares, np.abs(own))

    def coarse_field(self, values: Array) -> Array:
        """Return an array on the grid."""
        return self._network.on_grid(values[self._parent])

    def _face_boxes(self, cells: Array, sides: Array) -> Array:
        """Return the lower and the upper corner of a face of each of some cells."""
        at = np.array(np.unravel_index(cells, self._network.shape))
        ends = np.array([at, at + 1])
        ends[:, sides // 2, np.arange(len(cells))] = (
            at[sides // 2, np.arange(len(cells))] + sides % 2
        )
        return np.stack(
            [faces[ends[:, a].T] for a, faces in enumerate(self._network.faces)], axis=-1
        )

    def features(self) -> Features:
        """Return the inner terms, and the conditions on inner faces."""
        network, problem, regions = self._network, self._problem, {}
        lines = lines_of(problem.inner, problem.dim)
        for term in (term for term in network.terms if term.name not in lines):
            if term.sides is not None and problem.dim == 2 and term.name in problem.river_names:
                lines[term.name] = self._face_boxes(term.cells, term.sides)
            elif term.sides is None or term.name in problem.river_names:
                nodes = network.node_of[term.cells]
                regions[term.name] = nodes[(nodes >= 0) & (nodes < self._own.stop)]
        return Features(regions, lines)

    def _points(self, cells: Array) -> tuple[Array, Array]:
        """Return points, and those of each of some cells in the order of Basix."""
        network, dim, shape = self._network, self._problem.dim, np.add(self._network.shape, 1)
        x = np.zeros((shape.prod(), 3))
        x[:, :dim] = np.stack(np.meshgrid(*network.faces, indexing="ij"), axis=-1).reshape(-1, dim)
        first = np.ravel_multi_index(np.unravel_index(cells, network.shape), shape)
        corners = np.ravel_multi_index(tuple(basix.geometry(_KINDS[dim]).astype(int).T), shape)
        return x, first[:, None] + corners

    def output(self) -> OutputMesh:
        """Return the active cells."""
        network, problem = self._network, self._problem
        cells = network.cells[self._own]
        x, corners = self._points(cells)
        ranges = np.minimum(np.arange(problem.comm.size + 1), 1) * problem.comm.bcast(len(x))
        bores = [bore for bore in network.bores if bore.storage == np.inf]
        return OutputMesh(
            points=LocalIndex(problem.comm, ranges, np.empty(0, dtype=int)),
            x=x,
            cells=corners,
            cell_type=_KINDS[problem.dim],
            parent=self._parent[self._own],
            coefficient=problem.coefficient.values.reshape(len(network.node_of), -1)[cells],
            wells={bore.well.name: self._centres(network.node_of[bore.cells]) for bore in bores},
        )

    def submesh(self, chosen: Array) -> dolfinx.mesh.Mesh:
        """Return the active cells in a mask of coarse cells. Rank 0 gives DOLFINx all of them."""
        comm, count, dim = self.model.comm, len(self._network.cells), self._problem.dim
        x, corners = self._points(self._network.cells[chosen[self._parent[:count]]])
        used, cells = np.unique(corners[: None if comm.rank == 0 else 0], return_inverse=True)
        domain = ufl.Mesh(basix.ufl.element("Lagrange", _KINDS[dim], 1, shape=(dim,)))
        return dolfinx.mesh.create_mesh(comm, cells, domain, x[used, :dim])

    def datasets(self, held: Array) -> Datasets:
        """Return u in the cells."""
        return {"u": ("Cell", held[self._own])}

    def on_cells(self, held: Array, mesh: OutputMesh, cells: Array) -> Array:
        """Return one value for all corners of each cell."""
        return held[cells, None]

    def darcy_flux(self, held: Array, data: Data, rates: Array, options: SolverOptions) -> Flux:
        """Return the two-point fluxes of the nearest values that balance in every cell."""
        model, network = self.model, self._network
        space, values = FineSpace(model, options), model.values_of(held)[:, None]
        residual = Load(rates[:, None], [data]).vectors(model.wells) - space.apply(values)
        balanced = self.hold((values + space.correction(residual))[:, 0])
        flows = network.face_flows(balanced, cast(NetworkBoundary, data.boundary).terms)
        return self._flux(flows, balanced)

    def _flux(self, flows: tuple[Array, ...], values: Array) -> FaceFlux:
        widths = np.meshgrid(*map(np.diff, self._network.faces), indexing="ij")
        # Along an axis, it is the mean of two faces' flows over the area: volume / width.
        means = [
            (np.delete(flow, 0, axis) + np.delete(flow, -1, axis)) / 2 * widths[axis]
            for axis, flow in enumerate(flows)
        ]
        return FaceFlux(flows, np.stack(means, axis=-1) / np.prod(widths, axis=0)[..., None])

    def velocities(self, flux: Flux) -> Array:
        """Return its velocity in the active cells."""
        if not isinstance(flux, FaceFlux) or flux.velocity.shape[:-1] != self._network.shape:
            raise InputError("The flux belongs to another problem. Give this solution's.")
        return flux.velocity.reshape(-1, self._problem.dim)[self._network.cells[self._own]]
