"""From the wells' controls to the rate of every segment."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
import scipy.linalg

from felod_dolfinx.runtime.arrays import Array, components
from felod_dolfinx.runtime.exceptions import InputError, SolverError, place
from felod_dolfinx.wells.controls import AT_LIMIT, AT_RATE, STOPPED, Controls
from felod_dolfinx.wells.segments import SKIN_REMEDY, WellResult, Wells

_KEPT_INVERSES = 16


@dataclass(frozen=True)
class WellResponse:
    """The bore pressures as a function of the rates: ``offset + matrix @ rates``.

    Where no value is fixed, this holds for rates that balance, and for the solution with zero mean.

    Attributes:
        names: The wells, in the order of the rows and columns.
        matrix: The bore pressure of each well per unit rate of each well. It is positive definite.
        offset: The bore pressures that the source and the boundary data give alone.
    """

    names: tuple[str, ...]
    matrix: Array
    offset: Array


class Flow(NamedTuple):
    """The segments' rates, the wells' bore pressures, and the floating compartments' means.

    The `controls` are those that hold, once wells have met their pressure limits.
    """

    rates: Array
    pressures: Array
    means: Array
    controls: Controls

    def results(self, wells: Wells) -> dict[str, WellResult]:
        """Return each well's total rate and its bore pressure. What was given is exact."""
        given, by_pressure = self.controls.values, self.controls.by_pressure
        rates = np.where(by_pressure, np.bincount(wells.well_of, self.rates, len(given)), given)
        pressures = np.where(by_pressure, given, self.pressures)
        rows = zip(wells.listed, rates.tolist(), pressures.tolist(), strict=True)
        return {well.name: WellResult(well.name, rate, pressure) for well, rate, pressure in rows}


class Floating(Protocol):
    """The compartments that have no fixed value; see `FloatingCompartments`."""

    count: int
    is_split: bool
    numbers: Array
    places: Array
    volumes: Array
    levels: Array


class Vessels:
    """Which wells reach which floating compartments, and so which rates must balance.

    Compartments that wells join form a vessel. If no well on pressure control and no fixed value
    reaches a vessel, what enters it must sum to zero, and its mean is set to its level.

    Args:
        wells: The wells.
        compartments: The floating ones; None if there are none, or storage holds them.

    Attributes:
        of_segments: The floating compartment of each segment, or -1.
        levels: The level of each floating compartment, and last a zero for the others.
    """

    def __init__(self, wells: Wells, compartments: Floating | None = None) -> None:
        self.compartments = compartments
        self._resistances = wells.resistances
        self.count = 0 if compartments is None else compartments.count
        self.of_segments = np.full(len(wells.well_of), -1)
        self.levels = np.zeros(1)
        if compartments is not None:
            self.of_segments = compartments.numbers[wells.compartments]
            self.levels = np.append(compartments.levels, 0.0)
        self._names = np.array([well.name for well in wells.listed])
        # The graph's nodes are the wells, the floating compartments, and last all the others.
        count = len(wells.listed)
        reached = count + self.of_segments % (self.count + 1)
        self._count_of_vessels, vessel = components(wells.well_of, reached, count + self.count + 1)
        self._of_wells = vessel[:count]
        self._of_compartments = vessel[count:-1]
        self._open = vessel[-1]

    def closed(self, by_pressure: Array) -> tuple[Array, Array]:
        """Return the masks of the wells and compartments in each vessel with a free level."""
        free = np.ones(self._count_of_vessels, dtype=bool)
        free[self._of_wells[by_pressure]] = free[self._open] = False
        vessels = np.flatnonzero(free)
        return self._of_wells[:, None] == vessels, self._of_compartments[:, None] == vessels

    def flow_at_rates(self, controls: Controls, samples: Array) -> Flow:
        """Return the flow where every segment's rate is given, from its solution's samples."""
        at_wells, means = np.split(samples, [len(controls.values)])
        levels = self.levels[:-1] if self.count else 0 * means
        # p = Sᵀu - mean + level + R q. The compartments with a fixed value take the padded zero.
        pressures = at_wells + np.append(levels - means, 0.0)[self.of_segments]
        pressures += self._resistances @ controls.values
        return Flow(controls.values, pressures, levels, controls)

    def relieving(self, controls: Controls, inflows: Array, states: Array | None = None) -> Array:
        """Return the mask of the wells whose limit would stop a closed vessel from filling."""
        if controls.limits is None or self.count == 0:
            return np.zeros(len(controls.values), dtype=bool)
        states = np.full(len(controls.values), AT_RATE) if states is None else states
        held = controls.held(states)
        excess = np.bincount(self._of_wells, held.values, self._count_of_vessels)
        excess += np.bincount(self._of_compartments, inflows, self._count_of_vessels)
        excess[np.abs(excess) <= 1e-9 * np.abs(held.rates).sum()] = 0.0
        excess[self._of_wells[held.by_pressure]] = excess[self._open] = 0.0
        # A well at its rate can only flow less, and a stopped one only more.
        lessens = np.where(states == STOPPED, -controls.signs, controls.signs)
        return excess[self._of_wells] * lessens > 0  # type: ignore[no-any-return]

    def require_balance(self, controls: Controls, inflows: Array, scales: Array) -> None:
        """Refuse rates that, with the compartments' other inflows, would fill a closed vessel."""
        excess, scale = (
            np.bincount(self._of_wells, rates, self._count_of_vessels)
            + np.bincount(self._of_compartments, others, self._count_of_vessels)
            for rates, others in ((controls.values, inflows), (np.abs(controls.rates), scales))
        )
        excess[self._of_wells[controls.by_pressure]] = excess[self._open] = 0.0
        excess[self._of_wells[self.relieving(controls, inflows)]] = 0.0
        if self.compartments is not None and len(
            wrong := np.flatnonzero(np.abs(excess) > 1e-9 * scale)
        ):
            where = self.compartments.places[(self._of_compartments == wrong[0]).argmax()]
            held = [f" with well '{name}'" for name in self._names[self._of_wells == wrong[0]][:1]]
            cause = (
                f"Inactive cells seal off the compartment at {place(where)}{''.join(held)}. "
                "It has no fixed value"
                if self.compartments.is_split
                else "No boundary has a fixed value"
            )
            raise InputError(
                f"{cause}, so the rates must balance, but wells, source and boundary fluxes leave "
                f"an imbalance of {excess[wrong[0]]:.6g}. Change a rate by that much, put a well "
                "on pressure control, or fix a value on the boundary."
            )


def backflow(wells: Wells, segment: int) -> InputError:
    """Return the error for a well whose response is not positive."""
    well = wells.listed[wells.well_of[segment]]
    remedy = (
        SKIN_REMEDY if well.skin < 0 else "Move overlapping wells apart, or raise the refinement."
    )
    return InputError(
        f"Well '{well.name}' would flow against its pressure: its bore, of effective radius "
        f"r·exp(-skin) = {well.radius * np.exp(-well.skin):.3g}, is too wide for its surroundings. "
        f"{remedy}"
    )


class Coupling:
    """The dense system for the segments' rates q, the bore pressures p and the means m.

        Z q + m = p - b            at each segment, with its compartment's m and its well's p,
        Σ q = rate, or p given     for each well,
        Σ q = -(other inflows)     in each floating compartment.

    Z is the response of the segments to each other, and b their values with no well flowing.

    Args:
        wells: The wells.
        vessels: Their compartments.
        response: The `Result`'s samples for a unit rate at each segment.
        resistances: The near fields on the bores.
    """

    def __init__(self, wells: Wells, vessels: Vessels, response: Array, resistances: Array) -> None:
        self.response = response
        self._wells = wells
        self._vessels = vessels
        self._matrix = self._above_means(response) + resistances
        self._unit = np.abs(self._matrix).max(initial=0.0) or 1.0  # of pressure per rate
        self._reached = np.setdiff1d(vessels.of_segments, [-1])
        self._inverses: dict[bytes, Array] = {}

    def _above_means(self, samples: Array) -> Array:
        count, floating = len(self._wells.well_of), self._vessels.of_segments
        if self._vessels.count == 0:
            return samples[:count]
        return samples[:count] - (samples[count + floating].T * (floating >= 0)).T

    def require_definite(self) -> None:
        """Refuse wells that would flow against their pressure, for any rates that balance."""
        floating, count = self._vessels.of_segments, len(self._matrix)
        balanced, free = np.eye(count), np.ones(count, dtype=bool)
        for compartment in self._reached:  # one segment takes what the compartment's others give
            members = np.flatnonzero(floating == compartment)
            taker = members[np.abs(self._matrix.diagonal()[members]).argmin()]
            balanced[taker, members], free[taker] = -1.0, False
        reduced = balanced[:, free].T @ (self._matrix + self._matrix.T) @ balanced[:, free]
        if len(reduced) and (failed := scipy.linalg.lapack.dpotrf(reduced)[1]):
            raise backflow(self._wells, np.flatnonzero(free)[failed - 1])

    def _inverse(self, by_pressure: Array) -> Array:
        """Invert the system for one kind of control at each well, with pressures over the unit."""
        if (known := self._inverses.get(by_pressure.tobytes())) is not None:
            return known
        vessels, floating = self._vessels, self._vessels.compartments
        of_wells = (self._wells.well_of[:, None] == np.arange(len(by_pressure))).astype(float)
        of_compartments = (vessels.of_segments[:, None] == self._reached).astype(float)
        # A closed vessel gets an equation for its mean, and a drain that takes nothing.
        gauges = vessels.closed(by_pressure)[1][self._reached].astype(float)
        gauges = gauges[:, gauges.any(axis=0)]
        if floating is not None and gauges.size:
            gauges *= floating.volumes[self._reached, None]
            gauges /= gauges.sum(axis=0)
        q, p, m, drains = np.split(
            np.arange(sum(of_wells.shape) + sum(gauges.shape)),
            np.cumsum([*of_wells.shape, len(gauges)]),
        )
        system = np.zeros((sum(map(len, (q, p, m, drains))),) * 2)
        system[np.ix_(q, q)] = self._matrix / self._unit
        system[np.ix_(q, p)], system[np.ix_(q, m)] = -of_wells, of_compartments
        system[np.ix_(p, q)], system[p, p] = (of_wells * ~by_pressure).T, by_pressure
        system[np.ix_(m, q)] = of_compartments.T
        system[np.ix_(m, drains)], system[np.ix_(drains, m)] = gauges, gauges.T
        if len(self._inverses) >= _KEPT_INVERSES:
            self._inverses.clear()
        inverse = np.linalg.inv(system)[:, : len(system) - len(drains)]
        return self._inverses.setdefault(by_pressure.tobytes(), inverse)

    def flow(
        self,
        controls: Controls,
        base: Array,
        inflows: Array | None = None,
        held: Controls | None = None,
    ) -> Flow:
        """Solve for the controls, the samples with no well flowing, and the other inflows.

        A well with a limit flows at its rate, or at its limit, or is stopped where even the
        pressure at rest is past the limit. Wells in the wrong state change it one at a time. That
        is Murty's rule for a complementarity problem, which ends. It starts from the wells that an
        earlier flow has `held` at their limits.
        """
        if controls.limits is None:
            return self._flow(controls, base, inflows)
        signs = controls.signs
        by_pressure = controls.by_pressure | (held is not None and held.by_pressure)
        states = np.where(by_pressure & (signs != 0), AT_LIMIT, AT_RATE)
        most = np.where(controls.by_pressure, np.inf, np.abs(controls.values))
        for _ in range(100 + 20 * len(states) ** 2):
            if inflows is not None:
                states[self._vessels.relieving(controls, inflows, states)] = AT_LIMIT
                if (states == STOPPED).any():
                    self._vessels.require_balance(controls.held(states), inflows, np.abs(inflows))
            flow = self._flow(controls.held(states), base, inflows)
            rates = signs * np.bincount(self._wells.well_of, flow.rates, len(states))
            slack = 1e-10 * np.abs(flow.rates).max()
            past_limit = signs * (flow.pressures - controls.limits)
            noise = 1e-12 * np.abs(flow.pressures).max()
            due = states.copy()
            due[(states == AT_RATE) & (past_limit > noise)] = AT_LIMIT
            due[(states == STOPPED) & (past_limit < -noise)] = AT_LIMIT
            due[(states == AT_LIMIT) & (rates > most + slack)] = AT_RATE
            due[(states == AT_LIMIT) & (rates < -slack - noise / self._unit)] = STOPPED
            if not (wrong := due != states).any():
                return flow
            states[wrong.argmax()] = due[wrong.argmax()]
        raise SolverError("The wells' controls did not settle. Remove a pressure_limit.")

    def _flow(self, controls: Controls, base: Array, inflows: Array | None) -> Flow:
        given = np.where(controls.by_pressure, controls.values / self._unit, controls.values)
        others = [] if inflows is None else -inflows[self._reached]
        levels = self._vessels.levels
        at_rest = self._above_means(base) + levels[self._vessels.of_segments]
        rhs = np.concatenate([-at_rest / self._unit, given, others])
        found = self._inverse(controls.by_pressure) @ rhs
        segments, means = len(self._matrix), levels[:-1].copy()
        means[self._reached] += self._unit * found[segments + len(given) : len(rhs)]
        pressures = self._unit * found[segments : segments + len(given)]
        return Flow(found[:segments], pressures, means, controls)

    def well_response(self, base: Array, inflows: Array) -> WellResponse:
        """Return the bore pressures as a function of the wells' rates."""
        wells = self._wells.listed
        by_rate, at = np.zeros(len(wells), dtype=bool), len(self._matrix) + np.arange(len(wells))
        matrix = self._unit * self._inverse(by_rate)[np.ix_(at, at)]
        offset = self.flow(Controls(np.zeros(len(wells)), by_rate), base, inflows).pressures
        members, compartments = self._vessels.closed(by_rate)
        used = members.any(axis=0)
        if used.any():
            # A vessel's rates have a known sum, so any multiple of it may move from the offset
            # into the matrix. Take the one that makes the matrix symmetric and definite.
            members, sums = members[:, used].astype(float), -inflows @ compartments[:, used]
            moved = (matrix.T - matrix) @ members / members.sum(axis=0)
            for power in range(-4, 60):
                level = moved + 2.0**power * self._unit * members
                if np.linalg.eigvalsh(matrix + level @ members.T).min() > 0:
                    break
            matrix, offset = matrix + level @ members.T, offset - level @ sums
        return WellResponse(tuple(well.name for well in wells), (matrix + matrix.T) / 2, offset)
