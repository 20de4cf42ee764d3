"""One record of a keyword, and its items."""

import fnmatch
import re
from collections.abc import Iterable
from dataclasses import dataclass

from felod_dolfinx.io.text import as_number, repeat_of
from felod_dolfinx.runtime.exceptions import InputError, require_choice

#: No number of a sound deck is larger, as simulators write them in single precision.
LARGEST = 1e38
_MOST_ITEMS = 100_000
_REPEAT = re.compile(r"\d+\*")
_USERS_QUANTITY = re.compile(r"(?i)[WGF]U\w+")


@dataclass(frozen=True)
class Record:
    """A record's items, counted from 1 as in the manuals. An empty one takes its default."""

    where: str
    items: list[str]

    @classmethod
    def of(cls, words: list[str], where: str) -> "Record":
        """Expand the repeats among some words. A star in quotes is a wildcard, and no repeat."""
        items = list[str]()
        for word in words:
            count, value = 1, "" if word == "*" else word
            if _REPEAT.match(word):
                count, value = repeat_of(word, where, _MOST_ITEMS)
            items += [value.strip("'\" ")] * count
            if len(items) > _MOST_ITEMS:
                raise InputError(f"{where}: the record has over {_MOST_ITEMS} items.")
        return cls(where, items)

    def has(self, item: int) -> bool:
        """Tell whether an item is given."""
        return item <= len(self.items) and self.items[item - 1] not in ("", "1*")

    def is_users_quantity(self, item: int) -> bool:
        """Tell whether an item names a quantity of UDQ, where a number could stand."""
        return _USERS_QUANTITY.fullmatch(self.text(item, "")) is not None

    def text(self, item: int, default: str | None = None) -> str:
        """Return an item as it stands."""
        found = self.items[item - 1] if item <= len(self.items) else ""
        if not found and default is None:
            raise self.error(f"item {item} is missing.")
        return found or default or ""

    def choice(self, item: int, known: Iterable[str], default: str | None = None) -> str:
        """Return an item that is one of some words, in any letter case."""
        word = self.text(item) if self.has(item) or default is None else default
        return require_choice(f"{self.where}: item {item}", word.upper(), known)

    def number(self, item: int, default: float | None = None) -> float:
        """Return an item that is a number."""
        if default is not None and not self.has(item):
            return default
        if (value := as_number(self.text(item))) is None or not abs(value) < LARGEST:
            raise self.error(
                f"item {item}, '{self.text(item)[:40]}', is not a number, or too large."
            )
        return value

    def size(self, item: int, default: float | None = None) -> float:
        """Return an item that is a number, and not negative."""
        if (value := self.number(item, default)) < 0:
            raise self.error(f"item {item} is negative.")
        return value

    def index(self, item: int, count: int, default: int | None = None) -> int:
        """Return an index from 0. A zero in the deck takes the default."""
        value = self.number(item, None if default is None else 0.0)
        if value == 0 and default is not None:
            return default
        if not (value.is_integer() and 1 <= value <= count):
            raise self.error(
                f"item {item} must be a whole number from 1 to {count}, not {value:g}."
            )
        return int(value) - 1

    def cell(self, item: int, shape: tuple[int, ...]) -> tuple[int, ...]:
        """Return the cell whose i, j and k begin at an item."""
        return tuple(self.index(item + axis, count) for axis, count in enumerate(shape))

    def box(self, item: int, shape: tuple[int, ...]) -> tuple[slice, ...]:
        """Return the ranges of i, j and k that begin at an item. The default is the whole grid."""
        ends = [self.number(item + at, (1, shape[at // 2])[at % 2]) for at in range(6)]
        ranges = list(zip(ends[::2], ends[1::2], shape, strict=True))
        if not all(1 <= a <= b <= n and a % 1 == b % 1 == 0 for a, b, n in ranges):
            shown = " ".join(f"{end:g}" for end in ends)
            raise self.error(f"the box {shown} does not lie in the grid {shape}.")
        return tuple(slice(int(a) - 1, int(b)) for a, b, _ in ranges)

    def matching(self, names: Iterable[str], item: int = 1) -> list[str]:
        """Return the names that an item stands for. Only one with wildcards may stand for none."""
        pattern = self.text(item, "*").removeprefix("\\")
        if any(mark in pattern for mark in "*?"):
            return fnmatch.filter(names, pattern)
        if pattern not in names:
            raise self.error(f"'{pattern}' has not been defined.")
        return [pattern]

    def error(self, message: str) -> InputError:
        """Return an error that says where the record is."""
        return InputError(f"{self.where}: {message}")
