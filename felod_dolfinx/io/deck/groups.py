"""The tree of groups, and their efficiency factors."""

from felod_dolfinx.io.deck.record import Record


class Groups:
    """The groups, as GRUPTREE and GEFAC leave them. One that has no parent belongs to FIELD."""

    def __init__(self) -> None:
        self._parents = {"FIELD": ""}
        self._efficiencies = dict[str, float]()

    def named(self, name: str) -> str:
        """Return a name, which is a group's from now on."""
        self._parents.setdefault(name, "FIELD")
        return name

    def apply(self, keyword: str, record: Record) -> None:
        """Apply a record of one of those keywords."""
        if keyword == "GEFAC":
            self._efficiencies |= dict.fromkeys(record.matching(self._parents), record.size(2, 1.0))
            return
        child, parent = self.named(record.text(1)), self.named(record.text(2, "FIELD"))
        if child in self.above(parent):
            raise record.error(f"the group '{child}' would belong to itself.")
        self._parents[child] = parent

    def above(self, name: str) -> dict[str, float]:
        """Return a group and those above it, each with the share of the time in which it runs."""
        others = self.above(parent) if (parent := self._parents[name]) else {}
        return others | {name: others.get(parent, 1.0) * self._efficiencies.get(name, 1.0)}
