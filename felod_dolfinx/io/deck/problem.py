"""An Eclipse deck as a finite volume problem for water."""

import copy
import dataclasses
import functools
import math
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Self

from mpi4py import MPI

import numpy as np

from felod_dolfinx.io.deck import transmissibility
from felod_dolfinx.io.deck.aquifers import aquifers_of
from felod_dolfinx.io.deck.contents import Contents
from felod_dolfinx.io.deck.rock import Rock, rock_of
from felod_dolfinx.io.deck.schedule import DateLike, Schedule, Step
from felod_dolfinx.io.deck.timeline import DeckTimeline, listed
from felod_dolfinx.io.deck.water import Water
from felod_dolfinx.io.deck.wells import WellNow
from felod_dolfinx.models.volumes.network import Bore, Network
from felod_dolfinx.models.volumes.reservoir import Reservoir
from felod_dolfinx.problem.grid import Grid
from felod_dolfinx.problem.well import OneWayWell, Well
from felod_dolfinx.runtime.arrays import Array, components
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

    def __init__(self, path: Path, comm: MPI.Comm, date: DateLike | None = None) -> None:
        room = memory_per_rank(comm)
        with on_all_ranks(comm):
            self._contents = contents = Contents(path, room)
            self._put_together()
            self.is_dated = date not in (None, "first")
            self.time = self.schedule.time_of(date, self._is_through)
            grid = _in_box(self._rock)
        self._set_grid(grid, comm)
        self.date = self.schedule.date_of(self.time)
        self.times = np.array([step.start for step in self.schedule.steps[1:]])
        self.geometry = self._rock.geometry
        self.faults = self._faces.faults
        self.cell_heads = np.nan_to_num(self._water.weight * self._rock.depths)
        units = contents.units
        self.units = {"rate": units.rate, "pressure": units.pressure}
        self.other_units = {"length": units.length, "time": units.time}
        with on_all_ranks(comm):
            self._set_state()
            self.network = self._on_its_date()
        contents.findings.warn()
        if shut := [name for name in self.schedule.steps[-1].wells if name not in self._first]:
            subject = f"Wells {listed(shut)} are" if shut[1:] else f"Well {listed(shut)} is"
            warn(f"{subject} shut throughout, or without a control or an open, active connection.")

    def _put_together(self) -> None:
        """Make all parts, and refuse the deck with the errors of as many as can be made."""
        contents, findings = self._contents, self._contents.findings
        with findings.collecting():
            self._rock = rock = rock_of(contents)
            with findings.collecting():
                self._faces = transmissibility.Transmissibilities(contents, rock)
                self._links = self._faces.at_start(rock)
            self._water = Water(contents, rock)
            self.schedule = Schedule(contents, rock, self._water)
            self._aquifers = aquifers_of(contents, rock, self._water)
            if hasattr(self, "_links"):
                self._faces.changed(self._links, self.schedule.changes)
        findings.require_none()

    @functools.cached_property
    def _compartments(self) -> Array:
        pairs, active = transmissibility.joined(self._links)[0], self._rock.active
        return components(pairs[:, 0], pairs[:, 1], active.size)[1].reshape(active.shape)

    def _is_through(self, step: Step) -> bool:
        """Tell whether a compartment has both an inlet and an outlet during a step."""
        tanks = {part for each in self._aquifers for part in self._compartments.flat[each.cells]}
        inlets, outlets = (
            {
                self._compartments[cell]
                for well in step.wells.values()
                if well.sense == sense and well.rate
                for cell in well.factors
            }
            for sense in (1, -1)
        )
        return bool(inlets & outlets or tanks & (inlets | outlets))

    def _set_state(self) -> None:
        """Set the capacity and the initial potential."""
        rock, water, widths = self._rock, self._water, self.coefficient.widths
        volumes = np.where(rock.active, rock.geometry.volumes, 1.0)
        self.capacity = Grid(water.storage / volumes, widths=widths)
        if water.initial is not None:
            levels = np.unique(water.initial[rock.active])
            self.initial = (
                Grid(water.initial, widths=widths) if levels[1:].size else float(levels[0])
            )
            stores = (water.storage[rock.active] > 0).all()
            self.at_rest = water.initial, water.storage if stores else volumes

    def _connected(self) -> Network:
        """Make all that depends on the permeability anew."""
        self._rock = dataclasses.replace(self._rock, permeability=self.coefficient.values)
        self._contents = copy.copy(self._contents)
        self._contents.findings = findings = copy.deepcopy(self._contents.findings)
        self.schedule = Schedule(self._contents, self._rock, self._water)
        findings.require_none()
        self._links = self._faces.at_start(self._rock)
        return self._on_its_date()

    def _on_its_date(self) -> Network:
        steps = self.schedule.steps
        #: Each well that is ever open, as it first is.
        self._first = {n: w for step in reversed(steps) for n, w in step.wells.items() if w.sense}
        step = steps[self.schedule.step_at(self.time)]
        if not (names := [name for name, well in step.wells.items() if well.sense]):
            when = f"on {self.date}" if self._first else "at any time"
            raise InputError(f"{self._contents.path}: no well is open {when}, so nothing flows.")
        self.names = [*steps[-1].wells, *(aquifer.name for aquifer in self._aquifers)]
        # The rock that other dates' wells reach is shown at rest, if its pressure is known.
        self._operate(step, names, None if self.at_rest is None else self._ever_reached())
        return self.network

    def _ever_reached(self) -> Array:
        """Return the cells of all connections of the wells that are ever open."""
        steps, shape = self.schedule.steps, self.geometry.shape
        wells = {id(w): w for step in steps for n, w in step.wells.items() if n in self._first}
        cells = {cell for well in wells.values() for cell in well.factors}
        return np.ravel_multi_index(tuple(np.transpose(list(cells))), shape)  # type: ignore[no-any-return]

    # The wells during one step ------------------------------------------------------------------

    def _well(self, name: str, now: WellNow | None) -> Well:
        """Return a well with its control in terms of the potential. A shut one has no rate."""
        first, radius = self._first[name], self._contents.units.foot / 2
        place = [self.faces[axis][first.head[axis] :][:2].mean() for axis in range(2)]
        if now is None or not now.sense:
            return Well(name, place, radius, rate=0.0)
        limit = now.pressure - self._water.weight * now.depth
        control: dict[str, Any] = {"pressure": limit}
        if math.isfinite(now.rate):
            control = {"rate": now.sense * now.rate, "pressure_limit": limit}
        return OneWayWell(name, place, radius, sense=now.sense, **control)

    def wells_during(self, step: Step) -> tuple[Well, ...]:
        """Return its wells with the controls of a step."""
        return tuple(
            self._well(well.name, step.wells.get(well.name)) if well.name in self._first else well
            for well in self.wells
        )

    def _connections(self, name: str, now: WellNow | None) -> Bore:
        """A shut well keeps one connection, through which nothing can cross."""
        factors = (now and now.factors) or self._first[name].factors
        factors = factors if now and now.sense else dict(list(factors.items())[:1])
        at = tuple(np.transpose(list(factors)))
        indices = self._water.mobility * np.array(list(factors.values()))
        # A deck gives no path, so the cells follow each other along their longest run.
        lengths = self.geometry.sizes[at][:, 2 - np.ptp(at, axis=1)[::-1].argmax()]
        along = np.column_stack([lengths.cumsum() - lengths, lengths.cumsum()])
        cells = np.ravel_multi_index(at, self.geometry.shape)
        return Bore(self._well(name, now), cells, indices, along)

    def _operate(self, step: Step, names: Sequence[str], kept: Array | None = None) -> None:
        """Make the network of some wells during a step. It keeps these cells at least."""
        self.step = step
        self.signs = {name: well.sense for name, well in step.wells.items() if well.sense}
        self.shut = {name for name in names if name not in self.signs}
        wells = self._first | {name: step.wells[name] for name in self.signs}
        self.heads = {name: self._water.weight * well.depth for name, well in wells.items()}
        bores = [self._connections(name, step.wells.get(name)) for name in names]
        for name, cells, indices, level, storage in self._aquifers:
            well = Well(name, self.bounds.mean(axis=0)[:2].tolist(), 1.0, pressure=level)
            bores.append(Bore(well, cells, indices, np.zeros((len(cells), 2)), storage=storage))
            self.heads[name] = float(np.average(self.cell_heads.flat[cells], weights=indices))
        links = self._faces.changed(self._links, self.schedule.changes[: step.changes])
        pairs, values = transmissibility.joined(links)
        rock, links_for_water = self._rock, (pairs, self._water.mobility * values)
        self.network = Network(
            self.faces, rock.active, rock.geometry.volumes, links_for_water, bores, [], 0.0, kept
        )
        self.wells = self.network.wells

    def during(self, step: Step, like: Network) -> Self:
        """Return the problem during a step, with the cells and the wells of a network."""
        other = copy.copy(self)
        other._operate(
            step, [well.name for well in like.wells if well.name in self._first], like.cells
        )
        return other

    def with_all_wells(self) -> Self:
        """Return the problem with every well that is ever open, and the cells that they reach."""
        other, steps = copy.copy(self), self.schedule.steps
        names = [name for name in steps[-1].wells if name in self._first]
        other._operate(steps[0], names, self._ever_reached())
        return other

    def has_matrix_of(self, other: Self) -> bool:
        """Tell whether another problem of the deck differs in its wells' controls alone."""
        one, two = self.network, other.network
        same_wells = [w.name for w in self.wells] == [w.name for w in other.wells]
        same_wells &= (self.heads, self.shut) == (other.heads, other.shut)
        return same_wells and one.has_graph_of(two) and np.array_equal(one.links, two.links)

    @property
    def timeline(self) -> DeckTimeline:  # type: ignore[override]
        """Its schedule, as the solvers follow it."""
        return DeckTimeline(self)

    # Pressures ----------------------------------------------------------------------------------

    def heads_at(self, name: str, times: Array) -> Array:
        """Return a well's `heads` in the steps that end at some times, as its depth may change."""
        steps = (self.schedule.steps[self.schedule.step_at(t * (1 - 1e-10))] for t in times)
        depths = [step.wells[name].depth if name in step.wells else math.nan for step in steps]
        return np.nan_to_num(self._water.weight * np.array(depths), nan=self.heads[name])

    def potentials(self, pressures: Mapping[str, float]) -> dict[str, float]:
        """Turn bottom-hole pressures by name into what `solve` takes."""
        return {name: value - self.heads.get(name, 0.0) for name, value in pressures.items()}

    def check_water(self, u: Array, *, in_time: bool = False) -> None:
        """Warn if the water's properties at these potentials are not those that were taken."""
        self._water.check(u + self.cell_heads, in_time=in_time)


def read_deck(
    path: str | os.PathLike[str],
    comm: MPI.Comm = MPI.COMM_WORLD,
    *,
    date: DateLike | None = None,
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
    """
    return DeckProblem(Path(path), comm, date)
