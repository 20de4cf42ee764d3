"""A deck's report steps, and their dates."""

import bisect
import contextlib
import datetime
import numbers
from collections.abc import Callable
from typing import NamedTuple

from felod_dolfinx.io.deck.arrays import MULTIPLIERS
from felod_dolfinx.io.deck.contents import Contents, Entry
from felod_dolfinx.io.deck.record import Record
from felod_dolfinx.io.deck.rock import Rock
from felod_dolfinx.io.deck.water import Water
from felod_dolfinx.io.deck.wells import WellKeywords, WellNow
from felod_dolfinx.runtime.exceptions import InputError

#: A date, the time since START, "first" or "last".
type DateLike = datetime.date | str | float
_MONTHS = "JAN FEB MAR APR MAY JUN JUL AUG SEP OCT NOV DEC".split()  # noqa: SIM905
_OTHER_SPELLINGS = {"JLY": "JUL", "MAI": "MAY", "OKT": "OCT", "DES": "DEC"}


class ReportStep(NamedTuple):
    """What holds from a time on, up to the next step. The last one holds for ever.

    Attributes:
        start: That time since START.
        wells: The wells so far, in the order of WELSPECS.
        changes: How many of the schedule's changes of the transmissibilities have been made.
    """

    start: float
    wells: dict[str, WellNow]
    changes: int

    @property
    def flows(self) -> bool:
        """Whether a well may flow."""
        return any(well.rate for well in self.wells.values())


def _date_in(record: Record) -> datetime.datetime:
    month = record.choice(2, (*_MONTHS, *_OTHER_SPELLINGS))
    day, year = record.index(1, 31) + 1, record.index(3, 9999) + 1
    try:
        date = datetime.datetime(year, _MONTHS.index(_OTHER_SPELLINGS.get(month, month)) + 1, day)
        clock = [float(part) for part in record.text(4, "0").split(":")]
        seconds = sum(part * 60 ** (2 - at) for at, part in enumerate(clock))
        return date + datetime.timedelta(seconds=seconds)
    except (ValueError, OverflowError):
        raise record.error(f"'{' '.join(record.items)[:40]}' is not a date.") from None


class DeckSchedule:
    """Plays a deck's schedule through. A record's error joins the deck's findings.

    Attributes:
        steps: The report steps, and one more for what holds after the last.
        changes: The keywords that change the transmissibilities, in order.
    """

    def __init__(self, contents: Contents, rock: Rock, water: Water) -> None:
        self._contents = contents
        self._start = datetime.datetime(1983, 1, 1)
        if contents.first("START").items:
            with contents.findings.collecting():
                self._start = _date_in(contents.first("START"))
        self.steps = list[ReportStep]()
        self.changes = list[Entry]()
        wells, now = WellKeywords(contents, rock, water), 0.0
        for entry in contents.schedule:
            if entry.keyword in ("DATES", "TSTEP", "TIME"):
                for end in self._ends(entry, now):
                    self.steps.append(ReportStep(now, wells.now(), len(self.changes)))
                    wells.time = now = end
            elif entry.keyword in (*MULTIPLIERS, "MULTFLT", "MULTREGT"):
                self.changes.append(entry)
            else:
                wells.apply(entry.keyword, entry.records)
        self.steps.append(ReportStep(now, wells.now(), len(self.changes)))

    def _ends(self, entry: Entry, now: float) -> list[float]:
        """Return the ends of the report steps that a keyword adds, but for those of no length."""
        ends = [now]
        for record in entry.records:
            with self._contents.findings.collecting():
                for item in range(1, 2 if entry.keyword == "DATES" else len(record.items) + 1):
                    if entry.keyword == "DATES":
                        end = self._time_of(_date_in(record))
                    else:
                        end = record.size(item) + ends[-1] * (entry.keyword == "TSTEP")
                    if end < ends[-1] * (1 - 1e-12):
                        raise record.error(
                            f"the time runs backwards from {self.date_of(ends[-1])}."
                        )
                    ends += [end] * (end > ends[-1] * (1 + 1e-12))
        return ends[1:]

    def _time_of(self, date: datetime.datetime) -> float:
        return (date - self._start) / datetime.timedelta(days=1) * self._contents.units.day

    def date_of(self, time: float) -> str:
        """Return a time since START as a date of ISO 8601, with the hour if not midnight."""
        try:
            days = time / self._contents.units.day
            date = self._start + datetime.timedelta(seconds=round(86400 * days))
        except OverflowError:
            return f"{self._contents.units.time} {time:g}"
        return date.isoformat(" ").removesuffix(" 00:00:00")

    def step_at(self, time: float) -> int:
        """Return the number of the step that holds from a time on."""
        after = bisect.bisect(self.steps, time + 1e-12 * abs(time), key=lambda step: step.start)
        return max(0, after - 1)

    def step_to(self, time: float) -> ReportStep:
        """Return the step that holds up to a time."""
        return self.steps[self.step_at(time * (1 - 1e-10))]

    def time_of(self, date: DateLike | None, is_through: Callable[[ReportStep], bool]) -> float:
        """Return the time that a user's date means.

        Args:
            date: None is the first on which a well may flow. "first" and "last" are those of the
                steps in which water flows through the reservoir, if there are any.
            is_through: Tells whether it does.
        """
        flowing = [step for step in self.steps if step.flows] or self.steps
        if date is None:
            return flowing[0].start
        if date in ("first", "last"):
            reported = [step for step in flowing if step is not self.steps[-1]] or flowing
            ordered = reported if date == "first" else reported[::-1]
            return next(filter(is_through, ordered), ordered[0]).start
        time = self._parsed(date)
        if not 0 <= time <= self.steps[-1].start:
            raise InputError(
                f"The date {date} is outside the schedule, which runs from {self.date_of(0)} to "
                f"{self.date_of(self.steps[-1].start)}."
            )
        return time

    def _parsed(self, date: DateLike) -> float:
        if isinstance(date, numbers.Real) and not isinstance(date, bool):
            return float(date)
        text = str(date).strip()
        for parse in (
            lambda: float(text),
            lambda: self._time_of(datetime.datetime.fromisoformat(text)),
            lambda: self._time_of(_date_in(Record.of(text.split(), ""))),
        ):
            with contextlib.suppress(ValueError, TypeError):
                return parse()
        raise InputError(
            f"The date must be one like 2001-06-30 or '30 JUN 2001', the time since START, "
            f"'first' or 'last', and not {date!r}."
        )
