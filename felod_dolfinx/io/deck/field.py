"""A deck's parts put together: its cells, their links, its water, its aquifers and its schedule."""

import copy
import dataclasses
import functools

import numpy as np

from felod_dolfinx.io.deck import transmissibility
from felod_dolfinx.io.deck.aquifers import aquifers_of, with_numerical_aquifers
from felod_dolfinx.io.deck.contents import Contents
from felod_dolfinx.io.deck.findings import Findings
from felod_dolfinx.io.deck.rock import rock_of
from felod_dolfinx.io.deck.schedule import DeckSchedule, ReportStep
from felod_dolfinx.io.deck.water import Water
from felod_dolfinx.io.deck.wells import WellNow
from felod_dolfinx.runtime.arrays import Array, components


class Field:
    """Makes all parts, or refuses the deck with the errors of as many as can be made.

    Attributes:
        links: Those at the start.
        first_open: Each well that is ever open, as it first is, in the order of WELSPECS.
    """

    def __init__(self, contents: Contents) -> None:
        self.contents = contents
        with contents.findings.collecting():
            self.rock = rock_of(contents)
            with contents.findings.collecting():
                self.faces = transmissibility.Transmissibilities(contents, self.rock)
                self.links = self._links()
            self.water = Water(contents, self.rock)
            self._play_schedule()
            self.aquifers = aquifers_of(contents, self.rock, self.water)
        contents.findings.require_none()
        self.faces.changed(self.links, self.schedule.changes)  # checks those changes

    def _links(self) -> list[transmissibility.Joins]:
        return with_numerical_aquifers(self.faces.at_start(self.rock), self.contents, self.rock)

    def _play_schedule(self) -> None:
        self.schedule = DeckSchedule(self.contents, self.rock, self.water)
        steps = self.schedule.steps
        first = {name: w for step in reversed(steps) for name, w in step.wells.items() if w.sense}
        self.first_open: dict[str, WellNow] = {n: first[n] for n in steps[-1].wells if n in first}

    def with_permeability(self, permeability: Array) -> "Field":
        """Return the field with all that depends on the permeability made anew."""
        other = copy.copy(self)
        other.rock = dataclasses.replace(self.rock, permeability=permeability)
        other.contents = copy.copy(self.contents)
        other.contents.findings = Findings(self.contents.path, "all")
        other._play_schedule()
        other.contents.findings.require_none()
        other.contents.findings = self.contents.findings
        other.links = other._links()
        return other

    def links_after(self, changes: int) -> tuple[Array, Array]:
        """Return the pairs of cells and their T, after so many changes of the schedule."""
        return transmissibility.joined(
            self.faces.changed(self.links, self.schedule.changes[:changes])
        )

    def ever_reached(self) -> Array:
        """Return the cells of all connections of the wells that are ever open."""
        steps = self.schedule.steps
        wells = {id(w): w for step in steps for n, w in step.wells.items() if n in self.first_open}
        cells = {cell for well in wells.values() for cell in well.factors}
        return np.ravel_multi_index(tuple(np.transpose(list(cells))), self.rock.active.shape)  # type: ignore[no-any-return]

    @functools.cached_property
    def _compartments(self) -> Array:
        pairs, active = self.links_after(0)[0], self.rock.active
        return components(pairs[:, 0], pairs[:, 1], active.size)[1].reshape(active.shape)

    def is_flowed_through(self, step: ReportStep) -> bool:
        """Tell whether a compartment has both an inlet and an outlet during a step."""
        tanks = {part for each in self.aquifers for part in self._compartments.flat[each.cells]}
        parts: dict[int, set[int]] = {1: set(), -1: set()}
        for well in (well for well in step.wells.values() if well.rate):
            parts[well.sense].update(self._compartments[cell] for cell in well.factors)
        return bool(parts[1] & parts[-1] or tanks & (parts[1] | parts[-1]))
