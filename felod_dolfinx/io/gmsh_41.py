"""gmsh's format 4.1, as text or binary.

meshio's reader of it keeps one group for each entity, loses those that list it with a minus, and
fails on SaveAll, partitions and parametric nodes. gmsh's own library needs OpenGL and X11.
"""

import re
from collections.abc import Iterator

import numpy as np

from felod_dolfinx.runtime.arrays import Array

#: Names and counts of nodes by gmsh's number of an element's type.
_TYPES = {
    15: ("vertex", 1),
    1: ("line", 2),
    2: ("triangle", 3),
    3: ("quad", 4),
    4: ("tetra", 4),
    5: ("hexahedron", 8),
    6: ("wedge", 6),
    7: ("pyramid", 5),
}
#: A kind of cell, its rows of points, and its physical groups.
Block = tuple[str, Array, list[int]]


class _Numbers:
    """The numbers of a section, one after the other."""

    def __init__(self, data: bytes, types: dict[str, str] | None) -> None:
        self._types = types
        self._at = 0
        self._data = data if types else np.array(data.split(), dtype=np.float64)

    def take(self, kind: str, count: int) -> Array:
        """Return some numbers of the kind "int", "size" or "real"."""
        if self._types:
            found = np.frombuffer(self._data, self._types[kind], max(count, 0), self._at)
        else:
            found = np.asarray(self._data[self._at : self._at + count])
        if len(found) != count:
            raise ValueError("a section ends early")
        self._at += found.nbytes if self._types else count
        if kind != "real" and not ((np.abs(found) < 2**53) & (found % 1 == 0)).all():
            raise ValueError("a count or a tag is not a whole number")
        return found.astype(np.float64 if kind == "real" else np.int64)

    def count(self) -> int:
        """Return one count."""
        return int(self.take("size", 1)[0])

    def listed(self) -> Array:
        """Return the tags that follow their count."""
        return self.take("int", self.count())

    def finish(self) -> None:
        """Check that nothing is left."""
        if self._at != len(self._data):
            raise ValueError("a section has more than it announces")


def _entities(numbers: _Numbers, partitioned: bool) -> Iterator[tuple[tuple[int, int], list[int]]]:
    """Give each entity's dimension and tag, and its physical groups."""
    if partitioned:
        numbers.count()
        numbers.take("int", 2 * numbers.count())  # the ghosts
    for dim, count in enumerate(numbers.take("size", 4)):
        for _ in range(count):
            tag, *parent = numbers.take("int", 3 if partitioned else 1).tolist()
            if partitioned:
                numbers.listed()
            numbers.take("real", 6 if dim else 3)
            groups = np.abs(numbers.listed()).tolist()  # a minus only turns the entity round
            if dim:
                numbers.listed()
            yield (dim, tag), groups if parent[:1] in ([], [dim]) else []
    numbers.finish()


def _nodes(numbers: _Numbers) -> tuple[Array, Array]:
    tags, points = [], []
    for _ in range(numbers.take("size", 4)[0]):
        (dim, _, parametric), count = numbers.take("int", 3), numbers.count()
        tags.append(numbers.take("size", count))
        width = 3 + dim * parametric
        points.append(numbers.take("real", count * width).reshape(count, width)[:, :3])
    numbers.finish()
    return np.concatenate(tags), np.vstack(points)


def read_41(data: bytes) -> tuple[Array, list[Block], dict[tuple[int, int], str]]:
    """Return the points, the blocks of cells, and the groups' names by dimension and tag."""
    sections, at = dict[bytes, bytes](), 0
    while start := re.compile(rb"\$(\w+)\r?\n").search(data, at):
        at = data.index(b"\n$End" + start[1], start.end() - 1)
        sections[start[1]] = data[start.end() : at]
        at += 5
    header, _, one = sections[b"MeshFormat"].partition(b"\n")
    _, binary, size = header.split()
    order = "<" if one[:1] == b"\x01" else ">"
    types = {"int": f"{order}i4", "size": f"{order}u{int(size)}", "real": f"{order}f8"}

    def section(name: bytes) -> _Numbers:
        return _Numbers(sections[name], types if int(binary) else None)

    groups: dict[tuple[int, int], list[int]] = {}
    for name in (b"Entities", b"PartitionedEntities"):
        groups |= _entities(section(name), name != b"Entities") if name in sections else ()
    tags, points = _nodes(section(b"Nodes"))
    by_tag, numbers, blocks = np.argsort(tags), section(b"Elements"), list[Block]()
    for _ in range(numbers.take("size", 4)[0]):
        (dim, tag, kind), count = numbers.take("int", 3).tolist(), numbers.count()
        if kind not in _TYPES:
            return points, [(f"of higher order (gmsh's type {kind})", np.empty((0, 0)), [])], {}
        name_of_kind, width = _TYPES[kind]
        nodes = numbers.take("size", count * (1 + width)).reshape(count, 1 + width)[:, 1:]
        rows = by_tag[np.searchsorted(tags, nodes, sorter=by_tag)]
        if (tags[rows] != nodes).any():
            raise ValueError("a cell has a node that is not listed")
        blocks.append((name_of_kind, rows, groups.get((dim, tag), [])))
    numbers.finish()
    named = re.findall(rb'(\d+)\s+-?(\d+)\s+"(.*)"', sections.get(b"PhysicalNames", b""))
    return points, blocks, {(int(d), int(t)): text.decode(errors="replace") for d, t, text in named}
