"""What a deck has that cannot be honoured, gathered into one error or two warnings."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

from felod_dolfinx.io.deck.keywords import TOPICS, Fate, Topic, look_up
from felod_dolfinx.runtime.exceptions import InputError, warn

_MOST_CAUSES = 25
_UNKNOWN = Topic(Fate.NOT_MODELLED, "unknown keywords", "they are passed over")
_HEADINGS = {
    Fate.LEFT_OUT: "what manages wells or other phases is left out",
    Fate.NOT_MODELLED: "what follows bears on the flow of water, and is not modelled",
}


class Findings:
    """Collects the causes to refuse a deck, and what it runs without."""

    def __init__(self, path: Path) -> None:
        self._path = path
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

    def keyword(self, name: str, where: str, *, must_be_known: bool) -> None:
        """Note a keyword that is not applied."""
        topic = _UNKNOWN if (entry := look_up(name)) is None else entry.topic
        if topic.fate is Fate.REFUSED:
            self.refuse(f"{where}: {name} is not supported ({topic.name}); {topic.instead}.", name)
        elif topic is _UNKNOWN and must_be_known:
            self.refuse(
                f"{where}: the keyword {name} is not supported, and may change the flow of water. "
                "Remove it if it does not.",
                name,
            )
        elif topic.fate is not Fate.HARMLESS:
            self.leave_out(topic, f"{name} at {where}" if topic is _UNKNOWN else name)

    def leave_out(self, topic: Topic, what: str) -> None:
        """Note something that the deck runs without."""
        self._left_out.setdefault(topic, {})[what] = None

    def leave_out_with(self, keyword: str, what: str) -> None:
        """Note an item of a record, under the topic of a keyword."""
        entry = look_up(keyword)
        assert entry is not None
        self.leave_out(entry.topic, what)

    def require_none(self) -> None:
        """Refuse the deck with all the causes so far, if there are any."""
        causes = list(self._causes.values())
        if len(causes) > 1:
            more = [f"and {len(causes) - _MOST_CAUSES} more."] * (len(causes) > _MOST_CAUSES)
            heading = f"{self._path} cannot run, for {len(causes)} reasons:"
            raise InputError("\n  ".join([heading, *causes[:_MOST_CAUSES], *more]))
        if causes:
            raise InputError(causes[0])

    def warn(self) -> None:
        """List all that is left out, with what runs in its place."""
        topics = dict.fromkeys([*TOPICS, *self._left_out])
        for fate, heading in _HEADINGS.items():
            lines = [
                f"{topic.name} ({', '.join(self._left_out[topic])}): {topic.instead}."
                for topic in topics
                if topic.fate is fate and topic in self._left_out
            ]
            if lines:
                warn("\n  ".join([f"{self._path}: {heading}.", *lines]))
