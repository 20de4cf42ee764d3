"""What a user lets a model run without, and the error for all else that would have acted."""

from collections.abc import Collection, Iterable, Mapping
from pathlib import Path

from felod_dolfinx.runtime.exceptions import InputError, suggestion, warn

#: Names, or one text with commas between them. "all" stands for all that would stop a run.
type Ignored = str | Iterable[str]


class Ignoring:
    """The names to ignore in a model's file.

    Attributes:
        named: Those names, in capitals.
        used: Those without which something has been read or run so far.
    """

    def __init__(self, path: Path, ignore: Ignored) -> None:
        words = (
            list(ignore)
            if isinstance(ignore, Iterable) and not isinstance(ignore, str)
            else [ignore]
        )
        if not all(isinstance(word, str) for word in words):
            raise InputError(f"ignore must list names, or be 'all', not {ignore!r}.")
        self._path = path
        self.named = {name.strip().upper() for word in words for name in word.split(",")} - {""}
        self.used = dict[str, None]()

    def waives(self, name: str, *, by_name: bool = False) -> bool:
        """Tell whether to go on without something, and note it if so."""
        if is_waived := name in self.named or ("ALL" in self.named and not by_name):
            self.used[name] = None
        return is_waived

    def warn_of_unknown(self, known: Collection[str]) -> None:
        """Tell of the names that the model does not have."""
        for name in sorted(self.named - {"ALL", *known, *self.used}):
            warn(f"{self._path} has no {name} to ignore. {suggestion(name, known)}")

    def require_waived(self, causes: Mapping[str, str], also: str = "") -> None:
        """Stop for the causes that are not ignored, by name, and warn of the others."""
        if stopping := {name: cause for name, cause in causes.items() if not self.waives(name)}:
            names = ",".join(dict.fromkeys([*sorted(self.named), *stopping]))
            heading = f"{self._path}: what follows bears on the flow of water, and is not modelled."
            remedy = f"To run without it, give --ignore {names} (`ignore` in a script or a case)."
            raise InputError("\n  ".join([heading, *stopping.values(), f"{remedy} {also}".strip()]))
        if causes:
            warn(
                "\n  ".join(
                    [f"{self._path} runs without what follows, as asked.", *causes.values()]
                )
            )
