"""What a deck has that is not honoured: the causes to refuse it, and what it runs without."""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from felod_dolfinx.io.deck.keywords import TOPICS, Fate, Topic, look_up
from felod_dolfinx.io.deck.record import Record
from felod_dolfinx.io.ignoring import Ignored, Ignoring
from felod_dolfinx.runtime.exceptions import InputError, warn

_MOST_CAUSES = 25
_UNKNOWN = Topic(Fate.NOT_MODELLED, "an unknown keyword", "it is passed over")
STRAY = Topic(Fate.LEFT_OUT, "lines that belong to no keyword", "they are passed over")


@dataclass
class Omission:
    """Something that bears on the flow of water, and is not modelled.

    Attributes:
        name: What `ignore` calls it. That is mostly its keyword.
        topic: Its topic.
        record: Its place, and its items if they tell whether it acts.
        well: The well that it is for, if it is for one.
        start, end: The times between which it holds.
    """

    name: str
    topic: Topic
    record: Record
    well: str = ""
    start: float = -math.inf
    end: float = math.inf

    def __str__(self) -> str:
        """Say what and where it is, and what would run in its place."""
        what = f"{self.name} of well '{self.well}'" if self.well else self.name
        place = self.record.where.removesuffix(f", {self.name}")
        return f"{place}: {what} ({self.topic.name}). Without it, {self.topic.instead}."


class Findings:
    """Collects the causes to refuse a deck, and what it runs without.

    Attributes:
        ignoring: What the user lets it run without.
        omissions: What stops a run in which it would have acted.
    """

    def __init__(self, path: Path, ignore: Ignored = ()) -> None:
        self._path = path
        self.ignoring = Ignoring(path, ignore)
        self.omissions = list[Omission]()
        self._latest = dict[tuple[str, str], Omission]()
        self._causes = dict[str, str]()
        self._left_out = dict[Topic, dict[str, None]]()

    def refuse(self, cause: object, kind: str = "") -> None:
        """Add a cause, unless there is one of this kind."""
        self._causes.setdefault(kind or str(cause), str(cause))

    @contextlib.contextmanager
    def collecting(self) -> Iterator[None]:
        """Turn an error in a block into a cause, and go on after the block."""
        try:
            yield
        except InputError as error:
            self.refuse(error)

    def keyword(self, name: str, record: Record, start: float = -math.inf, well: str = "") -> None:
        """Note a keyword that is not applied, from a time on."""
        topic = _UNKNOWN if (entry := look_up(name)) is None else entry.topic
        if topic.fate is Fate.NOT_MODELLED:
            self.omit(Omission(name, topic, record, well, start))
        elif topic.fate is Fate.LEFT_OUT:
            self.leave_out(topic, name)
        elif topic.fate is Fate.REFUSED and not self.ignoring.waives(name):
            cause = f"{name} is not supported ({topic.name}); {topic.instead}."
            self.refuse(f"{record.where}: {cause}", name)

    def omit(self, omission: Omission, subject: str | None = None) -> None:
        """Add an omission. It ends an earlier one of its name, for the same well or `subject`."""
        key = omission.name, omission.well if subject is None else subject
        if key[1] and key in self._latest:
            self._latest[key].end = omission.start
        if key[1] or key not in self._latest:
            self.omissions.append(omission)
            self._latest[key] = omission

    def leave_out(self, topic: Topic, what: str) -> None:
        """Note something that belongs to other phases, or that has no effect by itself."""
        self._left_out.setdefault(topic, {})[what] = None

    def require_none(self) -> None:
        """Refuse the deck with all the causes so far, if there are any."""
        causes = list(self._causes.values())
        if len(causes) > 1:
            more = [f"and {len(causes) - _MOST_CAUSES} more."] * (len(causes) > _MOST_CAUSES)
            heading = f"{self._path} cannot run, for {len(causes)} reasons:"
            raise InputError("\n  ".join([heading, *causes[:_MOST_CAUSES], *more]))
        if causes:
            raise InputError(causes[0])

    def left_out(self) -> dict[str, list[str]]:
        """Return all that is not applied, by topic."""
        found = {topic.name: dict(names) for topic, names in self._left_out.items()}
        for omission in (each for each in self.omissions if look_up(each.name)):
            found.setdefault(omission.topic.name, {})[omission.name] = None
        return {topic: list(names) for topic, names in found.items()}

    def warn(self) -> None:
        """List what is left out in any run, with what runs in its place."""
        lines = [
            f"{topic.name} ({', '.join(self._left_out[topic])}): {topic.instead}."
            for topic in dict.fromkeys([*TOPICS, *self._left_out])
            if topic in self._left_out
        ]
        if lines:
            warn("\n  ".join([f"{self._path}: what follows is left out.", *lines]))
