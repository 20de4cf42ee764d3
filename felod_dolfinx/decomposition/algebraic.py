"""The decomposition of any operator that is a sum of small matrices on positioned unknowns.

The coarse functions are a grid's hats P at the unknowns' positions, set to zero at fixed values and
in Ω₁, where every unknown is a coarse function itself. Clément's constraints are Pᵀ M w = 0, with
the mass matrix M.
"""

import copy
import zlib
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import scipy.sparse

from felod_dolfinx.decomposition.coarse_grid import CoarseGrid
from felod_dolfinx.decomposition.constraints import shares_of
from felod_dolfinx.decomposition.faces import FIXED, FREE, IN_FINE_REGION, INTERIOR, number_by_faces
from felod_dolfinx.decomposition.hats import hats_of
from felod_dolfinx.decomposition.interface import CoarseCells, Condensation, Decomposition, Element
from felod_dolfinx.decomposition.interpolation import Interpolation
from felod_dolfinx.decomposition.partition import Partition
from felod_dolfinx.decomposition.shares import SharedOperator, SparseCondensation, assemble_terms
from felod_dolfinx.runtime.arrays import (
    NONE,
    Array,
    Sparse,
    dense_rows,
    find,
    offsets_of,
    ranges_of,
    scrambled,
)
from felod_dolfinx.runtime.halo import Halo
from felod_dolfinx.runtime.indexing import LocalIndex, Ragged
from felod_dolfinx.runtime.parallel import sum_rows, total


@dataclass(frozen=True)
class Positions:
    """Where the local unknowns are.

    Attributes:
        x: Their coordinates.
        components: Their components.
        volumes: The share of the domain that each stands for.
        nodal: The mask of those that are coarse functions even outside Ω₁, such as wells.
        scaled: Whether the volumes already add up to about the number of coarse cells.
        jumps: Whether some terms join unknowns that lie far apart, as across a fault with a throw.
        mass: Gives the terms of the mass matrix, unless that has the volumes on its diagonal.
        as_published: Whether a vertex at a fixed unknown has no hat, in place of one cut off there.
    """

    x: Array
    components: Array
    volumes: Array
    nodal: Array | None = None
    scaled: bool = False
    jumps: bool = False
    mass: Callable[[], Iterable[tuple[Array, Array]]] | None = None
    as_published: bool = False


class AlgebraicDecomposition(Decomposition):
    """Moves the unknowns from the model's partition to the ranks of their coarse cells.

    Args:
        partition: The coarse cells.
        grid: Their grid.
        positions: The model's local unknowns.
        fixed: The mask of those with a fixed value.
        in_fine_region: The mask of the coarse cells of Ω₁.
        may_float: Whether the operator has a null space.

    Attributes:
        nodes: The local unknowns of each owned cell, the interior first.
        owned: The owned cells.
        x, components: The coordinates and the component of each local unknown.
        grid, hats: The coarse grid, and its hats.

    Note:
        The constructor is collective.
    """

    _load_shares: Array | None = None

    def __init__(
        self,
        partition: Partition,
        grid: CoarseGrid,
        positions: Positions,
        fixed: Array,
        in_fine_region: Array,
        may_float: bool,
    ) -> None:
        self.partition, self.model_dofs = partition, partition.dofs
        comm = partition.dofs.comm
        count = len(partition)
        faces, numbers = number_by_faces(
            partition, fixed, in_fine_region, may_float, positions.nodal
        )
        sizes = np.diff(faces.starts)
        first_faces = np.searchsorted(faces.owners, np.arange(count + 1))
        first_dofs = faces.starts[first_faces]
        self.owned = np.arange(*partition.ranges[comm.rank : comm.rank + 2])
        self.outer = self.owned[~in_fine_region[self.owned]]

        # Each cell lists its interior, and then its faces in their order.
        cell, face = faces.cells.values, faces.cells.rows
        order = np.lexsort((face, faces.kinds[face] != INTERIOR, cell))
        cell, face = cell[order], face[order]
        listed, node_starts = Ragged.of_pairs(cell, face, count), offsets_of(sizes[face])
        own = listed.take(self.owned).values
        nodes = ranges_of(faces.starts[own], sizes[own])
        self.dofs = LocalIndex.using(comm, first_dofs[partition.ranges], nodes)
        self._first_nodes = node_starts[listed.offsets]
        offsets = self._first_nodes[
            partition.ranges[comm.rank] : partition.ranges[comm.rank + 1] + 1
        ]
        self.nodes = Ragged(offsets - offsets[0], self.dofs.local(nodes))
        self._kinds = faces.kinds[faces.of(self.dofs.numbers())].astype(np.int8)
        self._halo = Halo(comm, self.dofs.ranges, numbers)

        # The place of each of the model's copies among all cells' nodes.
        of_copies = faces.of(numbers)[partition.dof_of]
        names = cell.astype(np.int64) * len(sizes) + face
        order = np.argsort(names)
        at = order[find(names[order], partition.cell_of.astype(np.int64) * len(sizes) + of_copies)]
        self._copy_nodes = node_starts[at] + numbers[partition.dof_of] - faces.starts[of_copies]

        table = self.values_in(
            np.column_stack([positions.x, positions.components, positions.volumes])
        )
        self.x = np.ascontiguousarray(table[:, :-2])
        self.is_nodal, self.is_corrected = self._kinds == IN_FINE_REGION, self._kinds <= FREE
        free = np.flatnonzero(self.is_corrected)
        tips = np.flatnonzero((self._kinds == FIXED) & positions.as_published)
        members = self.owned, self.nodes
        self.hats = hats = hats_of(partition, grid, self.dofs, members, free, tips, table[:, :-1])
        self.grid, self._mass = grid, positions.mass
        self.components = table[:, -2].astype(np.int32)
        self._weights = table[:, -1].copy()
        if not positions.scaled:
            self._weights *= count / total(comm, table[: self.dofs.owned, -1].sum())

        vertices = hats.vertices
        if positions.jumps:  # patches then grow across every face too, as if it were a vertex
            shared = faces.cells.take(np.flatnonzero(faces.kinds == FREE)).incidence(count)
            vertices = scipy.sparse.hstack([vertices, shared.T.astype(bool)], format="csr")

        on_skeleton, is_nodal = faces.kinds[face] != INTERIOR, faces.kinds == IN_FINE_REGION
        nodal_functions = np.bincount(cell, (sizes * is_nodal)[face], count)
        self.cells = CoarseCells(
            corners=grid.corners[partition.boxes],
            given=grid.given(partition.boxes),
            in_fine_region=in_fine_region,
            ranges=partition.ranges,
            first_dofs=first_dofs,
            vertices=vertices,
            faces=Ragged.of_pairs(cell[on_skeleton], face[on_skeleton], count),
            face_starts=faces.starts[:-1],
            face_sizes=sizes,
            face_is_free=faces.kinds == FREE,
            constraints=hats.of_cells,
            vertex_of=hats.vertex_of,
            anchored=(nodal_functions > 0) | (not may_float),
            nodal_functions=nodal_functions,
        )

        # A cell numbers the hats that begin in it, and then its own unknowns of Ω₁.
        hat_cells = hats.of_cells.rows[np.unique(hats.of_cells.values, return_index=True)[1]]
        nodal_before = offsets_of(sizes * is_nodal)
        self._hat_numbers = np.arange(len(hat_cells)) + nodal_before[first_faces[hat_cells]]
        hats_before = np.searchsorted(hat_cells, np.arange(count + 1))
        self.function_ranges = (hats_before + nodal_before[first_faces])[partition.ranges]
        self.function_at = np.full(self.dofs.size, -1)
        nodal = self.dofs.numbers_of(local := np.flatnonzero(self.is_nodal))
        face = faces.of(nodal)
        self.function_at[local] = (
            hats_before[faces.owners[face] + 1] + nodal_before[face] + nodal - faces.starts[face]
        )

    def _row(self, position: int) -> int:
        return int(self.outer[position] - self.owned[0])

    def interior_size(self, position: int) -> int:
        """Return the number of a cell's interior unknowns."""
        return len(self.nodes[self._row(position)]) - int(
            self.cells.skeleton_sizes[self.outer[position]]
        )

    def span(self, position: int) -> slice:
        """Return the place of a cell's nodes among those of all owned cells."""
        return slice(*self.nodes.offsets[self._row(position) : self._row(position) + 2])

    def _hat_values(self, position: int) -> Array:
        return dense_rows(
            self.hats.values,
            self.nodes[self._row(position)],
            self.cells.constraints[self.outer[position]],
        )

    def element(self, position: int) -> Element:
        """Return a cell's nodes and coarse functions."""
        nodes, values = self.nodes[self._row(position)], self._hat_values(position)
        functions = self._hat_numbers[self.cells.constraints[self.outer[position]]]
        if len(nodal := np.flatnonzero(self.function_at[nodes] >= 0)):
            values = np.hstack([values, np.arange(len(nodes))[:, None] == nodal])
            functions = np.append(functions, self.function_at[nodes[nodal]])
        return Element(nodes, self.interior_size(position), functions, values)

    def constrained(self, position: int) -> tuple[Array, Array]:
        """Return a cell's nodes and its hats."""
        hats = self.cells.constraints[self.outer[position]]
        return self.nodes[self._row(position)], self._hat_numbers[hats]

    def constraints(self, position: int) -> Array:
        """Return its share of C."""
        span, rows = self.span(position), self.multiplier_starts[position : position + 2]
        return dense_rows(self.prepare_constraints(), np.r_[span], np.arange(*rows)).T

    def _shares_of(self, interpolation: Interpolation | None) -> Sparse:
        """Return the shares of Cᵀ, from a condensed vector to the nodes of all owned cells."""
        return shares_of(self, interpolation)

    def mass(self, *, is_diagonal: bool) -> Sparse:
        """Return the cells' shares of M, which add up to about their number. Collective."""
        if is_diagonal or self._mass is None:
            return scipy.sparse.diags_array(
                self._weights[self.nodes.values] * self._belongs()
            ).tocsr()
        shares = self.assemble(self._mass()).shares
        return shares * (len(self.cells) / total(self.comm, shares.sum()))

    def lift(self, values: Array | Sparse) -> Array | Sparse:
        """Extend columns of the model's fixed values by the hats that are left out. Collective."""
        hats, owned = self.hats, self.dofs.owned
        if hats.tips.shape[0] == 0:
            return values
        values = values if isinstance(values, np.ndarray) else values.toarray()
        at_tips = total(self.comm, hats.tips @ self.values_in(values)[:owned])
        return values + self.values_out(hats.left_out[:owned] @ at_tips)

    def retained(self, position: int) -> Array:
        """Return the rows of a cell's condensed matrix in a condensed vector."""
        skeleton = self.nodes[self._row(position)][self.interior_size(position) :]
        return np.append(skeleton, np.arange(*self.multiplier_starts[position : position + 2]))

    def holding(self, dofs: Array) -> Array:
        """Return the mask of the positions whose nodes include any in a mask of local unknowns."""
        counts = np.bincount(self.nodes.rows, dofs[self.nodes.values], len(self.owned))
        return counts[~self.cells.in_fine_region[self.owned]] > 0

    def is_interior(self, dofs: Array) -> Array:
        """Tell which local unknowns are interior."""
        return self._kinds[dofs] == INTERIOR

    def _by_function(self, hats: Sparse) -> Sparse:
        entries = hats.data, self._hat_numbers[hats.indices], hats.indptr
        return scipy.sparse.csr_array(entries, (hats.shape[0], self.function_count))

    def skeleton_values(self) -> Sparse:
        """Return the sparse values of all coarse functions, with no rows for interior unknowns."""
        hats = self._by_function(
            scipy.sparse.diags_array(1.0 * (self._kinds == FREE)) @ self.hats.values
        )
        dofs = np.flatnonzero(self.function_at >= 0)
        return hats + scipy.sparse.csr_array(
            (np.ones(len(dofs)), (dofs, self.function_at[dofs])), hats.shape
        )

    def weighted_means(self, values: Array) -> Array:
        """Return about the owned coefficients of the model's values, if those are smooth."""
        values = self.values_in(values)[: self.dofs.owned]
        hats = self._by_function(self.hats.values[: self.dofs.owned])
        dofs = np.flatnonzero(self.function_at[: self.dofs.owned] >= 0)
        sums = hats.T @ np.column_stack([values, np.ones(len(values))])
        sums[self.function_at[dofs]] = np.column_stack([values[dofs], np.ones(len(dofs))])
        sums = total(self.comm, sums)[slice(*self.function_ranges[self.comm.rank :][:2])]
        return sums[:, :-1] / sums[:, -1:]

    def function_places(self) -> Array:
        """Return the vertex of each owned hat, and the node of each other function."""
        first, stop = self.function_ranges[self.comm.rank :][:2]
        places = np.tile(self.x[:1], (stop - first, 1))  # for the axes along which all is flat
        own = np.flatnonzero((self._hat_numbers >= first) & (self._hat_numbers < stop))
        places[self._hat_numbers[own, None] - first, self.grid.axes] = self.hats.places[own]
        dofs = np.flatnonzero(self.is_nodal[: self.dofs.owned])
        places[self.function_at[dofs] - first] = self.x[dofs]
        return places

    def assemble(self, terms: Iterable[tuple[Array, Array]]) -> SharedOperator:
        """Sum terms, given in groups by their copies and their matrices. Collective."""
        local = assemble_terms(terms, len(self._copy_nodes))
        rows = sum_rows(self.comm, local, self._copy_nodes, self._first_nodes[self.cells.ranges])
        rows.indices -= rows.indices.dtype.type(
            self._first_nodes[self.cells.ranges[self.comm.rank]]
        )
        shares = scipy.sparse.csr_array(
            (rows.data, rows.indices, rows.indptr), (rows.shape[0],) * 2
        )
        return SharedOperator(self, local, shares)

    def with_loads_like(self, operator: SharedOperator) -> Self:
        """Return it with the loads at shared unknowns split among the cells as A·1 is. Collective.

        A load c · level then meets its term c u in every cell, as with Robin conditions, and the
        error does not grow with the level.
        """
        sums, dofs = operator.shares @ np.ones(operator.shares.shape[0]), self.nodes.values
        sums[np.abs(sums) < 1e-12 * np.abs(operator.shares.diagonal())] = 0.0
        other = copy.copy(self)
        other._load_shares = None
        if total(self.comm, sums.any()):
            parts = [np.bincount(dofs, each, self.dofs.size) for each in (sums, np.abs(sums))]
            at_dofs = self.dofs.with_ghosts(self.dofs.summed(1.0 * np.column_stack(parts)))
            whole, size = at_dofs[dofs].T
            counts = np.abs(whole) > size / 10
            other._load_shares = np.divide(sums, whole, out=self._belongs(), where=counts)
        return other

    def load_shares(self, position: int, nodes: Array) -> Array:
        """Return a cell's share in the loads at its nodes."""
        if self._load_shares is None:
            return super().load_shares(position, nodes)
        return self._load_shares[self.span(position)]

    def _belongs(self) -> Array:
        """Return 1 at the nodes that belong to their cell: a face belongs to its first."""
        cells, numbers = self.owned[self.nodes.rows], self.dofs.numbers_of(self.nodes.values)
        return 1.0 * (numbers >= self.cells.first_dofs[cells])

    def once_each(self, values: Array) -> Array:
        """Put the model's values on the nodes of the cells that they belong to. Collective."""
        return self.values_in(values)[self.nodes.values] * self._belongs()

    def condensation(
        self, operator: Any, previous: Any = None, changed: Array = NONE
    ) -> Condensation:
        """Factorise the interiors. Collective."""
        if previous is not None and not total(self.comm, len(changed)):
            return previous
        return SparseCondensation(self, operator)

    def fingerprints(self, operator: SharedOperator, name: str) -> dict[str, Array]:
        """Return sums of the positions, the faces and a named operator's shares. Collective."""
        cells, nodes = self.cells, self.nodes
        weights = scrambled(self.dofs.numbers())[nodes.values]
        size = np.ptp(cells.corners, axis=(0, 1)).max()
        diagonal = np.abs(operator.shares.diagonal()) * weights
        columns = [
            weights,
            *(weights * self.x[nodes.values].T / size),
            diagonal,
            weights * (operator.shares @ weights),
        ]
        sums = np.zeros((len(columns), len(cells)))
        sums[:, self.owned] = [
            np.bincount(nodes.rows, column, len(self.owned)) for column in columns
        ]
        count, *places, scale, energy = total(self.comm, sums)
        checksums = [
            np.array([zlib.crc32(np.ascontiguousarray(a, dtype="<i8"))], float)
            for a in (cells.in_fine_region, cells.face_sizes, cells.constraints.values)
        ]
        return {
            "mesh": np.append(np.log(size), cells.corners.mean(axis=1) / size),
            "fine_region": checksums[0],
            "space_or_fixed_boundary": np.concatenate([*checksums[1:], *(places / count)]),
            name: 1e3 * np.array([np.log(scale), energy / scale]),
        }

    def values_in(self, values: Array) -> Array:
        """Turn the model's values into values here."""
        model = self.partition.dofs
        parts = model.as_parts(values[: model.owned]) if len(model.ghosts) else values
        return self.dofs.with_ghosts(self._halo.add(parts))

    def loads_in(self, load: Array) -> Array:
        """Turn this rank's part of the model's loads into its part of the loads here."""
        return self.dofs.as_parts(self._halo.add(load))

    def values_out(self, owned: Array) -> Array:
        """Turn the owned rows of values here into the model's values."""
        return self._halo.fetch(owned)

    def sparse_in(self, columns: Sparse, convert: Callable[[Array], Array]) -> Sparse:
        """Apply `values_in` or `loads_in` to sparse columns."""
        parts = [scipy.sparse.csc_array((self.dofs.size, 0))]
        for start in range(0, columns.shape[1], 8):
            parts.append(scipy.sparse.csc_array(convert(columns[:, start : start + 8].toarray())))
        return scipy.sparse.hstack(parts, format="csc")
