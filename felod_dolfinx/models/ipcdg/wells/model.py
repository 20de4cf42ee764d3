"""All wells of a problem on the fine mesh."""

import functools
from typing import NamedTuple

import numpy as np
import scipy.sparse

from felod_dolfinx.mesh import simplex
from felod_dolfinx.models.ipcdg.forms import Penalty
from felod_dolfinx.models.ipcdg.wells import validity
from felod_dolfinx.models.ipcdg.wells.completion import Completion
from felod_dolfinx.models.ipcdg.wells.near_field import Targets, segments_in, weights_at
from felod_dolfinx.models.ipcdg.wells.neighbourhood import Neighbourhood, Reach, cut_out
from felod_dolfinx.models.ipcdg.wells.planar import PlanarField
from felod_dolfinx.models.ipcdg.wells.spatial import SpatialField
from felod_dolfinx.problem.diffusion import DiffusionProblem
from felod_dolfinx.runtime.arrays import Array, offsets_of
from felod_dolfinx.runtime.exceptions import InputError
from felod_dolfinx.runtime.parallel import on_all_ranks, total
from felod_dolfinx.wells.segments import Wells

WELL_MODELS = ("green", "peaceman")


class Interval(NamedTuple):
    """An unbroken run of a well's segments, and its near field, which one rank holds.

    Attributes:
        segments: Their numbers within the well.
        reach: The size of its region D.
        cells: The local cells of D.
        region: D, on that rank.
        field: The near field, on that rank.
        leakage: 1/B² for the stretched leakage length B, or zero.
    """

    segments: Array
    reach: Reach
    cells: Array
    region: Neighbourhood | None
    field: PlanarField | SpatialField | None
    leakage: float


class WellModel(Wells):
    """The wells of P1, whose segments load the fine mesh and have near fields.

    Args:
        problem: The problem.
        fixed: The mask of the local unknowns with a fixed value.
        penalty: The interface terms.
        kind: "green" for the local Green function, or "peaceman" for the classical 2D model.
        previous: The model for another coefficient, to keep the wells that see no change.
        published: Whether a method prescribes the kind, so that a better one is no remedy.

    Note:
        The constructor, `bore_fields` and `near_field` are collective.
    """

    are_nodes = False

    def __init__(
        self,
        problem: DiffusionProblem,
        fixed: Array,
        penalty: Penalty,
        kind: str,
        previous: "WellModel | None" = None,
        *,
        published: bool = False,
    ) -> None:
        self._problem = problem
        self._mesh = mesh = problem.mesh
        self.listed = problem.wells
        self.comm = mesh.comm
        if kind == "peaceman" and mesh.dim != 2:
            raise InputError("well_model 'peaceman' is for 2D. Use 'green'.")
        self.completions = [Completion(problem, well) for well in problem.wells]
        counts = np.array([len(part) for part in self.completions], dtype=int)
        self.well_of = np.repeat(np.arange(len(counts)), counts)
        self.offsets = offsets_of(counts)
        self.compartments = np.concatenate(
            [counts[:0], *(p.compartments for p in self.completions)]
        )
        validity.check_bores(problem, self.completions)
        self.runs: list[list[Interval]] = []
        for index, part in enumerate(self.completions):
            if previous is not None and not previous._sees_change(index, problem):
                self.runs.append(previous.runs[index])
                continue
            first = sum(map(len, self.runs))
            roots = (first + np.arange(len(part))) % mesh.comm.size
            self.runs.append(
                [
                    _solve_run(problem, fixed, penalty, part, *pair)
                    for pair in zip(part.runs(), roots.tolist(), strict=False)
                ]
            )
        widths = [
            np.full(len(run.segments), run.reach.across) for runs in self.runs for run in runs
        ]
        self.resistances = validity.bounded_below(
            self.completions, np.concatenate([counts[:0], *widths]), self.bore_fields()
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
        outer = ~(mesh.in_fine_region | fixed)[entries.row]
        self.outside = total(mesh.comm, np.bincount(entries.col, outer, len(self.well_of))) > 0

    @functools.cached_property
    def scales(self) -> Array:  # type: ignore[override]
        """The s for which s R s has entries like the logarithm of a ratio of radii."""
        return validity.resistance_scales(self.completions)

    def _held_runs(self) -> list[tuple[Array, Neighbourhood, PlanarField | SpatialField]]:
        """Return the segments, D and the near field of the runs that this rank holds."""
        return [
            (first + run.segments, run.region, run.field)
            for first, runs in zip(self.offsets, self.runs, strict=False)
            for run in runs
            if run.region is not None and run.field is not None
        ]

    def bore_fields(self, *, leaky: bool = True) -> Array:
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
                        found[0][at], found[1][at] = _field_at(field, targets, leaky), 1.0
        values, seen = total(self.comm, found)
        mutual = np.where(seen > 0, values, values.T)
        alike = np.sign(mutual) * np.sign(mutual.T) > 0
        return 2 * mutual * np.divide(mutual.T, mutual + mutual.T, where=alike, out=0 * mutual)

    def near_field(self, points: Array, *, leaky: bool = True) -> Array:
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
                    found[np.ix_(near[inside], columns)] = _field_at(field, targets, leaky)
        return total(self.comm, found)

    def _owned_contacts(self, part: Completion) -> tuple[Array, Array]:
        cells = part.cell - self._mesh.cell_index.first
        owned = (cells >= 0) & (cells < self._mesh.cell_index.owned)
        return owned, cells[owned]

    def _sees_change(self, index: int, problem: DiffusionProblem) -> bool:
        name, both = problem.wells[index].name, (self._problem, problem)
        cells = np.concatenate([run.cells for run in self.runs[index]])
        old, new = (np.append(p.coefficient_values[cells], p.at_wells[name][1]) for p in both)
        before, after = (np.asarray(each.active) for each in both)
        same = np.array_equal(old, new) and np.array_equal(before, after)
        return bool(total(self.comm, not same))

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


def _field_at(field: PlanarField | SpatialField, targets: Targets, leaky: bool) -> Array:
    return field.at(targets) + field.by_leakage(targets) if leaky else field.at(targets)


def _solve_run(
    problem: DiffusionProblem,
    fixed: Array,
    penalty: Penalty,
    part: Completion,
    segments: Array,
    root: int,
) -> Interval:
    """Gather a run's region D on one rank, and find its near field there. Collective."""
    reach, cells, share = cut_out(problem, fixed, part, segments)
    comm = problem.mesh.comm
    shares, region, field, doubts = comm.gather(share, root=root), None, None, list[str]()
    with on_all_ranks(comm):
        if shares is not None:
            region = Neighbourhood(reach, shares, part.cell[np.isin(part.segment, segments)])
            validity.require_off_interface(region, part)
            kind = PlanarField if problem.mesh.dim == 2 else SpatialField
            field = kind(region, part, segments, penalty)
            doubts = validity.doubts(region, part, field.images)
    doubts, leakage = comm.bcast((doubts, field and field.leakage), root=root)
    validity.warn_of_doubts(part, doubts)
    return Interval(segments, reach, cells, region, field, leakage)


def _peaceman(part: Completion) -> Array:
    """Return the resistance of Peaceman's model, with r₀ = 0.14 times the cell's diagonal."""
    phi, equivalent = part.singularity, 0.14 * simplex.diameters(part.corners).max()
    return (phi.on_bore(part.radius) - phi.on_bore(equivalent)) / part.strengths
