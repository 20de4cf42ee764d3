"""All wells of a problem on the fine mesh."""

from typing import NamedTuple

import numpy as np
import scipy.sparse

from felod_dolfinx.mesh import simplex
from felod_dolfinx.models.ipcdg.system import FineSystem
from felod_dolfinx.models.ipcdg.wells import validity
from felod_dolfinx.models.ipcdg.wells.completion import Completion
from felod_dolfinx.models.ipcdg.wells.near_field import Targets, segments_in, weights_at
from felod_dolfinx.models.ipcdg.wells.neighbourhood import Neighbourhood, Reach, cut_out
from felod_dolfinx.models.ipcdg.wells.planar import PlanarField
from felod_dolfinx.models.ipcdg.wells.spatial import SpatialField
from felod_dolfinx.runtime.arrays import Array, offsets_of
from felod_dolfinx.runtime.exceptions import InputError, require_choice
from felod_dolfinx.runtime.indexing import LocalIndex
from felod_dolfinx.runtime.parallel import on_all_ranks, total

WELL_MODELS = ("green", "peaceman")


class Run(NamedTuple):
    """An unbroken run of a well's segments, and its near field, which one rank holds.

    Attributes:
        segments: Their numbers within the well.
        reach: The size of its region D.
        cells: The local cells of D.
        region: D, on that rank.
        field: The near field, on that rank.
    """

    segments: Array
    reach: Reach
    cells: Array
    region: Neighbourhood | None
    field: PlanarField | SpatialField | None


class WellModel:
    """The wells' segments, numbered one well after the other.

    The bore pressure at the segments is ``loads.T @ u + resistances @ rates``.

    Args:
        system: The fine problem.
        kind: "green" for the local Green function, or "peaceman" for the classical 2D model.
        previous: The model for another coefficient, to keep the wells that see no change.
        published: Whether a method prescribes the kind, so that a better one is no remedy.

    Attributes:
        loads: This rank's part of the load of a unit rate, as one sparse column for each
            segment. The same column takes the value of u at the segment.
        well_of: The well of each segment.
        resistances: The near field of each segment on the bore of each, a symmetric matrix.
        outside: Whether each segment loads unknowns of Ω₂.
        compartments: The compartment of each segment.

    Note:
        The constructor and `near_field` are collective.
    """

    def __init__(
        self,
        system: FineSystem,
        kind: str,
        previous: "WellModel | None" = None,
        *,
        published: bool = False,
    ) -> None:
        self.kind = require_choice("well_model", kind, WELL_MODELS)
        self._mesh, self._problem = mesh, problem = system.mesh, system.problem
        self.comm = mesh.comm
        if kind == "peaceman" and mesh.dim != 2:
            raise InputError("well_model 'peaceman' is for 2D. Use 'green'.")
        self.completions = [Completion(problem, well) for well in problem.wells]
        counts = np.array([len(part) for part in self.completions], dtype=int)
        self.well_of, self.offsets = np.repeat(np.arange(len(counts)), counts), offsets_of(counts)
        self.compartments = np.concatenate(
            [counts[:0], *(p.compartments for p in self.completions)]
        )
        validity.check_bores(system, self.completions)
        self.runs: list[list[Run]] = []
        for index, part in enumerate(self.completions):
            if previous is not None and not previous._sees_change(index, system):
                self.runs.append(previous.runs[index])
                continue
            first = sum(map(len, self.runs))
            roots = (first + np.arange(len(part))) % mesh.comm.size
            self.runs.append(
                [
                    _solve_run(system, part, *pair)
                    for pair in zip(part.runs(), roots.tolist(), strict=False)
                ]
            )
        widths = [
            np.full(len(run.segments), run.reach.across) for runs in self.runs for run in runs
        ]
        self.resistances = validity.bounded_below(
            self.completions, np.concatenate([counts[:0], *widths]), self._resistances()
        )
        if kind == "peaceman":
            classical = np.diag(np.concatenate([counts[:0], *map(_peaceman, self.completions)]))
            if not published:
                validity.compare_with_peaceman(self.completions, self.resistances, classical)
            self.resistances = classical

        columns = [scipy.sparse.csc_array((mesh.dofs.size, 0))]
        for part in self.completions:
            owned, cells = self._owned_contacts(part)
            columns.append(part.matrix(mesh.cells[cells], mesh.dofs.size, owned))
        self.loads = scipy.sparse.hstack(columns, format="csc")
        entries = self.loads.tocoo()
        outer = ~(mesh.in_fine_region | system.boundary.fixed)[entries.row]
        self.outside = total(mesh.comm, np.bincount(entries.col, outer, len(self.well_of))) > 0

    def _held_runs(self) -> list[tuple[Array, Neighbourhood, PlanarField | SpatialField]]:
        """Return the segments, D and the near field of the runs that this rank holds."""
        return [
            (first + run.segments, run.region, run.field)
            for first, runs in zip(self.offsets, self.runs, strict=False)
            for run in runs
            if run.region is not None and run.field is not None
        ]

    def _resistances(self) -> Array:
        """Take each near field on all bores in its D.

        Where two segments see each other, the harmonic mean holds: the value from the more
        permeable side is the smaller, and the one that the mesh has resolved.
        """
        found = np.zeros((2, len(self.well_of), len(self.well_of)))
        with on_all_ranks(self.comm):
            for columns, region, field in self._held_runs():
                for first, part in zip(self.offsets, self.completions, strict=False):
                    rows, targets = segments_in(region, part)
                    if len(rows):
                        at = np.ix_(first + rows, columns)
                        found[0][at], found[1][at] = field.at(targets), 1.0
        values, seen = total(self.comm, found)
        mutual = np.where(seen > 0, values, values.T)
        alike = np.sign(mutual) * np.sign(mutual.T) > 0
        return 2 * mutual * np.divide(mutual.T, mutual + mutual.T, where=alike, out=0 * mutual)

    def near_field(self, points: Array) -> Array:
        """Return what a unit rate at each segment adds to u at points: its singular part."""
        found = np.zeros((len(points), len(self.well_of)))
        off_axis = np.ones(len(points), dtype=bool)
        for part in self.completions:
            off_axis &= ~validity.on_axis(part, points)
        with on_all_ranks(self.comm):
            for columns, region, field in self._held_runs():
                near = np.flatnonzero(
                    off_axis & (region.reach.distances(points) < region.reach.radius)
                )
                weights = weights_at(region.mesh_part.corners, points[near])
                inside = np.flatnonzero(np.diff(weights.indptr))
                if len(inside):
                    targets = Targets(points[near[inside], None].repeat(2, axis=1), weights[inside])
                    found[np.ix_(near[inside], columns)] = field.at(targets)
        return total(self.comm, found)

    def _owned_contacts(self, part: Completion) -> tuple[Array, Array]:
        cells = part.cell - self._mesh.cell_index.first
        owned = (cells >= 0) & (cells < self._mesh.cell_index.owned)
        return owned, cells[owned]

    def _sees_change(self, index: int, system: FineSystem) -> bool:
        name = system.problem.wells[index].name
        cells = np.concatenate([run.cells for run in self.runs[index]])
        old, new = (
            np.append(problem.coefficient_values[cells], problem.at_wells[name][1])
            for problem in (self._problem, system.problem)
        )
        before, after = (np.asarray(problem.active) for problem in (self._problem, system.problem))
        same = np.array_equal(old, new) and np.array_equal(before, after)
        return bool(total(system.comm, not same))

    def contacts(self) -> tuple[Array, Array, Array]:
        """Return the contacts in owned cells: the cells, the segments, and the corners' shares."""
        found = [(np.empty(0, int), np.empty(0, int), np.empty((0, self._mesh.dim + 1)))]
        for first, part in zip(self.offsets, self.completions, strict=False):
            owned, cells = self._owned_contacts(part)
            found.append(
                (cells, first + part.segment[owned], (part.share[:, None] * part.weights)[owned])
            )
        cells, segments, shares = (np.concatenate(column) for column in zip(*found, strict=True))
        return cells, segments, shares

    def cell_rates(self, rates: Array) -> Array:
        """Return the inflow into each owned fine cell, given the segments' rates."""
        cells, segments, shares = self.contacts()
        inflows = rates[segments] * shares.sum(axis=1)
        return np.bincount(cells, inflows, self._mesh.cell_index.owned).astype(float)


def _solve_run(system: FineSystem, part: Completion, segments: Array, root: int) -> Run:
    """Gather a run's region D on one rank, and find its near field there. Collective."""
    reach, cells, share = cut_out(system, part, segments)
    shares, region, field, doubts = system.comm.gather(share, root=root), None, None, list[str]()
    with on_all_ranks(system.comm):
        if shares is not None:
            region = Neighbourhood(reach, shares, part.cell[np.isin(part.segment, segments)])
            validity.require_off_interface(region, part)
            kind = PlanarField if system.mesh.dim == 2 else SpatialField
            field = kind(region, part, segments, system.penalty)
            doubts = validity.doubts(region, part, field.unmirrored)
    validity.warn_of_doubts(part, system.comm.bcast(doubts, root=root))
    return Run(segments, reach, cells, region, field)


def _peaceman(part: Completion) -> Array:
    """Return the resistance of Peaceman's model, with r₀ = 0.14 times the cell's diagonal."""
    phi, equivalent = part.singularity, 0.14 * simplex.diameters(part.corners).max()
    return (phi.on_bore(part.radius) - phi.on_bore(equivalent)) / part.strengths


class NoWells(WellModel):
    """The wells of a model that has none, for the time steps that all models share."""

    def __init__(self, dofs: LocalIndex) -> None:
        self.comm, self.completions, self.runs = dofs.comm, [], []
        self.well_of = self.compartments = np.empty(0, dtype=int)
        self.offsets, self.outside = np.zeros(1, dtype=int), np.empty(0, dtype=bool)
        self.loads, self.resistances = scipy.sparse.csc_array((dofs.size, 0)), np.empty((0, 0))
