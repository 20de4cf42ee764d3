"""Whether what is not modelled would have acted on a flow.

Each test shows from the result that something had no effect. What has no test is taken to act.
"""

import fnmatch
import functools
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass

import numpy as np
import scipy  # its subpackages load on first use

from felod_dolfinx.io.deck.field import Field
from felod_dolfinx.io.deck.findings import Omission
from felod_dolfinx.io.deck.record import Record
from felod_dolfinx.io.deck.schedule import ReportStep
from felod_dolfinx.io.text import as_number
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.exceptions import InputError
from felod_dolfinx.wells.segments import WellResult

#: An effect below this share of a result does not count. That is half of a run's error.
_SLIGHT = 0.005
#: Water's properties may be off by so much on average, as they are taken at one pressure.
_MOST_DRIFT = 0.01


@dataclass(frozen=True)
class FieldState:
    """A deck's flow at one time.

    Attributes:
        field: The deck.
        time: The time since START.
        step: The report step.
        wells: The rates and potentials of the wells and aquifers.
        shut_in: The wells that would have flowed backwards.
        potentials: Gives u in all cells; NaN where there is none. Collective.
        is_steady: Whether it is a steady flow.
    """

    field: Field
    time: float
    step: ReportStep
    wells: dict[str, WellResult]
    shut_in: Collection[str]
    potentials: Callable[[], Array]
    is_steady: bool

    def rate(self, name: str) -> float:
        """Return a well's rate while it runs, whatever its sign."""
        rate = abs(self.wells[name].rate) if name in self.wells else 0.0
        return rate and rate / (self.step.wells[name].efficiency or 1.0)

    def group_rates(self, pattern: str, sense: int) -> Iterator[tuple[str, float]]:
        """Give the rate of injection (1) or production (-1) of each group that a pattern names."""
        rates = dict[str, float]()
        for name, well in self.step.wells.items():
            rate = max(0.0, sense * self.wells[name].rate) if name in self.wells else 0.0
            for group, efficiency in well.groups.items():
                rates[group] = rates.get(group, 0.0) + (rate and rate / efficiency)
        return ((group, rates[group]) for group in fnmatch.filter(rates, pattern))

    @functools.cached_property
    def pressures(self) -> Array:
        """Those of the cells."""
        pressures = self.potentials() + self.field.water.weight * self.field.rock.depths
        return pressures[np.isfinite(pressures)]  # type: ignore[no-any-return]


def _group_production(record: Record, state: FieldState) -> bool:
    """GCONPROD acts if a group exceeds its target, or a limit that has a procedure."""
    mode, procedure = (record.text(item, "NONE").upper() for item in (2, 7))
    items = {"WRAT": (4, 11), "LRAT": (6, 13), "RESV": (14, 7)}
    items |= {"ORAT": (3, 7)} if state.field.contents.has_other_phases else {}
    limits = [
        record.number(item) / (state.field.water.expansion if name == "RESV" else 1.0)
        for name, (item, own) in items.items()
        if record.has(item) and (mode == name or record.text(own, procedure).upper() != "NONE")
    ]
    most = min(limits, default=np.inf) * (1 + _SLIGHT) * (mode not in ("PRBL", "CRAT"))
    return any(not rate <= most for _, rate in state.group_rates(record.text(1), -1))


def _group_injection(record: Record, state: FieldState) -> bool:
    """GCONINJE acts if a group injects more water than a limit, or a share of what is produced."""
    if not record.text(2).upper().startswith("WAT"):
        return False
    produced = dict(state.group_rates("*", -1))
    for group, rate in state.group_rates(record.text(1), 1):
        units = {4: 1.0, 5: 1 / state.field.water.expansion}
        units |= {item: produced.get(record.text(item + 5, group), 0.0) for item in (6, 7)}
        limits = [record.number(item) * unit for item, unit in units.items() if record.has(item)]
        if rate > min(limits, default=np.inf) * (1 + _SLIGHT):
            return True
    return False


def _numbers(record: Record) -> Array:
    return np.array([record.number(item + 1) for item in range(len(record.items))])


def _at_tubing_limit(table: list[Record], rate: float, limit: float, sense: int) -> float:
    """Return the bottom-hole pressure from a table. A producer has that of the worst fluid."""
    rates, limits = map(_numbers, table[1:3])
    rows, indices = (
        np.array([_numbers(row) for row in table[3 + 3 * (sense < 0) :]]),
        1 + 3 * (sense < 0),
    )
    values = [rows[rows[:, 0] == at + 1, indices:].max(axis=0) for at in range(len(limits))]
    linear = scipy.interpolate.RegularGridInterpolator(
        (limits, rates), values, "linear", False, None
    )
    return float(linear([limit, rate])[0])


def _tubing(omission: Omission, state: FieldState) -> bool:
    """A limit on the tubing head's pressure acts if its table asks for more than the bore has."""
    well, contents = state.step.wells[omission.well], state.field.contents
    if not (well.tubing and (rate := state.rate(omission.well))):
        return False
    (limit, number), tables = well.tubing, contents.lift_tables[omission.name]
    tables = [table for table in tables if table[0].number(1) == number]
    kinds = ("WAT", "LIQ") + ("OIL",) * contents.has_other_phases
    for table in tables:
        units = table[0].text(8 if well.sense < 0 else 5, contents.system).upper()
        if table[0].text(3).upper() not in kinds or units != contents.system:
            return True
        pressure = state.wells[omission.well].pressure + state.field.water.weight * table[0].number(
            2
        )
        if well.sense * (pressure - _at_tubing_limit(table, rate, limit, well.sense)) > 0:
            return True
    return not tables


def _economics(omission: Omission, state: FieldState) -> bool:
    """WECON acts on a producer below its least rate, or with a limit on its water cut."""
    record, rate = omission.record, state.rate(omission.well)
    oil = rate * state.field.contents.has_other_phases
    is_wet = 0 < record.number(4, 0.0) < 1 and record.text(7, "NONE").upper() != "NONE"
    is_low = oil < record.number(2, 0.0) or rate < record.number(14, 0.0)
    return state.step.wells[omission.well].sense < 0 < rate and (is_wet or is_low)


def _thresholds(_: Omission, state: FieldState) -> bool:
    """THPRES acts where water crosses between two regions, unless the threshold is slight."""
    field, u = state.field, state.potentials().ravel()
    pairs, links = field.links_after(state.step.changes)
    regions = np.sort(field.contents.arrays["EQLNUM"].ravel()[pairs], axis=1)
    through = sum(abs(well.rate) for well in state.wells.values())
    spread = np.ptp([np.nanmin(u), np.nanmax(u), *(well.pressure for well in state.wells.values())])
    for record in field.contents.records["THPRES"]:
        at = (regions == sorted([record.number(1), record.number(2)])).all(axis=1)
        initial = 0 * u if field.water.initial is None else field.water.initial.ravel()
        default = np.abs(np.subtract(*initial[pairs[at].T])).max(initial=0.0)
        flow = field.water.mobility * np.nansum(links[at] * np.abs(np.subtract(*u[pairs[at].T])))
        if record.number(3, default) > _SLIGHT * spread and flow > _SLIGHT * through + 1e-9:
            return True
    return False


def _compaction(_: Omission, state: FieldState) -> bool:
    """ROCKTAB acts if it changes the links, or what the pores store, at the pressures reached."""
    field = state.field
    if "ROCKCOMP" not in field.contents.seen:
        return False
    reached, water = state.pressures, field.water
    if water.initial is not None:
        reached = np.append(
            reached, (water.initial + water.weight * field.rock.depths)[field.rock.active]
        )
    p = np.linspace(reached.min(), reached.max(), 20)
    for record in field.contents.records["ROCKTAB"]:
        rows = _numbers(record).reshape(-1, 3)
        pores, links = scipy.interpolate.make_interp_spline(rows[:, 0], rows[:, 1:], 1)(p).T
        of_water, of_rock = water.compressibilities
        lacking = np.ptp(pores - of_rock * p) + np.abs(pores - 1).max() * of_water * np.ptp(p)
        is_stored = not state.is_steady and lacking > _SLIGHT * (of_water + of_rock) * np.ptp(p)
        if is_stored or np.abs(links - 1).max() > _SLIGHT:
            return True
    return False


def _drift(_: Omission, state: FieldState) -> bool:
    """The pressures of the wells bound those of the cells, which mostly spares the field."""
    water, rock = state.field.water, state.field.rock
    ends = [well.pressure for well in state.wells.values()]
    ends += water.initial_range
    pressures = np.add(ends, water.weight * rock.mean_depth)
    if water.drift(pressures, in_time=not state.is_steady).max() <= _MOST_DRIFT:
        return False
    return bool(water.drift(state.pressures, in_time=not state.is_steady).mean() > _MOST_DRIFT)


def _on_a_well(omission: Omission, state: FieldState) -> bool:
    """A keyword for one well acts while that flows, unless all its items are zero."""
    items = omission.record.items[1:]
    return bool(state.rate(omission.well)) and not (
        items and all(as_number(i or "0") == 0 for i in items)
    )


_TESTS: dict[str, Callable[[Omission, FieldState], bool]] = {
    "GCONPROD": lambda omission, state: _group_production(omission.record, state),
    "GCONINJE": lambda omission, state: _group_injection(omission.record, state),
    "VFPPROD": _tubing,
    "VFPINJ": _tubing,
    "WECON": _economics,
    "WTEST": lambda omission, state: omission.well in state.shut_in,
    "WELSEGS": lambda o, state: o.record.text(6, "") != "H--" and bool(state.rate(o.well)),
    "THPRES": _thresholds,
    "ROCKTAB": _compaction,
    "COMPRESSIBILITY": _drift,
    "INFLUX": lambda _, state: state.is_steady,
}


def acting(state: FieldState, known: Collection[str] = ()) -> dict[str, str]:
    """Return what would act on a flow, by name, but for what is `known` to. Collective."""
    found = dict[str, str]()
    for omission in state.field.contents.findings.omissions:
        is_new = omission.name not in known and omission.name not in found
        if is_new and omission.start <= state.time < omission.end:
            test = _TESTS.get(omission.name, _on_a_well if omission.well else lambda *_: True)
            try:
                acts = test(omission, state)
            except (ValueError, IndexError, InputError):  # its items do not tell
                acts = True
            if acts:
                found[omission.name] = str(omission)
    return found
