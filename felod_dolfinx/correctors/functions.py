"""The functions that get a corrector, and their parts on each combined element T̃."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from felod_dolfinx.ipcdg.system import FineSystem
from felod_dolfinx.mesh.two_scale import TwoScaleMesh
from felod_dolfinx.runtime.arrays import Array, ranges_of


class CoarseIndex:
    """Numbers the functions of V_hH: the free unknowns of Ω₁ and the free vertices of Ω₂.

    Attributes:
        ranges: The ranks' ranges of these numbers.
        size: How many there are.
        of_dofs: The number that belongs to each local fine unknown, or -1.
    """

    def __init__(self, system: FineSystem) -> None:
        mesh = system.mesh
        is_vertex = mesh.topology.entity_dims == 0
        chosen = np.stack([is_vertex, np.ones_like(is_vertex)], axis=1)
        chosen = (chosen & ~system.boundary.fixed_entities[:, None]).ravel()
        self.ranges = mesh.numbering.count_before(chosen, mesh.dofs.ranges)
        self.size = int(self.ranges[-1])
        dofs = np.flatnonzero(chosen[mesh.dof_keys])
        self.of_dofs = np.full(mesh.dofs.size, -1, dtype=np.int32)
        self.of_dofs[dofs] = mesh.numbering.count_before(chosen, mesh.dofs.numbers_of(dofs))


@dataclass(frozen=True)
class Particulars:
    """Further functions p = g - q, where q in W solves a(q, w) = a(g, w) - ℓ(w) patch by patch.

    They carry boundary data, sources and wells, and are numbered after those of V_hH.

    Attributes:
        lifts: Each g as a sparse column of values at the local unknowns.
        loads: Each ℓ as a sparse column, summed into the owned unknowns and zero at the ghosts.
    """

    lifts: Any
    loads: Any

    @classmethod
    def of(cls, mesh: TwoScaleMesh, columns: list[tuple[Any, Any]]) -> "Particulars":
        """Join blocks of columns (lifts, this rank's part of the loads), None for zero."""
        lifts, loads = ([scipy.sparse.csc_array((mesh.dofs.size, 0))] for _ in range(2))
        for lift, load in columns:
            zero = scipy.sparse.csc_array(
                (mesh.dofs.size, (load if lift is None else lift).shape[1])
            )
            lifts.append(zero if lift is None else scipy.sparse.csc_array(lift))
            if load is None:
                loads.append(zero)
                continue
            for column in range(load.shape[1]):
                part = load[:, [column]]
                dense = part.toarray() if scipy.sparse.issparse(part) else part
                loads.append(scipy.sparse.csc_array(mesh.as_parts(mesh.summed(dense))))
        return cls(*(scipy.sparse.hstack(parts, format="csc").tocsr() for parts in (lifts, loads)))

    @property
    def count(self) -> int:
        """The number of functions."""
        return int(self.lifts.shape[1])


@dataclass(frozen=True)
class CombinedElement:
    """A coarse cell of Ω₂ with the fine cells of Ω₁ that have a facet on it.

    Its nodes are the lattice's, followed by the `neighbours`.

    Attributes:
        facets: Its entries in the mesh's interface.
        neighbours: The local unknowns of Ω₁ in it.
        nodes: The nodes at the corners of each facet's two cells.
    """

    facets: slice
    neighbours: Array
    nodes: Array


def combined_elements(mesh: TwoScaleMesh) -> dict[int, CombinedElement]:
    """Return the combined elements of the owned cells that touch Γ."""
    parents, starts, counts = np.unique(
        mesh.interface.parent, return_index=True, return_counts=True
    )
    elements = {}
    for parent, start, count in zip(parents.tolist(), starts, counts, strict=True):
        facets = slice(start, start + count)
        inner, outer = mesh.interface.cells[facets].T
        neighbours, across = np.unique(mesh.cells[inner], return_inverse=True)
        own = mesh.lattice.cells[outer - (mesh.children.offsets[parent] - mesh.cell_index.first)]
        elements[parent] = CombinedElement(
            facets, neighbours, np.hstack([across + mesh.lattice.size, own])
        )
    return elements


@dataclass(frozen=True)
class CellFunctions:
    """The functions that are not zero on one combined element.

    Attributes:
        numbers: Their numbers.
        lifts: Their values at the element's nodes, one column each.
        loads: The cell's share of their loads at the lattice's nodes, or None if it has none.
    """

    numbers: Array
    lifts: Array
    loads: Array | None


def _dense_rows(matrix: Any, rows: Array) -> Array:
    """Return rows of a CSR matrix. SciPy's own indexing costs more than a cell's condensation."""
    starts = matrix.indptr[rows]
    counts = matrix.indptr[rows + 1] - starts
    entries, dense = ranges_of(starts, counts), np.zeros((len(rows), matrix.shape[1]))
    dense[np.arange(len(rows)).repeat(counts), matrix.indices[entries]] = matrix.data[entries]
    return dense


class Functions:
    """Gives the `CellFunctions` of the owned cells of Ω₂.

    Args:
        mesh: The two-scale mesh.
        index: The functions of V_hH.
        particulars: The further ones.
        basis: False to leave out those of V_hH.
    """

    def __init__(
        self,
        mesh: TwoScaleMesh,
        index: CoarseIndex,
        particulars: Particulars,
        *,
        basis: bool = True,
    ) -> None:
        self._mesh, self._index, self._particulars, self._basis = mesh, index, particulars, basis
        self._elements = combined_elements(mesh)
        self._lifted = np.diff(particulars.lifts.indptr) > 0
        self._loaded = np.diff(particulars.loads.indptr) > 0
        self._plain = ~(self._lifted | self._loaded)[mesh.outer_dofs].any(axis=1)
        self._hats = index.of_dofs[mesh.outer_dofs[:, mesh.lattice.corners]]

    def of(self, position: int) -> CellFunctions:
        """Return the functions of the cell at a position in the mesh's `outer`."""
        mesh, lattice, cell = self._mesh, self._mesh.lattice, self._mesh.outer[position]
        hats, element = self._hats[position], self._elements.get(cell)
        if element is None and self._plain[position] and self._basis and hats.min() >= 0:
            return CellFunctions(hats, lattice.weights, None)
        dofs = mesh.outer_dofs[position]
        neighbours = dofs[:0] if element is None else element.neighbours
        numbers = np.concatenate([hats, self._index.of_dofs[neighbours]])
        nodes = np.concatenate([dofs, neighbours])
        lifts = np.zeros((len(nodes), len(numbers)))
        lifts[: lattice.size, : len(hats)] = lattice.weights
        lifts[lattice.size :, len(hats) :] = np.eye(len(neighbours))
        kept = (numbers >= 0) & self._basis
        numbers, lifts = numbers[kept], lifts[:, kept]
        if not (self._lifted[nodes].any() or self._loaded[dofs].any()):
            return CellFunctions(numbers, lifts, None)

        # A load on a node that several cells share goes to the cell that numbers the node.
        first, stop = mesh.numbering.cell_offsets[cell : cell + 2] - mesh.dofs.first
        extra_loads = (
            _dense_rows(self._particulars.loads, dofs) * ((dofs >= first) & (dofs < stop))[:, None]
        )
        extra_lifts = _dense_rows(self._particulars.lifts, nodes)
        extra = np.flatnonzero(extra_lifts.any(axis=0) | extra_loads.any(axis=0))
        loads = np.hstack([np.zeros((lattice.size, len(numbers))), extra_loads[:, extra]])
        numbers = np.concatenate([numbers, self._index.size + extra])
        return CellFunctions(numbers, np.hstack([lifts, extra_lifts[:, extra]]), loads)
