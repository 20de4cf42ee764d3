"""A deck's wells, as the schedule's keywords leave them one after the other."""

import contextlib
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from types import MappingProxyType
from typing import NamedTuple

from felod_dolfinx.io.deck.connections import Cell, Completions
from felod_dolfinx.io.deck.contents import Contents
from felod_dolfinx.io.deck.controls import UNDEFINED, Defaults, Limits
from felod_dolfinx.io.deck.findings import Omission
from felod_dolfinx.io.deck.groups import Groups
from felod_dolfinx.io.deck.keywords import Fate, Topic, is_honoured, topic_of
from felod_dolfinx.io.deck.record import Record
from felod_dolfinx.io.deck.rock import Rock
from felod_dolfinx.io.deck.water import Water
from felod_dolfinx.runtime.exceptions import InputError

_GAS_INJECTORS = Topic(
    Fate.LEFT_OUT, "injectors of gas", "they inject water at their limits of pressure or volume"
)
_NO_LIMIT = Topic(
    Fate.LEFT_OUT, "injectors of gas with no limit that holds for water", "they are shut"
)
_UNLIMITED = Topic(Fate.NOT_MODELLED, "an injector with no limit of its own", "it is shut")
_AUTO = Topic(Fate.NOT_MODELLED, "wells or connections that open on AUTO", "they stay shut")
#: The items that may be a quantity of UDQ, and without which a record means nothing.
_QUANTITIES = {
    "WEFAC": (2,),
    "GEFAC": (2,),
    "WELPI": (2,),
    "WTMULT": (3,),
    "WTADD": (3,),
    "WCONHIST": (4, 5, 6),
    "WCONINJH": (4,),
}
_CONTROLLING = ("WCONPROD", "WCONINJE", "WCONHIST", "WCONINJH", "WELTARG", "WELCNTL")


class WellNow(NamedTuple):
    """A well during one report step.

    Attributes:
        sense: 1 for an injector, -1 for a producer, and 0 if it is shut.
        rate: The most that may flow at the surface, as a mean over time.
        pressure: The limit of its bottom-hole pressure.
        has_own_pressure: Whether the deck gives that, which is else the format's default.
        depth: Where that is taken.
        head: Its i and j.
        factors: The factor of each open connection, as a mean over time. A shut well has them too.
        shuts: Whether it is shut, and not only stopped, once it cannot flow.
        orders: How many records have controlled it so far.
        has_crossflow: Whether a connection may flow against its sense.
        efficiency: The share of the time in which it runs.
        groups: The same for each group that it is in.
        tubing: The limit of its tubing head's pressure, and the number of its table.
    """

    sense: int
    rate: float
    pressure: float
    has_own_pressure: bool
    depth: float
    head: tuple[int, int]
    factors: dict[Cell, float]
    shuts: bool
    orders: int
    has_crossflow: bool = True
    efficiency: float = 1.0
    groups: Mapping[str, float] = MappingProxyType({})
    tubing: tuple[float, float] | None = None


@dataclass
class _Well:
    completions: Completions
    limits: Limits
    efficiency: float = 1.0
    shuts: bool = True
    has_crossflow: bool = True
    orders: int = 0
    group: str = "FIELD"
    latest: Record = Record("", [])


class WellKeywords:
    """Applies the wells' keywords.

    Attributes:
        time: That of the keywords to come.
    """

    def __init__(self, contents: Contents, rock: Rock, water: Water) -> None:
        self._contents = contents
        self._rock = rock
        self._water = water
        bar = contents.units.bar
        self._defaults = Defaults({-1: 1.01325 * bar, 1: 6895.0 * bar})
        self._wells = dict[str, _Well]()
        self.time = 0.0
        self._groups = Groups()
        self._lists = dict[str, list[str]]()
        self._changed = dict[str, None]()
        self._now = dict[str, WellNow]()
        #: Of the records of WPIMULT for a whole well in one report step, the last holds.
        self._pending = dict[str, Record]()

    def apply(self, keyword: str, records: list[Record]) -> None:
        """Apply a keyword of the schedule. A record's error joins the deck's findings."""
        for record in records:
            with self._contents.findings.collecting():
                self._apply(keyword, record)
        if keyword in ("WELSPECS", "COMPDAT"):
            for name in self._changed:
                self._wells[name].completions.settle_depth(self._rock)

    def _apply(self, keyword: str, record: Record) -> None:
        if keyword == "WELSEGS":  # only its reference depth is applied
            self._omit(keyword, record)
        elif not is_honoured(keyword):
            self._omit(keyword, record)
            return
        if keyword == "WHISTCTL":
            self._defaults.history_mode = record.text(1, "NONE").upper()
        elif keyword == "FBHPDEF":
            for sense, item in ((-1, 1), (1, 2)):
                self._defaults.pressures[sense] = record.number(
                    item, self._defaults.pressures[sense]
                )
        elif keyword == "WLIST":
            self._list(record)
        elif any(map(record.is_users_quantity, _QUANTITIES.get(keyword, ()))):
            self._contents.findings.omit(Omission("UDQ", UNDEFINED, record, start=self.time))
        elif keyword in ("GRUPTREE", "GEFAC"):
            self._groups.apply(keyword, record)
            self._changed |= dict.fromkeys(self._wells)
        else:
            action = self._actions(record)[keyword]
            is_new = keyword == "WELSPECS" and not {"*", "?"} & set(record.text(1))
            if is_new and record.text(1) not in self._wells:
                head = record.cell(3, self._contents.shape[:2])
                limits = Limits(self._contents, self._defaults)
                self._wells[record.text(1)] = _Well(Completions((head[0], head[1])), limits)
            for name in self._named(record, 1):
                self._changed[name] = None
                if keyword in _CONTROLLING:
                    self._wells[name].orders += 1
                    self._wells[name].latest = record
                action(name, self._wells[name])

    def _omit(self, keyword: str, record: Record) -> None:
        """Note a keyword that is not applied, for each well or group that it names."""
        findings = self._contents.findings
        if record.items and keyword in ("GCONPROD", "GCONINJE"):
            subject = record.text(1) + record.text(2, "") * (keyword == "GCONINJE")
            findings.omit(Omission(keyword, topic_of(keyword), record, start=self.time), subject)
            return
        names = [""]
        if record.items and keyword.startswith("W"):
            with contextlib.suppress(InputError):  # its first item may be something else
                names = self._named(record, 1)
        for name in names:
            findings.keyword(keyword, record, self.time, name)

    def _actions(self, r: Record) -> dict[str, Callable[[str, _Well], object]]:
        """Return what a record does to a well, for each keyword that it may belong to."""
        return {
            "WELSPECS": lambda _, well: self._specify(well, r),
            "COMPDAT": lambda name, well: self._complete(well, r),
            "COMPORD": lambda _, well: setattr(
                well.completions, "order", r.choice(2, ("TRACK", "DEPTH", "INPUT"), "TRACK")
            ),
            "COMPLUMP": lambda _, well: well.completions.lump(r),
            "CSKIN": lambda _, well: well.completions.set_skin(r),
            "WELSEGS": lambda _, well: setattr(
                well.completions, "depth", r.number(2, well.completions.depth)
            ),
            "WELOPEN": lambda _, well: self._open(well, r),
            "WPIMULT": lambda name, well: self._multiply(name, well, r),
            "WELPI": lambda _, well: well.completions.scale_to(r.size(2) / self._water.mobility),
            "WEFAC": lambda _, well: setattr(well, "efficiency", r.size(2, 1.0)),
            "WCONPROD": lambda _, well: well.limits.control(r, -1),
            "WCONINJE": lambda _, well: well.limits.control(r, 1),
            "WCONHIST": lambda _, well: well.limits.observe(r, -1),
            "WCONINJH": lambda _, well: well.limits.observe(r, 1),
        } | {
            keyword: lambda _, well, keyword=keyword: well.limits.retarget(keyword, r)  # type: ignore[misc]
            for keyword in ("WELTARG", "WELCNTL", "WTMULT", "WTADD")
        }

    def _named(self, record: Record, item: int) -> list[str]:
        """Return the wells that an item names, by a pattern or as a list of WLIST."""
        if (word := record.text(item, "*")).startswith("*") and len(word) > 1:
            lists = record.matching(self._lists, item)
            if lists:
                return list(dict.fromkeys(name for each in lists for name in self._lists[each]))
        return record.matching(self._wells, item)

    def _list(self, record: Record) -> None:
        name, action = record.text(1), record.choice(2, ("NEW", "ADD", "DEL", "MOV"))
        items = filter(record.has, range(3, len(record.items) + 1))
        named = [well for item in items for well in self._named(record, item)]
        for other in {"MOV": list(self._lists), "DEL": [name]}.get(action, ()):
            self._lists[other] = [well for well in self._lists.get(other, ()) if well not in named]
        if action != "DEL":
            self._lists[name] = ([] if action == "NEW" else self._lists.get(name, [])) + named

    def _specify(self, well: _Well, record: Record) -> None:
        own, shape = well.completions, self._contents.shape
        own.head = record.index(3, shape[0], own.head[0]), record.index(4, shape[1], own.head[1])
        own.depth = math.nan if record.number(5, -1.0) < 0 else record.number(5)
        well.has_crossflow = record.choice(10, ("YES", "NO"), "YES") == "YES"
        well.shuts = record.choice(9, ("SHUT", "STOP"), "SHUT") == "SHUT" or not well.has_crossflow
        well.group = self._groups.named(record.text(2, well.group))

    def _complete(self, well: _Well, record: Record) -> None:
        well.completions.complete(record, self._rock, self._contents.units)
        if record.number(12, 0.0):
            self._contents.findings.leave_out(topic_of("WDFAC"), "D-factors")
        if record.text(6, "").upper() == "AUTO":
            self._contents.findings.omit(Omission("AUTO", _AUTO, record, start=self.time))

    def _open(self, well: _Well, record: Record) -> None:
        status = record.choice(2, ("OPEN", "STOP", "SHUT", "AUTO"), "OPEN")
        if status == "AUTO":
            self._contents.findings.omit(Omission("AUTO", _AUTO, record, start=self.time))
        if any(record.number(item, -1.0) >= 0 for item in range(3, 8)):
            well.completions.set_open(record, status == "OPEN")
        else:
            well.limits.status = "SHUT" if status == "AUTO" else status
            well.orders += 1

    def _multiply(self, name: str, well: _Well, record: Record) -> None:
        factor = record.size(2, 1.0)
        if any(record.number(item, -1.0) >= 0 for item in range(3, 8)):
            well.completions.multiply(record, factor)
        else:
            self._pending[name] = record

    def now(self) -> dict[str, WellNow]:
        """End the keywords of a report step, and return all wells in the order of WELSPECS."""
        for name, record in self._pending.items():
            self._wells[name].completions.multiply(record, record.size(2, 1.0))
        self._now = self._now | {name: self._state(name) for name in self._changed}
        self._pending.clear()
        self._changed.clear()
        return self._now

    def _state(self, name: str) -> WellNow:
        well, findings = self._wells[name], self._contents.findings
        own, limits, groups = well.completions, well.limits, self._groups.above(well.group)
        share = well.efficiency * groups[well.group]
        factors = {
            cell: share * each.factor
            for cell, each in own.connections.items()
            if each.is_open and share * each.factor > 0
        }
        if own.connections and not any(each.is_open for each in own.connections.values()):
            limits.status = "SHUT"  # and it stays so when a connection opens again
        rate, has_pressure = limits.rate(self._water.expansion), "BHP" in limits.values
        sense = (limits.sense or -(limits.status == "STOP")) * (limits.status != "SHUT")
        if sense > 0 and rate == math.inf and not has_pressure:
            if limits.injects_liquid:
                findings.omit(Omission("GRUP", _UNLIMITED, well.latest, start=self.time))
            else:
                findings.leave_out(_NO_LIMIT, name)
            sense = 0
        elif sense > 0 and rate and not limits.injects_liquid:
            findings.leave_out(_GAS_INJECTORS, name)
        sense *= bool(factors and (rate or well.has_crossflow))
        if limits.awaits:
            findings.omit(Omission("AUTO", _AUTO, limits.awaits, start=self.time))
        for record in limits.undefined.values() if sense else ():
            findings.omit(Omission("UDQ", UNDEFINED, record, start=self.time))
        if sense and limits.tubing:
            table = "VFPINJ" if sense > 0 else "VFPPROD"
            findings.omit(Omission(table, topic_of(table), well.latest, name, self.time))
        return WellNow(
            sense,
            share * rate if sense else 0.0,
            limits.pressure,
            has_pressure,
            own.depth,
            own.head,
            factors,
            well.shuts,
            well.orders,
            well.has_crossflow,
            share,
            groups,
            limits.tubing,
        )
