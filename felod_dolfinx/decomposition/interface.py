"""A fine operator as the offline stage sees it.

It is a symmetric positive matrix A on fine unknowns, and a sum of shares, one for each coarse
cell. An unknown that one coarse cell of Ω₂ has alone is *interior*. The others form the cells'
*skeletons*, in *faces*: runs of consecutive unknowns that the same cells share.
"""

import abc
import copy
import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol, Self

from mpi4py import MPI

import numpy as np

from felod_dolfinx.decomposition.interpolation import Interpolation
from felod_dolfinx.runtime.arrays import NONE, Array, Sparse
from felod_dolfinx.runtime.indexing import LocalIndex, Ragged


@dataclass(frozen=True)
class CoarseCells:
    """The tables of all coarse cells, which every rank holds and no rank count changes.

    Attributes:
        corners: The corners of each.
        given: Its global number in the coarse mesh or grid that the user gave.
        in_fine_region: The mask of Ω₁.
        ranges: Each rank owns a run of them.
        first_dofs: The first unknown that belongs to each, and last the number of unknowns.
        vertices: The sparse incidence of cells and coarse vertices, along which patches grow.
        faces: The faces of each cell's skeleton, in its order.
        face_starts, face_sizes: The unknowns of each face.
        face_is_free: Whether correctors may differ from zero there.
        constraints: The constraints that involve each cell, in the order of its multipliers.
        vertex_of: The vertex of each constraint, or -1 for one that is never imposed.
        anchored: Whether a patch with this cell has no null space, whatever else it holds.
        nodal_functions: How many functions of Ω₁ get a corrector from each cell.
    """

    corners: Array
    given: Array
    in_fine_region: Array
    ranges: Array
    first_dofs: Array
    vertices: Any
    faces: Ragged
    face_starts: Array
    face_sizes: Array
    face_is_free: Array
    constraints: Ragged
    vertex_of: Array
    anchored: Array
    nodal_functions: Array

    def __len__(self) -> int:
        """Return the number of cells."""
        return len(self.corners)

    @functools.cached_property
    def boxes(self) -> tuple[Array, Array]:
        """The lower and the upper corners of the cells' bounding boxes."""
        return self.corners.min(axis=1), self.corners.max(axis=1)

    @functools.cached_property
    def skeleton_sizes(self) -> Array:
        """The number of unknowns on each cell's skeleton."""
        sizes = self.face_sizes[self.faces.values]
        return np.bincount(self.faces.rows, sizes, len(self)).astype(np.int64)

    @functools.cached_property
    def condensed_sizes(self) -> Array:
        """That plus the number of its multipliers."""
        return self.skeleton_sizes + self.constraints.counts


@dataclass(frozen=True)
class Element:
    """The unknowns that a coarse cell's share of A couples, and the coarse functions on them.

    Attributes:
        nodes: The local unknowns: its interior, its skeleton, and last any that only a penalty
            term reaches.
        interior: The number of the first group.
        functions: The numbers of the coarse functions that are not zero there.
        values: Their values, a column each.
    """

    nodes: Array
    interior: int
    functions: Array
    values: Array


@dataclass(frozen=True)
class CondensedCell:
    """A coarse cell's [[A, Cᵀ], [C, 0]] with its interior eliminated.

    Attributes:
        matrix: On its skeleton, its multipliers, and last the further nodes of its element.
        constraints: C, on its interior and skeleton.
        response: Gives minus the interior's values for a unit at each of those rows. It is valid
            until the next cell is condensed.
        of_load: Gives the transpose of that response times loads in the interior.
    """

    matrix: Array
    constraints: Array
    response: Callable[[], Array]
    of_load: Callable[[Array], Array]


class Operator(Protocol):
    """A fine matrix: it maps values at the model's local unknowns to this rank's part of a load."""

    def __matmul__(self, x: Array) -> Array:
        """Apply it to each column."""

    def plus(self, factor: float, volume: Self) -> Self:
        """Return it plus a multiple of a volume term."""

    def diagonal(self) -> Array:
        """Return this rank's part of the diagonal, in which jump terms need not count."""

    def to_sparse(self) -> Sparse:
        """Return this rank's part as a SciPy CSR matrix."""

    def on_cell(self, position: int) -> Sparse:
        """Return a volume term's share in an owned cell of Ω₂, on its interior and skeleton."""

    @property
    def inner(self) -> Sparse:
        """The shares of the owned cells of Ω₁, on the decomposition's local unknowns."""


class Condensation(Protocol):
    """Eliminates and restores the interior unknowns of the owned cells of Ω₂.

    A condensed vector has a row for each local unknown of the decomposition, the interior ones
    being unused, and then each cell's multipliers μ. Inside a cell, A u + Cᵀμ = load.
    """

    def cell(self, position: int) -> CondensedCell:
        """Condense one cell."""

    def extend(self, condensed: Array, load: Array | None = None) -> Array:
        """Fill in the interiors of condensed columns, in place, and return the fine values."""

    def condense(self, load: Array) -> Array:
        """Apply the transpose of `extend` to loads. The interior rows are left with no meaning."""


class Decomposition(abc.ABC):
    """The fine unknowns, sorted into coarse cells, and the coarse functions on them.

    A *position* is a place in `outer`. The model may number its unknowns otherwise; the last four
    methods convert, and are collective.

    Attributes:
        cells: The coarse cells.
        dofs: The unknowns of the owned cells.
        model_dofs: The model's own numbering.
        outer: The owned cells of Ω₂.
        function_ranges: The ranks' ranges of the coarse functions: hats in Ω₂, and nodal in Ω₁.
        function_at: The function that is nodal at each local unknown, or -1.
        is_nodal: The mask of the local unknowns of Ω₁ that have no fixed value.
        is_corrected: The same for Ω₂. Only there may a corrector differ from zero.
        interpolation: The C whose kernel is W. None is the one that offline files have by default:
            Clément's, with a diagonal mass matrix unless the cells are the lattice's.
    """

    cells: CoarseCells
    dofs: LocalIndex
    outer: Array
    function_ranges: Array
    function_at: Array
    model_dofs: LocalIndex
    is_nodal: Array
    is_corrected: Array
    interpolation: Interpolation | None = None

    @property
    def comm(self) -> MPI.Comm:
        """The ranks."""
        return self.dofs.comm

    @property
    def function_count(self) -> int:
        """The number of coarse functions."""
        return int(self.function_ranges[-1])

    @functools.cached_property
    def multiplier_starts(self) -> Array:
        """The row of each position's first multiplier in a condensed vector, and last its size."""
        counts = self.cells.constraints.counts[self.outer]
        return self.dofs.size + np.concatenate([[0], np.cumsum(counts)])

    @abc.abstractmethod
    def element(self, position: int) -> Element:
        """Return a cell's nodes and coarse functions."""

    @abc.abstractmethod
    def retained(self, position: int) -> Array:
        """Return the rows of a cell's condensed matrix in a condensed vector."""

    @abc.abstractmethod
    def holding(self, dofs: Array) -> Array:
        """Return the mask of the positions whose nodes include any in a mask of local unknowns."""

    def cells_holding(self, dofs: Array) -> Array:
        """Do the same for all ranks, as a mask of the coarse cells. Collective."""
        mask = np.zeros(len(self.cells), dtype=bool)
        mask[self.outer] = self.holding(dofs)
        self.comm.Allreduce(MPI.IN_PLACE, mask, op=MPI.LOR)
        return mask

    @abc.abstractmethod
    def is_interior(self, dofs: Array) -> Array:
        """Tell which local unknowns are interior."""

    @abc.abstractmethod
    def function_places(self) -> Array:
        """Return the vertex or the node of each owned coarse function."""

    @abc.abstractmethod
    def skeleton_values(self) -> Sparse:
        """Return the sparse values of all coarse functions, with no rows for interior unknowns."""

    def interpolating(self, interpolation: Interpolation | None) -> Self:
        """Return the same cells with another C, which is computed on first use."""
        other = copy.copy(self)
        other.interpolation, other._prepared = interpolation, []
        return other

    @functools.cached_property
    def _prepared(self) -> list[Any]:
        """Holds C for all copies that have the same."""
        return []

    def prepare_constraints(self) -> Any:
        """Return C in the form that the condensation takes. Its first use is collective."""
        if not self._prepared:
            self._prepared.append(self._shares_of(self.interpolation))
        return self._prepared[0]

    @abc.abstractmethod
    def _shares_of(self, interpolation: Interpolation | None) -> Any:
        """Compute that."""

    @abc.abstractmethod
    def constrained(self, position: int) -> tuple[Array, Array]:
        """Return a cell's interior and skeleton, and the function of each multiplier, or -1."""

    @abc.abstractmethod
    def constraints(self, position: int) -> Array:
        """Return its share of C on those, once the constraints are prepared."""

    @abc.abstractmethod
    def condensation(
        self, operator: Any, previous: Any = None, changed: Array = NONE
    ) -> Condensation:
        """Factorise the interiors; `previous` may serve outside the `changed` cells. Collective."""

    def load_shares(self, position: int, nodes: Array) -> Array:
        """Return a cell's share in the loads at its nodes. By default one cell takes each."""
        first, stop = self.cells.first_dofs[self.outer[position] :][:2] - self.dofs.first
        return (nodes >= first) & (nodes < stop)  # type: ignore[no-any-return]

    def values_in(self, values: Array) -> Array:
        """Turn the model's values into values here."""
        return values

    def loads_in(self, load: Array) -> Array:
        """Turn this rank's part of the model's loads into its part of the loads here."""
        return load

    def values_out(self, owned: Array) -> Array:
        """Turn the owned rows of values here into the model's values."""
        return self.dofs.with_ghosts(owned)

    def sparse_in(self, columns: Sparse, convert: Callable[[Array], Array]) -> Sparse:
        """Apply `values_in` or `loads_in` to sparse columns."""
        return columns
