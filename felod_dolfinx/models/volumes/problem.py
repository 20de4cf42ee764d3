"""A diffusion problem on a rectilinear grid, for finite volumes."""

import numbers
from collections.abc import Iterable, Mapping
from typing import Any

from mpi4py import MPI

import numpy as np

from felod_dolfinx.models.volumes.network import Bore, Network, Term, harmonic_links, peaceman_index
from felod_dolfinx.problem.boundary import OWN_TERMS, SIDES, Conductance, FixedFlux, FixedValue
from felod_dolfinx.problem.diffusion import checked_wells
from felod_dolfinx.problem.grid import Grid
from felod_dolfinx.problem.sampling import call_at
from felod_dolfinx.problem.well import Well
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.exceptions import InputError, place, require_point, suggestion
from felod_dolfinx.runtime.parallel import own_communicator


def sampled(field: Any, x: Array, bounds: Array, name: str) -> Array:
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

    def __init__(
        self,
        coefficient: Grid,
        source: Any = 0.0,
        *,
        wells: Iterable[Well] = (),
        boundary: Mapping[str, Any] | None = None,
        inner: Mapping[str, Any] | None = None,
        comm: MPI.Comm = MPI.COMM_WORLD,
    ) -> None:
        self._set_grid(coefficient, comm)
        self.wells, active = checked_wells(self.comm, wells), coefficient.active
        self._sizes = np.stack(np.meshgrid(*map(np.diff, self.faces), indexing="ij"), axis=-1)
        self._k = self.diagonal_values()
        volumes = self._sizes.prod(axis=-1)
        # From a cell's centre to its face, t = k · area / (width / 2).
        self._half = 2 * self._k * volumes[..., None] / self._sizes**2
        terms = self._boundary_terms(dict(boundary or {}))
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
            terms.append(
                self._term(name, condition, cells, self.midpoints[cells], volumes.flat[cells])
            )
        bores, inflows = [self._bore(well) for well in self.wells], self.on_cells(source, "source")
        links = harmonic_links(self._half, self._half)
        self.network = Network(self.faces, active, volumes, links, bores, terms, volumes * inflows)
        del self._sizes, self._k, self._half

    def _set_grid(self, grid: Grid, comm: MPI.Comm) -> None:
        if not isinstance(grid, Grid) or grid.bounds is None:
            raise InputError("Finite volumes need a Grid with `bounds` as the coefficient.")
        self.coefficient, self.comm, self.bounds = grid, own_communicator(comm), grid.bounds
        self.dim, self.faces = len(grid.shape), grid.edges(grid.bounds)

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
        centres = [(faces[1:] + faces[:-1]) / 2 for faces in self.faces]
        return np.stack(np.meshgrid(*centres, indexing="ij"), axis=-1).reshape(-1, self.dim)

    def on_cells(self, field: Any, name: str) -> Array:
        """Evaluate a scalar field in all cells."""
        return sampled(field, self.midpoints, self.bounds, name).reshape(self.coefficient.shape)

    def cells_at(self, points: Iterable[Any], name: str) -> Array:
        """Return the flat index of the cell at each point; on a face, that of the upper cell."""
        x = np.array([require_point(name, p, (self.dim,)) for p in points]).reshape(-1, self.dim)
        margin = 1e-12 * np.ptp(self.bounds, axis=0)
        outside = ((x < self.bounds[0] - margin) | (x > self.bounds[1] + margin)).any(axis=1)
        if outside.any():
            raise InputError(f"{name} at {place(x[outside][0])} is outside the domain. Move it.")
        inside = np.clip(x, self.bounds[0] + margin, self.bounds[1] - margin)
        return self.coefficient.cells_at(inside.T, self.bounds)

    def _marked(self, condition: Any, x: Array, name: str) -> Array:
        if condition.where is None:
            return np.ones(len(x), dtype=bool)
        if not callable(condition.where):
            raise InputError(f"{name}: with finite volumes, `where` must be a marker function.")
        return sampled(condition.where, x, self.bounds, f"marker of {name}") > 0

    def _term(
        self, name: str, condition: Any, cells: Array, x: Array, sizes: Array, half: Any = None
    ) -> Term:
        """Make the term of cells, or of faces, which lie behind the conductances `half`."""
        is_boundary, given = half is not None, getattr(condition, "level", None)
        values = sampled(condition.value if given is None else given, x, self.bounds, name)
        if isinstance(condition, FixedFlux):
            return Term(name, cells, 0.0, 0.0, -values * sizes, is_boundary)
        if isinstance(condition, FixedValue):
            return Term(name, cells, half, values, 0.0, is_boundary)
        own = sizes * sampled(condition.conductance, x, self.bounds, f"conductance of {name}")
        if (own < 0).any():
            raise InputError(f"The conductance of {name} is negative at {place(x[own.argmin()])}.")
        if is_boundary:
            own = np.divide(own * half, own + half, out=0 * own, where=own > 0)
        return Term(name, cells, own, values, 0.0, is_boundary)

    def _boundary_terms(self, conditions: dict[str, Any]) -> list[Term]:
        grid, sides, columns = self.coefficient, SIDES[: 2 * self.dim], []
        if not all(
            isinstance(c, FixedValue | FixedFlux | Conductance) for c in conditions.values()
        ):
            raise InputError("boundary must map names to FixedValue, FixedFlux or Conductance.")
        numbers, midpoints = np.arange(grid.active.size).reshape(grid.shape), self.midpoints
        for side in range(len(sides)):
            axis, end = divmod(side, 2)
            cells = numbers.take(-end, axis).ravel()
            x, sizes = midpoints[cells], self._sizes.reshape(-1, self.dim)[cells]
            x[:, axis], half = self.bounds[end, axis], self._half[..., axis].flat[cells]
            columns.append((0 * cells + side, cells, x, sizes.prod(axis=1) / sizes[:, axis], half))
        side_of, *faces = map(np.concatenate, zip(*columns, strict=True))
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

    def _bore(self, well: Well) -> Bore:
        """Cut a well at the faces. In a cell, its projections' indices add in squares."""
        label, lengths = f"Well '{well.name}'", np.array([[0.0, 0.0, 1.0]])
        if self.dim == 2 and not (well.interval or well.end):
            cells = self.cells_at([well.position], label)
        elif self.dim == 2 or (len(well.position) == 3 and well.end is None):
            raise InputError(f"{label}: finite volumes take a point in 2D, and a line in 3D.")
        else:
            ends = [(*well.position, z) for z in well.interval or self.bounds[:, 2]]
            start, end = np.array([well.position, well.end] if well.end else ends)
            self.cells_at([start, end], label)
            along = np.flatnonzero(end != start)
            cuts = np.concatenate([(self.faces[a] - start[a]) / (end - start)[a] for a in along])
            cuts = np.unique(np.append(cuts.clip(0, 1).round(12), [0, 1]))
            cells = self.cells_at(start + np.outer(cuts[1:] + cuts[:-1], end - start) / 2, label)
            lengths = np.outer(np.diff(cuts), np.abs(end - start))
        k, sizes = (each.reshape(-1, self.dim)[cells] for each in (self._k, self._sizes))
        squares = np.zeros(len(cells))
        for axis in np.flatnonzero(lengths.any(axis=0)):
            across = [other for other in range(3) if other != axis]
            index = peaceman_index(k[:, across], sizes[:, across], well.radius, well.skin)
            if not (np.isfinite(index) & (index >= 0)).all():
                raise InputError(
                    f"{label}: its radius times exp(-skin) exceeds Peaceman's r₀, a fifth of its "
                    "cell's width. Use wider cells, or P1."
                )
            squares += (index * lengths[:, axis]) ** 2
        return Bore(well, cells[squares > 0], np.sqrt(squares[squares > 0]))
