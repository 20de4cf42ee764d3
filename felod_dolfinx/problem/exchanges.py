"""Leakage, and conductances on boundaries, lines and cells: an outflow of c (u - level).

A fixed value that the coarse facets cannot hold is such a term too, with a very large c.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from felod_dolfinx.mesh import simplex
from felod_dolfinx.mesh.fine import FineMesh
from felod_dolfinx.mesh.locate import cells_meeting
from felod_dolfinx.mesh.regions import RegionLike, marked, marked_points, select_cells
from felod_dolfinx.problem.boundary import Conductance, FixedValue, off_the_facets, segments_of
from felod_dolfinx.problem.coefficient import as_tensors
from felod_dolfinx.problem.coverage import (
    Coverage,
    Marks,
    covered,
    held_cells,
    in_simplices,
    strips,
)
from felod_dolfinx.problem.functions import Points
from felod_dolfinx.problem.inputs import FieldLike
from felod_dolfinx.problem.parts import BoundaryPart
from felod_dolfinx.problem.sampling import on_cells, scalar_at
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.exceptions import InputError
from felod_dolfinx.runtime.parallel import on_all_ranks, total

#: The c that fixes a value, over the conductance of the cell.
_STIFF = 1e6


@dataclass(frozen=True)
class Exchange:
    """A term that is lumped at the corners of some owned fine cells.

    Attributes:
        name: Its name in the water balance.
        cells: The cells. One may occur several times.
        weights: The conductance at each of their corners.
        levels: The level at each of their corners, or one for all, in rows.
        sites: Where the level is taken in each cell, in rows; None for a fixed value.
        is_thin: Whether it lies on facets or lines, so that the flux jumps or leaves there.
        facets: For a fixed value on the boundary, the corner opposite each cell's facet.
        kinks: For a river that runs between the nodes, the rows of `_kinks`.
    """

    name: str
    cells: Array
    weights: Array
    levels: Array
    sites: Array | None
    is_thin: bool = True
    facets: Array | None = None
    kinks: Array | None = None

    def weights_in(self, rows: Array, dim: int) -> Array:
        """Return the conductances, in series with the rock between a river and the nodes."""
        if self.kinks is None:
            return self.weights
        normals, tensors = self.kinks[:, 1:], as_tensors(rows[self.cells], dim)
        across = np.einsum("ci,cij,cj->c", normals, tensors, normals)
        return self.weights / (1 + self.kinks[:, :1] / across[:, None])  # type: ignore[no-any-return]

    def with_level(self, mesh: FineMesh, field: FieldLike, active: Array | None) -> "Exchange":
        """Return it with another level, which needs data wherever the term acts. Collective."""
        acts, name = self.weights > 0, f"level of {self.name}"
        acts &= True if active is None else active[self.cells, None]
        if self.sites is None:
            levels = np.zeros(acts.shape)
            levels[acts] = scalar_at(mesh, field, mesh.x[mesh.cells[self.cells][acts]], name)
            return replace(self, levels=levels)
        values, known = _sampled(mesh, field, self.cells, self.sites, name)
        if total(mesh.comm, (acts.any(axis=1) & ~known).any()):
            raise InputError(f"The {name} has no data in some of its cells. Fill them.")
        return replace(self, levels=values[:, None])


def _sampled(
    mesh: FineMesh, field: FieldLike, cells: Array, x: Array, name: str
) -> tuple[Array, Array]:
    """Return a field's values, with zero where it has no data; and the mask of the others."""
    values, known = on_cells(mesh, field, Points(cells, mesh.topology.points(x)), name)
    known = np.ones(len(cells), dtype=bool) if known is None else known
    if total(mesh.comm, values.shape[1] > 1 or not np.isfinite(values[known]).all()):
        raise InputError(f"The {name} must be one finite number at each point.")
    return np.where(known, values[:, 0], 0.0), known


def _conducting(
    mesh: FineMesh,
    name: str,
    given: Conductance,
    cells: Array,
    x: Array,
    sizes: Array,
    kinks: Array | None = None,
) -> Exchange:
    """Sample a conductance at sites, given the corners' shares of the sizes. Collective."""
    conductances, known = _sampled(mesh, given.conductance, cells, x, f"conductance of {name}")
    if total(mesh.comm, (conductances < 0).any()):
        raise InputError(f"The conductance of {name} is negative somewhere. Correct it.")
    levels, has_level = _sampled(mesh, given.level, cells, x, f"level of {name}")
    kept, weights = known & has_level, conductances[:, None] * sizes
    if kinks is not None:
        kinks = np.column_stack([conductances * kinks[:, 0], kinks[:, 1:]])[kept]
    return Exchange(name, cells[kept], weights[kept], levels[kept, None], x[kept], kinks=kinks)


def _kinks(corners: Array, centres: Array, normals: Array, widths: Array | float = 0.0) -> Array:
    """Return in rows r and the normal n, where r / (n·An) is a resistance that P1 lacks.

    A unit inflow along a straight river gives the head -|d| / (2 n·An) at the distance d. P1 has
    this at the nodes, and cuts off its kink between them. A strip has a third of its width as the
    mean |d| between its own points.
    """
    distances = np.abs(np.einsum("cid,cd->ci", corners - centres[:, None], normals))
    interpolated = (simplex.barycentric(corners, centres) * distances).sum(axis=1)
    return np.column_stack([np.maximum(interpolated - widths / 3, 0.0) / 2, normals])


def _stiff(mesh: FineMesh, name: str, cells: Array, corners: Array, rows: Array) -> Exchange:
    """Tie a mask of some cells' corners to a level of zero, given the rows of A."""
    lengths = mesh.volumes[cells] ** (1 - 2 / mesh.dim)
    weights = (_STIFF * lengths * np.abs(rows[cells]).max(axis=1))[:, None] * corners
    return Exchange(name, cells, weights, 0 * weights, None)


def on_facets(mesh: FineMesh, part: BoundaryPart) -> Exchange:
    """Sample a part's conductance. Each side of an inner line takes half of it. Collective."""
    assert isinstance(part.condition, Conductance)
    facets = part.fine_facets(mesh)
    shares = (np.arange(mesh.dim + 1) != facets.opposite[:, None]) / mesh.dim / (1 + part.is_inner)
    sizes = facets.areas(mesh)[:, None] * shares
    return _conducting(mesh, part.name, part.condition, facets.cells, facets.centres, sizes)


def on_cut_facets(mesh: FineMesh, part: BoundaryPart, rows: Array) -> Exchange:
    """Fix the fine facets of which a part has half, on the coarse ones that it cuts. Collective."""
    assert part.cut is not None
    # A marked part keeps one facet at least.
    has_enough = part.facets.any() or part.condition.where is None
    largest = max(mesh.comm.allgather(part.cut.shares.max(initial=1.0 * has_enough)))
    facets = part.cut.only(part.cut.shares >= min(0.5, largest))
    corners = np.arange(mesh.dim + 1) != facets.opposite[:, None]
    stiff = _stiff(mesh, part.name, facets.cells, corners, rows)
    return replace(stiff, facets=None if part.is_inner else facets.opposite)


def _grown(mesh: FineMesh, chosen: Array) -> Array:
    cells = mesh.cells[: mesh.cell_index.owned]
    return mesh.at_same_vertex(cells[chosen])[cells].any(axis=1)  # type: ignore[no-any-return]


def _marks(mesh: FineMesh, name: str, where: Callable[[Array], Array]) -> Marks:
    return lambda x: marked_points(where, mesh.topology.points(x), f"inner.{name}")


def _cover(mesh: FineMesh, name: str, where: RegionLike) -> tuple[Coverage, Array]:
    """Return a region's share of the owned cells, and the mask of those whose centre it has."""
    owned, centres, label = mesh.cell_index.owned, mesh.midpoints[: mesh.dim].T, f"inner.{name}"
    if where is None:
        chosen = np.ones(owned, dtype=bool)
    elif callable(where):
        chosen = marked(mesh.topology, where, centres, label)
        cover = covered(
            mesh.comm,
            _marks(mesh, name, where),
            centres,
            in_simplices(lambda cells: mesh.x[mesh.cells[cells]]),
            mesh.dim,
            lambda cells: _grown(mesh, cells),
        )
        if total(mesh.comm, len(cover.pieces)):  # or else the marker picks cells by their centres
            return cover, chosen
    elif mesh.has_jumps:
        chosen = select_cells(mesh.topology, where)[mesh.parent[:owned]]
    else:
        raise InputError(f"{label}: on a given fine mesh, `where` must be a marker function.")
    if not total(mesh.comm, chosen.any()):
        raise off_the_facets(label, "holds no part of a cell")
    return Coverage(np.flatnonzero(chosen), np.ones(chosen.sum()), centres[chosen]), chosen


def cells_where(mesh: FineMesh, name: str, where: RegionLike) -> Array:
    """Return the owned fine cells in which a region fixes the value. Collective."""
    return held_cells(*_cover(mesh, name, where), lambda cells: _grown(mesh, cells))


def in_cells(mesh: FineMesh, name: str, given: Conductance) -> Exchange:
    """Sample a conductance per volume. A cell's share acts at its own centre. Collective."""
    (cells, shares, centres), _ = _cover(mesh, name, given.where)
    weights, cut = np.full((len(cells), mesh.dim + 1), 1 / (mesh.dim + 1)), shares < 1
    weights[cut] = simplex.barycentric(mesh.x[mesh.cells[cells[cut]]], centres[cut])
    sizes = (shares * mesh.volumes[cells])[:, None] * weights
    kinks = None
    if total(mesh.comm, cut.any()):
        # A cut cell with no corner in the region holds a strip, whose c per length is c · width.
        kinks, marks = (
            np.tile(np.eye(mesh.dim + 1)[1], (len(cells), 1)),
            _marks(mesh, name, given.where),
        )
        with on_all_ranks(mesh.comm):
            corners = mesh.x[mesh.cells[cells[cut]]]
            is_strip = ~marks(corners.reshape(-1, mesh.dim)).reshape(-1, mesh.dim + 1).any(axis=1)
            place, rows = in_simplices(corners.__getitem__), np.flatnonzero(cut)[is_strip]
            normals, widths = strips(marks, place, np.flatnonzero(is_strip), mesh.dim)
        kinks[rows] = _kinks(corners[is_strip], centres[rows], normals, widths)
        kinks[rows, 0] *= widths
    return replace(_conducting(mesh, name, given, cells, centres, sizes, kinks), is_thin=False)


def _crossed(mesh: FineMesh, segments: Array, active: Array | None) -> tuple[Array, Array, Array]:
    """Cut segments at the owned active cells; return those, the pieces' ends and their lengths.

    A piece on a facet is shared among the cells around it. Collective.
    """
    lengths = np.linalg.norm(segments[:, 1] - segments[:, 0], axis=1)
    found = [(np.empty(0, dtype=int), np.empty((0, 2, mesh.dim)), np.empty((0, 2)))]
    for (start, end), length, before in zip(segments, lengths, lengths.cumsum(), strict=True):
        met = cells_meeting(mesh, start, end)
        met = met if active is None else met[active[met]]
        cuts = np.column_stack(simplex.clip(mesh.x[mesh.cells[met]], start, end))
        found.append((met, start + cuts[..., None] * (end - start), before + (cuts - 1) * length))
    cells, ends, spans = map(np.concatenate, zip(*found, strict=True))

    # A piece's length is ∫ ds / n(s), where n(s) pieces hold the point s of the line.
    all_spans = np.concatenate(mesh.comm.allgather(spans))
    order = np.argsort(all_spans.ravel(), kind="stable")
    places, counts = all_spans.ravel()[order], np.cumsum(1 - 2 * (order % 2))
    sums = np.append(0.0, np.cumsum(np.diff(places) / np.maximum(counts[:-1], 1)))
    own = np.diff(sums[np.searchsorted(places, spans)], axis=1)[:, 0]
    kept = own > 1e-6 * mesh.volumes[cells] ** (1 / mesh.dim)
    return cells[kept], ends[kept], own[kept]


def on_lines(
    mesh: FineMesh, name: str, given: Conductance | FixedValue, rows: Array, active: Array | None
) -> Exchange:
    """Sample a conductance per length, or tie the nodes nearest to the lines. Collective."""
    cells, ends, lengths = _crossed(mesh, segments_of(name, given, mesh.dim), active)
    corners = mesh.x[mesh.cells[cells]]
    weights = np.array([simplex.barycentric(corners, ends[:, end]) for end in range(2)])
    if isinstance(given, FixedValue):
        nearest = weights > weights.max(axis=2, keepdims=True) - 1e-6
        return _stiff(mesh, name, cells, nearest.any(axis=0), rows)
    sizes = lengths[:, None] * weights.mean(axis=0).clip(0, 1)
    centres, kinks = ends.mean(axis=1), None
    if mesh.dim == 2:
        normals = (ends[:, 1] - ends[:, 0]) @ [[0, 1], [-1, 0]]
        kinks = _kinks(corners, centres, normals / np.linalg.norm(normals, axis=1, keepdims=True))
    return _conducting(mesh, name, given, cells, centres, sizes, kinks)
