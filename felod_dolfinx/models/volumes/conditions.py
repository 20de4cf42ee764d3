"""A user's conditions as terms of the network, on faces, in cells and along lines."""

import dataclasses
import functools
import numbers
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import scipy.ndimage

from felod_dolfinx.models.volumes.network import Term
from felod_dolfinx.problem.boundary import (
    OWN_TERMS,
    SIDES,
    Condition,
    Conductance,
    FixedFlux,
    FixedValue,
    check_boundary,
    crossing_line,
    given_of,
    is_wall,
    no_active_cell,
    segments_of,
)
from felod_dolfinx.problem.coverage import Cover, covered, held_cells, in_boxes, in_tolerance
from felod_dolfinx.problem.grid import Grid
from felod_dolfinx.problem.inputs import FieldLike
from felod_dolfinx.problem.sampling import call_at, from_raster
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.exceptions import InputError, place, require_choice, suggestion, warn


def sampled(field: FieldLike, x: Array, bounds: Array, name: str) -> Array:
    """Evaluate a number, a function of x or a Grid at rows of coordinates; no data is zero."""
    points = np.pad(x, ((0, 0), (0, 3 - x.shape[1]))).T
    if isinstance(field, Grid) and not field.diagonal:
        grid = field.in_dimension(x.shape[1])
        values = np.where(grid.active, grid.values, 0.0).ravel()[grid.cells_at(points, bounds)]
    elif callable(field):
        values = call_at(field, points, name).ravel() * 1.0 if len(x) else np.empty(0)
    elif isinstance(field, numbers.Real) and not isinstance(field, bool):
        values = np.full(len(x), float(field))
    else:
        raise InputError(f"The {name} must be a number, a function of x or a scalar Grid.")
    if len(values) != len(x) or not np.isfinite(values).all():
        raise InputError(f"The {name} must be one finite number at each point. Correct it.")
    return values


def has_data(field: FieldLike, x: Array, bounds: Array) -> Array:
    """Tell at which rows of coordinates a field is known."""
    if not isinstance(field, Grid):
        return np.ones(len(x), dtype=bool)
    grid = field.in_dimension(x.shape[1])
    return grid.active.ravel()[grid.cells_at(x.T, bounds)]  # type: ignore[no-any-return]


def levels_at(field: FieldLike, x: Array, bounds: Array, name: str) -> Array:
    """Evaluate a field that must have data at all these rows of coordinates."""
    if isinstance(field, Grid) and not has_data(field, x, bounds).all():
        return from_raster(MPI.COMM_SELF, field, x, bounds, name, needed=True)
    return sampled(field, x, bounds, name)


def midpoints_of(faces: Sequence[Array]) -> Array:
    """Return the midpoints of the cells between some faces along each axis, in rows."""
    centres = [(each[1:] + each[:-1]) / 2 for each in faces]
    return np.stack(np.meshgrid(*centres, indexing="ij"), axis=-1).reshape(-1, len(faces))


def widths_of(faces: Sequence[Array]) -> Array:
    """Return their widths, indexed as the grid."""
    return np.stack(np.meshgrid(*map(np.diff, faces), indexing="ij"), axis=-1)


def cuts_of(faces: Sequence[Array], start: Array, end: Array) -> Array:
    """Return where a segment meets the planes of the faces, from 0 to 1."""
    along = np.flatnonzero(end != start).tolist()
    cuts = np.concatenate([(faces[a] - start[a]) / (end - start)[a] for a in along])
    return np.unique(np.append(cuts.clip(0, 1).round(12), [0, 1]))


class Sites(NamedTuple):
    """Where a condition acts: cells, points and sizes; on faces, also their sides and shares."""

    cells: Array
    x: Array
    sizes: Array
    sides: Array
    shares: Array

    def only(self, chosen: Array) -> "Sites":
        """Return some of them."""
        return Sites(*(column[chosen] for column in self))

    def cut(self, cover: Cover) -> "Sites":
        """Return what a region has of them."""
        some = self.only(cover.pieces)
        return some._replace(x=cover.centres, sizes=some.sizes * cover.shares, shares=cover.shares)


class Conditions:
    """Makes the terms, with no resistance yet between a face and its cell's centre."""

    def __init__(
        self, grid: Grid, boundary: Mapping[str, Condition], inner: Mapping[str, Condition]
    ) -> None:
        assert grid.bounds is not None
        self._grid, self._bounds, self._dim = grid, grid.bounds, len(grid.shape)
        self._faces = grid.edges(grid.bounds)
        self._made = list[tuple[Term, Condition, Sites]]()
        self._add_boundary(boundary)
        self.boundary_names = [term.name for term in self.terms]
        self.flux_names = [t.name for t, given, _ in self._made if isinstance(given, FixedFlux)]
        self.inner_names = list(inner)
        for name, condition in inner.items():
            taken = (*SIDES, *OWN_TERMS, *boundary)
            if not isinstance(condition, FixedValue | Conductance) or name in taken:
                raise InputError(f"inner.{name} needs a name of its own, and a value or a level.")
            if not self._add_inner(name, condition):
                raise no_active_cell(f"inner.{name}")
        vars(self).pop("_boxes", None)

    @property
    def terms(self) -> list[Term]:
        """The terms."""
        return [term for term, _, _ in self._made]

    def values_with(self, fields: Mapping[str, FieldLike]) -> list[dict[str, Array]]:
        """Return for each term the attributes that other values, fluxes or levels change."""
        for name in fields:
            require_choice("boundary", name, [*self.boundary_names, *self.inner_names])
        return [
            self._values(term.name, kind, fields[term.name], sites) if term.name in fields else {}
            for term, kind, sites in self._made
        ]

    @functools.cached_property
    def _boxes(self) -> tuple[Array, Array]:
        return midpoints_of(self._faces), widths_of(self._faces).reshape(-1, self._dim)

    def _values(self, name: str, kind: Condition, field: FieldLike, at: Sites) -> dict[str, Array]:
        values = levels_at(field, at.x, self._bounds, f"value of {name}")
        return (
            {"inflows": -values * at.sizes} if isinstance(kind, FixedFlux) else {"levels": values}
        )

    def _add(self, name: str, condition: Condition, sites: Sites, *, on_faces: bool) -> int:
        """Make a term of the sites that are active and have data. Return their number."""
        sites, given = sites.only(self._grid.active.flat[sites.cells]), given_of(condition)
        if isinstance(condition, Conductance) or not on_faces:
            fields = given, getattr(condition, "conductance", 0.0)
            sites = sites.only(np.all([has_data(f, sites.x, self._bounds) for f in fields], axis=0))
        own: Array | None = 0 * sites.sizes
        if isinstance(condition, Conductance):
            label = f"conductance of {name}"
            own = sites.sizes * sampled(condition.conductance, sites.x, self._bounds, label)
            if (own < 0).any():
                raise InputError(f"The {label} is negative at {place(sites.x[own.argmin()])}.")
        elif isinstance(condition, FixedValue):
            own = np.inf * sites.sizes if on_faces else None
        term = Term(name, sites.cells, own, sides=sites.sides if on_faces else None)
        values = self._values(name, condition, given, sites)
        term = dataclasses.replace(term, shares=sites.shares).with_values(values)
        self._made.append((term, condition, sites))
        return len(sites.cells)

    def _marks(self, name: str, condition: Condition, x: Array) -> Array:
        if not callable(condition.where):
            raise InputError(f"{name}: with finite volumes, `where` must be a marker function.")
        return sampled(condition.where, x, self._bounds, f"marker of {name}") > 0

    # Faces ---------------------------------------------------------------------------------------

    def _faces_of(self, cells: Array, sides: Array) -> Sites:
        (axes, ends), rows = np.divmod(sides, 2), np.arange(len(cells))
        x, widths = (each[cells] for each in self._boxes)
        for axis, faces in enumerate(self._faces):
            at = np.unravel_index(cells[axes == axis], self._grid.shape)[axis]
            x[axes == axis, axis] = faces[at + ends[axes == axis]]
        return Sites(cells, x, widths.prod(axis=1) / widths[rows, axes], sides, 1.0 + 0 * rows)

    def _cover_faces(self, name: str, condition: Condition, faces: Sites) -> Cover:
        """Return a marker's share of faces. One that has no area picks them by their centres."""
        across = np.arange(self._dim) == faces.sides[:, None] // 2
        marks = functools.partial(self._marks, name, condition)
        place = in_boxes(faces.x, self._boxes[1][faces.cells] * ~across)
        pieces, shares, centres = covered(MPI.COMM_SELF, marks, faces.x, place, self._dim)
        if len(pieces) == 0:
            pieces = np.flatnonzero(marks(faces.x))
            return Cover(pieces, np.ones(len(pieces)), faces.x[pieces])
        normals = across[pieces] * (2.0 * (faces.sides[pieces, None] % 2) - 1)
        kept = (shares == 1) | ~in_tolerance(normals, shares * faces.sizes[pieces])
        return Cover(pieces[kept], shares[kept], centres[kept])

    def _river(self, name: str, condition: Condition) -> Sites | None:
        """Return the inner faces in the planes where a marker holds, if it holds on no cell."""
        numbers, found = np.arange(self._grid.active.size).reshape(self._grid.shape), []
        for axis in range(self._dim):
            cells = np.delete(numbers, -1, axis).ravel()
            faces = self._faces_of(cells, 0 * cells + 2 * axis + 1)
            chosen = self._marks(name, condition, faces.x).reshape(
                np.delete(numbers, -1, axis).shape
            )
            plane = np.ones([1 if other == axis else 3 for other in range(self._dim)], dtype=bool)
            found.append(faces.only(scipy.ndimage.binary_dilation(chosen, plane).ravel()))
        faces = Sites(*map(np.concatenate, zip(*found, strict=True)))
        if len(faces.cells) == 0 or self._marks(name, condition, self._boxes[0]).any():
            return None
        return faces.cut(self._cover_faces(name, condition, faces))

    def _add_boundary(self, conditions: Mapping[str, Condition]) -> None:
        default, names = check_boundary(conditions), SIDES[: 2 * self._dim]
        numbers = np.arange(self._grid.active.size).reshape(self._grid.shape)
        rims = [numbers.take(-(side % 2), side // 2).ravel() for side in range(len(names))]
        faces = self._faces_of(np.concatenate(rims), np.arange(len(rims)).repeat([*map(len, rims)]))
        claims, rivers = dict[str, Cover](), dict[str, Sites]()
        for name, condition in conditions.items():
            if name in OWN_TERMS:
                raise InputError(f"boundary.{name} needs another name: the balance has that term.")
            if condition.where is not None:
                cover = self._cover_faces(name, condition, faces)
                if cover.shares.max(initial=0.0) < 0.5 and not isinstance(condition, FixedFlux):
                    if (river := self._river(name, condition)) is not None:
                        rivers[name] = river
                        continue
                    if len(sides := np.unique(faces.sides[cover.pieces])) > len(set(sides // 2)):
                        raise crossing_line(f"boundary.{name}")
                claims[name] = cover
            elif name in names:
                at = np.flatnonzero(faces.sides == names.index(name))
                claims[name] = Cover(at, np.ones(len(at)), faces.x[at])
            elif name != "default":
                raise InputError(f"boundary.{name} needs `where`. {suggestion(name, names)}")
        self.river_names = list(rivers)
        claims, left = _without_overlaps(claims, len(faces.cells))
        for name, cover in claims.items():
            count = self._add(name, conditions[name], faces.cut(cover), on_faces=True)
            if not (count or is_wall(conditions[name])):
                raise no_active_cell(f"boundary.{name}")
        for name, river in rivers.items():
            if not self._add(name, conditions[name], self._from_active(river), on_faces=True):
                raise no_active_cell(f"boundary.{name}")
        counts = []
        for side, name in enumerate(names):
            if len(at := np.flatnonzero((faces.sides == side) & (left > 1e-3))):
                rest = faces.cut(Cover(at, left[at], faces.x[at]))
                own = "default" if name in conditions else name
                counts.append(self._add(own, default, rest, on_faces=True))
        if counts and not (any(counts) or is_wall(default)) and "default" in conditions:
            raise no_active_cell("boundary.default")

    def _from_active(self, faces: Sites) -> Sites:
        """Give upper inner faces to the cell above them, where the one below is inactive."""
        strides = np.cumprod([1, *self._grid.shape[:0:-1]])[::-1]
        moved = ~self._grid.active.flat[faces.cells]
        cells = faces.cells + moved * strides[faces.sides // 2]
        return faces._replace(cells=cells, sides=faces.sides - moved)

    # Cells and lines -----------------------------------------------------------------------------

    def _grown(self, cells: Array) -> Array:
        grown = scipy.ndimage.maximum_filter(cells.reshape(self._grid.shape), size=3)
        return grown.ravel()  # type: ignore[no-any-return]

    def _add_inner(self, name: str, condition: FixedValue | Conductance) -> int:
        if condition.along is not None:
            return self._add_lines(name, condition)
        x, widths = self._boxes
        cells = np.arange(len(x))
        sites = Sites(cells, x, widths.prod(axis=1), 0 * cells, np.ones(len(x)))
        if condition.where is not None:
            marks = functools.partial(self._marks, name, condition)
            cover = covered(MPI.COMM_SELF, marks, x, in_boxes(x, widths), self._dim, self._grown)
            if isinstance(condition, FixedValue) or len(cover.pieces) == 0:
                sites = sites.only(held_cells(cover, marks(x), self._grown))
            else:
                sites = sites.cut(cover)
            if len(sites.cells) == 0:
                raise InputError(
                    f"inner.{name} holds no part of a cell. Give a line's points as `along`."
                )
        return self._add(name, condition, sites, on_faces=False)

    def _add_lines(self, name: str, condition: FixedValue | Conductance) -> int:
        """Cut lines at the faces. In 2D, a piece that lies in an inner face acts through it."""
        pieces = [np.empty((0, 2, self._dim))]
        for start, end in segments_of(name, condition, self._dim):
            points = start + np.outer(cuts_of(self._faces, start, end), end - start)
            pieces.append(np.stack([points[:-1], points[1:]], axis=1))
        ends, slack = np.concatenate(pieces), 1e-10 * np.ptp(self._bounds, axis=0)
        x, lengths = ends.mean(axis=1), np.linalg.norm(ends[:, 1] - ends[:, 0], axis=1)
        inside = ((x > self._bounds[0] - slack) & (x < self._bounds[1] + slack)).all(axis=1)
        inside &= lengths > 10 * slack.max()
        x, lengths = x[inside].clip(*self._bounds), lengths[inside]
        cells = self._grid.cells_at((x - 100 * slack).clip(*self._bounds).T, self._bounds)
        centres, widths = (each[cells] for each in self._boxes)
        offsets = (x - centres) / widths
        axes, rows = np.abs(offsets).argmax(axis=1), np.arange(len(x))
        on_face = (np.abs(offsets[rows, axes]) > 0.5 - 1e-7) & (self._dim == 2)
        sides = 2 * axes + (offsets[rows, axes] > 0)
        sites = Sites(cells, x, lengths, sides, lengths / widths[rows, (axes + 1) % self._dim])
        on_rim = np.abs(x - self._bounds[sides % 2])[rows, axes] < 100 * slack[axes]
        faces = zip(
            self._from_active(sites.only(on_face & ~on_rim)),
            sites.only(on_face & on_rim),
            strict=True,
        )
        count = self._add(name, condition, Sites(*map(np.concatenate, faces)), on_faces=True)
        return count + self._add(name, condition, sites.only(~on_face), on_faces=False)


def _without_overlaps(claims: dict[str, Cover], count: int) -> tuple[dict[str, Cover], Array]:
    """Return the parts' shares of the faces, and what they leave. A whole face prevails."""
    owners, left, kept = np.full(count, -1), np.ones(count), {}
    for number, cover in enumerate(claims.values()):
        owners[cover.pieces[cover.shares == 1]] = number
    for number, (name, cover) in enumerate(claims.items()):
        lost = ~np.isin(owners[cover.pieces], (-1, number))
        kept[name] = Cover(*(column[~lost] for column in cover))
        left[kept[name].pieces] -= kept[name].shares
        if lost.all() or (cover.shares[lost] == 1).any() or (left < -0.01).any():
            raise InputError(f"boundary.{name} holds no face, or overlaps another part.")
        if lost.any():
            other = list(claims)[owners[cover.pieces[lost][0]]]
            warn(f"boundary.{name} reaches into boundary.{other}, which prevails.")
    return kept, left
