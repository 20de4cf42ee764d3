"""An Eclipse deck as a finite volume problem for water."""

import copy
import math
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Self

from mpi4py import MPI

import numpy as np

from felod_dolfinx.io.deck.contents import Contents
from felod_dolfinx.io.deck.crossflow import Closed
from felod_dolfinx.io.deck.field import Field
from felod_dolfinx.io.deck.rock import Rock
from felod_dolfinx.io.deck.schedule import DateLike, ReportStep
from felod_dolfinx.io.deck.timeline import DeckTimeline, listed
from felod_dolfinx.io.deck.wells import WellNow
from felod_dolfinx.io.ignoring import Ignored
from felod_dolfinx.models.volumes.network import Bore, Network
from felod_dolfinx.models.volumes.reservoir import Reservoir
from felod_dolfinx.problem.grid import Grid
from felod_dolfinx.problem.well import OneWayWell, Well
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.environment import memory_per_rank
from felod_dolfinx.runtime.exceptions import InputError, warn
from felod_dolfinx.runtime.parallel import on_all_ranks


def _in_box(rock: Rock) -> Grid:
    """Return the permeability in a box that has the mean width of each row of active cells."""
    sizes, places, widths = rock.geometry.sizes[rock.active], np.nonzero(rock.active), []
    for axis, count in enumerate(rock.active.shape):
        sums, counts = (np.bincount(places[axis], w, count) for w in (sizes[:, axis], None))
        widths.append(np.where(sums > 0, sums / np.maximum(counts, 1), sizes[:, axis].mean()))
    values = np.where(rock.active[..., None], rock.permeability, 0.0)
    bounds = [[0.0] * 3, [each.sum() for each in widths]]
    return Grid(values, diagonal=True, widths=widths, active=rock.active, bounds=bounds)


class DeckProblem(Reservoir):
    """A deck's water and its wells on one date. `solve_transient` follows its whole schedule.

    Its u is the potential p - ρ g z. Its `coefficient` is a box that has the mean width of each row
    of cells, with z downwards from the top.

    Attributes:
        date: That date, as ISO 8601 writes it.
        time: The same as the time since START.
        times: The ends of the report steps, likewise.
        units: The names of the units of "rate" and "pressure".
        heads: ρ g z at each well's reference depth: its bottom-hole pressure minus its u.
        cell_heads: The same in each cell.
        signs: 1 for each open injector and -1 for each open producer.
        names: All wells in the order of WELSPECS, and then the aquifers. Wells that are shut on the
            date are not among the `wells`.
        capacity, initial: For `solve_transient`, if the deck gives them.
    """

    #: The connections that a steady flow has closed against crossflow, and after how many solves.
    closed: tuple[Closed, int] = {}, 0

    def __init__(
        self, path: Path, comm: MPI.Comm, date: DateLike | None = None, ignore: Ignored = ()
    ) -> None:
        room = memory_per_rank(comm)
        with on_all_ranks(comm):
            self.field = field = Field(Contents(path, room, ignore))
            self.time = field.schedule.time_of(date, field.is_flowed_through)
            grid = _in_box(field.rock)
        self._set_grid(grid, comm)
        self.date = field.schedule.date_of(self.time)
        self.is_dated = date not in (None, "first")
        self.times = np.array([step.start for step in field.schedule.steps[1:]])
        self.geometry = field.rock.geometry
        self.faults = field.faces.faults
        self.cell_heads = np.nan_to_num(field.water.weight * field.rock.depths)
        units, wells = field.contents.units, list(field.schedule.steps[-1].wells)
        self.units = {"rate": units.rate, "pressure": units.pressure}
        self.other_units = {"length": units.length, "time": units.time}
        self.names = wells + [aquifer.name for aquifer in field.aquifers]
        with on_all_ranks(comm):
            self._set_state()
            self._operate_on_its_date()
        (findings := field.contents.findings).warn()
        findings.ignoring.warn_of_unknown(
            {*field.contents.seen, *(o.name for o in findings.omissions)}
        )
        if shut := [name for name in wells if name not in field.first_open]:
            subject = f"Wells {listed(shut)} are" if shut[1:] else f"Well {listed(shut)} is"
            warn(f"{subject} shut throughout, or without a control or an open, active connection.")

    @property
    def ignored(self) -> list[str]:
        """The names that it has been read without, or that a run has gone on without."""
        return list(self.field.contents.findings.ignoring.used)

    def _set_state(self) -> None:
        """Set the capacity and the initial potential."""
        rock, water, widths = self.field.rock, self.field.water, self.coefficient.widths
        volumes = np.where(rock.active, rock.geometry.volumes, 1.0)
        self.capacity = Grid(water.storage / volumes, widths=widths)
        if water.initial is not None:
            levels = np.unique(water.initial[rock.active]).tolist()
            self.initial = Grid(water.initial, widths=widths) if levels[1:] else levels[0]
            stores = (water.storage[rock.active] > 0).all()
            self.at_rest = water.initial, water.storage if stores else volumes

    def _connected(self) -> Network:
        """Make all that depends on the permeability anew."""
        self.field = self.field.with_permeability(self.coefficient.values)
        self._operate_on_its_date()
        return self.network

    def _operate_on_its_date(self) -> None:
        field = self.field
        step = field.schedule.steps[field.schedule.step_at(self.time)]
        if not (names := [name for name, well in step.wells.items() if well.sense]):
            when = f"on {self.date}" if field.first_open else "at any time"
            raise InputError(f"{field.contents.path}: no well is open {when}, so nothing flows.")
        # The rock that other dates' wells reach is shown at rest, if its pressure is known.
        self._operate(step, names, None if self.at_rest is None else field.ever_reached())

    # The wells during one step -------------------------------------------------------------------

    def _well(self, name: str, now: WellNow | None) -> Well:
        """Return a well with its control in terms of the potential. A shut one has no rate."""
        head, radius = self.field.first_open[name].head, self.field.contents.units.foot / 2
        place = [self.faces[axis][head[axis] :][:2].mean() for axis in range(2)]
        if now is None or not now.sense:
            return Well(name, place, radius, rate=0.0)
        limit = now.pressure - self.field.water.weight * now.depth
        control: dict[str, Any] = {"pressure": limit}
        if math.isfinite(now.rate):
            control = {"rate": now.sense * now.rate or 0.0, "pressure_limit": limit}
        return OneWayWell(name, place, radius, sense=now.sense, **control)

    def wells_during(self, step: ReportStep) -> tuple[Well, ...]:
        """Return its wells and its aquifers with the controls of a step."""
        own = [self._well(name, step.wells.get(name)) for name in self._operated]
        return (*own, *self.wells[len(own) :])

    def _connections(self, name: str, now: WellNow | None) -> Bore:
        """Return a well's bore. A shut one keeps one connection, which nothing can cross."""
        factors = (now and now.factors) or self.field.first_open[name].factors
        factors = factors if now and now.sense else dict(list(factors.items())[:1])
        at = tuple(np.transpose(list(factors)))
        indices = self.field.water.mobility * np.array(list(factors.values()))
        # A deck gives no path, so the cells follow each other along their longest run.
        lengths = self.geometry.sizes[at][:, 2 - np.ptp(at, axis=1)[::-1].argmax()]
        along = np.column_stack([lengths.cumsum() - lengths, lengths.cumsum()])
        cells = np.ravel_multi_index(at, self.geometry.shape)
        return Bore(self._well(name, now), cells, indices, along)

    def _operate(
        self, step: ReportStep, names: Sequence[str], kept: Array | None, time: float | None = None
    ) -> None:
        """Make the network of some wells during a step. It keeps these cells at least.

        The aquifers are as they are up to a time, which by default is the last.
        """
        rock, water = self.field.rock, self.field.water
        self.step = step
        self._operated = names
        self.signs = {name: well.sense for name, well in step.wells.items() if well.sense}
        self.shut = {name for name in names if name not in self.signs}
        wells = self.field.first_open | {name: step.wells[name] for name in self.signs}
        self.heads = {name: water.weight * well.depth for name, well in wells.items()}
        bores = [self._connections(name, step.wells.get(name)) for name in names]
        for aquifer in self.field.aquifers:
            name, cells, _, level = aquifer[:4]
            indices, storage = aquifer.at(
                self.field.schedule.steps[-1].start if time is None else time
            )
            well = Well(name, self.bounds.mean(axis=0)[:2].tolist(), 1.0, pressure=level)
            bores.append(Bore(well, cells, indices, np.zeros((len(cells), 2)), storage=storage))
            self.heads[name] = float(np.average(self.cell_heads.flat[cells], weights=indices))
        pairs, values = self.field.links_after(step.changes)
        links, volumes = (pairs, water.mobility * values), rock.geometry.volumes
        self.network = Network(self.faces, rock.active, volumes, links, bores, [], 0.0, kept)
        self.wells = self.network.wells

    def during(self, step: ReportStep, time: float | None = None) -> Self:
        """Return the problem with the same cells and wells during a step."""
        other = copy.copy(self)
        other._operate(step, self._operated, self.network.cells, time)
        return other

    def with_all_wells(self) -> Self:
        """Return the problem with every well that is ever open, and the cells that they reach."""
        other, field = copy.copy(self), self.field
        other._operate(field.schedule.steps[0], list(field.first_open), field.ever_reached())
        return other

    def has_matrix_of(self, other: Self) -> bool:
        """Tell whether another problem of the deck differs in its wells' controls alone."""
        one, two = self.network, other.network
        wells = [(each._operated, each.heads, each.shut) for each in (self, other)]
        return (
            wells[0] == wells[1] and one.has_graph_of(two) and np.array_equal(one.links, two.links)
        )

    @property
    def timeline(self) -> DeckTimeline:  # type: ignore[override]
        """Its schedule, as the solvers follow it."""
        return DeckTimeline(self)

    # Pressures ----------------------------------------------------------------------------------

    def heads_at(self, name: str, times: Array) -> Array:
        """Return a well's `heads` in the steps that end at some times, as its depth may change."""
        schedule = self.field.schedule
        steps = [schedule.step_to(time) for time in times]
        depths = [step.wells[name].depth if name in step.wells else math.nan for step in steps]
        return np.nan_to_num(self.field.water.weight * np.array(depths), nan=self.heads[name])


def read_deck(
    path: str | os.PathLike[str],
    comm: MPI.Comm = MPI.COMM_WORLD,
    *,
    date: DateLike | None = None,
    ignore: Ignored = (),
) -> DeckProblem:
    """Read an Eclipse deck as a problem for `VolumeSolver`. Collective.

    Rates are at the surface, per day. u is the potential: add ``heads[name]`` to a well's pressure
    for its bottom-hole pressure, and `cell_heads` to u for the cells' pressures.

    Args:
        path: The deck's file.
        comm: The ranks.
        date: The date whose wells a steady solve takes: a `datetime.date`, a text such as
            "2001-06-30", or the time since START. "first" and "last" choose among the dates on
            which an injector or an aquifer feeds a producer. Default: the first with an open well.
        ignore: Keywords to run without. A solve stops if something that is not modelled would
            have acted, and its message gives the names. "all" stands for any of those.
    """
    return DeckProblem(Path(path), comm, date, ignore)
