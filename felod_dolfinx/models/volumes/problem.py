"""A diffusion problem on a rectilinear grid, for finite volumes."""

import copy
from collections.abc import Iterable, Mapping, Sequence
from typing import Self

from mpi4py import MPI

import numpy as np

from felod_dolfinx.mesh.locate import checked_points
from felod_dolfinx.mesh.regions import RegionLike
from felod_dolfinx.models.volumes.conditions import Conditions
from felod_dolfinx.models.volumes.fields import cuts_of, midpoints_of, sampled, widths_of
from felod_dolfinx.models.volumes.leakage import Leakages, skin_of_leakage
from felod_dolfinx.models.volumes.network import (
    Bore,
    Network,
    Term,
    behind_faces,
    harmonic_links,
    peaceman_index,
)
from felod_dolfinx.models.volumes.probes import Probes
from felod_dolfinx.models.volumes.regions import GridCells
from felod_dolfinx.problem.boundary import Condition
from felod_dolfinx.problem.diffusion import checked_wells
from felod_dolfinx.problem.grid import Grid
from felod_dolfinx.problem.inputs import FieldLike
from felod_dolfinx.problem.sampling import call_at
from felod_dolfinx.problem.well import Well
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.environment import require_real_petsc
from felod_dolfinx.runtime.exceptions import InputError, place
from felod_dolfinx.runtime.parallel import on_all_ranks, own_communicator
from felod_dolfinx.wells.timeline import Timeline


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
            A `where` may also mark inner faces. The rest of the boundary has the value zero.
        inner: `FixedValue` or `Conductance` by name: in the region that its `where` marks, `along`
            lines, or else everywhere, as leakage.
        comm: The ranks. Each must be given the same.

    Attributes:
        coefficient: The grid.
        wells: The wells, as a tuple.
    """

    network: Network
    conditions: Conditions | None = None
    inner: Mapping[str, Condition] = {}
    river_names: Sequence[str] = ()
    #: What only a `Reservoir` has.
    units: Mapping[str, str] | None = None
    names: Sequence[str] = ()
    heads: Mapping[str, float] = {}
    signs: Mapping[str, int] = {}
    cell_heads: Array | float = 0.0
    timeline: Timeline | None = None
    #: u in each cell before anything flows, and what each stores. They set a level that is free.
    at_rest: tuple[Array, Array] | None = None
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
        with on_all_ranks(self.comm):
            self.conditions = Conditions(
                coefficient, {} if boundary is None else boundary, inner or {}
            )
        self.inner, self.river_names = dict(inner or {}), self.conditions.river_names
        self._inflows = widths_of(self.faces).prod(axis=-1) * self.on_cells(source, "source")
        self.network = self._connected()

    def _connected(self) -> Network:
        """Make all that depends on the coefficient."""
        assert self.conditions is not None
        k, sizes = self.diagonal_values(), widths_of(self.faces)
        volumes = sizes.prod(axis=-1)
        # From a cell's centre to its face, t = k · area / (width / 2).
        half, open_shares = 2 * k * volumes[..., None] / sizes**2, np.ones(k.shape)
        terms = [behind_faces(term, half, open_shares) for term in self.conditions.terms]
        leakages = Leakages(terms, half, volumes)
        bores = [self._bore(well, k, sizes, leakages) for well in self.wells]
        links = harmonic_links(half, open_shares)
        return Network(
            self.faces, self.coefficient.active, volumes, links, bores, terms, self._inflows
        )

    def terms_with(self, fields: Mapping[str, FieldLike]) -> list[Term]:
        """Return the network's terms with other values, fluxes or levels, by name."""
        if self.conditions is None:
            raise InputError("A deck has no named boundaries. Only its wells may vary in time.")
        with on_all_ranks(self.comm):
            pairs = zip(self.network.terms, self.conditions.values_with(fields), strict=True)
        return [term.with_values(values) for term, values in pairs]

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
        with on_all_ranks(self.comm):
            new, active = diagonal_at(coefficient, self.midpoints[cells], self.bounds)
        if not active.all():
            raise InputError("The new coefficient has other inactive cells. Make a new problem.")
        values = self.diagonal_values()
        values.reshape(-1, self.dim)[cells] = new
        other = copy.copy(self)
        other.coefficient = Grid(
            values,
            diagonal=True,
            widths=old.widths,
            active=old.active,
            bounds=self.bounds,
            provenance=old.provenance,
        )
        other.diagonal_values()  # refuses what is not positive
        other.network = other._connected()
        other.wells = other.network.wells
        return other

    def _set_grid(self, grid: Grid, comm: MPI.Comm) -> None:
        require_real_petsc()
        if not isinstance(grid, Grid) or grid.bounds is None:
            raise InputError("Finite volumes need a Grid with `bounds` as the coefficient.")
        self.coefficient = grid
        self.provenance = grid.provenance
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
        """Evaluate a scalar field in all cells. Collective."""
        with on_all_ranks(self.comm):
            values = sampled(field, self.midpoints, self.bounds, name)
        return values.reshape(self.coefficient.shape)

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

    def probes_at(self, points: Array) -> Probes:
        """Return what takes the values at rows of coordinates."""
        k = self.coefficient.values
        k = k if self.coefficient.diagonal else np.broadcast_to(k[..., None], (*k.shape, self.dim))
        return Probes(self.network, k, points, self.nodes_at(points))

    def cells_along(self, well: Well) -> tuple[Array, Array, Array]:
        """Cut a well at the faces; return its cells, the cuts from 0 to 1, and its two ends."""
        label = f"Well '{well.name}'"
        if self.dim == 2 and not (well.interval or well.end):
            return (
                self.cells_at([well.position], label),
                np.arange(2.0),
                np.array([well.position] * 2),
            )
        if self.dim == 2 or (len(well.position) == 3 and well.end is None):
            raise InputError(f"{label}: finite volumes take a point in 2D, and a line in 3D.")
        ends = [(*well.position, z) for z in well.interval or self.bounds[:, 2]]
        start, end = np.array([well.position, well.end] if well.end else ends)
        self.cells_at([start, end], label)
        cuts = cuts_of(self.faces, start, end)
        cells = self.cells_at(start + np.outer(cuts[1:] + cuts[:-1], end - start) / 2, label)
        return cells, cuts, np.array([start, end])

    def _bore(self, well: Well, k: Array, sizes: Array, leakages: Leakages) -> Bore:
        """Find a well's index in each of its cells. Its projections' indices add in squares."""
        cells, cuts, ends = self.cells_along(well)
        vector = ends[1] - ends[0] if self.dim == 3 else np.array([0.0, 0.0, 1.0])
        leakage = leakages.at(cells, int(np.abs(vector).argmax()))
        lengths = np.outer(np.diff(cuts), np.abs(vector))
        along = np.column_stack([cuts[:-1], cuts[1:]]) * np.linalg.norm(vector) * (self.dim == 3)
        k, sizes = (each.reshape(-1, self.dim)[cells] for each in (k, sizes))
        squares = np.zeros(len(cells))
        for axis in np.flatnonzero(lengths.any(axis=0)):
            across = [other for other in range(3) if other != axis]
            skin = skin_of_leakage(k[:, across], sizes[:, across], leakage, well.radius)
            index = peaceman_index(k[:, across], sizes[:, across], well.radius, well.skin + skin)
            if not (np.isfinite(index) & (index >= 0)).all():
                raise InputError(
                    f"Well '{well.name}': its radius times exp(-skin) exceeds Peaceman's r₀, a "
                    "fifth of its cell's width. Use wider cells, or P1."
                )
            squares += (index * lengths[:, axis]) ** 2
        is_open = squares > 0
        return Bore(
            well, cells[is_open], np.sqrt(squares[is_open]), along[is_open], ends, leakage[is_open]
        )
