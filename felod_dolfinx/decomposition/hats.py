"""The coarse hats of a grid at the positions of fine unknowns."""

from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from felod_dolfinx.decomposition.coarse_grid import CoarseGrid
from felod_dolfinx.decomposition.partition import Partition
from felod_dolfinx.runtime.arrays import Array, Sparse, distinct, offsets_of
from felod_dolfinx.runtime.indexing import LocalIndex, Ragged
from felod_dolfinx.runtime.parallel import from_root, on_all_ranks

#: A hat is dropped if less than this share of its square is independent of the others.
_DEPENDENT = 1e-7
#: With more hats than this, only those that are small are tested for that.
_ALL_TESTED = 20_000
#: Where a hat is higher, its vertex is.
_TIP = 1 - 1e-8


@dataclass(frozen=True)
class Hats:
    """One hat for each component and each connected part of a vertex's support.

    Attributes:
        values: The sparse matrix of the local unknowns by the hats.
        vertex_of: The vertex of each hat.
        of_cells: The hats that are not zero in each coarse cell, ascending.
        vertices: The incidence of coarse cells and vertices.
        names: The grid's vertex of each hat, and its component.
        places: The coordinates of that vertex.
        left_out: The values of the hats at fixed vertices, if those are no coarse functions.
        tips: The sparse matrix from the owned unknowns to the values at those vertices.
    """

    values: Any
    vertex_of: Array
    of_cells: Ragged
    vertices: Any
    names: Array
    places: Array
    left_out: Any
    tips: Any


def _gathered(comm: MPI.Comm, rows: Array, columns: Array, width: int) -> tuple[Array, Array]:
    """Return all ranks' distinct pairs, ascending."""
    names = distinct(rows.astype(np.int64) * width + columns)
    return np.divmod(distinct(np.concatenate(comm.allgather(names))), width)


def _independent(comm: MPI.Comm, values: Sparse) -> Array:
    """Return the mask of the columns to keep, given each rank's own rows."""
    parts = comm.gather(values.T @ values)

    def choose() -> Array:
        gram = scipy.sparse.csr_array(sum(parts or []))
        squares = gram.diagonal()
        kept = squares > 0
        small = squares < (0.4 * np.median(squares[kept]) if kept.sum() > _ALL_TESTED else np.inf)
        tested = np.flatnonzero(kept & small)
        if len(tested):
            scale = scipy.sparse.diags_array(squares[tested] ** -0.5)
            matrix = scale @ gram[tested][:, tested] @ scale
            matrix = (matrix + 1e-13 * scipy.sparse.eye_array(len(tested))).tocsc()
            factor = scipy.sparse.linalg.splu(
                matrix, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True}
            )
            kept[tested] = factor.U.diagonal()[factor.perm_c] > _DEPENDENT
        return kept

    return from_root(comm, choose)


def hats_of(
    partition: Partition,
    grid: CoarseGrid,
    dofs: LocalIndex,
    nodes: tuple[Array, Ragged],
    free: Array,
    fixed: Array,
    places: Array,
) -> Hats:
    """Evaluate the hats, split them across slits, and drop those that depend on others. Collective.

    Args:
        partition: The coarse cells.
        grid: Their grid.
        dofs: The unknowns of this rank's coarse cells.
        nodes: Those cells, and the local unknowns of each.
        free: The local unknowns at which the hats are not set to zero.
        fixed: Those at which a hat's vertex may not lie, as in the paper's V_H.
        places: For each local unknown, its coordinates, and last its component.
    """
    comm, (owned, members) = dofs.comm, nodes
    with on_all_ranks(comm):
        vertices, values = grid.hats_at(places[free, :-1])
        at_fixed, heights = grid.hats_at(places[fixed, :-1])
    counts, reaching = np.zeros(dofs.size, dtype=np.int32), values != 0
    counts[free], vertices, values = reaching.sum(axis=1), vertices[reaching], values[reaching]
    starts = offsets_of(counts).astype(np.int32)
    component = places[:, -1].astype(np.int32)
    components, width = max(comm.allgather(component.max(initial=0))) + 1, grid.vertices.max() + 1

    # A cell has the vertices at its corners, and those whose hats its ragged rim reaches into.
    membership = members.incidence(dofs.size)
    reach = scipy.sparse.csr_array((values != 0, vertices, starts), (dofs.size, width))
    reached, corners = (membership @ reach).tocoo(), grid.vertices[partition.boxes]
    at_corners = np.arange(len(partition)).repeat(corners.shape[1]), corners.ravel()
    cells, names = _gathered(
        comm,
        np.append(owned[reached.row], at_corners[0]),
        np.append(reached.col, at_corners[1]),
        width,
    )
    parts, count = partition.split_vertices(cells, names)
    table = scipy.sparse.csr_array((parts + 1, (cells, names)), (len(partition), width))

    def part_at(cell: Array, vertex: Array) -> Array:
        return table[cell, vertex] - 1 if len(cell) else cell  # type: ignore[no-any-return]

    any_cell = np.zeros(dofs.size, dtype=np.int32)
    any_cell[members.values] = owned[members.rows]
    columns = part_at(any_cell.repeat(counts), vertices) * components + component.repeat(counts)
    matrix = scipy.sparse.csr_array((values, columns, starts), (dofs.size, count * components))

    # The hats whose tip is a fixed unknown are left out.
    rows, corner = np.nonzero((heights > _TIP) & (fixed < dofs.owned)[:, None])
    tips = part_at(any_cell[fixed[rows]], at_fixed[rows, corner])
    rows, tips = fixed[rows][tips >= 0], (tips * components + component[fixed[rows]])[tips >= 0]
    out, repeats = np.unique(np.concatenate(comm.allgather(tips)), return_counts=True)
    tips, others = np.searchsorted(out, tips), np.setdiff1d(np.arange(count * components), out)
    means = scipy.sparse.csr_array((1 / repeats[tips], (tips, rows)), (len(out), dofs.owned))
    kept = others[_independent(comm, matrix[: dofs.owned, others])]

    # Number the hats in the order of their first cells.
    present = (membership @ matrix.astype(bool))[:, kept].tocoo()
    in_cell, hat = _gathered(comm, owned[present.row], present.col, max(1, len(kept)))
    order = np.argsort(np.unique(hat, return_index=True)[1])
    in_cell, hat = np.divmod(
        np.sort(in_cell * max(1, len(kept)) + np.argsort(order)[hat]), max(1, len(kept))
    )
    spilled = ~np.isin(parts, part_at(*at_corners))  # a part that is at no corner of any cell
    rows = np.append(at_corners[0], cells[spilled])
    columns = np.append(part_at(*at_corners), parts[spilled])
    incidence = scipy.sparse.csr_array(
        (np.ones(len(rows), bool), (rows, columns)), (len(partition), count)
    )
    of_cells = Ragged.of_pairs(in_cell, hat, len(partition))
    kept, points, name_of = kept[order], np.empty((width, len(grid.axes))), np.empty(count, int)
    points[grid.vertices], name_of[parts] = grid.corners, names
    names = np.column_stack([name_of[kept // components], kept % components])
    rest = names, points[names[:, 0]], matrix[:, out], means
    return Hats(matrix[:, kept], kept // components, of_cells, incidence, *rest)
