"""The nested dissection of a whole fine matrix K - σM, with some loads F carried along.

The elimination of [[K - σM, F], [Fᵀ, 0]] leaves -Fᵀ (K - σM)⁻¹ F, and its pivots' signs count the
eigenvalues below σ. Each rank eliminates the unknowns that it has alone. What remains of it is one
cell of a patch, which rank 0 eliminates.

MUMPS takes five times as long for a block of right-hand sides, and petsc4py hides its Schur
complement.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

from mpi4py import MPI
from mpi4py.util import pkl5

import numba
import numpy as np

from felod_dolfinx.linalg.cholesky import blas
from felod_dolfinx.linalg.cholesky.fronts import NO_TERMS, Terms, factorise, remainder, sweep
from felod_dolfinx.linalg.cholesky.sparse import dissect
from felod_dolfinx.linalg.cholesky.tree import NONE, Fronts, analyse, planned
from felod_dolfinx.runtime.arrays import Array, Sparse, distinct, offsets_of, unrolled
from felod_dolfinx.runtime.exceptions import SolverError
from felod_dolfinx.runtime.indexing import LocalIndex, Ragged
from felod_dolfinx.runtime.parallel import total

#: A part with at most so many unknowns is one front.
_LEAF = 24
_NO_CELLS = Ragged(np.zeros(1, dtype=np.int64), np.empty(0, dtype=np.int32))


@numba.njit(cache=True)
def _graph(terms: Terms, node_of: Array, rows: Array) -> tuple[Array, Array]:
    """Return the CSR pattern that joins some nodes, given the unknowns of each, or -1."""
    indptr, seen = np.zeros(len(rows) + 1, np.int32), np.full(len(rows), -1, np.int32)
    indices, used = np.empty(len(terms[0][1]) + len(terms[1][1]), np.int32), 0
    for node in range(len(rows)):
        for offsets, columns, _, _, _ in terms[:2]:
            for row in rows[node]:
                for entry in range(np.uint64(offsets[row]), np.uint64(offsets[row + 1])):
                    other = node_of[np.uint32(columns[entry])]
                    if other >= 0 and seen[other] != node:
                        seen[other], indices[used], used = node, other, used + 1
        indptr[node + 1] = used
    return indptr, indices[:used]


@numba.njit(cache=True)
def _updates(
    terms: Terms, position: Array, order: Array, children: Array, pivots: Array
) -> tuple[Array, Array]:
    """Return the later places that each front's pivots or children reach, as a `Ragged`."""
    size = (position >= 0).sum()
    starts, updates = np.zeros(len(pivots), np.int64), np.empty(8 * size, np.uint32)
    seen = np.full(size, -1, np.int32)
    for front in range(len(children)):
        used, later = starts[front], pivots[front + 1]
        if used + size > len(updates):
            updates = np.concatenate((updates, updates))
        for child in children[front]:
            for place in updates[starts[child] : starts[child + 1]] if child >= 0 else updates[:0]:
                if place >= later and seen[place] != front:
                    seen[place], updates[used], used = front, place, used + 1
        for indptr, indices, _, _, first in terms:
            for row in order[pivots[front] : later]:
                for entry in range(np.uint64(indptr[row]), np.uint64(indptr[row + 1])):
                    other = position[np.uint64(first + indices[entry])]
                    if other >= later and seen[other] != front:
                        seen[other], updates[used], used = front, other, used + 1
        updates[starts[front] : used].sort()
        starts[front + 1] = used
    return starts, updates[: starts[-1]].copy()


@numba.njit(cache=True)
def _family(parents: Array) -> tuple[Array, Array]:
    """Return the `children` and the `parity` of fronts, whose last is the root."""
    children, parity = np.full((len(parents), 2), NONE), np.zeros(len(parents), np.int64)
    for front in range(len(parents) - 2, -1, -1):
        parent = parents[front]
        children[parent, int(children[parent, 0] != NONE)] = front
        parity[front] = 1 - parity[parent]
    return children, parity


def _term(matrix: Sparse, weight: float = 1.0, first: int = 0) -> tuple[Any, ...]:
    indptr, indices = (np.asarray(each, np.int32) for each in (matrix.indptr, matrix.indices))
    return indptr, indices, matrix.data, float(weight), int(first)


class Dissection:
    """The order of elimination. The constructor and `plan` are collective.

    Args:
        dofs: The unknowns.
        stiffness, mass: This rank's parts of K and M, as CSR matrices.
        free: The mask of the local unknowns that take part.
        x: The position of each local node. Its components are consecutive unknowns.
        components: Their number.
    """

    def __init__(
        self,
        dofs: LocalIndex,
        stiffness: Sparse,
        mass: Sparse,
        free: Array,
        x: Array,
        components: int,
    ) -> None:
        self.dofs = dofs
        self.stiffness = stiffness
        self.mass = mass
        here = (np.diff(stiffness.indptr) > 0) | (np.diff(mass.indptr) > 0)
        here[: dofs.owned] = True
        ranks = dofs.with_ghosts(dofs.summed(1.0 * here))
        #: The unknowns that several ranks have, and a box around this rank's nodes.
        self.shared = np.flatnonzero(free & here & (ranks > 1))
        self.box = (x.min(axis=0), x.max(axis=0)) if len(x) else np.zeros((2, x.shape[1]))

        alone = free & here & (ranks == 1)
        nodes = np.flatnonzero(alone.reshape(-1, components).any(axis=1))
        rows, node_of = unrolled(nodes[:, None], components), np.full(dofs.size, -1, np.int32)
        node_of[rows] = np.arange(len(nodes))[:, None]
        graph = _graph((_term(stiffness), _term(mass)), node_of, rows)
        whole, leaf = np.array([0, len(nodes)]), max(4, _LEAF // components)
        order, parts = dissect(*graph, np.ascontiguousarray(x[nodes]), whole, leaf)
        firsts, parents = parts[::-1].T
        self._children, self._parity = _family(len(parts) - 1 - parents)
        rows = rows[order]
        self._order = rows[alone[rows]]
        self._pivots = offsets_of(alone[rows].sum(axis=1))[np.append(firsts, len(nodes))]

    def plan(self, loads: Sparse) -> "Plan":
        """Plan the elimination with this rank's part of F, as a CSR matrix."""
        size, count = loads.shape
        order = np.concatenate([self._order, self.shared, size + np.arange(count)])
        position = np.full(size + count, -1, dtype=np.int32)
        position[order] = np.arange(len(order))
        terms = _term(self.stiffness), _term(self.mass), _term(loads, first=size)
        updates = Ragged(*_updates(terms, position, self._order, self._children, self._pivots))
        fronts = planned(position, _NO_CELLS, self._children, self._parity, self._pivots, updates)
        return Plan(self, loads, fronts)


class Plan:
    """The fronts for some loads. The constructor and `factor` are collective.

    Attributes:
        nbytes: The memory that a factor and its making take on the rank that needs most.
        flops: The operations that it takes on the busiest rank.
    """

    def __init__(self, dissection: Dissection, loads: Sparse, fronts: Fronts) -> None:
        self.dofs = dofs = dissection.dofs
        self.count = loads.shape[1]
        self.fronts = fronts
        self.shared = dissection.shared
        self._matrices = dissection.stiffness, dissection.mass, loads
        #: What this rank leaves: the shared unknowns, and then the loads that reach it.
        self._reached = distinct(loads.indices).astype(np.int64)
        self._left = np.append(self.shared, dofs.size + self._reached)

        numbers = dofs.numbers()[self.shared]
        cells = dofs.comm.gather((numbers, self._reached, dissection.box))
        #: On rank 0: the fronts of what all ranks leave, and where each rank's shared unknowns are.
        self.top: Fronts | None = None
        self.places: list[Array] = []
        if cells is not None and dofs.comm.size > 1:
            every = distinct(np.concatenate([cell[0] for cell in cells]))
            self.places = [np.searchsorted(every, cell[0]) for cell in cells]
            rows = [
                np.append(at, len(every) + c[1]) for at, c in zip(self.places, cells, strict=True)
            ]
            index = Ragged(offsets_of(np.array([len(each) for each in rows])), np.concatenate(rows))
            lower, upper = (np.array([cell[2][end] for cell in cells], float) for end in (0, 1))
            margin = 1e-6 * (upper - lower).max()  # a rank may have one node, or none
            self.top = analyse(lower, upper + margin, index, len(every), len(every) + self.count)
        costs = np.sum([_costs(each) for each in (fronts, self.top) if each], axis=0)
        dofs.comm.Allreduce(MPI.IN_PLACE, costs, op=MPI.MAX)
        self.nbytes, self.flops = costs.tolist()

    def factor(self, shift: float, *, keep: bool) -> "Factor":
        """Eliminate K - σM for σ = `shift`. Only a factor that is kept can solve."""
        comm, (stiffness, mass, loads) = self.dofs.comm, self._matrices
        terms = _term(stiffness), _term(mass, -shift), _term(loads, first=self.dofs.size)
        no_cells = np.empty(0), _NO_CELLS.offsets
        own, negative, left = _eliminated(self.fronts, no_cells, terms, keep)
        top, schur = None, None
        if comm.size == 1:
            schur = _on(self.fronts, left, self.dofs.size + np.arange(self.count))
        elif cells := pkl5.Intracomm(comm).gather(self._cell(left, shift)):
            assert self.top is not None
            entries = np.concatenate([cell.ravel() for cell in cells])
            starts = offsets_of(np.array([cell.size for cell in cells]))
            top, more, left = _eliminated(self.top, (entries, starts), NO_TERMS, keep)
            negative = -1 if min(negative, more) < 0 else negative + more
            schur = _on(self.top, left, self.top.pivots[-1] + np.arange(self.count))
        if total(comm, negative < 0):
            raise SolverError("The factorisation of the fine matrix has met a zero pivot.")
        return Factor(self, own, top, comm.allreduce(negative), None if schur is None else -schur)

    def _cell(self, left: Array, shift: float) -> Array:
        """Complete what the fronts leave with the entries that no pivot's row has."""
        stiffness, mass, loads = (each[self.shared] for each in self._matrices)
        cell, count = _on(self.fronts, left, self._left), len(self.shared)
        among = (stiffness - shift * mass)[:, self.shared]
        cell[:count, :count] += (among + among.T).toarray() / 2  # only the ranks' sum is symmetric
        cell[count:, :count] += loads[:, self._reached].T.toarray()
        return np.tril(cell) + np.tril(cell, -1).T


def _costs(fronts: Fronts) -> Array:
    own, others = np.diff(fronts.pivots) * 1.0, np.diff(fronts.starts) * 1.0
    numbers = fronts.panels[-1] + 2 * fronts.stack[-1] + 3 * others[-1] ** 2
    return np.array([8 * numbers, (own**3 / 3 + own * others * (own + others)).sum()])


def _eliminated(
    fronts: Fronts, cells: tuple[Array, Array], terms: Terms, keep: bool
) -> tuple[Array, int, Array]:
    """Return the factor, the number of negative pivots or -1, and the `remainder`."""
    factor = np.empty(fronts.panels[-1] if keep else np.diff(fronts.panels).max())
    stacks = np.empty((2, fronts.stack[-1]))
    negative = factorise(fronts, cells, terms, (factor, stacks), True, blas.scratch())
    return factor, negative, remainder(fronts, stacks)


def _on(fronts: Fronts, left: Array, unknowns: Array) -> Array:
    """Pad the `remainder` with zeros to some ascending unknowns."""
    if len(left) == len(unknowns):
        return left
    at = np.searchsorted(unknowns, fronts.order[fronts.updates[fronts.starts[-2] :]])
    padded = np.zeros((len(unknowns),) * 2)
    padded[np.ix_(at, at)] = left
    return padded


class Forward(NamedTuple):
    """The forward substitution for some loads ℓ: this rank's, that of rank 0, and Fᵀ A⁻¹ ℓ."""

    own: Array
    top: Array | None
    reactions: Array


@dataclass(frozen=True)
class Factor:
    """The factor of A = K - σM. Its methods are collective, and need a positive A.

    Attributes:
        negative: The number of A's negative eigenvalues.
        flexibility: On rank 0, the lower triangle of Fᵀ A⁻¹ F.
    """

    plan: Plan
    own: Array
    top: Array | None
    negative: int
    flexibility: Array | None

    def solve(self, load: Array) -> Array:
        """Return the values A⁻¹ ℓ, for this rank's part of loads."""
        x, y, reactions = self.forward(load)
        return self._completed(x, y, 0 * reactions, loaded=True)

    def forward(self, load: Array) -> Forward:
        """Take the first half of that."""
        plan, dofs, y = self.plan, self.plan.dofs, None
        x = np.zeros((dofs.size + plan.count, load.shape[1]))
        x[: dofs.size] = load
        dofs.summed_in_place(x[: dofs.size])
        x[dofs.owned :] = 0.0
        sweep(plan.fronts, self.own, x, True, False, blas.scratch())
        parts = pkl5.Intracomm(dofs.comm).gather(x[plan.shared]) if dofs.comm.size > 1 else None
        if parts and plan.top is not None and self.top is not None:
            y = np.zeros((len(plan.top.order), x.shape[1]))
            for at, part in zip(plan.places, parts, strict=True):
                y[at] += part
            sweep(plan.top, self.top, y, True, False, blas.scratch())
            x[dofs.size :] += y[plan.top.pivots[-1] :]
        return Forward(x, y, -total(dofs.comm, x[dofs.size :]))

    def backward(self, forward: Forward, weights: Array) -> Array:
        """Return the values A⁻¹ (ℓ + F w)."""
        top = None if forward.top is None else forward.top.copy()
        return self._completed(forward.own.copy(), top, weights, loaded=True)

    def responses(self, weights: Array) -> Array:
        """Return the values A⁻¹ F w. The elimination has done the forward half of that."""
        x = np.empty((self.plan.dofs.size + self.plan.count, weights.shape[1]))
        y = self.plan.top and np.zeros((len(self.plan.top.order), weights.shape[1]))
        return self._completed(x, y, weights, loaded=False)

    def _completed(self, x: Array, y: Array | None, weights: Array, *, loaded: bool) -> Array:
        """Solve for the shared unknowns on rank 0, and substitute backwards."""
        plan, dofs, ints, found = self.plan, self.plan.dofs, blas.scratch(), None
        x[dofs.size :] = -weights
        if y is not None and plan.top is not None and self.top is not None:
            y[plan.top.pivots[-1] :] = -weights
            sweep(plan.top, self.top, y, False, False, ints)
            found = [y[at] for at in plan.places]
        if dofs.comm.size > 1:
            x[plan.shared] = pkl5.Intracomm(dofs.comm).scatter(found)
        sweep(plan.fronts, self.own, x, False, not loaded, ints)
        x[plan.fronts.position < 0] = 0.0
        x[dofs.owned : dofs.size] = dofs.at_ghosts(x[: dofs.owned])
        return x[: dofs.size]
