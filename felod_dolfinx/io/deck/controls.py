"""A well's limits, as far as they hold for water, and the keywords that set them."""

import math
from dataclasses import dataclass, field

from felod_dolfinx.io.deck.contents import Contents
from felod_dolfinx.io.deck.keywords import Fate, Topic, topic_of
from felod_dolfinx.io.deck.record import Record

#: The item of each limit in WCONPROD and in WCONINJE.
_OF_PRODUCERS = {"ORAT": 4, "WRAT": 5, "GRAT": 6, "LRAT": 7, "RESV": 8, "BHP": 9, "THP": 10}
_OF_INJECTORS = {"RATE": 5, "RESV": 6, "BHP": 7, "THP": 8}
#: The modes that do not limit the rate of water by themselves.
_OTHER_MODES = ("GRAT", "CRAT", "VFP", "LIFT", "GRUP", "GUID")
UNDEFINED = Topic(Fate.NOT_MODELLED, "a limit or a factor that UDQ defines", "it does not hold")
#: Decks write rates like 1e20 for no limit at all.
_NO_LIMIT = 1e12


@dataclass
class Defaults:
    """What holds for all wells.

    Attributes:
        pressures: The default limit of producers (-1) and of injectors (1).
        history_mode: The mode that WHISTCTL gives all producers under WCONHIST.
    """

    pressures: dict[int, float]
    history_mode: str = "NONE"


@dataclass
class Limits:
    """The state and the limits of one well. The tightest limit holds, whatever the mode.

    Attributes:
        status: "OPEN", "STOP" or "SHUT".
        sense: 1 for an injector, -1 for a producer, and 0 before its first control.
        values: The limits, by the words of their modes.
        injects_liquid: Whether an injector's surface rate can stand for one of water.
        from_history: Whether the limits are observed rates.
        undefined: The records that set a limit by a quantity of UDQ, by its mode.
        awaits: The record that has left it to open on AUTO, if one has.
    """

    contents: Contents
    defaults: Defaults
    status: str = "SHUT"
    sense: int = 0
    values: dict[str, float] = field(default_factory=dict)
    injects_liquid: bool = True
    from_history: bool = False
    undefined: dict[str, Record] = field(default_factory=dict)
    awaits: Record | None = None

    def _set(self, mode: str, record: Record, item: int) -> None:
        """Take a limit from an item, if that gives one which can hold."""
        if not record.has(item):
            return
        self.undefined.pop(mode, None)
        if mode in ("GRAT", "CRAT"):
            self._leave_out(mode * (record.text(item).strip("0.") != ""))
        elif record.is_users_quantity(item):
            self.undefined |= {} if mode in _OTHER_MODES else {mode: record}
            self.values.pop(mode, None)
        elif (value := record.number(item)) < 0 and mode != "BHP":
            raise record.error("a rate is negative.")
        else:
            self.values[mode] = value

    def _leave_out(self, mode: str) -> None:
        if mode in ("GRAT", "CRAT"):
            self.contents.findings.leave_out(topic_of("GAS"), "limits on gas rates")

    def _begin(self, record: Record, sense: int, *, from_history: bool) -> None:
        """Read the status and an injector's phase. A history keeps its limit on the pressure."""
        keeps = from_history and self.from_history and sense == self.sense and "BHP" in self.values
        self.values = {"BHP": self.values["BHP"]} if keeps else {}
        self.sense, self.undefined = sense, {}
        self.from_history = from_history
        status = record.choice(2 + (sense > 0), ("OPEN", "STOP", "SHUT", "AUTO"), "OPEN")
        self.status = "SHUT" if status == "AUTO" else status
        self.awaits = record if status == "AUTO" else None
        if sense > 0:
            phase = record.choice(2, ("WATER", "WAT", "OIL", "GAS", "MULTI"))
            self.injects_liquid = phase in ("WATER", "WAT", "OIL")

    def control(self, record: Record, sense: int) -> None:
        """Apply a record of WCONINJE (1) or WCONPROD (-1)."""
        self._begin(record, sense, from_history=False)
        items = _OF_INJECTORS if sense > 0 else _OF_PRODUCERS
        for mode, item in (items | {"VFP": items["THP"] + 1}).items():
            self._set(mode, record, item)
        if self.status == "OPEN":
            mode = record.choice(3 + (sense > 0), (*items, "GRUP", "CRAT", "NONE"), "NONE")
            self._leave_out(mode)
            if mode in items and mode != "BHP":
                record.text(items[mode])  # refuses a mode with no target

    def observe(self, record: Record, sense: int) -> None:
        """Apply a record of WCONINJH (1) or WCONHIST (-1)."""
        self._begin(record, sense, from_history=True)
        if sense > 0:
            mode, pressure = record.choice(12, ("RATE", "BHP"), "RATE"), 5
            self.values["RATE"] = record.size(4, 0.0)
        else:
            mode, pressure = record.choice(3, (*_OF_PRODUCERS, "CRAT", "GRUP", "NONE"), "NONE"), 10
            mode = mode if self.defaults.history_mode == "NONE" else self.defaults.history_mode
            self.values["LRAT"] = record.size(5, 0.0)
            self.values["LRAT"] += record.size(4, 0.0) * self.contents.has_other_phases
            if record.number(6, 0.0):
                self._leave_out("GRAT")
        if mode == "BHP":
            self.values = {}
            self._set("BHP", record, pressure)
            self.from_history = False

    def retarget(self, keyword: str, record: Record) -> None:
        """Apply a record of WELTARG, WELCNTL, WTMULT or WTADD."""
        mode = record.choice(2, (*_OF_PRODUCERS, *_OTHER_MODES))
        if self.sense > 0 and mode.endswith("RAT"):
            mode = "RATE"
        elif self.from_history and mode in ("ORAT", "WRAT"):
            mode = "LRAT"
        old = self.values.get(mode)
        if keyword in ("WELTARG", "WELCNTL") or mode in _OTHER_MODES:
            self._set(mode, record, 3)
        elif old is not None:
            change = record.number(3)
            self.values[mode] = max(0.0, old * change if keyword == "WTMULT" else old + change)

    def rate(self, expansion: float) -> float:
        """Return the most water that may flow at the surface, given its volume factor."""
        modes = ["WRAT", "LRAT"] + ["ORAT"] * self.contents.has_other_phases
        modes += ["RATE"] * self.injects_liquid
        rates = [self.values.get(mode, math.inf) for mode in modes]
        if self.status == "STOP" or self.values.get("RATE") == 0:
            return 0.0
        least = min(*rates, self.values.get("RESV", math.inf) / expansion)
        return least if least < _NO_LIMIT else math.inf

    @property
    def tubing(self) -> tuple[float, float] | None:
        """The limit of its tubing head's pressure and the number of its table, if it has both."""
        limit, table = (self.values.get(mode, 0.0) for mode in ("THP", "VFP"))
        return (limit, table) if limit and table else None

    @property
    def pressure(self) -> float:
        """The limit of its bottom-hole pressure."""
        return self.values.get("BHP", self.defaults.pressures[self.sense or -1])
