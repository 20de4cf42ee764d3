"""A diffusion problem on a rectilinear grid, for finite volumes."""

import copy
import numbers
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Self

from mpi4py import MPI

import numpy as np

from felod_dolfinx.mesh.locate import checked_points
from felod_dolfinx.mesh.regions import RegionLike
from felod_dolfinx.models.volumes.network import Bore, Network, Term, harmonic_links, peaceman_index
from felod_dolfinx.models.volumes.regions import GridCells
from felod_dolfinx.problem.boundary import (
    OWN_TERMS,
    SIDES,
    Condition,
    Conductance,
    FixedFlux,
    FixedValue,
)
from felod_dolfinx.problem.diffusion import checked_wells
from felod_dolfinx.problem.grid import Grid
from felod_dolfinx.problem.inputs import FieldLike
from felod_dolfinx.problem.sampling import call_at
from felod_dolfinx.problem.well import Well
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.exceptions import InputError, place, suggestion
from felod_dolfinx.runtime.parallel import own_communicator


def sampled(field: FieldLike, x: Array, bounds: Array, name: str) -> Array:
    """Evaluate a number, a function of x or a Grid at rows of coordinates."""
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


def midpoints_of(faces: Sequence[Array]) -> Array:
    """Return the midpoints of the cells between some faces along each axis, in rows."""
    centres = [(each[1:] + each[:-1]) / 2 for each in faces]
    return np.stack(np.meshgrid(*centres, indexing="ij"), axis=-1).reshape(-1, len(faces))


def diagonal_at(coefficient: FieldLike, x: Array, bounds: Array) -> tuple[Array, Array]:
    """Return a coefficient's diagonal at rows of coordinates, and the mask of the active ones."""
    dim, columns, active = x.shape[1], [], np.ones(len(x), dtype=bool)
    for part in coefficient if isinstance(coefficient, list | tuple) else [coefficient]:
        if isinstance(part, Grid):
            grid = part.in_dimension(dim)
            at = grid.cells_at(x.T, bounds)
            columns += list(grid.values.reshape(grid.active.size, -1)[at].T)
            active &= grid.active.ravel()[at]
        elif callable(part) and len(x):
            columns += list(call_at(part, np.pad(x, ((0, 0), (0, 3 - dim))).T, "coefficient").T)
        elif not isinstance(part, list | tuple):
            columns.append(sampled(part, x, bounds, "coefficient"))
    if len(columns) not in (1, dim):
        raise InputError("coefficient: two-point fluxes take a scalar or a diagonal, not a tensor.")
    return np.column_stack(columns * (dim // len(columns))) * 1.0, active


class VolumeProblem:
    """The problem -∇·(A∇u) = f with two-point fluxes between the cells of a grid.

    Args:
        coefficient: A scalar or diagonal `Grid` with `bounds`. Its cells are the finite volumes.
        source: f: a number, a function of x or a `Grid`.
        wells: Points in 2D and lines in 3D. Each acts at the centres of the cells that it meets.
        boundary: `FixedValue`, `FixedFlux` or `Conductance` by name, as for `DiffusionProblem`.
            A `where` marks the faces' midpoints. The rest of the boundary has the value zero.
        inner: `FixedValue` or `Conductance` on the cells that its `where` marks, by name, as for
            rivers. With no `where` it holds everywhere, as leakage does.
        comm: The ranks. Each must be given the same.

    Attributes:
        coefficient: The grid.
        wells: The wells, as a tuple.
    """

    network: Network
    #: What only a deck has; see `DeckProblem`.
    units: Mapping[str, str] | None = None
    names: Sequence[str] = ()
    heads: Mapping[str, float] = {}
    signs: Mapping[str, int] = {}
    cell_heads: Array | float = 0.0
    capacity: FieldLike | None = None
    initial: FieldLike | None = None

    def __init__(
        self,
        coefficient: Grid,
        source: FieldLike = 0.0,
        *,
        wells: Iterable[Well] = (),
        boundary: Mapping[str, Condition] | None = None,
        inner: Mapping[str, Condition] | None = None,
        comm: MPI.Comm = MPI.COMM_WORLD,
    ) -> None:
        self._set_grid(coefficient, comm)
        self.wells = checked_wells(self.comm, wells)
        active, volumes = coefficient.active, self._sizes().prod(axis=-1)
        #: The terms, with no resistance yet between the boundary and the cells' centres.
        self._terms = self._boundary_terms(dict(boundary or {}))
        for name, condition in (inner or {}).items():
            if not isinstance(condition, FixedValue | Conductance) or name in (
                *SIDES,
                *OWN_TERMS,
                *(boundary or {}),
            ):
                raise InputError(f"inner.{name} needs a name of its own, and a value or a level.")
            cells = np.flatnonzero(active.ravel() & self._marked(condition, self.midpoints, name))
            if len(cells) == 0:
                raise InputError(f"inner.{name} holds no midpoint of an active cell.")
            x = self.midpoints[cells]
            self._terms.append(self._term(name, condition, cells, x, volumes.flat[cells]))
        self._inflows = volumes * self.on_cells(source, "source")
        self.network = self._connected()

    def _sizes(self) -> Array:
        return np.stack(np.meshgrid(*map(np.diff, self.faces), indexing="ij"), axis=-1)

    def _connected(self) -> Network:
        """Make all that depends on the coefficient."""
        k, sizes = self.diagonal_values(), self._sizes()
        volumes = sizes.prod(axis=-1)
        # From a cell's centre to its face, t = k · area / (width / 2).
        half, terms = 2 * k * volumes[..., None] / sizes**2, []
        for term in self._terms:
            if term.sides is not None and term.conductances is not None:
                behind = half.reshape(-1, self.dim)[term.cells, term.sides // 2]
                with np.errstate(divide="ignore"):
                    term = replace(term, conductances=1 / (1 / term.conductances + 1 / behind))
            terms.append(term)
        bores = [self._bore(well, k, sizes) for well in self.wells]
        links = harmonic_links(half, half)
        return Network(
            self.faces, self.coefficient.active, volumes, links, bores, terms, self._inflows
        )

    def with_coefficient(self, coefficient: FieldLike, *, within: RegionLike = None) -> Self:
        """Return the same problem with another coefficient in the same active cells. Collective.

        Args:
            coefficient: A scalar or diagonal `Grid`, a number, a function of x, or a list of those
                for the axes. It is taken at the cells' midpoints.
            within: A `Region` or a marker function. The old coefficient stays in all other cells.
        """
        old, cells = self.coefficient, self.coefficient.active.ravel()
        if within is not None:
            cells = cells & GridCells(self, np.arange(len(cells))).select(within)
        new, active = diagonal_at(coefficient, self.midpoints[cells], self.bounds)
        if not active.all():
            raise InputError("The new coefficient has other inactive cells. Make a new problem.")
        values = self.diagonal_values()
        values.reshape(-1, self.dim)[cells] = new
        other = copy.copy(self)
        other.coefficient = Grid(
            values, diagonal=True, widths=old.widths, active=old.active, bounds=self.bounds
        )
        other.diagonal_values()  # refuses what is not positive
        other.network = other._connected()
        other.wells = other.network.wells
        return other

    def _set_grid(self, grid: Grid, comm: MPI.Comm) -> None:
        if not isinstance(grid, Grid) or grid.bounds is None:
            raise InputError("Finite volumes need a Grid with `bounds` as the coefficient.")
        self.coefficient = grid
        self.comm = own_communicator(comm)
        self.bounds = grid.bounds
        self.dim = len(grid.shape)
        self.faces = grid.edges(grid.bounds)

    def diagonal_values(self) -> Array:
        """Return A's diagonal in each cell, zero where inactive."""
        grid = self.coefficient
        values = grid.values if grid.diagonal else grid.values[..., None].repeat(self.dim, axis=-1)
        values = np.where(grid.active[..., None], values, 0.0)
        good = ((values >= 0) & (values < 1e150)).all(axis=-1) & (
            values.any(axis=-1) | ~grid.active
        )
        if not (good.all() and grid.active.any()):
            raise InputError(
                f"The coefficient is not positive at {place(self.midpoints[good.argmin()])}. "
                "Correct it, or make that cell inactive."
            )
        return values

    @property
    def midpoints(self) -> Array:
        """The midpoints of all cells, in rows."""
        return midpoints_of(self.faces)

    def on_cells(self, field: FieldLike, name: str) -> Array:
        """Evaluate a scalar field in all cells."""
        return sampled(field, self.midpoints, self.bounds, name).reshape(self.coefficient.shape)

    def cells_at(self, points: Iterable[object], name: str) -> Array:
        """Return the flat index of the cell at each point; on a face, that of the upper cell."""
        x = checked_points(self.dim, points, name)
        margin = 1e-12 * np.ptp(self.bounds, axis=0)
        outside = ((x < self.bounds[0] - margin) | (x > self.bounds[1] + margin)).any(axis=1)
        if outside.any():
            raise InputError(f"{name} at {place(x[outside][0])} is outside the domain. Move it.")
        inside = np.clip(x, self.bounds[0] + margin, self.bounds[1] - margin)
        return self.coefficient.cells_at(inside.T, self.bounds)

    def nodes_at(self, probes: Iterable[object]) -> Array:
        """Return the node of the cell at each probe."""
        nodes = self.network.node_of[self.cells_at(probes, "The probe")]
        if (nodes < 0).any():
            raise InputError(f"Probe {nodes.argmin() + 1} lies in an inactive cell. Move it.")
        return nodes

    def _marked(self, condition: Condition, x: Array, name: str) -> Array:
        if condition.where is None:
            return np.ones(len(x), dtype=bool)
        if not callable(condition.where):
            raise InputError(f"{name}: with finite volumes, `where` must be a marker function.")
        return sampled(condition.where, x, self.bounds, f"marker of {name}") > 0

    def _term(
        self,
        name: str,
        condition: Condition,
        cells: Array,
        x: Array,
        sizes: Array,
        sides: Array | None = None,
    ) -> Term:
        """Make the term of cells, or of their faces on some `sides`, by places and sizes."""
        given = condition.level if isinstance(condition, Conductance) else condition.value
        values = sampled(given, x, self.bounds, name)
        if isinstance(condition, FixedFlux):
            return Term(name, cells, 0 * sizes, 0.0, -values * sizes, sides)
        if isinstance(condition, FixedValue):
            return Term(name, cells, None if sides is None else np.inf * sizes, values, 0.0, sides)
        own = sizes * sampled(condition.conductance, x, self.bounds, f"conductance of {name}")
        if (own < 0).any():
            raise InputError(f"The conductance of {name} is negative at {place(x[own.argmin()])}.")
        return Term(name, cells, own, values, 0.0, sides)

    def _boundary_terms(self, conditions: dict[str, Condition]) -> list[Term]:
        grid, sides, columns = self.coefficient, SIDES[: 2 * self.dim], []
        if not all(
            isinstance(c, FixedValue | FixedFlux | Conductance) for c in conditions.values()
        ):
            raise InputError("boundary must map names to FixedValue, FixedFlux or Conductance.")
        numbers, midpoints = np.arange(grid.active.size).reshape(grid.shape), self.midpoints
        widths = self._sizes().reshape(-1, self.dim)
        for side in range(len(sides)):
            axis, end = divmod(side, 2)
            cells = numbers.take(-end, axis).ravel()
            x = midpoints[cells]
            x[:, axis] = self.bounds[end, axis]
            areas = widths[cells].prod(axis=1) / widths[cells, axis]
            columns.append((cells, x, areas, 0 * cells + side))
        faces = [np.concatenate(column) for column in zip(*columns, strict=True)]
        side_of = faces[3]
        default, left, terms = conditions.pop("default", FixedValue()), side_of >= 0, []
        for name in [*conditions, *(side for side in sides if side not in conditions)]:
            condition = conditions.get(name, default)
            if name in OWN_TERMS:
                raise InputError(f"boundary.{name} needs another name: the balance has that term.")
            if name not in conditions:
                chosen = left & (side_of == sides.index(name))
            elif condition.where is not None:
                chosen = self._marked(condition, faces[1], name)
            elif name in sides:
                chosen = side_of == sides.index(name)
            else:
                raise InputError(f"boundary.{name} needs `where`. {suggestion(name, sides)}")
            if name in conditions and (not chosen.any() or (chosen & ~left).any()):
                raise InputError(f"boundary.{name} holds no face, or overlaps another part.")
            left = left & ~chosen
            if chosen.any():
                chosen = chosen & grid.active.flat[faces[0]]
                terms.append(self._term(name, condition, *(each[chosen] for each in faces)))
        return terms

    def cells_along(self, well: Well) -> tuple[Array, Array, Array]:
        """Cut a well at the faces; return its cells, the cuts from 0 to 1, and its whole vector."""
        label = f"Well '{well.name}'"
        if self.dim == 2 and not (well.interval or well.end):
            return self.cells_at([well.position], label), np.arange(2.0), np.array([0.0, 0.0, 1.0])
        if self.dim == 2 or (len(well.position) == 3 and well.end is None):
            raise InputError(f"{label}: finite volumes take a point in 2D, and a line in 3D.")
        ends = [(*well.position, z) for z in well.interval or self.bounds[:, 2]]
        start, end = np.array([well.position, well.end] if well.end else ends)
        self.cells_at([start, end], label)
        along = np.flatnonzero(end != start)
        cuts = np.concatenate([(self.faces[a] - start[a]) / (end - start)[a] for a in along])
        cuts = np.unique(np.append(cuts.clip(0, 1).round(12), [0, 1]))
        cells = self.cells_at(start + np.outer(cuts[1:] + cuts[:-1], end - start) / 2, label)
        return cells, cuts, end - start

    def _bore(self, well: Well, k: Array, sizes: Array) -> Bore:
        """Find a well's index in each of its cells. Its projections' indices add in squares."""
        cells, cuts, vector = self.cells_along(well)
        lengths = np.outer(np.diff(cuts), np.abs(vector))
        along = np.column_stack([cuts[:-1], cuts[1:]]) * np.linalg.norm(vector) * (self.dim == 3)
        k, sizes = (each.reshape(-1, self.dim)[cells] for each in (k, sizes))
        squares = np.zeros(len(cells))
        for axis in np.flatnonzero(lengths.any(axis=0)):
            across = [other for other in range(3) if other != axis]
            index = peaceman_index(k[:, across], sizes[:, across], well.radius, well.skin)
            if not (np.isfinite(index) & (index >= 0)).all():
                raise InputError(
                    f"Well '{well.name}': its radius times exp(-skin) exceeds Peaceman's r₀, a "
                    "fifth of its cell's width. Use wider cells, or P1."
                )
            squares += (index * lengths[:, axis]) ** 2
        is_open = squares > 0
        return Bore(well, cells[is_open], np.sqrt(squares[is_open]), along[is_open])
