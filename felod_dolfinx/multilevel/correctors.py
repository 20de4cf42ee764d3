"""The correctors on patches of half a layer.

For each coarse cell T and each hat v of its corners, this is (3.14) with one constraint for each
component. The corrector q and its multiplier μ solve

    a(q, w) + μ C w = a_T(v, w),        C q = Σ_i q_i / A_ii = 0,

for all w that vanish outside the patch. That weight leaves a stiff grain free to move as a whole,
and saves about one step in ten.

Only the assembled matrix is known, so a_T(v, ·) is split by its links: row i has A_ij (v_j - v_i)
for each link whose middle lies in T, and its row sum times v_i if the node does. A link, unlike an
element, resists a rotation, so a displacement first loses its mean rotation on T. Constants and
rigid motions then have no load, and stay in the space exactly.

The patches are 2H wide, so that those of every second cell tile the domain. In a uniform medium the
correctors of a linear function then nearly cancel, as they should.
"""

import itertools
from collections.abc import Iterator

from mpi4py import MPI

import numba
import numpy as np
import scipy.sparse

from felod_dolfinx.linalg.blocks import BlockMatrix
from felod_dolfinx.linalg.ksp import LinearSolver, petsc_matrix
from felod_dolfinx.linalg.options import SolverOptions
from felod_dolfinx.linalg.vectors import Rows, Size
from felod_dolfinx.multilevel.grid import NUDGE, LevelGrid
from felod_dolfinx.multilevel.skyline import SkylineFactor
from felod_dolfinx.runtime.arrays import Array, distinct, find, offsets_of
from felod_dolfinx.runtime.exceptions import IndefiniteError
from felod_dolfinx.runtime.indexing import LocalIndex, Ragged
from felod_dolfinx.runtime.parallel import bounding_box, exchange, on_all_ranks, owners_of, total

#: One KSP takes patches with about so many matrix entries together.
_BATCH = 500_000
#: The share by which a displacement's diagonal grows. Links leave a small moment on a stiff grain,
#: which would else turn it by as much as the contrast.
_SPRING = 1e-3
#: A neighbour beyond so many cells is tied to its node, as by a periodic condition.
_TIED = 2.0
#: The nodes of some patches, their slots, and their first rows in the patches' matrix.
type Members = tuple[Array, Array, Array]


# The right-hand sides ----------------------------------------------------------------------------


@numba.njit(cache=True, inline="always")
def _hats(axes: Size, scaled: Array, node: int, cell: Array, hats: Array) -> None:
    """Evaluate the polynomials that a cell's hats are on it."""
    hats[0] = 1.0
    for axis in range(len(axes)):
        within = scaled[node, axis] - cell[axis]
        for corner in range(1 << axis):
            hats[corner + (1 << axis)] = hats[corner] * within
            hats[corner] *= 1 - within


@numba.njit(cache=True, fastmath={"contract"})
def _add_loads(
    rows: Rows, size: Size, axes: Size, at: tuple[Array, ...], loads: Array, is_used: Array
) -> None:
    """Add a_T(v, ·) of each link, and mark the cells T that each node has links in."""
    (offsets, columns, data), (scaled, free, homes, last, widths, slopes) = rows, at
    n, dim, corners = len(size), len(axes), 1 << len(axes)
    (own, far), step, sums = np.empty((2, corners)), np.empty(dim), np.empty((n, n))
    cell, block, turned = np.empty(dim, np.int64), np.empty((n, n)), np.empty(corners)
    for node in range(len(loads)):
        sums[:] = 0.0
        # The links, and last the row sums.
        for entry in range(offsets[node], offsets[node + 1] + 1):
            is_link = entry < offsets[node + 1]
            other, slot, reach = columns[entry] if is_link else node, 0, 0.0
            for i in range(n * is_link):
                for j in range(n):
                    block[i, j] = data[n * (n * entry + i) + j] * free[other, j]
                    sums[i, j] += block[i, j]
            for axis in range(dim):
                away = scaled[other, axis] - scaled[node, axis]
                cell[axis] = min(int(scaled[node, axis] + away / 2 + NUDGE), last[axis])
                below, step[axis] = homes[node, axis] - cell[axis], away * widths[axis]
                slot, reach = (
                    slot + (below << axis if 0 <= below <= 1 else corners),
                    max(reach, abs(away)),
                )
            if slot >= corners or reach > _TIED:
                continue
            is_used[node, slot] = True
            _hats(axes, scaled, node, cell, own)
            if not is_link:
                for i in range(n):
                    for j in range(n):
                        for corner in range(corners):
                            loads[node, slot, i, j, corner] += sums[i, j] * own[corner]
                continue
            # The hat φ e_j with the mean gradient g turns by (e_j gᵀ - g e_jᵀ) / 2.
            _hats(axes, scaled, other, cell, far)
            for corner in range(corners):
                far[corner] -= own[corner]
                for axis in range(dim * (n == dim)):
                    far[corner] -= slopes[axis, corner] * step[axis] / 2
            for i in range(n):
                for corner in range(corners):
                    turned[corner] = 0.0
                    for axis in range(dim * (n == dim)):
                        turned[corner] += block[i, axis] * slopes[axis, corner] / 2
                for j in range(n):
                    for corner in range(corners):
                        term = block[i, j] * far[corner] + turned[corner] * step[j % dim]
                        loads[node, slot, i, j, corner] += term


def link_loads(grid: LevelGrid, matrix: BlockMatrix, free: Array, x: Array) -> tuple[Array, Array]:
    """Return a_T(v, ·) at the owned nodes, and the cell T of each that a node has. Collective.

    The loads are indexed by the node, the corner of T that is its home, its component, and the
    component and the corner of v.

    Args:
        grid: The coarse cells.
        matrix: A.
        free: The mask of the owned nodes' free unknowns.
        x: Their positions.
    """
    (count, dim), n, nodes = x.shape, free.shape[1], matrix.columns
    homes, corners = grid.homes_at(scaled := grid.scaled(x)), grid.steps(2)
    last = (grid.scaled(bounding_box(nodes.comm, x)[1]) - NUDGE).astype(np.int64)
    slopes = np.ascontiguousarray(((2 * corners - 1) / grid.widths).T) / 2 ** (dim - 1)
    at = nodes.with_ghosts(scaled), nodes.with_ghosts(free), homes, last, grid.widths, slopes
    loads, is_used = np.zeros((count, 2**dim, n, n, 2**dim)), np.zeros((count, 2**dim), bool)
    _add_loads(matrix.rows, matrix.size, (0,) * dim, at, loads, is_used)
    return loads, ((homes @ grid.strides)[:, None] - corners @ grid.strides)[is_used]


# The patches -------------------------------------------------------------------------------------


class Patches:
    """A rank's patches: those of the coarse cells in which it has the most loads.

    Args:
        grid: The coarse cells.
        fine: The numbering of the nodes.
        cells: The coarse cell of each of this rank's loads.
        x, lowest: The positions of the owned nodes, and the lower corner of their neighbours.
        keys: Their order.

    Attributes:
        nodes: The owned nodes, with the other nodes of those patches as ghosts.
        members: The local nodes of each patch, in their order.
        slots: For each of those, the corner of the cell that is its home.
        count: The number of patches on all ranks.
        crowding: The size of the patch that the mean member is in.

    Note:
        The constructor is collective.
    """

    def __init__(
        self, grid: LevelGrid, fine: LocalIndex, cells: Array, x: Array, lowest: Array, keys: Array
    ) -> None:
        comm, corners = fine.comm, grid.steps(2) @ grid.strides
        known, owners = _owners(comm, cells)
        homes = grid.homes_at(grid.scaled(x))
        # A node with a neighbour below its home lies on the rim of the patches that begin there.
        rims = (grid.homes_at(grid.scaled(lowest)) < homes) @ (1 << np.arange(x.shape[1]))
        table = np.column_stack([homes @ grid.strides, rims])
        ghosts = [fine.ghosts[:0]]
        if comm.size > 1:
            ranks = np.append(owners, comm.rank)[find(known, table[:, :1] - corners)]
            others = distinct(ranks[ranks != comm.rank]).tolist()
            sent = {to: fine.first + np.flatnonzero((ranks == to).any(axis=1)) for to in others}
            ghosts += exchange(comm, sent).values()
        self.nodes = LocalIndex(comm, fine.ranges, np.concatenate(ghosts))
        own = known[owners == comm.rank]
        order = np.argsort(self.nodes.places_by(keys)).astype(np.int32)
        homes, rims = self.nodes.with_ghosts(table)[order].T
        homes, home_of = np.unique(homes, return_inverse=True)
        patches = find(own, homes[:, None] - corners).astype(np.int32)[home_of]
        patches[rims[:, None] & ~np.arange(len(corners)) > 0] = -1
        offsets, nodes, self.slots = _by_patch(patches, order, len(own))
        self.members = Ragged(offsets, nodes)
        self.count = len(known)
        squares, members = total(comm, [(self.members.counts**2.0).sum(), len(nodes)])
        self.crowding = float(squares / max(members, 1))


def _owners(comm: MPI.Comm, cells: Array) -> tuple[Array, Array]:
    """Return all coarse cells that have loads, ascending, and the rank that has most of each."""
    parts = comm.allgather(np.unique(cells, return_counts=True))
    cells, counts = (np.concatenate(each) for each in zip(*parts, strict=True))
    order = np.lexsort((-counts, cells))
    known, first = np.unique(cells[order], return_index=True)
    return known, owners_of(offsets_of(np.array([len(part[0]) for part in parts])), order[first])


@numba.njit(cache=True)
def _by_patch(patches: Array, nodes: Array, count: int) -> tuple[Array, Array, Array]:
    """Turn the patches of each node into the offsets, the nodes and the slots of each patch."""
    ends = np.zeros(count + 2, np.int64)
    for patch in patches.ravel():
        ends[patch + 2] += patch >= 0
    ends = np.cumsum(ends)
    members, slots = np.empty(ends[-1], np.int32), np.empty(ends[-1], np.int8)
    for row, node in enumerate(nodes):
        for slot, patch in enumerate(patches[row]):
            if patch >= 0:
                members[ends[patch + 1]], slots[ends[patch + 1]] = node, slot
                ends[patch + 1] += 1
    return ends[:-1], members, slots


@numba.njit(cache=True)
def _saddle_points(
    rows: Rows,
    size: Size,
    weights: Array,
    starts: Array,
    members: Array,
    place: Array,
    room: int,
    spring: float,
) -> tuple[Array, Array, Array, Array]:
    """Return the CSR arrays of [[A, Cᵀ], [C, 0]] for some patches, and each member's first row.

    A fixed unknown has the weight zero. It gets a row of the identity, and so does a constraint on
    no free one. `place` has -1 for each node, and one entry more.
    """
    offsets, columns, data = rows
    n, count = len(size), starts[-1] - starts[0]
    ends = np.zeros(n * (count + len(starts) - 1) + 1, np.int32)
    indices, values, firsts = np.empty(room, np.int32), np.empty(room), np.empty(count, np.int32)
    row = used = 0
    for patch in range(len(starts) - 1):
        nodes, unit = members[starts[patch] : starts[patch + 1]], 0.0
        for p, node in enumerate(nodes):
            place[node] = firsts[starts[patch] - starts[0] + p] = row + n * p
            for i in range(n):
                unit = max(unit, weights[node, i])
        multipliers = row + n * len(nodes)
        # The rows of [A, Cᵀ]. An entry counts once `used` has moved past it.
        for node in nodes:
            for i in range(n):
                indices[used], values[used] = row, 1.0
                if weights[node, i] > 0:
                    for entry in range(offsets[node], offsets[node + 1]):
                        other = columns[entry]
                        for j in range(n * (place[other] >= 0)):
                            indices[used] = place[other] + j
                            values[used] = data[n * (n * entry + i) + j]
                            values[used] *= 1 + spring * (indices[used] == row)
                            used += (weights[other, j] > 0) & (values[used] != 0)
                    indices[used], values[used] = multipliers + i, weights[node, i] / unit
                used, row = used + 1, row + 1
                ends[row] = used
        # The rows of [C, 0].
        for i in range(n):
            for node in nodes:
                if weights[node, i] > 0:
                    indices[used], values[used] = place[node] + i, weights[node, i] / unit
                    used += 1
            indices[used], values[used] = row, 1.0 * (used == ends[row])
            used, row = used + 1, row + 1
            ends[row] = used
        for node in nodes:
            place[node] = -1
    return values[:used], indices[:used], ends, firsts


@numba.njit(cache=True)
def _gather(members: Members, free: Array, owned: Array, ghosts: Array, rhs: Array) -> None:
    """Put the members' loads into their rows. The ghosts' loads are in an array of their own."""
    nodes, slots, firsts = members
    for member, node in enumerate(nodes):
        loads, at = (owned, node) if node < len(owned) else (ghosts, node - len(owned))
        for i in range(free.shape[1]):
            for column in range(rhs.shape[1] * free[node, i]):
                rhs[firsts[member] + i, column] = loads[at, slots[member], i, column]


@numba.njit(cache=True)
def _subtract(members: Members, solved: Array, windows: Array) -> None:
    """Take the correctors from the functions of their cells' corners."""
    (nodes, slots, firsts), n = members, windows.shape[2]
    corners = solved.shape[1] // n
    for member, node in enumerate(nodes):
        for corner in range(corners):
            at, stride, axis = 0, 1, 0
            while stride < windows.shape[1]:
                at += stride * (1 + (corner >> axis & 1) - (slots[member] >> axis & 1))
                stride, axis = 3 * stride, axis + 1
            for i in range(n):
                for j in range(n):
                    windows[node, at, i, j] -= solved[firsts[member] + i, corners * j + corner]


def corrections(
    patches: Patches, matrix: BlockMatrix, free: Array, loads: Array, options: SolverOptions
) -> Array:
    """Return -Σ_T q_T(v) at each owned node, for the hats v of its window. Collective.

    Args:
        patches: This rank's.
        matrix: A, whose entries should be of size one.
        free: The mask of the owned nodes' free unknowns.
        loads: The `link_loads` at those nodes.
        options: Those of the patches' KSPs.
    """
    nodes, members = patches.nodes, patches.members
    _, corners, n, _, _ = loads.shape
    weights = nodes.with_ghosts(free / np.where(free, matrix.diagonal, 1.0))
    rows, free = matrix.among(nodes), weights > 0
    loads = loads.reshape(len(loads), corners, n, n * corners)
    ghost_loads = nodes.at_ghosts(loads)
    windows = np.zeros((nodes.size, 3 ** (corners.bit_length() - 1), n, n))
    place = np.full(nodes.size + 1, -1, dtype=np.int32)
    with on_all_ranks(nodes.comm):
        for starts, room in _batches(members, n * (n * np.diff(rows[0]) + 4)):
            *csr, firsts = _saddle_points(
                rows, matrix.size, weights, starts, members.values, place, room, _SPRING * (n > 1)
            )
            part = slice(starts[0], starts[-1])
            batch = members.values[part], patches.slots[part], firsts
            rhs = np.zeros((len(csr[2]) - 1, n * corners), order="F")
            _gather(batch, free, loads, ghost_loads, rhs)
            solver = _ksp(tuple(csr), firsts[:, None] + np.arange(n), options)
            _subtract(batch, solver.solve(rhs), windows)
    return nodes.summed_in_place(windows)


def _batches(members: Ragged, entries: Array) -> Iterator[tuple[Array, int]]:
    """Give the offsets of runs of patches, and the sum of their nodes' `entries`."""
    offsets = distinct(members.offsets)  # a patch may have no member
    before = offsets_of(entries[members.values])[offsets]
    cuts = np.searchsorted(before, np.arange(0, before[-1], _BATCH))
    for first, last in itertools.pairwise(distinct(np.append(cuts, len(offsets) - 1))):
        yield offsets[first : last + 1], before[last] - before[first]


def _ksp(arrays: tuple[Array, ...], unknowns: Array, options: SolverOptions) -> LinearSolver:
    """Set up the KSP of some patches, with a banded factor as its PC unless the user chose one."""
    matrix = scipy.sparse.csr_array(arrays, (len(arrays[2]) - 1,) * 2)
    held, factor = petsc_matrix(MPI.COMM_SELF, matrix), None
    if "pc_type" not in options.values:
        factor = SkylineFactor(matrix)
        if factor.negative[unknowns].any():
            raise IndefiniteError
    return LinearSolver(
        held, name="the patches", options=options, definite=False, preconditioner=factor
    )
